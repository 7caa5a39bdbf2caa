"""The columns that a surrogate is fitted to."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if

from sklearn_surrogates._space.space import Space
from sklearn_surrogates._utils.pipelines import at_final_step, final_step
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array


def scaled_features(space: Space, scaled: Array, one_hot: bool) -> Array:
    """Every variable in order and in the user's units; the logarithm of one with log=True.

    A category is its index or, for a surrogate that knows no categories, one-hot columns.
    """
    if not (one_hot and space.choices):
        return scaled
    levels = {j: np.arange(len(choices)) for j, choices in space.choices.items()}
    columns = (scaled[:, [j]] for j in range(scaled.shape[1]))
    return np.hstack([c == levels[j] if j in levels else c for j, c in enumerate(columns)]) * 1.0


class PointEncoder(Versioned, TransformerMixin, BaseEstimator):
    """The first step of ``result.surrogate`` in a study with named variables.

    It takes n points, as dicts or a DataFrame, to the (n, k) columns that the model was fitted to:
    the variables in order, the logarithm of one with ``log=True``, and a category as its index or
    one-hot. Only a study makes one: its constructor is private.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, Categorical
    >>> result = EGO({"a": (0, 1), "alloy": Categorical(["al", "ti"])}).run(lambda x: x["a"], 4)
    >>> result.surrogate[0].transform([{"alloy": "ti", "a": 0.5}])
    array([[0.5, 1. ]])
    """

    # The values of the runs that the model was fitted to, which give the plots their ranges.
    values_: Array | None = None

    def __init__(self, space: Space, one_hot: bool) -> None:
        self.space = space
        self.one_hot = one_hot

    def __repr__(self, N_CHAR_MAX: int = 700) -> str:
        return f"PointEncoder({self.space.names})"

    def __sklearn_is_fitted__(self) -> bool:
        return True

    def fit(self, X: Any, y: Any = None) -> Self:
        return self

    def transform(self, X: Any) -> Array:
        return self.features(self.space.parse(X)[0])

    def features(self, values: Array) -> Array:
        return scaled_features(
            self.space, self.space.scaled(self.space.settled(values)), self.one_hot
        )


class PointPipeline(Versioned, Pipeline):
    """``result.surrogate`` in a study with named variables: a :class:`PointEncoder`, and the model.

    It is a Pipeline that passes ``predict_interval`` on too. Only a study makes one.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO
    >>> result = EGO({"a": (0, 1)}, random_state=0).run(lambda x: x["a"] ** 2, 4)
    >>> lower, upper = result.surrogate.predict_interval([{"a": 0.5}])
    >>> lower.shape
    (1,)
    """

    @available_if(lambda self: hasattr(final_step(self), "predict_interval"))
    def predict_interval(self, X: Any, confidence: float = 0.95, **params: Any) -> Any:
        """As :meth:`sklearn_surrogates.Kriging.predict_interval`, at n points of the study."""
        model, X = at_final_step(self, X)
        return model.predict_interval(X, confidence, **params)
