"""Our defaults beside other libraries, on the same work in the same run."""

import warnings

import _cases as cases
import _peers as peers
import numpy as np
from _tools import accuracy, heading, row, run_sections, short, timed
from joblib import Parallel, delayed
from scipy.stats import gmean

SEEDS = range(4)


def figures(measure, contenders, problems):
    """(problems, contenders, seeds, figures), each measured in a process with one thread."""
    jobs = (delayed(measure)(c, *p, s) for p in problems for c in contenders for s in SEEDS)
    return np.reshape(Parallel(-1)(jobs), (len(problems), len(contenders), len(SEEDS), -1))


def table(title, contenders, names, values):
    """Geometric means over the seeds, and ours over the best peer of each case."""
    means = gmean(values, axis=2)
    ratios = np.clip(means[:, 0] / means[:, 1:].min(axis=1, initial=np.inf), 1e-3, 1e3)
    heading(title, *contenders, "ours / best")
    for name, line, ratio in zip(names, means, ratios):
        row(name, *map(short, [*line, ratio]))
    row("geometric mean", *map(short, [*gmean(means), gmean(ratios)]))
    row("median", *map(short, [*np.median(means, axis=0), np.median(ratios)]))


def measure_fit(fitter, function, d, n, noise, seed):
    warnings.simplefilter("ignore")
    X, y, Z, z = cases.sample(function, d, n, noise, seed)
    fitter(X[:10], y[:10], noise > 0)  # the imports
    predict, seconds = timed(fitter, X, y, noise > 0)
    return *accuracy(*predict(Z), z), seconds


def fit():
    fitters = peers.installed(peers.FITTERS)
    values = figures(measure_fit, list(fitters.values()), list(cases.FITS.values()))
    table("RMS error over the deviation of y", fitters, cases.FITS, values[..., 0])
    row("coverage of 95 %", *map(short, values[..., 1].mean(axis=(0, 2))))
    row("seconds a fit", *map(short, gmean(values[..., 2], axis=(0, 2))))


def measure_search(searcher, function, d, n_constraints, budget, optimum, seed):
    warnings.simplefilter("ignore")
    regrets, scale = [], max(abs(optimum), 1)

    def outputs(x):
        values = np.ravel(function(np.array([x])))
        feasible = values[1:].max(initial=0) <= 1e-6
        regrets.append(max((values[0] - optimum) / scale, 1e-6) if feasible else np.inf)
        return values

    seconds = timed(searcher, outputs, d, n_constraints, budget, seed)[1]
    best = [min(regrets[:runs]) for runs in (budget, budget // 2)]
    return *np.nan_to_num(best, posinf=10), seconds


def search():
    searchers = peers.installed(peers.SEARCHERS)
    values = figures(measure_search, list(searchers.values()), list(cases.SEARCHES.values()))
    table(
        "Relative regret at the budget (1e-6 is solved)", searchers, cases.SEARCHES, values[..., 0]
    )
    table("Relative regret at half the budget", searchers, cases.SEARCHES, values[..., 1])
    row("seconds a study", *map(short, gmean(values[..., 2], axis=(0, 2))))


def speed():
    fitters = peers.installed({name: peers.FITTERS[name] for name in ("ours", "libKriging")})
    heading("The piston as the rows grow, on all cores", "fit, s", "2000 stds, s", "error")
    for n in (200, 1000, 2000):
        X, y, Z, z = cases.sample(cases.piston, 7, n, 0, 0)
        for name, fitter in fitters.items():
            fitter(X[:40], y[:40], False)
            fits = [timed(fitter, X, y, False) for _ in range(5 if n < 1000 else 1)]
            predict, fit_seconds = min(fits, key=lambda pair: pair[1])
            moments, seconds = min((timed(predict, Z) for _ in range(3)), key=lambda pair: pair[1])
            row(f"{n} rows, {name}", *map(short, [fit_seconds, seconds, accuracy(*moments, z)[0]]))


if __name__ == "__main__":
    run_sections([fit, search, speed], __doc__)
