"""Fitting a process to values together with their derivatives."""

from dataclasses import replace

import numpy as np

from sklearn_surrogates._gp.fitting import fit, maximum
from sklearn_surrogates._gp.learning import estimation
from sklearn_surrogates._gp.learning.likelihood import Likelihood, Nugget
from sklearn_surrogates._gp.learning.settings import Settings
from sklearn_surrogates._gp.learning.targets import Targets
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.prediction.process import Process
from sklearn_surrogates._gp.prior import derivative_kernel as derivative
from sklearn_surrogates._gp.prior.trends import trend_rows
from sklearn_surrogates._utils.typing import Array

# Up to this many inputs, each has its own length scale and warp. Each costs an N x N matrix.
_MOST_FREE_INPUTS = 8
# The search starts on as many rows as keep its derivatives to this many matrix entries.
_SEARCH_ENTRIES = 3e6
# But on no fewer rows than this, and only if all are this many times more: else it saves nothing.
_LEAST_SEARCH_ROWS, _WORTH_A_STAGE = 20, 1.3


def _relative_slopes(data: Observations) -> Array | None:
    """The RMS gradient of each input over their geometric mean, if every input has one."""
    if data.gradients is None or np.isnan(data.gradients).all(axis=0).any():
        return None
    rms = np.sqrt(np.nanmean((data.gradients / np.nanmax(np.abs(data.gradients) + 1e-300)) ** 2, 0))
    logs = np.log(np.maximum(rms, 1e-3 * rms.max() + 1e-300))
    return np.exp(logs - logs.mean())


def _likelihood(
    data: Observations, settings: Settings, slopes: Array | None, noisy: bool
) -> tuple[Likelihood, derivative.DerivativeDesign]:
    (n, d), seen = data.U.shape, data.derivatives()
    owners = np.concatenate([np.arange(n), seen.owners])
    axes = np.vstack([np.full((n, 2), -1), seen.axes])
    orders = (axes >= 0).sum(axis=1)
    tied = d > _MOST_FREE_INPUTS and slopes is not None and settings.optimizer is not None
    form = settings.kernel_form(data.U)
    design = derivative.DerivativeDesign(
        data.U,
        replace(form, warped=form.warped[:0]) if tied else form,
        owners,
        axes,
        np.log(slopes) if tied and slopes is not None else None,
    )
    nuggets = [Nugget(maximum.NUGGET, 1.0 * (orders == 0))] if settings.noise == "auto" else []
    scale = derivative.noise_scale(np.ones(d) if slopes is None else slopes, axes)
    for order, name in enumerate(derivative.NOISE_BLOCKS, 1):
        if noisy and (orders == order).any():
            nuggets.append(Nugget(maximum.NUGGET._replace(name=name), scale * (orders == order)))
    warp = settings.output_warp_for(n, data.noise is not None)
    targets = Targets(data.y, warp, seen.values, seen.owners)
    known = maximum.latent_noise(data, targets)
    if known is not None:
        known = np.pad(known, (0, len(seen.values)))
    F = trend_rows(settings.trend, data.U[owners], axes)
    return Likelihood(design, targets, F, settings.estimation, nuggets, known), design


def fit_derivatives(
    data: Observations, settings: Settings, rng: np.random.Generator, noisy: bool
) -> Process:
    """`noisy` tells whether the derivatives have an estimated noise of their own."""
    data, rows, averaged = fit.prepared(data, settings)
    seen = data.derivatives()
    if (seen.axes[:, 1] >= 0).any():
        # A warp would mix gradients, which may be missing, into the Hessians.
        settings = replace(settings.without_warps(), correlation="gaussian")
    everything = np.vstack([data.U, data.U[seen.owners]])
    axes = np.vstack([np.full((len(data), 2), -1), seen.axes])
    trend = maximum.estimable(settings.trend, trend_rows(settings.trend, everything, axes))[0]
    settings = replace(settings, trend=trend, effects=False)
    slopes, spent = _relative_slopes(data), 0
    likelihood, design = _likelihood(data, settings, slopes, noisy)
    if design.proportions is not None and settings.start:
        level = settings.start["length"].mean(keepdims=True)
        settings = replace(settings, start=settings.start | {"length": level})

    affordable = np.sqrt(_SEARCH_ENTRIES / len(likelihood.layout.start))
    size = max(
        int(len(data) * affordable / len(axes)), _LEAST_SEARCH_ROWS, 2 * likelihood.F.shape[1]
    )
    if settings.fast and not settings.hold and len(data) > _WORTH_A_STAGE * size:
        part = _likelihood(data[fit.subset(data.y, size, rng)], settings, slopes, noisy)[0]
        start = estimation.second_look(
            estimation.estimate(part, settings, rng), part, settings, rng
        ).params
        settings, spent = replace(settings, start=start, warm=True, steps=2), part.n_evaluations
    at = estimation.estimate(likelihood, settings, rng)
    at = estimation.second_look(at, likelihood, settings, rng)

    typical = np.ones(data.U.shape[1]) if slopes is None else slopes
    kernel = derivative.DerivativeKernel(design.form, design.kernel_params(at.params), typical)
    sites = kernel.sites(everything)._replace(axes=axes)
    process = fit.conditioned(at, kernel, kernel, sites, trend, data, settings)
    spent += likelihood.n_evaluations
    errors = process.errors | {"length": np.resize(process.errors["length"], len(typical))}
    return replace(process, rows=rows, averaged=averaged, n_evaluations=spent, errors=errors)
