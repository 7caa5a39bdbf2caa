"""Signs that the intervals of a calibration may mislead, as the texts of warnings."""

import numpy as np
from scipy.stats import chi2

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.density.likelihood import Experiment
from sklearn_surrogates.optimize._calibration.density.ranking import RankedRuns
from sklearn_surrogates.optimize._study import EARLY_RUNS

# A fit is far worse than sigma allows if its misfit is this many times the expected, and this rare.
_POOR_FIT, _RARE = 2.0, 1e-4
# Residuals are plainly correlated if that of neighbours is this many standard errors; and enough
# to look for a better fit first, if this many.
_PLAINLY, _SUSPICIOUSLY = 3.5, 2.0
# Those of exact data are smooth too. So they must reach this share of a given sigma's square, or
# without one this share of the first runs' misfit, and the model must promise to remove under this.
_OF_SIGMA, _OF_FIRST_RUNS, _REMOVABLE = 0.3, 1e-9, 0.1


def poor_fit(table: RankedRuns) -> str:
    """If the best fit is far worse than a given sigma allows."""
    weights, likelihood = table.weights(int(table.ranking[0])), table.likelihood
    for (one, _), own in zip(weights.fits, weights.own):
        misfit, freedom = own @ own, likelihood.freedom(one)
        if one.errors.is_known and misfit > max(_POOR_FIT * freedom, chi2.isf(_RARE, freedom)):
            which = "its misfit" if one.name is None else f"the misfit of {one.label}"
            return (
                f"The best fit is far worse than sigma allows: {which} is {misfit:.3g}, where "
                f"about {freedom:.0f} is expected, so std and samples may mislead. Try more runs "
                "or wider bounds; if it stays, sigma is too small or the simulation lacks "
                "something. discrepancy= allows for a smooth misfit, and errors='student' for "
                "wild values."
            )
    return ""


def _correlation(one: Experiment, seen: Array, own: Array) -> tuple[float, int]:
    """Of neighbours along the longest axis, and how many pairs there are."""
    values = np.full(one.cells.shape, np.nan)
    values[seen.ravel()[one.cells]] = own
    values = np.moveaxis(values, int(np.argmax(values.shape)), 0)
    products = values[1:] * values[:-1]
    n = int(np.isfinite(products).sum())
    return float(np.nansum(products) / max(n, 1) / np.mean(own**2)), n


def _correlated(table: RankedRuns, gain: float, n_errors: float = _PLAINLY) -> str:
    weights, measurement = table.weights(int(table.ranking[0])), table.likelihood.measurement
    first = [table.runs[row].curve for row in np.flatnonzero(table.good)[:EARLY_RUNS]]
    for (one, _), own in zip(weights.fits, weights.own):
        if one.errors.smooth or not one.cells.ndim or not gain < _REMOVABLE * (own @ own):
            continue
        least = _OF_SIGMA * len(own)
        if not one.errors.is_known:
            usual = np.median([np.nansum(measurement.residuals(c)[one.places] ** 2) for c in first])
            least = max(_OF_FIRST_RUNS * usual, one.errors.floor)
        correlation, n = _correlation(one, measurement.seen, own)
        if np.sum(weights.r[one.places] ** 2) > least and correlation * np.sqrt(n) > n_errors:
            argument = "t" if one.name is None else f"{{{one.label}: t}}"
            return (
                f"The residuals of {one.label} are correlated, by {min(correlation, 1):.2f} "
                "between neighbours: the simulation cannot follow the measurement, so std and the "
                f"predictions are too sure. Pass discrepancy={argument}, where t is the coordinate "
                "of its values, such as their time."
            )
    return ""


def misfit_warning(table: RankedRuns, gain: float = 0.0) -> str:
    """About the best run, whose whitened misfit the model expects to lower by `gain`."""
    return f"{poor_fit(table)} {_correlated(table, gain)}".strip()


def is_suspect(table: RankedRuns) -> bool:
    """Whether the best run may well lie in a false minimum."""
    return bool(poor_fit(table) or _correlated(table, 0.0, _SUSPICIOUSLY))


def too_few_warning(table: RankedRuns) -> str:
    """If a sigma is to be estimated from values that the parameters could fit exactly."""
    likelihood = table.likelihood
    for one in likelihood.experiments:
        if not one.errors.is_known and one.errors.m <= likelihood.d:
            where, effect = "", "too small"
            if len(likelihood.experiments) > 1:
                where, effect = f" in {one.label}", "based on a guess of 5 % of their size"
            return (
                f"There are no more measured values than parameters{where}, so the fit cannot "
                f"show their errors, and std is {effect}. Give sigma."
            )
    return ""
