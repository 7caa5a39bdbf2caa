"""All that the languages print of a model: two routines, and the facts for the header."""

from dataclasses import dataclass
from functools import reduce
from operator import or_
from typing import Any

import numpy as np

from sklearn_surrogates._space import PointEncoder, Space
from sklearn_surrogates.io._export.expressions import (
    Expression,
    Moments,
    Routine,
    floor,
    isfinite,
    join,
    of,
    table,
    where,
)
from sklearn_surrogates.io._export.formulas import estimators
from sklearn_surrogates.io._export.formulas.transformers import (
    Column,
    settled,
    steps_of,
    transformed,
)
from sklearn_surrogates.io._export.inputs import Input, inputs_of
from sklearn_surrogates.models._shared import access
from sklearn_surrogates.models._shared.base import Surrogate

# The status of a point.
INSIDE, OUTSIDE, INVALID = 0, 1, 2
# What a model's own features may differ by from those of the generated code, over their range.
_FEATURE_SLACK = 1e-9
# The relative round-off of a transform and its inverse.
_LAST_DIGITS = 1e-14


@dataclass
class Program:
    # What the user passed, and the estimator at its end.
    given: Any
    model: Surrogate
    inputs: list[Input]
    # None if the inputs have no names.
    names: list[str] | None
    # That of a study with named variables.
    space: Space | None
    # From the user's point to the model's features and the status; and from those to the moments.
    prepare: Routine
    evaluate: Routine

    @property
    def n_outputs(self) -> int:
        return self.evaluate.results[0].size


def _is_beyond(x: Expression, name: str, ends: Any, slack: Any) -> Expression:
    """`slack` is a share of the range. With any, the last digits of an end are in doubt too."""
    low, high = np.transpose(ends)
    digits = _LAST_DIGITS * np.maximum(np.abs(low), np.abs(high))
    margin = slack * (high - low) + (slack > 0) * digits
    return (x < table(f"{name}_low", low - margin)) | (x > table(f"{name}_high", high + margin))


def _is_invalid(inputs: list[Input], x: Expression, features: Expression) -> Expression:
    given = x.take("used", [j for j, one in enumerate(inputs) if one.rows is not None])
    found = (~isfinite(given)).any()
    if features is not x:
        found |= (~isfinite(features)).any()
    if last := {j: len(one.labels) - 1 for j, one in enumerate(inputs) if one.labels}:
        index = x.take("categorical", list(last)).named("index")
        is_beyond = (index < 0) | (index > table("last_indices", list(last.values())))
        found |= (is_beyond | (index > floor(index))).any()
    return found.named("is_invalid")


def _is_outside(
    inputs: list[Input], x: Expression, features: Expression, model: Surrogate
) -> Expression:
    tests = []
    if numbers := {j: one for j, one in enumerate(inputs) if one.is_traced and not one.labels}:
        ends, slack = zip(*[(one.ends, one.slack) for one in numbers.values()])
        tests.append(_is_beyond(x.take("numeric", list(numbers)), "input", ends, np.array(slack)))
    if unseen := [(j, k) for j, one in enumerate(inputs) for k in one.unseen]:
        columns, levels = zip(*unseen)
        tests.append(x.take("unseen_inputs", columns).equals(table("unseen_levels", levels)))
    if any(one.rows is not None and not one.is_traced for one in inputs):
        X = access.training_data(model).X
        tests.append(_is_beyond(features, "feature", np.c_[X.min(0), X.max(0)], _FEATURE_SLACK))
    return reduce(or_, [test.any() for test in tests] or [of(0)]).named("is_outside")


def _label(label: Any) -> Any:
    return label.item() if isinstance(label, np.number | np.bool_ | np.str_) else label


def program_of(given: Any) -> Program:
    *steps, (model, part) = steps_of(given, "model")
    estimators.check_estimator(model, part)
    inputs = [
        one._replace(labels=one.labels and list(map(_label, one.labels)))
        for one in inputs_of(steps, model)
    ]
    first = steps[0][0] if steps else model
    space = first.space if isinstance(first, PointEncoder) else None
    names = space.names if space else getattr(first, "feature_names_in_", None)
    codes: estimators.Codes = {}

    def prepared(x: Expression) -> Moments:
        if space:
            x = join("values", settled(space, [x[j] for j in range(x.size)]))
        columns = [
            Column(x[j], dict(enumerate(one.labels or [])) or None) for j, one in enumerate(inputs)
        ]
        features, found = estimators.coded(model, transformed(steps, columns), part)
        codes.update(found)
        inside_or_not = where(_is_outside(inputs, x, features, model), OUTSIDE, INSIDE)
        return features, where(_is_invalid(inputs, x, features), INVALID, inside_or_not)

    purpose = f"The model's columns, and a status: {OUTSIDE} if x is outside, {INVALID} if invalid."
    prepare = Routine.of("prepare", purpose, ("x", len(inputs)), prepared, ("features", "status"))
    evaluate = Routine.of(
        "evaluate",
        "The mean and the standard deviation of each output.",
        ("features", prepare.results[0].size),
        lambda x: estimators.moments(model, x, codes, part),
    )
    names = None if names is None else list(map(str, names))
    return Program(given, model, inputs, names, space, prepare, evaluate)
