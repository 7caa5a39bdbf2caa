"""Kriging of all the components of a field, with a few kernels that they share.

The search for a kernel is what takes time, and with a kernel in hand any number of outputs cost
next to nothing. So one is fitted to each band of components, and each component blends them all.
"""

import numpy as np
from scipy.special import softmax

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.field import TINY, row_weights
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
# Nodes that vary less than this share of the widest have no say in the bands, so get a kernel.
_NEGLECTED = 0.01
# From a logarithm over five decades to its mirror image.
_BENDS = np.array([0, 1, 2, 3, 4.5, 6, 9, 13, -1, -2, -3, -4.5, -6, -9, -13])
# The share of the held-out error that a unit of bend must save, or chance would choose one.
_BEND_COST = 0.005
# A kernel's weight is likelihood**(1 / _TEMPERATURE) / error**_SHARPNESS. None is the true kernel,
# so the plain likelihood is too sure of its favourite, and a few wild runs can sway the error.
_TEMPERATURE, _SHARPNESS = 16, 2
# A blend overfits less than one kernel does, and needs only this power of its widening.
_WIDENING_POWER = 0.7


class Smoother:
    """Ordinary Kriging of any values at the sites U, with the kernel that suits `y`."""

    def __init__(self, U: Array, y: Array) -> None:
        settings, rng = Settings(output_warp=None), np.random.default_rng(0)
        process = fit_values(Observations(U, y), settings, rng)
        self.kernel, self.nugget = process.kernel, float(process.noise[0])
        self.widening = (process.variance / process.fitted_variance) ** _WIDENING_POWER
        sites = self.kernel.sites(U)
        K = self.kernel.between(sites, sites)
        scale = K.diagonal().copy()
        linalg.add_to_diagonal(K, self.nugget + jitter(scale))
        L = linalg.jittered_cholesky(K, scale)
        self.posterior = Posterior(self.kernel, CONSTANT, sites, L, np.ones((len(U), 1)), y)
        self.root = self.posterior.projected_root()
        self.held_out_variance = 1 / (self.root**2).sum(axis=0)
        trend = abs(self.posterior.trend_root.item())
        self.half_log_determinant = np.log(L.diagonal()).sum() - np.log(trend)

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

    def variance(self, U: Array) -> Array:
        """Of a new observation, over the process variance."""
        return self.widening * self.posterior.moments(U)[1] + self.nugget

    def covariances(self, U: Array) -> Array:
        return self.kernel.between(self.kernel.sites(U), self.posterior.sites)

    def slopes(self, U: Array, alpha: Array) -> Array:
        pullback = self.kernel.between_with_pullback(self.kernel.sites(U), self.posterior.sites)[1]
        return np.stack([pullback(column[None]) for column in alpha.T], axis=-1)


def _best_bend(Y: Array, smoothers: list[Smoother]) -> float:
    """The bend under which the runs predict one another best, in the units of Y."""
    squares, nodes = [], np.arange(Y.shape[1])
    for bend in _BENDS:
        scale = Scale(Y, bend)
        T = scale.forward(Y, nodes)
        misses = np.array([scale.inverse(T - s.residuals(T), nodes) - Y for s in smoothers]) ** 2
        squares.append(misses[misses.sum(axis=1).argmin(axis=0), :, nodes].sum(axis=0))
    errors = np.sqrt(squares @ row_weights(np.min(squares, axis=0)))
    return float(_BENDS[np.argmin(errors * (1 + _BEND_COST * np.abs(_BENDS)))])


def _fit_bands(U: Array, Y: Array, n_bands: int) -> tuple[list[Smoother], float]:
    """A kernel for each band and one for the whole, and the bend that suits them."""
    # A sum of components has the features of each, in proportion to their size.
    whole = Smoother(U, Basis(Y).scores.sum(axis=1))
    scores = Basis(Y, _best_bend(Y, [whole])).scores
    ranks = np.geomspace(1, min(_LAST_BAND, scores.shape[1]), n_bands)
    bands = np.add.reduceat(scores, np.unique(ranks.round().astype(int)) - 1, axis=1)
    smoothers = [whole, *(Smoother(U, band) for band in bands.T)]
    spans = np.ptp(Y, axis=0)
    if (faint := (spans > 0) & (spans < _NEGLECTED * spans.max())).any():
        smoothers.append(Smoother(U, Basis(Y[:, faint] / spans[faint]).scores.sum(axis=1)))
    return smoothers, _best_bend(Y, smoothers)


class SharedKernels:
    """A `ScoreModel` whose rivals are each kernel alone, and last each component's own blend."""

    def __init__(self, U: Array, Y: Array) -> None:
        some = Y[:, sample(Y)]
        sites = merge_repeats(Observations(U, Basis(some).scores.sum(axis=1)), False)[1]
        distinct = np.unique(sites, return_index=True)[1]
        n_bands = min(max(Y.shape[1] // _NODES_A_BAND, _LEAST_BANDS), _MOST_BANDS)
        self.smoothers, bend = _fit_bands(U[distinct], some[distinct], n_bands)
        self.basis = Basis(Y, bend)
        self.rows, self.kept = np.arange(len(U)), self.basis.scores
        scores = self.basis.scores[distinct]
        self.n_components = scores.shape[1]
        solutions = zip(*[s.solve(scores) for s in self.smoothers])
        self.constants, self.alphas, variances = map(np.array, solutions)
        residuals = np.array([s.residuals(scores) for s in self.smoothers])
        self.weights = self._weigh(residuals**2, variances + TINY)
        self.sizes = self.weights * variances
        self.held_out = self._held_out(scores, scores - residuals)[:, sites]
        unit = np.array([s.held_out_variance for s in self.smoothers])
        self.held_out_variances = (unit.T @ self.sizes)[sites]

    def _weigh(self, squares: Array, variances: Array) -> Array:
        """Of each kernel for each component, (b, r), from its squared residuals (b, n, r)."""
        determinants = np.array([[s.half_log_determinant] for s in self.smoothers])
        misfit = (squares.shape[1] - 1) / 2 * np.log(variances) + determinants
        errors = row_weights(squares.sum(axis=2).min(axis=0)) @ squares + TINY
        return softmax(-misfit / _TEMPERATURE - _SHARPNESS * np.log(errors), axis=0)

    def _held_out(self, scores: Array, alone: Array) -> Array:
        # One kernel treats all components alike, so only the blend depends on the basis.
        blend = np.empty_like(scores)
        for held, centre, axes, _ in without_folds(scores, np.arange(len(scores))):
            blend[held] = centre + self._with_blend((alone[:, held] - centre) @ axes.T)[-1] @ axes
        return np.concatenate([alone, [blend]])

    def _with_blend(self, alone: Array) -> Array:
        return np.concatenate([alone, [np.einsum("b...r,br->...r", alone, self.weights)]])

    def means(self, U: Array) -> Array:
        alone = np.array([s.covariances(U) @ a for s, a in zip(self.smoothers, self.alphas)])
        return self._with_blend(alone + self.constants[:, None])

    def variances(self, U: Array) -> Array:
        return np.array([s.variance(U) for s in self.smoothers]).T @ self.sizes

    def gradients(self, U: Array) -> Array:
        alone = np.array([s.slopes(U, a) for s, a in zip(self.smoothers, self.alphas)])
        return self._with_blend(alone)
