"""
An active subspace
==================

A function of ten inputs that changes along one direction only. ``ActiveSubspace`` finds that
direction, and ``ActiveSubspaceKG`` searches along it.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import ActiveSubspace, plot
from sklearn_surrogates.optimize import ActiveSubspaceKG
from sklearn_surrogates.sampling import latin_hypercube

bounds, direction = [(-1, 1)] * 10, 0.7 ** np.arange(10)


def drag(X):
    return np.exp(X @ direction) - 2 * X @ direction


X = latin_hypercube(80, bounds, random_state=0)
subspace = ActiveSubspace(threshold=0.05).fit(X, drag(X))
result = ActiveSubspaceKG(bounds, random_state=1).run(drag, max_evals=45)

_, axes = plt.subplots(1, 3, figsize=(12, 3.5), layout="constrained")
plot.subspace_eigenvalues(subspace, ax=axes[0])
plot.subspace_summary(subspace, X, drag(X), ax=axes[1])
plot.convergence(result, optimum=2 - 2 * np.log(2), ax=axes[2])
plt.show()
