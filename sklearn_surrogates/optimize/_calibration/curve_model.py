"""Kriging of whole curves around one run, with a linear trend and one correlation for all values.

With few runs it is the linear model of Gauss-Newton; with more it learns the curvature too.
"""

from functools import cached_property

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.density.likelihood import Weights
from sklearn_surrogates.optimize._calibration.density.ranking import RankedRuns

# The likelihood averages over this many principal curves, weighted as this many independent ones.
_COMPONENTS, _WORTH = 4, 2
# A run's nugget grows with this power of its curve's distance from the centre's: the order of a
# linear model's squared error. It keeps a distant pole from distorting the model near the centre.
_LOCALITY = 4
# Normal priors on the log rates (inverse squared lengths): a correlation of about 1/e across the
# box, with a std that all rates share and one of each rate's own.
_RATE, _RATE_STD, _RATES_APART = 2.0, 1.5, 1.0
# Normal priors on the two log nuggets, for distance and for a simulator's round-off.
_NUGGETS, _NUGGET_STDS = np.array([-12.0, -28.0]), np.array([4.0, 16.0])
# The log nugget of a simulator with visible noise.
_NOISY = -6.0
# The search keeps within this many prior std and below this logarithm, beyond which only the
# conditioning changes. It takes at most this many iterations.
_REACH, _LARGEST, _STEPS = 4.0, 12.0, 25
# The least nugget, which keeps the correlations factorizable.
_JITTER = 1e-13
# Below these singular values lies round-off: of the runs' directions, and of the curves over the
# largest.
_LEAST_DIRECTION, _LEAST_COMPONENT = 1e-9, 1e-6
# A curve this many typical distances away has no weight left, and would only overflow.
_WILD = 1e6
# Hyperparameters fitted to so few runs understate the variance by about this factor.
_VARIANCE_INFLATION = 2.0
# Fewer degrees of freedom than this cannot show the size of the errors.
_LEAST_FREEDOM = 3
# Noise shows as a flat tail of singular values. Detecting it takes this many of them, with the one
# three quarters down still this share of the median. Curves this many times above it are signal.
_LEAST_RANK, _FLAT, _ABOVE = 7, 0.6, 2.0
# The likelihood sees only the noise in the leading curves, which may be this many times less.
_NOISE_RATIO = 100
# Gaps are filled by a process with the prior's rates, a linear trend of this relative variance, and
# this nugget.
_FILL_SLOPES, _FILL_NUGGET = 10.0, 1e-10


class CurveModel:
    """Of `residuals` (n, m) at U, whose first row is the centre.

    The curves span at most n dimensions, so it works on n coordinates that keep their norms.
    """

    def __init__(self, U: Array, residuals: Array) -> None:
        distances = np.linalg.norm(residuals - residuals[0], axis=1)
        self._typical = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        kept = distances < _WILD * self._typical
        self.sites, self._changes = U[kept], (residuals := residuals[kept])
        residuals[1:] -= residuals[0]
        coordinates = np.transpose(np.linalg.qr(residuals.T, mode="r"))
        self._origin, self._Y = coordinates[0].copy(), coordinates / self._typical
        self._Y[0], self._n_inputs = 0, U.shape[1]
        self.noise = self._denoise(min(len(residuals) - 1, residuals.shape[1]))
        self._centre, self._reach = U[0], np.linalg.norm(U[kept] - U[0], axis=1).max() or 1.0
        self._Z = (U[kept] - U[0]) / self._reach
        self._far = (distances[kept] / self._typical) ** _LOCALITY
        # The trend has no slope in a direction that no run has taken.
        _, sizes, axes = np.linalg.svd(self._Z, full_matrices=False)
        self._axes = axes[sizes > _LEAST_DIRECTION].T
        self._F = self._trend(self._Z)
        self.freedom = len(self._Z) - self._F.shape[1]
        self._condition(self._likeliest())

    def _denoise(self, rank: int) -> float:
        """Remove the principal curves that are only noise, and return the noise's squared norm.

        The model would otherwise fit slopes to them.
        """
        mean = self._Y.mean(axis=0)
        _, sizes, axes = np.linalg.svd(self._Y - mean, full_matrices=False)
        if rank < _LEAST_RANK or sizes[3 * rank // 4] < _FLAT * (floor := sizes[rank // 2]):
            return 0.0
        kept = axes[: max((sizes > _ABOVE * floor).sum(), self._n_inputs)]
        self._Y = mean + (self._Y - mean) @ kept.T @ kept
        return float(rank * (floor * self._typical) ** 2 / len(self._Y))

    def _trend(self, Z: Array) -> Array:
        return np.column_stack([np.ones(len(Z)), Z @ self._axes])

    def _correlation(self, Z: Array, rates: Array) -> Array:
        roots = np.sqrt(rates / 2)
        return np.exp(-cdist(Z * roots, self._Z * roots, "sqeuclidean"))

    def _fit(self, logs: Array, Y: Array) -> tuple[GLS, Array, Array]:
        """The fit of Y for these log rates and nuggets; its correlations and nuggets' diagonals."""
        K, ones = self._correlation(self._Z, np.exp(logs[:-2])), np.ones(len(self._Z))
        nuggets = np.exp(logs[-2:, None]) * [self._far, ones]
        covariance = K + np.diag(nuggets.sum(axis=0) + _JITTER)
        return GLS.from_covariance(covariance, self._F, Y, ones), K, nuggets

    def _likeliest(self) -> Array:
        """Log rates and log nuggets, by the restricted likelihood of the leading curves."""
        d = self._Z.shape[1]
        start = np.r_[np.full(d, np.log(_RATE * self._reach**2 / d)), _NUGGETS]
        _, sizes, curves = np.linalg.svd(self._Y / (1 + np.sqrt(self._far))[:, None], False)
        C = self._Y @ curves[sizes > _LEAST_COMPONENT * sizes[0]][:_COMPONENTS].T
        if not (self.freedom and C.size):
            return start
        covariance = np.diag(np.r_[np.full(d, _RATES_APART), _NUGGET_STDS] ** 2)
        covariance[:d, :d] += _RATE_STD**2
        precision = np.linalg.inv(covariance)

        def cost(logs: Array) -> tuple[float, Array]:
            gls, K, nuggets = self._fit(logs, C)
            by_entry = gls.profiled_loss_gradient(_JITTER**2) / C.shape[1]
            M, Z = by_entry * K, self._Z
            by_rates = (((M @ Z) * Z).sum(axis=0) - M.sum(axis=1) @ Z**2) * np.exp(logs[:-2])
            pull = precision @ (logs - start)
            value = _WORTH * gls.profiled_loss(_JITTER**2).mean() + pull @ (logs - start) / 2
            return value, _WORTH * np.r_[by_rates, nuggets @ by_entry.diagonal()] + pull

        reach = _REACH * np.sqrt(covariance.diagonal())
        limits = np.column_stack([start - reach, np.minimum(start + reach, _LARGEST)])
        # The likelihood is flat where the round-off is small, so a large one gets a start too.
        starts = start, np.r_[start[:-1], _NOISY]
        options = {"jac": True, "bounds": limits, "options": {"maxiter": _STEPS}}
        return min((minimize(cost, first, **options) for first in starts), key=lambda r: r.fun).x

    def _condition(self, logs: Array) -> None:
        self._rates = np.exp(logs[:-2])
        self._gls, _, nuggets = self._fit(logs, self._Y)
        # Few runs give an error covariance of low rank, so the curves' own changes are added with
        # the weight of one run. With few degrees of freedom, its size comes from the rates.
        changes = self._Y / (np.linalg.norm(self._Y) or 1)
        size = np.linalg.norm(self._gls.residual) / np.sqrt(max(self.freedom, 1))
        if self.freedom < _LEAST_FREEDOM:
            size = max(size, 1 / np.sqrt(self._rates.mean()))
        scatter = np.vstack([self._gls.residual, size * changes]) / np.sqrt(max(self.freedom, 1))
        # Rotated so that the errors of the coordinates are independent.
        _, sizes, turn = np.linalg.svd(scatter, full_matrices=False)
        self._origin, scale = turn @ self._origin, self._typical * turn.T
        self._error_variances = _VARIANCE_INFLATION * (self._typical * sizes) ** 2
        # A flat tail that the likelihood does not confirm is fine structure, and not noise.
        self.noise = min(
            self.noise, float(np.exp(logs[-1]) * self._error_variances.sum()) * _NOISE_RATIO
        )
        self._beta, self._alpha = self._gls.beta @ scale, self._gls.alpha @ scale
        self._nuggets = nuggets.sum(axis=0)
        self._turn, self.leftovers = turn, nuggets[0][:, None] * self._alpha

    def residuals(self, U: Array) -> Array:
        Z = (U - self._centre) / self._reach
        change = self._trend(Z) @ self._beta + self._correlation(Z, self._rates) @ self._alpha
        return self._origin + change

    def with_jacobians(self, U: Array, onto: Array | None = None) -> tuple[Array, Array]:
        """The residuals (n, k) and their slopes (n, k, columns); times `onto`, if it is given."""
        parts = self._origin, self._beta, self._alpha
        origin, beta, alpha = parts if onto is None else (part @ onto for part in parts)
        K = self._correlation(Z := (U - self._centre) / self._reach, self._rates)
        bends, moments = K @ alpha, K @ (alpha[:, :, None] * self._Z[:, None]).reshape(len(K.T), -1)
        by_z = moments.reshape(*bends.shape, -1) - bends[:, :, None] * Z[:, None]
        slopes = ((self._axes @ beta[1:]).T + by_z * self._rates) / self._reach
        return origin + self._trend(Z) @ beta + bends, slopes

    @cached_property
    def directions(self) -> Array:
        """The orthonormal curves (coordinates, m) that the coordinates are the weights of."""
        return self._turn @ np.linalg.qr(self._changes.T)[0].T

    def _nearest(self, Z: Array) -> Array:
        return (Z @ self._Z.T - (self._Z**2).sum(axis=1) / 2).argmax(axis=1)

    def scatter(self, U: Array) -> Array:
        """The variances that it takes for noise: the simulator's, or detail that it misses."""
        nearest = self._nearest((U - self._centre) / self._reach)
        return np.outer(self._nuggets[nearest], self._error_variances)

    def with_variances(self, U: Array) -> tuple[Array, Array]:
        """The residuals, and the variance of the model's error in each.

        The smooth model may pass by runs, as at a jump. What it leaves of the nearest is added.
        """
        Z = (U - self._centre) / self._reach
        K, F = self._correlation(Z, self._rates), self._trend(Z)
        share = np.maximum(1 - self._gls.project(K, F).variance_reduction(), 0)
        residuals = self._origin + F @ self._beta + K @ self._alpha
        return residuals + self.leftovers[self._nearest(Z)], np.outer(share, self._error_variances)


def without_gaps(U: Array, Y: Array) -> Array:
    """The curves Y at U, with each gap filled by Kriging from the runs that have that value.

    The first has no gap. A model of the filled curves predicts much as one of each value alone.
    """
    if not (gaps := ~np.isfinite(Y)).any():
        return Y
    Y, Z = Y.copy(), U - U[0]
    K = np.exp(-cdist(Z, Z, "sqeuclidean") * _RATE / max(Z.shape[1], 1) / 2) + _FILL_SLOPES * (
        1 + Z @ Z.T
    )
    columns = np.flatnonzero(gaps.any(axis=0))
    patterns, groups = np.unique(gaps[:, columns], axis=1, return_inverse=True)
    for group, lacks in enumerate(patterns.T):
        own = columns[groups.ravel() == group]
        changes = Y[np.ix_(~lacks, own)] - Y[0, own]
        covariance = K[np.ix_(~lacks, ~lacks)] + _FILL_NUGGET * np.eye(len(changes))
        gls = GLS.from_covariance(covariance, None, changes)
        Y[np.ix_(lacks, own)] = Y[0, own] + gls.predict(K[np.ix_(lacks, ~lacks)])
    return Y


def curve_model(table: RankedRuns, rows: Array, centre: int) -> tuple[CurveModel, Weights]:
    """Of the residuals at `rows`, whitened by the errors that fit the run `centre`."""
    rows, weights = np.r_[centre, rows[rows != centre]], table.weights(centre)
    R = np.array([table.likelihood.measurement.residuals(table.runs[row].curve) for row in rows])
    if (lacking := np.isnan(R[0])).any():
        # What the centre lacks counts by how much each run lacks, which leads to longer curves.
        counts = np.isnan(R).sum(axis=1)
        R[:, lacking] = np.outer(counts / counts[0], weights.r[lacking])
    return CurveModel(table.U[rows], weights.whiten(without_gaps(table.U[rows], R))), weights
