"""Efficient global optimization."""

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._checks import check_choice
from sklearn_surrogates._threads import blas_threads
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize import _infill, _infill_search, _one_stage
from sklearn_surrogates.optimize._acquisition import Acquisition, feasibility_terms, two_stage
from sklearn_surrogates.optimize._base import Optimizer
from sklearn_surrogates.optimize._forecast import Forecast
from sklearn_surrogates.optimize._history import Notes
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._subproblem import of_beliefs

_CRITERIA = {
    "ei": _infill.ExpectedImprovement(),
    "pi": _infill.ProbabilityOfImprovement(),
    "lower_bound": _infill.LowerBound(),
    "mean": _infill.LowerBound(0),
    "std": _infill.MaximumError(),
    "goal_seeking": _one_stage.GoalSeeking(),
    "conditional_lower_bound": _one_stage.ConditionalLowerBound(),
    "one_stage_ei": _one_stage.OneStageExpectedImprovement(),
}
# Optima of a criterion nearer than this, on the unit cube, are one optimum.
_APART = 0.05


def prediction_notes(step: Step, u: Array) -> Notes:
    """What the trust ratio of a refit policy will compare the outcome with."""
    predicted = step.belief(0).prediction(u)
    return {"predicted": predicted, "incumbent": step.table.outputs[step.table.ranking[0], 0]}


def constrained_hints(step: Step, forecast: Forecast) -> Array | None:
    """The models' own constrained optimum, on a ridge too narrow for random starts to find."""
    unconstrained = step.problem.n_outputs == step.problem.n_objectives and not step.region
    if unconstrained or not len(step.space.numbers):
        return None
    centre = np.clip(step.table.U[step.table.ranking[0]], 0, 1)
    problem = of_beliefs(forecast.objectives[0], forecast.limits, step.region, centre, 0.3)
    return step.region.allowed(problem.solve(centre, 0.3, tolerance=1e-8, iterations=20)[None])


class EGO(Optimizer):
    """Efficient global optimization: each run maximizes an infill criterion of the surrogate.

    The criterion is multiplied by the probability of feasibility, which alone is maximized until a
    run is feasible. Failed points get a pessimistic value, and a model of their own.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    infill : str or criterion, default="ei"
        ``"ei"``, ``"pi"``, ``"lower_bound"``, ``"mean"``, ``"std"``, ``"goal_seeking"``,
        ``"conditional_lower_bound"``, ``"one_stage_ei"``, or an object such as
        :class:`ExpectedImprovement` or :class:`GoalSeeking` that carries its settings.
    infill_search : {"gradient", "swarm"}, default="gradient"
        Gradient ascent from the best of many points, or Sekishiro's particle swarm.
    constraint_model : {"each", "max_violation"}, default="each"
        One model for each constraint, or Sekishiro's single model of the largest violation.
    batch : {"imputation", "optima"}, default="imputation"
        How to ask while points are pending: as if they had come back as predicted, or at other
        local optima of the criterion first, for as long as there are any.
    **options
        The arguments of :class:`Optimizer`. ``n_initial`` is ``2 d + 2``, and at least 6.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", sections 4 and 5.
    Sekishiro, Venter and Balabanov, "Combined Kriging and gradient-based optimization method".

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO
    >>> optimizer = EGO([(-2, 2), (-2, 2)], random_state=0)
    >>> result = optimizer.run(lambda x: (x[0] - 1) ** 2 + (x[1] + 0.5) ** 2, max_evals=20)
    >>> result.x.round(1)
    array([ 1. , -0.5])
    """

    def __init__(
        self,
        bounds: Any,
        *,
        infill: Any = "ei",
        infill_search: str = "gradient",
        constraint_model: str = "each",
        batch: str = "imputation",
        **options: Any,
    ) -> None:
        if not isinstance(infill, _infill.InfillCriterion | _one_stage.OneStageCriterion):
            check_choice("infill", infill, _CRITERIA, other="a criterion object")
            infill = _CRITERIA[infill]
        check_choice("infill_search", infill_search, ["gradient", "swarm"])
        check_choice("constraint_model", constraint_model, ["each", "max_violation"])
        check_choice("batch", batch, ["imputation", "optima"])
        self._infill, self._infill_search = infill, infill_search
        self._constraint_model, self._batch = constraint_model, batch
        super().__init__(bounds, **options)

    def _acquisition(self, step: Step, forecast: Forecast) -> Acquisition:
        if isinstance(self._infill, _infill.InfillCriterion):
            return two_stage(self._infill, forecast)
        utility = None if forecast.best is None else self._infill._utility(step, forecast)
        return Acquisition(feasibility_terms(forecast.limits), utility)

    def _propose(self, step: Step) -> Proposal:
        u = self._other_optimum(step) if self._batch == "optima" and len(step.pending) else None
        if u is not None:
            return Proposal(u, {"step": "global"})
        if step.is_flat and isinstance(self._infill, _infill.InfillCriterion):
            return Proposal(step.fill_space(), {"step": "space-filling"})
        forecast = step.forecast(self._constraint_model)
        acquisition, hints = self._acquisition(step, forecast), constrained_hints(step, forecast)
        u, value = _infill_search.maximize(acquisition, step, self._infill_search, hints)
        notes = {"step": "global"} | prediction_notes(step, u)
        if self._infill == _CRITERIA["ei"] and forecast.best is not None:
            belief, gain = forecast.objectives[0], np.exp(min(value, 50.0))
            lower = belief.output(forecast.best - gain * belief.spread)
            notes["expected_improvement"] = float(belief.output(forecast.best) - lower)
        return Proposal(u, notes)

    def _other_optimum(self, step: Step) -> Array | None:
        """A local optimum of the criterion without the pending points, away from all of them."""
        pending, step.pending = step.pending, step.pending[:0]
        acquisition = self._acquisition(step, step.forecast(self._constraint_model))
        step.pending = pending
        U, values, is_optimum = _infill_search.ranked_optima(acquisition, step, self._infill_search)
        apart = cdist(U, pending, "chebyshev").min(axis=1) > _APART
        # One that is worth under a thousandth of the best is not worth a run.
        return step.first_new(U[is_optimum & apart & (values > values[0] - np.log(1e3))])

    def _stopping_rule(self) -> str:
        table = self._table()
        gains = [run.notes.get("expected_improvement") for run in table.runs[-3:]]
        if len(gains) == 3 and all(g is not None and g < 1e-5 * table.scales[0] for g in gains):
            return "the expected improvement is negligible"
        return super()._stopping_rule()

    def infill_values(self, x: Any) -> Array:
        """The logarithm of the criterion that the next global step would maximize.

        Parameters
        ----------
        x : array-like of shape (k, d), list of dicts, or DataFrame
            Where to evaluate it.

        Returns
        -------
        values : ndarray of shape (k,)
            With the probability of feasibility, and up to a constant.
        """
        space = self._problem.space
        U = space.to_unit(space.parse(x)[0])
        with self._lock, blas_threads():
            self._ledger.follow()
            step = self._new_step()
            if step.table.good.sum() < 2:
                raise ValueError(
                    "There is no criterion yet: tell two runs that did not fail first."
                )
            step.pending = space.to_unit(self._ledger.pending_values())
            return self._acquisition(step, step.forecast(self._constraint_model))(U)
