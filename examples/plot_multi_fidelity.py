"""
Cheap runs help expensive ones
==============================

Four expensive runs say little alone. ``CoKriging`` joins them with eleven cheap runs, and
``ScaledSurrogate`` corrects the cheap function itself.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import CoKriging, Kriging, ScaledSurrogate, plot
from sklearn_surrogates.problems import forrester, forrester_cheap
from sklearn_surrogates.sampling import space_filling_subset

cheap = np.linspace(0, 1, 11)[:, None]
dear = cheap[space_filling_subset(cheap, 4)]
y_cheap, y_dear = forrester_cheap.evaluate(cheap), forrester.evaluate(dear)
models = [
    Kriging().fit(dear, y_dear),
    CoKriging().fit(np.r_[cheap, dear], np.r_[y_cheap, y_dear], fidelity=[0] * 11 + [1] * 4),
    ScaledSurrogate(forrester_cheap.evaluate).fit(dear, y_dear),
]

line = np.linspace(0, 1, 200)[:, None]
_, axes = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
for ax, model in zip(axes, models):
    ax.plot(line, forrester.evaluate(line), "k:", label="truth")
    plot.slices(model, ax=ax)
    ax.set_title(type(model).__name__)
plt.show()
