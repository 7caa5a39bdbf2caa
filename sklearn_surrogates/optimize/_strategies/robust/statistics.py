"""What the models say of one design under scatter: a mean, a quantile, a chance of failure.

A tail is sampled from a mixture: normals that are wider than the inputs' own, which miss no way to
fail, and normals about the worst points at the tail's radius, which make the estimate precise.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtri

from sklearn_surrogates._probability.importance_sampling import normal_points
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._strategies.robust.scatter import Scatter
from sklearn_surrogates.optimize._surrogates import Predictor

# The worst points are sought from at most this many of the so many worst draws, no two of which
# have a larger cosine than this.
_MODES, _WORST_DRAWS, _ALIKE = 4, 16, 0.3
# That search's iterations, and its differences, which are long enough to see a discrete input.
_ITERATIONS, _DIFFERENCE = 2, 0.5
# A sample's error is allowed for by this many of the standard errors that random points would have.
# Those of Sobol points are under half as large.
_SAMPLE_STDS = 1.0
# The least scale of a tail, as a share of the output's spread, for an output that hardly scatters.
_LEAST_SCALE = 1e-3


class Effort(NamedTuple):
    """Sample sizes, of each half of a tail's mixture, of its anchors and of a mean; and how finely
    a design is solved for."""

    tail: int
    anchors: int
    mean: int
    tolerance: float


@dataclass(frozen=True)
class Measure:
    """The level that an output exceeds with the chance `share`, or without one its mean.

    The output is taken as its predicted mean plus `n_std` std. A constraint has a latent `limit`.
    """

    predictor: Predictor
    share: float | None
    limit: float | None = None
    n_std: float = 0.0

    def values(self, U: Array) -> Array:
        if not self.n_std:
            return self.predictor.mean(U)
        mean, std = self.predictor.moments(U)
        return mean + self.n_std * std

    def with_gradients(self, U: Array) -> tuple[Array, Array]:
        if not self.n_std:
            return self.predictor.mean_and_gradient(U)
        mean, std, by_mean, by_std = self.predictor.with_gradients(U)
        return mean + self.n_std * std, by_mean + self.n_std * by_std


@dataclass(frozen=True)
class Reading:
    """A measure at one design, with the draws that decide it, which carry it to other designs.

    A tail's probability falls by a factor of e over its `scale`. Taking that to hold for each
    anchor gives the quantile at another design as a soft maximum of the anchors' changes.
    """

    measure: Measure
    value: float  # less the limit
    anchors: Array
    at_anchors: Array
    scale: float = 0.0  # negative for a lower tail
    is_far: bool = False  # whether a constraint is so safe that it was read only roughly

    def carried(self, values: Array) -> tuple[Array, Array]:
        """From values (m, n) at the first n anchors: the measure (m,), and its slopes by them."""
        before, n = self.at_anchors[: values.shape[1]], values.shape[1]
        if self.measure.share is None:
            predictor, flat = self.measure.predictor, values.ravel()
            change = predictor.output(flat).reshape(-1, n) - predictor.output(before)
            return self.value + change.mean(axis=1), predictor.output_slope(flat).reshape(-1, n) / n
        exponents = (values - before) / self.scale
        top = exponents.max(axis=1)
        weights = np.exp(exponents - top[:, None])
        total = weights.sum(axis=1)
        return self.value + self.scale * (top + np.log(total / n)), weights / total[:, None]

    def coherence(self, U: Array, n_std: float) -> float:
        """The share of the model's error at the anchors U that does not cancel among them.

        Errors that cancel still fatten a tail, by their variance over twice its scale.
        """
        covariance = self.measure.predictor.covariance(U)
        std = float(np.sqrt(np.maximum(covariance.diagonal(), 1e-300)).mean())
        fattening = std / (2 * n_std * abs(self.scale)) if self.scale else 0.0
        return min(float(np.sqrt(max(covariance.mean(), 0))) / std + fattening, 1.0)


class Sample(NamedTuple):
    draws: Array
    weights: Array
    values: Array
    is_rough: bool

    def chance(self, events: Array, n_errors: float = 0.0) -> float:
        """Of the `events`, plus so many of the sample's standard errors."""
        share = self.weights[events].sum()
        variance = max((self.weights[events] ** 2).sum() - share**2 / len(events), 0)
        return float(np.clip(share + n_errors * _SAMPLE_STDS * np.sqrt(variance), 0, 1))


@lru_cache(maxsize=16)
def _normals(n: int, d: int, stream: int) -> Array:
    """The same at every design, so that the measures are smooth functions of it."""
    return normal_points(n, d, np.random.default_rng(stream))


def _unit(Z: Array) -> Array:
    return Z / np.maximum(np.linalg.norm(Z, axis=-1, keepdims=True), 1e-300)


class Sampler:
    def __init__(self, scatter: Scatter, effort: Effort) -> None:
        self.scatter, self.effort, self.d = scatter, effort, len(scatter.names)
        self._draws: dict[tuple[int, float], Array] = {}

    def _widened(self, n: int, width: float) -> Array:
        if (n, width) not in self._draws:
            self._draws[n, width] = self.scatter.draws(width * _normals(n, self.d, 0))
        return self._draws[n, width]

    def read(self, measure: Measure, u: Array) -> Reading:
        if measure.share is None:
            draws = self._widened(self.effort.mean, 1.0)
            values = measure.values(self.scatter.runs(u[None], draws))
            return Reading(measure, float(measure.predictor.output(values).mean()), draws, values)
        sample, (side, share) = self.tail(measure, u), _rarer_side(measure.share)
        order = np.argsort(-side * sample.values, kind="stable")
        values, chances = sample.values[order], np.cumsum(sample.weights[order])
        # Each value holds until the next, so that the chance beyond the level is at most `share`.
        levels = share * np.exp([-0.5, 0, 0.5])
        outer, level, inner = values[np.searchsorted(chances, levels).clip(max=len(values) - 1)]
        scale = max(abs(outer - inner), _LEAST_SCALE * measure.predictor.spread)
        rows = _near_level((sample.values - level) / scale, sample.weights, self.effort.anchors)
        value, anchors = level - (measure.limit or 0.0), sample.draws[rows]
        return Reading(measure, value, anchors, sample.values[rows], side * scale, sample.is_rough)

    def tail(self, measure: Measure, u: Array) -> Sample:
        """Weighted draws that resolve the measure's quantile at `u`, grouped by way to fail."""
        assert measure.share is not None
        (side, share), n, d = _rarer_side(measure.share), self.effort.tail, self.d
        radius = float(-ndtri(share))
        # This width gives the least variance if the output is linear in the normal coordinates.
        width = float(np.sqrt(1 + radius**2 / d))
        Z, draws = width * _normals(n, d, 0), self._widened(n, width)
        values = measure.values(self.scatter.runs(u[None], draws))
        top = 2 * values.max() - np.median(values)
        is_rough = measure.limit is not None and top < measure.limit
        centres = Z[:0] if is_rough else self._worst_points(measure, u, Z, values, side * radius)
        if len(centres):
            blocks = np.array_split(_normals(n, d, 1), len(centres))
            near = np.vstack([_turned(block, c) + c for block, c in zip(blocks, centres)])
            Z, draws = np.vstack([Z, near]), np.vstack([draws, self.scatter.draws(near)])
            values = np.r_[values, measure.values(self.scatter.runs(u[None], draws[n:]))]
        squares = (Z**2).sum(axis=1)
        densities = np.exp((squares * (1 - width**-2)) / 2 - d * np.log(width))
        rows = np.arange(len(Z))
        if len(centres):
            exponents = (squares[:, None] - cdist(Z, centres, "sqeuclidean")) / 2
            densities += np.exp(logsumexp(exponents, axis=1)) / len(centres)
            rows = np.argsort(exponents.argmax(axis=1), kind="stable")
        return Sample(draws[rows], 1 / (n * densities[rows]), values[rows], is_rough)

    def _worst_points(
        self, measure: Measure, u: Array, Z: Array, values: Array, radius: float
    ) -> Array:
        """Local extremes on the sphere, by the advanced mean value iteration (Wu et al. 1990)."""
        side, d = np.copysign(1, radius), self.d
        starts = _unit(Z[np.argsort(-side * values, kind="stable")[:_WORST_DRAWS]])
        directions = starts[:1]
        for start in starts:
            if len(directions) < _MODES and (directions @ start).max() < _ALIKE:
                directions = np.vstack([directions, start])
        offsets = _DIFFERENCE * np.vstack([np.zeros(d), np.eye(d), -np.eye(d)])
        best, heights = directions, np.full(len(directions), -np.inf)
        for _ in range(_ITERATIONS + 1):
            probes = (abs(radius) * directions[:, None] + offsets).reshape(-1, d)
            found = side * measure.values(self.scatter.runs(u[None], self.scatter.draws(probes)))
            found = found.reshape(len(directions), -1)
            best = np.where((found[:, 0] > heights)[:, None], directions, best)
            heights = np.maximum(heights, found[:, 0])
            directions = _unit(found[:, 1 : d + 1] - found[:, d + 1 :])
        middle = side * np.median(values)
        return abs(radius) * best[heights >= min((heights.max() + middle) / 2, heights.max())]


def _near_level(offsets: Array, weights: Array, n: int) -> Array:
    """n rows whose offsets lie within about a half of 0, as if drawn by their weights.

    They are taken evenly through the sample, so that each way to fail has its share.
    """
    nearness = weights * np.exp(-2 * offsets**2)
    # There are more draws on the inner side, which a shift of the window makes up for.
    nearness = np.cumsum(
        weights * np.exp(-2 * (offsets + np.average(offsets, None, nearness)) ** 2)
    )
    return np.searchsorted(nearness, (np.arange(n) + 0.5) / n * nearness[-1])


def _rarer_side(share: float) -> tuple[int, float]:
    return (1, share) if share <= 0.5 else (-1, 1 - share)


def _turned(Z: Array, centre: Array) -> Array:
    """Z reflected so that its first coordinate, which Sobol fills best, lies along `centre`."""
    mirror = _unit(np.eye(len(centre))[0] - _unit(centre))
    return Z - 2 * np.outer(Z @ mirror, mirror)
