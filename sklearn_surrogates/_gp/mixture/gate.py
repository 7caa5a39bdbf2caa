"""Which of two regimes a point is in: a Gaussian process classifier.

A latent process is positive at the rows of one regime and negative at the others, so every row is
censored at zero. Its quadratic effects draw planes and ellipsoids, and its correlation the rest.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import censoring, linalg
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.observations import graded_columns
from sklearn_surrogates._gp.posterior import Posterior
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.prior.parameters import Block, Layout
from sklearn_surrogates._gp.prior.trends import CONSTANT
from sklearn_surrogates._gp.spec import ModelSpec
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Signs say little of the hyperparameters, so the priors are narrower than those of a regression.
_LENGTH_PRIOR_STD = 1.5
_EFFECTS = Block("effect_variance", 0, 0.0, -12.0, 8.0, 0.0, 2.5, 2.0)
# The log variance by which the latent process varies between runs at one point.
_NUGGET = Block("nugget", 1, -5.0, -12.0, 4.0, -6.0, 3.0)
# The variance of the constant, over that of the rest: the border may lie anywhere.
_CONSTANT_VARIANCE = 1.0
# Later steps of the search barely move the border.
_STEPS = 12
# The normal approximation leaves doubt at the rows themselves. So each adds this to the score, over
# this share of the typical distance between rows.
_ANCHOR_SCORE, _ANCHOR_REACH = 8.0, 0.15


@stored("gate")
@dataclass(frozen=True)
class Gate:
    """`signs` is 1 for the rows of the second regime, and else -1."""

    posterior: Posterior
    nugget: float
    signs: Array
    reach: float
    log_evidence: float

    def _anchors(self, U: Array) -> Array:
        squares = cdist(U, self.posterior.sites.U, "sqeuclidean") / self.reach**2
        return _ANCHOR_SCORE * self.signs * np.exp(-np.minimum(squares, 100))

    def score(self, U: Array) -> Array:
        """By how many standard deviations each point lies in the second regime."""
        mean, variance = self.posterior.moments(U)
        return mean / np.sqrt(variance + self.nugget) + self._anchors(U).sum(axis=1)

    def score_gradient(self, U: Array) -> Array:
        mean, variance, by_mean, by_variance = self.posterior.moments_and_gradients(U)
        variance, anchors = (variance + self.nugget)[:, None], self._anchors(U)
        pull = anchors @ self.posterior.sites.U - anchors.sum(axis=1, keepdims=True) * U
        smooth = (by_mean - mean[:, None] * by_variance / (2 * variance)) / np.sqrt(variance)
        return smooth + 2 * pull / self.reach**2

    def held_out_score(self) -> Array:
        """`score` at each row, given the other rows."""
        residuals, variances = self.posterior.gls.leave_one_out()
        variances = np.maximum(variances - self.posterior.slack, self.nugget)
        return (self.posterior.gls.y - residuals) / np.sqrt(variances)

    def extended(self, U: Array, signs: Array) -> "Gate":
        """With more rows, and the same hyperparameters."""
        posterior = self.posterior
        mean, variance = posterior.moments(U)
        values, slack = censoring.pseudo_observations(signs * mean, variance + self.nugget)
        noise = np.full(len(U), self.nugget)
        posterior = posterior.extended(posterior.prior.sites(U), signs * values, noise, slack)
        return replace(self, posterior=posterior, signs=np.r_[self.signs, signs])


def fit_gate(U: Array, labels: Array, groups: tuple[int, ...] | None) -> Gate | None:
    """The classifier of these flags, at the most probable hyperparameters."""
    spec = ModelSpec("gaussian", input_warp=False, effect_degree=2, groups=groups)
    spec = replace(spec, length_prior_std=_LENGTH_PRIOR_STD, effects=len(graded_columns(U)) > 0)
    design, signs, n = ValueDesign(U, spec.kernel_form(U)), 2.0 * labels - 1, len(U)
    blocks = [
        _EFFECTS._replace(size=b.size) if b.name == _EFFECTS.name else b for b in design.blocks()
    ]
    layout = Layout([*blocks, _NUGGET])
    best: list = [-np.inf, None, None]

    def loss(theta: Array) -> tuple[float, Array]:
        gram, nugget = design.gram(layout.unpack(theta)), np.exp(theta[-1])
        K = gram.matrix + _CONSTANT_VARIANCE * gram.matrix.diagonal().mean()
        linalg.add_to_diagonal(K, nugget)
        found = censoring.propagate(np.zeros(n), K * np.outer(signs, signs), 1.0, best[2])
        if found is None:
            return 2.0 * n, np.zeros(len(theta))
        linalg.add_to_diagonal(K, found.pseudo.slack)
        gls, offset = (
            GLS.from_covariance(K, None, signs * found.pseudo.values),
            theta - layout.prior_mean,
        )
        gaussian = (gls.misfit + n * np.log(2 * np.pi)) / 2 + gls.half_log_determinant(False)
        value = float(found.correction - gaussian - offset @ layout.prior_precision @ offset / 2)
        if value > best[0]:
            best[:] = value, theta.copy(), found.pseudo
        W = gls.lower_precision(False, 1.0)
        traces = np.append(gram.contract(W, gls.alpha)[0], nugget * W.trace())
        return -value, traces / 2 + layout.prior_precision @ offset

    bounds, effort = (
        np.c_[layout.low, layout.high],
        {"maxfun": _STEPS, "maxiter": _STEPS, "ftol": 1e-3},
    )
    minimize(loss, layout.start, jac=True, method="L-BFGS-B", bounds=bounds, options=effort)
    log_evidence, theta, pseudo = best
    if theta is None:
        return None
    kernel, nugget = Kernel(design.form, layout.unpack(theta)), float(np.exp(theta[-1]))
    values = signs * pseudo.values
    posterior = Posterior.given(
        kernel, CONSTANT, kernel.sites(U), np.ones((n, 1)), values, nugget + pseudo.slack
    )
    posterior.slack = pseudo.slack
    distinct = np.unique(U, axis=0)
    spacing = np.median(KDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else 1.0
    return Gate(posterior, nugget, signs, _ANCHOR_REACH * float(spacing), log_evidence)
