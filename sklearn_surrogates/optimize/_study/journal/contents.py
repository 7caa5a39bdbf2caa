"""A whole journal, read and checked before any of it is believed."""

import json
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from hashlib import sha256
from typing import Any

from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.optimize._study.journal import records
from sklearn_surrogates.optimize._study.journal.file import Journal, JournalError
from sklearn_surrogates.optimize._study.journal.variables import read_bounds
from sklearn_surrogates.optimize._study.runs import Problem, Run


@dataclass
class Contents:
    """`problem` has the last bounds and the names. Each event is its kind and what it holds."""

    problem: Problem
    seed: int = 0
    version: int = 0
    # Whether an upgrade has named the runs that version 2 discarded by their row numbers.
    ignores_rows: bool = False
    # How the last writer judged the runs, if it said so.
    study: Plain | None = None
    # The runs that broke the known constraints of the last writer.
    excluded: list[str] = field(default_factory=list)
    events: list[tuple[str, Any]] = field(default_factory=list)
    faults: records.Faults = field(default_factory=list)
    # The entry of each run by its identity, in the order told.
    _entries: dict[str, Plain] = field(default_factory=dict)
    _answered: set[int | None] = field(default_factory=set)
    _n_alike: Counter[str] = field(default_factory=Counter)

    def add(self, record: Plain) -> None:
        kind = record["event"]
        self.excluded = list(map(str, record.get("excluded", self.excluded)))
        if kind == "study" or (kind == "upgrade" and "study" in record):
            if records.goal_of(record["study"]) != records.goal_of(self.study):
                self.events.append(("discard", []))
            self.study = record["study"]
        if kind == "upgrade":
            self.version, self.problem = record["version"], records.read_names(self.problem, record)
            self.events.append((kind, list(map(str, record.get("discarded", [])))))
        elif kind == "ask":
            points = records.read_ask(self.problem, record, self.version)
            points = [point for point in points if point.number not in self._answered]
            self.events.append((kind, (points, {**record["state"]}, record.get("after"))))
        elif kind == "tell":
            if self.problem.goal is None:
                self.problem = records.read_names(self.problem, record)
                runs = records.read_tell(self.problem, record, self.version, self.faults)
            else:
                runs, self.problem = records.read_named(self.problem, record, self.faults)
            self._answered |= {run.asked for run in runs if self.version > 2}
            self.events.append((kind, list(self._identified(runs, record["runs"]))))
        elif kind == "discard" and "rows" in record:
            told, rows = list(self._entries), [] if self.ignores_rows else record["rows"]
            self.events.append((kind, [told[range(len(told)).index(row)] for row in rows]))
        elif kind in ("discard", "outage"):
            self.events.append((kind, [str(identity) for identity in record["runs"]]))
        elif kind == "bounds":
            self.events.append(("discard", []))
        elif kind not in ("unread", "study"):
            raise ValueError(f"unknown event {kind!r}")

    def settle(self) -> None:
        """Repeat at the end each discard or outage that an editor has moved ahead of its run."""
        told: set[str] = set()
        for kind, held in list(self.events):
            if kind == "tell":
                told |= {run.identity for run in held}
            elif kind != "ask" and (early := sorted(self._entries.keys() & set(held) - told)):
                self.events.append(("outage" if kind == "outage" else "discard", early))

    def _identified(self, runs: list[Run], entries: list[Plain]) -> Iterator[Run]:
        """`runs` with their identities, less those that a copied line repeats."""
        for run, entry in zip(runs, entries):
            identity = str(entry["run"]) if "run" in entry else self._by_content(entry)
            if identity not in self._entries:
                self._entries[identity] = entry
                yield replace(run, identity=identity)
            elif entry != self._entries[identity]:
                raise ValueError(f'an earlier line has another run "{identity}"; remove "run" here')

    def _by_content(self, entry: Plain) -> str:
        """The identity of a run that was written without one, as before version 3."""
        content = json.dumps(json.loads(json.dumps(entry), parse_int=float), sort_keys=True)
        digest = sha256(content.encode()).hexdigest()[:12]
        self._n_alike[digest] += 1
        return f"{digest}-{self._n_alike[digest]}"


def _is_of_version_3(record: Plain) -> bool:
    runs = runs if isinstance(runs := record.get("runs"), list) else []
    return "after" in record or any(not isinstance(run, dict) or "run" in run for run in runs)


@contextmanager
def at_line(journal: Journal, number: int) -> Iterator[None]:
    try:
        yield
    except records.OtherProblem as difference:
        raise JournalError(
            f"The journal {journal.path} is of another problem: {difference}. "
            "Use the same arguments to resume it, or another file."
        ) from None
    except JournalError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise journal.error(number, f"{type(error).__name__}: {error}") from None


def read_contents(journal: Journal, problem: Problem) -> Contents | None:
    """None if the journal has no header yet."""
    if not (lines := journal.read()):
        return None
    (first, header), *rest = lines
    changes = [(number, record) for number, record in rest if record.get("event") == "bounds"]
    with at_line(journal, first):
        seed, space = int(header["seed"]), problem.space
        if journal.is_snapshot:  # bounds that a reader derives may differ in their last digits
            problem = replace(problem, space=(space := read_bounds(space, header["variables"])))
        records.check_header(problem, header, [record.get("variables") for _, record in changes])
    for number, record in changes:
        with at_line(journal, number):
            space = read_bounds(space, record["variables"])
    ignores_rows = any("discarded" in record for _, record in rest)
    by_row = [number for number, record in rest if "rows" in record and not ignores_rows]
    if by_row and any(_is_of_version_3(record) for _, record in rest):
        raise JournalError(
            f"Line {by_row[0]} of the journal {journal.path} discards runs by their place, and the "
            "line of the upgrade, which named them, is gone. Restore it, or delete that discard."
        )
    problem = replace(problem, space=space)
    contents = Contents(problem, seed, header["version"], ignores_rows, header.get("study"))
    for number, record in rest:
        with at_line(journal, number):
            contents.add(record)
    with at_line(journal, first):
        records.check_measured(contents.faults)
    contents.settle()
    return contents
