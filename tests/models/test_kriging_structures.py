"""The structures that Kriging finds by evidence, and what it leaves alone."""

import pickle
import warnings
from functools import cache
from unittest.mock import ANY

import numpy as np
import pytest
from helpers import PAPER, coverage, cube, differences, error
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import qmc
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_surrogates import ActiveSubspace, Kriging, optimize, plot

pytestmark = pytest.mark.filterwarnings("ignore:The rows at positions")
PLANE = np.linalg.qr(np.random.default_rng(3).normal(size=(9, 2)))[0]
WRONG = [4, 17, 40]


def smooth(X):
    return np.exp(X[:, 0] * X[:, 1]) + np.cos(4 * X[:, -1])


def two_directions(X):
    a, b = ((X - 0.5) @ PLANE).T
    return np.sin(5 * a) * np.exp(b) + 4 * b**2


def layer(X):
    return np.tanh(30 * (X[:, 0] + X[:, 1] / 2 - 0.8)) + X[:, 1] ** 2


def five_pairs(X):
    return sum((2 * X[:, i] - 1) * np.sin(2 * X[:, i + 11] - 1) for i in range(5))


def scatter(X):
    return 0.01 + 0.4 * X[:, 1] ** 3


# The function, the numbers of inputs and rows, and what the model must report.
CASES = {
    "directions": (two_directions, 9, 100, {"directions": 2}),
    "local_scales": (layer, 2, 70, {"local_scales": ANY}),
    "sparse_pairs": (five_pairs, 20, 110, {"sparse_pairs": [(i, i + 11) for i in range(5)]}),
    "uneven_noise": (smooth, 2, 140, {"uneven_noise": [1]}),
    "outliers": (smooth, 3, 60, {}),
}


def data(structure):
    function, d, n, _ = CASES[structure]
    # A transition's gain depends on the design, and maximin ones differ between NumPy's releases.
    X = qmc.Halton(d, rng=0).random(n) if structure == "local_scales" else cube(n, d)
    y = function(X)
    if structure == "uneven_noise":
        y += scatter(X) * np.random.default_rng(0).normal(size=n)
    if structure == "outliers":
        y[WRONG] += [3, -2, 5]
    return X, y


@cache
def fitted(structure):
    return Kriging().fit(*data(structure))


def fresh(structure, n=300):
    function, d, *_ = CASES[structure]
    Z = 0.02 + 0.96 * np.random.default_rng(1).random((n, d))
    return Z, function(Z)


@pytest.mark.parametrize("structure", CASES)
class TestEachStructure:
    def test_is_found_pays_and_can_be_turned_off(self, structure):
        model, off = fitted(structure), Kriging(**{structure: False}).fit(*data(structure))
        # A layer has a direction too, and a fit without some rows looks for one however good it is.
        allowed = ["directions"] * (structure in ("local_scales", "outliers"))
        assert {k: v for k, v in model.shapes_.items() if k not in allowed} == CASES[structure][3]
        assert model.outliers_.tolist() == (WRONG if structure == "outliers" else [])
        assert structure not in off.shapes_ and not len(off.outliers_)
        assert error(model, *fresh(structure)) < 2 / 3 * error(off, *fresh(structure))

    def test_has_the_gradient_of_its_prediction(self, structure):
        model, Z = fitted(structure), fresh(structure, 5)[0]
        expected = differences(model.predict, Z, 1e-4)
        assert model.predict_gradient(Z) == pytest.approx(
            expected, abs=3e-3 * np.abs(expected).max()
        )

    def test_a_row_that_is_added_and_left_out_is_predicted_as_before(self, structure):
        model, (Z, z) = pickle.loads(pickle.dumps(fitted(structure))), fresh(structure, 1)
        mean, std = model.predict(Z, return_std=True)
        held_out = model.partial_fit(Z, z).leave_one_out()
        assert len(held_out[0]) == CASES[structure][2] + 1
        assert held_out[0][-1] == pytest.approx(mean[0], abs=0.05 * std[0])
        assert model.shapes_ == fitted(structure).shapes_

    def test_survives_a_warm_start_at_little_cost(self, structure):
        model = pickle.loads(pickle.dumps(fitted(structure))).set_params(warm_start=True)
        model.fit(*data(structure))
        assert model.shapes_ == fitted(structure).shapes_
        assert model.outliers_.tolist() == fitted(structure).outliers_.tolist()
        assert model.n_likelihood_evals_ < fitted(structure).n_likelihood_evals_

    def test_is_off_in_the_papers_kriging(self, structure):
        model = Kriging(**PAPER, n_restarts=1).fit(*(part[:45] for part in data(structure)))
        assert not model.shapes_ and not len(model.outliers_)
        with pytest.raises(ValueError, match=f"{structure}=True needs estimation='map'"):
            Kriging(**PAPER, **{structure: True}).fit(*data(structure))

    @pytest.mark.parametrize(
        "options", [{"trend": "linear"}, {"noise": 1e-4}, {"correlation": "matern52"}]
    )
    def test_combines_with_other_arguments(self, structure, options):
        model = Kriging(**options, **{structure: True})
        if structure == "uneven_noise" and "noise" in options:
            with pytest.raises(ValueError, match="needs noise='auto'"):
                model.fit(*data(structure))
        else:
            model.fit(*data(structure))
            assert structure in model.shapes_ or model.outliers_.tolist() == WRONG


def test_the_bands_hold_on_average():
    assert 0.9 < np.mean([coverage(fitted(structure), *fresh(structure)) for structure in CASES])


def test_the_std_follows_heteroscedastic_noise():
    Z = np.c_[np.full(3, 0.5), [0.3, 0.6, 0.9]]
    ratios = fitted("uneven_noise").predict(Z, return_std=True)[1] / scatter(Z)
    assert ratios == pytest.approx(1, rel=0.45)


def test_replicates_show_heteroscedastic_noise_too(rng):
    X = np.repeat(cube(20), 6, axis=0)
    model = Kriging().fit(X, smooth(X) + scatter(X) * rng.normal(size=len(X)))
    low, high = model.predict([[0.5, 0.1], [0.5, 0.9]], return_std=True)[1]
    assert high > 4 * low


def test_the_active_subspace_needs_no_gradients():
    found = ActiveSubspace(scale=False).fit(*data("directions")).components_
    assert np.linalg.svd(found @ PLANE)[1] == pytest.approx([1, 1], abs=1e-4)


def test_a_separable_correlation_has_no_directions():
    with pytest.raises(ValueError, match="distance alone"):
        Kriging("cubic_spline", directions=True).fit(*data("outliers"))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(15, 80), st.sampled_from([0, 0.01, 0.3]))
def test_plain_data_loses_no_row_and_no_accuracy(seed, n, noise):
    X, (Z, z) = cube(n, 3, seed), fresh("outliers")
    y = smooth(X) + np.random.default_rng(seed).normal(0, noise, n)
    model, plain = Kriging().fit(X, y), Kriging(**dict.fromkeys(CASES, False)).fit(X, y)
    assert not len(model.outliers_) and error(model, Z, z) <= 1.2 * error(plain, Z, z)


class TestOutliers:
    X, y = data("outliers")

    def test_one_warning_names_them_for_all_outputs(self):
        with pytest.warns(UserWarning, match=r"positions \[4, 17, 40\].*outliers=False") as caught:
            model = Kriging().fit(self.X, np.c_[smooth(self.X), self.y, self.y])
        assert len(caught) == 1
        assert [rows.tolist() for rows in model.outliers_] == [[], WRONG, WRONG]

    def test_their_left_out_prediction_is_the_truth(self):
        assert fitted("outliers").leave_one_out()[0] == pytest.approx(smooth(self.X), abs=0.01)

    def test_the_plot_marks_them(self):
        left = plot.leave_one_out(fitted("outliers"))[0]
        (crosses,) = [part for part in left.collections if part.get_label() == "outliers"]
        assert crosses.get_offsets()[:, 0].tolist() == self.y[WRONG].tolist()

    def test_they_are_found_under_noise_and_among_replicates(self, rng):
        X = np.repeat(cube(25), 3, axis=0)
        y = smooth(X) + rng.normal(0, 0.03, 75) + 2 * np.isin(range(75), WRONG)
        model = Kriging().fit(X, y)
        assert model.outliers_.tolist() == WRONG
        assert np.sqrt(model.noise_) == pytest.approx(0.03, rel=0.3)

    def test_an_update_names_only_the_new_one(self):
        model, (Z, z) = Kriging().fit(self.X, self.y), fresh("outliers", 3)
        with warnings.catch_warnings(action="error"):
            model.partial_fit(Z[:1], z[:1])
        with pytest.warns(UserWarning, match=r"positions \[62\]"):
            model.partial_fit(Z[1:], z[1:] + [0, 4])
        assert model.outliers_.tolist() == [*WRONG, 62]

    @pytest.mark.parametrize(
        "feature",
        [
            lambda X: 5 * np.exp(-((X - 0.4) ** 2).sum(axis=1) / 0.008),
            lambda X: 3.0 * (X.sum(axis=1) > 1.65),
        ],
        ids=["peak", "jump"],
    )
    def test_a_feature_that_neighbours_support_is_kept(self, feature):
        for seed in range(3):
            X = cube(90, 2, seed)
            assert not len(Kriging().fit(X, smooth(X) + feature(X)).outliers_)

    def test_the_last_row_before_a_jump_is_kept(self):
        for seed in range(12):
            X = qmc.LatinHypercube(1, seed=seed).random(30)
            y = np.sin(3 * X[:, 0]) + 2 * (X[:, 0] > 0.6)
            assert not len(Kriging(local_scales=False).fit(X, y).outliers_)

    @pytest.mark.parametrize("surrogate", [None, make_pipeline(StandardScaler(), Kriging())])
    def test_a_study_believes_its_best_run(self, surrogate):
        X = cube(30)
        y = smooth(X) - 9 * (np.arange(30) == 7)
        assert Kriging().fit(X, y).outliers_.tolist() == [7]
        study = optimize.EGO([(0, 1)] * 2, surrogate=surrogate, random_state=0)
        study.tell(X, y)
        result = study.result()
        model = result.surrogate if surrogate is None else result.surrogate[-1]
        assert result.fun == y[7] and not len(model.outliers_)
        # It may take a lone value for noise, but the run counts: its neighbourhood sinks.
        assert result.surrogate.predict(X[7:8])[0] < smooth(X)[7] - 0.2

    def test_large_data_has_them_and_heteroscedastic_noise_too(self, rng):
        X, wrong = cube(400), np.arange(5, 400, 50)
        y = smooth(X) + scatter(X) / 4 * rng.normal(size=400) + 4 * np.isin(range(400), wrong)
        model = Kriging(approximation="vecchia", random_state=0).fit(X, y)
        assert model.outliers_.tolist() == wrong.tolist()
        assert model._quick_leave_one_out()[0] == pytest.approx(smooth(X), abs=0.1)
        low, high = model.predict([[0.5, 0.1], [0.5, 0.9]], return_std=True)[1]
        assert high > 4 * low


@pytest.mark.parametrize(("n", "seed"), [(80, 3), (100, 3)])
def test_a_few_very_noisy_rows_are_not_overfitted(n, seed):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    y, Z = X[:, 1] + rng.normal(0, np.exp(-6 * X[:, 0])), rng.random((300, 2))
    model = Kriging(random_state=0).fit(X, y)
    assert 0 in model.shapes_["uneven_noise"]
    assert np.std(model.predict(Z) - Z[:, 1]) < 0.05
