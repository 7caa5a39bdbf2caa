"""Prediction from weighted Gaussian processes, with the methods of a single one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, ndtr

from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import FittedGP, log_density
from sklearn_surrogates._gp.variants.mixture.gate import Gate
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The logistic function of this times a score is about its normal probability, with a wider tail.
LOGISTIC = 1.7
# The prediction changes sides this many times faster than the probability. A value between two
# regimes is right for neither.
SHARPNESS = 3.0
# Halvings that find a quantile to round-off.
_BISECTIONS = 50


def with_label(U: Array, label: Array | float) -> Array:
    """The inputs of a process that serves both regimes: its last column is 0 or 1."""
    return np.column_stack([U, np.broadcast_to(label, len(U))])


@stored("mixture_part")
class Part(NamedTuple):
    """One process. With a `regime`, 0 or 1, its weight is also that regime's probability."""

    gp: FittedGP
    weight: float
    regime: int | None = None

    def inputs(self, U: Array) -> Array:
        return U if self.regime is None else with_label(U, self.regime)


def _moments(means: Array, stds: Array, weights: Array, sharp: Array) -> tuple[Array, Array]:
    """The prediction, and the root mean square of its error, from those (parts, m) of the parts."""
    # Taken from the first part, so that equal means give that very number.
    mean = means[0] + (sharp * (means - means[0])).sum(axis=0)
    return mean, np.sqrt((weights * (stds**2 + (means - mean) ** 2)).sum(axis=0))


@stored("regimes")
class Regimes(NamedTuple):
    """The gate; and for each given row its inputs, its label, and its row in the gate or -1."""

    gate: Gate
    is_constant: bool  # whether the second regime is one value. If not, both are one process.
    U: Array
    labels: Array
    gate_rows: Array

    def held_out_score(self) -> Array:
        held_out = self.gate.held_out_score()[self.gate_rows]
        return np.where(self.gate_rows < 0, self.gate.score(self.U), held_out)

    def extended(self, U: Array, labels: Array) -> Self:
        return self._replace(
            gate=self.gate.extended(U, 2.0 * labels - 1),
            U=np.vstack([self.U, U]),
            labels=np.r_[self.labels, labels],
            gate_rows=np.r_[self.gate_rows, len(self.gate.signs) + np.arange(len(U))],
        )

    @property
    def fitted_rows(self) -> Array:
        """Which of the given rows the first regime's process has."""
        return ~(self.labels & self.is_constant)


@stored("gp_mixture")
@dataclass(frozen=True)
class Mixture:
    """With `regimes`, the first two parts are those.

    `leader` is the best single model, which the public attributes describe, be it a part or not.
    """

    parts: list[Part]
    leader: FittedGP
    regimes: Regimes | None = None

    @property
    def is_outlier(self) -> Array:
        """For each given row, whether the first part leaves it out."""
        if self.regimes is None:
            return self.leader.is_outlier
        found = np.zeros(len(self.regimes.U), dtype=bool)
        found[self.regimes.fitted_rows] = self.parts[0].gp.is_outlier
        return found

    def noise_variance(self) -> float:
        shares = [1.0] * len(self.parts)
        if self.regimes is not None:
            shares[:2] = 1 - self.regimes.labels.mean(), self.regimes.labels.mean()
        return sum(s * p.weight * p.gp.noise_variance() for s, p in zip(shares, self.parts))

    def with_uncertainty(self, uncertainty: str) -> Self:
        parts = [p._replace(gp=p.gp.with_uncertainty(uncertainty)) for p in self.parts]
        return replace(self, parts=parts)

    def _score(self, U: Array) -> Array:
        return np.zeros(len(U)) if self.regimes is None else self.regimes.gate.score(U)

    def _weights(self, score: Array) -> Array:
        """Of each part at each point, (parts, m)."""
        weights = np.outer([part.weight for part in self.parts], np.ones(len(score)))
        if self.regimes is not None:
            weights[:2] *= expit(np.outer([-LOGISTIC, LOGISTIC], score))
        return weights

    def _each(self, U: Array) -> Iterator[tuple[FittedGP, Array]]:
        return ((part.gp, part.inputs(U)) for part in self.parts)

    def mean(self, U: Array) -> Array:
        means = np.array([gp.mean(V) for gp, V in self._each(U)])
        sharp = self._weights(SHARPNESS * self._score(U))
        return _moments(means, 0 * means, sharp, sharp)[0]

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        means, stds = np.stack([gp.mean_and_std(V) for gp, V in self._each(U)], axis=1)
        score = self._score(U)
        return _moments(means, stds, self._weights(score), self._weights(SHARPNESS * score))

    def gradient(self, U: Array) -> Array:
        slopes = np.array([gp.gradient(V)[:, : U.shape[1]] for gp, V in self._each(U)])
        sharp = self._weights(SHARPNESS * self._score(U))
        gradient = np.einsum("km,kmd->md", sharp, slopes)
        if self.regimes is not None:
            first, second = (part.gp.mean(part.inputs(U)) for part in self.parts[:2])
            rate = SHARPNESS * LOGISTIC * sharp[0] * sharp[1] / self.parts[0].weight
            gradient += (rate * (second - first))[:, None] * self.regimes.gate.score_gradient(U)
        return gradient

    def interval(self, U: Array, confidence: float) -> tuple[Array, Array]:
        """The central interval of the mixture's distribution, widened to hold the prediction."""
        moments = [(gp, *gp.latent_moments(V)) for gp, V in self._each(U)]
        ends = np.array([gp.interval(V, confidence) for gp, V in self._each(U)])
        low, high, weights = ends.min(axis=0), ends.max(axis=0), self._weights(self._score(U))
        wanted = np.array([[1 - confidence], [1 + confidence]]) / 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            below = [ndtr((gp.warp.forward(middle) - t) / np.sqrt(v)) for gp, t, v in moments]
            is_short = np.einsum("km,kem->em", weights, np.array(below)) < wanted
            low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
        mean = self.mean(U)
        return np.minimum(low[0], mean), np.maximum(high[1], mean)

    def mean_and_covariance(self, U: Array) -> tuple[Array, Array]:
        mean, roots, covariance = self.mean(U), np.sqrt(self._weights(self._score(U))), 0.0
        for (gp, V), root in zip(self._each(U), roots):
            own_mean, own = gp.mean_and_covariance(V)
            covariance += np.outer(root, root) * (own + np.outer(own_mean - mean, own_mean - mean))
        return mean, np.asarray(covariance)

    def samples(self, U: Array, n_samples: int, rng: np.random.Generator) -> Array:
        """One number picks the part of a draw at every point, so each draw has one border."""
        draws = np.array([gp.samples(V, n_samples, rng) for gp, V in self._each(U)])
        limits = self._weights(self._score(U)).cumsum(axis=0)[:-1]
        picked = (limits[..., None] < rng.random(n_samples)).sum(axis=0)
        return np.take_along_axis(draws, picked[None], axis=0)[0]

    def leave_one_out(self, calibrated: bool = False) -> tuple[Array, Array]:
        regimes = self.regimes
        found = [
            np.array(part.gp.leave_one_out(calibrated))
            for part in self.parts[2 if regimes else 0 :]
        ]
        score = np.zeros(len(self.leader.rows))
        if regimes is not None:
            score, own = regimes.held_out_score(), np.zeros((2, len(score)))
            own[:, regimes.fitted_rows] = self.parts[0].gp.leave_one_out(calibrated)
            for k, part in reversed(list(enumerate(self.parts[:2]))):
                is_own = regimes.fitted_rows & (regimes.labels == k)
                found.insert(0, np.where(is_own, own, part.gp.mean_and_std(part.inputs(regimes.U))))
        means, stds = np.stack(found, axis=1)
        return _moments(means, stds, self._weights(score), self._weights(SHARPNESS * score))

    def regimes_of(self, data: Observations) -> Array:
        """Whether each row is more likely in the second regime than in the first."""
        assert self.regimes is not None
        if self.regimes.is_constant:
            return data.y == self.parts[1].gp.output(np.zeros(1))
        odds, gp = LOGISTIC * self._score(data.U), self.parts[0].gp
        for label, sign in ((0, -1), (1, 1)):
            mean, variance = gp.latent_moments(with_label(data.U, label))
            odds += sign * log_density(gp.warp.forward(data.y) - mean, np.sqrt(variance))
        return odds > 0

    def shares_of(self, data: Observations) -> list[tuple[FittedGP, Observations]]:
        """Each process that learns from new rows, with those rows as it takes them."""
        found = [(part.gp, data) for part in self.parts if part.regime is None]
        if self.regimes is None:
            return found
        labels = self.regimes_of(data)
        labelled = replace(data, U=with_label(data.U, labels))[~(labels & self.regimes.is_constant)]
        return [(self.parts[0].gp, labelled)] * bool(len(labelled)) + found

    def expects(self, y: Array) -> bool:
        return all(part.gp.expects(y) for part in self.parts if part.regime is None)

    def extended(self, data: Observations) -> Self:
        """The mixture with more rows, and the same weights and hyperparameters."""
        grown = {id(gp): gp.extended(rows) for gp, rows in self.shares_of(data)}
        parts = [part._replace(gp=grown.get(id(part.gp), part.gp)) for part in self.parts]
        leader = grown.get(id(self.leader)) or self.leader.extended(data)
        regimes = self.regimes and self.regimes.extended(data.U, self.regimes_of(data))
        return replace(self, parts=parts, leader=leader, regimes=regimes)
