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


class Neighbourhood:
    """Enough runs around `centre` to fix a quadratic with some to spare, in its categories."""

    def __init__(self, models: Models, centre: Array, radius: float) -> None:
        table, d = models.table, len(models.problem.space.numbers)
        rows = np.flatnonzero(table.good & (table.U[:, d:] == centre[d:]).all(axis=1))
        size = min((d + 1) * (d + 2) // 2 + 2 * d + 2, _MOST_ROWS)
        if table.gradients is not None and not np.isnan(table.gradients[rows]).all():
            size = min(size, max(_MOST_OBSERVATIONS // (d + 1), 3))
        distances = np.linalg.norm(table.U[rows] - centre, axis=1)
        self.rows = rows[np.argsort(distances, kind="stable")[:size]]
        self.models, self.centre, self.radius = models, centre, radius
        self.offsets = (table.U[self.rows] - centre)[:, :d]
        self.outputs = tamed_outputs(table, self.rows)
        self.lenses = lenses(table)

    def _axes(self, k: int, offsets: Array) -> Array:
        """For the objective, the runs' principal axes, which follow the valley that they lie in.

        A constraint often depends on few variables, and keeps them as its axes.
        """
        if k > 0:
            return np.eye(self.offsets.shape[1])
        lengths = np.linalg.norm(offsets, axis=1, keepdims=True)
        directions = offsets / (lengths + self.radius)
        return np.linalg.eigh(directions.T @ directions)[1].T

    def belief(self, k: int, rng: np.random.Generator) -> Belief:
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
            settings = replace(settings, start=memory[str(k)], warm=True, steps=_WARM_STEPS)
        data = Observations((turned - low) / span, lens.values(y, self.outputs[:, k]))
        told = models.table.unit_gradients()
        slopes = (
            np.nan if told is None else told[self.rows, k] / lens.slopes(U)[:, :d] @ axes.T * span
        )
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
