"""One level of co-Kriging on top of the posterior of the level below.

Level t is rho times level t - 1 plus a discrepancy (Forrester's eq. 67). Given all cheaper data,
level t - 1 has a mean m and a covariance C. With a normal prior on rho, level t then has

    mean        E[rho] m(x) + trend(x)
    covariance  Var[rho] m(x) m(x') + E[rho^2] C(x, x') + discrepancy(x, x')

which holds whether or not the designs are nested, and carries the uncertainty of rho and of every
lower level into the variance. E[rho^2] is taken from a first pass over the data.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from sklearn_surrogates._gp.fitting import fit, maximum
from sklearn_surrogates._gp.learning import estimation
from sklearn_surrogates._gp.learning.likelihood import Likelihood, Nugget
from sklearn_surrogates._gp.learning.settings import Settings, graded_columns
from sklearn_surrogates._gp.learning.targets import Targets
from sklearn_surrogates._gp.linalg import solve_lower
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.prediction.posterior import Query
from sklearn_surrogates._gp.prediction.process import Process
from sklearn_surrogates._gp.prior.effects import Effects
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel, Pullback, Sites
from sklearn_surrogates._gp.prior.trends import Trend
from sklearn_surrogates._utils.typing import Array

# A difference has the length scales of any function, but is held closer to them. Shorter ones
# would pass for noise, and longer ones would let two or three runs vouch for the whole range.
_LENGTH_PRIOR = (0.0, 1.2)
# Each run that agrees with the level below lowers the log variance of the difference by up to half
# the square of this, and the first few may agree by chance.
_VARIANCE_DOUBT = 2.0
# The nugget is a share of the difference's variance, which is often a hundredth of the level's.
# The same noise is then a larger share than in plain Kriging.
_NUGGET = maximum.NUGGET._replace(prior_mean=-7.0)
# Levels whose spreads differ by this factor are in different units, and rho = 1 means nothing.
_OTHER_UNITS = 10


@dataclass(frozen=True)
class Link:
    """What a level inherits from the one below, between their latent scales."""

    below: Process
    centre: float  # subtracted from m, so that rho does not trade off with the constant
    rho_mean: float
    rho_variance: float
    rho_square: float

    def query(self, U: Array) -> Query:
        return Query(self.below.posterior, U)

    def mean(self, a: Query) -> Array:
        return a.mean - self.centre

    def covariance(self, a: Query, b: Query) -> Array:
        inherited = self.rho_square * self.below.variance * a.covariance(b)
        return inherited + self.rho_variance * np.outer(self.mean(a), self.mean(b))


class LevelTrend(Trend):
    def __init__(self, own: Trend, link: Link) -> None:
        self.own, self.link = own, link

    def basis(self, U: Array) -> Array:
        return self.own.basis(U)

    def select(self, columns: Array) -> Trend:
        return LevelTrend(self.own.select(columns), self.link)

    def gradient(self, U: Array, weights: Array) -> Array:
        return self.own.gradient(U, weights)

    def mean(self, sites: Sites, basis: Array, beta: Array) -> Array:
        return basis @ beta + self.link.rho_mean * self.link.mean(sites.below)

    def mean_gradient(self, sites: Sites, beta: Array) -> Array:
        return self.gradient(sites.U, beta) + self.link.rho_mean * sites.below.mean_gradient


class LevelPrior:
    """The covariance above, over the discrepancy's `process_variance`."""

    def __init__(self, kernel: Kernel, link: Link, process_variance: float) -> None:
        self.kernel, self.link, self.process_variance = kernel, link, process_variance
        self.by_mean = link.rho_variance / process_variance
        self.by_covariance = link.rho_square * link.below.variance / process_variance

    def sites(self, U: Array) -> Sites:
        return self.adopted(self.kernel.sites(U))

    def adopted(self, a: Sites) -> Sites:
        if a.below is not None and a.below.posterior is self.link.below.posterior:
            return a
        return a._replace(below=self.link.query(a.U))

    def between(self, a: Sites, b: Sites) -> Array:
        inherited = self.link.covariance(a.below, b.below)
        return self.kernel.between(a, b) + inherited / self.process_variance

    def pullback(self, a: Sites, terms: Sequence[tuple[Sites, Array]]) -> Array:
        inherited = a.below.covariance_pullback([(b.below, w) for b, w in terms])
        means = np.sum([w @ self.link.mean(b.below) for b, w in terms], axis=0)
        by_rho = self.by_mean * means[:, None] * a.below.mean_gradient
        return self.kernel.pullback(a, terms) + self.by_covariance * inherited + by_rho

    def between_with_pullback(self, a: Sites, b: Sites) -> tuple[Array, Pullback]:
        return self.between(a, b), lambda weights: self.pullback(a, [(b, weights)])

    def variance(self, a: Sites) -> Array:
        by_rho = self.by_mean * self.link.mean(a.below) ** 2
        return self.kernel.variance(a) + self.by_covariance * a.below.variance() + by_rho

    def variance_gradient(self, a: Sites) -> Array:
        by_rho = 2 * self.by_mean * self.link.mean(a.below)[:, None] * a.below.mean_gradient
        inherited = self.by_covariance * a.below.variance_gradient()
        return self.kernel.variance_gradient(a) + inherited + by_rho


def _unit_rho(below: Process, targets: Targets) -> float:
    """The latent rho of two levels that are equal in the units of y."""
    return below.warp.span / targets.warp({}).span


def _first_link(below: Process, data: Observations, targets: Targets) -> tuple[Link, float]:
    """The link before any fit, and a guess at the discrepancy's variance."""
    m, t = below.posterior.mean(data.U), targets.latent({}).values
    unit = _unit_rho(below, targets)
    observed = t.std() / m.std() if len(data) > 2 and t.std() > 0 and m.std() > 1e-3 else unit
    alike = 1 / _OTHER_UNITS < observed / unit < _OTHER_UNITS
    mean, std = (unit, max(unit, observed)) if alike else (0.0, 2 * observed)
    spread = max(t.var(), (std if mean else observed) ** 2 * below.t.var(), 1e-12)
    return Link(below, float(m.mean()), mean, std**2, mean**2 or observed**2), spread


def _rho_moments(
    link: Link, lower: Query, L: Array, Q: Array, residual: Array, variance: float
) -> tuple[float, float]:
    """Posterior mean and variance of rho."""
    white = solve_lower(L, link.mean(lower))
    white -= Q @ (white @ Q)
    gain = link.rho_variance / variance
    rest = link.rho_variance * max(1 - gain * (white @ white), 0)
    return link.rho_mean + gain * (white @ residual), rest


def fit_level(
    data: Observations, settings: Settings, rng: np.random.Generator, below: Process
) -> Process:
    data, rows, averaged = fit.prepared(data, settings)
    # Warps of their own would break the linear link between the levels.
    settings = replace(settings.without_warps(), effects=False)
    targets = Targets(data.y, settings.output_warp)
    own, F = maximum.trend_of(data, settings)
    form = replace(settings.kernel_form(data.U), length_prior=_LENGTH_PRIOR)
    graded = graded_columns(data.U)
    if len(graded) and settings.optimizer is not None:
        # Differences between levels are often nearly linear, which a few points can then show.
        form = replace(form, effects=Effects(data.U, graded, most_degree=1))
    design = ValueDesign(data.U, form)
    nuggets = [Nugget(_NUGGET, np.ones(len(data)))] if settings.noise == "auto" else []
    noise = maximum.latent_noise(data, targets)
    (link, guess), spent = _first_link(below, data, targets), 0
    lower = link.query(data.U)
    # A difference that is mostly linear, or mostly noise, lies far from the usual start.
    starts = [
        {"effect_variance": np.full(len(graded), 5.0), "variance": np.log([guess]) - 6},
        {"nugget": np.array([-1.0]), "length": np.ones(form.n_scales)},
    ]
    for is_last in (False, True):
        known = link.covariance(lower, lower) + (0 if noise is None else np.diag(noise))
        offset = link.rho_mean * link.mean(lower)
        likelihood = Likelihood(
            design, targets, F, settings.estimation, nuggets, known, offset, guess, _VARIANCE_DOUBT
        )
        # Without its prior, two expensive points would pass for a discrepancy of zero.
        likelihood.layout.restore_prior("variance")
        others = [
            replace(settings, start=start, warm=True)
            for start in starts
            if not settings.warm and start.keys() <= likelihood.layout.slices.keys()
        ]
        at = estimation.race([(likelihood, how) for how in [settings, *others]], rng)
        at = estimation.second_look(at, likelihood, settings, rng)
        spent += likelihood.n_evaluations
        if not is_last:
            mean, variance = _rho_moments(link, lower, at.L, at.Q, at.residual, at.variance)
            link = replace(link, rho_square=mean**2 + variance)
            settings = replace(settings, start=at.params, warm=True)
    kernel = Kernel(design.form, at.params)
    prior, trend = LevelPrior(kernel, link, at.variance), LevelTrend(own, link)
    process = fit.conditioned(at, kernel, prior, kernel.sites(data.U), trend, data, settings)
    all_noise = process.noise + (0 if noise is None else noise / at.variance)
    return replace(process, rows=rows, averaged=averaged, n_evaluations=spent, noise=all_noise)


def scale_factor(process: Process) -> tuple[float, float]:
    """Posterior mean and standard deviation of rho, in the units of y."""
    posterior = process.posterior
    assert isinstance(posterior.prior, LevelPrior)
    link = posterior.prior.link
    mean, variance = _rho_moments(
        link,
        posterior.sites.below,
        posterior.L,
        posterior.Q,
        posterior.residual,
        process.fitted_variance,
    )
    unit = link.below.warp.span / process.warp.span
    return mean / unit, np.sqrt(variance) / unit


def relinked(process: Process, below: Process) -> Process:
    """The level with the same hyperparameters, on a level below that has gained rows."""
    posterior = copy(process.posterior)
    assert isinstance(posterior.prior, LevelPrior) and isinstance(posterior.trend, LevelTrend)
    link = replace(posterior.prior.link, below=below)
    posterior.trend = LevelTrend(posterior.trend.own, link)
    posterior.prior = LevelPrior(process.kernel, link, process.fitted_variance)
    posterior.sites = posterior.prior.adopted(posterior.sites)
    y = process.t - link.rho_mean * link.mean(posterior.sites.below)
    return replace(process, posterior=posterior.with_noise(process.noise, y))
