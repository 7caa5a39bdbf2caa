"""Time and memory as the work grows. Each memory figure is the peak of a fresh process (Unix)."""

import resource
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path

import _cases as cases
import _peers as peers
import numpy as np
from _tools import accuracy, heading, row, run_sections, short, timed
from joblib import Parallel, delayed
from sklearn.model_selection import GridSearchCV
from threadpoolctl import threadpool_limits

from sklearn_surrogates import FieldSurrogate, Kriging, optimize, problems


def _with_peak(measure, *args):
    figures, peak = measure(*args), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return *figures, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def alone(measure, *args):
    """The figures of `measure`, then the peak megabytes of the process that took them."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return map(short, pool.submit(_with_peak, measure, *args).result())


def _million():
    X, y, _, _ = cases.sample(cases.piston, 7, 300, 0, 0)
    Z = np.random.default_rng(0).random((1_000_000, 7))
    return [timed(Kriging().fit(X, y).predict, Z, return_std=True)[1]]


def predictions():
    heading("A million predictions with std from 300 rows in 7 inputs", "seconds", "peak MB")
    row("Kriging", *alone(_million))


def _sparse_smt(X, y, noisy):
    from smt.surrogate_models import SGP

    model = SGP(n_inducing=100, n_start=1, print_global=False)
    model.set_training_values(X, y)
    model.set_inducing_inputs(X[:100])
    return peers.smt_predictor(model, X, y)


def _large_fit(fitter, function, n, noise):
    warnings.simplefilter("ignore")
    X, y, Z, z = cases.sample(function, 8, n, noise, 0)
    predict, seconds = timed(fitter, X, y, noise > 0)
    return *accuracy(*predict(Z), z), seconds


def large_data():
    for function, noise in [(cases.arm, 0), (cases.dent, 0), (cases.arm, 0.1)]:
        title = f"{function.__name__} in 8 inputs, noise {noise}"
        heading(title, "error", "coverage", "fit, s", "peak MB")
        for n in (2000, 10_000, 100_000):
            row(f"{n} rows", *alone(_large_fit, peers.fit_ours, function, n, noise))
        if find_spec("smt") and function is cases.arm and not noise:
            row("100000 rows, SMT's SGP", *alone(_large_fit, _sparse_smt, function, 100_000, noise))


def _field(m):
    X, nodes = np.random.default_rng(0).random((100, 3)), np.linspace(0, 1, m)
    Y = np.empty((100, m))
    for field, u in zip(Y, X):
        field[:] = (1 + u[2]) * np.tanh((nodes - 0.25 - 0.5 * u[0]) / (0.03 + 0.05 * u[1]))
    start = time.process_time()
    model, fitted = FieldSurrogate().fit(X, Y), time.process_time()
    model.predict([[0.5, 0.5, 0.5]], return_std=True)
    return model.n_components_, fitted - start, time.process_time() - fitted


def fields():
    heading("100 runs, in processor time", "components", "fit, s", "a field, s", "peak MB")
    for m in (10_000, 100_000, 1_000_000):
        row(f"{m} values", *alone(_field, m))


def _asks(cls, problem, n):
    rng, (low, high) = np.random.default_rng(0), np.transpose(problem.bounds)
    X, optimizer = rng.uniform(low, high, (n, len(low))), cls(problem.bounds, random_state=0)
    optimizer.tell(X, problem.evaluate(X))
    seconds = []
    for _ in range(10):
        x, took = timed(optimizer.ask)
        optimizer.tell(x, problem(x))
        seconds.append(took)
    return np.median(seconds), max(seconds)


def long_studies():
    heading("Ten asks after many runs", "median, s", "longest, s", "peak MB")
    for cls in (optimize.KrigingGradient, optimize.EGO):
        for n in (2000, 20_000):
            row(f"{cls.__name__}, {n}", *alone(_asks, cls, problems.hartmann6, n))
    row(
        "ActiveSubspaceKG, 100 x 20",
        *alone(_asks, optimize.ActiveSubspaceKG, problems.rosenbrock(20), 100),
    )
    with tempfile.TemporaryDirectory() as folder:
        arguments = {"bounds": problems.hartmann6.bounds, "journal": Path(folder) / "study.jsonl"}
        with optimize.EGO(**arguments) as optimizer:
            for x in np.random.default_rng(0).random((2000, 6)):
                optimizer.tell(x, problems.hartmann6(x))
        row("resume 2000 runs and ask", short(timed(lambda: optimize.EGO(**arguments).ask())[1]))


def catalogues():
    heading("Seconds for one ask among 100000 candidates in 6 inputs", "array", "dicts")
    rng, problem = np.random.default_rng(0), problems.hartmann6
    rows, bounds = rng.random((100_000, 6)), dict(zip("abcdef", problem.bounds))
    for n in (50, 300):
        X, seconds = rng.random((n, 6)), []
        for candidates in (rows, [dict(zip(bounds, x)) for x in rows.tolist()]):
            optimizer = optimize.KrigingGradient(bounds, random_state=0)
            optimizer.tell(X, [problem(x) for x in X])
            seconds.append(timed(optimizer.ask, candidates=candidates)[1])
        row(f"after {n} runs, with the fit", *map(short, seconds))


def workers():
    def sleeping(x):
        time.sleep(1 + 2 * (1e4 * x.sum() % 1))
        return float(np.sum((x - 0.3) ** 2))

    heading("8 workers on 160 sleeping jobs of 1 to 3 s, start-up included", "busy", "seconds")
    result, seconds = timed(optimize.minimize, sleeping, [(0, 1)] * 4, max_evals=160, n_jobs=8)
    slept = 1 + 2 * (1e4 * sum(result.history[name] for name in result.variables) % 1)
    row("minimize", short(slept.sum() / 8 / seconds), short(seconds))


def cores():
    heading("Seconds on one core and on two", "one", "two")
    for n in (200, 1000, 2000):
        X, y, _, _ = cases.sample(cases.piston, 7, n, 0, 0)
        seconds = []
        for threads in (1, 2):
            with threadpool_limits(threads):
                seconds.append(min(timed(Kriging(random_state=0).fit, X, y)[1] for _ in range(3)))
        row(f"fit of {n} rows", *map(short, seconds))
    grid = {"correlation": ["auto", "matern52"]}
    searches = [GridSearchCV(Kriging(random_state=0), grid, n_jobs=k, refit=False) for k in (1, 2)]
    searches[1].fit(X[:50], y[:50])  # starts the workers
    row("GridSearchCV, 600 rows", *[short(timed(s.fit, X[:600], y[:600])[1]) for s in searches])


def _wing(seed):
    sys.path.insert(0, str(Path(__file__).parents[1] / "examples"))
    from wing import optimize_wing

    result = optimize_wing(random_state=seed)
    return result.fun if result.success else np.inf


def wing():
    heading("The wing in 100 runs; exact gradients find 71456 kg", *[f"seed {s}" for s in range(5)])
    if find_spec("openaerostruct"):
        row("feasible fuel burn, kg", *Parallel(-1)(map(delayed(_wing), range(5))))
    else:
        print("  Left out: the extra 'wing' is not installed.")


if __name__ == "__main__":
    run_sections(
        [predictions, large_data, fields, long_studies, catalogues, workers, cores, wing], __doc__
    )
