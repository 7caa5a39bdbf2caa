"""The two-step knowledge gradient in an active subspace."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, fit_values
from sklearn_surrogates._gp.linalg import active_directions, n_active
from sklearn_surrogates._utils.checks import check_choice, check_number
from sklearn_surrogates._utils.typing import Array, BoundsLike
from sklearn_surrogates.optimize._acquisition import log_uniform, minimize_mean
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.knowledge_gradient.plain import (
    KnowledgeGradient,
    incumbent_rows,
    knowledge_gradient,
    plausible,
)
from sklearn_surrogates.optimize._strategies.knowledge_gradient.polytope import on_slice, reachable
from sklearn_surrogates.optimize._strategies.knowledge_gradient.slices import (
    MOST_AXES,
    SliceMemory,
    next_point,
)
from sklearn_surrogates.optimize._study import Record, Table
from sklearn_surrogates.optimize._surrogates import Forecast, Predictor, ProcessPredictor

# What the subspace leaves out shows as noise, which this model estimates.
_SUBSPACE_MODEL = ModelSpec(effects=False, input_warp=False)
_SUBSPACE_OPTIONS = FitOptions(steps=12)
# The subspace's model is crude, so its best few coordinates go on to the second step.
_ANCHORS = 3
# The threshold moves from its first value to its last over this many runs for each input.
_RUNS_PER_INPUT = 5
# The shortest move within the subspace, and the radii of two rough steps down the surrogate.
_LEAST_MOVE, _DOWNHILL_RADII = 1e-3, (0.05, 0.2)
# The iterations and the tolerance of those steps.
_DOWNHILL_EFFORT = 10, 1e-5


@dataclass
class SubspaceNotes(Record):
    subspace_dimension: int


class ActiveSubspaceKG(KnowledgeGradient):
    """The knowledge gradient in two steps: in an active subspace, then across it.

    Each ask finds the subspace from the gradients at the runs (told ones, else those of the
    surrogate, which by default looks for ``directions``), picks a few coordinates in it by the
    knowledge gradient of a low-dimensional Kriging model, and then picks among the points of the
    box with those coordinates by that of the full model. The coordinates just downhill of the best
    run always take part. If every direction is active, it is :class:`KnowledgeGradient`.

    Integers are rounded after the inverse map. Categories are refused. The history gains the column
    ``subspace_dimension``, and the result gains ``recommended``.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    threshold : float or (float, float), default=(0.1, 0.02)
        A direction is active if its eigenvalue exceeds this share of their sum. A pair shrinks from
        the first to the second over ``5 d`` runs after the initial design.
    slices : bool, default=True
        Whether a stalled search with at most five active directions, among more inputs, goes on in
        a flat slice through the best run. False leaves the paper's two steps.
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

    _memory = SliceMemory

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        threshold: float | Sequence[float] = (0.1, 0.02),
        slices: bool = True,
        **options: Any,
    ) -> None:
        ends = np.ravel(threshold).tolist()
        if len(ends) not in (1, 2):
            raise ValueError(f"threshold must be a number or a pair of them; got {threshold!r}.")
        for end in ends:
            check_number("threshold", end, most=1)
        check_choice("slices", slices, [True, False])
        self._thresholds, self._slices = (ends[0], ends[-1]), slices
        super().__init__(bounds, **options)
        self._modeller.look_for("directions")

    def _check_problem(self) -> None:
        if self._problem.space.blocks:
            raise ValueError(
                "ActiveSubspaceKG cannot take Categorical variables, which have no gradient. "
                "Use KnowledgeGradient or EGO."
            )

    def _gradients(self, step: Step) -> Array:
        """At the models' rows: those that were told, or else the surrogate's."""
        table, predictor = step.table, step.models.predictor(0)
        t, gradients = predictor.mean_and_gradient(table.U[step.models.rows])
        if (told := table.unit_gradients()) is not None:
            told = told[step.models.rows, 0] / predictor.output_slope(t)[:, None]
            gradients = np.where(np.isnan(told), gradients, told)
        return gradients

    def _directions(self, step: Step, gradients: Array) -> Array:
        """Orthonormal rows that span the active subspace."""
        (first, last), d = self._thresholds, step.space.n_columns
        progress = np.clip((len(step.table) - self._n_initial) / (_RUNS_PER_INPUT * d), 0, 1)
        eigenvalues, directions = active_directions(gradients)
        threshold = first + progress * (last - first)
        # Equal eigenvalues, all under the threshold, are no sign of a subspace.
        return directions[: n_active(eigenvalues, threshold) if eigenvalues[0] > threshold else d]

    def _subspace_predictor(self, step: Step, directions: Array) -> Predictor:
        low = np.minimum(directions, 0).sum(axis=1)
        span = np.abs(directions).sum(axis=1)
        jacobian, top = directions / span[:, None], step.table.top[step.models.rows]

        def embed(U: Array) -> Array:
            return U @ jacobian.T - low / span

        data = Observations(embed(step.table.U[step.models.rows[top]]), step.models.outputs[top, 0])
        process = fit_values(data, _SUBSPACE_MODEL, _SUBSPACE_OPTIONS, step.rng)
        step.memory.count(len(step.table), process.n_evaluations)
        return step.models.imputed(ProcessPredictor(process, embed, jacobian), step.domain.pending)

    def _anchors(self, step: Step, forecast: Forecast, directions: Array, hints: Array) -> Array:
        """The first step: points of the box whose coordinates have the best knowledge gradient."""
        half, table, rng = self._n_alternatives // 2, step.table, step.rng
        sizes = log_uniform(rng, _LEAST_MOVE, 1, half)
        moves = sizes * rng.standard_normal((half, len(directions))) @ directions
        # Coordinates come from points of the box, so that each has an inverse.
        U = np.vstack(
            [reachable(directions, half, rng), table.U[step.models.ranking[0]] + moves, hints]
        )
        U = np.vstack([step.domain.allowed(U), step.domain.region.pool[:half]])
        kept = plausible(forecast.limits, U, self._constraint_std)
        U = U[kept] if kept.any() else U
        predictor, incumbents = (
            self._subspace_predictor(step, directions),
            table.U[incumbent_rows(step)],
        )
        return U[np.argsort(-knowledge_gradient(predictor, U, incumbents))[:_ANCHORS]]

    def _propose(self, step: Step[SliceMemory]) -> Proposal:
        gradients, forecast = self._gradients(step), step.forecast()
        directions = self._directions(step, gradients)
        subspace = SubspaceNotes(len(directions))
        is_free = self._slices and not step.domain.is_restricted
        if is_free and step.table.feasible[step.models.ranking[0]]:
            may_open = len(directions) <= MOST_AXES < step.space.n_columns
            if (u := next_point(step, forecast, gradients, may_open)) is not None:
                return Proposal(u, "slice", (subspace,))
        U = self._alternatives(step)
        if len(directions) < step.space.n_columns:
            best = np.clip(step.table.U[step.models.ranking[0]], 0, 1)
            # Random points of a slice with many dimensions are rarely downhill; these are.
            descend = partial(minimize_mean, forecast.objectives[0], [], step.domain.region, best)
            downhill = np.array(
                [descend(radius, None, *_DOWNHILL_EFFORT) for radius in _DOWNHILL_RADII]
            )
            anchors = np.vstack([self._anchors(step, forecast, directions, downhill), downhill[:1]])
            shares = np.array_split(step.rng.permutation(U), len(anchors))
            targets = [np.vstack([share, best, downhill]) for share in shares]
            U = np.vstack([anchors, *map(partial(on_slice, directions), anchors, targets)])
            U = step.domain.allowed(U)
        u, kind, notes = self._choose(step, forecast, U)
        return Proposal(u, kind, (*notes, subspace))

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        return {"subspace_dimension": table.noted("subspace_dimension")}
