"""Write the pickles beside this file, each with what the release that wrote it answered.

They are of format 0, from commit 6d8a037. With that commit checked out in RELEASE, and the
dependencies of .ci/oldest.txt, so that every supported NumPy and scikit-learn can read them:

    PYTHONPATH=RELEASE:tests python tests/data/pickles_v0/write.py

Never write them again with later code. A new format gets a folder of its own.
"""

import pickle
from pathlib import Path

import numpy as np
from helpers import REGRESSORS, cube, seeded, wave, wave_gradient
from optimizers import EVERY, bowl, make, objectives
from scipy.optimize import LinearConstraint

import sklearn_surrogates as ss
from sklearn_surrogates import optimize


def save(name, item, **answers):
    (Path(__file__).parent / f"{name}.pickle").write_bytes(pickle.dumps((item, answers), 4))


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


if __name__ == "__main__":
    write_models()
    write_optimizers()
    write_result()
