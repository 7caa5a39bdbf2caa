"""Bases for the trend of a Kriging model, and for polynomials elsewhere."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from copy import copy
from itertools import combinations_with_replacement
from typing import TypeAlias

import numpy as np

from sklearn_surrogates._gp.linalg import independent_columns
from sklearn_surrogates._gp.prior.kernel import Sites
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A product of input columns, as their indices; () is the constant.
Term: TypeAlias = tuple[int, ...]


def central_differences(function: Callable[[Array], Array], U: Array, step: float = 1e-5) -> Array:
    """Derivatives (m, ..., d) of a function of the rows of U, from one call of it."""
    m, d = U.shape
    moves = step * np.stack([np.eye(d), -np.eye(d)])
    values = function((U[None, :, None, :] + moves[:, None]).reshape(-1, d))
    ahead, behind = values.reshape(2, m, d, *values.shape[1:])
    return np.moveaxis(ahead - behind, 1, -1) / (2 * step)


def monomials(columns: Sequence[int], degree: int) -> list[Term]:
    """All terms up to `degree`, the lowest first."""
    return [t for k in range(degree + 1) for t in combinations_with_replacement(columns, k)]


class Trend(ABC):
    @abstractmethod
    def basis(self, U: Array) -> Array:
        """Shape (m, q). The first column is constant."""

    @abstractmethod
    def select(self, columns: Array) -> "Trend":
        """The trend with only these columns of the basis."""

    def mean(self, sites: Sites, basis: Array, beta: Array) -> Array:
        """The trend's value. A subclass may add a part that has no coefficient."""
        return basis @ beta

    def mean_gradient(self, sites: Sites, beta: Array) -> Array:
        return self.gradient(sites.U, beta)

    def jacobian(self, U: Array) -> Array:
        """Shape (m, q, d)."""
        return central_differences(self.basis, U)

    def gradient(self, U: Array, weights: Array) -> Array:
        """Gradients (m, d) of the basis times `weights`, which is (q,) or (m, q)."""
        return (self.jacobian(U) * weights[..., None]).sum(axis=1)


@stored("monomials")
class Polynomial(Trend):
    """Monomials of the inputs mapped to [-1, 1]."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = list(terms)
        width = max(map(len, self.terms))
        # Short terms are padded with -1, the index of a column of ones.
        self.index = np.array([t + (-1,) * (width - len(t)) for t in self.terms], dtype=int)

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.terms == other.terms

    def __hash__(self) -> int:
        return hash(tuple(self.terms))

    def _factors(self, U: Array) -> tuple[Array, Array]:
        """The columns that terms multiply, and the slope of each along its own input."""
        return 2 * U - 1, np.full(U.shape, 2.0)

    def basis(self, U: Array) -> Array:
        basis = np.ones((len(U), len(self.terms)))
        if self.index.size:
            factors = np.column_stack([self._factors(U)[0], np.ones(len(U))])
            for position in self.index.T:
                basis *= factors[:, position]
        return basis

    def select(self, columns: Array) -> "Polynomial":
        return type(self)([self.terms[i] for i in columns])

    def _partials(self, U: Array) -> list[tuple[Array, Array]]:
        """By the product rule, for each position: derivatives (m, q), and their inputs (q,)."""
        if not self.index.size:
            return []
        factors, slopes = self._factors(U)
        factors = np.column_stack([factors, np.ones(len(U))])
        slopes = np.column_stack([slopes, np.zeros(len(U))])
        return [
            (slopes[:, own] * factors[:, np.delete(self.index, k, 1)].prod(2), own % U.shape[1])
            for k, own in enumerate(self.index.T)
        ]

    def jacobian(self, U: Array) -> Array:
        jacobian = np.zeros((len(U), len(self.terms), U.shape[1]))
        for partial, inputs in self._partials(U):
            jacobian[:, np.arange(len(inputs)), inputs] += partial
        return jacobian

    def gradient(self, U: Array, weights: Array) -> Array:
        gradient = np.zeros(U.shape)
        for partial, inputs in self._partials(U):
            gradient += (partial * weights) @ np.eye(U.shape[1])[inputs]
        return gradient


CONSTANT = Polynomial([()])


@stored("contrasts")
class Contrasts(Polynomial):
    """Products of orthogonal contrasts (Forrester's eq. 24): j is linear, d + j is quadratic."""

    def _factors(self, U: Array) -> tuple[Array, Array]:
        t = 2 * U - 1
        factors = np.hstack([np.sqrt(1.5) * t, (3 * t * t - 2) / np.sqrt(2)])
        return factors, np.hstack([np.full(U.shape, np.sqrt(6)), 12 / np.sqrt(2) * t])


@stored("function_trend")
class FunctionTrend(Trend):
    """A constant, and the columns of `function` standardized on the training rows."""

    def __init__(self, function: Callable[[Array], Array], U: Array) -> None:
        values = function(U)
        self.function, self.centre = function, values.mean(axis=0)
        spread = values.std(axis=0)
        self.spread = np.where(spread > 1e-14 * np.abs(self.centre), spread, np.inf)
        self.columns = np.arange(values.shape[1] + 1)

    def basis(self, U: Array) -> Array:
        values = (self.function(U) - self.centre) / self.spread
        return np.column_stack([np.ones(len(U)), values])[:, self.columns]

    def select(self, columns: Array) -> "FunctionTrend":
        trend = copy(self)
        trend.columns = self.columns[columns]
        return trend


def estimable(trend: Trend, F: Array) -> tuple[Trend, Array]:
    """The trend and its basis F, without terms that are collinear or leave under two residuals."""
    if F.shape[1] == 1:
        return trend, F
    columns = independent_columns(F, max(len(F) - 2, 1))
    return trend.select(columns), F[:, columns]


def trend_rows(trend: Trend, U: Array, axes: Array) -> Array:
    """The basis at each row of U, differentiated along that row's `axes` (-1 for none)."""
    F = trend.basis(U)
    first, second = (axes[:, 0] >= 0) & (axes[:, 1] < 0), axes[:, 1] >= 0
    if first.any():
        F[first] = trend.jacobian(U[first])[np.arange(first.sum()), :, axes[first, 0]]
    if second.any():
        move, along = 1e-3 * np.eye(U.shape[1])[axes[second, 1]], axes[second] * [1, 0] - [0, 1]
        ahead, behind = (trend_rows(trend, U[second] + side * move, along) for side in (1, -1))
        F[second] = (ahead - behind) / 2e-3
    return F
