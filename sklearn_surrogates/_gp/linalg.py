"""Linear algebra. It calls LAPACK and BLAS directly, to avoid the checks and copies of SciPy."""

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import ndtri

from sklearn_surrogates._utils.typing import Array

EPS = float(np.finfo(float).eps)
# The half-width of a normal 95 % interval, in standard deviations.
Z_95 = 1.96


def cholesky(K: Array, overwrite: bool = False) -> Array | None:
    """Lower factor of symmetric `K`, or None if it is not numerically positive definite."""
    L, info = lapack.dpotrf(K.T, lower=1, clean=1, overwrite_a=overwrite)
    return L if info == 0 and np.isfinite(L[-1, -1]) else None


def jitter(diagonal: Array) -> Array:
    """The least nugget that usually covers the round-off of a Cholesky factorization."""
    return 4 * EPS * np.sqrt(len(diagonal)) * diagonal


def jittered_cholesky(K: Array, scale: Array) -> Array:
    """Lower factor of `K` plus the least multiple of diag(`scale`) that makes it factorizable."""
    L, share = cholesky(K), 10 * EPS
    while L is None and share < 1e3:
        share *= 10
        L = cholesky(K + np.diag(share * scale))
    if L is None:
        raise np.linalg.LinAlgError(
            "The covariance matrix is not finite. Check the data for extreme values."
        )
    return L


def covariance_root(covariance: Array) -> Array:
    """B with B B' = `covariance`, which may be singular. Negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, 0))


def solve_lower(L: Array, B: Array, transposed: bool = False) -> Array:
    """L^-1 B, or L^-T B."""
    if B.ndim == 1:
        return blas.dtrsv(L, B, lower=1, trans=int(transposed))
    if B.shape[1] == 1:  # the routine for matrices would first repack all of L
        return solve_lower(L, B[:, 0], transposed)[:, None]
    return blas.dtrsm(1.0, L, B, lower=1, trans_a=int(transposed))


def thin_qr(A: Array) -> tuple[Array, Array]:
    if A.shape[1] == 0:
        return A, np.empty((0, 0))
    if A.shape[1] == 1:
        norm = np.sqrt(A.T @ A)
        return A / norm, norm
    Q, R = np.linalg.qr(A)
    return Q, R


def lower_times(W: Array, B: Array) -> Array:
    """W @ B for a symmetric W of which the lower triangle is stored."""
    return blas.dsymm(1.0, W, B, lower=1)


def lower_trace(W: Array, A: Array) -> float:
    """trace(W A) for symmetric A, and a symmetric W that is zero above its diagonal."""
    return float(2 * np.vdot(W.T, A) - W.diagonal() @ A.diagonal())


def add_product(K: Array, A: Array, B: Array) -> Array:
    """K + A B', overwriting K."""
    if len(K) <= 1 or not K.size:
        return np.add(K, A @ B.T, out=K)
    return blas.dgemm(1.0, B.T, A.T, beta=1.0, c=K.T, trans_a=1, overwrite_c=1).T


def add_to_diagonal(K: Array, values: Array | float) -> None:
    np.einsum("ii->i", K)[:] += values


def independent_columns(F: Array, most: int) -> Array:
    """Indices of up to `most` columns, each independent of the chosen ones before it."""
    basis = np.empty((len(F), 0))
    kept: list[int] = []
    for index, column in enumerate(F.T):
        rest = column - basis @ (basis.T @ column)
        rest -= basis @ (basis.T @ rest)
        size = np.linalg.norm(rest)
        if len(kept) < most and size > 1e-8 * np.linalg.norm(column):
            basis = np.column_stack([basis, rest / size])
            kept.append(index)
    return np.array(kept, dtype=int)


def active_directions(gradients: Array) -> tuple[Array, Array]:
    """Eigenvalues, summing to one, and eigenvectors (rows) of the mean of g g', largest first."""
    size = np.abs(gradients).max()
    d = gradients.shape[1]
    if size == 0:
        return np.full(d, 1 / d), np.eye(d)
    values, vectors = np.linalg.eigh((gradients / size).T @ (gradients / size))
    values, vectors = np.maximum(values[::-1], 0), vectors.T[::-1]
    signs = np.sign(vectors[np.arange(d), np.abs(vectors).argmax(axis=1)])
    return values / values.sum(), vectors * signs[:, None]


def n_active(eigenvalues: Array, threshold: float) -> int:
    """The dimension of the active subspace, which is at least one."""
    return max(int(np.count_nonzero(eigenvalues > threshold)), 1)


class ForwardSelection:
    """Least squares that adds the columns of `white` one at a time.

    `Q` is an orthonormal basis of the terms that are in already, and `residual` is what they leave.
    """

    def __init__(self, white: Array, Q: Array, residual: Array) -> None:
        self.white, self.floor = white, 1e-14 * (white**2).sum(axis=0)
        # The part of each candidate that is orthogonal to the chosen terms.
        self.rest = np.asfortranarray(white - Q @ (Q.T @ white))
        self.residual = residual.copy()
        self.chosen: list[int] = []

    def sizes(self) -> Array:
        """The squared size of each candidate's new part; inf for one that adds nothing."""
        sizes = np.einsum("ij,ij->j", self.rest, self.rest)
        return np.where(sizes > self.floor, sizes, np.inf)

    def gains(self) -> Array:
        """By how much each candidate would lower the sum of squares."""
        return (self.residual @ self.rest) ** 2 / self.sizes()

    def add(self, index: int) -> Array:
        """Choose a candidate, and return the unit vector that it adds to the basis."""
        direction = self.rest[:, index] / np.linalg.norm(self.rest[:, index])
        self.rest = blas.dger(-1.0, direction, direction @ self.rest, a=self.rest, overwrite_a=1)
        self.residual -= direction * (direction @ self.residual)
        self.chosen.append(index)
        return direction


def normal_interval(mean: Array | float, std: Array, confidence: float) -> tuple[Array, Array]:
    """The central interval of a normal distribution."""
    half_width = -ndtri((1 - confidence) / 2) * std
    return mean - half_width, mean + half_width
