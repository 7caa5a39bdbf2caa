"""The likelihood and its derivatives against SciPy, differences, Monte Carlo and Gano's table."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import CORRELATIONS, PAPER, cube, differences, wave, wave_gradient
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

from sklearn_surrogates import Kriging
from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, Polynomial, search
from sklearn_surrogates._gp.likelihood import value_likelihood
from sklearn_surrogates._gp.prior.correlations import Blend
from sklearn_surrogates._gp.prior.parameters import Block, Layout
from sklearn_surrogates._gp.structure.proposals import score_matrix
from sklearn_surrogates._gp.variants import derivatives, vecchia_likelihood

X = cube(24, 3)
Y = wave(X) + np.sin(7 * X[:, 2])
TREND = Polynomial([(), (0,)])
SEARCHES = ["auto", "lbfgs", "newton", "scoring", "simplified_scoring", "pattern_search"]


def somewhere(likelihood):
    layout = likelihood.layout
    theta = layout.start + np.random.default_rng(0).uniform(-0.6, -0.1, len(layout.start))
    return likelihood(theta)


def likelihood_of(data, spec, estimation="map"):
    return value_likelihood(data, replace(spec, trend=TREND), FitOptions(estimation))


def assert_gradient(at):
    expected = differences(lambda theta: at.likelihood(theta).value, at.theta)
    assert at.gradient == pytest.approx(expected, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize("noise", [None, np.linspace(0.001, 0.01, 24)])
@pytest.mark.parametrize("estimation", ["map", "ml"])
@pytest.mark.parametrize("correlation", CORRELATIONS)
def test_gradient_and_full_hessian(correlation, estimation, noise):
    data = Observations(X, Y, noise)
    spec = ModelSpec(correlation, effects=correlation == "auto")
    at = somewhere(likelihood_of(data, spec, estimation))
    assert_gradient(at)
    hessian = differences(lambda theta: at.likelihood(theta).gradient, at.theta)
    block = slice(-1 if "output_warp" in at.params else None)
    assert at.information("observed")[block, block] == pytest.approx(
        -hessian[block, block], rel=2e-3, abs=2e-3
    )


@pytest.mark.parametrize("noise", [None, np.linspace(0.001, 0.01, 24)])
@pytest.mark.parametrize("correlation", ["auto", "matern32"])
def test_gradient_with_every_structure(correlation, noise):
    spec = ModelSpec(
        correlation, n_directions=2, n_transitions=1, pairs=((0, 2), (1, 2)), noisy_inputs=(1,)
    )
    at = somewhere(likelihood_of(Observations(X, Y, noise), spec))
    assert {"directions", "front_height", "pair_variance", "noise_profile"} <= at.params.keys()
    assert_gradient(at)


def test_the_score_of_a_new_direction_is_the_slope_of_the_likelihood():
    data, axis = Observations(X, Y), np.array([0.6, -0.8, 0.2])
    spec = ModelSpec(n_directions=1).without_warps()
    likelihood = likelihood_of(data, spec)
    params = somewhere(likelihood).params

    def at(square):
        return likelihood(likelihood.layout.pack(params | {"directions": square**0.5 * axis}))

    z = (X - 0.5) @ axis[:, None]
    slope = (at(1e-7).log_likelihood - at(0).log_likelihood) / 1e-7
    assert (z.T @ score_matrix(at(0), z)).item() == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("proportions", [False, True])
@pytest.mark.parametrize("correlation", ["auto", "gaussian", "matern52"])
def test_gradient_with_derivative_observations(correlation, proportions, monkeypatch):
    monkeypatch.setattr(derivatives, "_MOST_FREE_INPUTS", 1 if proportions else 8)
    points = cube(8)
    gradients = wave_gradient(points)
    gradients[2, 1] = np.nan
    data = Observations(points, wave(points), gradients=gradients)
    spec = ModelSpec(correlation, effects=False)
    assert_gradient(
        somewhere(derivatives._likelihood(data, spec, FitOptions(), np.array([2, 0.5]))[0])
    )


def test_vecchia_gradient(rng):
    sets = vecchia_likelihood.earlier_neighbours(X, np.arange(8, 24), 6)
    assert (sets[:, :-1] < sets[:, -1:]).all()
    sizes = {"length": 3, "roughness": 1, "nugget": 1, "variance": 1}
    layout = Layout([Block(name, size, -0.5, -9, 9, 0, 3) for name, size in sizes.items()])
    likelihood = vecchia_likelihood.VecchiaLikelihood(
        X[sets], Y[sets], rng.random(24)[sets] / 10, Blend(), np.arange(3), layout, True
    )
    assert_gradient(somewhere(likelihood))


def test_expected_information_is_the_variance_of_the_score(rng):
    spec = ModelSpec("matern52", effects=False).without_warps()
    at = somewhere(likelihood_of(Observations(X, Y), spec, "reml"))
    draws = rng.multivariate_normal(np.zeros(24), at.covariance(), 1500)
    scores = [likelihood_of(Observations(X, y), spec, "reml")(at.theta).gradient for y in draws]
    expected = at.information("expected")
    # Profiling the variance costs the score a share 2 / (freedom + 2) of its variance.
    assert np.cov(scores, rowvar=False) * 24 / 22 == pytest.approx(
        expected, abs=0.1 * expected.max()
    )
    assert at.information("diagonal") == pytest.approx(np.diag(expected.diagonal()))


def test_log_likelihood_is_the_normal_density():
    model = Kriging(**PAPER, length_scale=0.3, optimizer=None).fit(X, 40 * Y)
    R = np.exp(-cdist(X, X, "sqeuclidean") / 0.18)
    weights = np.linalg.solve(R, np.ones(24))
    mean = weights @ (40 * Y) / weights.sum()
    variance = (40 * Y - mean) @ np.linalg.solve(R, 40 * Y - mean) / 24
    expected = multivariate_normal(np.full(24, mean), variance * R).logpdf(40 * Y)
    assert model.log_likelihood_ == pytest.approx(expected)
    assert model.n_likelihood_evals_ == 1


class TestGanoTable1:
    x = np.array([1.0, 1.05, 3.0, 3.05])
    y = (np.sin(x) - np.sin(x).mean()) / np.sin(x).std(ddof=1)

    def fit(self, **options):
        start = self.x.std(ddof=1) / np.sqrt(2 * 5.5)
        model = Kriging(**PAPER, length_scale=start, random_state=0, **options)
        model.fit(self.x[:, None], self.y)
        return self.x.var(ddof=1) / (2 * model.length_scale_[0] ** 2), np.exp(model.log_likelihood_)

    def test_the_start(self):
        assert self.fit(optimizer=None) == pytest.approx((5.5, 0.4894), abs=1e-4)

    @pytest.mark.parametrize("optimizer", ["lbfgs", "pattern_search", "newton"])
    def test_local_searches_stop_at_the_local_maximum(self, optimizer):
        theta, likelihood = self.fit(optimizer=optimizer, n_restarts=0)
        assert theta == pytest.approx(2.966, rel=0.01)
        assert likelihood == pytest.approx(0.5329, abs=1e-4)

    @pytest.mark.parametrize("optimizer", [*SEARCHES, "annealing"])
    def test_annealing_and_restarts_find_the_global_maximum(self, optimizer):
        restarts = 0 if optimizer == "annealing" else "auto"
        theta, likelihood = self.fit(optimizer=optimizer, n_restarts=restarts)
        assert theta == pytest.approx(0.347, rel=0.01)
        assert likelihood == pytest.approx(0.7190, abs=1e-4)


def test_every_search_reaches_the_same_maximum():
    models = [Kriging(**PAPER, optimizer=name, random_state=0).fit(X, Y) for name in SEARCHES]
    assert np.ptp([model.log_likelihood_ for model in models]) < 0.01
    by_name = {name: model.n_likelihood_evals_ for name, model in zip(SEARCHES, models)}
    assert by_name["newton"] < by_name["pattern_search"] / 3


@pytest.mark.parametrize("optimizer", SEARCHES)
def test_a_search_slides_along_a_bound(optimizer):
    spec = ModelSpec("matern52", effects=False, noise=0).without_warps()
    likelihood = likelihood_of(Observations(X, Y), spec, "ml")
    likelihood.layout.high[1] = -2.0
    found = search.LOCAL_SEARCHES[optimizer](likelihood(likelihood.layout.pack({})))
    assert found.theta[1] == pytest.approx(-2.0)
    assert np.abs(found.gradient[[0, 2]]).max() < 0.05


def test_standard_errors_match_the_scatter_of_the_estimates(rng):
    points = cube(50, 1)
    distances = np.sqrt(3) * cdist(points, points) / 0.1
    draws = rng.multivariate_normal(np.zeros(50), (1 + distances) * np.exp(-distances), 60)
    options = PAPER | {"correlation": "matern32", "optimizer": "newton", "n_restarts": 0}
    model = Kriging(**options, length_scale=0.1).fit(points, draws.T)
    assert np.median(model.length_scale_) == pytest.approx(0.1, rel=0.2)
    assert np.median(model.length_scale_std_) == pytest.approx(model.length_scale_.std(), rel=0.3)
