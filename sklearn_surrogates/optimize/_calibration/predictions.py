"""A band for every output of the simulation, from the samples of the parameters."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from sklearn.utils import Bunch

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.curve_model import CurveModel, without_gaps
from sklearn_surrogates.optimize._calibration.density.errors import Fit, SmoothFit
from sklearn_surrogates.optimize._calibration.density.likelihood import Experiment
from sklearn_surrogates.optimize._calibration.density.ranking import RankedRuns

_LEVELS = (0.025, 0.975)
# A long output uses fewer samples: this many values in all, but at least so many samples.
_MOST_VALUES, _FEWEST_SAMPLES = 2e7, 400
# With fewer degrees of freedom than this, a draw would have no variance.
_LEAST_FREEDOM = 3
# Values that are held at once.
_CHUNK = 2_000_000


def _rank(U: Array) -> int:
    return int(np.linalg.matrix_rank(U - U[0])) if U.size else 0


class _Draws:
    """Of one output at the samples U, with the model's error. `Y` has its runs, at `sites`."""

    def __init__(self, sites: Array, Y: Array, U: Array, rng: np.random.Generator) -> None:
        self.is_known = np.isfinite(Y[0])
        self.n = int(min(max(_MOST_VALUES / Y.shape[1], _FEWEST_SAMPLES), len(U)))
        # If the runs span fewer directions than the samples, nothing bounds the output.
        self.is_open = _rank(sites) < _rank(U)
        if not U.shape[1]:  # no parameter is free
            sites, U = np.zeros((len(sites), 1)), np.zeros((len(U), 1))
        Y = without_gaps(sites, np.where(self.is_known, Y, 0))
        # The model works on differences, and an offset would only cost it digits.
        self.offset, model = Y[0], CurveModel(sites, Y - Y[0])
        self.means, variances = model.with_variances(U[: self.n])
        # The size of the model's error is itself estimated from few runs.
        freedom = max(model.freedom, _LEAST_FREEDOM)
        variances += model.scatter(U[: self.n])
        variances *= freedom / rng.chisquare(freedom, (self.n, 1))
        self.errors = np.sqrt(variances) * rng.standard_normal(variances.shape)
        self.directions = model.directions

    def band(
        self,
        noise: tuple[Array, Array] | None = None,
        misfits: Callable[[Array], Array] | None = None,
    ) -> Array:
        """The mean and the two ends (3, m).

        `noise` has a draw for each sample and a unit for each value; `misfits` gives draws too.
        """
        m, size = len(self.offset), max(_CHUNK // self.n, 1)
        found = np.empty((3, m))
        for places in np.split(np.arange(m), range(size, m, size)):
            D = self.directions[:, places]
            values, mean = D.T @ (self.means + self.errors).T, self.means.mean(axis=0) @ D
            if misfits is not None:
                values += (drawn := misfits(places)).T
                mean += drawn.mean(axis=0)
            if noise is not None:
                values += np.outer(noise[1][places], noise[0])
            found[:, places] = mean, *np.quantile(values, _LEVELS, axis=1, method="hazen")
        if self.is_open:
            found[1:] = [[-np.inf], [np.inf]]
        return np.where(self.is_known, found + self.offset, np.nan)


def _of_measured(
    table: RankedRuns, one: Experiment, fit: Fit, draws: _Draws, rng: np.random.Generator
) -> Array:
    """The band of a new measurement."""
    if not isinstance(fit, SmoothFit):
        return draws.band((fit.noise(draws.n, table.likelihood.freedom(one), rng), one.units))
    observed = table.likelihood.measurement.observed.ravel()[one.cells.ravel()]
    seen, discrepancy = ~np.isnan(observed), fit.discrepancy
    rows = np.vstack([draws.offset - observed, draws.directions])[:, seen] / one.units[seen]
    features = discrepancy.features(rows)
    misfits, noise = fit.draws(features[0] + draws.means @ features[1:], rng)
    misfits *= np.median(one.units[seen])
    return draws.band((noise, one.units), partial(discrepancy.at, misfits))


def predictions(
    table: RankedRuns, rows: Array, U: Array, rng: np.random.Generator
) -> dict[Any, Bunch]:
    """By name, from the runs `rows`, whose first is the best, and the samples U."""
    measurement, runs = table.likelihood.measurement, [table.runs[row] for row in rows]
    curves = np.array([np.ravel(run.curve) for run in runs])
    found, is_done = np.empty((3, curves.shape[1])), np.zeros(curves.shape[1], dtype=bool)
    for one, fit in table.weights(int(rows[0])).fits:
        draws = _Draws(table.U[rows], curves[:, index := one.cells.ravel()], U, rng)
        found[:, index], is_done[index] = _of_measured(table, one, fit, draws, rng), True
    if not is_done.all():  # experiments with no measured value
        found[:, ~is_done] = _Draws(table.U[rows], curves[:, ~is_done], U, rng).band()
    parts = [measurement.by_name(part.reshape(measurement.observed.shape)) for part in found]
    bands = {name: [part[name] for part in parts] for name in parts[0]}
    for name in dict.fromkeys(name for run in runs for name in run.unmeasured or {}):
        outputs = [(run.unmeasured or {}).get(name, np.array(np.nan)) for run in runs]
        has_values = np.array([np.isfinite(output).any() for output in outputs])
        shape = outputs[has_values.argmax()].shape
        usable = np.flatnonzero(has_values & [output.shape == shape for output in outputs])
        if len(usable) < has_values.sum() or len(usable) <= min(U.shape[1], len(runs) - 1):
            warnings.warn(
                f"Only {len(usable)} of {len(runs)} runs have values of {name!r} in the shape "
                f"{shape}, so its band rests on those. Return it at the same places in every run.",
                UserWarning,
                stacklevel=2,
            )
        band = np.full((3, *shape), np.nan)
        if len(usable):
            Y = np.array([outputs[i].ravel() for i in usable])
            band = _Draws(table.U[rows[usable]], Y, U, rng).band().reshape(band.shape)
        bands[name] = list(band)
    keys = ("mean", "lower", "upper")
    return {name: Bunch(**{k: v[()] for k, v in zip(keys, band)}) for name, band in bands.items()}
