"""
A noisy objective
=================

With ``noisy=True``, ``KnowledgeGradient`` reports what the model believes rather than the luckiest
run.
"""

import matplotlib.pyplot as plt
import numpy as np

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import KnowledgeGradient
from sklearn_surrogates.problems import forrester

rng = np.random.default_rng(0)
optimizer = KnowledgeGradient(forrester.bounds, noisy=True, n_initial=8, random_state=0)
result = optimizer.run(lambda x: forrester(x) + rng.normal(), max_evals=35)

print(f"luckiest run {result.history['y'].min():.2f}, model {result.fun:.2f}, true -6.02")
plot.slices(result.surrogate)
plt.show()
