"""What every surrogate shares: checking, scaling, several outputs, and prediction in chunks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._gp import Observations, normal_interval
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.checks import check_confidence, unchanged_on_error, validate_data
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Names
from sklearn_surrogates.models._shared.data import TrainingData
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


def _interval_of(output: OutputModel, U: Array, confidence: float) -> tuple[Array, Array]:
    if hasattr(output, "interval"):
        return output.interval(U, confidence)
    return normal_interval(*output.mean_and_std(U), confidence)


def _refuse_text(X: Any) -> None:
    first = X.iloc[:1].to_dict("list") if hasattr(X, "iloc") and hasattr(X, "columns") else {}
    for name, values in first.items():
        if values and isinstance(values[0], str):
            raise ValueError(
                f"Column {name!r} holds text. Convert it to numbers, or if it is a category, name "
                "it in Kriging's categorical_features or one-hot encode it."
            )


class Surrogate(Versioned, MultiOutputMixin, RegressorMixin, BaseEstimator, ABC):
    """A subclass checks its arguments and fits one output; the rest is done here."""

    __metadata_request__predict = {"return_std": True}

    _outputs: Sequence[Any]
    _output_limit = _MOST_OUTPUTS

    @abstractmethod
    def _check_params(self) -> None: ...

    @abstractmethod
    def _fit_output(self, data: Observations, index: int) -> OutputModel: ...

    def _publish(self) -> None:
        """Set the public attributes from `_outputs`."""

    def _make_scaler(self, X: Array) -> UnitScaler:
        return UnitScaler(X)

    def _encode(self, X: Any, reset: bool) -> Any:
        """X with numbers only."""
        return X

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units.
        y : array-like of shape (n,) or (n, m)
            Outputs, each modelled on its own.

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
        X = self._encode(tables.as_table(X, None if reset else self._input_names), reset)
        _refuse_text(X)
        y = tables.unmasked(y)
        X, y = validate_data(self, X, y, reset=reset, dtype=float, multi_output=True, copy=True)
        y = tables.numbers(y)
        if not np.isfinite(y).all() or np.abs(y).max() > 1e150:
            raise ValueError("y has NaN or a value beyond 1e150. Drop those rows, or rescale y.")
        check_size("outputs", y[0].size, self._output_limit, "Use FieldSurrogate for so many.")
        if reset:
            self._flat = y.ndim == 1
        return TrainingData.checked(X, y, self._input_names, self._output_names, **per_sample)

    def _fit_data(self, data: TrainingData) -> None:
        self._data, self._scaler = data, self._make_scaler(data.X)
        self._outputs = [self._fit_output(o, k) for k, o in enumerate(data.scaled(self._scaler))]

    def _each(self, values: Sequence[Any]) -> Any:
        """A fitted attribute: the value of the only output, or the values of all."""
        if self._flat:
            return values[0]
        return np.array(values) if isinstance(values[0], float | np.ndarray) else list(values)

    def _stacked(self, parts: Sequence[Array], axis: int = 1) -> Array:
        return parts[0] if self._flat else np.stack(parts, axis=axis)

    @property
    def _input_names(self) -> Names:
        return getattr(self, "feature_names_in_", None)

    def _feature_names(self) -> list[str]:
        default = [f"x{j}" for j in range(self.n_features_in_)]
        return list(getattr(self, "feature_names_in_", default))

    def _query(self, X: ArrayLike) -> Array:
        # scikit-learn's checks take longer than one prediction, and a plain array needs few.
        if type(X) is np.ndarray and X.dtype == float and X.size and self._input_names is None:
            fits = "_outputs" in vars(self) and X.shape[1:] == (self.n_features_in_,)
            if fits and self._encode(X, False) is X and np.isfinite(X).all():
                return X
        check_is_fitted(self)
        X = self._encode(tables.as_table(X, self._input_names), False)
        return validate_data(self, X, reset=False, dtype=float)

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
        # One row needs no product of matrices, and so no limit on their threads.
        with blas_threads(n) if len(X) > 1 else nullcontext():
            for start in range(0, len(X), size):
                U = self._scaler.transform(X[start : start + size])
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
        lower, upper = self._chunked(X, outputs, lambda o, U: _interval_of(o, U, float(confidence)))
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
            The prediction and its standard deviation.
        """
        check_is_fitted(self)
        with blas_threads(len(self._data.X)):
            means, stds = zip(*[output.leave_one_out() for output in self._outputs])
        return self._stacked(means), self._stacked(stds)


def term_name(factors: Sequence[str]) -> str:
    """A product of features as scikit-learn writes it: "1", "a", "a^2 b"."""
    powers = {name: factors.count(name) for name in factors}
    return " ".join(name + (f"^{k}" if k > 1 else "") for name, k in powers.items()) or "1"
