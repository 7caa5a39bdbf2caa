"""What an optimizer sees of any surrogate: means, stds and gradients at points of the unit cube.

A predictor answers on a latent scale, which rises with the signed output. For our Kriging that is
the warped scale, on which the error is Gaussian.
"""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_surrogates._gp import FittedGP, SweepError, central_differences
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.data import TrainingData

# A foreign regressor's noise is estimated at this many of its rows.
_NOISE_ROWS = 100
# Its std is at least this share of the spread of y, since criteria divide by it.
_LEAST_STD = 1e-12


class Predictor(ABC):
    """A subclass needs no derivatives: where it has none, finite differences supply them."""

    # The variance of the noise on the latent scale, and the latent spread of the data.
    noise, spread = 0.0, 1.0

    @abstractmethod
    def latent(self, y: ArrayLike) -> Array:
        """Signed outputs on the latent scale."""

    @abstractmethod
    def output(self, t: ArrayLike) -> Array:
        """The inverse of `latent`."""

    @abstractmethod
    def moments(self, U: Array) -> tuple[Array, Array]:
        """Mean and std (m,). The std is positive."""

    @abstractmethod
    def covariance(self, U: Array) -> Array: ...

    @abstractmethod
    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> "Predictor":
        """The predictor as if `t` had been observed at U, with its hyperparameters kept."""

    @abstractmethod
    def output_slope(self, t: Array) -> Array:
        """The derivative of `output` at the latent values `t`."""

    def held_out_scores(self) -> Array:
        """The standardized leave-one-out residuals of the runs at the highest fidelity."""
        raise NotImplementedError

    def sweep_error(self) -> tuple[SweepError, Callable[[Array], Array]] | None:
        """The error that a sweep hides and `moments` leave out, with the map to its inputs."""
        return None

    def mean(self, U: Array) -> Array:
        return self.moments(U)[0]

    def prediction(self, u: Array) -> float:
        """The signed output that is predicted at one point."""
        return float(self.output(self.mean(u[None]))[0])

    def with_gradients(self, U: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, std, and their gradients (m, d)."""
        values, slopes = _differenced(lambda V: np.column_stack(self.moments(V)), U)
        return values[:, 0], values[:, 1], slopes[:, 0], slopes[:, 1]

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        return _differenced(self.mean, U)


def _differenced(function: Callable[[Array], Array], U: Array) -> tuple[Array, Array]:
    """The values of `function` at U and its central differences, from a single call."""
    at_U = []

    def with_U(V: Array) -> Array:
        values = function(np.vstack([U, V]))
        at_U.append(values[: len(U)])
        return values[len(U) :]

    slopes = central_differences(with_U, U)
    return at_U[0], slopes


class ProcessPredictor(Predictor):
    """A process whose inputs are `embed(U)`, a map with the constant `jacobian` (inputs, d)."""

    def __init__(
        self, process: FittedGP, embed: Callable[[Array], Array], jacobian: Array, sign: float = 1.0
    ) -> None:
        self.process, self.embed, self.jacobian, self.sign = process, embed, jacobian, sign
        # The median, since one run with a large known noise says little about the next.
        typical: Any = np.median if process.known_noise else np.mean
        self.noise = float(process.fitted_variance * typical(process.noise[: len(process.t)]))
        self.spread = float(process.t.std()) or np.sqrt(process.variance)

    def latent(self, y: ArrayLike) -> Array:
        return self.sign * self.process.warp.forward(self.sign * np.asarray(y, dtype=float))

    def output(self, t: ArrayLike) -> Array:
        return self.sign * self.process.warp.inverse(self.sign * np.asarray(t))

    def output_slope(self, t: Array) -> Array:
        return self.process.warp.stretch(self.sign * t)

    def held_out_scores(self) -> Array:
        residuals, variances = self.process.posterior.leave_one_out()
        return (residuals / np.sqrt(self.process.fitted_variance * variances))[self.process.rows]

    def sweep_error(self) -> tuple[SweepError, Callable[[Array], Array]] | None:
        return (error, self.embed) if (error := self.process.sweep_error) else None

    def mean(self, U: Array) -> Array:
        return self.sign * self.process.posterior.mean(self.embed(U))

    def moments(self, U: Array) -> tuple[Array, Array]:
        mean, variance = self.process.posterior.moments(self.embed(U))
        return self.sign * mean, np.sqrt(self.process.variance * variance)

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        mean, gradient = self.process.posterior.mean_and_gradient(self.embed(U))
        return self.sign * mean, self.sign * gradient @ self.jacobian

    def with_gradients(self, U: Array) -> tuple[Array, Array, Array, Array]:
        mean, variance, by_mean, by_variance = self.process.posterior.moments_and_gradients(
            self.embed(U)
        )
        std = np.sqrt(self.process.variance * variance)
        by_std = by_variance * (std / (2 * variance))[:, None]
        return self.sign * mean, std, self.sign * by_mean @ self.jacobian, by_std @ self.jacobian

    def covariance(self, U: Array) -> Array:
        inputs = self.embed(U)
        return self.process.variance * self.process.posterior.covariance(inputs, inputs)

    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> Predictor:
        posterior, predictor = self.process.posterior, copy(self)
        noise = np.full(len(U), noisy * self.noise / self.process.fitted_variance)
        posterior = posterior.extended(posterior.prior.sites(self.embed(U)), self.sign * t, noise)
        predictor.process = replace(self.process, posterior=posterior)
        return predictor


class EstimatorPredictor(Predictor):
    """Any fitted regressor of `features(U)`, through its `predict`."""

    def __init__(
        self,
        model: BaseEstimator,
        features: Callable[[Array], Array],
        data: TrainingData,
        sign: float,
    ) -> None:
        self.model, self.features, self.data, self.sign = model, features, data, sign
        self.centre, self.scale = float(data.y.mean()), float(data.y.std()) or 1.0
        # Regressors have no common attribute for noise, so take the least std at their own rows.
        at_rows = members.mean_and_std(model, data.X[:_NOISE_ROWS])[1] / self.scale
        self.noise = float(np.nan_to_num(at_rows).min() ** 2)

    def latent(self, y: ArrayLike) -> Array:
        return (np.asarray(y, dtype=float) - self.sign * self.centre) / self.scale

    def output(self, t: ArrayLike) -> Array:
        return np.asarray(t) * self.scale + self.sign * self.centre

    def output_slope(self, t: Array) -> Array:
        return np.full(len(t), self.scale)

    def held_out_scores(self) -> Array:
        data = self.data
        mean, std = members.held_out(self.model, data.X, data.y[:, 0], fidelity=data.fidelity)
        return (data.y[data.top, 0] - mean) / np.maximum(std, _LEAST_STD * self.scale)

    def moments(self, U: Array) -> tuple[Array, Array]:
        mean, std = members.mean_and_std(self.model, self.features(U))
        if not (np.isfinite(mean).all() and np.isfinite(std).all()):
            raise ValueError(f"The surrogate {self.model!r} predicted NaN or inf. Use another one.")
        return self.latent(self.sign * mean), np.maximum(std / self.scale, _LEAST_STD)

    def covariance(self, U: Array) -> Array:
        if "return_cov" in signature(self.model.predict).parameters:
            covariance = self.model.predict(self.features(U), return_cov=True)[1] / self.scale**2
        else:
            # Assume a Gaussian correlation whose length is the spacing of the runs.
            reach = np.sqrt(U.shape[1]) / 2 * len(self.data.X) ** (-1 / U.shape[1])
            std = self.moments(U)[1]
            covariance = np.outer(std, std) * np.exp(-cdist(U, U, "sqeuclidean") / (2 * reach**2))
        return covariance

    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> Predictor:
        predictor = copy(self)
        more = TrainingData(self.features(U), self.sign * self.output(t)[:, None])
        predictor.data = self.data.joined(more)
        predictor.model = quietly_fitted(clone(self.model), predictor.data)
        return predictor


def quietly_fitted(model: BaseEstimator, data: TrainingData) -> BaseEstimator:
    gradients = None if data.gradients is None else data.gradients[:, 0]
    with warnings.catch_warnings():
        # Points that cluster and hyperparameters on a bound are the normal course of a search.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "X has replicates|The rows at positions")
        return members.fitted(
            model,
            data.X,
            data.y[:, 0],
            gradients=gradients,
            fidelity=data.fidelity,
            noise_variance=None if data.noise_variance is None else data.noise_variance[:, 0],
        )
