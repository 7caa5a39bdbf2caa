"""A fitted model whose inputs follow given distributions."""

from inspect import signature
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._probability.distributions import (
    DistributionsLike,
    Marginals,
    n_distributions,
)
from sklearn_surrogates._space import PointEncoder
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.inspection._probe import Probe, check_output
from sklearn_surrogates.models._shared import access, members

# The most values that are predicted at a time, which matters for a field.
_MOST_VALUES = 2_000_000
# A model is trusted this share of its data's range beyond that data.
_MARGIN = 0.15


def _stand_in(model: BaseEstimator, distributions: DistributionsLike) -> Any:
    """A row with the columns of a model that has not kept its inputs."""
    names, count = getattr(model, "feature_names_in_", None), n_distributions(distributions)
    row = np.zeros((1, getattr(model, "n_features_in_", count)))
    return tables.as_frame(row, None if names is None else list(names))


class Scattered:
    """A model with random inputs. Its methods take standard normal coordinates Z, (n, d)."""

    def __init__(
        self, model: BaseEstimator, distributions: DistributionsLike, X: Any, output: int | str
    ) -> None:
        if hasattr(model, "__sklearn_tags__"):
            check_is_fitted(model)
        is_study = isinstance(model, Pipeline) and isinstance(model[0], PointEncoder)
        self.knows_data = X is not None or is_study or access.keeps_data(model)
        table = X if self.knows_data else _stand_in(model, distributions)
        self.probe = probe = Probe(access.noiseless(model), table, output)
        categories = {j: labels for j, labels in probe.levels.items() if j not in probe.flags}
        self.marginals = Marginals(distributions, probe.names, categories)
        last = members.final_step(model)
        last = last.estimators_[0] if is_study and hasattr(last, "estimators_") else last
        self.has_std = "return_std" in signature(last.predict).parameters
        width = probe.n_outputs(self.marginals.values(np.zeros((1, len(self.marginals)))))
        check_output(probe.output, width)
        self._chunk = max(_MOST_VALUES // width, 1)

    def _predicted(self, Z: Array, **options: bool) -> Array:
        X = self.marginals.values(Z)
        if (X[:, self.probe.log] <= 0).any():
            names = np.array(self.probe.names)[self.probe.log].tolist()
            raise ValueError(f"{names} have log=True, and need positive distributions.")
        chunks = np.split(X, range(self._chunk, len(X), self._chunk))
        found = np.concatenate([self.probe.predict(chunk, **options) for chunk in chunks], axis=-1)
        if not np.isfinite(found).all():
            raise ValueError(
                "The model predicts NaN or infinity for inputs that the distributions allow. "
                "Truncate them to where the model holds."
            )
        return found

    def mean(self, Z: Array) -> Array:
        return self._predicted(Z)

    def moments(self, Z: Array) -> Array:
        """Mean and std as two rows; the std is zero if the model has none."""
        if self.has_std:
            return self._predicted(Z, return_std=True)
        return np.array([self.mean(Z), np.zeros(len(Z))])

    def is_outside(self, Z: Array) -> Array:
        """Whether each point lies well outside the training data; False if that is not known."""
        X, probe = self.marginals.values(Z), self.probe
        if self.knows_data:
            runs = probe.X
            X, runs = (np.where(probe.log, np.log(np.where(probe.log, A, 1)), A) for A in (X, runs))
        elif isinstance(probe.model, Pipeline) and access.keeps_data(probe.model[-1]):
            runs, steps = access.training_data(probe.model[-1]).X, probe.model[:-1]
            X = tables.numbers(steps.transform(probe.table(X))) if len(steps) else X
        else:
            return np.zeros(len(Z), dtype=bool)
        low, high = runs.min(axis=0), runs.max(axis=0)
        margin = _MARGIN * (high - low) + 1e-9 * np.abs(low)
        return ((X < low - margin) | (X > high + margin)).any(axis=1)
