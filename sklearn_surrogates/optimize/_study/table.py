"""The runs of a study as arrays."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study.penalties import penalized
from sklearn_surrogates.optimize._study.runs import Problem, Run

# Runs without a gain before a search has stalled: enough to try a few other basins.
_LEAST_PATIENCE, _PATIENCE_PER_VARIABLE = 20, 5
# About this many first runs are a spread-out design, and show the typical values.
EARLY_RUNS = 10
# A known std under this share of an output's spread is no reason to search as for noise.
_NEGLIGIBLE = 1e-4
# A run may owe this many std of its value to luck.
LUCK = 2.0


def pareto_rows(Y: Array) -> Array:
    """Indices of the rows that no other dominates, by rising first objective; no repeats."""
    rows, front = np.lexsort(Y.T[::-1]), []
    if Y.shape[1] == 2 and len(Y):
        return rows[np.r_[True, Y[rows[1:], 1] < np.minimum.accumulate(Y[rows[:-1], 1])]]
    while len(rows):
        front.append(rows[0])
        rows = rows[(Y[rows] < Y[rows[0]]).any(axis=1)]
    return np.array(front, dtype=int)


class Table:
    """The runs that count, as arrays, with every objective signed to be minimized.

    `told` has the discarded runs too, as the history does.
    """

    def __init__(
        self,
        problem: Problem,
        runs: list[Run],
        is_level: bool = False,
        told: list[Run] | None = None,
    ) -> None:
        self.is_level = is_level  # whether these are the runs of one fidelity among several
        self.problem, self.runs, n = problem, list(runs), len(runs)
        space, self.told = problem.space, self.runs if told is None else told
        self.values = np.reshape([run.values for run in runs], (n, len(space.names)))
        self.U = space.to_unit(self.values)
        unsigned = np.reshape([run.outputs for run in runs], (n, problem.n_outputs))
        self.outputs = unsigned * problem.output_signs
        self.failed = np.array([bool(run.cause) for run in runs], dtype=bool)
        # A run told without a fidelity is of the highest, which is at least 1.
        levels = [1 if r.fidelity is None else r.fidelity for r in runs if not r.cause]
        highest = max(levels, default=1) if problem.costs is None else len(problem.costs) - 1
        self.fidelity = np.array([highest if r.fidelity is None else r.fidelity for r in runs], int)
        self.top = self.fidelity >= highest
        # U has no column for a variable with equal bounds, and misplaces a run that differs in one.
        self._placed = ((self.values == space.low) | (space.low < space.high)).all(axis=1)
        # Points not to ask again, and those that the strategy chose after its initial design.
        was_asked = np.array([run.asked is not None for run in runs], dtype=bool)
        self.taken = (self.top | was_asked) & self._placed
        steps = [run.notes.get("step", "initial") for run in runs]
        self.proposed = np.array([step != "initial" for step in steps], dtype=bool)
        admissible = np.array([run.admissible for run in runs], dtype=bool)
        met = (problem.excess(self.outputs) <= 0).all(axis=1)
        # The history shows the runs as told; the search takes a penalty for the failure it means.
        self.told_failed, self.told_feasible = (
            self.failed,
            self.top & ~self.failed & admissible & met,
        )
        self.failed = self.failed if problem.is_survey else self.failed | self._penalized()
        self.good = self.top & ~self.failed
        self.eligible, self.feasible = self.good & admissible, self.good & self.told_feasible

    def _penalized(self) -> Array:
        m, found = self.problem.n_objectives, np.zeros(len(self), dtype=bool)
        y, g, h = self.problem.split(self.outputs)
        feasible = np.flatnonzero(self.told_feasible)
        # A plateau among the best runs, or in a constraint, is more often real.
        is_best = np.isin(np.arange(len(self)), feasible[pareto_rows(y[feasible])])
        for level in np.unique(self.fidelity):
            rows = np.flatnonzero(~self.told_failed & (self.fidelity == level))
            for k, column in enumerate(np.hstack([y, g, np.abs(h)])[rows].T):
                found[rows] |= penalized(column, ~self.proposed[rows], is_best[rows] | (k >= m))
        return np.zeros_like(found) if found[self.top & ~self.told_failed].all() else found

    def __len__(self) -> int:
        return len(self.runs)

    @cached_property
    def gradients(self) -> Array | None:
        """(n, n_outputs, variables) as told, or None if none was."""
        if all(run.gradients is None for run in self.runs):
            return None
        blank = np.full((self.problem.n_outputs, self.values.shape[1]), np.nan)
        return np.array([blank if run.gradients is None else run.gradients for run in self.runs])

    @cached_property
    def noise(self) -> Array:
        """The known variance (n, n_outputs) of each output; zero where none was told."""
        noise = np.zeros(self.outputs.shape)
        for row, run in enumerate(self.runs):
            if run.noise_variance is not None and not run.cause:
                noise[row] = np.nan_to_num(run.noise_variance)
        return noise

    @cached_property
    def is_noisy(self) -> bool:
        return bool(self.noise.any() and (np.sqrt(self.noise) > _NEGLIGIBLE * self.scales).any())

    @cached_property
    def cautious(self) -> Array:
        """The outputs, with each objective as bad as its known noise allows."""
        is_objective = np.arange(self.problem.n_outputs) < self.problem.n_objectives
        return self.outputs + LUCK * is_objective * np.sqrt(self.noise)

    def unit_gradients(self) -> Array | None:
        """Of the signed outputs, by the unit numbers."""
        if self.gradients is None:
            return None
        signed = self.gradients * self.problem.output_signs[:, None]
        return self.problem.space.unit_gradients(self.values, signed)

    @cached_property
    def scales(self) -> Array:
        """A typical spread of each output that neither outliers nor a converged cluster distort."""
        outputs = self.outputs[self.good]
        if not len(outputs):
            return np.ones(self.problem.n_outputs)
        early = outputs[: max(EARLY_RUNS, 2 * len(self.problem.space.free) + 2)]
        # With costs, the true runs after the design gather at the optimum at once.
        gathers = self.is_level or self.problem.costs is not None
        if gathers and len(design := self.outputs[self.good & ~self.proposed]) > 1:
            early = design
        centre = np.median(early, axis=0)
        typical = np.maximum(*(np.median(np.abs(y - centre), axis=0) for y in (early, outputs)))
        # Where most values are equal, the least difference is the one that is no outlier.
        offsets = np.abs(outputs - centre)
        least = np.where(offsets > 0, offsets, np.inf).min(axis=0)
        return np.where(typical > 0, typical, np.where(np.isfinite(least), least, 1.0))

    @cached_property
    def violation(self) -> Array:
        """The scaled sum of each run's constraint violations."""
        excess = np.maximum(self.problem.excess(self.outputs), 0)
        return np.minimum(excess, 1e150) @ (1 / self.scales[self.problem.n_objectives :])

    @cached_property
    def ranking(self) -> Array:
        """Rows that did not fail, best first: feasible ones by objective, then by violation."""
        rows = np.flatnonzero(self.good)
        return rows[
            np.lexsort((self.cautious[rows, 0], self.violation[rows], ~self.eligible[rows]))
        ]

    @cached_property
    def rank(self) -> Array:
        """Each row's place in the ranking, with the others after all of those."""
        rank = np.full(len(self), len(self))
        rank[self.ranking] = np.arange(len(self.ranking))
        return rank

    @cached_property
    def front(self) -> Array:
        rows = np.flatnonzero(self.feasible)
        return rows[pareto_rows(self.cautious[rows, : self.problem.n_objectives])]

    def well_placed(self, rows: Array) -> Array:
        """Those of `rows` that U places rightly; all of them, if it places none."""
        return rows[self._placed[rows]] if self._placed[rows].any() else rows

    def at_level(self, level: int) -> "Table":
        """The runs of one fidelity, as a study of their own."""
        runs = [
            replace(self.runs[i], fidelity=None) for i in np.flatnonzero(self.fidelity == level)
        ]
        return Table(replace(self.problem, costs=None), runs, is_level=True)

    def noted(self, key: str) -> Array:
        """A number that was noted for each run; NaN where it was not."""
        return np.array([run.notes.get(key) for run in self.runs], dtype=float)

    def stalled(self, patience: str | int | None) -> str:
        """The stopping rule of `patience` in words, if it is met."""
        if patience is None or not self.feasible.any():
            return ""
        usual = max(_LEAST_PATIENCE, _PATIENCE_PER_VARIABLE * len(self.problem.space.free))
        runs = usual if isinstance(patience, str) else patience
        # Only runs that the strategy chose count: earlier data is no sign of a stalled search.
        idle = self.proposed[self.front.max() + 1 :].sum()
        return f"no improvement in {runs} runs" if idle >= runs else ""
