"""Gradient-enhanced Kriging."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import (
    FitOptions,
    FittedGP,
    ModelSpec,
    Observations,
    fit_derivatives,
    fit_values,
)
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging import KrigingBase
from sklearn_surrogates.models._shared.scaling import UnitScaler

# The gradients are checked against a Kriging of the values alone. Fewer rows than this say nothing
# of the slopes, and more would slow the check down.
_LEAST_ROWS, _MOST_ROWS = 6, 150
# Below the first relative error that model gives the size of the slopes, and below the second
# each slope.
_ROUGH, _CLOSE = 0.3, 0.05
# In the first case the sizes may differ by this factor; in the second, the vectors by this share.
_MOST_FACTOR, _MOST_GAP = 3, 0.45
# Otherwise, the change that the gradients imply must be between these multiples of that of y.
_LEAST_RATIO, _MOST_RATIO = 0.15, 40


def _plainly_disagree(data: Observations) -> bool:
    """Whether the gradients cannot belong to the values."""
    if data.gradients is None or len(data) < _LEAST_ROWS or np.ptp(data.y) == 0:
        return False
    data = data[np.arange(min(len(data), _MOST_ROWS))]
    assert data.gradients is not None
    seen, given = ~np.isnan(data.gradients), np.nan_to_num(data.gradients)
    values = fit_values(
        Observations(data.U, data.y), ModelSpec(), FitOptions(), np.random.default_rng(0)
    )
    error = np.std(values.leave_one_out()[0] - data.y) / data.y.std()
    if error < _ROUGH:
        implied = values.gradient(data.U) * seen
        small, large = sorted([np.linalg.norm(implied), np.linalg.norm(given)])
        apart = error < _CLOSE and np.linalg.norm(implied - given) > _MOST_GAP * large
        return bool(apart or large > _MOST_FACTOR * small or np.vdot(implied, given) < 0)
    ratio = np.sqrt(np.mean((given * (data.U - data.U.mean(axis=0))).sum(1) ** 2)) / data.y.std()
    return bool(seen.all() and not _LEAST_RATIO < ratio < _MOST_RATIO)


def _warn_of_wrong_units(outputs: list[Observations]) -> None:
    if any(map(_plainly_disagree, outputs)):
        warnings.warn(
            "The gradients disagree with the values of y. They are probably in the wrong units: a "
            "scaler in a Pipeline changes X but not the gradients. Remove the scaler, since this "
            "model scales by itself, or check the sign and the order of the gradients' columns.",
            UserWarning,
            stacklevel=4,
        )


@dataclass(eq=False, repr=False)
class GradientEnhancedKriging(KrigingBase):
    """Kriging of values together with their gradients and Hessians.

    Values and derivatives share one joint covariance, made by differentiating the correlation,
    and ``std`` is that of the process given them all. Above 8 inputs the length scales take their
    proportions from the RMS gradient of each input, which keeps the search small.

    Do not put a scaler before it in a Pipeline: the gradients would be in the wrong units. It warns
    when they plainly disagree with the values.

    Parameters
    ----------
    correlation : {"auto", "gaussian", "matern52"}, default="auto"
        As in :class:`Kriging`. Hessians need the Gaussian, which ``"auto"`` then is.
    gradient_noise : "auto" or 0, default="auto"
        Whether gradients, and Hessians, have an estimated noise of their own, as real adjoints
        do. ``"auto"`` with ``noise=0`` still allows it; ``0`` interpolates them.
    trend, noise, length_scale, input_warp, output_warp, estimation, optimizer, n_restarts
        As in :class:`Kriging`. No warp is fitted with Hessians.
    uncertainty, memory_limit, warm_start, n_jobs, random_state
        As in :class:`Kriging`. Each observed derivative counts as a row towards the memory.

    Attributes
    ----------
    gradient_noise_ : ndarray of shape (d,) or (m, d)
        The noise variance of each gradient component, in its own units squared.
    length_scale_, length_scale_std_, noise_, log_likelihood_, n_likelihood_evals_
        As in :class:`Kriging`.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.7.1.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import GradientEnhancedKriging
    >>> X = np.linspace(0, 6, 5)[:, None]
    >>> model = GradientEnhancedKriging().fit(X, np.sin(X[:, 0]), gradients=np.cos(X))
    >>> model.predict([[1.0]]).round(2)
    array([0.84])
    """

    __metadata_request__fit = {"gradients": True, "hessians": True, "noise_variance": True}
    __metadata_request__partial_fit = {"gradients": True, "hessians": True, "noise_variance": True}

    _correlations = ("auto", "gaussian", "matern52")
    _has_derivatives = False

    correlation: str = "auto"
    _: KW_ONLY
    trend: str | Callable[[Array], ArrayLike] = "constant"
    noise: str | float = "auto"
    gradient_noise: str | int = "auto"
    length_scale: ArrayLike | None = None
    input_warp: str | None = "auto"
    output_warp: str | None = "auto"
    estimation: str = "map"
    optimizer: str | None = "auto"
    n_restarts: str | int = "auto"
    uncertainty: str = "observation"
    memory_limit: float | None = 4.0
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Seed = None

    def _check_params(self) -> None:
        super()._check_params()
        if self.gradient_noise != 0:
            check_choice("gradient_noise", self.gradient_noise, ["auto"], other="0")

    def _check_data(self, data: TrainingData) -> None:
        if data.hessians is not None and not np.isnan(data.hessians).all():
            if self.correlation == "matern52":
                raise ValueError("hessians need correlation='gaussian' or 'auto', not 'matern52'.")
            if self.output_warp in ("log", "reciprocal"):
                raise ValueError("hessians cannot go through a warp. Use output_warp=None.")
        super()._check_data(data)

    def _n_dense_rows(self, data: TrainingData) -> int:
        outputs = data.scaled(self._make_scaler(data.X))
        return len(data.X) + max(len(output.derivatives().values) for output in outputs)

    def _make_scaler(self, X: Array) -> UnitScaler:
        # A column that is constant can still have a gradient, so it must not be ignored.
        scaler = super()._make_scaler(X)
        if self._has_derivatives and not (self.optimizer is None and self.length_scale is not None):
            scaler.span[scaler.constant] = np.maximum(np.abs(X[0]), 1)[scaler.constant]
        return scaler

    def _fit(self, X: ArrayLike, y: ArrayLike, **per_sample: ArrayLike | None) -> Self:
        super()._fit(X, y, **per_sample)
        if self._resume is None:
            with blas_threads():
                _warn_of_wrong_units(self._data.scaled(self._scaler))
        return self

    def _validated(self, X: Any, y: Any, reset: bool, **per_sample: Any) -> TrainingData:
        data = super()._validated(X, y, reset, **per_sample)
        self._has_derivatives = any(_kinds(data)) or (not reset and self._has_derivatives)
        return data

    def _needs_new_fit(self, new: TrainingData) -> bool:
        first = any(now and not before for before, now in zip(_kinds(self._data), _kinds(new)))
        return first or super()._needs_new_fit(new)

    def _spec(self, data: Observations) -> ModelSpec:
        return replace(super()._spec(data), noisy_derivatives=self.gradient_noise == "auto")

    def _fit_output(self, data: Observations, index: int) -> FittedGP:
        if not len(data.derivatives().values):
            return self._fit_gp(fit_values, replace(data, gradients=None), index)
        return self._fit_gp(fit_derivatives, data, index)

    def _publish(self) -> None:
        super()._publish()
        axes = np.column_stack([self._scaler.first, np.full(self.n_features_in_, -1)])
        latent = [o.fitted_variance * o.kernel.derivative_noise(axes) for o in self._outputs]
        stretches = [np.mean(o.warp.stretch(o.t) ** 2) for o in self._outputs]
        span = self._scaler.span
        self.gradient_noise_ = self._each([v * s / span**2 for v, s in zip(latent, stretches)])

    def fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        gradients: ArrayLike | None = None,
        hessians: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Self:
        """Estimate the hyperparameters and condition on values and derivatives.

        Parameters
        ----------
        X, y, noise_variance : array-like
            As in :meth:`Kriging.fit`. The noise is that of the values.
        gradients : array-like of shape (n, d) or (n, m, d), default=None
            In the units of X and y; NaN where not observed.
        hessians : array-like of shape (n, d, d) or (n, m, d, d), default=None
            Likewise.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(
            X, y, gradients=gradients, hessians=hessians, noise_variance=noise_variance
        )

    def partial_fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        gradients: ArrayLike | None = None,
        hessians: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Self:
        """Add rows as :meth:`Kriging.partial_fit` does; the arguments are those of :meth:`fit`."""
        return self._partial_fit(
            X, y, gradients=gradients, hessians=hessians, noise_variance=noise_variance
        )


def _kinds(data: TrainingData) -> list[bool]:
    """Whether any gradient, and any Hessian, is observed."""
    return [
        part is not None and not np.isnan(part).all() for part in (data.gradients, data.hessians)
    ]
