"""The points that go with a pending local step, in a batch or on idle workers."""

from dataclasses import dataclass

import numpy as np

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Belief, Limit, Neighbourhood
from sklearn_surrogates.optimize._criteria import constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step

# Their radii in turn, as shares of the trust region's. Mostly shorter, as the lead step is bold.
_LENGTHS = (0.6, 1.2, 0.3, 0.6, 0.15)
# They minimize the mean less this many std. With more, they all go to the corners of the region.
_HOPE = 0.7
# One that lands within this share of its length from a pending point would teach nothing new ...
_CROWDED = 0.2
# ... and moves aside by this share, in the best of this many directions.
_ASIDE, _DIRECTIONS = 0.5, 100


@dataclass(frozen=True)
class _LowerBound:
    belief: Belief

    def __call__(self, U: Array) -> Array:
        mean, std = self.belief.moments(U)
        return mean - _HOPE * std

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        mean, std, by_mean, by_std = self.belief.with_gradients(U)
        return mean - _HOPE * std, by_mean - _HOPE * by_std


def companion(
    step: Step, near: Neighbourhood, belief: Belief, limits: list[Limit], turn: int
) -> Proposal | None:
    """A step of another length, drawn to what the pending points will leave unknown."""
    centre, pending, d = near.centre, step.room.pending, len(step.space.numbers)
    radius = near.radius * _LENGTHS[turn % len(_LENGTHS)]
    bound = _LowerBound(step.models.believed(belief, pending))
    start = centre.copy()
    start[:d] = np.clip(start[:d] + radius * step.rng.uniform(-0.5, 0.5, d), 0, 1)
    u = constrained_minimum(bound, limits, step, centre, radius, start)
    length = np.abs(u - centre).max()
    if np.abs(pending - u).max(axis=1).min() < _CROWDED * length or not step.room.is_new(u):
        # Blends of the runs' own directions keep to the valley that they lie in.
        moves = step.rng.standard_normal((_DIRECTIONS, len(near.offsets))) @ near.directions
        moves *= _ASIDE * (length or radius) / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300)
        U = moved(step, u, moves)
        found = step.room.first_new(U[np.argsort(bound(U))]) if len(U) else None
        return None if found is None else Proposal(found, "companion")
    return Proposal(u, "companion")


def moved(step: Step, u: Array, moves: Array) -> Array:
    """The allowed points that `moves` of the numbers of `u` lead to."""
    U = u + np.pad(moves, ((0, 0), (0, len(u) - moves.shape[1])))
    return step.room.region.allowed(step.space.snap(U))
