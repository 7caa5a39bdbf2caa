"""The exact knowledge gradient for correlated beliefs (Frazier, Powell and Dayanik 2009)."""

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.normal import log_excess

# In std: a corner beyond the first is taken to be at infinity, and corners beyond the second add
# less than round-off.
_NO_CORNER, _LAST_CORNER = 1e8, 40


def log_envelope_gain(intercepts: Array, slopes: Array) -> Array:
    """log(E[max_j (a_j + b_ij Z)] - max_j a_j) for each row i of `slopes`, with Z standard normal.

    The maximum is a convex, piecewise linear function of Z. Each of its corners c, where the slope
    rises by some amount, adds that amount times E[max(Z - |c|, 0)]. All rows walk from corner to
    corner together, outwards from the best line at Z = 0.
    """
    total = np.full(len(slopes), -np.inf)
    for side in (slopes, -slopes):
        rows, line = np.arange(len(side)), np.full(len(side), intercepts.argmax())
        while len(rows):
            rises = side[rows] - side[rows, line, None]
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                corners = np.where(rises > 0, (intercepts[line, None] - intercepts) / rises, np.inf)
            line, each = corners.argmin(axis=1), np.arange(len(rows))
            corner, rise = np.abs(corners[each, line]), rises[each, line]
            found = corner < _NO_CORNER
            rows, line, corner, rise = rows[found], line[found], corner[found], rise[found]
            total[rows] = np.logaddexp(total[rows], np.log(rise) + log_excess(-corner)[0])
            rows, line = rows[corner < _LAST_CORNER], line[corner < _LAST_CORNER]
    return total


def log_knowledge_gradient(mean: Array, covariance: Array, noise: float, rows: Array) -> Array:
    """The log of how far one more run at each of `rows` is expected to lower the least mean."""
    spreads = np.sqrt(np.maximum(covariance.diagonal()[rows], 0) + noise + 1e-30)
    return log_envelope_gain(-mean, covariance[rows] / spreads[:, None])
