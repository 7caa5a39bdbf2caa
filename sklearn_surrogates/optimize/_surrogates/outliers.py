"""The runs of a noisy study that lie far outside the noise of the rest."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, contamination, fit_values
from sklearn_surrogates._utils.typing import Array

# One short search: these models only judge rows.
_SPEC = ModelSpec(input_warp=False, effects=False)
_OPTIONS = FitOptions(n_restarts=0, calibrate=False, steps=12)
# A study is screened if a residual has this many std, as normal noise does once in 30000 runs.
_STANDS_OUT = 4.0
# With fewer runs, there is no telling the odd one from the rest.
_LEAST_RUNS = 10
# A run is first compared with the median of this many, and the highest share is set aside.
_NEIGHBOURS, _FIRST_SHARE = 5, 0.3
# A value that is too good is doubted only if two runs this near, on the unit cube, contradict it.
_NEAR = 0.1


def _has_near_runs(U: Array) -> Array:
    return (cdist(U, U) < _NEAR).sum(axis=1) > 2


@dataclass(frozen=True)
class _HeldOutRuns(contamination.HeldOut):
    log_likelihood: float

    @classmethod
    def of(cls, U: Array, y: Array, kept: Array) -> "_HeldOutRuns":
        spec = _SPEC if kept.all() else _SPEC.without_warps()
        gp = fit_values(Observations(U[kept], y[kept]), spec, _OPTIONS, np.random.default_rng(0))
        mean, std = gp.mean_and_std(U)
        mean[kept], std[kept] = gp.leave_one_out()
        return cls(U, y, y - mean, np.maximum(std, 1e-9 * np.ptp(y)), kept, gp.log_likelihood)

    def outlier_probability(self) -> Array:
        return super().outlier_probability() * ((self.residuals > 0) | _has_near_runs(self.Z))


def blown_up(U: Array, y: Array) -> Array:
    """Which of `y`, which is to be low, are outliers that a model is likelier without."""
    U = U if U.size else np.zeros((len(y), 1))  # every variable is held
    none, refit = np.zeros(len(y), dtype=bool), partial(_HeldOutRuns.of, U, y)
    if len(y) < _LEAST_RUNS or np.ptp(y) == 0:
        return none
    whole = refit(~none)
    z = whole.residuals / whole.stds
    if np.abs(z - np.median(z)).max() < _STANDS_OUT * min(contamination.robust_std(z), 1):
        return none
    # Several blow-ups pass for noise in a fit to all runs, so suspects come from a local median.
    nearest = np.argsort(cdist(U, U), axis=1, kind="stable")[:, :_NEIGHBOURS]
    excess = y - np.median(y[nearest], axis=1)
    excess = np.where(_has_near_runs(U), np.abs(excess), excess)
    held = contamination.readmit(refit(excess <= np.quantile(excess, 1 - _FIRST_SHARE)), refit)
    if held is None or held.log_likelihood + held.log_joint_of_outliers() <= whole.log_likelihood:
        return none
    return ~held.kept
