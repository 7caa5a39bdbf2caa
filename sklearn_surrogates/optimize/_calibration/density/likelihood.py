"""The likelihood of all experiments together."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.density.errors import Errors, Scorer
from sklearn_surrogates.optimize._study import Measurement, real_numbers

# No sigma is estimated below round-off: this share of the measured values, or this much.
_ROUND_OFF, _TINY = 1e-14, 1e-40
# The parameters could fit an experiment of few values exactly. Among several, its sigma is held up
# by one more value, with an error of this share of the measured ones.
_GUESSED_ERROR = 0.05


class Experiment(NamedTuple):
    """Values that share a sigma and a discrepancy."""

    name: Any  # None if they are all of observed
    cells: Array  # their flat places in observed, gaps included, in their own shape
    places: Array  # those of the measured ones among the residuals
    units: Array  # (index.size,): any sigma that is given, with a typical one in the gaps; else 1
    errors: Errors

    @property
    def label(self) -> str:
        return "observed" if self.name is None else repr(self.name)


def checked_coordinates(discrepancy: Any, observed: Any) -> dict[Any, Array]:
    """The coordinates of each experiment with a discrepancy; under None if there are no names."""
    if discrepancy is None:
        return {}
    is_dict = isinstance(observed, Mapping)
    if is_dict and not isinstance(discrepancy, Mapping):
        discrepancy = dict.fromkeys(observed, discrepancy)
    if isinstance(discrepancy, Mapping) and discrepancy and not is_dict:
        raise ValueError(
            "discrepancy has names, but observed is no dict. Pass just the coordinate of its "
            "rows, or make observed a dict of experiments."
        )
    found = {}
    for name, given in (
        discrepancy if isinstance(discrepancy, Mapping) else {None: discrepancy}
    ).items():
        what = f"discrepancy[{name!r}]" if is_dict else "discrepancy"
        if is_dict and name not in observed:
            raise ValueError(f"discrepancy names {name!r}, but observed has {list(observed)}.")
        if given is None:
            continue
        values = observed[name] if is_dict else observed
        X = real_numbers(what, given)
        shape = real_numbers("observed", values, None if is_dict else tables.names_in(values)).shape
        size = int(np.prod(shape))
        if len(shape) > 1 and shape in (X.shape, X.shape[:-1]) and (X.ndim > 2 or X.shape == shape):
            X = X.reshape(size, -1)
        if X.ndim not in (1, 2) or len(X) not in (size, *shape[:1]) or not X.size:
            raise ValueError(
                f"{what} must be the coordinate along which the misfit is smooth, such as the "
                f"time, with shape (m,) or (m, k) for values of shape {shape}; got {X.shape}."
            )
        if not np.isfinite(X).all() or not np.ptp(X, axis=0).any():
            raise ValueError(f"{what} must be finite, in the gaps too, and must vary.")
        found[name] = X.reshape(len(X), -1)
    return found


class Likelihood:
    """`coordinates` are as from `checked_coordinates`; d parameters are free."""

    def __init__(
        self, measurement: Measurement, is_student: bool, coordinates: dict[Any, Array], d: int
    ) -> None:
        self.measurement, self._is_student, self.d = measurement, is_student, d
        everything = np.arange(measurement.observed.size).reshape(measurement.observed.shape)
        # A dict of single numbers is one record: no number could show a sigma of its own.
        is_record = measurement.sigma is None and set(measurement.shapes or []) == {()}
        is_one = measurement.shapes is None or is_record
        parts = {None: everything} if is_one else measurement.by_name(everything)
        self.experiments = [
            self._experiment(name, index, coordinates.get(name), len(parts) > 1)
            for name, index in parts.items()
            if measurement.seen.ravel()[index].any()
        ]
        are_known = all(one.errors.is_known for one in self.experiments)
        # Whether the sum of squares that the ledger keeps ranks the runs as the likelihood does.
        self.is_plain = not (is_student or coordinates) and (
            len(self.experiments) == 1 or are_known
        )

    def _experiment(self, name: Any, index: Array, X: Array | None, has_others: bool) -> Experiment:
        measurement, flat = self.measurement, np.ravel(index)
        seen = measurement.seen.ravel()[flat]
        places = (np.cumsum(measurement.seen) - 1)[flat[seen]]
        units = np.full(len(flat), np.nan)
        if measurement.sigma is not None:
            units = np.broadcast_to(measurement.sigma, measurement.seen.shape).ravel()[flat]
        is_known = not np.isnan(units[seen]).any()
        typical = np.median(units[seen]) if is_known else 1.0
        units = np.where(np.isfinite(units) & (units > 0), units, typical)
        size = float(np.abs(measurement.observed.ravel()[flat[seen]]).mean())
        floor = 0.0 if is_known else len(places) * max(_ROUND_OFF * size, _TINY) ** 2
        is_guessed = has_others and not is_known and len(places) <= self.d
        floor += is_guessed * (_GUESSED_ERROR * (size or 1.0)) ** 2
        relative = np.where(seen, units / typical, np.nan)
        smooth = None if X is None else (X, relative.reshape(len(X), -1))
        errors = Errors(len(places), is_known, self._is_student, floor, int(is_guessed), smooth)
        return Experiment(name, np.asarray(index), places, units, errors)

    def freedom(self, experiment: Experiment) -> float:
        """Its values, less its share of the parameters."""
        errors, total = experiment.errors, int(self.measurement.seen.sum())
        return max(errors.count - self.d * errors.m / total, 1)

    def completed(self, curve: Array | None, harshness: float) -> Array:
        """The residuals, with a poor one for each value that the curve lacks.

        That is the residual of its last value before the gap, so a curve that ends sooner is worse;
        and at least `harshness` times the usual one, so that a whole curve wins in the end.
        """
        measurement, r = self.measurement, self.measurement.residuals(curve)
        if not (lacking := np.isnan(r)).any():
            return r
        held = np.array(curve)
        for part in map(np.atleast_1d, measurement.by_name(held).values()):
            rows = np.arange(len(part)).reshape(-1, *[1] * (part.ndim - 1))
            last = np.maximum.accumulate(np.where(np.isfinite(part), rows, 0), axis=0)
            part[:] = np.take_along_axis(part, last, axis=0)
        filled = measurement.residuals(np.where(np.isfinite(held), held, 0))
        for one in self.experiments:
            gaps, known = (one.places[flags[one.places]] for flags in (lacking, ~lacking))
            usual = np.sqrt(np.mean(r[known] ** 2)) if len(known) else np.abs(filled[gaps]).max()
            least = harshness * max(usual, one.errors.is_known)
            r[gaps] = np.copysign(np.maximum(np.abs(filled[gaps]), least), filled[gaps])
        return r


class Weights:
    """The errors of every experiment, fitted to the residuals of one run."""

    def __init__(self, likelihood: Likelihood, r: Array) -> None:
        self.likelihood, self.r = likelihood, r
        self.fits = [(one, one.errors.fit(r[one.places])) for one in likelihood.experiments]

    @property
    def score(self) -> float:
        return sum(fit.score for _, fit in self.fits)

    @cached_property
    def own(self) -> list[Array]:
        """The run's own whitened residuals, for each experiment."""
        return [fit.whiten(self.r[None, one.places])[0] for one, fit in self.fits]

    def whiten(self, R: Array) -> Array:
        return np.hstack([fit.whiten(R[:, one.places]) for one, fit in self.fits])

    def scorer(self, D: Array) -> Scorer:
        """The score, up to a constant, of the whitened residuals C @ D as a function of C."""
        parts = np.split(D, np.cumsum(list(map(len, self.own)))[:-1], axis=1)
        scorers = [fit.scorer(part) for (_, fit), part in zip(self.fits, parts)]
        return lambda C: np.sum([scorer(C) for scorer in scorers], axis=0)

    def sigmas(self) -> Array:
        """Of each value of observed, given or estimated."""
        measurement = self.likelihood.measurement
        given = np.nan if measurement.sigma is None else measurement.sigma
        found = np.full(measurement.observed.shape, given, dtype=float)
        for one, fit in self.fits:
            if not one.errors.is_known:
                found.flat[np.ravel(one.cells)] = fit.sigma(self.likelihood.freedom(one))
        return found
