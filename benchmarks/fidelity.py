"""The choice of a fidelity, beside expensive runs alone and SMT's multi-fidelity Kriging."""

import time
import warnings

import _cases as cases
import numpy as np
from _tools import heading, row, run_sections, short
from scipy.stats import gmean, norm

from sklearn_surrogates import optimize, problems
from sklearn_surrogates.sampling import latin_hypercube

COSTS, SEEDS, SOLVED = [0.1, 1.0], range(3), 1e-6
BRANIN = cases.on_cube(problems.branin)


def coarse(function):
    """As if on a coarse mesh: smeared over a tenth of the box, and with a drift."""

    def cheap(U):
        smeared = np.mean([function(np.clip(U + h, 0, 1)) for h in (-0.04, 0.06)], axis=0)
        return smeared * (1.1 + 0.2 * np.sin(3 * U.sum(axis=1)))

    return cheap


# name: (function, cheap function, inputs, budget, optimum)
CASES = {
    "Branin": (BRANIN, coarse(BRANIN), 2, 12, problems.branin.optimum),
    "valley": (cases.valley, coarse(cases.valley), 3, 20, 0.0),
    "Levy": (cases.levy, coarse(cases.levy), 4, 20, 0.0),
    "dent": (cases.dent, coarse(cases.dent), 8, 25, 0.0),
    "Branin, misled": (BRANIN, lambda U: np.sin(7 * U[:, 0] - 5 * U[:, 1]), 2, 20, 0.397887),
}


def _ours(true, cheap, d, budget, seed):
    def simulate(x, fidelity):
        return (true if fidelity else cheap)(x[None])[0]

    options = {"costs": COSTS, "max_cost": budget, "random_state": seed}
    return optimize.minimize(simulate, [(0, 1)] * d, **options).fun


def _alone(true, cheap, d, budget, seed):
    options = {"max_evals": budget, "random_state": seed}
    return optimize.minimize(lambda x: true(x[None])[0], [(0, 1)] * d, **options).fun


def _smt(true, cheap, d, budget, seed):
    """MFK on nested runs. Each point has the largest expected improvement of 2000, and is run at
    the levels that remove most variance for the square of their cost."""
    from smt.applications import MFK

    rng, low = np.random.default_rng(seed), latin_hypercube(4 * d + 4, [(0, 1)] * d, seed)
    high = low[: d + 2]
    while (left := budget - COSTS[0] * len(low) - len(high)) >= sum(COSTS):
        model = MFK(print_global=False, n_start=1, hyper_opt="Cobyla", nugget=1e-10)
        model.set_training_values(low, cheap(low), name=0)
        model.set_training_values(high, y := true(high))
        with warnings.catch_warnings(action="ignore"):
            model.train()
        near = high[y.argmin()] + np.geomspace(1e-3, 0.3, 1000)[:, None] * rng.normal(
            size=(1000, d)
        )
        U = np.vstack([rng.random((1000, d)), near.clip(0, 1)])
        variances, factors = model.predict_variances_all_levels(U)
        gain, std = y.min() - model.predict_values(U)[:, 0], np.sqrt(variances[:, 1].clip(1e-30))
        i = (gain * norm.cdf(gain / std) + std * norm.pdf(gain / std)).argmax()
        by_cheap = factors[0][i] * variances[i, 0] / COSTS[0] ** 2
        low = np.vstack([low, U[i]])
        if variances[i, 1] / sum(COSTS) ** 2 > by_cheap or left < 2 or len(low) > 6 * len(high):
            high = np.vstack([high, U[i]])
    return true(high).min()


def regret():
    heading("Regret at equal cost, and processor seconds", "ours", "s", "alone", "s", "SMT", "s")
    for name, (*case, optimum) in CASES.items():
        cells = []
        for search in (_ours, _alone, _smt):
            start = time.process_time()
            gaps = [max(search(*case, seed) - optimum, SOLVED) for seed in SEEDS]
            cells += [f"{gmean(gaps):.2g}", f"{(time.process_time() - start) / len(SEEDS):.2g}"]
        row(f"{name} ({case[2]}, {case[3]})", *cells)


def thinking():
    heading("Twenty asks after 500 cheap and 50 true runs in 8 inputs", "median, s", "longest, s")
    rng, levels = np.random.default_rng(0), [coarse(cases.dent), cases.dent]
    for cls in (optimize.KrigingGradient, optimize.EGO):
        optimizer, seconds = cls([(0, 1)] * 8, costs=COSTS, random_state=0), []
        for fidelity, X in enumerate([rng.random((500, 8)), rng.random((50, 8))]):
            optimizer.tell(X, levels[fidelity](X), fidelity=fidelity)
        for _ in range(20):
            start = time.process_time()
            x, fidelity = optimizer.ask(return_fidelity=True)
            seconds.append(time.process_time() - start)
            optimizer.tell(x, levels[fidelity](x[None])[0], fidelity=fidelity)
        row(cls.__name__, short(np.median(seconds)), short(max(seconds)))


if __name__ == "__main__":
    run_sections([regret, thinking], __doc__)
