"""Prediction for a level of a category that no training row has."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.special import stdtrit

from sklearn_surrogates._gp import Z_95, normal_interval
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.scaling import UnitScaler


def interval_of(output: Any, U: Array, confidence: float) -> tuple[Array, Array]:
    """An output model's own interval if it has one, or else the normal one."""
    if hasattr(output, "interval"):
        return output.interval(U, confidence)
    mean, std = output.mean_and_std(U)
    return normal_interval(mean, std, confidence)


class AnyLevel:
    """An output model that takes a new level as one more draw from the population of levels.

    Its prediction is the mean over the k known levels. Its variance is their mean variance, plus
    Student's predictive variance of a new draw. The variance of y counts as one more squared
    deviation there, since a few levels that agree do not show that the next one will.

    It takes X in the user's units, with codes for the categories. `output` was fitted to `X`, `y`.
    """

    def __init__(self, output: Any, scaler: UnitScaler, columns: Array, X: Array, y: Array) -> None:
        self.output, self.scaler, self.columns = output, scaler, columns
        self.codes, self.y = X[:, columns], y

    def is_new(self, X: Array) -> Array:
        """For each row and categorical column, whether its level is new."""
        pairs = zip(X[:, self.columns].T, self.codes.T)
        return np.column_stack([~np.isin(asked, seen) for asked, seen in pairs])

    def _at_known_levels(self, X: Array, is_new: Array) -> Iterator[Array]:
        """Scaled X with the new levels replaced by each combination that the training rows have."""
        X = X.copy()
        for codes in np.unique(self.codes[:, is_new], axis=0):
            X[:, self.columns[is_new]] = codes
            yield self.scaler.transform(X)

    def _by_pattern(self, X: Array, known: Callable[..., Any], new: Callable[..., Any]) -> Array:
        """Arrays from `known(U)` at the rows without a new level, and `new(Us)` at the others."""
        patterns, groups = np.unique(self.is_new(X), axis=0, return_inverse=True)
        parts = []
        for k, is_new in enumerate(patterns):
            rows = X[groups.ravel() == k]
            if is_new.any():
                parts.append(new(self._at_known_levels(rows, is_new)))
            else:
                parts.append(known(self.scaler.transform(rows)))
        order = np.argsort(groups.ravel(), kind="stable")
        return np.concatenate(parts, axis=1)[:, np.argsort(order)]

    def _averaged(self, X: Array, method: Callable[[Array], Array]) -> Array:
        return self._by_pattern(
            X, lambda U: [method(U)], lambda Us: [np.mean(list(map(method, Us)), axis=0)]
        )[0]

    def _pooled(self, Us: Iterator[Array]) -> tuple[Array, Array]:
        means, stds = np.swapaxes([self.output.mean_and_std(U) for U in Us], 0, 1)
        k, mean = len(means), means.mean(axis=0)
        between = (((means - mean) ** 2).sum(axis=0) + np.nanvar(self.y, axis=0)) / k
        widening = (1 + 1 / k) * (stdtrit(k, 0.975) / Z_95) ** 2
        return mean, np.sqrt(np.mean(stds**2, axis=0) + widening * between)

    def _bounded(self, values: Any) -> Array:
        """`values` within what a Kriging model knows that y cannot pass."""
        if not hasattr(self.output, "leader"):
            return values
        spec = self.output.leader.spec
        return np.clip(np.maximum(values, 0) if spec.output_warp == "log" else values, *spec.bounds)

    def mean(self, X: Array) -> Array:
        return self._averaged(X, self.output.mean)

    def mean_and_std(self, X: Array) -> Array:
        return self._by_pattern(X, self.output.mean_and_std, self._pooled)

    def interval(self, X: Array, confidence: float) -> Array:
        return self._by_pattern(
            X,
            lambda U: interval_of(self.output, U, confidence),
            lambda Us: self._bounded(normal_interval(*self._pooled(Us), confidence)),
        )

    def gradient(self, X: Array) -> Array:
        return self._averaged(X, self.output.gradient)

    def mean_and_covariance(self, X: Array) -> tuple[Array, Array]:
        """The correlations of a Kriging model, with the mean and the std of this one."""
        covariance = self.output.mean_and_covariance(self.scaler.transform(X))[1]
        mean, std = self.mean_and_std(X)
        ratios = _ratios(std, np.sqrt(covariance.diagonal()))
        covariance *= np.outer(ratios, ratios)
        np.fill_diagonal(covariance, std**2)
        return mean, covariance

    def samples(self, X: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """Those of a Kriging model, moved and stretched likewise."""
        U, (mean, std) = self.scaler.transform(X), self.mean_and_std(X)
        own_mean, own_std = self.output.mean_and_std(U)
        deviations = self.output.samples(U, n_samples, rng) - own_mean[:, None]
        return self._bounded(mean[:, None] + _ratios(std, own_std)[:, None] * deviations)


def _ratios(std: Array, own_std: Array) -> Array:
    return np.divide(std, own_std, out=np.ones(len(std)), where=own_std > 0)
