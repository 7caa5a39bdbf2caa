"""A whole journal, read and checked before any of it is believed."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.optimize._study.journal import records
from sklearn_surrogates.optimize._study.journal.file import Journal, JournalError
from sklearn_surrogates.optimize._study.journal.variables import read_bounds
from sklearn_surrogates.optimize._study.runs import Problem


@dataclass
class Contents:
    """`problem` has the last bounds and the names. Each event is its kind and what it holds."""

    problem: Problem
    seed: int = 0
    version: int = 0
    events: list[tuple[str, Any]] = field(default_factory=list)
    n_runs: int = 0

    def add(self, record: Plain) -> None:
        kind, problem = record["event"], self.problem
        if kind == "upgrade":
            self.version = record["version"]
        elif kind == "ask":
            points = records.read_ask(problem, record, self.version)
            self.events.append((kind, (points, {**record["state"]})))
        elif kind == "tell":
            self.events.append((kind, runs := records.read_tell(problem, record, self.version)))
            self.problem, self.n_runs = records.read_names(problem, record), self.n_runs + len(runs)
        elif kind == "discard":
            self.events.append((kind, [range(self.n_runs).index(row) for row in record["rows"]]))
        elif kind == "bounds":
            self.events.append((kind, None))
        else:
            raise ValueError(f"unknown event {kind!r}")


@contextmanager
def _at_line(journal: Journal, number: int) -> Iterator[None]:
    try:
        yield
    except records.OtherProblem as difference:
        raise JournalError(
            f"The journal {journal.path} is of another problem: {difference}. "
            "Use the same arguments to resume it, or another file."
        ) from None
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise journal.error(number, f"{type(error).__name__}: {error}") from None


def read_contents(journal: Journal, problem: Problem) -> Contents | None:
    """None if the journal has no header yet."""
    if not (lines := journal.read()):
        return None
    (first, header), *rest = lines
    changes = [(number, record) for number, record in rest if record.get("event") == "bounds"]
    with _at_line(journal, first):
        seed, space = int(header["seed"]), problem.space
        records.check_header(problem, header, [record.get("variables") for _, record in changes])
    for number, record in changes:
        with _at_line(journal, number):
            space = read_bounds(space, record["variables"])
    contents = Contents(replace(problem, space=space), seed, header["version"])
    for number, record in rest:
        with _at_line(journal, number):
            contents.add(record)
    return contents
