"""Kriging of whole curves around one run, with a linear trend and one correlation for all values.

With few runs it is the linear model of Gauss-Newton; with more it learns the curvature too.
"""

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.linalg import jittered_cholesky, solve_lower
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Table

# Principal curves that the likelihood sees, and how many independent ones they are worth.
_COMPONENTS, _WORTH = 4, 2
# A run counts less with this power of its curve's distance from the centre's. That is the order of
# what a linear model leaves out, squared, and it keeps a pole far away from bending the model here.
_LOCALITY = 4
# Normal priors on logarithms, as mean and std. The correlation falls by about e across the box ...
_RATE, _RATE_STD, _RATES_APART = 2.0, 1.5, 1.0
# ... and the two nuggets, for distance and for a simulator's round-off, are small until shown.
_NUGGETS, _NUGGET_STDS = np.array([-12.0, -28.0]), np.array([4.0, 16.0])
# The log nugget of a simulator with visible noise.
_NOISY = -6.0
# Beyond this many prior std a hyperparameter changes nothing but the conditioning.
_REACH, _LARGEST, _STEPS, _JITTER = 4.0, 12.0, 25, 1e-13
# A curve this many typical distances away has no weight left, and would only overflow.
_WILD = 1e6
# Hyperparameters from so few runs are too sure of themselves, by about this factor in variance.
_CAUTION = 2.0
# Fewer runs than this beyond the trend's cannot show the size of the errors.
_LEAST_FREEDOM = 3
# A floor needs this many singular values to show. Three quarters down, they are still this share of
# the middle one, and a curve that is more than noise stands this many times above that.
_LEAST_RANK, _FLAT, _ABOVE = 7, 0.6, 2.0
# The likelihood sees only the noise in the leading curves, which may be this many times less.
_DETAIL = 100
# Evaluations for one step. A valley that takes more is followed over several steps.
_MOST_EVALUATIONS = 40


class CurveModel:
    """Of `residuals` (n, m) at U, whose first row is the centre.

    The curves span at most n dimensions, so it works on n coordinates with the same lengths.
    """

    def __init__(self, U: Array, residuals: Array) -> None:
        distances = np.linalg.norm(residuals - residuals[0], axis=1)
        self._typical = float(np.median(distances[distances > 0])) if distances.any() else 1.0
        kept = distances < _WILD * self._typical
        residuals = residuals[kept]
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
        self._axes = axes[sizes > 1e-9].T
        self._F = self._trend(self._Z)
        self._freedom = len(self._Z) - self._F.shape[1]
        self._condition(self._likeliest())

    def _denoise(self, rank: int) -> float:
        """Average away the principal curves that are only noise, and give its squared length.

        Their slopes would pass for information. Noise shows as a floor under the singular values.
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
        return np.exp(-cdist(Z, self._Z, "sqeuclidean", w=rates) / 2)

    def _factors(self, logs: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The correlations, each nugget's diagonal, their factor, and the whitened trend's QR."""
        K, ones = self._correlation(self._Z, np.exp(logs[:-2])), np.ones(len(self._Z))
        nuggets = np.exp(logs[-2:, None]) * [self._far, ones]
        L = jittered_cholesky(K + np.diag(nuggets.sum(axis=0) + _JITTER), ones)
        return K, nuggets, L, *np.linalg.qr(solve_lower(L, self._F))

    def _likeliest(self) -> Array:
        """Log rates and log nuggets, by the restricted likelihood of the leading curves."""
        (n, d), q = self._Z.shape, self._freedom
        start = np.r_[np.full(d, np.log(_RATE * self._reach**2 / d)), _NUGGETS]
        _, sizes, curves = np.linalg.svd(self._Y / (1 + np.sqrt(self._far))[:, None], False)
        C = self._Y @ curves[sizes > 1e-6 * sizes[0]][:_COMPONENTS].T
        if not (q and C.size):
            return start
        covariance = np.diag(np.r_[np.full(d, _RATES_APART), _NUGGET_STDS] ** 2)
        covariance[:d, :d] += _RATE_STD**2
        precision = np.linalg.inv(covariance)

        def cost(logs: Array) -> tuple[float, Array]:
            K, nuggets, L, Q, R = self._factors(logs)
            root = solve_lower(L, np.eye(n))
            root -= Q @ (Q.T @ root)
            misfits = ((root @ C) ** 2).sum(axis=0) + _JITTER**2
            weights = root.T @ (root @ C) / np.sqrt(misfits * C.shape[1])
            volume = np.log(L.diagonal()).sum() + np.log(np.abs(R.diagonal())).sum()
            by_entry = (root.T @ root - q * weights @ weights.T) / 2
            M, Z = by_entry * K, self._Z
            by_rates = (((M @ Z) * Z).sum(axis=0) - M.sum(axis=1) @ Z**2) * np.exp(logs[:-2])
            pull = precision @ (logs - start)
            value = _WORTH * (q / 2 * np.log(misfits).mean() + volume) + pull @ (logs - start) / 2
            return value, _WORTH * np.r_[by_rates, nuggets @ by_entry.diagonal()] + pull

        reach = _REACH * np.sqrt(covariance.diagonal())
        limits = np.column_stack([start - reach, np.minimum(start + reach, _LARGEST)])
        # The likelihood is flat where the round-off is small, so a large one gets a start too.
        starts = start, np.r_[start[:-1], _NOISY]
        options = {"jac": True, "bounds": limits, "options": {"maxiter": _STEPS}}
        return min((minimize(cost, first, **options) for first in starts), key=lambda r: r.fun).x

    def _condition(self, logs: Array) -> None:
        self._rates = np.exp(logs[:-2])
        _, _, self._L, self._Q, self._R = self._factors(logs)
        white = solve_lower(self._L, self._Y)
        rest = white - self._Q @ (self._Q.T @ white)
        # Few runs show errors in only a few directions, so the changes seen count as one run more.
        # With none to spare, the curvature is taken to be what the prior on the rates implies.
        changes = self._Y / (np.linalg.norm(self._Y) or 1)
        size = np.linalg.norm(rest) / np.sqrt(max(self._freedom, 1))
        if self._freedom < _LEAST_FREEDOM:
            size = max(size, 1 / np.sqrt(self._rates.mean()))
        scatter = np.vstack([rest, size * changes]) / np.sqrt(max(self._freedom, 1))
        # Turned so that the errors of the coordinates are independent.
        _, sizes, turn = np.linalg.svd(scatter, full_matrices=False)
        self._origin, scale = turn @ self._origin, self._typical * turn.T
        self._error_variances = _CAUTION * (self._typical * sizes) ** 2
        # A floor that the likelihood does not take for noise is fine detail.
        self.noise = min(
            self.noise, float(np.exp(logs[-1]) * self._error_variances.sum()) * _DETAIL
        )
        self._beta = np.linalg.solve(self._R, self._Q.T @ white) @ scale
        self._alpha = solve_lower(self._L, rest, transposed=True) @ scale

    def residuals(self, U: Array) -> Array:
        Z = (U - self._centre) / self._reach
        change = self._trend(Z) @ self._beta + self._correlation(Z, self._rates) @ self._alpha
        return self._origin + change

    def jacobian(self, u: Array) -> Array:
        z = (u - self._centre) / self._reach
        by_z = self._correlation(z[None], self._rates).T * (self._Z - z) * self._rates
        return (self._axes @ self._beta[1:] + by_z.T @ self._alpha).T / self._reach

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        """The misfit, and its gradient."""
        residuals = self.residuals(U)
        slopes = [2 * r @ self.jacobian(u) for r, u in zip(residuals, U)]
        return (residuals**2).sum(axis=1), np.array(slopes)

    def least_misfit(self, centre: Array, d: int, radius: float) -> Array:
        """Within `radius` of `centre` in its first d columns, which are the numbers."""
        unit = np.linalg.norm(self.residuals(centre[None])) or 1.0
        found = least_squares(
            lambda v: self.residuals(np.r_[v, centre[d:]][None])[0] / unit,
            centre[:d],
            lambda v: self.jacobian(np.r_[v, centre[d:]])[:, :d] / unit,
            bounds=np.clip([centre[:d] - radius, centre[:d] + radius], 0, 1),
            max_nfev=_MOST_EVALUATIONS,
        )
        return np.r_[found.x, centre[d:]]

    def with_variances(self, U: Array) -> tuple[Array, Array]:
        """The residuals, and the variance of the model's error in each."""
        Z, residuals = (U - self._centre) / self._reach, self.residuals(U)
        white = solve_lower(self._L, self._correlation(Z, self._rates).T)
        by_trend = np.linalg.solve(self._R.T, self._trend(Z).T) - self._Q.T @ white
        share = np.maximum(1 - (white**2).sum(axis=0) + (by_trend**2).sum(axis=0), 0)
        return residuals, np.outer(share, self._error_variances)


def curve_model(table: Table, rows: Array, centre: int) -> CurveModel:
    rows, measurement = np.r_[centre, rows[rows != centre]], table.problem.measurement
    assert measurement is not None
    residuals = np.array([measurement.residuals(table.runs[row].curve) for row in rows])
    return CurveModel(table.U[rows], residuals)
