"""Importance sampling of a rare event, in standard normal coordinates.

The sampler is a mixture of normals. `focused` moves a few towards the event by the cross-entropy
method, which is quick, and enough to place runs. `rare_events` is for the probability itself.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import ndtri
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


class Axes(NamedTuple):
    """The directions in which a part of a mixture has another std than 1."""

    directions: Array  # (r, d), orthonormal
    stds: Array


class Sampler(NamedTuple):
    centres: Array  # (k, d)
    shares: Array
    axes: Sequence[Axes] = ()  # of the first centres

    @classmethod
    def unfocused(cls, d: int) -> "Sampler":
        return cls(np.zeros((1, d)), np.ones(1))

    def joined(self, other: "Sampler") -> "Sampler":
        """Half of each. `other` has no axes."""
        centres, shares = np.r_[self.centres, other.centres], np.r_[self.shares, other.shares]
        return Sampler(centres, shares / 2, self.axes)

    def log_densities(self, Z: Array) -> Array:
        """Of each centre's normal over that of the standard one, (n, k)."""
        found = Z @ self.centres.T - (self.centres**2).sum(axis=1) / 2
        for k, (directions, stds) in enumerate(self.axes):
            if len(stds):
                along = Z @ directions.T - directions @ self.centres[k]
                found[:, k] += along**2 @ (1 - stds**-2) / 2 - np.log(stds).sum()
        return found

    def _counts(self, n: int) -> Array:
        shares = np.r_[_WIDE, _PLAIN, (1 - _WIDE - _PLAIN) * self.shares]
        return np.diff(np.round(n * shares.cumsum()).astype(int), prepend=0)

    def points(self, n: int, rng: np.random.Generator) -> Array:
        """n of them, a power of two. Each part takes a run of the sequence, evenly spread too."""
        Z = normal_points(n, self.centres.shape[1], rng)
        wide, _, *parts = np.split(Z, self._counts(n).cumsum()[:-1])
        wide *= _WIDTH
        for part, (directions, stds) in zip(parts, self.axes):
            part += part @ directions.T * (stds - 1) @ directions
        for part, centre in zip(parts, self.centres):
            part += centre
        return Z

    def weights(self, Z: Array, n: int) -> Array:
        """Those that Z would have among n points. Their sum over an event is its probability."""
        wide = (Z**2).sum(axis=1) * (1 - _WIDTH**-2) / 2 - Z.shape[1] * np.log(_WIDTH)
        logs = np.column_stack([wide, np.zeros(len(Z)), self.log_densities(Z)])
        with np.errstate(divide="ignore"):
            logs += np.log(self._counts(n))
        top = logs.max(axis=1)
        return np.exp(-top) / np.exp(logs - top[:, None]).sum(axis=1)

    def draw(self, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        return (Z := self.points(n, rng)), self.weights(Z, n)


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
