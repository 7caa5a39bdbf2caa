"""Where evaluations run: in this process, in loky processes, or on the user's executor."""

import os
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Executor, Future
from dataclasses import dataclass
from typing import Any, Protocol

from joblib import cpu_count
from joblib.externals.loky import ProcessPoolExecutor

_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


@dataclass
class Job:
    future: Future[Any]
    # When the evaluation began; None while its process is still starting.
    began: float | None = None
    worker: Any = None

    def begin(self, _: Any = None) -> None:
        self.began = time.monotonic()


class Workers(Protocol):
    def submit(self, x: Any) -> Job: ...

    def finish(self, job: Job) -> None:
        """Free what `job` used, and stop it if it still runs."""

    def close(self) -> None: ...


class Inline:
    def __init__(self, fun: Callable[[Any], Any]) -> None:
        self.fun = fun

    def submit(self, x: Any) -> Job:
        job = Job(Future())
        try:
            job.future.set_result(self.fun(x))
        except Exception as error:
            job.future.set_exception(error)
        return job

    def finish(self, job: Job) -> None:
        pass

    def close(self) -> None:
        pass


class Borrowed:
    """The user's executor, which is never shut down."""

    def __init__(self, fun: Callable[[Any], Any], executor: Executor) -> None:
        self.fun, self.executor = fun, executor

    def submit(self, x: Any) -> Job:
        return Job(self.executor.submit(self.fun, x), time.monotonic())

    def finish(self, job: Job) -> None:
        job.future.cancel()

    def close(self) -> None:
        pass


class Processes:
    """One loky executor for each worker: in a shared pool, one death would break every job."""

    def __init__(self, fun: Callable[[Any], Any], n_workers: int) -> None:
        self.fun, self.idle = fun, list[Any]()
        share = str(max(cpu_count() // n_workers, 1))
        self.environment = {name: os.environ.get(name, share) for name in _THREAD_VARIABLES}

    def submit(self, x: Any) -> Job:
        while self.idle:
            worker = self.idle.pop()
            try:
                return Job(worker.submit(self.fun, x), time.monotonic(), worker)
            except BrokenExecutor:
                worker.shutdown(kill_workers=True)
        worker = ProcessPoolExecutor(1, env=self.environment)
        # Sending the function ahead does its imports, which must not count towards a timeout.
        started = worker.submit(callable, self.fun)
        job = Job(worker.submit(self.fun, x), None, worker)
        started.add_done_callback(job.begin)
        return job

    def finish(self, job: Job) -> None:
        if job.future.done():
            self.idle.append(job.worker)
        else:
            job.worker.shutdown(kill_workers=True)

    def close(self) -> None:
        while self.idle:
            self.idle.pop().shutdown(kill_workers=True)
