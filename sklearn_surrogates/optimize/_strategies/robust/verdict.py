"""The design that a study returns, its chances of failure, and whether runs have confirmed it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._strategies.robust.search import RADIUS, DesignSearch, Rating
from sklearn_surrogates.optimize._strategies.robust.statistics import Effort, Measure, Sampler

# The models may be wrong by this many std, for intervals of 95 %.
N_STD = 2.0
# A design is confirmed by this many runs within this distance of its scatter, on the unit cube.
CONFIRMING_RUNS, NEAR = 3, 0.05
# Its estimates must keep to the allowed probabilities, and its intervals may end this many times
# higher. That is a twentieth of a standard deviation: less than any tail is known to.
_LEEWAY = 1.2
# The search aims at that, and the interval also has the sample's error. This much of it passes.
_MOST_OVER = 1.25
# Samples this large give a probability to about 1 %.
_EFFORT = Effort(tail=4096, anchors=64, mean=1024, tolerance=1e-5)
# The rounds of a search from one start.
_ROUNDS = 5


class Verdict(NamedTuple):
    """The probabilities are those of the constraints, and last of a failed run if there was one."""

    u: Array
    objective: float  # signed
    probability: Array
    interval: Array
    union: float
    allowed: Array
    is_confirmed: bool

    @property
    def broken(self) -> Array:
        """The constraints whose estimates are too high."""
        return np.flatnonzero(self.probability > self.allowed)

    @property
    def doubted(self) -> Array:
        """Those whose intervals are."""
        return np.flatnonzero(self.interval[:, 1] > _MOST_OVER * self.allowed)

    @property
    def success(self) -> bool:
        return self.is_confirmed and not len(self.broken) and not len(self.doubted)


@dataclass(frozen=True)
class Judge:
    """`rough` has the measures at N_STD, and `runs` are the values of the runs that worked."""

    rough: DesignSearch
    runs: Array

    def verdict(self, starts: Array) -> Verdict:
        """The first design near one of `starts` that succeeds; failing that, the safest."""
        found = []
        for verdict in self._tries(starts):
            if verdict.success:
                return verdict
            found.append(verdict)
        return min(found, key=lambda one: (one.interval[:, 1] / one.allowed).max(initial=1))

    def _tries(self, starts: Array) -> Iterator[Verdict]:
        sampler = Sampler(self.rough.sampler.scatter, _EFFORT)
        # Within NEAR of a start first; then far enough to be safe; then in one step, near the runs.
        plans = [(starts[0], _ROUNDS, NEAR), (starts[0], _ROUNDS, RADIUS)]
        for start, rounds, radius in [*plans, *((start, 1, NEAR / 2) for start in starts)]:
            objective, *limits = self._coherent(start)
            measures = [objective, *(replace(limit, n_std=0.0) for limit in limits)]
            measures += [replace(one, share=_with_leeway(one)) for one in limits if one.n_std]
            rating = DesignSearch(sampler, measures).improved(start, rounds, radius)
            yield self._judged(sampler, rating, objective, limits)

    def _coherent(self, u: Array) -> list[Measure]:
        """The measures, with only that part of the models' error that does not average out."""
        found = []
        for reading in self.rough.rate(u).readings:
            U = self.rough.sampler.scatter.runs(u[None], reading.anchors)
            share = reading.coherence(U, N_STD)
            found.append(replace(reading.measure, n_std=share * reading.measure.n_std))
        return found

    def _judged(
        self, sampler: Sampler, rating: Rating, objective: Measure, limits: list[Measure]
    ) -> Verdict:
        value = sampler.read(replace(objective, n_std=0.0), rating.u).value
        value = value if objective.share is None else float(objective.predictor.output(value))
        allowed = np.array([limit.share for limit in limits], dtype=float)
        found = chances(sampler, limits, rating.u)
        return Verdict(rating.u, value, *found, allowed, self._is_confirmed(rating))

    def _is_confirmed(self, rating: Rating) -> bool:
        """Whether runs were made of this design, give or take its tolerances.

        A model can be sure of a dip that no run has seen, so its own doubt is not enough.
        """
        design = self.rough.region.space
        nominal, runs = design.from_unit(rating.u[None]), self.runs[:, : len(design.names)]
        added = np.vstack([reading.anchors for reading in rating.readings])[:, : len(design.names)]
        nearest = np.clip(nominal, runs - added.max(axis=0), runs - added.min(axis=0))
        nearest = design.settled(np.clip(nearest, design.low, design.high))
        distances = np.abs(design.to_unit(nearest) - rating.u).max(axis=1, initial=0)
        return bool((distances <= NEAR).sum() >= CONFIRMING_RUNS)


def _with_leeway(limit: Measure) -> float:
    assert limit.share is not None
    return min(_LEEWAY * limit.share, (1 + limit.share) / 2)


def chances(sampler: Sampler, limits: list[Measure], u: Array) -> tuple[Array, Array, float]:
    """Of breaking each limit (k,), their intervals (k, 2), and of breaking any.

    An interval has the model wrong by the measure's `n_std` everywhere, and the sample's error.
    """
    found, union = np.zeros((len(limits), 3)), 0.0
    for k, limit in enumerate(limits):
        for column, side in enumerate((-1, 0, 1)):
            sample = sampler.tail(replace(limit, n_std=side * limit.n_std), u)
            found[k, column] = sample.chance(is_broken := sample.values > limit.limit, side)
            if not side and is_broken.any():
                # A draw that breaks several limits is shared among their samples.
                U = sampler.scatter.runs(u[None], sample.draws[is_broken])
                counts = sum(one.predictor.mean(U) > one.limit for one in limits)
                union += (sample.weights[is_broken] / np.maximum(counts, 1)).sum()
    middle = found[:, 1]
    union = float(np.clip(union, middle.max(initial=0), min(middle.sum(), 1)))
    return middle, np.c_[found.min(axis=1), found.max(axis=1)], union


def in_words(verdict: Verdict, names: list[str]) -> str:
    """`names` are those of the constraints."""
    events = [*(f"breaks {name}" for name in names), "makes a run fail"]

    def listed(rows: Array) -> str:
        return "; ".join(
            "it {} with a probability of {:.2g} ({:.2g} to {:.2g}), where {:.2g} is allowed".format(
                events[k], verdict.probability[k], *verdict.interval[k], verdict.allowed[k]
            )
            for k in rows
        )

    if verdict.success:
        return "Runs have confirmed this design."
    if len(sure := np.flatnonzero(verdict.interval[:, 0] > verdict.allowed)):
        return (
            f"No design was found that is safe enough. Of the safest, {listed(sure)}. Widen the "
            "bounds, reduce the scatter, or allow more."
        )
    if len(unsure := np.union1d(verdict.broken, verdict.doubted)):
        return (
            f"No design is known to be safe enough yet. Of the safest, {listed(unsure)}. Run more."
        )
    return "No runs have confirmed this design yet, so it is only the models' guess. Run more."
