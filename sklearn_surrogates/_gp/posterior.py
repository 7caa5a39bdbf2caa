"""The Gaussian process given its observations, on the latent scale."""

from copy import copy
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, lapack

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.kernel import Prior, Pullback, Sites
from sklearn_surrogates._gp.likelihood import jitter
from sklearn_surrogates._gp.trends import Trend, trend_rows
from sklearn_surrogates._typing import Array


class Posterior:
    """Universal Kriging (Martin's eqs. 13 and 16). Variances are over the process variance.

    `L` factorizes the covariance of the observations `y`, and `F` is the trend basis at them.
    """

    def __init__(self, prior: Prior, trend: Trend, sites: Sites, L: Array, F: Array, y: Array):
        self.prior, self.trend, self.sites = prior, trend, sites
        self._solve(L, F, y)

    def _solve(self, L: Array, F: Array, y: Array) -> None:
        self.L, self.F, self.y = L, F, y
        self.Q, triangle = linalg.thin_qr(linalg.solve_lower(L, F))
        self.trend_root = np.linalg.inv(triangle)
        white = linalg.solve_lower(L, y)
        self.beta = self.trend_root @ (white @ self.Q)
        self.residual = white - self.Q @ (white @ self.Q)
        self.alpha = linalg.solve_lower(L, self.residual, transposed=True)

    def _explained(self, k: Array, f: Array) -> tuple[Array, Array]:
        """Factors (n, m) of the variance that the data removes, and (q, m) that the trend adds."""
        white = linalg.solve_lower(self.L, k.T)
        return white, self.trend_root.T @ f.T - self.Q.T @ white

    def _variance(self, sites: Sites, white: Array, rest: Array) -> Array:
        removed = np.einsum("ij,ij->j", white, white) - np.einsum("ij,ij->j", rest, rest)
        prior = self.prior.variance(sites)
        # Below round-off, the difference says nothing.
        return np.maximum(prior - removed, linalg.EPS * prior)

    def _mean(self, U: Array, f: Array, k: Array) -> Array:
        return self.trend.mean(U, f, self.beta) + k @ self.alpha

    def mean(self, U: Array) -> Array:
        k = self.prior.between(self.prior.sites(U), self.sites)
        return self._mean(U, self.trend.basis(U), k)

    def moments(self, U: Array) -> tuple[Array, Array]:
        sites, f = self.prior.sites(U), self.trend.basis(U)
        k = self.prior.between(sites, self.sites)
        return self._mean(U, f, k), self._variance(sites, *self._explained(k, f))

    def _factors(self, U: Array) -> tuple[Sites, Array, Array]:
        sites = self.prior.sites(U)
        return sites, *self._explained(self.prior.between(sites, self.sites), self.trend.basis(U))

    def covariance(self, A: Array, B: Array) -> Array:
        a, white_a, rest_a = self._factors(A)
        b, white_b, rest_b = (a, white_a, rest_a) if B is A else self._factors(B)
        return self.prior.between(a, b) - white_a.T @ white_b + rest_a.T @ rest_b

    def covariance_pullback(self, A: Array, B: Array) -> Pullback:
        a, (b, white, rest) = self.prior.sites(A), self._factors(B)
        direct = self.prior.between_with_pullback(a, b)[1]
        through_data = self.prior.between_with_pullback(a, self.sites)[1]
        by_data = linalg.solve_lower(self.L, white + self.Q @ rest, transposed=True).T
        by_trend = (self.trend_root @ rest).T
        return lambda w: (
            direct(w) - through_data(w @ by_data) + self.trend.gradient(A, w @ by_trend)
        )

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        k, pullback = self.prior.between_with_pullback(self.prior.sites(U), self.sites)
        mean = self._mean(U, self.trend.basis(U), k)
        return mean, pullback(self.alpha[None]) + self.trend.mean_gradient(U, self.beta)

    def moments_and_gradients(self, U: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, variance, and the gradient of each."""
        sites, f = self.prior.sites(U), self.trend.basis(U)
        k, pullback = self.prior.between_with_pullback(sites, self.sites)
        white, rest = self._explained(k, f)
        weights = linalg.solve_lower(self.L, white + self.Q @ rest, transposed=True).T
        by_trend = self.trend.gradient(U, (self.trend_root @ rest).T)
        return (
            self._mean(U, f, k),
            self._variance(sites, white, rest),
            pullback(self.alpha[None]) + self.trend.mean_gradient(U, self.beta),
            self.prior.variance_gradient(sites) + 2 * (by_trend - pullback(weights)),
        )

    def projected_root(self) -> Array:
        """B with B' B = P."""
        inverse = lapack.dtrtri(self.L, lower=1)[0]
        inverse -= self.Q @ (self.Q.T @ inverse)
        return inverse

    def leave_one_out(self) -> tuple[Array, Array]:
        """Residual and variance, with its noise, of each observation given the others."""
        root, values = self.projected_root(), self.sites.axes[:, 0] < 0
        if values.all():
            precision = np.einsum("ij,ij->j", root, root)
            # A row that alone fixes a trend term cannot be predicted by the others.
            alone = precision < 1e-12 / np.einsum("ij,ij->i", self.L, self.L)
            variance = 1 / np.where(alone, 1e-6, precision)
            return np.where(alone, 0, self.alpha * variance), variance
        # A value leaves together with the derivatives at its point.
        moments = []
        for row in np.flatnonzero(values):
            same = ~values & (self.sites.U[row] == self.sites.U).all(axis=1)
            group = np.append(row, np.flatnonzero(same))
            precision = root[:, group].T @ root[:, group]
            scale = precision.diagonal() + 1e-6
            factor = linalg.jittered_cholesky(precision + np.diag(1e-12 * scale), scale)
            first = cho_solve((factor, True), np.eye(len(group))[0])
            moments.append((first @ self.alpha[group], first[0]))
        residuals, variances = np.array(moments).T
        return residuals, variances

    def extended(self, new: Sites, y: Array, noise: Array) -> Self:
        """The posterior with more observations, in O(n^2) for each."""
        n, m = len(self.y), len(y)
        border = linalg.solve_lower(self.L, self.prior.between(new, self.sites).T)
        corner = self.prior.between(new, new)
        scale = corner.diagonal().copy()
        linalg.add_to_diagonal(corner, noise + np.sqrt(n) * jitter(scale))
        L = np.zeros((n + m, n + m), order="F")
        L[:n, :n], L[n:, :n] = self.L, border.T
        L[n:, n:] = linalg.jittered_cholesky(corner - border.T @ border, scale)
        F = trend_rows(self.trend, new.U, new.axes)
        fixed = self.trend.mean(new.U, F, np.zeros_like(self.beta))
        posterior = copy(self)
        posterior.sites = self.sites.joined(new)
        posterior._solve(L, np.vstack([self.F, F]), np.concatenate([self.y, y - fixed]))
        return posterior

    def with_noise(self, noise: Array, y: Array) -> "Posterior":
        """The posterior at the same sites for other observations and noise."""
        K = self.prior.between(self.sites, self.sites)
        scale = K.diagonal().copy()
        linalg.add_to_diagonal(K, noise + jitter(scale))
        L = linalg.jittered_cholesky(K, scale)
        return Posterior(self.prior, self.trend, self.sites, L, self.F, y)
