"""The axes of a local model. Its length scales follow a narrow valley only if the axes do."""

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.linalg import jittered_cholesky, solve_lower
from sklearn_surrogates._gp.prediction.process import Process
from sklearn_surrogates._gp.prior.correlations import Blend
from sklearn_surrogates._utils.typing import Array

# A quadratic is expected to miss each run by this share of its height above the best.
_MISFIT = 0.05
# The prior std of the log length scales about their mean, which favours no direction.
_UNEVENNESS = 1.5
# The search takes few steps, and a first one of this length: more would fit the runs too closely.
_STEPS, _MOST_EVALUATIONS, _FIRST_STEP = 8, 12, 0.1
# Below this nugget, round-off swamps the gradient.
_LEAST_NOISE = 1e-11
# A turn must add this much log-likelihood for each angle, or it would find valleys among ripples.
_LEAST_GAIN = 0.25


def curvature_axes(offsets: Array, y: Array) -> Array:
    """As rows, from the flattest: those of a quadratic that heeds the best runs most."""
    height = (y - y.min()) / np.ptp(y)
    X = offsets / (np.sqrt((offsets**2).sum(axis=1).mean()) + 1e-300)
    products, misfits = X @ X.T, _MISFIT * (height + np.quantile(height, 0.25)) + 1e-6
    weights = np.linalg.solve(1 + products + products**2 + np.diag(misfits**2), height)
    return np.linalg.eigh(X.T @ (weights[:, None] * X))[1].T


def _misfit(process: Process, Z: Array) -> tuple[float, Array]:
    """Minus the restricted log-likelihood with the runs at Z, and its gradient by Z."""
    n = len(Z)
    K, G, _ = Blend().evaluate(cdist(Z, Z, "sqeuclidean"), process.params)
    L = jittered_cholesky(K + np.diag(process.noise + _LEAST_NOISE), np.ones(n))
    ones, white = solve_lower(L, np.ones(n)), solve_lower(L, process.t)
    white -= ones * (ones @ white) / (ones @ ones)
    alpha, constant = (solve_lower(L, v, transposed=True) for v in (white, ones))
    root, squares = lapack.dtrtri(L, lower=1)[0], white @ white + 1e-300
    P = root.T @ root - np.outer(constant, constant) / (ones @ ones)
    W = ((n - 1) / squares * np.outer(alpha, alpha) - P) * G
    value = (n - 1) * np.log(squares) / 2 + np.log(L.diagonal()).sum() + np.log(ones @ ones) / 2
    return value, W.sum(axis=1)[:, None] * Z - W @ Z


def likelier_axes(process: Process, span: Array) -> tuple[Array, Array] | None:
    """Axes as rows and their length scales, from the longest, if they make the runs far likelier.

    `process` has the default correlation, and inputs that were divided by `span`.
    """
    d, start = len(span), 1 / (span * np.exp(process.params["length"]))
    X = process.posterior.sites.U * span

    def mapping(change: Array) -> Array:
        return start[:, None] * (np.eye(d) + _FIRST_STEP * change.reshape(d, d))

    def cost(change: Array) -> tuple[float, Array]:
        value, by_point = _misfit(process, X @ (A := mapping(change)))
        left, rates, right = np.linalg.svd(A)
        uneven = (np.log(rates) - np.log(rates).mean()) / _UNEVENNESS
        gradient = X.T @ by_point + (left * uneven / (_UNEVENNESS * rates)) @ right
        return value + uneven @ uneven / 2, _FIRST_STEP * (start[:, None] * gradient).ravel()

    options = {"maxiter": _STEPS, "maxfun": _MOST_EVALUATIONS}
    found = minimize(cost, np.zeros(d * d), jac=True, method="L-BFGS-B", options=options)
    if cost(0 * found.x)[0] - found.fun < _LEAST_GAIN * d * (d - 1) / 2:
        return None
    axes, rates, _ = np.linalg.svd(mapping(found.x))
    return axes.T[::-1], 1 / rates[::-1]
