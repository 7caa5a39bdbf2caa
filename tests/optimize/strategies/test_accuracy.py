"""Runs for an accurate model."""

import pickle
from functools import cache

import numpy as np
import pytest
from helpers import cube, error
from optimizers import fixed, points_of
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from sklearn_surrogates import Kriging, plot
from sklearn_surrogates.inspection import propagate
from sklearn_surrogates.optimize import AdaptiveSampling, Categorical, Integer, Real

BOX = [(0, 1)] * 2
Z = np.random.default_rng(0).random((1000, 2))
TIMES = np.linspace(0, 1, 30)


def study(bounds=BOX, *arguments, **options):
    return AdaptiveSampling(bounds, *arguments, **{"random_state": 0} | options)


def bump(X):
    X = np.asarray(X)
    return 1 / (1 + 30 * ((X - [0.25, 0.7]) ** 2).sum(axis=-1))


def curve(x):
    return np.exp(-3 * x[0] * TIMES) * np.cos((2 + 4 * x[1]) * TIMES)


@cache
def of_the_bump():
    return study().run(bump, 36)


def test_it_beats_a_latin_hypercube_and_knows_its_error():
    result, X = of_the_bump(), cube(36)
    found = error(result.surrogate, Z, bump(Z))
    assert found < 0.5 * error(Kriging().fit(X, bump(X)), Z, bump(Z))
    assert found / 3 < result.error < 3 * found


def test_the_plot_shows_the_error_falling():
    line, dot = plot.learning_curve(of_the_bump()).lines
    runs, errors = line.get_data()
    assert runs[0] == 10 and errors[-1] < errors[:5].max() / 3
    assert dot.get_xydata().tolist() == [[36, of_the_bump().error]]


def test_an_ask_removes_the_most_variance():
    X, grid = np.array([[0.0], [0.1], [0.25], [0.8], [0.9]]), np.linspace(0, 1, 101)[:, None]
    optimizer = study([(0, 1)], surrogate=fixed(0.15), n_initial=2, noisy=True)
    optimizer.tell(X, np.sin(5 * X[:, 0]))
    covariance = fixed(0.15).fit(X, np.sin(5 * X[:, 0])).predict(grid, return_cov=True)[1]
    gains = (covariance**2).sum(axis=0) / (covariance.diagonal() + 1e-9)
    assert np.interp(optimizer.ask()[0], grid[:, 0], gains) > 0.99 * gains.max()


def test_a_tolerance_stops_it():
    optimizer = study(tolerance=0.01)
    result = optimizer.run(lambda x: np.sin(3 * x[0] + x[1] ** 2), 60, stop_early=True)
    assert result.nfev < 30 and result.error <= 0.01 and "the error is" in result.message
    assert error(result.surrogate, Z, np.sin(3 * Z[:, 0] + Z[:, 1] ** 2)) < 0.03


def test_runs_go_where_the_inputs_are_likely():
    laws = {"x1": stats.norm(0.4, 0.05), "x0": stats.norm(0.6, 0.05)}
    result = study(BOX, laws).run(bump, 20)
    likely = np.random.default_rng(0).normal([0.6, 0.4], 0.05, (500, 2))
    focused, even = (
        np.abs(r.surrogate.predict(likely) - bump(likely)) for r in (result, of_the_bump())
    )
    assert np.median(focused) < np.median(even) / 5
    assert np.abs(points_of(result) - [0.6, 0.4]).max() < 0.25


@pytest.mark.parametrize("sign", [1, -1])
def test_runs_go_to_a_limit_of_one_in_a_million(sign):
    def function(x):
        return sign * (x[0] + np.cos(x[1]) / 2)

    laws, along = [stats.norm()] * 2, stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    result = study([(-7, 7)] * 2, laws, sign * 5.1).run(function, 20)
    assert (np.abs(result.history["y"][10:] - sign * 5.1) < 0.5).sum() >= 6  # by chance, one
    found = propagate(result.surrogate, laws, sign * 5.1, n_samples=8192).probability
    truth = stats.norm.sf(5.1 - np.cos(along) / 2).mean()
    assert min(found, 1 - found) == pytest.approx(truth, rel=0.1)


def test_a_batch_spreads_out():
    optimizer = study()
    optimizer.tell(cube(12), bump(cube(12)))
    assert pdist(optimizer.ask(6)).min() > 0.05


def test_mixed_variables_known_constraints_and_failed_runs():
    bounds = {"a": Real(0.1, 10, log=True), "k": Integer(1, 4), "kind": Categorical(["p", "q"])}

    def function(x):
        return np.nan if x["a"] > 5 else np.log(x["a"]) * x["k"] + 2 * (x["kind"] == "q")

    result = study(bounds, known_constraints=lambda x: 0.5 - x["a"] * x["k"]).run(function, 26)
    history, point = result.history, {"a": 2.0, "k": 3, "kind": "q"}
    assert (history["a"] * history["k"] >= 0.5).all() and not history["failed"][-6:].any()
    assert result.surrogate.predict(point) == pytest.approx(function(point), rel=0.02)
    laws = {"a": stats.uniform(1, 1), "k": stats.randint(2, 4), "kind": stats.bernoulli(0.25)}
    mean = propagate(result.surrogate, laws, n_samples=1024).mean
    assert mean == pytest.approx((2 * np.log(2) - 1) * 2.5 + 0.5, rel=0.02)


def test_the_error_under_noise_is_that_of_the_function(rng):
    result = study(noisy=True).run(lambda x: np.sin(4 * x[0]) + x[1] + rng.normal(0, 0.1), 30)
    found = error(result.surrogate, Z, np.sin(4 * Z[:, 0]) + Z[:, 1])
    assert found / 3 < result.error < 3 * found


def test_a_foreign_surrogate():
    surrogate = GaussianProcessRegressor(Matern(0.3, "fixed"), normalize_y=True)
    results = [study(surrogate=surrogate, random_state=seed).run(bump, 18) for seed in range(3)]
    assert 1 / 3 < np.median([one.error / error(one.surrogate, Z, bump(Z)) for one in results]) < 3


def test_a_flat_function_fills_the_space():
    result = study().run(lambda x: 2.0, 14)
    assert pdist(points_of(result)).min() > 0.1 and np.isnan(result.error)


class TestCurves:
    def test_the_model_predicts_them_and_a_journal_resumes_exactly(self, tmp_path):
        whole = study().run(curve, 16)
        truth = np.array(list(map(curve, Z)))
        found = np.sqrt(np.mean((whole.surrogate.predict(Z) - truth) ** 2) / truth.var(0).mean())
        assert found < 0.05 and found / 3 < whole.error < 3 * found
        study(journal=tmp_path / "study").run(curve, 13)
        resumed = pickle.loads(pickle.dumps(study(journal=tmp_path / "study"))).run(curve, 16)
        assert np.array_equal(points_of(resumed), points_of(whole))

    def test_a_threshold_applies_to_the_largest_value(self):
        result = study(BOX, None, 1.5).run(lambda x: x[0] * TIMES + x[1] * TIMES**2, 14)
        assert result.history["y"][-3:] == pytest.approx(1.5, abs=0.05)

    def test_a_gap_is_a_failure_and_another_shape_changes_nothing(self):
        optimizer, X = study(), cube(4)
        optimizer.tell(X[:3], [curve(X[0]), None, np.r_[np.nan, TIMES[1:]]])
        for y in (TIMES[:5], 1.0):
            with pytest.raises(ValueError, match=r"first run has \(30,\)"):
                optimizer.tell(X[3], y)
        assert optimizer.result().history["failed"].tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([stats.norm()],), "1 entries for 2 inputs"),
        (([stats.uniform(), stats.norm(9, 1)],), "x1 lies outside its bounds"),
        ((None, "hot"), "threshold must be"),
    ],
)
def test_bad_input_leaves_no_journal(arguments, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        study(BOX, *arguments, journal=tmp_path / "study")
    assert not list(tmp_path.iterdir())
