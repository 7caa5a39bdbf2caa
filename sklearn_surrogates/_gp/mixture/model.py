"""Prediction from weighted Gaussian processes, with the methods of a single one."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, ndtr

from sklearn_surrogates._gp.mixture.gate import Gate
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The logistic function of this times a score is about its normal probability, with a wider tail.
_LOGISTIC = 1.7
# The prediction changes sides this many times faster than the probability. A value between two
# regimes is right for neither.
_SHARPNESS = 3.0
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


@stored("gp_mixture")
@dataclass(frozen=True)
class Mixture:
    """`leader` is the best single model, which the public attributes describe, be it a part or not.

    With a `gate`, the first two parts are the regimes. They are one process, unless one is constant.
    `rows` maps the given rows to the gate's, or is -1 for one that it lacks.
    """

    parts: list[Part]
    leader: FittedGP
    n_evaluations: int
    gate: Gate | None = None
    U: Array | None = None  # with a gate: the inputs of the given rows
    labels: Array | None = None  # their regimes
    gate_rows: Array | None = None

    @property
    def is_outlier(self) -> Array:
        """For each given row, whether the heaviest model leaves it out."""
        first = self.parts[0].gp
        return first.is_outlier if self.labels is None else self._outliers_of_regimes()

    def _outliers_of_regimes(self) -> Array:
        by_regime = [part.gp.is_outlier for part in self.parts[:2]]
        return np.where(self.labels, by_regime[1], by_regime[0])

    def noise_variance(self) -> float:
        shares = [1.0] * len(self.parts)
        if self.labels is not None:
            shares[:2] = 1 - self.labels.mean(), self.labels.mean()
        return sum(s * p.weight * p.gp.noise_variance() for s, p in zip(shares, self.parts))

    def with_uncertainty(self, uncertainty: str) -> Self:
        parts = [p._replace(gp=p.gp.with_uncertainty(uncertainty)) for p in self.parts]
        return replace(self, parts=parts)

    def _score(self, U: Array) -> Array:
        return np.zeros(len(U)) if self.gate is None else self.gate.score(U)

    def _weights(self, score: Array) -> Array:
        """Of each part at each point, (parts, m)."""
        weights = np.outer([part.weight for part in self.parts], np.ones(len(score)))
        if self.gate is not None:
            weights[:2] *= expit(np.outer([-_LOGISTIC, _LOGISTIC], score))
        return weights

    def _each(self, U: Array) -> Iterator[tuple[FittedGP, Array]]:
        return ((part.gp, part.inputs(U)) for part in self.parts)

    def mean(self, U: Array) -> Array:
        means = np.array([gp.mean(V) for gp, V in self._each(U)])
        sharp = self._weights(_SHARPNESS * self._score(U))
        return _moments(means, 0 * means, sharp, sharp)[0]

    def mean_and_std(self, U: Array) -> tuple[Array, Array]:
        means, stds = np.stack([gp.mean_and_std(V) for gp, V in self._each(U)], axis=1)
        score = self._score(U)
        return _moments(means, stds, self._weights(score), self._weights(_SHARPNESS * score))

    def gradient(self, U: Array) -> Array:
        slopes = np.array([gp.gradient(V)[:, : U.shape[1]] for gp, V in self._each(U)])
        sharp = self._weights(_SHARPNESS * self._score(U))
        gradient = np.einsum("km,kmd->md", sharp, slopes)
        if self.gate is not None:
            first, second = (part.gp.mean(part.inputs(U)) for part in self.parts[:2])
            rate = _SHARPNESS * _LOGISTIC * sharp[0] * sharp[1] / self.parts[0].weight
            gradient += (rate * (second - first))[:, None] * self.gate.score_gradient(U)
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

    def leave_one_out(self) -> tuple[Array, Array]:
        found = np.stack([part.gp.leave_one_out() for part in self.parts], axis=1)
        score = np.zeros(found.shape[-1])
        if self.gate is not None:
            assert self.U is not None and self.gate_rows is not None
            held_out = self.gate.held_out_score()[self.gate_rows]
            score = np.where(self.gate_rows < 0, self.gate.score(self.U), held_out)
            for k, part in enumerate(self.parts[:2]):
                if (others := self.labels != k).any():
                    found[:, k, others] = part.gp.mean_and_std(part.inputs(self.U[others]))
        return _moments(*found, self._weights(score), self._weights(_SHARPNESS * score))

    def _densities(self, data: Observations) -> Array:
        """The log of each part's weight times its density of each row, with a wide tail."""
        logs = np.log(self._weights(self._score(data.U)) + 1e-300)
        return logs + [gp.log_density(V, data.y) for gp, V in self._each(data.U)]

    def regimes_of(self, data: Observations) -> Array:
        """Whether each row is more likely in the second regime than in the first."""
        first, second = self._densities(data)[:2]
        return second > first

    def expects(self, y: Array) -> bool:
        return self.gate is not None or all(part.gp.expects(y) for part in self.parts)

    def extended(self, data: Observations) -> Self:
        """The mixture with more rows, and the same weights and hyperparameters."""
        grown = {id(self.leader): self.leader.extended(data)}
        changes = {}
        if self.gate is not None:
            assert self.U is not None and self.labels is not None and self.gate_rows is not None
            labels = self.regimes_of(data)
            labelled = replace(data, U=with_label(data.U, labels))
            first, second = (part.gp for part in self.parts[:2])
            own = np.full(len(data), True) if first is second else ~labels
            grown[id(first)] = first.extended_by(labelled, own)
            grown.setdefault(id(second), second if first is second else second.extended_by(labelled, own & labels))
            changes = {
                "gate": self.gate.extended(data.U, 2.0 * labels - 1),
                "U": np.vstack([self.U, data.U]),
                "labels": np.r_[self.labels, labels],
                "gate_rows": np.r_[self.gate_rows, len(self.gate.signs) + np.arange(len(data))],
            }
        parts = [p._replace(gp=grown.get(id(p.gp)) or p.gp.extended(data)) for p in self.parts]
        return replace(self, parts=parts, leader=grown[id(self.leader)], **changes)
