"""From the user's columns to the unit cube."""

from copy import copy
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A column that is constant in the fit is given a span so wide that it has no effect.
_IGNORED = 1e15
# As pandas and polars name them.
_CATEGORY_TYPES = ("category", "Categorical", "Enum")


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
        return by_unit[:, self.first] / self.span * ~self.categorical

    def varying_columns(self) -> Array:
        """The columns of U that belong to a number that varied in the fit."""
        return self.first[~self.constant & ~self.categorical]


@stored("categories")
class Categories:
    """The categorical columns of a table, and their levels as the fit saw them."""

    def __init__(self, X: Any, features: Any) -> None:
        self.levels: dict[int, dict[Any, int]] = {}
        for j in self._columns(X, features):
            self.levels[j] = tables.codes_of(self._column(X, j))

    @staticmethod
    def _columns(X: Any, features: Any) -> list[int]:
        if features is None or (isinstance(features, str) and features == "from_dtype"):
            dtypes = getattr(X, "dtypes", []) if features and hasattr(X, "columns") else []
            return [j for j, dtype in enumerate(dtypes) if str(dtype).startswith(_CATEGORY_TYPES)]
        chosen, shape = np.asarray(features), np.shape(X)
        names, d = list(getattr(X, "columns", [])), shape[1] if len(shape) == 2 else 0
        if chosen.ndim == 1 and chosen.dtype == bool and len(chosen) == d:
            return np.flatnonzero(chosen).tolist()
        if chosen.ndim == 1 and chosen.dtype.kind in "iu" and (np.abs(chosen + 0.5) < d).all():
            return (chosen % d).tolist()
        if chosen.ndim == 1 and chosen.dtype != bool and set(chosen.tolist()) <= set(names):
            return [names.index(name) for name in chosen.tolist()]
        raise ValueError(
            "categorical_features must be 'from_dtype', None, or a list of column indices, column "
            f"names or one flag for each column; got {features!r} for X of shape {shape}."
        )

    @staticmethod
    def _column(X: Any, j: int) -> list[Any]:
        if hasattr(X, "iloc"):
            values = X.iloc[:, j].tolist()
        elif hasattr(X, "to_series"):
            values = X.to_series(j).to_list()
        else:
            values = np.asarray(X, dtype=object)[:, j].tolist()
        if any(map(tables.is_missing, values)):
            raise ValueError(f"Categorical column {j} has a missing value. Fill or drop its row.")
        return values

    def encode(self, X: Any) -> Any:
        """X with codes in place of its categories, and -1 for an unknown one."""
        if not self.levels or np.ndim(X) != 2 or np.shape(X)[1] <= max(self.levels):
            return X
        columns = {}
        for j, codes in self.levels.items():
            values = self._column(X, j)
            found = {value: tables.level_index(value, codes) for value in set(values)}
            columns[j] = [-1 if found[value] is None else found[value] for value in values]
        # A frame stays one, so that the names of its columns can still be checked.
        if hasattr(X, "with_columns"):
            return X.with_columns(**{X.columns[j]: np.array(c) for j, c in columns.items()})
        coded: Any = X.copy() if hasattr(X, "iloc") else np.array(X, dtype=object)
        for j, column in columns.items():
            if hasattr(X, "iloc"):
                coded.isetitem(j, column)
            else:
                coded[:, j] = column
        return coded

    def decode(self, X: Array) -> Array:
        """The inverse of `encode`, as an array of objects if there are categories."""
        table = X.astype(object) if self.levels else X
        for j, codes in self.levels.items():
            table[:, j] = np.array([*codes, None], dtype=object)[X[:, j].astype(int)]
        return table

    def grown(self, X: Any) -> "Categories":
        """These categories, and any new ones of X."""
        grown = copy(self)
        if self.levels and np.ndim(X) == 2 and np.shape(X)[1] > max(self.levels):
            grown.levels = {}
            for j, old in self.levels.items():
                distinct = dict.fromkeys(self._column(X, j))
                new = [value for value in distinct if tables.level_index(value, old) is None]
                grown.levels[j] = tables.codes_of([*old, *new])
        return grown
