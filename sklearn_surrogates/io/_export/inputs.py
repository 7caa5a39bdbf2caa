"""The inputs as the user gives them, found by taking the training rows back through a Pipeline."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import (
    FunctionTransformer,
    Normalizer,
    OneHotEncoder,
    OrdinalEncoder,
)

from sklearn_surrogates._space import PointEncoder
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.io import _steps
from sklearn_surrogates.io._export.formulas.transformers import (
    check_step,
    is_identity,
    mixes,
    steps_of,
)
from sklearn_surrogates.models._shared import access
from sklearn_surrogates.models._shared.base import Surrogate

# A transform and its inverse may move a row by this share of the range: in double precision, and in
# single precision.
_SLACK, _SINGLE_SLACK = 1e-11, 1e-6


class Input(NamedTuple):
    # Its values in the training rows; None if the model does not use it.
    rows: Array | None = None
    # Those of a category, in the order of their indices.
    labels: list[Any] | None = None
    # By what share of their range the rows may be off. Behind a projection they are only a guess.
    slack: float = 0.0

    @property
    def is_traced(self) -> bool:
        return self.rows is not None and bool(np.isfinite(self.slack))

    @property
    def ends(self) -> tuple[float, float]:
        """Of the rows of a number."""
        rows = np.asarray(self.rows, dtype=float)
        return float(np.nanmin(rows)), float(np.nanmax(rows))

    @property
    def unseen(self) -> list[int]:
        """The indices of the labels that no row has."""
        seen = set() if self.rows is None else set(self.rows)
        listed = enumerate(self.labels or []) if self.is_traced else []
        return [k for k, label in listed if label not in seen and label == label]


def _of_model(model: Surrogate) -> list[Input]:
    categories, X = access.categories(model), access.training_data(model).X
    assert categories is not None
    found = [Input(rows) for rows in categories.decode(X).T]
    for j in categories.levels:
        # Not in the order of the codes, which a fit to the same rows shuffled would change.
        found[j] = found[j]._replace(labels=categories.ordered(j))
    return found


def _of_study(step: PointEncoder) -> list[Input]:
    space = step.space
    if (values := step.values_) is None:  # of an old pickle
        values = np.linspace(space.low, space.high, max(map(len, [*space.choices.values(), "ab"])))
    found = [Input(rows) for rows in values.T]
    for j, choices in space.choices.items():
        found[j] = Input(np.fromiter(choices, object)[values[:, j].round().astype(int)], choices)
    return found


def _before_columns(step: ColumnTransformer, after: list[Input], part: str) -> list[Input]:
    found = [Input()] * step.n_features_in_
    for name, inner, positions in _steps.columns_of(step):
        if own := after[step.output_indices_[name]]:
            if (weight := (step.transformer_weights or {}).get(name)) is not None:
                rows = _numbers(own) / (weight or np.inf)
                own = [Input(column, None, _slack(own)) for column in rows.T]
            for j, one in zip(positions, _before(steps_of(inner, f"{part}[{name!r}]"), own)):
                # Of several uses, that as a category tells most, and then one that can be undone.
                found[j] = max(
                    found[j], one, key=lambda i: (bool(i.labels), i.is_traced, i.rows is not None)
                )
    return found


def _numbers(columns: list[Input]) -> Array:
    n = max((len(one.rows) for one in columns if one.rows is not None), default=1)
    return np.array([np.zeros(n) if one.rows is None else one.rows for one in columns], float).T


def _slack(columns: list[Input]) -> float:
    rows = _numbers(columns)
    least = _SINGLE_SLACK if np.array_equal(rows, rows.astype(np.float32)) else _SLACK
    return max([least] + [np.inf if one.rows is None else one.slack for one in columns])


def _before_encoder(step: Any, after: list[Input]) -> list[Input]:
    if np.isfinite(slack := _slack(after)):
        rows = step.inverse_transform(_numbers(after).round()).T
    else:
        rows = [np.resize(levels, len(_numbers(after))) for levels in step.categories_]
    return [Input(own, levels.tolist(), slack) for own, levels in zip(rows, step.categories_)]


def _before_numbers(step: Any, after: list[Input]) -> list[Input]:
    rows = _numbers(after)
    if isinstance(step, FunctionTransformer):
        rows = _steps.FUNCTIONS[step.func](rows)
    elif not isinstance(step, Normalizer):
        rows = np.asarray(step.inverse_transform(rows))
    if mixes(step):
        return [Input(column, None, np.inf) for column in rows.T]
    return [
        one if one.rows is None else Input(column, None, _slack([one]))
        for one, column in zip(after, rows.T)
    ]


def _before(steps: Sequence[tuple[Any, str]], columns: list[Input]) -> list[Input]:
    for step, part in reversed(steps):
        check_step(step, part)
        if isinstance(step, PointEncoder):
            columns = _of_study(step)
        elif isinstance(step, ColumnTransformer):
            columns = _before_columns(step, columns, part)
        elif isinstance(step, OneHotEncoder | OrdinalEncoder):
            columns = _before_encoder(step, columns)
        elif not is_identity(step):
            columns = _before_numbers(step, columns)
    return columns


def inputs_of(steps: Sequence[tuple[Any, str]], model: Surrogate) -> list[Input]:
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # that the rows have no names
        return _before(steps, _of_model(model))
