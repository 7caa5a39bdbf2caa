"""The knowledge gradient."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from sklearn_surrogates._utils.checks import check_count, check_number
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike
from sklearn_surrogates.optimize._acquisition import (
    Acquisition,
    feasibility_terms,
    log_knowledge_gradient,
    maximize,
    maximize_globally,
    minimize_mean,
    model_minimum,
    near,
)
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._surrogates import Forecast, Limit, Predictor, expected_feasible

# This many of the best runs stay among the alternatives, as what a new point must beat.
_INCUMBENTS = 20
# Time and memory grow with their square, to seconds and a gigabyte here.
_MOST_ALTERNATIVES = 5000
# Alternatives are drawn around this many best runs, and the recommendation refines as many points.
_BEST_RUNS = 3
# It chooses those among this many of the best runs, and this many random points.
_RUNS_TRIED, _DRAWS = 50, 300


def plausible(limits: list[Limit], U: Array, n_std: float) -> Array:
    """Which rows may be feasible: within `n_std` of every limit."""
    kept = np.ones(len(U), dtype=bool)
    for limit in limits:
        mean, std = limit.predictor.moments(U)
        kept &= (mean - n_std * std <= limit.high) & (mean + n_std * std >= limit.low)
    return kept


def incumbent_rows(step: Step) -> Array:
    rows = step.models.ranking
    return rows[step.table.feasible[rows]][:_INCUMBENTS]


def _incumbents(step: Step, predictor: Predictor, U: Array) -> Array:
    """The runs that a point of U must beat. If none has the fixed values, the worst of U."""
    runs = np.vstack([step.table.U[incumbent_rows(step)], step.domain.pending])
    if not step.space.pins:
        return runs
    runs = runs[[step.space.has_pins(u) for u in runs]]
    return runs if len(runs) else U[[predictor.mean(U).argmax()]]


def knowledge_gradient(predictor: Predictor, U: Array, incumbents: Array) -> Array:
    """Its logarithm at each row of U, where the final choice is among U and `incumbents`."""
    everything = np.vstack([U, incumbents])
    mean, covariance = predictor.mean(everything), predictor.covariance(everything)
    noise = predictor.noise + 1e-12 * predictor.spread**2
    values = log_knowledge_gradient(mean, covariance, noise, np.arange(len(U)))
    if not len(incumbents):
        return values
    # Add the gain that is already predicted: the result is a run, so only a run can claim it.
    gains = mean[len(U) :].min() - mean[: len(U)]
    return np.logaddexp(values, np.log(np.maximum(gains, 1e-300)) - 1e300 * (gains <= 0))


def _recommendation(step: Step) -> dict[str, Any]:
    """The point that the models rate best among those that they expect to be feasible."""
    if not step.table.good.any():
        return {"x": None, "fun": np.nan}
    with blas_threads():
        predictor, limits = (
            step.models.predictor(0),
            step.models.limits() + step.models.failure_limits,
        )
        U = step.domain.allowed(step.table.U[step.table.ranking[:_RUNS_TRIED]])
        U = np.vstack([U, step.domain.region.sample(_DRAWS, step.rng)])

        def ranked(V: Array) -> Array:
            return V[np.lexsort((predictor.mean(V), ~expected_feasible(limits, V)))]

        U = ranked(U)[:_BEST_RUNS]
        polished = [minimize_mean(predictor, limits, step.domain.region, u, 1.0) for u in U]
        best = ranked(np.vstack([U, step.domain.region.allowed(np.array(polished))]))[:1]
        value = float(predictor.prediction(best[0]) * step.table.problem.signs[0])
    return {"x": step.space.point(step.space.from_unit(best)[0]), "fun": value}


class KnowledgeGradient(Optimizer):
    """Run where the result is expected to improve the model's best prediction most.

    The knowledge gradient is computed exactly, with the correlations between a set of alternatives
    that is drawn anew for each ask. It values what a run teaches about other points, which suits
    noisy objectives (``noisy=True``). With constraints, alternatives that are surely infeasible
    are dropped, and the rest are weighted by their probability of feasibility. The improvement
    that the model already predicts over the best run is added, since only a run can claim it.

    ``result().recommended`` has the ``x`` and ``fun`` that the models rate best, run or not.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    n_alternatives : int, default=200
        Candidates for each ask: half across the space, and half around the best runs.
    constraint_std : float, default=3.0
        An alternative is dropped if a constraint's mean is this many std beyond its limit. If that
        leaves none, the ask seeks feasibility alone.
    **options
        The arguments of :class:`Optimizer`. ``n_initial`` is ``d + 4``.

    References
    ----------
    Ghoreishi, Friedman and Allaire (2019), doi:10.1115/1.4043202, section 3.3.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import KnowledgeGradient
    >>> optimizer = KnowledgeGradient([(-2, 2)], random_state=0)
    >>> optimizer.run(lambda x: (x[0] - 1) ** 2, max_evals=12).recommended["x"].round(2)
    array([1.])
    """

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        n_alternatives: int = 200,
        constraint_std: float = 3.0,
        **options: Any,
    ) -> None:
        check_count("n_alternatives", n_alternatives, least=2)
        check_size("alternatives", n_alternatives, _MOST_ALTERNATIVES, "Lower n_alternatives.")
        check_number("constraint_std", constraint_std)
        self._n_alternatives, self._constraint_std = n_alternatives, constraint_std
        super().__init__(bounds, **options)

    def _default_n_initial(self, d: int) -> int:
        return d + 4

    def _alternatives(self, step: Step) -> Array:
        half = self._n_alternatives // 2
        spread = step.rng.permutation(step.domain.region.sample(half, step.rng))[: 2 * half]
        return np.vstack([spread, near(step, step.table.U[step.models.ranking[:_BEST_RUNS]], half)])

    def _propose(self, step: Step) -> Proposal:
        return self._choose(step, step.forecast(), self._alternatives(step))

    def _choose(self, step: Step, forecast: Forecast, U: Array) -> Proposal:
        """The alternative with the largest knowledge gradient, among the plausible ones."""
        feasibility = Acquisition(feasibility_terms(forecast.limits))
        # With fixed variables, no run need lie near the minimum.
        hints = model_minimum(step, forecast, anywhere=bool(step.space.pins))
        U = step.domain.options(np.vstack([U, hints]))
        U = U[plausible(forecast.limits, U, self._constraint_std)] if len(U) else U
        objective = forecast.objectives[0]

        def score(V: Array) -> Array:
            return knowledge_gradient(objective, V, _incumbents(step, objective, V)) + feasibility(
                V
            )

        can_improve = forecast.best is not None and np.ptp(step.models.outputs[:, 0]) > 0
        if can_improve and (found := maximize(score, step, U)):
            return Proposal(found.u, "global", (step.prediction(found.u),))
        if forecast.limits and (forecast.best is None or not len(U)):
            return Proposal(maximize_globally(feasibility, step, hints=hints).u, "feasibility")
        return step.fill_space()

    def _extra_results(self, step: Step) -> dict[str, object]:
        return {"recommended": Deferred(partial(_recommendation, step))}
