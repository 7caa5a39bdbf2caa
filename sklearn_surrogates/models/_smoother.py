"""Kernel smoothing with a polynomial tail, for every regularization at the price of one."""

import numpy as np
from scipy.linalg import eigh, qr, solve_triangular

from sklearn_surrogates._gp.linalg import EPS
from sklearn_surrogates._typing import Array


class Smoother:
    """Solves (K + ridge I) w + F b = y with F' w = 0, for K positive definite on such w.

    With the columns of `V` the eigenvectors of K on that subspace, the matrix that takes y to w is
    P = V diag(1 / (eigenvalues + ridge)) V'. Leave-one-out residuals are w / diag(P) (Rippa).
    """

    def __init__(self, K: Array, F: Array, y: Array) -> None:
        self.K, self.y, q = K, y, F.shape[1]
        Q, triangle = qr(F)
        # The least-squares inverse of F.
        self.tail_inverse = solve_triangular(triangle[:q], Q[:, :q].T)
        values, vectors = eigh(Q[:, q:].T @ K @ Q[:, q:], driver="evd")
        self.values, self.V = np.maximum(values, 0), Q[:, q:] @ vectors
        # Eigenvalues below this are round-off, and dividing by them would give noise.
        self.floor = 10 * EPS * np.sqrt(len(K)) * max(np.abs(K).max(), 1e-30)

    def rank(self) -> int:
        return int(np.count_nonzero(self.values > self.floor))

    def ridges(self) -> Array:
        return np.geomspace(self.floor, max(10 * self.values.max(initial=0), self.floor), 30)

    def held_out(self, ridges: Array) -> tuple[Array, Array]:
        """Leave-one-out residuals, and 1 / diag(P), each of shape (n, len(ridges))."""
        inverse = 1 / (self.values[:, None] + ridges)
        leverage = (self.V**2).sum(axis=1, keepdims=True)
        # A row that alone fixes a term of the tail cannot be predicted by the others.
        spread = 1 / np.where(leverage > 1e-12, self.V**2 @ inverse, 1.0)
        return self.V @ (inverse * (self.y @ self.V)[:, None]) * spread, spread

    def best_ridge(self, ridges: Array) -> tuple[float, float]:
        """The leave-one-out error of the best of `ridges`, and that ridge."""
        errors = np.linalg.norm(self.held_out(ridges)[0], axis=0)
        # Huge weights that cancel leave round-off in every prediction, which this does not see.
        weights = np.linalg.norm(
            (self.y @ self.V)[:, None] / (self.values[:, None] + ridges), axis=0
        )
        errors += 1e3 * self.floor * weights
        return float(errors.min()), float(ridges[errors.argmin()])

    def coefficients(self, ridge: float) -> tuple[Array, Array]:
        w = self.V @ (self.y @ self.V / (self.values + ridge))
        return w, self.tail_inverse @ (self.y - self.K @ w)

    def power(self, own: Array | float, k: Array, f: Array, ridge: float) -> Array:
        """The squared power function: Kriging's variance, were the kernel a covariance."""
        u = f @ self.tail_inverse
        Ku = u @ self.K + ridge * u
        by_tail = own + ((Ku - 2 * k) * u).sum(axis=1)
        return np.maximum(by_tail - ((k - Ku) @ self.V) ** 2 @ (1 / (self.values + ridge)), 0)
