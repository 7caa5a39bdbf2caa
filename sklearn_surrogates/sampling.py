"""Space-filling designs, by the maximin criterion of Morris and Mitchell."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.stats import qmc
from sklearn.utils import check_array

from sklearn_surrogates._checks import check_bounds, check_count, generator
from sklearn_surrogates._typing import Array, Seed

__all__ = ["latin_hypercube", "space_filling_subset"]

# The criterion sums distance^-20 over all pairs, which is close to pure maximin.
_POWER = 10
_SWAPS_AT_ONCE = 16


def _crowding(r2: Array) -> Array:
    return (r2 + 1e-12) ** -_POWER


def _spread_out(U: Array, rng: np.random.Generator) -> None:
    """Swap coordinates between rows, starting from a row of the closest pair, while that helps."""
    n, d = U.shape
    r2 = cdist(U, U, "sqeuclidean")
    np.fill_diagonal(r2, np.inf)
    nearest, swaps = r2.min(axis=1), np.arange(_SWAPS_AT_ONCE)
    for step in range(min(10 * n, 2000)):
        # Every other step takes a random row, which gets the closest pair unstuck.
        i = rng.integers(n) if step % 2 else rng.choice(np.argpartition(nearest, 1)[:2])
        others = (i + rng.integers(1, n, _SWAPS_AT_ONCE)) % n
        columns = rng.integers(d, size=_SWAPS_AT_ONCE)
        values = U.T[columns]
        change = (U[others, columns, None] - values) ** 2 - (U[i, columns, None] - values) ** 2
        change[:, i] = change[swaps, others] = 0
        after = _crowding(r2[i] + change) + _crowding(r2[others] - change)
        gains = (_crowding(r2[i]) + _crowding(r2[others]) - after).sum(axis=1)
        if gains[best := gains.argmax()] > 0:
            pair, column = [i, others[best]], columns[best]
            U[pair, column] = U[pair[::-1], column]
            stale = r2[pair].min(axis=0) <= nearest
            r2[pair] += [change[best], -change[best]]
            r2[:, pair] = r2[pair].T
            stale[pair] = True
            nearest = np.minimum(nearest, r2[pair].min(axis=0))
            nearest[stale] = r2[stale].min(axis=1)


def latin_hypercube(n: int, bounds: Any, random_state: Seed = None) -> Array:
    """A Latin hypercube whose closest points are far apart (Morris and Mitchell).

    Parameters
    ----------
    n : int
        Number of points. Above 5000, the hypercube is a random one.
    bounds : sequence of (low, high), or scipy.optimize.Bounds
        The range of each of the d inputs.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the design.

    Returns
    -------
    X : ndarray of shape (n, d)
        One point in the middle of each of the n equal slices of every input.

    Examples
    --------
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(4, [(0, 8), (-1, 1)], random_state=0)
    >>> sorted(X[:, 0].tolist())
    [1.0, 3.0, 5.0, 7.0]
    """
    check_count("n", n, least=1)
    low, high = check_bounds(bounds).T
    rng = generator(random_state)
    U = qmc.LatinHypercube(len(low), scramble=False, rng=rng).random(n)
    if len(low) > 1 and 2 < n <= 5000:
        _spread_out(U, rng)
    return low + U * (high - low)


def _exchange(U: Array, chosen: Array) -> float:
    """Exchange each chosen row for the best other one until none helps; return the criterion."""
    crowding = _crowding(cdist(U[chosen], U, "sqeuclidean"))
    for _ in range(20):
        before = chosen.copy()
        for k in range(len(chosen)):
            # Summed afresh: the terms differ by too many orders to subtract one from a total.
            cost = crowding[:k].sum(axis=0) + crowding[k + 1 :].sum(axis=0)
            cost[np.delete(chosen, k)] = np.inf
            if cost.min() < cost[chosen[k]]:
                chosen[k] = cost.argmin()
                crowding[k] = _crowding(cdist(U[chosen[k], None], U, "sqeuclidean"))
        if (chosen == before).all():
            break
    return float(np.triu(crowding[:, chosen], 1).sum())


def space_filling_subset(X: ArrayLike, n: int, random_state: Seed = 0) -> Array:
    """The n rows of X that fill its space best, by the exchange algorithm.

    This picks where to run an expensive model among the points of a cheap one (Forrester and
    Keane, section 3.7.2). Distances are taken with each column scaled to its range.

    Parameters
    ----------
    X : array-like of shape (n_rows, d)
        The candidates.
    n : int
        How many to choose.
    random_state : int, Generator, RandomState or None, default=0
        Seed of the restarts.

    Returns
    -------
    rows : ndarray of shape (n,)
        Sorted indices into X.

    Examples
    --------
    >>> from sklearn_surrogates.sampling import space_filling_subset
    >>> space_filling_subset([[0], [1], [2], [3], [4]], 3)
    array([0, 2, 4])
    """
    points = check_array(X, dtype=float, input_name="X")
    check_count("n", n, least=1)
    if n > len(points):
        raise ValueError(f"n={n} is more than the {len(points)} rows of X. Ask for fewer.")
    spans = np.ptp(points, axis=0)
    U, rng = (points - points.min(axis=0)) / np.where(spans > 0, spans, 1), generator(random_state)
    n_starts = int(np.clip(2e7 // (n * n * len(U)), 1, 10))
    starts = [rng.choice(len(U), n, replace=False) for _ in range(n_starts)]
    return np.sort(min(starts, key=lambda chosen: _exchange(U, chosen)))
