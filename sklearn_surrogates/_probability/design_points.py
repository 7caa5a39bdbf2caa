"""The most likely point of each way to fail, by Rackwitz and Fiessler's iteration.

Where a limit is nearly flat, a normal around that point samples it better than any fitted one.
"""

import numpy as np
from scipy.special import log_ndtr, softmax

from sklearn_surrogates._probability.importance_sampling import Sampler
from sklearn_surrogates._probability.quantiles import FARTHEST
from sklearn_surrogates._probability.subset_simulation import Excess
from sklearn_surrogates._utils.typing import Array

# Differences are this wide, in std, to see past a model's ripples.
_STEP = 0.1
# A search ends this near the limit, or after this many steps. A centre need not be exact.
_CONVERGED, _MOST_STEPS = 0.02, 4
# Points nearer than this are one way to fail, and so is a start this far short of a known plane.
_SAME = 0.5
# Starts are tried this many at a time.
_BATCH = 16
# A way to fail that is this much less likely than the first is not worth a part of the sample.
_LOG_NEGLIGIBLE = np.log(1e-4)


def _searched(excess: Excess, Z: Array) -> tuple[Array, int]:
    """Where the searches from Z end, less those that are lost; and how many points they took."""
    (count, d), values = Z.shape, excess(Z)[0]
    done: list[Array] = []
    for _ in range(_MOST_STEPS):
        moved = excess((Z[:, None] + _STEP * np.eye(d)).reshape(-1, d))[0].reshape(-1, d)
        slopes, count = (moved - values[:, None]) / _STEP, count + len(Z) * (d + 1)
        sizes = np.linalg.norm(slopes, axis=1)
        reach = (slopes * Z).sum(axis=1) - values
        kept = (reach > 0) & (reach < FARTHEST * sizes)
        if not kept.any():
            return np.vstack([Z[:0], *done]), count
        sizes = sizes[kept]
        Z = slopes[kept] / sizes[:, None] * (reach[kept] / sizes)[:, None]
        values = excess(Z)[0]
        is_done = np.abs(values) < _CONVERGED * sizes
        done.append(Z[is_done])
        Z, values, sizes = Z[~is_done], values[~is_done], sizes[~is_done]
        if not len(Z):
            break
    return np.vstack([*done, Z[np.abs(values) < _SAME * sizes]]), count


def around_design_points(excess: Excess, starts: Array, budget: int) -> Sampler | None:
    """A normal around each one that `starts` in the event lead to, within `budget` evaluations."""
    points: list[Array] = []
    most = -np.inf
    while len(starts) and budget > 0:
        (found, spent), known = _searched(excess, starts[:_BATCH]), len(points)
        starts, budget = starts[_BATCH:], budget - spent
        for point in found:
            index = np.linalg.norm(point)
            most = max(most, log_ndtr(-index))
            is_new = not points or np.linalg.norm(points - point, axis=1).min() > _SAME
            if is_new and log_ndtr(-index) > most + _LOG_NEGLIGIBLE:
                points.append(point)
            # A start that fails in this way is taken out of it, and may yet fail in another.
            along = starts @ point / index
            starts = starts - np.outer(along * (along > index - _SAME), point / index)
        if len(points) == known or not len(starts):
            break
        starts, budget = starts[excess(starts)[0] > 0], budget - len(starts)
    if not points:
        return None
    centres = np.array(points)
    return Sampler(centres, softmax(log_ndtr(-np.linalg.norm(centres, axis=1)) / 2))
