"""Where the next point may go."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._space import MOST_LISTED, SPACING, Region, SpaceExhausted
from sklearn_surrogates.optimize._study import Table

# Measuring from more runs than this would be slow, and filling space needs no such care.
_MOST_MEASURED = 2000
# Draws in search of a new point: a few, then many, before a finite space is listed.
_DRAWS = (300, 3000)


@dataclass(frozen=True)
class Room:
    """The allowed region, less the points that are told or pending."""

    table: Table
    region: Region
    pending: Array
    noisy: bool
    rng: np.random.Generator

    def clearance(self, U: Array) -> Array:
        """The distance from each row of U to the nearest run or pending point."""
        known = np.vstack([self.table.U[self.table.taken], self.pending])
        if len(known) > _MOST_MEASURED:
            known = np.vstack([known[self.rng.choice(len(known), _MOST_MEASURED)], self.pending])
        return cdist(U, known).min(axis=1, initial=np.inf)

    def is_new(self, u: Array) -> bool:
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
