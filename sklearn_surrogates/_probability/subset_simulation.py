"""Markov chains that spread over a rare event of any shape: Au and Beck's subset simulation.

`excess` takes standard normal points (n, d) to rows (k, n). The event is where the first is above
zero; the others are carried along.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from sklearn_surrogates._probability.importance_sampling import normal_points
from sklearn_surrogates._utils.typing import Array

Excess: TypeAlias = Callable[[Array], Array]

# One point in this many exceeds each level, and starts a chain of this many steps.
STEPS = 8
# This many levels reach an event of 1e-12.
_MOST_LEVELS = 14
# Moves are sized so that this share is accepted, near which such chains mix best.
_ACCEPTED = 0.4
# Scouts are drawn this many times as wide as the inputs; the widest reach 8 std now and then.
_SCOUT_WIDTHS = (1.0, 3.5)
# One draw in this many becomes a scout, at most.
_DRAWS_A_SCOUT = 16


class Particles(NamedTuple):
    """Equally likely points of a set that holds the event, and that set's probability."""

    Z: Array
    values: Array  # their excess
    ancestors: Array  # the point of the first sample that each descends from
    probability: float

    @property
    def are_in_event(self) -> bool:
        return bool(self.values.size and (self.values[0] > 0).all())


class _Chains:
    """Half of the moves nudge every coordinate, and half draw some of them afresh.

    Both keep the standard normal. The second forgets at once the inputs that do not matter.
    """

    def __init__(self, excess: Excess, rng: np.random.Generator) -> None:
        self.excess, self.rng, self.sizes = excess, rng, np.full(2, 0.4)

    def walk(self, Z: Array, values: Array, level: float) -> tuple[Array, Array]:
        """The states of a chain from each of Z that stays above `level`, step after step."""
        rng, (n, d), states = self.rng, Z.shape, []
        for step in range(STEPS):
            kinds = (np.arange(n) + step) % 2
            afresh = rng.random((n, d)) < self.sizes[1]
            afresh[np.arange(n), rng.integers(d, size=n)] = True
            new = np.where(kinds[:, None], afresh, self.sizes[0])  # share of the variance
            moved = np.sqrt(1 - new) * Z + np.sqrt(new) * rng.standard_normal((n, d))
            found = self.excess(moved)
            accepted = found[0] > level
            Z, values = np.where(accepted[:, None], moved, Z), np.where(accepted, found, values)
            states.append((Z, values))
            surplus = np.bincount(kinds, accepted - _ACCEPTED, 2) / (n / 2)
            self.sizes = np.minimum(self.sizes * np.exp(surplus), 1)
        return np.vstack([Z for Z, _ in states]), np.hstack([values for _, values in states])


def subset_simulation(excess: Excess, d: int, n: int, rng: np.random.Generator) -> Particles:
    """n points of the event, a power of two; or of the last level, if it cannot be reached."""
    Z, chains = normal_points(n, d, rng), _Chains(excess, rng)
    found = Particles(Z, excess(Z), rng.permutation(n), 1.0)
    for _ in range(_MOST_LEVELS):
        values = found.values[0]
        level = min(float(np.quantile(values, 1 - 1 / STEPS)), 0.0)
        if not (values > level).any():
            # A plateau on top: those on it go on, and may yet find a way up.
            level = float(np.nextafter(level, -np.inf))
        above = np.flatnonzero(values > level)
        if len(above) == n and level < 0:
            break
        seeds = np.resize(rng.permutation(above), n // STEPS)
        Z, values = chains.walk(found.Z[seeds], found.values[:, seeds], level)
        probability = found.probability * len(above) / n
        found = Particles(Z, values, np.tile(found.ancestors[seeds], STEPS), probability)
        if level == 0:
            break
    return found


def scouts(excess: Excess, d: int, n: int, rng: np.random.Generator) -> tuple[Array, Particles]:
    """Points of the event that were found without following the levels, which can lead astray.

    They are the hits of ever wider normals, the narrowest first; and what chains make of the first
    of those, which are only roughly equally likely.
    """
    Z = np.geomspace(*_SCOUT_WIDTHS, n)[:, None] * normal_points(n, d, rng)
    values = excess(Z)
    hits = np.flatnonzero(values[0] > 0)
    if not len(hits):
        return Z[:0], Particles(Z[:0], values[:, :0], hits, np.nan)
    seeds, chains = np.resize(hits, n // _DRAWS_A_SCOUT), _Chains(excess, rng)
    states, values = chains.walk(Z[seeds], values[:, seeds], 0)
    states, values = chains.walk(states[-len(seeds) :], values[:, -len(seeds) :], 0)
    return Z[hits], Particles(states, values, np.tile(seeds, STEPS), np.nan)
