"""Weighing the inputs, and tuning a kernel on a few hundred rows, however many there are."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.standardized import Standardized
from sklearn_surrogates.models._shared.holdout.table import Table

# The least and the most rows from which the RMS slope along each input is estimated.
_LEAST_WEIGHED_ROWS, _SLOPE_ROWS = 5, 200
# Each weighing costs a whole tuning, and is kept only if it lowers the error to this share.
_WEIGHINGS, _WEIGHING_GAIN = 3, 0.95
# The least slope, as a share of the steepest, so that a later weighing can restore any input.
_LEAST_SLOPE = 1e-3
# An input with few levels is shrunk by these powers of its share of the most gaps. At one, the
# levels of all inputs are equally far apart. An input without levels counts as having this many.
_SHRINKINGS, _DENSE_GAPS = (1.0, 2.0), 16
# The most rows on which two finalists are compared: each takes under a second.
_VALIDATION_ROWS = 1500
# Tuning on a patch must lower its error to this share, since any tuning overfits a little.
_CLEAR_GAIN = 0.8
# The local error is the median over this many rows, which one outlier does not move.
_LOCAL_ROWS = 9


class Scored(Protocol):
    """A model with its held-out error."""

    error: float

    def mean(self, Z: Array) -> Array: ...

    def gradient(self, Z: Array) -> Array: ...


class Trial(Scored, Protocol):
    def on(self, table: Table) -> Self:
        """The same kernel, fitted to other rows."""


S = TypeVar("S", bound=Scored)
T = TypeVar("T", bound=Trial)


def weighed(
    output: Standardized, build: Callable[[Array], S], weigh: bool, rows: Array
) -> tuple[S, Array]:
    """The model of `build(weights)`, and the weights: with `weigh`, those that predict best.

    Trial weights follow the RMS slope of the last model along each input at `rows`, so that
    distances count most where the function changes most. On a sweep, the first trials instead draw
    the levels together: a kernel that suits the close rows of one level cannot reach the next.
    """
    kept, table = np.ones(output.U.shape[1]), output.table()[rows]
    model, Z = build(kept), table.Z[table.sample(_SLOPE_ROWS)]
    if not (weigh and len(output.y) >= _LEAST_WEIGHED_ROWS and len(kept) > 1):
        return model, kept

    def loss(trial: S, weights: Array) -> float:
        n = len(table.calibration_rows)
        return output.error_with_gaps(lambda Z: trial.mean(Z * weights), trial.error, n)

    least = loss(model, kept)

    def improves(weights: Array) -> bool:
        nonlocal model, kept, least
        trial = build(weights := weights / weights.max())
        if (found := loss(trial, weights)) > _WEIGHING_GAIN * least:
            return False
        model, kept, least = trial, weights, found
        return True

    gaps = np.full(len(kept), _DENSE_GAPS)
    for j, levels in output.sweep.levels.items():
        gaps[j] = min(len(levels.low) - 1, _DENSE_GAPS)
    is_layered = len(set(gaps[output.columns])) > 1 and not len(output.sweep.axes)
    for power in _SHRINKINGS if is_layered else ():
        improves(np.minimum(gaps / gaps[output.columns].max(), 1) ** power)
    for _ in range(_WEIGHINGS):
        rms = np.sqrt(np.mean((model.gradient(Z * kept) * kept) ** 2, axis=0))
        if not (rms.any() and improves(np.sqrt(kept * np.maximum(rms / rms.max(), _LEAST_SLOPE)))):
            break
    return model, kept


def tuned(
    output: Standardized, best: Callable[[Table], T], most: int, weigh: bool
) -> tuple[T, Array]:
    """The `best` trial on `most` rows, and more rows to check it on. Sets the input weights.

    A sparse sample takes a fine pattern for noise. So the rows around the place that it predicts
    worst, which are as dense as the data, are tuned on too.
    """
    table = output.table()

    def on(rows: Array) -> tuple[T, Array]:
        return weighed(output, lambda weights: best(output.table(weights)[rows]), weigh, rows)

    sample = table.sample(most)
    trial, output.weights = on(sample)
    if len(table.leaders) <= most:
        return trial, table.sample(_VALIDATION_ROWS)
    weighted = output.table(output.weights)
    errors = np.abs(table.y - trial.mean(weighted.Z))
    neighbours = KDTree(table.Z).query(table.Z[sample], _LOCAL_ROWS)[1]
    worst = sample[np.median(errors[neighbours], axis=1).argmax()]
    patch, validation = table.around(worst, most), table.around(worst, _VALIDATION_ROWS)
    if best(table[patch]).error < _CLEAR_GAIN * trial.on(weighted[patch]).error:
        local, weights = on(patch)
        if local.on(output.table(weights)[validation]).error < trial.on(weighted[validation]).error:
            trial, output.weights = local, weights
    return trial, validation
