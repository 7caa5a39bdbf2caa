"""Other libraries behind two small interfaces, each with the settings that its manual advises.

A fitter takes (X, y, noisy) to a function that gives mean and std. A searcher takes a function of
one point, which returns the objective and then the constraints, with its sizes and a seed.
"""

from importlib.util import find_spec

import numpy as np
from scipy import optimize
from scipy.stats import qmc

from sklearn_surrogates import Kriging
from sklearn_surrogates.optimize import minimize


def fit_ours(X, y, noisy):
    model = Kriging(random_state=0).fit(X, y)
    return lambda Z: model.predict(Z, return_std=True)


def fit_smt(X, y, noisy):
    from smt.surrogate_models import KRG

    return smt_predictor(KRG(eval_noise=noisy, print_global=False), X, y)


def smt_predictor(model, X, y):
    model.set_training_values(X, y)
    model.train()
    return lambda Z: np.hstack([model.predict_values(Z), model.predict_variances(Z) ** 0.5]).T


def fit_egobox(X, y, noisy):
    import egobox

    model = egobox.Gpx.builder(seed=0).fit(X, y)
    return lambda Z: np.reshape([model.predict(Z), model.predict_var(Z) ** 0.5], (2, -1))


def fit_libkriging(X, y, noisy):
    import pylibkriging

    options = {"normalize": True, "noise": "nugget" if noisy else None}
    model = pylibkriging.Kriging(y, X.copy("F"), "matern5_2", **options)
    return lambda Z: np.reshape(model.predict(Z.copy("F"), True, False, False)[:2], (2, -1))


def search_ours(outputs, d, n_constraints, budget, seed):
    def fun(x):
        y, *constraints = outputs(x)
        return {"y": y, "constraints": constraints}

    minimize(fun, [(0, 1)] * d, max_evals=budget, n_constraints=n_constraints, random_state=seed)


def n_initial(d):
    return max(2 * d + 2, 10)


def optuna_study(objective, d, budget, seed, directions=("minimize",), constraints=None):
    import optuna

    optuna.logging.disable_default_handler()
    sampler = optuna.samplers.GPSampler(
        seed=seed,
        n_startup_trials=n_initial(d),
        deterministic_objective=True,
        constraints_func=constraints,
    )
    study = optuna.create_study(sampler=sampler, directions=directions)
    study.optimize(lambda t: objective([t.suggest_float(str(j), 0, 1) for j in range(d)]), budget)
    return study


def search_optuna(outputs, d, n_constraints, budget, seed):
    seen = []

    def objective(x):
        seen.append(outputs(x))
        return seen[-1][0]

    constraints = (lambda trial: seen[trial.number][1:].tolist()) if n_constraints else None
    optuna_study(objective, d, budget, seed, constraints=constraints)


def search_egobox(outputs, d, n_constraints, budget, seed):
    import egobox

    design = qmc.LatinHypercube(d, rng=seed).random(n_initial(d))
    egor = egobox.Egor(d * [[0.0, 1.0]], x_doe=design, n_cstr=n_constraints)
    egor.minimize(
        lambda X: np.vstack(list(map(outputs, X))), seed=seed, max_iters=budget - len(design)
    )


def search_cobyqa(outputs, d, n_constraints, budget, seed):
    """SciPy's local solver, started again from a random point whenever it ends."""
    rng, known = np.random.default_rng(seed), {}

    def once(x):
        key = tuple(np.clip(x, 0, 1))
        known[key] = known[key] if key in known else outputs(key)
        return known[key]

    limits = (
        optimize.NonlinearConstraint(lambda x: once(x)[1:], -np.inf, 0) if n_constraints else ()
    )
    settings = {"method": "COBYQA", "bounds": d * [(0, 1)], "constraints": limits}
    while (left := budget - len(known)) > 0:
        options = {"initial_tr_radius": 0.25, "maxfev": left}
        optimize.minimize(lambda x: once(x)[0], rng.random(d), options=options, **settings)


def installed(contenders):
    """The contenders whose package is here; the others are named."""
    for name, (package, _) in contenders.items():
        if not find_spec(package):
            print(f"{name} is not installed, and is left out. The extra 'peers' installs it.")
    return {name: call for name, (package, call) in contenders.items() if find_spec(package)}


FITTERS = {
    "ours": ("sklearn_surrogates", fit_ours),
    "SMT": ("smt", fit_smt),
    "egobox": ("egobox", fit_egobox),
    "libKriging": ("pylibkriging", fit_libkriging),
}
SEARCHERS = {
    "ours": ("sklearn_surrogates", search_ours),
    "Optuna": ("optuna", search_optuna),
    "egobox": ("egobox", search_egobox),
    "COBYQA": ("scipy", search_cobyqa),
}
