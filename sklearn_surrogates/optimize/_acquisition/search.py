"""The search for the maximum of an acquisition, over valid and allowed points."""

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.acquisition import Acquisition
from sklearn_surrogates.optimize._acquisition.subproblem import Subproblem, subproblem_of
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Forecast

# Random points, and climbs from the best of them: more of either finds no better maxima.
_CANDIDATES, _STARTS, _ITERATIONS = 300, 8, 12
# SLSQP and walks over integers take one start at a time, so they get only the best few.
_SLOW_STARTS, _LONGEST_WALK = 3, 20
# Optima of a criterion nearer than this, on the unit cube, are one optimum.
APART = 0.05
# Moves around a good run: from a polish to the next basin, and how often a category changes.
_MOVES, _SWITCHED = (1e-3, 0.4), 0.3
# A climb's first and longest step, and the gain in the logarithm that is not worth another.
_FIRST_STEP, _LONGEST_STEP, _LEAST_GAIN = 0.02, 0.25, 2e-3
# A hint is a rough solve near the best run, where the constraints' models can be believed.
_HINT_RADIUS, _HINT_ITERATIONS = 0.3, 20
# The usual swarm: it explores under a high inertia, and settles as that falls.
_SWARM, _GENERATIONS, _INERTIA, _PULL = 40, 60, (0.9, 0.3), 1.5
_SWARM_APART, _FIRST_SPEED, _TOP_SPEED = 0.02, 0.2, 0.5
# Rows of a catalogue to rate at a time, so that their correlations stay in the cache.
_CHUNK = 1000


def log_uniform(rng: np.random.Generator, low: float, high: float, n: int) -> Array:
    """A column of n lengths, of every order of magnitude alike."""
    return np.exp(rng.uniform(np.log(low), np.log(high), (n, 1)))


def near(step: Step, centres: Array, n: int) -> Array:
    """Up to n allowed points around `centres`, at distances of every order of magnitude."""
    rng, space = step.rng, step.space
    U = centres[rng.integers(len(centres), size=n)]
    # In many dimensions, moving a few inputs at a time is what finds an improvement.
    moved = rng.random(U.shape) < np.maximum(rng.random((n, 1)), 2 / U.shape[1])
    sizes = log_uniform(rng, *_MOVES, n)
    U = U + moved * sizes * rng.standard_normal(U.shape)
    for block in space.blocks.values():
        switched = rng.random(n) < _SWITCHED
        U[switched, block] = rng.random((switched.sum(), block.stop - block.start))
    return step.domain.region.allowed_or_repaired(space.snap(U))


def _candidates(step: Step) -> Array:
    table = step.table
    several = step.table.problem.n_objectives > 1 and len(table.front)
    centres = table.front if several else table.ranking[[0, 0, 0, 1, 2][: len(table.ranking) + 2]]
    spread = step.domain.region.sample(_CANDIDATES, step.rng)
    return np.vstack([spread, near(step, table.U[centres], _CANDIDATES // 2)])


def constrained_hints(step: Step, forecast: Forecast) -> Array | None:
    """The models' own constrained optimum, on a ridge too narrow for random starts to find."""
    unconstrained = (
        step.table.problem.n_outputs == step.table.problem.n_objectives and not step.domain.region
    )
    if unconstrained or not len(step.space.numbers):
        return None
    centre = np.clip(step.table.U[step.table.ranking[0]], 0, 1)
    problem = subproblem_of(
        forecast.objectives[0], forecast.limits, step.domain.region, centre, _HINT_RADIUS
    )
    return step.domain.region.allowed(
        problem.solve(centre, _HINT_RADIUS, iterations=_HINT_ITERATIONS)[None]
    )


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
        bend = ((gradient - trial_gradient) * move).sum(axis=1)
        secant = np.where(bend > 0, (move**2).sum(axis=1) / np.maximum(bend, 1e-100), 4 * rate)
        rate = np.where(better, np.minimum(secant, 10 * rate), np.clip(secant, rate / 20, rate / 2))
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

    size = np.abs(negated(u)[1]).max() * 0.1 + 1
    problem = Subproblem(lambda v: tuple(part / size for part in negated(v)), 0, step.domain.region)
    return problem.solve(u, 1.0, tolerance=1e-4 / size)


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


def _ranked_rows(acquisition: Acquisition, U: Array) -> tuple[Array, Array, Array]:
    """Every row of a catalogue is rated, and is as good a stop as any other."""
    chunks = (acquisition(U[start : start + _CHUNK]) for start in range(0, len(U), _CHUNK))
    values = np.concatenate([[], *chunks])
    order = np.argsort(-values, kind="stable")
    return U[order], values[order], np.ones(len(U), dtype=bool)


def ranked_optima(
    acquisition: Acquisition, step: Step, method: str = "gradient", hints: Array | None = None
) -> tuple[Array, Array, Array]:
    """Points and their values, best first, and which of them a local search ended at."""
    space = step.space
    if step.domain.catalogue is not None:
        return _ranked_rows(acquisition, step.domain.unused)
    U = _candidates(step) if hints is None else np.vstack([_candidates(step), hints])
    values = acquisition(U)
    if method == "swarm":
        found = _swarm(acquisition, step, U[_distinct_best(U, values, _SWARM, _SWARM_APART)])
    else:
        found = U[_distinct_best(U, values, _STARTS, APART)]
        if space.n_columns > len(space.continuous):
            walked = np.vstack([_walk(acquisition, step, u) for u in found[:_SLOW_STARTS]])
            U, values = np.vstack([U, walked]), np.concatenate([values, acquisition(walked)])
            found = U[_distinct_best(U, values, _STARTS, APART)]
        if len(space.continuous) and step.domain.region:
            found = step.domain.region.allowed(
                np.array([_polish(acquisition, step, u) for u in found[:_SLOW_STARTS]])
            )
        elif len(space.continuous):
            found = _climb(acquisition, found, space)
    U = np.vstack([found, U])
    values = np.concatenate([acquisition(found) if len(found) else [], values])
    order = np.argsort(-values, kind="stable")
    return U[order], values[order], order < len(found)


def maximize(
    acquisition: Acquisition, step: Step, method: str = "gradient", hints: Array | None = None
) -> tuple[Array, float]:
    """The best new point that the search finds, and its value."""
    U, values, _ = ranked_optima(acquisition, step, method, hints)
    for u, value in zip(U, values):
        if step.domain.is_new(u):
            return u, float(value)
    return step.domain.far_point(), -np.inf
