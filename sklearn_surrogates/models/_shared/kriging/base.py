"""The base class of the Kriging family: a `FittedGP` for each output, and its updates."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree
from sklearn.utils.parallel import Parallel, delayed

from sklearn_surrogates._gp import (
    FittedGP,
    Mixture,
    ModelSpec,
    Observations,
    Params,
    Start,
    fit_values,
    has_outlier,
    trend_selection,
    trends,
)
from sklearn_surrogates._gp.observations import SAME_SITE, SAME_VALUE, scatter, site_labels
from sklearn_surrogates._utils import checks, tables
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._shared.base import term_name
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging.arguments import KrigingArguments
from sklearn_surrogates.models._shared.kriging.resume import Resume, spec_of_record
from sklearn_surrogates.models._shared.scaling import UnitScaler

# A warm start keeps the model's structure, until the rows have grown by this factor.
_MUCH_GROWTH = 1.5
# An input that was ignored as constant leaves a log length scale beyond this, not worth keeping.
_ABSURD_LENGTH = 20
# A warning with more row numbers would not be read.
_SHOWN_ROWS = 10
# Replicates that differ by this many standard deviations of the noise are not explained by it.
_UNEXPLAINED_GAP = 10


def _explained_gap(process: FittedGP) -> float:
    """How far apart two replicates may be without calling for a new fit."""
    # Repeats were merged on the assumption that runs are exact. Any gap disproves that.
    merged = len(process.t) < (process.rows >= 0).sum()
    return 0.0 if merged else _UNEXPLAINED_GAP * math.sqrt(process.noise_variance())


class KrigingBase(KrigingArguments):
    """A variant overrides `_spec` for its model, and `_fit_output` for its kind of fit."""

    __metadata_request__fit = {"noise_variance": True}
    __metadata_request__partial_fit = {"noise_variance": True}
    __metadata_request__predict = {"return_std": True, "return_cov": True}

    _outputs: Sequence[Any]  # each a FittedGP or a Mixture
    # Only the copy that `_fit_outputs` hands to its workers has these.
    _start: Resume | None
    _seed: int

    # Fitting.

    def fit(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Estimate the hyperparameters and condition on the data.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units. A column of text is a category.
        y : array-like of shape (n,) or (n, m)
            Outputs, each modelled on its own. Of several, each skips the rows where it is NaN.
        noise_variance : array-like of shape (n,) or (n, m), default=None
            Known noise variance of each row, added to that of ``noise``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y, noise_variance=noise_variance)

    def _make_scaler(self, X: Array) -> UnitScaler:
        if self._resume is not None and self._resume.box is not None:
            X = np.vstack([X, self._resume.box])
        scaler = UnitScaler(X, self._categories.sizes)
        if self.length_scale is not None and self.optimizer is None:
            kept = scaler.constant & ~scaler.categorical
            scaler.span[kept] = self._given_lengths(X.shape[1])[kept]
        return scaler

    def _fit_data(self, data: TrainingData) -> None:
        self._check_data(data)
        resume = self._resume
        alike = len(data.X) < _MUCH_GROWTH * getattr(self, "_n_rows_searched", 0)
        # A warm start resumes one process, and would lose a second regime.
        alike = alike and not any(getattr(output, "regimes", None) for output in self._outputs)
        if resume is None and self.warm_start and alike and self.optimizer is not None:
            resume = Resume(self._hyperparameters(), specs=self._fitted_specs())
        else:
            self._n_rows_searched = len(data.X)
        self._scaler = self._make_scaler(data.X)
        self._fit_outputs(data, resume)
        self._warn_of_outliers(known=set())

    def _outlier_rows(self) -> set[int]:
        outliers = [self._data.rows_of(k)[self._is_outlier(k)] for k in range(len(self._outputs))]
        return {int(row) for rows in outliers for row in rows}

    def _is_outlier(self, index: int) -> Array:
        """For each row that has a value of this output."""
        return self._outputs[index].is_outlier

    def _warn_of_outliers(self, known: set[int]) -> None:
        if rows := sorted(self._outlier_rows() - known):
            shown = ", ".join(map(str, rows[:_SHOWN_ROWS])) + ", ..." * (len(rows) > _SHOWN_ROWS)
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
        if resume is None or not resume.hold:
            self._after_search()
        if any(level.averaged for output in self._outputs for level in self._levels(output)):
            warnings.warn(
                "X has replicates with different y, which noise=0 cannot interpolate: their mean "
                "is used. Set noise='auto' to model their scatter.",
                UserWarning,
                stacklevel=5,
            )

    def _after_search(self) -> None:
        """Called after a fit that did not hold the hyperparameters."""

    def _levels(self, output: Any) -> list[FittedGP]:
        """The leading model of each fidelity, from the lowest."""
        return [output.leader]

    def _hyperparameters(self) -> list[list[Params]]:
        shift = np.log(self._scaler.span)
        levels = map(self._levels, self._outputs)
        return [[p.params | {"length": p.params["length"] + shift} for p in one] for one in levels]

    def _fitted_specs(self) -> list[list[ModelSpec]]:
        return [[level.spec for level in self._levels(output)] for output in self._outputs]

    def _earlier_fit(self, index: int, level: int) -> tuple[ModelSpec, Start] | None:
        """The model and start that the fit resumes from, if there is one for these inputs."""
        resume, span, d = self._start, self._scaler.span, len(self._scaler.groups)
        if resume is None or index >= len(resume.params) or level >= len(resume.params[index]):
            return None
        params = resume.params[index][level]
        if len(params["length"]) != len(span):
            return None
        spec = spec_of_record(params, d) if resume.specs is None else resume.specs[index][level]
        counts = {"directions": spec.n_directions, "normals": spec.n_transitions}
        if any(k and len(params[name]) != k * d for name, k in counts.items()):
            # A category has gained or lost a level, so the weights no longer match the columns.
            spec = replace(spec, n_directions=0, n_transitions=0)
        lengths = params["length"] - np.log(span)
        lengths = np.where(np.abs(lengths) > _ABSURD_LENGTH, 0.0, lengths)
        return spec, Start(params | {"length": lengths})

    def _fit_output(self, data: Observations, index: int) -> FittedGP:
        with blas_threads(len(data)):
            return self._fit_gp(fit_values, data, index)

    def _fit_gp(
        self, fit: Callable[..., FittedGP], data: Observations, index: int, level: int = 0
    ) -> FittedGP:
        """One level of one output, by a function like `fit_values`, with its trend terms chosen."""
        spec, options, rng = self._spec(data), self._options(), np.random.default_rng(self._seed)
        if self._start and self._start.prefers_caution:
            options = replace(options, prefers_caution=True)
        if self._start and (earlier := self._earlier_fit(index, level)):
            # The cautious model is the one whose correlation has no hyperparameter.
            if options.prefers_caution and "roughness" not in earlier[1].params:
                spec = spec.cautious()
            spec, start = spec.narrowed_to(earlier[0], options.structures), earlier[1]
            options = replace(options, hold=self._start.hold, steps=self._start.steps)
        else:
            start = self._cold_start()
        first = fit(data, spec, options, rng, start)
        # Terms are chosen on the first model's output scale, so that scale must stay.
        if first.spec.output_warp == "auto":
            options = replace(options, pinned={"output_warp": first.params["output_warp"]})
        else:
            spec = replace(spec, output_warp=first.spec.output_warp)
        return self._with_chosen_terms(
            first, lambda trend: fit(data, replace(spec, trend=trend), options, rng, start)
        )

    def _with_chosen_terms(
        self, first: FittedGP, refit: Callable[[trends.Polynomial], FittedGP]
    ) -> FittedGP:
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
        outputs = [output.leader for output in self._outputs]
        lengths = [output.kernel.length_scales() * self._scaler.span for output in outputs]
        self.length_scale_ = self._each(lengths)
        self.length_scale_std_ = self._each(
            [v * o.errors["length"] for v, o in zip(lengths, outputs)]
        )
        self.noise_ = self._each([output.noise_variance() for output in self._outputs])
        self.log_likelihood_ = self._each(
            [sum(level.log_likelihood for level in self._levels(output)) for output in outputs]
        )
        self.n_likelihood_evals_ = sum(p.n_evaluations for o in outputs for p in self._levels(o))
        self.hyperparameters_ = self._each([dict(output.params) for output in outputs])
        self.hyperparameters_std_ = self._each([dict(output.errors) for output in outputs])
        terms = [getattr(output.posterior.trend, "terms", []) for output in outputs]
        self.trend_terms_ = self._each([[self._term_name(t) for t in one] for one in terms])

    # Adding rows.

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None
    ) -> Self:
        """Add rows in O(n²) each, keeping the hyperparameters. A first call is :meth:`fit`.

        Rows that the hyperparameters know nothing about cost more. A value far outside the range of
        a fitted output warp drops that warp. A new category, a column or an output that was
        constant and now varies, a replicate that reveals noise, or a row that looks like an
        outlier starts a new fit.

        Parameters
        ----------
        X, y, noise_variance : array-like
            The new rows, as in :meth:`fit`.

        Returns
        -------
        self : object
            The updated estimator.
        """
        return self._partial_fit(X, y, noise_variance=noise_variance)

    def _partial_fit(self, X: ArrayLike, y: ArrayLike, **per_sample: ArrayLike | None) -> Self:
        if not hasattr(self, "_outputs"):
            return self._fit(X, y, **per_sample)
        with checks.unchanged_on_error(self):
            X = tables.as_table(X, self._input_names)
            self._categories = self._categories.grown(X)
            new = self._validated(X, y, reset=False, **per_sample)
            if new.y.shape[1] != len(self._outputs):
                raise ValueError(
                    f"y has {new.y.shape[1]} outputs, but the fit had {len(self._outputs)}."
                )
            data = self._data.joined(new)
            self._check_data(data)
            known = self._outlier_rows()
            with blas_threads(data.n_observations):
                self._update(new, data)
            self._warn_of_outliers(known)
            self._publish()
        return self

    def _needs_new_fit(self, new: TrainingData) -> bool:
        """Whether `new` has something that the hyperparameters in hand know nothing about."""
        old, scaler = self._data, self._scaler
        moved = (old.X[0] != new.X).any(axis=0) & scaler.constant
        low, high = np.nanmin(old.y, axis=0), np.nanmax(old.y, axis=0)
        varied = (low == high) & (new.observed & (new.y != low)).any(axis=0)
        more_levels = any(len(v) > scaler.n_levels[j] for j, v in self._categories.levels.items())
        return bool(moved.any() or varied.any() or more_levels)

    def _update(self, new: TrainingData, data: TrainingData) -> None:
        if new.noise_variance is not None and not isinstance(self.noise, str):
            new = replace(new, noise_variance=new.noise_variance + self.noise)
        additions = new.scaled(self._scaler)
        expected = list(map(self._expects, self._outputs, additions))
        pairs = list(zip(self._outputs, additions))
        is_unknown = self._needs_new_fit(new) or (
            "outliers" in self._structures() and any(self._has_outlier(*pair) for pair in pairs)
        )
        contradicts = not is_unknown and self._contradicts(new, data)
        is_mixed = any(isinstance(output, Mixture) for output in self._outputs)
        needs_refit = contradicts or not all(expected)
        if is_unknown or (contradicts and self.noise == "auto") or (needs_refit and is_mixed):
            self._scaler = self._make_scaler(data.X)
            self._fit_outputs(data, None)
        elif needs_refit:
            specs = self._fitted_specs()
            for levels, warp_suits in zip(specs, expected):
                if not warp_suits:
                    levels[-1] = replace(levels[-1], output_warp=None)
            self._fit_outputs(data, Resume(self._hyperparameters(), hold=True, specs=specs))
        else:
            self._outputs = [self._extended(o, more) if len(more) else o for o, more in pairs]
            self._data = data

    def _expects(self, output: FittedGP, more: Observations) -> bool:
        return output.expects(more.y)

    def _has_outlier(self, output: Any, more: Observations) -> bool:
        return len(more) > 0 and any(has_outlier(*share) for share in output.shares_of(more)[:1])

    def _contradicts(self, new: TrainingData, data: TrainingData) -> bool:
        """Whether a site of `new` has values in `data` that the model in hand cannot explain."""
        U, tree = self._scaler.transform(data.X), KDTree(self._scaler.transform(new.X))
        rows = np.isfinite(tree.query(U, distance_upper_bound=SAME_SITE)[0])
        sites = site_labels(np.c_[U, self._level_of(data)][rows])
        gaps = scatter(sites, data.y[rows])[-len(new.X) :]
        allowed = np.array([list(map(_explained_gap, self._levels(o))) for o in self._outputs]).T
        round_off = SAME_VALUE * (np.nanmax(self._data.y, axis=0) - np.nanmin(self._data.y, axis=0))
        unexplained = gaps > allowed[self._level_of(new)] + round_off
        return new.noise_variance is None and bool(unexplained.any())

    def _level_of(self, data: TrainingData) -> Array:
        """For each row, the index of its level in `_levels`."""
        return np.zeros(len(data.X), dtype=int)

    def _extended(self, output: FittedGP, more: Observations) -> FittedGP:
        return output.extended(more)

    # Prediction.

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict at new points.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Query points.
        return_std, return_cov : bool, default=False
            Whether to return the standard deviation, or the covariance, too.

        Returns
        -------
        mean : ndarray of shape (k,) or (k, m)
            The prediction. Under an output warp it is the posterior's median.
        std : ndarray of the same shape and units
            Only with ``return_std``.
        cov : ndarray of shape (k, k) or (k, k, m)
            Only with ``return_cov``. Its diagonal is ``std**2``.
        """
        return self._predict_joint(self._query(X), self._outputs, return_std, return_cov)

    def _predict_joint(
        self, X: Array, outputs: Sequence[FittedGP], return_std: bool, return_cov: bool
    ) -> Any:
        if return_std and return_cov:
            raise ValueError(
                "Ask for return_std or return_cov, not both: std**2 is cov's diagonal."
            )
        if not return_cov:
            return self._predict(X, outputs, return_std)
        outputs, U = self._joint_query(X, outputs)
        with blas_threads(len(U)):
            means, covariances = zip(*[output.mean_and_covariance(U) for output in outputs])
        return self._stacked(means), self._stacked(covariances, axis=2)

    def _joint_query(self, X: Array, outputs: Sequence[Any]) -> tuple[Sequence[Any], Array]:
        self._check_memory(f"The covariance of {len(X)} points", 6 * len(X) ** 2)
        outputs, scaled = self._with_scaling(X, outputs)
        return outputs, scaled(X)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> Array:
        """Draw functions from the posterior.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Where to evaluate them.
        n_samples : int, default=1
            How many to draw.
        random_state : int, Generator, RandomState or None, default=0
            Seed of the draws.

        Returns
        -------
        samples : ndarray of shape (k, n_samples) or (k, m, n_samples)
            The values of each draw.
        """
        outputs, U = self._joint_query(self._query(X), self._outputs)
        checks.check_count("n_samples", n_samples, least=1)
        n_values = 4 * len(U) * len(self._outputs) * int(n_samples)
        check_memory(f"{n_samples} draws", n_values, "Draw fewer at a time.", self.memory_limit)
        rng = checks.generator(random_state)
        with blas_threads(len(U)):
            return self._stacked([output.samples(U, n_samples, rng) for output in outputs])
