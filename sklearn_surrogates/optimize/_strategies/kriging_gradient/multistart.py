"""When to switch to multistart, which searches many basins roughly, and how far it has come."""

import numpy as np

from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._study import EARLY_RUNS, Table

# Ruggedness is judged by the median `surprise` of this many last local steps, at least and at most.
_LEAST_SURPRISES, MOST_SURPRISES = 6, 15
# Valleys, however narrow and curved, mostly stay below this median; multimodal functions exceed it.
_RUGGED = 1.3
# Steps under this share of the design's width are ignored: from so near, a kink looks rugged.
_LEAST_SHARE = 0.02
# Multistart leaves this many runs for each input to refine the best result.
_POLISH = 5
# A study of unknown length plans for this many runs for each input, and extends that by this factor
# whenever it is reached.
_FIRST_PLAN, _PLAN_GROWTH = 20, 1.5
# So does one whose budget is over this many plans, so that it has a refined result to stop with.
_FAR_BUDGET = 2


def surprise(table: Table, row: int, origin: int, error: float) -> float | None:
    """A step's prediction `error`, relative to the rise of a reference quadratic over its length.

    That quadratic is as wide as the initial design, and as deep as the descent from it.
    """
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
    """From 0 at the start of the study to 1 when the final refinement must begin."""
    n, size = len(step.table) + len(step.pending), len(step.space.free) + 1
    plan, budget = float(_FIRST_PLAN * size), n + step.budget.n_runs
    while plan <= n:
        plan *= _PLAN_GROWTH
    end = budget if budget <= _FAR_BUDGET * plan else plan
    return n / max(end - _POLISH * size, 1)
