"""Where a new local search begins."""

import numpy as np

from sklearn_surrogates.optimize._step import Step

# A restart is chosen among this many best runs. The line to a better run is checked for a ridge at
# this many points.
_RESTARTS, _PROFILE = 60, 6
# As shares of the diagonal: a run too near a search's centre, and one far enough without a ridge.
_TOO_NEAR, _FAR_ENOUGH = 0.05, 0.25


def restart_point(step: Step, centres: list[int], needs_ridge: bool) -> tuple[int, float] | None:
    """The best run beyond a ridge or far from the nearest better one, and that distance."""
    table, predictor = step.table, step.models.predictor(0)
    diagonal = np.sqrt(step.space.n_columns)
    for position, row in enumerate(table.ranking[:_RESTARTS]):
        u = table.U[row]
        if np.linalg.norm(table.U[centres] - u, axis=1).min() < _TOO_NEAR * diagonal:
            continue
        better = table.U[[*table.ranking[:position], *centres]]
        way = better[np.linalg.norm(better - u, axis=1).argmin()] - u
        profile = predictor.mean(u + np.linspace(0, 1, _PROFILE)[:, None] * way)
        has_ridge = profile[1:-1].max() > profile[[0, -1]].max()
        if has_ridge or (not needs_ridge and np.linalg.norm(way) > _FAR_ENOUGH * diagonal):
            return int(row), float(np.abs(way).max())
    return None
