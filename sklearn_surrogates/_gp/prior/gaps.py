"""The error that a sweep hides from any model: between its levels, and off its axes.

Held-out errors cannot see between the levels of an input, since other rows share the level of the
one held out. `profiles` says how far the truth may be from the model in each gap.

The error is then a Gaussian process that vanishes on the sweep. It has a parabolic bump for each
gap, and for a one-at-a-time design a product for each pair of inputs. Their heights vary slowly
over the space. Rows off the sweep calibrate the process, and remove its variance near them.
"""

from collections.abc import Callable
from copy import copy
from functools import cache

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax

from sklearn_surrogates._gp.linalg import Z_95
from sklearn_surrogates._gp.prior.profiles import Gaps, Moments, even_share, matched_variance
from sklearn_surrogates._gp.prior.sweeps import Sweep
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The effects of a one-at-a-time design are read at this many points.
_AXIS_POINTS = 32
# An input that does nothing along its axis may still act off it. Its least effect, in even shares.
_LEAST_EFFECT = 0.2
# The std of an interaction that no row shows, over the geometric mean of the two main effects.
_INTERACTION = 0.7
# The distance over which the heights vary, as an RMS over the inputs.
_REACH = 0.3
# Rows off the sweep choose among these factors on the std, under a prior with this log std.
_FACTORS, _FACTOR_STD = np.geomspace(1e-4, 1e2, 40), 1.2
# Keeps their covariance positive definite, as a share of its largest variance.
_JITTER = 1e-8
# A row where each bump is below this share of its height is too near a level to tell that height.
_LEAST_DEPTH = 0.1
# The most of those rows that are used: each prediction costs their square.
_MOST_ROWS = 200


@stored("sweep_error")
class SweepError:
    """A Gaussian process of mean zero, to be added to a model's own error."""

    def __init__(
        self, sweep: Sweep, moments: Moments, U: Array, y: Array, limits: dict[int, float]
    ) -> None:
        """`limits` has the greatest variance in a gap, by column."""
        # For each gap: its column, its two ends, and the std in its middle.
        parts, share = [np.empty((4, 0))], even_share(U, y)
        for j, levels in sweep.levels.items():
            gaps = Gaps.of(moments, U, j, levels, share)
            std = np.sqrt(np.maximum(np.minimum(gaps.error, limits[j]) - gaps.claimed, 0))
            parts.append(np.array([np.full(len(std), j), levels.high[:-1], levels.low[1:], std]))
        columns, self.starts, self.ends, self.heights = np.hstack(parts)
        self.columns, self.axes, self.base = columns.astype(int), sweep.axes, sweep.base[sweep.axes]
        self.slopes = _slopes(sweep, moments, U, share) if len(self.axes) else np.empty(0)
        self.reach = _REACH * np.sqrt(np.count_nonzero(np.ptp(U, axis=0)))
        # The rows off the sweep, their noise, and the inverse Cholesky factor of their covariance.
        self.rows, self.misfits, self.factor = U[:0].copy(), U[:0, 0].copy(), 1.0
        self.whitener: Array = np.empty((0, 0))

    @classmethod
    def of(
        cls,
        sweep: Sweep,
        moments: Moments,
        held_out: Callable[[], tuple[Array, Array]],
        U: Array,
        y: Array,
        level_errors: Callable[[Sweep], dict[int, float]] = lambda sweep: {},
    ) -> "SweepError | None":
        """For a model of y at U, or None if those rows hide nothing.

        `held_out` gives the model's leave-one-out residuals and their variances. `level_errors`
        gives its mean squared error on whole levels that are held out, for the columns that it can.
        """
        if not (sweep and np.ptp(y, axis=0).any()):
            return None
        held_out, shown = cache(held_out), level_errors(sweep)
        limits = {j: shown.get(j, np.inf) for j in sweep.levels}
        for j, levels in sweep.levels.items():
            # Jitter shows the slope at the levels, so a bump there would have left residuals.
            # The slopes at just two levels leave too much open.
            leverage = (4 * levels.jitter / np.diff(levels.centres).max()) ** 2
            if leverage and len(levels.low) > 2:
                limits[j] = min(limits[j], np.mean(held_out()[0] ** 2) / leverage)
        error = cls(sweep, moments, U, y, limits)
        off = np.flatnonzero(~sweep.holds(U) & error._is_informative(U))[-_MOST_ROWS:]
        if len(off):
            residuals, variances = (part.reshape(len(U), -1)[off] for part in held_out())
            misfits = (moments(U[off])[0] - y[off]).reshape(len(off), -1)
            squares = (part.mean(axis=1) for part in (misfits**2, residuals**2, variances))
            error._condition(U[off], *squares)
        return error

    def _is_informative(self, U: Array) -> Array:
        """Whether each row is well inside a gap, or off the axes."""
        bumps, factors = self.features(U)
        inside = np.count_nonzero(bumps > _LEAST_DEPTH * self.heights, axis=1)
        return (inside > 0) | (np.count_nonzero(factors, axis=1) > 1)

    def _condition(self, U: Array, misfits: Array, squares: Array, claimed: Array) -> None:
        """On rows U, by the model's squared misfits there, its squared held-out residuals, and the
        variances that it `claimed` for the latter."""
        K = self._prior(U, U)
        K[np.diag_indices(len(K))] += _JITTER * K.diagonal().max()
        variances = claimed + _FACTORS[:, None] ** 2 / np.linalg.inv(K).diagonal()
        cost = (np.log(variances) + squares / variances).sum(axis=1)
        weights = softmax(-(cost + (np.log(_FACTORS) / _FACTOR_STD) ** 2) / 2)
        self.factor = float(matched_variance(weights, _FACTORS[:, None] ** 2)[0])
        # A row that the model does not follow leaves it as wrong as before.
        self._set_rows(U, Z_95**2 * misfits / self.factor)

    def _set_rows(self, U: Array, misfits: Array) -> None:
        K = self._prior(U, U)
        K += np.diag(misfits + _JITTER * K.diagonal().max())
        self.rows, self.misfits, self.whitener = U, misfits, np.linalg.inv(np.linalg.cholesky(K))

    def given(self, U: Array) -> "SweepError":
        """As if the rows U had been run too, and had shown the size that was expected."""
        U, error = U[self._is_informative(U)], copy(self)
        if len(U):
            error._set_rows(np.vstack([self.rows, U]), np.r_[self.misfits, np.zeros(len(U))])
        return error

    def features(self, U: Array) -> tuple[Array, Array]:
        """The bumps (m, gaps), and the factors (m, axes) of the interactions."""
        t = np.clip((U[:, self.columns] - self.starts) / (self.ends - self.starts), 0, 1)
        return 4 * t * (1 - t) * self.heights, (U[:, self.axes] - self.base) * self.slopes

    def _prior(self, A: Array, B: Array) -> Array:
        (bumps, a), (other_bumps, b) = self.features(A), self.features(B)
        # The sum over all pairs of axes, without listing them.
        pairs = ((a @ b.T) ** 2 - a**2 @ b.T**2) / 2
        nearness = np.exp(-cdist(A, B, "sqeuclidean") / (2 * self.reach**2))
        return (bumps @ other_bumps.T + pairs) * nearness

    def variance(self, U: Array) -> Array:
        bumps, a = self.features(U)
        prior = (bumps**2).sum(axis=1) + _sum_over_pairs(a**2)
        if len(self.rows):
            prior -= ((self.whitener @ self._prior(self.rows, U)) ** 2).sum(axis=0)
        return self.factor * np.maximum(prior, 0)

    def covariance(self, U: Array) -> Array:
        seen = self.whitener @ self._prior(self.rows, U)
        return self.factor * (self._prior(U, U) - seen.T @ seen)


def _sum_over_pairs(factors: Array) -> Array:
    """For each row, the sum of the products of two of its entries."""
    return (factors.sum(axis=1) ** 2 - (factors**2).sum(axis=1)) / 2


def _slopes(sweep: Sweep, moments: Moments, U: Array, share: float) -> Array:
    """For each axis, the factor on its distance from the base point in a product with another's."""
    axes, low, span = sweep.axes, U.min(axis=0), np.ptp(U, axis=0)
    points = np.tile(sweep.base, (_AXIS_POINTS, 1))
    steps = np.tile(np.linspace(0, 1, _AXIS_POINTS)[:, None], len(axes))
    points[:, axes] = low[axes] + span[axes] * np.random.default_rng(0).permuted(steps, axis=0)
    centre = moments(sweep.base[None])[0]
    along = [np.where(np.arange(len(low)) == j, points, sweep.base) for j in axes]
    effects = np.array([moments(line)[0] - centre for line in along])
    sizes = np.sqrt(
        [effect.var(axis=0).mean() + (_LEAST_EFFECT * share) ** 2 for effect in effects]
    )
    slopes = np.sqrt(_INTERACTION * sizes / np.sqrt(len(axes) - 1) / points[:, axes].var(axis=0))
    # No row supports the interactions that the model has made up, so they count as error too.
    made_up = np.mean((moments(points)[0] - centre - effects.sum(axis=0)) ** 2)
    expected = _sum_over_pairs(((points - sweep.base)[:, axes] * slopes) ** 2).mean()
    return slopes * (1 + made_up / expected) ** 0.25
