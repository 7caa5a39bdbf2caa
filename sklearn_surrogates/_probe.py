"""A fitted model seen as a function of numbers, for sensitivity indices and plots."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._base import Surrogate
from sklearn_surrogates.models._members import named
from sklearn_surrogates.models._scaling import Categories


class Probe:
    """One output of a model over the range of a table, with a category as its code."""

    def __init__(self, model: Any, X: Any, output: int) -> None:
        self.model, self.output = model, output
        names = getattr(X, "columns", getattr(model, "feature_names_in_", None))
        if X is None:
            if not isinstance(model, Surrogate):
                raise ValueError("Pass X: only this library's own models keep their inputs.")
            check_is_fitted(model)
            self.X, self.categories = model._data.X, getattr(model, "_categories", None)
        else:
            self.categories = getattr(model, "_categories", None) or Categories(X, _labelled(X))
            self.X = np.asarray(self.categories.encode(X), dtype=float)
        self.levels = {j: list(v) for j, v in getattr(self.categories, "levels", {}).items()}
        self.as_frame = names is not None
        self.names = [f"x{j}" for j in range(self.X.shape[1])] if names is None else list(names)
        self.low, self.high = self.X.min(axis=0), self.X.max(axis=0)

    def column(self, feature: int | str) -> int:
        if feature in self.names:
            return self.names.index(feature)
        if isinstance(feature, str) or not 0 <= feature < len(self.names):
            raise ValueError(f"{feature!r} is neither an index nor one of {self.names}.")
        return feature

    def point(self, at: Any) -> Array:
        """The median row, with the values that `at` gives by position or by name."""
        point = np.quantile(self.X, 0.5, axis=0, method="lower")
        given = {} if at is None else dict(at) if hasattr(at, "keys") else dict(enumerate(at))
        for feature, value in given.items():
            j = self.column(feature)
            point[j] = self.levels[j].index(value) if j in self.levels else value
        return point

    def grid(self, j: int, size: int) -> Array:
        if j in self.levels:
            return np.arange(len(self.levels[j]))
        return np.linspace(self.low[j], self.high[j], size)

    def predict(self, X: Array, **options: bool) -> Array:
        """The mean, or with `return_std` the mean and the std as two rows."""
        table = X if self.categories is None else self.categories.decode(X)
        table = named(table, self.names if self.as_frame else None)
        found = np.array(self.model.predict(table, **options))
        return found[..., self.output] if found.ndim > 1 + len(options) else found


def _labelled(X: Any) -> list[int] | None:
    """The columns of a DataFrame that are not numbers."""
    kinds = [getattr(dtype, "kind", "f") for dtype in getattr(X, "dtypes", [])]
    return [j for j, kind in enumerate(kinds) if kind == "O"] or None
