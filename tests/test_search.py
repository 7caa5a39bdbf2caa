"""SurrogateSearchCV, mostly against what GridSearchCV makes of the same candidates."""

import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import sklearn
from hypothesis import given, settings
from hypothesis import strategies as st
from joblib import parallel_config
from scipy import stats
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import FitFailedWarning, NotFittedError
from sklearn.linear_model import BayesianRidge, LogisticRegression, Ridge
from sklearn.metrics import make_scorer, mean_squared_error
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    ParameterGrid,
    RandomizedSearchCV,
    cross_validate,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVR
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklearn_surrogates.model_selection import SurrogateSearchCV
from sklearn_surrogates.model_selection._parameters import ParameterSpace
from sklearn_surrogates.optimize import Categorical, Integer, Ordinal, Real

RNG = np.random.default_rng(0)
X = RNG.normal(size=(24, 2))
Y = X @ [1.0, -2.0] + 0.3 * RNG.normal(size=24)
ALPHA, UNIT = {"alpha": stats.loguniform(1e-2, 1e2)}, {"a": stats.uniform()}
ONE_SPLIT = [(np.arange(12), np.arange(12, 24))]


class Bowl(BaseEstimator):
    """Its score peaks at a = 0.3, and it cannot be fitted where `fails(a, X)`."""

    def __init__(self, a=0.0, b=None, c=None, fails=None):
        self.a, self.b, self.c, self.fails = a, b, c, fails

    def fit(self, X, y=None):
        if self.fails and self.fails(self.a, X):
            raise ArithmeticError("it diverged")
        return self

    def score(self, X, y=None):
        return X.mean() - 1 - (self.a - 0.3) ** 2


def searched(space, n_iter=7, estimator=None, **options):
    options = {"cv": ONE_SPLIT, "random_state": 0} | options
    return SurrogateSearchCV(estimator or Bowl(), space, n_iter=n_iter, **options).fit(X, Y)


def tried(space, n_iter=7, **options):
    return searched(space, n_iter, **options).cv_results_["params"]


def assert_as_a_grid_search(search, **params):
    """Of the same candidates, which scikit-learn evaluates in one batch."""
    grid = [{name: [v] for name, v in one.items()} for one in search.cv_results_["params"]]
    shared = ["scoring", "refit", "cv", "error_score", "return_train_score"]
    peer = GridSearchCV(search.estimator, grid, **{name: getattr(search, name) for name in shared})
    with warnings.catch_warnings(action="ignore"):
        ours, theirs = search.cv_results_, peer.fit(X, Y, **params).cv_results_
    assert ours.keys() == theirs.keys() and ours["params"] == theirs["params"]
    for key in ours.keys() - {"params"}:
        assert (ours[key].shape, ours[key].dtype) == (theirs[key].shape, theirs[key].dtype), key
        if key.startswith("param_"):
            assert ours[key].tolist() == theirs[key].tolist()
        elif not key.endswith("_time"):
            np.testing.assert_allclose(ours[key], theirs[key], atol=1e-12, err_msg=key)
    for name in ("best_index_", "best_params_", "best_score_", "n_splits_", "multimetric_"):
        assert getattr(search, name, None) == getattr(peer, name, None)


def test_it_has_the_arguments_of_a_randomized_search():
    ours, theirs = (cls(None, {}).get_params() for cls in (SurrogateSearchCV, RandomizedSearchCV))
    assert ours == theirs | {"n_iter": 30}


def test_it_finds_a_peak_that_its_design_misses():
    a = searched(UNIT, 10).cv_results_["param_a"]
    assert np.abs(a[5:] - 0.3).min() < 1e-3 < np.abs(a[:5] - 0.3).min()


def test_a_seed_fixes_the_search_whatever_the_order_of_the_names():
    space = UNIT | {"b": ["x", "y"], "c": stats.norm()}
    assert tried(space) == tried(dict(reversed(space.items()))) != tried(space, random_state=1)


class Layers:
    def rvs(self, random_state):
        return (int(random_state.randint(1, 9)),) * 2


@pytest.mark.parametrize(
    ("values", "is_valid"),
    [
        (stats.norm(5, 2), lambda b: type(b) is float and -2 < b < 12),
        (stats.uniform(), lambda b: 0 < b < 1),
        (stats.Normal(mu=5, sigma=2), lambda b: type(b) is float and -2 < b < 12),
        (stats.randint(0, 2**32), lambda b: type(b) is int and 0 <= b < 2**32),
        (stats.poisson(30, loc=-100), lambda b: type(b) is int and -100 <= b < -40),
        (stats.dirichlet([1, 1]), lambda b: b.sum() == pytest.approx(1)),
        (SimpleNamespace(rvs=stats.randint(1, 99).rvs), lambda b: type(b) is int and 0 < b < 99),
        (Layers(), lambda b: b[0] == b[1]),
        (range(10**12, 0, -2), lambda b: type(b) is int and b % 2 == 0),
        (np.logspace(-3, 3, 50), lambda b: b in np.logspace(-3, 3, 50)),
        ([[i] for i in range(5000)], lambda b: type(b) is list),
        (Real(1e-3, 1, log=True), lambda b: 1e-3 <= b <= 1),
        (Integer(1, 1000, log=True), lambda b: type(b) is int),
        (Ordinal([0.5, 2.5, 8.0]), lambda b: b in (0.5, 2.5, 8)),
        (Categorical([None, (1, 2)]), lambda b: b in (None, (1, 2))),
    ],
)
def test_a_parameter_takes_only_its_own_values(values, is_valid):
    found = [one["b"] for one in tried(UNIT | {"b": values}, 6)]
    assert len(found) == 6 and all(map(is_valid, found)) and len(set(map(str, found))) > 1


@pytest.mark.parametrize("distribution", [stats.binom(40, 0.05), stats.zipf(1.3), stats.expon()])
def test_the_design_follows_the_distribution(distribution):
    space = ParameterSpace(UNIT | {"b": distribution}, 30, np.random.RandomState(0))
    drawn = np.array([space.candidate(x)["b"] for x in space.design(50, np.random.default_rng(0))])
    for b in (1, 2, 4):
        assert np.mean(drawn <= b) == pytest.approx(distribution.cdf(b), abs=0.06)


def test_numbers_in_a_list_keep_their_order_among_other_values():
    def score(model, X, y):
        return -5.0 if model.b is None else -(np.log10(model.b / 37) ** 2)

    values = [None, *np.random.default_rng(0).permutation(np.logspace(-3, 3, 601))]
    assert searched({"b": values}, 12, scoring=score).best_params_["b"] == pytest.approx(37, 0.03)


VALUES = st.sampled_from([None, "a", True, 1, 1.0, 2, 0.5, np.inf, (1, 2), [1], {"k": 1}, len])
GRIDS = st.dictionaries(
    st.sampled_from("bc"), st.lists(VALUES, min_size=1, max_size=5, unique_by=repr)
)


@settings(max_examples=25, deadline=None)
@given(st.lists(GRIDS, min_size=1, max_size=2))
def test_a_small_space_is_scikit_learns_grid(grids):
    with pytest.warns(UserWarning, match=f"parameters {len(ParameterGrid(grids))} is smaller"):
        found = tried(grids, 99)
    texts = [
        sorted(str(sorted(one.items())) for one in some) for some in (found, ParameterGrid(grids))
    ]
    assert texts[0] == texts[1]


def test_no_candidate_of_a_finite_space_is_tried_twice():
    found = tried({"a": stats.binom(2, 0.1), "b": stats.randint(0, 2), "c": ["x", "y", "x"]}, 11)
    assert len({str(one) for one in found}) == 11


def test_conditions_hold_through_a_clone():
    ridge, svr = Ridge(), SVR()
    space = {
        "model": [ridge, svr],
        "model__alpha": Real(0.1, 10, when={"model": ridge}),
        "model__kernel": Categorical(["rbf", "poly"], when={"model": svr}),
        "model__degree": Integer(1, 3, when={"model__kernel": "poly"}),
    }
    search = SurrogateSearchCV(Pipeline([("model", ridge)]), space, n_iter=9, cv=2, random_state=0)
    search = clone(search).fit(X, Y)
    found = {
        (type(one["model"]), one.get("model__kernel"), *sorted(one)[1:])
        for one in search.cv_results_["params"]
    }
    assert found == {
        (Ridge, None, "model__alpha"),
        (SVR, "rbf", "model__kernel"),
        (SVR, "poly", "model__degree", "model__kernel"),
    }
    assert not hasattr(search.param_distributions["model"][0], "coef_")
    assert_as_a_grid_search(search)


@pytest.mark.filterwarnings("ignore:The total space")
@pytest.mark.parametrize("parent", [[8, 2, 4], [None, 2, 4, 8], range(2, 5), stats.binom(4, 0.5)])
def test_a_condition_names_the_values_of_any_discrete_parameter(parent):
    found = tried({"b": parent, "c": Integer(0, 1, when={"b": [2, 4.0]})}, 20)
    assert [one["b"] for one in found if "c" in one] == [2, 2, 4, 4]


def two_scores(model, X, y):
    return {"near": model.score(X), "far": model.a}


TWO = {"near": lambda model, X, y: model.score(X), "far": lambda model, X, y: model.a}


@pytest.mark.parametrize(
    ("scoring", "refit", "peak"),
    [
        (TWO, "far", 1),
        (two_scores, "far", 1),
        (TWO, False, 0.3),
        (TWO, lambda results: 2, 0.3),
        (None, False, 0.3),
    ],
)
def test_it_follows_the_score_that_refit_names_or_the_first(scoring, refit, peak):
    search = searched(UNIT, scoring=scoring, refit=refit)
    assert np.abs(search.cv_results_["param_a"][5:] - peak).min() < 0.01
    assert hasattr(search, "best_estimator_") == bool(refit)
    assert_as_a_grid_search(search)


@pytest.mark.parametrize("as_generator", [False, True])
def test_every_candidate_has_the_same_splits(as_generator):
    cv = KFold(3, shuffle=True)
    search = searched({"b": stats.uniform()}, cv=cv.split(X) if as_generator else cv)
    assert np.ptp(search.cv_results_["split0_test_score"]) == 0 and search.n_splits_ == 3


def failing_at(*rows):
    """A rule for `Bowl` by which these candidates fail, counted in the order of the search."""
    seen = {}
    return lambda a, X: seen.setdefault(a, len(seen)) in rows and len(X) < 24


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        ([1, 8, 10], {"return_train_score": True}),
        ([*range(9)], {}),
        ([8, 9], {"error_score": -9, "scoring": TWO, "refit": "near"}),
        ([8], {"scoring": two_scores, "refit": lambda r: np.nanargmax(r["mean_test_far"])}),
    ],
)
def test_a_failed_candidate_keeps_its_row(rows, options):
    space = [UNIT | {"b": [None, "x"]}, UNIT | {"c": [1, 2, 3]}]
    with warnings.catch_warnings(record=True, action="always") as caught:
        search = searched(space, 11, Bowl(fails=failing_at(*rows)), cv=2, **options)
    last = str([w.message for w in caught if w.category is FitFailedWarning][-1])
    assert "it diverged" in last and "batches where none succeeded" in last
    means = [column for key, column in search.cv_results_.items() if key.startswith("mean_t")]
    assert sum("non-finite" in str(w.message) for w in caught) == np.isnan(means).any(axis=1).sum()
    assert np.flatnonzero(search.cv_results_["mean_score_time"] == 0).tolist() == rows
    assert_as_a_grid_search(search)


@pytest.mark.filterwarnings("ignore")
def test_it_avoids_failures_even_if_their_score_is_the_highest():
    model = Bowl(fails=lambda a, X: a > 0.6)
    search = searched(UNIT, 10, model, error_score=0, refit=False)
    a = search.cv_results_["param_a"]
    assert np.sum(a[5:] > 0.6) <= 1 and np.abs(a - 0.3).min() < 0.01


def test_errors_that_scikit_learn_raises_are_raised():
    with pytest.raises(ValueError, match=r"(?s)All the 14 fits failed.*14 fits.*it diverged"):
        searched(UNIT, 7, Bowl(fails=lambda a, X: True), cv=2)
    with pytest.raises(ArithmeticError):
        searched(UNIT, 7, Bowl(fails=failing_at(6)), error_score="raise")
    with pytest.raises(ValueError, match="Invalid parameter 'z'"):
        searched({"z": stats.uniform()})


@pytest.mark.parametrize(
    ("space", "error", "message"),
    [
        ({"a": 3}, TypeError, "in a list"),
        ({"a": "abc"}, TypeError, "in a list"),
        ({"a": stats.loguniform}, TypeError, "lacks its arguments"),
        ([["a"]], TypeError, "list of dicts"),
        ([], ValueError, "at least one dict"),
        ({"a": []}, ValueError, "empty list"),
        ({"a": stats.norm(0, -1)}, ValueError, "no median"),
        ({"a": (1e-3, 1, "log-uniform")}, ValueError, "log=True"),
        ({"a": Real(0, 1, when={"b": 1})}, ValueError, "names 'b'"),
        ({"a": Real(0, 1, when={"b": "z"}), "b": ["x", "y"]}, ValueError, r"\['x', 'y'\]"),
        ({"a": Real(0, 1, when={"b": 0.5}), "b": stats.uniform()}, ValueError, "continuous"),
    ],
)
def test_a_bad_space_is_refused(space, error, message):
    with pytest.raises(error, match=message):
        searched(space)


def test_batches_keep_the_workers_busy(capsys):
    with parallel_config(backend="threading"):
        search = searched(UNIT, 12, cv=2, n_jobs=5, verbose=1)
    lines = capsys.readouterr().out.splitlines()
    assert [int(line.split()[6]) for line in lines] == [5, 3, 3, 1]
    assert len(set(search.cv_results_["param_a"])) == 12
    assert_as_a_grid_search(search)


@pytest.mark.parametrize("routing", [False, True])
def test_weights_and_groups_arrive(routing):
    params = {"sample_weight": np.linspace(0.1, 3, 24), "groups": np.arange(24) % 4}
    with sklearn.config_context(enable_metadata_routing=routing):
        model, scorer = Ridge(), make_scorer(mean_squared_error, greater_is_better=False)
        if routing:
            model.set_fit_request(sample_weight=True)
            scorer.set_score_request(sample_weight=True)
        search = SurrogateSearchCV(model, ALPHA, n_iter=6, cv=GroupKFold(2), scoring=scorer)
        assert_as_a_grid_search(search.set_params(random_state=0).fit(X, Y, **params), **params)
        nested = {"params": params} if routing else {"params": params, "groups": params["groups"]}
        outer = cross_validate(search, X, Y, cv=GroupKFold(2), return_estimator=True, **nested)
    assert [len(inner.cv_results_["params"]) for inner in outer["estimator"]] == [6, 6]


@pytest.mark.parametrize("routing", [False, True])
def test_std_passes_through_the_search_and_a_pipeline_around_it(routing):
    with sklearn.config_context(enable_metadata_routing=routing):
        search = SurrogateSearchCV(BayesianRidge(), {"alpha_1": stats.uniform()}, n_iter=2, cv=2)
        with pytest.raises(NotFittedError):
            search.predict(X, return_std=True)
        expected = search.fit(X, Y).best_estimator_.predict(X, return_std=True)
        np.testing.assert_equal(search.predict(X, return_std=True), expected)
        if routing:
            search.estimator.set_predict_request(return_std="with_std")
        pipeline = make_pipeline(StandardScaler(), search).fit(X, Y)
        mean, std = pipeline.predict(X, **{"with_std" if routing else "return_std": True})
    assert mean.shape == std.shape == Y.shape
    assert not hasattr(clone(search).set_params(refit=False), "predict")
    assert not hasattr(SurrogateSearchCV(StandardScaler(), {}), "predict")


def test_a_fitted_search_pickles():
    search = searched({"alpha": Integer(1, 100, log=True)}, 3, Ridge())
    copy = pickle.loads(pickle.dumps(search))
    assert np.array_equal(copy.predict(X), search.predict(X))
    assert clone(copy).fit(X, Y).cv_results_["params"] == search.cv_results_["params"]


def test_callbacks_hear_of_every_fit():
    pytest.importorskip("sklearn.callback")
    ended = []

    class Listener:
        def setup(self, estimator, context): ...
        def teardown(self, estimator, context): ...
        def on_fit_task_begin(self, estimator, context): ...
        def on_fit_task_end(self, estimator, context):
            ended.append(context.task_name)

    SurrogateSearchCV(Bowl(), UNIT, n_iter=6, cv=2).set_callbacks(Listener()).fit(X)
    assert ended.count("candidate-split-evaluation") == 12 and ended.count("batch") == 2


CHECKED = {"n_iter": 2, "cv": 2, "error_score": "raise", "random_state": 0}


@pytest.mark.filterwarnings("ignore")
@parametrize_with_checks(
    [
        SurrogateSearchCV(Ridge(), {"alpha": Real(0.1, 1)}, **CHECKED),
        SurrogateSearchCV(LogisticRegression(), {"C": [0.1, 1.0]}, **CHECKED),
    ]
)
def test_scikit_learn_accepts_it(estimator, check):
    check(estimator)
