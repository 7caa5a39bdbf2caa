"""Efficient global optimization of several objectives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np

from sklearn_surrogates._utils.checks import check_choice, check_count
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.typing import Array, BoundsLike, Plain
from sklearn_surrogates.optimize._acquisition import (
    Acquisition,
    Boxes,
    feasibility_terms,
    maximize_globally,
    model_minimum,
)
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.multi_objective.gain import ScaledFront, VolumeGain
from sklearn_surrogates.optimize._strategies.multi_objective.predicted import predicted_front
from sklearn_surrogates.optimize._strategies.multi_objective.steps import (
    front_hints,
    is_local_turn,
    local_step,
)
from sklearn_surrogates.optimize._study import objective_names

# With more, the boxes allow a front of only a few members, and nearly every run is on it.
_MOST_OBJECTIVES = 20
# Without a margin, matching a member to the last digit would be a sure improvement.
_MARGIN = 0.02
# Many points are nearly sure to improve. Among those, this power of the gain breaks the tie.
_TIE_BREAK = 0.02


class MultiObjectiveEGO(Optimizer):
    """Find the Pareto set of two or more objectives, with one surrogate for each.

    y has one value for each objective, and ``result().x`` and ``fun`` are the feasible runs that no
    other dominates. Constraints, failures and pending points are handled as in :class:`EGO`.
    ``result().predicted_front`` is the surrogates' own front, a :class:`PredictedFront`.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    n_objectives : int, default=2
        The number of objectives.
    infill : {"ehvi", "ei", "pi"}, default="ehvi"
        Expected hypervolume improvement, in global steps and in local ones along the front and
        its active constraints; or the paper's centroid expected improvement, or its probability of
        improvement, in global steps alone.
    improvement : {"augmenting", "dominating"}, default="augmenting"
        For ``"ei"`` and ``"pi"``: whether a new point need only join the front, or must dominate a
        member of it or set a record in one objective. The latter leaves the front's gaps unfilled.
    reference_point : array-like of shape (n_objectives,), default=None
        The worst values of interest, for the hypervolume. By default a little beyond the front,
        and far beyond it for a point that sets a clear record in another objective.
    **options
        The arguments of :class:`Optimizer`. ``maximize`` may have one flag for each objective.
        ``n_initial`` is ``2 d + 2``, and at least 6.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 6.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import MultiObjectiveEGO
    >>> optimizer = MultiObjectiveEGO([(-2, 2)], n_objectives=2, random_state=0)
    >>> result = optimizer.run(lambda x: [x[0] ** 2, (x[0] - 1) ** 2], max_evals=15)
    >>> result.fun.shape[1], bool((abs(result.x - 0.5) < 0.7).all())
    (2, True)
    """

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        n_objectives: int = 2,
        infill: str = "ehvi",
        improvement: str = "augmenting",
        reference_point: Sequence[float] | None = None,
        **options: Any,
    ) -> None:
        check_count("n_objectives", n_objectives, least=2)
        if options.get("objective") is not None and n_objectives == 2:
            n_objectives = max(len(objective_names(options["objective"])), 2)
        check_size("objectives", n_objectives, _MOST_OBJECTIVES, "Make constraints of the others.")
        check_choice("infill", infill, ["ehvi", "ei", "pi"])
        check_choice("improvement", improvement, ["dominating", "augmenting"])
        self._reference = None if reference_point is None else np.array(reference_point, float)
        if self._reference is not None and (
            self._reference.shape != (n_objectives,) or not np.isfinite(self._reference).all()
        ):
            raise ValueError(f"reference_point must be {n_objectives} finite numbers.")
        self._n_objectives, self._infill, self._improvement = n_objectives, infill, improvement
        super().__init__(bounds, **options)

    @classmethod
    def _from_settings(cls, settings: Plain, **arguments: Any) -> Self:
        return cls(n_objectives=len(arguments["maximize"]), **arguments)

    def _papers_utility(self, scaled_front: ScaledFront) -> Callable[[Array], Array]:
        dominating = self._improvement == "dominating"
        boxes = (Boxes.dominating if dominating else Boxes.not_dominated)(
            scaled_front.front - _MARGIN
        )

        def utility(U: Array) -> Array:
            mean, std = scaled_front.moments(U)
            value = boxes.centroid_improvement(mean, std, scaled_front.front)
            if self._infill == "pi":
                value = boxes.probability(mean, std) * value**_TIE_BREAK
            return np.log(value + 1e-300)

        return utility

    def _propose(self, step: Step) -> Proposal:
        if step.models.is_flat:
            return step.fill_space()
        forecast = step.forecast()
        terms = feasibility_terms(forecast.limits)
        scaled_front = ScaledFront(step, forecast) if len(forecast.front) else None
        if scaled_front is None or self._infill != "ehvi":
            acquisition = Acquisition(
                terms, None if scaled_front is None else self._papers_utility(scaled_front)
            )
            u = maximize_globally(acquisition, step, hints=model_minimum(step, forecast)).u
            return Proposal(u, "global", (step.prediction(u),))
        reference = None if self._reference is None else self._reference * self._problem.signs
        gain = VolumeGain(
            terms, scaled_front=scaled_front, boxes=scaled_front.open_boxes(step, reference)
        )
        local = local_step(step, forecast, gain) if is_local_turn(step) else None
        u = maximize_globally(gain, step, hints=front_hints(step)).u if local is None else local
        return Proposal(u, "global" if local is None else "local", (step.prediction(u),))

    def _extra_results(self, step: Step) -> dict[str, object]:
        return {"predicted_front": Deferred(partial(predicted_front, step))}
