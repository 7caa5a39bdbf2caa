"""
The chance that a part overheats
================================

A chip on an aluminium bracket is cooled by the air and by a clamp at one end. Its power, the
alloy, the airflow, the clamp's contact and the chip's place all scatter. scikit-fem gives the
hottest temperature, and 30 runs give the chance that it passes 85 °C. Brute force, with a hundred
times as many runs, is left with a far wider interval.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy import stats
from scipy.sparse.linalg import spsolve
from skfem.models.poisson import laplace, mass

from sklearn_surrogates import plot
from sklearn_surrogates.inspection import propagate
from sklearn_surrogates.optimize import AdaptiveSampling

THICKNESS, LIMIT = 2e-3, 85.0
mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 0.1, 26), np.linspace(0, 0.04, 11))
basis = skfem.Basis(mesh, skfem.ElementQuad1())
conduction, area = laplace.assemble(basis), mass.assemble(basis)
clamp = mass.assemble(basis.boundary(lambda x: x[0] == 0))


def hottest(x):
    chip = np.exp(-((mesh.p[0] - x["place"]) ** 2 + (mesh.p[1] - 0.02) ** 2) / 0.008**2)
    heat = area @ chip
    losses = THICKNESS * (x["conductivity"] * conduction + x["contact"] * clamp)
    return 35 + spsolve(losses + 2 * x["airflow"] * area, x["power"] * heat / heat.sum()).max()


distributions = {
    "power": stats.norm(8, 0.6),  # W
    "conductivity": stats.norm(160, 10),  # W / m K
    "airflow": stats.lognorm(0.25, scale=20),  # W / m² K
    "contact": stats.lognorm(0.5, scale=4000),  # W / m² K
    "place": stats.uniform(0.05, 0.02),  # m from the clamp
}

# %%
# The study and the probability take three lines.

bounds = {name: distribution.ppf([1e-7, 1 - 1e-7]) for name, distribution in distributions.items()}
result = AdaptiveSampling(bounds, distributions, threshold=LIMIT, random_state=0).run(hottest, 30)
found = propagate(result.surrogate, distributions, threshold=LIMIT)
print(found)

# %%
# Brute force runs the finite elements for each of 3000 random parts.

rng = np.random.default_rng(0)
parts = np.column_stack(
    [distribution.rvs(3000, random_state=rng) for distribution in distributions.values()]
)
temperatures = np.array([hottest(dict(zip(distributions, part))) for part in parts])
count = stats.binomtest(int((temperatures > LIMIT).sum()), len(parts))
low, high = count.proportion_ci()
print(f"Brute force: {count.statistic:.4f} ({low:.4f} to {high:.4f})")

_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plot.distribution(found, ax=left)
left.hist(temperatures, 40, density=True, histtype="step", color="black", label="brute force")
left.set(xlabel="hottest temperature, °C")
left.legend()
plot.learning_curve(result, ax=right)
plt.show()
