"""The searches of a study: where they begin and end, what they gain, and whose turn it is."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.kriging_gradient.landscape import Landscape, depth
from sklearn_surrogates.optimize._strategies.kriging_gradient.local_search import LocalSearch
from sklearn_surrogates.optimize._strategies.kriging_gradient.restart import restart_point
from sklearn_surrogates.optimize._strategies.kriging_gradient.schedule import progress
from sklearn_surrogates.optimize._strategies.kriging_gradient.sharing import (
    RUGGED,
    SMOOTH,
    Account,
    Shares,
    gain_of,
    next_turn,
)
from sklearn_surrogates.optimize._strategies.kriging_gradient.trend import Elite
from sklearn_surrogates.optimize._study import Table
from sklearn_surrogates.optimize._trust_region import RunReader

# A search starts wide enough to step over small local minima ...
_FIRST_RADIUS = 0.3
# ... but a restart within this share of its distance to a better run, to stay in its own basin.
_RESTART_SHARE = 0.4
# The gain with which a restart is credited, which buys it a few steps to show what it can do.
_RESTART_GAIN = 0.35


@dataclass
class Portfolio(RunReader):
    """Up to two local searches, the better one first, and the trend steps and the global ones."""

    searches: list[LocalSearch] = field(default_factory=list)
    trend: Account = field(default_factory=Account)
    overall: Account = field(default_factory=Account)
    finished: list[int] = field(default_factory=list)  # the rows at which searches ended
    landscape: Landscape = field(default_factory=Landscape)
    n_begun: int = 0

    @property
    def centres(self) -> list[int]:
        return [*self.finished, *(search.centre for search in self.searches)]

    def is_polishing(self, table: Table) -> bool:
        """Whether a search is centred on the best run."""
        return any(search.centre == table.ranking[0] for search in self.searches)

    def propose(self, step: Step) -> Proposal | None:
        """A point of the search whose turn it is; None if that is the global one."""
        table = step.table
        self._absorb(step)
        shares, is_rugged = self._shares, self.landscape.is_rugged
        # Only a rugged function puts off its polish. Any other is searched alike on any budget.
        is_late = is_rugged and progress(step) >= 1
        # A second search pays where the first can use no more runs. Ridges ignore constraints.
        has_room = (step.pending or is_rugged) and table.problem.n_outputs == 1
        if len(self.searches) < (2 if has_room and not is_late else 1):
            self._restart(step)

        if is_late and self.is_polishing(table):
            turn = 0
        else:
            accounts = [*(search.account for search in self.searches), self.trend, self.overall]
            floors = [shares.local] * len(self.searches) + [shares.trend, shares.overall]
            turn = next_turn(accounts, floors)
        if turn < len(self.searches) and (proposal := self._advance(step, self.searches[turn])):
            return proposal
        if turn > len(self.searches) or not is_rugged:
            return None
        return None if (elite := Elite(step, self.centres)).is_exhausted else elite.trend_step()

    @property
    def _shares(self) -> Shares:
        return RUGGED if self.landscape.is_rugged else SMOOTH

    def _advance(self, step: Step, search: LocalSearch) -> Proposal | None:
        if search.is_waiting(step):
            return search.batch_point(step, self.landscape.is_rugged)
        others = [row for row in self.centres if row != search.centre]
        if (proposal := search.propose(step, others, self.landscape.is_rugged)) is None:
            self.searches.remove(search)
            self.finished.append(search.centre)
        return proposal

    def _begin(self, table: Table, row: int, radius: float, gain: float) -> None:
        radius = min(radius, _FIRST_RADIUS)
        search = LocalSearch(centre=row, radius=radius, number=self.n_begun, account=Account(gain))
        ranked = sorted([*self.searches, search], key=lambda one: table.rank[one.centre])
        self.searches, self.n_begun = ranked[:2], self.n_begun + 1
        self.finished += [one.centre for one in ranked[2:]]

    def _restart(self, step: Step) -> None:
        """Begin in another basin. Beside a running search, that takes a ridge as evidence."""
        if start := restart_point(step, self.centres, needs_ridge=bool(self.searches)):
            row, distance = start
            self._begin(step.table, row, _RESTART_SHARE * distance, _RESTART_GAIN)

    def _absorb(self, step: Step) -> None:
        """Credit the runs told since the last call, and see that a search is at the best run."""
        table, best = step.table, int(step.table.ranking[0])
        self.searches = [search for search in self.searches if table.good[search.centre]]
        rows = self.take_new_rows(table)
        if not self.centres:
            self._begin(table, best, _FIRST_RADIUS, gain=1.0)
            return
        resolution = self._shares.resolution * depth(table)
        for row in rows:
            self._credit(step, row, resolution)
        self.searches.sort(key=lambda search: table.rank[search.centre])
        if (leader := self._leader(table)) == best:
            return
        gain = gain_of(table, leader, best, resolution)
        jump = min(float(np.abs(table.U[best] - table.U[leader]).max()), _FIRST_RADIUS)
        if self.searches and (search := self.searches[0]).centre == leader:
            search.move(best, jump)
            search.account.gain = max(gain, search.account.gain)
        else:
            self._begin(table, best, jump, gain)

    def _leader(self, table: Table) -> int:
        return min(self.centres, key=lambda row: table.rank[row])

    def _credit(self, step: Step, row: int, resolution: float) -> None:
        """Book a run to the search that asked for it, if that still exists."""
        table, problem = step.table, step.table.problem
        notes = table.runs[row].notes
        if search := next((one for one in self.searches if one.asked_for(notes)), None):
            # The trend knows nothing of constraints or categories, and the polish of no costs.
            is_plain = problem.n_outputs == 1 and not problem.space.blocks and not table.is_level
            if is_plain and (error := search.error_of(table, row)) is not None:
                self.landscape.record(table, row, search.centre, error)
            gain = gain_of(table, search.centre, row, resolution)
            search.absorb(table, row, gain, self.landscape.is_rugged and progress(step) < 1)
        elif notes.get("step") in ("trend", "global"):
            account = self.overall if notes["step"] == "global" else self.trend
            account.record(gain_of(table, self._leader(table), row, resolution))
