"""Which draw of a design's scatter to run: the one that best settles its readings."""

import numpy as np
from scipy.special import ndtr, ndtri

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._strategies.robust.scatter import Scatter
from sklearn_surrogates.optimize._strategies.robust.search import Rating

# A std this small is settled: for a constraint as a share of its tail's scale, which is about the
# relative error of its probability, and for the objective as a share of its spread.
_SETTLED_TAIL, _SETTLED_OBJECTIVE = 0.05, 1e-3
# At most this many anchors of each reading are candidates, which bounds the time.
_MOST_ANCHORS = 48
# A constraint with a smaller chance of being near its limit is left out.
_LEAST_CHANCE = 0.01
# A reading's variance is that of the mean over its anchors, with this share of their own variances,
# which keep the slopes by the design accurate too.
_POINTWISE = 0.2
# Variances below this share of the largest are round-off.
_ROUND_OFF = 1e-6
# Runs that look for a way to fail lie this many std beyond the allowed probability, so that one
# finds it from an angle too.
_BEYOND = 1.0


def tail_runs(scatter: Scatter, u: Array, rarest: float, rng: np.random.Generator) -> Array:
    """Rare draws of the design `u` in all directions, for when no model says which is the worst."""
    Z = rng.normal(size=(_MOST_ANCHORS, len(scatter.names)))
    Z *= (_BEYOND - ndtri(rarest)) / np.linalg.norm(Z, axis=1, keepdims=True)
    return scatter.runs(u[None], scatter.draws(Z))


def run_values(scatter: Scatter, rating: Rating) -> tuple[Array, Array, bool]:
    """Candidate runs, what each tells of the readings, and whether those are settled already.

    A run is worth the fall in the logarithm of each reading's variance, down to a settled one.
    """
    parts = []
    for reading in rating.readings:
        measure = reading.measure
        U = scatter.runs(rating.u[None], reading.anchors[:_MOST_ANCHORS])
        if measure.limit is None:
            parts.append((measure.predictor, U, 1.0, _SETTLED_OBJECTIVE * measure.predictor.spread))
            continue
        mean, std = measure.predictor.moments(U)
        chance = ndtr((mean - measure.limit + 2 * abs(reading.scale)) / std).mean()
        if chance > _LEAST_CHANCE:
            parts.append((measure.predictor, U, chance, _SETTLED_TAIL * abs(reading.scale)))
    candidates = np.vstack([U for _, U, _, _ in parts])
    values, is_settled = np.zeros(len(candidates)), True
    for predictor, U, chance, settled in parts:
        n, covariance = len(U), predictor.covariance(np.vstack([U, candidates]))
        own = np.maximum(covariance.diagonal(), 0)
        at_run = own[n:] + predictor.noise + _ROUND_OFF * own.max() + 1e-300
        variance = (1 - _POINTWISE) * covariance[:n, :n].mean() + _POINTWISE * own[:n].mean()
        between = covariance[:n, n:]
        removed = (1 - _POINTWISE) * between.mean(axis=0) ** 2 + _POINTWISE * (between**2).mean(
            axis=0
        )
        left = np.maximum(variance - removed / at_run, 0)
        values += chance * np.log((variance + settled**2) / (left + settled**2))
        is_settled &= bool(variance <= settled**2)
    return candidates, values, is_settled
