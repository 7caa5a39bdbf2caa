"""The steps of a Pipeline before its model, a column at a time."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline

from sklearn_surrogates._space import PointEncoder, Space
from sklearn_surrogates.io import _steps
from sklearn_surrogates.io._export.expressions import (
    Expression,
    clip,
    elementwise,
    expm1,
    is_among,
    join,
    log,
    log1p,
    maximum,
    of,
    sqrt,
    table,
    where,
)
from sklearn_surrogates.io._export.refusals import SAVE_INSTEAD, NoFormula
from sklearn_surrogates.io._ours import described
from sklearn_surrogates.models._active_subspace import ActiveSubspace

# scikit-learn takes a smaller norm or scale for zero.
_EPS = float(np.finfo(float).eps)


class Column(NamedTuple):
    """A number; or a category, with the label that each of its possible values stands for."""

    value: Expression
    labels: dict[int, Any] | None = None

    def mapped(self, number_of: Callable[[Any], float]) -> Expression:
        """A number for each label."""
        assert self.labels is not None
        keys, numbers = list(self.labels), list(map(number_of, self.labels.values()))
        if keys == numbers:
            return self.value
        if sorted(numbers) == [0] * (len(keys) - 1) + [1]:
            return where(self.value.equals(keys[numbers.index(1)]), 1, 0)
        found = where(self.value.equals(table("indices", keys)), table("codes", numbers), 0)
        return found.sum().named("code")

    def number(self) -> Expression:
        return self.value if self.labels is None else self.mapped(float)


def check_is_category(column: Column, part: str) -> None:
    if column.labels is None:
        raise NoFormula(
            part,
            "takes as a category a column that the model around it computes or takes as a number",
            f"Make that column a category from the start, such as by text, {SAVE_INSTEAD}",
        )


def steps_of(model: Any, part: str) -> list[tuple[Any, str]]:
    """What `model` applies in turn, each with its name for the user."""
    if isinstance(model := _steps.in_the_open(model), FrozenEstimator):
        return steps_of(model.estimator, part)
    if type(model) in _steps.KNOWN and isinstance(model, Pipeline):
        return [one for name, step in model.steps for one in steps_of(step, f"{part}[{name!r}]")]
    return [] if model is None or model == "passthrough" else [(model, part)]


def settled(space: Space, x: Sequence[Expression]) -> list[Expression]:
    """With the filler for each variable whose condition is not met."""
    values, exists = list(x), dict[int, Expression]()
    for j, parents in space.needs.items():
        met = [is_among(x[k], "choices", allowed) for k, allowed in parents.items()]
        exists[j] = reduce(and_, met + [exists[k] for k in parents if k in exists]).named("exists")
        values[j] = where(exists[j], x[j], space.fillers[j])
    return values


def _encoded_point(step: PointEncoder, columns: list[Column]) -> list[Column]:
    """The columns are `settled` already."""
    found = []
    for j, (value, labels) in enumerate(columns):
        if j not in step.space.choices:
            found.append(Column(log(value) if step.space.log[j] else value))
        elif step.one_hot:
            found += [Column(where(value.equals(k), 1, 0)) for k in labels or ()]
        else:
            found.append(Column(value, {k: float(k) for k in labels or ()}))
    return found


def _position(label: Any, levels: Any) -> int | None:
    is_same = [one is label or one == label or (one != one and label != label) for one in levels]
    return is_same.index(True) if True in is_same else None


def _encoded(step: Any, columns: list[Column], part: str) -> list[Column]:
    found = []
    for j, (column, levels) in enumerate(zip(columns, step.categories_)):
        check_is_category(column, part)
        labels = column.labels or {}
        codes = {key: _position(label, levels) for key, label in labels.items()}
        if unknown := [labels[key] for key, code in codes.items() if code is None]:
            raise NoFormula(part, f"does not know {unknown}", "List them in its categories")
        if isinstance(step, preprocessing.OrdinalEncoder):
            gap = step.encoded_missing_value
            coded = {k: gap if labels[k] != labels[k] else code for k, code in codes.items()}
            found.append(Column(column.value, coded))
            continue
        dropped = None if step.drop_idx_ is None else step.drop_idx_[j]
        for k in (k for k in range(len(levels)) if k != dropped):
            found.append(Column(Column(column.value, codes).mapped(lambda c, k=k: c == k)))  # type: ignore[misc]
    return found


def _side_by_side(step: ColumnTransformer, columns: list[Column], part: str) -> list[Column]:
    found = []
    for name, inner, positions in _steps.columns_of(step):
        if inner != "drop" and positions:
            own = transformed(steps_of(inner, f"{part}[{name!r}]"), [columns[j] for j in positions])
            if (weight := (step.transformer_weights or {}).get(name)) is not None:
                own = [Column(column.number() * weight) for column in own]
            found += own
    return found


def _box_cox(logarithm: Expression, power: float) -> Expression:
    return logarithm if abs(power) < _EPS else expm1(power * logarithm) / power


def _power_transformed(step: Any, x: Expression, power: float) -> Expression:
    if step.method == "box-cox":
        # Zero has no transform, whatever the power.
        return where(x > 0, _box_cox(log(x), power), np.nan)
    size = log1p(abs(x)).named("size")
    return where(x < 0, -_box_cox(size, 2 - power), _box_cox(size, power))


def _of_number(step: Any, x: Expression, j: int) -> Expression:
    """Column j after a step that treats each on its own."""
    if isinstance(step, preprocessing.StandardScaler):
        return (x - (step.mean_[j] if step.with_mean else 0)) / (
            step.scale_[j] if step.with_std else 1
        )
    if isinstance(step, preprocessing.RobustScaler):
        centred = x - (step.center_[j] if step.with_centering else 0)
        return centred / (step.scale_[j] if step.with_scaling else 1)
    if isinstance(step, preprocessing.MinMaxScaler):
        x = x * step.scale_[j] + step.min_[j]
        return clip(x, *step.feature_range) if step.clip else x
    if isinstance(step, preprocessing.MaxAbsScaler):
        return x / step.scale_[j]
    if isinstance(step, preprocessing.PowerTransformer):
        return _power_transformed(step, x.named("given"), step.lambdas_[j])
    return elementwise(step.func.__name__, x)


def _mixed(step: Any, x: Expression) -> Expression:
    """After a step that combines the columns."""
    if isinstance(step, ActiveSubspace):
        centred = (x - table("centre", step.mean_)) / table("scales", step.scale_)
        return table("components", step.components_) @ centred
    if isinstance(step, PCA):
        sizes = np.sqrt(step.explained_variance_).clip(_EPS)[:, None] if step.whiten else 1
        return table("components", step.components_ / sizes) @ (x - table("centre", step.mean_))
    largest = of(0)
    for j in range(x.size if step.norm == "max" else 0):
        largest = maximum(largest, abs(x[j]))
    norm = {"l1": abs(x).sum(), "l2": sqrt(x @ x), "max": largest}[step.norm].named("norm")
    return x / where(norm < 10 * _EPS, 1, norm)


def is_identity(step: Any) -> bool:
    return isinstance(step, preprocessing.FunctionTransformer) and step.func is None


def mixes(step: Any) -> bool:
    return isinstance(step, PCA | ActiveSubspace | preprocessing.Normalizer)


def check_step(step: Any, part: str) -> None:
    if type(step) in (PointEncoder, ActiveSubspace):
        return
    if type(step) not in _steps.KNOWN or not hasattr(step, "transform"):
        raise NoFormula(part, f"is {described(step)}", _steps.OTHER_STEPS)
    if isinstance(step, preprocessing.QuantileTransformer):
        remedy = f"Leave it out, since Kriging warps its inputs by itself, {SAVE_INSTEAD}"
        raise NoFormula(part, f"is {described(step)}", remedy)
    if objection := _steps.objection(step):
        what, _, remedy = objection.partition(". ")
        raise NoFormula(part, f"is {what}", remedy)


def transformed(steps: Sequence[tuple[Any, str]], columns: list[Column]) -> list[Column]:
    for step, part in steps:
        check_step(step, part)
        if isinstance(step, PointEncoder):
            columns = _encoded_point(step, columns)
        elif isinstance(step, ColumnTransformer):
            columns = _side_by_side(step, columns, part)
        elif isinstance(step, preprocessing.OneHotEncoder | preprocessing.OrdinalEncoder):
            columns = _encoded(step, columns, part)
        elif mixes(step):
            mixed = _mixed(step, join("given", [c.number() for c in columns])).stored("combined")
            columns = [Column(mixed[j]) for j in range(mixed.size)]
        elif not is_identity(step):
            columns = [Column(_of_number(step, c.number(), j)) for j, c in enumerate(columns)]
    return columns
