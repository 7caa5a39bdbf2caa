"""Batch points by Thompson sampling, which go with a pending local step."""

from functools import partial

import numpy as np

from sklearn_surrogates._gp.linalg import covariance_root
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import (
    constrained_minimum,
    lower_bound,
    maximize,
    moved,
)
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Limit, Neighbourhood, Predictor

# The radii of successive points, as shares of the trust region's. Most are shorter than the local
# step, which already tries the full radius.
_LENGTHS = (0.6, 1.2, 0.3, 0.6, 0.15)
# Their margins inside the inequalities, in std, so that some are feasible if the local step is not.
_MARGINS = (2, 1, 4, 8)
# A draw is conditioned on this many random points of the region for each input, up to a limit.
_ANCHORS, _MOST_ANCHORS = 3, 60
# Its minimization starts at a random point within this share of the radius.
_START_SHARE = 0.5
# A minimum within this share of its length from a pending point would add no information ...
_CROWDED = 0.2
# ... so it moves aside by this share of its length, in the best of this many directions ...
_ASIDE, _DIRECTIONS = 0.5, 100
# ... rated by the mean less this many std. With more, all points go to the region's corners.
_N_STD = 0.7
# With constraints, it may then go this share of the way back to meet them again.
_WAY_BACK = 0.7


def thompson_point(
    step: Step, near: Neighbourhood, predictor: Predictor, limits: list[Limit], turn: int
) -> Array | None:
    """The minimum of a random draw from `predictor`, in a region whose size depends on `turn`.

    Several steps on the mean would share its error, and all fail together.
    """
    centre, pending, d = near.centre, step.domain.pending, len(step.space.numbers)
    radius, margin = near.radius * _LENGTHS[turn % len(_LENGTHS)], _MARGINS[turn % len(_MARGINS)]
    draw, start = _posterior_draw(step, predictor, centre, radius), centre.copy()
    start[:d] = np.clip(start[:d] + radius * step.rng.uniform(-_START_SHARE, _START_SHARE, d), 0, 1)
    u = constrained_minimum(draw, limits, step, centre, radius, start, margin)
    length = np.abs(u - centre).max()
    if np.abs(pending - u).max(axis=1).min() >= _CROWDED * length and step.domain.is_new(u):
        return u
    # Random combinations of the runs' own directions stay in the valley that the runs lie in.
    moves = step.rng.standard_normal((_DIRECTIONS, len(near.offsets))) @ near.directions
    aside = _ASIDE * (length or radius)
    U = moved(step, u, aside * moves / (np.abs(moves).max(axis=1, keepdims=True) + 1e-300))
    if limits and len(U):
        U = constrained_minimum(draw, limits, step, U[0], _WAY_BACK * aside, None, margin)[None]
    found = maximize(partial(lower_bound, step.models.imputed(predictor, pending), _N_STD), step, U)
    return found.u if found else None


def _posterior_draw(step: Step, predictor: Predictor, centre: Array, radius: float) -> Predictor:
    """A predictor whose mean approximates one posterior sample around `centre`."""
    d = len(step.space.numbers)
    moves = radius * step.rng.uniform(-1, 1, (min(_ANCHORS * d, _MOST_ANCHORS), d))
    U = step.space.snap(centre + np.pad(moves, ((0, 0), (0, len(centre) - d))))
    errors = covariance_root(predictor.covariance(U)) @ step.rng.standard_normal(len(U))
    return predictor.conditioned(U, predictor.mean(U) + errors)
