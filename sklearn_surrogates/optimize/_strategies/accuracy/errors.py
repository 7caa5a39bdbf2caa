"""How large a model's error is, where it lies, and which run would remove most of it."""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp import Sweep
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared import access, members
from sklearn_surrogates.optimize._surrogates import Predictor

# A point's variance is calibrated on its nearest runs: this many more than there are inputs.
_SPARE_NEIGHBOURS = 1
# Held-out residuals cannot see a feature between runs, so each place gets this share of the mean.
_LEAST_SHARE = 0.1
# Variances below this share of the largest are round-off.
_ROUND_OFF = 1e-6


def local_ratios(runs: Array, ratios: Array, U: Array) -> Array:
    """At each of U, the squared error over the model's variance, from held-out `ratios` nearby."""
    squares = cdist(U, runs, "sqeuclidean") + 1e-12
    k = min(runs.shape[1] + _SPARE_NEIGHBOURS, len(runs))
    near = np.argpartition(squares, k - 1, axis=1)[:, :k]
    weights = 1 / np.take_along_axis(squares, near, axis=1)
    found = (weights * ratios[near]).sum(axis=1) / weights.sum(axis=1)
    found += _LEAST_SHARE * ratios.mean() + 1e-12
    # The residuals of a sweep say nothing of points off it, so there they lower no variance.
    return np.where(Sweep.of(runs).holds(U), found, np.maximum(found, 1))


def held_out_ratios(model: BaseEstimator, X: Array, Y: Array) -> Array:
    """For each run, its squared leave-one-out residual over its variance; summed over a curve."""
    guesses, stds = (np.reshape(part, (len(Y), -1)) for part in members.held_out(model, X, Y))
    return ((guesses - Y.reshape(len(Y), -1)) ** 2).sum(axis=1) / ((stds**2).sum(axis=1) + 1e-300)


def relative_error(model: BaseEstimator, X: Array, ratios: Array) -> float:
    """The RMS of the std at X, its square scaled by `ratios`, over the predictions' deviation."""
    mean, std = members.moments(access.noiseless(model), X)
    variance = mean.var(axis=0).mean()
    return float(np.sqrt(np.mean(ratios * (std**2).T) / variance)) if variance > 0 else np.nan


def explained(predictor: Predictor, U: Array, n_points: int) -> tuple[Array, Array]:
    """The variance at the first `n_points` of U, and how much of it a run at each of U removes."""
    covariance = predictor.covariance(U)
    variances = np.maximum(covariance.diagonal(), 0)
    # Round-off must not pass for a correlation.
    floor = predictor.noise + _ROUND_OFF * variances.max() + 1e-300
    removed = covariance[:n_points] ** 2 / (variances + floor)
    return variances[:n_points], np.minimum(removed, variances[:n_points, None])
