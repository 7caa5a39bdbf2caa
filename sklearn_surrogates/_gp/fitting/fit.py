"""Fitting a process to function values: the stages of the search, and the result."""

from dataclasses import replace

import numpy as np

from sklearn_surrogates._gp.fitting.maximum import SINGLE_STEPS, Search, trend_of
from sklearn_surrogates._gp.learning import estimation
from sklearn_surrogates._gp.learning.calibration import variance_factor
from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.learning.settings import Settings
from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._gp.prediction.posterior import Posterior
from sklearn_surrogates._gp.prediction.process import Process
from sklearn_surrogates._gp.prior.kernel import Kernel, Prior, Sites
from sklearn_surrogates._gp.prior.trends import Trend
from sklearn_surrogates._gp.shapes import outliers
from sklearn_surrogates._utils.typing import Array

# Above this many rows, the search starts on a third of them, or on the least that show the
# length scales, and ends with a few full steps. Twice as many improve predictions by under 5 %.
_STAGE_ROWS, _LEAST_STAGE_ROWS, _STAGE_STEPS = 450, 200, 4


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


def subset(y: Array, size: int, rng: np.random.Generator) -> Array:
    """Random rows with both extremes of y among them, so that its warp keeps its meaning."""
    order = rng.permutation(len(y))
    extreme = np.isin(order, [y.argmin(), y.argmax()])
    return np.concatenate([order[extreme], order[~extreme]])[:size]


def _process(at: Evaluation, data: Observations, settings: Settings) -> Process:
    kernel, trend = Kernel(at.likelihood.design.form, at.params), trend_of(data, settings)[0]
    return conditioned(at, kernel, kernel, kernel.sites(data.U), trend, data, settings)


def _trusted(at: Evaluation, data: Observations, settings: Settings, search: Search) -> Array:
    """Which rows are no outliers, given the maximum `at` of them all."""
    if "outliers" not in settings.shapes:
        return np.full(len(data), True)
    # Many rows start from the fit of a subset, which is rid of its outliers already.
    steps = 1 if settings.warm and len(data) > _STAGE_ROWS else SINGLE_STEPS
    rough = replace(settings, n_restarts=0, steps=min(settings.steps, steps), calibrate=False)

    def refit(kept: Array, warped: bool) -> tuple[Evaluation, Process]:
        found = search.plain(data[kept], rough if warped else replace(rough, output_warp=None))
        return found, _process(found, data[kept], rough)

    return outliers.trusted(at, data, refit)


def _maximum(data: Observations, settings: Settings, search: Search) -> tuple[Evaluation, Array]:
    """The best model, and the rows that it trusts."""
    first, n = settings, len(data)
    if settings.cold and n > _STAGE_ROWS:
        part = data[subset(data.y, max(n // 3, _LEAST_STAGE_ROWS), search.rng)]
        coarse = _maximum(part, settings, search)[0]
        first = replace(settings, start=coarse.params, warm=True, steps=_STAGE_STEPS)
    at = search.plain(data, settings, first)
    if not (kept := _trusted(at, data, first, search)).all():
        at = search.plain(data[kept], settings, first)
    if not settings.explores:
        return at, kept
    plain, at = at, search.shaped(at, data[kept], settings)
    if at is plain or "outliers" not in settings.shapes:
        return at, kept
    warm, again = settings.resumed(at.params), kept
    if {"directions", "pairs"} & (at.params.keys() - plain.params.keys()):
        # These remove errors all over, among which outliers may have been lost.
        again = _trusted(at if kept.all() else search.plain(data, warm), data, warm, search)
    elif not kept.all():
        # The others may explain a row that seemed wrong.
        again = ~outliers.guilty(_process(at, data[kept], warm), data, kept)
    if (again != kept).any():
        at = search.shaped(search.plain(data[again], warm), data[again], settings)
    return at, again


def fit_values(data: Observations, settings: Settings, rng: np.random.Generator) -> Process:
    (data, rows, averaged), search = prepared(data, settings), Search(rng)
    at, kept = _maximum(data, settings, search)
    process = _process(at, data[kept], settings).of_rows(rows, data.U, kept)
    return replace(process, averaged=averaged, n_evaluations=search.n_evaluations)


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
