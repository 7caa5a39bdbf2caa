"""Kriging-based global steps combined with gradient-based local ones."""

from dataclasses import asdict
from typing import Any

import numpy as np

from sklearn_surrogates._checks import check_choice, check_count, check_number
from sklearn_surrogates.optimize._ego import EGO, prediction_notes
from sklearn_surrogates.optimize._history import Table
from sklearn_surrogates.optimize._local_search import LocalSearch, constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step

# Global steps between the end of one local search and the start of the next.
_PAUSE = 2
# A global step interrupts a local search after this many of its steps in a row fail.
_FAILURES = 2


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

    def __init__(
        self,
        bounds: Any,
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

    def _propose(self, step: Step) -> Proposal:
        waiting = any(notes.get("step") == "local" for notes in step.pending_notes)
        if waiting or not len(step.space.numbers) or step.is_flat:
            return super()._propose(step)
        if self._local_model == "global" or self._noisy:
            return self._alternate(step)
        return self._search_locally(step)

    def _alternate(self, step: Step) -> Proposal:
        """Sekishiro's iteration, one of its two points at a time."""
        state, table = step.state, step.table
        is_local, state["local_next"] = state.get("local_next", False), not state.get("local_next")
        if is_local:
            belief, rows = step.belief(0), step.ranking
            start, limits = np.clip(table.U[rows[0]], 0, 1), step.limits(self._constraint_model)
            u = constrained_minimum(belief, limits, step, start, 1.0)
            moved = np.abs(u - state.get("local_optimum", np.inf)).max() > 1e-4
            state["local_optimum"], state["unmoved"] = u, 0 if moved else state["unmoved"] + 1
            if step.is_new(u):
                return Proposal(u, {"step": "local"} | prediction_notes(step, u))
        return super()._propose(step)

    def _search_locally(self, step: Step) -> Proposal:
        state, table = step.state, step.table
        search = LocalSearch(
            **state.get("search", {"centre": int(table.ranking[0]), "seen": len(table)})
        )
        search.absorb(table)
        n_global = state.get("global_in_a_row", 0)
        if search.centre is None and n_global >= _PAUSE:
            search.restart(step)
        stalled = search.failures and search.failures % _FAILURES == 0 and not n_global
        proposal = None
        if search.centre is not None and not stalled:
            proposal = search.propose(step)
            n_global = 0
        polishing = proposal is not None and search.centre == table.ranking[0]
        state["unmoved"] = 0 if polishing or stalled else state.get("unmoved", 0) + 1
        state["search"], state["global_in_a_row"] = asdict(search), n_global + (proposal is None)
        if proposal is not None:
            return proposal
        # Far from the runs the criterion favours corners, so two steps in three stay nearer home.
        state["n_global"] = state.get("n_global", 0) + 1
        regional = search.centre is not None or state["n_global"] % 3
        return (self._regional(step) if regional else None) or super()._propose(step)

    def _regional(self, step: Step) -> Proposal | None:
        """The best of random points around the best run, at the distance of neighbouring basins."""
        rng, shape = step.rng, (600, step.space.n_columns)
        sizes = np.exp(rng.uniform(np.log(0.08), np.log(0.4), (shape[0], 1)))
        moved = rng.random(shape) < np.maximum(rng.random((shape[0], 1)), 1.5 / shape[1])
        U = step.table.U[step.table.ranking[0]] + rng.uniform(-1, 1, shape) * sizes * moved
        U = step.region.allowed(step.space.snap(U))
        U = U[step.clearance(U) > 0.03]
        if not len(U) or step.space.blocks:
            return None
        u = U[self._acquisition(step, step.forecast(self._constraint_model))(U).argmax()]
        return Proposal(u, {"step": "regional"} | prediction_notes(step, u))

    def _stopping_rule(self) -> str:
        table, state = self._table(), self._ledger.state
        if not table.proposed.any() or not table.feasible.any():
            return ""

        def small(values: list[float], tolerance: float | None) -> bool:
            return tolerance is not None and max(values) < self._atol + tolerance * table.scales[0]

        expected = [g for r in table.runs if (g := r.notes.get("expected_improvement")) is not None]
        if len(expected) > 1 and small(expected[-2:], self._expected_improvement_tol):
            return "the expected improvement is negligible"
        if small([_last_improvement(table)], self._improvement_tol):
            return "the last actual improvement was negligible"
        if self._local_patience is not None and state.get("unmoved", 0) >= self._local_patience:
            return "the local optimum no longer moves"
        return self._stalled(self._patience)


def _last_improvement(table: Table) -> float:
    """By how much the best run beat the best before it; inf if that tells nothing yet."""
    best = table.ranking[0]
    earlier = table.outputs[:best, 0][table.feasible[:best]]
    return (
        earlier.min() - table.outputs[best, 0] if len(earlier) and table.proposed[best] else np.inf
    )
