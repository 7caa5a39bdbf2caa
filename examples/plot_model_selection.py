"""
Choose a surrogate by cross-validation
======================================

One ``GridSearchCV`` compares different estimators. The search does not pass ``return_std`` on, so
ask its best estimator.
"""

import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline

import sklearn_surrogates as ss
from sklearn_surrogates.problems import springs
from sklearn_surrogates.sampling import latin_hypercube

X = latin_hypercube(50, springs.bounds, random_state=0)
models = [
    ss.Kriging(),
    ss.BlindKriging(),
    ss.RBFRegressor(),
    ss.MLSRegressor(),
    ss.SupportVectorRegressor(),
    ss.PolynomialRegressor(),
]
search = GridSearchCV(
    Pipeline([("model", ss.Kriging())]), {"model": models}, scoring="neg_root_mean_squared_error"
)
search.fit(X, springs.evaluate(X))
print(search.best_params_, search.best_estimator_.predict([[8.6, 4.5]], return_std=True))

_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
ax.barh([type(model).__name__ for model in models], -search.cv_results_["mean_test_score"])
ax.set_xlabel("cross-validated RMS error")
plt.show()
