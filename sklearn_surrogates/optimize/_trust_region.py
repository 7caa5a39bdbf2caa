"""The state of a trust region, and the rule that resizes it after a step.

A region is a box on the unit cube, centred on a run. Its radius and a step's length are both in the
maximum norm. Each method states its own `RadiusRule`, and decides which steps move the centre.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._utils.former_names import former_names
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Record, Table

# The ratio to pass for a step that is rejected on other grounds than its gain.
REJECTED = -math.inf
# A step of this share of the radius has reached the boundary, within the solver's tolerance.
_AT_BOUNDARY = 0.99


class Resize(NamedTuple):
    """The new radius is `factor` times the step's length, clipped to [`least`, `most`] radii.

    With the defaults that is a multiple of the old radius, whatever the step.
    """

    factor: float
    least: float = 1.0
    most: float = 1.0
    # Use the geometric mean of that length and the old radius, which follows a step only halfway.
    damped: bool = False
    # Keep the radius unless it was what limited the step.
    only_at_boundary: bool = False

    def new_radius(self, radius: float, length: float) -> float:
        if self.only_at_boundary and length <= _AT_BOUNDARY * radius:
            return radius
        length = min(max(length, self.least * radius), self.most * radius)
        return self.factor * (math.sqrt(radius * length) if self.damped else length)


class RadiusRule(NamedTuple):
    """For rising bounds on the ratio, the `Resize` of a ratio up to and including each."""

    cases: dict[float, Resize]
    largest_radius: float


def below(bound: float) -> float:
    """The bound of a case that excludes `bound` itself."""
    return math.nextafter(bound, -math.inf)


@dataclass(kw_only=True)
class RunReader(Record):
    """A state that is updated once for each run."""

    seen: int = 0  # how many runs it has been updated for

    def take_new_rows(self, table: Table) -> range:
        """The rows told since the last call."""
        rows, self.seen = range(self.seen, len(table)), len(table)
        return rows


@dataclass(kw_only=True)
class TrustRegionState(Record):
    """A strategy subclasses this with what else it remembers of its local search."""

    centre: int | None  # the row of the run it is centred on; None between searches
    radius: float

    def point(self, table: Table) -> Array:
        """The centre, moved into the cube if its run lies outside the bounds."""
        return np.clip(table.U[self.centre], 0, 1)

    def distance(self, table: Table, row: int) -> float:
        """From the centre to a run."""
        return float(np.abs(table.U[row] - table.U[self.centre]).max())

    def update(self, ratio: float, length: float, rule: RadiusRule) -> None:
        """Resize after a step of this `length`, given its actual over its predicted gain."""
        resize = next(resize for bound, resize in rule.cases.items() if not ratio > bound)
        self.radius = min(resize.new_radius(self.radius, length), rule.largest_radius)


@dataclass(kw_only=True)
class RestartingRegion(TrustRegionState, RunReader):
    """A region that serves one local search after another, and remembers where each ended."""

    finished: list[int] = field(default_factory=list)  # the rows of those last centres

    def finish(self) -> None:
        assert self.centre is not None
        self.finished, self.centre = [*self.finished, self.centre], None

    def is_near_finished(self, table: Table, u: Array, distance: float) -> bool:
        """Whether `u` is within `distance` of where an earlier search ended."""
        return bool((np.abs(table.U[self.finished] - u).max(axis=1) < distance).any())


__getattr__ = former_names(__name__, "TrustRegion")  # for old pickles
