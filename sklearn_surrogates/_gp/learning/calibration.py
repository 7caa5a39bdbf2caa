"""Widening the process variance until the error bars hold on new points."""

import numpy as np

from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.linalg import Z_95
from sklearn_surrogates._utils.typing import Array

# Set on 34 smooth, rough and noisy data sets, for 95 % intervals that cover about 94 % on average.
_OPTIMISM = 9.0
# Fewer residuals have no tail to speak of.
_LEAST_ROWS = 8
# Close fits were measured to overstate their errors, and poor ones to understate theirs. So the
# variance goes with this power of the relative error over the usual one, within these factors.
_POWER, _USUAL_ERROR, _FACTORS = 0.2, 0.01, (0.65, 1.25)


def variance_factor(at: Evaluation, held_out: tuple[Array, Array], covariance: Array) -> float:
    """By how much the plug-in variance understates the errors on new points.

    Two things are missing from it. Hyperparameters fitted to the data make that data look easier
    than new data, the more so the more of them the data determines. And the model may be wrong,
    which shows as leave-one-out residuals beyond their 95 % interval.
    """
    n, layout = len(at.likelihood.targets.y), at.likelihood.layout
    free = np.count_nonzero(layout.low < layout.high)
    determined = np.clip(free - np.vdot(covariance, layout.prior_precision), 0, n)
    freedom = max(at.likelihood.freedom, 1)
    # The normal interval that matches Student's, since the variance too is estimated.
    student = (1 + 1.25 / freedom) ** 2
    excess = by_error = 1.0
    if n >= _LEAST_ROWS:
        residuals, variances = held_out
        excess = np.quantile(residuals**2 / (variances * at.variance), 0.95) / Z_95**2
        error = np.sqrt(np.mean(residuals**2)) / (at.latent.values[:n].std() or 1.0)
        by_error = np.clip((error / _USUAL_ERROR) ** _POWER, *_FACTORS)
    return float(by_error * student * (1 + _OPTIMISM * determined / n) * np.sqrt(max(excess, 1)))
