"""Where a model is wanted to be accurate: in the region, where inputs are likely, or at a limit."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from sklearn_surrogates._probability.distributions import Marginals
from sklearn_surrogates._probability.importance_sampling import focused, normal_points
from sklearn_surrogates._space import Space
from sklearn_surrogates._space.maximin import hypercube
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._surrogates import Predictor, expected_feasible

# Points that stand for the region; the time of an ask grows with their square.
N_POINTS = 512
# With fewer of them allowed, the region is too thin to be hit by chance.
_LEAST_POINTS = 16
# The points in each level of the importance sampler, and in its final sample at the limit.
_LEVEL_POINTS, _LIMIT_POINTS = 1024, 4096
# The limit is sought wherever it lies within this many std of the mean.
_N_STD = 2.0
# If under this share of a sample is wanted, one this many times as large is drawn.
_LEAST_WANTED, _OVERSAMPLING = 0.5, 8
# A design point is moved by up to this share of its slice's width.
_JITTER = 0.25


@dataclass(frozen=True)
class RegionOfInterest:
    """Without distributions, the inputs are uniform over the space."""

    space: Space
    distributions: Marginals | None

    @property
    def d(self) -> int:
        return len(self.space.free) if self.distributions is None else len(self.distributions)

    def unit(self, Z: Array) -> Array:
        """The points of the space at the normal coordinates Z."""
        space = self.space
        if self.distributions is None:
            return space.from_cube(np.minimum(ndtr(Z), 1 - 1e-12))
        return space.snap(
            space.to_unit(np.clip(self.distributions.values(Z), space.low, space.high))
        )

    def design(self, n: int, width: float, seed: int) -> Array:
        """A Latin hypercube of the distributions, made `width` times as wide."""
        rng = np.random.default_rng(seed)
        cube = hypercube(n, self.d, rng)
        return self.unit(width * ndtri(cube + rng.uniform(-_JITTER, _JITTER, cube.shape) / n))

    def _is_wanted(self, step: Step, U: Array) -> Array:
        """Whether each point is allowed, and expected to be feasible and not to fail."""
        allowed = step.domain.region.violation(self.space.from_unit(U)) == 0
        wanted = allowed & expected_feasible(step.models.limits() + step.models.failure_limits, U)
        return wanted if wanted.sum() >= _LEAST_POINTS else allowed

    def points(self, step: Step, width: float = 1.0, n: int = N_POINTS) -> Array:
        """Up to n that are equally likely, under the distributions made `width` times as wide."""
        U = self.unit(width * normal_points(n, self.d, step.rng))
        if (wanted := self._is_wanted(step, U)).all():
            return U
        if wanted.mean() < _LEAST_WANTED:
            U = self.unit(width * normal_points(_OVERSAMPLING * n, self.d, step.rng))
            wanted = self._is_wanted(step, U)
        is_thin = wanted.sum() < _LEAST_POINTS
        return (step.domain.region.sample(n, step.rng) if is_thin else U[wanted])[:n]

    def at_limit(self, step: Step, predictor: Predictor, limit: float, usual: Array) -> Array:
        """Points drawn by their likelihood times the chance that `predictor` misjudges their side.

        `limit` is latent. The `usual` points show which side of it is the rare one.
        """
        side = 1 if np.mean(predictor.mean(usual) > limit) <= 0.5 else -1

        def excess(Z: Array) -> Array:
            mean, std = predictor.moments(self.unit(Z))
            return side * (mean - limit) + _N_STD * std

        sampler = focused(excess, self.d, _LEVEL_POINTS, step.rng)
        Z, weights = sampler.draw(_LIMIT_POINTS, step.rng)
        mean, std = predictor.moments(U := self.unit(Z))
        weights *= ndtr(-np.abs(mean - limit) / (_N_STD * std)) * self._is_wanted(step, U)
        if not weights.any():
            return usual
        return U[step.rng.choice(len(U), N_POINTS, p=weights / weights.sum())]
