"""What the models outside Kriging share: merged rows, input relevance and held-out error bars."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from sklearn_surrogates._gp import Observations
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._shared.held_out.clusters import first_rows
from sklearn_surrogates.models._shared.held_out.clusters import group_labels
from sklearn_surrogates.models._shared.held_out.clusters import renumbered
from sklearn_surrogates.models._shared.held_out.clusters import site_labels
from sklearn_surrogates.models._shared.held_out.table import Table

# Replicates that differ by less than this share of the range of y are copies of one run.
_SAME_VALUE = 1e-6
# Enough rows to tell the RMS slope along each input.
_SLOPE_ROWS = 200


@dataclass(frozen=True)
class ErrorScale:
    """variance = by_model * model + by_noise * noise, for two shapes that a method derives.

    The model shape is zero at the data and grows away from it; the noise shape does not vanish.
    """

    by_model: float
    by_noise: float

    @classmethod
    def calibrated(
        cls, residuals: Array, model: Array, noise: Array | float = 1.0, noisy: bool = True
    ) -> "ErrorScale":
        """The mix that makes held-out `residuals` likeliest, scaled to cover 95 % of them."""
        n = len(residuals)
        if n < 2:
            return cls(1.0, 0.0)
        model_unit, noise_unit = np.median(model) + 1e-300, np.median(noise)
        # The model always keeps a share, so that the band widens away from the data.
        shares = np.array([1, 0.9, 0.7, 0.5, 0.3, 0.1, 0.03] if noisy else [1.0])[:, None]
        shapes = shares * model / model_unit + (1 - shares) * noise / noise_unit + 1e-12
        squares = residuals**2 / shapes + 1e-32
        best = np.argmin(n * np.log(squares.mean(axis=1)) + np.log(shapes).sum(axis=1))
        scale = max(np.quantile(squares[best], 0.95) / 1.96**2, squares[best].mean())
        # The residuals chose the hyperparameters too, and a few of them fix a scale poorly.
        scale *= 1 + 15 / n
        return cls(scale * shares[best, 0] / model_unit, scale * (1 - shares[best, 0]) / noise_unit)

    def std(self, model: Array, noise: Array | float = 1.0) -> Array:
        return np.sqrt(self.by_model * model + self.by_noise * noise)


class Scored(Protocol):
    """A model with its held-out error."""

    error: float

    def gradient(self, Z: Array) -> Array: ...


S = TypeVar("S", bound=Scored)


class StandardModel(Protocol):
    """A model of standardized y on centred inputs."""

    def mean(self, Z: Array) -> Array: ...

    def std(self, Z: Array) -> Array: ...

    def gradient(self, Z: Array) -> Array: ...

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residuals and their standard deviations."""
        ...


def centred(U: Array) -> Array:
    return U - 0.5


def _means(rows: Array, values: Array) -> Array:
    """Of the `values` that share a label in `rows`, ignoring NaN. Equal values keep every digit."""
    top = np.full((rows.max() + 1, *values.shape[1:]), np.nan)
    sums, counts = np.zeros((2, *top.shape))
    np.fmax.at(top, rows, values)
    np.add.at(sums, rows, np.nan_to_num(values - top[rows]))
    np.add.at(counts, rows, ~np.isnan(values))
    return top + sums / np.maximum(counts, 1)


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
            noisy = np.bincount(sites, differs > _SAME_VALUE * np.ptp(given.y))[sites] > 0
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
        return centred(U) * self.weights

    def table(self, weights: Array | float = 1.0) -> Table:
        return Table(centred(self.U) * weights, self.t, self.counts, self.groups)

    def weighed(self, build: Callable[[Array], S], weigh: bool, rows: Array) -> tuple[S, Array]:
        """The model of `build(weights)`, and the weights: with `weigh`, those that predict best.

        Trial weights follow the RMS slope of the last model along each input at `rows`, so that
        distances count most where the function changes most.
        """
        kept, table = np.ones(self.U.shape[1]), self.table()[rows]
        model, Z = build(kept), table.Z[table.sample(_SLOPE_ROWS)]
        for _ in range(3 if weigh and len(self.y) > 4 and len(kept) > 1 else 0):
            rms = np.sqrt(np.mean((model.gradient(Z * kept) * kept) ** 2, axis=0))
            if not rms.any():
                break
            weights = np.sqrt(kept * np.maximum(rms / rms.max(), 1e-3))
            trial = build(weights / weights.max())
            if trial.error > 0.95 * model.error:
                break
            model, kept = trial, weights / weights.max()
        return model, kept

    def mean(self, U: Array) -> Array:
        return self.centre + self.spread * self.model.mean(self.inputs(U))

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        return self.mean(U), self._std(self.model.std(self.inputs(U)))

    def gradient(self, U: Array) -> Array:
        return self.spread * self.model.gradient(self.inputs(U)) * self.weights

    def leave_one_out(self) -> tuple[Array, Array]:
        residuals, std = self.model.leave_one_out()
        return (self.y - self.spread * residuals)[self.rows], self._std(std)[self.rows]
