"""The models of the runs as they stand."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sklearn_surrogates._gp import Observations, Settings, fit_values
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._beliefs.belief import Belief, ProcessBelief
from sklearn_surrogates.optimize._beliefs.forecast import (
    Forecast,
    Limit,
    cautious_front,
    expected_front,
    limits_of,
)
from sklearn_surrogates.optimize._beliefs.memory import Memory
from sklearn_surrogates.optimize._beliefs.modeller import Modeller
from sklearn_surrogates.optimize._beliefs.rows import (
    is_on_floor,
    model_rows,
    tamed_outputs,
    thinned,
)
from sklearn_surrogates.optimize._study import Problem, Table

# Labels jump, so the correlation is rough; their noise lets a stray crash be just that.
_OF_LABELS = Settings("matern32", effects=False, steps=8).without_warps()
# A point whose label is predicted above this is expected to fail: under a half, to keep clear.
_MOST_LABEL = 0.3
# Failed runs beyond these numbers add little but time, as labels and as imputed values.
_MOST_LABELLED, _MOST_IMPUTED = 100, 50


@dataclass(eq=False)
class Models:
    """Each is fitted when it is first needed, and serves every ask until the next tell."""

    table: Table
    modeller: Modeller
    noisy: bool
    memory: Memory
    trust_ratios: Array
    _beliefs: dict[str, Belief] = field(default_factory=dict)
    _levels: dict[int, "Models"] = field(default_factory=dict)

    def at_level(self, level: int) -> "Models":
        """Of the runs of one fidelity alone."""
        if level not in self._levels:
            memory = self.memory.levels.setdefault(str(level), type(self.memory)())
            table, ratios = (
                self.table.at_level(level),
                self.trust_ratios[self.table.fidelity == level],
            )
            self._levels[level] = Models(table, self.modeller, self.noisy, memory, ratios)
        return self._levels[level]

    @property
    def problem(self) -> Problem:
        return self.table.problem

    @cached_property
    def rows(self) -> Array:
        return model_rows(self.table, self.noisy)

    @cached_property
    def outputs(self) -> Array:
        """The signed outputs of `rows`, without outliers."""
        return tamed_outputs(self.table, self.rows)

    @cached_property
    def ranking(self) -> Array:
        """The table's ranking; under noise, with the feasible runs in the order of the model."""
        table = self.table
        if not self.noisy:
            return table.ranking
        rows = table.ranking[np.isin(table.ranking, self.rows)]
        if n := table.feasible[rows].sum():
            rows[:n] = rows[np.argsort(self.belief(0).mean(table.U[rows[:n]]), kind="stable")]
        return rows

    @property
    def is_flat(self) -> bool:
        """Whether no output has varied yet, which leaves a model nothing to go on."""
        return bool(np.ptp(self.outputs, axis=0).max() == 0)

    def model(self, name: str, y: Array, k: int | None = None, sign: float = 1.0) -> Belief:
        """The belief about signed values `y` at `rows`; they are those of output `k`, if given."""
        if name not in self._beliefs:
            data = self.modeller.training_data(self.table, self.rows, sign * y, k)
            modeller = self.modeller.unwarped() if is_on_floor(self.table, k) else self.modeller
            fitted = modeller.fit(name, data, self.memory, self.trust_ratios)
            self._beliefs[name] = self.modeller.belief(fitted, data, sign)
        return self._beliefs[name]

    def belief(self, k: int) -> Belief:
        return self.model(str(k), self.outputs[:, k], k, self.problem.output_signs[k])

    def limits(self, constraint_model: str = "each") -> list[Limit]:
        problem = self.problem
        if constraint_model == "max_violation" and problem.n_outputs > problem.n_objectives:
            scales = self.table.scales[problem.n_objectives :]
            worst = (problem.excess(self.outputs) / scales).max(axis=1)
            return limits_of([self.model("max_violation", worst)], 1, 0.0)
        beliefs = [self.belief(k) for k in range(problem.n_objectives, problem.n_outputs)]
        return limits_of(beliefs, problem.n_constraints, problem.equality_tol)

    @cached_property
    def failure_limits(self) -> list[Limit]:
        """The chance that a run fails, as one more constraint."""
        table = self.table
        if not table.failed.any():
            return []
        centre = table.U[table.ranking[0]]
        groups = (np.flatnonzero(table.failed), np.flatnonzero(~table.failed))
        rows = np.concatenate([thinned(table.U, group, centre, _MOST_LABELLED) for group in groups])
        labels = Observations(table.U[rows], 1.0 * table.failed[rows])
        process = fit_values(labels, _OF_LABELS, np.random.default_rng(0))
        belief = ProcessBelief(process, np.asarray, np.eye(len(centre)))
        return [Limit(belief, -np.inf, _MOST_LABEL, firm=True)]

    def believed(self, belief: Belief, pending: Array) -> Belief:
        """`belief`, as if each pending point had come back as predicted."""
        if not len(pending):
            return belief
        return belief.given(pending, belief.mean(pending), self.noisy)

    def _steered(self, belief: Belief) -> Belief:
        """`belief` with a pessimistic value at each failed point (Forrester, section 5)."""
        table = self.table
        if not table.failed.any():
            return belief
        centre = table.U[table.ranking[0]]
        U = table.U[thinned(table.U, np.flatnonzero(table.failed), centre, _MOST_IMPUTED)]
        mean, std = belief.moments(U)
        return belief.given(U, mean + np.minimum(std**2 / belief.spread, std))

    def forecast(
        self, pending: Array, constraint_model: str = "each", rivals: Array | None = None
    ) -> Forecast:
        """`rivals` are the points whose predictions a new one must beat, in place of the runs."""
        table, m = self.table, self.problem.n_objectives
        beliefs, limits = [self.belief(k) for k in range(m)], self.limits(constraint_model)
        if rivals is not None:
            front = cautious_front(beliefs, limits, rivals)
        elif self.noisy:
            U = self.table.U[self.rows[table.eligible[self.rows]]]
            front = expected_front(beliefs, limits, U)
        else:
            told = np.clip(table.outputs[table.front], -1e100, 1e100)
            front = np.column_stack([b.latent(told[:, k]) for k, b in enumerate(beliefs)])
        if not len(front) and not limits:
            # Every run so far lies outside the bounds, so even a middling value would be a gain.
            middling = np.median(self.outputs, axis=0)
            front = np.array([[b.latent(y) for b, y in zip(beliefs, middling)]])
        if len(front) and rivals is None:
            front = np.vstack([front, expected_front(beliefs, limits, pending)])
        limits = [Limit(self.believed(one.belief, pending), one.low, one.high) for one in limits]
        objectives = [self.believed(self._steered(belief), pending) for belief in beliefs]
        return Forecast(objectives, limits + self.failure_limits, front)
