"""Fitting a Gaussian process to function values, from the data to a `FittedGP`.

`fit_values` merges repeated rows, finds the best model and its outliers, and conditions on the data
with a calibrated variance. The kinds of Kriging in `variants` share the first and last step.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.likelihood import Evaluation
from sklearn_surrogates._gp.linalg import Z_95
from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._gp.posterior import FittedGP, Posterior
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.robust.contamination import OUTLIER_PRIOR
from sklearn_surrogates._gp.search import log_evidence, parameter_covariance
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure import outliers
from sklearn_surrogates._gp.structure.selection import SINGLE_MODEL_STEPS, ModelSearch
from sklearn_surrogates._utils.typing import Array

# Above this many rows, the search starts on a subset of them.
STAGE_ROWS = 450
# The subset has a third of the rows, and at least enough to determine the length scales.
_SUBSET_DIVISOR, _LEAST_SUBSET_ROWS = 3, 200
# The steps that then follow on all rows. Twice as many improve predictions by under 5 %.
_FULL_STEPS = 4
# Models of different rows are compared as if y were known to this share of its range. Beyond that,
# the evidence of an exact function says more about the search than about the model.
RESOLUTION = 1e-3

# The variance grows by this times the effective number of hyperparameters for each row. Set on 34
# smooth, rough and noisy data sets, for 95 % intervals that cover about 94 % on average.
_OPTIMISM = 9.0
# Student's 97.5 % quantile is about the normal one times 1 + this / (degrees of freedom).
_STUDENT_EXCESS = 1.25
# With fewer rows, the 95 % quantile of the leave-one-out residuals means nothing.
_LEAST_CALIBRATION_ROWS = 8
# Accurate fits were measured to overstate their errors, and poor ones to understate theirs. So the
# variance is scaled by this power of the relative error over the usual one, within these limits.
_ERROR_POWER, _USUAL_ERROR, _ERROR_FACTOR_LIMITS = 0.2, 0.01, (0.65, 1.25)


class Selected(NamedTuple):
    """A maximum of the likelihood of the `kept` rows of `data`. The others are outliers."""

    at: Evaluation
    data: Observations
    kept: Array

    def log_evidence(self, options: FitOptions) -> float:
        """Of all rows. An outlier is rare, and may lie anywhere in the range of y."""
        span, n_free = np.ptp(self.data.y) or 1.0, self.at.likelihood.targets.free.sum()
        evidence = min(log_evidence(self.at, options), -n_free * np.log(RESOLUTION * span))
        return evidence + np.count_nonzero(~self.kept) * np.log(OUTLIER_PRIOR / span)

    def fitted(self, options: FitOptions, rows: Array) -> FittedGP:
        """The model of the given rows, `data[rows]`."""
        gp = conditioned(self.at, self.data[self.kept], options).of_rows(
            rows, self.data.U, self.kept
        )
        return replace(gp, covers_gaps=options.widens_variance)


def fit_values(
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    rng: np.random.Generator,
    start: Start = COLD,
) -> FittedGP:
    """The best model of `data` that `spec` and `options` allow."""
    (data, rows, averaged), search = prepared(data, spec), ModelSearch(rng)
    gp = select_model(data, spec, options, start, search).fitted(options, rows)
    return replace(gp, averaged=averaged, n_evaluations=search.n_evaluations)


def select_model(
    data: Observations, spec: ModelSpec, options: FitOptions, start: Start, search: ModelSearch
) -> Selected:
    at, kept = best_model(data, spec, options, start, search)
    return Selected(at, data, kept)


def prepared(data: Observations, spec: ModelSpec) -> tuple[Observations, Array, bool]:
    """As `merge_repeats`, with all known noise in the data. Under such noise no row is merged."""
    noise = np.full(len(data), 0.0 if isinstance(spec.noise, str) else float(spec.noise))
    if data.noise is not None:
        noise += data.noise
    if noise.any():
        return replace(data, noise=noise), np.arange(len(data)), False
    return merge_repeats(replace(data, noise=None), interpolate=spec.noise != "auto")


def subset(y: Array, size: int, rng: np.random.Generator) -> Array:
    """Random rows that include both extremes of y, so that an output warp has the same range."""
    order = rng.permutation(len(y))
    extreme = np.isin(order, [y.argmin(), y.argmax()])
    return np.concatenate([order[extreme], order[~extreme]])[:size]


def best_model(
    data: Observations, spec: ModelSpec, options: FitOptions, start: Start, search: ModelSearch
) -> tuple[Evaluation, Array]:
    """The likelihood's maximum for the selected model, and a mask of the rows that it keeps."""
    explores, n = options.explores(start), len(data)
    first_spec, first_options = spec, options
    if options.is_default_search and options.searches_afresh(start) and n > STAGE_ROWS:
        part = data[subset(data.y, max(n // _SUBSET_DIVISOR, _LEAST_SUBSET_ROWS), search.rng)]
        coarse = best_model(part, spec, options, start, search)[0]
        first_spec, start = spec.with_structures_of(coarse.spec), Start(coarse.params)
        first_options = replace(options, steps=_FULL_STEPS)

    def base_model(rows: Observations) -> Evaluation:
        fine_scale_options = first_options if explores else None
        return search.base_model(rows, first_spec, first_options, start, fine_scale_options)

    base = base_model(data)
    if not (kept := _inliers(base, data, first_spec, first_options, start, search)).all():
        base = base_model(data[kept])
    if not explores:
        return base, kept
    options = first_options
    at = search.add_structures(base, data[kept], spec, options, not kept.all())
    if "outliers" not in options.structures:
        return at, kept
    best = Selected(at, data, kept)
    if _explains_more(at, base):
        best = _screened_again(at, data, spec, options, search, kept)
    elif hint := _behind_suspects(base, data[kept], spec, options, search):
        other = _screened_again(hint, data, spec, options, search)
        best = max(best, other, key=lambda model: model.log_evidence(options))
    elif at is not base and not kept.all():
        # The other structures can only explain a row that seemed wrong.
        again = ~outliers.among_left_out(conditioned(at, data[kept], options), data, kept)
        best = best if (again == kept).all() else _refitted(at, data, again, spec, options, search)
    return best.at, best.kept


def _explains_more(at: Evaluation, base: Evaluation) -> bool:
    """Whether `at` has gained a structure that cuts all errors, and so may expose outliers."""
    new, old = at.spec, base.spec
    return bool((new.n_directions and not old.n_directions) or (new.pairs and not old.pairs))


def _behind_suspects(
    base: Evaluation, data: Observations, spec: ModelSpec, options: FitOptions, search: ModelSearch
) -> Evaluation | None:
    """A fit with such a structure to the rows that do not stand out, since those may hide it."""
    if len(data) > STAGE_ROWS or not (suspects := outliers.suspect_rows(base)):
        return None
    rest = data[np.delete(np.arange(len(data)), suspects)]
    few = replace(options, structures=options.structures & {"directions", "sparse_pairs"})
    plain = search.base_model(
        rest, spec.without_warps(), replace(options, n_restarts=0, steps=SINGLE_MODEL_STEPS), COLD
    )
    found = search.add_structures(plain, rest, spec, few, lacks_rows=True)
    return found if _explains_more(found, plain) else None


def _screened_again(
    at: Evaluation,
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    search: ModelSearch,
    kept: Array | None = None,
) -> Selected:
    """The model of `at`, a fit to the `kept` rows if known, with the outliers judged anew."""
    found, start = spec.narrowed_to(at.spec, options.structures), Start(at.params)
    whole = at if len(at.y) == len(data) else search.base_model(data, found, options, start)
    again = _inliers(whole, data, found, options, start, search)
    if kept is not None and (again == kept).all():
        return Selected(at, data, kept)
    return _refitted(at, data, again, spec, options, search)


def _refitted(
    at: Evaluation,
    data: Observations,
    kept: Array,
    spec: ModelSpec,
    options: FitOptions,
    search: ModelSearch,
) -> Selected:
    found = spec.narrowed_to(at.spec, options.structures)
    at = search.base_model(data[kept], found, options, Start(at.params))
    at = search.add_structures(at, data[kept], spec, options, not kept.all())
    return Selected(at, data, kept)


def _inliers(
    at: Evaluation,
    data: Observations,
    spec: ModelSpec,
    options: FitOptions,
    start: Start,
    search: ModelSearch,
) -> Array:
    """Which rows are no outliers, given the maximum `at` for all of them."""
    if "outliers" not in options.structures:
        return np.full(len(data), True)
    # Many rows start from the fit of a subset, which was screened already.
    steps = 1 if start.warm and len(data) > STAGE_ROWS else SINGLE_MODEL_STEPS
    quick = replace(options, n_restarts=0, steps=min(options.steps, steps), calibrate=False)

    def refit(kept: Array, warped: bool) -> tuple[Evaluation, FittedGP]:
        model = spec if warped else replace(spec, output_warp=None, effects=False)
        found = search.base_model(data[kept], model, quick, start)
        return found, conditioned(found, data[kept], quick)

    return outliers.inliers(at, data, refit)


def conditioned(
    at: Evaluation,
    data: Observations,
    options: FitOptions,
    kernel: Kernel | None = None,
    posterior: Posterior | None = None,
) -> FittedGP:
    """The model at the hyperparameters of `at`. A variant brings its own kernel and posterior."""
    likelihood, kernel = at.likelihood, kernel or at.kernel()
    posterior = posterior or likelihood.posterior(at, kernel)
    variance, covariance = at.variance, np.zeros_like(likelihood.layout.prior_precision)
    if options.calibrate:
        covariance, held_out = parameter_covariance(at, options), posterior.leave_one_out()
        if kernel.form.effects and (np.abs(data.U - 0.5) <= 0.5).all():
            kernel.form.effects.limit_extrapolation(held_out[0].std() / (at.y.std() or 1.0))
        if options.estimation == "map" and options.optimizer is not None:
            variance *= _calibration_factor(at, held_out, covariance)
    if at.profiled and len(at.y) == 1:
        variance = 1.0  # one value says nothing of the spread: take it to be of the value's size
    return FittedGP(
        spec=at.spec,
        posterior=posterior,
        kernel=kernel,
        warp=likelihood.targets.warp(at.params),
        variance=variance,
        fitted_variance=at.variance,
        known_noise=0.0 if data.noise is None else float(data.noise.mean()),
        uncertainty=options.uncertainty,
        t=at.latent.values[: len(data)],
        noise=at.noise(),
        rows=np.arange(len(data)),
        errors=likelihood.layout.unpack(np.sqrt(covariance.diagonal())),
        log_likelihood=at.log_likelihood,
        n_evaluations=likelihood.n_evaluations,
    )


def _calibration_factor(at: Evaluation, held_out: tuple[Array, Array], covariance: Array) -> float:
    """By how much the plug-in variance understates the errors on new points.

    It misses two things. Hyperparameters fitted to the data make that data look easier than new
    data, in proportion to how many of them the data determines. And the model may be wrong, which
    shows as leave-one-out residuals beyond their 95 % interval.
    """
    n, layout = len(at.likelihood.targets.y), at.likelihood.layout
    free = np.count_nonzero(layout.low < layout.high)
    determined = np.clip(free - np.vdot(covariance, layout.prior_precision), 0, n)
    # The variance too is estimated, so the interval should be Student's.
    student = (1 + _STUDENT_EXCESS / max(at.likelihood.freedom, 1)) ** 2
    excess = by_error = 1.0
    if n >= _LEAST_CALIBRATION_ROWS:
        residuals, variances = held_out
        excess = np.quantile(residuals**2 / (variances * at.variance), 0.95) / Z_95**2
        error = np.sqrt(np.mean(residuals**2)) / (at.latent.values[:n].std() or 1.0)
        by_error = np.clip((error / _USUAL_ERROR) ** _ERROR_POWER, *_ERROR_FACTOR_LIMITS)
    return float(by_error * student * (1 + _OPTIMISM * determined / n) * np.sqrt(max(excess, 1)))
