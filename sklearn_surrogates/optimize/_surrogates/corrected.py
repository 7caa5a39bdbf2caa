"""The predictor of one fidelity, as that of a cheaper one plus a correction.

The correction is Kriging whose variance grows with the cheap value and with its slope, because a
cheap model errs by a factor and by a shift of its inputs as much as by an offset. So a few runs far
from the optimum can inform the correction without making it worse near the optimum.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates.models import Models
from sklearn_surrogates.optimize._surrogates.predictor import Predictor
from sklearn_surrogates.optimize._surrogates.rows import overflow_safe

# The means and stds of normal priors on the logarithms of: the std of the offset, of the factor and
# of the shift, and the length scale over the diagonal. Values are in spreads of the cheap model,
# and shifts on the unit cube.
_PRIOR_MEANS, _PRIOR_STDS = np.log([0.1, 0.15, 0.006, 0.7]), np.array([2.0, 1.0, 1.0, 0.6])
# The std of the constant parts: the offset's, and the factor's about its least-squares value.
_OFFSET, _FACTOR = 10.0, 0.3
# The ridge of that least-squares factor, which draws it to 1 when the cheap values hardly differ.
_RIDGE = 1e-3
# The prior std of a shift that all outputs share, and the Gauss-Newton rounds that each ask spends
# on it, of which no step is longer than that std.
_SHIFT, _ROUNDS = 0.03, 2
# Noise, in spreads: the prior mean of its log std in a noisy study, and the least variance.
_NOISE, _JITTER = np.log(0.03), 1e-12
# The hyperparameters' search: its iterations, its bounds in prior std, and the gain in log
# posterior below which it stops.
_STEPS, _REACH, _LEAST_GAIN = 15, 4, 1e-4


class Sites(NamedTuple):
    """Points with the cheap model's scaled value, slope and variance there."""

    U: Array
    values: Array
    slopes: Array
    variances: Array


class _Pairs(NamedTuple):
    """What the kernel needs of each pair of sites: products, and the squared distance."""

    values: Array
    slopes: Array
    shared: Array  # the covariance that the uncertainty of the common shift causes
    distances: Array | float


class Shift(NamedTuple):
    """The cheap model is read at the point plus `mean`, whose covariance is `root` root'."""

    mean: Array
    root: Array


class CorrectedPredictor(Predictor):
    """Of `y` at U, in its own units. `anchor` is the cheap value where accuracy matters most.

    The search for its hyperparameters starts from those of `like`, if that is given.
    """

    def __init__(
        self,
        low: Predictor,
        U: Array,
        y: Array,
        anchor: float,
        scale: float,
        shift: Shift,
        noisy: bool,
        like: "CorrectedPredictor | None" = None,
    ) -> None:
        self.low, self.anchor, self.scale, self.shift = low, anchor, scale, shift
        sites = self._sites(U)
        values = sites.values - sites.values.mean()
        # The scale of y against the cheap values, by ridge regression.
        self.spread = abs(values @ y + _RIDGE * scale) / (values @ values + _RIDGE)
        self.spread = max(self.spread, _FACTOR * min(float(y.std()), scale)) or 1.0
        self._set_runs(sites, y)
        means = np.r_[_PRIOR_MEANS, [_NOISE] * noisy]
        stds = np.r_[_PRIOR_STDS, [_PRIOR_STDS[0]] * noisy]

        def cost(z: Array) -> tuple[float, Array]:
            value, gradient = self._loss(means + stds * z)
            return value + z @ z / 2, stds * gradient + z

        start = np.zeros(len(means)) if like is None else (like._logs - means) / stds
        limits, options = [(-_REACH, _REACH)] * len(means), {"maxiter": _STEPS, "ftol": _LEAST_GAIN}
        found = minimize(cost, start, jac=True, bounds=limits, options=options)
        self._condition(means + stds * found.x)

    def _loss(self, logs: Array) -> tuple[float, Array]:
        """Minus the log-likelihood of these hyperparameters, and its gradient."""
        self._condition(logs)
        gls, pairs, variances = self._gls, self._run_pairs, np.exp(2 * logs)
        root = gls.precision_root()
        # Twice the loss's derivative by each entry of the covariance.
        weights = root.T @ root - np.outer(gls.alpha, gls.alpha)
        exponent = pairs.distances / (2 * variances[3] * self.sites.U.shape[1])
        by_parts = (
            weights
            * np.exp(-exponent)
            * variances[:3, None, None]
            * np.array([np.ones_like(weights), pairs.values, pairs.slopes])
        )
        gradient = np.r_[
            by_parts.sum(axis=(1, 2)), (by_parts * exponent).sum(), variances[4:] * weights.trace()
        ]
        return float(gls.misfit / 2 + gls.half_log_determinant()), gradient

    def _scaled(self, U: Array, t: Array, slopes: Array, std: Array | float = 0.0) -> Sites:
        stretch = self.low.output_slope(t) / self.scale
        values = (self.low.output(t) - self.anchor) / self.scale
        return Sites(U, values, stretch[:, None] * slopes, (stretch * std) ** 2)

    def _sites(self, U: Array) -> Sites:
        t, std, slopes, _ = self.low.with_gradients(U + self.shift.mean)
        return self._scaled(U, t, slopes, std)

    def evidence_of_shift(self) -> tuple[Array, Array]:
        """A and b, such that a further shift s leaves the independent unit errors b - A s."""
        own, L = self.sites.slopes @ self.shift.root, self._gls.L
        gls = GLS.from_covariance(L @ L.T - own @ own.T, None, self._targets, np.ones(len(own)))
        return gls.whiten(self.sites.slopes), gls.residual

    def _pairs(self, a: Sites, b: Sites) -> _Pairs:
        shared = (a.slopes @ self.shift.root) @ (b.slopes @ self.shift.root).T
        distances = cdist(a.U, b.U, "sqeuclidean")
        return _Pairs(np.outer(a.values, b.values), a.slopes @ b.slopes.T, shared, distances)

    def _kernel(self, pairs: _Pairs) -> Array:
        offset, factor, shift, length = np.exp(2 * self._logs[:4])
        near = np.exp(-pairs.distances / (2 * length * self.sites.U.shape[1]))
        varying = offset + factor * pairs.values + shift * pairs.slopes
        return pairs.shared + (_OFFSET**2 + _FACTOR**2 * pairs.values + near * varying)

    def _between(self, a: Sites, b: Sites) -> Array:
        return self._kernel(self._pairs(a, b))

    def _set_runs(self, sites: Sites, y: Array) -> None:
        """Keep the runs, with all about them that no hyperparameter changes."""
        self.sites, self.y, self._run_pairs = sites, y, self._pairs(sites, sites)
        targets = y / self.spread - sites.values
        self._base = float(np.median(targets))
        self._targets = targets - self._base

    def _condition(self, logs: Array) -> None:
        self._logs, noise = logs, np.exp(2 * logs[4:]).sum()
        K = self._kernel(self._run_pairs) + np.diag(self.sites.variances + noise + _JITTER)
        self._gls, self.noise = GLS.from_covariance(K, None, self._targets), noise * self.spread**2

    def _mean(self, sites: Sites, k: Array) -> Array:
        return self.spread * (self._base + sites.values + self._gls.predict(k))

    def _variance(self, sites: Sites, k: Array) -> Array:
        """Of the correction alone, given the covariances `k` of `sites` with the runs."""
        shared = ((sites.slopes @ self.shift.root) ** 2).sum(axis=1)
        prior = self._kernel(_Pairs(sites.values**2, (sites.slopes**2).sum(axis=1), shared, 0.0))
        return np.maximum(prior - self._gls.project(k).variance_reduction(), _JITTER)

    def latent(self, y: ArrayLike) -> Array:
        return np.asarray(y, dtype=float)

    def output(self, t: ArrayLike) -> Array:
        return self.latent(t)

    def output_slope(self, t: Array) -> Array:
        return np.ones(np.shape(t))

    def moments(self, U: Array) -> tuple[Array, Array]:
        k = self._between(sites := self._sites(U), self.sites)
        variance = self._variance(sites, k) + sites.variances
        return self._mean(sites, k), self.spread * np.sqrt(variance)

    def mean(self, U: Array) -> Array:
        sites = self._scaled(U, *self.low.mean_and_gradient(U + self.shift.mean))
        return self._mean(sites, self._between(sites, self.sites))

    def covariance(self, U: Array) -> Array:
        at = self._gls.project(self._between(sites := self._sites(U), self.sites))
        own = self._between(sites, sites) - at.covariance_reduction(at)
        return self.spread**2 * (own + np.diag(sites.variances))

    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> Predictor:
        predictor = copy(self)
        predictor.low = self.low.conditioned(
            U + self.shift.mean, self.low.mean(U + self.shift.mean), noisy
        )
        predictor._set_runs(predictor._sites(np.vstack([self.sites.U, U])), np.r_[self.y, t])
        predictor._condition(self._logs)
        return predictor

    def shares(self, u: Array) -> Array:
        """The share of the variance at `u` that is due to each level, from the cheapest up."""
        sites = self._sites(u[None])
        variance = self._variance(sites, self._between(sites, self.sites))
        below = (
            self.low.shares(u + self.shift.mean)
            if isinstance(self.low, CorrectedPredictor)
            else np.ones(1)
        )
        return np.r_[below * sites.variances, variance] / (sites.variances + variance)


@dataclass(eq=False)
class CorrectedModels(Models):
    """Of the runs of one level, on top of the `cheaper` models with their `pending` points."""

    cheaper: Models = field(kw_only=True)
    cheaper_pending: Array = field(kw_only=True)

    @cached_property
    def outputs(self) -> Array:
        return overflow_safe(self.table.outputs[self.rows])

    def _corrected(
        self, shift: Shift, last: list[CorrectedPredictor] | None = None
    ) -> list[CorrectedPredictor]:
        predictors, table, cheaper = [], self.table, self.cheaper
        for k, y in enumerate(self.outputs.T):
            like = last[k] if last else None
            low = like.low if like else cheaper.imputed(cheaper.predictor(k), self.cheaper_pending)
            anchor = low.prediction(table.U[table.ranking[0]] + shift.mean) if k == 0 else 0.0
            U, scale = table.U[self.rows], cheaper.table.scales[k]
            predictors.append(CorrectedPredictor(low, U, y, anchor, scale, shift, self.noisy, like))
        return predictors

    @cached_property
    def _fitted(self) -> list[CorrectedPredictor]:
        """With the shift that the runs favour, found from the last one (space mapping)."""
        space = self.problem.space
        free = np.eye(space.n_columns)[:, space.continuous]
        last = np.zeros(len(free)) if self.memory.shift is None else self.memory.shift
        predictors = self._corrected(Shift(last, _SHIFT * free))
        for _ in range(_ROUNDS if free.size else 0):
            A, b = map(
                np.concatenate, zip(*[predictor.evidence_of_shift() for predictor in predictors])
            )
            A, prior = A @ free, np.eye(free.shape[1]) / _SHIFT**2
            covariance = np.linalg.inv(A.T @ A + prior)
            move = covariance @ (A.T @ b - prior @ (last @ free))
            last = last + free @ move / max(np.abs(move).max() / _SHIFT, 1)
            shift = Shift(last, free @ np.linalg.cholesky(covariance))
            predictors = self._corrected(shift, predictors)
        self.memory.shift = last
        return predictors

    def model(self, name: str, y: Array, k: int | None = None, sign: float = 1.0) -> Predictor:
        return super().model(name, y) if k is None else self._fitted[k]

    def below(self, u: Array) -> Array:
        """The point of the cheaper level that corresponds to `u`, given the shift."""
        return self.problem.space.snap((u + self._fitted[0].shift.mean)[None])[0]


def corrected(own: Models, cheaper: Models, cheaper_pending: Array) -> CorrectedModels:
    parts = own.table, own.modeller, own.noisy, own.memory, own.trust_ratios
    return CorrectedModels(*parts, cheaper=cheaper, cheaper_pending=cheaper_pending)
