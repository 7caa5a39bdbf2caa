"""A first guess at which rows lie beyond a jump.

With labels z of 0 and 1, the model is a smooth process plus a multiple of z. Its misfit has a
closed form in z, so every cut along a few orderings of the rows is tried, and then single rows are
flipped.
"""

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import entr

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.observations import graded_columns
from sklearn_surrogates._gp.prior.correlations import Matern52
from sklearn_surrogates._gp.prior.kernel import squared_distances
from sklearn_surrogates._utils.typing import Array

# Fewer rows than this cannot be said to agree with each other.
LEAST_REGIME = 3
# A fit to a jump has short length scales. The smooth process is stretched until the rows have this
# root mean square distance from their centre, and has this nugget.
_RADIUS, _NUGGET = 0.6, 1e-4
# A flip must gain this much log-likelihood, which is about what an unexpected label costs.
_LEAST_FLIP_GAIN = 1.5
# A guess must gain this much, beyond this share of the entropy of its labels.
_LEAST_GAIN, _ENTROPY_SHARE = 5.0, 0.8
# Flips follow from so many of the best cuts.
_STARTS = 4
# The labels of this many neighbours must agree with a row's by this many standard errors.
_NEIGHBOURS, _LEAST_CLUSTERING = 4, 1.5


def label_entropy(labels: Array) -> float:
    """Minus the log-likelihood of labels that do not depend on the inputs."""
    return float(len(labels) * (entr(labels.mean()) + entr(1 - labels.mean())))


def _orderings(U: Array, y: Array, P: Array) -> list[Array]:
    """Values along which one regime may come first: y, what is left of it, and the inputs."""
    columns, found = graded_columns(U), [y, P @ y / P.diagonal()]
    for degree in (1, 2, 3):
        F = legvander(2 * U[:, columns] - 1, degree).reshape(len(U), -1)
        if len(columns) * degree < len(y) / 2:
            fitted = F @ np.linalg.lstsq(F, y, rcond=None)[0]
            found += [y - fitted, fitted] if degree == 1 else [y - fitted]
    return found + list(U[:, columns].T)


def _gains(along: Array, sizes: Array, misfit: float, n: int) -> Array:
    """Of log-likelihood, for labels z with these z' P y and z' P z."""
    explained = along**2 / (np.maximum(sizes, 1e-300) * misfit)
    return -n / 2 * np.log1p(-np.minimum(explained, 1 - 1e-12))


def _best_cut(order: Array, P: Array, alpha: Array, misfit: float) -> tuple[float, Array]:
    n, inner = len(order), P[np.ix_(order, order)]
    sizes = np.cumsum(2 * np.tril(inner).sum(axis=1) - inner.diagonal())
    usable = slice(LEAST_REGIME - 1, n - LEAST_REGIME)
    gains = _gains(alpha[order].cumsum()[usable], sizes[usable], misfit, n)
    return float(gains.max()), np.isin(np.arange(n), order[: gains.argmax() + LEAST_REGIME])


def _flipped(
    gain: float, labels: Array, P: Array, alpha: Array, misfit: float
) -> tuple[float, Array]:
    """Flip the most useful row while one is useful."""
    n, z = len(labels), labels.astype(float)
    for _ in range(n):
        Pz, change = P @ z, 1 - 2 * z
        gains = _gains(
            alpha @ z + change * alpha, z @ Pz + 2 * change * Pz + P.diagonal(), misfit, n
        )
        gains[np.minimum(z.sum() + change, n - z.sum() - change) < LEAST_REGIME] = -np.inf
        if gains[row := gains.argmax()] < gain + _LEAST_FLIP_GAIN:
            break
        z[row], gain = 1 - z[row], float(gains[row])
    return gain, z > 0


def _are_clustered(Z: Array, labels: Array) -> bool:
    """Whether near rows share their label more than by chance, as they would not under noise."""
    squares, scores = squared_distances(Z, Z), (labels - labels.mean()) / labels.std()
    np.fill_diagonal(squares, np.inf)
    near = np.argpartition(squares, _NEIGHBOURS, axis=1)[:, :_NEIGHBOURS]
    return bool(scores @ scores[near].sum(axis=1) > _LEAST_CLUSTERING * np.sqrt(2 * near.size))


def guess_labels(U: Array, y: Array, lengths: Array) -> Array | None:
    """Flags of the rows on one side of a jump, if there may be one. `lengths` are a fit's."""
    Z = (U - U.mean(axis=0)) / np.sqrt(lengths)
    Z *= _RADIUS / np.sqrt(np.sum(Z.var(axis=0)) or 1.0)
    K = Matern52().value(squared_distances(Z, Z), {})
    linalg.add_to_diagonal(K, _NUGGET)
    y = (y - y.mean()) / y.std()
    gls = GLS.from_covariance(K, np.ones((len(y), 1)), y)
    root = gls.precision_root()
    P, fit = root.T @ root, (gls.alpha, float(gls.misfit))
    cuts = [_best_cut(np.argsort(values), P, *fit) for values in _orderings(U, y, P)]
    cuts.sort(key=lambda cut: -cut[0])
    gain, labels = max((_flipped(*cut, P, *fit) for cut in cuts[:_STARTS]), key=lambda cut: cut[0])
    if gain < _LEAST_GAIN + _ENTROPY_SHARE * label_entropy(labels) or not _are_clustered(Z, labels):
        return None
    return labels if 2 * labels.sum() <= len(y) else ~labels
