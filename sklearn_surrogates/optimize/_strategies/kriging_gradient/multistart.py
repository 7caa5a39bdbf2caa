"""Whether a function has many basins to race, and how much of the race is run."""

import numpy as np

from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._study import EARLY_RUNS, Table

# Ruggedness is judged by this many of the last local steps, at least and at most.
_LEAST_SURPRISES, MOST_SURPRISES = 6, 15
# Valleys, however narrow and curved, mostly stay below this surprise; ripples and wells lie above.
_RUGGED = 1.3
# A step under this share of the design's width tells nothing: a kink looks rugged from so near.
_LEAST_SHARE = 0.02
# A race leaves this many runs for each input to polish the winner.
_POLISH = 5
# A study of unknown length plans for this many runs for each input, then for so many times more.
_FIRST_PLAN, _PLAN_GROWTH = 20, 1.5
# So does one whose budget is over this many plans, so that it has a polished result to stop with.
_FAR_BUDGET = 2


def surprise(table: Table, row: int, origin: int, error: float) -> float | None:
    """The `error` of a step's prediction, over what one bowl as wide as the box rises along it."""
    design = np.flatnonzero(table.good)[:EARLY_RUNS]
    depth = np.median(table.outputs[design, 0]) - table.outputs[table.ranking[0], 0]
    width = np.median(np.linalg.norm(table.U[design] - table.U[origin], axis=1))
    length = np.linalg.norm(table.U[row] - table.U[origin])
    if not (depth > 0 and length > _LEAST_SHARE * width > 0):
        return None
    return min(error / float(depth) / float((length / width) ** 2 + 2 * _LEAST_SHARE**2), 1e100)


def is_rugged(surprises: list[float]) -> bool:
    return len(surprises) >= _LEAST_SURPRISES and bool(np.median(surprises) > _RUGGED)


def multistart_progress(step: Step) -> float:
    """From 0 at the start of the study to 1 when the polish must begin."""
    n, size = len(step.table) + len(step.pending), len(step.space.free) + 1
    plan, budget = float(_FIRST_PLAN * size), n + step.budget.n_runs
    while plan <= n:
        plan *= _PLAN_GROWTH
    end = budget if budget <= _FAR_BUDGET * plan else plan
    return n / max(end - _POLISH * size, 1)
