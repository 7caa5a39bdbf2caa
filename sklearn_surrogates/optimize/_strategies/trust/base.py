"""The trust-region loop that `TrustRegion` and `TRMUMS` share (Gano et al. 2005, section III)."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from sklearn_surrogates._utils.checks import check_number
from sklearn_surrogates._utils.typing import Array, BoundsLike, PointsLike
from sklearn_surrogates.optimize._acquisition import (
    LEAST_WEIGHT,
    Approximation,
    Subproblem,
    missing_direction,
)
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import SAME_POINT, Problem, Record, Run, Table
from sklearn_surrogates.optimize._surrogates import Memory
from sklearn_surrogates.optimize._trust_region import RadiusRule, RunReader, TrustRegionState

# The weight of the l1 penalty, 1 / mu of eq. 12, on outputs scaled to their typical spread.
_FIRST_PENALTY, _LAST_PENALTY = 1.0, 10.0
# The radius ranges from the whole box down to where a model shows only round-off.
LARGEST_RADIUS, _LEAST_RADIUS = 1.0, 1e-6
# An output without a slope is scaled as if it had this share of its spread as curvature.
_LEAST_CURVATURE = 1e-3
# Steps aim inside an inequality by this share of the last step's error in it.
_BACK_OFF = 0.5
# A predicted gain in merit below this is round-off.
_LEAST_GAIN = 1e-13


@dataclass(kw_only=True)
class Trust(TrustRegionState, RunReader):
    centre: int
    penalty: float = _FIRST_PENALTY
    met: str = ""  # the stopping rule that is met


@dataclass
class TrustMemory(Memory):
    trust: Trust | None = None
    n_low_fidelity_evals: int = 0


@dataclass
class TrustNotes(Record):
    """The merit before a step, its predicted gain and outputs, and its settings."""

    merit: float
    promised: float
    outputs: Array
    weights: Array
    trust_radius: float


def _notes(run: Run) -> TrustNotes | None:
    return TrustNotes.read(run.notes) if "weights" in run.notes else None


def merit(problem: Problem, outputs: Array, weights: Array) -> Array:
    """The l1 penalty function of eq. 12."""
    violation = np.clip(problem.excess(outputs), 0, 1e150)
    return outputs[..., 0] * weights[0] + violation @ weights[1:]


def trust_ratio(table: Table, row: int) -> float:
    """Eq. 13 for a run that a trust-region step asked for; NaN for any other, -1 if it failed."""
    if (notes := _notes(table.runs[row])) is None or not table.top[row]:
        return np.nan
    if table.failed[row]:
        return -1.0
    actual = notes.merit - merit(table.problem, table.outputs[row], notes.weights)
    return float(actual / notes.promised)


class TrustRegionBase(Optimizer):
    """A subclass supplies the approximation and the rule for the radius."""

    _memory = TrustMemory
    _takes_restrictions = False
    _rule: ClassVar[RadiusRule]

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        x0: PointsLike | None = None,
        radius: float = 0.25,
        ftol: float = 1e-7,
        xtol: float = 1e-6,
        **options: Any,
    ) -> None:
        check_number("radius", radius, positive=True, most=LARGEST_RADIUS)
        check_number("ftol", ftol)
        check_number("xtol", xtol)
        self._x0: Any = x0  # its values, once the space is known
        self._radius, self._ftol, self._xtol = radius, ftol, xtol
        super().__init__(bounds, **options)

    def _check_problem(self) -> None:
        space = self._problem.space
        if space.blocks:
            raise ValueError(
                f"{type(self).__name__} cannot take Categorical variables, which have no "
                "neighbourhood to trust. Use KrigingGradient or EGO."
            )
        self._x0 = space.start(self._x0)

    def _default_n_initial(self, d: int) -> int:
        return d + 1

    @abstractmethod
    def _approximation(self, step: Step, centre: int, radius: float) -> Approximation:
        """Of the signed outputs, in their own units, around the run `centre`."""

    def _start(self, step: Step) -> Array:
        space = step.space
        u = (
            np.full((1, space.n_columns), 0.5)
            if self._x0 is None
            else space.to_unit(self._x0[None])
        )
        allowed = step.domain.region.repair(space.snap(u)[0])
        return step.domain.region.pool[0] if allowed is None else allowed

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        """The start, then points around it that show the slopes, unless gradients are told."""
        table = step.table
        if self._x0 is not None or not table.good.any():
            start = self._start(step)
            known = np.vstack([table.U[table.taken], step.domain.pending])
            if np.abs(known - start).max(axis=1).min(initial=np.inf) > SAME_POINT:
                return Proposal(start, "initial")
        if not table.good.any():
            if table.failed.any():
                return step.fill_space("initial")
            return Proposal(missing_direction(step, start, self._radius), "initial")
        gradients = table.gradients
        has_slopes = gradients is not None and not np.isnan(gradients[table.good]).all(axis=0).any()
        if has_slopes or table.good.sum() + len(step.domain.pending) >= self._n_initial:
            return None
        centre = table.U[self._first_centre(table)]
        return Proposal(missing_direction(step, centre, self._radius / 2), "initial")

    def _first_centre(self, table: Table) -> int:
        if self._x0 is not None:
            distances = np.abs(table.U - table.problem.space.to_unit(self._x0[None])).max(axis=1)
            distances[~table.good] = np.inf
            if distances.min() <= SAME_POINT:
                return int(distances.argmin())
        return int(table.ranking[0])

    def _advance(self, table: Table, memory: TrustMemory) -> Trust:
        """Bring the trust region up to date with the runs that it has not seen."""
        trust = memory.trust or Trust(centre=self._first_centre(table), radius=self._radius)
        memory.trust = trust
        for row in trust.take_new_rows(table):
            if not (notes := _notes(table.runs[row])) or np.isnan(ratio := trust_ratio(table, row)):
                continue
            old, length = trust.centre, trust.distance(table, row)
            trust.radius, trust.met = notes.trust_radius, ""
            trust.update(ratio, length, self._rule)
            if ratio > 0:
                # A heavier penalty than feasibility needs would reject every step along a curve.
                trust.centre = row
                trust.penalty = trust.penalty if table.feasible[row] else _LAST_PENALTY
                change = abs(table.outputs[row, 0] - table.outputs[old, 0]) / table.scales[0]
                if table.feasible[row] and (change < self._ftol or length < self._xtol):
                    trust.met = "the last step changed less than ftol or xtol"
        if trust.radius < self._xtol:
            trust.met = "the trust region is smaller than xtol"
        return trust

    def _trust_ratios(self, table: Table) -> Array:
        return np.array([trust_ratio(table, row) for row in range(len(table))])

    def _stopping_rule(self, table: Table, memory: TrustMemory) -> str:
        return self._advance(table, memory).met if table.good.any() else ""

    def _propose(self, step: Step[TrustMemory]) -> Proposal:
        table = step.table
        trust = self._advance(table, step.memory)
        weights = np.r_[1, np.full(len(table.scales) - 1, trust.penalty)] / table.scales
        # A point from elsewhere, or one that the growing penalty now favours, takes over.
        rows = np.flatnonzero(table.eligible)
        merits = merit(step.table.problem, table.cautious[rows], weights)
        old = trust.centre
        if len(rows) and (old not in rows or merits.min() < merits[rows == old][0]):
            asked = any(run.notes.get("step") == "trust region" for run in table.runs)
            trust.centre = int(rows[merits.argmin()]) if asked or old not in rows else old
        centre = trust.point(table)
        radius = trust.radius = max(trust.radius, _LEAST_RADIUS)
        waiting = "trust region" in step.pending_kinds
        if not waiting and not self._needs_geometry(step, centre, radius):
            if (proposal := self._trust_step(step, trust, weights)) is not None:
                return proposal
            # No gain is predicted, so shrink the region and take a geometry step.
            trust.radius = radius / 2
        return Proposal(missing_direction(step, centre, radius / 2), "geometry")

    def _needs_geometry(self, step: Step, centre: Array, radius: float) -> bool:
        """After a rejected step: whether the runs near the centre miss a direction."""
        table = step.table
        if table.gradients is not None or not trust_ratio(table, len(table) - 1) <= 0:
            return False
        offsets = table.U[table.good] - centre
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        near = offsets * radius / np.maximum(lengths, radius) ** 2
        return bool(np.linalg.eigvalsh(near.T @ near)[0] < LEAST_WEIGHT)

    def _trust_step(self, step: Step, trust: Trust, weights: Array) -> Proposal | None:
        table, problem = step.table, step.table.problem
        row, radius = trust.centre, trust.radius
        centre, raw = trust.point(table), self._approximation(step, row, radius)
        values, gradients = raw(centre)
        # Matched to the run at the centre, unless that run is noisy.
        at_centre = values if step.models.noisy else table.outputs[row]
        shift = at_centre - values
        scales = (
            np.linalg.norm(gradients, axis=1) * radius + _LEAST_CURVATURE * radius**2 * table.scales
        )
        offsets = np.r_[at_centre[0], np.zeros(len(values) - 1)] - shift
        offsets[1 : 1 + problem.n_constraints] -= _back_off(table, radius)

        def scaled(u: Array) -> tuple[Array, Array]:
            values, gradients = raw(u)
            values, gradients = (values - offsets) / scales, gradients / scales[:, None]
            for limit in step.models.failure_limits:
                chance, slope = limit.predictor.mean_and_gradient(u[None])
                values = np.insert(values, 1, chance - limit.high)
                gradients = np.insert(gradients, 1, slope, axis=0)
            return values, gradients

        n_inequalities = problem.n_constraints + len(step.models.failure_limits)
        reach = step.space.reach(centre, radius)
        u = Subproblem(scaled, n_inequalities, step.domain.region).solve(centre, reach)
        predicted = raw(u)[0] + shift
        before, after = merit(problem, np.array([at_centre, predicted]), weights)
        on_violation = np.r_[0, weights[1:]]
        regained = merit(problem, at_centre, on_violation) - merit(problem, predicted, on_violation)
        if after >= before and regained > 0:
            # Raise the penalty until the step towards feasibility lowers the merit.
            weights = weights + (1 + 2 * (after - before) / regained) * on_violation
            before, after = merit(problem, np.array([at_centre, predicted]), weights)
        if before - after <= _LEAST_GAIN or not step.domain.is_new(u):
            return None
        notes = TrustNotes(float(before), float(before - after), predicted, weights, radius)
        return Proposal(u, "trust region", (notes,))

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        ratios = self._trust_ratios(table)
        return {"trust_radius": table.noted("trust_radius"), "trust_ratio": ratios}


def _back_off(table: Table, radius: float) -> Array:
    """How far inside each inequality to aim, so that steps land on its feasible side.

    It is a share of the error that the last step made in it, which vanishes as the steps do.
    """
    columns = slice(1, 1 + table.problem.n_constraints)
    for row in range(len(table) - 1, -1, -1):
        if (notes := _notes(table.runs[row])) and table.good[row]:
            error = np.abs(table.outputs[row] - notes.outputs)[columns]
            return _BACK_OFF * error * min(radius / notes.trust_radius, 1) ** 2
    return np.zeros(table.problem.n_constraints)
