"""
Six regressors on noisy data
============================

``Kriging``, ``RBFRegressor``, ``MLSRegressor``, ``SupportVectorRegressor``,
``PolynomialRegressor`` and ``SurrogateEnsemble``, each with its defaults and its own error band.
"""

import matplotlib.pyplot as plt
import numpy as np

import sklearn_surrogates as ss
from sklearn_surrogates.problems import forrester

X, line = np.linspace(0, 1, 31)[:, None], np.linspace(0, 1, 200)[:, None]
y = forrester.evaluate(X) + np.random.default_rng(1).normal(size=len(X))
models = [
    ss.Kriging(),
    ss.RBFRegressor(),
    ss.MLSRegressor(),
    ss.SupportVectorRegressor(),
    ss.PolynomialRegressor(),
    ss.SurrogateEnsemble(),
]

_, axes = plt.subplots(2, 3, figsize=(11, 6), sharey=True, layout="constrained")
for ax, model in zip(axes.flat, models):
    ax.plot(line, forrester.evaluate(line), "k:", label="truth")
    ss.plot.slices(model.fit(X, y), ax=ax)
    ax.set_title(type(model).__name__)
plt.show()
