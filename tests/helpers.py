"""Data, measures and lists of estimators that several test files share."""

import numpy as np

import sklearn_surrogates as ss
from sklearn_surrogates.sampling import latin_hypercube

PAPER = {
    "correlation": "gaussian",
    "noise": 0,
    "input_warp": None,
    "output_warp": None,
    "estimation": "ml",
}
CORRELATIONS = [
    "auto",
    "gaussian",
    "matern52",
    "matern32",
    "exponential",
    "power_exponential",
    "cubic_spline",
]
KRIGING_FAMILY = [ss.Kriging, ss.BlindKriging, ss.CoKriging, ss.GradientEnhancedKriging]
REGRESSORS = [
    *KRIGING_FAMILY,
    ss.RBFRegressor,
    ss.MLSRegressor,
    ss.SupportVectorRegressor,
    ss.PolynomialRegressor,
    ss.SurrogateEnsemble,
    ss.ScaledSurrogate,
    ss.SpaceMapping,
    ss.FieldSurrogate,
]


def seeded(cls):
    return cls(random_state=0) if "random_state" in cls().get_params() else cls()


def wave(X):
    return np.sin(3 * X[:, 0]) + np.cos(2 * X[:, 0] * X[:, 1]) + X[:, 1]


def wave_gradient(X):
    x, y = X.T
    bend = -2 * np.sin(2 * x * y)
    return np.column_stack([3 * np.cos(3 * x) + bend * y, bend * x + 1])


def cube(n, d=2, seed=0):
    return latin_hypercube(n, [(0, 1)] * d, seed)


def error(model, X, y):
    return np.sqrt(np.mean((model.predict(X) - y) ** 2)) / np.std(y)


def coverage(model, X, y):
    mean, std = model.predict(X, return_std=True)
    return np.mean(np.abs(mean - y) <= 1.96 * std)


def differences(function, X, step=1e-5):
    moves = step * np.eye(np.shape(X)[-1])
    return np.stack([(function(X + h) - function(X - h)) / (2 * step) for h in moves], axis=-1)
