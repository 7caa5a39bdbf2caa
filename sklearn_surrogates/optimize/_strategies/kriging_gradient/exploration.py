"""Exploration steps, which look for a better basin than those found so far."""

from functools import partial

import numpy as np
from scipy.stats import rankdata

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, Start, fit_values
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import (
    Acquisition,
    log_uniform,
    lower_bound,
    maximize,
    moved,
    random_subsets,
)
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import ProcessPredictor

# A regional step: its candidates, the range of their lengths, and their least distance from a run.
_REGIONAL_DRAWS, _REGIONAL_MOVES, _REGIONAL_CLEARANCE = 600, (0.08, 0.4), 0.03
# Each candidate moves at least this many inputs on average.
_LEAST_MOVED = 1.5
# The elite are the best runs: this many for each input, at the start and the end of multistart,
# and at most this share of all runs.
_ELITE, _MOST_ELITE = (5.0, 1.5), 2 / 3
# The trend's length scale, in spreads of the elite, and its nugget. Neither is fitted: the
# likelihood would shorten the scale to follow the local minima.
_BREADTH, _NUGGET = 2.0, 0.1
# Trend steps stop once the elite's spread is below this share of the diagonal, if a search has
# ended within this many spreads of their centre.
_CONVERGED, _AMONG = 0.04, 1.5
# The trend is fitted to this many runs. Its mean less this many std rates this many candidates.
_TREND_ROWS, _N_STD, _TREND_DRAWS = 100, 1.5, 50
# A restart is chosen among this many best runs. The line to a better run is checked for a ridge at
# this many points.
_RESTARTS, _PROFILE = 60, 6
# As shares of the diagonal: a run too near a finished search, and one far enough without a ridge.
_TOO_NEAR, _FAR_ENOUGH = 0.05, 0.25


def regional_step(step: Step, acquisition: Acquisition) -> Proposal | None:
    """The best of random points around the best run, at the distance of neighbouring basins."""
    rng, shape = step.rng, (_REGIONAL_DRAWS, step.space.n_columns)
    sizes = log_uniform(rng, *_REGIONAL_MOVES, shape[0]) * random_subsets(rng, shape, _LEAST_MOVED)
    U = moved(step, step.table.U[step.table.ranking[0]], rng.uniform(-1, 1, shape) * sizes)
    found = maximize(acquisition, step, U, clearance=_REGIONAL_CLEARANCE)
    return Proposal(found.u, "regional", (step.prediction(found.u),)) if found else None


def trend_step(step: Step, finished: list[int], progress: float) -> Proposal | None:
    """A point drawn around the elite runs, and rated by a smoothed model of the ranks.

    The elite contract to the bottom of a funnel, and stay spread out over unrelated basins. Each
    local search counts with its best run only, or its many runs would pull the elite to its basin.
    """
    table, d = step.table, step.space.n_columns
    counts = np.array([run.notes.get("step") not in ("local", "companion") for run in table.runs])
    counts[[*finished, table.ranking[0]]] = True
    rows = np.flatnonzero(counts & table.top)
    size = int(min(np.interp(progress, (0, 1), _ELITE) * d + 2, _MOST_ELITE * len(rows)))
    if size < 2:
        return None
    centre, root = _elite_distribution(
        table.U[rows[np.argsort(table.rank[rows], kind="stable")[:size]]]
    )
    spread = np.linalg.norm(root)
    is_known = (np.linalg.norm(table.U[finished] - centre, axis=1) < _AMONG * spread).any()
    if is_known and spread < _CONVERGED * np.sqrt(d):
        return None
    U = centre + step.rng.standard_normal((_TREND_DRAWS, d)) @ root.T
    # Reflected at the bounds, where clipped points would pile up.
    U = step.domain.allowed(1 - np.abs(1 - np.abs(U)))
    if not len(U):
        return None
    trend = step.models.imputed(_trend(step, rows, centre, root), step.domain.pending)
    found = maximize(partial(lower_bound, trend, _N_STD), step, U)
    return Proposal(found.u, "trend") if found else None


def _elite_distribution(elite: Array) -> tuple[Array, Array]:
    """The weighted mean of points sorted from the best, and a root of their covariance."""
    n, d = elite.shape
    centre = np.average(elite, axis=0, weights=np.log((n + 0.5) / np.arange(1, n + 1)))
    scatter = (elite - centre).T @ (elite - centre) / n
    # So few points give a nearly singular covariance, so it is shrunk halfway to a sphere.
    sphere = (np.trace(scatter) / d + 1e-12) * np.eye(d)
    return centre, np.linalg.cholesky((scatter + sphere) / 2)


def _trend(step: Step, rows: Array, centre: Array, root: Array) -> ProcessPredictor:
    """Kriging of the ranks of the nearest `rows`, in coordinates that whiten the elite."""
    table, d = step.table, len(centre)
    frame = np.linalg.inv(root) / (_BREADTH * np.sqrt(d))
    Z = (table.U[rows] - centre) @ frame.T
    near = np.argsort((Z**2).sum(axis=1), kind="stable")[:_TREND_ROWS]
    params = {"length": np.zeros(d), "nugget": np.log([_NUGGET])}
    spec = ModelSpec("gaussian", effects=False).without_warps()
    ranks = Observations(Z[near], rankdata(table.rank[rows[near]]))
    process = fit_values(
        ranks, spec, FitOptions(calibrate=False, hold=True), step.rng, Start(params)
    )
    return ProcessPredictor(process, lambda U: (U - centre) @ frame.T, frame)


def restart_point(step: Step, finished: list[int]) -> tuple[int, float] | None:
    """The best run beyond a ridge or far from the nearest better one, and that distance."""
    table, predictor = step.table, step.models.predictor(0)
    diagonal = np.sqrt(step.space.n_columns)
    for position, row in enumerate(table.ranking[:_RESTARTS]):
        u = table.U[row]
        if np.linalg.norm(table.U[finished] - u, axis=1).min() < _TOO_NEAR * diagonal:
            continue
        better = table.U[[*table.ranking[:position], *finished]]
        way = better[np.linalg.norm(better - u, axis=1).argmin()] - u
        profile = predictor.mean(u + np.linspace(0, 1, _PROFILE)[:, None] * way)
        has_ridge = profile[1:-1].max() > profile[[0, -1]].max()
        if has_ridge or np.linalg.norm(way) > _FAR_ENOUGH * diagonal:
            return int(row), float(np.abs(way).max())
    return None
