"""Kriging-based global steps combined with gradient-based local ones."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from sklearn_surrogates._utils.checks import check_choice, check_count, check_number
from sklearn_surrogates._utils.typing import Array, BoundsLike
from sklearn_surrogates.optimize._acquisition import constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.ego import EGO
from sklearn_surrogates.optimize._strategies.fidelity import (
    corrected_minimum,
    corrected_probe,
    corrected_step,
)
from sklearn_surrogates.optimize._strategies.kriging_gradient.averaging import averaging_step
from sklearn_surrogates.optimize._strategies.kriging_gradient.portfolio import Portfolio
from sklearn_surrogates.optimize._study import SAME_POINT, Table
from sklearn_surrogates.optimize._surrogates import Memory

# Under noise, one run in this many is at the model's minimum and one is global. For the first so
# many runs for each input, every other run is global, since averaging in a wrong basin is wasted.
_NOISY_CYCLE, _NOISY_OPENING = 8, 6
# A step to a corrected cheap model's minimum needs a predicted gain of this many std.
_LEAST_Z = 1.5


@dataclass
class SearchMemory(Memory):
    portfolio: Portfolio = field(default_factory=Portfolio)
    unmoved: int = 0  # asks in a row at which the local optimum stayed where it was
    # For the paper's alternation.
    local_next: bool = False
    local_optimum: Array | None = None


class KrigingGradient(EGO):
    """Global steps by expected improvement, and local steps to the minimum of a model.

    This is what :func:`minimize` runs. By default, local searches in trust regions and steps by
    ``infill``, near the best runs or anywhere, share the runs by what each has lately gained. A
    batch is shared out by the same rule, and can search two basins at once. A local search steps on
    the surrogate or on a model of the nearest runs, whichever has predicted better. When it has
    converged, another begins in the next most promising basin.

    If the local steps show many basins, it follows their broad trend, counts small gains for less,
    and keeps the last runs of the budget to polish the best result. With ``noisy=True``, most
    runs go where they tell most about the place of the surrogate's minimum.

    The paper's method is ``local_model="global", infill_search="swarm",
    constraint_model="max_violation", refit="always", n_initial=10 * d + 1``, with the papers'
    :class:`~sklearn_surrogates.Kriging` as the surrogate.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    local_model : {"nearest", "global"}, default="nearest"
        ``"global"`` alternates a global step with the surrogate's minimum, searched from the best
        run. It is also what ``noisy=True`` uses if there are simulated constraints.
    planned_evals : int, default=None
        How many runs an ask/tell study is to have in all, so that it can polish in time. It is no
        limit, and :meth:`run` goes by its own budget. Without either, a study of many basins
        polishes for ``20 (d + 1)`` runs, and again whenever it has grown by half.
    expected_improvement_tol, improvement_tol : float or None, default=1e-6 and 1e-8
        :attr:`converged` once the expected improvement of the last two global steps, or the last
        actual improvement, is below ``atol`` plus this share of the typical spread of y.
    atol : float, default=0
        The absolute part of those tolerances, in the units of y.
    patience : "auto", int or None, default="auto"
        :attr:`converged` after this many runs without improvement; ``"auto"`` is ``max(20, 5 d)``.
    local_patience : int or None, default=10
        :attr:`converged` after this many asks in a row at which the local optimum has not moved.
        None turns off any of the four rules. All wait while a polish is put off.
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
    _planned_evals: int | None = None  # for pickles from before the argument

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        local_model: str = "nearest",
        planned_evals: int | None = None,
        expected_improvement_tol: float | None = 1e-6,
        improvement_tol: float | None = 1e-8,
        atol: float = 0.0,
        patience: str | int | None = "auto",
        local_patience: int | None = 10,
        **options: Any,
    ) -> None:
        check_choice("local_model", local_model, ["nearest", "global"])
        check_count("planned_evals", planned_evals, least=1, also=[None])
        check_number("expected_improvement_tol", expected_improvement_tol, also=[None])
        check_number("improvement_tol", improvement_tol, also=[None])
        check_number("atol", atol)
        check_count("patience", patience, least=1, also=["auto", None])
        check_count("local_patience", local_patience, least=1, also=[None])
        self._local_model, self._planned_evals, self._atol = local_model, planned_evals, atol
        self._expected_improvement_tol = expected_improvement_tol
        self._improvement_tol = improvement_tol
        self._patience, self._local_patience = patience, local_patience
        super().__init__(bounds, **options)

    def _default_n_initial(self, d: int) -> int:
        return d + 5

    def _propose(self, step: Step[SearchMemory]) -> Proposal:
        # A local search follows a path of its own, which a restricted ask would not allow.
        if not len(step.space.numbers) or step.models.is_flat or step.domain.is_restricted:
            return super()._propose(step)
        if self._local_model == "global" or (step.models.noisy and self._problem.n_outputs > 1):
            return self._alternate(step)
        left = (self._planned_evals or 0) - len(step.table) - len(step.pending)
        if left > 0 and step.budget.n_runs == np.inf:
            step = replace(step, budget=step.budget._replace(n_runs=left))
        return self._average(step) if step.models.noisy else self._share(step)

    def _refine(self, step: Step, is_last: bool) -> Proposal:
        u, is_free = corrected_minimum(step), "corrected" not in step.pending_kinds
        return (
            (corrected_step(step, u, 0 if is_last else _LEAST_Z) if is_free else None)
            or corrected_probe(step, u, self._acquisition(step, step.forecast()))
            or EGO._propose(self, step)
        )

    def _alternate(self, step: Step[SearchMemory]) -> Proposal:
        """Sekishiro's iteration, one of its two points at a time."""
        memory = step.memory
        if "local" not in step.pending_kinds:
            memory.local_next = not memory.local_next
            if not memory.local_next and (proposal := self._visit_minimum(step)):
                return proposal
        return super()._propose(step)

    def _minimum(self, step: Step) -> Array:
        """Of the surrogate, searched from the best run."""
        start = np.clip(step.table.U[step.models.ranking[0]], 0, 1)
        limits = step.models.limits(self._constraint_model)
        return constrained_minimum(step.models.predictor(0), limits, step, start, 1.0)

    def _visit_minimum(self, step: Step[SearchMemory]) -> Proposal | None:
        memory, u, last = step.memory, self._minimum(step), step.memory.local_optimum
        moved = last is None or np.abs(u - last).max() > SAME_POINT
        memory.local_optimum, memory.unmoved = u, 0 if moved else memory.unmoved + 1
        return Proposal(u, "local", (step.prediction(u),)) if step.domain.is_new(u) else None

    def _average(self, step: Step[SearchMemory]) -> Proposal:
        """Under noise. The result must be a run, so the last one is at the model's minimum."""
        n = len(step.table) + len(step.pending)
        is_opening = n < _NOISY_OPENING * (len(step.space.free) + 1)
        proposal = None
        if step.budget.n_runs <= 1 or n % _NOISY_CYCLE == 0:
            proposal = self._visit_minimum(step)
        elif n % _NOISY_CYCLE != _NOISY_CYCLE // 2 and not (is_opening and n % 2):
            proposal = averaging_step(step, self._minimum(step))
        return proposal or super()._propose(step)

    def _share(self, step: Step[SearchMemory]) -> Proposal:
        """A point of the search whose turn it is."""
        memory, portfolio = step.memory, step.memory.portfolio
        proposal = portfolio.propose(step)
        memory.unmoved = 0 if portfolio.is_polishing(step.table) else memory.unmoved + 1
        return proposal or super()._propose(step)

    def _stopping_rule(self, table: Table, memory: SearchMemory) -> str:
        if not table.proposed.any() or not table.feasible.any():
            return ""
        if memory.portfolio.landscape.is_rugged and memory.portfolio.is_polishing(table):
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
