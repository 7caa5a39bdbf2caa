"""Ending a worker with all that it started; and a program that does so when the study is gone.

The program's input is a pipe from the study, with a line ``TAG PID`` for each worker that starts
and ``TAG`` for each that has ended. A thread in each worker could not do its job, since a simulator
may hold the GIL. It runs apart from the package, and so imports only the standard library.
"""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

# A process may start another while it is being killed, so the search is repeated.
_ROUNDS, _PAUSE = 50, 0.01


def _parents(pattern: str = "[0-9]*") -> Iterator[tuple[int, int]]:
    """Each living process, with its parent."""
    if Path("/proc/self/stat").exists():
        for entry in Path("/proc").glob(f"{pattern}/stat"):
            with suppress(OSError, ValueError):
                state, parent = entry.read_bytes().rpartition(b")")[2].split()[:2]
                if state != b"Z":
                    yield int(entry.parent.name), int(parent)
        return
    listed = subprocess.run(["/bin/ps", "-Ao", "pid=,ppid=,state="], capture_output=True).stdout
    for pid, parent, state in map(bytes.split, listed.splitlines()):
        if not state.startswith(b"Z"):
            yield int(pid), int(parent)


def has_died(pid: int) -> bool:
    return sys.platform != "win32" and pid not in dict(_parents(str(pid)))


def _belongs(pid: int, worker: int, tag: str) -> bool:
    """An orphan stays in the worker's session, and a daemon that left it keeps its environment."""
    with suppress(OSError):
        return os.getsid(pid) == worker or tag.encode() in Path(f"/proc/{pid}/environ").read_bytes()
    return False


def kill_family(worker: int, tag: str) -> None:
    """End a worker, which leads a session and has `tag` in its environment, and all it started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(worker)], capture_output=True)
        return
    for _ in range(_ROUNDS):
        parents = dict(_parents())
        family = [pid for pid in parents if _belongs(pid, worker, tag)]
        for member in family:
            family += [pid for pid in parents if parents[pid] == member and pid not in family]
            with suppress(OSError):
                os.kill(member, signal.SIGKILL)
        if not family:
            return
        time.sleep(_PAUSE)


def _watch() -> None:
    workers = {}
    for tag, *pid in map(str.split, sys.stdin):
        workers[tag] = pid
    for tag, pid in workers.items():
        if pid:
            kill_family(int(pid[0]), tag)


if __name__ == "__main__":
    _watch()
