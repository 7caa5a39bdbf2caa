"""The two-step knowledge gradient in an active subspace."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sklearn_surrogates._checks import check_number
from sklearn_surrogates._gp.fit import fit_values
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.settings import Settings
from sklearn_surrogates._gp.subspace import active_directions, n_active
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Belief, ProcessBelief
from sklearn_surrogates.optimize._history import Table
from sklearn_surrogates.optimize._knowledge_gradient import (
    KnowledgeGradient,
    knowledge_gradient,
    plausible,
    rival_rows,
)
from sklearn_surrogates.optimize._polytope import on_slice, reachable
from sklearn_surrogates.optimize._result import noted
from sklearn_surrogates.optimize._step import Proposal, Step

# What the subspace leaves out shows as noise, which this model estimates.
_SUBSPACE_MODEL = Settings(effects=False, input_warp=None, steps=12)


class ActiveSubspaceKG(KnowledgeGradient):
    """The knowledge gradient in two steps: in an active subspace, then across it.

    Each ask finds the subspace from the gradients at the runs (told ones, else the surrogate's),
    picks coordinates in it by the knowledge gradient of a low-dimensional Kriging model, and then
    picks among the points of the box with those coordinates by that of the full model. If every
    direction is active, it is :class:`KnowledgeGradient`.

    Integers are rounded after the inverse map. Categories are refused. The history gains the column
    ``subspace_dimension``, and the result gains ``recommended``.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    threshold : float or (float, float), default=(0.1, 0.02)
        A direction is active if its eigenvalue exceeds this share of their sum. A pair shrinks from
        the first to the second over ``5 d`` runs after the initial design.
    n_alternatives, constraint_std
        As in :class:`KnowledgeGradient`, for each of the two steps.
    **options
        The arguments of :class:`Optimizer`. ``n_initial`` is ``d + 4``.

    References
    ----------
    Ghoreishi, Friedman and Allaire (2019), doi:10.1115/1.4043202, algorithm 1.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import ActiveSubspaceKG
    >>> optimizer = ActiveSubspaceKG([(-1, 1)] * 4, random_state=0)
    >>> result = optimizer.run(lambda x: x.sum(), max_evals=12)
    >>> result.fun, int(result.history["subspace_dimension"][-1])
    (-4.0, 1)
    """

    def __init__(
        self, bounds: Any, *, threshold: float | Sequence[float] = (0.1, 0.02), **options: Any
    ) -> None:
        ends = np.ravel(threshold).tolist()
        if len(ends) not in (1, 2):
            raise ValueError(f"threshold must be a number or a pair of them; got {threshold!r}.")
        for end in ends:
            check_number("threshold", end, most=1)
        self._thresholds = ends[0], ends[-1]
        super().__init__(bounds, **options)

    def _check_problem(self) -> None:
        if self._problem.space.blocks:
            raise ValueError(
                "ActiveSubspaceKG cannot take Categorical variables, which have no gradient. "
                "Use KnowledgeGradient or EGO."
            )

    def _directions(self, step: Step) -> Array:
        """Orthonormal rows that span the active subspace."""
        table, belief, d = step.table, step.belief(0), step.space.n_columns
        t, gradients = belief.mean_and_gradient(table.U[step.rows])
        if (told := table.unit_gradients()) is not None:
            told = told[step.rows, 0] / belief.stretch(t)[:, None]
            gradients = np.where(np.isnan(told), gradients, told)
        first, last = self._thresholds
        progress = np.clip((len(table) - self._n_initial) / (5 * d), 0, 1)
        eigenvalues, directions = active_directions(gradients)
        threshold = first + progress * (last - first)
        # Equal eigenvalues, all under the threshold, are no sign of a subspace.
        return directions[: n_active(eigenvalues, threshold) if eigenvalues[0] > threshold else d]

    def _subspace_belief(self, step: Step, directions: Array) -> Belief:
        low = np.minimum(directions, 0).sum(axis=1)
        span = np.abs(directions).sum(axis=1)
        jacobian, top = directions / span[:, None], step.table.top[step.rows]

        def embed(U: Array) -> Array:
            return U @ jacobian.T - low / span

        data = Observations(embed(step.table.U[step.rows[top]]), step.outputs[top, 0])
        process = fit_values(data, _SUBSPACE_MODEL, step.rng)
        step.count_search(process.n_evaluations)
        return step.believed(ProcessBelief(process, embed, jacobian))

    def _propose(self, step: Step) -> Proposal:
        directions, forecast = self._directions(step), step.forecast()
        U = self._alternatives(step)
        if len(directions) < step.space.n_columns:
            n, table = self._n_alternatives, step.table
            best = np.clip(table.U[table.ranking[0]], 0, 1)
            # Coordinates come from points of the box, so that each has an inverse.
            sizes = np.exp(step.rng.uniform(np.log(1e-3), 0, (n // 2, 1)))
            along = best + sizes * step.rng.standard_normal((n // 2, len(directions))) @ directions
            anchors = np.vstack([reachable(directions, n // 2, step.rng), np.clip(along, 0, 1)])
            anchors = step.region.allowed(step.space.snap(anchors))
            anchors = np.vstack([anchors, U[: n // 2]]) if step.region else anchors
            kept = plausible(forecast.limits, anchors, self._constraint_std)
            anchors = anchors[kept] if kept.any() else anchors
            belief, rivals = self._subspace_belief(step, directions), table.U[rival_rows(step)]
            anchor = anchors[knowledge_gradient(belief, anchors, rivals, step.noisy).argmax()]
            U = step.region.allowed(step.space.snap(on_slice(directions, anchor, U)))
            U = np.vstack([anchor, U])
        u, notes = self._choose(step, forecast, U)
        return Proposal(u, notes | {"subspace_dimension": len(directions)})

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        return {"subspace_dimension": noted(table, "subspace_dimension")}
