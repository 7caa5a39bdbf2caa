"""The local step under noise, which runs where it learns most about the place of the minimum.

That is seldom the minimum itself: a slope is estimated best from points far apart.
"""

from functools import partial

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import log_uniform, maximize, moved
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import Predictor, expected_feasible

# Candidates: this many around the minimum, from near replicates to across most of the box ...
_NEAR, _MOVES = 200, (0.02, 0.6)
# ... and this many anywhere.
_ANYWHERE = 100
# A point this many std above the minimum has no weight left, and more would overflow.
_OUT_OF_REACH = 1e3
# The model's bias at a run is taken to be this share of the run's height above the minimum.
_MISFIT = 0.2


def averaging_step(step: Step, minimum: Array) -> Proposal | None:
    """The run that best tells the model's `minimum` from the points that may yet be lower."""
    models, rng = step.models, step.rng
    moves = log_uniform(rng, *_MOVES, _NEAR) * rng.standard_normal((_NEAR, len(minimum)))
    U = np.vstack([moved(step, minimum, moves), step.domain.region.sample(_ANYWHERE, rng)])
    U = U[expected_feasible(models.failure_limits, U) & (minimum != U).any(axis=1)]
    if not len(U):
        return None
    predictor = models.imputed(models.predictor(0), step.domain.pending)
    found = maximize(partial(_loss_reduction, predictor), step, np.vstack([minimum, U]))
    return Proposal(found.u, "averaging", (step.prediction(found.u),)) if found else None


def _loss_reduction(predictor: Predictor, U: Array) -> Array:
    """How much a run at each row lowers the expected loss of preferring row 0 to the others."""
    mean, covariance = predictor.mean(U), predictor.covariance(U)
    # Of each row's difference from row 0: its covariance with each row, and its std.
    contrast = covariance[1:] - covariance[0]
    std = np.sqrt(np.maximum(contrast.diagonal(1) - contrast[:, 0], 1e-30))
    z = np.minimum(np.abs(mean[1:] - mean[0]) / std, _OUT_OF_REACH)
    # The expected loss from a wrong choice grows with a difference's variance at this rate.
    log_rate = -(z**2) / 2 - np.log(std)
    error = predictor.noise + (_MISFIT * (mean - mean[0])) ** 2
    removed = contrast**2 / np.maximum(covariance.diagonal() + error, 1e-30)
    return np.exp(log_rate - log_rate.max()) @ removed
