"""Searching a flat slice through the best run, which grows by one axis at a time.

A few dozen runs in many inputs show the active subspace only roughly, so every run across it
changes y by an unknown amount. Runs within one slice do not: there, y is exactly a function of a
few coordinates. And if y depends on k directions, a slice of about k axes holds its optimum,
however poorly they were chosen.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, fit_values
from sklearn_surrogates._gp.linalg import active_directions
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import (
    Acquisition,
    feasibility_terms,
    log_improvement,
    log_uniform,
    maximize,
    moved,
)
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Forecast, Memory, Predictor, ProcessPredictor

# A slice opens after this many runs across the subspace have gained nothing.
_PATIENCE = 3
# One run in so many still goes across it. If that beats the slice, y has more directions than it
# seemed to: the slice closes, and the next waits this many times as long.
_ACROSS, _BACKING_OFF = 5, 4
# It opens with the first number of axes. With more than the second, it is no quicker than the box.
_FIRST_AXES, MOST_AXES = 2, 5
# It is exhausted after this many more runs without a gain than it has axes, or when its expected
# improvement is below this share of what its last axis has gained.
_SPARE_RUNS, _LEAST_PROMISE = 2, 0.01
# Expected improvement uses this share of the std, since the runs across the subspace explore.
_STD_FACTOR = 0.3
# Each round tries this many moves, whose lengths are shares of the box and then of the last move.
_MOVES, _LENGTHS = 300, [(1e-3, 1.0), (1e-2, 0.3), (1e-2, 0.3)]
_MODEL, _OPTIONS = ModelSpec(effects=False, input_warp=False), FitOptions(steps=12)


@dataclass
class SliceMemory(Memory):
    """The open slice's orthonormal axes; and the runs and best value when they last changed."""

    axes: Array | None = None
    since: int = 0
    start_value: float = 0.0
    patience: int = _PATIENCE


def _predictor(step: Step, best: Array, axes: Array) -> Predictor:
    """Kriging with a length scale for each axis, and one for the distance from the slice."""
    frame, top = np.vstack([axes, null_space(axes).T]), step.table.top[step.models.rows]

    def embed(U: Array) -> Array:
        return (U - best) @ frame.T + 0.5

    data = Observations(embed(step.table.U[step.models.rows[top]]), step.models.outputs[top, 0])
    groups = np.minimum(np.arange(len(best)), len(axes))
    process = fit_values(data, replace(_MODEL, groups=tuple(groups)), _OPTIONS, step.rng)
    step.memory.count(len(step.table), process.n_evaluations)
    return step.models.imputed(ProcessPredictor(process, embed, frame), step.domain.pending)


def _best_move(step: Step, forecast: Forecast, best: Array, axes: Array) -> tuple[Array, float]:
    """The point of the slice with the most expected improvement, and that in the units of y."""
    predictor, feasibility = (
        _predictor(step, best, axes),
        Acquisition(feasibility_terms(forecast.limits)),
    )
    level = predictor.mean(np.vstack([best, step.domain.pending])).min(keepdims=True)

    def score(U: Array) -> Array:
        return log_improvement(predictor, float(level[0]), U, _STD_FACTOR) + feasibility(U)

    u, reach, value = best, 1.0, -np.inf
    for lengths in _LENGTHS:
        moves = step.rng.standard_normal((_MOVES, len(axes))) @ axes
        moves /= np.linalg.norm(moves, axis=1, keepdims=True)
        slack = np.where(moves > 0, 1 - u, u) / np.maximum(np.abs(moves), 1e-12)
        sizes = reach * log_uniform(step.rng, *lengths, _MOVES)
        U = moved(step, u, moves * np.minimum(sizes, slack.min(axis=1, keepdims=True)))
        if (found := maximize(score, step, U, only_new=False)) is None:
            break
        if found.value > value:
            u, value = found
        reach = float(np.linalg.norm(u - best))
    return u, float(np.exp(value) * predictor.output_slope(level)[0])


def _grown(axes: Array, gradients: Array, best: Array, count: int) -> Array:
    """With `count` more axes: the leading `gradients` across the others, damped near the bounds."""
    new = active_directions(gradients - gradients @ axes.T @ axes)[1][:count]
    slack = np.minimum(best, 1 - best) + 1e-9
    return np.linalg.qr(np.vstack([axes, new * slack]).T)[0].T


def next_point(
    step: Step[SliceMemory], forecast: Forecast, gradients: Array, may_open: bool
) -> Array | None:
    """A point of the open slice, or None if it is the turn of the runs across the subspace.

    `gradients` are those at the models' rows. This updates the memory.
    """
    memory, n, row = step.memory, len(step.table), step.models.ranking[0]
    best, value = np.clip(step.table.U[row], 0, 1), float(step.table.outputs[row, 0])

    def change(axes: Array | None) -> None:
        memory.axes, memory.since, memory.start_value = axes, n, value

    if not memory.since:
        change(None)
    is_beaten = row >= memory.since and step.table.runs[row].notes.get("step") != "slice"
    if memory.axes is not None and is_beaten:
        memory.patience *= _BACKING_OFF
        change(None)
    if memory.axes is None and may_open and n - max(row + 1, memory.since) >= memory.patience:
        change(_grown(np.empty((0, len(best))), gradients, best, _FIRST_AXES))
    if (n + len(step.pending) - memory.since) % _ACROSS == _ACROSS - 1:
        return None
    while (axes := memory.axes) is not None:
        gain = memory.start_value - value
        if n - max(row + 1, memory.since) < len(axes) + _SPARE_RUNS:
            u, promise = _best_move(step, forecast, best, axes)
            if n == memory.since or promise > _LEAST_PROMISE * gain:
                return step.domain.first_new(u[None])
        is_done = len(axes) >= MOST_AXES or (gain <= 0 and len(axes) > _FIRST_AXES)
        change(None if is_done else _grown(axes, gradients[step.models.rows == row], best, 1))
    return None
