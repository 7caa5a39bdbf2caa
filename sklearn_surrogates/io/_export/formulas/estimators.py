"""A whole estimator: its categories, its scaling and its outputs, after `Surrogate`."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import combinations
from operator import or_
from typing import Any, TypeAlias

import numpy as np
from scipy.special import stdtrit

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._gp.variants.field.kernels import SharedKernels
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import kind_of
from sklearn_surrogates.io._export.expressions import (
    Expression,
    Moments,
    clip,
    hypot,
    is_among,
    join,
    maximum,
    of,
    sqrt,
    table,
    where,
)
from sklearn_surrogates.io._export.formulas import fields, processes, regressions
from sklearn_surrogates.io._export.formulas.transformers import (
    Column,
    check_is_category,
    steps_of,
    transformed,
)
from sklearn_surrogates.io._export.refusals import SAVE_INSTEAD, NoFormula
from sklearn_surrogates.io._ours import described, is_ours
from sklearn_surrogates.models._field import FieldSurrogate
from sklearn_surrogates.models._mls import MLSRegressor
from sklearn_surrogates.models._shared import access
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.scaling import UnitScaler
from sklearn_surrogates.models._space_mapping import SpaceMapping

# The codes that each categorical column may hold.
Codes: TypeAlias = dict[int, list[int]]
# A level without rows is predicted from all the others, and each is one more call for every point.
_MOST_POOLED_CALLS = 50


def check_estimator(model: Any, part: str) -> None:
    if not (is_ours(model) and isinstance(model, Surrogate)):
        raise NoFormula(part, f"is {described(model)}", "Use a model of sklearn_surrogates there")
    if isinstance(model, MLSRegressor | SpaceMapping):
        remedy = f"Fit Kriging, CoKriging or RBFRegressor instead, {SAVE_INSTEAD}"
        raise NoFormula(part, f"is {described(model)}", remedy)
    if callable(trend := getattr(model, "trend", None)):
        remedy = "Use a trend by name, such as 'quadratic'"
        raise NoFormula(f"{part}.trend", f"is {described(trend)}", remedy)


def coded(model: Surrogate, columns: Sequence[Column], part: str) -> tuple[Expression, Codes]:
    """The row as `TrainingData` has it, with -1 for a level that the model has not seen."""
    categories, values, codes = access.categories(model), [], {}
    assert categories is not None
    for j, column in enumerate(columns):
        if j not in categories.levels:
            values.append(column.number())
            continue
        check_is_category(column, part)

        def code_of(label: Any, j: int = j) -> int:
            found = (
                label
                if j in categories.precoded
                else tables.level_index(label, categories.levels[j])
            )
            return -1 if found is None else int(found)

        values.append(column.mapped(code_of))
        codes[j] = sorted(set(map(code_of, (column.labels or {}).values())))
    return join("features", values), codes


def _on_unit_cube(scaler: UnitScaler, x: Expression) -> Expression:
    if np.isinf(scaler.farthest):  # the identity
        return x
    u = (x - table("low", scaler.low)) / table("span", scaler.span)
    u = clip(u, -scaler.farthest, scaler.farthest)
    if scaler.n_levels:
        u = u.stored("scaled").take("column_inputs", scaler.groups)
        codes = table("column_codes", np.arange(u.size) - scaler.first[scaler.groups] - 1)
        hot = where(u.equals(codes), 1 / math.sqrt(2), 0)
        u = where(table("is_level", scaler.categorical[scaler.groups]) > 0, hot, u)
    return u.stored("unit")


def _columns(x: Expression, codes: Codes, label_of: Callable[[int, int], Any]) -> list[Column]:
    labels = {j: {code: label_of(j, code) for code in own} for j, own in codes.items()}
    return [Column(x[j], labels.get(j)) for j in range(x.size)]


def _of_columns(model: Any, columns: list[Column], part: str) -> Moments:
    *steps, (last, name) = steps_of(model, part)
    check_estimator(last, name)
    return moments(last, *coded(last, transformed(steps, columns), name), name)


def _member(model: Any, x: Expression, codes: Codes, part: str) -> Moments:
    """Of a model of one output within another, which hands it the codes of its categories."""
    mean, std = _of_columns(model, _columns(x, codes, lambda j, code: code), part)
    return mean[0], std[0]


def _field(field: Any, u: Expression, codes: Codes, part: str) -> Moments:
    if isinstance(field.model, SharedKernels):
        return fields.assembled(field, *fields.shared_scores(field.model, u), u)
    scores = [_member(one, u, codes, f"{part}.estimator") for one in field.model.estimators]
    means = join("scores", [mean for mean, _ in scores])
    return fields.assembled(field, [means], join("variances", [std**2 for _, std in scores]), u)


def _field_parts(parts: Any, x: Expression, codes: Codes, part: str) -> Moments:
    means, stds = zip(*[moments(model, x, codes, part) for model in parts.models])
    places = [np.flatnonzero(parts.groups == k) for k in range(len(means))]
    return join("means", means, places), join("stds", stds, places)


def _ensemble(fitted: Any, x: Expression, codes: Codes, part: str) -> Moments:
    members = [
        (w, *_member(model, x, codes, f"{part}.estimators[{k}]"))
        for k, (w, model) in enumerate(zip(fitted.weights, fitted.models))
        if w > 0
    ]
    mean = sum((w * own for w, own, _ in members), of(0)).named("average")
    disagreement = sum((w * abs(own - mean) for w, own, _ in members), of(0))
    return mean, fitted.widening * hypot(
        sum((w * std for w, _, std in members), of(0)), disagreement
    )


def _cheap(cheap: Any, x: Expression, codes: Codes, part: str) -> Expression:
    if cheap.source is None:
        return of(0)
    is_predict = getattr(cheap.source, "__name__", "") == "predict"
    source = getattr(cheap.source, "__self__", cheap.source) if is_predict else cheap.source
    levels = {j: [*labels, None] for j, labels in cheap.categories.levels.items()}
    columns = _columns(x, codes, lambda j, code: levels[j][code] if j in levels else code)
    means = _of_columns(source, [columns[j] for j in cheap.inputs.order or range(x.size)], part)[0]
    return means[cheap.index if means.size > 1 else 0].named("cheap")


def _scaled(fitted: Any, x: Expression, codes: Codes, part: str) -> Moments:
    low, scaling = _cheap(fitted.cheap, x, codes, f"{part}.low_fidelity"), fitted.scaling
    correction, std = _member(fitted.model, x, codes, f"{part}.correction")
    if not scaling.multiplicative:
        return low + correction, std
    factor = (low + scaling.shift).named("factor")
    mean = correction * factor - scaling.slope * scaling.shift
    return mean, maximum(abs(factor), fitted.least_factor) * std


# By the kind of an output's model: those that hold other estimators, and those that do not.
_COMPOSITE = {
    "field": _field,
    "field_parts": _field_parts,
    "mixture": _ensemble,
    "scaled_model": _scaled,
}
_SIMPLE: dict[str, Callable[[Any, Expression], Moments]] = {
    "gp": processes.process,
    "vecchia_gp": processes.process,
    "gp_mixture": processes.mixture,
    "standardized_model": regressions.standardized,
    "screened_model": regressions.standardized,
}


def _output(output: Any, u: Expression, codes: Codes, part: str) -> Moments:
    if (kind := str(kind_of(output))) in _SIMPLE:
        return _SIMPLE[kind](output, u)
    return _COMPOSITE[kind](output, u, codes, part)


def _pooled(draws: list[Moments], y: Any) -> Moments:
    """As `AnyLevel`: a new level is one more draw from the population of the known ones."""
    k, means = len(draws), [mean.named("at_level") for mean, _ in draws]
    mean = (sum(means, of(0)) / k).named("pooled")
    between = sum(((own - mean) ** 2 for own in means), table("variances", np.nanvar(y, axis=0)))
    widening = (1 + 1 / k) * (stdtrit(k, 0.975) / Z_95) ** 2
    return mean, sqrt((sum((std**2 for _, std in draws), of(0)) + widening * between) / k)


def _at_any_level(model: Surrogate, k: int, x: Expression, codes: Codes, part: str) -> Moments:
    """Output k, also at the levels that it has no row of."""
    fitted, (X, y) = access.fitted_parts(model), access.values_of(model, k)
    seen = {j: np.unique(X[:, j]).astype(int).tolist() for j in codes}

    def at(levels: dict[int, float]) -> Moments:
        row = join("at_levels", [levels.get(j, x[j]) for j in range(x.size)])
        return _output(fitted.outputs[k], _on_unit_cube(fitted.scaler, row), seen, part)

    is_known = {j: is_among(x[j], "known", seen[j]) for j in codes if {*codes[j]} - {*seen[j]}}
    (mean, std), n_calls = at({}), 0
    # Each set of columns that may be new together. A larger set comes later, and so prevails.
    for new in (c for n in range(len(is_known)) for c in combinations(is_known, n + 1)):
        levels = np.unique(X[:, new], axis=0)
        if (n_calls := n_calls + len(levels)) > _MOST_POOLED_CALLS:
            what = f"has no row of output {k} at some levels of its inputs {list(is_known)}"
            raise NoFormula(part, what, f"Add runs at those levels, or drop them, {SAVE_INSTEAD}")
        pooled = _pooled([at(dict(zip(new, row))) for row in levels], y)
        is_other = reduce(or_, [is_known[j] for j in new]).named("is_known")
        mean, std = where(is_other, mean, pooled[0]), where(is_other, std, pooled[1])
    return mean, std


def moments(model: Surrogate, x: Expression, codes: Codes, part: str) -> Moments:
    """The vectors of the outputs' means and stds, at a `coded` row."""
    fitted, found = access.fitted_parts(model), []
    u = _on_unit_cube(fitted.scaler, x)
    for k, output in enumerate(fitted.outputs):
        X = access.values_of(model, k)[0]
        if fitted.pools_new_levels and any({*own} - {*X[:, j]} for j, own in codes.items()):
            found.append(_at_any_level(model, k, x, codes, part))
        else:
            found.append(_output(output, u, codes, part))
    if isinstance(model, FieldSurrogate):
        return found[0]
    means, stds = zip(*found)
    return join("means", means), join("stds", stds)
