"""Exported code against predict, in speed and in its values; and the reader of model files."""

import resource
import subprocess
import tempfile
import time
import warnings
from collections import Counter, defaultdict
from contextlib import chdir
from pathlib import Path

import _random_fits as fits
import _tampering as tampering
import numpy as np
from _compiled import Library, compile_c, misses, module
from _tools import heading, row, run_sections, short

import sklearn_surrogates as ss
from sklearn_surrogates import io

DRIVER = """
#include <stdio.h>
#include <stdlib.h>
#include <time.h>
int model_predict(const double *x, double *mean, double *std);
int main(void)
{
    static double x[1000][8];
    double mean, std;
    for (int i = 0; i < 8000; i++) x[i / 8][i % 8] = rand() / (double)RAND_MAX;
    for (int with_std = 0; with_std < 2; with_std++) {
        const clock_t start = clock();
        for (int i = 0; i < 1000; i++) model_predict(x[i], &mean, with_std ? &std : NULL);
        printf("%g ", (double)(clock() - start) / CLOCKS_PER_SEC / 1000);
    }
    return 0;
}
"""
ROUNDS, CASES_EACH, FUZZ_TRIALS, MEMORY_CAP = 15, 4, 4000, 2**29
ARGUMENTS = {
    "Kriging": [
        {},
        {"correlation": "matern52", "trend": "linear", "uncertainty": "latent"},
        {"correlation": "gaussian", "noise": 0, "estimation": "ml"},
        {"correlation": "power_exponential", "uncertainty": "reinterpolation"},
        {"approximation": "vecchia"},
    ],
    "BlindKriging": [{}],
    "GradientEnhancedKriging": [{}],
    "RBFRegressor": [{}],
    "SupportVectorRegressor": [{}],
    "PolynomialRegressor": [{}],
    "FieldSurrogate": [{}],
}


def seconds_a_row(predict, Z, return_std):
    start = time.process_time()
    for i in range(len(Z)):
        predict(Z[i : i + 1], return_std=return_std)
    return (time.process_time() - start) / len(Z)


def speed():
    """CPU time for one point, from 200 rows in 8 inputs: the least of rounds that alternate."""
    heading("Microseconds", "predict", "C", "ratio", "with std", "C", "ratio")
    traits = {"inputs": 8, "rows_per_input": 25, "design": "latin"}
    figures = []
    for family in fits.FUNCTIONS:
        for noise in (0, 0.1):
            case = fits.FAMILIES[family](np.random.default_rng(0), noise=noise, **traits)
            model = ss.Kriging(random_state=0).fit(case.X, case.y)
            model.leave_one_out = model._quick_leave_one_out  # for the header, to save time
            io.export(model, "model.c")
            Path("driver.c").write_text(DRIVER)
            compile_c("-O2", "model.c", "driver.c", "-o", "driver")
            rounds = [
                [seconds_a_row(model.predict, case.X_test[:60], std) for std in (False, True)]
                + list(map(float, subprocess.check_output("./driver").split()))
                for _ in range(ROUNDS)
            ]
            mean, std, c_mean, c_std = 1e6 * np.min(rounds, axis=0)
            cells = mean, c_mean, mean / c_mean, std, c_std, std / c_std
            row(
                f"{family}, noise {noise}" + ", gate" * ("regimes" in model.shapes_),
                *map(short, cells),
            )
            figures.append(cells)
    row("median", *map(short, np.median(figures, axis=0)))


def fitted(name, arguments, case):
    X, y, more = case.X, case.y, {}
    if name == "Kriging" and case.fidelity is not None and "approximation" not in arguments:
        name, more = "CoKriging", {"fidelity": case.fidelity}
    elif name == "GradientEnhancedKriging":
        steps, f = 1e-6 * np.eye(X.shape[1]), case.function
        X, y = X[:30], y[:30]
        more = {"gradients": np.column_stack([(f(X + h) - f(X - h)) / 2e-6 for h in steps])}
    elif name == "FieldSurrogate":
        y = np.exp(np.outer(y / np.abs(y).max(), np.linspace(0, 3, 12))) + X[:, :1]
    model = getattr(ss, name)(**arguments)
    given = {"random_state": 0, "categorical_features": case.categories or None}
    model.set_params(**{key: given[key] for key in given.keys() & model.get_params()})
    return model.fit(X, y, **more), y


def compared(model, y, case, stem):
    """The worst misses of either language: in the mean, and in the std off the rows and on them.

    Then whether export warned of round-off, and whether a saved copy predicts the same bits.
    """
    io.save(model, "model.surrogate")
    # The header's held-out error would take most of the time.
    model.leave_one_out = getattr(model, "_quick_leave_one_out", model.leave_one_out)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        io.export(model, f"{stem}.c")
        io.export(model, f"{stem}.py")
    Z = np.r_[case.X_test[:100], 2 * case.X_test[100:200] - 0.5, case.X[:20]]
    Z[100:200, case.categories] = case.X_test[100:200, case.categories]
    wanted = np.array(model.predict(Z, return_std=True))
    library = Library(Path(f"{stem}.c").resolve(), flags=["-O2"])
    found = np.array(library.call(stem, Z)[:2]), np.array(module(f"{stem}.py")["predict"](Z, True))
    off, on = (
        np.max([misses(one[:, rows], wanted[:, rows], y) for one in found], axis=0)
        for rows in (slice(200), slice(200, None))
    )
    is_same = np.array_equal(io.load("model.surrogate").predict(Z, return_std=True), wanted)
    return max(off[0], on[0]), off[1], on[1], bool(caught), is_same


def agreement():
    """Random fits, at points inside the data, half a range outside it, and on its rows."""
    found, options = defaultdict(list), [(n, a) for n in ARGUMENTS for a in ARGUMENTS[n]]
    for f, family in enumerate(fits.FAMILIES):
        for seed in range(CASES_EACH):
            rng = np.random.default_rng([f, seed])
            case = fits.FAMILIES[family](rng, **fits.traits(rng))
            for k in [0, *rng.choice(range(1, len(options)), 2, replace=False)]:
                model, y = fitted(*options[k], case)
                label = " ".join([type(model).__name__, *map(str, options[k][1].values())][:2])
                try:
                    found[label].append(last := compared(model, y, case, f"m{f}_{seed}_{k}"))
                except ValueError as error:
                    print(family, seed, label, error)
                    continue
                if last[0] > 1e-6 or max(last[1:3]) > 0.02 or last[3]:
                    text = "mean {:.2g}, std {:.2g}, on rows {:.2g}, warned {}".format(*last)
                    print(family, seed, label, text)
    columns = "fits", "same loaded", "agree", "on rows too", "warned", "unwarned", "median mean"
    heading("Agreement", *columns, "worst mean", "worst std")
    for label, rows in [*sorted(found.items()), ("all", sum(found.values(), []))]:
        mean, std, on_rows, warned, is_same = np.transpose(rows)
        agrees = (mean <= 1e-6) & (std <= 0.02)
        flags = is_same, agrees, agrees & (on_rows <= 0.02), warned, ~agrees & (warned == 0)
        figures = np.median(mean), mean.max(), std.max()
        row(label[:26], len(rows), *map(np.sum, flags), *map(short, figures))


def fuzz():
    """Every sample file, damaged at random, under a cap on the address space."""
    samples = sorted((Path(__file__).resolve().parents[1] / "tests" / "data").glob("*/*.surrogate"))
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (used + MEMORY_CAP, limits[1]))
    heading("Damaged files", "files", "refused", "loaded", "other error", "no memory", "longest, s")
    for damage in tampering.ACCIDENTS + tampering.EDITS:
        outcomes, longest = Counter(), 0
        for seed in range(FUZZ_TRIALS):
            sample = samples[seed % len(samples)]
            Path("damaged").write_bytes(damage(sample.read_bytes(), np.random.default_rng(seed)))
            start = time.process_time()
            try:
                io.load("damaged")
                outcomes["loaded"] += 1
            except ValueError as error:
                outcomes["refused"] += 1
                outcomes["memory"] += "MemoryError" in str(error)
            except Exception as error:
                outcomes["other"] += 1
                print(sample.name, seed, repr(error))
            longest = max(longest, time.process_time() - start)
        counts = (outcomes[key] for key in ("refused", "loaded", "other", "memory"))
        row(damage.__name__, FUZZ_TRIALS, *counts, short(longest))
    resource.setrlimit(resource.RLIMIT_AS, limits)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        run_sections([speed, agreement, fuzz], __doc__)
