"""Each estimator's error, 95 % coverage and time, with and without noise."""

import _cases as cases
import numpy as np
from _tools import accuracy, heading, row, short, timed
from scipy.stats import gmean

import sklearn_surrogates as ss
from sklearn_surrogates import problems

# Smooth functions, their inputs and their rows.
SMOOTH = [(cases.on_cube(problems.branin), 2, 40), (cases.twisted, 4, 80), (cases.piston, 7, 100)]


def cheap_version(function):
    return lambda U: 0.7 * function(U) + 0.3 * function(U.clip(0.1, 0.9) ** 1.3)


def fitted(cls, function, X, y, rng):
    """The estimator with the side information that it is made for."""
    cheap, (n, d) = cheap_version(function), X.shape
    if cls is ss.GradientEnhancedKriging:
        slopes = [(function(X + h) - function(X - h)) / 2e-6 for h in 1e-6 * np.eye(d)]
        return cls(random_state=0).fit(X, y, np.transpose(slopes))
    if cls is ss.CoKriging:
        more, fidelity = rng.random((3 * n, d)), np.repeat([0, 1], [3 * n, n])
        return cls(random_state=0).fit(np.r_[more, X], np.r_[cheap(more), y], fidelity)
    return (cls(cheap) if cls in (ss.ScaledSurrogate, ss.SpaceMapping) else cls()).fit(X, y)


def measure(cls, noise):
    figures = []
    for function, d, n in SMOOTH:
        for seed in range(3):
            X, y, Z, z = cases.sample(function, d, n, noise, seed, n_tests=500)
            model, seconds = timed(fitted, cls, function, X, y, np.random.default_rng(99))
            figures.append([*accuracy(*model.predict(Z, return_std=True), z), seconds])
    errors, coverages, seconds = np.transpose(figures)
    return gmean(errors), coverages.mean(), seconds.max()


if __name__ == "__main__":
    columns = ["error", "coverage", "longest, s"]
    heading("Without noise, then with noise of 10 % of the deviation", *columns, *columns)
    for name in ss.__all__:
        if hasattr(cls := getattr(ss, name), "predict"):
            row(name, *map(short, [*measure(cls, 0), *measure(cls, 0.1)]))
