"""Runs that are placed where they make the model most accurate."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp import Sweep
from sklearn_surrogates._probability.distributions import DistributionsLike, Marginals
from sklearn_surrogates._probability.records import read_inputs, write_inputs
from sklearn_surrogates._utils.checks import check_number, check_threshold
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike, Plain
from sklearn_surrogates.models._field import FieldSurrogate
from sklearn_surrogates.optimize._acquisition import Ranking
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.accuracy.errors import (
    explained,
    held_out_ratios,
    local_ratios,
    relative_error,
)
from sklearn_surrogates.optimize._strategies.accuracy.interest import RegionOfInterest
from sklearn_surrogates.optimize._strategies.accuracy.sweeps import with_sweep_error
from sklearn_surrogates.optimize._study import Record, Table
from sklearn_surrogates.optimize._surrogates import AllRunsModels, Memory, Models, Predictor

# The first design is this much wider than the distributions; with a threshold, to reach the tails.
_DESIGN_WIDTH, _LIMIT_WIDTH = 1.3, 2.0
# The best run may lie outside the likely points, so samples this much wider are candidates too.
_CANDIDATE_WIDTHS, _CANDIDATES = (1.7, 4.0), 256
# The principal components of a curve that are modelled. Each also represents those up to the next.
_COMPONENTS = (0, 1, 2, 4, 8, 16)
# One with less of the variance is round-off.
_LEAST_VARIANCE = 1e-12
# The final estimate of the error predicts this many points, or fewer for a large field.
_ERROR_POINTS, _LEAST_ERROR_POINTS, _MOST_VALUES = 2048, 32, 10**7
# Older failures than these are left to the model of where runs fail.
_MOST_FAILED = 50
# Leave-one-out needs at least this many runs.
_LEAST_RUNS = 3
# A sweep has not converged before this many runs off it have tested the model.
_LEAST_RUNS_OFF_SWEEP = 4


@dataclass
class AccuracyMemory(Memory):
    error: float | None = None  # as the last ask saw it


@dataclass
class ErrorNotes(Record):
    error: float


class _Part(NamedTuple):
    """A model of y, or of one component of a curve, and the variance that it stands for."""

    predictor: Predictor
    weight: float


def _told(table: Table, rows: Array) -> Array:
    """The numbers (n,) or the flattened curves (n, m) of `rows`."""
    if table.runs[rows[0]].curve is None:
        return table.outputs[rows, 0] * table.problem.signs[0]
    return np.array([np.ravel(table.runs[row].curve) for row in rows])


def _parts(models: Models) -> Iterator[_Part]:
    Y = _told(models.table, models.rows)
    if Y.ndim == 1:
        yield _Part(with_sweep_error(models.model("y", Y, 0)), 1.0)
        return
    scores, sizes, _ = np.linalg.svd(Y - Y.mean(axis=0), full_matrices=False)
    for k, end in zip(_COMPONENTS, [*_COMPONENTS[1:], None]):
        if k == 0 or (k < len(sizes) and sizes[k] ** 2 > _LEAST_VARIANCE * sizes[0] ** 2):
            # The first run fixes the sign, so that the last hyperparameters still fit.
            y = scores[:, k] * np.copysign(1, scores[0, k])
            yield _Part(
                with_sweep_error(models.model(f"component {k}", y)), (sizes[k:end] ** 2).sum()
            )


def _imputed(step: Step, predictor: Predictor) -> Predictor:
    """`predictor` with no variance left at the pending points and the failed ones."""
    failed = step.table.U[step.table.failed][-_MOST_FAILED:]
    return step.models.imputed(predictor, np.vstack([step.domain.pending, failed]))


def _with_options(step: Step, U: Array) -> Array:
    """U, where accuracy is wanted, and then any other points that the ask is held to."""
    return np.vstack([U, step.domain.options(U)]) if step.domain.is_restricted else U


class AdaptiveSampling(Optimizer):
    """Place runs where they make the model most accurate, rather than where y is least.

    Each run removes the most of the model's variance, summed over the space and scaled to the
    held-out errors nearby. So runs gather at peaks and fronts, and spread out where y is smooth.
    After a sweep or a grid has been told, they go between its levels.
    ``tell`` takes a number as y, or a curve of the same shape for every run. Outputs in a dict,
    a Series or a table are read by name, in the order of the first run: ``result.names["curve"]``.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        Where runs may go. A distribution's ``ppf([1e-7, 1 - 1e-7])`` includes its rare events.
    distributions : list or dict of frozen scipy.stats distributions, or Joint, default=None
        One for each variable, in order or by name. The model is then accurate where the inputs are
        likely. That of a category draws the index of its choice. By default all are uniform.
    threshold : float, default=None
        If given, the model is accurate where y crosses it, however rare that is, and only rough
        elsewhere. For a curve it applies to the largest value.
    tolerance : float, default=0.01
        The study has converged once ``result().error`` is no larger. A sweep also needs a few
        runs between its levels.
    **options
        The arguments of :class:`Optimizer`. ``n_initial`` is ``2 d + 6``. With simulated
        constraints, the model is accurate where they are expected to be met.

    Notes
    -----
    The result has these, which are computed when they are first read:

    ``surrogate`` : regressor
        The model of all runs: :class:`~sklearn_surrogates.Kriging`, or for curves a
        :class:`~sklearn_surrogates.FieldSurrogate` of the flattened curve.
    ``error`` : float
        An estimate of its RMS error over the deviation of y, under the distributions. It is the
        model's std, scaled to the held-out errors nearby; with ``noisy``, the std without noise.

    The history's column ``error`` is a rougher estimate, made when each run was asked. For a curve,
    ``y``, ``x`` and ``fun`` are about its largest value. No value is taken for a penalty or an
    outlier, so a run that fails must give NaN.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.2. Sacks,
    Welch, Mitchell and Wynn (1989), doi:10.1214/ss/1177012413, for the integrated variance.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates.optimize import AdaptiveSampling
    >>> study = AdaptiveSampling([(0, 6)], tolerance=1e-3, random_state=0)
    >>> result = study.run(lambda x: np.sin(x[0]), 40, stop_early=True)
    >>> result.nfev < 20, result.surrogate.predict([[1.5]]).round(2)
    (True, array([1.]))
    """

    _memory = AccuracyMemory
    _is_survey = True

    def __init__(
        self,
        bounds: BoundsLike,
        distributions: DistributionsLike | None = None,
        threshold: float | None = None,
        *,
        tolerance: float = 0.01,
        **options: Any,
    ) -> None:
        check_threshold(threshold)
        check_number("tolerance", tolerance)
        self._threshold, self._tolerance = threshold, tolerance
        self._distributions: Any = distributions  # checked once the space is known
        super().__init__(bounds, **options)
        self._modeller.look_for("directions", "local_scales", "sparse_pairs")
        if self._noisy:
            self._modeller.look_for("uneven_noise")

    def _check_problem(self) -> None:
        space = self._problem.space
        if self._distributions is not None:
            self._distributions = Marginals(self._distributions, space.names, space.choices)
            medians = self._distributions.values(np.zeros((1, len(space.names))))[0]
            for j in np.flatnonzero((medians < space.low) | (medians > space.high)):
                raise ValueError(
                    f"Most of the distribution of {space.names[j]} lies outside its bounds, with a "
                    f"median of {medians[j]:g}. Widen them, say to its ppf([1e-7, 1 - 1e-7])."
                )

    def _settings(self) -> Plain:
        names, inputs = self._problem.space.names, self._distributions
        return super()._settings() | {"distributions": inputs and write_inputs(inputs, names)}

    @classmethod
    def _from_settings(cls, settings: Plain, **arguments: Any) -> Self | None:
        if "distributions" not in settings:
            return None
        inputs = settings["distributions"]
        return cls(distributions=inputs and read_inputs(inputs), **arguments)

    @property
    def _interest(self) -> RegionOfInterest:
        return RegionOfInterest(self._problem.space, self._distributions)

    def _default_n_initial(self, d: int) -> int:
        return 2 * d + 6

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        if (proposal := super()._initial(step, n_wanted)) is None or self._distributions is None:
            return proposal
        size = max(self._n_initial, 0 if len(step.table) else n_wanted, 1)
        width = _DESIGN_WIDTH if self._threshold is None else _LIMIT_WIDTH
        U = self._interest.design(size, width, self._ledger.design_seed)
        U = step.domain.options(step.domain.region.allowed(U))
        u = step.domain.first_new(U[np.argsort(-step.domain.clearance(U), kind="stable")])
        return proposal if u is None else Proposal(u, "initial")

    def _models(self, table: Table) -> Models:
        return AllRunsModels.like(super()._models(table))

    def _ratios(self, step: Step, predictor: Predictor, U: Array) -> Array:
        if step.models.noisy:  # the residuals then show the noise, and not the model's error
            return np.ones(len(U))
        rows = step.models.rows[step.table.top[step.models.rows]]
        return local_ratios(step.table.U[rows], predictor.held_out_scores() ** 2, U)

    def _propose(self, step: Step[AccuracyMemory]) -> Proposal:
        if np.ptp(_told(step.table, step.models.rows), axis=0).max() == 0:
            return step.fill_space()
        usual, parts = self._interest.points(step), list(_parts(step.models))
        weights, squares, spreads = [], 0.0, 0.0
        for predictor, weight in parts:
            mean, std = predictor.moments(usual)
            weights.append(
                weight * predictor.output_slope(mean) ** 2 * self._ratios(step, predictor, usual)
            )
            squares += np.mean(weights[-1] * std**2)
            spreads += weight * predictor.output(mean).var()
        step.memory.error = error = float(np.sqrt(squares / (spreads + 1e-300)))
        if self._threshold is None:
            U, values = self._for_accuracy(step, parts, weights, usual)
        else:
            U, values = self._for_the_limit(step, self._threshold, usual)
        found = Ranking.of(U, values).best(step)
        kind = "accuracy" if self._threshold is None else "limit"
        return Proposal(found.u if found else step.domain.far_point(), kind, (ErrorNotes(error),))

    def _for_accuracy(
        self, step: Step, parts: list[_Part], weights: list[Array], usual: Array
    ) -> tuple[Array, Array]:
        """Candidates, and the squared error that a run at each would remove."""
        wider = (self._interest.points(step, width, _CANDIDATES) for width in _CANDIDATE_WIDTHS)
        U = _with_options(step, np.vstack([usual, *wider]))
        gains = np.zeros(len(U))
        for part, weight in zip(parts, weights):
            removed = explained(_imputed(step, part.predictor), U, len(usual))[1]
            # What a point removes of its own variance would favour it for being in the sample.
            np.fill_diagonal(removed, removed.diagonal() * (step.space.size <= len(usual)))
            gains += weight @ removed
        return U, gains

    def _for_the_limit(self, step: Step, threshold: float, usual: Array) -> tuple[Array, Array]:
        """Candidates, and the relative variance near the limit that a run at each removes."""
        models = step.models
        y = step.table.outputs[models.rows, 0] * self._problem.signs[0]
        is_curve = step.table.runs[models.rows[0]].curve is not None
        predictor = models.model("peak", y) if is_curve else models.model("y", y, 0)
        predictor = _imputed(step, with_sweep_error(predictor))
        U = self._interest.at_limit(step, predictor, float(predictor.latent(threshold)), usual)
        n, U = len(U), _with_options(step, U)
        variances, removed = explained(predictor, U, n)
        return U, 1 / (variances + 1e-300) @ removed

    def _fitted(self, table: Table) -> BaseEstimator | None:
        """The model of all the runs, on the modeller's columns."""
        if not table.good.any():
            return None
        rows, modeller = np.flatnonzero(~table.failed), self._modeller.of(table.problem)
        if (Y := _told(table, rows)).ndim == 1:
            return modeller.of_all(table, rows, Y)
        model = FieldSurrogate(None if modeller.is_default else modeller.surrogate)
        return modeller.of_points(model, table.values[rows], Y)

    def _error(self, step: Step, surrogate: BaseEstimator | None) -> float:
        table, space = step.table, step.space
        if surrogate is None or table.good.sum() < _LEAST_RUNS or not space.n_columns:
            return np.nan
        rows = np.flatnonzero(table.good)
        Y = _told(table, rows)
        size = int(np.clip(_MOST_VALUES // Y[0].size, _LEAST_ERROR_POINTS, _ERROR_POINTS))
        with blas_threads():
            seeded = step.seeded([self._ledger.seed])
            U = self._interest.points(seeded, n=1 << (size.bit_length() - 1))
        model = surrogate[-1] if space.named else surrogate
        features = surrogate[0].features if space.named else np.asarray
        ratios = np.ones(len(U))
        if not step.models.noisy:
            ratios = local_ratios(
                table.U[rows], held_out_ratios(model, features(table.values[rows]), Y), U
            )
        return relative_error(model, features(space.from_unit(U)), ratios)

    def _is_unchecked_sweep(self, step: Step) -> bool:
        """Whether the runs are a sweep, with too few off it to show a wave between its levels."""
        U = step.table.U[step.table.good]
        sweep = Sweep.of(U)
        if not sweep or np.count_nonzero(~sweep.holds(U)) >= _LEAST_RUNS_OFF_SWEEP:
            return False
        # The levels of an integer or a category may be all that it has.
        return not sweep.holds(self._interest.points(step.seeded([self._ledger.seed]))).all()

    def _stopping_rule(self, table: Table, memory: AccuracyMemory) -> str:
        # The asks' own estimate is free, and says when the model of all runs is worth a fit.
        if table.good.sum() <= self._n_initial or (memory.error or 0) > self._tolerance:
            return ""
        step = self._new_step(self._models(table))
        if self._is_unchecked_sweep(step):
            return ""
        error = self._error(step, self._fitted(table))
        return f"the error is {error:.2g}" if error <= self._tolerance else ""

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        return {"error": table.noted("error")}

    def _extra_results(self, step: Step) -> dict[str, object]:
        surrogate = cache(partial(self._fitted, step.table))
        return {
            "surrogate": Deferred(surrogate),
            "error": Deferred(lambda: self._error(step, surrogate())),
        }
