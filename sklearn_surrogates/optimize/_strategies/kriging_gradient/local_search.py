"""The local steps of `KrigingGradient`: a trust region that moves from basin to basin."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np

from sklearn_surrogates._space import SPACING
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import (
    constrained_minimum,
    log_improvement,
    lower_bound,
    maximize,
    moved,
)
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.kriging_gradient.multistart import (
    MOST_SURPRISES,
    is_rugged,
    surprise,
)
from sklearn_surrogates.optimize._strategies.kriging_gradient.thompson import thompson_point
from sklearn_surrogates.optimize._study import EARLY_RUNS, Record, Table
from sklearn_surrogates.optimize._surrogates import Limit, Neighbourhood, Predictor, limits_of
from sklearn_surrogates.optimize._trust_region import REJECTED, RadiusRule, Resize, RestartingRegion

# A search starts wide enough to step over small local minima.
_FIRST_RADIUS = 0.3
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
# While the region holds too few runs to determine a slope, it shrinks only by this factor.
_GENTLE_SHRINK = 0.9
# Steps that lower the objective but are infeasible shrink it only after this many failures.
_MOST_RETRIES = 3
# A search ends when its predicted gain is below this share of the objective's spread or of its
# total descent: on the true function, and on a cheap fidelity.
_TOLERANCE, _CHEAP_TOLERANCE = 2e-8, 1e-3
# A search outside the best basin also ends when that gain is below this share of its gap to it.
_HOPELESS = 0.03
# A step whose gain is uncertain is lengthened to this share of the radius.
_SHORTEST = 0.3
# Local against global model: each log ratio of their errors is clipped to this, and the running
# sum of those ratios decays by this factor with every step.
_WORST_RATIO, _DECAY = 3, 0.6
# In radii: a run on the boundary counts as inside, despite round-off.
_EDGE = 1.01
# On the unit cube: a new best run this near the old one starts no new search, and a search that
# comes this near a finished one would only find the same optimum.
_LEAST_JUMP, _SAME_OPTIMUM = 1e-3, 0.02
# The candidates of a final probe, the range of their log lengths, and the least scale of those.
_PROBES, _PROBE_LOG_RANGE, _LEAST_PROBE = 200, 3, 1e-6
# The candidates of a lengthened step, and the largest norm of what is added to its unit direction.
_TURNS, _LARGEST_TURN = 100, 3
# They are rated by the mean less this many std.
_N_STD = 1
# During multistart, a search ends at a failed step once its predicted gain is below this share of
# the objective's spread or descent, and its radius is below this.
_SETTLED, _SETTLED_RADIUS = 0.005, 0.03
# After this many failed steps in a row, even the first search may be judged to be on rugged ground.
_STALL = 4
# A restart's radius is this share of its distance to a better run, to stay in its own basin.
_RESTART_SHARE = 0.4
# On a rugged function the local model leaves out runs beyond this many half diagonals of the
# region, which it would take for noise.
_REACH = 3


@dataclass
class LocalNotes(Record):
    """A step's incumbent and prediction, and what the local and the global model predicted."""

    incumbent: float
    predicted: float
    by_local: float
    by_global: float


@dataclass(kw_only=True)
class LocalSearch(RestartingRegion):
    centre: int | None = None
    radius: float = _FIRST_RADIUS
    failures: int = 0  # steps in a row that did not improve
    idle: int = 0  # steps in a row whose predicted gain was negligible
    # A running log ratio of the local model's error to the global model's.
    local_handicap: float = 0.0
    surprises: list[float] = field(default_factory=list)  # see `multistart.surprise`
    has_stumbled: bool = False  # whether any search has ended or stalled
    is_racing: bool = False  # whether the multistart phase is on
    owes_polish: bool = False  # whether that phase has put off refining the best run
    n_companions: int = 0  # batch points asked by Thompson sampling
    fitted_at: int = 0  # the runs told when the local hyperparameters were last searched

    @property
    def is_rugged(self) -> bool:
        """False until a search ends or stalls, since the first may be about to converge."""
        return self.has_stumbled and is_rugged(self.surprises)

    def absorb(self, table: Table, allows_multistart: bool) -> None:
        """Move and resize the region for the runs told since the last call."""
        rank = table.rank
        if self.centre is not None and not table.good[self.centre]:
            self._begin(int(table.ranking[0]), _FIRST_RADIUS)
        for row in self.take_new_rows(table):
            if "by_local" in table.runs[row].notes and self.centre is not None:
                if allows_multistart and table.good[row]:
                    self._note_surprise(table, row, self.centre)
                self._absorb_step(table, row, self.centre, rank[row] < rank[self.centre])
            elif table.runs[row].notes.get("step") == "companion" and self.centre is not None:
                if rank[row] < rank[self.centre]:
                    radius = max(self.radius, self.distance(table, row))
                    self._begin(row, min(radius, _RULE.largest_radius))
            elif rank[row] == 0 and len(table.ranking) > 1:
                jump = float(np.abs(table.U[row] - table.U[table.ranking[1]]).max())
                if self.centre is not None:
                    self._begin(row, max(min(jump, _FIRST_RADIUS), self.radius))
                elif jump > _LEAST_JUMP:
                    self._begin(row, min(jump, _FIRST_RADIUS))

    def _begin(self, row: int, radius: float) -> None:
        self.centre, self.radius, self.failures, self.idle = row, radius, 0, 0

    def _absorb_step(self, table: Table, row: int, old: int, improved: bool) -> None:
        notes, y = LocalNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
        length, radius = self.distance(table, row), self.radius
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
            self.has_stumbled |= self.failures >= _STALL
            # A step that is lower but infeasible was nearly right, so it is retried.
            overshot = table.good[row] and table.feasible[old] and y < table.outputs[old, 0]
            if not overshot or self.failures >= _MOST_RETRIES:
                self.update(REJECTED, length, _RULE)
        # With too few runs for a slope, a poor step says little about the region's size, and
        # shrinking would trap the search in the nearest minimum. Multistart wants just that.
        offsets = np.abs(table.U[: row + 1] - table.U[self.centre]).max(axis=1)
        is_sparse = (offsets <= _EDGE * radius).sum() < len(table.problem.space.numbers) + 2
        if self.radius < radius and is_sparse and not self.is_racing:
            self.radius = _GENTLE_SHRINK * radius

    def _note_surprise(self, table: Table, row: int, old: int) -> None:
        notes, y = LocalNotes.read(table.runs[row].notes), float(table.outputs[row, 0])
        found = surprise(table, row, old, min(abs(notes.by_local - y), abs(notes.by_global - y)))
        if found is not None and notes.incumbent == table.outputs[old, 0]:
            self.surprises = [*self.surprises, found][-MOST_SURPRISES:]

    def restart(self, step: Step, row: int, distance: float) -> None:
        """Begin in another basin, at a run that is `distance` from a better one."""
        self._begin(row, min(_RESTART_SHARE * distance, _FIRST_RADIUS))
        step.memory.local_models.clear()

    def return_to_best(self, step: Step) -> None:
        """Centre on the best run again, with the spacing of the runs around it as the radius."""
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
            self.finish()
            self.has_stumbled = True
        return proposal

    def batch_point(self, step: Step) -> Proposal | None:
        """A further point of the region, while a local step is pending."""
        near, local, overall, limits = self._models(step)
        predictor, turn = overall if self.local_handicap > 0 else local, self.n_companions
        self.n_companions += 1
        return thompson_point(step, near, predictor, limits, turn)

    def _models(self, step: Step) -> tuple[Neighbourhood, Predictor, Predictor, list[Limit]]:
        """The runs near the centre, the local and the global objective, and the constraints."""
        table, problem, centre = step.table, step.table.problem, self.point(step.table)
        reach = _REACH * self.radius * np.sqrt(len(centre)) if self.is_rugged else np.inf
        near = Neighbourhood(step.models, centre, self.radius, reach)
        hold, self.fitted_at = self.fitted_at == len(table) and bool(step.pending), len(table)
        local, *constraints = (near.predictor(k, step.rng, hold) for k in range(problem.n_outputs))
        limits = limits_of(constraints, problem.n_constraints, problem.equality_tol)
        return near, local, step.models.predictor(0), limits

    def _step(self, step: Step, row: int) -> Proposal | None:
        near, local, overall, limits = self._models(step)
        table, centre, y = step.table, near.centre, float(step.table.outputs[row, 0])
        predictor = overall if self.local_handicap > 0 else local
        u = constrained_minimum(predictor, limits, step, centre, self.radius)
        if row != table.ranking[0] and self.is_near_finished(table, u, _SAME_OPTIMUM):
            return None

        before, after = predictor.mean(ends := np.array([centre, u]))
        gain = float(predictor.output(before) - predictor.output(after))
        behind = y - table.outputs[table.ranking[0], 0]
        depth = max(table.scales[0], float(np.median(step.models.outputs[:EARLY_RUNS, 0])) - y)
        tolerance = _CHEAP_TOLERANCE if step.is_rough else _TOLERANCE
        negligible = gain < max(tolerance * depth, _HOPELESS * behind)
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
            # Lengthen the step if its gain is under two std. An error that both ends share cancels.
            (first, shared), (_, second) = predictor.covariance(ends)
            if first + second - 2 * shared > max(before - after, 0) ** 2 / 4:
                u = self._lengthened(step, predictor, centre, u)
        notes = LocalNotes(y, y - max(gain, 0), local.prediction(u), overall.prediction(u))
        return Proposal(u, "local", (notes,)) if step.domain.is_new(u) else None

    def _probe(
        self, step: Step, near: Neighbourhood, local: Predictor, u: Array, y: float
    ) -> Array:
        """A last point before the search ends: the most expected improvement near `u`."""
        d = near.offsets.shape[1]
        spacing = np.linalg.norm(near.offsets[min(d + 1, len(near.offsets) - 1)])
        shares = np.exp(step.rng.uniform(-_PROBE_LOG_RANGE, 0, (_PROBES, 1)))
        sizes = np.clip(spacing, _LEAST_PROBE, self.radius) * shares
        moves = sizes * step.rng.standard_normal((_PROBES, d)) / np.sqrt(d)
        U = np.vstack([u, moved(step, u, moves)])
        score = partial(log_improvement, local, float(local.latent(y)))
        found = maximize(score, step, U, only_new=False)
        return found.u if found else u

    def _lengthened(self, step: Step, predictor: Predictor, centre: Array, u: Array) -> Array:
        """A longer step in about the same direction: a short one would not improve the model."""
        d = len(step.space.numbers)
        heading, turns = (u - centre)[:d], step.rng.standard_normal((_TURNS, d))
        sizes = step.rng.uniform(0, _LARGEST_TURN, (_TURNS, 1))
        turns *= sizes / np.linalg.norm(turns, axis=1, keepdims=True)
        moves = heading / (np.linalg.norm(heading) + 1e-300) + turns
        moves *= _SHORTEST * self.radius / np.abs(moves).max(axis=1, keepdims=True)
        U, score = moved(step, centre, moves), partial(lower_bound, predictor, _N_STD)
        found = maximize(score, step, U, clearance=SPACING, only_new=False)
        return found.u if found else u
