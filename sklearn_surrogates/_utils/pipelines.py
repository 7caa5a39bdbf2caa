"""The model at the end of a Pipeline, which may be nested."""

from typing import Any

from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline


def final_step(estimator: BaseEstimator) -> BaseEstimator:
    return final_step(estimator[-1]) if isinstance(estimator, Pipeline) else estimator


def at_final_step(estimator: BaseEstimator, X: Any) -> tuple[BaseEstimator, Any]:
    """The last step of a Pipeline, and X as that step receives it."""
    while isinstance(estimator, Pipeline):
        X = estimator[:-1].transform(X) if len(estimator) > 1 else X
        estimator = estimator[-1]
    return estimator, X
