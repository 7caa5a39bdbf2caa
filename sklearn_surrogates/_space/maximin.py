"""Space-filling on the unit cube, by the maximin criterion of Morris and Mitchell."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import qmc

from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.typing import Array

# The criterion sums distance^-20 over all pairs, which is close to pure maximin.
_POWER = 10
# Swaps tried in a step, steps for each row, and steps in all: later ones gain little.
_SWAPS_AT_ONCE, _STEPS_PER_ROW, _MOST_STEPS = 16, 10, 2000
# Beyond these rows, or these terms in all their distances, a hypercube stays a random one.
_MOST_SPREAD_ROWS, _MOST_SPREAD_TERMS = 5000, 1e10
# The distances that an exchange may work through: about ten seconds' worth.
_EXCHANGE_BUDGET, _MOST_PASSES = 2e8, 20
# Small choices are cheap, and get several starts within this many distances.
_START_BUDGET, _MOST_STARTS = 2e7, 10


def _crowding(r2: Array) -> Array:
    return (r2 + 1e-12) ** -_POWER


def _spread_out(U: Array, rng: np.random.Generator) -> None:
    """Swap coordinates between rows, starting from a row of the closest pair, while that helps."""
    n, d = U.shape
    r2 = cdist(U, U, "sqeuclidean")
    np.fill_diagonal(r2, np.inf)
    nearest, swaps = r2.min(axis=1), np.arange(_SWAPS_AT_ONCE)
    for step in range(min(_STEPS_PER_ROW * n, _MOST_STEPS)):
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


def hypercube(n: int, d: int, rng: np.random.Generator) -> Array:
    """One point in the middle of each of the n slices of every column."""
    check_memory(f"A design of {n} points in {d} inputs", 4 * n * d, "Ask for fewer points.")
    U = qmc.LatinHypercube(d, scramble=False, rng=rng).random(n)
    if d > 1 and 2 < n <= _MOST_SPREAD_ROWS and n * n * d <= _MOST_SPREAD_TERMS:
        _spread_out(U, rng)
    return U


def _exchange(U: Array, chosen: Array) -> float:
    """Exchange each chosen row for the best other one until none helps; return the criterion."""
    crowding = _crowding(cdist(U[chosen], U, "sqeuclidean"))
    for _ in range(int(np.clip(_EXCHANGE_BUDGET // crowding.size, 1, _MOST_PASSES))):
        # Summed from both ends: the terms differ by too many orders to subtract one from a total.
        earlier, later = np.zeros(len(U)), crowding[::-1].cumsum(axis=0)[::-1]
        before = chosen.copy()
        for k in range(len(chosen)):
            cost = earlier + (later[k + 1] if k + 1 < len(chosen) else 0)
            cost[np.delete(chosen, k)] = np.inf
            if cost.min() < cost[chosen[k]]:
                chosen[k] = cost.argmin()
                crowding[k] = _crowding(cdist(U[chosen[k], None], U, "sqeuclidean"))
            earlier += crowding[k]
        if (chosen == before).all():
            break
    return float(np.triu(crowding[:, chosen], 1).sum())


def spread_rows(U: Array, n: int, rng: np.random.Generator) -> Array:
    """The sorted indices of the n rows that lie farthest apart."""
    remedy = "Choose fewer, or from a random sample of the rows."
    check_memory(f"Choosing {n} of {len(U)} rows", 4 * n * len(U), remedy)
    n_starts = int(np.clip(_START_BUDGET // (n * n * len(U)), 1, _MOST_STARTS))
    starts = [rng.choice(len(U), n, replace=False) for _ in range(n_starts)]
    return np.sort(min(starts, key=lambda chosen: _exchange(U, chosen)))
