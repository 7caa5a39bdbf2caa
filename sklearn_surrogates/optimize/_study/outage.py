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
# A young study makes nothing that unlikely. So many failures of a new kind are enough there.
_FAILURES_OF_A_NEW_KIND = 12
# Repeats go on until an unreliable solver would fail them all with this chance; but these many.
_BAD_LUCK, _LEAST_REPEATS, _MOST_REPEATS = 0.05, 2, 8
# So many errors from the start of a call suggest a bug in the function, however few runs worked.
_ERRORS_OF_A_BUG = 10
# So many failures in a row draw a warning, if there is no run to repeat.
_FAILURES_TO_WARN_OF = 20
_RESUMES = (
    "That suggests an outage, as of a licence server, or a bug in fun. These failures count for "
    "nothing: once the cause is mended, the same call resumes."
)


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


class _Streak:
    """The latest failures among the `runs` of one fidelity, and how usual they are."""

    def __init__(self, runs: list[Run]) -> None:
        self.failures = _latest_failures(runs)
        kinds, latest = set(map(_kind, self.failures)), {run.identity for run in self.failures}
        earlier = [run for run in runs if run.identity not in latest]
        self.n_earlier, self.n_alike = len(earlier), sum(_kind(run) in kinds for run in earlier)
        self.n_repeats = sum(map(_is_repeat, self.failures))
        self.n_false_alarms = sum(_is_repeat(run) and not run.cause for run in earlier)

    def _rate(self, n_more: int = 0) -> float:
        """The chance of a failure after `n_more` of them, from a uniform prior on that chance."""
        return (self.n_alike + 1 + n_more) / (self.n_earlier + 2 + n_more)

    def is_suspicious(self, is_ending: bool) -> bool:
        # Each false alarm shows that this study has long streaks, so the next must be longer.
        length = len(self.failures) / 2**self.n_false_alarms
        if length >= _FAILURES_OF_A_NEW_KIND and not self.n_alike:
            return True
        least = _LEAST_AT_THE_END if is_ending and not self.n_false_alarms else _LEAST_FAILURES
        return length >= least and math.prod(map(self._rate, range(len(self.failures)))) < _UNLIKELY

    @property
    def n_needed(self) -> int:
        """How many repeats must fail to prove an outage."""
        n = math.ceil(math.log(_BAD_LUCK) / math.log(self._rate()))
        return min(max(n, _LEAST_REPEATS), _MOST_REPEATS)


def _is_repeat(point: Run | Asked) -> bool:
    return point.notes.get("step") == REPEAT


class OutageWatch:
    """Watches one call of `run`. `may_repeat` says whether the call is allowed to run a point.

    `n_trials` errors, with no run that worked, are a bug or an outage rather than bad luck.
    """

    def __init__(self, ledger: Ledger, may_repeat: Callable[[Array], bool], n_trials: int) -> None:
        self.ledger, self.may_repeat, self.n_trials = ledger, may_repeat, n_trials
        # The runs of this call by their ask, each with the error that it raised, if any.
        self.errors: dict[int, BaseException | None] = {}
        self.is_down = self.has_warned = False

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
        for level in [None] if problem.costs is None else reversed(range(len(problem.costs))):
            rows = table.top if level is None else table.fidelity == level
            runs = [table.runs[row] for row in np.flatnonzero(rows)]
            good = [table.runs[row] for row in np.flatnonzero(rows & ~table.failed)[::-1]]
            streak, cost = _Streak(runs), problem.cost([level])
            if not any(run.asked in self.errors for run in streak.failures):
                continue
            is_bug = table.top[rows].all() and self._is_bug(runs, bool(good), budget.allows(cost))
            is_ending = not budget.allows((_LEAST_REPEATS + 1) * cost, _LEAST_REPEATS + 1)
            if good and (is_bug or streak.is_suspicious(is_ending)):
                if any(map(_is_repeat, running)):
                    return True
                if point := self._repeat(streak, good, level, budget.allows(cost)):
                    return point
            if is_bug and not running:
                ours = [run for run in runs if run.asked in self.errors]
                raise self._stop(ours, f"All {len(ours)} evaluations of fun raised an error.")
            if is_bug:
                return True
            if table.top[rows].all() and not running:
                self._warn_if_unchecked(streak, bool(good), is_ending)
        return False

    def _is_bug(self, runs: list[Run], has_good_run: bool, has_budget: bool) -> bool:
        """Whether every run of this call has raised, and those are enough to say so."""
        ours = [run for run in runs if run.asked in self.errors]
        if not all(map(self._error_of, ours)):
            return False
        if has_good_run:
            return len(ours) >= max(self.n_trials, _ERRORS_OF_A_BUG)
        return len(runs) >= min(self.n_trials, self.ledger.problem.space.size) or not has_budget

    def _repeat(
        self, streak: _Streak, good: list[Run], level: int | None, has_budget: bool
    ) -> Asked | None:
        """One of the `good` runs, asked again; None if none may be. Raises if enough failed."""
        if streak.n_repeats >= (streak.n_needed if has_budget else 1):
            n, k = len(streak.failures), streak.n_repeats
            finding = f"The last {n} runs all failed, {k} at points that had worked before."
            raise self._stop(streak.failures, finding)
        good = [run for run in good if run.admissible and self.may_repeat(run.values)]
        if not (good and has_budget):
            return None
        values = good[streak.n_repeats * len(good) // streak.n_needed].values
        self.ledger.ask([point := Asked(self.ledger.n_asked, values, {"step": REPEAT}, level)])
        return point

    def _warn_if_unchecked(self, streak: _Streak, has_good_run: bool, is_ending: bool) -> None:
        n = len(streak.failures)
        is_due = streak.is_suspicious(is_ending) if has_good_run else n >= _FAILURES_TO_WARN_OF
        if is_due and not self.has_warned:
            self.has_warned = True
            warnings.warn(
                f"The last {n} runs all failed ({streak.failures[-1].cause}), and no good run "
                "can be repeated to look for an outage. If it is one, discard those runs.",
                UserWarning,
                stacklevel=2,
            )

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
        explain(error, f"{finding} {_RESUMES}")
        return error
