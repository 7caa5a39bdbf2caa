"""The rotation of a local model's axes. Length scales can follow a valley only along an axis."""

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._gp.prior.correlations import Blend
from sklearn_surrogates._utils.typing import Array

# A quadratic is expected to miss each run by this share of its height above the best, to which
# this quantile of the heights is added so that the best runs are not interpolated.
_MISFIT, _FLOOR_QUANTILE = 0.05, 0.25
# The prior std of the log length scales about their mean, which favours no direction.
_ANISOTROPY_STD = 1.5
# The search takes few steps, and a first one of this length: more would fit the runs too closely.
_STEPS, _MOST_EVALUATIONS, _FIRST_STEP = 8, 12, 0.1
# Below this nugget, round-off swamps the gradient.
_LEAST_NOISE = 1e-11
# A rotation must add this much log-likelihood for each angle, or it would only fit ripples.
_LEAST_GAIN = 0.25


def curvature_axes(offsets: Array, y: Array) -> Array:
    """The principal axes, as rows from the flattest, of a quadratic weighted to the best runs."""
    height = (y - y.min()) / np.ptp(y)
    X = offsets / (np.sqrt((offsets**2).sum(axis=1).mean()) + 1e-300)
    products, misfits = X @ X.T, _MISFIT * (height + np.quantile(height, _FLOOR_QUANTILE)) + 1e-6
    K = 1 + products + products**2 + np.diag(misfits**2)
    weights = GLS.from_covariance(K, None, height).alpha
    return np.linalg.eigh(X.T @ (weights[:, None] * X))[1].T


def _misfit(process: FittedGP, Z: Array) -> tuple[float, Array]:
    """Minus the restricted log-likelihood with the runs at Z, and its gradient by Z."""
    n = len(Z)
    K, G, _ = Blend().evaluate(cdist(Z, Z, "sqeuclidean"), process.params)
    K += np.diag(process.noise + _LEAST_NOISE)
    gls = GLS.from_covariance(K, np.ones((n, 1)), process.t)
    value, W = float(gls.profiled_loss(1e-300)), -2 * gls.profiled_loss_gradient(1e-300) * G
    return value, W.sum(axis=1)[:, None] * Z - W @ Z


def likelier_axes(process: FittedGP, span: Array) -> tuple[Array, Array] | None:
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
        anisotropy = (np.log(rates) - np.log(rates).mean()) / _ANISOTROPY_STD
        gradient = X.T @ by_point + (left * anisotropy / (_ANISOTROPY_STD * rates)) @ right
        return value + anisotropy @ anisotropy / 2, _FIRST_STEP * (
            start[:, None] * gradient
        ).ravel()

    options = {"maxiter": _STEPS, "maxfun": _MOST_EVALUATIONS}
    found = minimize(cost, np.zeros(d * d), jac=True, method="L-BFGS-B", options=options)
    if cost(0 * found.x)[0] - found.fun < _LEAST_GAIN * d * (d - 1) / 2:
        return None
    axes, rates, _ = np.linalg.svd(mapping(found.x))
    return axes.T[::-1], 1 / rates[::-1]
