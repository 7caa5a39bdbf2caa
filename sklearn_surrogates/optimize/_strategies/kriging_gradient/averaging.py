"""The steps under noise."""

import numpy as np

from sklearn_surrogates.optimize._criteria import (
    constrained_minimum,
    log_uniform,
)
from sklearn_surrogates.optimize._step import Proposal, Step


def noisy_step(step: Step) -> Proposal | None:
    table, models, rng, d = step.table, step.models, step.rng, step.space.n_columns
    belief, limits = models.belief(0), models.limits()
    start = np.clip(table.U[models.ranking[0]], 0, 1)
    u = constrained_minimum(belief, limits, step, start, 1.0)
    if step.budget.n_runs <= 1 or len(table) % 4 == 0:
        return Proposal(u, "local", (step.prediction(u),))
    n = 200
    moves = log_uniform(rng, 0.02, 0.4, n) * rng.standard_normal((n, d))
    U = np.vstack(
        [u, step.room.region.allowed(step.space.snap(u + moves)), step.room.region.sample(50, rng)]
    )
    belief = models.believed(belief, step.room.pending)
    mean, C = belief.mean(U), belief.covariance(U)
    contrast = C - C[0]
    doubt = np.sqrt(np.maximum(contrast.diagonal() - contrast[:, 0], 1e-300))
    z = np.minimum((mean - mean[0]) / doubt / 1.0, 1e3)
    weight = -(z[1:] ** 2) / 2 - np.log(doubt[1:])
    weight = np.exp(weight - weight.max())
    noise = belief.noise + 0.0 * (mean - mean[0]) ** 2
    worth = weight @ contrast[1:] ** 2 / (C.diagonal() + noise)
    u = step.room.first_new(U[np.argsort(-worth)])
    return None if u is None else Proposal(u, "averaging", (step.prediction(u),))
