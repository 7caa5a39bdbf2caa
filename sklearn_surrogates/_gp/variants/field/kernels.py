"""Kriging of all the components of a field, with a few kernels that they share.

The search for a kernel is what takes time: given one, more outputs cost almost nothing. So a kernel
is fitted to each band of consecutive components, and each component averages over them all.
"""

import numpy as np
from scipy.special import softmax

from sklearn_surrogates._gp.fit import fit_values
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.observations import Observations, merge_repeats
from sklearn_surrogates._gp.posterior import Posterior
from sklearn_surrogates._gp.prior.trends import CONSTANT
from sklearn_surrogates._gp.spec import FitOptions, ModelSpec
from sklearn_surrogates._gp.variants.field.assembly import TINY, row_weights
from sklearn_surrogates._gp.variants.field.basis import (
    Basis,
    FieldWarp,
    Scale,
    sample,
    without_folds,
)
from sklearn_surrogates._gp.variants.field.bounds import node_bounds
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A short curve gets few bands, so that it too is far quicker than a Kriging for each node.
_NODES_A_BAND, _LEAST_BANDS, _MOST_BANDS = 20, 3, 9
# Bands widen geometrically up to this component. The later ones are all alike.
_LAST_BAND = 20
# Nodes whose range is below this share of the widest hardly affect the bands, so get a kernel too.
_NEGLECTED = 0.01
# From a logarithm over five decades to its mirror image.
_WARPS = [FieldWarp(a) for a in (0, 1, 2, 3, 4.5, 6, 9, 13, -1, -2, -3, -4.5, -6, -9, -13)]
# log y, for positive fields. Here the strength only sets the penalty.
_LOGARITHM = FieldWarp(5, exact=True)
# Over a wider ratio of values, the kernel of y says too little about log y to judge it.
_DECADES = 1e3
# For extreme runs, which lie far above the rest at some nodes and far below at others.
_WARPS += [FieldWarp(a, by_node=True) for a in (1, 2, 4, 6, 8, 10, 13)]
# The share of the held-out error that each unit of strength must save, to rule out chance.
_WARP_COST = 0.005
# A warp by node must save more, since the held-out runs have set the ends of its ranges.
_BY_NODE_COST = 0.25
# A kernel's weight is likelihood**(1 / _TEMPERATURE) / error**_ERROR_POWER. No kernel is the true
# one, so the plain likelihood would be overconfident; the error alone depends on a few runs.
_TEMPERATURE, _ERROR_POWER = 16, 2
# An average overfits less than one kernel, so it takes only this power of the calibration factor.
_WIDENING_POWER = 0.7
# Those that components have in common. Transitions differ among them, and gained nothing.
_STRUCTURES = frozenset({"directions", "sparse_pairs"})


@stored("field_smoother")
class Smoother:
    """Ordinary Kriging of any values at the points U, with the kernel that suits `y`."""

    def __init__(self, U: Array, y: Array) -> None:
        spec, options = ModelSpec(output_warp=None), FitOptions(structures=_STRUCTURES)
        gp = fit_values(Observations(U, y), spec, options, np.random.default_rng(0))
        self.kernel, self.nugget = gp.kernel, float(gp.noise[0])
        self.widening = (gp.variance / gp.fitted_variance) ** _WIDENING_POWER
        sites, F = self.kernel.sites(U), np.ones((len(U), 1))
        self.posterior = Posterior.given(self.kernel, CONSTANT, sites, F, y, self.nugget)

    def solve(self, values: Array) -> GLS:
        """The fit of each column of `values`, (n, r)."""
        return self.posterior.gls.with_values(values)

    def variance(self, U: Array) -> Array:
        """Of a new observation, over the process variance."""
        return self.widening * self.posterior.moments(U)[1] + self.nugget

    def covariances(self, U: Array) -> Array:
        """Whitened, (k, n). With K^-1, round-off from rough components would swamp the rest."""
        k = self.kernel.between(self.kernel.sites(U), self.posterior.sites)
        return self.posterior.gls.whiten(k.T).T

    def slopes(self, U: Array) -> Array:
        """The gradients of `covariances`, (k, d, n)."""
        sites = self.posterior.sites
        pullback = self.kernel.between_with_pullback(self.kernel.sites(U), sites)[1]
        by_site = np.array([pullback(unit[None]).ravel() for unit in np.eye(len(sites.U))])
        return self.posterior.gls.whiten(by_site).T.reshape(*U.shape, -1)


def _best_warp(U: Array, Y: Array, smoothers: list[Smoother], clusters: Array) -> FieldWarp:
    """The warp under which the runs predict one another best, in the units of Y.

    A strong warp keeps predictions above a floor. So that it gains nothing by that, they are cut
    off at the bounds under every warp, as those of the fitted field will be.
    """
    bounds = node_bounds(U, Y)
    squares, nodes = [], np.arange(Y.shape[1])
    warpings = [*_WARPS, _LOGARITHM] if Y.min() > 0 else _WARPS
    held_out = [s.posterior.gls.held_out_matrix(clusters)[0] for s in smoothers]
    for warping in warpings:
        scale = Scale(Y, warping)
        T = scale.forward(Y, nodes)
        guesses = np.array([scale.inverse(T - H @ T, nodes) for H in held_out])
        squared_errors = ((guesses if bounds is None else np.clip(guesses, *bounds)) - Y) ** 2
        squares.append(
            squared_errors[squared_errors.sum(axis=1).argmin(axis=0), :, nodes].sum(axis=0)
        )
    errors = np.sqrt(squares @ row_weights(np.min(squares, axis=0)))
    costs = [1 + _WARP_COST * abs(b.strength) + _BY_NODE_COST * b.by_node for b in warpings]
    return warpings[np.argmin(errors * costs)]


def _fit_bands(
    U: Array, Y: Array, clusters: Array, n_bands: int
) -> tuple[list[Smoother], FieldWarp]:
    """A kernel for each band and one for the whole, and the warp that suits them."""
    # A sum of components has the features of each, in proportion to their size.
    smoothers = [Smoother(U, Basis(Y).scores.sum(axis=1))]
    if 0 < _DECADES * Y.min() < Y.max():
        smoothers.append(Smoother(U, Basis(Y, _LOGARITHM).scores.sum(axis=1)))
    scores = Basis(Y, _best_warp(U, Y, smoothers, clusters)).scores
    ranks = np.geomspace(1, min(_LAST_BAND, scores.shape[1]), n_bands)
    bands = np.add.reduceat(scores, np.unique(ranks.round().astype(int)) - 1, axis=1)
    smoothers += [Smoother(U, band) for band in bands.T]
    spans = np.ptp(Y, axis=0)
    if (faint := (spans > 0) & (spans < _NEGLECTED * spans.max())).any():
        smoothers.append(Smoother(U, Basis(Y[:, faint] / spans[faint]).scores.sum(axis=1)))
    return smoothers, _best_warp(U, Y, smoothers, clusters)


@stored("field_kernels")
class SharedKernels:
    """A `ScoreModel` whose candidates are each kernel alone, and last their weighted average.

    Runs with the same label in `clusters` are near copies, and are held out together.
    """

    def __init__(self, U: Array, Y: Array, clusters: Array) -> None:
        some = Y[:, sample(Y)]
        sites = merge_repeats(Observations(U, Basis(some).scores.sum(axis=1)), False)[1]
        distinct = np.unique(sites, return_index=True)[1]
        n_bands = min(max(Y.shape[1] // _NODES_A_BAND, _LEAST_BANDS), _MOST_BANDS)
        clusters = clusters[distinct]
        self.smoothers, warp = _fit_bands(U[distinct], some[distinct], clusters, n_bands)
        self.basis = Basis(Y, warp)
        self.rows, self.kept = np.arange(len(U)), self.basis.scores
        scores = self.basis.scores[distinct]
        self.n_components = scores.shape[1]
        fits = [s.solve(scores) for s in self.smoothers]
        self.constants = np.array([gls.beta[0] for gls in fits])
        self.rests = np.array([gls.residual for gls in fits])
        variances = np.array([gls.misfit for gls in fits]) / (len(scores) - 1)
        held_out = (gls.held_out_matrix(clusters) for gls in fits)
        residuals, unit = map(np.array, zip(*[(H @ scores, unit) for H, unit in held_out]))
        self.weights = self._weigh(residuals**2, variances + TINY)
        self.sizes = self.weights * variances
        self.held_out = self._held_out(scores, scores - residuals, clusters)[:, sites]
        self.held_out_variances = (unit.T @ self.sizes)[sites]

    def _weigh(self, squares: Array, variances: Array) -> Array:
        """Of each kernel for each component, (b, r), from its squared residuals (b, n, r)."""
        determinants = np.array([[s.posterior.gls.half_log_determinant()] for s in self.smoothers])
        misfit = (squares.shape[1] - 1) / 2 * np.log(variances) + determinants
        errors = row_weights(squares.sum(axis=2).min(axis=0)) @ squares + TINY
        return softmax(-misfit / _TEMPERATURE - _ERROR_POWER * np.log(errors), axis=0)

    def _held_out(self, scores: Array, alone: Array, clusters: Array) -> Array:
        # One kernel treats all components alike, so only the blend depends on the basis.
        blend = np.empty_like(scores)
        for held, centre, axes, _ in without_folds(scores, np.arange(len(scores)), clusters):
            blend[held] = centre + self._with_blend((alone[:, held] - centre) @ axes.T)[-1] @ axes
        return np.concatenate([alone, [blend]])

    def _with_blend(self, alone: Array) -> Array:
        return np.concatenate([alone, [np.einsum("b...r,br->...r", alone, self.weights)]])

    def means(self, U: Array) -> Array:
        alone = np.array([s.covariances(U) for s in self.smoothers]) @ self.rests
        return self._with_blend(alone + self.constants[:, None])

    def variances(self, U: Array) -> Array:
        return np.array([s.variance(U) for s in self.smoothers]).T @ self.sizes

    def gradients(self, U: Array) -> Array:
        alone = np.array([s.slopes(U) @ rest for s, rest in zip(self.smoothers, self.rests)])
        return self._with_blend(alone)
