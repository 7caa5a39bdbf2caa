"""What a strategy has at hand when it proposes a point."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize import _modelling as modelling
from sklearn_surrogates.optimize._beliefs import Belief
from sklearn_surrogates.optimize._failures import failure_belief
from sklearn_surrogates.optimize._forecast import Forecast, Limit, expected_front, limits_of
from sklearn_surrogates.optimize._history import Notes, Table
from sklearn_surrogates.optimize._region import MOST_LISTED, Region

# On the unit cube, points nearer than this count as the same.
SPACING = 1e-7


class SpaceExhausted(RuntimeError):
    """``ask`` has no new point left to give: a finite design space is used up.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, Integer, SpaceExhausted
    >>> try:
    ...     EGO({"blades": Integer(2, 4)}).ask(5)
    ... except SpaceExhausted:
    ...     print("only three designs")
    only three designs
    """


class Proposal(NamedTuple):
    u: Array
    notes: Notes


@dataclass
class Design:
    size: int
    U: Array
    clearance: Array
    n_pending: int


class Step:
    """The runs as they stand, and their models. It serves every ask until the next tell."""

    def __init__(
        self, table: Table, region: Region, modeller: modelling.Modeller, noisy: bool
    ) -> None:
        self.table, self.region, self.modeller, self.noisy = table, region, modeller, noisy
        self.problem, self.space = table.problem, table.problem.space
        self._beliefs: dict[str, Belief] = {}
        self.design: Design | None = None
        # Set anew for each point.
        self.state: dict[str, Any] = {}
        self.pending = np.empty((0, self.space.n_columns))
        self.pending_notes: list[Notes] = []
        self.rng = np.random.default_rng(0)
        self.trust_ratios = np.empty(0)

    @cached_property
    def rows(self) -> Array:
        return modelling.model_rows(self.table, self.noisy)

    @cached_property
    def outputs(self) -> Array:
        """The signed outputs of `rows`, without outliers."""
        return modelling.tamed_outputs(self.table, self.rows)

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
            fitted = self.modeller.fit(name, data, self.state, len(self.table), self.trust_ratios)
            self._beliefs[name] = self.modeller.belief(fitted, data, sign)
        return self._beliefs[name]

    def count_search(self, n_evaluations: int) -> None:
        modelling.count(self.state, len(self.table), n_evaluations)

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
        rows = np.concatenate([modelling.thinned(table.U, group, centre, 100) for group in groups])
        return [Limit(failure_belief(table.U[rows], table.failed[rows]), -np.inf, 0.3, firm=True)]

    def believed(self, belief: Belief) -> Belief:
        """`belief`, as if each pending point had come back as predicted."""
        if not len(self.pending):
            return belief
        return belief.given(self.pending, belief.mean(self.pending), self.noisy)

    def _steered(self, belief: Belief) -> Belief:
        """`belief` with a pessimistic value at each failed point (Forrester, section 5)."""
        table = self.table
        if not table.failed.any():
            return belief
        centre = table.U[table.ranking[0]]
        U = table.U[modelling.thinned(table.U, np.flatnonzero(table.failed), centre, 50)]
        mean, std = belief.moments(U)
        return belief.given(U, mean + np.minimum(std**2 / belief.spread, std))

    def forecast(self, constraint_model: str = "each") -> Forecast:
        table, m = self.table, self.problem.n_objectives
        beliefs, limits = [self.belief(k) for k in range(m)], self.limits(constraint_model)
        if self.noisy:
            U = self.table.U[self.rows[table.eligible[self.rows]]]
            front = expected_front(beliefs, limits, U)
        else:
            told = np.clip(table.outputs[table.front], -1e100, 1e100)
            front = np.column_stack([b.latent(told[:, k]) for k, b in enumerate(beliefs)])
        if not len(front) and not limits:
            # Every run so far lies outside the bounds, so even a middling value would be a gain.
            middling = np.median(self.outputs, axis=0)
            front = np.array([[b.latent(y) for b, y in zip(beliefs, middling)]])
        if len(front):
            front = np.vstack([front, expected_front(beliefs, limits, self.pending)])
        limits = [Limit(self.believed(one.belief), one.low, one.high) for one in limits]
        objectives = [self.believed(self._steered(belief)) for belief in beliefs]
        return Forecast(objectives, limits + self.failure_limits, front)

    def clearance(self, U: Array) -> Array:
        """The distance from each row of U to the nearest run or pending point."""
        known = np.vstack([self.table.U[self.table.taken], self.pending])
        if len(known) > 2000:
            # Exact for every point would be slow, and filling space needs no such care.
            known = np.vstack([known[self.rng.choice(len(known), 2000)], self.pending])
        return cdist(U, known).min(axis=1, initial=np.inf)

    def is_new(self, u: Array) -> bool:
        told = self.table.U[self.table.taken & (self.table.failed | (not self.noisy))]
        known = np.vstack([told, self.pending])
        apart = np.abs(known - u) > SPACING
        apart[:, self.space.integers] = known[:, self.space.integers] != u[self.space.integers]
        return bool(apart.any(axis=1).all())

    def first_new(self, U: Array) -> Array | None:
        return next((u for u in U if self.is_new(u)), None)

    def fill_space(self) -> Array:
        """An allowed point far from all others."""
        for size in (300, 3000, None):
            if size is None and self.space.size > MOST_LISTED:
                break
            U = self.region.listed if size is None else self.region.sample(size, self.rng)
            if (u := self.first_new(U[np.argsort(-self.clearance(U))])) is not None:
                return u
        raise SpaceExhausted(
            "Every point of the design space is told or pending. Ask for fewer points, or stop and "
            "read result()."
        )
