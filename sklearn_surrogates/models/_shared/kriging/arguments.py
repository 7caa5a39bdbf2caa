"""The arguments of the Kriging family: their checks, and the model and search that they ask for."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import (
    COLD,
    CORRELATIONS,
    LOCAL_SEARCHES,
    STRUCTURES,
    FitOptions,
    ModelSpec,
    Observations,
    Radial,
    Start,
    trends,
)
from sklearn_surrogates._gp.robust.ties import NO_BOUNDS, piled_bounds
from sklearn_surrogates._utils import checks, tables
from sklearn_surrogates._utils.limits import check_memory, check_size
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Names
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.categories import Categories
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging.resume import Resume
from sklearn_surrogates.models._shared.members import Inputs
from sklearn_surrogates.models._shared.scaling import UnitScaler

# The search holds about this many n x n matrices at its peak.
_MATRICES = 14
# Choosing among trend terms holds about this many copies of their basis.
_TERM_COPIES = 6
# Beyond these, a fit takes minutes whatever the memory.
_MOST_COLUMNS, _MOST_ROWS, _MOST_TERMS = 2000, 1_000_000, 200_000
_DEGREES = {"constant": 0, "aicc": 0, "linear": 1, "quadratic": 2}


@stored("user_basis")
class _UserBasis:
    """The user's trend function, on the unit cube."""

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        scaler: UnitScaler,
        table: Categories,
        names: Names,
    ) -> None:
        self.function, self.scaler, self.table = function, scaler, table
        self.inputs = Inputs(function, names)

    def __call__(self, U: Array) -> Array:
        values = tables.numbers(
            self.function(self.inputs(self.table.decode(self.scaler.inverse(U))))
        )
        if values.ndim not in (1, 2) or len(values) != len(U) or not np.isfinite(values).all():
            raise ValueError(
                f"trend must return finite values of shape ({len(U)},) or ({len(U)}, q) for "
                f"{len(U)} rows; it returned shape {values.shape} or a value that is not finite."
            )
        return values.reshape(len(U), -1)


class KrigingArguments(Surrogate):
    """Turns the arguments into a `ModelSpec`, `FitOptions` and a `Start`."""

    # Defaults of the arguments that not every variant takes.
    trend: str | Callable[[Array], ArrayLike] = "constant"
    polynomial_effects: str | bool = False
    input_warp: str | None = None
    output_bounds: str | tuple[float | None, float | None] | None = None
    directions: str | bool = False
    local_scales: str | bool = False
    sparse_pairs: str | bool = False
    uneven_noise: str | bool = False
    outliers: str | bool = False
    _correlations: Sequence[str] = tuple(CORRELATIONS)

    # See `access.resuming`: an optimizer decides by itself when to search again.
    _resume: Resume | None = None

    # The arguments, and the data that they allow.

    def _check_params(self) -> None:
        checks.check_choice("correlation", self.correlation, self._correlations)
        if not callable(self.trend):
            checks.check_choice("trend", self.trend, _DEGREES, other="a callable")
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
        self._declared_bounds()
        for name in STRUCTURES:
            checks.check_choice(name, getattr(self, name), ["auto", True, False])
            if getattr(self, name) not in ("auto", False) and (need := self._lacks(name)):
                raise ValueError(f"{name}=True needs {need}. Use that, or {name}='auto'.")

    def _has_effects(self) -> bool:
        plain = self.correlation == "auto" and self.trend == "constant"
        return plain if self.polynomial_effects == "auto" else bool(self.polynomial_effects)

    def _lacks(self, structure: str) -> str | None:
        """What the other arguments must be to allow `structure`; None if they do allow it."""
        if (self.estimation, self.optimizer) != ("map", "auto") or self.n_restarts == 0:
            return "estimation='map', optimizer='auto' and n_restarts='auto'"
        radial = isinstance(CORRELATIONS[self.correlation], Radial)
        if structure in ("directions", "local_scales") and not radial:
            return "a correlation that depends on distance alone, such as 'matern52'"
        return "noise='auto'" if structure == "uneven_noise" and self.noise != "auto" else None

    def _structures(self) -> frozenset[str]:
        """Those of `STRUCTURES` that model selection may add."""
        usual = dict.fromkeys(STRUCTURES, self.correlation == "auto")
        usual["sparse_pairs"] &= self._has_effects()
        usual["outliers"] &= self.noise != 0
        asked = {name: getattr(self, name) for name in STRUCTURES}
        wanted = [name for name, how in asked.items() if (usual[name] if how == "auto" else how)]
        return frozenset(name for name in wanted if not self._lacks(name))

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
        degree = 0 if callable(self.trend) else 2 if self.trend == "aicc" else _DEGREES[self.trend]
        return math.comb(d + degree, degree)

    def _check_data(self, data: TrainingData) -> None:
        y = data.y
        low, high = self._declared_bounds()
        for row, k in np.argwhere(((y < low) | (y > high)) & data.top[:, None])[:1]:
            raise ValueError(
                f"y is {y[row, k]} in row {row}, beyond output_bounds={self.output_bounds}. "
                "Correct or clip that value, or widen the bounds."
                + (
                    f" They hold for every output, and this is number {k}."
                    if y.shape[1] > 1
                    else ""
                )
            )
        if self.output_warp == "log" and (y <= 0).any():
            raise ValueError("output_warp='log' needs positive y. Use output_warp='auto' instead.")
        if self.output_warp == "reciprocal" and ((y <= 0).any(0) & (y >= 0).any(0)).any():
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

    # What a fit is given.

    def _spec(self, data: Observations) -> ModelSpec:
        """The model that the arguments ask for."""
        trend: trends.Trend
        if callable(self.trend):
            basis = _UserBasis(self.trend, self._scaler, self._categories, self._input_names)
            trend = trends.FunctionTrend(basis, data.U)
        else:
            columns = self._scaler.varying_columns().tolist()
            trend = trends.Polynomial(trends.monomials(columns, _DEGREES[self.trend]))
        return ModelSpec(
            correlation=self.correlation,
            trend=trend,
            noise=self.noise,
            input_warp=self.input_warp is not None,
            output_warp=self.output_warp,
            bounds=self._bounds(data),
            effects=self._has_effects(),
            groups=tuple(self._scaler.groups.tolist()),
        )

    def _bounds(self, data: Observations) -> tuple[float, float]:
        """What this output cannot pass."""
        # An optimizer needs the slope that a bound would hide, and so does not look for one.
        is_in_a_study = self._resume is not None
        if (
            isinstance(self.output_bounds, str)
            and self._options().widens_variance
            and not is_in_a_study
        ):
            return piled_bounds(data.U, data.y)
        return self._declared_bounds()

    def _declared_bounds(self) -> tuple[float, float]:
        bounds: Any = self.output_bounds
        if bounds is None or (isinstance(bounds, str) and bounds == "auto"):
            return NO_BOUNDS
        try:
            low, high = (
                open_end if end is None else end
                for end, open_end in zip(bounds, NO_BOUNDS, strict=True)
            )
            if isinstance(low, Real) and isinstance(high, Real) and float(low) < float(high):
                return float(low), float(high)
        except (TypeError, ValueError):
            pass
        raise ValueError(
            "output_bounds must be 'auto', None, or a pair (low, high) with low < high and None "
            f"for an open side, such as (0, None); got {bounds!r}."
        )

    def _options(self) -> FitOptions:
        return FitOptions(
            estimation=self.estimation,
            optimizer=self.optimizer,
            n_restarts=self.n_restarts,
            uncertainty=self.uncertainty,
            structures=self._structures(),
        )

    def _cold_start(self) -> Start:
        if self.length_scale is None:
            return COLD
        span = self._scaler.span
        return Start({"length": np.log(self._given_lengths(len(span)) / span)}, warm=False)
