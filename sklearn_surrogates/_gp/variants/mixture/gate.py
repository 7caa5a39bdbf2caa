"""Which of two regimes a point is in: a Gaussian process classifier.

A latent process is positive at the rows of one regime and negative at the others, so every row is
censored at zero. Its quadratic effects draw planes and ellipsoids, and its correlation the rest.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.observations import graded_columns
from sklearn_surrogates._gp.posterior import Posterior
from sklearn_surrogates._gp.prior.gram import ValueDesign
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.prior.parameters import Block, Layout
from sklearn_surrogates._gp.prior.trends import CONSTANT
from sklearn_surrogates._gp.robust import censoring
from sklearn_surrogates._gp.spec import ModelSpec
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Signs say little of the hyperparameters, so the priors are narrower than those of a regression.
_LENGTH_PRIOR_STD = 1.5
# The degree of the effects and the prior of their log variances: for a plane, and for any border.
_BORDERS = (
    (1, Block("effect_variance", 0, 6.0, -12.0, 12.0, 6.0, 2.0, 0.5)),
    (2, Block("effect_variance", 0, 0.0, -12.0, 8.0, 0.0, 2.5, 2.0)),
)
# The log variance by which the latent process varies between runs at one point.
_NUGGET = Block("nugget", 1, -5.0, -12.0, 4.0, -6.0, 3.0)
# Later steps of the search, or smaller relative gains, barely move the border.
_STEPS, _TOLERANCE = 12, 1e-3
# The normal approximation leaves doubt at the rows themselves. So each adds this to the score, over
# this share of the typical distance between rows.
ANCHOR_SCORE, _ANCHOR_REACH = 8.0, 0.15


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
        return ANCHOR_SCORE * self.signs * np.exp(-np.minimum(squares, 100))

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


class _Trial(NamedTuple):
    log_evidence: float
    theta: Array
    pseudo: censoring.PseudoObservations


class _Search:
    """The negated log posterior of the hyperparameters, for SciPy. It keeps the best one seen."""

    def __init__(self, design: ValueDesign, signs: Array, effects: Block) -> None:
        self.design, self.signs = design, signs
        own = [
            effects._replace(size=b.size) if b.name == effects.name else b for b in design.blocks()
        ]
        self.layout = Layout([*own, _NUGGET])
        self.best: _Trial | None = None

    def loss_and_gradient(self, theta: Array) -> tuple[float, Array]:
        layout, signs, n = self.layout, self.signs, len(self.signs)
        gram, nugget = self.design.gram(layout.unpack(theta)), np.exp(theta[-1])
        # The constant has the variance of the rest, so that the border may lie anywhere.
        K = gram.matrix + gram.matrix.diagonal().mean()
        linalg.add_to_diagonal(K, nugget)
        start = self.best and self.best.pseudo
        found = censoring.propagate(np.zeros(n), K * np.outer(signs, signs), 1.0, start)
        if found is None:
            return 2.0 * n, np.zeros(len(theta))  # worse than any guess at the labels
        linalg.add_to_diagonal(K, found.pseudo.slack)
        gls = GLS.from_covariance(K, None, signs * found.pseudo.values)
        pull = layout.prior_precision @ (offset := theta - layout.prior_mean)
        loss = (gls.misfit + n * np.log(2 * np.pi) + offset @ pull) / 2 - found.correction
        loss = float(loss + gls.half_log_determinant(restricted=False))
        if self.best is None or -loss > self.best.log_evidence:
            self.best = _Trial(-loss, theta.copy(), found.pseudo)
        W = gls.lower_precision(restricted=False, variance=1.0)
        by_constant = (2 * W.sum() - W.trace()) / n * np.eye(n)
        traces = np.append(gram.contract(W + by_constant, gls.alpha)[0], nugget * W.trace())
        return loss, traces / 2 + pull

    def gate(self) -> Gate | None:
        bounds = np.c_[self.layout.low, self.layout.high]
        effort = {"maxfun": _STEPS, "maxiter": _STEPS, "ftol": _TOLERANCE}
        minimize(
            self.loss_and_gradient,
            self.layout.start,
            jac=True,
            method="L-BFGS-B",
            bounds=bounds,
            options=effort,
        )
        if self.best is None:
            return None
        (log_evidence, theta, (values, slack)), U = self.best, self.design.U
        kernel, nugget = (
            Kernel(self.design.form, self.layout.unpack(theta)),
            float(np.exp(theta[-1])),
        )
        rows = kernel.sites(U), np.ones((len(U), 1)), self.signs * values
        posterior = Posterior.given(kernel, CONSTANT, *rows, nugget + slack)
        posterior.slack, distinct = slack, np.unique(U, axis=0)
        spacing = np.median(KDTree(distinct).query(distinct, [2])[0]) if len(distinct) > 1 else 1.0
        return Gate(posterior, nugget, self.signs, _ANCHOR_REACH * float(spacing), log_evidence)


def fit_gate(U: Array, labels: Array, groups: tuple[int, ...] | None) -> Gate | None:
    """The classifier of these flags with the most evidence."""
    spec = ModelSpec(
        "gaussian", input_warp=False, groups=groups, length_prior_std=_LENGTH_PRIOR_STD
    )
    has_effects, gates = len(graded_columns(U)) > 0, []
    for degree, effects in _BORDERS if has_effects else _BORDERS[-1:]:
        form = replace(spec, effects=has_effects, effect_degree=degree).kernel_form(U)
        gates.append(_Search(ValueDesign(U, form), 2.0 * labels - 1, effects).gate())
    return max(filter(None, gates), key=lambda gate: gate.log_evidence, default=None)
