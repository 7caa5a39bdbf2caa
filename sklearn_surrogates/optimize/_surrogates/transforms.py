"""The input warps and output shifts of the local models, for a problem with constraints."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import shared_warps
from sklearn_surrogates._gp.prior.warps import log_warp
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Table
from sklearn_surrogates.optimize._surrogates.predictor import Predictor
from sklearn_surrogates.optimize._surrogates.rows import overflow_safe, thinned

# An output whose fitted warp is stronger than this has a long tail, rather than outliers.
_LONG_TAIL = 3.0
# Warps are fitted once the runs exceed the inputs by this many, so that a plane has residuals.
_SPARE_RUNS = 5
# To save time, they are refitted only when the runs have grown by this factor, and to so many runs.
_GROWTH, _MOST_ROWS = 1.12, 80


@dataclass(frozen=True)
class Transform:
    """For one output: the strength of each input's warp, and a floor to subtract from y."""

    warps: Array | None = None
    floor: float | None = None

    def points(self, U: Array) -> Array:
        return U if self.warps is None else log_warp(U, self.warps)[0]

    def slopes(self, U: Array) -> Array:
        """The derivatives of `points`."""
        return np.ones(U.shape) if self.warps is None else log_warp(U, self.warps)[1]

    def unit_points(self, Z: Array) -> Array:
        """The inverse of `points`, within the cube."""
        if self.warps is None:
            return Z
        warps = np.where(self.warps == 0, 1.0, self.warps)
        return np.where(self.warps == 0, Z, np.expm1(warps * Z) / np.expm1(warps))

    def values(self, told: Array, winsorized: Array) -> Array:
        """What the model is fitted to. Above a floor y is positive, so it may take the log."""
        return winsorized if self.floor is None else overflow_safe(told) - self.floor

    def untransformed(self, predictor: Predictor) -> Predictor:
        """Turn a predictor of `values` at `points` into one of the output at unit points."""
        return (
            predictor
            if self.warps is None and self.floor is None
            else _TransformedPredictor(self, predictor)
        )


class _TransformedPredictor(Predictor):
    def __init__(self, transform: Transform, inner: Predictor) -> None:
        self.transform, self.inner, self.floor = transform, inner, transform.floor or 0.0
        self.noise, self.spread = inner.noise, inner.spread

    def latent(self, y: ArrayLike) -> Array:
        return self.inner.latent(np.asarray(y, dtype=float) - self.floor)

    def output(self, t: ArrayLike) -> Array:
        return self.inner.output(t) + self.floor

    def output_slope(self, t: Array) -> Array:
        return self.inner.output_slope(t)

    def moments(self, U: Array) -> tuple[Array, Array]:
        return self.inner.moments(self.transform.points(U))

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        points, slopes = (
            (U, 1.0) if self.transform.warps is None else log_warp(U, self.transform.warps)
        )
        mean, gradient = self.inner.mean_and_gradient(points)
        return mean, gradient * slopes

    def covariance(self, U: Array) -> Array:
        return self.inner.covariance(self.transform.points(U))

    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> Predictor:
        return _TransformedPredictor(
            self.transform, self.inner.conditioned(self.transform.points(U), t, noisy)
        )


def input_transform_of(predictors: Sequence[object]) -> Transform:
    """The input warps of those `predictors` that have any. They all have the same."""
    found = (
        predictor.transform
        for predictor in predictors
        if isinstance(predictor, _TransformedPredictor)
    )
    return next((transform for transform in found if transform.warps is not None), Transform())


@lru_cache(maxsize=4)
def _fitted_warps(data: bytes, d: int, m: int) -> tuple[Array, Array]:
    """For each output, the input warps (m, d) and the depth of its floor below its least value."""
    U, Y = np.split(np.frombuffer(data).reshape(-1, d + m), [d], axis=1)
    warps, tails = shared_warps(U, Y)
    return warps, np.ptp(Y, axis=0) / np.expm1(np.where(tails > _LONG_TAIL, tails, np.nan))


def transforms(table: Table) -> list[Transform]:
    """One for each output. They follow from the runs alone, so a resumed study finds them again."""
    problem, rows = table.problem, np.flatnonzero(table.good)
    d, m = len(problem.space.numbers), problem.n_outputs
    if m == 1 or len(rows) < (n := d + _SPARE_RUNS):
        return [Transform()] * m
    while (grown := int(np.ceil(_GROWTH * n))) <= len(rows):
        n = grown
    rows = thinned(table.U, rows[:n], table.U[rows[n - 1]], _MOST_ROWS)
    U, Y = np.clip(table.U[rows, :d], 0, 1), overflow_safe(table.outputs)
    warps, depths = _fitted_warps(np.hstack([U, Y[rows]]).tobytes(), d, m)
    warps = np.pad(warps, ((0, 0), (0, table.U.shape[1] - d)))
    least = Y[table.good].min(axis=0)
    return [
        Transform(row if row.any() else None, None if np.isnan(floor) else float(floor))
        for row, floor in zip(warps, least - depths)
    ]
