"""A fitted Gaussian process for one output, in the units of y."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_surrogates._gp.linalg import add_to_diagonal
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._gp.prediction.posterior import Posterior
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.prior.noise_profile import profile
from sklearn_surrogates._gp.warps import OutputWarp
from sklearn_surrogates._utils.typing import Array

# A fitted warp is fair to new values within this share of the latent range outside it.
_FAIR_MARGIN = 0.5


@dataclass(frozen=True)
class Process:
    """With a warp, the prediction is the posterior's median, and its std is half the width of the
    central 68 % interval. Both then cost what they do without a warp, and neither can overflow."""

    posterior: Posterior
    kernel: Kernel
    warp: OutputWarp
    variance: float  # of the latent process, calibrated
    fitted_variance: float  # before the calibration, which leaves the noise alone
    known_noise: float  # of a new observation, in the units of y squared
    uncertainty: str
    t: Array  # the latent training values
    noise: Array  # of each row of the posterior, over the process variance
    rows: Array  # for each row given to the fit, its index in `t`, or from the end of `distrusted`
    errors: Params  # standard errors of the hyperparameters
    log_likelihood: float
    n_evaluations: int
    averaged: bool = False  # whether replicates with different y were merged
    distrusted: Array | None = None  # the inputs of the rows that were left out as outliers

    @property
    def params(self) -> Params:
        return self.kernel.params

    @property
    def U(self) -> Array:
        """The inputs of `t`."""
        sites = self.posterior.sites
        return sites.U[sites.axes[:, 0] < 0]

    def of_rows(self, rows: Array, U: Array, kept: Array) -> Self:
        """This process, which has the `kept` rows of U, as that of the given U[rows]."""
        index = np.where(kept, kept.cumsum() - 1, (~kept).cumsum() - 1 - (~kept).sum())
        return replace(self, rows=index[rows], distrusted=None if kept.all() else U[~kept])

    def _by_row(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """Held-out moments of `t` as those of the given rows."""
        if self.distrusted is not None:
            mean, std = np.c_[[mean, std], self.mean_and_std(self.distrusted)]
        return mean[self.rows], std[self.rows]

    def _nugget(self) -> float:
        return float(np.exp(self.params["nugget"][0])) if "nugget" in self.params else 0.0

    def _profile(self, U: Array) -> Array | float:
        return profile(U, self.params)

    def latent_noise(self, U: Array, t: Array) -> Array:
        """The noise variance of new observations at U with latent values `t`."""
        estimated = self._nugget() * self.fitted_variance * self._profile(U)
        known = self.known_noise / self.warp.stretch(t) ** 2 if self.known_noise else 0 * t
        return estimated + known

    def noise_variance(self) -> float:
        """The mean noise variance over the training rows, in the units of y squared."""
        return float(np.mean(self.latent_noise(self.U, self.t) * self.warp.stretch(self.t) ** 2))

    @cached_property
    def _reinterpolation(self) -> tuple[Posterior, float]:
        """An interpolator of the smoothed values, and its variance (Forrester's eq. 35)."""
        posterior = self.posterior
        exact = posterior.with_noise(0 * self.noise, posterior.y - self.noise * posterior.alpha)
        misfit = posterior.residual @ posterior.residual
        kept = 1 - self.noise @ posterior.alpha**2 / misfit if misfit > 0 else 1.0
        return exact, self.variance * max(kept, 1e-12)

    def reinterpolated(self) -> "Process":
        """The process with that interpolator for its posterior, and so without noise."""
        exact, variance = self._reinterpolation
        return replace(self, posterior=exact, variance=variance, noise=0 * self.noise)

    def latent_moments(self, U: Array) -> tuple[Array, Array]:
        if self.uncertainty == "reinterpolation":
            exact, scale = self._reinterpolation
            return self.posterior.mean(U), scale * exact.moments(U)[1]
        mean, variance = self.posterior.moments(U)
        noise = self.latent_noise(U, mean) if self.uncertainty == "observation" else 0
        return mean, self.variance * variance + noise

    def mean(self, U: Array) -> Array:
        return self.warp.inverse(self.posterior.mean(U))

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        t, variance = self.latent_moments(U)
        return self.warp.inverse(t), self.warp.spread(t, np.sqrt(variance))

    def gradient(self, U: Array) -> Array:
        t, gradient = self.posterior.mean_and_gradient(U)
        return self.warp.stretch(t)[:, None] * gradient

    def latent_covariance(self, U: Array) -> tuple[Array, Array]:
        t, variances = self.latent_moments(U)
        exact = self.uncertainty == "reinterpolation"
        posterior, variance = self._reinterpolation if exact else (self.posterior, self.variance)
        covariance = variance * posterior.covariance(U, U)
        covariance = (covariance + covariance.T) / 2
        add_to_diagonal(covariance, variances - covariance.diagonal())
        return t, covariance

    def mean_and_covariance(self, U: Array) -> tuple[Array, Array]:
        t, covariance = self.latent_covariance(U)
        std = np.sqrt(covariance.diagonal())
        ratio = self.warp.spread(t, std) / std
        return self.warp.inverse(t), covariance * np.outer(ratio, ratio)

    def samples(self, U: Array, n_samples: int, rng: np.random.Generator) -> Array:
        t, covariance = self.latent_covariance(U)
        values, vectors = np.linalg.eigh(covariance)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return self.warp.inverse(t[:, None] + root @ rng.standard_normal((len(U), n_samples)))

    def leave_one_out(self) -> tuple[Array, Array]:
        residual, variance = self.posterior.leave_one_out()
        noise = self.noise[self.posterior.sites.axes[:, 0] < 0]
        if self.uncertainty != "observation":
            variance = np.maximum(variance - noise, 0)
        t = self.t - residual
        # Not widened: the hyperparameters have seen these rows, and flatter the residuals alike.
        std = self.warp.spread(t, np.sqrt(self.fitted_variance * variance))
        return self._by_row(self.warp.inverse(t), std)

    def expects(self, y: Array) -> bool:
        """Whether `y` is near enough to the training values for the warp to remain a fair one."""
        t = self.warp.forward(y)
        near = (t > -_FAIR_MARGIN) & (t < 1 + _FAIR_MARGIN)
        return "output_warp" not in self.params or bool(near.all())

    def new_noise(self, data: Observations, t: Array) -> Array:
        """Of new rows with the latent values `t`, over the process variance."""
        known = self.known_noise if data.noise is None else data.noise
        estimated = self._nugget() * self._profile(data.U)
        return estimated + known / self.warp.stretch(t) ** 2 / self.fitted_variance

    def extended(self, data: Observations) -> "Process":
        """The process with more rows and the same hyperparameters."""
        t, derivatives = self.warp.forward(data.y), data.derivatives()
        stretch = self.warp.stretch(t)
        sites = self.posterior.prior.sites(np.vstack([data.U, data.U[derivatives.owners]]))
        sites.axes[len(data) :] = derivatives.axes
        values = np.concatenate([t, derivatives.values / stretch[derivatives.owners]])
        noise = np.concatenate(
            [self.new_noise(data, t), self.kernel.derivative_noise(derivatives.axes)]
        )
        return replace(
            self,
            posterior=self.posterior.extended(sites, values, noise),
            t=np.concatenate([self.t, t]),
            noise=np.concatenate([self.noise, noise]),
            rows=np.concatenate([self.rows, len(self.t) + np.arange(len(t))]),
        )
