import numpy as np
import pandas as pd
import pytest
from helpers import CORRELATIONS, KRIGING_FAMILY, PAPER, coverage, cube, differences, error, wave
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from threadpoolctl import threadpool_info, threadpool_limits

from sklearn_surrogates import Kriging
from sklearn_surrogates._gp.prior import warps

X, Z = cube(25), np.random.default_rng(1).uniform(-0.1, 1.1, (30, 2))
Y = wave(X) + 2
FIXED = PAPER | {"optimizer": None, "length_scale": [0.2, 0.3]}


def cheap(points):
    return np.sin(3 * points[:, 0])


@pytest.mark.parametrize(
    ("correlation", "nu"),
    [("gaussian", np.inf), ("matern52", 2.5), ("matern32", 1.5), ("exponential", 0.5)],
)
def test_equals_scikit_learns_process_with_a_vague_mean(correlation, nu):
    model = Kriging(**FIXED | {"correlation": correlation}).fit(X, Y)
    kernel = kernels.Matern([0.2, 0.3], nu=nu) + kernels.ConstantKernel(1e5)
    theirs = GaussianProcessRegressor(kernel, optimizer=None).fit(X, Y)
    mean, cov = model.predict(Z, return_cov=True)
    their_mean, their_cov = theirs.predict(Z, return_cov=True)
    assert mean == pytest.approx(their_mean, abs=1e-4)
    assert cov == pytest.approx(Y @ theirs.alpha_ / 25 * their_cov, abs=1e-5)
    assert model.length_scale_ == pytest.approx([0.2, 0.3])


@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_every_correlation_interpolates_and_has_its_gradient(correlation):
    y = Y + 0.1 * np.sin(15 * X[:, 1])
    model = Kriging(correlation, noise=0, polynomial_effects=True).fit(X, y)
    mean, std = model.predict(X, return_std=True)
    assert mean == pytest.approx(y, abs=1e-5)
    assert std.max() < 1e-3
    assert model.predict_gradient(Z) == pytest.approx(differences(model.predict, Z), abs=2e-3)


@pytest.mark.parametrize("output_warp", ["auto", None, "log", "reciprocal"])
@pytest.mark.parametrize("trend", ["constant", "linear", "quadratic", "aicc", cheap])
def test_every_trend_and_warp(trend, output_warp):
    model = Kriging("matern52", trend=trend, output_warp=output_warp).fit(X, Y)
    assert error(model, Z, wave(Z) + 2) < 0.25
    expected = differences(model.predict, Z, 1e-4)
    assert model.predict_gradient(Z) == pytest.approx(expected, rel=1e-3, abs=1e-3)
    far = np.r_[Z, 1e3 * Z, -1e9 * Z]
    std, cov = model.predict(far, return_std=True)[1], model.predict(far, return_cov=True)[1]
    assert np.isfinite(cov).all()
    assert std == pytest.approx(np.sqrt(cov.diagonal()))


def test_a_trend_extrapolates():
    quadratic = 1 + 2 * X[:, 0] - 3 * X[:, 0] * X[:, 1]
    assert Kriging(trend="quadratic").fit(X, quadratic).predict([[3, 4]]) == pytest.approx(
        -29, 1e-3
    )
    assert Kriging(trend=cheap).fit(X, 5 * cheap(X) - 1).predict(Z + 4) == pytest.approx(
        5 * cheap(Z + 4) - 1, abs=1e-3
    )
    with pytest.raises(ValueError, match="trend must return"):
        Kriging(trend=lambda points: points[0]).fit(X, Y)


def test_aicc_picks_the_true_terms(rng):
    frame = pd.DataFrame(cube(60, 3), columns=list("abc"))
    y = 4 * frame.a + 6 * (frame.c - 0.5) ** 2 + rng.normal(0, 0.02, 60)
    terms = Kriging(trend="aicc", input_warp=None, output_warp=None).fit(frame, y).trend_terms_
    assert {"1", "a", "c^2"} <= set(terms) and len(terms) <= 5


def test_the_std_admits_that_an_exact_fit_levels_off():
    model, far = Kriging().fit(X, 3 * X[:, 0] + X[:, 1]), np.array([[2.5, 0.5], [0.5, -3.0]])
    mean, std = model.predict(far, return_std=True)
    assert (np.abs(mean - far @ [3, 1]) < 5 * std).all()
    posterior = model._outputs[0].posterior
    expected = differences(lambda U: posterior.moments(U)[1], far)
    assert posterior.moments_and_gradients(far)[3] == pytest.approx(
        expected, rel=1e-3, abs=1e-6 * np.abs(expected).max()
    )


def test_warps_pay_on_a_power_law(rng):
    points = rng.uniform(0.05, 1, (540, 4))
    y = np.prod(points ** [1.5, -0.7, 0.4, 2], axis=1)
    warped, plain = Kriging(), Kriging(input_warp=None, output_warp=None)
    errors = [error(m.fit(points[:40], y[:40]), points[40:], y[40:]) for m in (warped, plain)]
    assert errors[0] < errors[1] / 10


def test_an_irrelevant_input_gets_a_long_scale():
    points = cube(40, 3)
    lengths = (
        Kriging().fit(points * [1, 1, 10], np.sin(6 * points[:, 0]) + points[:, 2]).length_scale_
    )
    assert lengths[1] > 20 * lengths[0] and lengths[2] > 20 * lengths[0]


@given(st.floats(-25, 25), arrays(float, 8, elements=st.floats(-1e6, 1e6)))
def test_the_output_warp_is_a_finite_rising_bijection(a, y):
    warp, y = warps.ShiftedLog(-1.0, 3.0, a), np.sort(y)
    t = warp.forward(y)
    assert np.isfinite(t).all() and (np.diff(t) >= -1e-4).all()
    assert warp.inverse(t) == pytest.approx(y, rel=1e-4, abs=1e-4)


@given(
    st.integers(1, 12).flatmap(
        lambda n: arrays(float, (n, 3), elements=st.floats(-1e3, 1e3, width=32))
    )
)
def test_any_small_table_gives_finite_answers(table):
    model = Kriging().fit(table[:, :2], table[:, 2])
    mean, std = model.predict(np.r_[table[:, :2], Z], return_std=True)
    assert np.isfinite([mean, std]).all() and (std >= 0).all()


class TestNoise:
    points = cube(120)
    y = wave(points) + np.random.default_rng(0).normal(0, 0.1, 120)

    def test_estimated(self):
        assert Kriging().fit(self.points, 50 * self.y).noise_ == pytest.approx(25, rel=0.3)

    def test_known(self):
        model = Kriging(noise=0.01).fit(self.points, self.y)
        assert model.noise_ == pytest.approx(0.01)
        assert error(model, Z, wave(Z)) < 0.15

    def test_per_sample_noise_discounts_a_row(self):
        y, noise = wave(X), np.zeros(25)
        y[3], noise[3] = 10, 1e4
        model = Kriging(noise=0).fit(X, y, noise_variance=noise)
        assert model.predict(X) == pytest.approx(wave(X), abs=0.01)

    def test_the_three_uncertainties(self):
        kinds = ["observation", "latent", "reinterpolation"]
        models = [Kriging(uncertainty=k, output_warp=None).fit(self.points, self.y) for k in kinds]
        observed, latent, again = (m.predict(self.points, return_std=True)[1] for m in models)
        assert observed**2 - latent**2 == pytest.approx(models[0].noise_)
        assert again.max() < 1e-3 * latent.min()
        assert models[2].predict([[3, 3]], return_std=True)[1] > 1e3 * again.max()

    def test_replicates_without_noise_are_averaged(self):
        with pytest.warns(UserWarning, match="replicates"):
            model = Kriging(noise=0).fit(np.r_[X, X[:1]], np.r_[Y, Y[0] + 0.2])
        assert model.predict(X[:1]) == pytest.approx(Y[0] + 0.1, abs=1e-4)


@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_leave_one_out_equals_refitting(trend):
    model = Kriging(**FIXED, trend=trend)
    mean, std = model.fit(X, Y).leave_one_out()
    for i in range(0, 25, 6):
        refitted = clone(model).fit(np.delete(X, i, 0), np.delete(Y, i))
        their_mean, their_std = refitted.predict(X[[i]], return_std=True)
        assert mean[i] == pytest.approx(their_mean[0], abs=1e-7)
        # The refit also estimates the process variance anew.
        assert std[i] == pytest.approx(their_std[0], rel=0.15)


def test_samples_have_the_predicted_moments():
    model = Kriging(**FIXED).fit(X[:8], Y[:8])
    mean, cov = model.predict(Z[:4], return_cov=True)
    samples = model.sample_y(Z[:4], 40_000)
    assert samples.mean(axis=1) == pytest.approx(mean, abs=0.01)
    assert np.cov(samples) == pytest.approx(cov, abs=0.03 * cov.max())


@pytest.mark.parametrize("cls", KRIGING_FAMILY)
class TestUpdates:
    def test_partial_fit_keeps_the_hyperparameters(self, cls):
        model = cls(random_state=0).partial_fit(X[:18], Y[:18])
        before = model.length_scale_.copy()
        model.partial_fit(X[18:], Y[18:])
        assert model.length_scale_ == pytest.approx(before)
        assert model.predict(X) == pytest.approx(Y, abs=5e-3)
        assert model.leave_one_out()[0].shape == (25,)

    @pytest.mark.parametrize("value", [-50, 1e6])
    def test_partial_fit_takes_an_unexpected_value(self, cls, value):
        model = cls(noise=0).fit(X, np.exp(3 * Y) / 1e5).partial_fit([[2.0, 2.0]], [value])
        mean, std = model.predict(np.r_[[[2.0, 2.0]], Z], return_std=True)
        assert np.isfinite([mean, std]).all()
        assert mean[0] == pytest.approx(value, rel=0.01)

    def test_row_by_row_from_one(self, cls):
        model = cls()
        for row in range(12):
            model.partial_fit(X[[row]], Y[[row]])
        assert np.isfinite(model.predict(Z, return_std=True)).all()
        assert model.predict(X[:12]) == pytest.approx(Y[:12], abs=0.3)

    def test_warm_start_saves_evaluations(self, cls):
        model = cls(warm_start=True, random_state=0)
        cold = model.fit(X[:24], Y[:24]).n_likelihood_evals_
        assert model.fit(X, Y).n_likelihood_evals_ < cold
        assert error(model, X, Y) < 0.01

    def test_covariance_and_samples_of_several_outputs(self, cls):
        model = cls().fit(X, np.c_[Y, -Y])
        assert model.predict(Z, return_cov=True)[1].shape == (30, 30, 2)
        assert model.sample_y(Z, 3).shape == (30, 2, 3)
        assert model.length_scale_.shape == (2, 2)

    def test_too_large_a_fit_is_refused(self, cls):
        with pytest.raises(MemoryError, match="Raise memory_limit"):
            cls(memory_limit=1e-5).fit(X, Y)


def test_partial_fit_equals_a_fit_with_the_same_hyperparameters():
    whole = Kriging(**FIXED, trend="linear").fit(X, Y)
    parts = clone(whole).fit(X[:10], Y[:10]).partial_fit(X[10:], Y[10:])
    assert parts.predict(Z) == pytest.approx(whole.predict(Z), abs=1e-7)
    with pytest.raises(ValueError, match="outputs"):
        parts.partial_fit(X, np.c_[Y, Y])
    assert len(parts.leave_one_out()[0]) == 25


def test_outputs_in_parallel_equal_outputs_in_turn():
    both = np.c_[Y, X[:, 0] * Y]
    serial, parallel = (Kriging(n_jobs=n).fit(X, both).predict(Z) for n in (1, 2))
    assert parallel == pytest.approx(serial)


def test_thread_settings_are_left_as_found():
    with threadpool_limits(2):
        before = threadpool_info()
        Kriging().fit(X, Y).predict(Z, return_std=True)
        assert threadpool_info() == before


class TestCategories:
    def table(self, n, seed):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"x": rng.random(n), "alloy": rng.choice(["ti", "al", "fe"], n)})
        y = np.sin(5 * frame.x) * frame.alloy.map({"ti": 1, "al": 1.3, "fe": -0.5})
        return frame.astype({"alloy": "category"}), y.to_numpy(float)

    def test_category_columns_are_understood(self):
        model = Kriging().fit(*self.table(36, 0))
        frame, y = self.table(100, 1)
        assert error(model, frame, y) < 0.05
        assert (model.predict_gradient(frame)[:, 1] == 0).all()

    def test_the_order_of_the_labels_does_not_matter(self):
        frame, y = self.table(20, 0)
        predictions = []
        for codes in ({"ti": 0, "al": 1, "fe": 2}, {"ti": 7, "al": -3, "fe": 0}):
            points = np.c_[frame.x, frame.alloy.map(codes).astype(float)]
            model = Kriging("matern52", categorical_features=[1]).fit(points, y)
            predictions.append(model.predict(points + [0.02, 0]))
        assert predictions[0] == pytest.approx(predictions[1], abs=1e-5)

    def test_an_unseen_category_is_uncertain_until_it_is_added(self):
        model = Kriging(categorical_features=["alloy"]).fit(*self.table(36, 0))
        new = pd.DataFrame({"x": [0.5, 0.5], "alloy": ["ti", "cu"]})
        with pytest.warns(UserWarning, match="'alloy' has 'cu'"):
            known, unknown = model.predict(new, return_std=True)[1]
        assert unknown > 20 * known
        assert model.partial_fit(new[1:], [3.0]).predict(new[1:]) == pytest.approx(3, abs=0.05)


class TestVecchia:
    @staticmethod
    def rough(points):
        return np.sin(25 * points[:, 0] * points[:, 1]) + np.abs(points[:, 2] - 0.5)

    def test_beats_its_own_subset_with_honest_bars(self, rng):
        points, tests = rng.random((1200, 3)), rng.random((500, 3))
        y, truth = self.rough(points), self.rough(tests)
        # What a structure gains varies more between two subsets than what the neighbours add.
        off = dict.fromkeys(["directions", "local_scales", "uneven_noise", "outliers"], False)
        model = Kriging(approximation="vecchia", random_state=0, **off).fit(points, y)
        subset = Kriging(random_state=0, **off).fit(points[:600], y[:600])
        assert error(model, tests, truth) < error(subset, tests, truth)
        assert 0.88 < coverage(model, tests, truth) < 0.99
        expected = differences(model.predict, tests[:10], 1e-6)
        assert model.predict_gradient(tests[:10]) == pytest.approx(expected, abs=0.01)
        std, cov = model.predict(tests[:9], True)[1], model.predict(tests[:9], False, True)[1]
        assert np.sqrt(cov.diagonal()) == pytest.approx(std)
        assert model.predict([[5, 5, 5]], return_std=True)[1] > 0.3
        before = error(model, tests, truth)
        assert error(model.partial_fit(tests, truth), tests, truth) < 0.7 * before
        assert model.leave_one_out()[0].shape == (1700,)

    def test_finds_the_noise(self, rng):
        points = rng.random((800, 2))
        y = wave(points) + rng.normal(0, 0.1, 800)
        model = Kriging(approximation="vecchia", random_state=0).fit(points, y)
        assert model.noise_ == pytest.approx(0.01, rel=0.25)

    def test_exact_forbids_it(self, rng):
        with pytest.raises(MemoryError, match="memory_limit=4.0"):
            Kriging(approximation="exact").fit(rng.random((50_000, 2)), rng.random(50_000))


def test_partial_fit_of_a_replicate_reveals_noise():
    model = Kriging().fit(X, Y).partial_fit(X[:1] + 1e-10, Y[:1] + 0.1)
    assert model.noise_ > 1e-5
    with pytest.warns(UserWarning, match="replicates"):
        Kriging(noise=0).fit(X, Y).partial_fit(X[:1] + 1e-10, Y[:1] + 0.1)


def test_partial_fit_adds_both_kinds_of_known_noise():
    model = Kriging(**FIXED | {"noise": 0.01, "uncertainty": "latent"}).fit(X[:20], Y[:20])
    model.partial_fit(X[20:], Y[20:], noise_variance=np.full(5, 1e-6))
    assert model.predict(X[20:], return_std=True)[1].min() > 0.03


def test_a_warm_start_from_few_rows_does_not_hold_the_model_back():
    warm = Kriging(warm_start=True).fit(X[:5], Y[:5]).fit(X, Y)
    assert warm.predict(Z) == pytest.approx(Kriging().fit(X, Y).predict(Z))


def test_text_is_refused_by_name_if_there_are_to_be_no_categories():
    with pytest.raises(ValueError, match="'alloy' holds text"):
        Kriging(categorical_features=None).fit(
            pd.DataFrame({"x": [0, 1], "alloy": ["ti", "al"]}), [0, 1]
        )
