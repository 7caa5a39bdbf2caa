"""The papers' figures beside ours, as medians of ten seeds."""

import warnings
from importlib.util import find_spec

import _peers as peers
import numpy as np
from _tools import heading, row, run_sections, short
from joblib import Parallel, delayed
from scipy.optimize import minimize as scipy_minimize

from sklearn_surrogates import Kriging, PolynomialRegressor, optimize, problems
from sklearn_surrogates.sampling import latin_hypercube


def medians(measure, *args):
    return np.median(Parallel(-1)(delayed(measure)(*args, seed) for seed in range(10)), axis=0)


def best_feasible(cls, problem, runs, seed):
    result = cls(problem.bounds, random_state=seed, **problem.options).run(problem, runs)
    return result.fun if result.success else np.inf * (-1) ** problem.maximize


def sekishiro():
    heading(
        "Sekishiro et al.: KrigingGradient at the paper's runs", "runs", "paper", "ours", "optimum"
    )
    for problem, runs, paper in [
        (problems.branin, 43, 0.39789),
        (problems.springs, 36, -41.808),
        (problems.wood, 103, 4.63),
        (problems.hartmann6, 163, -1.199),
        (problems.box, 46, "11.98*"),
        (problems.construction, 29, "63527*"),
    ]:
        values = np.array(
            [medians(best_feasible, optimize.KrigingGradient, problem, runs), problem.optimum]
        )
        row(problem.name, runs, paper, *(-np.log(-values) if paper == -1.199 else values))
    print(
        "  * breaks a constraint by 0.003; ours are feasible. hartmann6 is on the scale -log(-y)."
    )


def engine_study(refit, search, seed):
    engine = problems.engine
    X = latin_hypercube(25, engine.bounds, seed)
    optimizer = optimize.TRMUMS(
        engine.bounds,
        low_fidelity=PolynomialRegressor(2).fit(X, engine.evaluate(X)),
        x0=engine.x0,
        refit=refit,
        surrogate=search
        and Kriging(
            "gaussian",
            noise=0,
            input_warp=None,
            output_warp=None,
            estimation="ml",
            optimizer=search,
            n_restarts=0,
        ),
        random_state=seed,
        **engine.options,
    )
    result = optimizer.run(engine, 42, callback=lambda r: bool(r.success and r.fun >= 55.6))
    steps = np.sum(result.history["step"] == "trust region")
    counts = result.nfev, result.n_low_fidelity_evals, result.n_likelihood_evals, result.n_refits
    return steps, *counts, result.fun if result.success else 0


def engine_by_slsqp():
    engine, calls = problems.engine, {}
    low, high = np.transpose(engine.bounds)

    def outputs(u):
        return calls.setdefault(tuple(u), engine.evaluate([low + u * (high - low)])[0])

    limits = {"type": "ineq", "fun": lambda u: -outputs(u)[1:]}
    start = (engine.x0 - low) / (high - low)
    found = scipy_minimize(lambda u: -outputs(u)[0], start, bounds=[(0, 1)] * 5, constraints=limits)
    return found.nit, len(calls), "", "", "", -found.fun


def gano():
    title = "Gano et al., table 4: the engine to a feasible 55.6 kW/L, as ours (paper)"
    heading(title, "iterations", "expensive", "cheap", "likelihoods", "refits", "kW/L")
    paper = {
        "always": [(7, 42, 911, 344307, 7), (6, 31, 308, 8668, 6), (7, 32, 453, 407, 7)],
        "tr-mums": [(7, 42, 698, 56701, 1), (5, 25, 274, 2852, 2), (5, 25, 462, 118, 2)],
        "once": [(7, 42, 698, 56701, 1), (6, 31, 247, 347, 1), (5, 25, 364, 62, 1)],
    }
    for refit, lines in paper.items():
        row(f"{refit}, our default", *medians(engine_study, refit, None))
        for search, theirs in zip(["annealing", "lbfgs", "pattern_search"], lines):
            ours = medians(engine_study, refit, search)
            row(f"{refit}, {search}", *[f" {a:g} ({b})" for a, b in zip(ours, theirs)], ours[-1])
    steps, runs, *rest = engine_by_slsqp()
    row("SQP alone", f"{steps} (9)", f"{runs} (64)", *rest)


def hidden_branin(X):
    plane = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 2)))[0]
    return problems.branin.evaluate([2.5, 7.5] + 5 * X @ plane)


def ghoreishi():
    heading(
        "Ghoreishi et al.: regret, as its final median and mean log10 on the way",
        "runs",
        "KG",
        "ASKG",
        "KG, log",
        "ASKG, log",
    )
    hidden = problems.Problem(
        "branin hidden in 20", hidden_branin, [(-1, 1)] * 20, problems.branin.optimum
    )
    for problem, runs in [
        (problems.ridge, 10),
        (problems.rosenbrock(10), 60),
        (problems.rosenbrock(20), 80),
        (hidden, 70),
        (problems.camel, 30),
        (problems.bird, 30),
    ]:
        both = [
            medians(regrets, cls, problem, runs)
            for cls in (optimize.KnowledgeGradient, optimize.ActiveSubspaceKG)
        ]
        row(
            f"{problem.name}, d = {len(problem.bounds)}",
            runs,
            *map(short, np.transpose(both).ravel()),
        )


def regrets(cls, problem, runs, seed):
    history = cls(problem.bounds, random_state=seed, **problem.options).run(problem, runs).history
    gaps = np.where(history["feasible"], np.abs(history["y"] - problem.optimum), np.inf)
    curve = np.minimum.accumulate(gaps)[history["step"] != "initial"]
    return curve[-1], np.log10(curve + 1e-6).mean()


def front_share(problem, whole, by_optuna, seed):
    if by_optuna:
        warnings.simplefilter("ignore")
        study = peers.optuna_study(lambda x: tuple(problem(x)), 4, 50, seed, ["minimize"] * 2)
        front = [trial.values for trial in study.trials]
    else:
        front = optimize.MultiObjectiveEGO(problem.bounds, random_state=seed).run(problem, 50).fun
    return optimize.hypervolume(front, [1.1, 1.1]) / whole


def fronts():
    heading("Share of the true hypervolume up to (1.1, 1.1) in 50 runs", "ours", "Optuna")
    for problem, whole in [(problems.zdt1(4), 0.21 + 2 / 3), (problems.zdt2(4), 0.21 + 1 / 3)]:
        theirs = (
            short(medians(front_share, problem, whole, True)) if find_spec("optuna") else "absent"
        )
        row(problem.name, short(medians(front_share, problem, whole, False)), theirs)


if __name__ == "__main__":
    run_sections([sekishiro, gano, ghoreishi, fronts], __doc__)
