"""Show that a change alters no search: python benchmarks/same_points.py REVISION

Every optimizer runs the same studies here and at the git revision. Each asked point, and the
counts of refits, must agree to the last bit.
"""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

PROJECT = Path(__file__).resolve().parents[1]
BOX = [(-2, 2), (0, 3), (0, 1)]


def bowl(x):
    a, b, c = (x["a"], x["n"] / 3, np.log10(x["t"])) if isinstance(x, dict) else x
    return np.cosh(a - 0.5) + (b - 1) ** 2 + 0.3 * a * b + np.sin(5 * c)


def studies():
    """Names to an optimizer, its function and the size of its batches."""
    import sklearn_surrogates as ss
    from sklearn_surrogates import optimize as o

    def constrained(x):
        y = None if x[1] > 2.5 else bowl(x)
        return {"y": y, "constraints": [0.7 - x[0]], "equalities": [x[2] - x[1] / 3]}

    def with_slopes(x):
        return {
            "y": bowl(x),
            "gradients": [(bowl(x + h) - bowl(x)) / 1e-7 for h in np.eye(3) / 1e7],
        }

    named = {"a": (-2, 2), "n": o.Integer(0, 9), "t": o.Real(0.1, 10, log=True)}
    settings = {
        "plain": ({}, bowl, 1),
        "batches": ({}, bowl, 3),
        "constraints": ({"n_constraints": 1, "n_equalities": 1}, constrained, 1),
        "known": ({"known_constraints": lambda x: x.sum() - 2}, bowl, 1),
        "noise": ({"noisy": True}, lambda x: bowl(x) + np.sin(1e5 * x.sum()) / 20, 1),
        "gradients": ({}, with_slopes, 1),
        "named": ({"bounds": named}, bowl, 2),
    }
    single = [o.EGO, o.KrigingGradient, o.KnowledgeGradient, o.ActiveSubspaceKG, o.TrustRegion]
    cases = {(c, name): setting for c in [*single, o.TRMUMS] for name, setting in settings.items()}
    special = [
        *[(o.EGO, {"infill": name}) for name in ("pi", "goal_seeking", "one_stage_ei")],
        *[(o.EGO, {"refit": name}) for name in ("tr-mums", "l-mums", o.ChiSquareRefit())],
        (o.EGO, {"surrogate": ss.RBFRegressor(), "batch": "optima"}),
        (o.KrigingGradient, {"local_model": "global", "infill_search": "swarm"}),
        (o.KrigingGradient, {"bounds": named | {"alloy": o.Categorical(["al", "ti"])}}),
        (o.TRMUMS, {"low_fidelity": np.sum, "scaling": "multiplicative"}),
        (o.TRMUMS, {"low_fidelity": np.sum, "correction": "second_order"}),
    ]
    cases |= {(c, f"special {i}"): (options, bowl, 2) for i, (c, options) in enumerate(special)}
    for infill in ("ehvi", "ei", "pi"):
        cases[o.MultiObjectiveEGO, infill] = {"infill": infill}, lambda x: [bowl(x), x @ x], 2
    cases[o.KrigingGradient, "long"] = {}, bowl, 1
    for (cls, name), (options, fun, size) in cases.items():
        optimizer = cls(**{"bounds": BOX, "random_state": 1} | options)
        yield f"{cls.__name__}, {name}", optimizer, fun, size


def record(path):
    found = {}
    for name, optimizer, fun, size in studies():
        converged = []
        for _ in range((80 if "long" in name else 18) // size):
            for x in optimizer.ask(size):
                told = fun(x)
                optimizer.tell(x, **told if isinstance(told, dict) else {"y": told})
            converged.append(optimizer.converged)
        result = optimizer.result()
        columns = {key: column.tolist() for key, column in result.history.items()}
        found[name] = repr(
            [columns, converged, result.x, result.n_refits, result.n_likelihood_evals]
        )
    Path(path).write_bytes(pickle.dumps(found))


def compare(revision):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", revision], cwd=PROJECT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        found = []
        for tree in (folder, PROJECT):
            command = [sys.executable, __file__, "--record", f"{folder}/found"]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tree)}, check=True)
            found.append(pickle.loads(Path(folder, "found").read_bytes()))
    differing = [name for name in found[0] if found[0][name] != found[1][name]]
    print(*differing, f"{len(differing)} of {len(found[0])} studies differ", sep="\n")
    return bool(differing)


if __name__ == "__main__":
    sys.exit(record(sys.argv[2]) if sys.argv[1] == "--record" else compare(sys.argv[1]))
