"""The points that go with a pending local step, in a batch or on idle workers."""

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import Limit, Neighbourhood, Predictor

# Their radii in turn, as shares of the trust region's. Mostly shorter, as the lead step is bold.
_LENGTHS = (0.6, 1.2, 0.3, 0.6, 0.15)
# Their margins in turn, in std. When the lead step is just infeasible, a wider one saves the batch.
_MARGINS = (2, 1, 4, 8)
# A draw is pinned at this many points of the region for each input, and at most at so many.
_ANCHORS, _MOST_ANCHORS = 3, 60
# One that lands within this share of its length from a pending point would teach nothing new ...
_CROWDED = 0.2
# ... and moves aside by this share, in the best of this many directions ...
_ASIDE, _DIRECTIONS = 0.5, 100
# ... by the mean less this many std. With more, they all go to the corners of the region.
_HOPE = 0.7
# From there it may go this share of the way back, to meet the constraints again.
_WAY_BACK = 0.7


def thompson_point(
    step: Step, near: Neighbourhood, predictor: Predictor, limits: list[Limit], turn: int
) -> Proposal | None:
    """The minimum of a random draw of `predictor`, in a region of another size.

    Steps on the mean would share its error, and all fail together.
    """
    centre, pending, d = near.centre, step.domain.pending, len(step.space.numbers)
    radius, margin = near.radius * _LENGTHS[turn % len(_LENGTHS)], _MARGINS[turn % len(_MARGINS)]
    draw, start = _posterior_draw(step, predictor, centre, radius), centre.copy()
    start[:d] = np.clip(start[:d] + radius * step.rng.uniform(-0.5, 0.5, d), 0, 1)
    u = constrained_minimum(draw, limits, step, centre, radius, start, margin)
    length = np.abs(u - centre).max()
    if np.abs(pending - u).max(axis=1).min() >= _CROWDED * length and step.domain.is_new(u):
        return Proposal(u, "companion")
    # Blends of the runs' own directions keep to the valley that they lie in.
    moves = step.rng.standard_normal((_DIRECTIONS, len(near.offsets))) @ near.directions
    aside = _ASIDE * (length or radius)
    U = moved(step, u, aside * moves / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300))
    if not len(U):
        return None
    if limits:
        U = constrained_minimum(draw, limits, step, U[0], _WAY_BACK * aside, None, margin)[None]
    mean, std = step.models.imputed(predictor, pending).moments(U)
    found = step.domain.first_new(U[np.argsort(mean - _HOPE * std)])
    return None if found is None else Proposal(found, "companion")


def _posterior_draw(step: Step, predictor: Predictor, centre: Array, radius: float) -> Predictor:
    """One function that `predictor` allows around `centre`."""
    d = len(step.space.numbers)
    moves = radius * step.rng.uniform(-1, 1, (min(_ANCHORS * d, _MOST_ANCHORS), d))
    U = step.space.snap(centre + np.pad(moves, ((0, 0), (0, len(centre) - d))))
    variances, axes = np.linalg.eigh(predictor.covariance(U))
    errors = axes @ (np.sqrt(np.maximum(variances, 0)) * step.rng.standard_normal(len(U)))
    return predictor.conditioned(U, predictor.mean(U) + errors)


def moved(step: Step, u: Array, moves: Array) -> Array:
    """The allowed points that `moves` of the numbers of `u` lead to."""
    U = u + np.pad(moves, ((0, 0), (0, len(u) - moves.shape[1])))
    return step.domain.region.allowed(step.space.snap(U))
