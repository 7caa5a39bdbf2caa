"""What a strategy is handed for one point, and what it hands back."""

from dataclasses import dataclass, replace
from typing import Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._step.domain import Domain
from sklearn_surrogates.optimize._study import Asked, Budget, Record, Table, plain
from sklearn_surrogates.optimize._surrogates import Forecast, Memory, Models

M = TypeVar("M", bound=Memory)


@dataclass
class Prediction(Record):
    """The signed objective that a step expects, and the one that it has to beat."""

    predicted: float
    incumbent: float
    expected_improvement: float | None = None


class Proposal(NamedTuple):
    """A unit point, the kind of step for the history, and what to remember with the run."""

    u: Array
    kind: str
    notes: tuple[Record, ...] = ()


@dataclass(frozen=True)
class Step(Generic[M]):
    table: Table
    space: Space
    models: Models
    domain: Domain
    memory: M
    rng: np.random.Generator
    pending: list[Asked]
    budget: Budget
    # Whether the function is a cheap fidelity, whose optimum is not worth finding precisely.
    is_rough: bool = False

    @property
    def pending_kinds(self) -> list[str]:
        return [point.notes.get("step", "") for point in self.pending]

    def at_level(self, level: int) -> Self:
        """The step of a study of one fidelity alone."""
        models: Any = self.models.at_level(level)
        rows = [i for i, point in enumerate(self.pending) if point.fidelity == level]
        domain = replace(self.domain, table=models.table, pending=self.domain.pending[rows])
        parts = {"table": models.table, "models": models, "memory": models.memory}
        return replace(self, domain=domain, pending=[self.pending[i] for i in rows], **parts)

    def seeded(self, seed: list[int]) -> Self:
        rng = np.random.default_rng(seed)
        return replace(self, rng=rng, domain=replace(self.domain, rng=rng))

    def with_pending(self, point: Asked) -> Self:
        pending = np.vstack([self.domain.pending, self.space.to_unit(point.values[None])])
        return replace(
            self, domain=replace(self.domain, pending=pending), pending=[*self.pending, point]
        )

    def forecast(self, constraint_model: str = "each") -> Forecast:
        incumbents = self.domain.incumbents(self.table.U[self.models.rows])
        return self.models.forecast(self.domain.pending, constraint_model, incumbents)

    def prediction(self, u: Array) -> Prediction:
        """What the trust ratio of a refit policy will compare the outcome with."""
        best = self.table.outputs[self.table.ranking[0], 0]
        return Prediction(self.models.predictor(0).prediction(u), best)

    def fill_space(self, kind: str = "space-filling") -> Proposal:
        return Proposal(self.domain.far_point(), kind)

    def asked(self, proposal: Proposal | None, number: int, fidelity: int | None = None) -> Asked:
        """The proposal, or a space-filling point if it is not new or not allowed."""
        u, kind, records = proposal or self.fill_space()
        if (values := self.domain.values_near(np.nan_to_num(u))) is None:
            if proposal:
                return self.asked(None, number, fidelity)
            values = self.space.from_unit(u[None])[0]
        notes = {key: value for record in records for key, value in plain(record).items()}
        return Asked(number, values, {"step": kind} | notes, fidelity)
