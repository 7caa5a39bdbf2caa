"""The arguments of the Kriging family, and the data that they allow."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import CORRELATIONS, LOCAL_SEARCHES
from sklearn_surrogates._utils import checks, tables
from sklearn_surrogates._utils.limits import check_memory, check_size
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.scaling import Categories

# The search holds about this many n x n matrices at its peak.
_MATRICES = 14
# Choosing among trend terms holds about this many copies of their basis.
_TERM_COPIES = 6
# Beyond these, a fit takes minutes whatever the memory.
_MOST_COLUMNS, _MOST_ROWS, _MOST_TERMS = 2000, 1_000_000, 200_000
DEGREES = {"constant": 0, "aicc": 0, "linear": 1, "quadratic": 2}


class KrigingArguments(Surrogate):
    # Defaults of the arguments that not every variant takes.
    trend: str | Callable[[Array], ArrayLike] = "constant"
    polynomial_effects: str | bool = False
    categorical_features: ArrayLike | None = None
    input_warp: str | None = None
    _correlations: Sequence[str] = tuple(CORRELATIONS)

    def _check_params(self) -> None:
        checks.check_choice("correlation", self.correlation, self._correlations)
        if not callable(self.trend):
            checks.check_choice("trend", self.trend, DEGREES, other="a callable")
        checks.check_number("noise", self.noise, also=["auto"])
        checks.check_choice("input_warp", self.input_warp, ["auto", None])
        checks.check_choice("output_warp", self.output_warp, ["auto", None, "log", "reciprocal"])
        checks.check_choice("polynomial_effects", self.polynomial_effects, ["auto", True, False])
        checks.check_choice("estimation", self.estimation, ["map", "reml", "ml"])
        checks.check_choice("optimizer", self.optimizer, [*LOCAL_SEARCHES, "annealing", None])
        checks.check_count("n_restarts", self.n_restarts, also=["auto"])
        uncertainties = ["observation", "latent", "reinterpolation"]
        checks.check_choice("uncertainty", self.uncertainty, uncertainties)
        checks.check_number("memory_limit", self.memory_limit, positive=True, also=[None])

    def _has_effects(self) -> bool:
        plain = self.correlation == "auto" and self.trend == "constant"
        return plain if self.polynomial_effects == "auto" else bool(self.polynomial_effects)

    def _shapes(self) -> frozenset[str]:
        """Those that the fit may look for."""
        return frozenset()

    def _encode(self, X: Any, reset: bool) -> Any:
        if reset:
            self._categories = Categories(X, self.categorical_features)
        return self._categories.encode(X)

    def _given_lengths(self, d: int) -> Array:
        lengths = np.asarray(
            tables.unmasked(tables.in_order(self.length_scale, self._input_names, "length_scale"))
        )
        numeric = lengths.dtype.kind in "fiu" and lengths.shape in ((), (1,), (d,))
        if not (numeric and np.isfinite(lengths).all() and (lengths > 0).all()):
            raise ValueError(
                f"length_scale must be None, a positive number, or one for each of the {d} "
                f"inputs; got {self.length_scale!r}."
            )
        return np.broadcast_to(lengths, d).astype(float)

    def _n_dense_rows(self, data: TrainingData) -> int:
        """The size of the largest matrix that a fit to `data` factorizes."""
        return len(data.X)

    def _n_terms(self, d: int) -> int:
        """How many terms the trend has, or is chosen from."""
        degree = 0 if callable(self.trend) else 2 if self.trend == "aicc" else DEGREES[self.trend]
        return math.comb(d + degree, degree)

    def _check_data(self, data: TrainingData) -> None:
        y = data.y
        if self.output_warp == "log" and (y <= 0).any():
            raise ValueError("output_warp='log' needs positive y. Use output_warp='auto' instead.")
        if self.output_warp == "reciprocal" and not ((y > 0).all(0) | (y < 0).all(0)).all():
            raise ValueError(
                "output_warp='reciprocal' needs y of one sign. Use output_warp='auto' instead."
            )
        n_levels = [len(levels) for levels in self._categories.levels.values()]
        d = data.X.shape[1]
        remedy = "Drop those that matter least, or project them with PCA or ActiveSubspace."
        check_size("inputs and categories", d + sum(n_levels), _MOST_COLUMNS, remedy)
        check_size("rows", len(y), _MOST_ROWS, "Fit a random sample of them.")
        n = self._n_dense_rows(data)
        terms = self._n_terms(d)
        check_size("trend terms", terms, _MOST_TERMS, "Use fewer inputs, or a simpler trend.")
        # Martin's Hessians keep one matrix for each hyperparameter, and a copy of it.
        hessian = self.optimizer in ("newton", "scoring", "simplified_scoring")
        matrices = _MATRICES + y.shape[1] + hessian * 6 * data.X.shape[1]
        self._check_memory(
            f"An exact fit to {n} observations", matrices * n**2 + _TERM_COPIES * n * terms
        )

    def _check_memory(self, what: str, n_floats: int) -> None:
        remedy = f"Raise memory_limit={self.memory_limit}, or use fewer rows."
        check_memory(what, n_floats, remedy, self.memory_limit)
