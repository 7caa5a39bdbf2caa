"""From the arguments and the data to a process for each output, and the fitted attributes."""

import warnings
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.parallel import Parallel, delayed

from sklearn_surrogates._gp import (
    CHOICES,
    Observations,
    Params,
    Process,
    Settings,
    fit_values,
    trend_selection,
    trends,
)
from sklearn_surrogates._utils import checks, tables
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Names
from sklearn_surrogates.models._shared.base import term_name
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging.arguments import DEGREES, KrigingArguments
from sklearn_surrogates.models._shared.members import Inputs
from sklearn_surrogates.models._shared.scaling import Categories, UnitScaler

# Rows that have grown by this factor may pay for parts of a model that the few could not.
_MUCH_GROWTH = 1.5
# An input that was ignored as constant leaves a log length scale beyond this, not worth keeping.
_ABSURD_LENGTH = 20
# A warning with more row numbers would not be read.
_SHOWN = 10


class Resume(NamedTuple):
    """How a fit continues from an earlier one."""

    # Hyperparameters to start from, or to `hold`: by output and level, in the units of X.
    params: list[list[Params]]
    hold: bool = False
    steps: int = Settings.steps
    # Corners (2, d) of a box that the model will be asked about, beyond its data.
    box: Array | None = None


class _UserBasis:
    """The user's trend function, on the unit cube."""

    def __init__(
        self,
        function: Callable[[Array], ArrayLike],
        scaler: UnitScaler,
        table: Categories,
        names: Names,
    ) -> None:
        self.function, self.scaler, self.table = function, scaler, table
        self.inputs = Inputs(function, names)

    def __call__(self, U: Array) -> Array:
        values = tables.numbers(
            self.function(self.inputs(self.table.decode(self.scaler.inverse(U))))
        )
        if values.ndim not in (1, 2) or len(values) != len(U) or not np.isfinite(values).all():
            raise ValueError(
                f"trend must return finite values of shape ({len(U)},) or ({len(U)}, q) for "
                f"{len(U)} rows; it returned shape {values.shape} or a value that is not finite."
            )
        return values.reshape(len(U), -1)


class KrigingFitting(KrigingArguments):
    # See `access.resuming`: an optimizer decides by itself when to search again.
    _resume: Resume | None = None

    _outputs: Sequence[Process]
    # Only the copy that `_fit_outputs` hands to its workers has these.
    _start: Resume | None
    _seed: int

    def _make_scaler(self, X: Array) -> UnitScaler:
        if self._resume is not None and self._resume.box is not None:
            X = np.vstack([X, self._resume.box])
        scaler = UnitScaler(X, {j: len(codes) for j, codes in self._categories.levels.items()})
        if self.length_scale is not None and self.optimizer is None:
            kept = scaler.constant & ~scaler.categorical
            scaler.span[kept] = self._given_lengths(X.shape[1])[kept]
        return scaler

    def _fit_data(self, data: TrainingData) -> None:
        self._check_data(data)
        resume = self._resume
        alike = len(data.X) < _MUCH_GROWTH * getattr(self, "_n_rows_searched", 0)
        if resume is None and self.warm_start and alike and self.optimizer is not None:
            resume = Resume(self._hyperparameters())
        else:
            self._n_rows_searched = len(data.X)
        self._scaler = self._make_scaler(data.X)
        self._fit_outputs(data, resume)
        self._warn_of_outliers(known=set())

    def _distrusted(self) -> set[int]:
        return {int(row) for output in self._outputs for row in np.flatnonzero(output.rows < 0)}

    def _warn_of_outliers(self, known: set[int]) -> None:
        if rows := sorted(self._distrusted() - known):
            shown = ", ".join(map(str, rows[:_SHOWN])) + ", ..." * (len(rows) > _SHOWN)
            warnings.warn(
                f"The rows at positions [{shown}] disagree with all the others, and are left out "
                "as outliers (see outliers_). Check those runs. If they are right, set "
                "outliers=False.",
                UserWarning,
                stacklevel=5,
            )

    def _fit_outputs(self, data: TrainingData, resume: Resume | None) -> None:
        # Workers get a copy without the last fit, which they would otherwise be sent.
        blank = copy(self)
        blank._outputs = []
        blank._start, blank._seed = resume, int(checks.generator(self.random_state).integers(2**31))
        outputs = data.scaled(self._scaler)
        if len(outputs) == 1:
            self._outputs = [blank._fit_output(outputs[0], 0)]
        else:
            jobs = (delayed(blank._fit_output)(output, k) for k, output in enumerate(outputs))
            self._outputs = Parallel(self.n_jobs)(jobs)
        self._data = data
        if any(level.averaged for output in self._outputs for level in self._levels(output)):
            warnings.warn(
                "X has replicates with different y, which noise=0 cannot interpolate: their mean "
                "is used. Set noise='auto' to model their scatter.",
                UserWarning,
                stacklevel=5,
            )

    def _levels(self, output: Process) -> list[Process]:
        return [output]

    def _hyperparameters(self) -> list[list[Params]]:
        shift = np.log(self._scaler.span)
        levels = map(self._levels, self._outputs)
        return [[p.params | {"length": p.params["length"] + shift} for p in one] for one in levels]

    def _settings(self, index: int, level: int = 0) -> Settings:
        scaler = self._scaler
        if callable(self.trend):
            trend: trends.Trend = trends.CONSTANT  # the real one needs the rows: see `_process`
        else:
            columns = scaler.varying_columns().tolist()
            trend = trends.Polynomial(trends.monomials(columns, DEGREES[self.trend]))
        settings = Settings(
            correlation=self.correlation,
            trend=trend,
            noise=self.noise,
            input_warp=self.input_warp,
            output_warp=self.output_warp,
            effects=self._has_effects(),
            shapes=self._shapes(),
            estimation=self.estimation,
            optimizer=self.optimizer,
            n_restarts=self.n_restarts,
            uncertainty=self.uncertainty,
            groups=scaler.groups,
        )
        earlier = self._start.params[index:] if self._start else []
        if self._start and earlier and len(earlier[0]) > level:
            params = earlier[0][level]
            if len(params["length"]) == len(scaler.span):
                lengths = params["length"] - np.log(scaler.span)
                lengths = np.where(np.abs(lengths) > _ABSURD_LENGTH, 0.0, lengths)
                return settings.resumed(
                    params | {"length": lengths}, hold=self._start.hold, steps=self._start.steps
                )
        if self.length_scale is None:
            return settings
        lengths = np.log(self._given_lengths(len(scaler.span)) / scaler.span)
        return replace(settings, start={"length": lengths})

    def _fit_output(self, data: Observations, index: int) -> Process:
        with blas_threads(len(data)):
            return self._process(data, self._settings(index), fit_values)

    def _process(
        self, data: Observations, settings: Settings, fit: Callable[..., Process]
    ) -> Process:
        """The result of `fit`, with the trend that depends on the data settled."""
        rng = np.random.default_rng(self._seed)
        if callable(self.trend):
            basis = _UserBasis(self.trend, self._scaler, self._categories, self._input_names)
            settings = replace(settings, trend=trends.FunctionTrend(basis, data.U))
        first = fit(data, settings, rng)
        # Terms are chosen on the first model's output scale, so that scale must stay.
        kept = {name: first.params[name] for name in first.params.keys() & {"output_warp"}}
        if not kept and settings.output_warp == "auto":
            settings = replace(settings, output_warp=None)
        return self._with_chosen_terms(
            first, lambda trend: fit(data, replace(settings, trend=trend, pinned=kept), rng)
        )

    def _with_chosen_terms(
        self, first: Process, refit: Callable[[trends.Polynomial], Process]
    ) -> Process:
        if self.trend != "aicc":
            return first
        trend = trend_selection.by_aicc(first, self._scaler.varying_columns())
        if len(trend.terms) == 1:
            return first
        second = refit(trend)
        return replace(second, n_evaluations=first.n_evaluations + second.n_evaluations)

    def _term_name(self, term: trends.Term) -> str:
        names = np.array(self._feature_names())[self._scaler.groups]
        return term_name([names[j] for j in term])

    def _publish(self) -> None:
        outputs = self._outputs
        lengths = [output.kernel.length_scales() * self._scaler.span for output in outputs]
        self.length_scale_ = self._each(lengths)
        self.length_scale_std_ = self._each(
            [v * o.errors["length"] for v, o in zip(lengths, outputs)]
        )
        self.noise_ = self._each([output.noise_variance() for output in outputs])
        self.log_likelihood_ = self._each(
            [sum(level.log_likelihood for level in self._levels(output)) for output in outputs]
        )
        self.n_likelihood_evals_ = sum(p.n_evaluations for o in outputs for p in self._levels(o))
        self.hyperparameters_ = self._each(
            [{k: v for k, v in o.params.items() if k not in CHOICES} for o in outputs]
        )
        self.hyperparameters_std_ = self._each([dict(output.errors) for output in outputs])
        terms = [getattr(output.posterior.trend, "terms", []) for output in outputs]
        self.trend_terms_ = self._each([[self._term_name(t) for t in one] for one in terms])
