"""
Kriging, and what to check after a fit
======================================

Fit ``Kriging`` to a DataFrame in raw units. Then check its error bars, see which inputs matter,
and look at the response.
"""

import matplotlib.pyplot as plt
import pandas as pd

from sklearn_surrogates import Kriging, plot
from sklearn_surrogates.problems import engine
from sklearn_surrogates.sampling import latin_hypercube

names = ["bore", "compression", "exhaust", "intake", "rpm"]
X = pd.DataFrame(latin_hypercube(30, engine.bounds, random_state=0), columns=names)
power = engine.evaluate(X)[:, 0]
model = Kriging().fit(X, power)

plot.slices(model)
plot.leave_one_out(model)
plot.importance(model)
plot.contours(model, features=["intake", "rpm"])
plt.show()
