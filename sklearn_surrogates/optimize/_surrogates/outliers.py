"""The runs of a noisy study that lie far outside the noise of the rest."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import median_abs_deviation

from sklearn_surrogates._gp import FitOptions, FittedGP, ModelSpec, Observations, fit_values
from sklearn_surrogates._utils.typing import Array

# One short search: these models only judge rows.
_SPEC = ModelSpec(input_warp=False, effects=False)
_OPTIONS = FitOptions(n_restarts=0, calibrate=False, steps=12)
# Normal noise passes this many std once in 30000 runs.
_STANDS_OUT = 4.0
# With fewer runs, there is no telling the odd one from the rest.
_LEAST_RUNS = 10
# A run is first held against the median of this many, and the highest share is set aside.
_NEIGHBOURS, _FIRST_SHARE = 5, 0.3
# Rounds of taking runs back, of which two are usually enough.
_ROUNDS = 4
# What is assumed of a run before the data: this chance of a value anywhere in the range.
_PRIOR = 0.02
# A value that is too good is doubted only if two runs this near, on the unit cube, contradict it.
_NEAR = 0.1


def _fit(U: Array, y: Array, kept: Array) -> tuple[FittedGP, Array]:
    """A model of the kept runs, and each run's residual in std, given the other kept ones."""
    spec = _SPEC if kept.all() else _SPEC.without_warps()
    process = fit_values(Observations(U[kept], y[kept]), spec, _OPTIONS, np.random.default_rng(0))
    mean, std = process.mean_and_std(U)
    mean[kept], std[kept] = process.leave_one_out()
    return process, (y - mean) / np.maximum(std, 1e-9 * np.ptp(y))


def blown_up(U: Array, y: Array) -> Array:
    """Which of `y`, which is to be low, a model is far likelier without.

    Several such runs hide each other by passing for noise. So the search starts from the runs that
    are least suspect, and takes back every other one that their model can explain.
    """
    none = np.zeros(len(y), dtype=bool)
    if len(y) < _LEAST_RUNS or np.ptp(y) == 0:
        return none
    whole, scores = _fit(U, y, ~none)
    usual = median_abs_deviation(scores, scale="normal")
    if np.abs(scores - np.median(scores)).max() < _STANDS_OUT * min(usual, 1):
        return none
    distances = cdist(U, U)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, :_NEIGHBOURS]
    excess = y - np.median(y[nearest], axis=1)
    can_be_low = np.sort(distances, axis=1)[:, 2] < _NEAR
    suspicion = np.where(can_be_low, np.abs(excess), excess)
    kept = suspicion <= np.quantile(suspicion, 1 - _FIRST_SHARE)
    for round_ in range(_ROUNDS):
        process, scores = _fit(U, y, kept)
        explained = np.where(can_be_low, np.abs(scores), scores) < _STANDS_OUT
        if explained.all():
            return none
        if (explained == kept).all() or round_ == _ROUNDS - 1 or explained.sum() < len(y) / 2:
            break
        kept = explained
    without = process.log_likelihood + (~kept).sum() * np.log(_PRIOR / np.ptp(y))
    return ~kept if without > whole.log_likelihood else none
