"""Everything that a study remembers. Each change reaches the journal before it reaches memory."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._space import Region, Space
from sklearn_surrogates._utils.checks import unchanged_on_error
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.journal import records
from sklearn_surrogates.optimize._study.journal.contents import read_contents
from sklearn_surrogates.optimize._study.journal.file import VERSION, Journal, JournalError
from sklearn_surrogates.optimize._study.journal.variables import check_labels, write_variables
from sklearn_surrogates.optimize._study.memory import Record, plain
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.table import Table
from sklearn_surrogates.optimize._study.told import check_alike

# A told point this near a pending one, on the unit cube, is that point rounded on its way back.
SAME_POINT = 1e-4
_COUNTERS = ("n_refits", "n_likelihood_evals", "n_low_fidelity_evals")


def _counters(state: Plain) -> Plain:
    """All that outlasts a strategy's memory."""
    parts = [state, *state.get("levels", {}).values()]
    return {key: sum(part.get(key, 0) for part in parts) for key in _COUNTERS if key in state}


def _bare(notes: Plain) -> Plain:
    return {key: notes[key] for key in notes.keys() & {"step"}}


class Ledger:
    """`state` is a strategy's memory between asks. `owner` tags it: the state of another strategy,
    or of a release that kept it differently, is dropped, while its runs are kept.

    So is the state that a discard or new bounds have outdated, with the notes of the `n_stale` runs
    told by then."""

    def __init__(self, problem: Problem, region: Region, owner: str) -> None:
        self.problem, self.region, self.owner, self.seed = problem, region, owner, 0
        self._clear()
        self._has_header, self._version, self._lock = False, VERSION, threading.RLock()
        self.journal: Journal | None = None

    def open(self, path: str | os.PathLike[str] | None, seed: int) -> None:
        """Resume from the journal at `path`, or begin with `seed`."""
        self.seed = seed
        if path is None:
            return
        check_labels(self.problem.space)
        self.journal = journal = Journal(path)
        if not self._replay(journal):
            journal.acquire()
            try:
                if not self._replay(journal):
                    journal.append(records.header(self.problem, self.seed))
            finally:
                journal.release()
        self._has_header = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_table": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _clear(self) -> None:
        self.runs: list[Run] = []
        self.pending: dict[int, Asked] = {}
        self.n_asked = self.n_stale = 0
        self.state: Plain = {"owner": self.owner}
        self._table: Table | None = None

    def table(self) -> Table:
        if self._table is None or len(self._table.told) != len(self.runs):
            stale = [replace(run, notes=_bare(run.notes)) for run in self.runs[: self.n_stale]]
            counted = [run for run in stale + self.runs[self.n_stale :] if not run.discarded]
            self._table = Table(self.problem, counted, told=list(self.runs))
        return self._table

    def pending_values(self) -> Array:
        rows = [point.values for point in self.pending.values()]
        return np.reshape(rows, (len(rows), len(self.problem.space.names)))

    def _replay(self, journal: Journal) -> bool:
        """Rebuild everything from the journal; False if it has no header yet."""
        contents = read_contents(journal, self.problem)
        known = len(self.runs), self.n_asked, self._has_header
        self._clear()
        if contents is not None:
            if not self._has_bounds(space := contents.problem.space):
                self.region = Region(space, self.region.constraints)
            self.problem = replace(contents.problem, space=self.region.space)
            self.seed, self._version = contents.seed, contents.version
        for kind, held in contents.events if contents else []:
            if kind == "ask":
                self._add_asked(*held)
            elif kind == "tell":
                self._add_runs(self._judged(held))
            else:
                self._start_afresh(held or [])
        if np.less((len(self.runs), self.n_asked, contents is not None), known).any():
            raise journal.cut_short()
        return contents is not None

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Hold off other threads, take the journal, and catch up with its earlier holder."""
        with self._lock:
            if self.journal is not None:
                self.journal.acquire()
                self._catch_up(self.journal)
            yield

    def _catch_up(self, journal: Journal) -> None:
        if journal.is_stale():
            # A replay that fails must leave the journal stale, so that a retry fails too.
            with unchanged_on_error(journal), unchanged_on_error(self):
                self._replay(journal)

    @contextmanager
    def reading(self) -> Iterator[Table]:
        """The runs, caught up with the journal. If that is lost, memory holds the only copy."""
        with self._lock:
            try:
                if self.journal is not None and self.journal.path.exists():
                    self._catch_up(self.journal)
            except (JournalError, OSError) as error:
                warnings.warn(f"Showing the runs as last read. {error}", UserWarning, stacklevel=4)
            yield self.table()

    def close(self) -> None:
        with self._lock:
            if self.journal is not None:
                self.journal.release()

    def _write(self, record: Callable[[], Plain]) -> None:
        if self.journal is not None:
            if self._version < VERSION:
                self.journal.append(records.UPGRADE)
                self._version = VERSION
            self.journal.append(record())

    def ask(self, points: list[Asked], memory: Record) -> None:
        state = {"owner": self.owner} | plain(memory)
        self._write(lambda: records.write_ask(self.problem.space, points, state))
        self._add_asked(points, state)

    def _add_asked(self, points: list[Asked], state: Plain) -> None:
        if state.get("owner") != self.owner:
            state = {"owner": self.owner} | _counters(state)
            points = [replace(p, notes=_bare(p.notes)) for p in points]
        if self.problem.costs is not None:
            top = len(self.problem.costs) - 1
            points = [replace(p, fidelity=top) if p.fidelity is None else p for p in points]
        self.pending |= {point.number: point for point in points}
        self.n_asked = max([self.n_asked, *(point.number + 1 for point in points)])
        self.state = state

    def _judged(self, runs: list[Run]) -> list[Run]:
        """`runs`, marked if they lie outside the bounds or the known constraints."""
        values = np.reshape([run.values for run in runs], (-1, len(self.problem.space.names)))
        admissible = self.problem.space.contains(values)
        admissible[admissible] = self.region.violation(values[admissible]) <= 1e-12
        return [replace(run, admissible=bool(flag)) for run, flag in zip(runs, admissible)]

    def placed(self, runs: list[Run]) -> list[Run]:
        """`runs` as they will be stored. An answer that rounding pushed out of the allowed region
        is the point that was asked."""
        if self.problem.is_survey:
            check_alike(self.runs, runs)
        runs = self._judged(self._matched(runs))
        for i, run in enumerate(runs):
            if not run.admissible and run.asked is not None:
                (runs[i],) = self._judged([replace(run, values=self.pending[run.asked].values)])
        return runs

    def tell(self, runs: list[Run], names: OutputNames) -> None:
        self._write(lambda: records.write_tell(self.problem, runs, names))
        if names != self.problem.names:
            self.problem, self._table = replace(self.problem, names=names), None
        self._add_runs(runs)

    def discard(self, rows: list[int]) -> None:
        if rows := [row for row in rows if not self.runs[row].discarded]:
            self._write(lambda: {"event": "discard", "rows": rows})
            self._start_afresh(rows)

    def _has_bounds(self, space: Space) -> bool:
        return write_variables(space) == write_variables(self.problem.space)

    def set_space(self, space: Space) -> None:
        if self._has_bounds(space):
            return
        changed = copy(self)
        changed.problem = replace(self.problem, space=space)
        changed.region = Region(space, self.region.constraints)

        def settled(item: Any) -> Any:
            return replace(item, values=space.settled(item.values[None])[0])

        runs = changed._judged(list(map(settled, self.runs)))
        self._write(lambda: records.write_bounds(space))
        self.problem, self.region, self.runs = changed.problem, changed.region, runs
        self.pending = {number: settled(point) for number, point in self.pending.items()}
        self._start_afresh([])

    def _start_afresh(self, discarded: list[int]) -> None:
        """Forget what the strategy has concluded, so that it starts from the runs as they are."""
        for row in discarded:
            self.runs[row] = replace(self.runs[row], discarded=True)
        self.state = {"owner": self.owner} | _counters(self.state)
        self.pending = {n: replace(p, notes=_bare(p.notes)) for n, p in self.pending.items()}
        self.n_stale, self._table = len(self.runs), None

    def _matched(self, runs: list[Run]) -> list[Run]:
        """`runs`, each with the pending point that it answers. The nearest pairs go first."""
        if not self.pending or not runs:
            return runs
        space, numbers, runs = self.problem.space, list(self.pending), list(runs)
        told = space.to_unit(np.array([run.values for run in runs]))
        distances = cdist(told, space.to_unit(self.pending_values()), "chebyshev")
        levels = [point.fidelity for point in self.pending.values()]
        has_costs = self.problem.costs is not None
        for row, run in enumerate(runs if has_costs else []):
            if run.fidelity is not None:
                distances[row, [level != run.fidelity for level in levels]] = np.inf
        while distances.min() <= SAME_POINT:
            row, column = np.unravel_index(distances.argmin(), distances.shape)
            fidelity = levels[column] if has_costs else runs[row].fidelity
            runs[row] = replace(runs[row], asked=numbers[column], fidelity=fidelity)
            distances[row] = distances[:, column] = np.inf
        return runs

    def _add_runs(self, runs: list[Run]) -> None:
        for run in runs:
            asked = None if run.asked is None else self.pending.pop(run.asked, None)
            self.runs.append(run if asked is None else replace(run, notes=asked.notes))
