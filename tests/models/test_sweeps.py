"""Sweeps and grids: what is recognized as one, and the band between its levels."""

import itertools
import pickle
import re

import numpy as np
import pytest

from sklearn_surrogates import (
    CoKriging,
    FieldSurrogate,
    Kriging,
    MLSRegressor,
    PolynomialRegressor,
    RBFRegressor,
    SupportVectorRegressor,
)
from sklearn_surrogates._gp import GLS, Observations, Sweep
from sklearn_surrogates._gp.structure import outliers
from sklearn_surrogates.optimize import AdaptiveSampling

POINTS = np.random.default_rng(0).random((300, 2))


def grid(*levels):
    axes = [np.linspace(0, 1, k) if np.isscalar(k) else k for k in levels]
    return np.array(list(itertools.product(*axes)))


def cross(k):
    return np.unique(np.vstack([grid(k, [0.5]), grid([0.5], k)]), axis=0)


def waves(X):
    return np.sin(4 * X[:, 0]) + np.sin(5 * X[:, 1])


def layered(X):
    return 3 * X[:, 0] + np.sin(7 * X[:, 1])


def rms(values):
    return np.sqrt(np.mean(values**2))


def coverage(model, f):
    mean, std = model.predict(POINTS, return_std=True)
    return np.mean(np.abs(mean - f(POINTS)) <= 1.96 * std)


def counts(U):
    return {j: len(levels.low) for j, levels in Sweep.of(U).levels.items()}


def test_levels_are_found_when_logarithmic_jittered_or_among_other_rows(rng):
    assert counts(grid([0, 0.001, 0.01, 0.1, 1], 3)) == {0: 5, 1: 3}
    assert counts(grid(4, 5) + rng.normal(0, 0.003, (20, 2))) == {0: 4, 1: 5}
    assert counts(np.vstack([grid(3, 6), POINTS[:5]])) == {0: 3, 1: 6}
    assert list(Sweep.of(cross(5)).axes) == [0, 1]
    assert not len(Sweep.of(grid(3, 3)).axes)


def test_scattered_rows_and_their_replicates_are_no_sweep(rng):
    designs = [rng.random((n, d)) for n in (8, 15, 40) for d in (1, 2, 5) for _ in range(5)]
    assert not any(map(Sweep.of, designs))
    assert not Sweep.of(np.tile(POINTS[:8], (3, 1)))


def test_the_residuals_of_a_group_are_those_of_a_fit_without_it():
    x, group = np.linspace(0, 1, 8), np.array([2, 5])
    K, F, y = np.exp(-np.abs(x[:, None] - x)), np.ones((8, 1)), np.sin(5 * x)
    rest = np.setdiff1d(range(8), group)
    without = GLS(np.linalg.cholesky(K[np.ix_(rest, rest)]), F[rest], y[rest])
    expected = y[group] - without.predict(K[np.ix_(group, rest)], F[group])
    found = GLS(np.linalg.cholesky(K), F, y).group_residuals([group])[0]
    assert found == pytest.approx(expected)


@pytest.mark.parametrize(
    "cls", [Kriging, RBFRegressor, MLSRegressor, PolynomialRegressor, SupportVectorRegressor]
)
def test_the_band_holds_between_levels_and_stays_narrow_on_them(cls):
    X = grid(3, 12)
    model = pickle.loads(pickle.dumps(cls().fit(X, waves(X))))
    assert coverage(model, waves) > 0.9
    assert rms(model.predict(POINTS, return_std=True)[1]) < 0.6 * waves(POINTS).std()
    assert model.predict(X, return_std=True)[1].max() < 0.05


@pytest.mark.parametrize(
    ("X", "profile"),
    [
        (grid(2, 12), lambda X: X[:, 0] ** 2),
        (grid(3, 12), lambda X: np.tanh(5 * X[:, 0] - 2.5)),  # a straight line on the levels
        (grid(4, 12), lambda X: np.cos(2 * np.pi * X[:, 0])),  # a parabola on the levels
        (cross(15), lambda X: 3 * X[:, 0] * X[:, 1]),
    ],
)
def test_kriging_doubts_what_the_design_cannot_show(X, profile):
    def f(X):
        return profile(X) + np.sin(5 * X[:, 1])

    assert coverage(Kriging(random_state=0).fit(X, f(X)), f) > 0.9


def test_five_levels_confirm_a_straight_line():
    X = grid(5, 15)
    assert Kriging(random_state=0).fit(X, layered(X)).predict(POINTS, True)[1].max() < 1e-2


def test_the_papers_kriging_is_not_widened():
    X = grid(3, 8)
    assert Kriging(estimation="ml").fit(X, waves(X))._outputs[0].sweep_error is None


def test_the_covariance_has_the_gaps_and_rows_in_them_narrow_it():
    X, between = grid(3, 12), np.array([[0.25, 0.5], [0.25, 0.52], [0.5, 0.5]])
    model = Kriging(random_state=0).fit(X, layered(X))
    std, cov = model.predict(between, True)[1], model.predict(between, return_cov=True)[1]
    assert cov.diagonal() == pytest.approx(std**2)
    assert cov[0, 1] > 0.99 * std[0] * std[1] and std[0] > 0.1 > 10 * std[2]
    model.partial_fit(POINTS[:6], layered(POINTS[:6]))
    assert model.predict(between, True)[1][0] < std[0] / 10


def test_the_outlier_screen_allows_for_the_gap_that_a_row_lies_in():
    X = np.vstack([grid(3, 12), [[0.25, 0.3]]])
    data, kept = Observations(X, waves(X)), np.arange(37) < 36
    gp = Kriging(random_state=0).fit(X[kept], waves(X[kept]))._outputs[0]
    assert not outliers.among_left_out(gp, data, kept).any()
    data.y[-1] += 30
    assert outliers.among_left_out(gp, data, kept)[-1]


def test_a_row_next_to_a_level_does_not_close_its_gap():
    X = np.vstack([grid(3, 12), [[0.5001, 0.3], [0.4999, 0.7]]])
    assert coverage(RBFRegressor().fit(X, waves(X)), waves) > 0.9


def test_the_band_of_co_kriging_holds_if_both_fidelities_are_sweeps():
    X, fidelity = np.vstack([grid(3, 12), grid(3, 4)]), np.repeat([0, 1], [36, 12])
    model = CoKriging(random_state=0).fit(X, waves(X), fidelity=fidelity)
    assert coverage(model, waves) > 0.9


def test_the_band_of_a_field_holds_between_levels():
    def curves(X):
        t = np.linspace(0.1, 1, 8)
        return np.sin(4 * X[:, :1]) * t + X[:, 1:] ** 2 * np.cos(3 * t)

    assert coverage(FieldSurrogate().fit(grid(3, 8), curves(grid(3, 8))), curves) > 0.9


@pytest.mark.parametrize("cls", [RBFRegressor, MLSRegressor, PolynomialRegressor])
def test_a_straight_line_is_followed_across_three_dense_layers(cls):
    X = grid(3, 25)
    assert rms(cls().fit(X, layered(X)).predict(POINTS) - layered(POINTS)) < 0.02


def test_a_polynomial_has_only_terms_that_the_design_can_show():
    terms = PolynomialRegressor(3).fit(grid(2, 3), waves(grid(2, 3))).terms_
    assert terms == ["1", "x0", "x1", "x0 x1", "x1^2", "x0 x1^2"]
    terms = PolynomialRegressor(2).fit(cross(5), waves(cross(5))).terms_
    assert terms == ["1", "x0", "x1", "x0^2", "x1^2"]


def test_the_formula_of_a_polynomial_on_a_narrow_range_gives_its_predictions():
    X = POINTS[:80] + [-1000, 0]
    model = PolynomialRegressor().fit(X, np.sin(3 * POINTS[:80, 0]) + X[:, 1])
    terms = [re.sub(r"(?<=[\w)]) (?=[\w(])", "*", t).replace("^", "**") for t in model.terms_]
    values = [eval(term, {"x0": X[:, 0], "x1": X[:, 1]}) for term in terms]
    assert model.terms_[1:3] == ["(x0 + 999.5)", "x1"]
    assert sum(map(np.multiply, model.coef_, values)) == pytest.approx(model.predict(X), abs=1e-6)


def test_adaptive_sampling_tests_a_sweep_between_its_levels():
    def f(X):
        return np.sin(2 * np.pi * X[:, 0]) + X[:, 1]  # x0 does nothing on its three levels

    X, study = grid(3, 8), AdaptiveSampling([(0, 1)] * 2, random_state=0)
    study.tell(X, f(X))
    result = study.run(lambda x: f(x[None])[0], 45, stop_early=True)
    assert rms(result.surrogate.predict(POINTS) - f(POINTS)) < 0.03


def test_a_batch_after_a_sweep_goes_into_every_gap():
    X, study = grid(3, 10), AdaptiveSampling([(0, 1)] * 2, random_state=0)
    study.tell(X, waves(X))
    assert study.result().error > 0.1
    assert np.sort(study.ask(2)[:, 0]) == pytest.approx([0.25, 0.75], abs=0.1)
