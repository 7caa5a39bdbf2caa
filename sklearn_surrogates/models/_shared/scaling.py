"""From the user's columns to the unit cube."""

from collections.abc import Sequence
from math import comb

import numpy as np

from sklearn_surrogates._gp import Term
from sklearn_surrogates._utils.former_names import former_names
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A column that is constant in the fit is given a span so wide that it has no effect.
_IGNORED = 1e15


@stored("unit_scaler")
class UnitScaler:
    """Maps the training rows onto the unit cube, and category codes to one-hot columns.

    `n_levels` maps a column to its number of categories. Code -1, a category that the fit did not
    see, has a one-hot column too, so that it is as far from each known one as they are apart.
    """

    # Queries are clipped to this many spans outside the data, so that their powers stay finite.
    farthest = 1e9

    def __init__(self, X: Array, n_levels: dict[int, int] | None = None) -> None:
        self.n_levels = n_levels or {}
        self.low, span = X.min(axis=0), np.ptp(X, axis=0)
        size = np.abs(X).max(axis=0)
        self.constant = span <= 4 * np.finfo(float).eps * size
        # If every column is constant, none is ignored, or all points would coincide.
        fallback = np.maximum(size, 1) * (1 if self.constant.all() else _IGNORED)
        self.span = np.where(self.constant, fallback, span)
        self.categorical = np.isin(np.arange(X.shape[1]), list(self.n_levels))
        self.low[self.categorical], self.span[self.categorical] = 0, 1
        widths = [self.n_levels.get(j, 0) + 1 for j in range(X.shape[1])]
        # The input behind each column of U, and the first column of each input.
        self.groups = np.repeat(np.arange(X.shape[1]), widths)
        self.first = np.cumsum([0, *widths[:-1]])

    @classmethod
    def identity(cls, d: int) -> "UnitScaler":
        scaler = cls(np.array([np.zeros(d), np.ones(d)]))
        scaler.farthest = np.inf
        return scaler

    def transform(self, X: Array) -> Array:
        U = np.minimum(np.maximum((X - self.low) / self.span, -self.farthest), self.farthest)
        if not self.n_levels:
            return U
        U = U[:, self.groups]
        codes = np.arange(U.shape[1]) - self.first[self.groups] - 1
        hot = self.categorical[self.groups]
        U[:, hot] = (U[:, hot] == codes[hot]) / np.sqrt(2)
        return U

    def inverse(self, U: Array) -> Array:
        X = self.low + U[:, self.first] * self.span
        for j in self.n_levels:
            X[:, j] = U[:, self.groups == j].argmax(axis=1) - 1
        return X

    def gradient(self, by_unit: Array) -> Array:
        """Gradients by U as gradients by X; zero along a category."""
        return by_unit[..., self.first] / self.span * ~self.categorical

    def unit_derivatives(self, derivatives: Array, order: int) -> Array:
        """Gradients or Hessians by X as those by U. Along a category they are NaN: not observed."""
        span = np.where(self.categorical, np.nan, self.span)
        if order == 1:
            return (derivatives * span).take(self.groups, axis=-1)
        by_unit = derivatives * np.outer(span, span)
        return by_unit.take(self.groups, axis=-1).take(self.groups, axis=-2)

    def varying_columns(self) -> Array:
        """The columns of U that belong to a number that varied in the fit."""
        return self.first[~self.constant & ~self.categorical]

    def column_ranges(self) -> tuple[Array, Array]:
        """Low and span of each column of U, in its input's units or as an indicator of 0 or 1."""
        is_level = self.categorical[self.groups]
        return self.low[self.groups], np.where(is_level, np.sqrt(2), self.span[self.groups])

    def indicators(self) -> list[list[int]]:
        """For each category, the columns of U of its levels but the first, the reference level."""
        return [np.flatnonzero(self.groups == j)[2:].tolist() for j in sorted(self.n_levels)]

    def with_indicators(self, terms: Sequence[Term], degree: int) -> list[Term]:
        """`terms`, and their products up to `degree` with one indicator or none of each category.

        Powers of an indicator repeat it, and two of one category have the product zero.
        """
        terms = list(terms)
        for columns in self.indicators():
            terms += [tuple(sorted((*t, j))) for t in terms if len(t) < degree for j in columns]
        return sorted(terms, key=lambda term: (len(term), term)) if self.n_levels else terms

    def n_terms(self, d: int, degree: int) -> int:
        """How many terms `with_indicators` makes of all the monomials of `d` numbers."""
        counts = [comb(d + k, d) for k in range(degree + 1)]  # of the terms up to each degree
        for columns in self.indicators():
            counts = [n + len(columns) * lower for n, lower in zip(counts, [0, *counts])]
        return counts[-1]


__getattr__ = former_names(__name__, "Categories")  # for old pickles
