"""Calibration of a simulator against a measured curve."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from hashlib import sha256
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike, Plain, PointsLike
from sklearn_surrogates.models._field import FieldSurrogate
from sklearn_surrogates.optimize._acquisition import maximize, missing_direction
from sklearn_surrogates.optimize._calibration.density.likelihood import (
    Likelihood,
    checked_coordinates,
)
from sklearn_surrogates.optimize._calibration.density.priors import (
    Priors,
    checked_priors,
    quantiles_of,
)
from sklearn_surrogates.optimize._calibration.density.ranking import RankedRuns
from sklearn_surrogates.optimize._calibration.diagnosis import (
    misfit_warning,
    poor_fit,
    too_few_warning,
)
from sklearn_surrogates.optimize._calibration.posterior import ParameterPosterior
from sklearn_surrogates.optimize._calibration.predictions import predictions
from sklearn_surrogates.optimize._calibration.search import Search, ranked
from sklearn_surrogates.optimize._calibration.settings import read_settings, write_settings
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import EARLY_RUNS, Asked, Measurement, Run, Table
from sklearn_surrogates.optimize._surrogates import Memory, Models, expected_feasible, model_rows

# The first run is near the middle of the box, and the next ones this far from the best so far.
_JITTER, _FIRST_STEPS = 0.05, 0.15
# Enough draws of the parameters to give their std to a few per cent.
_SAMPLES = 2000
# After a search, one run in this many explores, even while the model is not yet accurate.
_ONE_IN = 3
# A new search begins at the best of this many exploration runs, each chosen among so many points.
_EXPLORATION_RUNS, _CANDIDATES = 3, 500
# Those keep this share of the widest gap from every run, and are rated at this many std of error.
_CLEAR, _N_STD = 0.5, 2.0
# The result's surrogate leaves out runs with this many times the usual misfit of the first ones.
_WILD = 1000


@dataclass
class CalibrationMemory(Memory):
    search: Search | None = None
    turn: int = 0  # asks made between searches
    is_sharp: bool = False  # whether the model's error is small against the noise


class Calibration(Optimizer):
    """Fit the parameters of a simulation to measurements, and predict what was not measured.

    ``tell`` takes the simulated curve as y, or a dict of outputs if ``observed`` is one. It models
    the curves themselves, and takes Gauss-Newton steps on that model in a trust region. Once they
    converge, further runs sharpen the model where the parameters may lie, and look for a better
    fit elsewhere.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The ranges of the d parameters.
    observed : array-like of any shape, or dict of them
        The measurement, or those of named experiments, with NaN where a value is missing. The
        simulation returns the same shapes, and a dict may have more outputs, which are kept and
        predicted. A run that lacks some measured values is marked as failed and is never the
        best, but the values that it has guide the search.
    sigma : float, array-like or dict, default=None
        The standard deviation of the measurement's independent errors, broadcast to its shape; in
        a dict, that of each experiment. None estimates it: for each experiment of a dict, and
        otherwise one for all values. A dict of single numbers has one for all too.
    priors : dict of frozen scipy.stats distributions, default=None
        What is known of the parameters beforehand, by name or by index, in their own units. Each
        is cut to the bounds. A parameter without one is uniform on its scale.
    errors : {"normal", "student"}, default="normal"
        ``"student"`` has four degrees of freedom and ``sigma`` as its scale, and shrugs off wild
        measurements. Beside a discrepancy, it leaves out those over 3.5 sigma from the rest.
    discrepancy : array-like of shape (m,) or (m, k), or dict of them, default=None
        Allows for a misfit of the simulation that is smooth along these coordinates, such as the
        times of the m values; in a dict, for those experiments. If m is the length of the first
        axis of a table, each column has a misfit of its own. Its size and length are integrated
        over.
    x0 : point, default=None
        The first run. By default the search starts from the best run told, or else near the
        middle, or the priors' medians.
    **options
        The arguments of :class:`Optimizer`, except ``maximize``. ``n_initial`` is ``d + 1`` points
        around the start; with more, they are a Latin hypercube. ``surrogate``
        models the constraints and the result's ``surrogate``, not the steps or the predictions.

    Notes
    -----
    The result's ``x`` is the likeliest run, and ``fun`` the sum of its squared misfits, each over
    its ``sigma``; an array or a table without one has the plain sum. With priors, Student's errors
    or a discrepancy, another run may have a lower sum. The result gains these, of which the first
    four are computed when they are first read:

    ``samples`` : ndarray of shape (2000, d)
        Parameters that the measurement allows, inside the bounds and the constraints, in the order
        and units of ``bounds``; a category is its index, and an absent variable NaN. They include
        the model's own error.
    ``std``, ``covariance`` : ndarray of shape (d,) and (d, d)
        Those of the samples.
    ``predictions`` : dict
        For each numeric output, its ``mean`` and the ``lower`` and ``upper`` ends of its 95 % band,
        in its own shape. That of a measured output is for a new measurement, with noise and any
        discrepancy. That of another holds the doubt about the parameters and the model of the runs.
        They are NaN where the best run has no value.
    ``curve``, ``observed``, ``sigma`` : ndarray of the shape of ``observed``, or dict of them
        The best run's curve, the measurement, and its given or estimated deviation. Experiments of
        one shape make a table, with a last axis in their order; others stay a dict.
    ``observed_names`` : list of str
        The experiments, the columns of a table, or the name of a Series; else ``["y"]``.
    ``coordinates`` : dict
        For each output, those of its discrepancy, or None.
    ``curves`` : list
        The y of each run of ``history``, as ``tell`` takes it, or None.

    Its ``surrogate`` is a :class:`~sklearn_surrogates.FieldSurrogate` of the measured outputs,
    flattened as ``curve`` is, or one after the other for a dict. Warnings tell of a fit that is far
    worse than ``sigma`` allows, and of residuals that are plainly correlated.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.1.2, for the
    trust region. Kennedy and O'Hagan, "Bayesian calibration of computer models", for the
    discrepancy.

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
    # Old pickles lack these.
    _errors = "normal"
    _priors: dict[Any, Any] = {}
    _coordinates: dict[Any, Array] = {}

    def __init__(
        self,
        bounds: BoundsLike,
        observed: ArrayLike | Mapping[Any, ArrayLike],
        sigma: ArrayLike | Mapping[Any, ArrayLike | None] | None = None,
        *,
        priors: Mapping[Any, Any] | Sequence[Any] | None = None,
        errors: str = "normal",
        discrepancy: ArrayLike | Mapping[Any, ArrayLike | None] | None = None,
        x0: PointsLike | None = None,
        **options: Any,
    ) -> None:
        if np.any(options.get("maximize")):
            raise ValueError("A calibration minimizes its misfit. Leave maximize out.")
        check_choice("errors", errors, ["normal", "student"])
        self._errors, self._priors = errors, checked_priors(priors)
        self._coordinates = checked_coordinates(discrepancy, observed)
        self._measurement = Measurement(observed, sigma, self._assumptions())
        self._x0: Any = x0  # its values, once the space is known
        super().__init__(bounds, **options)

    def _check_problem(self) -> None:
        self._x0 = self._problem.space.start(self._x0)
        Priors(self._problem.space, self._priors)

    def _assumptions(self) -> str:
        """A digest of the arguments that rank the runs, beside the measurement."""
        if self._errors == "normal" and not (self._priors or self._coordinates):
            return ""
        places = [(str(name), X.tobytes()) for name, X in self._coordinates.items()]
        return sha256(repr([self._errors, quantiles_of(self._priors), places]).encode()).hexdigest()

    def _settings(self) -> Plain:
        own = write_settings(self._measurement, self._errors, self._priors, self._coordinates)
        return super()._settings() | own

    @classmethod
    def _from_settings(cls, settings: Plain, **arguments: Any) -> Self | None:
        if "experiments" not in settings:
            return None
        study = cls(**read_settings(settings), **arguments)
        study._measurement.labels = settings["labels"]
        return study

    def set_bounds(self, bounds: BoundsLike) -> None:
        Priors(self._problem.space.with_bounds(bounds), self._priors)
        super().set_bounds(bounds)

    @cached_property
    def _likelihood(self) -> Likelihood:
        d = len(self._problem.space.free)
        return Likelihood(self._measurement, self._errors == "student", self._coordinates, d)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in super().__getstate__().items() if key != "_likelihood"}

    def _ranked(self, table: Table) -> RankedRuns:
        if self._likelihood.d != len(
            table.problem.space.free
        ):  # new bounds have fixed or freed one
            del self._likelihood
        with blas_threads():
            return RankedRuns(table, self._likelihood, Priors(table.problem.space, self._priors))

    def _models(self, table: Table) -> Models:
        return super()._models(self._ranked(table))

    def _counting_gaps(self, step: Step) -> Step:
        """`step` as the search sees it, to which a curve that ends early is no mere failure."""
        if not (old := ranked(step)).has_gaps.any():
            return step
        table = RankedRuns(old.told_table, old.likelihood, old.priors, counts_gaps=True)
        models = Models(
            table, step.models.modeller, step.models.noisy, step.memory, step.models.trust_ratios
        )
        return replace(step, table=table, models=models, domain=replace(step.domain, table=table))

    def _next(self, step: Step, number: int, n_wanted: int) -> Asked:
        return super()._next(self._counting_gaps(step), number, n_wanted)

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
        middle = ranked(step).priors.centred(0.5 + step.rng.uniform(-_JITTER, _JITTER, d))
        allowed = domain.region.repair(step.space.snap(middle[None])[0])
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
            # From then on, steps alternate with runs that sharpen the model over the posterior.
            is_settled = table.runs[-1].notes.get("step") == "local" and search.is_settled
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
        u = None if poor_fit(ranked(step)) else ParameterPosterior(step).least_known(step.rng)
        step.memory.is_sharp = u is None
        return None if u is None else Proposal(u, "sharpening")

    def _stopping_rule(self, table: Table, memory: CalibrationMemory) -> str:
        if memory.search and memory.is_sharp and len(memory.search.finished) > 1:
            return "" if memory.search.centre is not None else "a second search found no better fit"
        return table.stalled("auto")

    def _posterior(self, step: Step) -> tuple[ParameterPosterior | None, Array]:
        """With its samples on the unit cube."""
        if not step.table.good.any():
            raise ValueError("No run has succeeded yet, so the parameters have no samples.")
        step, posterior, U = self._counting_gaps(step), None, np.empty((_SAMPLES, 0))
        if step.space.n_columns:
            with blas_threads():
                U = (posterior := ParameterPosterior(step)).draw(_SAMPLES, step.rng)
        table, gain = ranked(step), posterior.gain if posterior else 0.0
        for message in filter(None, [misfit_warning(table, gain), too_few_warning(table)]):
            warnings.warn(message, UserWarning, stacklevel=2)
        return posterior, U

    def _predictions(self, step: Step, posterior: ParameterPosterior | None, U: Array) -> Any:
        table = ranked(posterior.step if posterior else step)
        best, rows = step.table.ranking[:1], posterior.rows if posterior else table.ranking[:1]
        with blas_threads():
            return predictions(table, np.r_[best, rows[rows != best[0]]], U, step.rng)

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

    def _misfits(self, table: RankedRuns, runs: list[Run]) -> Array:
        """The sums of squares, over each experiment's sigma if observed is a dict."""
        measurement, told = self._measurement, np.array([run.outputs[0] for run in runs])
        estimated = [one for one in self._likelihood.experiments if not one.errors.is_known]
        if not (estimated and estimated[0].name is not None and table.good.any()):
            return told
        sigmas = table.weights(int(table.ranking[0])).sigmas()[measurement.seen]
        units = np.ones(len(sigmas))
        for one in estimated:
            units[one.places] = sigmas[one.places]
        return np.array(
            [
                np.nan if run.cause else np.sum((measurement.residuals(run.curve) / units) ** 2)
                for run in runs
            ]
        )

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        counted = Table(table.problem, [run for run in table.runs if not run.discarded])
        return {
            "y": np.where(
                table.told_failed, np.nan, self._misfits(self._ranked(counted), table.runs)
            )
        }

    def _curve_of(self, run: Run) -> Any:
        """All that was told as y, in a form that can be told again."""
        if run.curve is None or not run.unmeasured:
            return None if run.curve is None else self._measurement.for_user(run.curve)
        return self._measurement.by_name(run.curve.copy()) | deepcopy(run.unmeasured)

    def _coordinates_by_output(self, runs: list[Run]) -> dict[Any, Array | None]:
        measured, given = self._measurement.by_name(self._measurement.observed), self._coordinates
        found = {name: deepcopy(given.get(name, given.get(None))) for name in measured}
        return found | {name: None for run in runs for name in run.unmeasured or {}}

    def _extra_results(self, step: Step[CalibrationMemory]) -> dict[str, object]:
        table, measurement, search = ranked(step), self._measurement, step.memory.search
        given = np.nan if measurement.sigma is None else measurement.sigma
        sigma = np.full(measurement.observed.shape, given)
        best: dict[str, object] = {"curve": None}
        if table.good.any():
            run = table.told_table.runs[row := int(table.ranking[0])]
            sigma, best = (
                table.weights(row).sigmas(),
                {"curve": measurement.for_user(np.asarray(run.curve))},
            )
            is_rated = step.models.noisy and table.is_plain and measurement.shapes is None
            if table.eligible[row] and not is_rated:
                best |= {"fun": float(self._misfits(table, [run])[0])}
                best |= {"x": step.space.point(run.values)}
            is_over = search and (search.finished or search.centre == row and search.is_settled)
            if is_over and (message := misfit_warning(table)):
                warnings.warn(message, UserWarning, stacklevel=3)
        posterior = cache(partial(self._posterior, step))
        samples = cache(lambda: step.space.blanked(step.space.from_unit(posterior()[1])))
        return best | {
            "std": Deferred(lambda: np.sqrt(_covariance(samples()).diagonal())),
            "covariance": Deferred(lambda: _covariance(samples())),
            "samples": Deferred(samples),
            "predictions": Deferred(lambda: self._predictions(step, *posterior())),
            "observed_names": list(map(str, measurement.names or measurement.labels)),
            "curves": Deferred(lambda: list(map(self._curve_of, table.told))),
            "observed": measurement.for_user(measurement.observed),
            "sigma": measurement.for_user(sigma),
            "coordinates": self._coordinates_by_output(table.runs),
            "surrogate": Deferred(partial(self._surrogate, table.told_table)),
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
        least = np.maximum(np.abs(residuals) - _N_STD * np.sqrt(variances), 0)
        return -(least**2).sum(axis=1) - posterior.priors.cost(V)

    found = maximize(score, step, U)
    return Proposal(found.u, "global") if found else step.fill_space()
