"""Which objects are models of this library, and how to speak of one that is not."""

from functools import cache
from importlib import import_module
from inspect import isroutine
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._utils.pipelines import final_step


def release() -> str:
    return import_module("sklearn_surrogates").__version__


@cache
def estimators() -> dict[str, type]:
    """Our public estimators, by name."""
    package = import_module("sklearn_surrogates")
    listed = {name: getattr(package, name) for name in package.__all__}
    return {name: item for name, item in listed.items() if isinstance(item, type)}


def is_ours(item: object) -> bool:
    """A user's subclass is not, since its methods may do anything."""
    return estimators().get(type(item).__name__) is type(item)


def described(item: Any) -> str:
    if isroutine(item) or isinstance(item, np.ufunc):
        return f"the function {item.__name__}"
    bases = [name for name, cls in estimators().items() if isinstance(item, cls)]
    origin = f", a subclass of {bases[0]}" if bases and not is_ours(item) else ""
    return f"of type {type(item).__name__}{origin}"


def check_model(model: Any, verb: str) -> None:
    """Refuse all but a fitted model of ours, alone or at the end of a Pipeline."""
    is_pipeline = isinstance(model, Pipeline) and len(model) > 0
    last = final_step(model) if is_pipeline else model
    if is_ours(last):
        check_is_fitted(last)
        return
    if isinstance(last, dict) and "surrogate" in last:
        remedy = "Pass result.surrogate."
    elif hasattr(last, "ask"):
        remedy = "Pass its result().surrogate. A journal keeps the study itself."
    elif hasattr(last, "best_estimator_"):
        remedy = "Pass its best_estimator_."
    elif hasattr(last, "regressor_"):
        remedy = (
            "Let Kriging(output_warp=...) transform y. Or pass its regressor_, which predicts the "
            "transformed y, and undo the transform yourself."
        )
    else:
        remedy = "Pass a fitted model of sklearn_surrogates itself, or use pickle for this one."
    part = "the last step of the Pipeline" if is_pipeline else "model"
    raise ValueError(f"Cannot {verb} {part}, which is {described(last)}. {remedy}")
