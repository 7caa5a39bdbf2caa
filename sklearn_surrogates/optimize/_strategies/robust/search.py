"""The best design on the models: a sequence of subproblems on the anchors of its readings."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sklearn_surrogates._space import Region
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import Subproblem
from sklearn_surrogates.optimize._strategies.robust.statistics import Measure, Reading, Sampler

# The first radius of a search on the unit cube, and the move below which it has settled.
RADIUS, _SETTLED = 0.3, 2e-3
# The subproblem aims this share of a tail's scale inside each limit, for the error of its anchors.
_AIM = 0.005
# Its iterations; and those for a rival, which need only show that it may be better.
_ITERATIONS, _RIVAL_ITERATIONS = 12, 4
# A rival lies at least this far from the best design, and is improved within as much.
_ELSEWHERE = 0.1
# Other designs are screened on this many anchors of each reading. At least so many stay in.
_SCREENING_ANCHORS, _LEAST_KEPT = 16, 8
# The step, on the unit cube, of the differences that tell how a design moves its runs.
_NUDGE = 1e-6
# The shares of the radius that a step tries in turn.
_SHORTER = (1.0, 0.2, 0.04)


@dataclass(frozen=True)
class Rating:
    """A design with the readings of its objective and then of its constraints."""

    u: Array
    readings: list[Reading]
    slack: float  # a constraint may be off by this share of its tail's scale

    def excess(self, k: int, values: Array | float) -> Array:
        reading = self.readings[k]
        over = np.maximum(values - self.slack * abs(reading.scale), 0)
        return over / reading.measure.predictor.spread

    def key_of(self, values: Array) -> tuple[float, float]:
        """Lower is better: the constraints' excess first, and then the objective."""
        return float(sum(self.excess(k, values[k]) for k in range(1, len(values)))), values[0]

    @cached_property
    def key(self) -> tuple[float, float]:
        return self.key_of(np.array([reading.value for reading in self.readings]))


@dataclass(frozen=True)
class DesignSearch:
    sampler: Sampler
    measures: list[Measure]
    slack: float = 0.0

    @property
    def region(self) -> Region:
        return self.sampler.scatter.region

    def rate(self, u: Array) -> Rating:
        return Rating(u, [self.sampler.read(measure, u) for measure in self.measures], self.slack)

    def improved(self, start: Array, rounds: int, radius: float = RADIUS) -> Rating:
        """The best of a few steps from `start`. The radius halves when they turn back."""
        here = best = self.rate(start)
        last = np.zeros(len(start))
        for _ in range(rounds):
            u = self._stepped(here, radius)
            length = np.abs((move := u - here.u)[: len(self.region.space.numbers)]).max(initial=0)
            if not length:
                break
            here, radius, last = self.rate(u), length / 2 if move @ last < 0 else radius, move
            best = min(best, here, key=lambda rating: rating.key)
            if length < _SETTLED and not here.key[0]:
                break
        return best

    def _stepped(self, rating: Rating, radius: float) -> Array:
        """A limit on a plateau, as that of failed runs is, shows the solver no slope to stop at.
        It then gives up where it began, and only a shorter step succeeds."""
        start, limits = rating.u, rating.readings[1:]
        is_free = all(one.value < -abs(one.scale) for one in limits)
        for share in _SHORTER if limits and is_free else _SHORTER[:1]:
            reach = self.region.space.reach(start, share * radius)
            u = self._solved(rating, start, reach, _ITERATIONS)[0]
            if np.abs(u - start).max(initial=0) > _NUDGE:
                break
        return u

    def rival(self, rating: Rating, others: Array, neighbours: Array) -> Array | None:
        """A design that may beat `rating`, from the best of `others` or from one of `neighbours`.

        A neighbour keeps its whole numbers, or the solver would round them back.
        """
        space = self.region.space
        held = np.ones(space.n_columns)
        held[space.integers] = 0
        found = [self._solved(rating, u, held, _RIVAL_ITERATIONS) for u in neighbours]
        others = others[np.abs(others - rating.u).max(axis=1, initial=0) > _ELSEWHERE]
        for u in self._screened(rating, others):
            found.append(self._solved(rating, u, _ELSEWHERE, _RIVAL_ITERATIONS))
        keys = [rating.key_of(values) for _, values in found]
        return found[keys.index(min(keys))][0] if found and min(keys) < rating.key else None

    def _screened(self, rating: Rating, U: Array) -> Array:
        """The design that comes nearest to beating `rating`, as an array of at most one row."""
        if not len(U):
            return U
        objective = self._carried(rating.readings[0], U, _SCREENING_ANCHORS)
        wanted = (objective < rating.key[1]) | (rating.key[0] > 0)
        U, objective, excess = U[wanted], objective[wanted], np.zeros(wanted.sum())
        for k, reading in enumerate(rating.readings[1:] if len(U) else [], 1):
            excess = excess + rating.excess(k, self._carried(reading, U, _SCREENING_ANCHORS))
            kept = excess <= max(np.sort(excess)[:_LEAST_KEPT][-1], rating.key[0])
            U, objective, excess = U[kept], objective[kept], excess[kept]
        return U[np.lexsort((objective, excess))[:1]]

    def _solved(
        self, rating: Rating, centre: Array, radius: float | Array, iterations: int
    ) -> tuple[Array, Array]:
        """The best design within `radius` by the anchors of `rating`, and its values by them.

        To save time, constraints that are far from their limits join only if it breaks them.
        """
        readings = [reading for reading in rating.readings if not reading.is_far]
        is_far = np.array([reading.is_far for reading in rating.readings])
        for _ in range(2):
            u = self._minimum(readings, centre, radius, iterations)
            values = np.array([self._carried(reading, u[None])[0] for reading in rating.readings])
            # If even the near ones cannot be met, more constraints will not help.
            if (values[is_far] <= 0).all() or rating.key_of(values * ~is_far)[0] > rating.key[0]:
                break
            readings = rating.readings
        return u, values

    def _carried(self, reading: Reading, U: Array, n_anchors: int | None = None) -> Array:
        points = self.sampler.scatter.runs(U, reading.anchors[:n_anchors])
        return reading.carried(reading.measure.values(points).reshape(len(U), -1))[0]

    def _minimum(
        self, readings: list[Reading], centre: Array, radius: float | Array, iterations: int
    ) -> Array:
        scatter = self.sampler.scatter
        anchors = np.vstack([reading.anchors for reading in readings])
        ends = np.cumsum([0, *(len(reading.anchors) for reading in readings)])
        columns, n = scatter.moved_columns, len(scatter.moved_columns)
        nudge = _NUDGE * (np.arange(len(centre)) < n)

        def measures(u: Array) -> tuple[Array, Array]:
            points, moved = np.split(scatter.runs(np.array([u, u + nudge]), anchors), 2)
            chain = (moved - points)[:, columns] / _NUDGE
            values, gradients = np.zeros(len(readings)), np.zeros((len(readings), len(u)))
            for k, reading in enumerate(readings):
                rows = slice(ends[k], ends[k + 1])
                found, slopes = reading.measure.with_gradients(points[rows])
                (values[k],), (weights,) = reading.carried(found[None])
                gradients[k, :n] = weights @ (slopes[:, columns] * chain[rows])
            return values, gradients

        first, slopes = measures(centre)
        offsets = -_AIM * np.abs([reading.scale for reading in readings])
        offsets[0] = first[0]
        sizes = RADIUS * np.linalg.norm(slopes, axis=1) + 1e-2 * np.abs(first - offsets) + 1e-100

        def approximation(u: Array) -> tuple[Array, Array]:
            values, gradients = measures(u)
            return (values - offsets) / sizes, gradients / sizes[:, None]

        problem = Subproblem(approximation, len(readings) - 1, self.region)
        return problem.solve(centre, radius, None, self.sampler.effort.tolerance, iterations)
