"""What a stored object answers, as plain data: once when it is pickled, and again when it loads.

It needs only the public API, and imports under every release.
"""

import dataclasses
import inspect

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from sklearn_surrogates import optimize

# Where the journal of a sample lay when its optimizer was pickled.
JOURNAL_FOLDER = "/tmp/stored_study"


def table(X):
    """An array as it is, and a dict of columns as a DataFrame whose text is categorical."""
    if not isinstance(X, dict):
        return X
    return pd.DataFrame(
        {k: pd.Categorical(v) if isinstance(v[0], str) else v for k, v in X.items()}
    )


def plain(item):
    """`item` as numbers, text, arrays, lists and dicts. Any other object is its class's name."""
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    if isinstance(item, np.ndarray):
        return item.tolist() if item.dtype.kind in "OU" else item
    if item is None or isinstance(item, str | int | float | np.generic):
        return item
    if dataclasses.is_dataclass(item) and not isinstance(item, BaseEstimator):
        names = [field.name for field in dataclasses.fields(item) if field.name[0] != "_"]
        return {name: plain(getattr(item, name)) for name in names if name != "function"}
    return getattr(item, "__name__", type(item).__name__)


def held_out(model):
    """From what is stored. A leave-one-out that fits again would test today's search instead."""
    return getattr(model, "_quick_leave_one_out", model.leave_one_out)()


def of_model(model, Z):
    Z = table(Z)
    mean, std = model.predict(Z, return_std=True)
    found = {"mean": np.asarray(mean), "std": np.asarray(std)}
    found["gradient"] = model.predict_gradient(Z)
    found["held_out"], found["held_out_std"] = map(np.asarray, held_out(model))
    arguments = inspect.signature(model.predict).parameters
    if "return_cov" in arguments and getattr(model, "approximation", "") != "vecchia":
        found["covariance"] = model.predict(Z, return_cov=True)[1]
    if "fidelity" in arguments:
        found["cheap_mean"] = np.asarray(model.predict(Z, fidelity=0))
    fitted = [name for name in dir(model) if name[-1] == "_" and name[0] != "_"]
    fitted = {name: plain(getattr(model, name)) for name in fitted if hasattr(model, name)}
    # The keys of these two are documented as free to change.
    found["fitted"] = {k: v for k, v in fitted.items() if not k.startswith("hyperparameters")}
    return found | {"arguments": plain(model.get_params(deep=False))}


def of_result(result, points):
    found = plain(dict(result.items()))
    return found | {"mean": np.asarray(result.surrogate.predict(points))}


def of_value(item):
    """Of anything that is neither a fitted regressor nor a study."""
    found = {"class": type(item).__name__}
    X = np.linspace(0.1, 0.9, 12).reshape(6, 2)
    if isinstance(item, BaseEstimator):
        found["arguments"] = plain(item.get_params(deep=False))
    elif isinstance(item, Exception):
        found["message"] = str(item)
    else:
        found["fields"] = plain(item)
    if hasattr(item, "components_"):
        found["transformed"] = item.transform(X)
    if hasattr(item, "split"):
        found["folds"] = plain(list(item.split(X, groups=np.array([0, 1, 1, 0, 1, 1]))))
    if hasattr(item, "evaluate"):
        found["values"] = plain(item.evaluate(np.mean(item.bounds, axis=1)[None]))
    if hasattr(item, "rvs"):
        found["draws"] = [item.names, item.correlation, item.rvs(5, random_state=0)]
    if hasattr(item, "quantile"):
        found["median"] = item.quantile(0.5)
    if isinstance(item, optimize.InfillCriterion):
        found["utility"] = plain(item.log_utility(*X.T, 0.5))
    return found
