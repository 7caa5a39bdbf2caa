"""
An airfoil from a cheap and an expensive model
==============================================

NeuralFoil's smallest network stands in for a coarse solver, at a twentieth of the cost of its
largest. The job is the least drag at a lift coefficient of 0.7, with enough thickness and a mild
pitching moment. Both studies have the same budget.
"""

import matplotlib.pyplot as plt
import neuralfoil
import numpy as np
from scipy.stats import binom

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import minimize

CHORD, ANGLES = np.linspace(0, 1, 80), np.arange(-4, 12, 0.25)
# Kulfan's eight shape functions, whose weights follow three numbers for each side.
SHAPES = np.sqrt(CHORD) * (1 - CHORD) * binom.pmf(np.arange(8)[:, None], 7, CHORD)


def airfoil(x, fidelity=1):
    upper, lower = (np.interp(range(8), [0, 3.5, 7], side) for side in (x[:3], x[3:]))
    shape = {"upper_weights": upper, "lower_weights": lower}
    polar = neuralfoil.get_aero_from_kulfan_parameters(
        shape | {"leading_edge_weight": 0, "TE_thickness": 0},
        ANGLES,
        Re=1.5e6,
        model_size=["xxsmall", "xxxlarge"][fidelity],
    )
    lift = np.maximum.accumulate(polar["CL"])
    drag, moment = (np.interp(0.7, lift, polar[key], right=np.nan) for key in ("CD", "CM"))
    thickness = ((upper - lower) @ SHAPES).max()
    return {"drag": 1e4 * drag, "thickness": thickness, "moment": moment}


bounds = [(0.1, 0.35)] * 3 + [(-0.25, 0.1)] * 3
limits = {"thickness": (0.11, None), "moment": (-0.09, None)}
options = {"objective": "drag", "limits": limits, "random_state": 0}
both = minimize(airfoil, bounds, costs=[0.05, 1], max_cost=20, **options)
alone = minimize(airfoil, bounds, max_evals=20, **options)

_, axes = plt.subplots(1, 2, figsize=(10, 3.8), sharey=True, layout="constrained")
for ax, result, name in zip(axes, (alone, both), ("expensive runs alone", "both models")):
    plot.convergence(result, ax=ax).set(title=f"{name}: {result.fun:.1f}", ylabel="drag counts")
plt.show()
