"""The optimizers and the small problems that the tests of the shared interface use."""

import numpy as np
from helpers import PAPER
from scipy.stats import norm

from sklearn_surrogates import Kriging, optimize

SQUARE = [(-2.0, 2.0), (0.0, 3.0)]
SINGLE = [
    optimize.EGO,
    optimize.KrigingGradient,
    optimize.KnowledgeGradient,
    optimize.ActiveSubspaceKG,
    optimize.TrustRegion,
    optimize.TRMUMS,
]
EVERY = [*SINGLE, optimize.MultiObjectiveEGO]
WITH_CATEGORIES = [
    optimize.EGO,
    optimize.KrigingGradient,
    optimize.KnowledgeGradient,
    optimize.MultiObjectiveEGO,
]


def bowl(x):
    """Its minimum is 1, at (0.5, 1)."""
    a, b = (x["a"], x["b"]) if isinstance(x, dict) else x
    return float(np.cosh(a - 0.5) + (b - 1) ** 2 + 0.3 * (a - 0.5) * (b - 1))


def cheap_bowl(x):
    a, b = (x["a"], x["b"]) if isinstance(x, dict) else x
    return 0.7 * a * a + (b - 1.2) ** 2


def decay(x):
    return x[1] * np.exp(-x[0] * np.linspace(0, 1, 6))


def panel(x):
    mass = x["skin"] + x.get("ribs", 5) / 4
    return {"y": mass, "constraints": {"sag": 2 - mass}, "extras": {"job": "a"}}


PANEL = {
    "kind": optimize.Categorical(["plain", "ribbed"]),
    "skin": optimize.Ordinal([0.5, 1, 2, 4], log=True),
    "ribs": optimize.Integer(1, 9, when={"kind": "ribbed"}),
}
# Studies that are more than a search of a box: how each starts, and what it runs.
JOBS = {
    "calibration": (lambda: make(optimize.Calibration, observed=decay([1, 2]), sigma=0.1), decay),
    "sampling": (
        lambda: make(optimize.AdaptiveSampling, distributions=[norm(0, 0.4), norm(1.5, 0.3)]),
        decay,
    ),
    "costs": (
        lambda: make(optimize.KrigingGradient, costs=[1, 10]),
        lambda x, fidelity: bowl(x) + (1 - fidelity) * x[0] / 5,
    ),
    "limits": (
        lambda: make(optimize.EGO, objective="mass", limits={"sag": (1, 2)}),
        lambda x: {"mass": bowl(x), "sag": x[1], "job": "a"},
    ),
    "robust": (
        lambda: make(optimize.RobustDesign, {"a": (-2, 2)}, inputs={"b": norm(1, 0.3)}),
        bowl,
    ),
    "conditions": (lambda: make(optimize.KrigingGradient, PANEL, n_constraints=1), panel),
}


def make(cls, bounds=SQUARE, **options):
    if cls is optimize.TRMUMS and bounds is SQUARE:
        options.setdefault("low_fidelity", cheap_bowl)
    return cls(bounds, **{"random_state": 0} | options)


def objectives(cls, y):
    """`y` as `cls` wants it. Twice the same objective has the same optimum."""
    return [y, 2 * y] if cls is optimize.MultiObjectiveEGO else y


def best(result):
    return float(np.ravel(result.fun)[0])


def below(target, least=0):
    """A callback that ends a study at `target`, since more runs cannot make its best worse.

    The method must first have chosen three points of its own, and `least` runs must be told.
    """

    def reached(result):
        chosen = np.sum(result.history["step"] != "initial")
        return bool(
            chosen >= 3 and result.nfev >= least and result.success and best(result) < target
        )

    return reached


def first_x(result):
    several = np.ndim(result.fun) > 0
    return result.x[0] if several else result.x


def points_of(result):
    return np.column_stack([result.history[name] for name in result.variables])


def first_objective(result):
    return result.history.get("y", result.history.get("y0"))


def fixed(length_scale=0.12, **options):
    """Kriging with nothing to search, so that a test can fit the very model that a study does."""
    return Kriging(**PAPER | {"optimizer": None, "length_scale": length_scale} | options)


def expected_improvement(mean, std, best, weight=0.5):
    z = (best - mean) / std
    return 2 * std * (weight * z * norm.cdf(z) + (1 - weight) * norm.pdf(z))
