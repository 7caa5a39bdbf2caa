"""Fits the surrogates to the runs, and searches their hyperparameters as the refit policy says."""

from copy import copy
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator, clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags

from sklearn_surrogates._gp import STRUCTURES, FittedGP
from sklearn_surrogates._space import PointEncoder, PointPipeline, scaled_features
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._cokriging import CoKriging
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._shared import access, members
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging import KrigingBase, Resume
from sklearn_surrogates.optimize._study import Problem, Table
from sklearn_surrogates.optimize._surrogates.memory import LastSearch, Memory
from sklearn_surrogates.optimize._surrogates.predictor import (
    EstimatorPredictor,
    Predictor,
    ProcessPredictor,
    quietly_fitted,
)
from sklearn_surrogates.optimize._surrogates.refit import (
    AUTO,
    RefitEvidence,
    RefitPolicy,
    refit_policy,
)
from sklearn_surrogates.optimize._surrogates.rows import model_rows, winsorized_outputs

# One more run moves the optimum of the likelihood little, so two steps follow it.
_WARM_STEPS = 2
# Searching for a model structure would triple a refit's time, and local models make up for it.
_NO_SHAPES: dict[str, Any] = dict.fromkeys(STRUCTURES, False)


@stored("modeller")
class Modeller:
    """Fits copies of one surrogate. Hyperparameters live in the strategy's memory, so that they
    reach the journal and a resumed study goes on exactly."""

    _allows_caution = False  # also for pickles from before the attribute

    def __init__(
        self, problem: Problem, surrogate: BaseEstimator | None, refit: str | RefitPolicy
    ) -> None:
        self.problem, self.space, self.policy = problem, problem.space, refit_policy(refit)
        self.is_default = surrogate is None
        # Whether both the surrogate and the refit policy are the defaults.
        self.is_plain = self.is_default and self.policy is AUTO
        if surrogate is not None:
            members.check_gives_std("surrogate", surrogate)
        self.surrogate = Kriging(**_NO_SHAPES) if surrogate is None else clone(surrogate)
        access.check_arguments(self.surrogate)
        # The best run of a search often looks like an outlier, and must not be dropped.
        access.trust_every_row(self.surrogate)
        self.is_kriging = isinstance(self.surrogate, KrigingBase)
        self.one_hot = not (
            self.is_kriging and "categorical_features" in self.surrogate.get_params()
        )
        if self.space.choices and not self.one_hot:
            self.surrogate.set_params(categorical_features=list(self.space.choices))

    def look_for(self, *shapes: str) -> None:
        """Let the default surrogate search for these, by the names of its arguments."""
        if self.is_default:
            self.surrogate.set_params(**dict.fromkeys(shapes, "auto"))

    def allow_caution(self) -> None:
        """Where a fit expects noise, let the default surrogate prefer its cautious model."""
        self._allows_caution = self.is_default

    def seed(self, seed: int) -> None:
        params = self.surrogate.get_params()
        unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
        self.surrogate.set_params(**dict.fromkeys(unseeded, seed % 2**31))

    def of(self, problem: Problem) -> "Modeller":
        """A copy for the problem as it now stands, whose bounds may have changed."""
        other = copy(self)
        other.problem, other.space = problem, problem.space
        return other

    @property
    def takes_noise(self) -> bool:
        return members.accepts(self.surrogate, "noise_variance")

    def unwarped(self) -> "Modeller":
        """A copy whose default surrogate does not warp the output. The user's own is left alone."""
        other = copy(self)
        if self.is_default:
            other.surrogate = clone(self.surrogate).set_params(output_warp=None)
        return other

    def features(self, U: Array) -> Array:
        return scaled_features(self.space, self.space.scaled_from_unit(U), self.one_hot)

    def training_data(self, table: Table, rows: Array, y: Array, k: int | None) -> TrainingData:
        """For values `y` at `rows`. Told gradients and noise are those of output `k`."""
        space, gradients = self.space, None
        X = scaled_features(space, space.scaled(table.values[rows]), self.one_hot)
        if k is not None and table.gradients is not None and X.shape[1] == len(space.names):
            gradients = table.gradients[rows, k] * np.where(space.log, table.values[rows], 1)
            # A winsorized value has lost its gradient.
            gradients[np.abs(y) != np.abs(table.outputs[rows, k])] = np.nan
            gradients = gradients[:, None]
        fidelity = None if table.top[rows].all() else table.fidelity[rows]
        noise = table.noise[rows, k, None] if k is not None and table.noise[rows, k].any() else None
        return TrainingData(X, y[:, None], noise, gradients, fidelity=fidelity)

    def _estimator(self, data: TrainingData) -> BaseEstimator:
        if self.is_default and data.fidelity is not None:
            shared = ("categorical_features", "random_state")
            arguments = {name: getattr(self.surrogate, name) for name in shared}
            return access.expect_new_levels(CoKriging(**arguments, **_NO_SHAPES))
        return access.expect_new_levels(self.surrogate)

    def fit(
        self,
        name: str,
        data: TrainingData,
        memory: Memory,
        ratios: Array,
        corners: Array | None = None,
        expects_noise: bool = False,
    ) -> BaseEstimator:
        """The surrogate of `data`, given each run's trust ratio. It updates `memory`.

        A local model is for the box between two `corners`, and any other for the unit cube.
        """
        estimator, n_runs, last = self._estimator(data), len(ratios), memory.models.get(name)
        if not self.is_kriging:
            memory.count(n_runs)
            return quietly_fitted(clone(estimator), data)
        cube = np.outer([0, 1], np.ones(self.space.n_columns))
        box = self.features(cube if corners is None else corners)
        params = [last.params] if last else []
        prefers_caution = self._allows_caution and expects_noise and data.fidelity is None

        @cache
        def fitted(kind: str, steps: int = Resume([]).steps) -> KrigingBase:
            start = [] if kind == "global" else params
            resume = Resume(start, kind == "none", steps, box, prefers_caution=prefers_caution)
            with access.resuming(model := clone(estimator), resume):
                quietly_fitted(model, data)
            memory.count(None, model.n_likelihood_evals_)
            return model

        several = data.fidelity is not None and isinstance(estimator, CoKriging)
        n_levels = len(np.unique(np.asarray(data.fidelity))) if several else 1
        if last is None or len(last.params) != n_levels:
            decision = "global"
        elif (decided := last.decided or last.searched) == n_runs:
            decision = "none"
        else:
            # Use every ratio since the last decision, so that later runs cannot hide a poor step.
            recent, last.decided = ratios[decided:][~np.isnan(ratios[decided:])], n_runs
            evidence = RefitEvidence(
                n_runs,
                last.searched,
                last.searched_globally,
                float(recent.min()) if len(recent) else None,
                sum(block.size for level in last.params for block in level.values()),
                lambda: access.kriging_fit(fitted("none")).likelihood - last.likelihood,
                lambda: fitted("local", 1).log_likelihood_ - fitted("none").log_likelihood_,
            )
            decision = self.policy.decide(evidence)
            check_choice("A refit policy's decision", decision, ["global", "local", "none"])
        brief = decision == "local" and isinstance(self.policy, type(AUTO))
        model = fitted(decision, _WARM_STEPS) if brief else fitted(decision)
        if decision != "none" and np.ptp(data.y) > 0:
            memory.count(n_runs)
            globally = last.searched_globally if last and decision == "local" else n_runs
            found = access.kriging_fit(model)
            memory.models[name] = LastSearch(found.params, n_runs, globally, found.likelihood)
        return model

    def predictor(self, model: BaseEstimator, data: TrainingData, sign: float) -> Predictor:
        plain_columns = not (self.one_hot and self.space.choices)
        fit = access.kriging_fit(model) if self.is_kriging and plain_columns else None
        if fit is None or type(fit.process) is not FittedGP:
            return EstimatorPredictor(model, self.features, data, sign)
        space, scaler, n = self.space, fit.scaler, len(self.space.numbers)
        jacobian = np.zeros((len(scaler.groups), space.n_columns))
        jacobian[scaler.first[space.numbers], np.arange(n)] = (space.span / scaler.span)[
            space.numbers
        ]
        codes = {
            j: np.array([known.get(level, -1) for level in range(len(space.choices[j]))])
            for j, known in fit.categories.levels.items()
        }

        def embed(U: Array) -> Array:
            X = space.scaled_from_unit(U)
            for j, code in codes.items():
                X[:, j] = code[X[:, j].astype(int)]
            return scaler.transform(X)

        origin = embed(np.zeros((1, space.n_columns)))
        affine = embed if codes else lambda U: origin + U @ jacobian.T
        exact = fit.process.uncertainty == "reinterpolation"
        process = fit.process.reinterpolated() if exact else fit.process
        return ProcessPredictor(process, affine, jacobian, sign)

    def for_user(self, table: Table, noisy: bool) -> BaseEstimator | None:
        """A surrogate of the objectives that takes the user's points; None without data."""
        if not table.good.any():
            return None
        rows, signs = model_rows(table, noisy), self.problem.signs
        y = winsorized_outputs(table, rows)[:, : len(signs)] * signs
        data = self.training_data(table, rows, y[:, 0], 0)
        if len(signs) == 1:
            model = quietly_fitted(clone(self._estimator(data)), data)
        else:
            model = clone(self._estimator(data))
            if not get_tags(members.final_step(model)).target_tags.multi_output:
                model = MultiOutputRegressor(model)
            noise = table.noise[rows, : len(signs)]
            known = noise if noise.any() else None
            model = members.fitted(model, data.X, y, fidelity=data.fidelity, noise_variance=known)
        return self._taking_points(model, table.values[rows], self.one_hot)

    def of_all(self, table: Table, rows: Array, y: Array) -> BaseEstimator:
        """A surrogate of the values `y` at `rows`, as they are, that takes the user's points."""
        data = self.training_data(table, rows, y, 0)
        model = quietly_fitted(clone(self._estimator(data)), data)
        return self._taking_points(model, table.values[rows], self.one_hot)

    def of_points(self, model: BaseEstimator, values: Array, Y: Array) -> BaseEstimator:
        """`model` fitted to Y, which takes the user's points."""
        one_hot = self.one_hot or self.is_default
        X = scaled_features(self.space, self.space.scaled(values), one_hot)
        return self._taking_points(model.fit(X, Y), values, one_hot)

    def _taking_points(self, model: BaseEstimator, values: Array, one_hot: bool) -> BaseEstimator:
        if (names := self.problem.names.y) is not None:
            access.label_outputs(members.final_step(model), names)
        if not self.space.named:
            return model
        encoder = PointEncoder(self.space, one_hot)
        encoder.values_ = values
        return PointPipeline([("encode", encoder), ("model", model)])
