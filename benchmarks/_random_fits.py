"""Random regression problems, and the scores of a regressor on one."""

import inspect
from dataclasses import dataclass, field

import numpy as np
from _random_functions import FUNCTIONS, gp_draw, log_uniform, plane, smooth, standardized
from scipy.stats import norm, qmc

_TEST_ROWS = 500
# Scores are shares of the deviation of y. Below this one, a difference is only round-off.
_FLOOR = 1e-6
_Z95 = norm.ppf(0.975)
# 1 if more is better, -1 if less is, and 0 for a figure that is only reported.
METRICS = {
    **dict.fromkeys(["log_rmse", "log_mae", "log_crps", "log_interval"], -1),
    **{"coverage_gap": -1, "log_worst_z": -1, "coverage": 0},
}


def latin(rng, n, d):
    return qmc.LatinHypercube(d, rng=rng).random(n)


def grid(rng, n, d):
    """A full factorial of at least three levels, or `n` rows of it if it has more."""
    levels = max(3, round(n ** (1 / d)))
    if levels**d > 10**6:
        return rng.integers(levels, size=(n, d)) / (levels - 1)
    cells = rng.choice(levels**d, min(n, levels**d), replace=False)
    return np.column_stack(np.unravel_index(cells, (levels,) * d)) / (levels - 1)


def sweep(rng, n, d):
    """One input varies finely, and the others take three or four levels."""
    U, steps = latin(rng, n, d), rng.integers(2, 4, d - 1)
    U[:, 1:] = np.floor(U[:, 1:] * (steps + 1)) / steps
    return U


def clustered(rng, n, d):
    """Half of the rows close in on one point, as an optimizer's do."""
    offsets = rng.normal(size=(n // 2, d)) * log_uniform(rng, 0.003, 0.2, (n // 2, 1))
    return np.vstack([latin(rng, n - n // 2, d), np.clip(rng.random(d) + offsets, 0, 1)])


def replicated(rng, n, d):
    U = latin(rng, n - n // 3, d)
    return np.vstack([U, U[rng.integers(len(U), size=n // 3)]])


DESIGNS = {f.__name__: f for f in (latin, grid, sweep, clustered, replicated)}
DESIGNS["uniform"] = lambda rng, n, d: rng.random((n, d))


@dataclass
class Case:
    X: np.ndarray
    y: np.ndarray
    X_test: np.ndarray
    truth: np.ndarray
    y_test: np.ndarray  # the truth with noise, but without wrong values
    function: object
    categories: list = field(default_factory=list)
    fidelity: np.ndarray | None = None


def traits(rng):
    """What a case is like. `--fix` overrides any of these, and `--by` groups by one."""
    return {
        "inputs": int(rng.choice([1, 2, 2, 3, 3, 4, 5, 6, 8])),
        "rows_per_input": int(rng.choice([6, 10, 15, 20])),
        "design": str(rng.choice(["latin", "latin", *DESIGNS])),
        "noise": float(rng.choice([0, 0, 0, 0.01, 0.05, 0.2])),
    }


def sampled(maker, rng, inputs, rows_per_input, design, noise, noise_shape=lambda U: 1.0):
    f = standardized(maker(rng, inputs), rng, inputs)
    X = DESIGNS[design](rng, rows_per_input * max(inputs, 2), inputs)
    X_test = rng.random((_TEST_ROWS, inputs))
    y, y_test = (rng.normal(f(U), noise * noise_shape(U)) for U in (X, X_test))
    return Case(X, y, X_test, f(X_test), y_test, f)


def of_function(maker):
    return lambda rng, **traits: sampled(maker, rng, **traits)


def any_continuous(rng):
    return FUNCTIONS[rng.choice(["smooth", "matern52", "additive", "ridge", "exponential"])]


def outliers(rng, **traits):
    """Up to an eighth of the rows are wrong by 1 to 30 deviations of y, one way or both."""
    case = sampled(any_continuous(rng), rng, **traits)
    k = rng.integers(1, max(len(case.y) // 8, 1) + 1)
    signs = rng.choice([-1, 1], k if rng.random() < 0.5 else 1)
    case.y[rng.choice(len(case.y), k, replace=False)] += signs * log_uniform(rng, 1, 30, k)
    return case


def sentinels(rng, **traits):
    """A few failed runs all report one value far outside the range of the rest."""
    case = sampled(any_continuous(rng), rng, **traits)
    k = rng.integers(1, max(len(case.y) // 12, 1) + 1)
    case.y[rng.choice(len(case.y), k, replace=False)] = -log_uniform(rng, 5, 1000)
    return case


def heavy_tails(rng, noise, **traits):
    case, noise = sampled(any_continuous(rng), rng, noise=0, **traits), noise or 0.03
    case.y += noise * rng.standard_t(3, len(case.y))
    case.y_test += noise * rng.standard_t(3, _TEST_ROWS)
    return case


def heteroscedastic(rng, noise, **traits):
    side, rate = plane(rng, traits["inputs"]), rng.uniform(2, 5)
    return sampled(
        smooth, rng, noise=noise or 0.1, noise_shape=lambda U: np.exp(rate * side(U)), **traits
    )


def constant_columns(rng, **traits):
    case, d = sampled(any_continuous(rng), rng, **traits), traits["inputs"]
    f, padding = case.function, [(0, 0), (0, rng.integers(1, 4))]
    case.X, case.X_test = (np.pad(U, padding, constant_values=0.5) for U in (case.X, case.X_test))
    case.function = lambda U: f(U[:, :d])
    return case


def categories(rng, noise, **traits):
    """Each level of one more column adds its own offset and a share of its own function."""
    case, d = sampled(smooth, rng, noise=0, **traits), traits["inputs"]
    k, share, common = rng.integers(2, 6), rng.uniform(0, 0.7), case.function
    own, offsets = [gp_draw(rng, d) for _ in range(k)], rng.normal(size=k)

    def f(X):
        by_level = np.array([g(X[:, :d]) for g in own]) * share + offsets[:, None]
        return common(X[:, :d]) + by_level[X[:, d].round().astype(int), np.arange(len(X))]

    X, Z = (np.c_[U, rng.permutation(len(U)) % k] for U in (case.X, case.X_test))
    return Case(X, rng.normal(f(X), noise), Z, f(Z), rng.normal(f(Z), noise), f, [d])


def two_fidelities(rng, inputs, rows_per_input, design, noise):
    """Three cheap rows for each true one, from a model that may be close or useless."""
    case = sampled(any_continuous(rng), rng, inputs, max(rows_per_input // 3, 3), design, noise)
    bias, size, scale = gp_draw(rng, inputs), log_uniform(rng, 0.03, 2), rng.uniform(0.5, 1.5)
    U = latin(rng, 3 * len(case.y), inputs)
    case.fidelity = np.repeat([1, 0], [len(case.y), len(U)])
    case.X, case.y = np.r_[case.X, U], np.r_[case.y, scale * case.function(U) + size * bias(U)]
    return case


def swept_design(rng, d, kind):
    """At most about 130 rows. Levels are even, unless `kind` says otherwise."""

    def levels(k):
        if kind == "logarithmic" and rng.random() < 0.7:
            return (np.geomspace(1, ratio := log_uniform(rng, 8, 200), k) - 1) / (ratio - 1)
        steps = rng.uniform(0.3, 1, k - 1) if kind == "uneven" else np.ones(k - 1)
        return np.r_[0, steps.cumsum() / steps.sum()]

    if kind == "one_at_a_time":
        base, k = rng.choice([0, 0.5, 0.5, 0.5], d), rng.choice([3, 5, 7, 9], d)
        lines = [np.where(np.arange(d) == j, levels(k[j])[:, None], base) for j in range(d)]
        return np.unique(np.vstack(lines).round(12), axis=0)
    counts = np.full(d, 2) if kind == "two_levels" else rng.choice([2, 3, 3, 3, 4, 4, 5, 6, 8], d)
    if kind == "layers" or (kind != "two_levels" and rng.random() < 0.4):
        counts[0] = rng.integers(12, 26)
    U = np.stack(np.meshgrid(*map(levels, counts)), axis=-1).reshape(-1, d)
    U = U[rng.permutation(len(U))[:120]]
    if kind == "jittered":
        U = np.abs(U + rng.normal(0, log_uniform(rng, 0.001, 0.01), U.shape))
    return np.vstack([U, rng.random((rng.integers(1, 7) * (kind == "extra_rows"), d))])


SWEEPS = ["even", "layers", "uneven", "logarithmic", "jittered", "extra_rows"]
SWEEPS += ["one_at_a_time", "two_levels"]


def swept(kind):
    def family(rng, inputs, noise, **_):
        d = 2 + inputs % 3 + (kind == "two_levels")
        names = ["smooth", "matern52", "additive", "ridge", "exponential", "polynomial"]
        f = standardized(FUNCTIONS[rng.choice([*names, "power_law"])](rng, d), rng, d)
        X, X_test = swept_design(rng, d, kind), rng.random((_TEST_ROWS, d))
        y, y_test = (rng.normal(f(U), noise) for U in (X, X_test))
        return Case(X, y, X_test, f(X_test), y_test, f)

    return family


def cheap_runs(flaw):
    """As `two_fidelities`, with a close cheap model whose runs have this `flaw`, or none."""

    def family(rng, inputs, rows_per_input, design, noise):
        case = sampled(any_continuous(rng), rng, inputs, rows_per_input // 2, design, noise)
        bias, size, scale = gp_draw(rng, inputs), log_uniform(rng, 0.02, 0.4), rng.uniform(0.5, 1.5)
        U = latin(rng, rng.integers(2, 6) if flaw == "few" else 3 * len(case.y), inputs)
        if flaw == "held":
            U[:, 0] = rng.random()
        elif flaw == "partial":
            U[:, :2] *= rng.uniform(0.3, 0.6)
        y = scale * case.function(U) + size * bias(U)
        if flaw == "unrelated":
            y = any_continuous(rng)(rng, inputs)(U)
        elif flaw == "misleading":  # right on one side of a plane, and upside down on the other
            y *= np.tanh(10 * plane(rng, inputs)(U))
        elif flaw == "noisy":
            y = rng.normal(y, log_uniform(rng, 0.1, 1))
        case.fidelity = np.repeat([1, 0], [len(case.y), len(U)])
        case.X, case.y = np.r_[case.X, U], np.r_[case.y, y]
        return case

    return family


FAMILIES = {name: of_function(maker) for name, maker in FUNCTIONS.items()} | {
    f.__name__: f
    for f in (outliers, sentinels, heavy_tails, heteroscedastic)
    + (constant_columns, categories, two_fidelities)
}
FAMILIES |= {f"sweep_{kind}": swept(kind) for kind in SWEEPS}
_FLAWS = ["good", "unrelated", "misleading", "noisy", "held", "partial", "few"]
FAMILIES |= {f"cheap_{flaw}": cheap_runs(flaw) for flaw in _FLAWS}


def predictions(case, name, arguments):
    import sklearn_surrogates as ss

    model = getattr(ss, name or ("Kriging" if case.fidelity is None else "CoKriging"))(**arguments)
    X, y, Z, more = case.X, case.y, case.X_test, {}
    if "random_state" in model.get_params() and "random_state" not in arguments:
        model.set_params(random_state=0)
    if case.fidelity is not None and "fidelity" in inspect.signature(model.fit).parameters:
        more["fidelity"] = case.fidelity
    elif case.fidelity is not None:
        X, y = X[case.fidelity == 1], y[case.fidelity == 1]
    if case.categories and "categorical_features" in model.get_params():
        model.set_params(categorical_features=case.categories)
    elif case.categories:
        codes = np.unique(X[:, -1])
        X, Z = (np.c_[A[:, :-1], A[:, -1:] == codes] for A in (X, Z))
    if name == "GradientEnhancedKriging" and not case.categories:
        steps, f = 1e-6 * np.eye(X.shape[1]), case.function
        more["gradients"] = np.column_stack([(f(X + h) - f(X - h)) / 2e-6 for h in steps])
    return model.fit(X, y, **more).predict(Z, return_std=True)


def scores(mean, std, truth, observed):
    """Errors are against the truth; the band is judged on new observations, as `std` means it."""
    spread = truth.std()
    std = np.maximum(std, _FLOOR * spread)
    z = np.abs(observed - mean) / std
    errors = {
        "log_rmse": np.sqrt(np.mean((mean - truth) ** 2)),
        "log_mae": np.mean(np.abs(mean - truth)),
        # Gneiting and Raftery's CRPS of a normal forecast, and their score of its 95 % interval.
        "log_crps": np.mean(std * (z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - np.pi**-0.5)),
        "log_interval": np.mean(std * (2 * _Z95 + 2 / 0.05 * np.maximum(z - _Z95, 0))),
    }
    coverage = np.mean(z <= _Z95)
    return {key: np.log10(np.maximum(error / spread, _FLOOR)) for key, error in errors.items()} | {
        "coverage_gap": abs(coverage - 0.95),
        "log_worst_z": np.log10(np.maximum(z.max(), 1)),
        "coverage": coverage,
    }


def solve(case, name, arguments):
    return scores(*predictions(case, name, arguments), case.truth, case.y_test)
