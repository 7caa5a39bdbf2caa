"""
A concave Pareto front
======================

``MultiObjectiveEGO`` spreads its runs along the front by expected hypervolume improvement. The
front of its surrogates fills the gaps between them, and shows where it is still in doubt.
"""

import matplotlib.pyplot as plt

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import MultiObjectiveEGO
from sklearn_surrogates.problems import zdt2

problem = zdt2(3)
study = MultiObjectiveEGO(problem.bounds, objective=["first", "second"], random_state=0)
result = study.run(lambda x: dict(zip(["first", "second"], problem(x))), max_evals=18)
plot.pareto_front(result, predicted=True)
plt.show()

# %%
# Choose the design that is best in the first objective, of those surely under 0.5 in the second.
# It is a prediction, so run it.

front = result.predicted_front
chosen = (front.fun[:, 1] + 2 * front.std[:, 1] < 0.5).argmax()
print("design   ", front.x[chosen].round(3))
print("predicted", front.fun[chosen].round(3), "+-", front.std[chosen].round(3))
print("simulated", problem(front.x[chosen]))
