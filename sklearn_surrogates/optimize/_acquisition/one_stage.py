"""One-stage infill criteria (Forrester and Keane, section 4.3.2).

They ask how likely the runs would be if the function passed through a given value at a given
point, with the correlation fitted anew for that hypothesis. So they are not misled by a sample
that makes the function look flat.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import chdtri

from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._utils.checks import check_number
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.acquisition import Acquisition, feasibility_terms
from sklearn_surrogates.optimize._acquisition.infill import ExpectedImprovement, log_gain
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Forecast, ProcessPredictor, thinned

# Every hypothesis costs a solve for each length scale, so the scales and the rows are limited.
_N_SCALES, _MOST_ROWS, _MOST_FAILED = 12, 150, 50
# This keeps the Gaussian correlation of clustered runs factorizable.
_NUGGET = 1e-10
# Length scales run from this share of the runs' spacing to this multiple of their diameter.
_SHORTEST, _LONGEST = 0.15, 2
# Each input weighs at least this share of the most relevant one, so that none is ignored.
_LEAST_WEIGHT = 0.1
# Eq. 85 accepts any value at a point that is uncorrelated with the runs, and is infinite for equal
# runs. A little of the value's own density, and a least misfit, keep it finite.
_OWN_DENSITY, _LEAST_MISFIT = 0.1, 1e-3
# Goals, in ranges of the data below the best value: wide searches in turn with close ones.
_GOAL_CYCLE = (0.5, 0.1, 0.02, 2e-3, 1e-4)


class ConditionalLikelihood:
    """Eq. 85 for ordinary Gaussian Kriging of y at Z, over a grid of common length scales.

    With the mean at its optimum, the misfit is ``least + curvature * (value - centre)**2``.
    """

    def __init__(self, Z: Array, y: Array) -> None:
        self.Z, self.y = Z, y
        reach = np.sqrt(cdist(Z, Z, "sqeuclidean").max()) or 1.0
        spacing = len(Z) ** (-1 / Z.shape[1])
        self.lengths = reach * np.geomspace(_SHORTEST * spacing, _LONGEST, _N_SCALES)
        nugget, ones = _NUGGET * np.eye(len(Z)), np.ones(len(Z))
        self.fits = [
            GLS.from_covariance(self._correlation(Z, length) + nugget, ones[:, None], y, ones)
            for length in self.lengths
        ]
        self.maximum = max(
            -len(Z) / 2 * np.log(fit.misfit + _LEAST_MISFIT) - fit.half_log_determinant(False)
            for fit in self.fits
        )

    def _correlation(self, Z: Array, length: float) -> Array:
        return np.exp(-np.minimum(cdist(Z, self.Z, "sqeuclidean") / (2 * length**2), 100))

    def parabolas(self, Z: Array) -> Array:
        """least, curvature, centre and -log|C| / 2, each of shape (n_scales, len(Z))."""
        rows, drop = [], 1 - _OWN_DENSITY
        for length, fit in zip(self.lengths, self.fits):
            white = fit.whiten(self._correlation(Z, length).T)
            variance = np.maximum(1 - (white**2).sum(axis=0), _NUGGET)
            # With the mean m and the value v both measured from the fitted mean, the misfit is
            # fit.misfit + precision m^2 + (v - a - m b)^2 / variance - drop (v - m)^2.
            precision = fit.R[0, 0] ** 2
            a, b = fit.residual @ white, 1 - fit.R[0, 0] * (fit.Q[:, 0] @ white)
            # Its coefficients as a quadratic form in m and v, of which m is then eliminated.
            mm = precision + b * b / variance - drop
            mv, vv = drop - b / variance, 1 / variance - drop
            m1, v1 = a * b / variance, -a / variance
            curvature = np.maximum(vv - mv * mv / mm, 1e-12)
            v = -(v1 - mv * m1 / mm) / curvature
            m = -(m1 + mv * v) / mm
            least = fit.misfit + precision * m**2 + (v - a - m * b) ** 2 / variance
            least = np.maximum(least - drop * (v - m) ** 2, 0) + _LEAST_MISFIT
            log_root = fit.half_log_determinant(False) + np.log(variance) / 2
            rows.append([least, curvature, v + fit.beta[0], -log_root])
        return np.swapaxes(rows, 0, 1)

    def of_goal(self, Z: Array, goal: float) -> Array:
        """The conditional log-likelihood of passing through `goal` at each row."""
        least, curvature, centre, log_root = self.parabolas(Z)
        misfit = least + curvature * (goal - centre) ** 2
        return (log_root - len(self.y) / 2 * np.log(misfit)).max(axis=0)

    def lower_bound(self, Z: Array, critical: float) -> tuple[Array, Array]:
        """The likeliest value at each row, and the lowest that passes the test of eq. 86."""
        least, curvature, centre, log_root = self.parabolas(Z)
        n = len(self.y)
        peak = log_root - n / 2 * np.log(least)
        # The test compares with the likeliest value at the same point, since the conditional
        # likelihoods of different points are not comparable.
        slack = peak - peak.max(axis=0) + critical / 2
        depth = np.sqrt(least * np.expm1(2 * np.maximum(slack, 0) / n) / curvature)
        likeliest = centre[peak.argmax(axis=0), np.arange(len(Z))]
        return likeliest, np.where(slack >= 0, centre - depth, np.inf).min(axis=0)


class OneStageCriterion(ABC):
    """Values are in ranges of the latent data, with the incumbent at zero."""

    @abstractmethod
    def _score(self, model: ConditionalLikelihood, Z: Array, goal: float) -> Array: ...

    def _goal(self, step: Step, scaled: Callable[[float], float]) -> float:
        return 0.0

    def _utility(self, step: Step, forecast: Forecast) -> Callable[[Array], Array]:
        table, predictor, best = step.table, step.models.predictor(0), forecast.front[:, 0].min()
        rows = step.models.rows[table.top[step.models.rows]]
        kept = np.isin(
            step.models.rows, thinned(table.U, rows, table.U[table.ranking[0]], _MOST_ROWS)
        )
        U = table.U[step.models.rows[kept]]
        t = (
            predictor.mean(U)
            if step.models.noisy
            else predictor.latent(step.models.outputs[kept, 0])
        )
        span = float(np.ptp(t)) or 1.0
        if len(guessed := np.vstack([step.domain.pending, table.U[table.failed][-_MOST_FAILED:]])):
            U, t = np.vstack([U, guessed]), np.r_[t, forecast.objectives[0].mean(guessed)]
        # The ratios of the length scales are the surrogate's; only their common size is searched.
        weights = np.ones(U.shape[1])
        if isinstance(predictor, ProcessPredictor):
            kernel = predictor.process.kernel
            rates = 1 / kernel.length_scales()[kernel.form.groups] @ np.abs(predictor.jacobian)
            weights = np.where(rates > 0, rates / (rates.max() or 1), 1).clip(_LEAST_WEIGHT)
        model = ConditionalLikelihood(U * weights, (t - best) / span)
        sign = step.table.problem.signs[0]
        goal = self._goal(step, lambda y: float(predictor.latent(sign * y) - best) / span)
        return lambda V: self._score(model, V * weights, goal)


@dataclass(frozen=True)
class GoalSeeking(Versioned, OneStageCriterion):
    """Run where reaching a goal is most believable, ``infill="goal_seeking"``.

    Parameters
    ----------
    goal : float, default=None
        The value sought, in the units of y. By default, and once it is reached, the goals cycle
        from half the range of the data below the best value to just under it.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", eqs. 82 to 85.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, GoalSeeking
    >>> optimizer = EGO([(0, 1)], infill=GoalSeeking(goal=-7))
    """

    goal: float | None = None

    def __post_init__(self) -> None:
        if self.goal is not None and not np.isfinite(self.goal):
            raise ValueError(f"goal must be None or a finite number; got {self.goal!r}.")

    def _goal(self, step: Step, scaled: Callable[[float], float]) -> float:
        if self.goal is not None and scaled(self.goal) < 0:
            return scaled(self.goal)
        return -_GOAL_CYCLE[(len(step.table) + len(step.domain.pending)) % len(_GOAL_CYCLE)]

    def _score(self, model: ConditionalLikelihood, Z: Array, goal: float) -> Array:
        return model.of_goal(Z, goal) - model.maximum


@dataclass(frozen=True)
class ConditionalLowerBound(Versioned, OneStageCriterion):
    """Run where a likelihood-ratio test allows the lowest value, ``"conditional_lower_bound"``.

    Parameters
    ----------
    confidence : float, default=0.95
        Of the two-sided interval whose lower end is the bound.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", eq. 86.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, ConditionalLowerBound
    >>> optimizer = EGO([(0, 1)], infill=ConditionalLowerBound(0.9))
    """

    confidence: float = 0.95

    def __post_init__(self) -> None:
        check_number("confidence", self.confidence, positive=True, most=0.999999)

    def _score(self, model: ConditionalLikelihood, Z: Array, goal: float) -> Array:
        critical = chdtri(1, (1 - self.confidence) / 2)
        return log_gain(-model.lower_bound(Z, critical)[1])[0]


@dataclass(frozen=True)
class OneStageExpectedImprovement(Versioned, OneStageCriterion):
    """Expected improvement with the conditional bound's error, ``infill="one_stage_ei"``.

    The std is the distance to the lower bound whose test admits one standard deviation.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.3.2.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, OneStageExpectedImprovement
    >>> optimizer = EGO([(0, 1)], infill=OneStageExpectedImprovement())
    """

    def _score(self, model: ConditionalLikelihood, Z: Array, goal: float) -> Array:
        mean, bound = model.lower_bound(Z, 1.0)
        return ExpectedImprovement().log_utility(mean, np.maximum(mean - bound, 1e-9), 0.0)[0]


def one_stage_acquisition(
    criterion: OneStageCriterion, step: Step, forecast: Forecast
) -> Acquisition:
    utility = None if forecast.best is None else criterion._utility(step, forecast)
    return Acquisition(feasibility_terms(forecast.limits), utility)
