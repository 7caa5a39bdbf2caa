"""Everything that a study remembers. Each change reaches the journal before it reaches memory."""

import os
import pickle
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._space import Region, Space
from sklearn_surrogates._utils.checks import unchanged_on_error
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.journal import records
from sklearn_surrogates.optimize._study.journal.contents import read_contents
from sklearn_surrogates.optimize._study.journal.file import VERSION, Journal, JournalError
from sklearn_surrogates.optimize._study.journal.variables import check_labels, write_variables
from sklearn_surrogates.optimize._study.memory import Record, plain
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.table import Table
from sklearn_surrogates.optimize._study.told.curves import check_alike
from sklearn_surrogates.optimize._study.told.matching import matched
from sklearn_surrogates.optimize._study.told.named import (
    known_names,
    lack_in_words,
    outputs_of,
    unknown_names,
)

_TRANSIENT = ("_lock", "_table")
_COUNTERS = ("n_refits", "n_likelihood_evals", "n_low_fidelity_evals")


def _counters(state: Plain) -> Plain:
    """All that outlasts a strategy's memory."""
    parts = [state, *state.get("levels", {}).values()]
    return {key: sum(part.get(key, 0) for part in parts) for key in _COUNTERS if key in state}


def _bare(notes: Plain) -> Plain:
    return {key: notes[key] for key in notes.keys() & {"step"}}


@stored("ledger")
class Ledger:
    """`state` is a strategy's memory between asks. `owner` tags it: the state of another strategy,
    or of a release that kept it differently, is dropped, while its runs are kept.

    So is the state that a discard or new bounds have outdated, with the notes of the `n_stale` runs
    told by then. A change of the goal outdates it too."""

    # How this study judges its runs, and what the journal last said of that. Old pickles lack them.
    study: Plain | None = None
    _last_study: Plain | None = None
    # Likewise the runs that break the known constraints, which a reader of the journal lacks.
    _last_excluded: Sequence[str] = ()
    # The names of the goal that some run has had.
    _known_names: frozenset[str] = frozenset()

    def __init__(self, problem: Problem, region: Region, owner: str) -> None:
        self.problem, self.region, self.owner, self.seed = problem, region, owner, 0
        self._clear()
        self._has_header, self._version, self._lock = False, VERSION, threading.RLock()
        self.journal: Journal | None = None
        # By ask, what `run` got back and the journal refused. The next `run` stores it first.
        self.unsaved: dict[int, object] = {}
        self.unsaved_executions: dict[int, Plain | None] = {}

    def open(self, path: str | os.PathLike[str] | None, seed: int, settings: Plain) -> None:
        """Resume from the journal at `path`, or begin with `seed`.

        The journal keeps the optimizer's `settings`, so that its result can be read without it.
        """
        self.seed = seed
        if path is None:
            return
        check_labels(self.problem.space)
        self.journal = journal = path if isinstance(path, Journal) else Journal(path)
        self.study = records.write_study(self.problem, settings)
        if not self._replay(journal):
            journal.acquire()
            try:
                if not self._replay(journal):
                    journal.append(records.header(self.problem, self.seed, self.study))
                    self._last_study = self.study
            finally:
                journal.release()
        self._has_header = True
        if lack := self.lack(self.runs):
            n = sum(bool(unknown_names(self.problem, run, self._known_names)) for run in self.runs)
            message = f"{lack} So {n} run(s) of the journal cannot be judged, and do not count."
            warnings.warn(message, UserWarning, stacklevel=4)

    def lack(self, runs: list[Run]) -> str:
        """In words, the names of the goal that one of `runs` lacks, and no other run has had."""
        for run in reversed(runs):
            if names := unknown_names(self.problem, run, self._known_names):
                return lack_in_words(self.problem, names, outputs_of(run))
        return ""

    def misnamed(self, runs: list[Run]) -> ValueError | None:
        """The error to raise once `runs` are stored, if a name of the goal seems misspelt."""
        if not (lack := self.lack(runs)):
            return None
        is_there = outputs_of(runs[-1]).keys() & set(unknown_names(self.problem, runs[-1], ()))
        what = "the name" + " or what it holds" * bool(is_there)
        where = (
            f"result().history has it: {outputs_of(runs[-1])!r:.1000}. Mend {what}, and tell it "
            "to a new optimizer"
            if self.journal is None
            else f"mend {what}, and the journal resumes with it"
        )
        return ValueError(
            f"{lack} The run is kept; {where}. A run that fails should give None or NaN instead."
        )

    def stored_fields(self) -> Plain:
        unsaved = {}
        for number, returned in self.unsaved.items():
            with suppress(Exception):  # what cannot be pickled must not keep the rest from it
                unsaved[number] = pickle.loads(pickle.dumps(returned))
        fields = {name: value for name, value in vars(self).items() if name not in _TRANSIENT}
        return fields | {"unsaved": unsaved, "_known_names": sorted(self._known_names)}

    def restore(self) -> None:
        self._lock = threading.RLock()
        self._table: Table | None = None
        self._known_names = frozenset(self._known_names)
        vars(self).setdefault("unsaved_executions", {})

    def _clear(self) -> None:
        self.runs: list[Run] = []
        self.pending: dict[int, Asked] = {}
        self.n_asked = self.n_stale = self._n_discarded = 0
        # How many runs outages took back, and the highest identity that any record has named.
        self.n_withdrawn = self._last_identity = 0
        self.state: Plain = {"owner": self.owner}
        self._table, self._known_names = None, frozenset()

    def table(self) -> Table:
        if self._table is None or len(self._table.told) != len(self.runs):
            stale = [replace(run, notes=_bare(run.notes)) for run in self.runs[: self.n_stale]]
            counted = [run for run in stale + self.runs[self.n_stale :] if not run.discarded]
            self._table = Table(self.problem.sized_by(counted), counted, told=list(self.runs))
        return self._table

    @property
    def design_seed(self) -> int:
        """New after an outage: if the first design did lie where runs fail, the next may not."""
        return self.seed + self.n_withdrawn

    def pending_values(self) -> Array:
        rows = [point.values for point in self.pending.values()]
        return np.reshape(rows, (len(rows), len(self.problem.space.names)))

    def _replay(self, journal: Journal) -> bool:
        """Rebuild everything from the journal; False if it has no header yet."""
        contents = read_contents(journal, self.problem)
        known = len(self.runs) + self.n_withdrawn, self.n_asked, self._has_header
        self._clear()
        if contents is not None:
            if not self._has_bounds(space := contents.problem.space):
                self.region = Region(space, self.region.constraints)
            self.problem = replace(contents.problem, space=self.region.space)
            self.seed, self._version = contents.seed, contents.version
            self._last_study, self._last_excluded = contents.study, contents.excluded
        for kind, held in contents.events if contents else []:
            self._apply(kind, held)
        if contents and records.goal_of(contents.study) != records.goal_of(self.study):
            self._start_afresh()
        found = len(self.runs) + self.n_withdrawn, self.n_asked, contents is not None
        if np.less(found, known).any():
            raise journal.cut_short()
        return contents is not None

    def _apply(self, kind: str, held: Any) -> None:
        if kind == "ask":
            points, state, after = held
            self._add_asked(points, state)
            # The memory has row numbers, which no longer hold if an earlier line was deleted.
            if after not in (None, self._counts):
                self._start_afresh()
        elif kind == "tell":
            self._add_runs(self._judged(held))
        elif kind == "outage":
            self._remove(held)
        else:
            self._mark_discarded(held)
            if kind == "discard":
                self._start_afresh()

    @property
    def _counts(self) -> list[int]:
        return [len(self.runs), self._n_discarded]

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

    def check_writable(self) -> None:
        if self.journal is not None:
            self.journal.check_writable()

    def declare(self) -> None:
        """Tell the journal how its runs are judged from now on, if that has changed."""
        if self.journal is None or self.study is None or self._version < VERSION:
            return
        excluded = self._excluded(self.runs)
        if (self.study, excluded) != (self._last_study, list(self._last_excluded)):
            self.journal.append({"event": "study", "study": self.study, "excluded": excluded})
            self._last_study, self._last_excluded = self.study, excluded

    def _excluded(self, runs: list[Run]) -> list[str]:
        """Those of `runs` that the bounds allow, and the known constraints do not."""
        space, outside = self.problem.space, [run for run in runs if not run.admissible]
        values = np.reshape([run.values for run in outside], (-1, len(space.names)))
        return [run.identity for run, flag in zip(outside, space.contains(values)) if flag]

    def _write(self, record: Callable[[], Plain], excluded: list[str] | None = None) -> None:
        """`excluded` has the runs that break the known constraints after it, if they may change."""
        if self.journal is not None:
            if self._version < VERSION:
                study = {} if self.study is None else {"study": self.study}
                self.journal.append(records.write_upgrade(self.problem, self.runs) | study)
                self._version, self._last_study = VERSION, self.study
            self.declare()
            is_news = excluded not in (None, list(self._last_excluded))
            self.journal.append(record() | ({"excluded": excluded} if is_news else {}))
            self._last_excluded = self._last_excluded if excluded is None else excluded

    def ask(self, points: list[Asked], memory: Record | None = None) -> None:
        state = self.state if memory is None else {"owner": self.owner} | plain(memory)
        self._write(lambda: records.write_ask(self.problem.space, points, state, self._counts))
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
        admissible[admissible] = self.region.admits(values[admissible])
        if self.journal is not None and self.journal.is_snapshot and self._last_excluded:
            admissible &= [run.identity not in self._last_excluded for run in runs]
        return [replace(run, admissible=bool(flag)) for run, flag in zip(runs, admissible)]

    def placed(self, runs: list[Run], are_matched: bool = False) -> list[Run]:
        """`runs` as they will be stored. An answer that rounding pushed out of the allowed region
        is the point that was asked."""
        if self.problem.is_survey:
            check_alike(self.runs, runs)
        if not are_matched:
            runs = matched(self.problem, runs, list(self.pending.values()))
        runs = self._judged(runs)
        for i, run in enumerate(runs):
            if not run.admissible and run.asked is not None and run.asked in self.pending:
                (asked,) = self._judged([replace(run, values=self.pending[run.asked].values)])
                runs[i] = asked if asked.admissible else run
        return runs

    def tell(self, runs: list[Run], names: OutputNames) -> None:
        first = self._last_identity + 1
        runs = [replace(run, identity=str(first + i)) for i, run in enumerate(runs)]
        excluded = self._excluded(self.runs + runs) if self.journal and self.region else None
        self._write(lambda: records.write_tell(self.problem, runs, names), excluded)
        if names != self.problem.names:
            self.problem, self._table = replace(self.problem, names=names), None
        self._add_runs(runs)

    def note_unread(self, point: Asked, returned: object) -> None:
        self._write(lambda: records.write_unread(self.problem.space, point, returned))

    def discard(self, identities: list[str]) -> None:
        counted = {run.identity for run in self.runs if not run.discarded}
        if identities := [identity for identity in identities if identity in counted]:
            self._write(lambda: {"event": "discard", "runs": identities})
            self._apply("discard", identities)

    def withdraw(self, identities: list[str]) -> None:
        """Take back the runs that an outage made fail, as if they had never been asked."""
        self._write(lambda: {"event": "outage", "runs": identities})
        self._remove(identities)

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
        self._write(lambda: records.write_bounds(space), changed._excluded(runs))
        self.problem, self.region, self.runs = changed.problem, changed.region, runs
        self.pending = {number: settled(point) for number, point in self.pending.items()}
        self._start_afresh()

    def _reserve(self, identities: list[str]) -> set[str]:
        """No new run may take an identity that a record names, even if that run's line is gone."""
        numbers = [int(identity) for identity in identities if identity.isdecimal()]
        self._last_identity = max([self._last_identity, *numbers])
        return set(identities)

    def _mark_discarded(self, identities: list[str]) -> None:
        named = self._reserve(identities)
        self.runs = [replace(r, discarded=True) if r.identity in named else r for r in self.runs]
        self._n_discarded, self._table = sum(run.discarded for run in self.runs), None

    def _remove(self, identities: list[str]) -> None:
        named = self._reserve(identities)
        kept = [run for run in self.runs if run.identity not in named]
        self.n_withdrawn, self.runs = self.n_withdrawn + len(self.runs) - len(kept), kept
        self._start_afresh()

    def _start_afresh(self) -> None:
        """Forget what the strategy has concluded, so that it starts from the runs as they are."""
        self.state = {"owner": self.owner} | _counters(self.state)
        self.pending = {n: replace(p, notes=_bare(p.notes)) for n, p in self.pending.items()}
        self.n_stale, self._table = len(self.runs), None

    def _add_runs(self, runs: list[Run]) -> None:
        self._reserve([run.identity for run in runs])
        for run in runs:
            # The line of its ask may be gone, and the number must still not be given out again.
            self.n_asked = max(self.n_asked, 0 if run.asked is None else run.asked + 1)
            asked = None if run.asked is None else self.pending.pop(run.asked, None)
            if unknown_names(self.problem, run, self._known_names):
                # It cannot be judged, and as a failure it would drive the search from its point.
                run = replace(run, discarded=True)
            self._known_names |= known_names(self.problem, run)
            self.runs.append(run if asked is None else replace(run, notes=asked.notes))
