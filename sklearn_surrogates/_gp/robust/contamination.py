"""A contamination model of held-out residuals, on which every outlier screen rests.

A row is sound or, with a small prior probability, wrong. A sound row's residual follows Student's t
at the scale that the fit to the other rows predicts. A wrong row's follows a Cauchy distribution
at the scale of y itself, if that is larger. Wrong rows occur independently, so a residual that its
neighbours share belongs to the function.

Outliers mask each other and spoil the residuals around them. A screen therefore sets `suspects`
aside freely, and then lets `readmit` take back each one that is probably sound. The caller supplies
the fit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree
from scipy.special import betaln, expit, gammaincc, ndtri
from scipy.stats import rankdata

from sklearn_surrogates._utils.typing import Array

# The prior probability that a row is wrong.
OUTLIER_PRIOR = 0.02
# Few rows tell the scale poorly, so Student's t has one degree of freedom for this many. The cap
# allows for a fit whose errors have heavier tails than it believes.
_ROWS_PER_DEGREE, _MOST_DEGREES = 3, 10
# The least scale, as a share of the spread of y. Exact fits have many harmless errors below it.
_LEAST_SCALE = 0.007
# A residual within this many least scales is never worth a trial.
_HARMLESS = 7
# A row is a suspect if normal errors are as large in this share of data sets.
_FALSE_ALARMS = 0.01
# Among n rows, even the worst hardly exceeds this share of sqrt(n) standard deviations.
_REACH = 0.45
# More suspects than this share of the rows are a feature of the function.
MOST_SHARE = 0.25
# Rounds of setting suspects aside. Each uncovers outliers that larger ones masked.
ROUNDS = 6
# This many neighbours give the local scale of the residuals, and this many may share a residual.
_SCALE_NEIGHBOURS, _NEIGHBOURS = 10, 6
# A row is on a peak if neighbours have residuals of its sign, and of this share of its size at
# least, at this level of significance over all the suspects.
_PEAK_SHARE, _PEAK_LEVEL = 0.005, 0.025
# A row is on the edge of a jump if one neighbour has its value, to the first share of its residual,
# and one has a residual of the second share.
_SAME_SIDE, _JUMP_SHARE = 0.2, 0.05
# The standard deviation of a normal distribution over its median absolute deviation.
_MAD_TO_STD = 1.483


def robust_std(values: Array) -> float:
    return _MAD_TO_STD * float(np.median(np.abs(values - np.median(values))))


def spread_of(y: Array) -> float:
    """The scale of y, which neither outliers nor a majority of ties distort."""
    return robust_std(y) or float(y.std()) or 1.0


def harmless_residual(y: Array) -> float:
    return _HARMLESS * _LEAST_SCALE * spread_of(y)


def suspect_limit(n: int) -> float:
    """In robust standard deviations of `n` standardized residuals."""
    return float(min(-ndtri(_FALSE_ALARMS / (2 * n)), _REACH * np.sqrt(n)))


def suspects(residuals: Array, stds: Array | float, y: Array) -> Array:
    """Which rows stand out enough to be set aside for a trial."""
    z = residuals / stds
    limit = max(suspect_limit(len(z)) * robust_std(z), np.quantile(np.abs(z), 1 - MOST_SHARE))
    return (np.abs(z) > limit) & (np.abs(residuals) > harmless_residual(y))


def _log_student(residuals: Array, scales: Array | float, degrees: float) -> Array:
    constant = np.log(np.sqrt(degrees) * scales) + betaln(0.5, degrees / 2)
    return -(degrees + 1) * np.log(np.hypot(1, residuals / scales / np.sqrt(degrees))) - constant


def _log_joint_if_wrong(residuals: Array, scales: Array, y: Array) -> Array:
    """The log density of a row being wrong and having this residual, given the sound values `y`."""
    return np.log(OUTLIER_PRIOR) + _log_student(residuals, np.maximum(scales, spread_of(y)), 1)


def outlier_probability(residuals: Array, scales: Array, y: Array) -> Array:
    """Of each row on its own, from a fit to the sound values `y` that predicts these `scales`."""
    degrees = np.clip(len(y) / _ROWS_PER_DEGREE, 1, _MOST_DEGREES)
    scales = np.maximum(scales, _LEAST_SCALE * spread_of(y))
    if_sound = np.log1p(-OUTLIER_PRIOR) + _log_student(residuals, scales, degrees)
    return expit(_log_joint_if_wrong(residuals, scales, y) - if_sound)


@dataclass(frozen=True)
class HeldOut:
    """The residual of every row from a fit to the `kept` rows other than itself."""

    Z: Array  # (n, d) coordinates in which near rows are alike
    y: Array
    residuals: Array
    stds: Array  # that the fit predicts for the residuals
    kept: Array

    @cached_property
    def _nearest_kept(self) -> Array:
        rows = np.flatnonzero(self.kept)
        ranks = range(1, min(_SCALE_NEIGHBOURS, len(rows)) + 1)
        return rows[KDTree(self.Z[rows]).query(self.Z, list(ranks))[1]]

    @cached_property
    def scales(self) -> Array:
        """The stds, widened where the fit does worse than it believes, and to its overall error."""
        z = (self.residuals / self.stds)[self._nearest_kept]
        widening = np.maximum(np.sqrt(np.mean(z**2, axis=1)), 1)
        return np.maximum(widening * self.stds, np.sqrt(np.mean(self.residuals[self.kept] ** 2)))

    def _on_jump(self, rows: Array) -> Array:
        near, sizes = self._nearest_kept[rows, :_NEIGHBOURS], np.abs(self.residuals[rows])
        is_matched = np.abs(self.y[near] - self.y[rows, None]).min(axis=1) < _SAME_SIDE * sizes
        return is_matched & (np.abs(self.residuals[near]).max(axis=1) > _JUMP_SHARE * sizes)

    def _peak_p_values(self, rows: Array) -> Array:
        """Of the neighbours' residuals leaning the way of each row's, by their ranks."""
        n, z, sizes = len(self.y), self.residuals / self.stds, np.abs(self.residuals)
        near = KDTree(self.Z).query(self.Z[rows], min(_NEIGHBOURS + 1, n))[1]
        # A replicate may come before the row itself, so move the row to the end and drop that.
        near = np.take_along_axis(near, np.argsort(near == rows[:, None], 1, "stable"), 1)[:, :-1]
        ranks = rankdata(z)[np.c_[rows, near]]
        ranks = np.where(z[rows, None] > 0, n + 1 - ranks, ranks)
        tails = (ranks[:, 1:] - (ranks[:, 1:] > ranks[:, :1])) / (n - 1)
        tails[sizes[near] < _PEAK_SHARE * sizes[rows, None]] = 1
        # Fisher's combination of the nearest one, the nearest two, and so on.
        counts = np.arange(1, near.shape[1] + 1)
        return gammaincc(counts, -np.log(tails).cumsum(axis=1)).min(axis=1)

    def outlier_probability(self) -> Array:
        """Of each row that is set aside. A kept row has 0, as has one that neighbours explain."""
        probability = outlier_probability(self.residuals, self.scales, self.y[self.kept])
        probability[self.kept] = 0
        rows = np.flatnonzero(probability > 0.5)
        if len(rows):
            on_jump = self._on_jump(rows)
            on_peak = self._peak_p_values(rows) * np.sum(~on_jump) <= _PEAK_LEVEL
            probability[rows[on_jump | on_peak]] = 0
        return probability

    def log_joint_of_outliers(self) -> float:
        """Added to the fit's log-likelihood, it makes that comparable with a fit to all rows."""
        joint = _log_joint_if_wrong(self.residuals, self.scales, self.y[self.kept])
        return float(joint[~self.kept].sum())


H = TypeVar("H", bound=HeldOut)


def readmit(held: H, refit: Callable[[Array], H]) -> H | None:
    """Take back the rows that are probably sound, and refit, until only outliers are left out.

    Returns the last fit, or None if every row came back.
    """
    while not (kept := held.outlier_probability() <= 0.5).all():
        if np.array_equal(kept, held.kept):
            return held
        held = refit(kept)
    return None
