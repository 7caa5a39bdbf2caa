"""Where evaluations run: in this process, in loky processes, or on the user's executor.

No executor tells when a job really begins: a process pool calls a queued one running, and Dask
none. So a job leaves a marker file as it begins, and tags any error that it raises.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from pickle import PickleError
from typing import Any
from uuid import uuid4

from joblib import cpu_count
from joblib.externals import loky

from sklearn_surrogates.optimize._execution import watchdog

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_LOCAL_POOLS = (futures.ThreadPoolExecutor, futures.ProcessPoolExecutor, loky.ProcessPoolExecutor)
# What sending a function to another machine raises when it cannot be done.
_TRANSPORT_ERRORS = (BrokenExecutor, PickleError, TypeError, AttributeError, ImportError)
_TAG = "raised_by_the_simulation"


def _marking(fun: Callable[..., Any]) -> Callable[[str, Any], Any]:
    """A closure, which loky and Dask send whole: their workers need not import this package."""

    def evaluate(marker: str, arguments: tuple[Any, ...]) -> Any:
        with suppress(OSError):
            Path(marker).touch()
        try:
            return fun(*arguments)
        except BaseException as error:
            vars(error)[_TAG] = True
            raise

    return evaluate


def _evaluate(fun: Callable[..., Any], marker: str, arguments: tuple[Any, ...]) -> Any:
    """The same for plain pickle, which sends a function by its name."""
    return _marking(fun)(marker, arguments)


@dataclass(eq=False)
class Job:
    future: Future[Any]
    # Its name is new for each job, so that Dask cannot take two jobs at one point for one.
    marker: str = ""
    began: float | None = None
    # An empty job, queued just ahead, that answers whether the workers can leave markers.
    scout: Future[bool] | None = None


class Workers:
    """Evaluations in this process, one at a time."""

    # Whether a job may wait behind work that is not ours to stop.
    can_stall = False

    def __init__(self, fun: Callable[..., Any]) -> None:
        self.fun = fun

    def __enter__(self) -> None:
        """Set up what the jobs need."""

    def __exit__(self, *error: object) -> None:
        """Free it."""

    def submit(self, arguments: tuple[Any, ...]) -> Job:
        job = Job(Future(), began=time.monotonic())
        try:
            job.future.set_result(self.fun(*arguments))
        except Exception as error:
            job.future.set_exception(error)
        return job

    def observe(self, job: Job) -> None:
        """Note the time if `job` has begun."""

    def is_own_error(self, job: Job, error: BaseException) -> bool:
        """Whether `error` ended the evaluation itself, rather than kept it from running."""
        return True

    def finish(self, job: Job) -> None:
        """Free what `job` used, and stop it if it still runs."""


class _Elsewhere(Workers):
    # Whether the workers are known to see our folder.
    _leave_markers = True

    def __enter__(self) -> None:
        self._folder = tempfile.mkdtemp(prefix="sklearn_surrogates-")

    def __exit__(self, *error: object) -> None:
        shutil.rmtree(self._folder, ignore_errors=True)

    def _new_path(self) -> str:
        return os.path.join(self._folder, uuid4().hex)

    def observe(self, job: Job) -> None:
        if job.began is None and os.path.exists(job.marker):
            job.began, self._leave_markers = time.monotonic(), True

    def is_own_error(self, job: Job, error: BaseException) -> bool:
        if _TAG in vars(error) or isinstance(error, CancelledError):
            return _TAG in vars(error)
        if self._leave_markers:
            return job.began is not None
        return not isinstance(error, _TRANSPORT_ERRORS)

    def finish(self, job: Job) -> None:
        Path(job.marker).unlink(missing_ok=True)


class Borrowed(_Elsewhere):
    """The user's executor, which is never shut down."""

    can_stall = True

    def __init__(self, fun: Callable[..., Any], executor: Executor, timed: bool) -> None:
        is_dask = type(executor).__module__.startswith("distributed.")
        self._task = _marking(fun) if is_dask else partial(_evaluate, fun)
        self._executor, self._timed = executor, timed
        self._leave_markers = isinstance(executor, _LOCAL_POOLS)

    def submit(self, arguments: tuple[Any, ...]) -> Job:
        marker, scout = self._new_path(), None
        if self._timed and not self._leave_markers:
            os.mkdir(f"{marker}.scout")  # a path of its own, or Dask would recall the last answer
            scout = self._executor.submit(os.path.isdir, f"{marker}.scout")
        return Job(self._executor.submit(self._task, marker, arguments), marker, scout=scout)

    def observe(self, job: Job) -> None:
        super().observe(job)
        if job.began is None and job.scout is not None and succeeded(job.scout):
            if job.scout.result():
                self._leave_markers = True
            else:
                # The worker is on another machine. It was free, and this job was next in line.
                job.began = time.monotonic()

    def finish(self, job: Job) -> None:
        job.future.cancel()
        super().finish(job)


def succeeded(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


class _Process:
    """A loky executor of one worker: in a shared pool, one death would break every job."""

    def __init__(self, entry: str, environment: dict[str, str]) -> None:
        self.entry = Path(entry)
        self.executor = loky.ProcessPoolExecutor(
            1, env=environment, initializer=lambda: Path(entry).write_text(str(os.getpid()))
        )

    def kill(self) -> None:
        self.executor.shutdown(kill_workers=True)
        self.entry.unlink(missing_ok=True)


class Processes(_Elsewhere):
    """Our own workers. They end with the study, however it ends."""

    def __init__(self, fun: Callable[..., Any], n_workers: int) -> None:
        self._task = _marking(fun)
        self._idle: list[_Process] = []
        self._busy: dict[Job, _Process] = {}
        share = str(max(cpu_count() // n_workers, 1))
        self._environment = {name: os.environ.get(name, share) for name in _THREAD_VARIABLES}

    def __enter__(self) -> None:
        super().__enter__()
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", watchdog.__file__, self._folder],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # beyond the reach of Ctrl-C
        )

    def __exit__(self, *error: object) -> None:
        for process in (*self._idle, *self._busy.values()):
            process.kill()
        with self._watchdog:
            self._watchdog.kill()
        super().__exit__(*error)

    def submit(self, arguments: tuple[Any, ...]) -> Job:
        is_new, marker = not self._idle, self._new_path()
        process = _Process(f"{marker}.pid", self._environment) if is_new else self._idle.pop()
        try:
            job = Job(process.executor.submit(self._task, marker, arguments), marker)
        except BrokenExecutor:
            process.kill()
            if is_new:
                raise
            return self.submit(arguments)
        self._busy[job] = process
        return job

    def finish(self, job: Job) -> None:
        process = self._busy.pop(job)
        has_died = job.future.done() and isinstance(job.future.exception(), BrokenExecutor)
        if job.future.done() and not has_died:
            self._idle.append(process)
        else:
            process.kill()
        super().finish(job)
