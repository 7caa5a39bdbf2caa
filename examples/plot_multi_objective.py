"""
A concave Pareto front
======================

``MultiObjectiveEGO`` spreads its runs along the front by expected hypervolume improvement.
"""

import matplotlib.pyplot as plt

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import MultiObjectiveEGO
from sklearn_surrogates.problems import zdt2

problem = zdt2(3)
result = MultiObjectiveEGO(problem.bounds, n_objectives=2, random_state=0).run(
    problem, max_evals=30
)
plot.pareto_front(result)
plt.show()
