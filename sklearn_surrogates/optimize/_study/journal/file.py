"""The journal file: JSON lines, appended durably by one writer at a time."""

import codecs
import contextlib
import errno
import json
import os
import re
import sys
from pathlib import Path

from filelock import Timeout

from sklearn_surrogates._utils.checks import unchanged_on_error
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.optimize._study.journal.lock import WriterLock

FORMAT, VERSION = "sklearn_surrogates.journal", 3
_HEADER_START, _EVENT_START = json.dumps({"format": FORMAT})[:-1].encode(), b'{"event": "'
# Where a parser stops in a record that was only cut short: in a string, an escape, a number or a
# word. A string that runs on to a closing brace has more likely lost its quote to an editor.
_UNFINISHED = re.compile(
    r'"[^"\\]*(\\.[^"\\]*)*\\?(?<!})|\\?u[0-9a-f]{0,4}|[-.]|e[-+]?|t|tru?|fa?|fals?|nu?|nul|'
)
# More than a block of the disk, so that writing so many blanks needs new room.
_TRIAL_BYTES = 8192


class JournalError(ValueError, RuntimeError):
    """A journal cannot be used: it is damaged, newer, of another problem, or in use.

    The file is left as it was.
    """


def _flush_to_drive(descriptor: int) -> None:
    os.fsync(descriptor)
    if sys.platform == "darwin":
        import fcntl

        # There, fsync leaves the data in the drive's own cache. Network drives lack this call.
        try:
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
        except OSError as error:
            if error.errno not in (errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOTTY, errno.EINVAL):
                raise


def _begins_as(line: bytes, start: bytes) -> bool:
    return bool(line) and start.startswith(line[: len(start)])


def is_journal(path: Path) -> bool:
    if not path.is_file():
        return False
    with open(path, "rb") as file:
        return json.dumps(FORMAT).encode() in file.readline(_TRIAL_BYTES)


def _is_torn(line: bytes, start: bytes) -> bool:
    """Whether `line` is the first part of one record as we write it, and so can be nothing else."""
    if not _begins_as(line, start) or _EVENT_START in line[1:]:
        return False
    try:
        # This decoder holds back a last character that is incomplete.
        json.loads(text := codecs.getincrementaldecoder("utf-8")().decode(line))
    except json.JSONDecodeError as error:
        return _UNFINISHED.fullmatch(text, error.pos) is not None
    except (UnicodeDecodeError, RecursionError):
        pass
    return False


@stored("journal")
class Journal:
    """Reading takes no lock. The first write takes it, and `release` or being dropped frees it."""

    is_snapshot = False

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser().resolve()
        self._lock: WriterLock | None = None
        # How the file stood when it was last seen, and how many records it had.
        self._seen: tuple[int, ...] | None = None
        self._n_records = 0
        # Bytes of the file when last seen, bytes of its whole records, and whether they end a line.
        self._size, self._end, self._ends_line = 0, 0, True

    def stored_fields(self) -> Plain:
        return {"path": str(self.path)}

    def restore(self) -> None:
        """Nothing is known of the file any more, so the first use reads it again."""
        vars(self).update(vars(Journal(self.path)))

    def _stamp(self) -> tuple[int, ...]:
        try:
            found = self.path.stat()
        except FileNotFoundError:
            return ()
        return found.st_size, found.st_mtime_ns, found.st_ino

    def error(self, line: int, problem: str) -> JournalError:
        # In version 2, deleting a line would move the discards after it to other runs.
        may_go = line > 1 and not (self.path.exists() and b'"rows": [' in self.path.read_bytes())
        remedy = "Mend or delete that line" if may_go else "Mend that line"
        return JournalError(
            f"Line {line} of the journal {self.path} is damaged: {problem}. {remedy}, or restore a "
            "copy of the file."
        )

    def read(self) -> list[tuple[int, Plain]]:
        """Each record with its line number, the header first. A torn last line is passed over."""
        stamp = self._stamp()
        content = self.path.read_bytes() if stamp else b""
        # A power cut can leave zeros where the end of a line was to go.
        whole = content.rstrip(b"\0") or content
        lines = whole.removeprefix(codecs.BOM_UTF8).splitlines(keepends=True)
        records: list[tuple[int, Plain]] = []
        for number, line in enumerate(lines, 1):
            if not line.strip():
                continue
            try:
                record = json.loads(line.decode())
            except (ValueError, RecursionError) as error:
                start = _EVENT_START if records else _HEADER_START
                if not line.endswith((b"\n", b"\r")) and self._is_unfinished(line, start):
                    whole = whole[: -len(line)]
                    break
                if not (records or _begins_as(line.strip(), start)):
                    raise self._foreign(content) from None
                if isinstance(error, UnicodeDecodeError):
                    raise self.error(number, "it is not UTF-8, as the file must be saved") from None
                raise self.error(number, f"it is not JSON ({error})") from None
            if not (records or (isinstance(record, dict) and record.get("format") == FORMAT)):
                raise self._foreign(content)
            if not isinstance(record, dict):
                raise self.error(number, "it is not a JSON object")
            if not records or record.get("event") == "upgrade":
                self._check_version(number, record.get("version"))
            records.append((number, record))
        self._seen, self._n_records = stamp, len(records)
        self._size, self._end = len(content), len(whole)
        self._ends_line = not records or whole.endswith((b"\n", b"\r"))
        return records

    def _is_unfinished(self, line: bytes, start: bytes) -> bool:
        return _is_torn(line, start)

    def _foreign(self, content: bytes) -> JournalError:
        if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return JournalError(
                f"{self.path} is in UTF-16. Save it as UTF-8 to use it as a journal."
            )
        if self.is_snapshot:
            return JournalError(
                f"{self.path} is not a journal. Name the file that the study was given as journal=."
            )
        return JournalError(
            f"{self.path} is not a journal: line 1 is not a journal's header. Give journal= the "
            "path of a journal, or of a file that does not exist yet."
        )

    def _check_version(self, line: int, version: object) -> None:
        if not isinstance(version, int) or version < 1:
            raise self.error(line, f"its version is {version!r}")
        if version > VERSION:
            raise JournalError(
                f"The journal {self.path} has format version {version}, newer than version "
                f"{VERSION}, which this release reads. Upgrade sklearn_surrogates."
            )

    def acquire(self) -> None:
        if self._lock is not None and self._lock.is_ours:
            return
        if not self.path.parent.is_dir():
            raise FileNotFoundError(
                f"The folder of the journal {self.path} does not exist. Make it."
            )
        try:
            self._lock = WriterLock(Path(f"{self.path}.lock"))
        except Timeout:
            raise JournalError(
                f"The journal {self.path} is locked by another optimizer. Let that one finish, "
                "or call its close()."
            ) from None

    def release(self) -> None:
        if self._lock is not None:
            self._lock.release()
            self._lock = None

    def is_stale(self) -> bool:
        """Whether someone else may have written since the last read or append."""
        # Another writer may have replaced a torn line by a whole one of the same length.
        return self._stamp() != self._seen or self._end < self._size

    def cut_short(self) -> JournalError:
        return JournalError(
            f"The journal {self.path} was deleted or cut short while in use. Restore it, or "
            "tell the runs of result().history to an optimizer with a new journal."
        )

    def _find_end(self) -> None:
        """An editor heeds no lock, and may have saved the file while the optimizer was thinking."""
        with unchanged_on_error(self):
            expected = self._n_records
            if (found := len(self.read())) < expected:
                raise self.cut_short()
            if found > expected:
                raise JournalError(f"The journal {self.path} has just changed. Repeat the call.")

    def _write(self, line: bytes, is_trial: bool = False) -> None:
        """Write at the end of the whole records. If that fails, the file is left with those."""
        with open(self.path, "ab", buffering=0) as file:
            try:
                if self._end < self._size:
                    file.truncate(self._end)
                rest = memoryview(line)
                while rest:
                    rest = rest[file.write(rest) :]
                _flush_to_drive(file.fileno())
            except BaseException:
                with contextlib.suppress(OSError):
                    file.truncate(self._end)
                raise
            if is_trial:
                file.truncate(self._end)

    def check_writable(self) -> None:
        """Raise what a write would raise. Should the blanks stay, they are read as no record."""
        if self.is_stale():
            self._find_end()
        self._write(b" " * _TRIAL_BYTES, is_trial=True)
        self._seen, self._size = self._stamp(), self._end

    def append(self, record: Plain) -> None:
        """Write one line, and flush it to the drive."""
        if self.is_stale():
            self._find_end()
        text = json.dumps(record, ensure_ascii=False, allow_nan=False)
        line = b"\n" * (not self._ends_line) + text.encode(errors="backslashreplace") + b"\n"
        is_new = not self.path.exists()
        self._write(line)
        self._size = self._end = self._end + len(line)
        self._seen, self._n_records, self._ends_line = self._stamp(), self._n_records + 1, True
        if is_new:
            self._sync_folder()

    def _sync_folder(self) -> None:
        # The new name must reach the disk too. Windows and some file systems cannot do this.
        with contextlib.suppress(OSError):
            folder = os.open(self.path.parent, os.O_RDONLY)
            try:
                _flush_to_drive(folder)
            finally:
                os.close(folder)
