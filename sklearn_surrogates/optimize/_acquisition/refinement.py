"""Local optimization of an acquisition, from the best of many candidates."""

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.acquisition import Acquisition
from sklearn_surrogates.optimize._acquisition.subproblem import Subproblem
from sklearn_surrogates.optimize._step import Step

# Starts and iterations of the gradient ascent. More of either found no better maxima.
_STARTS, _ITERATIONS = 8, 12
# SLSQP and walks over integers take one start at a time, so they get only the best few.
_SLOW_STARTS, _LONGEST_WALK = 3, 20
# Optima of a criterion nearer than this, on the unit cube, are one optimum.
APART = 0.05
# The ascent's first and longest step, and the gain in the logarithm below which it stops.
_FIRST_STEP, _LONGEST_STEP, _LEAST_GAIN = 0.02, 0.25, 2e-3
# Safeguards of its step size: the factor where the curvature has the wrong sign, the largest
# factor after a success, and the range of the divisor after a failure.
_CONVEX_GROWTH, _MOST_GROWTH, _MOST_CUT, _LEAST_CUT = 4, 10, 20, 2
# SLSQP sees the acquisition scaled by its change over this distance, and stops at this gain.
_SQP_LENGTH, _SQP_TOLERANCE = 0.1, 1e-4
# A standard particle swarm: its size, its generations, the inertia from first to last, and the
# weight of the pull towards a particle's own best and the swarm's.
_SWARM, _GENERATIONS, _INERTIA, _PULL = 40, 60, (0.9, 0.3), 1.5
# The least distance between its starts, and its first and largest speed, on the unit cube.
_SWARM_APART, _FIRST_SPEED, _TOP_SPEED = 0.02, 0.2, 0.5


def _distinct_best(U: Array, values: Array, n: int, apart: float) -> Array:
    """The indices of up to n of the best rows, none within `apart` of a better one."""
    rows = np.argsort(-values)
    chosen: list[int] = []
    while len(rows) and len(chosen) < n:
        chosen.append(rows[0])
        rows = rows[np.abs(U[rows] - U[rows[0]]).max(axis=1) > apart]
    return np.array(chosen, dtype=int)


def _climb(acquisition: Acquisition, U: Array, space: Space) -> Array:
    """Projected gradient ascent of all rows in one batch, each with its own step length.

    One joint quasi-Newton run would let the steepest row set the step for all.
    """
    U, mask = U.copy(), np.zeros(U.shape, dtype=bool)
    mask[:, space.continuous] = space.movable(U)[:, space.continuous]
    value, gradient = acquisition.with_gradient(U)
    rate = _FIRST_STEP / (np.linalg.norm(gradient * mask, axis=1) + 1e-100)
    for _ in range(_ITERATIONS):
        move = np.clip(rate[:, None] * gradient * mask, -_LONGEST_STEP, _LONGEST_STEP)
        trial = np.clip(U + move, 0, 1)
        trial_value, trial_gradient = acquisition.with_gradient(trial)
        move, better = trial - U, trial_value > value
        # Barzilai and Borwein's step is the inverse curvature along the last move.
        curvature = ((gradient - trial_gradient) * move).sum(axis=1)
        secant = (move**2).sum(axis=1) / np.maximum(curvature, 1e-100)
        secant = np.where(curvature > 0, secant, _CONVEX_GROWTH * rate)
        shortened = np.clip(secant, rate / _MOST_CUT, rate / _LEAST_CUT)
        rate = np.where(better, np.minimum(secant, _MOST_GROWTH * rate), shortened)
        gain = (trial_value - value)[better]
        U[better], value[better] = trial[better], trial_value[better]
        gradient[better] = trial_gradient[better]
        if better[value.argmax()] and gain.max() < _LEAST_GAIN:
            break
    return U


def _polish(acquisition: Acquisition, step: Step, u: Array) -> Array:
    """SLSQP from one point, which follows known constraints and narrow ridges."""

    def negated(v: Array) -> tuple[Array, Array]:
        value, gradient = acquisition.with_gradient(v[None])
        return -value, -gradient

    size = np.abs(negated(u)[1]).max() * _SQP_LENGTH + 1
    problem = Subproblem(lambda v: tuple(part / size for part in negated(v)), 0, step.domain.region)
    return problem.solve(u, 1.0, tolerance=_SQP_TOLERANCE / size)


def _walk(acquisition: Acquisition, step: Step, u: Array) -> Array:
    """Move through neighbouring integers and categories while that helps; return all seen."""
    seen, value = [u[None]], acquisition(u[None])[0]
    for _ in range(_LONGEST_WALK):
        others = step.domain.region.allowed(step.space.neighbours(u))
        if not len(others):
            break
        values = acquisition(others)
        seen.append(others)
        if values.max() <= value:
            break
        u, value = others[values.argmax()], values.max()
    return np.vstack(seen)


def _swarm(acquisition: Acquisition, step: Step, U: Array) -> Array:
    """Particle swarm with a falling inertia, as Sekishiro uses. Returns each particle's best."""
    rng, space = step.rng, step.space
    best, best_value = U.copy(), acquisition(U)
    velocity = rng.uniform(-_FIRST_SPEED, _FIRST_SPEED, U.shape)
    for inertia in np.linspace(*_INERTIA, _GENERATIONS):
        own, social = _PULL * rng.random((2, *U.shape))
        velocity = inertia * velocity + own * (best - U) + social * (best[best_value.argmax()] - U)
        U = np.clip(U + np.clip(velocity, -_TOP_SPEED, _TOP_SPEED), 0, 1)
        valid = space.snap(U)
        allowed = step.domain.region.violation(space.from_unit(valid)) == 0
        value = np.where(allowed, acquisition(valid), -np.inf)
        better = value > best_value
        best[better], best_value[better] = valid[better], value[better]
    return best


def _by_gradient(
    acquisition: Acquisition, step: Step, U: Array, values: Array
) -> tuple[Array, Array, Array]:
    space, region = step.space, step.domain.region
    starts = U[_distinct_best(U, values, _STARTS, APART)]
    if space.n_columns > len(space.continuous):
        walked = np.vstack([_walk(acquisition, step, u) for u in starts[:_SLOW_STARTS]])
        U, values = np.vstack([U, walked]), np.concatenate([values, acquisition(walked)])
        starts = U[_distinct_best(U, values, _STARTS, APART)]
    if not len(space.continuous):
        return starts, U, values
    if not region:
        return _climb(acquisition, starts, space), U, values
    optima = np.array([_polish(acquisition, step, u) for u in starts[:_SLOW_STARTS]])
    return region.allowed(optima), U, values


def _by_swarm(
    acquisition: Acquisition, step: Step, U: Array, values: Array
) -> tuple[Array, Array, Array]:
    return _swarm(acquisition, step, U[_distinct_best(U, values, _SWARM, _SWARM_APART)]), U, values


# Each takes candidates and their values to local optima, and all points rated with their values.
REFINEMENTS = {"gradient": _by_gradient, "swarm": _by_swarm}
