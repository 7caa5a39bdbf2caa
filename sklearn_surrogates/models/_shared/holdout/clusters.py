"""Which rows are replicates of one site, and which sites lie in one tight cluster."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sklearn_surrogates._gp.observations import SAME_SITE
from sklearn_surrogates._utils.typing import Array

# A cluster is this many times farther from every other row than it is wide.
_GAP = 3.0
# About a share g**-d of random rows have a gap ratio g. If this share more do, it is by design.
_DESIGNED_SHARE = 0.25
# A lone cluster needs a gap that only one random table in this many would show.
_ODDS = 100
# The widest cluster, on the unit cube. In a wider one, the rows carry information of their own.
_WIDEST = 0.05
# The total number of neighbours that is looked up, times the inputs up to this many, since a finite
# difference has more points in more inputs. For a few hundred rows, that is all pairs.
_NEIGHBOURS, _MOST_INPUTS = 50_000, 40
# With fewer groups than this, a cluster with this many more rows than a central difference has is
# split up again: it is the bulk of the data, made to look tight by one distant row.
_FEW = 10


def renumbered(labels: Array) -> Array:
    """The same partition, numbered from zero in the order of first rows."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def first_rows(labels: Array) -> Array:
    return np.unique(labels, return_index=True)[1]


def site_labels(U: Array) -> Array:
    """A label for each row, shared by rows that coincide on the unit cube."""
    cells = np.ascontiguousarray(np.rint(U / SAME_SITE), dtype=np.int64)
    return renumbered(cells.view(f"V{cells[0].nbytes}").ravel())


def group_labels(U: Array, sites: Array) -> Array:
    """A label for each row, shared by the rows of a site and by the sites of a tight cluster."""
    U = U[first_rows(sites)]
    n, d = U.shape
    k, far = min(n, _NEIGHBOURS * min(d, _MOST_INPUTS) // n), _GAP * _WIDEST
    if k < 3:
        return sites
    tree = KDTree(U)
    close = np.flatnonzero(tree.query(U, [2], distance_upper_bound=_WIDEST)[0] < _WIDEST)
    distances, neighbours = tree.query(U[close], k, distance_upper_bound=far)
    gaps = np.minimum(distances[:, 1:], far) / np.maximum(distances[:, :-1], SAME_SITE)
    gaps[:, 0] = 0
    designed = np.sum(gaps.max(axis=1) > _GAP) > n * (_DESIGNED_SHARE + 1.5 * _GAP**-d)
    wide = gaps > (_GAP if designed else max(_GAP, (_ODDS * n) ** (1 / d)))
    # Each row is linked to the neighbours before its last wide gap.
    rows, ranks = np.nonzero(np.logical_or.accumulate(wide[:, ::-1], axis=1)[:, ::-1])
    links = coo_array((np.ones(len(rows)), (close[rows], neighbours[rows, ranks])), shape=(n, n))
    count, labels = connected_components(links, directed=False)
    if count < _FEW:
        labels = np.where(np.bincount(labels)[labels] > 2 * d + _FEW, count + np.arange(n), labels)
    return renumbered(labels)[sites]
