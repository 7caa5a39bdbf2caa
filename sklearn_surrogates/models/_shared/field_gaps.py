"""A field whose nodes were not all recorded in every run."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.data import TrainingData

# Each part is a fit of its own, of a tenth of a second or more.
_MOST_PARTS = 1000


@stored("field_parts")
class FieldParts:
    """A field model for each set of nodes that share their gaps. No value is imputed."""

    def __init__(self, data: TrainingData, fit: Callable[[TrainingData], Any]) -> None:
        patterns, groups = np.unique(data.observed, axis=1, return_inverse=True)
        remedy = "Interpolate the gaps of each run, or drop the runs that have most."
        check_size("different patterns of gaps in y", patterns.shape[1], _MOST_PARTS, remedy)
        self.data, self.groups, self.models = data, groups.ravel(), []
        for k, rows in enumerate(patterns.T):
            nodes, runs = self.groups == k, data[rows]
            gradients = None if runs.gradients is None else runs.gradients[:, nodes]
            self.models.append(fit(replace(runs, y=runs.y[:, nodes], gradients=gradients)))
        self.n_components = max(model.n_components_ for model in self.models)

    def _joined(self, parts: list[Any], axis: int) -> Array:
        order = np.argsort(self.groups, kind="stable")
        return np.concatenate(parts, axis=axis).take(np.argsort(order), axis=axis)

    def mean(self, X: Array) -> Array:
        return self._joined([model.predict(X) for model in self.models], 1)

    def mean_and_std(self, X: Array) -> Array:
        return self._joined([model.predict(X, return_std=True) for model in self.models], 2)

    def interval(self, X: Array, confidence: float) -> Array:
        return self._joined([model.predict_interval(X, confidence) for model in self.models], 2)

    def gradient(self, X: Array) -> Array:
        return self._joined([model.predict_gradient(X) for model in self.models], 1)

    def leave_one_out(self) -> Array:
        data, parts = self.data, []
        observed = data.observed[data.top]
        for k, model in enumerate(self.models):
            moments = np.array(model.predict(data.X[data.top], return_std=True))
            moments[:, observed[:, np.argmax(self.groups == k)]] = model.leave_one_out()
            parts.append(moments)
        return self._joined(parts, 2)
