"""Default Kriging on floors, ceilings and jumps, and where it averages models."""

import copy
from functools import cache

import numpy as np
import pytest
from helpers import PAPER, coverage, cube, differences, error, wave

from sklearn_surrogates import Kriging
from sklearn_surrogates._gp import Mixture

Z = np.random.default_rng(1).random((400, 2))


def clipped(X):
    return wave(X).clip(1.4, 2.2)


def is_buckled(X):
    return X[:, 0] + X[:, 1] ** 2 > 1.1


def jump(X):
    return wave(X) - is_buckled(X) * (3 + X[:, 0])


def stall(X):
    return np.where(is_buckled(X), -5.0, wave(X))


def noisy(X):
    return wave(X) + 0.25 * np.sin(1e4 * X[:, 0] + 3e4 * X[:, 1])


@cache
def fitted(function):
    X = cube(25 if function is noisy else 50)
    return Kriging(random_state=0).fit(X, function(X))


class TestBounds:
    def test_a_clipped_function_is_fitted_like_the_one_beneath(self):
        model, X = fitted(clipped), cube(50)
        assert model.output_bounds_ == (1.4, 2.2)
        assert error(model, Z, clipped(Z)) < 0.003
        off = Kriging(output_bounds=None, local_scales=False).fit(X, clipped(X))
        assert off.output_bounds_ == (None, None) and error(off, Z, clipped(Z)) > 0.02

    def test_nothing_passes_a_bound_even_far_outside(self):
        model, far = fitted(clipped), 5 * Z[:50] - 2
        for values in (model.predict(far), *model.predict_interval(far), model.sample_y(far, 20)):
            assert values.min() >= 1.4 and values.max() <= 2.2

    def test_a_declared_bound_holds_though_no_row_is_on_it(self):
        X = 0.3 + 0.7 * cube(12)
        y, corner = X.sum(axis=1) - 0.5, [[0.0, 0.0]]
        assert Kriging().fit(X, y).predict(corner) < -0.3
        model = Kriging(output_bounds=(0, None)).fit(X, y)
        assert model.predict(corner) == 0 and model.output_bounds_ == (0, None)

    def test_the_papers_kriging_looks_for_none(self):
        assert Kriging(**PAPER).fit(cube(30), clipped(cube(30))).output_bounds_ == (None, None)

    def test_a_new_row_beyond_a_bound_that_was_found_lifts_it(self):
        model = copy.deepcopy(fitted(clipped)).partial_fit([[0.5, 1.3]], [2.5])
        assert model.output_bounds_ == (1.4, None)

    def test_large_data_takes_them_too(self):
        model = Kriging(approximation="vecchia", random_state=0).fit(X := cube(80), clipped(X))
        assert model.output_bounds_ == (1.4, 2.2) and error(model, Z, clipped(Z)) < 0.01
        assert np.min(model.predict_interval(Z)) >= 1.4

    @pytest.mark.parametrize("bounds", [(1, 0), (0,), "none", 0, (np.nan, 1), ("a", 1)])
    def test_what_is_no_pair_of_bounds_is_refused(self, bounds):
        with pytest.raises(ValueError, match="output_bounds must be"):
            Kriging(output_bounds=bounds).fit(Z[:9], Z[:9, 0])

    def test_a_value_beyond_a_declared_bound_is_refused(self):
        with pytest.raises(ValueError, match="in row 2, beyond output_bounds"):
            Kriging(output_bounds=(0, 100)).fit(Z[:4], [5, 100, 174, 0])


@pytest.mark.parametrize("function", [jump, stall])
class TestRegimes:
    def test_each_side_is_modelled_and_no_row_is_an_outlier(self, function):
        model, X = fitted(function), cube(50)
        assert model.shapes_["regimes"] == 2 and not len(model.outliers_)
        off = Kriging(local_scales=False, outliers=False).fit(X, function(X))
        misses = [np.abs(one.predict(Z) - function(Z)) for one in (model, off)]
        assert misses[0].mean() < 0.6 * misses[1].mean() and np.median(misses[0]) < 0.01

    def test_it_is_unsure_only_near_the_border(self, function):
        std = fitted(function).predict(Z, return_std=True)[1]
        distance = np.abs(Z[:, 0] + Z[:, 1] ** 2 - 1.1)
        assert np.median(std[distance < 0.03]) > 5 * np.median(std[distance > 0.4])
        assert coverage(fitted(function), Z, function(Z)) > 0.95

    def test_new_rows_join_their_regimes(self, function):
        new = np.array([[0.6, 0.69], [0.6, 0.73]])
        model = copy.deepcopy(fitted(function)).partial_fit(new, function(new))
        assert model.predict(new) == pytest.approx(function(new), abs=0.5)
        assert not len(model.outliers_) and len(model.leave_one_out()[0]) == 52


@pytest.mark.parametrize("slope", [0, 1])
def test_many_rows_have_regimes_too(slope):
    def well(X):
        return np.where(((X - 0.5) ** 2).sum(axis=1) < 0.1, slope * X[:, 0] - 5, wave(X))

    X = np.random.default_rng(0).random((460, 2))
    model = Kriging(random_state=0).fit(X, well(X))
    assert model.shapes_["regimes"] == 2 and not len(model.outliers_)
    assert np.mean(np.abs(model.predict(Z) - well(Z)) < 0.05) > 0.95


def test_a_straight_border_is_not_known_between_the_rows():
    X = np.random.default_rng(15).random((40, 2))
    model = Kriging().fit(X, np.sin(2 * X[:, 0]) + X[:, 1] + 3 * (X @ [1, 0.5] > 0.8))
    assert model.predict([[0.58134, 0.45909]], return_std=True)[1] > 0.3


def test_the_top_of_a_smooth_peak_is_at_most_a_doubted_regime():
    def peak(X):
        return wave(X) + 5 * np.exp(-((X - 0.4) ** 2).sum(axis=1) / 0.008)

    X = np.random.default_rng(9).random((100, 2))
    model, near = Kriging(random_state=0).fit(X, peak(X)), 0.25 + 0.3 * Z[:40]
    assert error(model, Z, peak(Z)) < 0.25
    expected = differences(model.predict, near, 1e-5)
    assert model.predict_gradient(near) == pytest.approx(expected, rel=0.01, abs=0.01)
    assert len(model.partial_fit(near[:1], peak(near[:1])).leave_one_out()[0]) == 101


def test_a_drop_onto_a_floor_is_known_to_stay_there():
    x = np.linspace(0, 1, 20)
    model = Kriging().fit(x[:, None], np.where(x < 0.6, 10 * x, 0))
    assert model.predict_interval([[0.9]])[1] < 0.01


def test_wrong_rows_that_lie_apart_are_no_regime():
    X, wrong = cube(50), [3, 17, 29, 41]
    with pytest.warns(UserWarning, match="outlier"):
        model = Kriging().fit(X, wave(X) + 6 * np.isin(range(50), wrong))
    assert model.outliers_.tolist() == wrong and "regimes" not in model.shapes_


@pytest.mark.parametrize("function", [clipped, jump, stall, noisy])
class TestTheMethodsAgree:
    def test_the_gradient_is_that_of_the_prediction(self, function):
        model = fitted(function)
        expected = differences(model.predict, Z[:40], 1e-5)
        assert model.predict_gradient(Z[:40]) == pytest.approx(expected, rel=0.01, abs=0.01)

    def test_the_interval_holds_its_share_of_the_samples(self, function):
        model = fitted(function)
        low, high = model.predict_interval(Z[:30], 0.8)
        draws = model.sample_y(Z[:30], 4000, random_state=0).T
        # Many samples may lie on an end: on a bound, or in a regime that is known exactly.
        with_ends, without = (
            ((draws >= low - margin) & (draws <= high + margin)).mean(axis=0)
            for margin in (1e-4, -1e-4)
        )
        assert with_ends.min() > 0.77 and np.quantile(without, 0.8) < 0.83

    def test_the_covariance_has_the_std_on_its_diagonal(self, function):
        std = fitted(function).predict(Z[:30], return_std=True)[1]
        covariance = fitted(function).predict(Z[:30], return_cov=True)[1]
        assert np.sqrt(covariance.diagonal()) == pytest.approx(std, rel=0.01, abs=1e-5)
        assert np.linalg.eigvalsh(covariance).min() > -1e-9


def test_models_are_averaged_only_where_the_evidence_is_unclear():
    (unclear,), (clear,) = fitted(noisy)._outputs, fitted(wave)._outputs
    assert isinstance(unclear, Mixture) and not isinstance(clear, Mixture)
    assert sum(part.weight for part in unclear.parts) == pytest.approx(1)


def ridge(X):
    return np.sin(2 * X[:, :5] @ [1, -1, 0.5, 1, -0.5])


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("fault", ["constant columns", "outliers"])
def test_a_direction_is_not_hidden(fault):
    def table(U):
        return np.c_[U, np.ones((len(U), 30))] if fault == "constant columns" else U

    X, new = cube(70, 5), cube(200, 5, seed=1)
    y = ridge(X) + 4 * np.isin(range(70), [5, 40]) * (fault == "outliers")
    model = Kriging().fit(table(X), y)
    assert model.shapes_["directions"] == 1 and error(model, table(new), ridge(new)) < 0.01


def test_an_output_warp_does_not_hide_an_outlier():
    X = cube(60, 3, seed=1)
    with pytest.warns(UserWarning, match="outlier"):
        model = Kriging().fit(X, np.where(np.arange(60) == 7, 9, wave(X)))
    assert model.outliers_.tolist() == [7]


def test_leave_one_out_finds_no_skill_in_pure_noise():
    ratios = []
    for seed in range(3):
        rng = np.random.default_rng(seed)
        X, y = rng.random((24, 8)), rng.normal(size=24)
        ratios.append(np.std(Kriging().fit(X, y).leave_one_out()[0] - y) / y.std())
    assert np.mean(ratios) > 0.9


def test_near_copies_do_not_flatter_leave_one_out():
    X = np.vstack([cube(14), cube(14) + 1e-3 * cube(14, seed=1)])
    y, truth = np.sin(9 * X).prod(axis=1), np.sin(9 * Z).prod(axis=1)
    model = Kriging().fit(X, y)
    assert np.std(model.leave_one_out()[0] - y) > 0.4 * np.std(model.predict(Z) - truth)
