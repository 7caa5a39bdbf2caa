"""The budget of `run`: which evaluation comes next, and when there is none."""

import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from inspect import signature
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from sklearn_surrogates._space import SpaceExhausted
from sklearn_surrogates._utils.checks import check_count, check_number
from sklearn_surrogates._utils.errors import explain
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._execution import folders
from sklearn_surrogates.optimize._execution.runner import Status, Task
from sklearn_surrogates.optimize._execution.transport import Failure
from sklearn_surrogates.optimize._study import (
    Asked,
    Budget,
    JournalError,
    Ledger,
    OutageWatch,
    as_returned,
    doubts_about_names,
    read_returned,
    summary,
)

# Or three runs that cost 0.1 would not fit a budget of 0.3.
_ROUND_OFF = 1e-14
# Letters of an error's message that are kept as the cause of a failure.
_LONGEST_CAUSE = 1000


class Calls(NamedTuple):
    ask: Callable[[int, Budget], list[Asked]]
    may_ask: Callable[[Array], bool]
    result: Callable[[], OptimizeResult]
    stopping_rule: Callable[[], str]


def _execution(task: Task) -> Plain | None:
    """What the history says of where and when a run was made."""
    if task.folder is None or task.timing is None:
        return None
    started = datetime.fromtimestamp(task.timing[0], UTC).isoformat(timespec="microseconds")
    return {"folder": str(task.folder), "started": started, "seconds": task.timing[1]}


class Campaign:
    """An optimizer and a budget, as the runner sees them."""

    def __init__(
        self,
        ledger: Ledger,
        calls: Calls,
        max_evals: int | None,
        max_cost: float | None,
        n_trials: int,
        workdir: str | os.PathLike[str] | None,
    ) -> None:
        check_count("max_evals", max_evals, also=[None])
        check_number("max_cost", max_cost, also=[None])
        if max_evals is None and max_cost is None:
            raise ValueError("Give a budget: max_evals, or max_cost with costs.")
        problem = self.problem = ledger.problem
        if max_cost is not None and max_cost < problem.cost([None]):
            raise ValueError(
                f"max_cost={max_cost} cannot pay for one run at the highest fidelity, which costs "
                f"{problem.cost([None]):g} and alone can be the answer. Raise max_cost."
            )
        self.ledger, self.calls, self.result = ledger, calls, calls.result
        self.watch = OutageWatch(ledger, calls.may_ask, n_trials)
        self.max_evals = math.inf if max_evals is None else max_evals
        self.max_cost = math.inf if max_cost is None else max_cost
        self.workdir = folders.checked_workdir(workdir)
        self.misnamed: ValueError | None = None

    def check(self, fun: Callable[..., Any]) -> None:
        """Refuse a function that cannot take its arguments, before it spends the budget."""
        has_costs, has_folder = self.problem.costs is not None, self.workdir is not None
        try:
            if has_costs or has_folder:
                with suppress(ValueError):  # a builtin may have no signature
                    signature(fun).bind(
                        None, *[0] * has_costs, **{"folder": 0} if has_folder else {}
                    )
        except TypeError as error:
            given = " and ".join(["costs"] * has_costs + ["workdir"] * has_folder)
            call = "x" + ", fidelity" * has_costs + ", folder=folder" * has_folder
            how = ", by position" * (not has_folder)
            raise ValueError(
                f"With {given}, fun is called as fun({call}){how}, which yours refuses: {error}."
            ) from None

    def resume(self) -> None:
        """Take the journal, and store the runs that it refused last time."""
        ledger = self.ledger
        with ledger.writing():
            if self.workdir is not None:
                folders.prepare(self.workdir)
            ledger.declare()
            for number, returned in list(ledger.unsaved.items()):
                if number in ledger.pending:
                    execution = ledger.unsaved_executions.get(number)
                    self._keep(ledger.pending[number], returned, execution)
                ledger.unsaved.pop(number, None)
                ledger.unsaved_executions.pop(number, None)

    def _budget(self, running: list[Asked]) -> Budget:
        levels = [run.fidelity for run in self.ledger.runs] + [point.fidelity for point in running]
        left = self.max_cost * (1 + _ROUND_OFF) - self.problem.cost(levels)
        return Budget(self.max_evals - len(levels), left, self.problem.costs is not None)

    def _task_of(self, point: Asked) -> Task:
        fidelity = None if self.problem.costs is None else point.fidelity
        return Task(point, self.problem.space.point(point.values), fidelity)

    def check_names(self) -> None:
        """Stop once a run has shown that a name of the goal is misspelt."""
        if self.misnamed is not None:
            raise self.misnamed

    def task(self, running: list[Task]) -> Task | str:
        self.check_names()
        with self.ledger.writing():
            point = self._next_point([task.point for task in running])
        if isinstance(point, str):
            return point
        folder = self.workdir and folders.new_folder(self.workdir, point.number)
        return self._task_of(point)._replace(folder=folder)

    def _next_point(self, running: list[Asked]) -> Asked | str:
        budget, busy = self._budget(running), {point.number for point in running}
        if isinstance(advice := self.watch.check(budget, running), Asked):
            return advice
        if advice:
            return "Waiting for signs of an outage."
        if budget.n_runs < 1:
            return f"Reached max_evals={self.max_evals}."
        # What is pending is paid for first, and what this budget cannot pay for stays pending.
        waiting = [point for point in self.ledger.pending.values() if point.number not in busy]
        for point in waiting:
            if budget.allows(self.problem.cost([point.fidelity])):
                self.ledger.check_writable()  # a new ask tries the journal by itself
                return point
        if waiting or not budget.allows(self.problem.cost([None])):
            return f"Reached max_cost={self.max_cost}."
        if rule := self.calls.stopping_rule():
            return f"Converged: {rule}."
        try:
            return self.calls.ask(1, budget)[0]
        except SpaceExhausted:
            return "Every point of the design space was evaluated."

    def keep(self, task: Task, outcome: object) -> list[str]:
        return self._keep(task.point, outcome, _execution(task))

    def _keep(self, point: Asked, outcome: object, execution: Plain | None) -> list[str]:
        ledger, error = self.ledger, None
        if isinstance(outcome, Failure):
            error = outcome.error
            outcome = as_returned(ledger.problem, outcome.cause[:_LONGEST_CAUSE])
        try:
            with ledger.writing():
                complaints = self._store(point, outcome, execution)
                self.watch.note(ledger.runs[-1], error)
        except (OSError, JournalError) as refusal:
            if point.number not in ledger.unsaved:
                ledger.unsaved[point.number] = outcome
                ledger.unsaved_executions[point.number] = execution
                explain(refusal, "Once the journal can be written, this optimizer's run resumes.")
            raise
        return complaints

    def _store(self, point: Asked, returned: object, execution: Plain | None) -> list[str]:
        ledger = self.ledger
        try:
            # The bounds may have changed meanwhile, and with them the values of absent variables.
            point = ledger.pending.get(point.number, point)
            run, names, complaints = read_returned(ledger.problem, point, returned)
            run = replace(run, asked=point.number, execution=execution)
            runs = ledger.placed([run], are_matched=True)
        except Exception:
            ledger.unsaved.pop(point.number, None)
            with suppress(Exception):  # the error to report is the first
                ledger.note_unread(point, returned)
            raise
        complaints += doubts_about_names(ledger.problem, ledger.runs, names)
        ledger.tell(runs, names)
        if error := ledger.misnamed(runs):
            self.misnamed = self.misnamed or error
            if ledger.journal is None:  # `minimize` then drops the only copy with its optimizer
                pair = self._task_of(point).x, returned
                vars(self.misnamed).setdefault("unstored", []).append(pair)
        return complaints

    def is_pending(self, task: Task) -> bool:
        return task.point.number in self.ledger.pending

    def status(self) -> Status:
        with self.ledger.reading() as table:
            if self.max_cost < math.inf:
                spent = self.problem.cost(run.fidelity for run in table.told)
                return Status(summary(table), spent, self.max_cost, "cost")
            return Status(summary(table), len(table.told), self.max_evals, "run")
