"""A user's own functions and subclasses. Sample pickles name them, so none may be renamed.

It imports under every release, so it uses only what the first one had.
"""

import numpy as np

from sklearn_surrogates import Kriging, RBFRegressor, optimize

SQUARE = [(-2.0, 2.0), (0.0, 3.0)]
MIXED = {
    "rate": optimize.Real(1e-3, 1, log=True),
    "ribs": optimize.Integer(1, 9),
    "alloy": optimize.Categorical(["ti", "al"]),
}


def hill(X):
    return np.sin(3 * X[:, 0]) + np.cos(2 * X[:, 0] * X[:, 1]) + X[:, 1]


def hill_gradient(X):
    x, y = X.T
    bend = -2 * np.sin(2 * x * y)
    return np.column_stack([3 * np.cos(3 * x) + bend * y, bend * x + 1])


def cheap_hill(X):
    return 0.8 * hill(np.asarray(X) + 0.05) + 1


def cost(x):
    a, b = (x["a"], x["b"]) if isinstance(x, dict) else x
    return float(np.cosh(a - 0.5) + (b - 1) ** 2 + 0.3 * (a - 0.5) * (b - 1))


def cheap_cost(x):
    return 0.7 * x[0] ** 2 + (x[1] - 1.2) ** 2 + 1


def too_heavy(x):
    return [x[0] + x[1] - 4]


def noisy_cost(x):
    return cost(x) + 0.05 * np.sin(1e4 * x[0])


def constrained_cost(x):
    return {"y": cost(x), "constraints": [x[0] - 0.4]}


def cost_on_a_line(x):
    return {"y": cost(x), "equalities": [x[0] + x[1] - 1]}


def cost_that_fails(x):
    return np.nan if x[0] < -1 else cost(x)


def cost_with_gradient(x):
    a, b = x[0] - 0.5, x[1] - 1
    return {"y": cost(x), "gradients": [np.sinh(a) + 0.3 * b, 2 * b + 0.3 * a]}


def cost_at_fidelity(x, fidelity):
    return cost(x) + (1 - fidelity) * x[0] / 5


def mixed_cost(x):
    return np.log(x["rate"]) ** 2 + x["ribs"] + (x["alloy"] == "ti")


def two_costs(x):
    return [cost(x), cheap_cost(x)]


def cooling(x):
    return x[1] * np.exp(-x[0] * np.linspace(0, 1, 6))


class LabelledKriging(Kriging):
    def fit(self, X, y):
        self.label_ = "mine"
        return super().fit(X, y)


class ShiftedRBF(RBFRegressor):
    def __init__(self, shift=1.0):
        super().__init__(basis="cubic")
        self.shift = shift

    def fit(self, X, y):
        return super().fit(X, y + self.shift)


class LabelledEGO(optimize.EGO):
    def __init__(self, bounds, label="mine", **options):
        super().__init__(bounds, **options)
        self.label = label


class Optimism(optimize.InfillCriterion):
    def __init__(self, n_std):
        self.n_std = n_std

    def log_utility(self, mean, std, best):
        return self.n_std * std - mean, -np.ones_like(mean), np.full_like(std, self.n_std)


class EveryFewRuns(optimize.RefitPolicy):
    def __init__(self, gap):
        self.gap = gap

    def decide(self, evidence):
        return "global" if evidence.n_runs >= evidence.n_runs_at_search + self.gap else "none"
