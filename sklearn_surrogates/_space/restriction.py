"""What one ask is held to: given values of some variables, or the rows of a catalogue."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._space.cube import SPACING
from sklearn_surrogates._space.region import NoAllowedPoint, Region
from sklearn_surrogates._space.space import Space
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.row_labels import labels_of_rows
from sklearn_surrogates._utils.typing import Array

# A row that is this share farther than the nearest will do, and is found many times sooner.
_NEARLY = 0.5


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Distinct, allowed points, with the very values that the user gave."""

    values: Array
    U: Array
    # Of each point in the user's table: the label of its first row, or else that row's position.
    labels: list[Any]

    @cached_property
    def _rows(self) -> dict[bytes, int]:
        return {u.tobytes(): row for row, u in enumerate(self.U)}

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.U, balanced_tree=False, compact_nodes=False)

    def row_of(self, u: Array) -> int | None:
        return self._rows.get(u.tobytes())

    def label_of(self, values: Array) -> Any:
        return self.labels[(self.values == values).all(axis=1).argmax()]

    def nearest(self, U: Array) -> Array:
        return self.U[self._tree.query(U, eps=_NEARLY)[1]] if self.U.size and len(U) else self.U[:0]

    def unused(self, known: Array, rounding: float) -> Array:
        """Which rows are none of the `known` points, which `rounding` may have moved."""
        unused = np.ones(len(self.U), dtype=bool)
        if len(known) and self.U.size:
            distances, rows = self._tree.query(known, p=np.inf, distance_upper_bound=rounding)
            unused[rows[np.isfinite(distances)]] = False
            for same in self._tree.query_ball_point(known, SPACING, p=np.inf):
                unused[same] = False
        return unused if self.U.size else unused & (not len(known))


def nearest_rows(rows: Array, U: Array) -> Array:
    """Those of `rows` that are nearest to some of U; all of them, if there are no more."""
    if len(rows) <= len(U):
        return rows
    return rows[np.unique(KDTree(rows, balanced_tree=False).query(U, eps=_NEARLY)[1])]


class Restriction(NamedTuple):
    region: Region
    catalogue: Catalogue | None = None

    def has(self, values: Array) -> bool:
        """Whether an allowed point has the fixed values, and is among the candidates."""
        space, catalogue = self.region.space, self.catalogue
        is_listed = catalogue is None or bool((catalogue.values == values).all(axis=1).any())
        return is_listed and all(values[j] == value for j, value in space.pins.items())


def _pins(space: Space, fixed: Any) -> dict[int, float]:
    """The given values by variable, with the parents that they leave no choice."""
    if not isinstance(fixed, Mapping) and tables.names_in(fixed) is None:
        raise ValueError(
            f"fixed must be a dict such as {{{space.names[0]!r}: ...}}; got {fixed!r}."
        )
    pins = {}
    for name in tables.labels(fixed) or []:
        is_index = isinstance(name, int | np.integer) and 0 <= name < len(space.names)
        if not (is_index or name in space.names):
            raise ValueError(f"fixed has {name!r}, which is not one of {space.names}.")
        j = int(name) if is_index else space.names.index(name)
        pins[j] = space.value_of(j, tables.entry(fixed, name), "fixed")
    for j, parents in reversed(space.needs.items()):
        for parent, allowed in parents.items() if j in pins else []:
            options = allowed if parent in pins else [v for v in allowed if space.takes(parent, v)]
            if len(options) == 1:
                pins.setdefault(parent, options[0])
            if pins.get(parent) not in allowed:
                raise ValueError(
                    f"fixed has {space.names[j]!r}, which exists only when "
                    f"{space.variables[j].when}. Fix {space.names[parent]!r} to such a value."
                )
    return pins


def _catalogue(region: Region, candidates: Any) -> Catalogue:
    space = region.space
    values, single = space.parse(candidates, "candidates")
    usable = space.contains(values)
    for j, value in space.pins.items():
        usable &= tables.same_numbers(values[:, j], value)
    values[:, list(space.pins)] = list(space.pins.values())
    rows = np.flatnonzero(usable)
    rows = rows[region.admits(values[rows])]
    if len(values) and not len(rows):
        raise ValueError(
            f"None of the {len(values)} candidates lies inside the bounds and meets "
            f"{'fixed and ' * bool(space.pins)}known_constraints. Check their names and units."
        )
    # Adding zero turns -0.0 into 0.0, so that equal rows have equal bytes.
    first: dict[bytes, int] = {}
    for row, point in zip(rows.tolist(), values[rows] + 0.0):
        first.setdefault(point.tobytes(), row)
    kept = values[list(first.values())]
    # The index of a Series that is one point has the names of the variables.
    labels = (None if single else labels_of_rows(candidates)) or range(len(values))
    U = np.ascontiguousarray(space.to_unit(kept))
    return Catalogue(kept, U, [labels[row] for row in first.values()])


def restricted(region: Region, fixed: Any, candidates: Any) -> Restriction:
    if fixed is not None and (pins := _pins(region.space, fixed)):
        try:
            region = Region(region.space.pinned(pins), region.constraints)
        except NoAllowedPoint:
            raise ValueError(
                f"No point with fixed={fixed!r} was found to meet known_constraints. Fix other "
                "values, or fewer."
            ) from None
    return Restriction(region, None if candidates is None else _catalogue(region, candidates))
