"""Rows that the others contradict, and that their neighbours do not support."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammaincc, ndtri
from scipy.stats import rankdata

from sklearn_surrogates._gp.likelihood import Evaluation
from sklearn_surrogates._gp.observations import SAME_VALUE, Observations, scatter, site_labels
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._utils.typing import Array

# Fits the rows of a mask, with or without a fitted output warp.
Refit: TypeAlias = Callable[[Array, bool], tuple[Evaluation, FittedGP]]

# A row is set aside for a trial if normal errors are as large in this share of data sets.
_FALSE_ALARMS = 0.01
# It is dropped if it misses by so many of its deviations, and by so many root mean square misses
# of the rows that stay.
_GUILTY, _APART = 5.5, 7.0
# Among n rows, even the wildest hardly stands out by more than this share of the root of n.
_REACH = 0.45
# Few rows tell a deviation poorly: with this many, a miss must be twice as large. Fewer have no
# majority.
_FEW_ROWS, _LEAST_ROWS = 15, 12
# More wild rows than this share are a feature of the function.
_MOST_SHARE = 0.25
# A miss below this share of the deviation of y does little harm, and most exact fits have some.
_HARMLESS = 0.05
# Each round uncovers outliers that larger ones hid.
_ROUNDS = 6
# This many neighbours show how large a miss is usual in a place, and this many may support it.
_NEIGHBOURS, _WITNESSES = 10, 6
# They do if they miss the same way, by this share of the miss at least, and if that would happen
# to any of the wild rows with no more than this chance.
_SKIRT, _CHANCE = 0.005, 0.025
# A row is on the edge of a jump if one of them has its value, to the first share of its miss, and
# one is itself missed by the second.
_SAME_SIDE, _ROUGH = 0.2, 0.05
# Dropping rows must gain this much log-likelihood for each, and once more; or else it must divide
# the error of the others by this. Less is had by dropping the true rows that are hardest to fit.
_LEAST_GAIN, _LEAST_RELIEF = 10.0, 3.0


def _deviation(values: Array) -> float:
    """The standard deviation that the median distance from the median implies."""
    return 1.483 * float(np.median(np.abs(values - np.median(values))))


def _harmless(t: Array) -> float:
    return _HARMLESS * (_deviation(t) or float(t.std()))


def _suspect_limit(n: int) -> float:
    return float(min(-ndtri(_FALSE_ALARMS / (2 * n)), _REACH * np.sqrt(n)))


def _guilty_limit(n: int) -> float:
    return _GUILTY * (1 + (_FEW_ROWS / n) ** 2)


def _suspects(at: Evaluation, most: int) -> list[int]:
    """Rows that stand out from the rest, taken one at a time because each spoils its neighbours."""
    residuals, stds = at.held_out()
    harmless, precision = _harmless(at.latent.values), at.variance / stds**2
    alpha, left = residuals * precision, np.full(len(stds), True)
    least = _suspect_limit(len(left))
    taken: dict[int, Array] = {}
    while len(taken) < most:
        scores = alpha / np.sqrt(precision)
        sizes = np.abs(scores) * (left & (np.abs(alpha) > harmless * precision))
        if sizes[row := int(sizes.argmax())] <= least * _deviation(scores[left]):
            break
        # Leaving a row out takes a square of rank one off P.
        column = at.gls.precision_column(row) - sum(c * c[row] for c in taken.values())
        taken[row], left[row] = column / np.sqrt(precision[row]), False
        alpha -= taken[row] * scores[row]
        precision = np.maximum(precision - taken[row] ** 2, 1e-12 * precision)
    return list(taken)


def _chances(Z: Array, misses: Array, scores: Array, rows: Array) -> Array:
    """That the neighbours of each of `rows` miss its way as clearly, if it is on no peak."""
    n, near = len(Z), KDTree(Z).query(Z[rows], _WITNESSES + 1)[1]
    near = np.take_along_axis(near, np.argsort(near == rows[:, None], 1, "stable"), 1)[:, :-1]
    ranks = rankdata(scores)[np.c_[rows, near]]
    ranks = np.where(scores[rows, None] > 0, n + 1 - ranks, ranks)
    tails = (ranks[:, 1:] - (ranks[:, 1:] > ranks[:, :1])) / (n - 1)
    tails[np.abs(misses[near]) < _SKIRT * np.abs(misses[rows, None])] = 1
    # Fisher's combination of the nearest one, the nearest two, and so on.
    return gammaincc(np.arange(1, _WITNESSES + 1), -np.log(tails).cumsum(axis=1)).min(axis=1)


def _convicted(
    process: FittedGP, data: Observations, misses: Array, scores: Array, kept: Array
) -> Array:
    """Which rows outside `kept` are outliers, by their latent `misses`, and those in deviations."""
    U, t = data.U, process.warp.forward(data.y)
    rows, lengths = np.flatnonzero(~kept), process.kernel.length_scales()
    # A peak may be narrow along an input that is otherwise smooth, so the scales count by half.
    Z = U / np.sqrt(np.minimum(lengths, 100 * lengths.min()))[process.kernel.form.groups]
    near = KDTree(Z[kept]).query(Z[rows], min(_NEIGHBOURS, kept.sum()))[1]
    usual = np.maximum(np.sqrt(np.mean(scores[kept][near] ** 2, axis=1)), 1)
    error = np.sqrt(np.mean(misses[kept] ** 2))
    wild = np.abs(scores[rows]) > _guilty_limit(len(U)) * usual
    wild &= np.abs(misses[rows]) > max(_APART * error, _harmless(process.t))
    witnesses, sizes = np.flatnonzero(kept)[near[:, :_WITNESSES]], np.abs(misses[rows])
    is_shared = np.abs(t[witnesses] - t[rows, None]).min(axis=1) < _SAME_SIDE * sizes
    wild &= ~(is_shared & (np.abs(misses[witnesses]).max(axis=1) > _ROUGH * sizes))
    alone = _chances(Z, misses, scores, rows) * wild.sum() > _CHANCE
    return np.isin(np.arange(len(U)), rows[wild & alone])


def _differ(data: Observations) -> Array:
    """Whether each row has a replicate with another value."""
    return scatter(site_labels(data.U), data.y) > SAME_VALUE * np.ptp(data.y)


def guilty(process: FittedGP, data: Observations, kept: Array) -> Array:
    """Which of the rows that `process` lacks are outliers. It has the `kept` ones."""
    (misses, variances), U = np.empty((2, len(data))), data.U[~kept]
    misses[kept], variances[kept] = process.posterior.leave_one_out()
    mean, variances[~kept] = process.posterior.moments(U)
    misses[~kept] = process.warp.forward(data.y[~kept]) - mean
    variances *= process.fitted_variance
    variances[~kept] += process.latent_noise(U, mean)
    wild = _convicted(process, data, misses, misses / np.sqrt(variances), kept)
    # Replicates that differ prove that runs are random, and that proof is not explained away.
    return wild if wild.any() and _differ(data[~wild]).any() else wild & ~_differ(data)


def guilty_among_many(process: FittedGP, data: Observations, misses: Array) -> Array:
    """As `guilty`, where there are too many rows for anything but the latent `misses`."""
    spread = np.sqrt(
        process.latent_noise(data.U, process.t.mean(keepdims=True)) + _deviation(misses) ** 2
    )
    scores = misses / np.maximum(spread, 1e-12)
    least = _suspect_limit(len(data)) * _deviation(scores)
    least = max(least, float(np.quantile(np.abs(scores), 1 - _MOST_SHARE)))
    kept = (np.abs(scores) <= least) | (np.abs(misses) <= _harmless(process.t))
    return ~kept if kept.all() else _convicted(process, data, misses, scores, kept)


def is_astonished(process: FittedGP, new: Observations) -> bool:
    """Whether a row of `new` is far enough from what `process` expects to be an outlier."""
    t, variance = process.latent_moments(new.U)
    variance = variance + process.fitted_variance * process.new_noise(new, t)
    limits = np.maximum(_guilty_limit(len(process.t)) * np.sqrt(variance), _harmless(process.t))
    wild = np.abs(process.warp.forward(new.y) - t) > limits
    if len(process.t) + len(new) < _LEAST_ROWS or not wild.any():
        return False
    trusted = process.rows >= 0
    usual = process.leave_one_out()[0][trusted] - process.warp.inverse(
        process.t[process.rows[trusted]]
    )
    return bool(np.abs(new.y - process.warp.inverse(t))[wild].max() > _APART * usual.std())


def _trial(
    at: Evaluation, data: Observations, kept: Array, refit: Refit, warped: bool
) -> tuple[Evaluation | None, Array]:
    """The rows left after suspects are set aside freely and then judged, and their fit, if new."""
    before, most = kept, int(_MOST_SHARE * len(data))
    for _ in range(_ROUNDS):
        if not (suspects := _suspects(at, most - (~kept).sum())):
            break
        kept = kept & ~np.isin(np.arange(len(data)), np.flatnonzero(kept)[suspects])
        at, process = refit(kept, warped)
    if kept is before:
        return None, kept
    if not warped:
        at, process = refit(kept, True)
    while (back := ~kept & ~guilty(process, data, kept)).any():
        if (kept := kept | back).all() or (kept == before).all():
            return None, kept
        at, process = refit(kept, True)
    return at, kept


def trusted(whole: Evaluation, data: Observations, refit: Refit) -> Array:
    """Which rows to keep, given the fit to the `whole` of them."""
    every = np.full(len(data), True)
    if len(data) < _LEAST_ROWS or whole.likelihood.targets.constant:
        return every
    at, kept = _trial(whole, data, every, refit, warped=True)
    if at is None:
        return every
    if at.spec.output_warp == "auto" and at.relative_error() > _HARMLESS:
        # The warp may have bent to hide the outliers of one side.
        other, fewer = _trial(refit(kept, False)[0], data, kept, refit, warped=False)
        at, kept = (at, kept) if other is None else (other, fewer)
    # A wrong value is taken to be anywhere in the range of y.
    k = int((~kept).sum())
    gain = at.log_likelihood - k * np.log(np.ptp(data.y)) - whole.log_likelihood
    relieved = (
        np.sqrt(np.mean(whole.output_residuals()[kept] ** 2)) > _LEAST_RELIEF * at.held_out_error()
    )
    return kept if relieved or gain > _LEAST_GAIN * (k + 1) else every
