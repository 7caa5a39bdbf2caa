"""What the Kriging family takes for noise: waves, kinks and replicates."""

import numpy as np
import pytest
from helpers import differences, error

from sklearn_surrogates import BlindKriging, CoKriging, GradientEnhancedKriging, Kriging
from sklearn_surrogates._gp.structure import fine_scales

FAMILY = [Kriging, BlindKriging, CoKriging, GradientEnhancedKriging]


def points(n, d=2, seed=0):
    return np.random.default_rng(seed).random((n, d))


def washboard(X, rate=42):
    return 0.6 * np.cos(rate * X[:, -1]) + 2 * X[:, 0]


def hinge(X):
    return 2 * np.maximum(X[:, 1] - 0.55, 0) + np.cos(2 * X[:, 0] * X[:, 2])


Z = points(300, seed=9)


@pytest.mark.parametrize("model", [*(cls() for cls in FAMILY), Kriging(optimizer="lbfgs")])
def test_a_wave_is_not_noise(model):
    X = points(70)
    assert error(model.fit(X, washboard(X)), Z, washboard(Z)) < 0.02


@pytest.mark.parametrize(("n", "d", "rate"), [(90, 5, 42), (220, 2, 110), (480, 2, 220)])
def test_a_wave_is_found_at_any_size(n, d, rate):
    X, tests = points(n, d), points(300, d, seed=9)
    model = Kriging(random_state=0).fit(X, washboard(X, rate))
    assert error(model, tests, washboard(tests, rate)) < 0.02


def test_a_wave_too_fine_for_the_subset_is_left_to_the_neighbours():
    X = points(400)
    model = Kriging(approximation="vecchia", random_state=0).fit(X, washboard(X, 400))
    assert error(model, Z, washboard(Z, 400)) < 0.25


def test_the_gradients_of_a_wave_are_not_noise():
    X = points(32)
    model = GradientEnhancedKriging().fit(X, washboard(X), differences(washboard, X, 1e-6))
    assert error(model, Z, washboard(Z)) < 0.1


def test_a_wave_between_two_levels_is_not_noise():
    X, fidelity = points(90), np.repeat([0, 1], [20, 70])
    model = CoKriging().fit(X, np.where(fidelity, washboard(X, 55), X[:, 0]), fidelity)
    assert error(model, Z, washboard(Z, 55)) < 0.05


def test_noise_on_a_wave_is_told_from_it(rng):
    X = points(100)
    model = Kriging().fit(X, washboard(X) + rng.normal(0, 0.08, 100))
    assert np.sqrt(model.noise_) == pytest.approx(0.08, rel=0.3)


@pytest.mark.parametrize("n", [30, 200])
def test_real_noise_stays_noise_at_little_cost(n, rng):
    for seed in range(5):
        X = points(n, seed=seed)
        model = Kriging().fit(X, y := washboard(X, 3) + rng.normal(0, 0.2, n))
        # The cost of the search for waves, without that for directions or the average of models.
        alone = Kriging(directions=False, uncertainty="reinterpolation").fit(X, y)
        assert np.sqrt(model.noise_) == pytest.approx(0.2, rel=0.5)
        assert alone.n_likelihood_evals_ < (70 if n == 30 else 22)
        assert model.n_likelihood_evals_ < (90 if n == 30 else 45)


def test_outliers_are_not_taken_for_fine_detail(monkeypatch):
    def noises():
        for seed in range(10):
            X = points(70, 3, seed)
            y = washboard(X, 3) + np.r_[5, -7, 4, np.zeros(67)]
            yield Kriging(outliers=False).fit(X, y).noise_

    found = list(noises())
    monkeypatch.setattr(fine_scales, "starts", lambda *_: [])
    assert found == list(noises())


def test_more_rows_resolve_a_kink_better():
    X, tests = points(500, 3), points(500, 3, seed=9)
    models = [Kriging(random_state=0).fit(X[:n], hinge(X[:n])) for n in (140, 280, 500)]
    few, more, most = (error(model, tests, hinge(tests)) for model in models)
    assert most < min(more, few) and max(more, few) < 0.004


class TestReplicates:
    X = np.repeat(points(4), 8, axis=0)
    y = np.tile([5.0] * 7 + [9.0], 4)

    @pytest.mark.parametrize("cls", FAMILY)
    def test_equal_ones_keep_their_count(self, cls):
        model = cls(output_warp=None).fit(self.X, self.y)
        assert model.predict(self.X) == pytest.approx(self.y.mean(), abs=0.05)

    def test_so_do_those_of_a_site_where_all_agree(self):
        X, y = np.repeat([[0.0], [1.0]], [2, 30], axis=0), np.r_[-1.0, 1.0, np.zeros(30)]
        # The pooled variance within the sites is 2 / 30.
        assert Kriging(output_warp=None).fit(X, y).noise_ == pytest.approx(2 / 30, rel=0.2)

    @pytest.mark.parametrize("cls", FAMILY)
    def test_the_first_that_differs_gives_them_back_their_count(self, cls, rng):
        X = points(25)
        X, y = np.r_[X, X[[0] * 9]], (X[:, 0] + rng.normal(0, 0.3, 25))[[*range(25), *[0] * 9]]
        model = cls().fit(X, y).partial_fit(X[:1], y[:1] + 0.3)
        refitted = cls().fit(np.r_[X, X[:1]], np.r_[y, y[0] + 0.3])
        assert model.predict(Z) == pytest.approx(refitted.predict(Z))

    def test_those_within_one_update_reveal_noise(self):
        X = points(20)
        model = Kriging().fit(X, X[:, 0]).partial_fit([[0.5, 0.5]] * 4, [0.4, 0.4, 0.4, 0.8])
        assert model.noise_ > 1e-4

    def test_copies_of_exact_runs_change_nothing(self):
        X = points(15)
        once, thrice = (Kriging().fit(A, washboard(A, 4)) for A in (X, np.tile(X, (3, 1))))
        assert np.allclose(thrice.predict(Z, return_std=True), once.predict(Z, return_std=True))
