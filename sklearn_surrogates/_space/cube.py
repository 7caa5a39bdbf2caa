"""The valid points of a design space, as values and on the unit cube.

A point's *values* are one float for each variable, with a category as its index; the history stores
these. Its *unit* form, which strategies work on, has a column in [0, 1] for each free number and a
one-hot block for each category.

A variable that does not exist at a point takes a filler in both, the same at every such point. So
models and distances need know nothing of conditions.
"""

import math
from copy import copy
from typing import Any, Self

import numpy as np

from sklearn_surrogates._space import conditions
from sklearn_surrogates._space.variables import Categorical, Ordinal, Real, Variable
from sklearn_surrogates._utils.typing import Array

# On the unit cube, points nearer than this count as the same.
SPACING = 1e-7


def _nearest(places: Array, values: Any) -> Any:
    """The index of the nearest of the sorted `places`."""
    return np.searchsorted((places[1:] + places[:-1]) / 2, values)


class Cube:
    """`integers` and `whole` stand for ordinals too. `pins` are values that an ask has fixed."""

    def __init__(self, variables: list[Variable], needs: conditions.Needs) -> None:
        self.variables, self.needs = variables, needs
        self.pins: dict[int, float] = {}
        self._lay_out()

    def _lay_out(self) -> None:
        listed = list(enumerate(self.variables))
        self.choices = {j: list(v.choices) for j, v in listed if isinstance(v, Categorical)}
        self.ordinals = {j: np.array(v.values, float) for j, v in listed if isinstance(v, Ordinal)}
        ends = [
            (0, len(v.choices) - 1) if isinstance(v, Categorical) else (v.low, v.high)
            for v in self.variables
        ]
        self.low, self.high = np.array(ends, dtype=float).T
        self.log = np.array([bool(getattr(v, "log", False)) for v in self.variables])
        self.whole = np.array([not isinstance(v, Real) for v in self.variables])
        # Whole values own the half step on either side, so that the ends get their full share.
        below, above = self.whole / 2, self.whole / 2
        for j in np.flatnonzero(self.whole & self.log).tolist():
            if j not in self.ordinals:
                below[j], above[j] = -np.log1p(-0.5 / self.low[j]), np.log1p(0.5 / self.high[j])
        for j, values in self.ordinals.items():
            gaps = np.diff(self._on_scale(j, values)) if len(values) > 1 else np.ones(1)
            below[j], above[j] = gaps[[0, -1]] / 2
        self.origin = self.scaled(self.low) - below
        self.span = self.scaled(self.high) + above - self.origin
        self.free = np.flatnonzero(self.low < self.high)
        self.numbers = np.array([j for j in self.free if j not in self.choices], dtype=int)

        # Unit columns: the free numbers first, then the blocks.
        self.blocks: dict[int, slice] = {}
        self.n_columns = len(self.numbers)
        for j in sorted(self.choices.keys() & set(self.free)):
            self.blocks[j] = slice(self.n_columns, self.n_columns + len(self.choices[j]))
            self.n_columns = self.blocks[j].stop
        is_open = ~np.isin(self.numbers, list(self.pins))
        self.continuous = np.flatnonzero(is_open & ~self.whole[self.numbers])
        self.integers = np.flatnonzero(is_open & self.whole[self.numbers])
        self.fillers = self._nearest_values(np.full((1, self.n_columns), 0.5))[0]
        sizes = list(map(self.n_values, range(len(self.variables))))
        self.size = conditions.count(self.needs, sizes, self._named_values())

    def n_values(self, j: int) -> float:
        if j in self.pins or self.low[j] == self.high[j]:
            return 1
        if j in self.ordinals:
            return len(self.ordinals[j])
        return int(self.high[j] - self.low[j] + 1) if self.whole[j] else math.inf

    def _named_values(self) -> dict[int, list[float]]:
        """For each parent, the values that a condition names and that it can take."""
        named: dict[int, set[float]] = {}
        for parents in self.needs.values():
            for j, allowed in parents.items():
                usable = (v for v in allowed if self.takes(j, v) and self.pins.get(j, v) == v)
                named.setdefault(j, set()).update(usable)
        return {j: sorted(values) for j, values in named.items()}

    def pinned(self, pins: dict[int, float]) -> Self:
        """A view with the same columns, all of whose valid points have these values."""
        other = copy(self)
        other.pins = pins
        other._lay_out()
        return other

    def scaled(self, values: Array) -> Array:
        """`values` with the logarithm taken of the variables on that scale."""
        return np.where(self.log, np.log(np.where(self.log, values, 1)), values)

    def _on_scale(self, j: int, values: Any) -> Any:
        return np.log(np.maximum(values, 1e-300)) if self.log[j] else values

    @property
    def stops(self) -> Array:
        """Where continuous inputs come to rest, as unit columns (3, k): each bound, and zero."""
        j = self.numbers[self.continuous]
        zero = np.clip(np.where(self.log[j], 0, -self.origin[j] / self.span[j]), 0, 1)
        return np.array([0 * zero, 0 * zero + 1, zero])

    def takes(self, j: int, values: Any) -> Any:
        """Whether these are values of variable j."""
        if j in self.ordinals:
            return np.isin(values, self.ordinals[j])
        inside = (values >= self.low[j]) & (values <= self.high[j])
        return inside & (values == np.round(values)) if self.whole[j] else inside

    def contains(self, values: Array) -> Array:
        return np.all([self.takes(j, column) for j, column in enumerate(values.T)], axis=0)

    def present(self, values: Array) -> Array:
        return conditions.present(self.needs, values)

    def settled(self, values: Array) -> Array:
        """`values` with the filler for each variable that is absent."""
        return np.where(self.present(values), values, self.fillers) if self.needs else values

    def blanked(self, values: Array, blank: float = np.nan) -> Array:
        return np.where(self.present(values), values, blank)

    def movable(self, U: Array) -> Array:
        """Which numbers (n, numbers) exist at each row, and are not pinned."""
        if not (self.needs or self.pins):
            return np.ones((len(U), len(self.numbers)), dtype=bool)
        exists = self.present(self.from_unit(U))[:, self.numbers]
        return exists & ~np.isin(self.numbers, list(self.pins))

    def to_unit(self, values: Array) -> Array:
        j = self.numbers
        columns = [(self.scaled(values)[:, j] - self.origin[j]) / self.span[j]]
        columns += [values[:, [j]] == np.arange(len(self.choices[j])) for j in self.blocks]
        return np.hstack(columns)

    def scaled_from_unit(self, U: Array) -> Array:
        """Values on their modelling scale, neither rounded nor clipped."""
        scaled, j = np.tile(self.scaled(self.low), (len(U), 1)), self.numbers
        scaled[:, j] = self.origin[j] + U[:, : len(j)] * self.span[j]
        for category, block in self.blocks.items():
            scaled[:, category] = U[:, block].argmax(axis=1)
        return scaled

    def _nearest_values(self, U: Array) -> Array:
        """A bound or zero is met exactly, whatever the round-off."""
        values, j = self.scaled_from_unit(U), self.numbers
        values[np.abs(values) < 4e-16 * np.abs(self.origin)] = 0
        values[:, self.log] = np.exp(values[:, self.log])
        ranks = {k: self._rank(k, values[:, k]) for k in self.ordinals}
        values[:, self.whole] = np.round(values[:, self.whole])
        for k, rank in ranks.items():
            values[:, k] = self.ordinals[k][rank]
        numbers = U[:, : len(j)]
        inner = np.where(numbers < 1e-12, self.low[j], values[:, j])
        values[:, j] = np.where(numbers > 1 - 1e-12, self.high[j], inner)
        return np.clip(values, self.low, self.high)

    def _rank(self, j: int, values: Any) -> Any:
        """The place of the nearest of an ordinal's values."""
        return _nearest(self._on_scale(j, self.ordinals[j]), self._on_scale(j, values))

    def from_unit(self, U: Array) -> Array:
        """The nearest valid values."""
        values = self._nearest_values(U)
        for j, value in self.pins.items():
            values[:, j] = value
        return self.settled(values)

    def snap(self, U: Array) -> Array:
        if len(self.continuous) == self.n_columns and not self.needs:
            return np.clip(U, 0, 1)
        return self.to_unit(self.from_unit(U))

    def pin(self, U: Array) -> Array:
        """U as it is, unless there are pins."""
        return self.snap(U) if self.pins else U

    def has_pins(self, u: Array) -> bool:
        values, columns = self._nearest_values(u[None])[0], list(self.pins)
        offsets = self.scaled(values) - self.scaled(self.from_unit(u[None])[0])
        return bool((np.abs(offsets[columns]) <= SPACING * self.span[columns]).all())

    def from_cube(self, cube: Array) -> Array:
        """Valid unit points from rows of [0, 1) with one column for each free variable."""
        U, rows = np.zeros((len(cube), self.n_columns)), np.arange(len(cube))
        for column, j in enumerate(self.numbers):
            U[:, column] = cube[:, column]
            if (values := self.ordinals.get(j)) is not None:
                drawn = values[(cube[:, column] * len(values)).astype(int)]
                U[:, column] = (self._on_scale(j, drawn) - self.origin[j]) / self.span[j]
        for column, block in zip(cube.T[len(self.numbers) :], self.blocks.values()):
            U[rows, block.start + (column * (block.stop - block.start)).astype(int)] = 1
        return self.snap(U)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.from_cube(rng.random((n, len(self.free))))

    def _values_of(self, j: int) -> Array:
        if j in self.pins or j in self.ordinals:
            return np.array([self.pins[j]]) if j in self.pins else self.ordinals[j]
        return self.low[j] + np.arange(self.high[j] - self.low[j] + 1)

    def everything(self) -> Array:
        """All unit points of a finite space."""
        values = self.fillers[None]
        for j in conditions.parents_first(self.needs, len(self.variables)):
            if (exists := self.present(values)[:, j]).any():
                grown = np.repeat(values[exists], len(options := self._values_of(j)), axis=0)
                grown[:, j] = np.tile(options, exists.sum())
                values = np.vstack([values[~exists], grown])
        return self.to_unit(values)

    def _steps_from(self, j: int, value: float) -> Array:
        """The other choices, or the values a power of two of places away."""
        if j in self.blocks:
            return np.arange(self.span[j])
        is_listed = j in self.ordinals
        n = len(self.ordinals[j]) if is_listed else self.high[j] - self.low[j] + 1
        steps = 2.0 ** np.arange(int(np.log2(n)) + 1)
        if not is_listed:
            return np.r_[value - steps, value + steps]
        ranks = self._rank(j, value) + np.r_[-steps, steps].astype(int)
        return self.ordinals[j][ranks[(ranks >= 0) & (ranks < n)]]

    def neighbours(self, u: Array) -> Array:
        """Unit points that differ from `u` in one category, or by a power of two in one integer."""
        values, rows = self.from_unit(u[None])[0], []
        is_open = self.whole & self.present(values[None])[0]
        for j in (j for j in self.free.tolist() if is_open[j] and j not in self.pins):
            for value in self._steps_from(j, values[j]):
                if value != values[j] and self.low[j] <= value <= self.high[j]:
                    rows.append(np.where(np.arange(len(values)) == j, value, values))
        return self.to_unit(self.settled(np.reshape(rows, (-1, len(values)))))

    def strides(self, u: Array) -> Array:
        """The unit distances (2, integers) from `u` to the next value below and above.

        At an end, both are that to its one neighbour.
        """
        found = np.ones((2, len(self.integers)))
        for i, j in enumerate(variables := self.numbers[self.integers]):
            if j in self.ordinals:
                places = self._on_scale(j, self.ordinals[j])
                rank = _nearest(places, self.origin[j] + u[self.integers[i]] * self.span[j])
                found[:, i] = np.diff(places).take([rank - 1, rank], mode="clip")
            elif self.log[j]:
                value = np.round(np.exp(self.origin[j] + u[self.integers[i]] * self.span[j]))
                lower = np.clip([value - 1, value], self.low[j], self.high[j] - 1)
                found[:, i] = np.log1p(1 / lower)
        return found / self.span[variables]

    def reach(self, u: Array, radius: float) -> Array:
        """The half-widths of a box around `u` that holds the next values of each integer too."""
        reach = np.full(len(u), radius)
        reach[self.integers] = np.maximum(radius, self.strides(u).max(axis=0))
        return reach

    def unit_gradients(self, values: Array, gradients: Array) -> Array:
        """Gradients (n, k, variables) in the user's units, as gradients by the unit numbers."""
        chain = np.where(self.log, values, 1) * self.span
        return (gradients * chain[:, None, :])[..., self.numbers]
