"""The Gaussian process given its observations, on the latent scale."""

from collections.abc import Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import cho_solve, lapack

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.prior.kernel import Prior, Pullback, Sites
from sklearn_surrogates._gp.prior.trends import Trend, trend_rows
from sklearn_surrogates._utils.typing import Array


class Posterior:
    """Universal Kriging (Martin's eqs. 13 and 16). Variances are over the process variance.

    `L` factorizes the covariance of the observations `y`, and `F` is the trend basis at them.
    """

    def __init__(self, prior: Prior, trend: Trend, sites: Sites, L: Array, F: Array, y: Array):
        self.prior, self.trend, self.sites = prior, trend, prior.adopted(sites)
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

    def _mean(self, sites: Sites, f: Array, k: Array) -> Array:
        return self.trend.mean(sites, f, self.beta) + k @ self.alpha

    def _weights(self, white: Array, rest: Array) -> tuple[Array, Array]:
        """The weights (m, n) of the observations in the mean, and (m, q) of the trend's doubt."""
        by_data = linalg.solve_lower(self.L, white + self.Q @ rest, transposed=True)
        return by_data.T, (self.trend_root @ rest).T

    def mean(self, U: Array) -> Array:
        sites = self.prior.sites(U)
        return self._mean(sites, self.trend.basis(U), self.prior.between(sites, self.sites))

    def moments(self, U: Array) -> tuple[Array, Array]:
        query = Query(self, U)
        return query.mean, query.variance()

    def covariance(self, A: Array, B: Array) -> Array:
        a = Query(self, A)
        return a.covariance(a if B is A else Query(self, B))

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        sites = self.prior.sites(U)
        k, pullback = self.prior.between_with_pullback(sites, self.sites)
        mean = self._mean(sites, self.trend.basis(U), k)
        return mean, pullback(self.alpha[None]) + self.trend.mean_gradient(sites, self.beta)

    def moments_and_gradients(self, U: Array) -> tuple[Array, Array, Array, Array]:
        """Mean, variance, and the gradient of each."""
        query = Query(self, U, with_gradients=True)
        return query.mean, query.variance(), query.mean_gradient, query.variance_gradient()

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
        linalg.add_to_diagonal(corner, noise + np.sqrt(n) * linalg.jitter(scale))
        L = np.zeros((n + m, n + m), order="F")
        L[:n, :n], L[n:, :n] = self.L, border.T
        L[n:, n:] = linalg.jittered_cholesky(corner - border.T @ border, scale)
        F = trend_rows(self.trend, new.U, new.axes)
        fixed = self.trend.mean(new, F, np.zeros_like(self.beta))
        posterior = copy(self)
        posterior.sites = self.prior.adopted(self.sites.joined(new))
        posterior._solve(L, np.vstack([self.F, F]), np.concatenate([self.y, y - fixed]))
        return posterior

    def with_noise(self, noise: Array, y: Array) -> "Posterior":
        """The posterior at the same sites for other observations and noise."""
        K = self.prior.between(self.sites, self.sites)
        scale = K.diagonal().copy()
        linalg.add_to_diagonal(K, noise + linalg.jitter(scale))
        L = linalg.jittered_cholesky(K, scale)
        return Posterior(self.prior, self.trend, self.sites, L, self.F, y)


class Query:
    """A posterior at some points, with the factors that all its moments there share.

    A level of co-Kriging asks the one below for several moments, which asks the next in turn.
    Computed anew each time, they would cost time exponential in the levels.
    """

    def __init__(self, posterior: Posterior, U: Array, with_gradients: bool = False) -> None:
        prior = posterior.prior
        self.posterior, self.sites, f = posterior, prior.sites(U), posterior.trend.basis(U)
        self._ready: Pullback | None = None
        if with_gradients:
            k, self._ready = prior.between_with_pullback(self.sites, posterior.sites)
        else:
            k = prior.between(self.sites, posterior.sites)
        self.mean = posterior._mean(self.sites, f, k)
        self.white, self.rest = posterior._explained(k, f)

    def _pullback(self, weights: Array) -> Array:
        if self._ready is not None:
            return self._ready(weights)
        return self.posterior.prior.pullback(self.sites, [(self.posterior.sites, weights)])

    def variance(self) -> Array:
        return self.posterior._variance(self.sites, self.white, self.rest)

    def covariance(self, other: "Query") -> Array:
        prior = self.posterior.prior.between(self.sites, other.sites)
        return prior - self.white.T @ other.white + self.rest.T @ other.rest

    @cached_property
    def weights(self) -> tuple[Array, Array]:
        return self.posterior._weights(self.white, self.rest)

    @cached_property
    def mean_gradient(self) -> Array:
        posterior = self.posterior
        by_trend = posterior.trend.mean_gradient(self.sites, posterior.beta)
        return self._pullback(posterior.alpha[None]) + by_trend

    def variance_gradient(self) -> Array:
        posterior, (by_data, by_trend) = self.posterior, self.weights
        change = posterior.trend.gradient(self.sites.U, by_trend) - self._pullback(by_data)
        return posterior.prior.variance_gradient(self.sites) + 2 * change

    def covariance_pullback(self, terms: Sequence[tuple["Query", Array]]) -> Array:
        """As `Prior.pullback`, for the posterior's covariances with other queries."""
        posterior = self.posterior
        by_data, by_trend = (np.sum([w @ b.weights[i] for b, w in terms], axis=0) for i in (0, 1))
        of_prior = [*((b.sites, w) for b, w in terms), (posterior.sites, -by_data)]
        through_trend = posterior.trend.gradient(self.sites.U, by_trend)
        return posterior.prior.pullback(self.sites, of_prior) + through_trend
