"""
Ask and tell around an external program
=======================================

The simulator is a program that reads a file and prints a result. The variables are mixed, and a
journal keeps every run: start the same script again with the same journal, and it goes on where it
stopped.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import Categorical, Integer, KrigingGradient, Real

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

with tempfile.TemporaryDirectory() as name:
    deck, journal = Path(name, "input.json"), Path(name, "panel.jsonl")
    with KrigingGradient(bounds, n_constraints=1, journal=journal, random_state=0) as optimizer:
        while optimizer.result().nfev < 35:
            x = optimizer.pending[0] if optimizer.pending else optimizer.ask()
            deck.write_text(json.dumps(x))
            done = subprocess.run(
                [sys.executable, "-c", SOLVER, deck], capture_output=True, text=True
            )
            if done.returncode:
                optimizer.tell(x, None, cause=done.stderr.strip())
            else:
                output = json.loads(done.stdout)
                optimizer.tell(x, output["mass"], constraints=[output["deflection"] - 1])

result = optimizer.result()
print(result.x, result.fun)
plot.convergence(result)
plt.show()
