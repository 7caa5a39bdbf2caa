"""
The last digits of an optimum
=============================

``KrigingGradient``, which ``minimize`` runs, adds local steps to the global ones of ``EGO``.
"""

import matplotlib.pyplot as plt

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import minimize
from sklearn_surrogates.problems import bird

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, method in zip(axes, ["ego", "kriging_gradient"]):
    result = minimize(bird, bird.bounds, max_evals=40, method=method, random_state=1)
    plot.convergence(result, optimum=bird.optimum, ax=ax).set_title(method)
plt.show()
