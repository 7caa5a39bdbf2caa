"""Generalized least squares: the one dense solver behind every likelihood and posterior.

The model is y = F beta + e, where e has a covariance proportional to K = L L'. Multiplying by
L^-1 ("whitening") makes it ordinary least squares, which a QR factorization solves. All variances
here are relative to that unknown factor, the process variance.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from sklearn_surrogates._gp.linalg import jittered_cholesky, solve_lower, thin_qr
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A row whose precision, times its prior variance, is below this is the only one to determine some
# trend term, so the others cannot predict it.
NEGLIGIBLE_PRECISION = 1e-12
# The leave-one-out variance that such a row is given.
_UNPREDICTABLE_VARIANCE = 1e6


class Projection(NamedTuple):
    """What the observations say about m query points, as factors of the posterior covariance."""

    white: Array  # (n, m): L^-1 times the covariances with the observations
    trend: Array  # (q, m): the part of the trend basis that those covariances do not reproduce

    def variance_reduction(self) -> Array:
        """The prior variance minus the posterior variance, (m,)."""
        white, trend = self
        return np.einsum("ij,ij->j", white, white) - np.einsum("ij,ij->j", trend, trend)

    def covariance_reduction(self, other: "Projection") -> Array:
        """The prior covariance with the points of `other` minus the posterior one."""
        return self.white.T @ other.white - self.trend.T @ other.trend


@stored("gls")
class GLS:
    """The fit of `y`, (n,) or (n, r), given the Cholesky factor `L` and trend basis `F`, (n, q).

    With `F` None the mean is known to be zero (simple Kriging). Every result that depends on `y`
    has its trailing axis r, if it has one.

    Attributes
    ----------
    Q, R
        The thin QR factors of the whitened trend basis L^-1 F.
    residual
        L^-1 (y - F beta), which is orthogonal to `Q`.
    """

    def __init__(self, L: Array, F: Array | None, y: Array) -> None:
        self.L, self.F, self.y = L, np.empty((len(L), 0)) if F is None else F, y
        q = self.F.shape[1]
        white = solve_lower(L, np.column_stack([self.F, y]))
        self.Q, self.R = thin_qr(white[:, :q])
        white_y = white[:, q] if y.ndim == 1 else white[:, q:]
        self._coordinates = (white_y.T @ self.Q).T
        self.residual = white_y - self.Q @ self._coordinates

    @classmethod
    def from_covariance(
        cls, K: Array, F: Array | None, y: Array, scale: Array | None = None
    ) -> "GLS":
        """Factorize `K`. If it is singular, add the least multiple of diag(`scale`) that helps."""
        return cls(jittered_cholesky(K, K.diagonal() if scale is None else scale), F, y)

    def adopt_solution(self, Q: Array, residual: Array, beta: Array) -> None:
        """Take the results of an earlier solve of the same system, before any is used."""
        self.Q, self.residual, self._coordinates = Q, residual, self.R @ beta

    def with_values(self, y: Array) -> "GLS":
        """The fit of other values at the same rows, in O(n^2) for each column."""
        return GLS(self.L, self.F, y)

    def with_constant_trend(self) -> "GLS":
        """The fit with only the first column of `F`, which is the constant of every `Trend`."""
        return GLS(self.L, self.F[:, :1], self.y)

    def extended(self, cross: Array, K: Array, F: Array, y: Array, scale: Array) -> "GLS":
        """The fit with m more rows, in O(n^2) for each.

        They have the covariances `cross`, (m, n), with the old rows and `K` among themselves.
        `scale` is as in `from_covariance`.
        """
        (m, n), border = cross.shape, self.whiten(cross.T)
        L = np.zeros((n + m, n + m), order="F")
        L[:n, :n], L[n:, :n] = self.L, border.T
        L[n:, n:] = jittered_cholesky(K - border.T @ border, scale)
        return GLS(L, np.vstack([self.F, F]), np.concatenate([self.y, y]))

    def whiten(self, B: Array) -> Array:
        """L^-1 B."""
        return solve_lower(self.L, B)

    def whitened_residual(self, B: Array) -> Array:
        """What `residual` would be for the values `B`."""
        white = self.whiten(B)
        return white - self.Q @ (self.Q.T @ white)

    # The likelihood.

    @property
    def misfit(self) -> Array:
        """The generalized sum of squares y' P y."""
        residual = self.residual
        return residual @ residual if residual.ndim == 1 else (residual**2).sum(axis=0)

    def half_log_determinant(self, restricted: bool = True) -> float:
        """log|K| / 2, plus log|F' K^-1 F| / 2 for the restricted likelihood."""
        value = np.log(self.L.diagonal()).sum()
        return value + np.log(np.abs(self.R.diagonal())).sum() if restricted else value

    def profiled_loss(self, least_misfit: float = 0.0) -> Array:
        """Minus the restricted log-likelihood at the best process variance, up to a constant."""
        n, q = self.F.shape
        return (n - q) / 2 * np.log(self.misfit + least_misfit) + self.half_log_determinant()

    def profiled_loss_gradient(self, least_misfit: float = 0.0) -> Array:
        """The derivative (n, n) of the sum of `profiled_loss` by each entry of K."""
        (n, q), root = self.F.shape, self.precision_root()
        scaled = (self.alpha / np.sqrt(self.misfit + least_misfit)).reshape(n, -1)
        return (scaled.shape[1] * (root.T @ root) - (n - q) * (scaled @ scaled.T)) / 2

    # The precision matrix P: the inverse of K with the trend projected out.

    def precision_root(self) -> Array:
        """B with B' B = P."""
        inverse = lapack.dtrtri(self.L, lower=1)[0]
        inverse -= self.Q @ (self.Q.T @ inverse)
        return inverse

    def precision_column(self, row: int) -> Array:
        """One column of P, in O(n^2)."""
        unit = np.eye(1, len(self.L), row)[0]
        return solve_lower(self.L, self.whitened_residual(unit), transposed=True)

    def lower_precision(self, restricted: bool = True, variance: float | None = None) -> Array:
        """The lower triangle of P, or of K^-1 if not `restricted`; the upper one is zero.

        Given the process `variance`, alpha alpha' / variance is subtracted, which makes it W.
        """
        inverse = lapack.dpotri(self.L, lower=1)[0]
        white = [] if variance is None else [self.residual / np.sqrt(variance)]
        white += [self.Q] if restricted and self.Q.size else []
        if not white:
            return inverse
        V = solve_lower(self.L, np.column_stack(white), transposed=True)
        return blas.dsyrk(-1.0, V, beta=1.0, c=inverse, lower=1, overwrite_c=1)

    def leave_one_out(self) -> tuple[Array, Array]:
        """Each row's residual given the other rows, and its variance (n,), noise included."""
        root = self.precision_root()
        precision = np.einsum("ij,ij->j", root, root)
        alone = precision < NEGLIGIBLE_PRECISION / np.einsum("ij,ij->i", self.L, self.L)
        variance = 1 / np.where(alone, 1 / _UNPREDICTABLE_VARIANCE, precision)
        return np.where(alone, 0, self.alpha.T * variance).T, variance

    def held_out_matrix(self, labels: Array) -> tuple[Array, Array]:
        """H such that H @ y is each row's residual given the other labels' rows; its variance.

        No row may be unpredictable.
        """
        root = self.precision_root()
        H = root.T @ root
        variances = 1 / H.diagonal()
        H *= variances[:, None]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            # For near copies, the block of P has lost the digits that these QR factors keep.
            Q, R = thin_qr(root[:, rows := np.flatnonzero(labels == label)])
            inverse = np.linalg.pinv(R)
            H[rows], variances[rows] = inverse @ (Q.T @ root), (inverse**2).sum(axis=1)
        return H, variances

    def leave_groups_out(self, groups: list[Array]) -> tuple[Array, Array]:
        """As `leave_one_out`, for the first row of each group given the rows outside that group."""
        root, residuals, variances = self.precision_root(), [], []
        for group in groups:
            precision = root[:, group].T @ root[:, group]
            scale = precision.diagonal() + 1 / _UNPREDICTABLE_VARIANCE
            precision += np.diag(NEGLIGIBLE_PRECISION * scale)
            first = GLS.from_covariance(precision, None, np.eye(len(group))[0], scale).alpha
            residuals.append(first @ self.alpha[group])
            variances.append(first[0])
        return np.array(residuals), np.array(variances)

    def group_residuals(self, groups: list[Array]) -> list[Array]:
        """The residuals of all rows of each group, given the rows outside that group."""
        root, residuals = self.precision_root(), []
        for group in groups:
            precision = root[:, group].T @ root[:, group]
            scale = precision.diagonal().copy()
            residuals.append(GLS.from_covariance(precision, None, self.alpha[group], scale).alpha)
        return residuals

    # Prediction at m points, with covariances k (m, n) to the rows and the trend basis f (m, q).

    @cached_property
    def alpha(self) -> Array:
        """K^-1 (y - F beta), which is P y."""
        return solve_lower(self.L, self.residual, transposed=True)

    @cached_property
    def trend_root(self) -> Array:
        """R^-1: the covariance of beta is this times its transpose."""
        return np.linalg.inv(self.R)

    @cached_property
    def beta(self) -> Array:
        """The coefficients of the trend."""
        return self.trend_root @ self._coordinates

    def predict(self, k: Array, f: Array | None = None) -> Array:
        """The posterior mean."""
        return k @ self.alpha if f is None else f @ self.beta + k @ self.alpha

    def project(self, k: Array, f: Array | None = None) -> Projection:
        """The factors of the posterior covariance."""
        white = self.whiten(k.T)
        if f is None:
            return Projection(white, white[:0])
        return Projection(white, self.trend_root.T @ f.T - self.Q.T @ white)

    def weights(self, at: Projection) -> tuple[Array, Array]:
        """The Kriging weights (m, n) of the observations, and their Lagrange multipliers (m, q)."""
        by_data = solve_lower(self.L, at.white + self.Q @ at.trend, transposed=True)
        return by_data.T, (self.trend_root @ at.trend).T
