"""Where evaluations run: in this process, or on the user's executor."""

import os
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent import futures
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from pickle import PickleError
from typing import Any
from uuid import uuid4

from joblib.externals import loky

from sklearn_surrogates.optimize._execution.transport import (
    Failure,
    Timing,
    failure_in,
    received,
    remote,
    timing_in,
)

_LOCAL_POOLS = (futures.ThreadPoolExecutor, futures.ProcessPoolExecutor, loky.ProcessPoolExecutor)
# What sending a function to another machine raises when it cannot be done.
_TRANSPORT_ERRORS = (BrokenExecutor, PickleError, TypeError, AttributeError, ImportError)
# The positional and the keyword arguments of one evaluation.
Call = tuple[tuple[Any, ...], dict[str, Any]]


@dataclass(eq=False)
class Job:
    future: Future[Any]
    began: float | None = None
    # Its name is new for each job, so that Dask cannot take two jobs at one point for one.
    marker: str = ""
    is_marked: bool = False
    # An empty job, queued just ahead, that answers whether the workers can leave markers.
    probe: Future[bool] | None = None
    submitted: float = field(default_factory=time.monotonic)
    ended: float | None = None


def succeeded(future: Future[Any]) -> bool:
    return future.done() and not future.cancelled() and future.exception() is None


def _as_seen(job: Job) -> Timing:
    now, began = time.monotonic(), job.submitted if job.began is None else job.began
    return time.time() - (now - began), max((job.ended or now) - began, 0.0)


class Workers:
    """Evaluations that run elsewhere, through `remote`."""

    # Whether a job may wait behind work that is not ours to stop.
    can_stall = False

    def __enter__(self) -> None:
        """Set up what the jobs need."""

    def __exit__(self, *error: object) -> None:
        """Free it."""

    def submit(self, call: Call) -> Job:
        raise NotImplementedError

    def observe(self, job: Job) -> None:
        """Note the time if `job` has begun."""

    def returned(self, job: Job) -> Any:
        return received(job.future.result())

    def timing(self, job: Job) -> Timing:
        """As the worker measured it; or, if that died or hangs, as it was seen from here."""
        if not job.future.done() or job.future.cancelled():
            return _as_seen(job)
        error = job.future.exception()
        return timing_in(job.future.result() if error is None else error) or _as_seen(job)

    def failure(self, job: Job, error: BaseException) -> Failure | None:
        """How `error` ended the evaluation; None if it kept the evaluation from running."""
        if failure := failure_in(error):
            return failure
        if isinstance(error, CancelledError) or not self._has_run(job, error):
            return None
        text = "its worker died" if isinstance(error, BrokenExecutor) else str(error)
        return Failure(f"{type(error).__name__}: {text}", error)

    def _has_run(self, job: Job, error: BaseException) -> bool:
        return job.began is not None

    def finish(self, job: Job) -> None:
        """Free what `job` used, and stop it if it still runs."""


class ThisProcess(Workers):
    """One evaluation at a time."""

    def __init__(self, fun: Callable[..., Any]) -> None:
        self._fun = fun

    def submit(self, call: Call) -> Job:
        job = Job(Future(), began=time.monotonic())
        try:
            job.future.set_result(self._fun(*call[0], **call[1]))
        except Exception as error:
            job.future.set_exception(error)
        return job

    def returned(self, job: Job) -> Any:
        return job.future.result()

    def timing(self, job: Job) -> Timing:
        return _as_seen(job)


def _marking(fun: Callable[..., Any]) -> Callable[..., Any]:
    def leave(marker: str) -> None:
        with suppress(OSError):
            Path(marker, "began").touch()

    return remote(fun, leave)


def _evaluate(fun: Callable[..., Any], *job: Any) -> Any:
    """The same for plain pickle, which sends a function by its name."""
    return _marking(fun)(*job)


class Borrowed(Workers):
    """The user's executor, which is never shut down.

    No executor tells when a job really begins: a process pool calls a queued one running, and Dask
    none. So each job has a temporary folder, its marker, in which it leaves a file as it begins.
    """

    can_stall = True

    def __init__(self, fun: Callable[..., Any], executor: Executor, timed: bool) -> None:
        is_dask = type(executor).__module__.startswith("distributed.")
        self._task = _marking(fun) if is_dask else partial(_evaluate, fun)
        self._executor, self._timed = executor, timed
        self._is_local = self._leave_markers = isinstance(executor, _LOCAL_POOLS)

    def submit(self, call: Call) -> Job:
        marker, probe = (
            os.path.join(tempfile.gettempdir(), f"sklearn_surrogates-{uuid4().hex}"),
            None,
        )
        with suppress(OSError):
            os.makedirs(marker, 0o700)
        try:
            if self._timed and not self._leave_markers:
                probe = self._executor.submit(os.path.isdir, marker)
            future = self._executor.submit(self._task, os.getpid(), marker, call)
        except BaseException:
            shutil.rmtree(marker, ignore_errors=True)
            raise
        return Job(future, marker=marker, probe=probe)

    def observe(self, job: Job) -> None:
        if job.is_marked:
            return
        if os.path.exists(os.path.join(job.marker, "began")):
            job.began, job.is_marked, self._leave_markers = time.monotonic(), True, True
        elif job.began is not None:
            return
        elif not os.path.isdir(job.marker):
            # A cleaner took the folder, perhaps with the file. The executor's word must do, unless
            # the job turns out to begin later, in the new folder.
            if job.future.running() or not (self._is_local or job.future.done()):
                job.began = time.monotonic()
                with suppress(OSError):
                    os.makedirs(job.marker, 0o700)
        elif job.probe is not None and succeeded(job.probe):
            if job.probe.result():
                self._leave_markers = True
            else:
                # The worker is on another machine. It was free, and this job was next in line.
                job.began = time.monotonic()

    def _has_run(self, job: Job, error: BaseException) -> bool:
        if self._leave_markers:
            return job.began is not None
        return not isinstance(error, _TRANSPORT_ERRORS)

    def finish(self, job: Job) -> None:
        job.future.cancel()
        shutil.rmtree(job.marker, ignore_errors=True)
