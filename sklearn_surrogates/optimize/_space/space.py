"""The design space, and the three forms that a point takes in it.

A *point* is what the user sees: an array, or a dict. Its *values* are one float for each
variable, with a category as its index; the history stores these. Its *unit* form, which strategies
work on, has a column in [0, 1] for each free number and a one-hot block for each category.
"""

import math
from collections.abc import Mapping, Sized
from itertools import product
from typing import Any

import numpy as np

from sklearn_surrogates import _tables as tables
from sklearn_surrogates._checks import check_bounds
from sklearn_surrogates._limits import check_size
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._space.variables import Categorical, Integer, Real

# More runs than this take gigabytes to keep.
_MOST_POINTS = 1_000_000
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


def _variable(name: object, spec: Any) -> Real | Integer | Categorical:
    if not isinstance(name, str):
        raise ValueError(f"The names in bounds must be strings; got {name!r}.")
    if isinstance(spec, Real | Integer | Categorical):
        return spec
    try:
        low, high = spec
        return Real(low, high)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds[{name!r}] must be a (low, high) pair, Real, Integer or Categorical; "
            f"got {spec!r}. {error}"
        ) from None


class Space:
    def __init__(self, bounds: Any) -> None:
        self.named = isinstance(bounds, Mapping) and len(bounds) > 0
        if not self.named:
            if isinstance(bounds, list | tuple) and any(
                hasattr(b, "__post_init__") for b in bounds
            ):
                raise ValueError("Real, Integer and Categorical need names: make bounds a dict.")
            bounds = {f"x{j}": pair.tolist() for j, pair in enumerate(check_bounds(bounds))}
        self.names = list(bounds)
        self.variables = [_variable(name, spec) for name, spec in bounds.items()]
        self.choices = {
            j: list(v.choices) for j, v in enumerate(self.variables) if isinstance(v, Categorical)
        }
        ends = [
            (0, len(v.choices) - 1) if isinstance(v, Categorical) else (v.low, v.high)
            for v in self.variables
        ]
        self.low, self.high = np.array(ends, dtype=float).T
        self.log = np.array([isinstance(v, Real) and v.log for v in self.variables])
        self.whole = np.array([not isinstance(v, Real) for v in self.variables])
        # Whole values own the half step on either side, so that each is drawn equally often.
        self.origin = self.scaled(self.low) - self.whole / 2
        self.span = self.scaled(self.high) + self.whole / 2 - self.origin
        self.free = np.flatnonzero(self.low < self.high)
        self.numbers = np.array([j for j in self.free if j not in self.choices], dtype=int)

        # Unit columns: the free numbers first, then the blocks.
        self.blocks: dict[int, slice] = {}
        self.n_columns = len(self.numbers)
        for j in sorted(self.choices.keys() & set(self.free)):
            self.blocks[j] = slice(self.n_columns, self.n_columns + len(self.choices[j]))
            self.n_columns = self.blocks[j].stop
        self.continuous = np.flatnonzero(~self.whole[self.numbers])
        self.integers = np.flatnonzero(self.whole[self.numbers])
        counts = (int(count) for count in (self.high - self.low + 1)[self.free])
        self.size: float = np.inf if len(self.continuous) else math.prod(counts)

    def scaled(self, values: Array) -> Array:
        """`values` with the logarithm taken of the variables on that scale."""
        return np.where(self.log, np.log(np.where(self.log, values, 1)), values)

    @property
    def stops(self) -> Array:
        """Where continuous inputs come to rest, as unit columns (3, k): each bound, and zero."""
        j = self.numbers[self.continuous]
        zero = np.clip(np.where(self.log[j], 0, -self.origin[j] / self.span[j]), 0, 1)
        return np.array([0 * zero, 0 * zero + 1, zero])

    def contains(self, values: Array) -> Array:
        inside = (values >= self.low) & (values <= self.high)
        return (inside & (~self.whole | (values == np.round(values)))).all(axis=1)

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

    def from_unit(self, U: Array) -> Array:
        """The nearest valid values. A bound or zero is met exactly, whatever the round-off."""
        values, j = self.scaled_from_unit(U), self.numbers
        values[np.abs(values) < 4e-16 * np.abs(self.origin)] = 0
        values[:, self.log] = np.exp(values[:, self.log])
        values[:, self.whole] = np.round(values[:, self.whole])
        numbers = U[:, : len(j)]
        inner = np.where(numbers < 1e-12, self.low[j], values[:, j])
        values[:, j] = np.where(numbers > 1 - 1e-12, self.high[j], inner)
        return np.clip(values, self.low, self.high)

    def snap(self, U: Array) -> Array:
        if len(self.continuous) == self.n_columns:
            return np.clip(U, 0, 1)
        return self.to_unit(self.from_unit(U))

    def from_cube(self, cube: Array) -> Array:
        """Valid unit points from rows of [0, 1) with one column for each free variable."""
        U = np.zeros((len(cube), self.n_columns))
        U[:, : len(self.numbers)] = cube[:, : len(self.numbers)]
        for column, block in zip(cube.T[len(self.numbers) :], self.blocks.values()):
            U[
                np.arange(len(U)), block.start + (column * (block.stop - block.start)).astype(int)
            ] = 1
        return self.snap(U)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.from_cube(rng.random((n, len(self.free))))

    def everything(self) -> Array:
        """All unit points of a finite space."""
        ranges = (np.arange(low, high + 1) for low, high in zip(self.low, self.high))
        return self.to_unit(np.array(list(product(*ranges))))

    def neighbours(self, u: Array) -> Array:
        """Unit points that differ from `u` in one category, or by a power of two in one integer."""
        values, rows = self.from_unit(u[None])[0], []
        for j in self.free[self.whole[self.free]]:
            steps = 2.0 ** np.arange(int(np.log2(self.span[j])) + 1)
            near = np.r_[values[j] - steps, values[j] + steps]
            for value in np.arange(self.span[j]) if j in self.blocks else near:
                if value != values[j] and self.low[j] <= value <= self.high[j]:
                    rows.append(np.where(np.arange(len(values)) == j, value, values))
        return self.to_unit(np.reshape(rows, (-1, len(values))))

    def unit_gradients(self, values: Array, gradients: Array) -> Array:
        """Gradients (n, k, variables) in the user's units, as gradients by the unit numbers."""
        chain = np.where(self.log, values, 1) * self.span
        return (gradients * chain[:, None, :])[..., self.numbers]

    def entries(self, values: Array) -> list[Any]:
        """One row of values as Python floats, integers and choices."""
        row = [
            int(v) if whole and v % 1 == 0 else v for v, whole in zip(values.tolist(), self.whole)
        ]
        for j, choices in self.choices.items():
            row[j] = choices[row[j]]
        return row

    def point(self, values: Array) -> Any:
        return dict(zip(self.names, self.entries(values))) if self.named else values.copy()

    def points(self, values: Array) -> Any:
        return [self.point(row) for row in values] if self.named else values.copy()

    def parse(self, x: Any) -> tuple[Array, bool]:
        """The values (n, variables) of one point or of several, and whether it was one."""
        rows, single = self._rows(x)
        for j, choices in self.choices.items():
            codes = tables.codes_of(choices)
            for row in rows:
                if (code := tables.level_index(row[j], codes)) is None:
                    raise ValueError(f"{self.names[j]}={row[j]!r} is not one of {choices}.")
                row[j] = code
        try:
            values = tables.numbers(rows).reshape(len(rows), len(self.names))
        except (TypeError, ValueError) as error:
            raise ValueError(f"x must hold a number for each of {self.names}: {error}") from None
        if not np.isfinite(values).all():
            raise ValueError("x contains NaN or infinity. A failed run has NaN in y, not in x.")
        if (values[:, self.log] <= 0).any():
            raise ValueError("x has a value that is not positive for a variable with log=True.")
        return values, single

    def start(self, x0: Any) -> Array | None:
        if x0 is None:
            return None
        values, single = self.parse(x0)
        if not (single and self.contains(values).all()):
            raise ValueError(f"x0 must be one point inside the bounds; got {x0!r}.")
        return values[0]

    def _has_names(self, x: Any) -> bool:
        """Whether `x` is to be read by name. Without names of our own, others' tell nothing."""
        found = tables.labels(x)
        if not found:
            return isinstance(x, Mapping)
        return self.named or isinstance(x, Mapping) or set(self.names) <= set(found)

    def _rows(self, x: Any) -> tuple[Any, bool]:
        d = len(self.names)
        if isinstance(x, Sized) and np.iterable(x):
            check_size("points in one call", len(x), _MOST_POINTS, "Pass a sample of them.")
        if self._has_names(x):
            entries = self._by_name(x)
            # A tuple may be a category; any other sequence is a column.
            columns = [not isinstance(e, tuple | str | bytes) and np.iterable(e) for e in entries]
            if not (tables.is_frame(x) or any(columns)):
                return [entries], True
            if not all(columns) or len(set(map(len, entries))) > 1:
                raise ValueError("x must have one value for each name, or columns of equal length.")
            return [list(row) for row in zip(*map(list, entries))], False
        if isinstance(x, list | tuple) and not x:
            return [], False
        if isinstance(x, list | tuple):
            named = [tables.names_in(row) is not None and self._has_names(row) for row in x]
            if any(named):
                rows = [self._by_name(row) if by_name else row for row, by_name in zip(x, named)]
                if any(not isinstance(row, Sized) or len(row) != d for row in rows):
                    raise ValueError(f"Each row of x must have the {d} variables {self.names}.")
                return [list(row) for row in rows], False
        table = np.array(tables.unmasked(x), dtype=object)
        single = table.ndim < 2 and (d > 1 or table.size == 1)
        shaped = table.shape[-1] == d if table.ndim in (1, 2) else False
        if not (shaped or (d == 1 and table.ndim < 2)):
            raise ValueError(
                f"x must have shape ({d},) for one point or (n, {d}) for several; "
                f"got {table.shape}."
            )
        return table.reshape(-1, d), single

    def _by_name(self, x: Any) -> list[Any]:
        found = tables.labels(x) or []
        if missing := [name for name in self.names if name not in found]:
            raise ValueError(f"x lacks {missing}: it needs every variable of {self.names}.")
        if len(set(found)) < len(found):
            tables.positions(self.names, found, "x")
        return [tables.entry(x, name) for name in self.names]
