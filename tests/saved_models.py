"""Fitted models for the tests of `io`, each with points to ask it about."""

import pickle
import warnings
from functools import cache
from pathlib import Path

import answers
import numpy as np
import pandas as pd
from sklearn import preprocessing as pre
from sklearn.compose import ColumnTransformer, make_column_selector, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline, make_pipeline

import sklearn_surrogates as ss
from sklearn_surrogates._utils.pipelines import at_final_step

DATA = Path(__file__).parent / "data"
# These hold a function or a subclass of the user's.
WITH_CODE = ("trend_callable", "subclass_kriging", "subclass_rbf", "scaled_ratio")
WITH_CODE += ("mapping_shift", "mapping_diagonal", "mapping_affine")
# These differ from others only in how they were fitted.
ALIKE = ("replicates", "no_search", "reml", "tested", "aicc", "outliers", "paper", "trend_linear")
ALIKE += ("named_S", "named_P", "named_M", "named_R", "outputs_S", "outputs_P", "outputs_M")
ALIKE += ("n_gaussian", "matern52", "warp_None", "categories_Blind", "field_kriging", "svr_linear")
PICKLED = [
    *sorted(path.stem for path in (DATA / "pickles_v2").glob("model_*")),
    *["Kriging", "CoKriging", "GradientEnhancedKriging", "FieldSurrogate", "ScaledSurrogate"],
    *["SpaceMapping", "SurrogateEnsemble", "job_conditions", "job_costs", "job_calibration"],
    *(f"outcome_{name}" for name in ("default", "mixed", "front", "own_pipeline", "accuracy")),
]
PICKLED = [name for name in PICKLED if not any(part in name for part in WITH_CODE + ALIKE)]


def unpickled(name, version=2):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of another release of scikit-learn
        item, then = pickle.loads((DATA / f"pickles_v{version}" / f"{name}.pickle").read_bytes())
    if "Z" in then:
        return item, answers.table(then["Z"])
    return then.get("result", item).surrogate, then.get("points") or [then["point"]]


def frame(n=24, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(
        {
            "span": rng.uniform(8, 12, n),
            "alloy": np.resize(["ti", "al", "mg"], n),
            "rate": 10 ** rng.uniform(-3, 1, n),
            "ribs": np.resize([4, 2, 8, 2], n),
            "twist": rng.uniform(-3, 1, n),
        }
    )


def lift(X):
    X = pd.DataFrame(X, columns=frame().columns).infer_objects()
    offsets = X["alloy"].map({"ti": 0, "al": 1, "mg": 3}).astype(float)
    return np.sin(X["span"] / 2) + 0.3 * np.log(X["rate"]) + X["twist"] / X["ribs"] + offsets


def quick(**arguments):
    return ss.Kriging("matern52", n_restarts=0, input_warp=None, noise=1e-4, **arguments)


def numbers(X):
    return X[["span", "rate", "twist"]]


def positive(X):
    return X[["span", "rate"]].to_numpy()


def _cheap_model():
    X = frame(30, seed=5)
    return ss.PolynomialRegressor(1).fit(X[["twist", "alloy", "span"]], 0.8 * lift(X) + 9)


def _scaled(*steps, columns=numbers):
    return lambda: (make_pipeline(*steps, ss.PolynomialRegressor(2)), columns)


def _by_name():
    logarithm = make_pipeline(
        pre.FunctionTransformer(np.log, feature_names_out="one-to-one"), pre.MinMaxScaler()
    )
    parts = [
        ("hot", pre.OneHotEncoder(drop="first"), ["alloy", "ribs"]),
        ("log", logarithm, ["rate"]),
        ("scaled", pre.StandardScaler(), slice("twist", "twist")),
    ]
    first = ColumnTransformer(parts, remainder="passthrough", transformer_weights={"log": 2.0})
    return Pipeline([("columns", first), ("skipped", "passthrough"), ("model", quick())]), None


def _by_position():
    parts = [("codes", pre.OrdinalEncoder(), [1]), ("gone", "drop", [False] * 3 + [True, False])]
    first = ColumnTransformer(parts, remainder=pre.RobustScaler())
    return make_pipeline(first, quick(categorical_features=[0])), pd.DataFrame.to_numpy


def _with_frames():
    first = make_column_transformer(
        (pre.StandardScaler(), make_column_selector(dtype_include=float)),
        ("passthrough", ["alloy"]),
    )
    return make_pipeline(first, ss.RBFRegressor("cubic")).set_output(transform="pandas"), None


def _one_hot_alone():
    encoder = pre.OneHotEncoder(
        categories=[["mg", "ti", "al", "steel"], [2, 4, 8]], sparse_output=False
    )
    model = make_pipeline(encoder, pre.StandardScaler(), ss.PolynomialRegressor(1))
    return model, lambda X: X[["alloy", "ribs"]]


# Each gives an unfitted model, and what it takes of a `frame`.
BUILT = {
    "standard": _scaled(pre.StandardScaler(), pre.StandardScaler(with_mean=False, copy=False)),
    "min_max": _scaled(pre.MinMaxScaler((-1, 2), clip=True), pre.MaxAbsScaler()),
    "robust": _scaled(pre.RobustScaler(unit_variance=True)),
    "yeo_johnson": _scaled(pre.PowerTransformer()),
    "box_cox": _scaled(pre.PowerTransformer("box-cox", standardize=False), columns=positive),
    "functions": _scaled(
        *map(pre.FunctionTransformer, [np.sqrt, np.log1p, None, np.log10]), columns=positive
    ),
    "norms": _scaled(pre.Normalizer("max"), pre.StandardScaler(), pre.Normalizer()),
    "quantiles": _scaled(pre.QuantileTransformer(n_quantiles=10)),
    "pca": _scaled(pre.StandardScaler(), PCA(2, whiten=True)),
    "subspace": _scaled(ss.ActiveSubspace(2, surrogate=ss.PolynomialRegressor(2))),
    "by_name": _by_name,
    "by_position": _by_position,
    "with_frames": _with_frames,
    "one_hot_alone": _one_hot_alone,
    "numeric_labels": lambda: (
        quick(categorical_features=["ribs"], random_state=np.random.default_rng(0)),
        None,
    ),
    "frozen_cheap": lambda: (
        ss.ScaledSurrogate(
            FrozenEstimator(_cheap_model()),
            scaling="multiplicative",
            correction=quick(random_state=np.random.RandomState(0)),
        ),
        None,
    ),
    "mapped_cheap": lambda: (
        ss.SpaceMapping(ss.RBFRegressor().fit(positive(frame()), lift(frame())), mapping="shift"),
        positive,
    ),
    "clusters": lambda: (
        ss.MLSRegressor(1, width=0.5),
        lambda X: X[["span"]].round() + X[["span"]] / 1e4,
    ),
}


@cache
def fitted(name):
    """Shared by the tests, so none may change it."""
    if name not in BUILT:
        return unpickled(name)
    model, columns = BUILT[name]()
    X, Z = ((columns or pd.DataFrame)(one) for one in (frame(), frame(9, seed=1)))
    return model.fit(X, lift(frame()).rename("lift")), Z


def answers_of(model, Z):
    found = dict(zip(["mean", "std"], model.predict(Z, return_std=True)))
    model, X = at_final_step(model, Z)
    found |= {"interval": model.predict_interval(X, 0.9), "gradient": model.predict_gradient(X)}
    return {key: np.asarray(values) for key, values in found.items()}
