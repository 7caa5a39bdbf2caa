"""What a strategy is handed for one point, and what it hands back."""

from dataclasses import dataclass, replace
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Forecast, Memory, Models
from sklearn_surrogates.optimize._space import Space
from sklearn_surrogates.optimize._step.room import Room
from sklearn_surrogates.optimize._study import Asked, Record, Table, plain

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

    def asked(self, space: Space, number: int) -> Asked:
        notes = {key: value for record in self.notes for key, value in plain(record).items()}
        values = space.from_unit(np.nan_to_num(self.u)[None])[0]
        return Asked(number, values, {"step": self.kind} | notes)


@dataclass(frozen=True)
class Step(Generic[M]):
    table: Table
    space: Space
    models: Models
    room: Room
    memory: M
    rng: np.random.Generator
    # The kind of step that chose each of the room's pending points.
    pending_kinds: list[str]

    def seeded(self, seed: list[int]) -> Self:
        rng = np.random.default_rng(seed)
        return replace(self, rng=rng, room=replace(self.room, rng=rng))

    def with_pending(self, point: Asked) -> Self:
        pending = np.vstack([self.room.pending, self.space.to_unit(point.values[None])])
        kinds = [*self.pending_kinds, point.notes["step"]]
        return replace(self, room=replace(self.room, pending=pending), pending_kinds=kinds)

    def forecast(self, constraint_model: str = "each") -> Forecast:
        return self.models.forecast(self.room.pending, constraint_model)

    def prediction(self, u: Array) -> Prediction:
        """What the trust ratio of a refit policy will compare the outcome with."""
        best = self.table.outputs[self.table.ranking[0], 0]
        return Prediction(self.models.belief(0).prediction(u), best)

    def fill_space(self, kind: str = "space-filling") -> Proposal:
        return Proposal(self.room.far_point(), kind)
