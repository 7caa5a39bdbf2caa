"""A fitted model seen as a function of numbers, for sensitivity indices and plots."""

import warnings
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from sklearn_surrogates._space import PointEncoder
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._field import FieldSurrogate
from sklearn_surrogates.models._shared import access, members
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.categories import Categories, declared_columns, text_columns


class _Default(int):
    """A default that can be told from the same number when it is passed."""


FIRST = _Default(0)


def chosen_output(model: BaseEstimator, output: int | str) -> int | str:
    """An index or "max", from those or from an output's name."""
    last = members.final_step(model)
    labels = access.output_labels(last)
    if isinstance(output, str) and output in labels:
        return labels.index(output)
    if isinstance(output, str) and output != "max":
        raise ValueError(f"output must be an index, 'max' or one of {labels[:8]}; got {output!r}.")
    is_field = isinstance(last, FieldSurrogate) and access.training_data(last).y.shape[1] > 1
    if output is FIRST and is_field:
        warnings.warn(
            "This is about the first value of the field alone. Say which one with output=, or "
            "pass output='max' for the largest.",
            UserWarning,
            stacklevel=3,
        )
    return int(output) if output is FIRST else output


def check_output(output: int | str, width: int) -> None:
    """Refuse a chosen output that a model of `width` outputs does not have."""
    if not (output == "max" or (isinstance(output, Integral) and -width <= output < width)):
        raise ValueError(f"output must be 'max' or an index below {width}; got {output!r}.")


def picked(values: Array, output: int | str, guide: Array) -> Array:
    """One output of `values` (..., n, m). For "max", that at which `guide` (n, m) is largest."""
    if isinstance(output, str):
        return values[..., np.arange(len(guide)), guide.argmax(axis=1)]
    return values[..., output if values.shape[-1] > 1 else 0]


class Probe:
    """One output of a model over the range of a table, with a category or a flag as its code."""

    def __init__(self, model: BaseEstimator, X: Any, output: int | str) -> None:
        if not hasattr(model, "predict"):
            hint = ": pass its surrogate" * isinstance(model, OptimizeResult)
            raise ValueError(f"model must be a fitted regressor; got {type(model).__name__}{hint}.")
        self.model, self.output = model, chosen_output(model, output)
        first = model[0] if isinstance(model, Pipeline) else None
        self.space = first.space if isinstance(first, PointEncoder) else None
        self.flags: list[int] = []
        if isinstance(first, PointEncoder):
            self._read_study(first, X)
        else:
            self._read_table(X)
        if not np.isfinite(self.X).all():
            raise ValueError("X has a missing or infinite value. Drop its row.")
        self.low, self.high = self.X.min(axis=0), self.X.max(axis=0)

    def _read_study(self, encoder: PointEncoder, X: Any) -> None:
        """The surrogate of a study with named variables."""
        space, values = encoder.space, encoder.values_ if X is None else encoder.space.parse(X)[0]
        if values is None:
            raise ValueError("Pass X: this surrogate has not kept its runs.")
        self.X, self.names, self.levels, self.log = values, space.names, space.choices, space.log

    def _read_table(self, X: Any) -> None:
        model, self.categories = self.model, access.categories(self.model)
        known = getattr(model, "feature_names_in_", None)
        if X is None:
            if not isinstance(model, Surrogate):
                raise ValueError("Pass X: only this library's own models keep their inputs.")
            self.X = access.training_data(model).X
        else:
            X = tables.as_table(X, known)
            if known is not None and tables.is_frame(X) and (found := tables.names_in(X)):
                X = X if tables.positions(known, found, "X") is None else X[list(known)]
            if self.categories is None:
                labelled = {*declared_columns(X, "from_dtype"), *text_columns(X)}
                self.categories = Categories(X, sorted(labelled))
            self.categories = self.categories.grown(X)
            self.X = tables.numbers(self.categories.encode(X))
        names, d = tables.labels(X) if known is None else list(known), self.X.shape[1]
        self.levels = {j: list(v) for j, v in getattr(self.categories, "levels", {}).items()}
        self.flags = list(getattr(self.categories, "flags", ()))
        self.levels |= {j: [False, True] for j in self.flags}
        self.as_frame, self.log = names is not None, np.zeros(d, dtype=bool)
        self.names = [f"x{j}" for j in range(d)] if names is None else names

    def column(self, feature: int | str) -> int:
        if feature in self.names:
            return self.names.index(feature)
        if isinstance(feature, str) or not 0 <= feature < len(self.names):
            raise ValueError(f"{feature!r} is neither an index nor one of {self.names}.")
        return feature

    def point(self, at: Any) -> Array:
        """The median row, with the values that `at` gives by position or by name."""
        point = np.quantile(self.X, 0.5, axis=0, method="lower")
        given = dict(enumerate([] if at is None else at))
        if (found := tables.labels(at)) is not None:
            given = {name: tables.entry(at, name) for name in found}
        for feature, value in given.items():
            j = self.column(feature)
            if j in self.levels:
                code = tables.level_index(value, tables.codes_of(self.levels[j]))
                if code is None:
                    raise ValueError(f"at has {value!r}, which is not one of {self.levels[j]}.")
                value = code
            point[j] = tables.numbers(value)
        return point

    def along(self, j: int, shares: Array) -> Array:
        """The values at these shares of an input's range, on its own scale."""
        if j in self.levels:
            return np.floor(shares * len(self.levels[j]))
        low, high = self.low[j], self.high[j]
        return low * (high / low) ** shares if self.log[j] else low + shares * (high - low)

    def grid(self, j: int, size: int) -> Array:
        if j in self.levels:
            return np.arange(len(self.levels[j]))
        return self.along(j, np.linspace(0, 1, size))

    def present(self, point: Array) -> Array:
        """Which inputs exist at a point."""
        return (
            np.ones(len(point), bool) if self.space is None else self.space.present(point[None])[0]
        )

    def table(self, X: Array) -> Any:
        """X as the model takes it, or as the last step of a study's surrogate does."""
        if self.space is not None:
            return self.model[0].features(X)
        table = X if self.categories is None else self.categories.decode(X)
        return tables.as_frame(table, self.names if self.as_frame else None)

    def _every_output(self, X: Array, method: Callable[[BaseEstimator, Any], Any]) -> Array:
        """The r arrays that `method` gives for a model and a table, in the shape (r, n, m)."""
        model, table = self.model if self.space is None else self.model[-1], self.table(X)
        if self.space is not None and isinstance(model, MultiOutputRegressor):
            return np.stack([method(part, table) for part in model.estimators_], axis=-1)
        return np.atleast_3d(np.array(method(model, table)))

    def n_outputs(self, X: Array) -> int:
        return int(self._every_output(X, _mean).shape[-1])

    def predict(self, X: Array, return_std: bool = False) -> Array:
        """The mean, or with `return_std` the mean and the std as two rows."""
        found = self._every_output(X, members.moments if return_std else _mean)
        return picked(found if return_std else found[0], self.output, found[0])

    def band(self, X: Array) -> Array:
        """The prediction and the ends of its 95 % interval, as three rows."""
        found = self._every_output(X, mean_and_band)
        return picked(found, self.output, found[0])


def _mean(model: BaseEstimator, X: Any) -> list[Array]:
    return [model.predict(X)]


def mean_and_band(model: BaseEstimator, X: Any) -> list[Array]:
    return [model.predict(X), *members.interval(model, X, 0.95)]
