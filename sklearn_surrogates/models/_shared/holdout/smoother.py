"""Kernel smoothing with a polynomial tail, for every regularization at the price of one."""

import numpy as np
from scipy.linalg import eigh, helmert, qr, solve_triangular
from scipy.linalg.lapack import dormqr

from sklearn_surrogates._gp.linalg import EPS
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.table import Table

# Below this leverage, a row or a mix of rows alone determines a term of the tail.
_NO_LEVERAGE = 1e-12
# Ridges to try, from round-off to flat: about two for each power of ten.
_RIDGES = 30
# The round-off of a prediction is taken to be this multiple of `floor` times the weights' norm.
_ROUND_OFF_PENALTY = 1e3


@stored("linear_smoother")
class Smoother:
    """Solves (K + ridge / counts) w + F b = y with F' w = 0, for K positive definite on such w.

    With the columns of `V` the eigenvectors of K on that subspace, the matrix that takes y to w is
    P = V diag(1 / (eigenvalues + ridge)) V'. Leave-one-out residuals are w / diag(P) (Rippa), and
    those of a group are its w over its block of P.
    """

    def __init__(self, K: Array, F: Array, table: Table) -> None:
        self.K, self.y, self.counts, q = K, table.y, table.counts, F.shape[1]
        root = np.sqrt(table.counts)[:, None]
        Q, triangle = qr(root * F, mode="economic")
        # The weighted least-squares inverse of F.
        self.tail_inverse = solve_triangular(triangle, (root * Q).T)
        (reflectors, tau), _ = qr(root * F, mode="raw")

        def rotated(side: str, transpose: str, M: Array) -> Array:
            """M times the square Q of F, which would cost as much to form as the rest."""
            return dormqr(side, transpose, reflectors, tau, M, 64 * len(K), overwrite_c=True)[0]

        M = (root * K * root.T).T
        # Eigenvalues below this are round-off, and dividing by them would give noise.
        self.floor = 10 * EPS * np.sqrt(len(K)) * max(M.max(), -M.min(), 1e-30)
        M = np.asfortranarray(rotated("R", "N", rotated("L", "T", M))[q:, q:])
        values, M = eigh(M, driver="evd", overwrite_a=True)
        self.values, self.V = np.maximum(values, 0), np.pad(M, ((q, 0), (0, 0)))
        self.V = root * rotated("L", "N", self.V) if len(values) else self.V

    def rank(self) -> int:
        return int(np.count_nonzero(self.values > self.floor))

    def ridges(self) -> Array:
        return np.geomspace(self.floor, max(10 * self.values.max(initial=0), self.floor), _RIDGES)

    def held_out(self, ridges: Array, table: Table) -> tuple[Array, Array]:
        """Residuals without each row's group, and their variances, both (n, len(ridges))."""
        inverse = 1 / (self.values[:, None] + ridges)
        squares, modes = self.V**2, inverse * (self.y @ self.V)[:, None]
        # A row that alone determines a term of the tail cannot be predicted by the others.
        spread = 1 / np.where(squares.sum(axis=1)[:, None] > _NO_LEVERAGE, squares @ inverse, 1.0)
        residuals = self.V @ modes * spread
        for rows in table.blocks:
            # Helmert contrasts separate a group's mean from its differences, whose terms are huge.
            turn = helmert(rows.shape[1], full=True)
            V = turn @ self.V[rows]
            leverage, axes = np.linalg.eigh(V @ V.swapaxes(1, 2))
            fixed = (axes * (leverage <= _NO_LEVERAGE)[:, None]) @ axes.swapaxes(1, 2)
            for k, (scales, mode) in enumerate(zip(inverse.T, modes.T)):
                block = turn.T @ np.linalg.inv((V * scales) @ V.swapaxes(1, 2) + fixed)
                residuals[rows, k] = np.einsum("gij,gj->gi", block, V @ mode)
                spread[rows, k] = (block * turn.T).sum(axis=2)
        return residuals, spread

    def held_out_power(self, ridge: float, table: Table) -> tuple[Array, Array]:
        """Residuals, and the squared power function at each row without its group."""
        residuals, spread = (part[:, 0] for part in self.held_out(np.array([ridge]), table))
        return residuals, np.maximum(spread - ridge / self.counts, self.floor)

    def best_ridge(self, ridges: Array, table: Table) -> tuple[float, float]:
        """The held-out error of the best of `ridges`, and that ridge."""
        errors = table.norm(self.held_out(ridges, table)[0])
        # Huge weights that cancel leave round-off in every prediction, which is charged here.
        weights = np.linalg.norm(
            (self.y @ self.V)[:, None] / (self.values[:, None] + ridges), axis=0
        )
        errors += _ROUND_OFF_PENALTY * self.floor * weights
        return float(errors.min()), float(ridges[errors.argmin()])

    def coefficients(self, ridge: float) -> tuple[Array, Array]:
        w = self.V @ (self.y @ self.V / (self.values + ridge))
        return w, self.tail_inverse @ (self.y - self.K @ w)

    def power(self, own: Array | float, k: Array, f: Array, ridge: float) -> Array:
        """The squared power function: Kriging's variance, were the kernel a covariance."""
        u = f @ self.tail_inverse
        Ku = u @ self.K + ridge * u / self.counts
        by_tail = own + ((Ku - 2 * k) * u).sum(axis=1)
        return np.maximum(by_tail - ((k - Ku) @ self.V) ** 2 @ (1 / (self.values + ridge)), 0)
