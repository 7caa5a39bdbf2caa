"""What a calibration adds to the result of a study."""

import warnings
from copy import deepcopy
from functools import cached_property
from typing import Any

import numpy as np

from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.density.ranking import RankedRuns
from sklearn_surrogates.optimize._calibration.diagnosis import misfit_warning, too_few_warning
from sklearn_surrogates.optimize._calibration.posterior import ParameterPosterior
from sklearn_surrogates.optimize._calibration.predictions import predictions
from sklearn_surrogates.optimize._calibration.search import counting_gaps, ranked
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._study import Measurement, Run

# Enough draws of the parameters to give their std to a few per cent.
_SAMPLES = 2000


class _Draws:
    """The samples of the parameters, and what follows from them."""

    def __init__(self, step: Step) -> None:
        self.step = step

    @cached_property
    def _drawn(self) -> tuple[RankedRuns, Array, Array]:
        """The runs as the search sees them, the rows of its model, and samples on the unit cube."""
        if not self.step.table.good.any():
            raise ValueError("No run has succeeded yet, so the parameters have no samples.")
        table = ranked(step := counting_gaps(self.step))
        rows, gain, U = table.ranking[:1], 0.0, np.empty((_SAMPLES, 0))
        if step.space.n_columns:
            with blas_threads():
                posterior = ParameterPosterior(step)
                rows, gain, U = posterior.rows, posterior.gain, posterior.draw(_SAMPLES, step.rng)
        for message in filter(None, [misfit_warning(table, gain), too_few_warning(table)]):
            warnings.warn(message, UserWarning, stacklevel=1)
        return table, rows, U

    def samples(self) -> Array:
        return self.step.space.blanked(self.step.space.from_unit(self._drawn[2]))

    def covariance(self) -> Array:
        """Of each pair of parameters, over the samples that have both; NaN if under two do."""
        exists = ~np.isnan(samples := self.samples())
        means = np.nansum(samples, axis=0) / np.maximum(exists.sum(axis=0), 1)
        offsets, counts = np.nan_to_num(samples - means), exists.T @ (1.0 * exists)
        return offsets.T @ offsets / np.where(counts > 1, counts - 1, np.nan)

    def predictions(self) -> Any:
        (table, rows, U), best = self._drawn, self.step.table.ranking[0]
        with blas_threads():
            return predictions(table, np.r_[best, rows[rows != best]], U, self.step.rng)


def misfits(table: RankedRuns, runs: list[Run]) -> Array:
    """The sums of squares of `runs`; for a dict, over the sigmas that the best of `table` shows."""
    measurement = table.likelihood.measurement
    found = np.array([np.nan if run.cause else run.outputs[0] for run in runs])
    estimated = [one for one in table.likelihood.experiments if not one.errors.is_known]
    if estimated and estimated[0].name is not None and table.good.any():
        sigmas = table.weights(int(table.ranking[0])).sigmas()[measurement.seen]
        units = np.ones(len(sigmas))
        for one in estimated:
            units[one.places] = sigmas[one.places]
        for i in np.flatnonzero(~np.isnan(found)):
            found[i] = np.sum((measurement.residuals(runs[i].curve) / units) ** 2)
    return found


def _y_of(measurement: Measurement, run: Run) -> Any:
    """All that was told as y, in a form that can be told again."""
    if run.curve is None or not run.unmeasured:
        return None if run.curve is None else measurement.for_user(run.curve)
    return measurement.by_name(run.curve.copy()) | deepcopy(run.unmeasured)


def _of_best_run(step: Step) -> dict[str, object]:
    table = ranked(step)
    measurement = table.likelihood.measurement
    if not table.good.any():
        given = np.nan if measurement.sigma is None else measurement.sigma
        sigma = np.full(measurement.observed.shape, given)
        return {"curve": None, "sigma": measurement.for_user(sigma)}
    run = table.told_table.runs[row := int(table.ranking[0])]
    found = {"curve": np.asarray(run.curve), "sigma": table.weights(row).sigmas()}
    entries = {key: measurement.for_user(values) for key, values in found.items()}
    # A noisy study's own rating of its runs stands only if that is in the units of `fun`.
    is_rated = step.models.noisy and table.is_plain and measurement.shapes is None
    if table.eligible[row] and not is_rated:
        entries |= {"x": step.space.point(run.values), "fun": float(misfits(table, [run])[0])}
    return entries


def entries_of(step: Step, coordinates: dict[Any, Array]) -> dict[str, object]:
    table, draws = ranked(step), _Draws(step)
    measurement = table.likelihood.measurement
    measured = measurement.by_name(measurement.observed)
    places = {name: deepcopy(coordinates.get(name, coordinates.get(None))) for name in measured}
    return _of_best_run(step) | {
        "std": Deferred(lambda: np.sqrt(draws.covariance().diagonal())),
        "covariance": Deferred(draws.covariance),
        "samples": Deferred(draws.samples),
        "predictions": Deferred(draws.predictions),
        "observed_names": list(map(str, measurement.names or measurement.labels)),
        "curves": Deferred(lambda: [_y_of(measurement, run) for run in table.told]),
        "observed": measurement.for_user(measurement.observed),
        "coordinates": places | {name: None for run in table.runs for name in run.unmeasured or {}},
    }
