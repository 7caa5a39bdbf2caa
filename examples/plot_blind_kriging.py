"""
Blind Kriging finds the trend
=============================

``BlindKriging`` picks polynomial terms for its trend. From 20 runs of the Branin function it is
far ahead of Kriging with a constant one.
"""

import matplotlib.pyplot as plt

from sklearn_surrogates import BlindKriging, Kriging, plot
from sklearn_surrogates.problems import branin
from sklearn_surrogates.sampling import latin_hypercube

X, tests = (latin_hypercube(n, branin.bounds, random_state=0) for n in (20, 500))
blind = BlindKriging().fit(X, branin.evaluate(X))
ordinary = Kriging("gaussian").fit(X, branin.evaluate(X))

print("terms:", blind.trend_terms_)
for model in (ordinary, blind):
    print(f"{model}: R² = {model.score(tests, branin.evaluate(tests)):.6f}")
plot.contours(blind)
plt.show()
