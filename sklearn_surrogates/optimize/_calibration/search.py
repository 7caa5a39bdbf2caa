"""Gauss-Newton steps on the model of the curves, in a trust region that moves between basins."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates._space import SPACING
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import constrained_minimum, missing_direction
from sklearn_surrogates.optimize._calibration.curve_model import CurveModel, curve_model
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import Record, Table
from sklearn_surrogates.optimize._surrogates import expected_feasible

_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.5
# The model sees this many of the nearest runs for each parameter, and a few more, up to a limit.
_ROWS_PER_INPUT, _SPARE_ROWS, _MOST_ROWS = 6, 4, 200
# A step that gains these shares of its promise keeps the radius nearly, or lets it double.
_FAIR, _GOOD, _KEPT = 0.1, 0.7, 0.7
# After this many misses in a row, the runs near the centre may lack a direction.
_MISSES = 2
# A run that supplies one lies at half the radius, within these limits on the unit cube.
_PROBE = (1e-4, 0.1)
# A search ends when it promises less than this share of its misfit, or of its distance behind the
# best one, or when it heads to within this of where another has ended.
_TOLERANCE, _HOPELESS, _SAME_OPTIMUM = 1e-6, 0.03, 0.05
# Noise of variance v in each value moves a misfit y by 2 sqrt(v y). Luck is three such std of the
# difference of two runs, and a step that promises under this share of it is not worth a run.
_LUCK, _LEAST_OF_LUCK = 8.5, 0.02


@dataclass
class StepNotes(Record):
    incumbent: float
    predicted: float
    luck: float = 0.0  # by how much the simulator's noise may change a misfit


@dataclass
class Search(Record):
    seen: int
    centre: int | None = None  # the row of the run it is centred on; None between searches
    radius: float = _FIRST_RADIUS
    misses: int = 0
    idle: bool = False  # whether the last ask found nothing to gain
    promise: float = 0.0  # the gain that the last step expected
    finished: list[int] = field(default_factory=list)

    def begin(self, row: int) -> None:
        self.centre, self.radius, self.misses, self.idle = row, _FIRST_RADIUS, 0, False

    def absorb(self, table: Table) -> None:
        """Move and resize the region for the runs told since the last call."""
        rank, best = table.rank, int(table.ranking[0])
        if self.centre is not None and not table.good[self.centre]:
            self.begin(best)
        for row in range(self.seen, len(table)):
            if self.centre is None:
                continue
            length = float(np.abs(table.U[row] - table.U[self.centre]).max())
            improved = rank[row] < rank[self.centre]
            if "predicted" in table.runs[row].notes:
                notes = StepNotes.read(table.runs[row].notes)
                if (
                    table.feasible[row]
                    and abs(table.outputs[row, 0] - notes.predicted) < notes.luck
                ):
                    # As predicted, for all that can be told: the centre may just have been lucky.
                    self.centre, self.misses = row, 0
                    self.radius = min(max(self.radius, 2 * length), _LARGEST_RADIUS)
                    continue
                self._resize(notes, table, row, length, improved)
            if improved and (row == best or length <= 2 * self.radius):
                self.centre, self.radius = row, max(self.radius, min(length, _FIRST_RADIUS))
        misfits = table.outputs[[best, *self.finished], 0]
        is_settled = misfits[0] >= (1 - _TOLERANCE) * misfits[1:].min(initial=np.inf)
        if self.centre is None and best >= self.seen and not is_settled:
            self.begin(best)
        self.seen = len(table)

    def _resize(self, notes: StepNotes, table: Table, row: int, length: float, won: bool) -> None:
        gain, promise = notes.incumbent - table.outputs[row, 0], notes.incumbent - notes.predicted
        self.misses = 0 if won else self.misses + 1
        if won and gain > _GOOD * promise:
            self.radius = min(max(self.radius, 2 * length), _LARGEST_RADIUS)
        elif won and gain > _FAIR * promise:
            self.radius = max(min(length, self.radius), _KEPT * self.radius)
        else:
            self.radius /= 2

    def propose(self, step: Step) -> Proposal | None:
        """The next step, or None if this search has just ended."""
        table, row = step.table, self.centre
        assert row is not None
        centre, y = np.clip(table.U[row], 0, 1), float(table.outputs[row, 0])
        model = _nearest_model(step, row)
        u, gain = best_step(step, model, row, self.radius)
        n_values = np.asarray(table.runs[row].curve).size
        luck = _LUCK * float(np.sqrt(model.noise * y / n_values))
        behind = y - table.outputs[table.ranking[0], 0]
        is_known = np.abs(table.U[self.finished] - u).max(axis=1) < _SAME_OPTIMUM
        is_idle = table.feasible[row] and gain <= max(
            _TOLERANCE * y, _HOPELESS * behind, luck * _LEAST_OF_LUCK
        )
        is_idle = bool(is_idle or not step.domain.is_new(u))
        if (is_idle and self.idle) or (behind > luck and is_known.any()):
            self.finished, self.centre = [*self.finished, row], None
            return None
        self.idle, self.promise = is_idle, gain
        if is_idle or self.misses >= _MISSES:
            self.misses = 0
            return self._probe(step, centre, self.radius)
        return Proposal(u, "local", (StepNotes(y, y - gain, luck),))

    def alongside(self, step: Step) -> Proposal | None:
        """While a step is pending: another length, then what will show the slopes where it ends."""
        assert self.centre is not None
        kinds = step.pending_kinds
        trial = step.domain.pending[len(kinds) - 1 - kinds[::-1].index("local")]
        length = float(np.abs(trial - step.table.U[self.centre]).max())
        if "other length" not in kinds:
            other = 2 * length if np.isclose(length, self.radius) else length / 2
            if step.domain.is_new(
                u := best_step(step, _nearest_model(step, self.centre), self.centre, other)[0]
            ):
                return Proposal(u, "other length")
        is_enough = kinds.count("geometry") >= len(step.space.numbers)
        return None if is_enough else self._probe(step, trial, length / 2)

    def _probe(self, step: Step, centre: Array, radius: float) -> Proposal:
        return Proposal(missing_direction(step, centre, np.clip(radius / 2, *_PROBE)), "geometry")


def _nearest_model(step: Step, row: int) -> CurveModel:
    table, d = step.table, len(step.space.numbers)
    size = max(min(_ROWS_PER_INPUT * d, _MOST_ROWS), d) + _SPARE_ROWS
    rows = table.well_placed(table.ranking)
    distances = np.linalg.norm(table.U[rows] - table.U[row], axis=1)
    return curve_model(table, rows[np.argsort(distances, kind="stable")[:size]], row)


def best_step(step: Step, model: CurveModel, row: int, radius: float) -> tuple[Array, float]:
    """The allowed point of least misfit within `radius` of a run, and the gain that it promises."""
    centre, d = np.clip(step.table.U[row], 0, 1), len(step.space.numbers)
    if not d or radius <= SPACING:
        return centre, 0.0
    u, limits = model.least_misfit(centre, d, radius), step.models.limits()
    is_allowed = len(step.domain.region.allowed(u[None])) and not len(step.space.integers)
    if not (is_allowed and expected_feasible(limits + step.models.failure_limits, u[None])):
        u = constrained_minimum(model, limits, step, centre, radius, start=u)
    before, after = model.mean_and_gradient(np.array([centre, u]))[0]
    return u, float(before - after)
