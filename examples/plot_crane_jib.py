"""
Sizing a crane jib from stock
=============================

A steel jib of 3 m carries a tonne at its tip. It is a round tube or a welded box, each with
dimensions of its own, and its wall comes from the gauges in stock. scikit-fem gives its stress,
its sag and its first frequency. The job is the least mass.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import skfem
from scipy.linalg import eigh

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import Categorical, KrigingGradient, Ordinal, Real

LENGTH, LOAD, YOUNG, DENSITY = 3.0, 9810.0, 210e9, 7850.0
basis = skfem.Basis(skfem.MeshLine(np.linspace(0, LENGTH, 21)), skfem.ElementLineHermite())
along, tip = np.asarray(basis.global_coordinates())[0], basis.nodal_dofs[0, -1]
free = basis.complement_dofs(basis.nodal_dofs[:, 0])
bending = skfem.BilinearForm(lambda u, v, w: w.stiffness * u.hess[0, 0] * v.hess[0, 0])
inertia = skfem.BilinearForm(lambda u, v, w: w.mass * u * v)


def section(x):
    """The area, the second moment and the depth along the jib, and the wall's slenderness."""
    t = x["wall"] / 1000
    if x["shape"] == "tube":
        outer = np.full(along.shape, x["diameter"] / 1000)
        inner = outer - 2 * t
        area, moment = np.pi * (outer**2 - inner**2) / 4, np.pi * (outer**4 - inner**4) / 64
        return area, moment, outer, outer.max() / t / 60
    b, h = x["width"] / 1000, x["depth"] / 1000 * (1 - x["taper"] * along / LENGTH)
    area = b * h - (b - 2 * t) * (h - 2 * t)
    moment = (b * h**3 - (b - 2 * t) * (h - 2 * t) ** 3) / 12
    return area, moment, h, max(b / t / 34, h.max() / t / 100)


def jib(x):
    area, moment, depth, slenderness = section(x)
    K = bending.assemble(basis, stiffness=YOUNG * moment).toarray()[np.ix_(free, free)]
    M = inertia.assemble(basis, mass=DENSITY * area).toarray()[np.ix_(free, free)]
    sag = np.linalg.solve(K, LOAD * (free == tip))[free == tip][0]
    stress = (LOAD * (LENGTH - along) * depth / 2 / moment).max()
    return {
        "mass": DENSITY * (area * basis.dx).sum(),
        "stress": stress,
        "sag": sag,
        "slenderness": slenderness,
        "hertz": np.sqrt(eigh(K, M, eigvals_only=True)[0]) / (2 * np.pi),
    }


box = {"shape": "box"}
bounds = {
    "shape": Categorical(["tube", "box"]),
    "wall": Ordinal([3, 4, 5, 6.3, 8, 10, 12.5]),
    "diameter": Real(150, 350, when={"shape": "tube"}),
    "width": Real(60, 200, when=box),
    "depth": Real(120, 240, when=box),
    "taper": Real(0, 0.7, when=box),
}
limits = {"stress": (None, 160e6), "sag": (None, 0.015), "slenderness": (None, 1)}
study = KrigingGradient(bounds, objective="mass", limits=limits, random_state=0)
result = study.run(jib, 35)
print(result.x, f"{result.fun:.1f} kg", result.message, sep="\n")

# %%
# The best jib is as deep as its bounds allow. The workshop can weld a deeper one, so the same study
# goes on in a wider box.

study.set_bounds({"depth": (120, 400)})
result = study.run(jib, 55)
print(result.x, f"{result.fun:.1f} kg")
print(pd.DataFrame(result.history).tail(3)[["wall", "depth", "mass", "sag", "hertz"]])
plot.convergence(result)
plot.limits(result)

# %%
# A tube could be bought, with no welding. A few more runs find the best in the dealer's list.

stock = pd.DataFrame(
    [(d, t) for d in (168.3, 193.7, 219.1, 244.5, 273, 323.9) for t in (4, 5, 6.3, 8, 10)],
    columns=["diameter", "wall"],
)
history = pd.DataFrame(study.run(jib, 58, fixed={"shape": "tube"}, candidates=stock).history)
print(history[55:].query("feasible").nsmallest(1, "mass")[["diameter", "wall", "mass"]])
plt.show()
