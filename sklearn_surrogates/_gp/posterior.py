"""Prediction: the posterior on the latent scale, and the fitted model in the units of y."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.prior.gaps import SweepError
from sklearn_surrogates._gp.prior.kernel import Kernel, Prior, Pullback, Sites
from sklearn_surrogates._gp.prior.noise import profile_features
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._gp.prior.sweeps import Sweep
from sklearn_surrogates._gp.prior.trends import Trend, trend_rows
from sklearn_surrogates._gp.prior.warps import OutputWarp, sides_of
from sklearn_surrogates._gp.robust import censoring
from sklearn_surrogates._gp.robust.ties import NO_BOUNDS
from sklearn_surrogates._gp.spec import ModelSpec
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A fitted output warp still suits new values within this share of the latent range outside it.
_WARP_MARGIN = 0.5
# Beyond a bound by z of its std, that of y is divided by 1 + z^2 to this power.
TAIL_POWER = 0.5
# Of Student's distribution in `log_density`.
_DEGREES = 4


def log_density(residuals: Array, stds: Array) -> Array:
    """Up to a constant. It is Student's, so that one wild residual decides nothing."""
    return -(_DEGREES + 1) / 2 * np.log1p((residuals / stds) ** 2 / _DEGREES) - np.log(stds)


@stored("posterior")
class Posterior:
    """Universal Kriging (Martin's eqs. 13 and 16). Variances are over the process variance.

    `gls` is the fit of the observations at `sites`. This class supplies its covariances and trend
    bases at new points. `slack` is the extra variance of rows that stand in for censored ones.
    """

    slack: Array | None = None

    def __init__(
        self, prior: Prior, trend: Trend, sites: Sites, gls: GLS, slack: Array | None = None
    ) -> None:
        self.prior, self.trend, self.sites, self.gls = prior, trend, prior.adopted(sites), gls
        self.slack = slack

    def restore(self) -> None:
        self.sites = self.prior.adopted(self.sites)

    @classmethod
    def given(
        cls, prior: Prior, trend: Trend, sites: Sites, F: Array, y: Array, noise: Array | float
    ) -> "Posterior":
        """The posterior of observations `y` with this `noise`, from a new factorization."""
        sites = prior.adopted(sites)
        K = prior.between(sites, sites)
        scale = K.diagonal().copy()
        linalg.add_to_diagonal(K, noise + linalg.jitter(scale))
        return cls(prior, trend, sites, GLS.from_covariance(K, F, y, scale))

    def _mean(self, sites: Sites, f: Array, k: Array) -> Array:
        return self.trend.mean(sites, f, self.gls.beta) + k @ self.gls.alpha

    def mean(self, U: Array) -> Array:
        sites = self.prior.sites(U)
        return self._mean(sites, self.trend.basis(U), self.prior.between(sites, self.sites))

    def moments(self, U: Array) -> tuple[Array, Array]:
        query = Query(self, U)
        return query.mean, query.variance()

    def covariance(self, A: Array, B: Array) -> Array:
        a = Query(self, A)
        return a.covariance(a if B is A else Query(self, B))

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        sites = self.prior.sites(U)
        k, pullback = self.prior.between_with_pullback(sites, self.sites)
        mean = self._mean(sites, self.trend.basis(U), k)
        return mean, pullback(self.gls.alpha[None]) + self.trend.mean_gradient(sites, self.gls.beta)

    def moments_and_gradients(self, U: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, variance, and the gradient of each."""
        query = Query(self, U, with_gradients=True)
        return query.mean, query.variance(), query.mean_gradient, query.variance_gradient()

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residual and variance, with its noise, of each value given the other rows."""
        U, is_value = self.sites.U, self.sites.axes[:, 0] < 0
        if is_value.all():
            return censoring.held_out(*self.gls.leave_one_out(), self.slack)
        # A value is held out together with the derivatives at its point.
        groups = [
            np.append(row, np.flatnonzero(~is_value & (U[row] == U).all(axis=1)))
            for row in np.flatnonzero(is_value)
        ]
        return self.gls.leave_groups_out(groups)

    def extended(
        self, new: Sites, y: Array, noise: Array, slack: Array | None = None
    ) -> "Posterior":
        """The posterior with more observations, in O(n^2) for each."""
        K, cross = self.prior.between(new, new), self.prior.between(new, self.sites)
        scale, n = K.diagonal().copy(), len(self.gls.y)
        if slack is not None or self.slack is not None:
            slack = np.zeros(len(y)) if slack is None else slack
            noise, slack = (
                noise + slack,
                np.r_[np.zeros(n) if self.slack is None else self.slack, slack],
            )
        linalg.add_to_diagonal(K, noise + np.sqrt(n) * linalg.jitter(scale))
        F = trend_rows(self.trend, new.U, new.axes)
        fixed_mean = self.trend.mean(new, F, np.zeros(F.shape[1]))
        gls = self.gls.extended(cross, K, F, y - fixed_mean, scale)
        return Posterior(self.prior, self.trend, self.sites.joined(new), gls, slack)


class Query:
    """A posterior at some points, with the factors that all its moments there share.

    A level of co-Kriging asks the one below for several moments, which asks the next in turn.
    Computed anew each time, they would cost time exponential in the levels.
    """

    def __init__(self, posterior: Posterior, U: Array, with_gradients: bool = False) -> None:
        prior = posterior.prior
        self.posterior, self.sites, f = posterior, prior.sites(U), posterior.trend.basis(U)
        self._ready: Pullback | None = None
        if with_gradients:
            k, self._ready = prior.between_with_pullback(self.sites, posterior.sites)
        else:
            k = prior.between(self.sites, posterior.sites)
        self.mean = posterior._mean(self.sites, f, k)
        self.projection = posterior.gls.project(k, f)

    def _pullback(self, weights: Array) -> Array:
        if self._ready is not None:
            return self._ready(weights)
        return self.posterior.prior.pullback(self.sites, [(self.posterior.sites, weights)])

    def variance(self) -> Array:
        prior = self.posterior.prior.variance(self.sites)
        # A smaller difference is round-off.
        return np.maximum(prior - self.projection.variance_reduction(), linalg.EPS * prior)

    def covariance(self, other: "Query") -> Array:
        prior = self.posterior.prior.between(self.sites, other.sites)
        return prior - self.projection.covariance_reduction(other.projection)

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        return self.posterior.gls.weights(self.projection)

    @cached_property
    def mean_gradient(self) -> Array:
        posterior = self.posterior
        by_trend = posterior.trend.mean_gradient(self.sites, posterior.gls.beta)
        return self._pullback(posterior.gls.alpha[None]) + by_trend

    def variance_gradient(self) -> Array:
        posterior, (by_data, by_trend) = self.posterior, self.weights
        change = posterior.trend.gradient(self.sites.U, by_trend) - self._pullback(by_data)
        return posterior.prior.variance_gradient(self.sites) + 2 * change

    def covariance_pullback(self, terms: Sequence[tuple["Query", Array]]) -> Array:
        """As `Prior.pullback`, for the posterior's covariances with other queries."""
        posterior = self.posterior
        by_data, by_trend = (np.sum([w @ b.weights[i] for b, w in terms], axis=0) for i in (0, 1))
        of_prior = [*((b.sites, w) for b, w in terms), (posterior.sites, -by_data)]
        through_trend = posterior.trend.gradient(self.sites.U, by_trend)
        return posterior.prior.pullback(self.sites, of_prior) + through_trend


@stored("gp")
@dataclass(frozen=True)
class FittedGP:
    """A fitted model of one output, in the units of y.

    `spec` is its structure, `params` its hyperparameters, and `posterior` its data and solver.

    With a warp, the prediction is the posterior's median, and its std is half the width of the
    central 68 % interval. Both then cost what they do without a warp, and neither can overflow.
    Under bounds, y is that value cut off at them.
    """

    spec: ModelSpec
    posterior: Posterior
    kernel: Kernel
    warp: OutputWarp
    variance: float  # of the latent process, calibrated
    fitted_variance: float  # before the calibration; nuggets are relative to this one
    known_noise: float  # of a new observation, in the units of y squared
    uncertainty: str
    t: Array  # the latent training values; that of a censored row is its expectation
    noise: Array  # of each row of the posterior, over the process variance
    # For each row given to the fit, its index in `t`, or an outlier's negative one in `distrusted`.
    rows: Array
    errors: Params  # standard errors of the hyperparameters
    log_likelihood: float
    n_evaluations: int
    averaged: bool = False  # whether replicates with different y were merged
    distrusted: Array | None = None  # the inputs of the rows that were left out as outliers
    covers_gaps: bool = False  # whether the variance includes `sweep_error`

    @property
    def params(self) -> Params:
        return self.kernel.params

    @property
    def U(self) -> Array:
        """The inputs of `t`."""
        sites = self.posterior.sites
        return sites.U[sites.axes[:, 0] < 0]

    @property
    def leader(self) -> Self:
        """The best single model, as a `Mixture` has one."""
        return self

    @property
    def is_outlier(self) -> Array:
        """For each given row."""
        return self.rows < 0

    def with_uncertainty(self, uncertainty: str) -> Self:
        return replace(self, uncertainty=uncertainty)

    def shares_of(self, data: Observations) -> list[tuple["FittedGP", Observations]]:
        """Each process that learns from new rows, with those rows, as a `Mixture` has them."""
        return [(self, data)]

    def of_rows(self, rows: Array, U: Array, kept: Array) -> Self:
        """This model of the `kept` rows of U, with the map from the given rows, U[rows]."""
        index = np.where(kept, kept.cumsum() - 1, (~kept).cumsum() - 1 - (~kept).sum())
        return replace(self, rows=index[rows], distrusted=None if kept.all() else U[~kept])

    def _by_row(self, mean: Array, std: Array) -> tuple[Array, Array]:
        """Leave-one-out moments for the rows given to the fit, from those for `t`."""
        if self.distrusted is not None:
            mean, std = np.c_[[mean, std], self.mean_and_std(self.distrusted)]
        return mean[self.rows], std[self.rows]

    def relative_nugget(self) -> float:
        return float(np.exp(self.params["nugget"][0])) if self.spec.noise == "auto" else 0.0

    def noise_profile(self, U: Array) -> Array | float:
        """The estimated noise variance at U, over the nugget."""
        if not self.spec.noisy_inputs:
            return 1.0
        return np.exp(profile_features(U, self.spec.noisy_inputs) @ self.params["noise_profile"])

    def latent_noise(self, U: Array, t: Array) -> Array:
        """The noise variance of new observations at U with latent values `t`."""
        estimated = self.relative_nugget() * self.fitted_variance * self.noise_profile(U)
        known = self.known_noise / self.warp.stretch(t) ** 2 if self.known_noise else 0 * t
        return estimated + known

    def noise_variance(self) -> float:
        """The mean noise variance over the training rows, in the units of y squared."""
        return float(np.mean(self.latent_noise(self.U, self.t) * self.warp.stretch(self.t) ** 2))

    @cached_property
    def _reinterpolation(self) -> tuple[Posterior, float]:
        """An interpolator of the smoothed values, and its variance (Forrester's eq. 35)."""
        old, gls = self.posterior, self.posterior.gls
        noise = self.noise if old.slack is None else self.noise + old.slack
        smoothed = gls.y - noise * gls.alpha
        exact = Posterior.given(old.prior, old.trend, old.sites, gls.F, smoothed, 0.0)
        kept = 1 - noise @ gls.alpha**2 / gls.misfit if gls.misfit > 0 else 1.0
        return exact, self.variance * max(kept, 1e-12)

    def reinterpolated(self) -> "FittedGP":
        """The model with that interpolator for its posterior, and so without noise."""
        exact, variance = self._reinterpolation
        return replace(self, posterior=exact, variance=variance, noise=0 * self.noise)

    @cached_property
    def sweep_error(self) -> SweepError | None:
        """The latent error that the rows hide, if they are a sweep or a grid."""
        if not self.covers_gaps:
            return None
        plain = replace(self, covers_gaps=False, uncertainty="observation")
        U, t = self.U, self.t
        sweep = Sweep.of(U, self.spec.numeric_columns(U.shape[1]))
        return SweepError.of(sweep, plain.latent_moments, self._held_out, U, t, self._level_errors)

    def _level_errors(self, sweep: Sweep) -> dict[int, float]:
        """By column, the greatest mean squared error on an inner level that is held out whole."""
        # An input's warp can fit a single inner level exactly, unless a direction ties it down.
        least = 1 if self.spec.n_directions else 2
        inner = sweep.inner_levels(self.posterior.sites.U, least)
        found = iter(self.posterior.gls.group_residuals(sum(inner.values(), [])) if inner else [])
        noise = self.fitted_variance * self.noise.mean()
        squares = {j: [next(found) ** 2 for _ in groups] for j, groups in inner.items()}
        # Less the noise, but no less than the standard error of that difference.
        return {
            j: max(max(r.mean() - noise, r.mean() * np.sqrt(2 / len(r))) for r in levels)
            for j, levels in squares.items()
        }

    def _held_out(self) -> tuple[Array, Array]:
        """The latent leave-one-out residuals, and their calibrated variances with the noise."""
        residuals, variances = self.posterior.leave_one_out()
        return residuals, self.variance * variances

    def sweep_variance(self, U: Array) -> Array | float:
        return self.sweep_error.variance(U) if self.sweep_error else 0.0

    def latent_moments(self, U: Array) -> tuple[Array, Array]:
        if self.uncertainty == "reinterpolation":
            exact, scale = self._reinterpolation
            return self.posterior.mean(U), scale * exact.moments(U)[1] + self.sweep_variance(U)
        mean, variance = self.posterior.moments(U)
        noise = self.latent_noise(U, mean) if self.uncertainty == "observation" else 0
        return mean, self.variance * variance + noise + self.sweep_variance(U)

    def output(self, t: Array) -> Array:
        """The values of y at the latent values `t`."""
        y, bounds = self.warp.inverse(t), self.spec.bounds
        return y if bounds == NO_BOUNDS else np.clip(y, *bounds)

    def output_slope(self, t: Array) -> Array:
        slope = self.warp.stretch(t)
        return slope if self.spec.bounds == NO_BOUNDS else slope * (self._inside(t) == t)

    def _inside(self, t: Array) -> Array:
        """The nearest latent values within the bounds."""
        ends = np.array(self.spec.bounds)
        ends[np.isfinite(ends)] = self.warp.forward(ends[np.isfinite(ends)])
        return np.clip(t, *ends)

    def censored_as(self, y: Array, expected: Array) -> Array:
        """The latent values of `y`; for one on a bound, the `expected` one if that is beyond."""
        t = self.warp.forward(y)
        return np.where(sides_of(y, self.spec.bounds) * (expected - t) > 0, expected, t)

    def output_std(self, t: Array, std: Array) -> Array:
        """The std of y, from a latent mean and std.

        Beyond a bound, a normal tail would make it vanish at once, and turn a border that is
        slightly misplaced into a miss of hundreds of std. So it falls only as a power.
        """
        if self.spec.bounds == NO_BOUNDS:
            return self.warp.spread(t, std)
        inside, (low, high) = self._inside(t), self.spec.bounds
        spread = np.minimum(self.warp.spread(inside, std), (high - low) / 2)
        return spread / (1 + ((t - inside) / (std + 1e-150)) ** 2) ** TAIL_POWER

    def mean(self, U: Array) -> Array:
        return self.output(self.posterior.mean(U))

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        t, variance = self.latent_moments(U)
        return self.output(t), self.output_std(t, np.sqrt(variance))

    def interval(self, U: Array, confidence: float) -> tuple[Array, Array]:
        """The central interval. The warp rises, so it maps latent quantiles to those of y."""
        t, variance = self.latent_moments(U)
        lower, upper = linalg.normal_interval(t, np.sqrt(variance), confidence)
        return self.output(lower), self.output(upper)

    def gradient(self, U: Array) -> Array:
        t, gradient = self.posterior.mean_and_gradient(U)
        return self.output_slope(t)[:, None] * gradient

    def latent_covariance(self, U: Array) -> tuple[Array, Array]:
        t, variances = self.latent_moments(U)
        exact = self.uncertainty == "reinterpolation"
        posterior, variance = self._reinterpolation if exact else (self.posterior, self.variance)
        covariance = variance * posterior.covariance(U, U)
        if self.sweep_error:
            covariance += self.sweep_error.covariance(U)
        covariance = (covariance + covariance.T) / 2
        linalg.add_to_diagonal(covariance, variances - covariance.diagonal())
        return t, covariance

    def mean_and_covariance(self, U: Array) -> tuple[Array, Array]:
        t, covariance = self.latent_covariance(U)
        std = np.sqrt(covariance.diagonal())
        ratio = self.output_std(t, std) / std
        return self.output(t), covariance * np.outer(ratio, ratio)

    def samples(self, U: Array, n_samples: int, rng: np.random.Generator) -> Array:
        t, covariance = self.latent_covariance(U)
        root = linalg.covariance_root(covariance)
        return self.output(t[:, None] + root @ rng.standard_normal((len(U), n_samples)))

    def leave_one_out(self, calibrated: bool = False) -> tuple[Array, Array]:
        """The std is `calibrated` only for rows that the hyperparameters have not seen."""
        residual, variance = self.posterior.leave_one_out()
        noise = self.noise[self.posterior.sites.axes[:, 0] < 0]
        variance = np.maximum(variance - noise, 0) * (
            self.variance if calibrated else self.fitted_variance
        )
        variance += self.fitted_variance * noise * (self.uncertainty == "observation")
        t = self.t - residual
        return self._by_row(self.output(t), self.output_std(t, np.sqrt(variance)))

    def expects(self, y: Array) -> bool:
        """Whether `y` is near enough to the training values for a fitted warp to suit it."""
        t = self.warp.forward(y)
        near = (t > -_WARP_MARGIN) & (t < 1 + _WARP_MARGIN)
        return self.spec.output_warp != "auto" or bool(near.all())

    def new_noise(self, data: Observations, t: Array) -> Array:
        """The noise of new rows with the latent values `t`, over the process variance."""
        known = self.known_noise if data.noise is None else data.noise
        estimated = self.relative_nugget() * self.noise_profile(data.U)
        return estimated + known / self.warp.stretch(t) ** 2 / self.fitted_variance

    def extended(self, data: Observations) -> "FittedGP":
        """The model with more rows and the same hyperparameters."""
        t, derivatives = self.warp.forward(data.y), data.derivatives()
        stretch = self.warp.stretch(t)
        sites = self.posterior.prior.sites(np.vstack([data.U, data.U[derivatives.owners]]))
        sites.axes[len(data) :] = derivatives.axes
        values = np.concatenate([t, derivatives.values / stretch[derivatives.owners]])
        noise = np.concatenate(
            [self.new_noise(data, t), self.kernel.derivative_noise(derivatives.axes)]
        )
        slack = None
        if (sides := sides_of(data.y, self.spec.bounds)).any():
            values, slack = self._pseudo_observations(data.U, t, noise, sides)
        posterior = self.posterior.extended(sites, values, noise, slack)
        if slack is not None:
            t = values - slack * posterior.gls.alpha[-len(t) :]
        return replace(
            self,
            posterior=posterior,
            t=np.concatenate([self.t, t]),
            noise=np.concatenate([self.noise, noise]),
            rows=np.concatenate([self.rows, len(self.t) + np.arange(len(t))]),
        )

    def _pseudo_observations(
        self, U: Array, t: Array, noise: Array, sides: Array
    ) -> tuple[Array, Array]:
        """The values and slack of new rows, of which those with `sides` are censored."""
        rows, (values, slack) = np.flatnonzero(sides), (t.copy(), np.zeros(len(t)))
        query, side = Query(self.posterior, U[rows]), sides[rows]
        covariance = query.covariance(query) * np.outer(side, side)
        np.fill_diagonal(covariance, query.variance() + noise[rows])
        mean, variance = side * (query.mean - t[rows]), self.fitted_variance
        joint = censoring.propagate(mean, covariance, variance)
        pseudo = (
            joint.pseudo
            if joint
            else censoring.pseudo_observations(mean, variance * covariance.diagonal())
        )
        values[rows] += side * pseudo.values
        slack[rows] = pseudo.slack / variance
        return values, slack
