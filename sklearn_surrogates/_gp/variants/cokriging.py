"""One level of co-Kriging on top of the posterior of the level below.

Level t is rho times level t - 1 plus a discrepancy (Forrester's eq. 67). Given all cheaper data,
level t - 1 has a mean m and a covariance C. With a normal prior on rho, level t then has

    mean        E[rho] m(x) + trend(x)
    covariance  Var[rho] m(x) m(x') + E[rho^2] C(x, x') + discrepancy(x, x')

which holds whether or not the designs are nested, and carries the uncertainty of rho and of every
lower level into the variance. E[rho^2] is taken from a first pass over the data.

No one prior suits every cheap model, so the default search fits three kinds, and keeps the best:

smooth
    The discrepancy is nearly linear, with narrow priors. A few rows determine it.
flexible
    The discrepancy is a model like default Kriging's, with its warps of the inputs, its effects,
    its structures and its outliers. It learns what the level below lacks.
unlinked
    rho is zero: Kriging of the level's own rows, which may also warp the output.
"""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import logsumexp
from scipy.stats import norm

from sklearn_surrogates._gp import fit
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.likelihood import VARIANCE_PRIOR, Evaluation, Likelihood
from sklearn_surrogates._gp.observations import Observations, graded_columns
from sklearn_surrogates._gp.posterior import FittedGP, Posterior, Query
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel, Pullback, Sites
from sklearn_surrogates._gp.prior.noise import NUGGET, Nugget, profile_features
from sklearn_surrogates._gp.prior.trends import Trend, estimable
from sklearn_surrogates._gp.prior.warps import Targets
from sklearn_surrogates._gp.search import maximize
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure.selection import ModelSearch, select, try_fine_scales
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The kinds of model, and the key under which all but the first record theirs among their
# hyperparameters, so that a warm start or a journal finds it again.
_SMOOTH, _FLEXIBLE, _UNLINKED, _KIND = 0, 1, 2, "level_kind"
# Fewer rows cannot judge between the kinds, and get the smooth one.
_LEAST_COMPARED_ROWS = 6
# The points at which the kinds' std are compared. They give its mean to a few per cent.
_PROBES = 256
# The smooth discrepancy's log length scales have a narrower prior than usual. Shorter ones would
# fit noise, and longer ones would make the model certain everywhere after two or three runs.
_LENGTH_PRIOR_STD = 1.2
# The prior std of its log variance. Each run that agrees with the level below lowers
# the estimate by up to half the square of this, and the first few may agree by chance.
_SMOOTH_VARIANCE_STD = 2.0
# The nugget is a share of the discrepancy's variance, which is often a hundredth of the level's.
# The same noise is then a larger share than in plain Kriging.
_NUGGET = NUGGET._replace(prior_mean=-7.0)
# The log nugget is integrated in steps of this size, until the log posterior has lost this much.
# The other hyperparameters follow it by so many steps of the search.
_NUGGET_STEP, _NEGLIGIBLE_LOSS, _PROFILE_STEPS = 2.0, 6.0, 3
# A level that is predicted to this share of its deviation keeps the mode: more would cost digits.
_EXACT_ERROR = 1e-3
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


def _other_starts(likelihood: "LevelLikelihood") -> list[Start]:
    """For a discrepancy that is mostly linear, or mostly noise. The usual start is far off."""
    form, starts = likelihood.design.form, []
    if form.effects:
        effects = np.full(len(form.effects.columns), _LINEAR_EFFECTS)
        rest = np.log([likelihood.variance_guess]) + _LINEAR_VARIANCE_SHIFT
        starts.append(Start({"effect_variance": effects, "variance": rest}))
    if likelihood.nuggets:
        lengths = np.full(form.n_scales, _NOISY_LENGTH)
        starts.append(Start({"nugget": np.array([_NOISY_NUGGET]), "length": lengths}))
    return starts


class LevelLikelihood(Likelihood):
    """Of a level's values given the level below. Its hyperparameters are the discrepancy's.

    `rho_square` is E[rho^2] in the units of y, or None for a guess at it.
    """

    def __init__(
        self,
        data: Observations,
        spec: ModelSpec,
        options: FitOptions,
        below: FittedGP,
        rho_square: float | None,
        variance_prior_std: float,
    ) -> None:
        targets = Targets(data.y, spec.output_warp, bounds=spec.bounds)
        trend = estimable(spec.trend, spec.trend.basis(data.U[targets.free]))[0]
        spec, F = replace(spec, trend=trend), trend.basis(data.U)
        link, self.variance_guess = _first_link(below, data, targets)
        square = (
            link.rho_square if rho_square is None else rho_square * _unit_rho(below, targets) ** 2
        )
        # This level's calibration widens all that it inherits. Widened twice, that would be too
        # large, and would absorb this level's noise.
        link = replace(link, rho_square=square * min(below.fitted_variance / below.variance, 1))
        self.link, self.lower = link, link.query(data.U)
        profile = profile_features(data.U, spec.noisy_inputs) if spec.noisy_inputs else None
        nuggets = [Nugget(_NUGGET, np.ones(len(data)), profile)] if spec.noise == "auto" else []
        noise = targets.latent_noise(data.noise)
        self.known_noise = np.zeros(len(data)) if noise is None else noise
        super().__init__(
            spec,
            ValueDesign(data.U, spec.kernel_form(data.U)),
            targets,
            F,
            options.estimation,
            nuggets,
            known=link.covariance(self.lower, self.lower) + np.diag(self.known_noise),
            offset=link.rho_mean * link.mean(self.lower),
            variance_prior=(self.variance_guess, variance_prior_std),
        )
        # Without its prior, two expensive points would be fitted by a discrepancy of zero.
        self.layout.restore_prior("variance")

    def posterior(self, at: Evaluation, kernel: Kernel) -> Posterior:
        prior = LevelPrior(kernel, self.link, at.variance)
        sites = kernel.sites(self.design.U)._replace(below=self.lower)
        return Posterior(prior, LevelTrend(self.spec.trend, self.link), sites, at.gls, at.slack)


def _rho_square(at: Evaluation) -> float:
    """The posterior E[rho^2], in the units of y."""
    likelihood = at.likelihood
    assert isinstance(likelihood, LevelLikelihood)
    mean, variance = _rho_moments(likelihood.link, likelihood.lower, at.gls, at.variance)
    return (mean**2 + variance) / _unit_rho(likelihood.link.below, likelihood.targets) ** 2


def _with_mean_nugget(
    best: Evaluation, options: FitOptions, rng: np.random.Generator
) -> Evaluation:
    """The maximum with the nugget at its posterior mean, by the profile likelihood.

    Few rows cannot tell a small noise from none. The mode then lies wherever the prior puts it, far
    below the noise that they allow, while the mean stays near that.
    """
    likelihood, layout = best.likelihood, best.likelihood.layout

    def profile(log: Array, near: Evaluation) -> Evaluation:
        held = replace(options, pinned=options.pinned | {"nugget": log}, steps=_PROFILE_STEPS)
        likelihood.layout = deepcopy(layout)  # pinning changes it
        return maximize(likelihood, Start(near.params), held, rng)

    logs, values = [best.params["nugget"]], [best.value]
    for step in (-_NUGGET_STEP, _NUGGET_STEP):
        at = best
        while _NUGGET.low < (log := at.params["nugget"] + step) < _NUGGET.high:
            at = profile(log, at)
            logs.append(log)
            values.append(at.value)
            if at.value < best.value - _NEGLIGIBLE_LOSS:
                break
    mean = logsumexp(np.ravel(logs) + values, keepdims=True) - logsumexp(values)
    theta, likelihood.layout = profile(mean, best).theta, layout
    return likelihood(theta)


@dataclass
class _LevelSearch:
    """The fits of the three kinds of model to one level."""

    data: Observations
    spec: ModelSpec
    options: FitOptions
    rng: np.random.Generator
    start: Start
    below: FittedGP
    rho_square: float | None = None  # the latest estimate
    n_evaluations: int = 0

    def of_kind(self, kind: int) -> tuple[Evaluation, Array]:
        """A maximum of the likelihood, and a mask of the rows that it keeps."""
        return {_SMOOTH: self.smooth, _FLEXIBLE: self.flexible, _UNLINKED: self.unlinked}[kind]()

    def best(self) -> tuple[int, Evaluation, Array]:
        """The kind with the highest `score`, its hyperparameters and its rows."""
        found = [(kind, *self.of_kind(kind)) for kind in (_SMOOTH, _FLEXIBLE, _UNLINKED)]
        kind, at, kept = max(found, key=lambda one: self.score(*one))
        if at.likelihood.nuggets and at.held_out_error() > _EXACT_ERROR * self.data.y.std():
            before = at.likelihood.n_evaluations
            at = _with_mean_nugget(at, self.options, self.rng)
            self.n_evaluations += at.likelihood.n_evaluations - before
        return kind, at, kept

    def smooth(self) -> tuple[Evaluation, Array]:
        data, options, start = self.data, self.options, self.start
        spec = replace(
            self.spec.without_warps(),
            # A discrepancy is often nearly linear, which linear effects learn from a few points.
            effects=len(graded_columns(data.U)) > 0 and options.optimizer is not None,
            effect_degree=1,
            length_prior_std=_LENGTH_PRIOR_STD,
        )
        for _ in range(2):
            likelihood = LevelLikelihood(
                data, spec, options, self.below, self.rho_square, _SMOOTH_VARIANCE_STD
            )
            starts = [start] if start.warm else [start, *_other_starts(likelihood)]
            at = select([(likelihood, one) for one in starts], options, self.rng)
            if options.explores(start):
                at = try_fine_scales(at, likelihood, options, self.rng)
            self.rho_square, start = _rho_square(at), Start(at.params)
            self.n_evaluations += likelihood.n_evaluations
        return at, np.full(len(data), True)

    def flexible(self) -> tuple[Evaluation, Array]:
        def likelihood_of(data: Observations, spec: ModelSpec, options: FitOptions) -> Likelihood:
            spec = spec.supported_by(data, options)
            return LevelLikelihood(
                data, spec, options, self.below, self.rho_square, VARIANCE_PRIOR[1]
            )

        # A fitted output warp would break the linear link between the levels.
        spec = replace(self.spec, output_warp=self.spec.without_warps().output_warp)
        search = ModelSearch(self.rng, likelihood_of)
        at, kept = fit.best_model(self.data, spec, self.options, self.start, search)
        self.rho_square = _rho_square(at)
        at = search.base_model(self.data[kept], at.spec, self.options, Start(at.params))
        self.n_evaluations += search.n_evaluations
        return at, kept

    def unlinked(self) -> tuple[Evaluation, Array]:
        search = ModelSearch(self.rng)
        found = fit.best_model(self.data, self.spec, self.options, self.start, search)
        self.n_evaluations += search.n_evaluations
        return found

    def conditioned(self, kind: int, at: Evaluation, kept: Array) -> FittedGP:
        marks = {} if kind == _SMOOTH else {_KIND: np.array([float(kind)])}
        kernel = Kernel(at.likelihood.design.form, at.params | marks)
        gp = fit.conditioned(at, self.data[kept], self.options, kernel)
        gp = replace(gp, errors=gp.errors | {name: np.zeros(1) for name in marks})
        if isinstance(at.likelihood, LevelLikelihood):
            return replace(gp, noise=gp.noise + at.likelihood.known_noise / at.variance)
        # With rho = 0 the level keeps its place above the others, and inherits nothing.
        link, own = Link(self.below, 0.0, 0.0, 0.0, 0.0), gp.posterior
        prior, trend = LevelPrior(kernel, link, at.variance), LevelTrend(own.trend, link)
        return replace(gp, posterior=Posterior(prior, trend, own.sites, own.gls, own.slack))

    def score(self, kind: int, at: Evaluation, kept: Array) -> float:
        """The log evidence for the level's rows, less n times the log RMS std at new points.

        The evidence alone judges a model only where this level was run. One that inherits from a
        level with gaps may be far less sure elsewhere, and its own std shows that.
        """
        n, evidence = len(kept), fit.Selected(at, self.data, kept).log_evidence(self.options)
        if at.profiled:  # the others have integrated their variance against a prior
            median, std = VARIANCE_PRIOR
            width = np.sqrt(4 * np.pi / max(at.likelihood.freedom, 1))
            evidence += np.log(width) + norm.logpdf(np.log(at.variance), np.log(median), std)
        gp = replace(self.conditioned(kind, at, kept), uncertainty="observation")
        stds = gp.mean_and_std(self.probes)[1]
        return float(evidence - n / 2 * np.log(np.mean(stds**2)))

    @cached_property
    def probes(self) -> Array:
        """Points spread over the box of all levels, with the categories of this level's rows."""
        U = self.data.U[np.arange(_PROBES) % len(self.data)]
        graded = graded_columns(np.vstack([U, self.below.U]))
        U[:, graded] = np.random.default_rng(0).random((_PROBES, len(graded)))
        return U


def fit_level(
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    rng: np.random.Generator,
    start: Start = COLD,
    *,
    below: FittedGP,
    compares: bool = True,
) -> FittedGP:
    """As `fit_values`, for the level above `below`.

    Where the kinds are not compared, the level has that of `start`, or else the smooth one.
    """
    data, rows, averaged = fit.prepared(data, spec)
    search = _LevelSearch(data, spec, options, rng, start, below)
    can_compare = compares and len(data) >= _LEAST_COMPARED_ROWS and np.ptp(data.y) > 0
    if can_compare and options.is_default_search and options.explores(start):
        kind, at, kept = search.best()
    else:
        kind = int(start.params.get(_KIND, [_SMOOTH])[0])
        at, kept = search.of_kind(kind)
    gp = search.conditioned(kind, at, kept)
    # A link is taken to fill the gaps of a sweep, unless the level below has such gaps too.
    is_filled = isinstance(at.likelihood, LevelLikelihood) and not below.sweep_error
    covers_gaps = options.widens_variance and not is_filled
    gp = replace(gp.of_rows(rows, data.U, kept), covers_gaps=covers_gaps)
    return replace(gp, averaged=averaged, n_evaluations=search.n_evaluations)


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
    slack = 0.0 if old.slack is None else old.slack  # censored rows keep their pseudo-observations
    y = gp.t + slack * old.gls.alpha - link.rho_mean * link.mean(sites.below)
    gls = Posterior.given(prior, trend, sites, old.gls.F, y, gp.noise + slack).gls
    return replace(gp, posterior=Posterior(prior, trend, sites, gls, old.slack))
