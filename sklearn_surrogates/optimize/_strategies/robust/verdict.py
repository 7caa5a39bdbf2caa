"""The design that a study returns, its chances of failure, and whether runs have confirmed it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._strategies.robust.models import ScatterModels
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
# A constraint binds a design that has this share of its allowed probability.
_BINDING = 0.5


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
    def unsafe(self) -> Array:
        """Those whose whole intervals are."""
        return np.flatnonzero(self.interval[:, 0] > self.allowed)

    @property
    def risk(self) -> tuple[bool, float]:
        """Lower is safer. A design that may be safe comes before one that is known not to be."""
        return bool(len(self.unsafe)), (self.interval[:, 1] / self.allowed).max(initial=1)

    @property
    def success(self) -> bool:
        return self.is_confirmed and not len(self.broken) and not len(self.doubted)


@dataclass(frozen=True)
class Judge:
    """`rough` has the measures at N_STD, and `runs` are the values of the runs that worked.

    `hints` has, for each constraint, runs that show a way to fail but are too few to model it.
    """

    rough: DesignSearch
    runs: Array
    hints: list[Array]

    def verdict(self, starts: Array) -> Verdict:
        """The first design near one of `starts` that succeeds; failing that, the safest."""
        found = []
        for verdict in self._tries(starts):
            if verdict.success:
                return verdict
            found.append(verdict)
        return min(found, key=lambda one: one.risk)

    def _tries(self, starts: Array) -> Iterator[Verdict]:
        sampler = Sampler(self.rough.sampler.scatter, _EFFORT)
        # Within NEAR of the first start; then far enough to be safe; then in one step from each.
        one_step = (1, NEAR / 2)
        for i, start in enumerate(starts):
            objective, *limits = self._coherent(start)
            measures = [objective, *(replace(limit, n_std=0.0) for limit in limits)]
            measures += [replace(one, share=_with_leeway(one)) for one in limits if one.n_std]
            search = DesignSearch(sampler, measures)
            plans = [one_step] if i else [(_ROUNDS, NEAR), (_ROUNDS, RADIUS), one_step]
            for rounds, radius in plans:
                rating = search.improved(start, rounds, radius)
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
        probability, interval, union = chances(sampler, limits, rating.u)
        for k, runs in enumerate(self.hints):
            if self._count(rating, runs):
                interval[k] = 0, 1
        # A model can be sure of a dip that no run has seen, so its own doubt is not enough.
        is_confirmed = self._count(rating, self.runs) >= CONFIRMING_RUNS
        return Verdict(rating.u, value, probability, interval, union, allowed, is_confirmed)

    def _count(self, rating: Rating, runs: Array) -> int:
        """How many of the `runs` were made of this design, give or take its tolerances."""
        design = self.rough.region.space
        nominal, runs = design.from_unit(rating.u[None]), runs[:, : len(design.names)]
        added = np.vstack([reading.anchors for reading in rating.readings])[:, : len(design.names)]
        nearest = np.clip(nominal, runs - added.max(axis=0), runs - added.min(axis=0))
        nearest = design.settled(np.clip(nearest, design.low, design.high))
        distances = np.abs(design.to_unit(nearest) - rating.u).max(axis=1, initial=0)
        return int((distances <= NEAR).sum())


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

    def chance(k: int) -> str:
        p, (low, high) = verdict.probability[k], verdict.interval[k]
        if k == len(names):  # its interval has only the sample's error
            return f"makes a run fail with a probability of roughly {p:.1g}"
        return f"breaks {names[k]} with a probability of {p:.2g} ({low:.2g} to {high:.2g})"

    def listed(rows: Array) -> str:
        return "; ".join(f"it {chance(k)}, where {verdict.allowed[k]:.2g} is allowed" for k in rows)

    if verdict.success:
        return "Runs have confirmed this design."
    if len(sure := verdict.unsafe):
        return (
            f"No design was found that is safe enough. Of the safest, {listed(sure)}. Widen the "
            "bounds, reduce the scatter, or allow more."
        )
    if len(unsure := np.union1d(verdict.broken, verdict.doubted)):
        return (
            f"No design is known to be safe enough yet. Of the safest, {listed(unsure)}. Run more."
        )
    return "No runs have confirmed this design yet, so it is only the models' guess. Run more."


def caveats(verdict: Verdict, names: list[str], models: ScatterModels) -> Iterator[str]:
    """What the numbers of a verdict do not show."""
    for k, name in enumerate(names):
        if models.unvaried[k]:
            yield f"The output of {name} was the same in every run, so it is taken to hold."
        elif k in verdict.doubted and np.isfinite(models.floor(k + 1)):
            yield f"The output of {name} looks clipped: unclipped, it takes far fewer runs."
    if (verdict.probability > _BINDING * verdict.allowed)[len(names) :].any():
        yield (
            "Failed runs hold the design back, and where they begin is known only roughly. If "
            "they failed by chance, discard them."
        )
