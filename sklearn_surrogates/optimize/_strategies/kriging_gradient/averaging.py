"""The local step under noise, which runs where it learns most about the place of the minimum.

That is seldom the minimum itself: a slope shows best from further away, as far as the model holds.
"""

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import log_uniform
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import expected_feasible

# Candidates: this many around the minimum, with lengths from a replicate's to most of the box ...
_NEAR, _MOVES = 200, (0.02, 0.6)
# ... and this many anywhere.
_ANYWHERE = 100
# A rival this many std behind has no weight left, and more would overflow.
_OUT_OF_REACH = 1e3
# No model is exact: a run is taken to mislead by this share of its height above the minimum.
_MISFIT = 0.2


def averaging_step(step: Step, minimum: Array) -> Proposal | None:
    """The run that best tells the model's `minimum` from the points that may yet be lower."""
    models, region, rng = step.models, step.domain.region, step.rng
    moves = log_uniform(rng, *_MOVES, _NEAR) * rng.standard_normal((_NEAR, len(minimum)))
    U = np.vstack([region.allowed(step.space.snap(minimum + moves)), region.sample(_ANYWHERE, rng)])
    U = U[expected_feasible(models.failure_limits, U) & (minimum != U).any(axis=1)]
    if not len(U):
        return None
    U = np.vstack([minimum, U])
    predictor = models.imputed(models.predictor(0), step.domain.pending)
    mean, covariance = predictor.mean(U), predictor.covariance(U)
    # Of each rival's difference from the minimum: its covariance with each candidate, and its std.
    contrast = covariance[1:] - covariance[0]
    doubt = np.sqrt(np.maximum(contrast.diagonal(1) - contrast[:, 0], 1e-30))
    behind = np.minimum(np.abs(mean[1:] - mean[0]) / doubt, _OUT_OF_REACH)
    # The expected loss from a wrong choice grows with a difference's variance at this rate.
    log_rate = -(behind**2) / 2 - np.log(doubt)
    error = predictor.noise + (_MISFIT * (mean - mean[0])) ** 2
    removed = contrast**2 / np.maximum(covariance.diagonal() + error, 1e-30)
    u = step.domain.first_new(U[np.argsort(-np.exp(log_rate - log_rate.max()) @ removed)])
    return None if u is None else Proposal(u, "averaging", (step.prediction(u),))
