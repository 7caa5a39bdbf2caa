"""
A study of an external program
==============================

The simulator is a program that reads a file and prints its results. Each run has a folder of its
own, and a journal keeps every run: start the same script again with the same journal, and it goes
on where it stopped.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import Categorical, Integer, Real, minimize

SOLVER = """
import json, sys
x = json.load(open(sys.argv[1]))
alloys = {"steel": (7.8, 210), "aluminium": (2.7, 70), "titanium": (4.5, 110)}
density, stiffness = alloys[x["alloy"]]
if x["skin"] < 0.4 and x["ribs"] < 4:
    sys.exit("the panel buckled")
deflection = 4000 / (stiffness * x["skin"] ** 3 * x["ribs"] ** 2)
print(json.dumps({"mass": density * (x["skin"] + 0.15 * x["ribs"]), "deflection": deflection}))
"""
bounds = {
    "skin": Real(0.2, 5, log=True),
    "ribs": Integer(1, 12),
    "alloy": Categorical(["steel", "aluminium", "titanium"]),
}


def simulate(x, folder):
    (deck := folder / "input.json").write_text(json.dumps(x))
    done = subprocess.run([sys.executable, "-c", SOLVER, deck], capture_output=True, text=True)
    (folder / "solver.log").write_text(done.stdout + done.stderr)
    if done.returncode:
        raise RuntimeError(done.stderr.strip())
    return json.loads(done.stdout)


with tempfile.TemporaryDirectory() as name:
    journal = Path(name, "panel.jsonl")
    result = minimize(
        simulate,
        bounds,
        objective="mass",
        limits={"deflection": (None, 1)},
        max_evals=35,
        journal=journal,
        workdir=Path(name, "runs"),
        random_state=0,
    )
    # From a shell, also while the study runs: python -m sklearn_surrogates panel.jsonl
    command = [sys.executable, "-m", "sklearn_surrogates", journal]
    print(subprocess.run(command, capture_output=True, text=True, check=True).stdout)

plot.convergence(result)
plot.design_space(result)
plt.show()
