"""Where the next point may go."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._space import (
    MOST_LISTED,
    SPACING,
    Catalogue,
    Region,
    SpaceExhausted,
    nearest_rows,
)
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import SAME_POINT, Table

# Distances are measured to a random sample of at most this many runs, which bounds their time.
_MOST_MEASURED = 2000
# The sizes of the random samples tried for a new point, before a finite space is listed in full.
_DRAWS = (300, 3000)
# This many evenly spaced rows of a catalogue, with those nearest the runs, serve as incumbents.
_INCUMBENT_ROWS = 300


@dataclass(frozen=True)
class Domain:
    """The points that an ask may give: the allowed region, less those that are told or pending.

    If the ask has fixed some variables, the region's space has them pinned. If it has candidates,
    only the rows of that `catalogue` are left.
    """

    table: Table
    region: Region
    pending: Array
    noisy: bool
    rng: np.random.Generator
    catalogue: Catalogue | None = None

    @property
    def is_restricted(self) -> bool:
        return self.catalogue is not None or bool(self.region.space.pins)

    def _used(self) -> Array:
        return np.vstack([self.table.U[self.table.taken], self.pending])

    @cached_property
    def _is_unused(self) -> Array:
        assert self.catalogue is not None
        return self.catalogue.unused(self._used(), SAME_POINT)

    @property
    def unused(self) -> Array:
        """The rows of the catalogue that are neither told nor pending."""
        assert self.catalogue is not None
        return self.catalogue.U[self._is_unused]

    def allowed(self, U: Array) -> Array:
        """The valid points nearest U, less those that break a known constraint."""
        return self.region.allowed(self.region.space.snap(U))

    def options(self, U: Array) -> Array:
        """The allowed points U, moved to the fixed values or to the catalogue's nearest rows."""
        if self.catalogue is not None:
            return nearest_rows(self.unused, U)
        return self.region.allowed(self.region.space.pin(U)) if self.is_restricted else U

    def incumbents(self, U: Array) -> Array | None:
        """The points that replace the runs U as those to beat; None if the ask is unrestricted.

        The best run is out of reach if it has other fixed values, or beats all of a catalogue.
        """
        if not self.is_restricted:
            return None
        U = self.allowed(np.vstack([U, self.pending]))
        if self.catalogue is None:
            return U
        rows = self.catalogue.U
        return np.vstack([self.catalogue.nearest(U), rows[:: len(rows) // _INCUMBENT_ROWS + 1]])

    def clearance(self, U: Array) -> Array:
        """The distance from each row of U to the nearest run or pending point."""
        known = self._used()
        if len(known) > _MOST_MEASURED:
            known = np.vstack([known[self.rng.choice(len(known), _MOST_MEASURED)], self.pending])
        return cdist(U, known).min(axis=1, initial=np.inf)

    def is_new(self, u: Array) -> bool:
        if self.catalogue is not None:
            return (row := self.catalogue.row_of(u)) is not None and bool(self._is_unused[row])
        if self.is_restricted and not self.region.space.has_pins(u):
            return False
        told = self.table.U[self.table.taken & (self.table.failed | (not self.noisy))]
        known = np.vstack([told, self.pending])
        apart = np.abs(known - u) > SPACING
        integers = self.region.space.integers
        apart[:, integers] = known[:, integers] != u[integers]
        return bool(apart.any(axis=1).all())

    def first_new(self, U: Array) -> Array | None:
        return next((u for u in U if self.is_new(u)), None)

    def far_point(self) -> Array:
        """An allowed point far from all others."""
        if self.catalogue is not None:
            return self._far_row()
        for size in (*_DRAWS, None):
            if size is None and self.region.space.size > MOST_LISTED:
                break
            U = self.region.listed if size is None else self.region.sample(size, self.rng)
            if (u := self.first_new(U[np.argsort(-self.clearance(U))])) is not None:
                return u
        raise SpaceExhausted(
            "Every point of the design space is told or pending. Ask for fewer points, or stop and "
            "read result()."
        )

    def _far_row(self) -> Array:
        if not len(U := self.unused):
            raise SpaceExhausted(
                "Every candidate that the bounds and the known constraints allow is told or "
                "pending. Ask for fewer points, give more candidates, or stop and read result()."
            )
        U = U[self.rng.permutation(len(U))[: _DRAWS[-1]]]
        return U[self.clearance(U).argmax()]

    def values_near(self, u: Array) -> Array | None:
        """The values of the valid point nearest `u`; None if that is not new or not allowed."""
        if self.catalogue is not None:
            if not len(U := u[None] if self.is_new(u) else self.options(u[None])):
                return None
            return self.catalogue.values[self.catalogue.row_of(U[0])]
        values = self.region.space.from_unit(u[None])
        is_new = self.is_new(self.region.space.to_unit(values)[0])
        return values[0] if is_new and not self.region.violation(values)[0] else None
