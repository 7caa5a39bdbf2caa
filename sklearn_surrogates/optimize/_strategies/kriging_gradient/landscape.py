"""Whether a function has many basins, judged by how badly its local steps are predicted."""

from dataclasses import dataclass, field

import numpy as np

from sklearn_surrogates.optimize._study import EARLY_RUNS, Record, Table

# A judgement is the median surprise of at least and at most this many local steps.
_LEAST_STEPS, _MOST_STEPS = 7, 15
# Valleys, however narrow and curved, mostly stay below this median; multimodal functions exceed it.
_RUGGED = 1.3
# Steps under this share of the design's width are ignored: from so near, a kink looks rugged.
_LEAST_SHARE = 0.02


def depth(table: Table) -> float:
    """How far the best run lies below the median of the first runs."""
    design = np.flatnonzero(table.good)[:EARLY_RUNS]
    return max(float(np.median(table.outputs[design, 0]) - table.outputs[table.ranking[0], 0]), 0)


@dataclass
class Landscape(Record):
    """A step's surprise is its prediction error over the rise of a reference quadratic along it.

    That quadratic is as wide as the initial design, and as deep as the descent from it.
    """

    surprises: list[float] = field(default_factory=list)

    @property
    def is_rugged(self) -> bool:
        return len(self.surprises) >= _LEAST_STEPS and bool(np.median(self.surprises) > _RUGGED)

    def record(self, table: Table, row: int, origin: int, error: float) -> None:
        """The surprise of the step from the run `origin` to `row`."""
        distances = np.linalg.norm(table.U - table.U[origin], axis=1)
        width, rise = np.median(distances[table.good][:EARLY_RUNS]), depth(table)
        if rise > 0 and distances[row] > _LEAST_SHARE * width > 0:
            length = float((distances[row] / width) ** 2 + 2 * _LEAST_SHARE**2)
            surprise = min(error / rise / length, 1e100)
            self.surprises = [*self.surprises, surprise][-_MOST_STEPS:]
