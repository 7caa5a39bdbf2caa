"""Training rows with their counts, in groups that are held out together."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.clusters import first_rows, renumbered

# Enough residuals to calibrate a std, to within a percentage point of coverage.
_CALIBRATION_ROWS = 1000
# Widths to try: over a hundredfold range, each is half again as wide as the last.
_WIDTHS = 12
# A row is crowded if its neighbour is this much nearer than the 90 % quantile of such distances.
# Chance crowds a quarter of the rows at most, so above this share it is the design.
_CROWDING, _CROWDED_SHARE = 8.0, 0.35


@stored("holdout_table")
@dataclass(frozen=True)
class Table:
    """Inputs and values, the number of runs behind each row, and its group.

    A row that is left out alone is predicted by any near duplicate, which says nothing of the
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
        return Table(self.Z[rows], self.y[rows], self.counts[rows], renumbered(self.groups[rows]))

    @cached_property
    def leaders(self) -> Array:
        """The first row of each group."""
        return first_rows(self.groups)

    @cached_property
    def calibration_rows(self) -> Array:
        """The rows whose held-out errors are like those at new points, and so calibrate the std.

        Runs that converge on an optimum form no separate cluster, and would outnumber the rows that
        cover the rest of the space.
        """
        rows = np.intersect1d(self.sample(_CALIBRATION_ROWS), self.leaders)
        if len(rows) < 2:
            return rows
        nearest = np.partition(cdist(self.Z[rows], self.Z[rows]), 1, axis=1)[:, 1]
        crowded = _CROWDING * nearest < np.quantile(nearest, 0.9)
        return rows[~crowded] if crowded.mean() > _CROWDED_SHARE else rows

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

    def widths(self, given: str | float, least: float, most: float) -> list[float]:
        """The `given` width of a kernel, or for "auto" a range, in shares of the rows' diagonal."""
        diagonal = float(np.linalg.norm(np.ptp(self.Z, axis=0))) or 1.0
        tried = diagonal * np.geomspace(least, most, _WIDTHS)
        return tried.tolist() if isinstance(given, str) else [float(given)]

    def sample(self, most: int) -> Array:
        """Every row, or if those are more than `most`, the leaders of random groups."""
        if len(self) <= most:
            return np.arange(len(self))
        # A fixed order that needs no seed. Evenly spaced rows would alias with a sorted table.
        return np.sort(np.random.default_rng(0).permutation(self.leaders)[:most])

    def around(self, row: int, most: int) -> Array:
        """Every row, or if those are more than `most`, the leaders nearest to `row`."""
        if len(self) <= most:
            return np.arange(len(self))
        distances = np.linalg.norm(self.Z[self.leaders] - self.Z[row], axis=1)
        return np.sort(self.leaders[np.argsort(distances, kind="stable")[:most]])
