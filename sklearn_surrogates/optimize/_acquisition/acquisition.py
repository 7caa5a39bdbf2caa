"""A criterion together with the predictors that it reads: what an infill search climbs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np

from sklearn_surrogates._gp import central_differences
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.infill import ExpectedImprovement, InfillCriterion
from sklearn_surrogates.optimize._acquisition.normal import log_below, log_between
from sklearn_surrogates.optimize._surrogates import Forecast, Limit, Predictor

# Takes means and stds to a value and its derivatives by each.
Formula: TypeAlias = Callable[[Array, Array], tuple[Array, Array, Array]]

# A firm limit is a steep wall just inside it, which yields by this many std where little is known.
_BENEFIT_OF_DOUBT, _WALL_WIDTH, _WALL_INSET = 0.3, 0.02, 0.1


@dataclass(frozen=True)
class Acquisition:
    """A sum of logarithms: formulas of one predictor each, and perhaps a function of the points."""

    terms: Sequence[tuple[Predictor, Formula]]
    extra: Callable[[Array], Array] | None = None

    def __call__(self, U: Array) -> Array:
        value = np.zeros(len(U)) if self.extra is None else self.extra(U)
        return sum((formula(*predictor.moments(U))[0] for predictor, formula in self.terms), value)

    def with_gradient(self, U: Array) -> tuple[Array, Array]:
        value, gradient = np.zeros(len(U)), np.zeros(U.shape)
        if self.extra is not None:
            value, gradient = self.extra(U), central_differences(self.extra, U, 1e-6)
        for predictor, formula in self.terms:
            mean, std, mean_gradient, std_gradient = predictor.with_gradients(U)
            term, by_mean, by_std = formula(mean, std)
            value += term
            gradient += by_mean[:, None] * mean_gradient + by_std[:, None] * std_gradient
        return value, gradient


def feasibility_terms(limits: Sequence[Limit]) -> list[tuple[Predictor, Formula]]:
    return [(limit.predictor, partial(_log_feasible, limit)) for limit in limits]


def _log_feasible(limit: Limit, mean: Array, std: Array) -> tuple[Array, Array, Array]:
    value, by_mean, by_std = log_between(mean, std, limit.low, limit.high)
    if not limit.is_hard:
        return value, by_mean, by_std
    wall, slope, _ = log_below(
        mean - _BENEFIT_OF_DOUBT * std, np.array(_WALL_WIDTH), limit.high - _WALL_INSET
    )
    return value + wall, by_mean + slope, by_std - _BENEFIT_OF_DOUBT * slope


def two_stage(criterion: InfillCriterion, forecast: Forecast) -> Acquisition:
    """The criterion times the probability of feasibility; the latter alone until a run is so."""
    predictor, best, terms = (
        forecast.objectives[0],
        forecast.best,
        feasibility_terms(forecast.limits),
    )
    if best is None:
        return Acquisition(terms)

    def formula(mean: Array, std: Array) -> tuple[Array, Array, Array]:
        spread = predictor.spread
        value, by_mean, by_std = criterion.log_utility((mean - best) / spread, std / spread, 0)
        return value, by_mean / spread, by_std / spread

    return Acquisition([(predictor, formula), *terms])


def lower_bound(predictor: Predictor, n_std: float, U: Array) -> Array:
    """Minus the lower confidence bound on the latent scale, so that higher is better."""
    mean, std = predictor.moments(U)
    return n_std * std - mean


def log_improvement(predictor: Predictor, best: float, U: Array, std_factor: float = 1.0) -> Array:
    """The log of the expected improvement on the latent value `best`."""
    mean, std = predictor.moments(U)
    return ExpectedImprovement().log_utility(mean, std_factor * std, best)[0]
