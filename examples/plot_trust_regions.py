"""
Trust regions, with and without a cheap model
=============================================

An engine is tuned from an infeasible start. ``TRMUMS`` corrects a quadratic fit to earlier samples
as it goes; ``TrustRegion`` has only its own runs.
"""

import matplotlib.pyplot as plt

from sklearn_surrogates import PolynomialRegressor, plot
from sklearn_surrogates.optimize import TRMUMS, TrustRegion
from sklearn_surrogates.problems import engine
from sklearn_surrogates.sampling import latin_hypercube

# Beside the power, the engine gives by how much it breaks each of nine rules.
rules = ["length", "height", "valves", "intake", "exhaust", "mach", "knock", "speed", "fuel"]


def simulate(x):
    return dict(zip(["power", *rules], engine.evaluate([x])[0]))


X = latin_hypercube(25, engine.bounds, random_state=0)
cheap = PolynomialRegressor(2).fit(X, engine.evaluate(X))  # the objective, then each limit
goal = {"objective": "power", "maximize": True, "limits": dict.fromkeys(rules, (None, 0))}
options = {**goal, "x0": engine.x0, "random_state": 0}
optimizers = [
    TRMUMS(engine.bounds, low_fidelity=cheap, **options),
    TrustRegion(engine.bounds, **options),
]

_, axes = plt.subplots(2, 2, figsize=(10, 8), layout="constrained")
for (left, right), optimizer in zip(axes, optimizers):
    result = optimizer.run(simulate, max_evals=20)
    plot.convergence(result, ax=left).set_title(
        f"{type(optimizer).__name__}: {result.fun:.2f} kW/L"
    )
    plot.trust_region(result, ax=right)
plt.show()
