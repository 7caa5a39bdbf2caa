"""The user's regressors and functions, as parts of our models and optimizers."""

from collections.abc import Callable
from inspect import signature
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.base import BaseEstimator, clone
from sklearn.compose import make_column_transformer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.validation import has_fit_parameter

from sklearn_surrogates._gp import central_differences, normal_interval, top_level
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.pipelines import at_final_step
from sklearn_surrogates._utils.pipelines import final_step as final_step
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Names

# Enough that each refit is nearly as good as the model itself.
FOLDS = 10


def check_gives_std(name: str, estimator: BaseEstimator) -> None:
    last = final_step(estimator)
    usable = not isinstance(last, type) and hasattr(last, "fit") and hasattr(last, "predict")
    if not usable or "return_std" not in signature(last.predict).parameters:
        raise ValueError(
            f"{name} must be a regressor or Pipeline whose predict takes return_std, such as "
            f"Kriging(); got {estimator!r}."
        )


def accepts(estimator: BaseEstimator, argument: str) -> bool:
    return bool(has_fit_parameter(final_step(estimator), argument))


def one_hot_encoded(estimator: BaseEstimator, columns: list[int]) -> Pipeline:
    """`estimator` behind a step that replaces the codes in `columns` by indicators."""
    encoder = OneHotEncoder(handle_unknown="ignore", sparse_output=False)
    first = make_column_transformer((encoder, columns), remainder="passthrough")
    return make_pipeline(first, estimator)


def fitted(
    estimator: BaseEstimator, X: Array, y: Array, **per_sample: Array | None
) -> BaseEstimator:
    """`estimator` fitted with what it accepts; without `fidelity`, to the top level."""
    rows = top_level(None if accepts(estimator, "fidelity") else per_sample.get("fidelity"), len(X))
    prefix, step = "", estimator
    while isinstance(step, Pipeline) and not get_config()["enable_metadata_routing"]:
        prefix, step = f"{prefix}{step.steps[-1][0]}__", step[-1]
    given = {k: v[rows] for k, v in per_sample.items() if v is not None and accepts(estimator, k)}
    return estimator.fit(X[rows], y[rows], **{prefix + k: v for k, v in given.items()})


def moments(estimator: BaseEstimator, X: Array) -> tuple[Array, Array]:
    """Mean and std, in the shape that the estimator gives them."""
    if get_config()["enable_metadata_routing"]:
        # Routing would withhold return_std from a last step that never asked for it.
        estimator, X = at_final_step(estimator, X)
    mean, std = estimator.predict(X, return_std=True)
    return np.asarray(mean), np.asarray(std)


def mean_and_std(estimator: BaseEstimator, X: Array) -> tuple[Array, Array]:
    mean, std = moments(estimator, X)
    return mean.ravel(), std.ravel()


def interval(estimator: BaseEstimator, X: Any, confidence: float) -> Array:
    """Both ends of the estimator's own interval if it has one, or else of a normal one."""
    if hasattr(final_step(estimator), "predict_interval"):
        estimator, X = at_final_step(estimator, X)
        return np.array(estimator.predict_interval(X, confidence))
    return np.array(normal_interval(*moments(estimator, X), confidence))


def differences(function: Callable[[Array], Array], X: Array, spans: Array) -> Array:
    """Central differences, with steps in proportion to `spans`."""
    return central_differences(lambda U: function(U * spans), X / spans) / spans


def gradient(estimator: BaseEstimator, X: Array, spans: Array) -> Array:
    """The estimator's own gradient if it has one, or else differences."""
    if hasattr(estimator, "predict_gradient"):
        return np.reshape(estimator.predict_gradient(X), X.shape)
    return differences(lambda Z: np.ravel(estimator.predict(Z)), X, spans)


def spans_of(X: Array) -> Array:
    spans = np.ptp(X, axis=0)
    return np.where(spans > 0, spans, np.maximum(np.abs(X[0]), 1))


def held_out(
    model: BaseEstimator, X: Array, y: Array, **per_sample: Array | None
) -> tuple[Array, Array]:
    """Mean and std of a fitted model at its highest-fidelity rows, each from the other rows."""
    top = np.flatnonzero(top_level(per_sample.get("fidelity"), len(X)))
    if hasattr(model, "leave_one_out"):
        # Default Kriging's own method takes several fits, which a part of a model cannot afford.
        mean, std = getattr(model, "_quick_leave_one_out", model.leave_one_out)()
        return (mean, std) if len(mean) == len(top) else (mean[top], std[top])
    if len(top) < 2:
        return mean_and_std(model, X[top])
    return cross_validated(model, X, y, np.arange(len(top)) % FOLDS, **per_sample)


def cross_validated(
    model: BaseEstimator, X: Array, y: Array, folds: Array, **per_sample: Array | None
) -> tuple[Array, Array]:
    """As `held_out`, by refitting without each fold. `folds` labels the highest-fidelity rows."""
    top = np.flatnonzero(top_level(per_sample.get("fidelity"), len(X)))
    found = np.empty((2, len(top)))
    for fold in np.unique(folds):
        train = np.delete(np.arange(len(X)), top[folds == fold])
        given = {name: value[train] for name, value in per_sample.items() if value is not None}
        part = fitted(clone(model), X[train], y[train], **given)
        found[:, folds == fold] = mean_and_std(part, X[top[folds == fold]])
    return found[0], found[1]


@stored("named_inputs")
class Inputs:
    """Hands a fitted regressor, or its `predict`, the columns that it knows from among `names`."""

    def __init__(self, source: object, names: Names, what: str = "X") -> None:
        self.names = getattr(getattr(source, "__self__", source), "feature_names_in_", None)
        self.order = None
        if self.names is not None and names is not None:
            self.order = tables.positions(self.names, names, f"{what}, for the cheap model,")

    def __call__(self, X: Array) -> Any:
        return tables.as_frame(X if self.order is None else X[:, self.order], self.names)
