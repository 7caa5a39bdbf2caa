"""Write samples of the present pickle format, each with what it answers now.

Use the dependencies of .ci/oldest.txt, so that every supported NumPy and scikit-learn reads them:

    PYTHONPATH=tests python tests/data/write_pickles.py

The samples of a released format are never written again. Those of format 0 are from commit 6d8a037.
"""

import pickle
from pathlib import Path

import numpy as np
from helpers import REGRESSORS, cube, seeded, wave, wave_gradient
from optimizers import EVERY, JOBS, bowl, make, objectives
from scipy import stats
from scipy.optimize import LinearConstraint

import sklearn_surrogates as ss
from sklearn_surrogates import optimize
from sklearn_surrogates._utils.compat import PICKLE_VERSION
from sklearn_surrogates.inspection import propagate

FOLDER = Path(__file__).parent / f"pickles_v{PICKLE_VERSION}"


def save(name, item, **answers):
    (FOLDER / f"{name}.pickle").write_bytes(pickle.dumps((item, answers), 4))


def write_models():
    X, Z = cube(14), cube(5, seed=1)
    for cls in REGRESSORS:
        more = {}
        if cls is ss.GradientEnhancedKriging:
            more = {"gradients": wave_gradient(X)}
        if cls in (ss.CoKriging, ss.ScaledSurrogate, ss.SpaceMapping):
            more = {"fidelity": 1 * (np.arange(14) % 3 == 0)}
        y = wave(X) + 0.05 * np.sin(40 * X[:, 1]) + more.get("fidelity", 0) * X[:, 0]
        model = seeded(cls).fit(X, y, **more)
        mean, std = model.predict(Z, return_std=True)
        answers = {"gradient": model.predict_gradient(Z), "held_out": model.leave_one_out()[0]}
        save(cls.__name__, model, X=X, y=y, more=more, Z=Z, mean=mean, std=std, **answers)


def write_optimizers():
    for cls in EVERY:
        optimizer = make(cls, n_constraints=1, known_constraints=LinearConstraint([[1, 1]], ub=4))
        for _ in range(10):
            x = optimizer.ask()
            optimizer.tell(x, objectives(cls, bowl(x)), constraints=[x[0] - 1.5])
        pending, result = optimizer.ask(), optimizer.result()
        save(cls.__name__, optimizer, pending=pending, fun=result.fun, history=dict(result.history))


def write_result():
    bounds = {
        "rate": optimize.Real(1e-3, 1, log=True),
        "ribs": optimize.Integer(1, 9),
        "alloy": optimize.Categorical(["ti", "al"]),
    }
    optimizer = make(optimize.EGO, bounds)
    result = optimizer.run(lambda x: np.log(x["rate"]) ** 2 + x["ribs"] + (x["alloy"] == "ti"), 10)
    points = optimizer.ask(3)
    mean = result.surrogate.predict(points)
    save("result", result, x=result.x, fun=result.fun, points=points, mean=mean)


def write_shapes():
    """Models with the parts that plain data does not bring out."""
    X, Z, rng = cube(60), cube(5, seed=1), np.random.default_rng(0)
    wide, far = rng.random((60, 6)), rng.random((5, 6))
    widest, farthest = rng.random((45, 18)) - 0.5, rng.random((5, 18)) - 0.5
    cases = {
        "directions": (ss.Kriging, wide, np.sin(2 * wide @ [1, -1, 1, 1, -1, 1]), far),
        "front": (ss.Kriging, X, wave(X) + 3 * (X[:, 0] - X[:, 1] > 0.1), Z),
        "pairs": (ss.Kriging, widest, (widest[:, :2] * widest[:, 9:11]).sum(axis=1), farthest),
        "uneven": (ss.Kriging, X, X[:, 1] + rng.normal(0, np.exp(-6 * X[:, 0])), Z),
        "outlier": (ss.Kriging, X, wave(X) + 5 * (np.arange(60) == 7), Z),
        "curve": (ss.FieldSurrogate, X[:20], np.exp(-np.outer(wave(X[:20]), range(9)) / 9), Z),
    }
    for name, (cls, inputs, y, tests) in cases.items():
        model = seeded(cls).fit(inputs, y)
        mean, std = model.predict(tests, return_std=True)
        save(f"shape_{name}", model, Z=tests, mean=mean, std=std)
    found = propagate(model, [stats.uniform()] * 2, 1.0, "max", n_samples=64)
    save("Propagation", found, text=repr(found), median=found.quantile(0.5))


def write_jobs():
    for name, (start, simulate) in JOBS.items():
        optimizer = start()
        optimizer.run(simulate, 12)
        optimizer.discard(2)
        result = optimizer.run(simulate, 15)
        point = optimizer.ask()
        save(
            f"job_{name}",
            optimizer,
            result=result,
            point=point,
            mean=result.surrogate.predict([point]),
        )


if __name__ == "__main__":
    FOLDER.mkdir()
    write_models()
    write_optimizers()
    write_result()
    write_shapes()
    write_jobs()
