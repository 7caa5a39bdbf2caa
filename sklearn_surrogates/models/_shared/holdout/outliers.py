"""Finding the rows that no smooth function through the other rows comes near."""

from collections.abc import Iterator

import numpy as np
from scipy.ndimage import median
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import Observations
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.clusters import group_labels, site_labels
from sklearn_surrogates.models._shared.holdout.smoother import Smoother
from sklearn_surrogates.models._shared.holdout.svr_kernels import GaussianKernel
from sklearn_surrogates.models._shared.holdout.table import Table

# Sites are screened in patches, which is quick and sees fine patterns. Too few have no majority.
_MOST_SITES, _LEAST_SITES = 200, 5
# In standard deviations of the other rows' errors: set aside for a trial, and dropped for good.
_SUSPECT, _GUILTY = 3.5, 6.0
# Few rows tell that deviation poorly. With this many, a miss must be twice as large.
_FEW_ROWS = 15
# A fit that explains nothing cannot tell a peak from a fault: a miss must be this much larger.
_DOUBT = 5.0
# More wild rows than this share are a feature of the function.
_MOST_SHARE = 0.25
# A miss below this share of the deviation of y does the fit no harm.
_HARMLESS = 0.2
# A row is on a peak if 3 of its 4 neighbours miss the same way, by this share of its own miss.
_NEIGHBOURS, _WITNESSES, _SKIRT = 4, 3, 0.02
# Each round uncovers outliers that larger ones hid.
_ROUNDS = 8
# As shares of a patch's diagonal. A screen needs only a rough fit.
_WIDTHS, _RIDGES = np.geomspace(0.08, 2, 6), np.geomspace(1e-6, 10, 8)


def _deviation(values: Array) -> float:
    """The standard deviation about zero that the median size implies."""
    return 1.483 * float(np.median(np.abs(values)))


def _misses(Z: Array, y: Array, kept: Array) -> tuple[Array, Array]:
    """Each row's residual from the other `kept` rows, and the shape of its deviation."""
    centre, spread = y[kept].mean(), y[kept].std() or 1.0
    table = Table.plain(Z[kept], (y[kept] - centre) / spread)
    reach, ones = float(np.linalg.norm(np.ptp(Z, axis=0))), np.ones((len(Z), 1))
    trials = []
    for width in reach * _WIDTHS:
        k = GaussianKernel(width)(Z, table.Z)
        smoother = Smoother(k[kept], ones[kept], table)
        residuals, variances = smoother.held_out(_RIDGES, table)
        errors = np.abs(residuals).sum(axis=0)
        best = errors.argmin()
        trials.append((errors[best], _RIDGES[best], k, smoother, residuals, variances, best))
    _, ridge, k, smoother, residuals, variances, best = min(trials, key=lambda trial: trial[0])
    w, b = smoother.coefficients(ridge)
    misses, shapes = y - centre - spread * (k @ w + b), smoother.power(1.0, k, ones, ridge) + ridge
    misses[kept], shapes[kept] = spread * residuals[:, best], variances[:, best]
    return misses, np.sqrt(shapes)


def _screened(Z: Array, y: Array, harmless: float) -> tuple[Array, Array]:
    """The value to expect at each site, and how far from it a run may lie."""
    n = len(y)

    def unsuspected(scores: Array) -> Array:
        return scores <= max(_SUSPECT * _deviation(scores), np.quantile(scores, 1 - _MOST_SHARE))

    # Wild rows hide each other and spoil their neighbours, so suspects are set aside freely.
    kept = unsuspected(np.abs(y - np.median(y)))
    misses, shapes = _misses(Z, y, kept)
    for _ in range(_ROUNDS):
        fresh = unsuspected(np.abs(misses) / shapes) | (np.abs(misses) <= harmless)
        if np.array_equal(fresh, kept):
            break
        kept = fresh
        misses, shapes = _misses(Z, y, kept)
    # They come back until a gap parts them from the rest. A kink or a step leaves none.
    near = np.argsort(cdist(Z, Z), axis=1)[:, 1 : _NEIGHBOURS + 1]
    rises = y[near] - y[:, None]
    while True:
        usual = shapes * np.sqrt(np.mean((misses / shapes)[kept] ** 2))
        unexplained = min(np.std(misses[kept]) / (np.std(y[kept]) or 1.0), 1.0)
        doubt = 1 + (_FEW_ROWS / n) ** 2 + _DOUBT * unexplained**2
        limits = np.maximum(_GUILTY * doubt * usual, harmless)
        alike = misses[near] * np.sign(misses)[:, None] > _SKIRT * np.abs(misses)[:, None]
        on_peak = (alike & (np.abs(misses) > usual)[near]).sum(axis=1) >= _WITNESSES
        # A value between those of sound neighbours is on a step, or at worst does little harm.
        between = (kept[near] & (rises >= -harmless)).any(1) & (
            kept[near] & (rises <= harmless)
        ).any(1)
        back = ~kept & ((np.abs(misses) <= limits) | on_peak | between)
        if not back.any():
            return np.where(kept, y, y - misses), limits
        kept |= back
        misses, shapes = _misses(Z, y, kept)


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
    if len(labels) < _LEAST_SITES:
        return np.zeros(len(data), dtype=bool)
    Z, y = data.U[leaders], np.array(median(data.y, groups, labels))
    harmless = _HARMLESS * _deviation(y - np.median(y))
    expected, limits = np.empty((2, len(y)))
    for rows in _patches(Z, labels):
        expected[rows], limits[rows] = _screened(Z[rows], y[rows], harmless)
    # Scatter that most sites have is noise.
    scatter = np.sqrt(np.bincount(groups, (data.y - y[groups]) ** 2) / np.bincount(groups))
    return np.abs(data.y - expected[groups]) > limits[groups] + _GUILTY * np.median(scatter)
