"""Kriging of the runs nearest a point, in a frame of their own.

A global model cannot resolve the last digits of an optimum: its matrix is singular long before.
"""

from dataclasses import replace

import numpy as np

from sklearn_surrogates._gp import Observations, Settings, fit_derivatives, fit_values
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs.belief import Belief, ProcessBelief
from sklearn_surrogates.optimize._beliefs.lens import lenses
from sklearn_surrogates.optimize._beliefs.models import Models
from sklearn_surrogates.optimize._beliefs.rows import tamed_outputs

_SETTINGS = Settings(input_warp=None, effects=False, n_restarts=0, calibrate=False, steps=10)
# The neighbourhood changes by one run at a time, so a few steps follow its likelihood.
_WARM_STEPS = 4
# These bound the time of a step, without gradients and with them.
_MOST_ROWS, _MOST_OBSERVATIONS = 100, 200
# A thinner axis, stretched to the unit cube, would magnify round-off.
_THINNEST = 1e-3
# A quadratic is expected to miss each run by this share of its height above the best.
_MISFIT = 0.05


def _n_quadratic_terms(d: int) -> int:
    return (d + 1) * (d + 2) // 2


def _curvature(offsets: Array, y: Array) -> Array:
    """Up to a factor, the Hessian of a quadratic that heeds the best runs most."""
    height = (y - y.min()) / np.ptp(y)
    X = offsets / (np.sqrt((offsets**2).sum(axis=1).mean()) + 1e-300)
    products, misfits = X @ X.T, _MISFIT * (height + np.quantile(height, 0.25)) + 1e-6
    weights = np.linalg.solve(1 + products + products**2 + np.diag(misfits**2), height)
    return X.T @ (weights[:, None] * X)


class Neighbourhood:
    """Enough runs around `centre` to fix a quadratic with some to spare, in its categories.

    Of those beyond `reach`, it takes only as many as it needs to show a slope.
    """

    def __init__(self, models: Models, centre: Array, radius: float, reach: float = np.inf) -> None:
        table, d = models.table, len(models.problem.space.numbers)
        rows = np.flatnonzero(table.good & (table.U[:, d:] == centre[d:]).all(axis=1))
        rows = table.well_placed(rows)
        # Twice as many show the curvature too. Constraints would multiply the time that takes.
        n_terms, is_free = _n_quadratic_terms(d), models.problem.n_outputs == 1
        size = min(n_terms + max(n_terms if is_free else 0, 2 * d + 2), _MOST_ROWS)
        if table.gradients is not None and not np.isnan(table.gradients[rows]).all():
            size = min(size, max(_MOST_OBSERVATIONS // (d + 1), 3))
        distances = np.linalg.norm(table.U[rows] - centre, axis=1)
        size = min(size, max(int((distances <= reach).sum()), 2 * d + 2))
        self.rows = rows[np.argsort(distances, kind="stable")[:size]]
        self.models, self.centre, self.radius = models, centre, radius
        self.offsets = (table.U[self.rows] - centre)[:, :d]
        self.outputs = tamed_outputs(table, self.rows)
        self.lenses = lenses(table)

    @property
    def directions(self) -> Array:
        """The offsets, with those beyond the radius shortened to about the same length."""
        return self._shortened(self.offsets)

    def _shortened(self, offsets: Array) -> Array:
        return offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + self.radius)

    def _axes(self, k: int, offsets: Array) -> Array:
        """For the objective, those of its curvature, or else of the valley that the runs lie in.

        A constraint often depends on few variables, and keeps them as its axes.
        """
        n, d = self.offsets.shape
        if k > 0:
            return np.eye(d)
        is_free = self.outputs.shape[1] == 1
        if is_free and n > _n_quadratic_terms(d) and np.ptp(self.outputs) > 0:
            return np.linalg.eigh(_curvature(self.offsets, self.outputs[:, 0]))[1].T
        directions = self._shortened(offsets)
        return np.linalg.eigh(directions.T @ directions)[1].T

    def belief(self, k: int, rng: np.random.Generator, hold: bool = False) -> Belief:
        """With `hold`, the hyperparameters stay as the last fit left them."""
        models, lens, U = self.models, self.lenses[k], self.models.table.U[self.rows]
        if len(self.rows) < 2:
            return models.belief(k)
        centre, d = lens.points(self.centre), self.offsets.shape[1]
        offsets = (lens.points(U) - centre)[:, :d]
        axes = self._axes(k, offsets)
        turned, y = offsets @ axes.T, models.table.outputs[self.rows, k]
        low, span = turned.min(axis=0), np.ptp(turned, axis=0)
        span = np.maximum(span, _THINNEST * span.max() + 1e-12)
        memory, settings = models.memory.local_models, _SETTINGS
        if str(k) in memory:
            start = memory[str(k)]
            settings = replace(settings, start=start, warm=True, steps=_WARM_STEPS, hold=hold)
        data = Observations((turned - low) / span, lens.values(y, self.outputs[:, k]))
        told, stretch = models.table.unit_gradients(), lens.slopes(U)[:, :d]
        slopes = np.nan if told is None else told[self.rows, k] / stretch @ axes.T * span
        slopes = np.where((data.y == lens.values(y, y))[:, None], slopes, np.nan)
        if np.isnan(slopes).all():
            process = fit_values(data, settings, rng)
        else:
            process = fit_derivatives(replace(data, gradients=slopes), settings, rng, True)
        if np.ptp(data.y) > 0:
            memory[str(k)] = process.params
        models.memory.count(len(models.table), process.n_evaluations)
        jacobian = np.pad(axes / span[:, None], ((0, 0), (0, len(centre) - len(axes))))
        return lens.undone(
            ProcessBelief(process, lambda U: (U - centre) @ jacobian.T - low / span, jacobian)
        )
