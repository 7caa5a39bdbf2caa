"""The default Kriging on the shapes that it looks for, beside itself with that search off."""

import time
import warnings

import numpy as np
from _tools import heading, row, run_sections, short
from scipy.stats import gmean, qmc

from sklearn_surrogates import Kriging

OFF = dict.fromkeys(
    ["directions", "local_scales", "sparse_pairs", "uneven_noise", "outliers"], False
)
SEEDS = range(4)


def turned(function, k):
    """`function` of k orthonormal combinations of the centred inputs."""

    def of_all(U):
        axes = np.linalg.qr(np.random.default_rng(1).normal(size=(U.shape[1], k)))[0]
        return function(*((U - 0.5) @ axes).T)

    return of_all


def paired(function, k):
    """`function` of k random pairs of inputs, summed with random weights."""

    def of_all(U):
        rng, d = np.random.default_rng(2), U.shape[1]
        pairs = [rng.choice(d, 2, replace=False) for _ in range(k)]
        return sum(rng.uniform(0.5, 1.5) * function(U[:, i], U[:, j]) for i, j in pairs)

    return of_all


def smooth(U):
    return np.exp(U[:, 0] * U[:, 1]) + np.cos(4 * U[:, -1]) + U.sum(axis=1) / 4


def peak(U):
    return smooth(U) + 5 * np.exp(-((U - 0.4) ** 2).sum(axis=1) / 0.008)


def oscillator(U):
    ratio = (0.4 + 1.2 * U[:, 0]) / np.sqrt(0.7 + 0.6 * U[:, 1])
    return 1 / np.hypot(1 - ratio**2, 0.12 * ratio)


def case(function, d, n, noise=0.0, wild=0.0, size=(2, 8)):
    """`noise` is a deviation or a function that gives it; a share `wild` is off by `size` std."""

    def draw(seed):
        rng = np.random.default_rng(seed)
        X, Z = qmc.LatinHypercube(d, seed=seed).random(n), rng.random((1000, d))
        truth, spread = function(Z), noise if callable(noise) else lambda _: noise
        y = function(X) + spread(X) * rng.normal(size=n)
        rows = rng.choice(n, round(wild * n), replace=False)
        y[rows] += truth.std() * rng.uniform(*size, len(rows)) * rng.choice([-1, 1, 1], len(rows))
        return X, y, Z, truth, truth + spread(Z) * rng.normal(size=len(Z))

    return draw


CASES = {
    "directions": {
        "even wave": case(turned(lambda a: np.cos(7 * a), 1), 10, 100),
        "step in 30": case(turned(lambda a: np.tanh(6 * a), 1), 30, 150),
        "two": case(turned(lambda a, b: np.sin(5 * a) * np.exp(b) + 4 * b**2, 2), 15, 150),
        "two, few rows": case(turned(lambda a, b: np.sin(4 * a) + np.cos(5 * b), 2), 8, 60),
        "three": case(turned(lambda a, b, c: np.sin(4 * a) + 6 * b * c + b, 3), 12, 180),
        "noisy": case(turned(lambda a: np.sin(7 * a), 1), 12, 150, 0.1),
        "of logarithms": case(lambda U: np.sin(np.log(0.2 + U) @ [1, -1, 2, 0.5, 0, -1]), 6, 90),
    },
    "local_scales": {
        "chirp": case(lambda U: np.cos(22 * (1 - U[:, 1]) ** 2.5) + U[:, 0], 2, 55),
        "Doppler": case(lambda U: np.sin(4 / (U[:, 0] + 0.17)) * (1 + U[:, 0]), 1, 30),
        "resonance": case(oscillator, 2, 60),
        "layer": case(lambda U: np.tanh(30 * (U[:, 0] - 0.6)) + smooth(U), 3, 80),
        "oblique jump": case(lambda U: smooth(U) + (U[:, 0] - U[:, 1] > 0.2), 3, 120),
        "dying wave": case(lambda U: np.sin(30 * U[:, 0]) * np.exp(-6 * U[:, 0]) + U[:, 1], 2, 50),
    },
    "sparse_pairs": {
        "products in 24": case(paired(lambda a, b: (2 * a - 1) * (2 * b - 1), 16), 24, 140),
        "products in 50": case(paired(lambda a, b: (2 * a - 1) * (2 * b - 1), 20), 50, 220),
        "off-centre": case(paired(lambda a, b: a * b, 15), 30, 150),
        "waves": case(paired(lambda a, b: np.sin(3 * a * b), 8), 20, 200),
        "even": case(paired(lambda a, b: np.cos(5 * a - 2.5) * (b - 0.5), 8), 25, 200),
        "noisy": case(paired(lambda a, b: (2 * a - 1) * (2 * b - 1), 10), 40, 200, 0.2),
    },
    "uneven_noise": {
        "growing": case(smooth, 3, 150, lambda U: 0.5 * np.exp(-5 * U[:, 1])),
        "switched": case(smooth, 2, 120, lambda U: 0.02 + 0.4 * (U[:, 0] > 0.6)),
        "patch": case(smooth, 2, 300, lambda U: 0.02 + np.exp(-20 * ((U - 0.5) ** 2).sum(1))),
        "two of six": case(smooth, 6, 600, lambda U: 0.01 + 0.5 * U[:, 2] * U[:, 3] ** 2),
    },
    "outliers": {
        "exact": case(smooth, 4, 80, wild=0.06),
        "noisy": case(smooth, 3, 100, 0.05, wild=0.05),
        "many": case(smooth, 3, 100, wild=0.15),
        "small": case(smooth, 3, 80, wild=0.05, size=(0.3, 1)),
        "huge": case(smooth, 5, 100, wild=0.03, size=(1e2, 1e6)),
        "few rows": case(smooth, 2, 25, wild=0.04),
        "on a ridge": case(turned(lambda a: np.sin(6 * a), 1), 8, 120, wild=0.03),
        "many rows": case(smooth, 6, 800, 0.02, wild=0.03),
    },
    "none": {
        "smooth": case(smooth, 6, 50),
        "even noise": case(smooth, 4, 120, 0.2),
        "only noise": case(lambda U: U[:, 0] / 10, 12, 80, 1.0),
        "narrow peak": case(peak, 2, 100),
        "round jump": case(lambda U: smooth(U) + 3 * ((U**2).sum(1) < 0.3), 2, 100),
        "kinks": case(lambda U: np.abs(U - 0.4).prod(axis=1), 4, 100),
        "bowl": case(lambda U: np.exp(-3 * ((U - 0.4) ** 2).sum(axis=1)), 10, 100),
        "too few rows": case(lambda U: np.sin(3 * U * np.roll(U, 1, 1)).sum(axis=1), 20, 50),
    },
}


def scores(draw, seed, **options):
    X, y, Z, truth, observed = draw(seed)
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        model = Kriging(random_state=0, **options).fit(X, y)
    seconds = time.process_time() - start
    mean, std = model.predict(Z, return_std=True)
    miss, half = np.abs(mean - observed), 1.96 * std
    interval = np.mean(2 * half + 40 * np.maximum(miss - half, 0)) / truth.std()
    return (
        np.sqrt(np.mean((mean - truth) ** 2)) / truth.std(),
        interval,
        seconds,
        np.mean(miss <= half),
    )


def section(name):
    def run():
        heading(name, "error", "off", "interval", "off", "seconds", "off", "coverage")
        for label, draw in CASES[name].items():
            on, off = (np.array([scores(draw, s, **how) for s in SEEDS]) for how in ({}, OFF))
            means = np.c_[gmean(on[:, :3]), gmean(off[:, :3])].ravel()
            row(label, *map(short, [*means, on[:, 3].mean()]))

    run.__name__ = name
    return run


if __name__ == "__main__":
    run_sections([section(name) for name in CASES], __doc__)
