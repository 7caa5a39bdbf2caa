"""Inputs that move together, against closed forms and large samples."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.linear_model import LinearRegression

from sklearn_surrogates.inspection import propagate
from sklearn_surrogates.optimize import AdaptiveSampling
from sklearn_surrogates.sampling import Joint

NORMALS = {name: stats.norm() for name in "abc"}


def linear(**slopes):
    X = pd.DataFrame(np.vstack([np.eye(len(slopes)), np.zeros(len(slopes))]), columns=list(slopes))
    return LinearRegression().fit(X, [*slopes.values(), 0])


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.floats(0.1, 1.5), st.floats(0.1, 1.5), st.floats(-0.99, 0.99))
def test_lognormals_get_the_copula_of_the_closed_form(s, t, r):
    pearson = np.expm1(r * s * t) / np.sqrt(np.expm1(s**2) * np.expm1(t**2))
    found = Joint([stats.lognorm(s), stats.lognorm(t)], {(0, 1): pearson}).rvs(50, 0)
    normals = Joint([stats.norm(0, s), stats.norm(0, t)], {(0, 1): r}).rvs(50, 0)
    assert np.log(found) == pytest.approx(normals, abs=1e-3)


def test_draws_have_the_marginals_and_the_correlation_that_were_asked_for():
    marginals = [stats.expon(), stats.bernoulli(0.3), stats.Uniform(a=1, b=3), stats.gumbel_r()]
    wanted = np.array([[1, 0.6, -0.5, 0], [0.6, 1, -0.4, 0], [-0.5, -0.4, 1, 0], [0, 0, 0, 1]])
    X = Joint(marginals, wanted).rvs(200_000, random_state=0)
    assert np.corrcoef(X.T) == pytest.approx(wanted, abs=0.008)
    assert X.mean(axis=0) == pytest.approx([1, 0.3, 2, np.euler_gamma], abs=0.01)


def test_a_perfect_correlation_is_possible():
    X = Joint(NORMALS, {("a", "c"): -1}).rvs(9, random_state=0)
    assert X[:, 0] == pytest.approx(-X[:, 2], abs=1e-5)


def test_a_table_of_correlations_is_read_by_name():
    table = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]], list("cab"), list("cab"))
    assert Joint(NORMALS, table).correlation[0].tolist() == [1, 0, 0.5]


SKEWED = {name: stats.lognorm(1) for name in "abcd"}


@pytest.mark.parametrize(
    ("marginals", "correlation", "message"),
    [
        (SKEWED, {("b", "d"): -0.5}, "b and d cannot be -0.5.* between -0.3679 and 1"),
        (NORMALS, {("a", "b"): 1.2}, "a and b cannot be 1.2"),
        (SKEWED, {("a", "b"): 0.9, ("b", "d"): 0.9}, r"\['a', 'b', 'd'\] contradict"),
        (SKEWED, {("a", "b"): -0.3, ("b", "c"): -0.3, ("a", "c"): -0.3}, "No Gaussian copula"),
        (NORMALS, {("a", "z"): 0.1}, "pair out of"),
        (NORMALS, {("a", "a"): 0.1}, "two different"),
        (NORMALS, {("a", "b"): 0.1, ("b", "a"): 0.2}, "0.1 already"),
        (NORMALS, {("a", "b"): np.nan}, "must be a number"),
        (NORMALS, 0.5, "a row and a column"),
        (NORMALS, 4 * np.eye(3), "diagonal"),
        (NORMALS, np.eye(3) + 0.1 * np.eye(3, k=1), "symmetric.* a and b"),
        (NORMALS | {"c": stats.cauchy()}, {("a", "c"): 0.1}, "c has no finite variance"),
        (NORMALS | {"c": stats.randint(1, 2)}, {("a", "c"): 0.1}, "c does not vary"),
        ({"a": stats.norm}, None, "Call it"),
    ],
)
def test_what_is_impossible_is_refused_with_its_cause(marginals, correlation, message):
    with pytest.raises(ValueError, match=message):
        Joint(marginals, correlation)


def test_a_joint_cannot_lose_its_correlation_by_being_read_as_a_dict():
    with pytest.raises(TypeError):
        dict(Joint(NORMALS, {("a", "b"): 0.5}))


def test_a_fit_to_samples_finds_their_distribution():
    marginals = {"e": stats.lognorm(0.5, scale=2e11), "n": stats.bernoulli(0.3), "t": stats.norm()}
    truth = Joint(marginals, {("e", "n"): 0.5, ("e", "t"): -0.7, ("n", "t"): -0.4})
    table = pd.DataFrame(truth.rvs(4000, random_state=0), columns=truth.names).assign(fixed=2.5)
    joint = pickle.loads(pickle.dumps(Joint.from_samples(table)))
    X = joint.rvs(50_000, random_state=1)
    assert joint.names == ["e", "n", "t", "fixed"] and set(X[:, 1]) | set(X[:, 3]) == {0, 1, 2.5}
    assert joint.correlation[:3, :3] == pytest.approx(truth.correlation, abs=0.04)
    assert np.corrcoef(X[:, :3].T) == pytest.approx(joint.correlation[:3, :3], abs=0.015)
    assert stats.kstest(X[:, 0], marginals["e"].cdf).statistic < 0.025
    assert joint.marginals["t"].isf(1e-6) == pytest.approx(4.75, abs=0.6)
    assert 0 < joint.marginals["e"].ppf(1e-12) < table["e"].min()


def test_a_fit_keeps_a_pile_of_zeros():
    rain = np.random.default_rng(0).normal(size=(400, 1)).clip(0)
    X = Joint.from_samples(rain).rvs(4000, random_state=0)
    assert X.min() >= 0 and np.mean(X < 1e-5) == pytest.approx(np.mean(rain == 0), abs=0.03)


def test_a_fit_warns_of_a_dependence_that_it_cannot_follow():
    a, noise = np.random.default_rng(0).normal(size=(2, 300))
    with pytest.warns(UserWarning, match="b depends on a along a curve"):
        Joint.from_samples({"a": a, "b": a**2 + 0.3 * noise})


@pytest.mark.parametrize(
    ("samples", "message"),
    [
        (np.ones((3, 2)), "at least 5 rows"),
        ({"a": [1, 2, 3, 4, None]}, "Column a .* missing"),
        ({"a": list("vwxyz")}, "table of numbers"),
    ],
)
def test_bad_samples_are_refused(samples, message):
    with pytest.raises(ValueError, match=message):
        Joint.from_samples(samples)


def test_the_chance_of_failure_follows_the_correlation_by_name():
    joint = Joint(NORMALS, {("a", "b"): 0.6})
    found = propagate(linear(c=1, a=2, b=3), joint, threshold=18, n_samples=8192)
    std = np.sqrt(1 + 4 + 9 + 2 * 0.6 * 6)
    assert found.std == pytest.approx(std, rel=0.002)
    assert found.probability == pytest.approx(stats.norm.sf(18 / std), rel=0.03)


def test_a_model_without_names_takes_a_joint_in_order():
    model = LinearRegression().fit(np.eye(4, 3), [1, -1, 0, 0])
    assert propagate(model, Joint(NORMALS, {("a", "b"): 0.5})).std == pytest.approx(1, rel=0.002)


def test_a_study_runs_where_the_joint_is_likely_and_resumes_exactly(tmp_path):
    joint = Joint({"a": stats.norm(), "b": stats.norm()}, {("a", "b"): -0.95})
    bounds, journal = {"b": (-6, 6), "a": (-6, 6)}, tmp_path / "study.jsonl"
    study = AdaptiveSampling(bounds, joint, random_state=0, journal=journal)
    runs = study.run(lambda x: np.sin(x["a"]) + x["b"], 11).history
    assert np.corrcoef(runs["a"], runs["b"])[0, 1] < -0.8
    study.close()
    alone = AdaptiveSampling(bounds, joint, random_state=0)
    alone.run(lambda x: np.sin(x["a"]) + x["b"], 11)
    resumed = AdaptiveSampling(bounds, joint, journal=journal)
    assert resumed.ask() == pickle.loads(pickle.dumps(alone)).ask() == alone.ask()
    resumed.close()
