"""The journal file: JSON lines, appended durably by one writer at a time."""

import codecs
import contextlib
import gc
import json
import os
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

FORMAT, VERSION = "sklearn_surrogates.journal", 1
_HEADER_START = json.dumps({"format": FORMAT})[:-1].encode()


class JournalError(ValueError, RuntimeError):
    """A journal cannot be used: it is damaged, newer, of another problem, or in use.

    The file is left as it was.
    """


class Journal:
    """Reading takes no lock. The first write takes it, and `release` or being dropped frees it."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._lock: Any = None
        # Bytes of the file when last seen, bytes of its whole records, and whether they end a line.
        self._size, self._end, self._ends_line = 0, 0, True

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None}

    def error(self, line: int, problem: str) -> JournalError:
        return JournalError(
            f"Line {line} of the journal {self.path} is damaged: {problem}. Mend or delete that "
            "line, or restore a copy of the file."
        )

    def read(self) -> list[tuple[int, dict[str, Any]]]:
        """Each record with its line number, the header first. A torn last line is passed over."""
        content = self.path.read_bytes() if self.path.exists() else b""
        lines = content.removeprefix(codecs.BOM_UTF8).split(b"\n")
        records: list[tuple[int, dict[str, Any]]] = []
        end = len(content)
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line.decode())
            except ValueError as error:
                ours = records or _HEADER_START.startswith(line.rstrip(b"\0")[: len(_HEADER_START)])
                if not ours:
                    raise self._foreign(content) from None
                if number < len(lines):
                    raise self.error(number, f"it is not JSON ({error})") from None
                end -= len(line)
                break
            if not records:
                self._check_header(record, content)
            if not isinstance(record, dict):
                raise self.error(number, "it is not a JSON object")
            records.append((number, record))
        self._size, self._end = len(content), end
        self._ends_line = not records or content[:end].endswith(b"\n")
        return records

    def _foreign(self, content: bytes) -> JournalError:
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return JournalError(
                f"{self.path} is in UTF-16. Save it as UTF-8 to use it as a journal."
            )
        return JournalError(
            f"{self.path} is not a journal: line 1 is not a journal's header. Give journal= the "
            "path of a journal, or of a file that does not exist yet."
        )

    def _check_header(self, header: Any, content: bytes) -> None:
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise self._foreign(content)
        version = header.get("version")
        if not isinstance(version, int) or version < 1:
            raise self.error(1, f"its version is {version!r}")
        if version > VERSION:
            raise JournalError(
                f"The journal {self.path} has format version {version}, newer than version "
                f"{VERSION}, which this release reads. Upgrade sklearn_surrogates."
            )

    def acquire(self) -> None:
        if self._lock is not None:
            return
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The folder of the journal {self.path} does not exist. Make it."
            )
        lock = FileLock(f"{self.path}.lock", thread_local=False)
        try:
            lock.acquire(timeout=0)
        except Timeout:
            gc.collect()  # a dropped optimizer may be waiting in a reference cycle
            try:
                lock.acquire(timeout=0.2)
            except Timeout:
                raise JournalError(
                    f"The journal {self.path} is locked by another optimizer. Let that one finish, "
                    "or call its close()."
                ) from None
        self._lock = lock

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def is_stale(self) -> bool:
        """Whether someone else has written since the last read or append."""
        size = self.path.stat().st_size if self.path.exists() else 0
        if size < self._end:
            raise JournalError(
                f"The journal {self.path} was deleted or cut short while in use. Restore it, or "
                "tell the runs of result().history to an optimizer with a new journal."
            )
        # Another writer may have replaced a torn line by a whole one of the same length.
        return size != self._size or self._end < self._size

    def append(self, record: dict[str, Any]) -> None:
        """Write one line and sync it. If that fails, the file is left with its earlier records."""
        text = json.dumps(record, ensure_ascii=False, allow_nan=False)
        line = b"\n" * (not self._ends_line) + text.encode(errors="backslashreplace") + b"\n"
        is_new = not self.path.exists()
        with open(self.path, "ab", buffering=0) as file:
            try:
                file.truncate(self._end)
                self._size, rest = self._end, memoryview(line)
                while rest:
                    rest = rest[file.write(rest) :]
                os.fsync(file.fileno())
            except BaseException:
                with contextlib.suppress(OSError):
                    file.truncate(self._end)
                raise
        self._size = self._end = self._end + len(line)
        self._ends_line = True
        if is_new:
            self._sync_folder()

    def _sync_folder(self) -> None:
        # The new name must reach the disk too. Windows and some file systems cannot do this.
        with contextlib.suppress(OSError):
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)
