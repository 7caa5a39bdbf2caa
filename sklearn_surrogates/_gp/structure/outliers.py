"""The outliers of a Gaussian process: its held-out residuals, for the contamination model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from sklearn_surrogates._gp.likelihood import Evaluation
from sklearn_surrogates._gp.observations import SAME_VALUE, Observations, scatter, site_labels
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._gp.robust.contamination import (
    MOST_SHARE,
    ROUNDS,
    HeldOut,
    harmless_residual,
    outlier_probability,
    readmit,
    robust_std,
    suspect_limit,
    suspects,
)
from sklearn_surrogates._utils.typing import Array

# Fits the rows of a mask, with or without the output warp and the effects, which absorb outliers.
Refit: TypeAlias = Callable[[Array, bool], tuple[Evaluation, FittedGP]]

# Fewer rows have no majority.
_LEAST_ROWS = 12
# Above this relative error, a fitted warp may be masking the outliers of one side.
_POOR_FIT = 0.05
# Plain noise leaves no residual of this many robust stds, so only then is it worth a refit.
_GROSS_RESIDUAL = 4.5
# Dropping rows must gain this much log-likelihood for each, and once more; or else it must divide
# the error of the others by this. Dropping the true rows that are hardest to fit gains less.
_LEAST_GAIN, _LEAST_ERROR_RATIO = 10.0, 3.0


def _greedy_suspects(at: Evaluation, most: int) -> list[int]:
    """Rows that stand out from the rest, taken one at a time because each spoils its neighbours."""
    residuals, stds = at.held_out()
    harmless, precision = harmless_residual(at.latent.values), at.variance / stds**2
    alpha, left = residuals * precision, at.likelihood.targets.free.copy()
    limit = suspect_limit(len(left))
    taken: dict[int, Array] = {}
    while len(taken) < most:
        scores = alpha / np.sqrt(precision)
        sizes = np.abs(scores) * (left & (np.abs(alpha) > harmless * precision))
        if sizes[row := int(sizes.argmax())] <= limit * robust_std(scores[left]):
            break
        # Leaving a row out is a rank-one downdate of the precision matrix.
        column = at.gls.precision_column(row) - sum(c * c[row] for c in taken.values())
        taken[row], left[row] = column / np.sqrt(precision[row]), False
        alpha -= taken[row] * scores[row]
        precision = np.maximum(precision - taken[row] ** 2, 1e-12 * precision)
    return list(taken)


def _coordinates(gp: FittedGP, U: Array) -> Array:
    """Inputs over the roots of their length scales: a peak may be narrow along a smooth input."""
    lengths = gp.kernel.length_scales()
    return U / np.sqrt(np.minimum(lengths, 100 * lengths.min()))[gp.kernel.form.groups]


def _differ(data: Observations) -> Array:
    """Whether each row has a replicate with another value."""
    return scatter(site_labels(data.U), data.y) > SAME_VALUE * np.ptp(data.y)


@dataclass(frozen=True)
class _LatentHeldOut(HeldOut):
    """On the latent scale of a Gaussian process."""

    data: Observations

    @classmethod
    def of(cls, gp: FittedGP, data: Observations, kept: Array) -> "_LatentHeldOut":
        (residuals, variances), t = np.empty((2, len(data))), gp.warp.forward(data.y)
        residuals[kept], variances[kept] = gp.posterior.leave_one_out()
        mean, variances[~kept] = gp.posterior.moments(data.U[~kept])
        residuals[~kept] = t[~kept] - mean
        variances *= gp.fitted_variance
        variances[~kept] += gp.latent_noise(data.U[~kept], mean)
        # A run between the levels of a sweep may be the only one to show what lies there.
        variances[~kept] += replace(gp, covers_gaps=True).sweep_variance(data.U[~kept])
        return cls(_coordinates(gp, data.U), t, residuals, np.sqrt(variances), kept, data)

    def outlier_probability(self) -> Array:
        """Replicates that differ prove that there is noise, and the last such proof is kept."""
        probability = super().outlier_probability()
        wrong = probability > 0.5
        if wrong.any() and not _differ(self.data[~wrong]).any():
            probability[_differ(self.data)] = 0
        return probability


def among_left_out(gp: FittedGP, data: Observations, kept: Array) -> Array:
    """Which rows are outliers, of those that `gp` lacks. It has the `kept` ones."""
    return _LatentHeldOut.of(gp, data, kept).outlier_probability() > 0.5


def among_many(gp: FittedGP, data: Observations, residuals: Array) -> Array:
    """Which rows are outliers, where there are too many for anything but latent `residuals`."""
    noise = gp.latent_noise(data.U, gp.t.mean(keepdims=True))
    stds = np.maximum(np.sqrt(noise + robust_std(residuals) ** 2), np.full(len(data), 1e-12))
    t = gp.warp.forward(data.y)
    held = HeldOut(_coordinates(gp, data.U), t, residuals, stds, ~suspects(residuals, stds, t))
    return held.outlier_probability() > 0.5


def has_outlier(gp: FittedGP, new: Observations) -> bool:
    """Whether a row of `new` is far enough from what `gp` expects to be an outlier."""
    if len(gp.t) + len(new) < _LEAST_ROWS:
        return False
    mean, variance = gp.latent_moments(new.U)
    stds = np.sqrt(variance + gp.fitted_variance * gp.new_noise(new, mean))
    residuals = gp.censored_as(new.y, mean) - mean
    if not (outlier_probability(residuals, stds, gp.t) > 0.5).any():
        return False
    # The leave-one-out error can only widen the scales, and costs far more.
    used = gp.rows >= 0
    error = np.std(gp.warp.forward(gp.leave_one_out()[0][used]) - gp.t[gp.rows[used]])
    return bool((outlier_probability(residuals, np.maximum(stds, error), gp.t) > 0.5).any())


def suspect_rows(at: Evaluation) -> list[int]:
    """The rows that stand out from the fit `at`, whether or not they are wrong."""
    n, is_constant = len(at.y), at.likelihood.targets.constant
    if n < _LEAST_ROWS or is_constant or not _one_stands_out(at.output_residuals()):
        return []
    return _greedy_suspects(at, int(MOST_SHARE * n))


def _screen(
    at: Evaluation, data: Observations, before: Array, refit: Refit, warped: bool
) -> tuple[Evaluation, Array] | None:
    """The fit without outliers and its rows, if these are not the rows `before`, which `at` has."""
    kept, most = before, int(MOST_SHARE * len(data))
    for _ in range(ROUNDS):
        if not (rows := _greedy_suspects(at, most - (~kept).sum())):
            break
        kept = kept & ~np.isin(np.arange(len(data)), np.flatnonzero(kept)[rows])
        at, gp = refit(kept, warped)
    if kept is before:
        return None

    def held_out(kept: Array) -> _LatentHeldOut:
        nonlocal at
        at, gp = refit(kept, True)
        return _LatentHeldOut.of(gp, data, kept)

    held = readmit(_LatentHeldOut.of(gp, data, kept) if warped else held_out(kept), held_out)
    return None if held is None or np.array_equal(held.kept, before) else (at, held.kept)


def _one_stands_out(residuals: Array) -> bool:
    return bool(np.abs(residuals).max() > _GROSS_RESIDUAL * robust_std(residuals))


def inliers(whole: Evaluation, data: Observations, refit: Refit) -> Array:
    """Which rows to keep, given the fit to the `whole` of them."""
    every = np.full(len(data), True)
    if len(data) < _LEAST_ROWS or whole.likelihood.targets.constant:
        return every
    found = _screen(whole, data, every, refit, warped=True)
    at, kept = found or (whole, every)
    is_poor = at.spec.output_warp == "auto" and at.relative_error() > _POOR_FIT
    if is_poor and (found or _one_stands_out(at.output_residuals())):
        found = _screen(refit(kept, False)[0], data, kept, refit, warped=False) or found
    if found is None:
        return every
    at, kept = found
    # To compare the two likelihoods, a dropped value counts as uniform over the range of y.
    k = int((~kept).sum())
    gain = at.log_likelihood - k * np.log(np.ptp(data.y)) - whole.log_likelihood
    error = np.sqrt(np.mean(whole.output_residuals()[kept] ** 2))
    pays = gain > _LEAST_GAIN * (k + 1) or error > _LEAST_ERROR_RATIO * at.held_out_error()
    return kept if pays else every
