"""The two steps of a trust region: to the minimum of a model, and to what the model lacks."""

import numpy as np

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Limit, expected_feasible
from sklearn_surrogates.optimize._criteria.subproblem import Smooth, of_beliefs
from sklearn_surrogates.optimize._step import Step

# A direction is missing if the runs within this many radii give it less than this weight.
_NEAR, LEAST_WEIGHT = 3, 1e-3
# Random directions to choose a missing one from. If few are allowed, the region's pool adds more.
_DIRECTIONS, _FEW = 100, 10
# Steps aim this many std inside each inequality.
_MARGIN = 2.0


def constrained_minimum(
    belief: Smooth,
    limits: list[Limit],
    step: Step,
    centre: Array,
    radius: float,
    start: Array | None = None,
) -> Array:
    """The least mean in the box, backed off from each inequality by the model's error there."""
    reach = step.space.reach(centre, radius)
    failures = step.models.failure_limits
    u = of_beliefs(belief, limits + failures, step.room.region, centre, reach).solve(
        centre, reach, start
    )
    if all(limit.is_equality for limit in limits):
        return u
    margins = [0 if one.is_equality else one.belief.moments(u[None])[1][0] for one in limits]
    tight = [Limit(one.belief, one.low, one.high - _MARGIN * m) for one, m in zip(limits, margins)]
    if expected_feasible([one for one in tight if not one.is_equality], u[None])[0]:
        return u
    return of_beliefs(belief, tight + failures, step.room.region, centre, reach).solve(
        centre, reach, u
    )


def missing_direction(step: Step, centre: Array, radius: float) -> Array:
    """A new point in the box, along the direction that the runs near it say least about."""
    d, region = len(centre), step.room.region
    offsets = (np.vstack([step.table.U[step.table.top], step.room.pending]) - centre) / radius
    offsets = offsets[np.abs(offsets).max(axis=1) <= _NEAR]
    ignorance = np.linalg.inv(offsets.T @ offsets + LEAST_WEIGHT * np.eye(d))
    moves = step.rng.standard_normal((_DIRECTIONS, d))
    moves = np.vstack([np.eye(d), -np.eye(d), moves / np.linalg.norm(moves, axis=1)[:, None]])
    U = step.space.snap(centre + radius * moves)
    U = np.vstack([region.allowed(U), region.allowed(step.space.neighbours(centre))])
    if region and len(U) < _FEW:
        U = np.vstack([U, region.allowed(_towards(centre, region.pool, radius, step))])
    moves = (U - centre) / radius
    overreach = np.maximum((moves**2).sum(axis=1), 1)
    gains = ((moves @ ignorance) * moves).sum(axis=1) / overreach**2
    u = step.room.first_new(U[np.argsort(-gains * np.minimum(step.room.clearance(U), radius))])
    return step.room.far_point() if u is None else u


def _towards(centre: Array, targets: Array, radius: float, step: Step) -> Array:
    moves = targets - centre
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return step.space.snap(centre + moves * radius / np.maximum(lengths, radius))
