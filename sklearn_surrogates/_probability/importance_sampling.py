"""Importance sampling of a rare event, in standard normal coordinates.

The sampler is a mixture of normals. The cross-entropy method moves some of them towards the
event, one level at a time. They keep a unit variance, which bounds the weights in many inputs.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc

from sklearn_surrogates._utils.typing import Array

# These shares of every sample come from the standard normal, and from one this much wider.
# They bound the weights, and find parts of the event that no centre covers.
_PLAIN, _WIDE, _WIDTH = 0.1, 0.15, 2.5
# This share of a sample exceeds each level. This many levels reach an event of 1e-12 or rarer.
_ELITE, _MOST_LEVELS = 0.1, 10
# An event has rarely more separate parts. A few rounds of k-means place them well enough.
_CENTRES, _ROUNDS = 12, 4


def normal_points(n: int, d: int, rng: np.random.Generator) -> Array:
    """Scrambled Sobol points; n is a power of two."""
    return ndtri(np.clip(qmc.Sobol(d, rng=rng).random(n), 1e-12, 1 - 1e-12))


class Sampler(NamedTuple):
    centres: Array  # (k, d)
    shares: Array

    @classmethod
    def unfocused(cls, d: int) -> "Sampler":
        return cls(np.zeros((1, d)), np.ones(1))

    def joined(self, other: "Sampler") -> "Sampler":
        return Sampler(np.r_[self.centres, other.centres], np.r_[self.shares, other.shares] / 2)

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """n points, a power of two, and weights whose sum over an event is its probability."""
        k, d = self.centres.shape
        centres, widths = np.vstack([np.zeros((2, d)), self.centres]), np.r_[_WIDTH, np.ones(k + 1)]
        shares = np.r_[_WIDE, _PLAIN, (1 - _WIDE - _PLAIN) * self.shares]
        # Each part takes a run of the sequence, which is evenly spread by itself.
        counts = np.diff(np.round(n * shares.cumsum()).astype(int), prepend=0)
        parts = np.repeat(np.arange(k + 2), counts)
        Z = centres[parts] + widths[parts, None] * normal_points(n, d, rng)
        densities = -cdist(Z, centres, "sqeuclidean") / (2 * widths**2) - d * np.log(widths)
        return Z, np.exp(-(Z**2).sum(axis=1) / 2 - logsumexp(densities, axis=1, b=counts))


def _fitted(Z: Array, weights: Array, rng: np.random.Generator) -> Sampler:
    """By weighted k-means. A light cluster gets more than its share, since it may yet grow."""
    weights = weights / weights.sum() + 1e-300
    roots = np.sqrt(weights)
    centres = Z[rng.choice(len(Z), _CENTRES, p=roots / roots.sum())]
    for _ in range(_ROUNDS):
        members = np.eye(len(centres))[cdist(Z, centres).argmin(axis=1)] * weights[:, None]
        members = members[:, members.any(axis=0)]
        masses = members.sum(axis=0)
        centres = members.T @ Z / masses[:, None]
    return Sampler(centres, np.sqrt(masses) / np.sqrt(masses).sum())


def focused(excess: Callable[[Array], Array], d: int, n: int, rng: np.random.Generator) -> Sampler:
    """A sampler of the event `excess(Z) > 0`, or of what comes nearest, from n points a level."""
    sampler, last = Sampler.unfocused(d), -np.inf
    for _ in range(_MOST_LEVELS):
        Z, weights = sampler.draw(n, rng)
        values = excess(Z)
        level = min(float(np.quantile(values, 1 - _ELITE)), 0.0)
        # On a plateau, only the points above it say where the event is.
        elite = values > level if (values > level).any() else values >= level
        sampler = _fitted(Z[elite], weights[elite], rng)
        if level <= last:
            break
        last = level
    return sampler
