"""Our own workers: loky processes that end, with all that they started, when the study does."""

import os
import subprocess
import sys
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any
from uuid import uuid4

from joblib import cpu_count
from joblib.externals import loky

from sklearn_surrogates.optimize._execution import watchdog
from sklearn_surrogates.optimize._execution.transport import remote
from sklearn_surrogates.optimize._execution.workers import Call, Job, Workers

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The attribute of `sys` under which a worker keeps its pipe, since it lacks this module.
_PIPE = "sklearn_surrogates_pipe"


def _worker_side() -> tuple[Callable[[Any], None], Callable[[str], None]]:
    """What a worker does as it starts, and as each job begins. Closures are sent whole."""

    def announce(marker: str) -> None:
        pipe = vars(sys)[_PIPE]
        pipe.send((os.getpid(), marker))
        pipe.recv()  # so that nothing runs of which the watchdog has not heard

    def start(pipe: Any) -> None:
        if hasattr(os, "setsid"):
            os.setsid()
        vars(sys)[_PIPE] = pipe
        announce("")

    return start, announce


class _Process:
    """A loky executor of one worker: in a shared pool, one death would break every job."""

    def __init__(self, environment: dict[str, str], tell_watchdog: Callable[[str], None]) -> None:
        self.pid: int | None = None
        self.began: dict[str, float] = {}  # the marker of the last job, and when that began
        self._tag, self._tell_watchdog = f"SKLEARN_SURROGATES_{uuid4().hex}", tell_watchdog
        self._ours, self._theirs = Pipe()
        self.executor = loky.ProcessPoolExecutor(
            1,
            env=environment | {self._tag: "1"},
            initializer=_worker_side()[0],
            initargs=(self._theirs,),
        )
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def _listen(self) -> None:
        with suppress(OSError, EOFError), self._ours:
            while news := self._ours.recv():
                if news[0] != self.pid:  # loky replaces a worker whose memory has grown
                    self.pid = news[0]
                    self._tell_watchdog(f"{self._tag} {self.pid}")
                self.began = {news[1]: time.monotonic()}
                self._ours.send(None)

    def kill_family(self) -> None:
        if self.pid is not None:
            watchdog.kill_family(self.pid, self._tag)

    def close(self) -> None:
        with suppress(OSError), self._theirs:
            self._theirs.send(None)
        self._listener.join()
        self.kill_family()
        with warnings.catch_warnings():
            # Without psutil and pgrep, loky cannot look for the children that are already gone.
            warnings.filterwarnings("ignore", "Failed to kill subprocesses")
            self.executor.shutdown(kill_workers=True)
        self._tell_watchdog(self._tag)


class Processes(Workers):
    def __init__(self, fun: Callable[..., Any], n_workers: int) -> None:
        self._task = remote(fun, _worker_side()[1])
        self._idle: list[_Process] = []
        self._busy: dict[Job, _Process] = {}
        share = str(max(cpu_count() // n_workers, 1))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_VARIABLES}

    def __enter__(self) -> None:
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", watchdog.__file__],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # beyond the reach of Ctrl-C
        )

    def __exit__(self, *error: object) -> None:
        try:
            for process in (*self._idle, *self._busy.values()):
                process.close()
        except BaseException:
            # Ctrl-C again: the end of its input leaves the rest to the watchdog.
            self._watchdog.communicate()
            raise
        with self._watchdog:
            self._watchdog.kill()

    def _tell_watchdog(self, line: str) -> None:
        assert self._watchdog.stdin is not None
        with suppress(OSError, ValueError):
            self._watchdog.stdin.write(f"{line}\n".encode())

    def submit(self, call: Call) -> Job:
        is_new, marker = not self._idle, uuid4().hex
        process = _Process(self._environment, self._tell_watchdog) if is_new else self._idle.pop()
        try:
            future = process.executor.submit(self._task, os.getpid(), marker, call)
        except BaseException as error:
            process.close()
            if is_new or not isinstance(error, BrokenExecutor):
                raise
            return self.submit(call)
        self._busy[job := Job(future, marker=marker)] = process
        return job

    def observe(self, job: Job) -> None:
        process = self._busy[job]
        job.began = job.began or process.began.get(job.marker)
        # loky notices a death by a pipe that closes, which a program of the worker may hold open.
        if job.began and process.pid and not job.future.done() and watchdog.has_died(process.pid):
            process.kill_family()

    def finish(self, job: Job) -> None:
        process = self._busy.pop(job)
        if job.future.done() and not isinstance(job.future.exception(), BrokenExecutor):
            self._idle.append(process)
        else:
            process.close()
