"""Kriging-based global steps combined with gradient-based local ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_surrogates._checks import check_choice, check_count, check_number
from sklearn_surrogates._typing import Array, BoundsLike
from sklearn_surrogates.optimize._beliefs import Memory
from sklearn_surrogates.optimize._criteria import constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.ego import EGO
from sklearn_surrogates.optimize._strategies.fidelity import (
    corrected_minimum,
    corrected_probe,
    corrected_step,
)
from sklearn_surrogates.optimize._strategies.kriging_gradient.averaging import noisy_step
from sklearn_surrogates.optimize._strategies.kriging_gradient.local_search import LocalSearch
from sklearn_surrogates.optimize._strategies.kriging_gradient.scouts import (
    regional_step,
    rival_basin,
    trend_step,
)
from sklearn_surrogates.optimize._study import SAME_POINT, Table

# Global steps between the end of one local search and the start of the next.
_PAUSE = 2
# A global step interrupts a local search after this many of its steps in a row fail.
_FAILURES = 2
# Far from the runs the criterion favours corners, so only one global step in this many goes there.
_ONE_IN = 3
# Of the pending points, this share is local: on a smooth function, and while basins race.
_LOCAL_SHARE, _RACING_SHARE = 0.85, 0.5
# A race leaves this many runs for each input to polish the winner.
_POLISH = 6.0
# Without a budget, the study plans for this many runs for each input, then for so many times more.
_FIRST_PLAN, _PLAN_GROWTH = 20, 1.5
# A step on a corrected cheap model must promise this many of its std, or a probe teaches more.
_SURETY = 1.5


@dataclass
class SearchMemory(Memory):
    search: LocalSearch | None = None
    n_global: int = 0
    global_in_a_row: int = 0
    unmoved: int = 0  # asks in a row at which the local optimum stayed where it was
    # For the paper's alternation.
    local_next: bool = False
    local_optimum: Array | None = None


class KrigingGradient(EGO):
    """Global steps by expected improvement, and local steps to the minimum of a model.

    This is what :func:`minimize` runs. By default a local search runs in a trust region, on the
    surrogate or on a Kriging model of the nearest runs, whichever has predicted better lately. A
    global step comes in when it stalls. When it has converged, another begins in the next most
    promising basin. While a local step is pending, further asks are global.

    The paper's method is ``local_model="global", infill_search="swarm",
    constraint_model="max_violation", refit="always", n_initial=10 * d + 1``, with the papers'
    :class:`~sklearn_surrogates.Kriging` as the surrogate.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    local_model : {"nearest", "global"}, default="nearest"
        ``"global"`` alternates a global step with the surrogate's minimum, searched from the best
        run. It is also what ``noisy=True`` uses.
    expected_improvement_tol, improvement_tol : float or None, default=1e-6 and 1e-8
        :attr:`converged` once the expected improvement of the last two global steps, or the last
        actual improvement, is below ``atol`` plus this share of the typical spread of y.
    atol : float, default=0
        The absolute part of those tolerances, in the units of y.
    patience : "auto", int or None, default="auto"
        :attr:`converged` after this many runs without improvement; ``"auto"`` is ``max(20, 5 d)``.
    local_patience : int or None, default=10
        :attr:`converged` after this many asks in a row at which the local optimum has not moved.
        None turns off any of the four rules.
    **options
        The arguments of :class:`EGO` and :class:`Optimizer`. ``n_initial`` is ``d + 5``.

    References
    ----------
    Sekishiro, Venter and Balabanov, "Combined Kriging and gradient-based optimization method".

    Examples
    --------
    >>> from sklearn_surrogates.optimize import KrigingGradient
    >>> from sklearn_surrogates.problems import springs
    >>> round(KrigingGradient(springs.bounds, random_state=0).run(springs, max_evals=36).fun, 4)
    -41.8082
    """

    _memory = SearchMemory

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        local_model: str = "nearest",
        expected_improvement_tol: float | None = 1e-6,
        improvement_tol: float | None = 1e-8,
        atol: float = 0.0,
        patience: str | int | None = "auto",
        local_patience: int | None = 10,
        **options: Any,
    ) -> None:
        check_choice("local_model", local_model, ["nearest", "global"])
        check_number("expected_improvement_tol", expected_improvement_tol, also=[None])
        check_number("improvement_tol", improvement_tol, also=[None])
        check_number("atol", atol)
        check_count("patience", patience, least=1, also=["auto", None])
        check_count("local_patience", local_patience, least=1, also=[None])
        self._local_model, self._atol = local_model, atol
        self._expected_improvement_tol = expected_improvement_tol
        self._improvement_tol = improvement_tol
        self._patience, self._local_patience = patience, local_patience
        super().__init__(bounds, **options)

    def _default_n_initial(self, d: int) -> int:
        return d + 5

    def _propose(self, step: Step[SearchMemory]) -> Proposal:
        if not len(step.space.numbers) or step.models.is_flat:
            return super()._propose(step)
        if self._local_model == "global":
            return self._alternate(step)
        if self._noisy:
            return noisy_step(step) or super()._propose(step)
        return self._search_locally(step)

    def _refine(self, step: Step, is_last: bool) -> Proposal:
        u, is_free = corrected_minimum(step), "corrected" not in step.pending_kinds
        return (
            (corrected_step(step, u, 0 if is_last else _SURETY) if is_free else None)
            or corrected_probe(step, u, self._acquisition(step, step.forecast()))
            or EGO._propose(self, step)
        )

    def _alternate(self, step: Step[SearchMemory]) -> Proposal:
        """Sekishiro's iteration, one of its two points at a time."""
        memory, table = step.memory, step.table
        if "local" in step.pending_kinds:
            return super()._propose(step)
        memory.local_next = not memory.local_next
        if not memory.local_next:
            belief, rows = step.models.belief(0), step.models.ranking
            start, limits = (
                np.clip(table.U[rows[0]], 0, 1),
                step.models.limits(self._constraint_model),
            )
            u = constrained_minimum(belief, limits, step, start, 1.0)
            last = memory.local_optimum
            moved = last is None or np.abs(u - last).max() > SAME_POINT
            memory.local_optimum, memory.unmoved = u, 0 if moved else memory.unmoved + 1
            if step.room.is_new(u):
                return Proposal(u, "local", (step.prediction(u),))
        return super()._propose(step)

    def _search_locally(self, step: Step[SearchMemory]) -> Proposal:
        memory, table, kinds = step.memory, step.table, step.pending_kinds
        search = memory.search = memory.search or LocalSearch(len(table), int(table.ranking[0]))
        search.absorb(table)
        is_rugged = search.is_rugged and self._can_race(step)
        progress = self._progress(step)
        is_racing = is_rugged and progress < 1
        if "local" in kinds:
            share = _RACING_SHARE if is_racing else _LOCAL_SHARE
            is_due = kinds.count("companion") + 1 < share * (len(kinds) + 1)
            proposal = search.accompany(step) if is_due and search.centre is not None else None
            return proposal or self._scout(step, search, is_rugged, progress)
        if not is_racing:
            search.return_to_best(step)
        n_global = memory.global_in_a_row
        if search.centre is None and n_global >= (6 if is_racing else _PAUSE):
            if rival := rival_basin(step, search.finished):
                search.restart(step, *rival)
        pause = 1.0 * search.failures if is_racing else 0 if is_rugged else 1
        if not is_rugged and len(search.surprises) >= 6 and np.median(search.surprises) < 0.0:
            pause = 0
        stalled = (
            search.failures % _FAILURES == 0 < search.failures and n_global < pause and not kinds
        )
        proposal = None
        if search.centre is not None and not stalled:
            proposal = search.propose(step, is_racing)
            n_global = 0
        polishing = proposal is not None and search.centre == table.ranking[0]
        memory.unmoved = 0 if polishing or stalled or is_racing else memory.unmoved + 1
        memory.global_in_a_row = n_global + (proposal is None)
        return proposal or self._scout(step, search, is_rugged, progress)

    def _can_race(self, step: Step) -> bool:
        return (
            self._problem.n_outputs == 1 and self._problem.costs is None and not step.space.blocks
        )

    def _progress(self, step: Step) -> float:
        n, size = len(step.table) + len(step.pending), len(step.space.free) + 1
        planned = n + step.budget.n_runs
        if planned == np.inf:
            planned = _FIRST_PLAN * size
            while planned <= n:
                planned *= _PLAN_GROWTH
        return n / max(planned - _POLISH * size, 1)

    def _scout(
        self, step: Step[SearchMemory], search: LocalSearch, is_rugged: bool, progress: float
    ) -> Proposal:
        step.memory.n_global += 1
        is_global_due = step.memory.n_global % _ONE_IN == 0
        leaders = [*search.finished, step.table.ranking[0]]
        if (
            is_rugged
            and not (0 and is_global_due and search.finished)
            and (proposal := trend_step(step, leaders, progress))
        ):
            return proposal
        is_interlude = search.centre is not None and not step.pending
        if (is_interlude or not is_global_due) and not step.space.blocks:
            acquisition = self._acquisition(step, step.forecast(self._constraint_model))
            if proposal := regional_step(step, acquisition):
                return proposal
        return super()._propose(step)

    def _stopping_rule(self, table: Table, memory: SearchMemory) -> str:
        if not table.proposed.any() or not table.feasible.any():
            return ""

        def small(values: list[float], tolerance: float | None) -> bool:
            return tolerance is not None and max(values) < self._atol + tolerance * table.scales[0]

        expected = [gain for gain in table.noted("expected_improvement") if not np.isnan(gain)]
        if len(expected) > 1 and small(expected[-2:], self._expected_improvement_tol):
            return "the expected improvement is negligible"
        if small([_last_improvement(table)], self._improvement_tol):
            return "the last actual improvement was negligible"
        if self._local_patience is not None and memory.unmoved >= self._local_patience:
            return "the local optimum no longer moves"
        return table.stalled(self._patience)


def _last_improvement(table: Table) -> float:
    """By how much the best run beat the best before it; inf if that tells nothing yet."""
    best = table.ranking[0]
    earlier = table.outputs[:best, 0][table.feasible[:best]]
    return (
        earlier.min() - table.outputs[best, 0] if len(earlier) and table.proposed[best] else np.inf
    )
