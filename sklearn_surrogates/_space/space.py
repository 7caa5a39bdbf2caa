"""The design space as the user sees it, whose *points* are arrays or dicts."""

from collections.abc import Mapping
from copy import copy
from typing import Any, Self

import numpy as np

from sklearn_surrogates._space.conditions import needs_of
from sklearn_surrogates._space.cube import Cube
from sklearn_surrogates._space.reading import LeftOut, Reader
from sklearn_surrogates._space.variables import (
    Ordinal,
    Variable,
    checked_variable,
    with_bounds,
)
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.checks import check_bounds
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Plain


class SpaceExhausted(RuntimeError):
    """``ask`` has no new point left to give: a finite space, or a catalogue, is used up.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, Integer, SpaceExhausted
    >>> try:
    ...     EGO({"blades": Integer(2, 4)}).ask(5)
    ... except SpaceExhausted:
    ...     print("only three designs")
    only three designs
    """


def _listed(bounds: Any) -> dict[str, Any]:
    if isinstance(bounds, list | tuple) and any(isinstance(b, Variable) for b in bounds):
        raise ValueError("Real, Integer, Ordinal and Categorical need names: make bounds a dict.")
    return {f"x{j}": pair.tolist() for j, pair in enumerate(check_bounds(bounds))}


@stored("space")
class Space(Cube):
    def __init__(self, bounds: Any) -> None:
        self.named = isinstance(bounds, Mapping) and len(bounds) > 0
        bounds = bounds if self.named else _listed(bounds)
        self.names = list(bounds)
        variables = [checked_variable(name, spec) for name, spec in bounds.items()]
        super().__init__(variables, needs_of(self.names, variables))

    def stored_fields(self) -> Plain:
        return {name: vars(self)[name] for name in ("named", "names", "variables", "needs", "pins")}

    def restore(self) -> None:
        self._lay_out()

    @property
    def bounds(self) -> Any:
        """As the constructor takes them."""
        if not self.named:
            return np.c_[self.low, self.high]
        found = dict(zip(self.names, self.variables))
        for j, parents in self.needs.items():
            if not all(self.takes(k, np.array(allowed)).all() for k, allowed in parents.items()):
                found[self.names[j]] = self.variables[j]._outliving_its_condition()
        return found

    def with_bounds(self, bounds: Any) -> Self:
        """The same variables with other numeric bounds. A dict need name only those that change."""
        if not isinstance(bounds, Mapping):
            if len(pairs := list(_listed(bounds).values())) != len(self.names):
                raise ValueError(f"bounds has {len(pairs)} pairs, for the variables {self.names}.")
            bounds = dict(zip(self.names, pairs))
        if unknown := [name for name in bounds if name not in self.names]:
            raise ValueError(f"bounds has {unknown}, but the variables are {self.names}.")
        other = copy(self)
        other.variables = [
            with_bounds(name, old, bounds[name]) if name in bounds else old
            for name, old in zip(self.names, self.variables)
        ]
        other._lay_out()
        return other

    def entries(self, values: Array) -> list[Any]:
        """One row of values as Python floats, integers and choices."""
        row = [
            int(v) if whole and v % 1 == 0 else v for v, whole in zip(values.tolist(), self.whole)
        ]
        for j, choices in self.choices.items():
            row[j] = choices[row[j]]
        for j in self.ordinals:
            row[j] = row[j] if self.is_integer(j) else float(row[j])
        return row

    def is_integer(self, j: int) -> bool:
        """Whether the user expects Python integers of a variable that is no category."""
        variable = self.variables[j]
        if isinstance(variable, Ordinal):
            return all(isinstance(value, int) for value in variable.values)
        return bool(self.whole[j])

    def point(self, values: Array) -> Any:
        return self.points(values[None])[0]

    def points(self, values: Array) -> Any:
        if not self.named:
            return values.copy()
        return [
            {
                name: entry
                for name, entry, kept in zip(self.names, self.entries(row), exists)
                if kept
            }
            for row, exists in zip(values, self.present(values).tolist())
        ]

    def _column(self, j: int, entries: Any, what: str) -> Array:
        """Values of variable j, with NaN for one that is missing or is not among the choices."""
        if j in self.choices:
            codes = tables.codes_of(self.choices[j])
            return np.array([tables.level_index(entry, codes) for entry in entries], dtype=float)
        try:
            if not isinstance(entries, np.ndarray):
                entries = [np.nan if entry is LeftOut else entry for entry in entries]
            column = tables.numbers(entries).reshape(len(entries))
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{what} must hold a number for each of {self.names}: {error}"
            ) from None
        if j not in self.ordinals:
            # In single precision, a value on a bound may lie just outside it.
            nearest = np.clip(column, self.low[j], self.high[j])
        else:
            nearest = self.ordinals[j][self._rank(j, column)]
        return np.where(tables.same_numbers(nearest, column), nearest, column)

    def value_of(self, j: int, entry: Any, what: str) -> float:
        """An entry that must be inside the bounds of variable j."""
        value = float(self._column(j, [entry], what)[0])
        if not self.takes(j, value):
            raise ValueError(
                f"{what} has {self.names[j]}={entry!r}, which is no value of {self.variables[j]!r}."
                + " set_bounds can widen it." * (j not in self.choices)
            )
        return value

    def parse(self, x: Any, what: str = "x") -> tuple[Array, bool]:
        """The values (n, variables) of one point or of several, and whether it was one."""
        optional = {self.names[j] for j in [*self.needs, *self.pins]}
        choices = {self.names[j]: listed for j, listed in self.choices.items()}
        rows, single = Reader(self.names, self.named, optional, what, choices).rows(x)
        values = np.empty((len(rows), len(self.names)))
        for j, entries in enumerate(rows.T if isinstance(rows, np.ndarray) else zip(*rows)):
            values[:, j] = self._column(j, entries, what)
            if j in self.pins:
                values[[entry is LeftOut for entry in entries], j] = self.pins[j]
        values = self.settled(values)
        for i, j in np.argwhere(~np.isfinite(values))[:1]:
            name, entry = self.names[j], rows[i][j]
            if entry is LeftOut:
                raise ValueError(
                    f"{what} lacks {name!r}, which exists when {self.variables[j].when}."
                )
            if j in self.choices:
                raise ValueError(f"{name}={entry!r} is not one of {self.choices[j]}.")
            raise ValueError(
                f"{what} contains NaN or infinity, for {name!r}. "
                "A failed run has NaN in y, not in x."
            )
        if (values[:, self.log] <= 0).any():
            raise ValueError(
                f"{what} has a value that is not positive for a variable with log=True."
            )
        return values, single

    def start(self, x0: Any) -> Array | None:
        if x0 is None:
            return None
        values, single = self.parse(x0)
        if not (single and self.contains(values).all()):
            raise ValueError(f"x0 must be one point inside the bounds; got {x0!r}.")
        return values[0]
