"""Kriging of all the components of a field, with a few kernels that they share.

The search for a kernel is what takes time, and with a kernel in hand any number of outputs cost
next to nothing. So one is fitted to each band of components, and each component blends them all.
"""

import numpy as np

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.field_basis import Basis, Scale, sample, without_folds
from sklearn_surrogates._gp.fit import fit_values
from sklearn_surrogates._gp.likelihood import jitter
from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._gp.posterior import Posterior
from sklearn_surrogates._gp.settings import Settings
from sklearn_surrogates._gp.trends import CONSTANT
from sklearn_surrogates._typing import Array

# A short curve gets few bands, so that it too is far quicker than a Kriging for each node.
_NODES_A_BAND, _LEAST_BANDS, _MOST_BANDS = 20, 3, 9
# Bands widen geometrically up to this component. The later ones are all alike.
_LAST_BAND = 20
# From the mirror image of a logarithm to a logarithm over four decades.
_BENDS = np.array([0, 1, 2, 3, 4.5, 6, 9, -1, -2, -4, -6])
# The share of the held-out error that a unit of bend must save, or chance would choose one.
_BEND_COST = 0.02
# No kernel is the true one, so the likelihood would be too sure of its favourite.
_TEMPERATURE = 16
_POWER = 2
_PILOT = 1
_RECHOOSE = True
_FLOOR = 1.0


class Smoother:
    """Ordinary Kriging of any values at the sites U, with the kernel that suits `y`."""

    def __init__(self, U: Array, y: Array) -> None:
        settings, rng = Settings(output_warp=None), np.random.default_rng(0)
        process = fit_values(Observations(U, y), settings, rng)
        self.kernel, self.nugget = process.kernel, float(process.noise[0])
        sites = self.kernel.sites(U)
        K = self.kernel.between(sites, sites)
        scale = K.diagonal().copy()
        linalg.add_to_diagonal(K, self.nugget + jitter(scale))
        L = linalg.jittered_cholesky(K, scale)
        self.posterior = Posterior(self.kernel, CONSTANT, sites, L, np.ones((len(U), 1)), y)
        self.root = self.posterior.projected_root()
        self.held_out_variance = 1 / (self.root**2).sum(axis=0)
        self.log_determinant = np.log(L.diagonal()).sum() - np.log(
            abs(self.posterior.trend_root.item())
        )

    def residuals(self, values: Array) -> Array:
        """Of each row of `values` (n, r), given the others."""
        return self.held_out_variance[:, None] * (self.root.T @ (self.root @ values))

    def solve(self, values: Array) -> tuple[Array, Array, Array]:
        """The constants (r,), the weights of the sites (n, r), and the process variances (r,)."""
        L, Q = self.posterior.L, self.posterior.Q
        white = linalg.solve_lower(L, values)
        rest = white - Q @ (Q.T @ white)
        alpha = linalg.solve_lower(L, rest, transposed=True)
        return (self.posterior.trend_root @ Q.T @ white)[0], alpha, (rest**2).sum(0) / (len(L) - 1)

    def covariances(self, U: Array) -> Array:
        return self.kernel.between(self.kernel.sites(U), self.posterior.sites)

    def slopes(self, U: Array, alpha: Array) -> Array:
        pullback = self.kernel.between_with_pullback(self.kernel.sites(U), self.posterior.sites)[1]
        return np.stack([pullback(column[None]) for column in alpha.T], axis=-1)


def held_out_errors(residuals: Array) -> Array:
    """Mean squares (b, r) of residuals (b, n, r), in which no few wild rows outweigh the rest."""
    squares = (residuals / (np.abs(residuals).max() or 1.0)) ** 2
    by_row = squares.sum(axis=2).min(axis=0)
    weights = 1 / (by_row + _FLOOR * np.median(by_row) + 1e-100)
    return weights @ squares / weights.sum() + 1e-300


def _best_bend(Y: Array, smoothers: list[Smoother]) -> float:
    """The bend under which the runs predict one another best, in the units of Y."""
    residuals, nodes = [], slice(None)
    for bend in _BENDS:
        scale = Scale(Y, bend)
        T = scale.forward(Y, nodes)
        misses = np.array([scale.inverse(T - s.residuals(T), nodes) - Y for s in smoothers])
        residuals.append(misses[(misses**2).sum(axis=1).argmin(axis=0), :, np.arange(Y.shape[1])].T)
    errors = np.sqrt(held_out_errors(np.array(residuals)).sum(axis=1))
    return float(_BENDS[np.argmin(errors * (1 + _BEND_COST * np.abs(_BENDS)))])


class SharedKernels:
    """The scores by each kernel alone, and last by each component's own blend of the kernels."""

    def __init__(self, U: Array, Y: Array) -> None:
        some = Y[:, sample(Y)]
        self.basis = self._fit_kernels(U, Y, some)
        scores = self.basis.scores[self.distinct]
        self.constants, self.alphas, variances = map(
            np.array, zip(*[s.solve(scores) for s in self.smoothers])
        )
        residuals = np.array([s.residuals(scores) for s in self.smoothers])
        determinants = np.array([[s.log_determinant] for s in self.smoothers])
        misfit = (len(scores) - 1) / 2 * np.log(variances + 1e-320) + determinants
        errors = held_out_errors(residuals)
        weights = np.exp((misfit.min(0) - misfit) / _TEMPERATURE) * (errors.min(0) / errors) ** _POWER
        self.weights = weights / weights.sum(axis=0)
        self.sizes = self.weights * variances
        self.n_components = scores.shape[1]
        self.rows, self.kept = np.arange(len(U)), self.basis.scores
        alone = scores - residuals
        blend = np.empty_like(scores)
        for held, centre, axes, _ in without_folds(scores, np.arange(len(scores))):
            blend[held] = centre + self._blend((alone[:, held] - centre) @ axes.T) @ axes
        self.held_out = np.concatenate([alone, [blend]])[:, self.site_of_row]
        unit = np.array([s.held_out_variance for s in self.smoothers])
        self.held_out_variances = (unit.T @ self.sizes)[self.site_of_row]

    def _fit_kernels(self, U: Array, Y: Array, some: Array) -> Basis:
        # A sum of components has the features of each, in proportion to their size.
        total = Basis(some).scores.sum(axis=1)
        self.site_of_row = merge_repeats(Observations(U, total), interpolate=False)[1]
        self.distinct = np.unique(self.site_of_row, return_index=True)[1]
        U, some = U[self.distinct], some[self.distinct]
        pilots = [Smoother(U, total[self.distinct])]
        scores = Basis(some, bend := _best_bend(some, pilots)).scores
        n_bands = np.clip(Y.shape[1] // _NODES_A_BAND, _LEAST_BANDS, _MOST_BANDS)
        last = min(_LAST_BAND, scores.shape[1])
        starts = np.unique(np.geomspace(1, last, n_bands).round().astype(int)) - 1
        self.smoothers = [Smoother(U, y) for y in np.add.reduceat(scores, starts, axis=1).T]
        self.smoothers += pilots[:_PILOT]
        self.bend = _best_bend(some, self.smoothers) if _RECHOOSE else bend
        return Basis(Y, self.bend)

    def _blend(self, alone: Array) -> Array:
        return np.einsum("b...r,br->...r", alone, self.weights)

    def _with_blend(self, alone: Array) -> Array:
        return np.concatenate([alone, [self._blend(alone)]])

    def means(self, U: Array) -> Array:
        alone = np.array([s.covariances(U) @ a for s, a in zip(self.smoothers, self.alphas)])
        return self._with_blend(alone + self.constants[:, None])

    def variances(self, U: Array) -> Array:
        unit = np.array([s.posterior.moments(U)[1] + s.nugget for s in self.smoothers])
        return unit.T @ self.sizes

    def gradients(self, U: Array) -> Array:
        return self._with_blend(np.array([s.slopes(U, a) for s, a in zip(self.smoothers, self.alphas)]))
