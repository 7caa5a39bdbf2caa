"""The predictors of a study's outputs and failures, for its present runs."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, fit_values
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Problem, Table
from sklearn_surrogates.optimize._surrogates.forecast import (
    Forecast,
    Limit,
    cautious_front,
    expected_front,
    limits_of,
)
from sklearn_surrogates.optimize._surrogates.memory import Memory
from sklearn_surrogates.optimize._surrogates.modeller import Modeller
from sklearn_surrogates.optimize._surrogates.predictor import Predictor, ProcessPredictor
from sklearn_surrogates.optimize._surrogates.rows import (
    box_of,
    is_on_floor,
    model_rows,
    overflow_safe,
    thinned,
    winsorized_outputs,
)

# The model of the labels "failed" and "did not". They jump, so its correlation is rough, and its
# nugget absorbs an isolated crash.
_OF_LABELS = ModelSpec("matern32", effects=False).without_warps()
_LABEL_OPTIONS = FitOptions(steps=8)
# A point whose label is predicted above this is expected to fail. Under a half leaves a margin.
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
    _predictors: dict[str, Predictor] = field(default_factory=dict)
    _levels: dict[int, "Models"] = field(default_factory=dict)

    @classmethod
    def like(cls, models: "Models") -> Self:
        """Models of this kind, of the same runs."""
        return cls(models.table, models.modeller, models.noisy, models.memory, models.trust_ratios)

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

    def of_true_runs(self) -> "Models":
        """With `costs`, those of the highest fidelity alone; else these."""
        costs = self.problem.costs
        return self if costs is None else self.at_level(len(costs) - 1)

    @property
    def problem(self) -> Problem:
        return self.table.problem

    @cached_property
    def rows(self) -> Array:
        return model_rows(self.table, self.noisy)

    @cached_property
    def outputs(self) -> Array:
        """The signed outputs of `rows`, winsorized."""
        return winsorized_outputs(self.table, self.rows)

    @cached_property
    def ranking(self) -> Array:
        """The table's ranking; under noise, with the feasible runs in the order of the model."""
        table = self.table
        if not self.noisy:
            return table.ranking
        rows = table.ranking[np.isin(table.ranking, self.rows)]
        if n := table.feasible[rows].sum():
            rows[:n] = rows[np.argsort(self.predictor(0).mean(table.U[rows[:n]]), kind="stable")]
        return rows

    @property
    def is_flat(self) -> bool:
        """Whether no output has varied yet, which leaves a model nothing to go on."""
        return bool(np.ptp(self.outputs, axis=0).max() == 0)

    def model(self, name: str, y: Array, k: int | None = None, sign: float = 1.0) -> Predictor:
        """The predictor of the signed values `y` at `rows`: those of output `k`, if it is given."""
        if name not in self._predictors:
            data = self.modeller.training_data(self.table, self.rows, sign * y, k)
            modeller = self.modeller.unwarped() if is_on_floor(self.table, k) else self.modeller
            # Expecting noise from an exact simulation was measured to cost its search digits.
            scatters = self.noisy or self.memory.had_candidates
            fitted = modeller.fit(
                name, data, self.memory, self.trust_ratios, expects_noise=scatters
            )
            self._predictors[name] = self.modeller.predictor(fitted, data, sign)
        return self._predictors[name]

    def predictor(self, k: int) -> Predictor:
        return self.model(str(k), self.outputs[:, k], k, self.problem.output_signs[k])

    def of_rows(self, name: str, rows: Array, y: Array, k: int) -> Predictor:
        """The surrogate of the signed values `y` of output k at `rows` alone, for their box."""
        modeller, sign, U = self.modeller, self.problem.output_signs[k], self.table.U[rows]
        data = modeller.training_data(self.table, rows, sign * y, k)
        low, span = box_of(U[:, : len(self.problem.space.numbers)])
        corners = np.tile(U[0], (2, 1))
        corners[:, : len(low)] = low, low + span
        fitted = modeller.fit(name, data, self.memory, self.trust_ratios, corners)
        return modeller.predictor(fitted, data, sign)

    def limits(self, constraint_model: str = "each") -> list[Limit]:
        problem = self.problem
        if constraint_model == "max_violation" and problem.n_outputs > problem.n_objectives:
            scales = self.table.scales[problem.n_objectives :]
            worst = (problem.excess(self.outputs) / scales).max(axis=1)
            return limits_of([self.model("max_violation", worst)], 1, 0.0)
        predictors = [self.predictor(k) for k in range(problem.n_objectives, problem.n_outputs)]
        return limits_of(predictors, problem.n_constraints, problem.equality_tol)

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
        process = fit_values(labels, _OF_LABELS, _LABEL_OPTIONS, np.random.default_rng(0))
        predictor = ProcessPredictor(process, np.asarray, np.eye(len(centre)))
        return [Limit(predictor, -np.inf, _MOST_LABEL, is_hard=True)]

    def imputed(self, predictor: Predictor, pending: Array) -> Predictor:
        """`predictor`, conditioned on its own mean at the pending points (Kriging believer)."""
        if not len(pending):
            return predictor
        return predictor.conditioned(pending, predictor.mean(pending), self.noisy)

    def _with_failures(self, predictor: Predictor) -> Predictor:
        """`predictor` with a pessimistic value at each failed point (Forrester, section 5)."""
        table = self.table
        if not table.failed.any():
            return predictor
        centre = table.U[table.ranking[0]]
        U = table.U[thinned(table.U, np.flatnonzero(table.failed), centre, _MOST_IMPUTED)]
        mean, std = predictor.moments(U)
        return predictor.conditioned(U, mean + np.minimum(std**2 / predictor.spread, std))

    def forecast(
        self, pending: Array, constraint_model: str = "each", incumbents: Array | None = None
    ) -> Forecast:
        """`incumbents`, if given, replace the runs as the points that a new one must beat."""
        table, m = self.table, self.problem.n_objectives
        predictors, limits = [self.predictor(k) for k in range(m)], self.limits(constraint_model)
        if incumbents is not None:
            front = cautious_front(predictors, limits, incumbents)
        elif self.noisy:
            U = self.table.U[self.rows[table.eligible[self.rows]]]
            front = expected_front(predictors, limits, U)
        else:
            told = overflow_safe(table.outputs[table.front])
            front = np.column_stack([b.latent(told[:, k]) for k, b in enumerate(predictors)])
        if not len(front) and not limits:
            # Every run so far lies outside the bounds, so the median serves as the incumbent.
            medians = np.median(self.outputs, axis=0)
            front = np.array([[b.latent(y) for b, y in zip(predictors, medians)]])
        if len(front) and incumbents is None:
            front = np.vstack([front, expected_front(predictors, limits, pending)])
        limits = [Limit(self.imputed(one.predictor, pending), one.low, one.high) for one in limits]
        objectives = [
            self.imputed(self._with_failures(predictor), pending) for predictor in predictors
        ]
        return Forecast(objectives, limits + self.failure_limits, front)
