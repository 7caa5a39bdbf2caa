"""Fitting a process to values together with their derivatives."""

from dataclasses import replace

import numpy as np

from sklearn_surrogates._gp import fit
from sklearn_surrogates._gp.likelihood import Evaluation, Likelihood
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import FittedGP, Posterior
from sklearn_surrogates._gp.prior import derivative_kernel as derivative
from sklearn_surrogates._gp.prior.noise import NUGGET, Nugget
from sklearn_surrogates._gp.prior.trends import estimable, trend_rows
from sklearn_surrogates._gp.prior.warps import Targets
from sklearn_surrogates._gp.search import maximize
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure.selection import try_fine_scales
from sklearn_surrogates._utils.typing import Array

# Up to this many inputs, each has its own length scale and warp. Each costs an N x N matrix.
_MOST_FREE_INPUTS = 8
# The search starts on a subset, for which the derivatives of K have this many entries in all.
_SUBSET_ENTRIES = 3e6
# The subset has at least this many rows, and is used only if there are this many times more.
_LEAST_SUBSET_ROWS, _LEAST_SAVING = 20, 1.3
# The steps that then follow on all rows.
_FULL_STEPS = 2
# The hyperparameter of the noise of each order of derivative.
_NUGGET_NAMES = {1: "gradient_nugget", 2: "hessian_nugget"}


def _relative_slopes(data: Observations) -> Array | None:
    """The RMS gradient of each input over their geometric mean, if every input has one."""
    if data.gradients is None or np.isnan(data.gradients).all(axis=0).any():
        return None
    rms = np.sqrt(np.nanmean((data.gradients / np.nanmax(np.abs(data.gradients) + 1e-300)) ** 2, 0))
    logs = np.log(np.maximum(rms, 1e-3 * rms.max() + 1e-300))
    return np.exp(logs - logs.mean())


def _likelihood(
    data: Observations, spec: ModelSpec, options: FitOptions, slopes: Array | None
) -> tuple[Likelihood, derivative.DerivativeDesign]:
    (n, d), seen = data.U.shape, data.derivatives()
    owners = np.concatenate([np.arange(n), seen.owners])
    axes = np.vstack([np.full((n, 2), -1), seen.axes])
    orders = (axes >= 0).sum(axis=1)
    spec, proportions = spec.supported_by(data, options), None
    if d > _MOST_FREE_INPUTS and slopes is not None and options.optimizer is not None:
        spec, proportions = replace(spec, input_warp=False), np.log(slopes)
    design = derivative.DerivativeDesign(
        data.U, spec.kernel_form(data.U), owners, axes, proportions
    )
    nuggets = [Nugget(NUGGET, 1.0 * (orders == 0))] if spec.noise == "auto" else []
    scale = derivative.noise_scale(np.ones(d) if slopes is None else slopes, axes)
    for order, name in _NUGGET_NAMES.items():
        if spec.noisy_derivatives and order in orders:
            nuggets.append(Nugget(NUGGET._replace(name=name), scale * (orders == order)))
    targets = Targets(data.y, spec.output_warp, seen.values, seen.owners)
    known = targets.latent_noise(data.noise)
    if known is not None:
        known = np.pad(known, (0, len(seen.values)))
    F = trend_rows(spec.trend, data.U[owners], axes)
    return Likelihood(spec, design, targets, F, options.estimation, nuggets, known), design


def _maximum(
    likelihood: Likelihood, start: Start, options: FitOptions, rng: np.random.Generator
) -> Evaluation:
    at = maximize(likelihood, start, options, rng)
    return try_fine_scales(at, likelihood, options, rng) if options.explores(start) else at


def fit_derivatives(
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    rng: np.random.Generator,
    start: Start = COLD,
) -> FittedGP:
    """As `fit_values`, with the gradients and Hessians of `data`. It selects no structure."""
    data, rows, averaged = fit.prepared(data, spec)
    seen = data.derivatives()
    if (seen.axes[:, 1] >= 0).any():
        # A warp would mix gradients, which may be missing, into the Hessians.
        spec = replace(spec.without_warps(), correlation="gaussian")
    points = np.vstack([data.U, data.U[seen.owners]])
    axes = np.vstack([np.full((len(data), 2), -1), seen.axes])
    trend = estimable(spec.trend, trend_rows(spec.trend, points, axes))[0]
    spec = replace(spec, trend=trend, effects=False)
    slopes, spent = _relative_slopes(data), 0
    likelihood, design = _likelihood(data, spec, options, slopes)
    if design.proportions is not None and start.params:
        level = start.params["length"].mean(keepdims=True)
        start = start._replace(params=start.params | {"length": level})

    affordable = np.sqrt(_SUBSET_ENTRIES / len(likelihood.layout.start))
    size = max(
        int(len(data) * affordable / len(axes)), _LEAST_SUBSET_ROWS, 2 * likelihood.F.shape[1]
    )
    if options.is_default_search and not options.hold and len(data) > _LEAST_SAVING * size:
        part = _likelihood(data[fit.subset(data.y, size, rng)], spec, options, slopes)[0]
        start = Start(_maximum(part, start, options, rng).params)
        options, spent = replace(options, steps=_FULL_STEPS), part.n_evaluations
    at = _maximum(likelihood, start, options, rng)

    typical = np.ones(data.U.shape[1]) if slopes is None else slopes
    noisy_orders = (axes >= 0).sum(axis=1) if spec.noisy_derivatives else ()
    logs = [at.params[n][0] if k in noisy_orders else -np.inf for k, n in _NUGGET_NAMES.items()]
    params = design.kernel_params(at.params)
    kernel = derivative.DerivativeKernel(design.form, params, np.exp(logs), typical)
    posterior = Posterior(kernel, trend, kernel.sites(points)._replace(axes=axes), at.gls)
    gp = fit.conditioned(at, data, options, kernel, posterior)
    spent += likelihood.n_evaluations
    errors = gp.errors | {"length": np.resize(gp.errors["length"], len(params["length"]))}
    return replace(gp, rows=rows, averaged=averaged, n_evaluations=spent, errors=errors)
