"""Efficient global optimization of several objectives."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sklearn_surrogates._checks import check_choice, check_count
from sklearn_surrogates._limits import check_size
from sklearn_surrogates._typing import Array, BoundsLike
from sklearn_surrogates.optimize._beliefs import Belief, Forecast, thinned
from sklearn_surrogates.optimize._criteria import (
    Acquisition,
    Boxes,
    constrained_hints,
    feasibility_terms,
    maximize,
)
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import pareto_rows

# The number of boxes grows as the front's size to the power of the objectives less one.
_MOST_BOXES, _MOST_MEMBERS = 4000, 300
# With more, the boxes allow a front of only a few members, and nearly every run is on it.
_MOST_OBJECTIVES = 20
# Without a margin, matching a member to the last digit would be a sure improvement.
_MARGIN = 0.02
# The default reference point, in extents of the front: beyond its ends, so that they count.
_REFERENCE = 1.1
# Many points are nearly sure to improve. Among those, this power of the gain breaks the tie.
_TIE_BREAK = 0.02


def _output_moments(beliefs: list[Belief], U: Array) -> tuple[Array, Array]:
    """Means and stds (k, n_objectives) in the units of the objectives, where volumes are taken."""
    columns = []
    for belief in beliefs:
        t, std = belief.moments(U)
        centre, above, below = belief.output(np.array([t, t + std, t - std]))
        columns.append([centre, (above - below) / 2])
    mean, std = np.transpose(columns, (1, 2, 0))
    return mean, std


def _probability(boxes: Boxes, front: Array, mean: Array, std: Array) -> Array:
    return boxes.probability(mean, std) * boxes.centroid_improvement(mean, std, front) ** _TIE_BREAK


class MultiObjectiveEGO(Optimizer):
    """Find the Pareto set of two or more objectives, with one surrogate for each.

    y has one value for each objective, and ``result().x`` and ``fun`` are the feasible runs that no
    other dominates. Constraints, failures and pending points are handled as in :class:`EGO`.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    n_objectives : int, default=2
        The number of objectives.
    infill : {"ehvi", "ei", "pi"}, default="ehvi"
        Expected hypervolume improvement, the paper's centroid expected improvement, or its
        probability of improvement.
    improvement : {"augmenting", "dominating"}, default="augmenting"
        For ``"ei"`` and ``"pi"``: whether a new point need only join the front, or must dominate a
        member of it or set a record in one objective. The latter leaves the front's gaps unfilled.
    reference_point : array-like of shape (n_objectives,), default=None
        The worst values of interest, for the hypervolume. By default a little beyond the front.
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

    def _utility(self, step: Step, forecast: Forecast) -> Callable[[Array], Array]:
        beliefs, m = forecast.objectives, self._n_objectives
        front = np.column_stack([b.output(t) for b, t in zip(beliefs, forecast.front.T)])
        front = front[pareto_rows(front)]
        ideal, scales = front.min(axis=0), step.table.scales[:m]
        # A front of a few points says little of its extent, so the data's spread adds to it.
        span = np.ptp(front, axis=0) + 2 * scales / len(front)
        front = (front - ideal) / span
        most = max(n for n in range(_MOST_MEMBERS + 1) if math.comb(n + m - 1, n) <= _MOST_BOXES)
        front = front[thinned(front, np.arange(len(front)), np.zeros(m), most)]
        if self._infill == "ehvi":
            reference = np.full(m, _REFERENCE)
            if self._reference is not None:
                reference = (self._reference * step.table.problem.signs - ideal) / span
            boxes = Boxes.not_dominated(front, reference)
        else:
            dominating = self._improvement == "dominating"
            boxes = (Boxes.dominating if dominating else Boxes.not_dominated)(front - _MARGIN)
        formulas: dict[str, Callable[[Array, Array], Array]] = {
            "ehvi": boxes.expected_volume,
            "pi": partial(_probability, boxes, front),
            "ei": partial(boxes.centroid_improvement, front=front),
        }
        formula = formulas[self._infill]

        def utility(U: Array) -> Array:
            mean, std = _output_moments(beliefs, U)
            return np.log(formula((mean - ideal) / span, std / span + 1e-9) + 1e-300)

        return utility

    def _propose(self, step: Step) -> Proposal:
        if step.models.is_flat:
            return step.fill_space()
        forecast = step.forecast()
        utility = self._utility(step, forecast) if len(forecast.front) else None
        acquisition = Acquisition(feasibility_terms(forecast.limits), utility)
        u = maximize(acquisition, step, hints=constrained_hints(step, forecast))[0]
        return Proposal(u, "global", (step.prediction(u),))
