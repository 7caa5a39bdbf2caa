"""One local search of `KrigingGradient`: steps to a model's minimum in a trust region."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates._space import SPACING
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._acquisition import constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.kriging_gradient.landscape import depth
from sklearn_surrogates.optimize._strategies.kriging_gradient.sharing import Account
from sklearn_surrogates.optimize._strategies.kriging_gradient.thompson import thompson_point
from sklearn_surrogates.optimize._study import Record, Table
from sklearn_surrogates.optimize._surrogates import Limit, Neighbourhood, Predictor, limits_of
from sklearn_surrogates.optimize._trust_region import REJECTED, RadiusRule, Resize, TrustRegionState

# After an accepted step the radius is its length, or twice that if it gained over half of what was
# predicted; it at most halves. After a rejected one it shrinks towards the step's length.
_RULE = RadiusRule(
    {
        REJECTED: Resize(0.6, least=0.1, most=np.inf, damped=True),
        0.5: Resize(1, least=0.5, most=np.inf),
        np.inf: Resize(2, least=0.25, most=np.inf),
    },
    largest_radius=0.5,
)
# While the region holds too few runs to determine a slope, it shrinks only by this factor. A run on
# its boundary counts as inside, up to this factor of round-off.
_GENTLE_SHRINK, _EDGE = 0.9, 1.01
# Steps that lower the objective but are infeasible shrink it only after this many failures.
_MOST_RETRIES = 3
# A search ends when its predicted gain is below this share of the objective's spread or of its
# total descent: on the true function, and on a cheap fidelity.
_TOLERANCE, _CHEAP_TOLERANCE = 2e-8, 1e-3
# A search outside the best basin also ends when that gain is below this share of its gap to it.
_HOPELESS = 0.03
# Local against global model: each log ratio of their errors is clipped to this, and the running
# sum of those ratios decays by this factor with every step.
_WORST_RATIO, _DECAY = 3, 0.6
# A search that comes this near another's centre, on the unit cube, would find the same optimum.
_SAME_OPTIMUM = 0.02
# On a rugged function the local model leaves out the runs beyond this many half diagonals of the
# region, which lie in other basins and would pass for noise.
_REACH = 3


@dataclass
class LocalNotes(Record):
    """A step's incumbent and prediction, and what the local and the global model predicted."""

    incumbent: float
    predicted: float
    by_local: float
    by_global: float

    @staticmethod
    def are_in(notes: Plain) -> bool:
        """Whether a point is a search's step, and not a companion of one in a batch."""
        return "by_local" in notes


@dataclass
class Owner(Record):
    search: int | None = None  # the number of the local search that asked for the run, if any


@dataclass(kw_only=True)
class LocalSearch(TrustRegionState):
    centre: int
    number: int  # how many searches began before it
    account: Account = field(default_factory=Account)
    failures: int = 0  # steps in a row that did not improve
    idle: int = 0  # steps in a row whose predicted gain was negligible
    # A running log ratio of the local model's error to the global model's.
    local_handicap: float = 0.0
    n_companions: int = 0  # batch points asked by Thompson sampling
    hyperparameters: dict[str, dict[str, Array]] = field(default_factory=dict)  # of its models
    fitted_at: int = 0  # the runs told when those were last searched

    def asked_for(self, notes: Plain) -> bool:
        """Whether the point with these notes is one of this search."""
        return Owner.read(notes).search == self.number

    def is_waiting(self, step: Step) -> bool:
        """Whether a step of this search is pending."""
        notes = (point.notes for point in step.pending)
        return any(self.asked_for(one) and LocalNotes.are_in(one) for one in notes)

    def error_of(self, table: Table, row: int) -> float | None:
        """The better model's error at a run, if that is a step from the present centre."""
        if not LocalNotes.are_in(table.runs[row].notes) or not table.good[row]:
            return None
        notes, y = LocalNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
        error = min(abs(notes.by_local - y), abs(notes.by_global - y))
        return error if notes.incumbent == table.outputs[self.centre, 0] else None

    def move(self, row: int, length: float) -> None:
        """Centre on a better run that was not this search's own step, and lies this far off."""
        self.centre, self.radius = row, min(max(self.radius, length), _RULE.largest_radius)
        self.failures = self.idle = 0

    def absorb(self, table: Table, row: int, gain: float, settles_fast: bool) -> None:
        """Record the gain of a run that this search asked for, and move and resize the region."""
        improved, radius = table.rank[row] < table.rank[self.centre], self.radius
        if LocalNotes.are_in(table.runs[row].notes):
            self.account.record(gain)
            self._absorb_step(table, row, improved)
        elif improved:
            # Most batch points are expected to fail, so only their successes count.
            self.account.record(gain)
            self.move(row, self.distance(table, row))
        # With too few runs for a slope, a poor step says little about the region's size, and
        # shrinking would trap the search in the nearest minimum. `settles_fast` asks for just that.
        offsets = np.abs(table.U[: row + 1] - table.U[self.centre]).max(axis=1)
        is_sparse = (offsets <= _EDGE * radius).sum() < len(table.problem.space.numbers) + 2
        if self.radius < radius and is_sparse and not settles_fast:
            self.radius = _GENTLE_SHRINK * radius

    def _absorb_step(self, table: Table, row: int, improved: bool) -> None:
        notes, y = LocalNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
        old, length = self.centre, self.distance(table, row)
        if table.good[row]:
            errors = [np.log(abs(p - y) + 1e-300) for p in (notes.by_local, notes.by_global)]
            log_ratio = float(np.clip(errors[0] - errors[1], -_WORST_RATIO, _WORST_RATIO))
            self.local_handicap = _DECAY * self.local_handicap + log_ratio
        if not improved and notes.incumbent != table.outputs[old, 0]:
            return  # the region has moved on since the step was asked
        if improved:
            ratio = max(notes.incumbent - y, 0) / max(notes.incumbent - notes.predicted, 1e-300)
            # From an infeasible centre, the objective's gain says nothing about the step.
            self.update(ratio if table.feasible[old] else 1.0, length, _RULE)
            self.centre, self.failures = row, 0
        else:
            self.failures += 1
            # A step that is lower but infeasible was nearly right, so it is retried.
            overshot = table.good[row] and table.feasible[old] and y < table.outputs[old, 0]
            if not overshot or self.failures >= _MOST_RETRIES:
                self.update(REJECTED, length, _RULE)

    def propose(self, step: Step, others: list[int], is_rugged: bool) -> Proposal | None:
        """The next step, or None if the search is over. `others` are other searches' centres."""
        if self.radius <= SPACING:
            return None
        near, local, overall, limits = self._models(step, is_rugged)
        table, row, best = step.table, self.centre, step.table.ranking[0]
        predictor, y = overall if self.local_handicap > 0 else local, float(table.outputs[row, 0])
        u = constrained_minimum(predictor, limits, step, near.centre, self.radius)
        if row != best and (np.abs(table.U[others] - u).max(axis=1) < _SAME_OPTIMUM).any():
            return None

        before, after = predictor.mean(np.array([near.centre, u]))
        gain = float(predictor.output(before) - predictor.output(after))
        scale = max(table.scales[0], depth(table))
        tolerance = _CHEAP_TOLERANCE if step.is_rough else _TOLERANCE
        negligible = gain < max(tolerance * scale, _HOPELESS * (y - table.outputs[best, 0]))
        self.idle = self.idle + 1 if negligible and table.feasible[row] else 0
        if self.idle > 1 or not step.domain.is_new(u):
            return None
        notes = LocalNotes(y, y - max(gain, 0), local.prediction(u), overall.prediction(u))
        return Proposal(u, "local", (notes, Owner(self.number)))

    def batch_point(self, step: Step, is_rugged: bool) -> Proposal | None:
        """A further point of the region, while a step is pending."""
        near, local, overall, limits = self._models(step, is_rugged)
        predictor, turn = overall if self.local_handicap > 0 else local, self.n_companions
        self.n_companions += 1
        u = thompson_point(step, near, predictor, limits, turn)
        return None if u is None else Proposal(u, "companion", (Owner(self.number),))

    def _models(
        self, step: Step, is_rugged: bool
    ) -> tuple[Neighbourhood, Predictor, Predictor, list[Limit]]:
        """The runs near the centre, the local and the global objective, and the constraints."""
        table, problem, centre = step.table, step.table.problem, self.point(step.table)
        reach = _REACH * self.radius * np.sqrt(len(centre)) if is_rugged else np.inf
        near = Neighbourhood(step.models, centre, self.radius, reach, self.hyperparameters)
        hold, self.fitted_at = self.fitted_at == len(table) and bool(step.pending), len(table)
        local, *constraints = (near.predictor(k, step.rng, hold) for k in range(problem.n_outputs))
        limits = limits_of(constraints, problem.n_constraints, problem.equality_tol)
        return near, local, step.models.predictor(0), limits
