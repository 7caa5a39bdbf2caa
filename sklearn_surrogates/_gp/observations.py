"""The training data of one output, and the merging of its repeated rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sklearn_surrogates._utils.typing import Array

# On the unit cube, rows closer than this have a correlation of one to machine precision.
SAME_SITE = 2e-8
# Replicates that differ by less than this share of the range of y differ by round-off.
SAME_VALUE = 1e-6


class Derivatives(NamedTuple):
    """Observed derivatives: their values, their row of U, and their (n, 2) axes as in `Sites`."""

    values: Array
    owners: Array
    axes: Array


@dataclass(frozen=True)
class Observations:
    U: Array
    y: Array
    noise: Array | None = None  # known variances, in the units of y squared
    gradients: Array | None = None  # by U; NaN where not observed
    hessians: Array | None = None
    fidelity: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: Array) -> "Observations":
        parts = {name: part[rows] for name, part in vars(self).items() if part is not None}
        return Observations(**parts)

    def derivatives(self) -> Derivatives:
        found = [Derivatives(np.empty(0), np.empty(0, dtype=int), np.empty((0, 2), dtype=int))]
        if self.gradients is not None:
            rows, i = np.nonzero(~np.isnan(self.gradients))
            found.append(Derivatives(self.gradients[rows, i], rows, np.c_[i, np.full_like(i, -1)]))
        if self.hessians is not None:
            mirror = self.hessians.transpose(0, 2, 1)
            whole = np.where(np.isnan(self.hessians), mirror, self.hessians)
            whole = (whole + whole.transpose(0, 2, 1)) / 2
            rows, i, j = np.nonzero(np.triu(~np.isnan(whole)))
            found.append(Derivatives(whole[rows, i, j], rows, np.c_[i, j]))
        return Derivatives(*map(np.concatenate, zip(*found)))


def top_level(fidelity: Array | None, n: int) -> Array:
    """Which of n rows have the highest fidelity. Without fidelities, all have."""
    return np.full(n, True) if fidelity is None or not n else fidelity == fidelity.max()


def graded_columns(U: Array) -> Array:
    """Columns with more than two values, which rules out categories and constants."""
    return np.flatnonzero(((U > U.min(axis=0)) & (U < U.max(axis=0))).any(axis=0))


def varying_columns(U: Array) -> Array:
    """Columns that are not constant. One that the fit ignores may still differ by round-off."""
    return np.flatnonzero(np.ptp(U, axis=0) > SAME_SITE)


def site_labels(points: Array) -> Array:
    """A label for each row, shared by rows that coincide."""
    tree = KDTree(points)
    if not np.isfinite(tree.query(points, [2], distance_upper_bound=SAME_SITE)[0]).any():
        return np.arange(len(points))
    distinct, inverse = np.unique(points, axis=0, return_inverse=True)
    pairs = KDTree(distinct).query_pairs(SAME_SITE, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    return connected_components(graph, directed=False)[1][inverse.ravel()]


def scatter(labels: Array, y: Array) -> Array:
    """For each row, the range of y among the rows with its label, ignoring NaN."""
    low, high = np.full((2, *y.shape), np.inf)
    np.fmin.at(low, labels, y)
    np.fmin.at(high, labels, -y)
    return -(high + low)[labels]


def merge_repeats(data: Observations, interpolate: bool) -> tuple[Observations, Array, bool]:
    """Merge repeated rows, which would make K singular or suggest that there is no noise.

    To `interpolate`, the rows of each site are always merged. Otherwise they are merged only if all
    replicates agree: if any differ, the runs are noisy, and each replicate is an observation.
    Returns the data, each old row's new index, and whether different y were averaged.
    """
    labels = site_labels(data.U)
    differ = bool(scatter(labels, data.y).max() > SAME_VALUE * np.ptp(data.y))
    _, first, rows = np.unique(labels, return_index=True, return_inverse=True)
    if len(first) == len(data) or (differ and not interpolate):
        return data, np.arange(len(data)), False
    # In the order of their first rows, so that the result is the data without its repeats.
    first, rows = np.sort(first), np.argsort(np.argsort(first))[rows]
    means = data.y[first] + np.bincount(rows, data.y - data.y[first][rows]) / np.bincount(rows)
    merged = data[first]
    merged.y[:] = means
    for mean, given in ((merged.gradients, data.gradients), (merged.hessians, data.hessians)):
        if mean is not None and given is not None:
            counts, mean[:] = np.zeros(mean.shape), 0
            np.add.at(counts, rows, ~np.isnan(given))
            np.add.at(mean, rows, np.nan_to_num(given))
            mean /= np.where(counts > 0, counts, np.nan)
    return merged, rows, differ
