"""The outliers of a table, by the residuals of a rough kernel ridge regression."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.ndimage import median
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import Observations, contamination
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.clusters import group_labels, site_labels
from sklearn_surrogates.models._shared.holdout.smoother import Smoother
from sklearn_surrogates.models._shared.holdout.svr_kernels import GaussianKernel
from sklearn_surrogates.models._shared.holdout.table import Table

# Sites are screened in patches, which is quick and resolves detail. Too few have no majority.
_MOST_SITES, _LEAST_SITES = 200, 5
# Kernel widths, as shares of a patch's diagonal, and ridges. A screen needs only a rough fit.
_WIDTHS, _RIDGES = np.geomspace(0.08, 2, 6), np.geomspace(1e-6, 10, 8)
# So rough a fit can miss a sound row by this share of the spread of y.
_ROUGHNESS = 0.03
# A fit that explains nothing cannot tell a peak from a fault, so its stds widen this much more.
_UNEXPLAINED = 5.0
# Tuning on few sites understates their errors: with this many, by half.
_FEW_SITES = 15
# A row is on a feature if this many of its nearest few have a residual of its sign, beyond their
# own std and this share of its size.
_AGREEING, _NEAREST, _LEAST_SHARE = 3, 4, 0.02


class _RoughHeldOut(contamination.HeldOut):
    def outlier_probability(self) -> Array:
        """A rough fit misses a step or a peak whole, so that all of its rows are set aside."""
        near = np.argsort(cdist(self.Z, self.Z), axis=1)[:, 1 : _NEAREST + 1]
        leaning = self.residuals[near] * np.sign(self.residuals)[:, None]
        least = np.maximum(_LEAST_SHARE * np.abs(self.residuals)[:, None], self.stds[near])
        on_feature = (leaning > least).sum(axis=1) >= _AGREEING
        # A value between those of kept neighbours is on a step, or at worst does little harm.
        rises = np.where(self.kept[near], self.y[near] - self.y[:, None], np.nan)
        between = (rises >= 0).any(axis=1) & (rises <= 0).any(axis=1)
        return super().outlier_probability() * ~(on_feature | between)


def _held_out(Z: Array, y: Array, kept: Array) -> _RoughHeldOut:
    """By the width and ridge whose leave-one-out residuals have the least absolute sum."""
    centre, spread = y[kept].mean(), y[kept].std() or 1.0
    table = Table.plain(Z[kept], (y[kept] - centre) / spread)
    diagonal, ones = float(np.linalg.norm(np.ptp(Z, axis=0))), np.ones((len(Z), 1))
    trials = []
    for width in diagonal * _WIDTHS:
        k = GaussianKernel(width)(Z, table.Z)
        smoother = Smoother(k[kept], ones[kept], table)
        left_out, variances = smoother.held_out(_RIDGES, table)
        errors = np.abs(left_out).sum(axis=0)
        best = errors.argmin()
        trials.append((errors[best], _RIDGES[best], k, smoother, left_out, variances, best))
    _, ridge, k, smoother, left_out, variances, best = min(trials, key=lambda trial: trial[0])
    w, b = smoother.coefficients(ridge)
    residuals, power = (
        y - centre - spread * (k @ w + b),
        smoother.power(1.0, k, ones, ridge) + ridge,
    )
    residuals[kept], power[kept] = spread * left_out[:, best], variances[:, best]
    stds = np.sqrt(power * np.mean((residuals**2 / power)[kept]))
    unexplained = min(float(np.std(residuals[kept]) / spread), 1.0)
    stds *= 1 + _UNEXPLAINED * unexplained**2 + (_FEW_SITES / len(y)) ** 2
    stds = np.maximum(stds, _ROUGHNESS * contamination.spread_of(y))
    return _RoughHeldOut(Z, y, residuals, stds, kept)


def _expected(Z: Array, y: Array) -> tuple[Array, Array]:
    """The value to expect at each site, which is its own unless that is wrong, and its scale."""
    refit = partial(_held_out, Z, y)
    held = refit(~contamination.suspects(y - np.median(y), 1.0, y))
    for _ in range(contamination.ROUNDS):
        kept = ~contamination.suspects(held.residuals, held.stds, y)
        if np.array_equal(kept, held.kept):
            break
        held = refit(kept)
    if (last := contamination.readmit(held, refit)) is None:
        return y, held.scales
    return np.where(last.kept, y, y - last.residuals), last.scales


def _patches(Z: Array, rows: Array) -> Iterator[Array]:
    if len(rows) <= _MOST_SITES:
        yield rows
    else:
        order = np.argsort(Z[rows, Z[rows].var(axis=0).argmax()], kind="stable")
        for half in np.array_split(rows[order], 2):
            yield from _patches(Z, half)


def outliers(data: Observations) -> Array:
    """Whether each row is one. A cluster or a set of replicates is one site, at its median."""
    groups = group_labels(data.U, site_labels(data.U))
    labels, leaders = np.unique(groups, return_index=True)
    wrong = np.zeros(len(data), dtype=bool)
    if len(labels) < _LEAST_SITES:
        return wrong
    Z, y = data.U[leaders], np.array(median(data.y, groups, labels))
    # The scatter that most sites have is noise.
    noise = np.median(np.sqrt(np.bincount(groups, (data.y - y[groups]) ** 2) / np.bincount(groups)))
    for sites in _patches(Z, labels):
        expected, scales = np.empty((2, len(y)))
        expected[sites], scales[sites] = _expected(Z[sites], y[sites])
        rows, sound = np.isin(groups, sites), y[sites][expected[sites] == y[sites]]
        residuals = data.y[rows] - expected[groups[rows]]
        scales = scales[groups[rows]] + noise
        wrong[rows] = contamination.outlier_probability(residuals, scales, sound) > 0.5
    return wrong
