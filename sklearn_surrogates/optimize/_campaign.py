"""The budget of `run`: which evaluation comes next, and when there is none."""

import math
from collections.abc import Callable
from contextlib import suppress
from inspect import signature
from typing import Any, NamedTuple

from scipy.optimize import OptimizeResult

from sklearn_surrogates._space import SpaceExhausted
from sklearn_surrogates._utils.checks import check_count, check_number
from sklearn_surrogates.optimize._execution import Status, Task
from sklearn_surrogates.optimize._study import Asked, Budget, Ledger, summary

# Or three runs that cost 0.1 would not fit a budget of 0.3.
_ROUND_OFF = 1e-14


class Calls(NamedTuple):
    ask: Callable[[int, Budget], list[Asked]]
    tell: Callable[..., None]
    result: Callable[[], OptimizeResult]
    stopping_rule: Callable[[], str]


class Campaign:
    """An optimizer and a budget, as the runner sees them."""

    def __init__(
        self,
        ledger: Ledger,
        calls: Calls,
        max_evals: int | None,
        max_cost: float | None,
        n_trials: int,
    ) -> None:
        check_count("max_evals", max_evals, also=[None])
        check_number("max_cost", max_cost, also=[None])
        if max_evals is None and max_cost is None:
            raise ValueError("Give a budget: max_evals, or max_cost with costs.")
        problem = self.problem = ledger.problem
        if max_cost is not None and problem.costs is None:
            raise ValueError(
                "max_cost needs the costs of the fidelities. Pass costs=, or max_evals."
            )
        if max_cost is not None and max_cost < problem.cost([None]):
            raise ValueError(
                f"max_cost={max_cost} cannot pay for one run at the highest fidelity, which costs "
                f"{problem.cost([None]):g} and alone can be the answer. Raise max_cost."
            )
        self.ledger, self.calls, self.result, self.n_trials = ledger, calls, calls.result, n_trials
        self.max_evals = math.inf if max_evals is None else max_evals
        self.max_cost = math.inf if max_cost is None else max_cost

    def check(self, fun: Callable[..., Any]) -> None:
        """Refuse a function that cannot take the fidelity, before it spends the budget."""
        try:
            if self.problem.costs is not None:
                with suppress(ValueError):  # a builtin may have no signature
                    signature(fun).bind(None, 0)
        except TypeError as error:
            raise ValueError(
                f"With costs, fun is called as fun(x, fidelity), by position; but {error}."
            ) from None

    def task(self, running: list[Task]) -> Task | str:
        problem, ledger, busy = self.problem, self.ledger, {task.number for task in running}
        with ledger.writing():
            waiting = [point for point in ledger.pending.values() if point.number not in busy]
            levels = [run.fidelity for run in ledger.runs] + [task.fidelity for task in running]
            left = self.max_cost * (1 + _ROUND_OFF) - problem.cost(levels)
            budget = Budget(self.max_evals - len(levels), left, problem.costs is not None)
            if budget.n_runs < 1:
                return f"Reached max_evals={self.max_evals}."
            # What is pending is paid for first, and what this budget cannot pay for stays pending.
            affordable = [p for p in waiting if budget.allows(problem.cost([p.fidelity]))]
            if not (affordable if waiting else budget.allows(problem.cost([None]))):
                return f"Reached max_cost={self.max_cost}."
            if not waiting and (rule := self.calls.stopping_rule()):
                return f"Converged: {rule}."
            try:
                point = (affordable or self.calls.ask(1, budget))[0]
            except SpaceExhausted:
                return "Every point of the design space was evaluated."
        fidelity = None if problem.costs is None else point.fidelity
        is_true = problem.costs is None or fidelity == len(problem.costs) - 1
        return Task(point.number, problem.space.point(point.values), fidelity, is_true)

    def tell(self, task: Task, outcome: dict[str, Any]) -> None:
        if task.fidelity is not None:
            outcome = outcome | {"fidelity": task.fidelity}
        self.calls.tell(task.x, **outcome)

    def is_pending(self, task: Task) -> bool:
        return task.number in self.ledger.pending

    def status(self) -> Status:
        with self.ledger.reading() as table:
            size, by_cost = self.problem.space.size, self.max_cost < math.inf
        spent = (
            self.problem.cost(run.fidelity for run in table.told) if by_cost else len(table.told)
        )
        failed = table.failed if self.problem.costs is None else table.failed[table.top]
        n_left = min(
            self.max_evals - len(table.told), (self.max_cost - spent) / self.problem.cost([None])
        )
        n_trials = int(min(self.n_trials, len(failed) + n_left, size))
        bar = (spent, self.max_cost, "cost") if by_cost else (spent, self.max_evals, "run")
        return Status(len(failed), not failed.all(), n_trials, summary(table), *bar)
