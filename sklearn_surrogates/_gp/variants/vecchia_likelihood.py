"""The scaled Vecchia likelihood: each value given its nearest earlier ones.

Distances are measured in length scales (Katzfuss, Guinness and Lawrence call this "scaled"). The
rows are in random order, and the sum runs over a random sample of its terms, so that its cost does
not depend on the number of rows.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._gp.likelihood import LEAST_VARIANCE
from sklearn_surrogates._gp.prior.correlations import Radial
from sklearn_surrogates._gp.prior.parameters import Layout
from sklearn_surrogates._utils.typing import Array

# Small blocks are solved by LU, which needs a little more jitter than a Cholesky factorization.
JITTER = 1e-11


def earlier_neighbours(Z: Array, terms: Array, m: int) -> Array:
    """Indices (len(terms), m + 1): neighbours of each term from earlier rows, then the term.

    Rows are taken in blocks that grow by a quarter, with one tree for all rows before a block.
    """
    found, start = np.empty((len(terms), m + 1), dtype=int), int(terms.min())
    found[:, -1] = terms
    while start < len(Z):
        end = start + start // 4 + 1
        block = (terms >= start) & (terms < end)
        tree = KDTree(Z[:start], balanced_tree=False)
        found[block, :-1] = tree.query(Z[terms[block]], m)[1]
        start = end
    return found


def block_distances(Z: Array) -> Array:
    """Squared distances (b, m, m) within each of b small sets of points near the origin."""
    norms = (Z * Z).sum(axis=2)
    r2 = Z @ (-2 * Z.transpose(0, 2, 1))
    r2 += norms[:, :, None]
    r2 += norms[:, None, :]
    np.einsum("bii->bi", r2)[:] = 0
    return np.abs(r2, out=r2)


class VecchiaLikelihood:
    """Of a zero-mean process. `X` is (b, m + 1, d); `y` and `noise` (known) are (b, m + 1)."""

    def __init__(
        self,
        X: Array,
        y: Array,
        noise: Array,
        correlation: Radial,
        groups: Array,
        layout: Layout,
        has_nugget: bool,
    ) -> None:
        self.X, self.y, self.noise = X - X[:, -1:], y, noise
        self.correlation, self.groups, self.layout = correlation, groups, layout
        self.has_nugget, self.n_evaluations = has_nugget, 0

    def __call__(self, theta: Array) -> "VecchiaEvaluation":
        self.n_evaluations += 1
        return VecchiaEvaluation(self, theta)


class VecchiaEvaluation:
    def __init__(self, likelihood: VecchiaLikelihood, theta: Array) -> None:
        self.likelihood, self.theta = likelihood, theta
        self.params = params = likelihood.layout.unpack(theta)
        self.variance = max(np.exp(params["variance"][0]), LEAST_VARIANCE)
        self.Z = likelihood.X * np.exp(-params["length"])[likelihood.groups]
        K, self.G, self.by_smoothness = likelihood.correlation.evaluate(
            block_distances(self.Z), params
        )
        self.nugget = float(np.exp(params["nugget"][0])) if likelihood.has_nugget else 0.0
        self.known = likelihood.noise / self.variance
        np.einsum("bii->bi", K)[:] += self.nugget + self.known + JITTER
        y = likelihood.y
        solved = np.linalg.solve(K[:, :-1, :-1], np.stack([K[:, :-1, -1], y[:, :-1]], axis=2))
        # The contrast b turns a set into its last value's residual, whose variance is b' K b.
        self.contrast = np.pad(-solved[..., 0], ((0, 0), (0, 1)), constant_values=1)
        self.alpha = np.pad(solved[..., 1], ((0, 0), (0, 1)))
        self.residual = (self.contrast * y).sum(axis=1)
        self.spread = np.maximum((self.contrast * K[:, -1]).sum(axis=1), JITTER)
        self.squares = self.residual**2 / (self.variance * self.spread)
        terms = np.log(2 * np.pi * self.variance * self.spread) + self.squares
        self.log_likelihood = float(-terms.sum() / 2)
        offset = theta - likelihood.layout.prior_mean
        self.value = self.log_likelihood - offset @ likelihood.layout.prior_precision @ offset / 2

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """Derivatives (b, p) of each term's log variance, and of its standardized residual."""
        Z, b = self.Z, self.contrast[:, :, None]
        by_length = Z * Z * (self.G @ b) - 2 * Z * (self.G @ (Z * b)) + self.G @ (Z * Z * b)
        groups = self.likelihood.groups
        moved = [
            by_length @ np.eye(groups.max() + 1)[groups],
            *(dK @ b for dK in self.by_smoothness),
        ]
        if self.likelihood.has_nugget:
            moved.append(self.nugget * b)
        products = np.concatenate([*moved, -self.known[:, :, None] * b], axis=2)
        by_variance = (products * b).sum(axis=1) / self.spread[:, None]
        by_variance[:, -1] += 1
        by_residual = -(products * self.alpha[:, :, None]).sum(axis=1)
        return by_variance, by_residual / np.sqrt(self.variance * self.spread)[:, None]

    @property
    def gradient(self) -> Array:
        (by_variance, by_residual), layout = self._slopes, self.likelihood.layout
        standardized = np.sign(self.residual) * np.sqrt(self.squares)
        gradient = (self.squares - 1) @ by_variance / 2 - standardized @ by_residual
        return gradient - layout.prior_precision @ (self.theta - layout.prior_mean)

    def information(self, kind: str = "average") -> Array:
        by_variance, by_residual = self._slopes
        information = by_variance.T @ by_variance / 2 + by_residual.T @ by_residual
        return information + self.likelihood.layout.prior_precision
