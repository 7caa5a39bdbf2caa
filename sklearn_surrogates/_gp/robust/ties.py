"""Rows that share the least or the greatest value of y."""

import numpy as np

from sklearn_surrogates._utils.typing import Array

NO_BOUNDS = (-np.inf, np.inf)
# A pile-up has at least this many rows, and this many times as many as any of the next values.
LEAST_TIES, _PILE_RATIO, _NEXT_VALUES = 3, 3, 5
# Fewer other values than this are levels of y, such as pass and fail, rather than a range.
_LEAST_OTHER_VALUES = 3
# A response approaches its bound. Ties beyond a gap of this share of the other values' range are a
# second regime, or failed runs.
_WIDEST_GAP = 0.5


def _on_faces(U: Array, is_tied: Array) -> Array:
    """The rows at a level of some input at which every row is tied, as where a load is zero."""
    found = np.zeros(len(U), dtype=bool)
    for column in U.T:
        _, level, counts = np.unique(column, return_inverse=True, return_counts=True)
        found |= ((np.bincount(level, is_tied) == counts) & (counts > 1))[level]
    return found


def piles_up(U: Array, y: Array) -> bool:
    """Whether more rows have the least y than replicates, rounding or a grid explain."""
    if np.count_nonzero(y == y.min()) < LEAST_TIES:
        return False
    distinct = np.unique(np.c_[U, y], axis=0)
    U, y = distinct[:, :-1], distinct[:, -1]
    counts, is_tied = np.unique(y, return_counts=True)[1], y == y.min()
    if len(counts) <= _LEAST_OTHER_VALUES:
        return False
    n_unexplained = np.count_nonzero(is_tied & ~_on_faces(U, is_tied))
    usual = counts[1 : min(_NEXT_VALUES + 1, len(counts) - 1)].max()
    return bool(n_unexplained >= LEAST_TIES and counts[0] >= _PILE_RATIO * usual)


def _floor(U: Array, y: Array) -> float:
    if not piles_up(U, y):
        return -np.inf
    rest = y[y > y.min()]
    return float(y.min()) if rest.min() - y.min() <= _WIDEST_GAP * np.ptp(rest) else -np.inf


def piled_bounds(U: Array, y: Array) -> tuple[float, float]:
    """The floor and the ceiling that rows pile up on; infinite where there is none."""
    return _floor(U, y), -_floor(U, -y)


def strongest_warp(y: Array) -> float:
    """The greatest strength of a shifted logarithm from which the ties at the least y gain nothing.

    A tied row has no density, so a likelihood would reward any slope there. So the shift may be no
    less than the range over which the ties would spread, were they as dense as the next rows.
    """
    values, counts = np.unique(y, return_counts=True)
    if counts[0] < LEAST_TIES or len(values) < 2:
        return np.inf
    reach = np.sort(y)[min(2 * counts[0], len(y)) - 1] - values[0]
    return float(np.log(np.ptp(y) / reach)) if reach > 0 else 0.0
