"""Local steps along the front, and how often they take the place of global ones."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import constrained_minimum, maximize
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._strategies.multi_objective.gain import VolumeGain
from sklearn_surrogates.optimize._study import Table
from sklearn_surrogates.optimize._surrogates import Forecast, overflow_safe

# A local step exploits the models, so its criterion uses only this share of their std.
_STD_FACTOR = 0.3
# It starts at the best of so many points along the front, and moves this far on the unit cube.
_STARTS, _RADIUS = 150, 0.15
# Those lie between neighbours, or this share of their distance past one, to extend an end.
_OVERHANG = 0.5
# A changed input is drawn this far beyond its range, so that it often lands on a bound.
_BEYOND = 0.15
# The past gains of each kind of step decay by this factor with every run, over so many runs.
_DECAY, _REMEMBERED = 0.85, 40
# Each kind's prior is the mean gain, weighted as this many runs. It keeps this share of the steps.
_PRIOR_RUNS, _LEAST_SHARE = 0.3, 0.15


def along(step: Step, U: Array, Y: Array, n: int) -> Array:
    """n valid points on the lines through neighbours on a front, whose objectives are Y."""
    rng, Z = step.rng, (Y - Y.min(axis=0)) / (np.ptp(Y, axis=0) + 1e-300)
    first = rng.integers(len(U), size=n)
    # Near neighbours follow a curved front, and the occasional far one spans a gap in it.
    ranks = ((len(U) + 1) ** rng.random(n)).astype(int) - 1
    second = np.argsort(cdist(Z[first], Z), axis=1, kind="stable")[np.arange(n), ranks]
    return step.space.snap(U[first] + rng.uniform(-_OVERHANG, 1, (n, 1)) * (U[second] - U[first]))


def across(step: Step, U: Array, n: int) -> Array:
    """n rows of U with one column drawn anew: the pieces of a front often differ in just one."""
    rng = step.rng
    U = U[rng.integers(len(U), size=n)]
    U[np.arange(n), rng.integers(U.shape[1], size=n)] = rng.uniform(-_BEYOND, 1 + _BEYOND, n)
    return step.space.snap(U)


def _members(table: Table) -> tuple[Array, Array]:
    rows = table.front if len(table.front) else table.ranking[:1]
    return table.U[rows], table.outputs[rows, : table.problem.n_objectives]


def front_hints(step: Step) -> Array:
    """Starts for a global step on the front, which is too thin for random points to hit."""
    U, Y = _members(step.table)
    points = np.vstack([along(step, U, Y, _STARTS), across(step, U, _STARTS)])
    return step.domain.region.allowed(points)


def local_step(step: Step, forecast: Forecast, gain: VolumeGain) -> Array | None:
    """The best point near the front, just inside the constraints; None if no new one is found."""
    gain, (U, Y) = replace(gain, std_factor=_STD_FACTOR), _members(step.table)
    U = step.domain.region.allowed(np.vstack([step.space.snap(U[:1]), along(step, U, Y, _STARTS)]))
    if (start := maximize(gain, step, U, only_new=False)) is None:
        return None
    limits = [limit for limit in forecast.limits if not limit.is_hard]
    u = constrained_minimum(replace(gain, terms=[]), limits, step, start.u, _RADIUS)
    found = maximize(gain, step, step.domain.region.allowed(np.array([u, start.u])))
    return found.u if found else None


def _advances(table: Table, rows: Array) -> Array:
    """How far each of `rows` was ahead of the runs before it, in extents of the front."""
    m, advances = table.problem.n_objectives, np.zeros(len(rows))
    Y = overflow_safe(table.outputs[:, :m])
    for i in np.flatnonzero(table.feasible[rows]):
        extent = np.ptp(Y[table.front], axis=0) + table.scales[:m] / len(table.front)
        leads = (Y[: rows[i]][table.feasible[: rows[i]]] - Y[rows[i]]) / extent
        advances[i] = leads.max(axis=1).min(initial=1)
    return np.maximum(advances, 0)


def is_local_turn(step: Step) -> bool:
    """Local and global steps share the runs in proportion to what each has gained lately."""
    table = step.table
    rows = np.arange(len(table))[-_REMEMBERED:]
    kinds = np.array([table.runs[row].notes.get("step", "") for row in rows])
    weights, advances = _DECAY ** (rows[-1] - rows), _advances(table, rows)
    prior = _PRIOR_RUNS * np.average(advances, weights=weights) + 1e-12
    local, whole = (
        (weights[own] @ advances[own] + prior) / (weights[own].sum() + _PRIOR_RUNS)
        for own in (kinds == "local", kinds == "global")
    )
    share = np.clip(local / (local + whole), _LEAST_SHARE, 1 - _LEAST_SHARE)
    # The first step is global, since a front of the design alone is not worth refining.
    return "global" in [*kinds, *step.pending_kinds] and bool(step.rng.random() < share)
