"""What is simulated, and each ask and run of it."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.checks import check_count
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.measurement import Measurement
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.told.goal import Goal, Side

# Beyond these, one ask takes minutes.
_MOST_COLUMNS, _MOST_CONSTRAINTS = 1000, 1000
_NO_NAMES = OutputNames()


def objective_signs(maximize: bool | Sequence[bool], n_objectives: int) -> Array:
    flags = np.asarray(maximize)
    if flags.dtype.kind not in "bi" or flags.shape not in ((), (n_objectives,)):
        raise ValueError(f"maximize must be a bool, or one for each objective; got {maximize!r}.")
    return np.where(np.broadcast_to(flags, n_objectives), -1.0, 1.0)


@stored("study_problem")
@dataclass(frozen=True)
class Problem:
    """What is simulated. Outputs are ordered: objectives, inequalities, equalities."""

    space: Space
    signs: Array  # (n_objectives,): -1 for one that is maximized
    n_constraints: int
    n_equalities: int
    # With a goal, a table's problem has one for each column: see `sized_by`.
    constraint_tol: float | Array
    equality_tol: float | Array
    # With one, each run is told as a curve, and its objective is the misfit.
    measurement: Measurement | None = None
    costs: Array | None = None  # of a run at each fidelity, if the optimizer is to choose
    # Whether y is wanted for itself. It may then be a curve, which its largest value stands for.
    is_survey: bool = False
    names: OutputNames = _NO_NAMES
    # With one, runs are told as named outputs, from which the columns follow.
    goal: Goal | None = None

    def __post_init__(self) -> None:
        check_count("n_constraints", self.n_constraints)
        check_count("n_equalities", self.n_equalities)
        remedy = "Return the largest of each group of constraints instead."
        check_size("constraints", self.n_constraints + self.n_equalities, _MOST_CONSTRAINTS, remedy)
        remedy = "Fix those that matter least, or describe the design by fewer."
        check_size("variables and choices", self.space.n_columns, _MOST_COLUMNS, remedy)

    def with_goal(self, goal: Goal | None) -> "Problem":
        """With the columns that `goal` makes of named outputs."""
        if goal is None:
            return self
        if self.n_constraints or self.n_equalities:
            raise ValueError(
                "With objective= and limits=, the study counts its constraints itself. Leave "
                "n_constraints and n_equalities out, and give each output's range in limits."
            )
        is_curve = self.is_survey or self.measurement is not None
        if len(goal.objective) != self.n_objectives and not is_curve:
            raise ValueError(
                f"objective has the names {goal.objective}, but this optimizer takes "
                f"{self.n_objectives}. MultiObjectiveEGO takes two or more, and the others one."
            )
        labels, h = list(map(str, goal.sides)), goal.n_equalities
        g, y = len(labels) - h, goal.objective if len(goal.objective) == self.n_objectives else None
        names = OutputNames(y, labels[:g] or None, labels[g:] or None)
        return replace(self, n_constraints=g, n_equalities=h, names=names, goal=goal)

    @property
    def sides(self) -> list[Side]:
        """The output and the end of a limit behind each constraint column; none without a goal."""
        return [] if self.goal is None else self.goal.sides

    def sized_by(self, runs: Sequence["Run"]) -> "Problem":
        """With tolerances that are shares of each limited output's size, whatever its units."""
        if not self.sides:
            return self
        rows = [run.outputs[self.n_objectives :] for run in runs if not run.cause]
        columns = np.reshape(rows, (len(rows), len(self.sides))).T
        units = np.array([side.tolerance_unit(one) for side, one in zip(self.sides, columns)])
        g, h = np.split(units, [self.n_constraints])
        return replace(
            self, constraint_tol=self.constraint_tol * g, equality_tol=self.equality_tol * h
        )

    @property
    def n_objectives(self) -> int:
        return len(self.signs)

    @property
    def n_outputs(self) -> int:
        return self.n_objectives + self.n_constraints + self.n_equalities

    @property
    def counts(self) -> dict[str, int]:
        """Of each kind of output, by its argument of `tell`."""
        g, h = self.n_constraints, self.n_equalities
        return {"y": self.n_objectives, "constraints": g, "equalities": h}

    @property
    def output_signs(self) -> Array:
        return np.concatenate([self.signs, np.ones(self.n_constraints + self.n_equalities)])

    def cost(self, fidelities: Iterable[int | None]) -> float:
        """Of runs at these levels, with None for the highest. Without costs, each costs 1."""
        costs = self.costs
        return math.fsum(1 if costs is None else costs[-1 if f is None else f] for f in fidelities)

    def split(self, outputs: Array) -> list[Array]:
        ends = [self.n_objectives, self.n_objectives + self.n_constraints]
        return np.split(outputs, ends, axis=-1)

    def excess(self, outputs: Array) -> Array:
        """By how much each constraint misses its tolerance; negative if it is met."""
        _, g, h = self.split(outputs)
        return np.concatenate([g - self.constraint_tol, np.abs(h) - self.equality_tol], axis=-1)


@stored("asked")
@dataclass(frozen=True)
class Asked:
    number: int
    values: Array
    notes: Plain
    fidelity: int | None = None


@stored("run")
@dataclass(frozen=True)
class Run:
    values: Array
    outputs: Array  # as told, or as the goal makes them of `named`
    gradients: Array | None = None  # (n_outputs, variables), NaN where not told
    fidelity: int | None = None
    cause: str = ""  # why it failed; empty if it did not
    asked: int | None = None  # the number of the ask that it answers
    notes: Plain = field(default_factory=dict)
    admissible: bool = True  # inside the bounds and the known constraints
    curve: Array | None = None
    extras: Plain | None = None
    noise_variance: Array | None = None  # (n_outputs,), NaN where not told
    discarded: bool = False
    identity: str = ""  # what the journal calls it; given when it is stored
    unmeasured: dict[str, Array] | None = None  # a calibration's outputs beside the curve
    named: Plain | None = None  # with a goal: what was told, as `told.named` keeps it
    execution: Plain | None = None  # with a workdir: its folder, when it started, and its seconds
