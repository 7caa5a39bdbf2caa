"""Fitting a process to function values: the choice of model, its search, and the result."""

from dataclasses import replace

import numpy as np

from sklearn_surrogates._gp.learning import estimation
from sklearn_surrogates._gp.learning.calibration import variance_factor
from sklearn_surrogates._gp.learning.likelihood import Evaluation, Likelihood, Nugget
from sklearn_surrogates._gp.learning.settings import Settings
from sklearn_surrogates._gp.learning.targets import Targets
from sklearn_surrogates._gp.linalg import independent_columns
from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._gp.parameters import Block
from sklearn_surrogates._gp.prediction.posterior import Posterior
from sklearn_surrogates._gp.prediction.process import Process
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel, Prior, Sites
from sklearn_surrogates._gp.prior.trends import Trend
from sklearn_surrogates._typing import Array

# Up to this many rows, simpler rivals race the full model; with more, the priors matter little.
_RACE_ROWS = 150
# The steps of that single model's search. Later ones barely change its predictions.
_SINGLE_STEPS = 16
# Above this many rows, the search starts on a third of them, or on the least that show the
# length scales, and ends with a few full steps.
_STAGE_ROWS, _LEAST_STAGE_ROWS, _STAGE_STEPS = 450, 200, 8

# On the log scale. Its prior is wide, and leans to no noise, as most simulators have none.
NUGGET = Block("nugget", 1, -7.0, -36.0, 7.0, -12.0, 10.0, reach=4.0)


def known_noise(data: Observations, settings: Settings) -> Array | None:
    """The known noise variance of each row, in the units of y squared, if there is any."""
    noise = np.full(len(data), 0.0 if isinstance(settings.noise, str) else float(settings.noise))
    if data.noise is not None:
        noise += data.noise
    return noise if noise.any() else None


def prepared(data: Observations, settings: Settings) -> tuple[Observations, Array, bool]:
    """`merge_repeats`, except under known noise, where every repeat is information."""
    noise = known_noise(data, settings)
    if noise is not None:
        return replace(data, noise=noise), np.arange(len(data)), False
    return merge_repeats(replace(data, noise=None), interpolate=settings.noise != "auto")


def estimable(trend: Trend, F: Array) -> tuple[Trend, Array]:
    """The trend without the terms that the data cannot fix or that leave no residual."""
    if F.shape[1] == 1:
        return trend, F
    columns = independent_columns(F, max(len(F) - 2, 1))
    return trend.select(columns), F[:, columns]


def latent_noise(data: Observations, targets: Targets) -> Array | None:
    if data.noise is None:
        return None
    warp = targets.warp({})
    return data.noise / warp.stretch(warp.forward(data.y)) ** 2


def _likelihood(data: Observations, F: Array, settings: Settings) -> Likelihood:
    targets = Targets(data.y, settings.output_warp_for(len(data), data.noise is not None))
    nuggets = [Nugget(NUGGET, np.ones(len(data)))] if settings.noise == "auto" else []
    design = ValueDesign(data.U, settings.kernel_form(data.U))
    return Likelihood(design, targets, F, settings.estimation, nuggets, latent_noise(data, targets))


def _maximum(
    data: Observations, settings: Settings, rng: np.random.Generator
) -> tuple[Evaluation, Trend, int]:
    """The best hyperparameters, the trend they go with, and the evaluations it took."""
    n, spent = len(data), 0
    cold = settings.fast and not (settings.warm or settings.hold or settings.optimizer is None)
    first = settings
    if cold and n > _STAGE_ROWS:
        part = data[subset(data.y, max(n // 3, _LEAST_STAGE_ROWS), rng)]
        coarse, _, spent = _maximum(part, settings, rng)
        first = replace(settings, start=coarse.params, warm=True, steps=_STAGE_STEPS)
    elif cold and n > _RACE_ROWS:
        first = replace(settings, steps=min(settings.steps, _SINGLE_STEPS))
    trend, F = estimable(settings.trend, settings.trend.basis(data.U))
    full = _likelihood(data, F, settings)
    rivals = [(full, first)]
    if settings.fast and settings.explores and n <= _RACE_ROWS:
        rivals += [(_likelihood(data, F, s), s) for s in _simpler(full, settings)]
    at = estimation.second_look(estimation.race(rivals, rng), full, settings, rng)
    return at, trend, spent + sum(rival.n_evaluations for rival, _ in rivals)


def _simpler(full: Likelihood, settings: Settings) -> list[Settings]:
    """Rivals of the full model: without its effects, and without its warps."""
    start, plain = full.layout.unpack(full.layout.start), settings.without_warps()
    if "effect_variance" not in start:
        # Polynomial-like data has its optimum at long scales, behind a valley of the likelihood.
        smooth = {"nugget": np.array([-25.0]), "roughness": np.array([-15.0])}
        return [replace(plain, start=smooth | {"length": start["length"] + 1.5}, warm=True)]
    warped = "input_warp" in start or "output_warp" in start
    return [replace(settings, effects=False), *([plain] if warped else [])]


def subset(y: Array, size: int, rng: np.random.Generator) -> Array:
    """Random rows with both extremes of y among them, so that its warp keeps its meaning."""
    order = rng.permutation(len(y))
    extreme = np.isin(order, [y.argmin(), y.argmax()])
    return np.concatenate([order[extreme], order[~extreme]])[:size]


def fit_values(data: Observations, settings: Settings, rng: np.random.Generator) -> Process:
    data, rows, averaged = prepared(data, settings)
    at, trend, n_evaluations = _maximum(data, settings, rng)
    kernel = Kernel(at.likelihood.design.form, at.params)
    process = conditioned(at, kernel, kernel, kernel.sites(data.U), trend, data, settings)
    return replace(process, rows=rows, averaged=averaged, n_evaluations=n_evaluations)


def conditioned(
    at: Evaluation,
    kernel: Kernel,
    prior: Prior,
    sites: Sites,
    trend: Trend,
    data: Observations,
    settings: Settings,
) -> Process:
    """The process at the hyperparameters of `at`."""
    likelihood = at.likelihood
    posterior = Posterior(prior, trend, sites, at.L, likelihood.F, at.y)
    variance, covariance = at.variance, np.zeros_like(likelihood.layout.prior_precision)
    if settings.calibrate:
        covariance, held_out = (
            estimation.parameter_covariance(at, settings),
            posterior.leave_one_out(),
        )
        if kernel.form.effects and (np.abs(data.U - 0.5) <= 0.5).all():
            kernel.form.effects.trust(held_out[0].std() / (at.y.std() or 1.0))
        if settings.estimation == "map" and settings.optimizer is not None:
            variance *= variance_factor(at, held_out, covariance)
    if at.profiled and len(at.y) == 1:
        variance = 1.0  # one value says nothing of the spread: take it to be of the value's size
    return Process(
        posterior=posterior,
        kernel=kernel,
        warp=likelihood.targets.warp(at.params),
        variance=variance,
        fitted_variance=at.variance,
        known_noise=0.0 if data.noise is None else float(data.noise.mean()),
        uncertainty=settings.uncertainty,
        t=at.latent.values[: len(data)],
        noise=at.noise(),
        rows=np.arange(len(data)),
        errors=likelihood.layout.unpack(np.sqrt(covariance.diagonal())),
        log_likelihood=at.log_likelihood,
        n_evaluations=likelihood.n_evaluations,
    )
