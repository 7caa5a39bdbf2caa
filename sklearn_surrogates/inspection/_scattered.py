"""A fitted model whose inputs follow given distributions."""

import warnings
from inspect import signature
from typing import Any

import numpy as np
from scipy.special import ndtr
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._probability.distributions import (
    DistributionsLike,
    Marginals,
    is_by_position,
    n_distributions,
)
from sklearn_surrogates._probability.joint import Joint, default_names
from sklearn_surrogates._space import PointEncoder
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.inspection._probe import Probe, check_output
from sklearn_surrogates.models._shared import access, members

# The most values that are predicted at a time, which matters for a field.
_MOST_VALUES = 2_000_000
# A model is trusted this share of its data's range beyond that data.
_MARGIN = 0.15
# A warning is due if this share of the inputs' mass, or of an event's, lies outside the data.
_OF_THE_INPUTS, _OF_THE_EVENT = 0.05, 0.5
# A tail is heavy if it gives a sample's variance this relative error, with a kurtosis above this.
_VARIANCE_ERROR, _KURTOSIS = 0.12, 30


def _stand_in(model: BaseEstimator, distributions: DistributionsLike) -> Any:
    """A row with the columns of a model that has not kept its inputs."""
    names, count = getattr(model, "feature_names_in_", None), n_distributions(distributions)
    row = np.zeros((1, getattr(model, "n_features_in_", count)))
    return tables.as_frame(row, None if names is None else list(names))


def warn_if_outside(of_the_inputs: float, of_the_event: float = 0, stacklevel: int = 3) -> None:
    if of_the_inputs > _OF_THE_INPUTS or of_the_event > _OF_THE_EVENT:
        is_event = of_the_inputs <= _OF_THE_INPUTS
        share, what = (
            (of_the_event, "the rare event") if is_event else (of_the_inputs, "the inputs")
        )
        warnings.warn(
            f"{share:.0%} of the weight of {what} lies outside the training data, where the model "
            "extrapolates. Add runs there: AdaptiveSampling takes the same distributions.",
            UserWarning,
            stacklevel=stacklevel,
        )


def warn_if_heavy(squares: Array, what: str, stacklevel: int = 3) -> None:
    """`squares` are the terms that a variance is the mean of."""
    if (total := squares.sum()) > 0:
        error = np.linalg.norm(squares / total)
        if error > _VARIANCE_ERROR and error**2 * len(squares) > _KURTOSIS:
            warnings.warn(
                f"The output has a heavy tail: one sample of {len(squares)} carries "
                f"{squares.max() / total:.0%} of its variance, so {what} may be far off. Raise "
                "n_samples, or model its logarithm.",
                UserWarning,
                stacklevel=stacklevel,
            )


class Scattered:
    """A model with random inputs, which without `distributions` are uniform over their ranges.

    Z (n, d) are independent standard normal coordinates, and X the inputs as a `Probe` takes them.
    """

    def __init__(
        self, model: BaseEstimator, distributions: DistributionsLike | None, X: Any, output: Any
    ) -> None:
        if hasattr(model, "__sklearn_tags__"):
            check_is_fitted(model)
        is_study = isinstance(model, Pipeline) and isinstance(model[0], PointEncoder)
        self.knows_data = X is not None or is_study or access.keeps_data(model)
        table = X if self.knows_data or distributions is None else _stand_in(model, distributions)
        self.probe = probe = Probe(access.noiseless(model), table, output)
        self.names, self.marginals = list(probe.names), None
        if distributions is not None:
            self.marginals = Marginals(distributions, probe.names, probe.choices)
        is_unnamed = self.names == default_names(self.d)
        if is_unnamed and isinstance(distributions, Joint):
            is_renamed = is_by_position(distributions, self.names)
            self.names = distributions.names if is_renamed else self.names
        last = members.final_step(model)
        last = last.estimators_[0] if is_study and hasattr(last, "estimators_") else last
        self.has_std = "return_std" in signature(last.predict).parameters
        centre = self.inputs(np.zeros((1, self.d)))
        self.n_outputs = probe.n_outputs(centre)
        check_output(probe.output, self.n_outputs)
        self._chunk = max(_MOST_VALUES // probe.n_predicted(centre), 1)

    @property
    def d(self) -> int:
        return len(self.names)

    @property
    def correlation(self) -> Array:
        """Of the inputs' normal scores."""
        root = self.scores(np.eye(self.d))
        return root.T @ root

    def scores(self, Z: Array) -> Array:
        return Z if self.marginals is None else self.marginals.scores(Z)

    def at_scores(self, scores: Array) -> Array:
        if self.marginals is None:
            return self.probe.uniform(np.minimum(ndtr(scores), 1 - 1e-12))
        X = self.marginals.at_scores(scores)
        if (X[:, self.probe.log] <= 0).any():
            names = np.array(self.probe.names)[self.probe.log].tolist()
            raise ValueError(f"{names} have log=True, and need positive distributions.")
        return self.probe.from_draws(X)

    def inputs(self, Z: Array) -> Array:
        return self.at_scores(self.scores(Z))

    def _predicted(self, X: Array, return_std: bool) -> Array:
        chunks = np.split(X, range(self._chunk, len(X), self._chunk))
        parts = [self.probe.predict(chunk, return_std) for chunk in chunks]
        if not np.isfinite(found := np.concatenate(parts, axis=int(return_std))).all():
            raise ValueError(
                "The model predicts NaN or infinity for inputs that the distributions allow. "
                "Truncate them to where the model holds."
            )
        return found

    def mean(self, X: Array) -> Array:
        return self._predicted(X, False)

    def moments(self, X: Array) -> Array:
        """Mean and std as two rows; the std is zero if the model has none."""
        if self.has_std:
            return self._predicted(X, True)
        return np.array([mean := self.mean(X), np.zeros(mean.shape)])

    def is_outside(self, X: Array) -> Array:
        """Whether each point lies well outside the training data; False if that is not known."""
        probe = self.probe
        if self.marginals is None:
            return np.zeros(len(X), dtype=bool)
        if self.knows_data:
            runs = probe.X
            X, runs = (np.where(probe.log, np.log(np.where(probe.log, A, 1)), A) for A in (X, runs))
        elif isinstance(probe.model, Pipeline) and access.keeps_data(probe.model[-1]):
            runs, steps = access.training_data(probe.model[-1]).X, probe.model[:-1]
            X = tables.numbers(steps.transform(probe.table(X))) if len(steps) else X
        else:
            return np.zeros(len(X), dtype=bool)
        low, high = runs.min(axis=0), runs.max(axis=0)
        margin = _MARGIN * (high - low) + 1e-9 * np.abs(low)
        return ((X < low - margin) | (X > high + margin)).any(axis=1)
