"""What every surrogate shares: checking, scaling, several outputs, and prediction in chunks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin, clone
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._gp import Observations
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.checks import check_confidence, unchanged_on_error, validate_data
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Names
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.categories import Categories
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.new_levels import AnyLevel, interval_of
from sklearn_surrogates.models._shared.scaling import UnitScaler

# Query points times training rows in one chunk: small enough to stay in the processor's cache.
_CHUNK_ELEMENTS = 2**16
_LEAST_CHUNK = 200
# Each output has a model of its own, which takes a hundredth of a second at the least.
_MOST_OUTPUTS = 5000


class OutputModel(Protocol):
    """The fitted model of one output. It takes scaled inputs and answers in the units of y.

    One whose errors are not normal also has `interval(U, confidence)`, which returns both ends.
    """

    def mean(self, U: Array) -> Array: ...

    def mean_and_std(self, U: Array) -> tuple[Array, Array]: ...

    def gradient(self, U: Array) -> Array: ...

    def leave_one_out(self) -> tuple[Array, Array]: ...


class Surrogate(Versioned, MultiOutputMixin, RegressorMixin, BaseEstimator, ABC):
    """A subclass checks its arguments and fits one output; the rest is done here."""

    __metadata_request__predict = {"return_std": True}

    _outputs: Sequence[Any]
    _output_limit = _MOST_OUTPUTS

    # An argument of the Kriging family only.
    categorical_features: ArrayLike | None = "from_dtype"
    _categories = Categories()
    # Whether AnyLevel predicts a level that has no rows. If not, Kriging's kernel does.
    _pools_new_levels = False
    # Set by a model or a study that uses this one as a part, and kept by clones: the categories
    # whose codes it hands over, and whether it asks about new levels on purpose.
    _given_categories: Categories | None = None
    _expects_new_levels = False

    def __sklearn_clone__(self) -> Self:
        other = super().__sklearn_clone__()
        kept = ("_given_categories", "_expects_new_levels")
        vars(other).update({name: vars(self)[name] for name in kept if name in vars(self)})
        return other

    @abstractmethod
    def _check_params(self) -> None: ...

    @abstractmethod
    def _fit_output(self, data: Observations, index: int) -> OutputModel: ...

    def _publish(self) -> None:
        """Set the public attributes from `_outputs`."""

    def _make_scaler(self, X: Array) -> UnitScaler:
        return UnitScaler(X, self._categories.sizes)

    def _member(self, estimator: BaseEstimator, categories: Categories | None = None) -> Any:
        """An unfitted copy of `estimator` that takes X with the codes of our categories."""
        member, categories = clone(estimator), categories or self._categories
        if not categories.levels:
            return member
        if not isinstance(member, Surrogate):
            return members.one_hot_encoded(member, list(categories.levels))
        member._given_categories = categories
        return member

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units. A column of text is a category.
        y : array-like of shape (n,) or (n, m)
            Outputs, each modelled on its own. Of several, each skips the rows where it is NaN.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y)

    def _fit(self, X: ArrayLike, y: ArrayLike, **per_sample: ArrayLike | None) -> Self:
        with unchanged_on_error(self):
            self._check_params()
            data = self._validated(X, y, reset=True, **per_sample)
            with blas_threads(data.n_observations):
                self._fit_data(data)
            self._publish()
        return self

    def _validated(self, X: Any, y: Any, reset: bool, **per_sample: Any) -> TrainingData:
        if reset:
            self._output_names = tables.names_in(y) if tables.is_frame(y) else None
            self._output_labels = tables.column_labels(y)
        elif not hasattr(y, "name"):  # the labels of a Series are those of its rows
            y = tables.in_order(y, self._output_names, "y")
        X, y = tables.as_table(X, None if reset else self._input_names), tables.unmasked(y)
        if reset:
            features, given = self.categorical_features, self._given_categories
            self._categories = Categories.of_training_table(X, features, given)
            self._pools_new_levels = not self._expects_new_levels
        # scikit-learn refuses NaN in y, so of several outputs it sees only the number of rows.
        several = tables.n_columns(y) > 1
        stand_in = np.zeros(len(y)) if several else y
        X, single = self._as_numbers(X, stand_in, reset=reset, multi_output=True, copy=True)
        try:
            y = tables.numbers(y if several else single)
        except ValueError as error:
            raise ValueError(f"y must hold numbers, with NaN in a gap: {error}.") from None
        if (np.abs(y) > 1e150).any() or (not several and np.isnan(y).any()):
            raise ValueError(
                "y has NaN, infinity or a value beyond 1e150. Drop those rows, or rescale y."
            )
        check_size("outputs", y[0].size, self._output_limit, "Use FieldSurrogate for so many.")
        data = TrainingData.checked(X, y, self._input_names, self._output_names, **per_sample)
        if reset:
            self._flat = y.ndim == 1
            self._check_outputs_have_values(data.observed, "")
            self._check_outputs_have_values(data.observed[data.top], " at the highest fidelity")
        return data

    def _as_numbers(self, X: Any, *y: Any, **options: bool) -> Any:
        """X with codes for its categories, and y if it is given, after scikit-learn's checks."""
        try:
            return validate_data(self, self._categories.encode(X), *y, dtype=float, **options)
        except ValueError as error:
            if "could not convert" in str(error):
                self._categories.check_numbers(X)
            raise

    def _check_outputs_have_values(self, observed: Array, where: str) -> None:
        if len(empty := np.flatnonzero(~observed.any(axis=0))):
            name = repr(self._output_names[empty[0]]) if self._output_names else empty[0]
            raise ValueError(
                f"Output {name} of y has no value{where}, only NaN. Drop that column, or add runs."
            )

    def _fit_data(self, data: TrainingData) -> None:
        self._data, self._scaler = data, self._make_scaler(data.X)
        self._outputs = [self._fit_output(o, k) for k, o in enumerate(data.scaled(self._scaler))]

    def _each(self, values: Sequence[Any]) -> Any:
        """A fitted attribute: the value of the only output, or the values of all."""
        if self._flat:
            return values[0]
        return np.array(values) if isinstance(values[0], float | np.ndarray) else list(values)

    def _each_rows(self, indices: Sequence[Array]) -> Any:
        """A fitted attribute of positions in X, from positions among each output's own rows."""
        rows = [self._data.rows_of(k)[own] for k, own in enumerate(indices)]
        return rows[0] if self._flat else rows

    def _stacked(self, parts: Sequence[Array], axis: int = 1) -> Array:
        return parts[0] if self._flat else np.stack(parts, axis=axis)

    @property
    def _input_names(self) -> Names:
        return getattr(self, "feature_names_in_", None)

    def _feature_names(self) -> list[str]:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def _column_names(self) -> list[str]:
        """The name of each column of U. That of a level is like "alloy[steel]"."""
        names, levels = [], self._categories.levels
        for j, name in enumerate(self._feature_names()):
            names += [name, *(f"{name}[{label}]" for label in levels.get(j, ()))]
        return names

    def _query(self, X: ArrayLike) -> Array:
        # scikit-learn's checks take longer than one prediction, and a plain array needs few.
        if type(X) is np.ndarray and X.dtype == float and X.size and self._input_names is None:
            fits = "_outputs" in vars(self) and X.shape[1:] == (self.n_features_in_,)
            if fits and self._categories.encode(X) is X and np.isfinite(X).all():
                return X
        check_is_fitted(self)
        table = tables.as_table(X, self._input_names)
        X = self._as_numbers(table, reset=False)
        if not self._expects_new_levels and (X[:, list(self._categories.levels)] < 0).any():
            self._categories.warn_of_unknown(table)
        return X

    def _values_of(self, index: int) -> tuple[Array, Array]:
        """The X and y that an output model was fitted to."""
        rows = self._data.rows_of(index)
        return self._data.X[rows], self._data.y[rows, index]

    def _with_scaling(
        self, X: Array, outputs: Sequence[OutputModel]
    ) -> tuple[Sequence[Any], Callable[[Array], Array]]:
        """Output models that can answer for every row of X, and the map to their inputs."""
        if self._categories.levels and self._pools_new_levels:
            columns = np.array(list(self._categories.levels))
            pooled = [
                AnyLevel(output, self._scaler, columns, *self._values_of(k))
                for k, output in enumerate(outputs)
            ]
            if any(output.is_new(X).any() for output in pooled):
                return pooled, np.asarray
        return outputs, self._scaler.transform

    def _chunked(
        self,
        X: Array,
        outputs: Sequence[OutputModel],
        method: Callable[[OutputModel, Array], Sequence[Array]],
    ) -> list[Array]:
        """The arrays that `method` gives for an output and scaled rows, over all of both."""
        n = len(self._data.X)
        size = max(_CHUNK_ELEMENTS // (n + 10 * X.shape[1]), _LEAST_CHUNK)
        results: list[Array] = []
        outputs, scaled = self._with_scaling(X, outputs)
        # One row needs no product of matrices, and so no limit on their threads.
        with blas_threads(n) if len(X) > 1 else nullcontext():
            for start in range(0, len(X), size):
                U = scaled(X[start : start + size])
                parts = [self._stacked(part) for part in zip(*[method(o, U) for o in outputs])]
                if len(X) <= size:
                    return parts
                results = results or [np.empty((len(X), *part.shape[1:])) for part in parts]
                for result, part in zip(results, parts):
                    result[start : start + size] = part
        return results

    def _predict(self, X: Array, outputs: Sequence[OutputModel], return_std: bool) -> Any:
        if return_std:
            return tuple(self._chunked(X, outputs, lambda output, U: output.mean_and_std(U)))
        return self._chunked(X, outputs, lambda output, U: [output.mean(U)])[0]

    def _interval(
        self, X: Array, outputs: Sequence[OutputModel], confidence: float
    ) -> tuple[Array, Array]:
        check_confidence(confidence)
        lower, upper = self._chunked(X, outputs, lambda o, U: interval_of(o, U, float(confidence)))
        return lower, upper

    def _gradient(self, X: Array, outputs: Sequence[OutputModel]) -> Array:
        return self._chunked(X, outputs, lambda o, U: [self._scaler.gradient(o.gradient(U))])[0]

    def predict(self, X: ArrayLike, return_std: bool = False) -> Any:
        """Predict at new points.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Query points.
        return_std : bool, default=False
            Whether to return the standard deviation of the error too.

        Returns
        -------
        mean : ndarray of shape (k,) or (k, m)
            The prediction.
        std : ndarray of the same shape and units
            Only with ``return_std``.
        """
        return self._predict(self._query(X), self._outputs, return_std)

    def predict_interval(self, X: ArrayLike, confidence: float = 0.95) -> tuple[Array, Array]:
        """The central interval of the prediction at new points.

        It covers what ``std`` covers. It follows the model's output warp, bounds and regimes, so it
        need not be symmetric about the prediction.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Query points.
        confidence : float in (0, 1), default=0.95
            The probability that a value lies inside.

        Returns
        -------
        lower, upper : ndarray of shape (k,) or (k, m)
            The ends, in the units of y.
        """
        return self._interval(self._query(X), self._outputs, confidence)

    def predict_gradient(self, X: ArrayLike) -> Array:
        """The gradient of the prediction, in the units of X and y.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Query points.

        Returns
        -------
        gradient : ndarray of shape (k, d) or (k, m, d)
            Derivatives by each input.
        """
        return self._gradient(self._query(X), self._outputs)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each training row from the others, with the hyperparameters kept.

        Returns
        -------
        mean, std : ndarray of the shape of y
            The prediction and its standard deviation. In a gap of y they are those of `predict`.
        """
        return self._leave_one_out(lambda k: self._outputs[k].leave_one_out())

    def _leave_one_out(self, of_output: Callable[[int], Any]) -> tuple[Array, Array]:
        check_is_fitted(self)
        with blas_threads(len(self._data.X)):
            parts = list(map(of_output, range(len(self._outputs))))
        means, stds = zip(*self._with_gaps_predicted(parts, self._data.top))
        return self._stacked(means), self._stacked(stds)

    def _with_gaps_predicted(self, parts: list[Any], rows: Array) -> list[Any]:
        """Mean and std of each output at these training rows, from those where it has a value."""
        X, gaps = self._data.X[rows], ~self._data.observed[rows]
        if not gaps.any():
            return parts
        moments, lacking = np.empty((2, *gaps.shape)), gaps.any(axis=1)
        moments[:, lacking] = self._predict(X[lacking], self._outputs, True)
        for k, part in enumerate(parts):
            moments[:, ~gaps[:, k], k] = part
        return list(np.moveaxis(moments, 2, 0))

    def score(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The coefficient of determination R², averaged over the outputs.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Test points.
        y : array-like of shape (k,) or (k, m)
            Their values. Of several outputs, each is scored where it is not NaN, and one with
            fewer than two values is skipped.
        sample_weight : array-like of shape (k,), default=None
            The weight of each row.

        Returns
        -------
        score : float
            At most 1.
        """
        predicted = self.predict(X)
        values = tables.numbers(y) if tables.n_columns(y) > 1 else None
        if values is None or values.shape != predicted.shape or not np.isnan(values).any():
            return r2_score(y, predicted, sample_weight=sample_weight)
        weights = np.ones(len(values)) if sample_weight is None else np.asarray(sample_weight)
        scores = [
            r2_score(values[rows, k], predicted[rows, k], sample_weight=weights[rows])
            for k, rows in enumerate(~np.isnan(values.T))
            if rows.sum() > 1
        ]
        return float(np.mean(scores)) if scores else np.nan


def term_name(factors: Sequence[str]) -> str:
    """A product of features as scikit-learn writes it: "1", "a", "a^2 b"."""
    powers = {name: factors.count(name) for name in factors}
    return " ".join(name + (f"^{k}" if k > 1 else "") for name, k in powers.items()) or "1"
