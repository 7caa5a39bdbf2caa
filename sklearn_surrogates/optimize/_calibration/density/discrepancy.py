"""A misfit that is smooth along a coordinate: a Gaussian process, with its size and length unknown.

Its prior is a mixture over a grid of both, so that they are integrated over in closed form. It is
defined at a few *knots* and interpolated between them, which makes the cost linear in the values.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._utils.typing import Array

# Its std, in units of the measurement's typical sigma, and its length, over the coordinate's range.
# Below these it cannot be told from the noise; above them, from an effect of the parameters.
_SIZES, _LENGTHS = np.geomspace(0.4, 2e4, 28), np.geomspace(0.02, 0.9, 9)
# The prior chance that there is none, which keeps the intervals of a right simulation narrow.
_NONE = 0.75
# Sizes are log-uniform up to about this, and ever rarer beyond. Otherwise the many nodes at which
# the discrepancy explains the noise too would pull an estimated sigma towards zero.
_LARGE = 20.0
_SLAB = 1 / (1 + _SIZES / _LARGE)
# Knots for a curve and for a field; and the most for all curves of an experiment, and the fewest.
_KNOTS, _FIELD_KNOTS, _MOST_KNOTS, _FEWEST_KNOTS = 128, 256, 1024, 16
# The interpolation has this many gaps between knots as its length, and this nugget.
_STIFFNESS, _JITTER = 6.0, 1e-11
# Directions of the knots' values that the measured places show this weakly are round-off.
_UNSEEN = 1e-10
# Rows of a matrix that are computed at once.
_CHUNK = 8192


def _matern(A: Array, B: Array, length: float) -> Array:
    r = cdist(A, B) * (np.sqrt(5) / length)
    return (1 + r + r**2 / 3) * np.exp(-r)


def _knots(X: Array, most: int) -> tuple[Array, float]:
    """Places that lie far apart, and the usual gap between them."""
    chosen, distances, gaps = [0], np.full(len(X), np.inf), [1.0]
    while len(chosen) < most:
        distances = np.minimum(distances, cdist(X[chosen[-1:]], X)[0])
        if (gap := distances.max()) < _JITTER**0.5:
            break
        chosen, gaps = [*chosen, int(distances.argmax())], [*gaps, gap]
    return X[chosen], gaps[len(gaps) // 2]


class _Curve(NamedTuple):
    """One of the curves of an experiment, with r features that span its measured misfit."""

    rows: Array  # its place among the experiment's measured values
    weights: Array  # (m,): one over the relative sigma, or zero where nothing was measured
    to_features: Array  # (knots, r)
    from_knots: Array  # (r, knots)
    variances: Array  # (lengths, r): the eigenvalues of the features' covariance
    axes: Array  # (lengths, r, r): its eigenvectors


class Discrepancy:
    """Of c curves at the places X (m, k), given their relative `sigma` (m, c), NaN for a gap.

    A *node* is a length and a size. Residuals are in units of sigma, and in the order of its
    finite entries. They split into *features*, which a smooth misfit can explain, and the rest.
    """

    sizes, chances = np.r_[0.0, _SIZES], np.r_[_NONE, (1 - _NONE) * _SLAB / _SLAB.sum()]

    def __init__(self, X: Array, sigma: Array) -> None:
        X = (X - X.min(axis=0)) / np.where((span := np.ptp(X, axis=0)) > 0, span, 1)
        most = _KNOTS if X.shape[1] == 1 else _FIELD_KNOTS
        knots, gap = _knots(X, max(min(most, _MOST_KNOTS // sigma.shape[1]), _FEWEST_KNOTS))
        length, nugget = _STIFFNESS * gap, _JITTER * np.eye(len(knots))
        inverse = np.linalg.inv(_matern(knots, knots, length) + nugget)
        self._interpolation = np.empty((len(X), len(knots)))
        for start in range(0, len(X), _CHUNK):
            rows = slice(start, start + _CHUNK)
            self._interpolation[rows] = _matern(X[rows], knots, length) @ inverse
        self._covariances = np.array([_matern(knots, knots, one) + nugget for one in _LENGTHS])
        seen = ~np.isnan(sigma)
        order = np.cumsum(seen).reshape(seen.shape) - 1
        weights = np.where(seen, 1 / sigma, 0)
        self._curves = [self._curve(o[s], w) for o, s, w in zip(order.T, seen.T, weights.T)]
        self._ends = np.cumsum([len(curve.from_knots) for curve in self._curves])[:-1]
        variances = np.hstack([curve.variances for curve in self._curves])
        # For each length and size, the precision of each rotated feature; that of the noise is 1.
        self._precisions = 1 / (1 + variances[:, :, None] * self.sizes**2)
        # Minus twice the log of each node's prior and of its likelihood's normalizing factor.
        self.costs = -np.log(self._precisions).sum(axis=1) - 2 * np.log(self.chances)

    def _curve(self, rows: Array, weights: Array) -> _Curve:
        A = self._interpolation * weights[:, None]
        squares, V = np.linalg.eigh(A.T @ A)
        kept = squares > _UNSEEN * squares[-1]
        sizes, V = np.sqrt(squares[kept]), V[:, kept]
        from_knots = (V * sizes).T
        variances, axes = np.linalg.eigh(from_knots @ self._covariances @ from_knots.T)
        return _Curve(rows, weights, V / sizes, from_knots, np.maximum(variances, 0), axes)

    def _parts(self, Z: Array) -> zip:
        return zip(self._curves, np.split(Z, self._ends, axis=-1))

    def features(self, R: Array) -> Array:
        parts = []
        for curve in self._curves:
            spread = np.zeros((*R.shape[:-1], len(curve.weights)))
            spread[..., curve.weights > 0] = R[..., curve.rows]
            parts.append((spread * curve.weights) @ self._interpolation @ curve.to_features)
        return np.concatenate(parts, axis=-1)

    def residuals(self, z: Array) -> Array:
        """Those that have the features z, and no rest."""
        found = np.empty(sum(len(curve.rows) for curve in self._curves))
        for curve, part in self._parts(z):
            values = self._interpolation @ (curve.to_features @ part) * curve.weights
            found[curve.rows] = values[curve.weights > 0]
        return found

    def rotated(self, Z: Array) -> Array:
        """Features (n, r) on the axes that make them independent, for each length."""
        return np.concatenate([part @ curve.axes for curve, part in self._parts(Z)], axis=-1)

    def squares(self, rotated: Array) -> Array:
        """What the features add to the generalized sum of squares: (n, lengths, sizes)."""
        return np.moveaxis(rotated**2 @ self._precisions, 0, 1)

    def precisions(self, weights: Array) -> list[Array]:
        """For each curve, the features' precision matrix, summed over the nodes with `weights`."""
        diagonals = np.einsum("lrs,ls->lr", self._precisions, weights)
        return [
            ((curve.axes * part[:, None, :]) @ curve.axes.transpose(0, 2, 1)).sum(axis=0)
            for curve, part in self._parts(diagonals)
        ]

    def times(self, Z: Array, matrices: list[Array]) -> Array:
        """The features of each curve times its matrix."""
        return np.concatenate([z @ M for (_, z), M in zip(self._parts(Z), matrices)], axis=-1)

    def draw(self, Z: Array, nodes: Array, rng: np.random.Generator) -> Array:
        """Its values (n, knots, c), given the features and the flat index of a node for each draw.

        A draw from the prior is corrected by what it leaves of the features (Matheron's rule).
        """
        lengths, sizes = np.unravel_index(nodes, self.costs.shape)
        found = np.empty((len(Z), self._interpolation.shape[1], len(self._curves)))
        for i in np.unique(lengths):
            K, size = self._covariances[i], self.sizes[sizes[rows := lengths == i], None]
            root = np.linalg.cholesky(K)
            for k, (curve, z) in enumerate(self._parts(Z[rows])):
                prior = size * rng.standard_normal((len(z), len(K))) @ root.T
                left = z - prior @ curve.from_knots.T - rng.standard_normal(z.shape)
                solved = left @ curve.axes[i] / (1 + size**2 * curve.variances[i]) @ curve.axes[i].T
                found[rows, :, k] = prior + size**2 * solved @ curve.from_knots @ K
        return found

    def at(self, draws: Array, places: Array) -> Array:
        """The values (n, places) of `draws`, at flat indices of an (m, c) array."""
        rows, columns = np.divmod(places, draws.shape[2])
        found = np.empty((len(draws), len(places)))
        for k in np.unique(columns):
            found[:, columns == k] = draws[:, :, k] @ self._interpolation[rows[columns == k]].T
        return found
