"""
Space mapping
=============

A cheap model puts a resonance at the wrong frequency. ``SpaceMapping`` moves its input to fit six
expensive runs, which no correction of the output can do.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import ScaledSurrogate, SpaceMapping, plot


def cheap(X):
    return 1 / (1 + ((X[:, 0] - 50) / 6) ** 2)


def expensive(X):
    return 1.2 * cheap(0.95 * X - 4)


X, line = np.linspace(30, 80, 6)[:, None], np.linspace(30, 80, 200)[:, None]
_, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for ax, model in zip(axes, [ScaledSurrogate(cheap), SpaceMapping(cheap)]):
    ax.plot(line, expensive(line), "k:", label="truth")
    plot.slices(model.fit(X, expensive(X)), ax=ax)
    ax.set_title(type(model).__name__)
plt.show()
