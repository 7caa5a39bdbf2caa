"""Calibration beside DFO-LS, least squares and Markov chains, and how often its intervals hold."""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from _calibrations import HARD, chain, hard_fit, smooth_log_likelihood
from _tools import heading, row, run_sections, short
from scipy import stats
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


def _quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        result = optimize.calibrate(*arguments, **options)
        result.get("samples")
    return result


def _runs_to_fit(simulate, box, observed, sigma, least, seed):
    study = optimize.Calibration(box, observed, random_state=seed)
    for n in range(1, 11 + 10 * len(box)):
        study.tell(x := study.ask(), curve := simulate(x))
        if np.sum((curve - observed) ** 2) < sigma**2 * (least + 1):
            return n
    return np.inf


def hard_fits(seeds=range(100, 103)):
    heading("Within 1 of the least misfit, in 10 + 10 d runs", "share", "median runs")
    for name in HARD:
        runs = [_runs_to_fit(*hard_fit(name, seed), seed) for seed in seeds]
        row(name, short(np.isfinite(runs).mean()), np.median(runs))


EARLY, LATE, NEVER = np.linspace(0, 1, 12), np.linspace(0, 4, 50), np.linspace(4, 8, 5)
BOX = np.array([(1, 3), (0.3, 2), (0, 1)])


def cooling(x):
    """Two experiments in other units, and a prediction."""

    def at(t):
        return x[0] * np.exp(-x[1] * t) + x[2]

    return {"early": 100 * np.sqrt(at(EARLY)), "late": at(LATE), "never": at(NEVER)}


def _measured(truth, rng, misfit=0.0, wild=0):
    exact = cooling(truth)
    late = exact["late"] + misfit + rng.normal(0, 0.02, len(LATE))
    late[rng.choice(len(LATE), wild, replace=False)] += rng.uniform(0.2, 1, wild)
    return {"early": exact["early"] + rng.normal(0, 3, len(EARLY)), "late": late}


def chains():
    heading("Beside a Markov chain on the formula", "mean, in std", "least std", "most std")
    rng, prior = np.random.default_rng(0), stats.lognorm(0.02)
    known, wave = {"early": 3, "late": 0.02}, 0.06 * np.sin(3 * LATE)

    def normal(r):
        return -((r["early"] / 3) ** 2).sum(-1) / 2 - ((r["late"] / 0.02) ** 2).sum(-1) / 2

    def estimated(r):
        return -sum(one.shape[-1] / 2 * np.log((one**2).sum(-1)) for one in r.values())

    def student(r):
        return -sum(2.5 * np.log1p((r[k] / known[k]) ** 2 / 4).sum(-1) for k in r)

    def smooth(sigma):
        late = smooth_log_likelihood(LATE, sigma)
        return lambda r: late(r["late"]) - ((r["early"] / 3) ** 2).sum(-1) / 2

    along = {"discrepancy": {"late": LATE}}
    cases = {
        "a prior": ({}, known, {"priors": {"x1": prior}}, normal),
        "two estimated sigmas": ({}, None, {}, estimated),
        "Student, 5 wild": ({"wild": 5}, known, {"errors": "student"}, student),
        "discrepancy": ({"misfit": wave}, known, along, smooth(0.02)),
        "the same, no sigma": ({"misfit": wave}, known | {"late": None}, along, smooth(None)),
        "the same, no misfit": ({}, known, along, smooth(0.02)),
    }
    for name, (faults, sigma, options, likelihood) in cases.items():
        observed = _measured([2, 1.03, 0.4], rng, **faults)

        def density(X, observed=observed, likelihood=likelihood, options=options):
            curves = cooling(X.T[:, :, None])
            found = likelihood({key: curves[key] - observed[key] for key in observed})
            return found + (prior.logpdf(X[:, 1]) if "priors" in options else 0)

        ours = _quietly(cooling, BOX, observed, sigma, 28, random_state=0, **options).samples
        exact = chain(density, BOX, [2, 1.03, 0.4], rng)
        ratios, shift = ours.std(0) / exact.std(0), (ours.mean(0) - exact.mean(0)) / exact.std(0)
        row(name, *map(short, (np.abs(shift).max(), ratios.min(), ratios.max())))


def _misfit(kind, rng):
    """A smooth curve of 2 to 8 sigma that no parameter can follow."""
    s, size = LATE / 4, 0.02 * rng.uniform(2, 8)
    if kind == "wave":
        return size * np.sqrt(2) * np.sin(rng.uniform(5, 16) * s + rng.uniform(0, 7))
    if kind == "bump":
        return 2 * size * np.exp(-(((s - rng.random()) / rng.uniform(0.08, 0.25)) ** 2))
    K = np.exp(-((np.subtract.outer(s, s) / rng.uniform(0.08, 0.3)) ** 2) / 2)
    return size * np.linalg.cholesky(K + 1e-9 * np.eye(len(s))) @ rng.standard_normal(len(s))


def _covered(seed, kind=None, wild=0, only_late=False, n_runs=16, **options):
    rng = np.random.default_rng(seed)
    truth = BOX[:, 0] + np.ptp(BOX, axis=1) * rng.uniform(0.2, 0.8, 3)
    misfit = _misfit(kind, rng) if kind else 0.0
    observed, again = _measured(truth, rng, misfit, wild), _measured(truth, rng, misfit)["late"]
    observed = {"late": observed["late"]} if only_late else observed
    result = _quietly(cooling, BOX, observed, None, n_runs, random_state=seed, **options)
    low, high = np.quantile(result.samples, [0.025, 0.975], axis=0)
    late, never, exact = result.predictions["late"], result.predictions["never"], cooling(truth)
    return (
        np.mean((low < truth) & (truth < high)),
        np.mean((late.lower < again) & (again < late.upper)),
        np.mean((never.lower < exact["never"]) & (exact["never"] < never.upper)),
        np.log(high - low).mean(),
    )


def coverage(n=40):
    columns = "parameters", "measured", "unmeasured", "width"
    heading(f"Share inside the 95 % intervals, of {n} measurements", *columns)
    one, along = {"only_late": True}, {"only_late": True, "discrepancy": {"late": LATE}}
    cases = {
        "two sigmas estimated": {},
        "the same, after 7 runs": {"n_runs": 7},
        "Student, 5 wild": {"wild": 5, "errors": "student"},
        "one experiment": one,
        "  with discrepancy": along,
        "  process, without": one | {"kind": "process"},
        **{f"  {kind}, with": along | {"kind": kind} for kind in ["process", "wave", "bump"]},
        "  process, wild, Student": along | {"kind": "process", "wild": 5, "errors": "student"},
    }
    for name, options in cases.items():
        *shares, log_width = np.mean([_covered(seed, **options) for seed in range(n)], axis=0)
        row(name, *map(short, (*shares, np.exp(log_width))))


def long_discrepancy():
    heading("100000 values with a discrepancy: seconds", "22 runs", "samples", "predictions")
    t = np.linspace(0, 4, 100_000)

    def simulate(x):
        return x[0] * np.exp(-x[1] * t) + x[2]

    observed = simulate([2, 1, 0.4]) + 0.05 * np.sin(3 * t)
    observed += np.random.default_rng(0).normal(0, 0.02, len(t))
    times = [time.process_time()]
    result = optimize.calibrate(simulate, BOX, observed, None, 22, discrepancy=t, random_state=0)
    for key in ("x", "samples", "predictions"):
        result.get(key)
        times.append(time.process_time())
    row("", *map(short, np.diff(times)))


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
    run_sections([fits, hard_fits, chains, coverage, long_discrepancy, long_curves], __doc__)
