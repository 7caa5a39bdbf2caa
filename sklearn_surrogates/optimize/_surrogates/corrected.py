"""A predictor about one fidelity, as that about a cheaper one plus a correction.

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
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates.models import Models
from sklearn_surrogates.optimize._surrogates.predictor import Predictor

# Normal priors on the logarithms of the std of the offset, the factor and the shift, and of the
# length scale over the diagonal. Values are in spreads of the cheap model, shifts on the unit cube.
_USUAL, _LEEWAY = np.log([0.1, 0.15, 0.006, 0.7]), np.array([2.0, 1.0, 1.0, 0.6])
# The std of the constant parts: the offset's, and the factor's about its least-squares value.
_OFFSET, _FACTOR = 10.0, 0.3
# Cheap values whose squared differences sum to less than this cannot show the factor.
_ALIKE = 1e-3
# The prior std of a shift that all outputs share, and the Gauss-Newton rounds that each ask spends
# on it, of which no step is longer than that std.
_SHIFT, _ROUNDS = 0.03, 2
# Noise, in spreads: the log std that a noisy study expects, and a variance that keeps K regular.
_NOISE, _JITTER = np.log(0.03), 1e-12
# A step for slopes, well above the round-off of a cheap model with clustered runs.
_DIFFERENCE = 1e-5
# Steps of the search, and how many prior std it may go.
_STEPS, _REACH = 15, 4


class Sites(NamedTuple):
    """Points with the cheap model's scaled value, slope and variance there."""

    U: Array
    values: Array
    slopes: Array
    variances: Array


class Shift(NamedTuple):
    """The cheap model is read at the point plus `mean`, which is known to within `root` root'."""

    mean: Array
    root: Array


class CorrectedPredictor(Predictor):
    """Of `y` at U, in its own units. `anchor` is the cheap value where accuracy matters most."""

    def __init__(
        self,
        low: Predictor,
        U: Array,
        y: Array,
        anchor: float,
        scale: float,
        shift: Shift,
        noisy: bool,
    ) -> None:
        self.low, self.anchor, self.scale, self.shift = low, anchor, scale, shift
        self.sites, self.y = self._sites(U), y
        values = self.sites.values - self.sites.values.mean()
        # Least squares, drawn to equal units where the runs are too alike to say.
        self.spread = abs(values @ y + _ALIKE * scale) / (values @ values + _ALIKE)
        self.spread = max(self.spread, _FACTOR * min(float(y.std()), scale)) or 1.0
        start, leeway = np.r_[_USUAL, [_NOISE] * noisy], np.r_[_LEEWAY, [_LEEWAY[0]] * noisy]

        def cost(z: Array) -> float:
            self._condition(start + leeway * z)
            return self._white @ self._white / 2 + np.log(self._L.diagonal()).sum() + z @ z / 2

        limits = [(-_REACH, _REACH)] * len(start)
        found = minimize(cost, 0 * start, bounds=limits, options={"maxiter": _STEPS, "eps": 1e-5})
        self._condition(start + leeway * found.x)

    def _scaled(self, U: Array, t: Array, slopes: Array, std: Array | float = 0.0) -> Sites:
        stretch = self.low.output_slope(t) / self.scale
        values = (self.low.output(t) - self.anchor) / self.scale
        return Sites(U, values, stretch[:, None] * slopes, (stretch * std) ** 2)

    def _sites(self, U: Array) -> Sites:
        t, std, slopes, _ = self.low.with_gradients(U + self.shift.mean)
        return self._scaled(U, t, slopes, std)

    def evidence_of_shift(self) -> tuple[Array, Array]:
        """A and b, such that a further shift s leaves the independent unit errors b - A s."""
        own = self.sites.slopes @ self.shift.root
        L = jittered_cholesky(self._L @ self._L.T - own @ own.T, np.ones(len(own)))
        return solve_lower(L, self.sites.slopes), solve_lower(L, self._L @ self._white)

    def _kernel(self, products: Array, slopes: Array, distances: Array | float) -> Array:
        offset, factor, shift, length = np.exp(2 * self._logs[:4])
        near = np.exp(-distances / (2 * length * self.sites.U.shape[1]))
        varying = offset + factor * products + shift * slopes
        return _OFFSET**2 + _FACTOR**2 * products + near * varying

    def _between(self, a: Sites, b: Sites) -> Array:
        distances, root = cdist(a.U, b.U, "sqeuclidean"), self.shift.root
        shared = (a.slopes @ root) @ (b.slopes @ root).T
        return shared + self._kernel(np.outer(a.values, b.values), a.slopes @ b.slopes.T, distances)

    def _condition(self, logs: Array) -> None:
        self._logs, sites, noise = logs, self.sites, np.exp(2 * logs[4:]).sum()
        K = self._between(sites, sites) + np.diag(sites.variances + noise + _JITTER)
        self._L, self.noise = jittered_cholesky(K, K.diagonal()), noise * self.spread**2
        targets = self.y / self.spread - sites.values
        self._base = float(np.median(targets))
        self._white = solve_lower(self._L, targets - self._base)
        self._alpha = solve_lower(self._L, self._white, transposed=True)

    def _parts(self, U: Array) -> tuple[Sites, Array, Array, Array]:
        sites = self._sites(U)
        white = solve_lower(self._L, self._between(self.sites, sites))
        prior = self._kernel(sites.values**2, (sites.slopes**2).sum(axis=1), 0.0)
        prior += ((sites.slopes @ self.shift.root) ** 2).sum(axis=1)
        mean = self.spread * (self._base + sites.values + self._white @ white)
        return sites, white, mean, np.maximum(prior - (white**2).sum(axis=0), _JITTER)

    def latent(self, y: ArrayLike) -> Array:
        return np.asarray(y, dtype=float)

    def output(self, t: ArrayLike) -> Array:
        return self.latent(t)

    def output_slope(self, t: Array) -> Array:
        return np.ones(np.shape(t))

    def moments(self, U: Array) -> tuple[Array, Array]:
        sites, _, mean, variance = self._parts(U)
        return mean, self.spread * np.sqrt(variance + sites.variances)

    def mean(self, U: Array) -> Array:
        sites = self._scaled(U, *self.low.mean_and_gradient(U + self.shift.mean))
        return self.spread * (
            self._base + sites.values + self._between(sites, self.sites) @ self._alpha
        )

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        steps = _DIFFERENCE * np.vstack([0 * U[0], np.eye(U.shape[1])])
        means = self.mean((U[:, None] + steps).reshape(-1, U.shape[1])).reshape(len(U), -1)
        return means[:, 0], (means[:, 1:] - means[:, :1]) / _DIFFERENCE

    def covariance(self, U: Array) -> Array:
        sites, white, _, _ = self._parts(U)
        own = self._between(sites, sites) - white.T @ white
        return self.spread**2 * (own + np.diag(sites.variances))

    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> Predictor:
        predictor = copy(self)
        predictor.low = self.low.conditioned(
            U + self.shift.mean, self.low.mean(U + self.shift.mean), noisy
        )
        predictor.sites, predictor.y = (
            predictor._sites(np.vstack([self.sites.U, U])),
            np.r_[self.y, t],
        )
        predictor._condition(self._logs)
        return predictor

    def shares(self, u: Array) -> Array:
        """The share of the variance at `u` that is due to each level, from the cheapest up."""
        sites, _, _, variance = self._parts(u[None])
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
        return np.clip(self.table.outputs[self.rows], -1e100, 1e100)

    def _corrected(self, shift: Shift) -> list[CorrectedPredictor]:
        predictors, table, cheaper = [], self.table, self.cheaper
        for k, y in enumerate(self.outputs.T):
            low = cheaper.imputed(cheaper.predictor(k), self.cheaper_pending)
            anchor = low.prediction(table.U[table.ranking[0]] + shift.mean) if k == 0 else 0.0
            scale = cheaper.table.scales[k]
            predictors.append(
                CorrectedPredictor(low, table.U[self.rows], y, anchor, scale, shift, self.noisy)
            )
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
            predictors = self._corrected(Shift(last, free @ np.linalg.cholesky(covariance)))
        self.memory.shift = last
        return predictors

    def model(self, name: str, y: Array, k: int | None = None, sign: float = 1.0) -> Predictor:
        return super().model(name, y) if k is None else self._fitted[k]

    def below(self, u: Array) -> Array:
        """Where the cheaper level says most about `u`."""
        return self.problem.space.snap((u + self._fitted[0].shift.mean)[None])[0]


def corrected(own: Models, cheaper: Models, cheaper_pending: Array) -> CorrectedModels:
    parts = own.table, own.modeller, own.noisy, own.memory, own.trust_ratios
    return CorrectedModels(*parts, cheaper=cheaper, cheaper_pending=cheaper_pending)
