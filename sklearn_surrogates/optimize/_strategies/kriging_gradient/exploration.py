"""The steps that look for a better basin than those found so far."""

import numpy as np
from scipy.stats import rankdata

from sklearn_surrogates._gp import Observations, Settings, fit_values
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import Acquisition, log_uniform
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import ProcessPredictor

# A regional step tries this many points at the distance of neighbouring basins, clear of every run.
_REGIONAL_DRAWS, _REGIONAL_MOVES, _REGIONAL_CLEARANCE = 600, (0.08, 0.4), 0.03
# Such a point moves at least this many inputs on average: in many dimensions, few is what gains.
_LEAST_MOVED = 1.5
# The elite are this many runs for each input, first and last; and at most this share of the runs.
_ELITE, _MOST_ELITE = (5.0, 1.5), 2 / 3
# The trend is as broad as this many times the elite's spread, and this share of it is ripples.
# Neither is fitted: the likelihood would shorten the scale to follow the ripples.
_BREADTH, _RIPPLES = 2.0, 0.1
# Elite within this share of the diagonal have found all there is, if a search ended among them.
_SPENT = 0.04
# Among them means within this many times their spread.
_AMONG = 1.5
# The trend sees this many runs, and picks the least mean less this many std among a few draws.
_TREND_ROWS, _HOPE, _TREND_DRAWS = 100, 1.5, 50
# A restart looks among this many best runs, for a ridge at this many points on the way to a better.
_RESTARTS, _PROFILE = 60, 6
# As shares of the diagonal: a run too near a finished search, and one far enough without a ridge.
_TOO_NEAR, _FAR_ENOUGH = 0.05, 0.25


def regional_step(step: Step, acquisition: Acquisition) -> Proposal | None:
    """The best of random points around the best run, at the distance of neighbouring basins."""
    rng, shape = step.rng, (_REGIONAL_DRAWS, step.space.n_columns)
    sizes = log_uniform(rng, *_REGIONAL_MOVES, shape[0])
    moved = rng.random(shape) < np.maximum(rng.random((shape[0], 1)), _LEAST_MOVED / shape[1])
    U = step.table.U[step.table.ranking[0]] + rng.uniform(-1, 1, shape) * sizes * moved
    U = step.domain.region.allowed(step.space.snap(U))
    U = U[step.domain.clearance(U) > _REGIONAL_CLEARANCE]
    if not len(U):
        return None
    u = U[acquisition(U).argmax()]
    return Proposal(u, "regional", (step.prediction(u),))


def trend_step(step: Step, finished: list[int], progress: float) -> Proposal | None:
    """A point among the elite runs, where a smoothed model of the ranks is hopeful.

    The elite close in on the bottom of a funnel, and stay spread out over unrelated basins. A local
    search would crowd them into its own, so only its best run takes part.
    """
    table, d = step.table, step.space.n_columns
    counts = np.array([run.notes.get("step") not in ("local", "companion") for run in table.runs])
    counts[[*finished, table.ranking[0]]] = True
    rows = np.flatnonzero(counts & table.top)
    size = int(min(np.interp(progress, (0, 1), _ELITE) * d + 2, _MOST_ELITE * len(rows)))
    if size < 2:
        return None
    centre, root = _cloud(table.U[rows[np.argsort(table.rank[rows], kind="stable")[:size]]])
    spread = np.linalg.norm(root)
    is_known = (np.linalg.norm(table.U[finished] - centre, axis=1) < _AMONG * spread).any()
    if is_known and spread < _SPENT * np.sqrt(d):
        return None
    U = centre + step.rng.standard_normal((_TREND_DRAWS, d)) @ root.T
    # Mirrored at the walls, where clipped points would pile up.
    U = step.domain.region.allowed(step.space.snap(1 - np.abs(1 - np.abs(U))))
    if not len(U):
        return None
    trend = step.models.imputed(_trend(step, rows, centre, root), step.domain.pending)
    mean, std = trend.moments(U)
    u = step.domain.first_new(U[np.argsort(mean - _HOPE * std)])
    return None if u is None else Proposal(u, "trend")


def _cloud(elite: Array) -> tuple[Array, Array]:
    """The centre of points that are sorted from the best, and a root of their covariance."""
    n, d = elite.shape
    centre = np.average(elite, axis=0, weights=np.log((n + 0.5) / np.arange(1, n + 1)))
    scatter = (elite - centre).T @ (elite - centre) / n
    # So few points would flatten the cloud by chance, so it is half made a sphere.
    sphere = (np.trace(scatter) / d + 1e-12) * np.eye(d)
    return centre, np.linalg.cholesky((scatter + sphere) / 2)


def _trend(step: Step, rows: Array, centre: Array, root: Array) -> ProcessPredictor:
    """Kriging of the ranks of the nearest `rows`, in the frame of the cloud."""
    table, d = step.table, len(centre)
    frame = np.linalg.inv(root) / (_BREADTH * np.sqrt(d))
    Z = (table.U[rows] - centre) @ frame.T
    near = np.argsort((Z**2).sum(axis=1), kind="stable")[:_TREND_ROWS]
    params = {"length": np.zeros(d), "nugget": np.log([_RIPPLES])}
    settings = Settings("gaussian", effects=False, calibrate=False, start=params, hold=True)
    ranks = Observations(Z[near], rankdata(table.rank[rows[near]]))
    process = fit_values(ranks, settings.without_warps(), step.rng)
    return ProcessPredictor(process, lambda U: (U - centre) @ frame.T, frame)


def restart_point(step: Step, finished: list[int]) -> tuple[int, float] | None:
    """The best run that a ridge or a long way parts from every better one, and how far it is."""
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
