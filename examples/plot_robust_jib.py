"""
A jib that fails once in ten thousand lifts
===========================================

The lightest welded jib whose stress and sag are rarely too large, in 40 runs of scikit-fem. Its
depths and its wall are made to a tolerance. A heavy load also swings more, so the weight and the
swing move together.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import skfem
from scipy import stats

from sklearn_surrogates.optimize import RobustDesign
from sklearn_surrogates.sampling import Joint

LENGTH, WIDTH, YOUNG, DENSITY = 3.0, 0.1, 210e9, 7850.0
basis = skfem.Basis(skfem.MeshLine(np.linspace(0, LENGTH, 21)), skfem.ElementLineHermite())
along, tip = np.asarray(basis.global_coordinates())[0], basis.nodal_dofs[0, -1]
free = basis.complement_dofs(basis.nodal_dofs[:, 0])
bending = skfem.BilinearForm(lambda u, v, w: w.stiffness * u.hess[0, 0] * v.hess[0, 0])


def jib(x):
    t, h = x["wall"] / 1000, np.interp(along, [0, LENGTH], [x["root"], x["tip"]]) / 1000
    area = WIDTH * h - (WIDTH - 2 * t) * (h - 2 * t)
    moment = (WIDTH * h**3 - (WIDTH - 2 * t) * (h - 2 * t) ** 3) / 12
    sideways = (h * WIDTH**3 - (h - 2 * t) * (WIDTH - 2 * t) ** 3) / 12
    K = bending.assemble(basis, stiffness=YOUNG * moment).toarray()[np.ix_(free, free)]
    sag = np.linalg.solve(K, x["weight"] * (free == tip))[free == tip][0]
    stress = (LENGTH - along) * (x["weight"] * h / moment + x["swing"] * WIDTH / sideways) / 2
    return {"mass": DENSITY * (area * basis.dx).sum(), "stress": stress.max(), "sag": sag}


inputs = Joint(
    {
        "root": stats.norm(0, 3),
        "tip": stats.norm(0, 3),
        "wall": stats.norm(5, 0.1),
        "weight": stats.gumbel_r(9000, 600),
        "swing": stats.norm(900, 150),
    },
    correlation={("weight", "swing"): 0.6},
)
limits = {"stress": (None, 155e6), "sag": (None, 0.025)}
study = RobustDesign(
    {"root": (200, 400), "tip": (60, 240)},
    inputs,
    failure_probability=1e-4,
    objective="mass",
    limits=limits,
    random_state=0,
)
result = study.run(jib, 40)
print(result.x, f"{result.fun:.1f} kg", result.message, sep="\n")
print(pd.DataFrame(result.probability_interval, index=list(limits), columns=["from", "to"]))

# %%
# On the left, the design keeps well away from where a jib with the usual wall and loads would just
# meet each limit. On the right is why: 50,000 such jibs and lifts, by the surrogates.

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
draws = pd.DataFrame(inputs.rvs(50_000, random_state=0), columns=inputs.names)
root, end = np.meshgrid(np.linspace(200, 400, 20), np.linspace(60, 240, 20))
usual = pd.DataFrame(
    [jib(dict(draws.median(), root=a, tip=b)) for a, b in zip(root.flat, end.flat)]
)
left.clabel(
    left.contour(root, end, usual["mass"].to_numpy().reshape(20, 20), colors="0.7"), fmt="%d kg"
)
for name, colour in zip(limits, ["C3", "C1"]):
    values, high = usual[name].to_numpy().reshape(20, 20), limits[name][1]
    left.clabel(left.contour(root, end, values, [high], colors=colour), fmt={high: name})
draws[list(result.x)] += list(result.x.values())
left.plot(draws["root"], draws["tip"], ",", result.x["root"], result.x["tip"], "k+")
left.set(xlabel="depth at the root, mm", ylabel="depth at the tip, mm")

stress, sag = (result.surrogates[name].predict(draws) for name in limits)
right.plot(stress / 1e6, sag * 1000, ",")
right.axvline(limits["stress"][1] / 1e6, color="C3")
right.axhline(limits["sag"][1] * 1000, color="C1")
right.set(xlabel="stress, MPa", ylabel="sag, mm")
plt.show()
