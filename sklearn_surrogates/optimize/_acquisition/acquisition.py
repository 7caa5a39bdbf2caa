"""The acquisition function: criteria of the predictors, as a function of the point."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from sklearn_surrogates._gp import central_differences
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.infill import ExpectedImprovement, LogUtility
from sklearn_surrogates.optimize._acquisition.normal import log_below, log_between
from sklearn_surrogates.optimize._surrogates import Forecast, Limit, Predictor

# Takes means and stds (k,) to values (k,), alone or in a tuple with their derivatives by each.
Formula: TypeAlias = Callable[[Array, Array], Array | tuple[Array, Array, Array]]

# A hard limit adds a steep penalty on the mean less this many std, so that it is lenient where
# little is known. The penalty has this width, and is centred this far inside the limit.
_WALL_N_STD, _WALL_WIDTH, _WALL_INSET = 0.3, 0.02, 0.1
# The step of a formula's differences, as a share of the std, which is the scale of its features.
_RELATIVE_STEP = 1e-5
# For the mean, that scale is at least this share of its size, or round-off would swallow the step.
_LEAST_SCALE = 1e-3
# The step of the differences of a function of the points, on the unit cube.
_POINT_STEP = 1e-6
# The log utility of a point that a user's formula gives none. Being finite, it leaves the
# probability of feasibility to rank such points.
_WORTHLESS = -1e12


@dataclass(frozen=True)
class Acquisition:
    """A sum of logarithms: formulas of one predictor each, and perhaps a function of the points."""

    terms: Sequence[tuple[Predictor, Formula]]
    extra: Callable[[Array], Array] | None = None

    def __call__(self, U: Array) -> Array:
        value = np.zeros(len(U)) if self.extra is None else self.extra(U)
        for predictor, formula in self.terms:
            found = formula(*predictor.moments(U))
            value = value + (found[0] if isinstance(found, tuple) else _finite(found))
        return value

    def with_gradient(self, U: Array) -> tuple[Array, Array]:
        value, gradient = np.zeros(len(U)), np.zeros(U.shape)
        if self.extra is not None:
            value, gradient = self.extra(U), central_differences(self.extra, U, _POINT_STEP)
        for predictor, formula in self.terms:
            mean, std, mean_gradient, std_gradient = predictor.with_gradients(U)
            term, by_mean, by_std = _with_derivatives(formula, mean, std)
            value += term
            gradient += by_mean[:, None] * mean_gradient + by_std[:, None] * std_gradient
        return value, gradient


def _finite(values: Array) -> Array:
    return np.nan_to_num(values, nan=_WORTHLESS, neginf=_WORTHLESS, posinf=-_WORTHLESS)


def _with_derivatives(formula: Formula, mean: Array, std: Array) -> tuple[Array, Array, Array]:
    """The formula with its derivatives: its own, or else central differences."""
    if isinstance(found := formula(mean, std), tuple):
        return found
    scales = np.array([np.hypot(std, _LEAST_SCALE * mean), std])

    def at_offsets(offsets: Array) -> Array:
        """The values (n, k) with every mean and std moved by each row of (n, 2), in its scale."""
        means, stds = np.array([mean, std])[:, None] + offsets.T[:, :, None] * scales[:, None]
        return np.reshape(formula(means.ravel(), stds.ravel()), means.shape)

    with np.errstate(invalid="ignore"):
        slopes = central_differences(at_offsets, np.zeros((1, 2)), _RELATIVE_STEP)[0].T / scales
    by_mean, by_std = np.where(np.isfinite(slopes), slopes, 0)
    return _finite(found), by_mean, by_std


def feasibility_terms(limits: Sequence[Limit]) -> list[tuple[Predictor, Formula]]:
    return [(limit.predictor, partial(_log_feasible, limit)) for limit in limits]


def _log_feasible(limit: Limit, mean: Array, std: Array) -> tuple[Array, Array, Array]:
    value, by_mean, by_std = log_between(mean, std, limit.low, limit.high)
    if not limit.is_hard:
        return value, by_mean, by_std
    wall, slope, _ = log_below(
        mean - _WALL_N_STD * std, np.array(_WALL_WIDTH), limit.high - _WALL_INSET
    )
    return value + wall, by_mean + slope, by_std - _WALL_N_STD * slope


def evaluate_criterion(
    log_utility: LogUtility, mean: Array, std: Array
) -> Array | tuple[Array, Array, Array]:
    """Call a criterion with the incumbent at zero, and return its result as a `Formula` does."""
    with np.errstate(divide="ignore"):  # the logarithm of a utility that has underflowed
        found = log_utility(mean, std, 0)
    if not isinstance(found, np.ndarray) and isinstance(found, Iterable):
        found = tuple(found)
        if len(found) == 3 and any(map(np.ndim, found)):
            return found
    found = np.asarray(found, dtype=float)
    if found.shape not in (mean.shape, (3, *mean.shape)):
        raise ValueError(
            f"An infill criterion must return one value for each of its {len(mean)} means, alone "
            f"or in a tuple with its two derivatives; got shape {found.shape}."
        )
    return found if found.ndim == 1 else (found[0], found[1], found[2])


def two_stage(log_utility: LogUtility, forecast: Forecast) -> Acquisition:
    """The criterion times the probability of feasibility; the latter alone until a run is so."""
    predictor, best = forecast.objectives[0], forecast.best
    terms, spread = feasibility_terms(forecast.limits), predictor.spread
    if best is None:
        return Acquisition(terms)

    def formula(mean: Array, std: Array) -> Array | tuple[Array, Array, Array]:
        found = evaluate_criterion(log_utility, (mean - best) / spread, std / spread)
        if isinstance(found, tuple):
            return found[0], found[1] / spread, found[2] / spread
        return found

    return Acquisition([(predictor, formula), *terms])


def lower_bound(predictor: Predictor, n_std: float, U: Array) -> Array:
    """Minus the lower confidence bound on the latent scale, so that higher is better."""
    mean, std = predictor.moments(U)
    return n_std * std - mean


def log_improvement(predictor: Predictor, best: float, U: Array, std_factor: float = 1.0) -> Array:
    """The log of the expected improvement on the latent value `best`."""
    mean, std = predictor.moments(U)
    return ExpectedImprovement().log_utility(mean, std_factor * std, best)[0]
