"""Which fidelity to run at, and where, for a strategy that otherwise knows only one.

Each level is a study of its own. The strategy first searches the cheapest level that correlates
with the true one, and then the true one on corrected models. Each such point is run at the level
that removes most of its uncertainty for the cost.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple, cast

import numpy as np
from scipy.stats import t as student

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import Acquisition, Ranking, constrained_minimum, near
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import (
    CorrectedModels,
    CorrectedPredictor,
    Models,
    corrected,
    expected_feasible,
)

# A level is trusted while its correlation with the true values exceeds this, and is significant at
# this level. A weaker one was measured to cost more runs than it saves.
_LEAST_CORRELATION, _CHANCE = 0.85, 0.15
# Only true runs count at which the cheap model's std is under this share of its spread.
_SURE = 0.3
# The first true runs repeat the cheap ones at these quantiles of the ranking, to test that.
_TESTED = (0.0, 0.8, 0.4)
# A budget of fewer true runs than this cannot spare those, and takes the cheap level on trust.
_LEAST_TO_TEST = 6
# The search of a cheap level is checked by a true run after this many times the cost of one ...
_UNCHECKED = 3.0
# ... and ends at this share of the budget, or this many runs for each input, or when it has gained
# less than this share of its spread in this many runs for each input.
_SEARCH_SHARE, _RUNS_PER_INPUT, _LEAST_GAIN, _PATIENCE = 0.22, 15, 1e-3, 6
# After that, a true run follows once the cheap ones since the last have cost this share of one.
_BETWEEN = 0.4
# With this many true runs for each input, every other step ignores the cheap levels, since the
# true runs alone are then more precise than a corrected model.
_RUNS_ALONE = 6
# A constraint whose limit is more than this many std away is ignored in the choice of the level.
_INACTIVE = 2.0
# Steps on corrected models stay within this distance of the best run, on the unit cube. A point on
# that boundary counts as inside, up to this factor.
_RADIUS, _EDGE = 0.2, 1.01
# The candidates of `corrected_probe`.
_PROBES = 400


class Strategy(NamedTuple):
    initial: Callable[[Step, int], Proposal | None]
    propose: Callable[[Step], Proposal]
    # On corrected models; the flag says that no more true runs will follow.
    refine: Callable[[Step, bool], Proposal]
    design: Callable[[Step], Array]
    n_initial: int


class FidelityPolicy:
    def __init__(self, step: Step, strategy: Strategy) -> None:
        self.step, self.strategy = step, strategy
        self.costs: Array = np.asarray(step.table.problem.costs)
        self.top = len(self.costs) - 1
        self.levels = [step.at_level(level) for level in range(len(self.costs))]
        asked = [point.fidelity for point in step.pending]
        self.order = np.array([*step.table.fidelity, *asked], dtype=int)
        self.total = step.budget.cost + self.costs[self.order].sum()
        self.can_test = self.total >= _LEAST_TO_TEST * self.costs[-1]

    def choose(self, n_wanted: int) -> tuple[Step, Proposal, int]:
        """A proposal, with the step and the level that it is for."""
        if not self.step.space.n_columns:  # every variable is held: cheap runs have nothing to find
            return self.levels[-1], self.levels[-1].fill_space(), self.top
        level, proposal = self._design() or self._pair() or self._search(n_wanted)
        return self.levels[level], proposal, level

    def _may_run(self, level: int) -> bool:
        return self.step.budget.allows_cheap(self.costs[level], self.costs[-1])

    def _design(self) -> tuple[int, Proposal] | None:
        """The cheapest level runs the design that the highest would run alone."""
        step = self.levels[0]
        is_due = len(step.table) + len(step.pending) < self.strategy.n_initial
        if is_due and self._may_run(0) and step.space.size > self.strategy.n_initial:
            # True runs from before are repeated instead, from good to poor, to test the trust.
            true = self.levels[-1].table
            rows = true.ranking[true.eligible[true.ranking]]
            u = step.domain.first_new(true.U[rows[:: len(rows) // self.strategy.n_initial + 1]])
            return 0, Proposal(self.strategy.design(step) if u is None else u, "initial")
        return None

    def _pair(self) -> tuple[int, Proposal] | None:
        """The first true runs, and the same points at every level between."""
        cheapest, top = self.levels[0].table, self.levels[-1]
        if len(cheapest.ranking) < len(_TESTED) or top.table.good.sum() > self.strategy.n_initial:
            return None
        ranked = cheapest.ranking[cheapest.ranking < self.strategy.n_initial]
        n_true = len(top.table) + len(top.pending)
        if n_true < len(_TESTED) <= len(ranked) and self.can_test:
            u = cheapest.U[ranked[int(_TESTED[n_true] * len(ranked))]]
            if top.domain.is_new(u) and self.step.budget.n_runs > 1:
                return self.top, Proposal(u, "initial")
        for level, step in enumerate(self.levels[1:-1], 1):
            wanted = np.vstack(
                [top.table.U[top.table.good & ~top.table.proposed], top.domain.pending]
            )
            u = step.domain.first_new(wanted[: self.strategy.n_initial])
            if u is not None and self._may_run(level) and not top.table.proposed.any():
                return level, Proposal(u, "initial")
        return None

    def _is_trusted(self, level: int) -> bool:
        cheap, true = self.levels[level].models, self.levels[-1].models
        if min(cheap.table.good.sum(), true.table.good.sum()) < len(_TESTED):
            return not self.can_test and cheap.table.good.sum() >= len(_TESTED)
        U = true.table.U[true.rows]
        # Far from the cheap runs, a mismatch would be the fault of their model, not of the level.
        stds = cheap.predictor(0).moments(U)[1] / cheap.predictor(0).spread
        known = stds <= max(_SURE, np.sort(stds)[: len(_TESTED)].max())
        U, n, correlations = U[known], max(known.sum(), len(_TESTED)), []
        for k, y in enumerate(true.outputs[known].T):
            guess = cheap.predictor(k).output(cheap.predictor(k).mean(U))
            if np.ptp(y) > 0:
                correlations.append(np.corrcoef(guess, y)[0, 1] if np.ptp(guess) > 0 else 0)
        t = student.isf(_CHANCE, n - 2)
        least = max(_LEAST_CORRELATION, t / np.sqrt(n - 2 + t * t))
        return bool(correlations) and np.mean(correlations) > least

    def _search(self, n_wanted: int) -> tuple[int, Proposal]:
        trusted = [level for level in range(self.top) if self._is_trusted(level)]
        if not trusted:
            return self.top, self._alone(n_wanted)
        if self._is_searching(trusted[0]):
            return self._cheap_step(trusted[0])
        top, cheap = self.levels[-1], self.levels[trusted[0]]
        n_true = len(top.table) + len(top.pending)
        if not top.table.good.any():
            u = top.domain.first_new(cheap.table.U[cheap.table.ranking])
            return self.top, self._alone(n_wanted) if u is None else Proposal(u, "check")
        if n_true > _RUNS_ALONE * (len(top.space.free) + 2) and n_true % 2:
            return self.top, self._alone(n_wanted)
        return self._corrected_step(trusted)

    @property
    def _unchecked(self) -> float:
        """What the cheap runs since the last true one have cost, in true runs."""
        since = self.order[np.flatnonzero(self.order == self.top).max(initial=-1) + 1 :]
        return float(self.costs[since].sum() / self.costs[-1])

    def _cheap_step(self, level: int) -> tuple[int, Proposal]:
        cheap, strategy = self.levels[level], self.strategy
        u = cheap.table.U[cheap.table.ranking[0]]
        if self._unchecked >= _UNCHECKED and self.levels[-1].domain.is_new(u):
            return self.top, Proposal(u, "check")
        return level, strategy.initial(cheap, 1) or strategy.propose(replace(cheap, is_rough=True))

    def _corrected_step(self, trusted: list[int]) -> tuple[int, Proposal]:
        models = self.levels[trusted[0]].models
        for below, level in pairwise([*trusted, self.top]):
            models = corrected(self.levels[level].models, models, self.levels[below].domain.pending)
        is_last = self.step.budget.cost < 2 * self.costs[-1] or self.step.budget.n_runs < 2
        proposal = self.strategy.refine(replace(self.levels[-1], models=models), is_last)
        support = self._support(models, trusted, proposal.u) if self._unchecked < _BETWEEN else None
        return support or (self.top, proposal)

    def _support(
        self, models: Models, trusted: list[int], wanted: Array
    ) -> tuple[int, Proposal] | None:
        """A cheap run, if it removes more variance at `wanted` for its cost than a true one."""
        worth = _shares(models, wanted) / self.costs[[*trusted, self.top]]
        places = [wanted]
        while isinstance(models, CorrectedModels):
            places, models = [models.below(places[0]), *places], models.cheaper
        for i in np.argsort(-worth):
            if i == len(trusted):
                break
            level, u = trusted[i], places[i]
            domain, limits = self.levels[level].domain, self.levels[level].models.failure_limits
            works = len(domain.region.allowed(u[None])) and expected_feasible(limits, u[None])[0]
            u = u if works else wanted
            works = expected_feasible(limits, u[None])[0] and domain.is_new(u)
            if self._may_run(level) and works:
                return level, Proposal(u, "support")
        return None

    def _alone(self, n_wanted: int) -> Proposal:
        top, cheapest = self.levels[-1], self.levels[0].table
        if not (len(top.table) or len(top.pending)) and cheapest.good.any():
            return Proposal(cheapest.U[cheapest.ranking[0]], "check")
        return self.strategy.initial(top, n_wanted) or self.strategy.propose(top)

    def _is_searching(self, level: int) -> bool:
        """Whether the search of a cheap level on its own is still worth its cost."""
        table = self.levels[level].table
        n, d = len(table) + len(self.levels[level].pending), len(table.problem.space.free)
        # What is left over after the last true run that the budget buys is of no other use.
        spare = self.total % self.costs[-1] if self.total < np.inf else 0
        allowed = max(_SEARCH_SHARE * self.total, spare + (not self.can_test) * self.costs[-1])
        most = min(_RUNS_PER_INPUT * (d + 1), allowed / self.costs[level])
        if n >= min(most, table.problem.space.size) or not self._may_run(level):
            return False
        if any(run.notes.get("step") == "support" for run in table.runs):
            return False
        best = np.minimum.accumulate(np.where(table.feasible, table.outputs[:, 0], np.inf))
        earlier = len(table) - _PATIENCE * (d + 2)
        is_young = earlier < self.strategy.n_initial or np.isinf(best[earlier])
        return bool(is_young or best[earlier] - best[-1] > _LEAST_GAIN * table.scales[0])


def _shares(models: Models, u: Array) -> Array:
    """Each level's share of the variance at `u`, over the objective and active constraints."""
    found = []
    for k in range(models.problem.n_outputs):
        predictor = cast(CorrectedPredictor, models.predictor(k))
        (mean,), (std,) = predictor.moments(u[None])
        if k == 0 or abs(mean) < _INACTIVE * std:
            found.append(predictor.shares(u))
    return np.mean(found, axis=0)


def corrected_minimum(step: Step) -> Array:
    """The point of the least corrected value near the best run."""
    centre = np.clip(step.table.U[step.models.ranking[0]], 0, 1)
    return constrained_minimum(
        step.models.predictor(0), step.models.limits(), step, centre, _RADIUS
    )


def corrected_step(step: Step, u: Array, least_z: float = 0.0) -> Proposal | None:
    """The corrected minimum `u`, if its predicted gain exceeds `least_z` of its std."""
    table, predictor, row = step.table, step.models.predictor(0), step.models.ranking[0]
    centre = np.clip(table.U[row], 0, 1)
    (before, after), (_, std) = predictor.moments(np.array([centre, u]))
    if not step.domain.is_new(u) or (table.feasible[row] and before - after <= least_z * std):
        return None
    return Proposal(u, "corrected", (step.prediction(u),))


def corrected_probe(step: Step, hint: Array, acquisition: Acquisition) -> Proposal | None:
    """The maximum of the acquisition near the best run; None if it is negligible."""
    best = step.space.pin(step.table.U[step.models.ranking[:1]])
    U = np.vstack([hint, near(step, np.vstack([best, hint]), _PROBES)])
    U = U[np.abs(U - best)[:, : len(step.space.numbers)].max(axis=1, initial=0) <= _RADIUS * _EDGE]
    if not len(U):
        return None
    ranking = Ranking.of(U, acquisition(U))
    is_negligible = step.table.feasible.any() and ranking.values[0] < np.log(_LEAST_GAIN**2)
    if is_negligible or (found := ranking.best(step)) is None:
        return None
    return Proposal(found.u, "probe", (step.prediction(found.u),))
