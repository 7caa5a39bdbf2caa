"""The local steps of `KrigingGradient`: a trust region that moves from basin to basin."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Belief
from sklearn_surrogates.optimize._forecast import Limit, limits_of
from sklearn_surrogates.optimize._history import Notes, Table
from sklearn_surrogates.optimize._infill import ExpectedImprovement
from sklearn_surrogates.optimize._local_model import Neighbourhood
from sklearn_surrogates.optimize._step import SPACING, Proposal, Step
from sklearn_surrogates.optimize._subproblem import of_beliefs

_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.5
# A search ends when it promises less than this share of the objective's spread or descent ...
_TOLERANCE = 2e-8
# ... or, in a basin that is not the best, than this share of its distance behind.
_HOPELESS = 0.03
# A step that the model doubts is at least this share of the radius long.
_SHORTEST = 0.3
# Steps aim this many std inside each inequality.
_MARGIN = 2.0


def constrained_minimum(
    belief: Belief, limits: list[Limit], step: Step, centre: Array, radius: float
) -> Array:
    """The least mean in the box, backed off from each inequality by the model's error there."""
    space, reach = step.space, np.full(len(centre), radius)
    reach[space.integers] = np.maximum(radius, 1 / space.span[space.numbers[space.integers]])
    failures = step.failure_limits
    u = of_beliefs(belief, limits + failures, step.region, centre, reach).solve(centre, reach)
    if all(limit.is_equality for limit in limits):
        return u
    margins = [0 if one.is_equality else one.belief.moments(u[None])[1][0] for one in limits]
    tight = [Limit(one.belief, one.low, one.high - _MARGIN * m) for one, m in zip(limits, margins)]
    return of_beliefs(belief, tight + failures, step.region, centre, reach).solve(centre, reach, u)


@dataclass
class LocalSearch:
    """Its fields are plain values, since they are kept in the journal between asks."""

    centre: int | None  # the row of the run it is centred on; None between searches
    seen: int
    radius: float = _FIRST_RADIUS
    failures: int = 0  # steps in a row that did not improve
    idle: int = 0  # steps in a row that promised next to nothing
    finished: list[int] = field(default_factory=list)  # the centres where searches ended
    # A running log ratio of the local model's error to the global model's.
    local_handicap: float = 0.0

    def absorb(self, table: Table) -> None:
        """Move and resize the region for the runs told since the last call."""
        rank = np.full(len(table), len(table))
        rank[table.ranking] = np.arange(len(table.ranking))
        if self.centre is not None and not table.good[self.centre]:
            self._begin(int(table.ranking[0]), _FIRST_RADIUS)
        for row in range(self.seen, len(table)):
            if "by_local" in table.runs[row].notes and self.centre is not None:
                self._absorb_step(table, row, self.centre, rank[row] < rank[self.centre])
            elif rank[row] == 0 and len(table.ranking) > 1:
                jump = float(np.abs(table.U[row] - table.U[table.ranking[1]]).max())
                if self.centre is not None:
                    self._begin(row, max(min(jump, _FIRST_RADIUS), self.radius))
                elif jump > 1e-3:
                    self._begin(row, min(jump, _FIRST_RADIUS))
        self.seen = len(table)

    def _begin(self, row: int, radius: float) -> None:
        self.centre, self.radius, self.failures, self.idle = row, radius, 0, 0

    def _absorb_step(self, table: Table, row: int, old: int, improved: bool) -> None:
        notes, y, radius = table.runs[row].notes, float(table.outputs[row, 0]), self.radius
        length = float(np.abs(table.U[row] - table.U[old]).max())
        if table.good[row]:
            local, whole = (
                np.log(abs(notes[key] - y) + 1e-300) for key in ("by_local", "by_global")
            )
            self.local_handicap = 0.6 * self.local_handicap + float(np.clip(local - whole, -3, 3))
        if improved:
            promised = notes["incumbent"] - notes["predicted"]
            kept_promise = notes["incumbent"] - y > promised / 2 or not table.feasible[old]
            radius = min(max(2 * length if kept_promise else length, radius / 2), _LARGEST_RADIUS)
            self.centre, self.failures = row, 0
        else:
            self.failures += 1
            # A step that is better but just infeasible is nearly right, and is aimed again.
            overshot = table.good[row] and table.feasible[old] and y < table.outputs[old, 0]
            if not overshot or self.failures >= 3:
                radius = 0.6 * float(np.sqrt(radius * max(length, radius / 10)))
        # Until the region holds enough runs to show a slope, a miss says little about its size,
        # and shrinking would trap the search in the nearest ripple.
        offsets = np.abs(table.U[: row + 1] - table.U[self.centre]).max(axis=1)
        sparse = (offsets <= 1.01 * self.radius).sum() < len(table.problem.space.numbers) + 2
        self.radius = 0.9 * self.radius if radius < self.radius and sparse else radius

    def propose(self, step: Step) -> Proposal | None:
        """The next step, or None if this search has just ended."""
        assert self.centre is not None
        proposal = self._step(step, self.centre) if self.radius > SPACING else None
        if proposal is None:
            self.finished.append(self.centre)
            self.centre = None
        return proposal

    def _step(self, step: Step, row: int) -> Proposal | None:
        table, problem = step.table, step.problem
        centre, y = np.clip(table.U[row], 0, 1), float(table.outputs[row, 0])
        near = Neighbourhood(step, centre, self.radius)
        local, whole = near.belief(0), step.belief(0)
        belief = whole if self.local_handicap > 0 else local
        constraints = [near.belief(k) for k in range(1, problem.n_outputs)]
        limits = limits_of(constraints, problem.n_constraints, problem.equality_tol)
        u = constrained_minimum(belief, limits, step, centre, self.radius)
        behind = y - table.outputs[table.ranking[0], 0]
        if row != table.ranking[0] and self._is_finished(table, u, 0.02):
            return None

        (before, after), (_, doubt) = belief.moments(np.array([centre, u]))
        gain = float(belief.output(before) - belief.output(after))
        depth = max(table.scales[0], float(np.median(step.outputs[:10, 0])) - y)
        negligible = gain < max(_TOLERANCE * depth, _HOPELESS * behind)
        is_new = step.is_new(u)
        self.idle = self.idle + 1 if (negligible and table.feasible[row]) or not is_new else 0
        if self.idle > 1 or (limits and not is_new):
            return None
        unconstrained = not (limits or step.failure_limits)
        if self.idle and not limits:
            u = self._probe(step, near, local, u, y)
        elif unconstrained and np.abs(u - centre).max() < _SHORTEST * self.radius:
            u = self._lengthened(step, belief, centre, u) if doubt > (before - after) / 2 else u
        notes: Notes = {"step": "local", "incumbent": y, "predicted": y - max(gain, 0)}
        notes |= {"by_local": local.prediction(u), "by_global": whole.prediction(u)}
        return Proposal(u, notes) if step.is_new(u) else None

    def _is_finished(self, table: Table, u: Array, within: float) -> bool:
        return bool((np.abs(table.U[self.finished] - u).max(axis=1) < within).any())

    def _probe(self, step: Step, near: Neighbourhood, local: Belief, u: Array, y: float) -> Array:
        """Before giving up, one run where the local model may be wrong in our favour."""
        d = near.offsets.shape[1]
        spacing = np.linalg.norm(near.offsets[min(d + 1, len(near.offsets) - 1)])
        sizes = np.clip(spacing, 1e-6, self.radius) * np.exp(step.rng.uniform(-3, 0, (200, 1)))
        U = _moved(step, u, sizes * step.rng.standard_normal((200, d)) / np.sqrt(d))
        values = ExpectedImprovement().log_utility(*local.moments(U), float(local.latent(y)))[0]
        return U[values.argmax()]

    def _lengthened(self, step: Step, belief: Belief, centre: Array, u: Array) -> Array:
        """A longer step in about the same direction: a short one would teach the model nothing."""
        d = len(step.space.numbers)
        heading, turns = (u - centre)[:d], step.rng.standard_normal((100, d))
        turns *= step.rng.uniform(0, 3, (100, 1)) / np.linalg.norm(turns, axis=1, keepdims=True)
        moves = heading / (np.linalg.norm(heading) + 1e-300) + turns
        moves *= _SHORTEST * self.radius / np.abs(moves).max(axis=1, keepdims=True)
        U = _moved(step, centre, moves)
        U = U[step.clearance(U) > SPACING]
        return U[np.subtract(*belief.moments(U)).argmin()] if len(U) else u

    def restart(self, step: Step) -> None:
        """Begin at the best run that a ridge or a long way parts from every better one."""
        table, belief = step.table, step.belief(0)
        diagonal = np.sqrt(step.space.n_columns)
        for position, row in enumerate(table.ranking[:60]):
            u = table.U[row]
            if np.linalg.norm(table.U[self.finished] - u, axis=1).min() < 0.05 * diagonal:
                continue
            better = table.U[[*table.ranking[:position], *self.finished]]
            way = better[np.linalg.norm(better - u, axis=1).argmin()] - u
            profile = belief.mean(u + np.linspace(0, 1, 6)[:, None] * way)
            if profile[1:-1].max() > profile[[0, -1]].max() or np.linalg.norm(way) > diagonal / 4:
                self._begin(int(row), _FIRST_RADIUS)
                step.state.pop("local_models", None)
                return


def _moved(step: Step, u: Array, moves: Array) -> Array:
    """`u`, and the allowed points that `moves` of its numbers lead to."""
    U = u + np.pad(moves, ((0, 0), (0, len(u) - moves.shape[1])))
    return np.vstack([u, step.region.allowed(step.space.snap(U))])
