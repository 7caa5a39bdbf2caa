import numpy as np
import pandas as pd
import pytest
from helpers import coverage, cube, differences, error, wave, wave_gradient
from scipy.interpolate import RBFInterpolator
from sklearn.base import clone
from sklearn.frozen import FrozenEstimator
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures
from sklearn.svm import SVR

import sklearn_surrogates as ss
from sklearn_surrogates.problems import forrester

# With the corners, the unit cube is the training box, and widths are in the units of X.
X = np.r_[cube(26), [[0, 0], [0, 1], [1, 0], [1, 1]]]
Y, Z = wave(X), np.random.default_rng(1).random((100, 2))
LINE = np.linspace(0, 1, 101)[:, None]
BASES = ["linear", "cubic", "thin_plate", "gaussian", "multiquadric", "inverse_multiquadric"]


def assert_leave_one_out(model, tolerance=1e-6):
    held_out = model.fit(X, Y).leave_one_out()[0]
    for i in (0, 7):
        refitted = clone(model).fit(np.delete(X, i, 0), np.delete(Y, i))
        assert held_out[i] == pytest.approx(refitted.predict(X[[i]])[0], abs=tolerance)


@pytest.mark.parametrize(
    "model", [ss.MLSRegressor(), ss.SupportVectorRegressor(), ss.SupportVectorRegressor(nu=0.5)]
)
def test_the_papers_noisy_function_is_smoothed(model):
    points, truth, errors = LINE[::5], forrester.evaluate(LINE), []
    for seed in range(5):
        y = forrester.evaluate(points) + np.random.default_rng(seed).normal(size=21)
        errors.append(np.sqrt(np.mean((model.fit(points, y).predict(LINE) - truth) ** 2)))
    assert np.median(errors) < 1  # the standard deviation of the noise


class TestRBF:
    @pytest.mark.parametrize("basis", BASES)
    def test_equals_scipy(self, basis):
        model = ss.RBFRegressor(basis, width=0.3, regularization=0, degree=1).fit(X, Y)
        epsilon = 1 / (0.3 * np.sqrt(2) if basis == "gaussian" else 0.3)
        name = "thin_plate_spline" if basis == "thin_plate" else basis
        theirs = RBFInterpolator(X, Y, kernel=name, epsilon=epsilon, degree=1)
        assert model.predict(Z) == pytest.approx(theirs(Z), abs=1e-7)
        assert model.predict_gradient(Z) == pytest.approx(differences(theirs, Z), abs=1e-4)
        assert model.predict(X, return_std=True)[1].max() < 1e-3 * model.predict(Z, True)[1].max()
        assert_leave_one_out(model)

    def test_std_is_proportional_to_krigings(self):
        rbf = ss.RBFRegressor("gaussian", width=0.2, regularization=0).fit(X, Y)
        kriging = ss.Kriging("gaussian", noise=0, length_scale=0.2, optimizer=None).fit(X, Y)
        ratios = rbf.predict(Z, return_std=True)[1] / kriging.predict(Z, return_std=True)[1]
        assert np.ptp(ratios) < 1e-4 * ratios.mean()

    @pytest.mark.parametrize("basis", BASES[3:])
    def test_a_flat_basis_is_narrowed(self, basis):
        with pytest.warns(UserWarning, match="too flat"):
            model = ss.RBFRegressor(basis, width=1e6, regularization=0).fit(X, Y)
        assert error(model, Z, wave(Z)) < 0.05

    def test_too_few_sites_for_the_tail(self):
        line = np.linspace(0, 1, 6)
        model = ss.RBFRegressor("cubic", degree=3, regularization=0).fit(np.c_[line, line], line**2)
        assert model.predict([[0.5, 0.5]]) == pytest.approx(0.25, abs=1e-6)
        assert np.abs(model.predict(Z)).max() < 2

    def test_forward_selection(self, rng):
        points = cube(150)
        y = wave(points) + rng.normal(0, 0.05, 150)
        model = ss.RBFRegressor("gaussian", centres="forward").fit(points, y)
        assert len(model.centres_) < 30
        assert error(model, Z, wave(Z)) < 0.08
        assert len(ss.RBFRegressor("cubic", centres=7).fit(points, y).centres_) == 7


class TestMLS:
    def test_equals_weighted_least_squares(self):
        model = ss.MLSRegressor(2, width=0.4).fit(X, Y)
        for z in Z[:5]:
            weights = np.exp(-((X - z) ** 2).sum(axis=1) / 0.16)
            theirs = make_pipeline(PolynomialFeatures(2), LinearRegression())
            theirs.fit(X, Y, linearregression__sample_weight=weights)
            assert model.predict([z]) == pytest.approx(theirs.predict([z]), abs=1e-3)
        assert_leave_one_out(model, 1e-3)

    def test_gradients_help(self):
        points = cube(10)
        gradients = wave_gradient(points)
        gradients[0] = np.nan
        enhanced = ss.MLSRegressor().fit(points, wave(points), gradients)
        assert (
            error(enhanced, Z, wave(Z))
            < error(ss.MLSRegressor().fit(points, wave(points)), Z, wave(Z)) / 2
        )
        assert enhanced.predict_gradient(Z) == pytest.approx(
            differences(enhanced.predict, Z, 1e-4), abs=2e-3
        )

    def test_far_from_the_data_and_short_of_rank(self):
        assert np.abs(ss.MLSRegressor().fit(X, Y).predict(1e3 * (Z - 0.5))).max() < 10
        assert np.abs(ss.MLSRegressor(3, width=1e-3).fit(X, Y).predict(Z) - wave(Z)).max() < 1


class TestSVR:
    def test_equals_scikit_learns_with_given_settings(self):
        model = ss.SupportVectorRegressor(C=3.0, epsilon=0.05, width=0.5).fit(X, Y)
        theirs = SVR(C=3 * Y.std(), epsilon=0.05, gamma=4, tol=1e-6).fit(X, Y)
        assert model.predict(Z) == pytest.approx(theirs.predict(Z), abs=3e-3)
        assert model.epsilon_ == pytest.approx(0.05)
        assert_leave_one_out(model, 0.01)

    @pytest.mark.parametrize(
        ("kernel", "limit"),
        [("kriging", 0.03), ("polynomial", 0.15), ("homogeneous_polynomial", 1.0), ("linear", 1.1)],
    )
    def test_kernels(self, kernel, limit):
        model = ss.SupportVectorRegressor(kernel).fit(X, Y)
        assert error(model, Z, wave(Z)) < limit
        assert model.predict_gradient(Z) == pytest.approx(differences(model.predict, Z), abs=1e-3)

    def test_nu_bounds_the_share_of_support_vectors(self, rng):
        points = cube(100)
        y = wave(points) + rng.normal(0, 0.1, 100)
        few, many = (
            len(ss.SupportVectorRegressor(nu=nu).fit(points, y).support_) for nu in (0.2, 0.8)
        )
        assert 20 <= few < 50 and many >= 80


class TestPolynomial:
    @pytest.mark.parametrize("rule", ["cv", "null_hypothesis"])
    def test_finds_the_degree_and_the_coefficients(self, rule, rng):
        frame = pd.DataFrame(cube(80) * [4, 10] + [1, -3], columns=["a", "b"])
        y = 2 - frame.b + 0.5 * frame.a**2 * frame.b + rng.normal(0, 0.01, 80)
        model = ss.PolynomialRegressor(rule).fit(frame, y)
        found = dict(zip(model.terms_, model.coef_))
        assert model.degree_ == 3
        assert found == pytest.approx(
            dict.fromkeys(found, 0) | {"1": 2, "b": -1, "a^2 b": 0.5}, abs=0.05
        )

    def test_std_has_the_shape_of_a_prediction_interval(self):
        model = ss.PolynomialRegressor(2).fit(X, Y)
        F, f = (PolynomialFeatures(2).fit_transform(points) for points in (X, 3 * Z))
        shape = np.sqrt(1 + np.einsum("ij,jk,ik->i", f, np.linalg.inv(F.T @ F), f))
        assert np.ptp(model.predict(3 * Z, return_std=True)[1] / shape) < 1e-8
        assert_leave_one_out(model)


class TestEnsemble:
    def test_weights_follow_the_held_out_error(self):
        members = [
            ss.PolynomialRegressor(1),
            ("gp", GaussianProcessRegressor(optimizer=None)),
            ss.MLSRegressor(1),
        ]
        model = ss.SurrogateEnsemble(members).fit(X, Y)
        assert model.weights_.sum() == pytest.approx(1) and model.weights_[1] > 0.8
        parts = [member.predict(Z) for member in model.estimators_]
        assert model.predict(Z) == pytest.approx(model.weights_ @ parts)

    def test_a_member_without_std_is_refused(self):
        with pytest.raises(ValueError, match="return_std"):
            ss.SurrogateEnsemble([LinearRegression()]).fit(X, Y)


class TestCorrections:
    few = cube(7)

    @staticmethod
    def crossing(points):
        return np.sin(9 * points[:, 0]) * np.cos(5 * points[:, 1])

    @pytest.mark.parametrize(
        ("scaling", "truth"),
        [
            ("additive", lambda low, V: low + V[:, 0]),
            ("multiplicative", lambda low, V: -2 * low),
            ("multiplicative", lambda low, V: 2 * low + 0.1),
        ],
    )
    def test_a_cheap_function_that_crosses_zero(self, scaling, truth):
        points = np.r_[self.few, [[0, 0.5]]]
        model = ss.ScaledSurrogate(self.crossing, scaling=scaling)
        model.fit(points, truth(self.crossing(points), points))
        assert error(model, Z, truth(self.crossing(Z), Z)) < 0.05
        assert model.predict_gradient(Z) == pytest.approx(
            differences(model.predict, Z, 1e-4), abs=1e-3
        )

    def test_a_plain_ratio(self):
        def low(points):
            return self.crossing(points) + 3

        model = ss.ScaledSurrogate(low, scaling="multiplicative")
        model.fit(self.few, low(self.few) * (1 + self.few[:, 1]))
        assert model.correction_.predict(Z) == pytest.approx(1 + Z[:, 1], abs=0.01)

    @pytest.mark.parametrize("cls", [ss.ScaledSurrogate, ss.SpaceMapping])
    def test_the_cheap_model_may_be_fitted_or_come_as_rows(self, cls):
        frozen = clone(cls(FrozenEstimator(ss.Kriging().fit(X, Y)))).fit(
            self.few, wave(self.few) + 1
        )
        rows = cls().fit(
            np.r_[X, self.few], np.r_[Y, wave(self.few) + 1], fidelity=[0] * 30 + [1] * 7
        )
        assert max(error(model, Z, wave(Z) + 1) for model in (frozen, rows)) < 0.02

    def test_space_mapping_recovers_the_map(self):
        A, b, points = np.array([[0.9, 0.1], [-0.05, 1.1]]), np.array([0.08, -0.05]), cube(16)
        model = ss.SpaceMapping(self.crossing).fit(points, 3 * self.crossing(points @ A.T + b) + 1)
        assert np.c_[model.matrix_, model.offset_] == pytest.approx(np.c_[A, b], abs=1e-3)
        assert error(model, Z, 3 * self.crossing(Z @ A.T + b) + 1) < 1e-3


class TestActiveSubspace:
    def test_from_gradients_or_from_a_surrogate(self, rng):
        points, basis = rng.uniform(-1, 1, (120, 6)), np.linalg.qr(rng.normal(size=(6, 2)))[0]
        y, gradients = wave(points @ basis / 2), wave_gradient(points @ basis / 2) @ basis.T / 2
        given = ss.ActiveSubspace(scale=False).fit(points, gradients=gradients)
        modelled = ss.ActiveSubspace(scale=False).fit(points, y)
        for model in (given, modelled):
            assert model.components_.T @ model.components_ == pytest.approx(
                basis @ basis.T, abs=0.05
            )
        expected = np.linalg.svd(gradients)[1] ** 2
        assert given.eigenvalues_ == pytest.approx(expected / expected.sum())
        active = given.transform(points)
        assert given.transform(given.inverse_transform(active)) == pytest.approx(active)

    def test_in_a_pipeline(self, rng):
        points, direction = rng.random((220, 15)), rng.normal(size=15) / 2
        y, gradients = np.sin(points @ direction), np.cos(points @ direction)[:, None] * direction
        pipeline = make_pipeline(ss.ActiveSubspace(1), ss.Kriging())
        pipeline.fit(points[:20], y[:20], activesubspace__gradients=gradients[:20])
        assert error(pipeline, points[20:], y[20:]) < 0.05


KERNEL_MODELS = [ss.RBFRegressor, ss.MLSRegressor, ss.SupportVectorRegressor]


def ripple(X):
    return np.cos(6 * X[:, 0] + 2 * X[:, 1]) * np.sin(5 * X[:, 1]) - X[:, 1]


def with_stencils(sites, step):
    return np.vstack([sites, *(sites + move for move in step * np.eye(sites.shape[1]))])


class TestClusters:
    @pytest.mark.parametrize("cls", KERNEL_MODELS)
    @pytest.mark.parametrize("step", [3e-7, 2e-5])
    def test_stencils_do_not_collapse_the_band(self, cls, step):
        designs = [with_stencils(cube(13, seed=seed), step) for seed in (5, 6)]
        assert np.mean([coverage(cls().fit(D, ripple(D)), Z, ripple(Z)) for D in designs]) > 0.85

    def test_runs_that_close_in_on_a_point_do_not_outweigh_the_rest(self):
        moves = 0.1 * 0.8 ** np.arange(50)[:, None] * np.random.default_rng(0).normal(size=(50, 2))
        designs = [np.r_[cube(14, seed=seed), 0.4 + moves] for seed in range(3)]
        models = [ss.RBFRegressor().fit(D, ripple(D)) for D in designs]
        assert np.mean([coverage(model, Z, ripple(Z)) for model in models]) > 0.9

    @pytest.mark.parametrize(
        "model",
        [
            ss.RBFRegressor("cubic", regularization=1e-3, weigh_inputs=False),
            ss.PolynomialRegressor(3),
            ss.SurrogateEnsemble([ss.PolynomialRegressor(2)]),
        ],
    )
    def test_a_cluster_is_left_out_whole(self, model):
        D = with_stencils(X, 1e-4)
        rest = np.arange(len(D)) % len(X) != 4
        expected = clone(model).fit(D[rest], ripple(D[rest])).predict(D[~rest])
        assert model.fit(D, ripple(D)).leave_one_out()[0][~rest] == pytest.approx(expected)

    def test_near_duplicates_do_not_favour_a_member_of_an_ensemble(self):
        D = with_stencils(cube(21), 1e-5)
        remembers = GaussianProcessRegressor(RBF(0.01), optimizer=None, alpha=1e-6)
        model = ss.SurrogateEnsemble([remembers, ss.PolynomialRegressor(3)]).fit(D, wave(D))
        assert model.weights_[1] > 0.9

    def test_chance_neighbours_are_left_out_alone(self):
        x = np.random.default_rng(3).random((60, 1))
        y = np.sin(9 * x[:, 0])
        expected = cross_val_predict(LinearRegression(), x, y, cv=len(x))
        assert ss.PolynomialRegressor(1).fit(x, y).leave_one_out()[0] == pytest.approx(expected)


class TestReplicates:
    def test_a_polynomial_weighs_every_run(self, rng):
        D = np.repeat(X, rng.integers(1, 8, len(X)), axis=0)
        passed = 1.0 * (rng.random(len(D)) < 0.2 + 0.5 * D[:, 0])
        expected = LinearRegression().fit(D, passed).predict(Z)
        assert ss.PolynomialRegressor(1).fit(D, passed).predict(Z) == pytest.approx(expected)

    def test_rbf_weighs_a_site_by_its_runs(self, rng):
        D = np.r_[X, np.repeat(X[:9], 6, axis=0)]
        y = np.round(wave(D) + rng.normal(0, 0.3, len(D)))
        theirs = RBFInterpolator(D, y, kernel="cubic", smoothing=0.1)
        model = ss.RBFRegressor("cubic", regularization=0.1, weigh_inputs=False).fit(D, y)
        assert model.predict(Z) == pytest.approx(theirs(Z))

    def test_mls_weighs_a_site_by_its_runs(self):
        x, y = np.repeat([[0.0], [1.0]], [7, 1], axis=0), np.repeat([2.0, 10.0], [7, 1])
        assert ss.MLSRegressor(0, width=1).fit(x, y).predict([[0.5]]) == pytest.approx(y.mean())

    @pytest.mark.parametrize("cls", [*KERNEL_MODELS, ss.PolynomialRegressor])
    def test_a_rare_value_stays_rare(self, cls):
        D = np.repeat(X, 5, axis=0)
        y = D[:, 0] + np.tile([3, 3, 3, 3, 8], len(X))
        assert cls().fit(D, y).predict(Z) == pytest.approx(Z[:, 0] + 4, abs=0.05)


class TestOutliers:
    @pytest.mark.parametrize(
        ("n", "faults"), [(25, [1e9]), (50, [-1e6, 300, 8]), (70, [40] * 9), (230, [-99] * 5)]
    )
    def test_they_cost_svr_little(self, n, faults, rng):
        D = cube(n, seed=2)
        y = wave(D) + rng.normal(0, 0.02, n)
        y[: len(faults)] += faults
        model = ss.SupportVectorRegressor().fit(D, y)
        assert error(model, Z, wave(Z)) < 0.15
        assert np.median(model.predict(Z, return_std=True)[1]) < 0.2
        assert model.support_.min() >= len(faults)
        assert model.leave_one_out()[0][0] == pytest.approx(wave(D)[0], abs=0.3)

    @pytest.mark.parametrize(
        "function", [lambda x: 1.0 * (x > 0.42), lambda x: np.exp(-(((x - 0.6) / 0.05) ** 2))]
    )
    def test_a_step_or_a_peak_is_not_one(self, function):
        x = LINE[::2]
        model = ss.SupportVectorRegressor().fit(x, function(x[:, 0]))
        assert error(model, x, function(x[:, 0])) < 0.25


@pytest.mark.parametrize("cls", KERNEL_MODELS)
def test_a_pattern_too_fine_for_the_tuning_rows_is_seen(cls, rng):
    x, new = rng.random((900, 1)), rng.random((200, 1))
    model = cls().fit(x, np.cos(500 * x[:, 0]))
    assert error(model, new, np.cos(500 * new[:, 0])) < (0.25 if cls is ss.MLSRegressor else 0.05)


class TestLimits:
    @pytest.mark.parametrize(
        ("model", "n", "d", "m", "message"),
        [
            (ss.RBFRegressor(), 40_000, 2, 1, "rows .* limit of 5000. Fit a sample"),
            (ss.MLSRegressor(), 40_000, 2, 1, "rows .* limit of 20000. Fit a sample"),
            (ss.SupportVectorRegressor(), 40_000, 2, 1, "rows .* limit of 8000. Fit a sample"),
            (ss.SurrogateEnsemble(), 40_000, 2, 1, "rows .* limit of 5000. Fit a sample"),
            (ss.MLSRegressor(), 10, 9000, 1, "limit of 300. Keep fewer inputs"),
            (ss.PolynomialRegressor(30), 10, 12, 1, "limit of 20000. Lower the degree"),
            (ss.RBFRegressor(degree=10**6), 10, 1, 1, "limit of 100. Lower the degree"),
            (
                ss.SupportVectorRegressor(),
                10,
                2,
                3000,
                "outputs .* limit of 200. Use FieldSurrogate",
            ),
            (
                ss.SurrogateEnsemble(),
                400,
                2,
                400,
                "times outputs .* limit of 50000. Use FieldSurrogate",
            ),
        ],
    )
    def test_a_fit_is_refused_with_a_remedy(self, model, n, d, m, message, rng):
        with pytest.raises(ValueError, match=message):
            model.fit(rng.random((n, d)), rng.random((n, m)))

    def test_a_prediction_is_refused_with_a_remedy(self, rng):
        model = ss.MLSRegressor(1, width=0.1).fit(rng.random((3000, 1)), rng.random(3000))
        for method in (model.predict, model.predict_gradient):
            with pytest.raises(ValueError, match="limit of 2000000000. Predict a part"):
                method(np.zeros((10**6, 1)))

    def test_replicates_do_not_count_towards_the_rows(self):
        model = ss.RBFRegressor().fit(np.tile(X, (300, 1)), np.tile(Y, 300))
        assert model.predict(Z) == pytest.approx(ss.RBFRegressor().fit(X, Y).predict(Z))
