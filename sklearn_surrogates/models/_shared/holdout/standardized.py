"""One output with its replicates merged and its values standardized, as the methods take it."""

from collections.abc import Callable
from functools import cached_property
from typing import Protocol

import numpy as np

from sklearn_surrogates._gp import Observations, Sweep, SweepError, squared_bias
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
    sweep_error: SweepError | None = None

    def __init__(self, given: Observations, columns: Array, average: bool = True) -> None:
        """`columns` are the numeric inputs.

        Replicates become one row with their count. Left in, they would predict each other, and
        tuning would reward a model that merely remembers. Without `average`, those that differ
        stay, as the independent runs that a designed experiment relies on.
        """
        self.columns = columns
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

    @cached_property
    def sweep(self) -> Sweep:
        # Observed slopes show what lies between levels.
        return Sweep.of(self.U, self.columns if self.slopes is None else self.columns[:0])

    def error_with_gaps(self, mean: Callable[[Array], Array], error: float, n: int) -> float:
        """`error`, a norm of `n` held-out residuals, with what those miss between levels.

        `mean` predicts `t` from the centred inputs.
        """

        def moments(U: Array) -> tuple[Array, Array]:
            return mean(U - 0.5), np.full(len(U), error**2 / n)

        return float(np.sqrt(error**2 + n * squared_bias(self.sweep, moments, self.U, self.t)))

    def cover_gaps(self) -> None:
        """Widen the std of `model` by the error that a sweep hides from its held-out residuals."""

        def moments(U: Array) -> tuple[Array, Array]:
            return self.model.mean(self.inputs(U)), self.model.std(self.inputs(U)) ** 2

        def held_out() -> tuple[Array, Array]:
            residuals, std = self.model.leave_one_out()
            return residuals, std**2

        self.sweep_error = SweepError.of(self.sweep, moments, held_out, self.U, self.t)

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
        std = self.model.std(self.inputs(U))
        if self.sweep_error:
            std = np.sqrt(std**2 + self.sweep_error.variance(U))
        return self.mean(U), self._std(std)

    def gradient(self, U: Array) -> Array:
        return self.spread * self.model.gradient(self.inputs(U)) * self.weights

    def leave_one_out(self) -> tuple[Array, Array]:
        residuals, std = self.model.leave_one_out()
        return (self.y - self.spread * residuals)[self.rows], self._std(std)[self.rows]
