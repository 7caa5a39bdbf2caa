"""Draws overview.png, the picture of the README. It needs the extra "doc"."""

import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import Kriging, plot
from sklearn_surrogates.problems import forrester

here = Path(__file__).parent
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")

X, line = np.linspace(0, 1, 8)[:, None], np.linspace(0, 1, 200)[:, None]
left.plot(line, forrester.evaluate(line), "k:", label="truth")
plot.slices(Kriging().fit(X, forrester.evaluate(X)), ax=left)
left.set_title("Kriging of eight runs")

wing = runpy.run_path(str(here.parent / "examples" / "wing.py"))
plot.convergence(wing["optimize_wing"](random_state=0), ax=right)
right.set(title="The wing in 100 runs", ylabel="fuel burn, kg")
figure.savefig(here / "overview.png", dpi=90)
