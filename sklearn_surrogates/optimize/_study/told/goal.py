"""Which of a simulation's named outputs are objectives, and which have limits."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study.penalties import penalized

# A limit far from zero, such as 300 K on an output that varies by 0.1 K, overstates the output's
# size. So the size is at most this many times the runs' typical distance from the limit,
_MOST_DISTANCES = 10
# but at least this share of the limit, or an output that always lies on it would miss by round-off.
_LEAST_SHARE = 1e-6
# So many first runs show the typical distance, before the search gathers on the limit.
_FIRST_RUNS = 10
_RELATIONS = {"low": ">=", "high": "<=", "equal": "="}

Ends = tuple[float | None, float | None]


class Side(NamedTuple):
    """One end of a limit, which is one constraint column of the table: ``slope * (value - limit)``.

    The column is at most 0 where the end is met, and 0 where an equality is.
    """

    name: str
    side: str  # "low", "high" or "equal"
    limit: float
    size: float  # of the limit, or of its range if that is less; 0 if neither has any

    @property
    def slope(self) -> float:
        return (-1.0 if self.side == "low" else 1.0) / (self.size or 1.0)

    def __str__(self) -> str:
        return f"{self.name} {_RELATIONS[self.side]} {self.limit:.12g}"

    def tolerance_unit(self, column: Array) -> float:
        """What a tolerance is a share of, in the units of `column`, which has the runs so far."""
        distances = np.abs(column[np.isfinite(column) & (column != 0)])
        if not len(distances):
            return 1.0
        every = np.ones(len(distances), dtype=bool)
        distances = distances[~penalized(distances, every, every)]
        typical = float(max(np.median(distances[:_FIRST_RUNS]), np.median(distances)))
        if not self.size:
            return typical
        return min(max(_MOST_DISTANCES * typical, _LEAST_SHARE * abs(self.limit * self.slope)), 1.0)


def sides_of(limits: Mapping[str, Ends]) -> list[Side]:
    """The inequalities in the order of `limits`, a low end before a high one; then equalities."""
    sides = []
    for name, (low, high) in limits.items():
        width = None if low is None or high is None else high - low
        ends = {"equal": low} if low == high else {"low": low, "high": high}
        for side, limit in ends.items():
            if limit is not None:
                size = min(filter(None, [abs(limit), width]), default=0.0)
                sides.append(Side(name, side, limit, size))
    return sorted(sides, key=lambda side: side.side == "equal")


@stored("goal")
@dataclass(frozen=True)
class Goal:
    """`objective` is empty in a calibration whose measurement names the outputs itself."""

    objective: list[str]
    limits: dict[str, Ends]

    @cached_property
    def sides(self) -> list[Side]:
        """One for each constraint column of the table, in its order."""
        return sides_of(self.limits)

    @property
    def n_equalities(self) -> int:
        return sum(side.side == "equal" for side in self.sides)

    @property
    def names(self) -> list[str]:
        """Of the outputs that a run must have."""
        return list(dict.fromkeys([*self.objective, *(side.name for side in self.sides)]))

    def fingerprint(self, signs: Array) -> str:
        text = repr([self.objective, signs.tolist(), list(self.limits.items())])
        return sha256(text.encode()).hexdigest()[:16]


def objective_names(objective: Any) -> list[str]:
    names = [objective] if isinstance(objective, str) else objective
    is_list = isinstance(names, Sequence | np.ndarray) and len(names) > 0
    if not (is_list and all(isinstance(n, str) and n for n in names)):
        raise ValueError(
            "objective must be the name of an output, such as 'mass', or a list of names; got "
            f"{objective!r}."
        )
    if len(set(names)) < len(names):
        raise ValueError(f"objective has a name twice: {objective!r}. Give each once.")
    return list(map(str, names))


def _checked_ends(name: Any, ends: Any) -> Ends:
    if not (isinstance(name, str) and name):
        raise ValueError(f"The keys of limits must be names of outputs; got {name!r}.")
    is_pair = isinstance(ends, list | tuple | np.ndarray) and np.iterable(ends) and len(ends) == 2
    if not (is_pair and all(end is None or isinstance(end, Real | np.bool_) for end in ends)):
        raise ValueError(
            f"limits[{name!r}] must be a pair of numbers (low, high), with None for an open side, "
            f"such as (None, 160e6); got {ends!r}."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(f"No value lies within limits[{name!r}] = {ends!r}. Give (low, high).")
    return (low if low > -math.inf else None), (high if high < math.inf else None)


def checked_goal(objective: Any, limits: Any, has_measurement: bool = False) -> Goal | None:
    """None for a study that is told y and its constraints."""
    if objective is None and limits is None:
        return None
    if objective is None and not has_measurement:
        raise ValueError("limits go with named outputs, so name one as objective= too.")
    if not (limits is None or isinstance(limits, Mapping)):
        raise ValueError(
            f"limits must be a dict such as {{'stress': (None, 160e6)}}; got {limits!r}."
        )
    ends = {str(name): _checked_ends(name, pair) for name, pair in (limits or {}).items()}
    return Goal([] if objective is None else objective_names(objective), ends)
