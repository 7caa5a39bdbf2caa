"""Telling an outage, in which every run fails, from designs that fail.

When more runs fail in a row than the study's record explains, runs that had succeeded are repeated.
If those fail too, the fault is not in the designs, and the failures are withdrawn.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from sklearn_surrogates._utils.errors import explain
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study.budget import Budget
from sklearn_surrogates.optimize._study.ledger import Ledger
from sklearn_surrogates.optimize._study.runs import Asked, Run

# The kind of step, in the history, that repeats a run which has succeeded before.
REPEAT = "repeat"
# A search along the edge of a region of crashes often fails several times in a row.
_LEAST_FAILURES = 8
# The same, when the budget is about to end and leaves no time to wait for more.
_LEAST_AT_THE_END = 3
# A repeat may cost a whole run, so the failures must be less likely than this by chance.
_UNLIKELY = 1e-3
# So many repeats must fail: one alone is too often bad luck with an unreliable solver.
_REPEATS = 2
# So many errors from the start of a call suggest a bug in the function, however few runs worked.
_ERRORS_OF_A_BUG = 10


def _latest_failures(runs: list[Run]) -> list[Run]:
    """The runs that were asked after the last one that succeeded.

    They go by the order of asking, since a long run that began before an outage may end in it.
    """
    asked = [(run.asked, run) for run in runs if run.asked is not None and not run.discarded]
    last_success = max((number for number, run in asked if not run.cause), default=-1)
    return [run for number, run in asked if number > last_success]


def _kind(run: Run) -> str:
    """The type of its exception, or the like."""
    return run.cause.partition(":")[0]


def _are_unlikely(failures: list[Run], runs: list[Run], is_ending: bool) -> bool:
    """Whether `failures` in a row are too many for how often the other `runs` failed that way.

    The chance is that of the beta-binomial distribution, from a uniform prior on the rate.
    """
    # Each false alarm shows that this study has long streaks, so the next must be twice as long.
    n_false_alarms = sum(run.notes.get("step") == REPEAT and not run.cause for run in runs)
    least = _LEAST_AT_THE_END if is_ending and not n_false_alarms else _LEAST_FAILURES
    if len(failures) < least * 2**n_false_alarms:
        return False
    kinds, latest = set(map(_kind, failures)), {run.identity for run in failures}
    earlier = [run for run in runs if not (run.discarded or run.identity in latest)]
    n_alike = sum(_kind(run) in kinds for run in earlier)
    chances = ((n_alike + 1 + i) / (len(earlier) + 2 + i) for i in range(len(failures)))
    return math.prod(chances) < _UNLIKELY


class OutageWatch:
    """Watches one call of `run`. `may_repeat` says whether the call is allowed to run a point.

    `n_trials` errors, with no run that worked, are a bug or an outage rather than bad luck.
    """

    def __init__(self, ledger: Ledger, may_repeat: Callable[[Array], bool], n_trials: int) -> None:
        self.ledger, self.may_repeat, self.n_trials = ledger, may_repeat, n_trials
        # The runs of this call by their ask, each with the error that it raised, if any.
        self.errors: dict[int, BaseException | None] = {}
        self.is_down = False

    def note(self, run: Run, error: BaseException | None) -> None:
        """Take note of a run that has just been stored."""
        assert run.asked is not None
        self.errors[run.asked] = error
        if self.is_down and run.cause:
            self.ledger.withdraw([run.identity])

    def check(self, budget: Budget, running: list[Asked]) -> Asked | bool:
        """A point to repeat, or whether to wait for the runs under way. Raises in an outage."""
        problem, table = self.ledger.problem, self.ledger.table()
        if not (self.errors and table.told_failed.any()):
            return False
        levels = [None] if problem.costs is None else reversed(range(len(problem.costs)))
        for level in levels:
            rows = table.top if level is None else table.fidelity == level
            runs = [table.runs[row] for row in np.flatnonzero(rows)]
            good = [table.runs[row] for row in np.flatnonzero(rows & ~table.failed)[::-1]]
            if found := self._check_level(level, runs, good, budget, running):
                return found
        return False

    def _check_level(
        self,
        level: int | None,
        runs: list[Run],
        good: list[Run],
        budget: Budget,
        running: list[Asked],
    ) -> Asked | bool:
        problem, failures = self.ledger.problem, _latest_failures(runs)
        if not any(run.asked in self.errors for run in failures):
            return False
        cost, ours = problem.cost([level]), [run for run in runs if run.asked in self.errors]
        is_true = problem.costs is None or level == len(problem.costs) - 1
        all_raised = is_true and all(map(self._error_of, ours))
        if not good:
            is_enough = len(runs) >= min(self.n_trials, problem.space.size) or not budget.allows(
                cost
            )
            if all_raised and is_enough and not running:
                raise self._stop(ours, f"All {len(ours)} evaluations of fun raised an error.")
            return all_raised and is_enough
        is_bug = all_raised and len(ours) >= max(self.n_trials, _ERRORS_OF_A_BUG)
        is_ending = not budget.allows((_REPEATS + 1) * cost, _REPEATS + 1)
        if not (is_bug or _are_unlikely(failures, runs, is_ending)):
            return False
        if any(point.notes.get("step") == REPEAT for point in running):
            return True
        failed = f"The last {len(failures)} runs all failed"
        n_repeats = sum(run.notes.get("step") == REPEAT for run in failures)
        if n_repeats >= (_REPEATS if budget.allows(cost) else 1):
            raise self._stop(failures, f"{failed}, {n_repeats} at points that had worked before.")
        good = [run for run in good if run.admissible and self.may_repeat(run.values)]
        if good and budget.allows(cost):
            values = good[n_repeats * len(good) // _REPEATS].values
            self.ledger.ask([point := Asked(self.ledger.n_asked, values, {"step": REPEAT}, level)])
            return point
        if is_bug and not running:
            raise self._stop(ours, f"All {len(ours)} evaluations of fun raised an error.")
        if good and not running:
            message = f"{failed}, and no budget is left to look for an outage. If it was one, "
            warnings.warn(f"{message}discard those runs.", UserWarning, stacklevel=2)
        return is_bug

    def _error_of(self, run: Run) -> BaseException | None:
        return None if run.asked is None else self.errors.get(run.asked)

    def _stop(self, failures: list[Run], finding: str) -> Exception:
        """Withdraw every failure since the first of `failures`, and give the error to raise."""
        first = min(run.asked for run in failures if run.asked is not None)
        runs = (run for run in self.ledger.runs if run.cause and not run.discarded)
        self.ledger.withdraw([r.identity for r in runs if r.asked is not None and r.asked >= first])
        self.is_down, error = True, next(filter(None, map(self._error_of, failures)), None)
        if not isinstance(error, Exception):
            error = RuntimeError(f"The simulation keeps failing: {failures[-1].cause}")
        explain(
            error,
            f"{finding} That suggests an outage, as of a licence server, or a bug in fun. These "
            "failures count for nothing: once the cause is mended, the same call resumes.",
        )
        return error
