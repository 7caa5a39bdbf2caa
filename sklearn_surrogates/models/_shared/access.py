"""All that the optimizers, the plots and `io` may know of a model, beyond its public API."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._gp import FittedGP, Params
from sklearn_surrogates._gp.variants.field.assembly import Field
from sklearn_surrogates._gp.variants.field.selection import FieldValue
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.categories import Categories
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.field_gaps import FieldParts
from sklearn_surrogates.models._shared.kriging import KrigingBase, Resume, journal_record
from sklearn_surrogates.models._shared.scaling import UnitScaler


def check_arguments(model: BaseEstimator) -> None:
    """Refuse the bad arguments of one of our models, before there is data to fit it to."""
    if isinstance(model, Surrogate):
        model._check_params()


def trust_every_row(model: object) -> None:
    """Keep every Kriging in `model` from discounting a row as an outlier or as local noise."""
    if isinstance(model, BaseEstimator):
        if isinstance(model, KrigingBase) and "outliers" in model.get_params():
            model.set_params(outliers=False, uneven_noise=model.uneven_noise is True)
        model = list(model.get_params(deep=False).values())
    for part in model if isinstance(model, list | tuple) else []:
        trust_every_row(part)


def noiseless(model: BaseEstimator) -> BaseEstimator:
    """A fitted model whose std leaves out the noise of a new run, if it can tell the two apart."""
    if isinstance(model, Pipeline):
        return Pipeline([*model.steps[:-1], (model.steps[-1][0], noiseless(model[-1]))])
    if isinstance(model, KrigingBase) and model.uncertainty == "observation":
        model = copy(model)
        model._outputs = [output.with_uncertainty("latent") for output in model._outputs]
    return model


def narrowed(model: BaseEstimator, output: int | str) -> BaseEstimator:
    """A copy whose `predict` gives only that output, or for "max" a few that hold the largest.

    A model that cannot spare the others, or whose class may do more in `predict`, stays as it is.
    """
    if isinstance(model, Pipeline):
        return Pipeline([*model.steps[:-1], (model.steps[-1][0], narrowed(model[-1], output))])
    if type(model).__module__ != "sklearn_surrogates" or not isinstance(model, Surrogate):
        return model
    first, m = model._outputs[0], model._data.y.shape[1]
    node = None if isinstance(output, str) else int(output) % m
    kept: Any
    if isinstance(first, Field):
        kept = FieldValue(first, node)
    elif isinstance(first, FieldParts):
        kept, groups = copy(first), first.groups
        if node is None:
            kept.models = [narrowed(part, output) for part in first.models]
        else:
            place = np.count_nonzero(groups[:node] == groups[node])
            kept.models = [narrowed(first.models[groups[node]], int(place))]
        kept.groups = np.arange(len(kept.models))
    elif len(model._outputs) == m > 1 and node is not None:
        kept = model._outputs[node]
    else:
        return model
    model = copy(model)
    model._outputs, model._data = [kept], TrainingData(model._data.X, model._data.y[:, [node or 0]])
    return model


def outliers(model: Surrogate, output: int | str) -> Array:
    """Whether the model leaves out each of its rows; for "max", in any output."""
    is_outlier = np.zeros(len(model._data.y), dtype=bool)
    rows = getattr(model, "outliers_", is_outlier)
    if isinstance(rows, list):
        rows = np.concatenate(rows) if isinstance(output, str) else rows[output]
    is_outlier[rows] = True
    return is_outlier


def keeps_data(model: BaseEstimator) -> bool:
    return hasattr(model, "_data")


def training_data(model: Surrogate) -> TrainingData:
    """With categories as their codes."""
    check_is_fitted(model)
    return model._data


def categories(model: BaseEstimator) -> Categories | None:
    return model._categories if isinstance(model, Surrogate) else None


def expect_new_levels(model: BaseEstimator) -> BaseEstimator:
    """Keep `model` and its clones from warning of a category that they were not fitted to."""
    if isinstance(model, Surrogate):
        model._expects_new_levels = True
    return model


@contextmanager
def resuming(model: KrigingBase, resume: Resume) -> Iterator[None]:
    """Within this, a fit of `model` goes on as `resume` says."""
    model._resume = resume
    try:
        yield
    finally:
        model._resume = None


class KrigingFit(NamedTuple):
    """A Kriging model of one output."""

    process: FittedGP
    # From X to the inputs of the process: first the categories' codes, then the scaler.
    categories: Categories
    scaler: UnitScaler
    # The `journal_record` of each level, as `Resume` takes them.
    params: list[Params]
    # The log-likelihood of the standardized y, as Gano takes it: y's units then drop out.
    likelihood: float


def kriging_fit(model: KrigingBase) -> KrigingFit:
    (process,), (params,) = model._outputs, model._hyperparameters()
    levels = model._levels(process)
    params = [journal_record(level.spec, one) for level, one in zip(levels, params)]
    shapes = [level.posterior.gls.F.shape for level in levels]
    freedom = sum(n - q * (model.estimation != "ml") for n, q in shapes)
    likelihood = float(model.log_likelihood_ + freedom * np.log(model._data.y.std() or 1.0))
    return KrigingFit(process, model._categories, model._scaler, params, likelihood)


class Fitted(NamedTuple):
    """The parts that predict. X, with codes for its categories, goes through the scaler to each."""

    outputs: Sequence[Any]
    scaler: UnitScaler
    # Whether y had one dimension.
    is_flat: bool
    # Whether `AnyLevel` predicts a level that an output has no row of.
    pools_new_levels: bool


def fitted_parts(model: Surrogate) -> Fitted:
    check_is_fitted(model)
    return Fitted(model._outputs, model._scaler, model._flat, model._pools_new_levels)


def values_of(model: Surrogate, index: int) -> tuple[Array, Array]:
    """The X and y that one of those outputs was fitted to."""
    return model._values_of(index)


def predict_coded(model: Surrogate, X: Array) -> tuple[Array, Array]:
    """Mean and std at rows like those of `training_data`."""
    return model._predict(X, model._outputs, True)


def output_names(model: BaseEstimator) -> list[str] | None:
    return getattr(model, "_output_names", None)


def label_outputs(model: BaseEstimator, labels: list[str]) -> None:
    model._output_labels = labels


def output_labels(model: BaseEstimator) -> list[str]:
    return getattr(model, "_output_labels", None) or ["y"]


def output_label(model: BaseEstimator, output: int | str) -> str:
    """What the user's data called an output."""
    labels = output_labels(model)
    if isinstance(output, str):
        return "y" if len(labels) > 1 else labels[0]
    return str(labels[output if len(labels) > 1 else 0])
