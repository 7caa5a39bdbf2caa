"""The candidates that a search draws. Each function returns valid and allowed points."""

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.subproblem import minimize_mean
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Forecast

# Uniform candidates of a global search, with half as many near the best runs. More did not help.
_UNIFORM = 300
# The ranks of the runs that those are drawn around, with the best run taking three shares in five.
_CENTRES = [0, 0, 0, 1, 2]
# The std of a move around a run, from a final refinement to the next basin, on the unit cube.
_MOVES = (1e-3, 0.4)
# Such a move changes at least this many inputs on average, and each category with this probability.
_LEAST_MOVED, _SWITCHED = 2, 0.3
# The models' minimum is solved roughly, within the radius in which the constraints' models hold.
_HINT_RADIUS, _HINT_ITERATIONS = 0.3, 20


def log_uniform(rng: np.random.Generator, low: float, high: float, n: int) -> Array:
    """A column of n lengths that are uniform in their logarithm."""
    return np.exp(rng.uniform(np.log(low), np.log(high), (n, 1)))


def random_subsets(rng: np.random.Generator, shape: tuple[int, ...], least: float) -> Array:
    """For each row, which inputs to perturb: a random share, and on average `least` or more.

    In many dimensions, a move of a few inputs is far likelier to improve than a move of all.
    """
    return rng.random(shape) < np.maximum(rng.random((shape[0], 1)), least / shape[1])


def moved(step: Step, u: Array, moves: Array) -> Array:
    """The points that `moves` (n, d) of the numeric inputs of `u` lead to."""
    return step.domain.allowed(u + np.pad(moves, ((0, 0), (0, len(u) - moves.shape[1]))))


def near(step: Step, centres: Array, n: int) -> Array:
    """Up to n points around `centres`, at distances of every order of magnitude."""
    rng, space = step.rng, step.space
    U = centres[rng.integers(len(centres), size=n)]
    sizes = random_subsets(rng, U.shape, _LEAST_MOVED) * log_uniform(rng, *_MOVES, n)
    U = U + sizes * rng.standard_normal(U.shape)
    for block in space.blocks.values():
        switched = rng.random(n) < _SWITCHED
        U[switched, block] = rng.random((switched.sum(), block.stop - block.start))
    return step.domain.region.allowed_or_repaired(space.snap(U))


def global_candidates(step: Step) -> Array:
    """Points all over the region, and points near the best runs or the Pareto front."""
    table = step.table
    has_front = table.problem.n_objectives > 1 and len(table.front)
    ranks = [rank for rank in _CENTRES if rank < len(table.ranking)]
    rows = table.front if has_front else table.ranking[ranks]
    uniform = step.domain.region.sample(_UNIFORM, step.rng)
    return np.vstack([uniform, near(step, table.U[rows], _UNIFORM // 2)])


def model_minimum(step: Step, forecast: Forecast, anywhere: bool = False) -> Array:
    """The models' constrained minimum as a candidate: (1, d), or (0, d) if there is no need.

    It is searched near the best run, and only with constraints, where it lies on a ridge too narrow
    for random candidates. `anywhere` searches the whole box, with or without constraints.
    """
    problem, region = step.table.problem, step.domain.region
    is_constrained = problem.n_outputs > problem.n_objectives or region
    if not (anywhere or is_constrained) or not len(step.space.numbers):
        return step.table.U[:0]
    centre = np.clip(step.table.U[step.table.ranking[0]], 0, 1)
    objective, radius = forecast.objectives[0], 1.0 if anywhere else _HINT_RADIUS
    u = minimize_mean(objective, forecast.limits, region, centre, radius, None, _HINT_ITERATIONS)
    return region.allowed(u[None])
