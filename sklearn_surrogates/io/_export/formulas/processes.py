"""Kriging: a posterior, the fitted process around it, and mixtures of those."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from sklearn_surrogates._gp import FittedGP, Mixture, linalg, posterior
from sklearn_surrogates._gp.prior import noise
from sklearn_surrogates._gp.prior.kernel import Sites
from sklearn_surrogates._gp.robust.ties import NO_BOUNDS
from sklearn_surrogates._gp.variants import vecchia, vecchia_likelihood
from sklearn_surrogates._gp.variants.cokriging import LevelPrior, LevelTrend
from sklearn_surrogates._gp.variants.mixture.gate import ANCHOR_SCORE, Gate
from sklearn_surrogates._gp.variants.mixture.model import LOGISTIC, SHARPNESS
from sklearn_surrogates.io._export.expressions import (
    Expression,
    Moments,
    called,
    clip,
    cos,
    exp,
    join,
    maximum,
    minimum,
    of,
    smallest,
    solve,
    solve_lower,
    sqrt,
    squared_distances,
    table,
    where,
)
from sklearn_surrogates.io._export.formulas import warps
from sklearn_surrogates.io._export.formulas.kernels import (
    Point,
    basis,
    decay,
    radial,
    scaled,
    sweep_variance,
)

# As in `FittedGP.output_std`: it keeps a std of zero from being divided by.
_LEAST_STD = 1e-150
# Its exponential is still finite, so a host that traps overflows is not stopped.
_LARGEST_EXPONENT = 700.0


class Query:
    """A posterior at the point, as the class of that name in `_gp`."""

    mean: Expression
    variance: Expression

    def __init__(self, fitted: posterior.Posterior, u: Expression) -> None:
        prior: Any = fitted.prior
        trend: Any = fitted.trend.own if isinstance(fitted.trend, LevelTrend) else fitted.trend
        gls, sites = fitted.gls, fitted.sites
        self.point = Point.of(prior.kernel if isinstance(prior, LevelPrior) else prior, u)
        self.prior, self.below, variance, inherited = prior, None, self.point.variance, of(0)
        if isinstance(prior, LevelPrior) and (prior.link.rho_mean or prior.link.rho_square):
            self.below = Query(prior.link.below.posterior, u)
            self.lower_mean = (self.below.mean - prior.link.centre).named("lower_mean")
            inherited = prior.link.rho_mean * self.lower_mean
            variance = variance + prior.by_covariance * self.below.variance
            variance = variance + prior.by_mean * self.lower_mean**2
        f, k = basis(trend, u), self._without_effects(sites).stored("k")
        # Summed over the rows in advance, the effects cost the mean next to nothing.
        loads = sites.effects.T.astype(np.longdouble) @ gls.alpha
        by_data = k @ table("alpha", gls.alpha) + self.point.effects @ table("effect_loads", loads)
        self.mean = (f @ table("beta", gls.beta) + inherited + by_data).named("latent")
        self.white = solve_lower("white", gls.L, k + self.point.shared_effects(sites))
        unexplained = table("trend_root", gls.trend_root.T) @ f - table("Q", gls.Q.T) @ self.white
        self.trend, variance = unexplained.stored("trend"), variance.named("prior")
        reduction = (self.white**2).sum() - (self.trend**2).sum()
        self.variance = maximum(variance - reduction, linalg.EPS * variance).named("left")

    def _without_effects(self, sites: Sites) -> Expression:
        """The prior covariances with `sites`."""
        k = self.point.correlations(sites)
        if self.below is None:
            return k
        prior, lower = self.prior, sites.below
        by_rho = prior.by_mean * self.lower_mean * table("lower_means", prior.link.mean(lower))
        return k + prior.by_covariance * self.below.covariances(lower) + by_rho

    def covariances(self, other: posterior.Query) -> Expression:
        """Of the posterior, with fixed points."""
        k = self._without_effects(other.sites) + self.point.shared_effects(other.sites)
        white, trend = other.projection
        reduction = table("white", white.T) @ self.white - table("trend", trend.T) @ self.trend
        return (k - reduction).stored("covariances")


def _with_neighbours(gp: vecchia.VecchiaGP, u: Expression) -> Moments:
    """Latent moments: the subset's model, plus simple Kriging of the nearest residuals."""
    exact, rest, jitter = Query(gp.posterior, u), gp.neighbours, vecchia_likelihood.JITTER
    z, every = scaled(rest.kernel, u), table("all_sites", rest.Z)
    count = min(vecchia.NEIGHBOURS, len(rest.Z) - 1)
    near = smallest("nearest", squared_distances(z, every), count)
    Z, y = every.at(near).stored("sites"), table("residuals", rest.residuals).at(near).stored("y")
    k, K = (
        radial(rest.correlation, rest.kernel.params, r2)[0]
        for r2 in (squared_distances(z, Z), squared_distances(Z.with_axis(-2), Z))
    )
    k, places = k.stored("k_near"), table("places", range(count))
    nuggets = table("noise", rest.noise).at(near) + jitter
    K = (K + where(places.with_axis(-1).equals(places), nuggets, 0)).named("K")
    alpha, weights = solve("alpha", K, y), solve("weights", K, k)
    left = maximum(1 - weights @ k, jitter).named("left")
    scale = maximum(abs(alpha @ y / count), left * gp.subset_variance * exact.variance)
    return (exact.mean + alpha @ k).named("latent"), gp.widening * left * scale


def _noise(gp: FittedGP, u: Expression, t: Expression) -> Expression:
    """The latent noise variance of a new observation."""
    estimated, columns = of(gp.relative_nugget() * gp.fitted_variance), gp.spec.noisy_inputs
    if columns and getattr(gp, "heteroscedastic", True):
        inside = clip(u.take("noisy_inputs", np.repeat(columns, len(noise.ORDERS))), 0, 1)
        waves = cos(math.pi * inside * table("orders", np.tile(noise.ORDERS, len(columns))))
        weights = np.tile(noise.PRIOR_STDS, len(columns)) * gp.params["noise_profile"]
        estimated = estimated * exp(waves @ table("noise_profile", weights))
    known = gp.known_noise / warps.stretch(gp.warp, t) ** 2 if gp.known_noise else 0
    return (estimated + known).named("noise")


def _latent(gp: FittedGP, u: Expression) -> Moments:
    if isinstance(gp, vecchia.VecchiaGP):
        t, variance = _with_neighbours(gp, u)
    else:
        query = Query(gp.posterior, u)
        t, variance = query.mean, gp.variance * query.variance
        if gp.uncertainty == "reinterpolation":
            exact = gp.reinterpolated()
            variance = exact.variance * Query(exact.posterior, u).variance
    if gp.uncertainty == "observation":
        variance = variance + _noise(gp, u, t)
    return t, variance + sweep_variance(gp.sweep_error, u)


def _in_units_of_y(gp: FittedGP, u: Expression) -> Moments:
    (t, variance), (low, high) = _latent(gp, u), gp.spec.bounds
    mean, std = clip(warps.inverse(gp.warp, t), low, high), sqrt(variance).named("latent_std")
    if gp.spec.bounds == NO_BOUNDS:
        return mean, warps.spread(gp.warp, t, std)
    ends = [end if np.isinf(end) else float(gp.warp.forward(np.array(end))) for end in (low, high)]
    inside = clip(t, *ends).named("bounded")
    spread = clip(warps.spread(gp.warp, inside, std), -np.inf, (high - low) / 2)
    return mean, spread / (1 + ((t - inside) / (std + _LEAST_STD)) ** 2) ** posterior.TAIL_POWER


def process(gp: FittedGP, u: Expression) -> Moments:
    purpose = f"A Gaussian process of {len(gp.t)} rows, in the units of y."
    return called("process", purpose, u, lambda u: _in_units_of_y(gp, u))


def _score(gate: Gate, u: Expression) -> Expression:
    """By how many standard deviations the point lies in the second regime."""

    def moments(u: Expression) -> Moments:
        query = Query(gate.posterior, u)
        return query.mean, query.variance

    purpose = "The latent process whose sign tells the two regimes apart."
    mean, variance = called("gate", purpose, u, moments, "variance")
    squares = squared_distances(u, table("gate_rows", gate.posterior.sites.U)) / gate.reach**2
    anchors = table("anchors", ANCHOR_SCORE * gate.signs) @ decay(squares)
    return (mean / sqrt(variance + gate.nugget) + anchors).named("score")


def _weights(mixture: Mixture, score: Expression | None) -> Sequence[Expression]:
    weights = [of(part.weight) for part in mixture.parts]
    if score is not None:
        for k, sign in enumerate([-1, 1]):
            odds = exp(minimum(-sign * LOGISTIC * score, _LARGEST_EXPONENT))
            weights[k] = weights[k] / (1 + odds)
    return weights


def mixture(fitted: Mixture, u: Expression) -> Moments:
    parts = [
        process(gp, u if regime is None else join("labelled", [u, regime]))
        for gp, _, regime in fitted.parts
    ]
    score = None if fitted.regimes is None else _score(fitted.regimes.gate, u)
    sharp, first = _weights(fitted, None if score is None else SHARPNESS * score), parts[0][0]
    shifts = (w * (own - first) for w, (own, _) in zip(sharp[1:], parts[1:]))
    mean = sum(shifts, first).named("average")
    terms = (
        w * (std**2 + (own - mean) ** 2) for w, (own, std) in zip(_weights(fitted, score), parts)
    )
    return mean, sqrt(sum(terms, of(0)))
