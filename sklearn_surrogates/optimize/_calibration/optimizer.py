"""Calibration of a simulator against a measured curve."""

from __future__ import annotations

import warnings
from copy import copy
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.stats import chi2
from sklearn.base import BaseEstimator

from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike, PointsLike
from sklearn_surrogates.models._field import FieldSurrogate
from sklearn_surrogates.optimize._acquisition import maximize, missing_direction
from sklearn_surrogates.optimize._calibration.posterior import (
    ParameterPosterior,
    degrees_of_freedom,
    noise_variance,
)
from sklearn_surrogates.optimize._calibration.search import Search
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import EARLY_RUNS, Measurement, Table
from sklearn_surrogates.optimize._surrogates import Memory, expected_feasible, model_rows

# The first run is near the middle of the box, and the next ones this far from the best so far.
_JITTER, _FIRST_STEPS = 0.05, 0.15
# Enough draws of the parameters to give their std to a few per cent.
_SAMPLES = 2000
# A predicted gain below this many noise variances moves the fit by under one std. From then on,
# steps alternate with "sharpening" runs, which reduce the model's error over the posterior.
_SETTLED = 0.3
# After a search, one run in this many explores, even while the model is not yet accurate.
_ONE_IN = 3
# A new search begins at the best of this many exploration runs, each chosen among so many points.
_EXPLORATION_RUNS, _CANDIDATES = 3, 500
# Those keep this share of the widest gap from every run, and are rated at this many std of error.
_CLEAR, _N_STD = 0.5, 2.0
# The result's surrogate leaves out runs with this many times the usual misfit of the first ones.
_WILD = 1000
# A fit is far worse than sigma allows if its misfit is this many times the expected, and this rare.
_POOR_FIT, _RARE = 2.0, 1e-4


@dataclass
class CalibrationMemory(Memory):
    search: Search | None = None
    turn: int = 0  # asks made between searches
    is_sharp: bool = False  # whether the model's error is small against the noise


class Calibration(Optimizer):
    """Fit the parameters of a simulation to a measured curve, and say how well they are known.

    ``tell`` takes the simulated curve as y, and ``result().fun`` is the sum of the squared misfits,
    each over its ``sigma`` if that is given. It models the curve itself, and takes Gauss-Newton
    steps on that model in a trust region. Once they converge, further runs sharpen the model where
    the parameters may lie, and look for a better fit elsewhere.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The ranges of the d parameters. They are also the prior, which is uniform on each scale.
    observed : array-like of any shape
        The measurement, with NaN where a value is missing. Each curve must have its shape. One that
        is not finite wherever there is a measurement is a failed run.
    sigma : float or array-like, default=None
        The standard deviation of the measurement's independent errors, broadcast to its shape.
        None estimates one for all values from the misfit.
    x0 : point, default=None
        The first run. By default the search starts from the best run told, or else near the middle.
    **options
        The arguments of :class:`Optimizer`, except ``maximize``. ``n_initial`` is ``d + 1`` points
        around the start; with more, they are a Latin hypercube. ``surrogate``
        models the constraints and the result's curves, not the steps.

    Notes
    -----
    The result gains these, of which the first three are computed when they are first read:

    ``samples`` : ndarray of shape (2000, d)
        Parameters that the measurement allows, inside the bounds and the constraints, in the order
        and units of ``bounds``; a category is its index, and an absent variable NaN. They include
        the model's own error.
    ``std``, ``covariance`` : ndarray of shape (d,) and (d, d)
        Those of the samples.
    ``curve``, ``observed``, ``sigma`` : ndarray of the shape of ``observed``
        The best run's curve, the measurement, and its given or estimated deviation.
    ``observed_names`` : list of str
        The name of a Series ``observed``, or the columns of a table; else ``["y"]``.
    ``curves`` : list of ndarray
        The curve of each run of ``history``, or None.

    Its ``surrogate`` is a :class:`~sklearn_surrogates.FieldSurrogate` of the flattened curve. A
    warning tells of a fit that is far worse than ``sigma`` allows.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.1.2, for the
    trust region.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates.optimize import Calibration
    >>> t = np.linspace(0, 2, 30)
    >>> study = Calibration([(1, 5), (0, 3)], 2 * np.exp(-1.2 * t), sigma=0.05, random_state=0)
    >>> for _ in range(12):
    ...     x = study.ask()
    ...     study.tell(x, x[0] * np.exp(-x[1] * t))
    >>> result = study.result()
    >>> result.x.round(2), result.std.round(2)
    (array([2. , 1.2]), array([0.03, 0.03]))
    """

    _memory = CalibrationMemory
    _takes_restrictions = False
    _measurement: Measurement

    def __init__(
        self,
        bounds: BoundsLike,
        observed: ArrayLike,
        sigma: ArrayLike | None = None,
        *,
        x0: PointsLike | None = None,
        **options: Any,
    ) -> None:
        if np.any(options.get("maximize")):
            raise ValueError("A calibration minimizes its misfit. Leave maximize out.")
        self._measurement = Measurement(observed, sigma)
        self._x0: Any = x0  # its values, once the space is known
        super().__init__(bounds, **options)

    def _check_problem(self) -> None:
        self._x0 = self._problem.space.start(self._x0)

    def _default_n_initial(self, d: int) -> int:
        return d + 1

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        table, domain, d = step.table, step.domain, len(step.space.free)
        n_known = table.good.sum() + len(domain.pending)
        has_start = self._x0 is not None and step.space.contains(self._x0[None])[0]
        if has_start and domain.is_new(start := step.space.to_unit(self._x0[None])[0]):
            is_first = not (table.proposed.any() or step.pending or self._noisy and len(table))
            if is_first and len(domain.region.allowed(start[None])):
                return Proposal(start, "initial")
        if self._n_initial > d + 1 or step.space.blocks:
            return super()._initial(step, n_wanted)
        if n_known > d or (table.failed.any() and not table.good.any()):
            return None if table.good.sum() > min(d, 1) else step.fill_space("initial")
        if n_known:
            centre = table.U[table.ranking[0]] if table.good.any() else domain.pending[0]
            return Proposal(missing_direction(step, centre, _FIRST_STEPS), "initial")
        middle = step.space.snap(0.5 + step.rng.uniform(-_JITTER, _JITTER, (1, d)))[0]
        allowed = domain.region.repair(middle)
        return step.fill_space("initial") if allowed is None else Proposal(allowed, "initial")

    def _propose(self, step: Step[CalibrationMemory]) -> Proposal:
        table, memory = step.table, step.memory
        search = memory.search or Search(centre=int(table.ranking[0]), seen=len(table))
        memory.search = search
        search.absorb(table)
        if search.centre is None and (start := _fresh_start(table)) is not None:
            search.begin(start)
        is_waiting = "local" in step.pending_kinds
        if search.centre == table.ranking[0] and not is_waiting:
            is_settled = table.runs[-1].notes.get("step") == "local" and (
                search.promise < _SETTLED * noise_variance(table)
            )
            if is_settled and not memory.is_sharp and (proposal := self._sharpening(step)):
                return proposal
        if search.centre is not None and (
            proposal := search.batch_point(step) if is_waiting else search.propose(step)
        ):
            return proposal
        memory.turn += 1
        may_sharpen = search.centre is None and memory.turn % _ONE_IN
        return (self._sharpening(step) if may_sharpen else None) or _explore(step)

    def _sharpening(self, step: Step[CalibrationMemory]) -> Proposal | None:
        u = (
            None
            if self._poor_fit_message(step.table)
            else ParameterPosterior(step).least_known(step.rng)
        )
        step.memory.is_sharp = u is None
        return None if u is None else Proposal(u, "sharpening")

    def _stopping_rule(self, table: Table, memory: CalibrationMemory) -> str:
        if memory.search and memory.is_sharp and len(memory.search.finished) > 1:
            return "" if memory.search.centre is not None else "a second search found no better fit"
        return table.stalled("auto")

    def _poor_fit_message(self, table: Table) -> str:
        """A warning's text, if the best fit is far worse than sigma allows."""
        misfit = table.outputs[table.ranking[0], 0]
        freedom = degrees_of_freedom(table)
        is_poor = misfit > max(_POOR_FIT * freedom, chi2.isf(_RARE, freedom))
        if self._measurement.sigma is None or not is_poor:
            return ""
        return (
            f"The best fit is far worse than sigma allows: its misfit is {misfit:.3g}, where about "
            f"{freedom} is expected, so std and samples may mislead. Try more runs or wider "
            "bounds; if it stays, sigma is too small or the simulation lacks something."
        )

    def _samples(self, step: Step) -> Array:
        if not step.table.good.any():
            raise ValueError("No run has succeeded yet, so the parameters have no samples.")
        if message := self._poor_fit_message(step.table):
            warnings.warn(message, UserWarning, stacklevel=2)
        if self._measurement.sigma is None and self._measurement.seen.sum() <= len(step.space.free):
            message = "There are no more measured values than parameters, so the fit cannot show "
            warnings.warn(f"{message}their errors, and std is too small. Give sigma.", stacklevel=2)
        if not step.space.n_columns:
            return np.tile(step.space.low, (_SAMPLES, 1))
        with blas_threads():
            U = ParameterPosterior(step).draw(_SAMPLES, step.rng)
        return step.space.blanked(step.space.from_unit(U))

    def _surrogate(self, table: Table) -> BaseEstimator | None:
        if not table.good.any():
            return None
        rows, modeller = model_rows(table, noisy=False), self._modeller.of(table.problem)
        # A few extreme curves would take up all the principal components.
        misfits = table.outputs[rows, 0]
        rows = rows[misfits <= _WILD * np.median(misfits[:EARLY_RUNS])]
        curves = np.array([np.ravel(table.runs[row].curve) for row in rows])
        # Where nothing was measured a curve may have gaps; they get the mean of the other runs.
        known = np.ma.masked_invalid(curves)
        curves = np.where(np.isfinite(curves), curves, known.mean(axis=0).filled(0))
        model = FieldSurrogate(None if modeller.is_default else modeller.surrogate)
        return modeller.of_points(model, table.values[rows], curves)

    def _extra_results(self, step: Step[CalibrationMemory]) -> dict[str, object]:
        table, measurement = step.table, self._measurement
        sigma, curve = measurement.sigma, None
        if table.good.any():
            curve = np.array(table.runs[table.ranking[0]].curve)
            sigma = np.sqrt(noise_variance(table)) if sigma is None else sigma
            search = step.memory.search
            if search and search.finished and (message := self._poor_fit_message(table)):
                warnings.warn(message, UserWarning, stacklevel=3)
        samples = cache(partial(self._samples, step))
        return {
            "std": Deferred(lambda: np.sqrt(_covariance(samples()).diagonal())),
            "covariance": Deferred(lambda: _covariance(samples())),
            "samples": Deferred(samples),
            "curve": curve,
            "observed_names": list(measurement.labels),
            "curves": Deferred(lambda: [copy(run.curve) for run in table.told]),
            "observed": measurement.observed.copy(),
            "sigma": np.full(measurement.observed.shape, np.nan if sigma is None else sigma),
            "surrogate": Deferred(partial(self._surrogate, table)),
        }


def _covariance(samples: Array) -> Array:
    """Of each pair of parameters, over the samples that have both; NaN if under two do."""
    exists = ~np.isnan(samples)
    offsets = np.nan_to_num(
        samples - np.nansum(samples, axis=0) / np.maximum(exists.sum(axis=0), 1)
    )
    counts = exists.T @ (1.0 * exists)
    return offsets.T @ offsets / np.where(counts > 1, counts - 1, np.nan)


def _fresh_start(table: Table) -> int | None:
    """The best exploration run since the last local step, once there are enough of them."""
    kinds = np.array([run.notes.get("step") for run in table.runs], dtype=object)
    since = np.flatnonzero((kinds == "local") | (kinds == "geometry")).max(initial=-1)
    rows = table.ranking[(kinds[table.ranking] == "global") & (table.ranking > since)]
    return int(rows[0]) if len(rows) >= _EXPLORATION_RUNS else None


def _explore(step: Step) -> Proposal:
    """Among points well away from all runs, the one whose misfit may be least."""
    posterior = ParameterPosterior(step)
    U = step.domain.region.sample(_CANDIDATES, step.rng)
    U = U[expected_feasible(posterior.limits + step.models.failure_limits, U)]
    clearance = step.domain.clearance(U)
    U = U[clearance >= _CLEAR * clearance.max(initial=0)]

    def score(V: Array) -> Array:
        """Minus the misfit, with each residual as near zero as its error allows."""
        residuals, variances = posterior.model.with_variances(V)
        return -(np.maximum(np.abs(residuals) - _N_STD * np.sqrt(variances), 0) ** 2).sum(axis=1)

    found = maximize(score, step, U)
    return Proposal(found.u, "global") if found else step.fill_space()
