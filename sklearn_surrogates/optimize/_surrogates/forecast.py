"""The predictors of the objectives and the constraints, taken together."""

from dataclasses import dataclass

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates.predictor import Predictor

# A solver leaves its points on a limit only to within this, on the latent scale.
_ROUND_OFF = 1e-9


@dataclass(frozen=True)
class Limit:
    """A modelled constraint, met when the predictor's latent value lies in [low, high]."""

    predictor: Predictor
    low: float
    high: float
    # Whether a point that is expected to break it is ruled out, however good its objective.
    is_hard: bool = False

    @property
    def is_equality(self) -> bool:
        return self.low > -np.inf


def limits_of(
    predictors: list[Predictor], n_inequalities: int, equality_tol: float | Array
) -> list[Limit]:
    bands = np.outer(np.ones(len(predictors[n_inequalities:])) * equality_tol, [-1, 1])
    return [
        Limit(predictor, -np.inf, float(predictor.latent(0.0)))
        if k < n_inequalities
        else Limit(predictor, *predictor.latent(bands[k - n_inequalities]).tolist())
        for k, predictor in enumerate(predictors)
    ]


@dataclass(frozen=True)
class Forecast:
    """The predictors of every output, conditioned on the pending and the failed runs."""

    objectives: list[Predictor]
    limits: list[Limit]
    # Latent objectives (k, n_objectives) of the feasible runs that are best, told or pending.
    front: Array

    @property
    def best(self) -> float | None:
        return float(self.front[:, 0].min()) if len(self.front) else None


def expected_feasible(limits: list[Limit], U: Array) -> Array:
    met = np.ones(len(U), dtype=bool)
    for limit in limits:
        mean = limit.predictor.mean(U)
        met &= (mean >= limit.low) & (mean <= limit.high + _ROUND_OFF)
    return met


def expected_front(predictors: list[Predictor], limits: list[Limit], U: Array) -> Array:
    if len(U):
        U = U[expected_feasible(limits, U)]
    return np.column_stack([predictor.mean(U) if len(U) else U[:, 0] for predictor in predictors])


def cautious_front(predictors: list[Predictor], limits: list[Limit], U: Array) -> Array:
    """The objectives of points that were never run, one std worse than predicted.

    Only points that are feasible by one std count. If none is, the result is the worst of all.
    """
    if not len(U):
        return expected_front(predictors, limits, U)
    sure = np.ones(len(U), dtype=bool)
    for limit in limits:
        mean, std = limit.predictor.moments(U)
        sure &= (mean - std >= limit.low) & (mean + std <= limit.high)
    values = np.column_stack([np.add(*predictor.moments(U)) for predictor in predictors])
    return values[sure] if sure.any() else values.max(axis=0, keepdims=True)
