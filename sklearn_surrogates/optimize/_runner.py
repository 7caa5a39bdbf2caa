"""The loop behind `run`: keep the workers busy, and tell each result as it arrives."""

import time
from collections.abc import Callable, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, wait
from contextlib import suppress
from copy import deepcopy
from typing import Any

import numpy as np
from joblib import cpu_count
from tqdm import tqdm

from sklearn_surrogates._checks import check_count, check_number
from sklearn_surrogates.optimize._step import SpaceExhausted
from sklearn_surrogates.optimize._workers import Borrowed, Inline, Job, Processes, Workers

TELL_ARGUMENTS = ("y", "constraints", "equalities", "gradients", "fidelity", "cause")
_ERRORS_AFTER_GOOD_RUNS = 10


def tell_arguments(returned: Any, who: str = "fun") -> dict[str, Any]:
    if not isinstance(returned, Mapping):
        return {"y": returned}
    if "y" not in returned or returned.keys() - set(TELL_ARGUMENTS):
        raise ValueError(
            f"{who} must return a number, or a dict with 'y' and any of {TELL_ARGUMENTS[1:]}; "
            f"its keys were {list(returned)}."
        )
    return dict(returned)


def _n_workers(n_jobs: int | None, executor: Executor | None) -> int:
    if n_jobs is None:
        # The executor interface has no size, but the standard pools keep theirs here.
        return 1 if executor is None else getattr(executor, "_max_workers", None) or cpu_count()
    if isinstance(n_jobs, int) and n_jobs < 0:
        return max(cpu_count() + 1 + n_jobs, 1)
    check_count("n_jobs", n_jobs, least=1)
    return n_jobs


class Runner:
    def __init__(
        self,
        optimizer: Any,
        fun: Callable[[Any], Any],
        max_evals: int,
        n_jobs: int | None,
        executor: Executor | None,
        timeout: float | None,
        stop_early: bool,
        callback: Callable[[Any], Any] | None,
    ) -> None:
        if not callable(fun) or not (callback is None or callable(callback)):
            raise ValueError(f"fun and callback must be functions; got {fun!r} and {callback!r}.")
        if executor is not None and not isinstance(executor, Executor):
            raise ValueError(
                "executor must be a concurrent.futures executor. With Dask, pass "
                f"client.get_executor(); got {executor!r}."
            )
        check_count("max_evals", max_evals)
        check_number("timeout", timeout, positive=True, also=[None])
        self.optimizer, self.max_evals, self.timeout = optimizer, max_evals, timeout
        self.stop_early, self.callback = stop_early, callback
        self.n_workers = _n_workers(n_jobs, executor)
        self.workers: Workers = Inline(fun)
        if executor is not None:
            self.workers = Borrowed(fun, executor)
        elif self.n_workers > 1 or timeout is not None:
            self.workers = Processes(fun, self.n_workers)
        self.running: list[tuple[Job, Any]] = []
        self.errors: list[BaseException] = []
        self.n_finished, self.reason = 0, ""

    def run(self, progress: bool) -> str:
        """Run to the end; return why that came."""
        backlog = list(self.optimizer.pending)
        told = self.optimizer._n_told()
        # tqdm starts a monitor thread even when it is disabled.
        self.bar = tqdm(total=self.max_evals, initial=told, unit="run") if progress else None
        try:
            while True:
                self._start(backlog)
                if not self.running:
                    return self.reason or f"Reached max_evals={self.max_evals}."
                self._wait()
                self._collect()
                self._raise_if_nothing_works()
        except BaseException:
            # Whatever ends the loop, Ctrl-C included, keep the results that are in.
            self._rescue()
            raise
        finally:
            for job, _ in self.running:
                self.workers.finish(job)
            self.workers.close()
            if self.bar is not None:
                self.bar.close()

    def _start(self, backlog: list[Any]) -> None:
        optimizer = self.optimizer
        while not self.reason and len(self.running) < self.n_workers:
            if optimizer._n_told() + len(self.running) >= self.max_evals:
                return
            if self.stop_early and not backlog and optimizer.converged:
                self.reason = f"Converged: {optimizer._stopping_rule()}."
                return
            try:
                x = backlog.pop(0) if backlog else optimizer.ask()
            except SpaceExhausted:
                # Under noise, a point that is pending now may be asked again later.
                if not self.running:
                    self.reason = "Every point of the design space was evaluated."
                return
            # The function gets a copy, since it may change its argument.
            self.running.append((self.workers.submit(deepcopy(x)), x))

    def _wait(self) -> None:
        futures = [job.future for job, _ in self.running]
        wait(futures, None if self.timeout is None else min(self.timeout / 10, 1), FIRST_COMPLETED)

    def _is_late(self, job: Job) -> bool:
        if self.timeout is None or job.began is None:
            return False
        return time.monotonic() - job.began > self.timeout

    def _outcome(self, job: Job) -> dict[str, Any]:
        if not job.future.done():
            return {"y": None, "cause": f"timeout: no result after {self.timeout} s"}
        if job.future.cancelled():
            return {"y": None, "cause": "the executor cancelled it"}
        error = job.future.exception()
        if error is None:
            return tell_arguments(job.future.result())
        if isinstance(error, KeyboardInterrupt):
            raise error
        self.errors.append(error)
        text = "its worker died" if isinstance(error, BrokenExecutor) else str(error)
        return {"y": None, "cause": f"{type(error).__name__}: {text}"[:1000]}

    def _collect(self) -> None:
        for job, x in list(self.running):
            if job.future.done() or self._is_late(job):
                self.optimizer.tell(x, **self._outcome(job))
                self.running = [pair for pair in self.running if pair[0] is not job]
                self.workers.finish(job)
                self.n_finished += 1
                self._report()

    def _rescue(self) -> None:
        for job, x in self.running:
            future = job.future
            succeeded = future.done() and not future.cancelled() and future.exception() is None
            if succeeded and self.optimizer._is_pending(x):
                # The error that ended the loop is the one to report.
                with suppress(ValueError, OSError):
                    self.optimizer.tell(x, **tell_arguments(future.result()))

    def _report(self) -> None:
        if self.bar is not None:
            self.bar.set_postfix_str(self.optimizer._progress(), refresh=False)
            self.bar.update()
        if self.callback is not None:
            try:
                stop = self.callback(self.optimizer.result())
            except StopIteration:
                stop = True
            if isinstance(stop, bool | np.bool_) and stop:
                self.reason = "Stopped by the callback."

    def _raise_if_nothing_works(self) -> None:
        optimizer = self.optimizer
        enough = min(optimizer._n_trials_of_fun, self.max_evals, optimizer._problem.space.size)
        if not self.errors or len(self.errors) < self.n_finished:
            return
        if optimizer._table().good.any():
            # Good runs from before make bad luck likelier, so it takes more errors.
            is_bug = self.n_finished >= max(enough, _ERRORS_AFTER_GOOD_RUNS)
        else:
            is_bug = optimizer._n_told() >= enough
        if is_bug:
            self.errors[0].add_note(
                f"All {self.n_finished} evaluations of fun raised an error. They are recorded as "
                "failed runs: once fun is mended, use a new optimizer and a new journal."
            )
            raise self.errors[0]
