"""The two steps of a trust region: to the model's minimum, and a geometry step."""

from dataclasses import dataclass, replace

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.search import maximize
from sklearn_surrogates.optimize._acquisition.subproblem import Smooth, minimize_mean
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Limit, expected_feasible

# A direction is missing if the runs within this many radii give it less than this weight.
_NEAR, LEAST_WEIGHT = 3, 1e-3
# Random directions to choose a missing one from. If few are allowed, the region's pool adds more.
_DIRECTIONS, _FEW = 100, 10
# Steps aim this many std inside each inequality.
_MARGIN = 2.0
# A step that keeps under this share of its gain after that margin is halved, up to so many times.
_LEAST_KEPT, _HALVINGS = 0.2, 2
# If a step would leave over this share of the violation, the violation alone is minimized.
_MOST_LEFT = 0.5
# The kinks of the violation are rounded over this share of it, so that the solver can follow them.
_ROUNDING = 0.03


@dataclass(frozen=True)
class _Violation:
    """The sum by which the table ranks infeasible runs, as `limits` predict it."""

    limits: list[Limit]
    scales: Array
    rounding: float = 1e-100

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        total, gradient = np.zeros(len(U)), np.zeros(U.shape)
        for limit, scale in zip(self.limits, self.scales):
            t, by_t = limit.predictor.mean_and_gradient(U)
            value = limit.predictor.output(t) / scale
            size = np.hypot(value, self.rounding)
            linear = 0 if limit.is_equality else 0.5
            total += linear * value + (1 - linear) * size
            slope = (linear + (1 - linear) * value / size) * limit.predictor.output_slope(t) / scale
            gradient += slope[:, None] * by_t
        return total, gradient


def _solved(
    predictor: Smooth,
    limits: list[Limit],
    step: Step,
    centre: Array,
    radius: float,
    start: Array | None,
) -> Array:
    reach = step.space.reach(centre, radius)
    limits = limits + step.models.failure_limits
    return minimize_mean(predictor, limits, step.domain.region, centre, reach, start)


def _less_violating(
    u: Array, limits: list[Limit], step: Step, centre: Array, radius: float
) -> Array | None:
    """A point that ranks above `u`, if the box is too small to meet the constraints.

    The solver minimizes the squared violations, whereas runs are ranked by their sum.
    """
    if len(limits) < 2 or step.table.feasible.any():
        return None
    violation = _Violation(limits, step.table.scales[step.table.problem.n_objectives :])
    before, after = violation.mean_and_gradient(np.array([centre, u]))[0]
    if after <= _MOST_LEFT * before or expected_feasible(limits, u[None])[0]:
        return None
    found = _solved(replace(violation, rounding=_ROUNDING * before), [], step, centre, radius, None)
    return found if violation.mean_and_gradient(found[None])[0][0] < after else None


def constrained_minimum(
    predictor: Smooth,
    limits: list[Limit],
    step: Step,
    centre: Array,
    radius: float,
    start: Array | None = None,
    margin: float = _MARGIN,
) -> Array:
    """The least mean in the box, backed off from each inequality by `margin` std."""
    inequalities = [one for one in limits if not one.is_equality]
    for _ in range(_HALVINGS + 1):
        u = _solved(predictor, limits, step, centre, radius, start)
        if (nearer := _less_violating(u, limits, step, centre, radius)) is not None:
            return nearer
        tight = [one if one.is_equality else _tightened(one, u, margin) for one in limits]
        if expected_feasible([one for one in tight if not one.is_equality], u[None])[0]:
            return u
        safe = _solved(predictor, tight, step, centre, radius, u)
        # Nearer the runs the std is smaller, so the margin costs less of the gain.
        at_centre, at_u, at_safe = predictor.mean_and_gradient(np.array([centre, u, safe]))[0]
        is_too_costly = at_u < at_centre and at_centre - at_safe < _LEAST_KEPT * (at_centre - at_u)
        if not (is_too_costly and expected_feasible(inequalities, centre[None])[0]):
            break
        radius, start = np.abs(u - centre).max() / 2, None
    return safe


def _tightened(limit: Limit, u: Array, margin: float) -> Limit:
    return replace(limit, high=limit.high - margin * limit.predictor.moments(u[None])[1][0])


def missing_direction(step: Step, centre: Array, radius: float) -> Array:
    """A geometry step: a new point in the box, in the direction that nearby runs span least."""
    d, region = len(centre), step.domain.region
    offsets = (np.vstack([step.table.U[step.table.top], step.domain.pending]) - centre) / radius
    offsets = offsets[np.abs(offsets).max(axis=1) <= _NEAR]
    inverse_gram = np.linalg.inv(offsets.T @ offsets + LEAST_WEIGHT * np.eye(d))
    moves = step.rng.standard_normal((_DIRECTIONS, d))
    moves = np.vstack([np.eye(d), -np.eye(d), moves / np.linalg.norm(moves, axis=1)[:, None]])
    U = step.space.snap(centre + radius * moves)
    U = np.vstack([region.allowed(U), region.allowed(step.space.neighbours(centre))])
    if region and len(U) < _FEW:
        U = np.vstack([U, region.allowed(_towards(centre, region.pool, radius, step))])

    def information(V: Array) -> Array:
        """The leverage of each move, discounted beyond the radius and close to other points."""
        moves = (V - centre) / radius
        overreach = np.maximum((moves**2).sum(axis=1), 1)
        leverage = ((moves @ inverse_gram) * moves).sum(axis=1) / overreach**2
        return leverage * np.minimum(step.domain.clearance(V), radius)

    found = maximize(information, step, U)
    return found.u if found else step.domain.far_point()


def _towards(centre: Array, targets: Array, radius: float, step: Step) -> Array:
    moves = targets - centre
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    return step.space.snap(centre + moves * radius / np.maximum(lengths, radius))
