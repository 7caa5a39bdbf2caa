"""The classes of scikit-learn that may be part of a model, as their public API shows them."""

import warnings
from copy import copy
from inspect import signature
from typing import Any, NamedTuple

import numpy as np
from sklearn import preprocessing
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.svm import SVR, NuSVR

from sklearn_surrogates._space import PointPipeline
from sklearn_surrogates.io._ours import described


class Known(NamedTuple):
    """Lists of names. An argument in neither list must have its default."""

    arguments: str
    # The attributes of a fit, besides the inputs' number and names. None if it must not be fitted.
    attributes: str | None = ""
    # Arguments that do not change the values of a fitted step.
    ignored: str = ""


_PIPELINE = Known("steps verbose", ignored="memory")
KNOWN: dict[type, Known] = {
    Pipeline: _PIPELINE,
    PointPipeline: _PIPELINE,
    FrozenEstimator: Known("estimator"),
    ColumnTransformer: Known(
        "transformers remainder sparse_threshold n_jobs transformer_weights verbose "
        "verbose_feature_names_out",
        "sparse_output_",
        ignored="force_int_remainder_cols",
    ),
    preprocessing.StandardScaler: Known(
        "copy with_mean with_std", "mean_ var_ scale_ n_samples_seen_"
    ),
    preprocessing.MinMaxScaler: Known(
        "feature_range copy clip", "min_ scale_ data_min_ data_max_ data_range_ n_samples_seen_"
    ),
    preprocessing.MaxAbsScaler: Known("copy", "scale_ max_abs_ n_samples_seen_"),
    preprocessing.RobustScaler: Known(
        "with_centering with_scaling quantile_range copy unit_variance", "center_ scale_"
    ),
    preprocessing.Normalizer: Known("norm copy"),
    preprocessing.PowerTransformer: Known("method standardize copy", "lambdas_"),
    preprocessing.QuantileTransformer: Known(
        "n_quantiles output_distribution ignore_implicit_zeros subsample random_state copy",
        "n_quantiles_ quantiles_ references_",
    ),
    preprocessing.FunctionTransformer: Known(
        "func inverse_func validate accept_sparse check_inverse feature_names_out"
    ),
    preprocessing.OneHotEncoder: Known(
        "categories drop sparse_output dtype handle_unknown", "categories_"
    ),
    preprocessing.OrdinalEncoder: Known(
        "categories dtype handle_unknown unknown_value encoded_missing_value", "categories_"
    ),
    PCA: Known(
        "n_components copy whiten svd_solver tol iterated_power n_oversamples "
        "power_iteration_normalizer random_state",
        "components_ explained_variance_ explained_variance_ratio_ singular_values_ mean_ "
        "n_components_ n_samples_ noise_variance_",
    ),
    # The solvers within SupportVectorRegressor, which keeps only their arguments.
    SVR: Known("kernel C epsilon tol max_iter", None),
    NuSVR: Known("kernel C nu tol max_iter", None),
}
# What a FunctionTransformer may apply, each with its inverse.
FUNCTIONS: dict[Any, Any] = {
    np.log: np.exp,
    np.exp: np.log,
    np.log1p: np.expm1,
    np.expm1: np.log1p,
    np.log10: lambda x: 10.0**x,
    np.log2: np.exp2,
    np.sqrt: np.square,
}
OTHER_STEPS = "Apply it to X yourself, before the model"


def objection(step: Any) -> str | None:
    """What keeps a step of a `KNOWN` class from being rebuilt, with the remedy."""
    known, name = KNOWN[type(step)], type(step).__name__
    if known.attributes is None and hasattr(step, "n_features_in_"):
        return f"a fitted {name}. Use SupportVectorRegressor"
    if isinstance(step, preprocessing.FunctionTransformer):
        for function in filter(None, [step.func, step.inverse_func]):
            if not (isinstance(function, np.ufunc) and function in FUNCTIONS):
                names = ", ".join(f"np.{one.__name__}" for one in FUNCTIONS)
                return f"a {name} of code: {described(function)}. Use one of {names}"
    listed = f"{known.arguments} {known.ignored}".split()
    for argument, usual in signature(type(step)).parameters.items():
        if argument not in listed and repr(value := getattr(step, argument)) != repr(usual.default):
            return f"a {name} with {argument}={value!r}. Leave that at its default"
    return None


def hides_a_scaler(step: Any) -> bool:
    is_power = type(step) is preprocessing.PowerTransformer
    return is_power and step.standardize and hasattr(step, "lambdas_")


def in_the_open(step: Any) -> Any:
    """`step`; or if it hides a scaler, an equal Pipeline whose attributes are all public."""
    if not hides_a_scaler(step):
        return step
    power, d = copy(step).set_params(standardize=False), step.n_features_in_
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the rows have no names
        # The scaler is a line. Of these points, the two that are farthest apart on it fix it best.
        X = np.vstack([np.ones(d), np.full(d, 2.0), step.inverse_transform(np.zeros((1, d)))])
        table, after = power.transform(X.copy()), np.asarray(step.transform(X.copy()))
    # Fitted for the names of the columns, if `set_output` makes a table of them.
    scaler, before = preprocessing.StandardScaler().fit(table), np.asarray(table)
    scaler.scale_ = np.ptp(before, axis=0) / np.ptp(after, axis=0)
    scaler.mean_, scaler.var_ = before[2] - scaler.scale_ * after[2], scaler.scale_**2
    return make_pipeline(power, scaler)


def columns_of(transformer: ColumnTransformer) -> list[tuple[str, Any, list[int]]]:
    """Each fitted part with its name and the positions of its inputs. The remainder is last."""
    names = list(getattr(transformer, "feature_names_in_", []))
    every, found = np.arange(transformer.n_features_in_), list[tuple[str, Any, list[int]]]()
    for name, part, columns in transformer.transformers_:
        if name == "remainder":
            columns = np.setdiff1d(every, [j for *_, taken in found for j in taken])
        elif isinstance(columns, slice):
            start, stop = columns.start, columns.stop
            start = names.index(start) if isinstance(start, str) else start
            stop = names.index(stop) + 1 if isinstance(stop, str) else stop
            columns = every[start : stop : columns.step]
        columns = [names.index(c) if isinstance(c, str) else c for c in np.ravel(columns).tolist()]
        found.append((name, part, every[columns].tolist()))
    return found
