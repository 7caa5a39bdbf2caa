"""
EGO, with a limit and a solver that crashes
===========================================

The ask/tell loop of ``EGO``. A run that fails is told as None, and the criterion learns to avoid
its region.
"""

import matplotlib.pyplot as plt

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import EGO
from sklearn_surrogates.problems import branin

optimizer = EGO(branin.bounds, objective="cost", limits={"reach": (None, 6)}, random_state=0)
for _ in range(18):
    x = optimizer.ask()
    if x[1] > 11:
        optimizer.tell(x, None, cause="the mesh folded")
    else:
        optimizer.tell(x, {"cost": branin(x), "reach": x[0]})

_, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
plot.infill(optimizer, ax=axes[0])
plot.convergence(optimizer.result(), ax=axes[1])
plt.show()
