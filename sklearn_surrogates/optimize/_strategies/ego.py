"""Efficient global optimization."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._space import SpaceExhausted
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike, PointsLike
from sklearn_surrogates.optimize._acquisition import (
    APART,
    REFINEMENTS,
    Acquisition,
    ConditionalLowerBound,
    ExpectedImprovement,
    GoalSeeking,
    InfillCriterion,
    LogUtility,
    LowerBound,
    MaximumError,
    OneStageCriterion,
    OneStageExpectedImprovement,
    ProbabilityOfImprovement,
    evaluate_criterion,
    maximize_globally,
    model_minimum,
    one_stage_acquisition,
    ranked_optima,
    two_stage,
)
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._step import Design, Proposal, Step
from sklearn_surrogates.optimize._strategies.fidelity import (
    FidelityPolicy,
    Strategy,
    corrected_minimum,
    corrected_step,
)
from sklearn_surrogates.optimize._study import Asked, Table
from sklearn_surrogates.optimize._surrogates import Forecast

_CRITERIA: dict[str, InfillCriterion | OneStageCriterion] = {
    "ei": ExpectedImprovement(),
    "pi": ProbabilityOfImprovement(),
    "lower_bound": LowerBound(),
    "mean": LowerBound(0),
    "std": MaximumError(),
    "goal_seeking": GoalSeeking(),
    "conditional_lower_bound": ConditionalLowerBound(),
    "one_stage_ei": OneStageExpectedImprovement(),
}
# With batch="optima", a local optimum of the criterion must reach this share of the maximum.
_LEAST_SHARE = 1e-3
# A study has converged once this many asks in a row expect under this share of y's spread.
_QUIET_ASKS, _NEGLIGIBLE = 3, 1e-5
# This many distinct runs that were told without being asked replace the default design.
_ENOUGH_GIVEN = 5
# A log utility is capped at this before its exponential is taken.
_LARGEST_LOG = 50.0


def _checked_infill(infill: Any) -> InfillCriterion | OneStageCriterion | LogUtility:
    if isinstance(infill, InfillCriterion | OneStageCriterion):
        return infill
    if not callable(infill) or isinstance(infill, type):
        check_choice("infill", infill, _CRITERIA, other="a criterion object or a function")
        return _CRITERIA[infill]
    # Try it now, so that a mistake does not wait until the initial design has been paid for.
    try:
        with np.errstate(all="ignore"):
            evaluate_criterion(infill, np.array([-1.0, 1.0]), np.ones(2))
    except TypeError as error:
        raise ValueError(
            f"infill must work as infill(mean, std, best), with arrays of means and stds: {error}"
        ) from error
    return infill


class EGO(Optimizer):
    """Efficient global optimization: each run maximizes an infill criterion of the surrogate.

    The criterion is multiplied by the probability of feasibility, which alone is maximized until a
    run is feasible. Failed points get a pessimistic value, and a model of their own.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    infill : str, criterion or callable, default="ei"
        ``"ei"``, ``"pi"``, ``"lower_bound"``, ``"mean"``, ``"std"``, ``"goal_seeking"``,
        ``"conditional_lower_bound"``, ``"one_stage_ei"``, or an object such as
        :class:`ExpectedImprovement` or :class:`GoalSeeking` that carries its settings. A criterion
        of your own is a function ``infill(mean, std, best)`` that returns a log utility, as
        :meth:`InfillCriterion.log_utility` does.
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

    _takes_costs = True
    _has_default_design = False  # for pickles from before the attribute

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        infill: str | InfillCriterion | OneStageCriterion | LogUtility = "ei",
        infill_search: str = "gradient",
        constraint_model: str = "each",
        batch: str = "imputation",
        **options: Any,
    ) -> None:
        check_choice("infill_search", infill_search, REFINEMENTS)
        check_choice("constraint_model", constraint_model, ["each", "max_violation"])
        check_choice("batch", batch, ["imputation", "optima"])
        self._infill, self._infill_search = _checked_infill(infill), infill_search
        self._constraint_model, self._batch = constraint_model, batch
        super().__init__(bounds, **options)
        self._modeller.allow_caution()
        self._has_default_design = options.get("n_initial") is None

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        table = step.table
        is_given = table.good & np.array([run.asked is None for run in table.runs], dtype=bool)
        if self._has_default_design and len(np.unique(table.U[is_given], axis=0)) >= _ENOUGH_GIVEN:
            return None
        return super()._initial(step, n_wanted)

    def _next(self, step: Step, number: int, n_wanted: int) -> Asked:
        if self._problem.costs is None:
            return super()._next(step, number, n_wanted)
        size, seed = self._n_initial, self._ledger.design_seed

        def design(level: Step) -> Array:
            return Design(level.domain, size, seed).next_point(level.domain)

        strategy = Strategy(self._initial, self._propose, self._refine, design, size)
        try:
            level, proposal, fidelity = FidelityPolicy(step, strategy).choose(n_wanted)
            return level.asked(proposal, number, fidelity)
        except SpaceExhausted:
            if not step.budget.any_fidelity:
                raise
        # A cheap level is used up, which the highest need not be.
        return self._next(
            replace(step, budget=step.budget._replace(any_fidelity=False)), number, n_wanted
        )

    def _refine(self, step: Step, is_last: bool) -> Proposal:
        """A step on the corrected models of the cheap fidelities."""
        is_greedy = is_last or step.models.is_flat
        greedy = corrected_step(step, corrected_minimum(step)) if is_greedy else None
        return greedy or EGO._propose(self, step)

    def _acquisition(self, step: Step, forecast: Forecast) -> Acquisition:
        infill = self._infill
        if isinstance(infill, OneStageCriterion):
            return one_stage_acquisition(infill, step, forecast)
        log_utility = infill.log_utility if isinstance(infill, InfillCriterion) else infill
        return two_stage(log_utility, forecast)

    def _propose(self, step: Step) -> Proposal:
        u = (
            self._other_optimum(step)
            if self._batch == "optima" and len(step.domain.pending)
            else None
        )
        if u is not None:
            return Proposal(u, "global")
        if step.models.is_flat and not isinstance(self._infill, OneStageCriterion):
            return step.fill_space()
        forecast = step.forecast(self._constraint_model)
        acquisition, hints = self._acquisition(step, forecast), model_minimum(step, forecast)
        u, value = maximize_globally(acquisition, step, self._infill_search, hints)
        notes = step.prediction(u)
        if self._infill == _CRITERIA["ei"] and forecast.best is not None:
            predictor, gain = forecast.objectives[0], np.exp(min(value, _LARGEST_LOG))
            lower = predictor.output(forecast.best - gain * predictor.spread)
            notes.expected_improvement = float(predictor.output(forecast.best) - lower)
        return Proposal(u, "global", (notes,))

    def _other_optimum(self, step: Step) -> Array | None:
        """A local optimum of the criterion without the pending points, away from all of them."""
        pending = step.domain.pending
        alone = replace(step, domain=replace(step.domain, pending=pending[:0]))
        acquisition = self._acquisition(alone, alone.forecast(self._constraint_model))
        U, values, is_optimum = ranked_optima(acquisition, step, self._infill_search)
        apart = cdist(U, pending, "chebyshev").min(axis=1) > APART
        return step.domain.first_new(
            U[is_optimum & apart & (values > values[0] + np.log(_LEAST_SHARE))]
        )

    def _stopping_rule(self, table: Table, memory: Any) -> str:
        gains = table.noted("expected_improvement")[-_QUIET_ASKS:]
        if (gains < _NEGLIGIBLE * table.scales[0]).sum() == _QUIET_ASKS:
            return "the expected improvement is negligible"
        return table.stalled("auto")

    def infill_values(self, x: PointsLike) -> Array:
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
        with self._ledger.reading() as table, blas_threads():
            step = self._new_step(self._models(table))
            U = step.space.to_unit(step.space.parse(x)[0])
            if table.good.sum() < 2:
                raise ValueError("There is no criterion yet: tell two runs that did not fail.")
            return self._acquisition(step, step.forecast(self._constraint_model))(U)
