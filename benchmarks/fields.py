"""FieldSurrogate against one Kriging for each output, on curves and fields that trouble a basis."""

import time

import numpy as np
from _tools import heading, row, run_sections
from scipy.stats import gmean

from sklearn_surrogates import FieldSurrogate, Kriging
from sklearn_surrogates.sampling import latin_hypercube

T = np.linspace(0, 1, 300)
EAST, NORTH = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, 25)] * 2))


def front(u):
    return (1 + u[2]) * np.tanh((T - 0.25 - 0.5 * u[0]) / (0.03 + 0.05 * u[1]))


def oscillation(u):
    return (1 + u[2]) * np.exp(-(1 + 3 * u[1]) * T) * np.cos((15 + 10 * u[0]) * T + u[3])


def resonance(u):
    ratio = (0.2 + 1.8 * T) / (0.8 + 0.4 * u[0])
    return (1 + u[2]) / np.hypot(1 - ratio**2, (0.1 + 0.2 * u[1]) * ratio)


def plume(u):
    width = 0.01 + (0.02 + 0.05 * u[1]) * EAST
    across = NORTH - 0.3 - 0.4 * u[0] - 0.2 * (u[3] - 0.5) * EAST
    return 290 + (1 + 2 * u[2]) / np.sqrt(width) * np.exp(-(across**2) / (2 * width))


def decades(u):
    return 10 ** (2 * u[0] - (2 + 3 * u[1]) * T) + 10 ** (-3 + u[2] - T * u[3])


def relaxation(u):
    return u[0] + (1 + u[1]) * (1 - np.exp(-(1 + 5 * u[2]) * T)) + u[3] * T ** (1 + u[4])


def mixed_units(u):
    """Pascals beside metres, which depend on other inputs."""
    pressure = 1e5 * (1 + u[0]) * np.exp(-(1 + 2 * u[1]) * T[::2])
    return np.r_[pressure, 1e-3 * np.sin((2 + 4 * u[2]) * T[::2] + u[3])]


# name: (function, inputs, runs, noise)
FIELDS = {
    "front": (front, 3, 50, 0),
    "oscillation": (oscillation, 4, 60, 0),
    "resonance": (resonance, 3, 50, 0),
    "plume": (plume, 4, 60, 0),
    "decades": (decades, 4, 40, 0),
    "relaxation": (relaxation, 5, 30, 0),
    "mixed units": (mixed_units, 4, 40, 0),
    "noisy oscillation": (oscillation, 4, 60, 0.05),
    "noisy plume": (plume, 4, 60, 0.3),
}


def _fitted(model, X, Y):
    start = time.process_time()
    return model.fit(X, Y), time.process_time() - start


def _figures(function, X, Z, noise, rng):
    Y, truth = (np.array([function(u) for u in points]) for points in (X, Z))
    Y, observed = (values + rng.normal(0, noise, values.shape) for values in (Y, truth))
    some = np.linspace(0, Y.shape[1] - 1, 30).astype(int)
    each, slow = _fitted(Kriging(random_state=0), X, Y[:, some])
    model, quick = _fitted(FieldSurrogate(), X, Y)
    mean, std = model.predict(Z, return_std=True)
    misses = [np.linalg.norm(guess - truth[:, some]) for guess in (mean[:, some], each.predict(Z))]
    alive = truth.std(axis=0) > 0.01 * truth.std(axis=0).max()
    inside = np.abs(mean - observed)[:, alive] <= 1.96 * std[:, alive]
    error = misses[0] / np.linalg.norm((truth - truth.mean(axis=0))[:, some])
    return error, misses[0] / misses[1], inside.mean(), quick / slow * len(some) / Y.shape[1]


def _table(title, names, design):
    heading(title, "error", "error ratio", "coverage", "time ratio")
    for name in names:
        function, d, n, noise = FIELDS[name]
        rngs = map(np.random.default_rng, range(100, 103))
        found = np.array([_figures(function, *design(n, d, rng), noise, rng) for rng in rngs])
        error, ratio, _, seconds = gmean(found)
        row(name, *[f"{value:.2g}" for value in (error, ratio, found[:, 2].mean(), seconds)])


def spread():
    def design(n, d, rng):
        return [latin_hypercube(size, [(0, 1)] * d, rng) for size in (n, 150)]

    _table("Runs in a Latin hypercube", FIELDS, design)


def clustered():
    def design(n, d, rng):
        centre, radii = rng.uniform(0.4, 0.6, d), np.geomspace(0.1, 1e-5, n - 10)[:, None]
        closing = centre + radii * rng.normal(size=(n - 10, d))
        near = centre + 0.02 * rng.normal(size=(150, d))
        return np.vstack([latin_hypercube(10, [(0, 1)] * d, rng), closing]), near

    _table("Runs that close in on a point", ["front", "oscillation", "resonance"], design)


if __name__ == "__main__":
    run_sections([spread, clustered], __doc__)
