"""A fitted model seen as a function of numbers, for sensitivity indices and plots."""

import warnings
from collections.abc import Callable
from copy import copy
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline

from sklearn_surrogates._probability.joint import Joint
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
# In place of an index: every output, on a last axis.
WHOLE: Any = slice(None)
# A column is one of whole numbers if it has each of its range, this many times on average.
_LEAST_REPEATS = 2


def whole_or_one(model: BaseEstimator, output: int | str) -> Any:
    """WHOLE for "all", unless that is an output's name."""
    labels = access.output_labels(members.final_step(model))
    return WHOLE if isinstance(output, str) and output == "all" and "all" not in labels else output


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
    is_index = isinstance(output, Integral) and -width <= output < width
    if not (is_index or output is WHOLE or output == "max"):
        raise ValueError(f"output must be 'max' or an index below {width}; got {output!r}.")


def picked(values: Array, output: int | str, guide: Array) -> Array:
    """One output of `values` (..., n, m). For "max", that at which `guide` (n, m) is largest."""
    if isinstance(output, str):
        return values[..., np.arange(len(guide)), guide.argmax(axis=1)]
    return values[..., output if values.shape[-1] > 1 or output is WHOLE else 0]


class Probe:
    """One output of a model over the range of a table, with a category or a flag as its code."""

    def __init__(self, model: BaseEstimator, X: Any, output: int | str) -> None:
        if not hasattr(model, "predict"):
            hint = ": pass its surrogate" * isinstance(model, OptimizeResult)
            raise ValueError(f"model must be a fitted regressor; got {type(model).__name__}{hint}.")
        parts = X.values() if isinstance(X, dict) else X if isinstance(X, list | tuple) else []
        if isinstance(X, Joint) or any(hasattr(p, "ppf") or hasattr(p, "icdf") for p in parts):
            raise ValueError("X holds distributions. Pass them as distributions=.")
        self.model, self.output = model, chosen_output(model, output)
        self.is_whole = output is WHOLE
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
        self.choices = space.choices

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
        # The labels in the order that a distribution counts them in.
        self.choices = {j: self.categories.ordered(j) for j in self.levels if self.categories}
        self.levels |= {j: [False, True] for j in self.flags}
        self.frame_names, self.log = names, np.zeros(d, dtype=bool)
        self.names = [f"x{j}" for j in range(d)] if names is None else names

    def over(self, X: Array, labels: list[Any]) -> "Probe":
        """The same, with the ranges of these points, and with these labels for its inputs."""
        other = copy(self)
        other.X, other.low, other.high, other.names = X, X.min(axis=0), X.max(axis=0), labels
        return other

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

    def _is_counted(self, j: int) -> bool:
        column = self.X[:, j]
        if not (column == column.round()).all():
            return False
        count = len(np.unique(column))
        return bool(np.ptp(column) + 1 == count and len(column) >= _LEAST_REPEATS * count)

    @cached_property
    def _counted(self) -> list[int]:
        """The columns of whole numbers."""
        if self.space is not None:
            return [j for j in np.flatnonzero(self.space.whole).tolist() if j not in self.levels]
        return [j for j in range(len(self.names)) if j not in self.levels and self._is_counted(j)]

    def uniform(self, cube: Array) -> Array:
        """Points from rows of [0, 1), spread evenly over each input's range and values."""
        X = np.column_stack([self.along(j, shares) for j, shares in enumerate(cube.T)])
        for j in self._counted:
            low, high = self.low[j], self.high[j]
            if self.space is not None and j in self.space.ordinals:
                values = self.space.ordinals[j]
                values = values[values.searchsorted(low) : values.searchsorted(high) + 1]
                X[:, j] = values[(cube[:, j] * len(values)).astype(int)]
                continue
            # Each whole number owns the half step on either side.
            ends = np.array([low - 0.5, high + 0.5])
            drawn = np.interp(cube[:, j], [0, 1], np.log(ends) if self.log[j] else ends)
            X[:, j] = np.round(np.exp(drawn) if self.log[j] else drawn).clip(low, high)
        return X

    def from_draws(self, X: Array) -> Array:
        """Draws of distributions as points: a code for each index, and whole where they must be."""
        X[:, self.flags] = X[:, self.flags] > 0.5
        for j, labels in self.choices.items():
            codes = tables.codes_of(self.levels[j])
            known = np.array([codes.get(label, -1) for label in labels])
            for index in X[known[X[:, j].astype(int)] < 0, j][:1]:
                raise ValueError(
                    f"The distribution of {self.names[j]} draws {labels[int(index)]!r} out of "
                    f"{labels}, but the model has no row of it. Give it no chance."
                )
            X[:, j] = known[X[:, j].astype(int)]
        if (space := self.space) is not None:
            for j in self._counted:
                if (values := space.ordinals.get(j)) is None:
                    X[:, j] = X[:, j].round().clip(1 if self.log[j] else -np.inf)
                    continue
                scale = np.log if self.log[j] else np.asarray
                middles = (scale(values[1:]) + scale(values[:-1])) / 2
                X[:, j] = values[middles.searchsorted(scale(X[:, j]))]
        return X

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
        return tables.as_frame(table, self.frame_names)

    @property
    def output_name(self) -> str:
        output = "max" if self.is_whole else self.output
        return access.output_label(members.final_step(self.model), output)

    @cached_property
    def _narrowed(self) -> BaseEstimator:
        """A model that predicts little more than the chosen output."""
        return self.model if self.is_whole else access.narrowed(self.model, self.output)

    def _outputs(
        self, model: BaseEstimator, X: Array, method: Callable[[BaseEstimator, Any], Any]
    ) -> Array:
        """The r arrays that `method` gives for a model and a table, in the shape (r, n, m)."""
        model, table = model if self.space is None else model[-1], self.table(X)
        if self.space is not None and isinstance(model, MultiOutputRegressor):
            return np.stack([method(part, table) for part in model.estimators_], axis=-1)
        return np.atleast_3d(np.array(method(model, table)))

    def n_outputs(self, X: Array) -> int:
        return int(self._outputs(self.model, X, _mean).shape[-1])

    def n_predicted(self, X: Array) -> int:
        """How many outputs `predict` has to compute."""
        return int(self._outputs(self._narrowed, X, _mean).shape[-1])

    def predict(self, X: Array, return_std: bool = False) -> Array:
        """The mean, or with `return_std` the mean and the std as two rows."""
        found = self._outputs(self._narrowed, X, members.moments if return_std else _mean)
        return picked(found if return_std else found[0], self.output, found[0])

    def band(self, X: Array) -> Array:
        """The prediction and the ends of its 95 % interval, as three rows."""
        found = self._outputs(self.model, X, mean_and_band)
        return picked(found, self.output, found[0])


def _mean(model: BaseEstimator, X: Any) -> list[Array]:
    return [model.predict(X)]


def mean_and_band(model: BaseEstimator, X: Any) -> list[Array]:
    return [model.predict(X), *members.interval(model, X, 0.95)]
