"""Which inputs matter to a fitted surrogate, and what their scatter does to its output."""

from sklearn_surrogates.inspection._propagation import Propagation, propagate
from sklearn_surrogates.inspection._shapley import shapley_effects
from sklearn_surrogates.inspection._sobol import sobol_indices

__all__ = ["Propagation", "propagate", "shapley_effects", "sobol_indices"]
