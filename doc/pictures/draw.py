"""Draws the pictures of the manual, each from the snippets above it. It needs the extra "doc"."""

import os
import re
import runpy
import sys
import tempfile
from pathlib import Path
from textwrap import dedent

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import Kriging, plot
from sklearn_surrogates.problems import forrester

HERE = Path(__file__).resolve().parent
PARTS = re.compile(
    r"^\.\. (?:code-block:: python\n((?:\n|   .*\n)+)|image:: pictures/(\w+\.png))", re.MULTILINE
)


def overview():
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
    X, line = np.linspace(0, 1, 8)[:, None], np.linspace(0, 1, 200)[:, None]
    left.plot(line, forrester.evaluate(line), "k:", label="truth")
    plot.slices(Kriging().fit(X, forrester.evaluate(X)), ax=left)
    left.set_title("Kriging of eight runs")
    wing = runpy.run_path(str(HERE.parents[1] / "examples" / "wing.py"))
    plot.convergence(wing["optimize_wing"](random_state=0), ax=right)
    right.set(title="The wing in 100 runs", ylabel="fuel burn, kg")
    figure.savefig(HERE / "overview.png", dpi=90)


def pictures_of(page):
    """An image is the last figure that the snippets before it have drawn."""
    parts, names = PARTS.findall(page.read_text(encoding="utf-8")), {"__name__": "page"}
    while parts and not parts[-1][1]:
        parts.pop()
    for code, picture in parts:
        exec(dedent(code), names)
        if picture:
            plt.savefig(HERE / picture, dpi=80)
            plt.close("all")


if __name__ == "__main__":
    for name in sys.argv[1:] or [page.stem for page in HERE.parent.glob("*.rst")]:
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            overview() if name == "index" else pictures_of(HERE.parent / f"{name}.rst")
            os.chdir(HERE)
