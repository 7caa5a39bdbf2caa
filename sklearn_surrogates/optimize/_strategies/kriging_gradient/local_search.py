"""The local steps of `KrigingGradient`: a trust region that moves from basin to basin."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Belief, Limit, Neighbourhood, limits_of
from sklearn_surrogates.optimize._criteria import ExpectedImprovement, constrained_minimum
from sklearn_surrogates.optimize._space import SPACING
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.kriging_gradient.companions import companion, moved
from sklearn_surrogates.optimize._study import EARLY_RUNS, Record, Table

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
_SETTLED, _SETTLED_RADIUS = 1e-2, 0.03
# A search in a rival basin keeps within this share of the way to a better run.
_OWN_GROUND = 0.4
# Ruggedness is judged by this many of the last steps, at least and at most. Steps under this share
# of the design's width tell nothing of it: a kink looks rugged from near enough.
_LEAST_SURPRISES, _MOST_SURPRISES, _LEAST_SHARE = 6, 15, 0.02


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
    # For each recent step: the models' error, over the rise of one wide bowl along such a step.
    surprises: list[float] = field(default_factory=list)
    polished: int | None = None  # the last best run to have had all its digits found
    n_companions: int = 0
    fitted_at: int = 0  # the runs told when the local models were last searched

    @property
    def is_rugged(self) -> bool:
        """Whether the function bends too sharply to be a single basin."""
        return len(self.surprises) >= _LEAST_SURPRISES and bool(np.median(self.surprises) > 1.3)

    def absorb(self, table: Table) -> None:
        """Move and resize the region for the runs told since the last call."""
        rank = table.rank
        if self.centre is not None and not table.good[self.centre]:
            self._begin(int(table.ranking[0]), _FIRST_RADIUS)
        for row in range(self.seen, len(table)):
            if "by_local" in table.runs[row].notes and self.centre is not None:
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
            self._note_surprise(table, row, old, float(np.exp(min(local, whole))))
        if improved:
            promised = notes.incumbent - notes.predicted
            kept_promise = notes.incumbent - y > promised / 2 or not table.feasible[old]
            radius = min(max(2 * length if kept_promise else length, radius / 2), _LARGEST_RADIUS)
            self.centre, self.failures = row, 0
        else:
            self.failures += 1
            # A step that is better but just infeasible is nearly right, and is aimed again.
            overshot = table.good[row] and table.feasible[old] and y < table.outputs[old, 0]
            if not overshot or self.failures >= _MOST_AIMS:
                radius = _SHRINK * float(np.sqrt(radius * max(length, radius / _LEAST_LENGTH)))
        # Until the region holds enough runs to show a slope, a miss says little about its size,
        # and shrinking would trap the search in the nearest ripple.
        offsets = np.abs(table.U[: row + 1] - table.U[self.centre]).max(axis=1)
        sparse = (offsets <= _EDGE * self.radius).sum() < len(table.problem.space.numbers) + 2
        self.radius = _SHRINK_GENTLY * self.radius if radius < self.radius and sparse else radius

    def _note_surprise(self, table: Table, row: int, old: int, error: float) -> None:
        design = np.flatnonzero(table.good)[:EARLY_RUNS]
        depth = np.median(table.outputs[design, 0]) - table.outputs[table.ranking[0], 0]
        width = np.median(np.linalg.norm(table.U[design] - table.U[old], axis=1))
        length = np.linalg.norm(table.U[row] - table.U[old])
        if depth > 0 and length > _LEAST_SHARE * width > 0:
            rise = depth * ((length / width) ** 2 + 2 * _LEAST_SHARE**2)
            self.surprises = [*self.surprises, min(error / rise, 1e100)][-_MOST_SURPRISES:]

    def restart(self, step: Step, row: int, way: float) -> None:
        """Begin in another basin, which is `way` from a better run."""
        self._begin(row, min(_OWN_GROUND * way, _FIRST_RADIUS))
        step.memory.local_models.clear()

    def return_to_best(self, step: Step) -> None:
        """Take up the best run, unless it is polished, at the spacing of the runs around it."""
        table, best = step.table, int(step.table.ranking[0])
        if best not in (self.centre, self.polished):
            gaps = np.sort(np.abs(table.U - table.U[best]).max(axis=1))
            self._begin(best, min(float(gaps[: table.U.shape[1] + 1].max()), _FIRST_RADIUS))
            step.memory.local_models.clear()

    def propose(self, step: Step, is_racing: bool) -> Proposal | None:
        """The next step, or None if this search has just ended."""
        assert self.centre is not None
        proposal = self._step(step, self.centre, is_racing) if self.radius > SPACING else None
        if proposal is None:
            if not is_racing and self.centre == step.table.ranking[0]:
                self.polished = self.centre
            self.finished.append(self.centre)
            self.centre = None
        return proposal

    def accompany(self, step: Step) -> Proposal | None:
        """A point to go with the step that is pending."""
        near = Neighbourhood(step.models, np.clip(step.table.U[self.centre], 0, 1), self.radius)
        local, limits = self._local_models(step, near)
        belief = step.models.belief(0) if self.local_handicap > 0 else local
        self.n_companions += 1
        return companion(step, near, belief, limits, self.n_companions - 1)

    def _local_models(self, step: Step, near: Neighbourhood) -> tuple[Belief, list[Limit]]:
        problem, hold = step.table.problem, self.fitted_at == len(step.table) and bool(step.pending)
        local, *constraints = (near.belief(k, step.rng, hold) for k in range(problem.n_outputs))
        self.fitted_at = len(step.table)
        return local, limits_of(constraints, problem.n_constraints, problem.equality_tol)

    def _step(self, step: Step, row: int, is_racing: bool) -> Proposal | None:
        table = step.table
        centre, y = np.clip(table.U[row], 0, 1), float(table.outputs[row, 0])
        near = Neighbourhood(step.models, centre, self.radius)
        (local, limits), whole = self._local_models(step, near), step.models.belief(0)
        belief = whole if self.local_handicap > 0 else local
        u = constrained_minimum(belief, limits, step, centre, self.radius)
        behind = y - table.outputs[table.ranking[0], 0]
        is_known = (np.abs(table.U[self.finished] - u).max(axis=1) < _SAME_OPTIMUM).any()
        if row != table.ranking[0] and is_known:
            return None

        (before, after), (_, doubt) = belief.moments(np.array([centre, u]))
        gain = float(belief.output(before) - belief.output(after))
        depth = max(table.scales[0], float(np.median(step.models.outputs[:EARLY_RUNS, 0])) - y)
        negligible = gain < max(
            (_ROUGH if step.is_rough else _TOLERANCE) * depth, _HOPELESS * behind
        )
        if (
            is_racing
            and self.failures
            and self.radius < _SETTLED_RADIUS
            and gain < _SETTLED * depth
        ):
            return None
        is_new = step.room.is_new(u)
        self.idle = self.idle + 1 if (negligible and table.feasible[row]) or not is_new else 0
        if self.idle > 1 or (limits and not is_new):
            return None
        unconstrained = not (limits or step.models.failure_limits)
        if self.idle and not limits:
            u = self._probe(step, near, local, u, y)
        elif unconstrained and np.abs(u - centre).max() < _SHORTEST * self.radius:
            u = self._lengthened(step, belief, centre, u) if doubt > (before - after) / 2 else u
        notes = LocalNotes(y, y - max(gain, 0), local.prediction(u), whole.prediction(u))
        return Proposal(u, "local", (notes,)) if step.room.is_new(u) else None

    def _probe(self, step: Step, near: Neighbourhood, local: Belief, u: Array, y: float) -> Array:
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

    def _lengthened(self, step: Step, belief: Belief, centre: Array, u: Array) -> Array:
        """A longer step in about the same direction: a short one would teach the model nothing."""
        d = len(step.space.numbers)
        heading, turns = (u - centre)[:d], step.rng.standard_normal((_TURNS, d))
        turns *= step.rng.uniform(0, _SPREAD, (_TURNS, 1)) / np.linalg.norm(
            turns, axis=1, keepdims=True
        )
        moves = heading / (np.linalg.norm(heading) + 1e-300) + turns
        moves *= _SHORTEST * self.radius / np.abs(moves).max(axis=1, keepdims=True)
        U = moved(step, centre, moves)
        U = U[step.room.clearance(U) > SPACING]
        return U[np.subtract(*belief.moments(U)).argmin()] if len(U) else u
