"""One output with its replicates merged and its values standardized, as the methods take it."""

from typing import Protocol

import numpy as np

from sklearn_surrogates._gp import Observations
from sklearn_surrogates._gp.observations import SAME_VALUE
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.clusters import (
    first_rows,
    group_labels,
    renumbered,
    site_labels,
)
from sklearn_surrogates.models._shared.holdout.table import Table


class StandardModel(Protocol):
    """A model of standardized y on centred inputs."""

    def mean(self, Z: Array) -> Array: ...

    def std(self, Z: Array) -> Array: ...

    def gradient(self, Z: Array) -> Array: ...

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residuals and their standard deviations."""
        ...


def _means(rows: Array, values: Array) -> Array:
    """Of the `values` that share a label in `rows`, ignoring NaN. Equal values keep every digit."""
    top = np.full((rows.max() + 1, *values.shape[1:]), np.nan)
    sums, counts = np.zeros((2, *top.shape))
    np.fmax.at(top, rows, values)
    np.add.at(sums, rows, np.nan_to_num(values - top[rows]))
    np.add.at(counts, rows, ~np.isnan(values))
    return top + sums / np.maximum(counts, 1)


@stored("standardized_model")
class Standardized:
    """A `StandardModel` in the units of y, on inputs weighted by their relevance."""

    model: StandardModel

    def __init__(self, given: Observations, average: bool = True) -> None:
        """Replicates become one row with their count. Left in, they would predict each other, and
        tuning would reward a model that merely remembers. Without `average`, those that differ
        stay, as the independent runs that a designed experiment relies on."""
        sites = self.rows = site_labels(given.U)
        groups = group_labels(given.U, sites)
        if not average:
            differs = np.abs(given.y - _means(sites, given.y)[sites])
            noisy = np.bincount(sites, differs > SAME_VALUE * np.ptp(given.y))[sites] > 0
            own = len(sites) + np.arange(len(sites))
            alone = np.bincount(groups)[groups] == np.bincount(sites)[sites]
            self.rows = renumbered(np.where(noisy, own, sites))
            groups = np.where(noisy & alone, own, groups)
        first = first_rows(self.rows)
        self.U, self.y = given.U[first], _means(self.rows, given.y)
        self.slopes = None if given.gradients is None else _means(self.rows, given.gradients)
        # Only the ratios count, so that a table given twice is the same table.
        self.counts = np.bincount(self.rows) / np.bincount(self.rows).min()
        self.groups = renumbered(groups[first])
        # The variance of a run about its site's mean, which the model of the means cannot see.
        self.scatter = float(np.mean((given.y - self.y[self.rows]) ** 2))
        self.centre, varies = float(self.y.mean()), np.ptp(self.y) > 0
        self.spread = float(self.y.std()) if varies else abs(self.centre) or 1.0
        self.t = (self.y - self.centre) / self.spread * varies
        self.weights = np.ones(self.U.shape[1])

    def given_rows(self, merged: Array) -> Array:
        """Indices into the data as it was given, for indices of merged rows."""
        return first_rows(self.rows)[merged]

    def _std(self, std: Array) -> Array:
        return np.hypot(self.spread * std, np.sqrt(self.scatter))

    def inputs(self, U: Array) -> Array:
        return (U - 0.5) * self.weights

    def table(self, weights: Array | float = 1.0) -> Table:
        return Table((self.U - 0.5) * weights, self.t, self.counts, self.groups)

    def mean(self, U: Array) -> Array:
        return self.centre + self.spread * self.model.mean(self.inputs(U))

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        return self.mean(U), self._std(self.model.std(self.inputs(U)))

    def gradient(self, U: Array) -> Array:
        return self.spread * self.model.gradient(self.inputs(U)) * self.weights

    def leave_one_out(self) -> tuple[Array, Array]:
        residuals, std = self.model.leave_one_out()
        return (self.y - self.spread * residuals)[self.rows], self._std(std)[self.rows]
