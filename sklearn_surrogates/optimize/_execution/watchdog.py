"""A program that ends a study's workers, and their simulators, when the study's process is gone.

Its argument is a folder with a file ``*.pid`` for each worker, and its input is a pipe that the
study never writes to. A thread in each worker could not do this: a simulator may hold the GIL.
It runs apart from the package, and so imports only the standard library.
"""

import os
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path


def _parents() -> dict[int, int]:
    """The parent of every process."""
    parents = {}
    for entry in Path("/proc").glob("[0-9]*/stat"):
        with suppress(OSError, IndexError):
            parents[int(entry.parent.name)] = int(entry.read_bytes().rpartition(b")")[2].split()[1])
    if not parents:
        with suppress(OSError):
            listed = subprocess.run(["ps", "-Ao", "pid=,ppid="], capture_output=True).stdout.split()
            parents = dict(zip(map(int, listed[::2]), map(int, listed[1::2])))
    return parents


def kill_tree(pid: int) -> None:
    """End a process and all that it started."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(pid)], capture_output=True)
        return
    family, parents = [pid], _parents()
    for member in family:
        family += [child for child, parent in parents.items() if parent == member]
        with suppress(OSError):
            os.kill(member, signal.SIGKILL)


def _watch(folder: Path) -> None:
    sys.stdin.read()
    # A worker that is still starting then finds no folder to enter itself in, and ends there.
    folder = folder.rename(f"{folder}.ended")
    for entry in folder.glob("*.pid"):
        with suppress(ValueError):
            kill_tree(int(entry.read_text()))
    shutil.rmtree(folder)


if __name__ == "__main__":
    with suppress(OSError):
        _watch(Path(sys.argv[1]))
