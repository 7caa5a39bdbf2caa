"""Rows of which only a bound is known, by expectation propagation (Minka 2001).

Each such row is replaced by a pseudo-observation: a value with an extra variance, its *slack*,
which together move the posterior as the bound would. All else then goes on as for ordinary rows,
and the likelihood's gradient is that of the pseudo-observations (Rasmussen and Williams, 5.5.2).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.special import erfcx, log_ndtr

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._utils.typing import Array

# A bound shrinks a row's variance by at least this share, and leaves at least as much of it. That
# keeps the slack finite and positive.
_LEAST_SHARE = 1e-6
# All rows are updated at once, which oscillates unless each takes only this share of its step.
_DAMPING = 0.6
# The sweeps end when no row's mean moves by this many of its standard deviations, or after so many.
_TOLERANCE, _MOST_SWEEPS = 0.02, 60


class PseudoObservations(NamedTuple):
    """Of variables that are known to be positive."""

    values: Array
    slack: Array


class Approximation(NamedTuple):
    pseudo: PseudoObservations
    variance: float  # of the process
    # The log-probability that all are positive, less the log-density of the pseudo-observations.
    correction: float


def pseudo_observations(mean: Array, variance: Array) -> PseudoObservations:
    """Those that give normal variables the moments which they have if they are positive."""
    std = np.sqrt(variance)
    shift = np.sqrt(2 / np.pi) / erfcx(np.maximum(-mean / std, -30) / np.sqrt(2))
    shrink = np.clip(shift * (shift + mean / std), _LEAST_SHARE, 1 - _LEAST_SHARE)
    return PseudoObservations(mean + std * shift / shrink, variance * (1 / shrink - 1))


def held_out(residuals: Array, variances: Array, slack: Array | None) -> tuple[Array, Array]:
    """Leave-one-out moments of the rows, from those of their pseudo-observations.

    The residual of a censored row is that of its expected value.
    """
    if slack is None:
        return residuals, variances
    share = np.maximum(1 - slack / variances, linalg.EPS)
    return share * residuals, share * variances


def propagate(
    mean: Array,
    covariance: Array,
    variance: float,
    start: PseudoObservations | None = None,
    others: tuple[float, int] | None = None,
) -> Approximation | None:
    """Condition N(mean, variance * covariance) on being positive; None if it cannot be factorized.

    With the misfit and the degrees of freedom of the `others`, the rows that are not censored, the
    variance is estimated too.
    """
    values, slack = start or pseudo_observations(mean, variance * covariance.diagonal())
    last = np.full(len(mean), np.inf)
    for _ in range(_MOST_SWEEPS):
        matrix, relative = covariance.copy(), slack / variance
        linalg.add_to_diagonal(matrix, relative)
        if (L := linalg.cholesky(matrix)) is None:
            return None
        root = lapack.dtrtri(L, lower=1)[0]
        precision, white = np.einsum("ij,ij->j", root, root), root @ (values - mean)
        alpha = white @ root
        # The cavity: what the other rows say of each.
        cavity_mean = values - alpha / precision
        cavity = np.maximum(1 / precision - relative, linalg.EPS / precision)
        z = cavity_mean / np.sqrt(variance * cavity)
        density = np.log(precision / (2 * np.pi * variance)) - alpha**2 / (variance * precision)
        found = Approximation(
            PseudoObservations(values, slack), variance, float(np.sum(log_ndtr(z) - density / 2))
        )
        posterior_mean, old = values - relative * alpha, variance
        if others is not None:
            misfit = others[0] + max(white @ white - alpha**2 @ relative, 0)
            variance = misfit / (others[1] + len(mean) - precision @ relative)
        moved = np.abs(posterior_mean - last) / np.sqrt(old * cavity)
        if max(moved.max(), abs(np.log(variance / old))) < _TOLERANCE:
            break
        new, last = pseudo_observations(cavity_mean, variance * cavity), posterior_mean
        weights = np.array([(1 - _DAMPING) / (relative * variance), _DAMPING / new.slack])
        slack = 1 / weights.sum(axis=0)
        values = (weights[0] * values + weights[1] * new.values) * slack
    return found
