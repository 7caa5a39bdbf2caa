"""A belief about one fidelity, as that about a cheaper one plus a correction.

The correction is Kriging whose variance grows with the cheap value and with its slope, because a
cheap model errs by a factor and by misplacing its features as much as by an offset. That lets a few
runs far from the optimum inform the correction without spoiling it there.
"""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp.linalg import jittered_cholesky, solve_lower
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs.belief import Belief
from sklearn_surrogates.optimize._beliefs.models import Models

# Normal priors on the logarithms of the std of the offset, the factor and the shift, and of the
# length scale over the diagonal. Values are in spreads of the cheap model, shifts on the unit cube.
_USUAL, _LEEWAY = np.log([0.1, 0.15, 0.02, 0.35]), np.array([2.0, 1.0, 1.0, 0.6])
# The std of the constant parts: the offset's, and the factor's about its least-squares value.
_OFFSET, _FACTOR = 10.0, 0.3
# The share of the shift that varies from place to place.
_VARYING = 0.3
# Noise, in spreads: the log std that a noisy study expects, and a variance that keeps K regular.
_NOISE, _JITTER = np.log(0.03), 1e-12
# Steps of the search, and how many prior std it may go.
_STEPS, _REACH = 15, 4


class Sites(NamedTuple):
    """Points with the cheap model's scaled value, slope and variance there."""

    U: Array
    values: Array
    slopes: Array
    variances: Array


class CorrectedBelief(Belief):
    """Of `y` at U, in its own units. `anchor` is the cheap value where accuracy matters most."""

    def __init__(
        self, low: Belief, U: Array, y: Array, anchor: float, scale: float, noisy: bool
    ) -> None:
        self.low, self.anchor, self.scale = low, anchor, scale
        self.sites, self.y = self._sites(U), y
        values = self.sites.values - self.sites.values.mean()
        # Least squares, drawn to equal units where the runs are too alike to say.
        self.spread = abs(values @ y + _JITTER**0.25 * scale) / (values @ values + _JITTER**0.25)
        self.spread = max(self.spread, _FACTOR * float(y.std())) or 1.0
        start, leeway = np.r_[_USUAL, [_NOISE] * noisy], np.r_[_LEEWAY, [_LEEWAY[0]] * noisy]

        def cost(z: Array) -> float:
            self._condition(start + leeway * z)
            return self._white @ self._white / 2 + np.log(self._L.diagonal()).sum() + z @ z / 2

        limits = [(-_REACH, _REACH)] * len(start)
        cost(minimize(cost, 0 * start, bounds=limits, options={"maxiter": _STEPS, "eps": 1e-5}).x)

    def _sites(self, U: Array) -> Sites:
        t, std, slopes, _ = self.low.with_gradients(U)
        stretch = self.low.stretch(t) / self.scale
        values = (self.low.output(t) - self.anchor) / self.scale
        return Sites(U, values, stretch[:, None] * slopes, (stretch * std) ** 2)

    def _kernel(self, products: Array, slopes: Array, distances: Array | float) -> Array:
        offset, factor, shift, length = np.exp(2 * self._logs[:4])
        near = np.exp(-distances / (2 * length * self.sites.U.shape[1]))
        varying = offset + factor * products + _VARYING**2 * shift * slopes
        return _OFFSET**2 + _FACTOR**2 * products + shift * slopes + near * varying

    def _between(self, a: Sites, b: Sites) -> Array:
        distances = cdist(a.U, b.U, "sqeuclidean")
        return self._kernel(np.outer(a.values, b.values), a.slopes @ b.slopes.T, distances)

    def _condition(self, logs: Array) -> None:
        self._logs, sites, noise = logs, self.sites, np.exp(2 * logs[4:]).sum()
        K = self._between(sites, sites) + np.diag(sites.variances + noise + _JITTER)
        self._L, self.noise = jittered_cholesky(K, K.diagonal()), noise * self.spread**2
        targets = self.y / self.spread - sites.values
        self._base = float(np.median(targets))
        self._white = solve_lower(self._L, targets - self._base)

    def _parts(self, U: Array) -> tuple[Sites, Array, Array, Array]:
        sites = self._sites(U)
        white = solve_lower(self._L, self._between(self.sites, sites))
        prior = self._kernel(sites.values**2, (sites.slopes**2).sum(axis=1), 0.0)
        mean = self.spread * (self._base + sites.values + self._white @ white)
        return sites, white, mean, np.maximum(prior - (white**2).sum(axis=0), _JITTER)

    def latent(self, y: ArrayLike) -> Array:
        return np.asarray(y, dtype=float)

    def output(self, t: ArrayLike) -> Array:
        return self.latent(t)

    def stretch(self, t: Array) -> Array:
        return np.ones(np.shape(t))

    def moments(self, U: Array) -> tuple[Array, Array]:
        sites, _, mean, variance = self._parts(U)
        return mean, self.spread * np.sqrt(variance + sites.variances)

    def covariance(self, U: Array) -> Array:
        sites, white, _, _ = self._parts(U)
        own = self._between(sites, sites) - white.T @ white
        return self.spread**2 * (own + np.diag(sites.variances))

    def given(self, U: Array, t: Array, noisy: bool = False) -> Belief:
        belief = copy(self)
        belief.low = self.low.given(U, self.low.mean(U), noisy)
        belief.sites, belief.y = belief._sites(np.vstack([self.sites.U, U])), np.r_[self.y, t]
        belief._condition(self._logs)
        return belief

    def shares(self, u: Array) -> Array:
        """The share of the variance at `u` that is due to each level, from the cheapest up."""
        sites, _, _, variance = self._parts(u[None])
        below = self.low.shares(u) if isinstance(self.low, CorrectedBelief) else np.ones(1)
        return np.r_[below * sites.variances, variance] / (sites.variances + variance)


@dataclass(eq=False)
class CorrectedModels(Models):
    """Of the runs of one level, on top of the `cheaper` models with their `pending` points."""

    cheaper: Models = field(kw_only=True)
    cheaper_pending: Array = field(kw_only=True)

    @cached_property
    def outputs(self) -> Array:
        return np.clip(self.table.outputs[self.rows], -1e100, 1e100)

    def model(self, name: str, y: Array, k: int | None = None, sign: float = 1.0) -> Belief:
        if k is None:
            return super().model(name, y)
        if name not in self._beliefs:
            low = self.cheaper.believed(self.cheaper.belief(k), self.cheaper_pending)
            is_objective, table = k < self.problem.n_objectives, self.table
            anchor = low.prediction(table.U[table.ranking[0]]) if is_objective else 0.0
            scale = self.cheaper.table.scales[k]
            self._beliefs[name] = CorrectedBelief(
                low, table.U[self.rows], y, anchor, scale, self.noisy
            )
        return self._beliefs[name]


def corrected(own: Models, cheaper: Models, cheaper_pending: Array) -> CorrectedModels:
    parts = own.table, own.modeller, own.noisy, own.memory, own.trust_ratios
    return CorrectedModels(*parts, cheaper=cheaper, cheaper_pending=cheaper_pending)
