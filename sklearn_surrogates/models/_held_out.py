"""Error bars from held-out residuals, and input relevance, for the models outside Kriging."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._typing import Array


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


class StandardModel(Protocol):
    """A model of standardized y on centred inputs, with its held-out residuals."""

    residuals: Array

    def mean(self, Z: Array) -> Array: ...

    def std(self, Z: Array) -> Array: ...

    def gradient(self, Z: Array) -> Array: ...

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residuals and their standard deviations."""
        ...


def centred(U: Array) -> Array:
    return U - 0.5


class Standardized:
    """A `StandardModel` in the units of y, on inputs weighted by their relevance."""

    model: StandardModel

    def __init__(self, given: Observations, average: bool = True) -> None:
        """Copies of a row are merged; with `average`, replicates too. Left in, they would predict
        each other, and tuning would reward a model that merely remembers."""
        self.data, self.rows, _ = merge_repeats(given, interpolate=average)
        self.U, self.y = self.data.U, self.data.y
        # The variance of a run about its site's mean, which the model of the means cannot see.
        self.scatter = float(np.mean((given.y - self.y[self.rows]) ** 2))
        self.centre, varies = float(self.y.mean()), np.ptp(self.y) > 0
        self.spread = float(self.y.std()) if varies else abs(self.centre) or 1.0
        self.t = (self.y - self.centre) / self.spread * varies
        self.weights = np.ones(self.U.shape[1])

    def given_rows(self, merged: Array) -> Array:
        """Indices into the data as it was given, for indices of merged rows."""
        return np.unique(self.rows, return_index=True)[1][merged]

    def _std(self, std: Array) -> Array:
        return np.hypot(self.spread * std, np.sqrt(self.scatter))

    def inputs(self, U: Array) -> Array:
        return centred(U) * self.weights

    def fit(self, build: Callable[[Array], StandardModel], weigh: bool = False) -> "Standardized":
        """Keep the model of `build(weights)`; with `weigh`, of the weights that predict best.

        Trial weights follow the RMS slope of the last model along each input, so that distances
        count most where the function changes most.
        """
        self.model = build(self.weights)
        for _ in range(3 if weigh and len(self.y) > 4 and self.U.shape[1] > 1 else 0):
            slopes = self.model.gradient(self.inputs(self.U[:200])) * self.weights
            rms = np.sqrt(np.mean(slopes**2, axis=0))
            if not rms.any():
                break
            weights = np.sqrt(self.weights * np.maximum(rms / rms.max(), 1e-3))
            trial = build(weights / weights.max())
            if np.linalg.norm(trial.residuals) > 0.95 * np.linalg.norm(self.model.residuals):
                break
            self.model, self.weights = trial, weights / weights.max()
        return self

    def mean(self, U: Array) -> Array:
        return self.centre + self.spread * self.model.mean(self.inputs(U))

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        return self.mean(U), self._std(self.model.std(self.inputs(U)))

    def gradient(self, U: Array) -> Array:
        return self.spread * self.model.gradient(self.inputs(U)) * self.weights

    def leave_one_out(self) -> tuple[Array, Array]:
        residuals, std = self.model.leave_one_out()
        return (self.y - self.spread * residuals)[self.rows], self._std(std)[self.rows]


def spaced_rows(n: int, most: int) -> Array:
    """At most `most` row indices, evenly spaced: a sample to tune on that needs no seed."""
    return np.unique(np.linspace(0, n - 1, min(n, most)).astype(int))
