"""Blind, gradient-enhanced and co-Kriging, with the examples of Forrester and Keane."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import PAPER, coverage, cube, differences, error, wave, wave_gradient
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_surrogates import BlindKriging, CoKriging, GradientEnhancedKriging, Kriging
from sklearn_surrogates._gp.prior.kernel import Kernel
from sklearn_surrogates._gp.variants.cokriging import relinked
from sklearn_surrogates.problems import branin, forrester, forrester_cheap
from sklearn_surrogates.sampling import latin_hypercube

Z = np.random.default_rng(1).random((200, 2))
LINE = np.linspace(0, 1, 101)[:, None]


def test_blind_kriging_is_well_ahead_on_branin():
    tests, ratios = Z * 15 + [-5, 0], []
    for seed in range(6):
        X = latin_hypercube(20, branin.bounds, seed)
        blind, ordinary = (
            error(model.fit(X, branin.evaluate(X)), tests, branin.evaluate(tests))
            for model in (BlindKriging(), Kriging(**PAPER, random_state=0))
        )
        ratios.append(blind / ordinary)
    assert np.median(ratios) < 0.5


def test_blind_kriging_names_its_terms_among_twenty_inputs(rng):
    frame = pd.DataFrame(rng.uniform(-1, 1, (100, 20)), columns=[f"v{j}" for j in range(20)])
    y = 3 * frame.v3 + 2 * frame.v5 * frame.v7 + 2 * frame.v11**2 + rng.normal(0, 0.02, 100)
    assert {"v3", "v5 v7", "v11^2"} <= set(BlindKriging().fit(frame, y).trend_terms_[:6])
    assert len(BlindKriging(max_terms=1).fit(frame, y).trend_terms_) <= 2


def test_blind_kriging_allows_for_having_chosen_its_terms():
    def f(X):
        return ((2 * X[:, 1:] - 1 - 2 * (2 * X[:, :-1] - 1) ** 2) ** 2).sum(axis=1)

    tests, *designs = (np.random.default_rng(k).random((50 if k else 500, 6)) for k in range(7))
    models = [BlindKriging().fit(X, f(X)) for X in designs]
    assert np.mean([coverage(model, tests, f(tests)) for model in models]) > 0.89


def test_blind_kriging_chooses_its_terms_without_the_row_held_out():
    X = np.r_[[[0, 0], [1, 1]], cube(10)]
    y = 4 * X[:, 0] * X[:, 1] + 0.1 * np.sin(9 * X[:, 0])
    model = BlindKriging().fit(X, y)
    expected = BlindKriging().fit(X[:-1], y[:-1]).predict(X[-1:], return_std=True)
    assert len(model.trend_terms_) > 1
    assert np.array(model.leave_one_out())[:, -1:] == pytest.approx(np.array(expected), rel=1e-3)


class TestGradients:
    X = cube(8)

    def test_gradients_then_hessians_improve_three_points(self):
        X = np.array([[0.0], [0.5], [1.0]])
        y, gradients = forrester.evaluate(X), differences(forrester.evaluate, X)
        hessians = differences(lambda V: differences(forrester.evaluate, V), X, 1e-4)
        errors = [
            error(
                GradientEnhancedKriging(**PAPER, random_state=0).fit(X, y, *more),
                LINE,
                forrester.evaluate(LINE),
            )
            for more in ([], [gradients], [gradients, hessians])
        ]
        assert errors[0] > errors[1] > errors[2]

    @pytest.mark.parametrize("correlation", ["gaussian", "matern52"])
    def test_equals_kriging_of_finite_differences(self, correlation):
        fixed = PAPER | {"correlation": correlation, "optimizer": None, "length_scale": [0.3, 0.4]}
        moved = np.vstack([self.X + h for h in 5e-4 * np.eye(3, 2)])
        indirect = Kriging(**fixed).fit(moved, wave(moved))
        direct = GradientEnhancedKriging(**fixed, gradient_noise=0)
        direct.fit(self.X, wave(self.X), wave_gradient(self.X))
        assert direct.predict(Z) == pytest.approx(indirect.predict(Z), abs=3e-3)

    @pytest.mark.parametrize("trend", ["constant", "quadratic"])
    def test_every_observed_derivative_is_reproduced(self, trend):
        scale = np.array([10, 0.1])
        gradients, hessians = wave_gradient(self.X), differences(wave_gradient, self.X)
        gradients[1], gradients[4, 0], hessians[2:] = np.nan, np.nan, np.nan
        model = GradientEnhancedKriging(
            trend=trend, noise=0, gradient_noise=0, optimizer=None, length_scale=0.4 * scale
        )
        model.fit(
            self.X * scale, wave(self.X), gradients / scale, hessians / np.outer(scale, scale)
        )

        def slopes(U):
            return model.predict_gradient(U * scale) * scale

        seen = ~np.isnan(gradients)
        assert slopes(self.X)[seen] == pytest.approx(gradients[seen], abs=1e-5)
        assert differences(slopes, self.X[:2]) == pytest.approx(hessians[:2], abs=1e-3)
        assert slopes(Z) == pytest.approx(
            differences(lambda U: model.predict(U * scale), Z), abs=1e-5
        )

    def test_defaults_gain_from_gradients_even_through_warps(self):
        y, gradients = np.exp(2 * wave(self.X)), wave_gradient(self.X)
        model = GradientEnhancedKriging().fit(self.X, y, 2 * y[:, None] * gradients)
        truth = np.exp(2 * wave(Z))
        assert error(model, Z, truth) < error(Kriging().fit(self.X, y), Z, truth) / 5
        assert model.predict_gradient(Z) == pytest.approx(
            differences(model.predict, Z, 1e-4), abs=0.05
        )

    def test_inexact_gradients_get_a_noise_of_their_own(self, rng):
        X = cube(30)
        noisy = wave_gradient(X) + rng.normal(0, 0.2, X.shape)
        model = GradientEnhancedKriging().fit(X, wave(X), noisy)
        assert np.sqrt(model.gradient_noise_).mean() == pytest.approx(0.2, rel=0.4)
        assert model.noise_ < 1e-6
        assert error(model, Z, wave(Z)) < 0.01

    def test_many_inputs(self, rng):
        X, weights = rng.random((312, 20)), 0.7 ** np.arange(20)
        y = np.sin(X @ weights)
        model = GradientEnhancedKriging().fit(
            X[:12], y[:12], np.cos(X[:12] @ weights)[:, None] * weights
        )
        assert error(model, X[12:], y[12:]) < 0.15

    def test_updates_and_leave_one_out_equal_refitting(self):
        X, y, gradients = self.X, wave(self.X), wave_gradient(self.X)
        model = GradientEnhancedKriging(**PAPER, gradient_noise=0, optimizer=None, length_scale=0.4)
        part = clone(model).fit(X[:-1], y[:-1], gradients[:-1])
        assert model.fit(X, y, gradients).leave_one_out()[0][-1] == pytest.approx(
            part.predict(X[-1:])[0]
        )
        part.partial_fit(X[-1:], y[-1:], gradients[-1:])
        assert part.predict(Z) == pytest.approx(model.predict(Z), abs=1e-6)

    @pytest.mark.parametrize("scale", [1, 100])
    def test_a_scaler_in_a_pipeline_draws_a_warning(self, scale):
        X = cube(20)
        y, gradients = wave(X), wave_gradient(X) / scale
        pipeline = make_pipeline(StandardScaler(), GradientEnhancedKriging())
        with pytest.warns(UserWarning, match="scaler in a Pipeline"):
            pipeline.fit(X * scale, y, gradientenhancedkriging__gradients=gradients)
        with warnings.catch_warnings(action="error"):
            GradientEnhancedKriging().fit(X * scale, y, gradients)

    def test_a_repeated_row_may_bring_the_gradient(self):
        X, gradients = np.r_[self.X, self.X], np.r_[np.nan * self.X, wave_gradient(self.X)]
        model = GradientEnhancedKriging("matern52").fit(X, wave(X), gradients)
        assert model.predict_gradient(self.X) == pytest.approx(gradients[8:], abs=0.01)
        assert model.predict_gradient(Z) == pytest.approx(differences(model.predict, Z), abs=1e-3)

    def test_hessians_need_the_gaussian(self):
        with pytest.raises(ValueError, match="gaussian"):
            GradientEnhancedKriging("matern52").fit(
                self.X, wave(self.X), hessians=np.ones((8, 2, 2))
            )


def stacked(*levels):
    points, values = zip(*[(X, function(X)) for X, function in levels])
    return (
        np.vstack(points),
        np.concatenate(values),
        np.repeat(range(len(levels)), list(map(len, points))),
    )


class TestCoKriging:
    cheap = (LINE[::10], forrester_cheap.evaluate)
    three = stacked(
        (cube(30), wave),
        (cube(12, seed=1), lambda X: 2 * wave(X) + X[:, 0]),
        (cube(6, seed=2), lambda X: -3 * (2 * wave(X) + X[:, 0]) + X[:, 1]),
    )

    def test_eleven_cheap_and_four_expensive_points(self):
        dear = LINE[[0, 40, 60, 100]]
        model = CoKriging().fit(*stacked(self.cheap, (dear, forrester.evaluate)))
        truth = forrester.evaluate(LINE)
        assert error(model, LINE, truth) < 0.1
        assert error(Kriging().fit(dear, forrester.evaluate(dear)), LINE, truth) > 0.8
        assert model.rho_ == pytest.approx([2], abs=0.15)
        assert model.predict(dear) == pytest.approx(forrester.evaluate(dear), abs=0.05)

    @pytest.mark.parametrize("rows", [[50], [0, 100], [20, 60]])
    def test_two_expensive_points_do_not_give_a_narrow_band(self, rows):
        model = CoKriging().fit(*stacked(self.cheap, (LINE[rows], forrester.evaluate)))
        assert coverage(model, LINE, forrester.evaluate(LINE)) > 0.85

    def test_three_levels_that_are_not_nested(self):
        X, y, fidelity = self.three
        model = CoKriging().fit(X, y, fidelity=10 * fidelity)
        assert model.rho_ == pytest.approx([2, -3], abs=0.1)
        assert error(model, Z, -3 * (2 * wave(Z) + Z[:, 0]) + Z[:, 1]) < 0.02
        assert model.predict(Z, fidelity=0) == pytest.approx(wave(Z), abs=0.01)
        assert model.leave_one_out()[0] == pytest.approx(y, abs=0.5)
        with pytest.raises(ValueError, match=r"one of \[0, 10, 20\]"):
            model.predict(Z, fidelity=1)

    def test_gradients_of_mean_and_variance(self):
        model = CoKriging("matern52", optimizer=None, length_scale=0.5, noise=0).fit(*self.three)
        assert model.predict_gradient(Z) == pytest.approx(differences(model.predict, Z), abs=1e-5)
        posterior = model._outputs[0].posterior
        expected = differences(lambda U: posterior.moments(U)[1], Z)
        assert posterior.moments_and_gradients(Z)[3] == pytest.approx(expected, rel=1e-4, abs=1e-6)

    def test_equals_the_joint_model_of_equation_68(self):
        X, y, fidelity = stacked(
            (cube(12), wave), (cube(5, seed=1), lambda V: 2 * wave(V) + V[:, 0])
        )
        model = CoKriging(**PAPER, optimizer=None, length_scale=0.4).fit(X, y, fidelity)
        top = model._outputs[0]
        link = top.posterior.prior.link
        # With rho known, the recursion must be the joint process given all rows.
        rho = np.sqrt(link.rho_square)
        known = type(link)(link.below, link.centre, rho, 0.0, rho**2)
        top.posterior.prior.link = known
        model._outputs = [relinked(top, link.below)]
        rho *= top.warp.span / link.below.warp.span
        cheap, difference = (p.fitted_variance * p.warp.span**2 for p in (link.below, top))

        def covariance(A, a, B, b):
            R = np.exp(-cdist(A, B, "sqeuclidean") / 0.32)
            return np.outer(rho**a, rho**b) * (cheap * R + 1e6) + np.outer(a, b) * (
                difference * R + 1e6
            )

        weights = np.linalg.solve(covariance(X, fidelity, X, fidelity), y)
        expected = covariance(Z, np.ones(200), X, fidelity) @ weights
        assert model.predict(Z) == pytest.approx(expected, abs=1e-4)

    def test_each_level_has_its_own_noise(self, rng):
        X, y, fidelity = stacked((cube(150), wave), (cube(40, seed=1), wave))
        y += rng.normal(0, np.where(fidelity, 0.2, 0.03))
        noise = CoKriging().fit(X, y, fidelity).level_noise_
        assert np.sqrt(noise) == pytest.approx([0.03, 0.2], rel=0.4)

    def test_cheap_rows_added_later_reach_the_top(self):
        X, y, fidelity = stacked((cube(8), wave), (cube(5, seed=1), lambda V: 2 * wave(V)))
        model, more = CoKriging(noise=0).fit(X, y, fidelity), cube(30, seed=2)
        before = error(model, Z, 2 * wave(Z))
        model.partial_fit(more, wave(more), fidelity=np.zeros(30))
        assert error(model, Z, 2 * wave(Z)) < before / 2

    @staticmethod
    def tower(n_levels):
        levels = [
            (cube(6, seed=k), lambda X, k=k: wave(X) + np.cos(k + 2 * X[:, k % 2]))
            for k in range(n_levels)
        ]
        return CoKriging("matern52", optimizer=None, length_scale=0.5).fit(*stacked(*levels))

    @pytest.mark.parametrize("moment", ["mean", "covariance", "moments_and_gradients"])
    def test_work_is_polynomial_in_the_levels(self, moment, monkeypatch):
        posteriors, calls = [self.tower(n)._outputs[0].posterior for n in (3, 6)], []
        original = Kernel._with_effects
        monkeypatch.setattr(Kernel, "_with_effects", lambda *a: calls.append(1) or original(*a))
        counts = []
        for posterior in posteriors:
            calls.clear()
            getattr(posterior, moment)(*[Z[:3]] * (1 + (moment == "covariance")))
            counts.append(len(calls))
        assert counts[1] <= 2**3 * counts[0]

    def test_many_levels_have_the_gradients_of_their_moments(self):
        posterior = self.tower(5)._outputs[0].posterior
        gradients = posterior.moments_and_gradients(Z[:9])[2:]
        for k, gradient in enumerate(gradients):
            expected = differences(lambda U, k=k: posterior.moments(U)[k], Z[:9])
            assert gradient == pytest.approx(expected, rel=1e-4, abs=1e-5)

    def test_loading_rebuilds_the_queries_of_the_lower_levels(self):
        model = self.tower(3)
        expected = model.predict(Z, return_std=True)
        loaded = pickle.loads(pickle.dumps(model))
        assert np.allclose(loaded.predict(Z, return_std=True), expected)

    def test_two_runs_that_agree_by_chance_keep_a_wide_band(self):
        def dear(X):
            return np.cos(7 * X[:, 0] + 0.4)

        cheap, pairs = (LINE[::7], lambda X: np.cos(7 * X[:, 0])), cube(30, seed=4)[:, :, None]
        models = [CoKriging().fit(*stacked(cheap, (pair, dear))) for pair in pairs]
        assert np.mean([coverage(model, LINE, dear(LINE)) for model in models]) > 0.88

    def test_a_small_noise_on_the_top_level_is_found(self):
        for seed in range(4):
            X, y, fidelity = stacked((cube(35), wave), (cube(16, seed=seed + 1), wave))
            y += fidelity * (X[:, 0] + np.random.default_rng(seed).normal(0, 0.005, len(y)))
            assert np.sqrt(CoKriging().fit(X, y, fidelity).noise_) == pytest.approx(0.005, rel=0.5)
