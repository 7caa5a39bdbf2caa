"""Training rows with their counts, in groups that are held out together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._typing import Array

# A cluster is this many times farther from every other row than it is wide. Chance seldom does it.
_GAP = 5.0
# On the unit cube. Finite-difference steps are smaller, and wider clusters show the function.
_WIDEST = 0.02
# Neighbours looked up in all. Up to 2000 rows that is every one, so a cluster may be of any size.
_NEIGHBOURS = 4_000_000
# Fewer groups cannot predict each other. A cluster among them with more rows than a stencil, by
# this many, is the data itself, squeezed by a distant row.
_FEW = 10


def _in_order(labels: Array) -> Array:
    """The same partition, numbered from zero in the order of first rows."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def distinct_rows(U: Array) -> tuple[Array, Array]:
    """The first of each set of equal rows, and the set of every row."""
    keys = np.ascontiguousarray(U).view(f"V{U.itemsize * U.shape[1]}").ravel()
    return np.unique(keys, return_index=True, return_inverse=True)[1:]


def site_labels(U: Array) -> Array:
    """A label for each row, shared by rows that coincide."""
    # A tree takes quadratic time over equal rows.
    first, inverse = distinct_rows(U)
    sites = merge_repeats(Observations(U[first], np.zeros(len(first))), interpolate=True)[1]
    return _in_order(sites[inverse])


def cluster_labels(U: Array) -> Array:
    """A label for each of these distinct rows, shared by those in one tight cluster."""
    n, d = U.shape
    k = min(n, _NEIGHBOURS // n)
    if k < 3:
        return np.arange(n)
    tree, far = KDTree(U), _GAP * _WIDEST
    close = np.flatnonzero(tree.query(U, [2], distance_upper_bound=_WIDEST)[0] < _WIDEST)
    distances, neighbours = tree.query(U[close], k, distance_upper_bound=far)
    gaps = np.minimum(distances[:, 1:], far) > _GAP * distances[:, :-1]
    # Each row is linked to the neighbours before its last gap.
    rows, ranks = np.nonzero(np.logical_or.accumulate(gaps[:, ::-1], axis=1)[:, ::-1])
    links = coo_array((np.ones(len(rows)), (close[rows], neighbours[rows, ranks])), shape=(n, n))
    count, labels = connected_components(links, directed=False)
    if count < _FEW:
        labels = np.where(np.bincount(labels)[labels] > 2 * d + _FEW, count + np.arange(n), labels)
    return _in_order(labels)


def shuffled(n: int) -> Array:
    """A fixed order that needs no seed. Evenly spaced rows would alias with a sorted table."""
    return np.random.default_rng(0).permutation(n)


def folds_of(groups: Array, n_folds: int) -> Array:
    """The fold of each row. No group is split."""
    return shuffled(groups.max() + 1)[groups] % n_folds


@dataclass(frozen=True)
class Table:
    """Inputs and values, the number of runs behind each row, and its group.

    A row that is left out alone is predicted by any twin beside it, which says nothing of the
    error at a new point. So a group is left out whole, and counts once in any error.
    """

    Z: Array
    y: Array
    counts: Array
    groups: Array

    @classmethod
    def plain(cls, Z: Array, y: Array) -> "Table":
        return cls(Z, y, np.ones(len(y)), np.arange(len(y)))

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array) -> "Table":
        return Table(self.Z[rows], self.y[rows], self.counts[rows], _in_order(self.groups[rows]))

    @cached_property
    def leaders(self) -> Array:
        """The first row of each group."""
        return np.unique(self.groups, return_index=True)[1]

    @cached_property
    def sizes(self) -> Array:
        """The size of each row's group."""
        return np.bincount(self.groups)[self.groups]

    @cached_property
    def blocks(self) -> list[Array]:
        """For each size above one, the rows (n_groups, size) of the groups of that size."""
        order = np.argsort(self.groups, kind="stable")
        sizes = self.sizes[order]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes[sizes > 1])]

    def norm(self, residuals: Array) -> Array:
        """Over the rows, which are the first axis."""
        return np.sqrt((1 / self.sizes) @ residuals**2)

    def sample(self, most: int) -> Array:
        """Every row, or if those are more than `most`, the leaders of random groups."""
        if len(self) <= most:
            return np.arange(len(self))
        return np.sort(self.leaders[shuffled(len(self.leaders))[:most]])

    def around(self, row: int, most: int) -> Array:
        """Every row, or if those are more than `most`, the leaders nearest to `row`."""
        if len(self) <= most:
            return np.arange(len(self))
        distances = np.linalg.norm(self.Z[self.leaders] - self.Z[row], axis=1)
        return np.sort(self.leaders[np.argsort(distances, kind="stable")[:most]])
