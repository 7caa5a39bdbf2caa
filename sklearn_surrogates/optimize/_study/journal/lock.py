"""The lock of a journal, which dies with the process that took it."""

import gc
import os
from contextlib import suppress
from pathlib import Path
from weakref import WeakSet

from filelock import FileLock, Timeout

# Long enough for another process to write a header and let go.
_PATIENCE = 0.2


class WriterLock:
    """`release`, being dropped or the death of the process frees it. A fork does not hold it."""

    def __init__(self, path: Path) -> None:
        self.path, self.lock = path, FileLock(path, thread_local=False)
        self.process = os.getpid()
        _locks.add(self)
        try:
            self.lock.acquire(timeout=0)
        except Timeout:
            gc.collect()  # a dropped optimizer may be waiting in a reference cycle
            self.lock.acquire(timeout=_PATIENCE)

    @property
    def is_ours(self) -> bool:
        return self.process == os.getpid()

    def release(self) -> None:
        if self.is_ours:
            self.lock.release()


_locks: WeakSet[WriterLock] = WeakSet()


def _disown() -> None:
    """Under older versions of filelock, a forked child would keep the lock past its parent's death,
    or free it for the parent too. So its copy of the descriptor is pointed at nothing."""
    for lock in _locks:
        with suppress(OSError), open(os.devnull) as nothing:
            held = lock.path.stat()
            for descriptor in map(int, os.listdir("/dev/fd")):
                with suppress(OSError):
                    if os.path.samestat(os.fstat(descriptor), held):
                        os.dup2(nothing.fileno(), descriptor, inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_disown)
