"""The loop behind `run`: keep the workers busy, and tell each result as it arrives."""

import reprlib
import threading
import time
import warnings
from collections.abc import Callable
from concurrent.futures import CancelledError, Executor
from contextlib import nullcontext, suppress
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import numpy as np
from joblib import cpu_count
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from sklearn_surrogates._utils.checks import check_count, check_number
from sklearn_surrogates._utils.errors import explain
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates.optimize._execution.processes import Processes
from sklearn_surrogates.optimize._execution.transport import Failure, Timing
from sklearn_surrogates.optimize._execution.workers import (
    Borrowed,
    Job,
    ThisProcess,
    Workers,
    succeeded,
)
from sklearn_surrogates.optimize._study import Asked

# However short the timeout, an executor gets this many seconds to begin a job: more at first, when
# its workers may still be starting.
_LEAST_FIRST_WAIT, _LEAST_WAIT = 5.0, 1.0
# Each of our workers is a Python process of its own, and no one machine has this many cores.
_MOST_PROCESSES = 1024
# Letters of a returned value that an error shows.
_LONGEST_SHOWN = 5000
_STILL_PENDING = "The points that were not evaluated stay pending, and the next run takes them up."


class Task(NamedTuple):
    point: Asked
    x: Any
    fidelity: int | None  # the second argument of the function, if it takes one
    folder: Path | None = None  # its keyword argument, likewise
    timing: Timing | None = None  # once it has run


class Status(NamedTuple):
    summary: str
    spent: float
    total: float
    unit: str


class Study(Protocol):
    """All that the runner knows of an optimizer and its budget."""

    def task(self, running: list[Task]) -> Task | str:
        """The next one, or in words why there is none for now."""

    def keep(self, task: Task, outcome: object) -> list[str]:
        """Store what the function returned, or its `Failure`; return what to warn about."""

    def is_pending(self, task: Task) -> bool: ...
    def status(self) -> Status: ...
    @property
    def result(self) -> Callable[[], OptimizeResult]: ...


def _n_workers(n_jobs: int | None, executor: Executor | None) -> int:
    if n_jobs is None:
        # The executor interface has no size, but the standard pools keep theirs here.
        return 1 if executor is None else getattr(executor, "_max_workers", None) or cpu_count()
    if isinstance(n_jobs, int) and n_jobs < 0:
        return max(cpu_count() + 1 + n_jobs, 1)
    check_count("n_jobs", n_jobs, least=1)
    return n_jobs


def _never_ran(error: BaseException) -> RuntimeError:
    if isinstance(error, CancelledError):
        return RuntimeError(f"The executor cancelled a job. Use one that is open. {_STILL_PENDING}")
    obstacle = RuntimeError(
        f"A job could not begin: {type(error).__name__}: {error}\nCheck that the workers are "
        "alive, and that fun can be pickled and imported by them: it must hold no lock, open file "
        f"or connection. {_STILL_PENDING}"
    )
    obstacle.__cause__ = error
    return obstacle


def _unstored_in_words(unstored: list[tuple[Task, object]]) -> str:
    lines = ["fun has finished these runs, which are not stored:"]
    for task, returned in unstored:
        level = "" if task.fidelity is None else f" and fidelity {task.fidelity}"
        x = task.x.tolist() if isinstance(task.x, np.ndarray) else task.x
        try:
            with np.printoptions(floatmode="unique"):
                text = repr(returned)[:_LONGEST_SHOWN]
        except Exception:
            text = reprlib.repr(returned)
        level += "" if task.folder is None else f", in {task.folder},"
        lines.append(f"  at x={x}{level} it returned {text}")
    advice = "The error's attribute unstored has them whole, as pairs (x, returned). Their points "
    return "\n".join(
        [
            *lines,
            f"{advice}stay pending: tell them, at any fidelity shown, to keep them.",
        ]
    )


class Runner:
    def __init__(
        self,
        study: Study,
        fun: Callable[..., Any],
        n_jobs: int | None,
        executor: Executor | None,
        timeout: float | None,
        callback: Callable[[OptimizeResult], object] | None,
    ) -> None:
        if not callable(fun) or not (callback is None or callable(callback)):
            raise ValueError(f"fun and callback must be functions; got {fun!r} and {callback!r}.")
        if executor is not None and not isinstance(executor, Executor):
            raise ValueError(
                "executor must be a concurrent.futures executor. With Dask, pass "
                f"client.get_executor(); got {executor!r}."
            )
        check_number("timeout", timeout, positive=True, also=[None])
        self.study, self.timeout, self.callback = study, timeout, callback
        self.n_workers = _n_workers(n_jobs, executor)
        self.workers: Workers = ThisProcess(fun)
        if executor is not None:
            self.workers = Borrowed(fun, executor, timed=timeout is not None)
        elif self.n_workers > 1 or timeout is not None:
            remedy = "Lower n_jobs, or pass a cluster's executor."
            check_size(
                "worker processes",
                int(min(self.n_workers, study.status().total)),
                _MOST_PROCESSES,
                remedy,
            )
            self.workers = Processes(fun, self.n_workers)
        self.running: list[tuple[Job, Task]] = []
        self.n_finished, self.reason, self.is_stopped = 0, "", False
        # What the function returned and the study could not store.
        self.unstored: list[tuple[Task, object]] = []
        # Why no more jobs can begin. It is raised once those under way are in.
        self.obstacle: BaseException | None = None
        # A future that is cancelled in its queue wakes its callbacks, but never `futures.wait`.
        self.news = threading.Event()
        self.last_active = time.monotonic()

    def run(self, progress: bool) -> str:
        """Run to the end; return why that came."""
        *_, spent, total, unit = self.study.status()
        # tqdm starts a monitor thread even when it is disabled.
        self.bar = tqdm(total=total, initial=spent, unit=unit) if progress else None
        with self.workers, nullcontext() if self.bar is None else self.bar:
            try:
                self._start()
                while self.running:
                    self._wait()
                    self._collect()
                    self._raise_if_stalled()
                    self._start()
                if self.obstacle is not None:
                    raise self.obstacle
            except BaseException as error:
                # Whatever ends the loop, Ctrl-C included, keep the results that are in.
                self._rescue()
                self._hand_back(error)
                raise
            finally:
                for job, _ in self.running:
                    self.workers.finish(job)
        return self.reason

    def _start(self) -> None:
        while not (self.is_stopped or self.obstacle) and len(self.running) < self.n_workers:
            try:
                task = self.study.task([task for _, task in self.running])
            except Exception as error:
                self._stop_for(error)
                return
            if isinstance(task, str):
                self.reason = task
                return
            try:
                # The function gets a copy, since it may change its argument.
                extra = () if task.fidelity is None else (task.fidelity,)
                keywords = {} if task.folder is None else {"folder": task.folder}
                job = self.workers.submit(((deepcopy(task.x), *extra), keywords))
            except Exception as error:
                error.add_note(f"The executor refused a job. {_STILL_PENDING}")
                self.obstacle = error
                return
            job.future.add_done_callback(partial(self._note_end, job))
            self.running.append((job, task))
            self.last_active = time.monotonic()

    def _note_end(self, job: Job, _: object) -> None:
        job.ended = time.monotonic()
        self.news.set()

    def _wait(self) -> None:
        self.news.wait(1 if self.timeout is None else min(self.timeout / 10, 1))
        self.news.clear()

    def _is_late(self, job: Job) -> bool:
        if self.timeout is None or job.began is None:
            return False
        return time.monotonic() - job.began > self.timeout

    def _stop_for(self, error: Exception) -> None:
        """Begin no more jobs. Those under way have been paid for, so they are waited for."""
        if self.obstacle is None and (n := sum(not job.future.done() for job, _ in self.running)):
            with suppress(UserWarning):
                message = f"The study stops once {n} more run(s) are in, because of: {error}"
                warnings.warn(message, UserWarning, stacklevel=2)
        self.obstacle = self.obstacle or error

    def _keep(self, job: Job, task: Task, outcome: object) -> None:
        """The one rule: what the function returned is stored, or else the error carries it."""
        complaints = None
        try:
            complaints = self.study.keep(task._replace(timing=self.workers.timing(job)), outcome)
            for complaint in complaints:
                warnings.warn(complaint, UserWarning, stacklevel=5)
        except Exception as error:
            if complaints is None and not isinstance(outcome, Failure):
                self.unstored.append((task, outcome))
            self._stop_for(error)

    def _hand_back(self, error: BaseException) -> None:
        if self.unstored:
            pairs = [(task.x, returned) for task, returned in self.unstored]
            vars(error)["unstored"] = pairs + vars(error).get("unstored", [])
            explain(error, _unstored_in_words(self.unstored))

    def _take(self, job: Job, task: Task, is_done: bool) -> bool:
        """Store the outcome of a job that is done or late; False if it never ran."""
        if not is_done:
            self._keep(job, task, Failure(f"timeout: no result after {self.timeout} s"))
        elif succeeded(job.future):
            self._keep(job, task, self.workers.returned(job))
        else:
            error = CancelledError() if job.future.cancelled() else job.future.exception()
            assert error is not None
            if (failure := self.workers.failure(job, error)) is None:
                self.obstacle = self.obstacle or _never_ran(error)
                return False
            if isinstance(failure.error, KeyboardInterrupt):
                raise failure.error
            self._keep(job, task, failure)
        return True

    def _collect(self) -> None:
        for job, task in list(self.running):
            is_done = job.future.done()
            self.workers.observe(job)
            if is_done or job.began is not None:
                self.last_active = time.monotonic()
            if is_done or (self._is_late(job) and not job.future.done()):
                has_run = self._take(job, task, is_done)
                self.running = [pair for pair in self.running if pair[0] is not job]
                self.workers.finish(job)
                if has_run:
                    self.n_finished += 1
                    self._report()

    def _rescue(self) -> None:
        for job, task in self.running:
            if succeeded(job.future) and self.study.is_pending(task):
                self._keep(job, task, self.workers.returned(job))

    def _raise_if_stalled(self) -> None:
        if self.timeout is None or not self.workers.can_stall:
            return
        patience = max(self.timeout, _LEAST_WAIT if self.n_finished else _LEAST_FIRST_WAIT)
        waiting = [job.began is None and not job.future.done() for job, _ in self.running]
        if waiting and all(waiting) and time.monotonic() - self.last_active > patience:
            raise self.obstacle or RuntimeError(
                f"The executor has begun no job for {patience:g} s, which is the timeout or more: "
                "its workers are hung or busy. Restart it, or leave executor= out, so that a hung "
                f"run can be killed. {_STILL_PENDING}"
            )

    def _report(self) -> None:
        if self.bar is not None:
            status = self.study.status()
            self.bar.set_postfix_str(status.summary, refresh=False)
            self.bar.update(status.spent - self.bar.n)
        if self.callback is not None and not self.unstored:
            try:
                stop = self.callback(self.study.result())
            except StopIteration:
                stop = True
            except Exception as error:
                self.callback, stop = None, False
                self._stop_for(error)
            if isinstance(stop, bool | np.bool_) and stop:
                self.reason, self.is_stopped = "Stopped by the callback.", True
