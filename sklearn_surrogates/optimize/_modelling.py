"""From the runs to fitted surrogates: which rows, which values, and how hard to search."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils import get_tags

from sklearn_surrogates._checks import check_choice
from sklearn_surrogates._gp.process import Process
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models import _members as members
from sklearn_surrogates.models._base import Surrogate
from sklearn_surrogates.models._cokriging import CoKriging
from sklearn_surrogates.models._data import TrainingData
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._kriging_base import KrigingBase, Resume
from sklearn_surrogates.optimize import _refit
from sklearn_surrogates.optimize._beliefs import Belief, EstimatorBelief, ProcessBelief, fit_copy
from sklearn_surrogates.optimize._blow_ups import blown_up
from sklearn_surrogates.optimize._features import PointEncoder, scaled_features
from sklearn_surrogates.optimize._history import Problem, Table
from sklearn_surrogates.optimize._records import plain

# A model sees at most this many runs of each fidelity, which bounds the time of an ask.
MOST_ROWS = 300
# Values this many typical spreads from the rest are outliers.
_FENCE = 50
_WARM_STEPS = 2


def tamed(y: Array, keep: Array, scale: float) -> Array:
    """`y` with its outliers moved in to the nearest value that is none. `keep` are no outliers."""
    anchors = np.append(keep, np.median(y))
    reach = _FENCE * max(scale, np.ptp(anchors))
    usual = y[(y >= anchors.min() - reach) & (y <= anchors.max() + reach)]
    return np.clip(y, usual.min(), usual.max()) if len(usual) else np.clip(y, -1e100, 1e100)


def tamed_outputs(table: Table, rows: Array) -> Array:
    """The signed outputs of `rows`. The best feasible values, and a constraint's zero, stay."""
    problem, columns = table.problem, []
    for k, scale in enumerate(table.scales):
        objective = k < problem.n_objectives
        keep = table.outputs[table.front, k] if objective else np.zeros(1)
        columns.append(tamed(table.outputs[rows, k], keep, scale))
    return np.clip(np.column_stack(columns), -1e100, 1e100)


def thinned(U: Array, rows: Array, centre: Array, most: int) -> Array:
    """At most `most` of `rows`: the first few, those nearest `centre`, and the farthest apart."""
    if len(rows) <= most:
        return np.sort(rows)
    points = U[rows]
    distances = ((points - centre) ** 2).sum(axis=1)
    chosen = np.union1d(np.arange(most // 10), np.argpartition(distances, most // 4)[: most // 4])
    distances[chosen], norms = -np.inf, (points**2).sum(axis=1)
    for _ in range(most - len(chosen)):
        far = distances.argmax()
        distances = np.minimum(distances, norms - 2 * (points @ points[far]) + norms[far])
        distances[far] = -np.inf
    return np.sort(rows[distances == -np.inf])


def model_rows(table: Table, noisy: bool) -> Array:
    best = table.ranking
    if table.problem.n_objectives > 1:
        best = np.concatenate([table.front, np.setdiff1d(best, table.front)])
    levels = np.unique(table.fidelity[~table.top])
    groups = [best, *(np.flatnonzero(~table.failed & (table.fidelity == f)) for f in levels)]
    top, *cheap = (thinned(table.U, group, table.U[best[0]], MOST_ROWS) for group in groups)
    for y in table.outputs.T[: table.problem.n_objectives] if noisy else []:
        top = top[~blown_up(table.U[top], np.clip(y[top], -1e100, 1e100))]
    return np.concatenate([top, *cheap])


class Modeller:
    """Fits copies of one surrogate. Hyperparameters live in the strategy's state, so that they
    reach the journal and a resumed study goes on exactly."""

    def __init__(self, problem: Problem, surrogate: Any, refit: Any, seed: int) -> None:
        self.problem, self.space, self.policy = problem, problem.space, _refit.refit_policy(refit)
        self.is_default = surrogate is None
        # Whether the user has left the modelling wholly to us.
        self.is_plain = self.is_default and self.policy is _refit.AUTO
        if surrogate is not None:
            members.check_gives_std("surrogate", surrogate)
        self.surrogate = Kriging() if surrogate is None else clone(surrogate)
        if isinstance(self.surrogate, Surrogate):
            self.surrogate._check_params()
        params = self.surrogate.get_params()
        unseeded = [k for k, v in params.items() if k.endswith("random_state") and v is None]
        self.surrogate.set_params(**dict.fromkeys(unseeded, seed % 2**31))
        self.is_kriging = isinstance(self.surrogate, KrigingBase)
        self.one_hot = not (self.is_kriging and "categorical_features" in params)
        if self.space.choices and not self.one_hot:
            self.surrogate.set_params(categorical_features=list(self.space.choices))

    def features(self, U: Array) -> Array:
        return scaled_features(self.space, self.space.scaled_from_unit(U), self.one_hot)

    def training_data(self, table: Table, rows: Array, y: Array, k: int | None) -> TrainingData:
        """For values `y` at `rows`. Told gradients are those of output `k`."""
        space, gradients = self.space, None
        X = scaled_features(space, space.scaled(table.values[rows]), self.one_hot)
        if k is not None and table.gradients is not None and X.shape[1] == len(space.names):
            gradients = table.gradients[rows, k] * np.where(space.log, table.values[rows], 1)
            # The slope of an outlier does not belong to the value that stands in for it.
            gradients[np.abs(y) != np.abs(table.outputs[rows, k])] = np.nan
            gradients = gradients[:, None]
        fidelity = None if table.top[rows].all() else table.fidelity[rows]
        return TrainingData(X, y[:, None], gradients=gradients, fidelity=fidelity)

    def _estimator(self, data: TrainingData) -> Any:
        if self.is_default and data.fidelity is not None:
            shared = ("categorical_features", "random_state")
            return CoKriging(**{name: getattr(self.surrogate, name) for name in shared})
        return self.surrogate

    def fit(
        self, name: str, data: TrainingData, state: dict[str, Any], n_runs: int, ratios: Array
    ) -> Any:
        """The surrogate of `data`, searched as far as the policy asks. It updates `state`."""
        estimator = self._estimator(data)
        if not self.is_kriging:
            count(state, n_runs)
            return fit_copy(estimator, data)
        box = self.features(np.outer([0, 1], np.ones(self.space.n_columns)))
        memory = state.setdefault("models", {}).get(name)
        params = [[as_params(level) for level in memory["params"]]] if memory else []

        @cache
        def fitted(kind: str, steps: int = Resume([]).steps) -> KrigingBase:
            resume = Resume([] if kind == "global" else params, kind == "none", steps, box)
            model = fit_copy(estimator, data, _resume=resume)
            count(state, None, model.n_likelihood_evals_)
            model._resume = None
            return model

        several = data.fidelity is not None and isinstance(estimator, CoKriging)
        n_levels = len(np.unique(np.asarray(data.fidelity))) if several else 1
        if not memory or len(memory["params"]) != n_levels:
            decision = "global"
        elif (decided := memory.get("decided", memory["searched"])) == n_runs:
            decision = "none"
        else:
            # Runs without a prediction may have followed a poor step, and must not hide it.
            news = ratios[decided:][~np.isnan(ratios[decided:])]
            memory["decided"] = n_runs
            evidence = _refit.RefitEvidence(
                n_runs,
                memory["searched"],
                memory["searched_globally"],
                float(news.min()) if len(news) else None,
                sum(block.size for level in params[0] for block in level.values()),
                lambda: _standard_likelihood(fitted("none")) - memory.get("likelihood", -np.inf),
                lambda: fitted("local", 1).log_likelihood_ - fitted("none").log_likelihood_,
            )
            decision = self.policy.decide(evidence)
            check_choice("A refit policy's decision", decision, ["global", "local", "none"])
        brief = decision == "local" and isinstance(self.policy, type(_refit.AUTO))
        model = fitted(decision, _WARM_STEPS) if brief else fitted(decision)
        if decision != "none" and np.ptp(data.y) > 0:
            count(state, n_runs)
            state["models"][name] = {
                "params": plain(model._hyperparameters()[0]),
                "searched": n_runs,
                "searched_globally": n_runs
                if decision == "global"
                else memory["searched_globally"],
                "likelihood": _standard_likelihood(model),
            }
        return model

    def belief(self, model: Any, data: TrainingData, sign: float) -> Belief:
        plain_columns = not (self.one_hot and self.space.choices)
        if not (self.is_kriging and plain_columns and type(model._outputs[0]) is Process):
            return EstimatorBelief(model, self.features, data, sign)
        space, scaler, n = self.space, model._scaler, len(self.space.numbers)
        jacobian = np.zeros((len(scaler.groups), space.n_columns))
        jacobian[scaler.first[space.numbers], np.arange(n)] = (space.span / scaler.span)[
            space.numbers
        ]
        codes = {
            j: np.array([known.get(level, -1) for level in range(len(space.choices[j]))])
            for j, known in model._categories.levels.items()
        }

        def embed(U: Array) -> Array:
            X = space.scaled_from_unit(U)
            for j, code in codes.items():
                X[:, j] = code[X[:, j].astype(int)]
            return scaler.transform(X)

        origin = embed(np.zeros((1, space.n_columns)))
        affine = embed if codes else lambda U: origin + U @ jacobian.T
        process = model._outputs[0]
        if process.uncertainty == "reinterpolation":
            exact, variance = process._reinterpolation
            process = replace(process, posterior=exact, variance=variance, noise=0 * process.noise)
        return ProcessBelief(process, affine, jacobian, sign)

    def for_user(self, table: Table, noisy: bool) -> Any:
        """A surrogate of the objectives that takes the user's points; None without data."""
        if not table.good.any():
            return None
        rows, signs = model_rows(table, noisy), self.problem.signs
        y = tamed_outputs(table, rows)[:, : len(signs)] * signs
        data = self.training_data(table, rows, y[:, 0], 0)
        if len(signs) == 1:
            model = fit_copy(self._estimator(data), data)
        else:
            model = clone(self._estimator(data))
            if not get_tags(members.final_step(model)).target_tags.multi_output:
                model = MultiOutputRegressor(model)
            model = members.fitted(model, data.X, y, fidelity=data.fidelity)
        if not self.space.named:
            return model
        encoder = PointEncoder(self.space, self.one_hot)
        encoder.values_ = table.values[rows]
        return Pipeline([("encode", encoder), ("model", model)])


def _standard_likelihood(model: KrigingBase) -> float:
    """The log-likelihood of the standardized y, as Gano takes it: y's units then drop out."""
    posteriors = [level.posterior for level in model._levels(model._outputs[0])]
    freedom = sum(len(p.y) - p.F.shape[1] * (model.estimation != "ml") for p in posteriors)
    return float(model.log_likelihood_ + freedom * np.log(model._data.y.std() or 1.0))


def as_params(params: dict[str, list[float]]) -> dict[str, Array]:
    return {name: np.array(values) for name, values in params.items()}


def count(state: dict[str, Any], n_runs: int | None, n_evaluations: int = 0) -> None:
    """Count likelihood evaluations and a refit on `n_runs` runs: one for all models of those."""
    state["n_likelihood_evals"] = state.get("n_likelihood_evals", 0) + n_evaluations
    if n_runs is not None and state.get("refitted_at") != n_runs:
        state["n_refits"], state["refitted_at"] = state.get("n_refits", 0) + 1, n_runs
