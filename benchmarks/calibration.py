"""Calibration beside DFO-LS, and its std beside that of exact least squares."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from _tools import heading, row, run_sections, short
from scipy.optimize import least_squares

from sklearn_surrogates import optimize

T, SIGMA, SEEDS = np.linspace(0, 1, 60), 0.02, range(4)
# A misfit this near the least moves no parameter by over a third of its std.
NEAR = 0.1


def bump(height, place, width):
    return (0.5 + height) * np.exp(-(((T - place) / (0.04 + 0.1 * width)) ** 2))


# name: (curve of a point on the unit cube, inputs)
CASES = {
    "growth": (lambda u: (1 + u[0]) / (1 + np.exp((6 + 14 * u[1]) * (0.2 + 0.5 * u[2] - T))), 3),
    "resonance": (
        lambda u: (0.1 + u[0]) / np.hypot(1 - (T / (0.4 + u[1] / 3)) ** 2, 0.2 + u[2]),
        3,
    ),
    "oscillation": (
        lambda u: (0.5 + u[0]) * np.exp(-(1 + 4 * u[1]) * T) * np.cos((8 + 9 * u[2]) * T + u[3]),
        4,
    ),
    "two peaks": (lambda u: bump(u[0], 0.2 + u[1] / 4, u[2]) + bump(u[3], 0.6 + u[4] / 4, u[5]), 6),
}


def _trial(curve, d, seed):
    import dfols

    rng, budget, misfits = np.random.default_rng(seed), 10 + 8 * d, []
    truth = rng.uniform(0.1, 0.9, d)
    observed = curve(truth) + rng.normal(0, SIGMA, len(T))

    def residuals(u):
        found = (curve(u) - observed) / SIGMA
        misfits.append(found @ found)
        return found

    def runs(values):
        return np.append(np.flatnonzero(np.array(values) < 2 * exact.cost + NEAR) + 1, np.inf)[0]

    exact = least_squares(residuals, truth)
    misfits.clear()
    dfols.solve(residuals, np.full(d, 0.5), bounds=(np.zeros(d), np.ones(d)), maxfun=budget)
    with warnings.catch_warnings(action="ignore"):
        ours = optimize.calibrate(curve, [(0, 1)] * d, observed, SIGMA, budget, random_state=seed)
        ratios = ours.std / np.sqrt(np.linalg.inv(exact.jac.T @ exact.jac).diagonal())
    return runs(ours.history["y"]), runs(misfits), ratios.min(), ratios.max()


def fits():
    heading("Median runs to the least misfit; std over exact", "ours", "DFO-LS", "least", "most")
    for name, (curve, d) in CASES.items():
        found = np.array([_trial(curve, d, seed) for seed in SEEDS])
        ratios = short(found[:, 2].min()), short(found[:, 3].max())
        row(f"{name} ({d})", *np.median(found[:, :2], axis=0), *ratios)


def long_curves():
    heading("A journal of 100 curves of 100000 values", "MB", "resume, s", "ask, s")
    t = np.linspace(0, 1, 100_000)
    with tempfile.TemporaryDirectory() as folder:
        path, X = Path(folder) / "study.jsonl", np.random.default_rng(0).random((100, 3))
        with optimize.Calibration([(0, 1)] * 3, np.cos(t), journal=path) as study:
            for x in X:
                study.tell(x, np.polyval(x, t))
        start = time.process_time()
        study = optimize.Calibration([(0, 1)] * 3, np.cos(t), journal=path)
        opened = time.process_time()
        study.ask()
        seconds = opened - start, time.process_time() - opened
        row("", *map(short, (path.stat().st_size / 1e6, *seconds)))
        study.close()


if __name__ == "__main__":
    run_sections([fits, long_curves], __doc__)
