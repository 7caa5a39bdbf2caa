"""Models of the runs nearest a point.

A global model cannot resolve the last digits of an optimum: its matrix is singular long before.
The default is Kriging in rotated and scaled coordinates. A user's surrogate takes its place, and
sees the variables as it always does.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sklearn_surrogates._gp import (
    COLD,
    FitOptions,
    FittedGP,
    ModelSpec,
    Observations,
    Start,
    fit_derivatives,
    fit_values,
)
from sklearn_surrogates._gp.robust.ties import piled_bounds
from sklearn_surrogates._gp.structure.axes import curvature_axes, likelier_axes
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates.models import Models
from sklearn_surrogates.optimize._surrogates.predictor import Predictor, ProcessPredictor
from sklearn_surrogates.optimize._surrogates.rows import box_of, winsorized_outputs
from sklearn_surrogates.optimize._surrogates.transforms import Transform, transforms

_SPEC = ModelSpec(input_warp=False, effects=False)
_OPTIONS = FitOptions(n_restarts=0, calibrate=False, steps=10)
# The neighbourhood changes by one run at a time, so a few steps follow its likelihood.
_WARM_STEPS = 4
# These bound the time of a step, without gradients and with them.
_MOST_ROWS, _MOST_OBSERVATIONS = 100, 200
# With more inputs than this the axes are not fitted: they would have as many unknowns as rows.
_MOST_ROTATED = 12


def _n_quadratic_terms(d: int) -> int:
    return (d + 1) * (d + 2) // 2


class Neighbourhood:
    """The runs nearest `centre`, in its categories: more than would determine a quadratic.

    Of those beyond `reach`, it takes only as many as it needs to estimate a slope. Its fits start
    from `hyperparameters`, or else from those in the memory, and update them.
    """

    def __init__(
        self,
        models: Models,
        centre: Array,
        radius: float,
        reach: float = np.inf,
        hyperparameters: dict[str, dict[str, Array]] | None = None,
    ) -> None:
        kept = models.memory.local_models
        self.hyperparameters = kept if hyperparameters is None else hyperparameters
        table, d = models.table, len(models.problem.space.numbers)
        rows = np.flatnonzero(table.good & (table.U[:, d:] == centre[d:]).all(axis=1))
        rows = table.well_placed(rows)
        # Twice a quadratic's terms fit the curvature well, but are too slow with constraints.
        n_terms, is_unconstrained = _n_quadratic_terms(d), models.problem.n_outputs == 1
        size = min(n_terms + max(n_terms if is_unconstrained else 0, 2 * d + 2), _MOST_ROWS)
        told = table.gradients
        self.has_gradients = told is not None and not np.isnan(told[rows]).all()
        if self.has_gradients:
            size = min(size, max(_MOST_OBSERVATIONS // (d + 1), 3))
        distances = np.linalg.norm(table.U[rows] - centre, axis=1)
        size = min(size, max(int((distances <= reach).sum()), 2 * d + 2))
        self.rows = rows[np.argsort(distances, kind="stable")[:size]]
        self.models, self.centre, self.radius = models, centre, radius
        self.offsets = (table.U[self.rows] - centre)[:, :d]
        self.outputs = winsorized_outputs(table, self.rows)

    @cached_property
    def transforms(self) -> list[Transform]:
        return transforms(self.models.table)

    @property
    def directions(self) -> Array:
        """The offsets, with those beyond the radius shortened to about the same length."""
        return self._shortened(self.offsets)

    def _shortened(self, offsets: Array) -> Array:
        return offsets / (np.linalg.norm(offsets, axis=1, keepdims=True) + self.radius)

    def _axes(self, k: int, offsets: Array) -> Array:
        """For the objective, its axes of curvature, or else the principal axes of the runs.

        A constraint often depends on few variables, and keeps them as its axes.
        """
        n, d = self.offsets.shape
        if k > 0:
            return np.eye(d)
        is_unconstrained = self.outputs.shape[1] == 1
        if is_unconstrained and n > _n_quadratic_terms(d) and np.ptp(self.outputs) > 0:
            return curvature_axes(self.offsets, self.outputs[:, 0])
        directions = self._shortened(offsets)
        return np.linalg.eigh(directions.T @ directions)[1].T

    def predictor(self, k: int, rng: np.random.Generator, hold: bool = False) -> Predictor:
        """With `hold`, the axes and hyperparameters stay as the last fit left them."""
        models, memory = self.models, self.hyperparameters
        if len(self.rows) < 2:
            return models.predictor(k)
        if not models.modeller.is_default:
            return models.of_rows(f"local {k}", self.rows, self.outputs[:, k], k)
        transform = self.transforms[k]
        centre, (n, d) = transform.points(self.centre), self.offsets.shape
        offsets = (transform.points(models.table.U[self.rows]) - centre)[:, :d]
        is_plain = self.outputs.shape[1] == 1 and not self.has_gradients
        rotates = is_plain and 1 < d <= _MOST_ROTATED and n > d + 1 and np.ptp(self.outputs) > 0
        is_kept = rotates and hold and "axes" in memory
        axes = memory["axes"]["rows"].reshape(d, d) if is_kept else self._axes(k, offsets)
        process = self._fitted(k, offsets, axes, rng, hold)
        if (
            rotates
            and not is_kept
            and (found := likelier_axes(process, box_of(offsets @ axes.T)[1]))
        ):
            rotation, lengths = found
            axes = rotation @ axes
            lengths = lengths / box_of(offsets @ axes.T)[1]
            memory[str(k)] = process.params | {"length": np.log(lengths)}
            process = self._fitted(k, offsets, axes, rng, hold=True)
        if rotates:
            memory["axes"] = {"rows": axes.ravel()}
        low, span = box_of(offsets @ axes.T)
        jacobian = np.pad(axes / span[:, None], ((0, 0), (0, len(centre) - d)))
        return transform.untransformed(
            ProcessPredictor(process, lambda U: (U - centre) @ jacobian.T - low / span, jacobian)
        )

    def _fitted(
        self, k: int, offsets: Array, axes: Array, rng: np.random.Generator, hold: bool
    ) -> FittedGP:
        """Of output k, with the `offsets` along `axes` stretched to the unit cube."""
        table, transform, memory = self.models.table, self.transforms[k], self.models.memory
        rotated, y = offsets @ axes.T, table.outputs[self.rows, k]
        options, start = _OPTIONS, COLD
        low, span = box_of(rotated)
        if str(k) in self.hyperparameters:
            start = Start(self.hyperparameters[str(k)])
            options = replace(options, steps=_WARM_STEPS, hold=hold)
        data = Observations((rotated - low) / span, transform.values(y, self.outputs[:, k]))
        told, by_unit = table.unit_gradients(), transform.slopes(table.U[self.rows])[:, : len(axes)]
        slopes = np.nan if told is None else told[self.rows, k] / by_unit @ axes.T * span
        slopes = np.where((data.y == transform.values(y, y))[:, None], slopes, np.nan)
        if np.isnan(slopes).all():
            # Runs on a floor or a ceiling are censored, or its kink would spoil the model nearby.
            ends = np.array(piled_bounds(table.U[table.good], table.outputs[table.good, k]))
            low, high = (ends - (transform.floor or 0.0)).tolist()
            process = fit_values(data, replace(_SPEC, bounds=(low, high)), options, rng, start)
        else:
            process = fit_derivatives(replace(data, gradients=slopes), _SPEC, options, rng, start)
        if np.ptp(data.y) > 0:
            self.hyperparameters[str(k)] = process.params
        memory.count(len(table), process.n_evaluations)
        return process
