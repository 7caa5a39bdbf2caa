"""Tuning a kernel on a few hundred rows, however many there are."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._shared.held_out.standardized import Standardized
from sklearn_surrogates.models._shared.held_out.table import Table

# The most rows on which two finalists are compared: each takes under a second.
_JUDGED_ROWS = 1500
# A patch must lower the error to this share. Any tuning flatters itself a little.
_CLEAR_GAIN = 0.8
# A place is judged by the median error of this many rows, which one wild row does not move.
_PLACE_ROWS = 9


class Trial(Protocol):
    """A model of some rows, with its held-out error on them."""

    error: float

    def mean(self, Z: Array) -> Array: ...

    def gradient(self, Z: Array) -> Array: ...

    def on(self, table: Table) -> Self:
        """The same kernel, fitted to other rows."""
        ...


T = TypeVar("T", bound=Trial)


def tuned(
    output: Standardized, best: Callable[[Table], T], most: int, weigh: bool
) -> tuple[T, Array]:
    """The `best` trial on `most` rows, and more rows to check it on. Sets the input weights.

    A thin sample takes a fine pattern for noise. So the rows around the place that it predicts
    worst, which are as dense as the data, are tuned on too.
    """
    table = output.table()

    def on(rows: Array) -> tuple[T, Array]:
        return output.weighed(lambda weights: best(output.table(weights)[rows]), weigh, rows)

    sample = table.sample(most)
    trial, output.weights = on(sample)
    if len(table.leaders) <= most:
        return trial, table.sample(_JUDGED_ROWS)
    weighted = output.table(output.weights)
    misses = np.abs(table.y - trial.mean(weighted.Z))
    places = KDTree(table.Z).query(table.Z[sample], _PLACE_ROWS)[1]
    worst = sample[np.median(misses[places], axis=1).argmax()]
    patch, judged = table.around(worst, most), table.around(worst, _JUDGED_ROWS)
    if best(table[patch]).error < _CLEAR_GAIN * trial.on(weighted[patch]).error:
        rival, weights = on(patch)
        if rival.on(output.table(weights)[judged]).error < trial.on(weighted[judged]).error:
            trial, output.weights = rival, weights
    return trial, judged
