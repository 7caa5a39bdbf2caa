"""Which pending point a told run answers."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run

# A told point this near a pending one, on the unit cube, is that point rounded on its way back.
SAME_POINT = 1e-4


def _close_pairs(space: Space, told: Array, asked: Array) -> list[tuple[int, int]]:
    """The rows of `told` and of `asked` that are the same but for rounding, the nearest first."""
    U, V = (np.c_[space.to_unit(values), np.zeros(len(values))] for values in (told, asked))
    pairs = KDTree(U).sparse_distance_matrix(KDTree(V), SAME_POINT, np.inf, "ndarray")
    pairs = pairs[np.lexsort((pairs["j"], pairs["i"], pairs["v"]))]
    # A held variable has no range to be rounded within, and the next integer is another design.
    exact = space.whole | (space.low == space.high)
    here, there = told[pairs["i"]][:, exact], asked[pairs["j"]][:, exact]
    pairs = pairs[(np.abs(here - there) <= SAME_POINT * np.abs(there)).all(axis=1)]
    return list(zip(pairs["i"].tolist(), pairs["j"].tolist()))


def matched(problem: Problem, runs: list[Run], pending: list[Asked]) -> list[Run]:
    """`runs`, each with the number of the pending point that it answers, if there is one."""
    if not (pending and runs):
        return runs
    told, asked = np.array([r.values for r in runs]), np.array([p.values for p in pending])
    pairs, has_costs = _close_pairs(problem.space, told, asked), problem.costs is not None
    runs, taken = list(runs), set()

    def pair(row: int, point: Asked) -> None:
        if runs[row].asked is None and point.number not in taken:
            fidelity = point.fidelity if has_costs else runs[row].fidelity
            runs[row] = replace(runs[row], asked=point.number, fidelity=fidelity)
            taken.add(point.number)

    for row, column in pairs:
        if not has_costs or runs[row].fidelity == pending[column].fidelity:
            pair(row, pending[column])
    # What is left for a run that was told without its fidelity must be of one level.
    levels: dict[int, int | None] = {}
    rest = [(row, pending[j]) for row, j in pairs if has_costs and runs[row].fidelity is None]
    for row, point in rest:
        if point.number not in taken and levels.setdefault(row, point.fidelity) != point.fidelity:
            raise ValueError(
                f"The point {problem.space.point(point.values)} is pending at the fidelities "
                f"{levels[row]} and {point.fidelity}, so it is unclear which this run is. Pass "
                "fidelity=, as ask(return_fidelity=True) and pending_fidelities give it."
            )
    for row, point in rest:
        pair(row, point)
    return runs
