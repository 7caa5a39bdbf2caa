"""
Gradients and Hessians
======================

``GradientEnhancedKriging`` of three runs: with values alone, with their gradients, and with their
Hessians too.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import GradientEnhancedKriging, plot
from sklearn_surrogates.problems import forrester

f, X, h = forrester.evaluate, np.array([[0.0], [0.5], [1.0]]), 1e-4
gradients = ((f(X + h) - f(X - h)) / (2 * h)).reshape(3, 1)
hessians = ((f(X + h) - 2 * f(X) + f(X - h)) / h**2).reshape(3, 1, 1)
cases = {"values": [], "gradients": [gradients], "Hessians": [gradients, hessians]}

line = np.linspace(0, 1, 200)[:, None]
_, axes = plt.subplots(1, 3, figsize=(11, 3.5), sharey=True, layout="constrained")
for ax, (title, derivatives) in zip(axes, cases.items()):
    ax.plot(line, f(line), "k:", label="truth")
    plot.slices(GradientEnhancedKriging().fit(X, f(X), *derivatives), ax=ax)
    ax.set_title(f"with {title}")
plt.show()
