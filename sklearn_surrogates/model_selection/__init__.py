"""The search for hyperparameters, and cross-validation of multi-fidelity models."""

from sklearn_surrogates.model_selection._fidelity_folds import HighFidelityKFold
from sklearn_surrogates.model_selection._search import SurrogateSearchCV

__all__ = ["HighFidelityKFold", "SurrogateSearchCV"]
