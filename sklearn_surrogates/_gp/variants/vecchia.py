"""Kriging of large data: an exact model of a subset, plus nearest neighbours for what it misses.

Neighbours alone cannot match an exact model on a smooth function, whose far points still carry
information. So an exact process on a random subset supplies the trend, the warps and the large
scales, and a scaled Vecchia process models its residuals at all rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._gp import fit, search
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.likelihood import LEAST_VARIANCE, NOISY_SHARE
from sklearn_surrogates._gp.linalg import Z_95
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._gp.prior.correlations import Blend, Radial
from sklearn_surrogates._gp.prior.kernel import Kernel, KernelForm
from sklearn_surrogates._gp.prior.noise import NUGGET
from sklearn_surrogates._gp.prior.parameters import Block, Layout, Params
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure import fine_scales, outliers
from sklearn_surrogates._gp.variants import vecchia_likelihood as vecchia
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The rows of the exact model, which costs their cube. Below the least, all rows are exact.
SUBSET_ROWS, _LEAST_ROWS = 2000, 20
# The rows that the likelihood sums over, and that calibrate the std: enough for a few numbers.
_TERMS = 2000
# Each row costs the cube of its neighbours, so the search takes fewer than a prediction does.
_FIT_NEIGHBOURS, NEIGHBOURS = 30, 80
# Queries whose matrices of neighbours are held at once.
_BATCH = 100
# The residuals' shortest length scale starts no longer than this, about the subset's gaps.
_START_LENGTH = 0.2
# The calibration scales the variance by no more than this factor, either way.
_MOST_WIDENING = 20
# A second search starts at this many gaps between rows: about the finest scale they can resolve.
_FINE_GAPS = 3.0
# The search stops at this gain in log-likelihood, which is small for so many terms, or these steps.
_TOLERANCE, _STEPS = 1.0, 15


def _batches(U: Array, size: int = _BATCH) -> list[Array]:
    return [U[start : start + size] for start in range(0, len(U), size)]


@stored("neighbours")
class Neighbours:
    """Simple Kriging of `residuals` at `U` from the nearest rows. Variances are relative."""

    def __init__(self, kernel: Kernel, U: Array, residuals: Array, noise: Array) -> None:
        assert isinstance(kernel.form.correlation, Radial)
        self.kernel, self.correlation = kernel, kernel.form.correlation
        self.U, self.residuals, self.noise = U, residuals, noise
        self.Z = kernel.sites(U).Z

    @cached_property
    def tree(self) -> KDTree:
        return KDTree(self.Z, balanced_tree=False)

    def predict(self, U: Array, without: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """Mean, share of variance left, local process variance and the mean's gradient."""
        rows = np.full(len(U), -1) if without is None else without
        parts = map(self._predict, _batches(U), _batches(rows))
        mean, left, local, gradient = map(np.concatenate, zip(*parts))
        return mean, left, local, gradient

    def _predict(self, U: Array, without: Array) -> tuple[Array, Array, Array, Array]:
        sites, m = self.kernel.sites(U), min(NEIGHBOURS, len(self.U) - 1)
        near = self.tree.query(sites.Z, m + 1)[1]
        near = np.take_along_axis(near, np.argsort(near == without[:, None], 1, "stable"), 1)[:, :m]
        params, offsets = self.kernel.params, self.Z[near] - sites.Z[:, None]
        K = self.correlation.value(
            vecchia.block_distances(self.Z[near] - self.Z[near[:, :1]]), params
        )
        np.einsum("bii->bi", K)[:] += self.noise[near] + vecchia.JITTER
        k, G, _ = self.correlation.evaluate((offsets**2).sum(axis=2), params)
        y = self.residuals[near]
        weights, alpha = np.linalg.solve(K, np.stack([k, y], axis=2)).transpose(2, 0, 1)
        gradient = np.einsum("bm,bmd->bd", G * alpha, offsets) * sites.slopes
        left = np.maximum(1 - (weights * k).sum(axis=1), vecchia.JITTER)
        return (alpha * k).sum(axis=1), left, np.abs((alpha * y).mean(axis=1)), gradient

    def correlations(self, U: Array) -> Array:
        """Between the errors of the predictions at U, given the neighbours of all of them."""
        sites, m = self.kernel.sites(U), min(NEIGHBOURS, len(self.U))
        near = self.tree.query(sites.Z, list(range(1, m + 1)))[1]
        # Nearest first, so that the cap drops the least useful rows.
        _, first = np.unique(near.T, return_index=True)
        rows = near.T.ravel()[np.sort(first)][:SUBSET_ROWS]
        given = self.kernel.sites(self.U[rows])
        K = self.kernel.between(given, given) + np.diag(self.noise[rows] + vecchia.JITTER)
        at = GLS.from_covariance(K, None, self.residuals[rows]).project(
            self.kernel.between(sites, given)
        )
        covariance = self.kernel.between(sites, sites) - at.covariance_reduction(at)
        covariance = (covariance + covariance.T) / 2 + vecchia.JITTER * np.eye(len(U))
        std = np.sqrt(np.abs(covariance.diagonal()))
        return covariance / np.outer(std, std)


@stored("vecchia_gp")
@dataclass(frozen=True, kw_only=True)
class VecchiaGP(FittedGP):
    """`spec`, `posterior` and `kernel` are the subset's; the noise and `t` are of all rows."""

    neighbours: Neighbours
    subset_variance: float
    nugget: float
    heteroscedastic: bool  # whether the nugget follows the subset's noise profile
    widening: float = 1.0

    @property
    def U(self) -> Array:
        return self.neighbours.U

    def relative_nugget(self) -> float:
        return self.nugget

    def noise_profile(self, U: Array) -> Array | float:
        return super().noise_profile(U) if self.heteroscedastic else 1.0

    def _moments(self, U: Array, without: Array | None = None) -> tuple[Array, Array]:
        mean, variance = self.posterior.moments(U)
        residual, left, local, _ = self.neighbours.predict(U, without)
        # Far from the data the neighbours say nothing, and the subset's variance takes over.
        scale = np.maximum(local, left * self.subset_variance * variance)
        return mean + residual, self.widening * left * scale

    def latent_moments(self, U: Array) -> tuple[Array, Array]:
        mean, variance = self._moments(U)
        noise = self.latent_noise(U, mean) if self.uncertainty == "observation" else 0
        return mean, variance + noise + self.sweep_variance(U)

    def mean(self, U: Array) -> Array:
        return self.output(self.posterior.mean(U) + self.neighbours.predict(U)[0])

    def gradient(self, U: Array) -> Array:
        t, gradient = self.posterior.mean_and_gradient(U)
        residual, _, _, more = self.neighbours.predict(U)
        return self.output_slope(t + residual)[:, None] * (gradient + more)

    def latent_covariance(self, U: Array) -> tuple[Array, Array]:
        t, variance = self._moments(U)
        covariance = self.neighbours.correlations(U) * np.sqrt(np.outer(variance, variance))
        if self.sweep_error:
            covariance += self.sweep_error.covariance(U)
        noise = self.latent_noise(U, t) * (self.uncertainty == "observation")
        return t, covariance + np.diag(noise)

    def held_out(self, rows: Array) -> tuple[Array, Array]:
        """Latent moments of `rows` from their neighbours. The subset's model is not refitted."""
        parts = [self._moments(self.neighbours.U[part], part) for part in _batches(rows, 1000)]
        mean, variance = map(np.concatenate, zip(*parts))
        return mean, variance

    def _held_out(self) -> tuple[Array, Array]:
        t, variance = self.held_out(np.arange(len(self.t)))
        return self.t - t, variance + self.fitted_variance * self.noise

    def leave_one_out(self, calibrated: bool = False) -> tuple[Array, Array]:
        t, variance = self.held_out(np.arange(len(self.t)))
        variance += self.fitted_variance * self.noise * (self.uncertainty == "observation")
        return self._by_row(self.output(t), self.output_std(t, np.sqrt(variance)))

    def extended(self, data: Observations) -> "VecchiaGP":
        (t, new), old = _residuals(self, data), self.neighbours
        noise = np.concatenate([self.noise, self.new_noise(data, t)])
        residuals = np.concatenate([old.residuals, new])
        return replace(
            self,
            neighbours=Neighbours(old.kernel, np.vstack([old.U, data.U]), residuals, noise),
            t=np.concatenate([self.t, t]),
            noise=noise,
            rows=np.concatenate([self.rows, len(self.t) + np.arange(len(t))]),
        )


def _residuals(exact: FittedGP, data: Observations) -> tuple[Array, Array]:
    """The latent values of `data`, and what the subset's model leaves of them.

    A censored row is taken to be where that model puts it, if this is beyond its bound.
    """
    mean = np.concatenate([exact.posterior.mean(part) for part in _batches(data.U)])
    t = exact.censored_as(data.y, mean)
    return t, t - mean


def _is_noisy(at: vecchia.VecchiaEvaluation) -> bool:
    return bool(at.nugget > NOISY_SHARE * np.median(at.spread))


def _residual_maximum(
    form: KernelForm, start: Params, U: Array, residuals: Array, noise: Array, noisy: bool
) -> tuple[vecchia.VecchiaEvaluation, int]:
    """The best hyperparameters for rows in random order, and the evaluations that took."""
    correlation = form.correlation
    assert isinstance(correlation, Radial)
    guess = np.log(max(np.mean(residuals**2), LEAST_VARIANCE))
    blocks = [block for block in form.blocks() if block.name != "input_warp"]
    blocks += [NUGGET._replace(start=-1.0)] if noisy else []
    layout = Layout([*blocks, Block("variance", 1, guess, guess - 20, guess + 20, guess, 5.0)])
    X = form.scale(U, start | {"length": np.zeros(form.n_scales)})[0]
    m = min(_FIT_NEIGHBOURS, len(U) // 3)
    terms = np.unique(np.linspace(max(m, len(U) // 10), len(U) - 1, _TERMS).astype(int))

    def climb(guess: Params) -> tuple[vecchia.VecchiaEvaluation, int]:
        theta, spent = layout.pack(guess), 0
        for _ in range(2):  # the second round finds the neighbours again with better length scales
            lengths = np.exp(layout.unpack(theta)["length"])[form.groups]
            sets = vecchia.earlier_neighbours(X / lengths, terms, m)
            likelihood: Any = vecchia.VecchiaLikelihood(
                X[sets], residuals[sets], noise[sets], correlation, form.groups, layout, noisy
            )
            at: Any = search.second_order(likelihood(theta), tolerance=_TOLERANCE, steps=_STEPS)
            theta, spent = at.theta, spent + likelihood.n_evaluations
        return at, spent

    at, spent = climb({"length": start["length"]})
    # What the search has taken for noise may be detail that is too fine for the subset.
    if _is_noisy(at) and (inputs := fine_scales.correlated_inputs(U[terms], at.residual)):
        lengths = np.minimum(start["length"], 0.0)
        lengths[form.groups[list(inputs)]] = np.log(_FINE_GAPS * len(U) ** (-1 / len(inputs)))
        fine, more = climb({"length": lengths, "nugget": np.array([fine_scales.LOW_NUGGET])})
        at, spent = max(at, fine, key=lambda found: found.value), spent + more
    return at, spent


def fit_vecchia(
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    rng: np.random.Generator,
    start: Start = COLD,
) -> FittedGP:
    """As `fit_values`, for many rows. The arguments apply to the exact model of the subset."""
    given, (data, rows, averaged) = data, fit.prepared(data, spec)
    if len(data) < _LEAST_ROWS:
        return fit.fit_values(given, spec, options, rng, start)
    order = fit.subset(data.y, len(data), rng)
    size = min(SUBSET_ROWS, len(data) // 2)
    exact = fit.fit_values(data[order[:size]], spec, options, rng, start)
    t, residuals = _residuals(exact, data)
    every, kept = data.U, np.full(len(data), True)
    if "outliers" in options.structures:
        misses, seen = residuals.copy(), order[:size][exact.rows >= 0]
        misses[seen] = exact.posterior.leave_one_out()[0][exact.rows[exact.rows >= 0]]
        kept = ~outliers.among_many(exact, data, misses) | np.isin(range(len(data)), seen)
        size, order = kept[order[:size]].sum(), (kept.cumsum() - 1)[order[kept[order]]]
        data, t, residuals = data[kept], t[kept], residuals[kept]
    known = np.zeros(len(t)) if data.noise is None else data.noise / exact.warp.stretch(t) ** 2

    correlation = exact.kernel.form.correlation
    radial = correlation if isinstance(correlation, Radial) else Blend()
    form = replace(exact.kernel.form, correlation=radial, effects=None, directions=None)
    # The residuals vary on the scale of the gaps between the subset's rows, or on a finer one
    # that the subset has found.
    lengths = exact.params["length"]
    guess = exact.params | {"length": lengths - max(lengths.min() - np.log(_START_LENGTH), 0)}
    given_rows = form, guess, data.U[order], residuals[order]
    at, spent = _residual_maximum(*given_rows, known[order], spec.noise == "auto")
    profile_level = 0.0
    if exact.spec.noisy_inputs and _is_noisy(at):
        # All rows confirm the subset's noise, which might have been a kink. Its profile is kept.
        profile_level = np.exp(exact.params["nugget"][0]) * exact.fitted_variance
        known += profile_level * exact.noise_profile(data.U)
        at, more = _residual_maximum(*given_rows, known[order], noisy=False)
        spent += more
    warps = {"input_warp": exact.params["input_warp"]} if exact.spec.input_warp else {}
    noise = at.nugget + known / at.variance
    process = VecchiaGP(
        spec=exact.spec,
        posterior=exact.posterior,
        kernel=exact.kernel,
        warp=exact.warp,
        variance=at.variance,
        fitted_variance=at.variance,
        known_noise=0.0 if data.noise is None else float(data.noise.mean()),
        uncertainty=options.uncertainty,
        t=t,
        noise=noise,
        rows=rows,
        errors=exact.errors,
        log_likelihood=at.log_likelihood / len(at.residual) * len(t)
        - float(np.log(exact.warp.stretch(t)).sum()),
        n_evaluations=exact.n_evaluations + spent,
        averaged=averaged,
        neighbours=Neighbours(Kernel(form, at.params | warps), data.U, residuals, noise),
        subset_variance=exact.variance,
        nugget=at.nugget + profile_level / at.variance,
        heteroscedastic=bool(profile_level),
    ).of_rows(rows, every, kept)
    return replace(_calibrated(process, order[size:][-_TERMS:]), covers_gaps=exact.covers_gaps)


def _calibrated(process: VecchiaGP, rows: Array) -> VecchiaGP:
    """Scale the variance so that 95 % of rows outside the subset fall in their interval."""
    mean, variance = process.held_out(rows)
    excess = ((process.t[rows] - mean) / Z_95) ** 2 - process.fitted_variance * process.noise[rows]
    factor = np.quantile(excess / variance, 0.95)
    # Under noise the factor is poorly determined, and may then only widen.
    noisy = np.mean(process.fitted_variance * process.noise[rows]) > np.mean(variance)
    least = 1 if noisy else 1 / _MOST_WIDENING
    return replace(process, widening=float(np.clip(factor, least, _MOST_WIDENING)))
