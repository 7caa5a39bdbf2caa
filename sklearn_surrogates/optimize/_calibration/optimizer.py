"""Calibration of a simulator against a measured curve."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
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
)
from sklearn_surrogates.optimize._calibration.outcome import entries_of, misfits
from sklearn_surrogates.optimize._calibration.posterior import ParameterPosterior
from sklearn_surrogates.optimize._calibration.search import Search, counting_gaps, judged_by, ranked
from sklearn_surrogates.optimize._calibration.settings import read_settings, write_settings
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import EARLY_RUNS, Asked, Measurement, Table
from sklearn_surrogates.optimize._surrogates import Memory, Models, expected_feasible, model_rows

# The first run is near the middle of the box, and the next ones this far from the best so far.
_JITTER, _FIRST_STEPS = 0.05, 0.15
# After a search, one run in this many explores, even while the model is not yet accurate.
_ONE_IN = 3
# A fit that may be a false one is not sharpened until so many searches have failed to beat it.
_SEARCHES_FIRST = 2
# Every other one starts from that fit, since most of its peaks or terms are often right. It draws
# anew this share of the parameters, and those within this distance of a bound.
_REDRAWN, _ON_BOUND = 0.25, 1e-3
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
        They are NaN where the best run has no value, and the ends are infinite while there are no
        more runs than parameters.
    ``curve``, ``observed``, ``sigma`` : ndarray of the shape of ``observed``, or dict of them
        The best run's curve, the measurement, and its given or estimated deviation. Experiments
        whose shapes broadcast, as equal ones or a number and a curve do, make a table, with a last
        axis in their order; others stay a dict. A value that the table repeats counts once.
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
        for message in Priors(self._problem.space, self._priors).doubts():
            warnings.warn(message, UserWarning, stacklevel=4)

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
        # New bounds may have fixed or freed a parameter.
        if self._likelihood.d != len(table.problem.space.free):
            del self._likelihood
        with blas_threads():
            return RankedRuns(table, self._likelihood, Priors(table.problem.space, self._priors))

    def _models(self, table: Table) -> Models:
        return super()._models(self._ranked(table))

    def _next(self, step: Step, number: int, n_wanted: int) -> Asked:
        return super()._next(counting_gaps(step), number, n_wanted)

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
        return (self._sharpening(step) if may_sharpen else None) or _explore(step, search)

    def _sharpening(self, step: Step[CalibrationMemory]) -> Proposal | None:
        search = step.memory.search
        if search and search.is_rough and search.n_in_vain < _SEARCHES_FIRST:
            return None
        u = None if poor_fit(ranked(step)) else ParameterPosterior(step).least_known(step.rng)
        step.memory.is_sharp = u is None
        return None if u is None else Proposal(u, "sharpening")

    def _stopping_rule(self, table: Table, memory: CalibrationMemory) -> str:
        if memory.search and memory.is_sharp and len(memory.search.finished) > 1:
            return "" if memory.search.centre is not None else "a second search found no better fit"
        return table.stalled("auto")

    def _surrogate(self, table: Table) -> BaseEstimator | None:
        if not table.good.any():
            return None
        rows, modeller = model_rows(table, noisy=False), self._modeller.of(table.problem)
        # A few extreme curves would take up all the principal components.
        misfits = table.outputs[rows, 0]
        rows = rows[misfits <= _WILD * np.median(misfits[:EARLY_RUNS])]
        curves = np.array([self._measurement.flat(table.runs[row].curve) for row in rows])
        # Where nothing was measured a curve may have gaps; they get the mean of the other runs.
        known = np.ma.masked_invalid(curves)
        curves = np.where(np.isfinite(curves), curves, known.mean(axis=0).filled(0))
        model = FieldSurrogate(None if modeller.is_default else modeller.surrogate)
        return modeller.of_points(model, table.values[rows], curves)

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        counted = Table(table.problem, [run for run in table.runs if not run.discarded])
        return {"y": misfits(self._ranked(counted), table.runs)}

    def _extra_results(self, step: Step[CalibrationMemory]) -> dict[str, object]:
        table, search = ranked(step), step.memory.search
        if search and table.good.any():
            is_over = search.finished or (search.centre == table.ranking[0] and search.is_settled)
            if is_over and (message := misfit_warning(table)):
                warnings.warn(message, UserWarning, stacklevel=3)
        surrogate = Deferred(partial(self._surrogate, table.told_table))
        return entries_of(step, self._coordinates) | {"surrogate": surrogate}


def _fresh_start(table: Table) -> int | None:
    """The best exploration run since the last local step, once there are enough of them."""
    kinds = np.array([run.notes.get("step") for run in table.runs], dtype=object)
    since = np.flatnonzero((kinds == "local") | (kinds == "geometry")).max(initial=-1)
    rows = table.ranking[(kinds[table.ranking] == "global") & (table.ranking > since)]
    return int(rows[0]) if len(rows) >= _EXPLORATION_RUNS else None


def _explore(step: Step, search: Search) -> Proposal:
    """Among points well away from all runs, the one whose misfit may be least."""
    posterior = ParameterPosterior(step)
    U = step.domain.region.sample(_CANDIDATES, step.rng)
    if search.is_rough and search.n_in_vain % 2 == 0:
        best = step.table.U[step.table.ranking[0]]
        is_new = (step.rng.random(U.shape) < _REDRAWN) | (np.abs(best - 0.5) > 0.5 - _ON_BOUND)
        near = step.domain.allowed(np.where(is_new, U, best))
        U = near if len(near) else U
    U = U[expected_feasible(posterior.limits + step.models.failure_limits, U)]
    if (table := ranked(step)).has_gaps.any() and not table.has_gaps[table.ranking[0]]:
        are_whole = expected_feasible(judged_by(table.told_table, step).models.failure_limits, U)
        U = U[are_whole] if are_whole.any() else U
    clearance = step.domain.clearance(U)
    U = U[clearance >= _CLEAR * clearance.max(initial=0)]

    def score(V: Array) -> Array:
        """Minus the misfit, with each residual as near zero as its error allows."""
        residuals, variances = posterior.model.with_variances(V)
        least = np.maximum(np.abs(residuals) - _N_STD * np.sqrt(variances), 0)
        return -(least**2).sum(axis=1) - posterior.priors.cost(V)

    found = maximize(score, step, U)
    return Proposal(found.u, "global") if found else step.fill_space()
