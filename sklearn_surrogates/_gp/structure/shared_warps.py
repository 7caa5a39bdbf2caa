"""Input warps that several outputs share, by their joint likelihood.

Stresses, flows and costs are products of powers. Over a wide box they span orders of magnitude,
and are nearly linear in the logarithms. One output alone shows that only after many runs, so all
of them choose one warp for each input, under a model that they share.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.prior.warps import log_warp, log_warp_sensitivity
from sklearn_surrogates._gp.robust.ties import piles_up
from sklearn_surrogates._utils.typing import Array

# The prior std and the bound of a warp's strength, which is the logarithm of a ratio of slopes.
_INPUT_WARP, _OUTPUT_WARP = (2.5, 12.0), (4.0, 30.0)
# The same for the logarithms of the shared model's roughness and of its curved part's variance.
_RATE, _CURVED = (1.5, 4.0), (3.0, 12.0)
# This share of the curved part is noise, so that a cluster of runs counts as few.
_NUGGET = 1e-3
# The input warps must add this much log-likelihood for each input, which chance rarely does.
_CLEAR_GAIN = 1.5
# A warp is needed only to a digit or two, so the search is short.
_SEARCH = {"maxiter": 40, "ftol": 1e-5}
# An output is linear if a plane leaves less than this share of its range.
_LINEAR = 1e-7


class _Fit(NamedTuple):
    theta: Array
    misfits: Array  # of each output
    loss: float  # their sum, with that of the prior


def misfits(theta: Array, U: Array, V: Array) -> tuple[Array, Array]:
    """Minus the restricted log-likelihood of each column of V, and the gradient of their sum.

    `theta` has the warps of U and of V, and the two parameters of the correlation: a plane plus a
    Gaussian. The outputs differ only in mean and variance, so one factorization serves them all.
    """
    n, d = U.shape
    by_input, by_output, (rate, curved) = theta[:d], theta[d:-2], np.exp(theta[-2:])
    Z, (T, slopes) = log_warp(U, by_input)[0] - 0.5, log_warp(V, by_output)
    r2 = rate * cdist(Z, Z, "sqeuclidean") / d
    C = curved * (np.exp(-r2) + _NUGGET * np.eye(n))
    gls = GLS.from_covariance(1 + Z @ Z.T + C, np.ones((n, 1)), T)
    values = gls.profiled_loss() - np.log(slopes).sum(axis=0)

    W = gls.profiled_loss_gradient()
    WC = W * C
    by_Z = 2 * W @ Z - 4 * rate / d * (WC.sum(axis=1)[:, None] * Z - WC @ Z)
    moved, steepened = log_warp_sensitivity(V, by_output)
    return values, np.r_[
        (by_Z * log_warp_sensitivity(U, by_input)[0]).sum(axis=0),
        (n - 1) * (gls.alpha * moved).sum(axis=0) / gls.misfit - steepened.sum(axis=0),
        -(WC * r2).sum(),
        WC.sum(),
    ]


def _most_likely(U: Array, V: Array, warps_inputs: bool) -> _Fit:
    d, m = U.shape[1], V.shape[1]
    deviations, limits = np.transpose([_INPUT_WARP] * d + [_OUTPUT_WARP] * m + [_RATE, _CURVED])
    limits[:d] *= warps_inputs

    def loss(theta: Array) -> tuple[float, Array]:
        values, gradient = misfits(theta, U, V)
        pull = theta / deviations**2
        return values.sum() + pull @ theta / 2, gradient + pull

    # The outputs start at the warps that take their medians to the middle.
    middle = np.clip(np.median(V, axis=0), 1e-6, 1 - 1e-6)
    start = np.r_[np.zeros(d), 2 * np.log(1 / middle - 1), 0, 0]
    bounds = np.column_stack([-limits, limits])
    found = minimize(loss, start, jac=True, method="L-BFGS-B", bounds=bounds, options=_SEARCH)
    return _Fit(found.x, misfits(found.x, U, V)[0], found.fun)


def shared_warps(U: Array, Y: Array) -> tuple[Array, Array]:
    """For each column of Y, the warps (m, d) of the inputs, and its own warp (m,) over its range.

    The warps of the inputs are the shared ones, or zero for an output that is simpler without.
    """
    d, m, spans = U.shape[1], Y.shape[1], np.ptp(Y, axis=0)
    of_inputs, of_outputs = np.zeros((m, d)), np.zeros(m)
    V, plane = (Y - Y.min(axis=0)) / np.where(spans > 0, spans, 1), np.c_[U, np.ones(len(U))]
    curved = np.abs(V - plane @ np.linalg.lstsq(plane, V, rcond=None)[0]).max(axis=0) > _LINEAR
    # Runs that pile up on a floor or a ceiling would reward any slope there.
    curved &= [not (piles_up(U, y) or piles_up(U, -y)) for y in Y.T]
    if curved.any():
        plain, warped = (_most_likely(U, V[:, curved], warps) for warps in (False, True))
        gains = (warped.misfits < plain.misfits) & (plain.loss - warped.loss > _CLEAR_GAIN * d)
        of_inputs[curved] = np.outer(gains, warped.theta[:d])
        of_outputs[curved] = np.where(gains, warped.theta[d:-2], plain.theta[d:-2])
    return of_inputs, of_outputs
