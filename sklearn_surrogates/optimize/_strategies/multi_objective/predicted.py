"""The Pareto front of the surrogates themselves."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import Acquisition, feasibility_terms, near
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._strategies.multi_objective.gain import output_moments, worthwhile
from sklearn_surrogates.optimize._strategies.multi_objective.sliding import descended, projected
from sklearn_surrogates.optimize._strategies.multi_objective.steps import across, along
from sklearn_surrogates.optimize._study import pareto_rows
from sklearn_surrogates.optimize._surrogates import expected_feasible

# Enough members to draw as a curve, and few enough to read as a table.
_MEMBERS = 200
# Generations, the draws of each kind in one, and the descents that follow it.
_GENERATIONS, _DRAWS, _DESCENTS = 5, 100, 5
# The length of a first descent on the unit cube, and its change after a success and a failure.
_FIRST_LENGTH, _GROWTH, _SHRINK = 0.1, 3.0, 0.25
# The shortest and the longest step past an end of the front, and the number of them.
_END_LENGTHS = (0.003, 0.5, 6)
# Objectives that differ by less than this share of their spread are equal.
_RESOLUTION = 1e-7


@dataclass(frozen=True, eq=False)
class PredictedFront(Versioned):
    """The Pareto front of the surrogates' means: ``result.predicted_front``.

    It fills the gaps between the runs with up to 200 evenly spread designs, for a designer to
    choose from. They meet the known constraints, and are predicted to meet the simulated ones and
    not to fail; if no design is, there are none. They are predictions, so run the one you choose.

    Attributes
    ----------
    x : ndarray of shape (k, d), or a list of k dicts
        The designs, as ``ask`` gives them, from the best in the first objective to the worst.
    fun, std : ndarray of shape (k, n_objectives)
        The predicted objectives, and their standard deviations.
    feasibility : ndarray of shape (k,)
        The probability that a design meets the simulated constraints. It is about a half on the
        edge of one.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 6.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import minimize
    >>> def beam(x):
    ...     return [x["depth"], 1 / x["depth"] ** 3]  # mass and deflection
    >>> result = minimize(beam, {"depth": (1, 3)}, n_objectives=2, max_evals=10, random_state=0)
    >>> front = result.predicted_front
    >>> stiff = front.fun[:, 1] + 2 * front.std[:, 1] < 0.125
    >>> round(front.x[stiff.argmax()]["depth"], 1)  # the lightest of them
    2.0
    """

    x: Any
    fun: Array
    std: Array
    feasibility: Array


def _evenly(Y: Array, most: int) -> Array:
    """At most `most` rows: the best in each objective, then always the farthest from the chosen."""
    if len(Y) <= most:
        return np.arange(len(Y))
    Z, chosen = (Y - Y.min(axis=0)) / (np.ptp(Y, axis=0) + 1e-300), list(Y.argmin(axis=0))
    distances = np.full(len(Y), np.inf)
    for i in range(most):
        if i == len(chosen):
            chosen.append(distances.argmax())
        distances = np.minimum(distances, ((Z - Z[chosen[i]]) ** 2).sum(axis=1))
    return np.unique(chosen)


class _Search:
    """An evolution on the means, as in the paper, whose members also descend their gradients."""

    def __init__(self, step: Step) -> None:
        models, m = step.models, step.table.problem.n_objectives
        self.step, self.predictors = step, [models.predictor(k) for k in range(m)]
        self.limits = models.limits() + models.failure_limits

    def means(self, U: Array) -> Array:
        return np.column_stack(
            [predictor.output(predictor.mean(U)) for predictor in self.predictors]
        )

    def is_allowed(self, U: Array) -> Array:
        known = self.step.domain.region.violation(self.step.space.from_unit(U)) == 0
        return known & expected_feasible(self.limits, U)

    def survivors(self, U: Array, offspring: Array) -> Array:
        """The front of both, thinned, in the order of the first objective."""
        U = np.vstack([U, projected(offspring, self.limits, self.step.space.continuous)])
        if not len(U := U[self.is_allowed(U)]):
            return U
        Y, scales = self.means(U), self.step.table.scales[: len(self.predictors)]
        rows = pareto_rows(np.round(Y / (_RESOLUTION * scales)))
        rows = rows[np.sort(worthwhile(Y[rows], scales))]
        return U[rows[_evenly(Y[rows], _MEMBERS)]]

    def past_ends(self, U: Array, Y: Array) -> list[Array]:
        """Steps from the best member in each objective, down that objective alone."""
        free, lengths = self.step.space.continuous, np.geomspace(*_END_LENGTHS)
        return [
            descended(np.tile(U[end], (len(lengths), 1)), lengths, [predictor], self.limits, free)
            for end, predictor in zip(Y.argmin(axis=0), self.predictors if len(free) else [])
        ]

    def polished(self, U: Array) -> Array:
        free, lengths, Y = self.step.space.continuous, np.full(len(U), _FIRST_LENGTH), self.means(U)
        for _ in range(_DESCENTS if len(free) else 0):
            trial = descended(U, lengths, self.predictors, self.limits, free)
            found = self.means(trial)
            better = (found <= Y).all(axis=1) & self.is_allowed(trial)
            U, Y = np.where(better[:, None], trial, U), np.where(better[:, None], found, Y)
            lengths *= np.where(better, _GROWTH, _SHRINK)
        return U

    def run(self) -> Array:
        step = self.step
        told = step.space.snap(step.table.U[step.models.rows])
        U = self.survivors(told, np.vstack([told, step.domain.region.sample(_MEMBERS, step.rng)]))
        for _ in range(_GENERATIONS if len(U) else 0):
            Y = self.means(U)
            drawn = [along(step, U, Y, _MEMBERS), across(step, U, _DRAWS), near(step, U, _DRAWS)]
            U = self.polished(self.survivors(U, np.vstack([*drawn, *self.past_ends(U, Y)])))
        return self.survivors(U, U[:0]) if len(U) else U


def predicted_front(step: Step) -> PredictedFront:
    space, signs = step.space, step.table.problem.signs
    if step.table.good.sum() >= 2 and space.n_columns:
        with blas_threads():
            if len(U := (search := _Search(step)).run()):
                mean, std = output_moments(search.predictors, U)
                chance = np.exp(Acquisition(feasibility_terms(step.models.limits()))(U))
                return PredictedFront(space.points(space.from_unit(U)), mean * signs, std, chance)
    x, none = space.points(step.table.values[:0]), np.empty((0, len(signs)))
    return PredictedFront(x, none, none.copy(), np.empty(0))
