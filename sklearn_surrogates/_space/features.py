"""The columns that a surrogate is fitted to."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin

from sklearn_surrogates._space.space import Space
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
