"""Which runs a model sees, and with what values."""

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Table
from sklearn_surrogates.optimize._surrogates.outliers import blown_up

# A model sees at most this many runs of each fidelity, which bounds the time of an ask.
_MOST_ROWS = 300
# Values this many typical spreads from the rest are outliers.
_FENCE = 50
# Of the rows kept, one in ten is an early one, and one in four a neighbour of the best.
_EARLY, _NEAREST = 10, 4
# Values this share of the typical spread apart differ by round-off only.
_TIE = 1e-9
# Two runs may tie by symmetry or chance; this many show that the objective has a floor.
_FLOOR_RUNS = 3
# An axis of a box spans at least this share of the longest, or scaling would magnify round-off.
_THINNEST = 1e-3
# Products of up to three such values are still finite.
_LARGEST = 1e100


def overflow_safe(y: Array) -> Array:
    return np.clip(y, -_LARGEST, _LARGEST)


def winsorized(y: Array, keep: Array, scale: float) -> Array:
    """`y` with its outliers clipped to the range of the rest. `keep` never count as such."""
    anchors = np.append(keep, np.median(y))
    reach = _FENCE * max(scale, np.ptp(anchors))
    usual = y[(y >= anchors.min() - reach) & (y <= anchors.max() + reach)]
    return np.clip(y, usual.min(), usual.max()) if len(usual) else overflow_safe(y)


def winsorized_outputs(table: Table, rows: Array) -> Array:
    """The signed outputs of `rows`. The best feasible values, and a constraint's zero, stay."""
    problem, columns = table.problem, []
    for k, scale in enumerate(table.scales):
        objective = k < problem.n_objectives
        keep = table.outputs[table.front, k] if objective else np.zeros(1)
        columns.append(winsorized(table.outputs[rows, k], keep, scale))
    return overflow_safe(np.column_stack(columns))


def floors(table: Table) -> tuple[Array, Array]:
    """The least value of each objective, and how many runs tie for it."""
    m = table.problem.n_objectives
    Y = table.outputs[table.good, :m]
    least = Y.min(axis=0)
    return least, (Y <= least + _TIE * table.scales[:m]).sum(axis=0)


def is_on_floor(table: Table, k: int | None) -> bool:
    """Whether output k is one of several objectives, and several runs tie for its least value.

    A fitted warp would stretch that one value without limit, and ruin the model of the others.
    """
    m = table.problem.n_objectives
    return m > 1 and k is not None and k < m and floors(table)[1][k] >= _FLOOR_RUNS


def box_of(points: Array) -> tuple[Array, Array]:
    """The lower corner and the span."""
    span = np.ptp(points, axis=0)
    return points.min(axis=0), np.maximum(span, _THINNEST * span.max() + 1e-12)


def thinned(U: Array, rows: Array, centre: Array, most: int) -> Array:
    """At most `most` of `rows`: the first few, those nearest `centre`, and the farthest apart."""
    if len(rows) <= most:
        return np.sort(rows)
    points = U[rows]
    distances = ((points - centre) ** 2).sum(axis=1)
    nearest = np.argpartition(distances, most // _NEAREST)[: most // _NEAREST]
    chosen = np.union1d(np.arange(most // _EARLY), nearest)
    distances[chosen], norms = -np.inf, (points**2).sum(axis=1)
    for _ in range(most - len(chosen)):
        far = distances.argmax()
        distances = np.minimum(distances, norms - 2 * (points @ points[far]) + norms[far])
        distances[far] = -np.inf
    return np.sort(rows[distances == -np.inf])


def model_rows(table: Table, noisy: bool) -> Array:
    best = table.ranking
    if table.problem.n_objectives > 1:
        best = np.concatenate([table.front, np.setdiff1d(best, table.front)])
    levels = np.unique(table.fidelity[~table.top])
    groups = [best, *(np.flatnonzero(~table.failed & (table.fidelity == f)) for f in levels)]
    top, *cheap = (thinned(table.U, group, table.U[best[0]], _MOST_ROWS) for group in groups)
    for y in table.outputs.T[: table.problem.n_objectives] if noisy else []:
        top = top[~blown_up(table.U[top], overflow_safe(y[top]))]
    return np.concatenate([top, *cheap])
