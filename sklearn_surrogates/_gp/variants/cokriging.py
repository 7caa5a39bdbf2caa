"""One level of co-Kriging on top of the posterior of the level below.

Level t is rho times level t - 1 plus a discrepancy (Forrester's eq. 67). Given all cheaper data,
level t - 1 has a mean m and a covariance C. With a normal prior on rho, level t then has

    mean        E[rho] m(x) + trend(x)
    covariance  Var[rho] m(x) m(x') + E[rho^2] C(x, x') + discrepancy(x, x')

which holds whether or not the designs are nested, and carries the uncertainty of rho and of every
lower level into the variance. E[rho^2] is taken from a first pass over the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sklearn_surrogates._gp import fit
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.likelihood import Likelihood
from sklearn_surrogates._gp.observations import Observations, graded_columns
from sklearn_surrogates._gp.posterior import FittedGP, Posterior, Query
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel, KernelForm, Pullback, Sites
from sklearn_surrogates._gp.prior.noise import NUGGET, Nugget
from sklearn_surrogates._gp.prior.trends import Trend, estimable
from sklearn_surrogates._gp.prior.warps import Targets
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure.selection import select, try_fine_scales
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The discrepancy's log length scales have a narrower prior than usual. Shorter ones would fit
# noise, and longer ones would make the model certain everywhere after two or three runs.
_LENGTH_PRIOR_STD = 1.2
# The prior std of the discrepancy's log variance. Each run that agrees with the level below lowers
# the estimate by up to half the square of this, and the first few may agree by chance.
_VARIANCE_PRIOR_STD = 2.0
# The nugget is a share of the discrepancy's variance, which is often a hundredth of the level's.
# The same noise is then a larger share than in plain Kriging.
_NUGGET = NUGGET._replace(prior_mean=-7.0)
# Levels whose spreads differ by this factor are in different units, and rho = 1 means nothing.
_OTHER_UNITS = 10
# A start for a mostly linear discrepancy: the effects' log variance, and the process's shift.
_LINEAR_EFFECTS, _LINEAR_VARIANCE_SHIFT = 5.0, -6
# A start for one that is mostly noise: the log nugget, and the log length scales.
_NOISY_NUGGET, _NOISY_LENGTH = -1.0, 1.0


@stored("level_link")
@dataclass(frozen=True)
class Link:
    """What a level inherits from the one below, between their latent scales."""

    below: FittedGP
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


@stored("level_trend")
class LevelTrend(Trend):
    """The mean above: the level's `own` trend, plus E[rho] times the mean of the level below."""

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


@stored("level_prior")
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


def _unit_rho(below: FittedGP, targets: Targets) -> float:
    """The latent rho of two levels that are equal in the units of y."""
    return below.warp.span / targets.warp({}).span


def _first_link(below: FittedGP, data: Observations, targets: Targets) -> tuple[Link, float]:
    """The link before any fit, and a guess at the discrepancy's variance."""
    m, t = below.posterior.mean(data.U), targets.latent({}).values
    unit = _unit_rho(below, targets)
    observed = t.std() / m.std() if len(data) > 2 and t.std() > 0 and m.std() > 1e-3 else unit
    alike = 1 / _OTHER_UNITS < observed / unit < _OTHER_UNITS
    mean, std = (unit, max(unit, observed)) if alike else (0.0, 2 * observed)
    spread = max(t.var(), (std if mean else observed) ** 2 * below.t.var(), 1e-12)
    return Link(below, float(m.mean()), mean, std**2, mean**2 or observed**2), spread


def _rho_moments(link: Link, lower: Query, gls: GLS, variance: float) -> tuple[float, float]:
    """Posterior mean and variance of rho."""
    white, gain = gls.whitened_residual(link.mean(lower)), link.rho_variance / variance
    rest = link.rho_variance * max(1 - gain * (white @ white), 0)
    return link.rho_mean + gain * (white @ gls.residual), rest


def _other_starts(spec: ModelSpec, form: KernelForm, variance: float) -> list[Start]:
    """For a discrepancy that is mostly linear, or mostly noise. The usual start is far off."""
    starts = []
    if form.effects:
        effects = np.full(len(form.effects.columns), _LINEAR_EFFECTS)
        rest = np.log([variance]) + _LINEAR_VARIANCE_SHIFT
        starts.append(Start({"effect_variance": effects, "variance": rest}))
    if spec.noise == "auto":
        lengths = np.full(form.n_scales, _NOISY_LENGTH)
        starts.append(Start({"nugget": np.array([_NOISY_NUGGET]), "length": lengths}))
    return starts


def fit_level(
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    rng: np.random.Generator,
    start: Start = COLD,
    *,
    below: FittedGP,
) -> FittedGP:
    """As `fit_values`, for the level above `below`. It selects no structure."""
    data, rows, averaged = fit.prepared(data, spec)
    own_trend, F = estimable(spec.trend, spec.trend.basis(data.U))
    spec = replace(
        spec.without_warps(),  # fitted warps would break the linear link between the levels
        trend=own_trend,
        # A discrepancy is often nearly linear, which linear effects learn from a few points.
        effects=len(graded_columns(data.U)) > 0 and options.optimizer is not None,
        effect_degree=1,
        length_prior_std=_LENGTH_PRIOR_STD,
    )
    targets, design = (
        Targets(data.y, spec.output_warp),
        ValueDesign(data.U, spec.kernel_form(data.U)),
    )
    nuggets = [Nugget(_NUGGET, np.ones(len(data)))] if spec.noise == "auto" else []
    noise = targets.latent_noise(data.noise)
    (link, guess), spent = _first_link(below, data, targets), 0
    lower, variance_prior = link.query(data.U), (guess, _VARIANCE_PRIOR_STD)
    for is_last in (False, True):
        known = link.covariance(lower, lower) + (0 if noise is None else np.diag(noise))
        offset = link.rho_mean * link.mean(lower)
        likelihood = Likelihood(
            spec, design, targets, F, options.estimation, nuggets, known, offset, variance_prior
        )
        # Without its prior, two expensive points would be fitted by a discrepancy of zero.
        likelihood.layout.restore_prior("variance")
        starts = [start] if start.warm else [start, *_other_starts(spec, design.form, guess)]
        at = select([(likelihood, one) for one in starts], options, rng)
        if options.explores(start):
            at = try_fine_scales(at, likelihood, options, rng)
        spent += likelihood.n_evaluations
        if not is_last:
            mean, variance = _rho_moments(link, lower, at.gls, at.variance)
            link, start = replace(link, rho_square=mean**2 + variance), Start(at.params)
    kernel = at.kernel()
    prior, trend = LevelPrior(kernel, link, at.variance), LevelTrend(own_trend, link)
    posterior = Posterior(prior, trend, kernel.sites(data.U), at.gls)
    gp = fit.conditioned(at, data, options, kernel, posterior)
    all_noise = gp.noise + (0 if noise is None else noise / at.variance)
    return replace(gp, rows=rows, averaged=averaged, n_evaluations=spent, noise=all_noise)


def scale_factor(gp: FittedGP) -> tuple[float, float]:
    """Posterior mean and standard deviation of rho, in the units of y."""
    posterior = gp.posterior
    assert isinstance(posterior.prior, LevelPrior)
    link = posterior.prior.link
    mean, variance = _rho_moments(link, posterior.sites.below, posterior.gls, gp.fitted_variance)
    unit = link.below.warp.span / gp.warp.span
    return mean / unit, np.sqrt(variance) / unit


def relinked(gp: FittedGP, below: FittedGP) -> FittedGP:
    """The level with the same hyperparameters, on a level below that has gained rows."""
    old = gp.posterior
    assert isinstance(old.prior, LevelPrior) and isinstance(old.trend, LevelTrend)
    link = replace(old.prior.link, below=below)
    prior, trend = LevelPrior(gp.kernel, link, gp.fitted_variance), LevelTrend(old.trend.own, link)
    sites = prior.adopted(old.sites)
    y = gp.t - link.rho_mean * link.mean(sites.below)
    return replace(gp, posterior=Posterior.given(prior, trend, sites, old.gls.F, y, gp.noise))
