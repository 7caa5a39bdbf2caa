"""Kriging of whole curves around one run, with a linear trend and one correlation for all values.

With few runs it is the linear model of Gauss-Newton; with more it learns the curvature too.
"""

import numpy as np
from scipy.optimize import least_squares, minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Table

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
# Evaluations for one step. A valley that takes more is followed over several steps.
_MOST_EVALUATIONS = 40


class CurveModel:
    """Of `residuals` (n, m) at U, whose first row is the centre.

    The curves span at most n dimensions, so it works on n coordinates that keep their norms.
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
        self._axes = axes[sizes > _LEAST_DIRECTION].T
        self._F = self._trend(self._Z)
        self._freedom = len(self._Z) - self._F.shape[1]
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
        return np.exp(-cdist(Z, self._Z, "sqeuclidean", w=rates) / 2)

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
        if not (self._freedom and C.size):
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
        self._gls = self._fit(logs, self._Y)[0]
        # Few runs give an error covariance of low rank, so the curves' own changes are added with
        # the weight of one run. With few degrees of freedom, its size comes from the rates.
        changes = self._Y / (np.linalg.norm(self._Y) or 1)
        size = np.linalg.norm(self._gls.residual) / np.sqrt(max(self._freedom, 1))
        if self._freedom < _LEAST_FREEDOM:
            size = max(size, 1 / np.sqrt(self._rates.mean()))
        scatter = np.vstack([self._gls.residual, size * changes]) / np.sqrt(max(self._freedom, 1))
        # Rotated so that the errors of the coordinates are independent.
        _, sizes, turn = np.linalg.svd(scatter, full_matrices=False)
        self._origin, scale = turn @ self._origin, self._typical * turn.T
        self._error_variances = _VARIANCE_INFLATION * (self._typical * sizes) ** 2
        # A flat tail that the likelihood does not confirm is fine structure, and not noise.
        self.noise = min(
            self.noise, float(np.exp(logs[-1]) * self._error_variances.sum()) * _NOISE_RATIO
        )
        self._beta, self._alpha = self._gls.beta @ scale, self._gls.alpha @ scale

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
        at = self._gls.project(self._correlation(Z, self._rates), self._trend(Z))
        share = np.maximum(1 - at.variance_reduction(), 0)
        return residuals, np.outer(share, self._error_variances)


def curve_model(table: Table, rows: Array, centre: int) -> CurveModel:
    rows, measurement = np.r_[centre, rows[rows != centre]], table.problem.measurement
    assert measurement is not None
    residuals = np.array([measurement.residuals(table.runs[row].curve) for row in rows])
    return CurveModel(table.U[rows], residuals)
