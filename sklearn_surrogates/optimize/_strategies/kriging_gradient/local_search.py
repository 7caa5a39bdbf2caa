"""The local steps of `KrigingGradient`: a trust region that moves from basin to basin."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates._space import SPACING
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import ExpectedImprovement, constrained_minimum
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.kriging_gradient.multistart import (
    MOST_SURPRISES,
    is_rugged,
    surprise,
)
from sklearn_surrogates.optimize._strategies.kriging_gradient.thompson import moved, thompson_point
from sklearn_surrogates.optimize._study import EARLY_RUNS, Record, Table
from sklearn_surrogates.optimize._surrogates import Limit, Neighbourhood, Predictor, limits_of

# A search begins with room to leave a ripple, and never spans more than the box.
_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.5
# A search ends when it promises less than this share of the objective's spread or descent, on the
# true function and on a cheap one ...
_TOLERANCE, _ROUGH = 2e-8, 1e-3
# ... or, in a basin that is not the best, than this share of its distance behind.
_HOPELESS = 0.03
# A step that the model doubts is at least this share of the radius long.
_SHORTEST = 0.3
# The models' record: each step's log ratio of errors counts up to this, and fades by this factor.
_WORST_RATIO, _FADING = 3, 0.6
# A miss shrinks the region by this, or gently while it holds too few runs; then it is aimed again.
_SHRINK, _SHRINK_GENTLY, _MOST_AIMS = 0.6, 0.9, 3
# A step shorter than this share of the radius shrinks it no further than one of that length.
_LEAST_LENGTH = 10
# A run on the edge is inside, round-off aside.
_EDGE = 1.01
# On the unit cube: a new best run this near the old is no new basin, and a search that comes this
# near a finished one will only find it again.
_LEAST_JUMP, _SAME_OPTIMUM = 1e-3, 0.02
# Draws for a probe and for a longer step; the spread of their log lengths, and of their turns.
_PROBES, _TURNS, _SPREAD = 200, 100, 3
# While basins race, a search rests at a miss if it promises under this share, within this radius.
_SETTLED, _SETTLED_RADIUS = 0.005, 0.03
# This many misses in a row are a stumble.
_STUMBLE = 4
# A search in a rival basin keeps within this share of the way to a better run.
_OWN_GROUND = 0.4
# On a rugged function, runs beyond this many half diagonals of the region would pass for noise.
_REACH = 3


@dataclass
class LocalNotes(Record):
    """A prediction, with those of the model of the nearest runs and of the whole."""

    incumbent: float
    predicted: float
    by_local: float
    by_global: float


@dataclass
class LocalSearch(Record):
    seen: int
    centre: int | None = None  # the row of the run it is centred on; None between searches
    radius: float = _FIRST_RADIUS
    failures: int = 0  # steps in a row that did not improve
    idle: int = 0  # steps in a row that promised next to nothing
    finished: list[int] = field(default_factory=list)  # the centres where searches ended
    # A running log ratio of the local model's error to the global model's.
    local_handicap: float = 0.0
    surprises: list[float] = field(default_factory=list)  # of the last steps
    has_stumbled: bool = False  # whether a search has ended, or kept failing
    is_racing: bool = False
    owes_polish: bool = False  # whether a race has put off the last digits of the best run
    n_companions: int = 0
    fitted_at: int = 0  # the runs told when the local models were last searched

    @property
    def is_rugged(self) -> bool:
        """Until it stumbles, the first search is left alone: it may be a few runs from the end."""
        return self.has_stumbled and is_rugged(self.surprises)

    def absorb(self, table: Table, allows_multistart: bool) -> None:
        """Move and resize the region for the runs told since the last call."""
        rank = table.rank
        if self.centre is not None and not table.good[self.centre]:
            self._begin(int(table.ranking[0]), _FIRST_RADIUS)
        for row in range(self.seen, len(table)):
            if "by_local" in table.runs[row].notes and self.centre is not None:
                if allows_multistart and table.good[row]:
                    self._note_surprise(table, row, self.centre)
                self._absorb_step(table, row, self.centre, rank[row] < rank[self.centre])
            elif table.runs[row].notes.get("step") == "companion" and self.centre is not None:
                if rank[row] < rank[self.centre]:
                    length = float(np.abs(table.U[row] - table.U[self.centre]).max())
                    self._begin(row, min(max(self.radius, length), _LARGEST_RADIUS))
            elif rank[row] == 0 and len(table.ranking) > 1:
                jump = float(np.abs(table.U[row] - table.U[table.ranking[1]]).max())
                if self.centre is not None:
                    self._begin(row, max(min(jump, _FIRST_RADIUS), self.radius))
                elif jump > _LEAST_JUMP:
                    self._begin(row, min(jump, _FIRST_RADIUS))
        self.seen = len(table)

    def _begin(self, row: int, radius: float) -> None:
        self.centre, self.radius, self.failures, self.idle = row, radius, 0, 0

    def _absorb_step(self, table: Table, row: int, old: int, improved: bool) -> None:
        notes, y = LocalNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
        length, radius = float(np.abs(table.U[row] - table.U[old]).max()), self.radius
        if table.good[row]:
            local, whole = (np.log(abs(p - y) + 1e-300) for p in (notes.by_local, notes.by_global))
            ratio = float(np.clip(local - whole, -_WORST_RATIO, _WORST_RATIO))
            self.local_handicap = _FADING * self.local_handicap + ratio
        if not improved and notes.incumbent != table.outputs[old, 0]:
            return  # the region has moved on since the step was asked
        if improved:
            promised = notes.incumbent - notes.predicted
            kept_promise = notes.incumbent - y > promised / 2 or not table.feasible[old]
            radius = min(max(2 * length if kept_promise else length, radius / 2), _LARGEST_RADIUS)
            self.centre, self.failures = row, 0
        else:
            self.failures += 1
            self.has_stumbled |= self.failures >= _STUMBLE
            # A step that is better but just infeasible is nearly right, and is aimed again.
            overshot = table.good[row] and table.feasible[old] and y < table.outputs[old, 0]
            if not overshot or self.failures >= _MOST_AIMS:
                radius = _SHRINK * float(np.sqrt(radius * max(length, radius / _LEAST_LENGTH)))
        # Until the region holds enough runs to show a slope, a miss says little about its size,
        # and shrinking would trap the search in the nearest ripple. In a race, that is its job.
        offsets = np.abs(table.U[: row + 1] - table.U[self.centre]).max(axis=1)
        sparse = (offsets <= _EDGE * self.radius).sum() < len(table.problem.space.numbers) + 2
        is_premature = radius < self.radius and sparse and not self.is_racing
        self.radius = _SHRINK_GENTLY * self.radius if is_premature else radius

    def _note_surprise(self, table: Table, row: int, old: int) -> None:
        notes, y = LocalNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
        found = surprise(table, row, old, min(abs(notes.by_local - y), abs(notes.by_global - y)))
        if found is not None and notes.incumbent == table.outputs[old, 0]:
            self.surprises = [*self.surprises, found][-MOST_SURPRISES:]

    def restart(self, step: Step, row: int, way: float) -> None:
        """Begin in another basin, which is `way` from a better run."""
        self._begin(row, min(_OWN_GROUND * way, _FIRST_RADIUS))
        step.memory.local_models.clear()

    def return_to_best(self, step: Step) -> None:
        """Take up the best run again, at the spacing of the runs around it."""
        table, best = step.table, int(step.table.ranking[0])
        if best != self.centre:
            gaps = np.sort(np.abs(table.U - table.U[best]).max(axis=1))
            self._begin(best, min(float(gaps[: table.U.shape[1] + 1].max()), _FIRST_RADIUS))
            step.memory.local_models.clear()

    def propose(self, step: Step) -> Proposal | None:
        """The next step, or None if this search has just ended."""
        assert self.centre is not None
        proposal = self._step(step, self.centre) if self.radius > SPACING else None
        if proposal is None:
            if not self.is_racing and self.centre == step.table.ranking[0]:
                self.owes_polish = False
            self.finished.append(self.centre)
            self.centre, self.has_stumbled = None, True
        return proposal

    def batch_point(self, step: Step) -> Proposal | None:
        """A point to go with the step that is pending."""
        assert self.centre is not None
        near, local, whole, limits = self._models(step, self.centre)
        predictor, turn = whole if self.local_handicap > 0 else local, self.n_companions
        self.n_companions += 1
        return thompson_point(step, near, predictor, limits, turn)

    def _models(
        self, step: Step, row: int
    ) -> tuple[Neighbourhood, Predictor, Predictor, list[Limit]]:
        """The runs near `row`, the objective by them and by all runs, and the constraints."""
        table, problem = step.table, step.table.problem
        centre = np.clip(table.U[row], 0, 1)
        reach = _REACH * self.radius * np.sqrt(len(centre)) if self.is_rugged else np.inf
        near = Neighbourhood(step.models, centre, self.radius, reach)
        hold, self.fitted_at = self.fitted_at == len(table) and bool(step.pending), len(table)
        local, *constraints = (near.predictor(k, step.rng, hold) for k in range(problem.n_outputs))
        limits = limits_of(constraints, problem.n_constraints, problem.equality_tol)
        return near, local, step.models.predictor(0), limits

    def _step(self, step: Step, row: int) -> Proposal | None:
        near, local, whole, limits = self._models(step, row)
        table, centre, y = step.table, near.centre, float(step.table.outputs[row, 0])
        predictor = whole if self.local_handicap > 0 else local
        u = constrained_minimum(predictor, limits, step, centre, self.radius)
        behind = y - table.outputs[table.ranking[0], 0]
        is_known = (np.abs(table.U[self.finished] - u).max(axis=1) < _SAME_OPTIMUM).any()
        if row != table.ranking[0] and is_known:
            return None

        before, after = predictor.mean(ends := np.array([centre, u]))
        gain = float(predictor.output(before) - predictor.output(after))
        depth = max(table.scales[0], float(np.median(step.models.outputs[:EARLY_RUNS, 0])) - y)
        negligible = gain < max(
            (_ROUGH if step.is_rough else _TOLERANCE) * depth, _HOPELESS * behind
        )
        has_settled = self.radius < _SETTLED_RADIUS and gain < _SETTLED * depth
        if self.is_racing and self.failures and has_settled:
            return None
        is_new = step.domain.is_new(u)
        self.idle = self.idle + 1 if (negligible and table.feasible[row]) or not is_new else 0
        if self.idle > 1 or (limits and not is_new):
            return None
        unconstrained = not (limits or step.models.failure_limits)
        if self.idle and not limits:
            u = self._probe(step, near, local, u, y)
        elif unconstrained and np.abs(u - centre).max() < _SHORTEST * self.radius:
            # The doubt is about the gain, in which an error that both ends share cancels.
            (first, shared), (_, second) = predictor.covariance(ends)
            if first + second - 2 * shared > max(before - after, 0) ** 2 / 4:
                u = self._lengthened(step, predictor, centre, u)
        notes = LocalNotes(y, y - max(gain, 0), local.prediction(u), whole.prediction(u))
        return Proposal(u, "local", (notes,)) if step.domain.is_new(u) else None

    def _probe(
        self, step: Step, near: Neighbourhood, local: Predictor, u: Array, y: float
    ) -> Array:
        """Before giving up, one run where the local model may be wrong in our favour."""
        d = near.offsets.shape[1]
        spacing = np.linalg.norm(near.offsets[min(d + 1, len(near.offsets) - 1)])
        sizes = np.clip(spacing, 1e-6, self.radius) * np.exp(
            step.rng.uniform(-_SPREAD, 0, (_PROBES, 1))
        )
        moves = sizes * step.rng.standard_normal((_PROBES, d)) / np.sqrt(d)
        U = np.vstack([u, moved(step, u, moves)])
        values = ExpectedImprovement().log_utility(*local.moments(U), float(local.latent(y)))[0]
        return U[values.argmax()]

    def _lengthened(self, step: Step, predictor: Predictor, centre: Array, u: Array) -> Array:
        """A longer step in about the same direction: a short one would teach the model nothing."""
        d = len(step.space.numbers)
        heading, turns = (u - centre)[:d], step.rng.standard_normal((_TURNS, d))
        turns *= step.rng.uniform(0, _SPREAD, (_TURNS, 1)) / np.linalg.norm(
            turns, axis=1, keepdims=True
        )
        moves = heading / (np.linalg.norm(heading) + 1e-300) + turns
        moves *= _SHORTEST * self.radius / np.abs(moves).max(axis=1, keepdims=True)
        U = moved(step, centre, moves)
        U = U[step.domain.clearance(U) > SPACING]
        return U[np.subtract(*predictor.moments(U)).argmin()] if len(U) else u
