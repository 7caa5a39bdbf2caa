"""A journal as it stood at one moment, and the study that it describes."""

import os
from contextlib import suppress
from typing import Any, NoReturn

from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.optimize._study.journal.contents import at_line
from sklearn_surrogates.optimize._study.journal.file import Journal, JournalError
from sklearn_surrogates.optimize._study.journal.variables import bounds_in

# A line that is being written may look damaged, so a file that has changed is read again.
_ATTEMPTS = 5


class Snapshot(Journal):
    """It reads the file once, and can neither lock nor write it."""

    is_snapshot = True

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path)
        if not self.path.exists():
            raise FileNotFoundError(f"There is no journal {self.path}.")
        if not self.path.is_file():
            raise JournalError(f"{self.path} is no file. Give the path of a journal.")
        self._records = self._read_settled()
        if not self._records:
            raise JournalError(f"{self.path} is empty: no study has begun in it.")

    def _read_settled(self) -> list[tuple[int, Plain]]:
        for _ in range(_ATTEMPTS - 1):
            before = self._stamp()
            try:
                return super().read()
            except JournalError:
                if self._stamp() == before:
                    raise
        return super().read()

    def _is_unfinished(self, line: bytes, start: bytes) -> bool:
        """A writer must be surer than this, since it cuts that line."""
        return start.startswith(line[: len(start)]) and b'{"event": "' not in line[1:]

    def read(self) -> list[tuple[int, Plain]]:
        return self._records

    def is_stale(self) -> bool:
        return False

    def acquire(self) -> NoReturn:
        raise JournalError(f"The journal {self.path} is open for reading only.")

    def settings(self) -> tuple[int, Plain]:
        """How the last writer judged the runs, and the line that says so.

        Before version 3 a journal had only the directions, and the optimizer that last asked.
        """
        for number, record in reversed(self._records):
            if "study" in record:
                with at_line(self, number):
                    return number, {**record["study"]}
        number, header = self._records[0]
        settings = {"maximize": header.get("maximize")}
        for _, record in self._records:
            with suppress(LookupError, TypeError, AttributeError):  # damage is reported later
                settings["optimizer"] = record["state"]["owner"].partition("/")[0]
        return number, settings

    def arguments(self, settings: Plain) -> dict[str, Any]:
        """Those that every optimizer takes. Costs that were not kept are 1, 2, and so on."""
        number, header = self._records[0]
        with at_line(self, number):
            found = {"bounds": bounds_in(header["variables"], settings.get("named_points"))}
            if "n_fidelities" in header and "costs" not in settings:
                found["costs"] = range(1, header["n_fidelities"] + 1)
            if "objective" not in settings:
                found |= {key: header[key] for key in ("n_constraints", "n_equalities")}
        if "objective" in settings:
            found["objective"] = settings["objective"] or None
            found["limits"] = {name: (low, high) for name, low, high in settings["limits"]}
        shared = ("maximize", "constraint_tol", "equality_tol", "costs", "noisy")
        return found | {key: settings[key] for key in shared if key in settings} | {"journal": self}
