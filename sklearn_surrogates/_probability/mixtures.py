"""A mixture of normals fitted to the states of Markov chains, as an importance sampler.

Noise in a centre costs exponentially in the number of inputs. So each part is the standard normal,
except where its points clearly say otherwise.
"""

import numpy as np
from scipy.special import logsumexp

from sklearn_surrogates._probability.importance_sampling import Axes, Sampler
from sklearn_surrogates._utils.typing import Array

# The numbers of parts to try. The search ends after two that do no better than the best.
_SIZES, _PATIENCE = (1, 2, 4, 8, 16, 32, 64, 128, 256), 2
# Rounds of k-means; more change little.
_ROUNDS = 6
# This many states of a chain are worth one independent point.
_STATES_A_POINT = 6
# A narrower part would miss the event's tails, and a std this near 1 gains nothing over it.
_LEAST_STD, _NEAR_ONE = 0.55, 0.1
# A part needs this many points for each input before it gets a covariance.
_POINTS_AN_INPUT = 2
# The log of the share that the standard normal has in a sampler, roughly.
_LOG_FLOOR = -2.0


def _spread_seeds(Z: Array, k: int, rng: np.random.Generator) -> Array:
    """Those of k-means++."""
    norms, squares, rows = (Z**2).sum(axis=1), np.full(len(Z), np.inf), [int(rng.integers(len(Z)))]
    for _ in range(k - 1):
        squares = np.minimum(squares, norms - 2 * Z @ Z[rows[-1]] + norms[rows[-1]])
        totals = np.maximum(squares, 0).cumsum()
        rows.append(int(np.searchsorted(totals, rng.random() * totals[-1])))
    return Z[rows]


def _denoised(means: Array, sizes: Array) -> Array:
    """Each coordinate shrunk to zero as far as it is likely to be noise, by empirical Bayes.

    Within a centre, coordinates are either zero or normal, in shares that its own values suggest.
    """
    squares = means**2 * sizes[:, None]
    chances = (squares > 4) * 0.9 + 0.05
    for _ in range(_ROUNDS):
        share = chances.mean(axis=1, keepdims=True).clip(1e-3, 1 - 1e-3)
        spread = np.maximum(np.average(squares, 1, chances + 1e-9, keepdims=True), 1)
        odds = (1 - share) / share * np.sqrt(spread) * np.exp(-squares * (1 - 1 / spread) / 2)
        chances = 1 / (1 + odds)
    return means * chances * (1 - 1 / spread)


def _axes(offsets: Array) -> Axes:
    """The principal axes. Those that differ by no more than noise share one variance."""
    n, d = len(offsets) / _STATES_A_POINT, offsets.shape[1]
    if n < _POINTS_AN_INPUT * d:
        return Axes(np.empty((0, d)), np.empty(0))
    variances, directions = np.linalg.eigh(offsets.T @ offsets / len(offsets))
    stds = np.sqrt(np.maximum(variances, 1e-12))
    # Marchenko and Pastur's range, and a little more.
    is_alike = np.abs(stds / np.median(stds) - 1) < (np.sqrt(d) + 1) / np.sqrt(n)
    if is_alike.any():
        stds[is_alike] = np.sqrt(np.mean(stds[is_alike] ** 2))
    differs = np.abs(stds - 1) > _NEAR_ONE
    return Axes(directions.T[differs], np.maximum(stds[differs], _LEAST_STD))


def fitted_mixture(Z: Array, k: int, rng: np.random.Generator) -> Sampler:
    """Of at most k parts. A light one gets more than its share, which the chains know roughly."""
    centres = _spread_seeds(Z, k, rng)
    for _ in range(_ROUNDS):
        nearest = (Z @ centres.T - (centres**2).sum(axis=1) / 2).argmax(axis=1)
        _, labels, counts = np.unique(nearest, return_inverse=True, return_counts=True)
        means = np.column_stack([np.bincount(labels, column) for column in Z.T]) / counts[:, None]
        centres = _denoised(means, counts / _STATES_A_POINT)
    axes = [_axes(Z[labels == j] - centre) for j, centre in enumerate(centres)]
    return Sampler(centres, np.sqrt(counts) / np.sqrt(counts).sum(), axes)


def best_size(Z: Array, held_out: Array, rng: np.random.Generator) -> int:
    """The number of parts with which a fit to Z best predicts the points `held_out`."""
    scores: list[float] = []
    for k in _SIZES:
        mixture = fitted_mixture(Z, k, rng)
        logs = logsumexp(mixture.log_densities(held_out) + np.log(mixture.shares), axis=1)
        scores.append(float(np.logaddexp(logs, _LOG_FLOOR).mean()))
        if len(scores) - 1 - np.argmax(scores) >= _PATIENCE:
            break
    return _SIZES[np.argmax(scores)]
