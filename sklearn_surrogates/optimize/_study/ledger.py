"""Everything that a study remembers. Each change reaches the journal before it reaches memory."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._checks import unchanged_on_error
from sklearn_surrogates._typing import Array, Plain
from sklearn_surrogates.optimize._space import Region
from sklearn_surrogates.optimize._study.journal import records
from sklearn_surrogates.optimize._study.journal.file import VERSION, Journal, JournalError
from sklearn_surrogates.optimize._study.memory import Record, plain
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.table import Table
from sklearn_surrogates.optimize._study.told import check_alike

# A told point this near a pending one, on the unit cube, is that point rounded on its way back.
SAME_POINT = 1e-4
_COUNTERS = ("n_refits", "n_likelihood_evals", "n_low_fidelity_evals")


class Ledger:
    """`state` is a strategy's memory between asks. `owner` tags it: the state of another strategy,
    or of a release that kept it differently, is dropped, while its runs are kept."""

    def __init__(
        self,
        problem: Problem,
        region: Region,
        owner: str,
        seed: int,
        path: str | os.PathLike[str] | None,
    ) -> None:
        self.problem, self.region, self.owner, self.seed = problem, region, owner, seed
        self._clear()
        self._has_header, self._version, self._lock = False, VERSION, threading.RLock()
        if path is not None:
            records.check_labels(problem.space)
        self.journal = None if path is None else Journal(path)
        if self.journal is not None and not self._replay(self.journal):
            self.journal.acquire()
            try:
                if not self._replay(self.journal):
                    self.journal.append(records.header(problem, seed))
            finally:
                self.journal.release()
        self._has_header = True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_table": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def _clear(self) -> None:
        self.runs: list[Run] = []
        self.pending: dict[int, Asked] = {}
        self.n_asked = 0
        self.state: Plain = {"owner": self.owner}
        self._table: Table | None = None

    def table(self) -> Table:
        if self._table is None or len(self._table) != len(self.runs):
            self._table = Table(self.problem, self.runs)
        return self._table

    def pending_values(self) -> Array:
        rows = [point.values for point in self.pending.values()]
        return np.reshape(rows, (len(rows), len(self.problem.space.names)))

    def _replay(self, journal: Journal) -> bool:
        """Rebuild everything from the journal; False if it has no header yet."""
        lines = journal.read()
        events: list[tuple[Any, Plain | None]] = []
        for index, (number, record) in enumerate(lines):
            try:
                if index == 0:
                    self.seed, self._version = int(record["seed"]), record["version"]
                    records.check_header(self.problem, record)
                elif record["event"] == "upgrade":
                    self._version = record["version"]
                elif record["event"] == "ask":
                    events.append(
                        (
                            records.read_ask(self.problem, record, self._version),
                            {**record["state"]},
                        )
                    )
                elif record["event"] == "tell":
                    events.append((records.read_tell(self.problem, record, self._version), None))
                else:
                    raise ValueError(f"unknown event {record['event']!r}")
            except records.OtherProblem as difference:
                raise JournalError(
                    f"The journal {journal.path} is of another problem: {difference}. "
                    "Use the same arguments to resume it, or another file."
                ) from None
            except (LookupError, TypeError, ValueError, AttributeError) as error:
                raise journal.error(number, f"{type(error).__name__}: {error}") from None
        known = len(self.runs), self.n_asked, self._has_header
        self._clear()
        for items, state in events:
            if state is None:
                self._add_runs(self._judged(items))
            else:
                self._add_asked(items, state)
        if np.less((len(self.runs), self.n_asked, bool(lines)), known).any():
            raise journal.cut_short()
        return bool(lines)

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
            state = {"owner": self.owner} | {key: state[key] for key in _COUNTERS if key in state}
            points = [replace(p, notes={"step": p.notes.get("step", "")}) for p in points]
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
        return [
            run
            if run.admissible or run.asked is None
            else replace(run, values=self.pending[run.asked].values, admissible=True)
            for run in self._judged(self._matched(runs))
        ]

    def tell(self, runs: list[Run]) -> None:
        self._write(lambda: records.write_tell(self.problem, runs))
        self._add_runs(runs)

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
