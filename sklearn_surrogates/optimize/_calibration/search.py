"""Gauss-Newton steps on the model of the curves, in a trust region that moves between basins."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy.optimize import least_squares

from sklearn_surrogates._space import SPACING
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import constrained_minimum, missing_direction
from sklearn_surrogates.optimize._calibration.curve_model import CurveModel, curve_model
from sklearn_surrogates.optimize._calibration.density.priors import Priors
from sklearn_surrogates.optimize._calibration.density.ranking import RankedRuns
from sklearn_surrogates.optimize._calibration.diagnosis import is_suspect
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import Record, Table
from sklearn_surrogates.optimize._surrogates import Models, expected_feasible
from sklearn_surrogates.optimize._trust_region import REJECTED, RadiusRule, Resize, RestartingRegion

# A search starts wide enough to step over small local minima.
_FIRST_RADIUS = 0.3
# A poor step halves the radius. A fair one shrinks it a little, if the step was short. Above the
# ratio of a good one, it grows to twice the step's length.
_GOOD = 0.7
_RULE = RadiusRule(
    {0.1: Resize(0.5), _GOOD: Resize(1, least=0.7), np.inf: Resize(2, least=0.5, most=np.inf)},
    largest_radius=0.5,
)
# The model sees this many of the nearest runs for each parameter, and a few more, up to a limit.
_ROWS_PER_INPUT, _SPARE_ROWS, _MOST_ROWS = 6, 4, 200
# After this many failed steps in a row, a geometry step adds a direction that the runs lack.
_MISSES = 2
# It lies at half the radius, within these limits on the unit cube.
_GEOMETRY_LENGTHS = (1e-4, 0.1)
# A search ends when its predicted gain is below this share of its misfit, or this share of its gap
# to the best misfit, or when it heads to within this distance of where another search has ended.
_TOLERANCE, _HOPELESS, _SAME_OPTIMUM = 1e-6, 0.03, 0.05
# A fit that may be a false one is left at this share. After each other search that fails to beat
# it by this share, it is taken up again to one this many times less, and after so many to the end.
_ROUGH, _CLEARLY, _FINER, _MOST_IN_VAIN = 1e-2, 0.1, 10.0, 4
# But while each step promises under this share of the last, a few more will finish it.
_FAST = 0.3
# A predicted gain below this many noise variances moves the fit by under one std.
_SETTLED = 0.3
# Simulator noise of variance v in each value gives a misfit y the std 2 sqrt(v y). The noise band
# is three std of the difference of two runs, which is this many sqrt(v y). A predicted gain below
# this share of the band is not worth a run.
_NOISE_BAND, _LEAST_OF_BAND = 8.5, 0.02
# Evaluations of the model for one step. A valley that takes more is followed over several steps.
_MOST_EVALUATIONS = 40


def ranked(step: Step) -> RankedRuns:
    return cast(RankedRuns, step.table)


def judged_by(table: Table, step: Step) -> Step:
    """`step` with the same runs, ranked otherwise."""
    old = step.models
    models = Models(table, old.modeller, old.noisy, step.memory, old.trust_ratios)
    return replace(step, table=table, models=models, domain=replace(step.domain, table=table))


def counting_gaps(step: Step) -> Step:
    """`step` as the search sees it, to which a curve that ends early is no mere failure."""
    return judged_by(ranked(step).counting_gaps(), step) if ranked(step).has_gaps.any() else step


@dataclass(frozen=True)
class Misfit:
    """The whitened sum of squares that `model` predicts, with the cost of the priors."""

    model: CurveModel
    priors: Priors

    def residuals(self, u: Array) -> Array:
        return np.r_[self.model.residuals(u[None])[0], self.priors.residuals(u)[0]]

    def jacobian(self, u: Array) -> Array:
        return np.vstack([self.model.with_jacobians(u[None])[1][0], self.priors.residuals(u)[1]])

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        residuals = np.array([self.residuals(u) for u in U])
        slopes = [2 * r @ self.jacobian(u) for r, u in zip(residuals, U)]
        return (residuals**2).sum(axis=1), np.array(slopes)

    def least(self, centre: Array, radius: float) -> Array:
        """Within `radius` of `centre` in the numbers, or of the nearest point that priors allow."""
        d = len(self.priors.space.numbers)
        low, high = self.priors.support()[:, :d]
        start, unit = np.clip(centre[:d], low, high), np.linalg.norm(self.residuals(centre)) or 1.0
        found = least_squares(
            lambda v: self.residuals(np.r_[v, centre[d:]]) / unit,
            start,
            lambda v: self.jacobian(np.r_[v, centre[d:]])[:, :d] / unit,
            bounds=np.clip([start - radius, start + radius], low, np.maximum(high, low + SPACING)),
            max_nfev=_MOST_EVALUATIONS,
        )
        return np.r_[found.x, centre[d:]]


@dataclass
class StepNotes(Record):
    incumbent: float
    predicted: float
    luck: float = 0.0  # the noise band: by how much the simulator's noise may change a misfit


@dataclass(kw_only=True)
class Search(RestartingRegion):
    centre: int | None = None
    radius: float = _FIRST_RADIUS
    misses: int = 0  # steps in a row that did not improve
    idle: bool = False  # whether the last ask found nothing to gain
    is_settled: bool = False  # whether the last step promised to move the fit by under one std
    share: float = 1.0  # what it promised to gain, as a share of the misfit
    is_rough: bool = False  # whether the search of the best run was left unfinished
    n_in_vain: int = 0  # other searches since, which found nothing better

    def begin(self, row: int) -> None:
        self.centre, self.radius, self.misses, self.idle = row, _FIRST_RADIUS, 0, False

    def absorb(self, table: Table) -> None:
        """Move and resize the region for the runs told since the last call."""
        best, rows = int(table.ranking[0]), self.take_new_rows(table)
        if self.centre is not None and not table.good[self.centre]:
            self.begin(best)
        for row in rows if self.centre is not None else []:
            self._absorb_run(table, row)
        misfits = table.outputs[[best, *self.finished], 0]
        is_settled = misfits[0] + _TOLERANCE * abs(misfits[0]) >= misfits[1:].min(initial=np.inf)
        if self.centre is None and best in rows and not is_settled:
            self.begin(best)

    def _absorb_run(self, table: Table, row: int) -> None:
        length, improved = self.distance(table, row), table.rank[row] < table.rank[self.centre]
        if "predicted" in table.runs[row].notes:
            notes, y = StepNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
            if table.feasible[row] and abs(y - notes.predicted) < notes.luck:
                # As predicted, within the noise. Accept it even if it ranks below the centre.
                self.update(1.0, length, _RULE)
                self.centre, self.misses = row, 0
                return
            self.update(_ratio(notes, y) if improved else REJECTED, length, _RULE)
            self.misses = 0 if improved else self.misses + 1
        if improved and (row == table.ranking[0] or length <= 2 * self.radius):
            self.centre, self.radius = row, max(self.radius, min(length, _FIRST_RADIUS))

    def propose(self, step: Step) -> Proposal | None:
        """The next step, or None if this search has just ended."""
        table, row = ranked(step), self.centre
        assert row is not None
        centre, y = self.point(table), float(table.outputs[row, 0])
        model, weights = curve_model(table, _nearest_rows(step, row), row)
        u, promise = best_step(step, model, row, self.radius)
        unit, squares = table.unit(weights), sum(own @ own for own in weights.own)
        gain = unit * promise
        luck = unit * _NOISE_BAND * float(np.sqrt(model.noise * squares / len(weights.r)))
        behind = y - table.outputs[table.ranking[0], 0]
        is_known = self.is_near_finished(table, u, _SAME_OPTIMUM)
        tolerance, share = self._tolerance(table, unit * squares), float(promise / (squares or 1))
        if share < _FAST * self.share and not self.idle:
            tolerance = _TOLERANCE
        is_idle = table.feasible[row] and gain <= max(
            tolerance * unit * squares, _HOPELESS * behind, luck * _LEAST_OF_BAND
        )
        is_idle = bool(is_idle or not step.domain.is_new(u))
        if (is_idle and self.idle) or (behind > luck and is_known):
            return self._end(step)
        self.idle, self.is_settled, self.share = is_idle, promise < _SETTLED, share
        if is_idle or self.misses >= _MISSES:
            self.misses = 0
            return self._geometry_step(step, centre, self.radius)
        return Proposal(u, "local", (StepNotes(y, y - gain, luck),))

    def _tolerance(self, table: RankedRuns, misfit: float) -> float:
        """The share of the `misfit` below which a gain is not worth a run."""
        if self.centre != table.ranking[0]:
            return _TOLERANCE
        y, ends = table.outputs[self.centre, 0], table.outputs[self.finished, 0]
        if y < ends.min(initial=np.inf) - _CLEARLY * misfit:
            self.n_in_vain = 0
        self.is_rough = self.n_in_vain < _MOST_IN_VAIN and is_suspect(table)
        return _ROUGH / _FINER**self.n_in_vain if self.is_rough else _TOLERANCE

    def _end(self, step: Step) -> Proposal | None:
        """End this search, and take up the best fit again if it was left rough."""
        row, best = self.centre, int(step.table.ranking[0])
        self.finish()
        if row == best or not self.is_rough:
            return None
        self.n_in_vain += 1
        self.begin(best)
        self.radius, self.idle = _SAME_OPTIMUM, True
        return self.propose(step)

    def batch_point(self, step: Step) -> Proposal | None:
        """While a step is pending: one of another length, then geometry steps around its end."""
        assert self.centre is not None
        kinds = step.pending_kinds
        trial = step.domain.pending[len(kinds) - 1 - kinds[::-1].index("local")]
        length = float(np.abs(trial - step.table.U[self.centre]).max())
        if "other length" not in kinds:
            other = 2 * length if np.isclose(length, self.radius) else length / 2
            model = curve_model(ranked(step), _nearest_rows(step, self.centre), self.centre)[0]
            u = best_step(step, model, self.centre, other)[0]
            if step.domain.is_new(u):
                return Proposal(u, "other length")
        is_enough = kinds.count("geometry") >= len(step.space.numbers)
        return None if is_enough else self._geometry_step(step, trial, length / 2)

    def _geometry_step(self, step: Step, centre: Array, radius: float) -> Proposal:
        length = np.clip(radius / 2, *_GEOMETRY_LENGTHS)
        return Proposal(missing_direction(step, centre, length), "geometry")


def _ratio(notes: StepNotes, y: float) -> float:
    """The actual over the predicted gain of a step that ended at the misfit `y`."""
    gain, predicted = notes.incumbent - y, notes.incumbent - notes.predicted
    if predicted > 0:
        return gain / predicted
    # A step towards feasibility may predict a loss. It is good if it lost clearly less than that.
    return 1.0 if gain > _GOOD * predicted else REJECTED


def _nearest_rows(step: Step, row: int) -> Array:
    table, d = step.table, len(step.space.numbers)
    size = max(min(_ROWS_PER_INPUT * d, _MOST_ROWS), d) + _SPARE_ROWS
    rows = table.well_placed(table.ranking)
    distances = np.linalg.norm(table.U[rows] - table.U[row], axis=1)
    return rows[np.argsort(distances, kind="stable")[:size]]


def best_step(step: Step, model: CurveModel, row: int, radius: float) -> tuple[Array, float]:
    """The allowed point of least misfit within `radius` of a run, and its predicted gain."""
    centre, d = np.clip(step.table.U[row], 0, 1), len(step.space.numbers)
    if not d or radius <= SPACING:
        return centre, 0.0
    misfit = Misfit(model, ranked(step).priors)
    u, limits = misfit.least(centre, radius), step.models.limits()
    is_allowed = len(step.domain.region.allowed(u[None])) and not len(step.space.integers)
    if not (is_allowed and expected_feasible(limits + step.models.failure_limits, u[None])):
        u = constrained_minimum(misfit, limits, step, centre, radius, start=u)
    before, after = misfit.mean_and_gradient(np.array([centre, u]))[0]
    return u, float(before - after)
