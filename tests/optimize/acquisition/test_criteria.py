"""The closed forms behind the optimizers, against Monte Carlo, quadrature and brute force."""

import numpy as np
import pytest
from helpers import cube, differences, wave
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from optimizers import SQUARE, bowl
from scipy.integrate import quad
from scipy.optimize import minimize_scalar
from scipy.spatial.distance import cdist
from scipy.stats import norm

from sklearn_surrogates import Kriging, optimize
from sklearn_surrogates.optimize._acquisition import normal, one_stage
from sklearn_surrogates.optimize._acquisition.envelope import (
    log_envelope_gain,
    log_knowledge_gradient,
)
from sklearn_surrogates.optimize._acquisition.pareto import Boxes
from sklearn_surrogates.optimize._acquisition.search import maximize_globally
from sklearn_surrogates.optimize._strategies.knowledge_gradient import polytope
from sklearn_surrogates.optimize._study import pareto_rows

MEAN, STD = np.array([-1.0, 0.1, 0.8, 3.0]), np.array([0.5, 1.0, 0.4, 1.5])
FORMULAS = [
    lambda m, s: optimize.ExpectedImprovement().log_utility(m, s, 0.2),
    lambda m, s: optimize.ExpectedImprovement(0.2).log_utility(m, s, 0.2),
    lambda m, s: optimize.ProbabilityOfImprovement().log_utility(m, s, 0.2),
    lambda m, s: optimize.LowerBound().log_utility(m, s, 0.2),
    lambda m, s: optimize.MaximumError().log_utility(m, s, 0.2),
    lambda m, s: normal.log_between(m, s, 0.0, 0.3),
]


@pytest.mark.parametrize("formula", FORMULAS)
def test_derivatives(formula):
    expected = differences(lambda both: formula(*both.T)[0], np.c_[MEAN, STD])
    assert np.transpose(formula(MEAN, STD)[1:]) == pytest.approx(expected, rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("formula", FORMULAS)
@given(mean=st.floats(-1e12, 1e12), std=st.floats(1e-30, 1e12))
def test_finite_however_far_in_the_tail(formula, mean, std):
    assert np.isfinite(formula(np.array([mean]), np.array([std]))).all()


def test_values_against_monte_carlo(rng):
    draws = MEAN + STD * rng.standard_normal((400_000, 4))
    assert np.exp(FORMULAS[0](MEAN, STD)[0]) == pytest.approx(
        np.maximum(0.2 - draws, 0).mean(0), abs=3e-3
    )
    assert np.exp(FORMULAS[2](MEAN, STD)[0]) == pytest.approx((draws < 0.19).mean(0), abs=3e-3)
    assert np.exp(FORMULAS[5](MEAN, STD)[0]) == pytest.approx(
        (abs(draws - 0.15) < 0.15).mean(0), abs=3e-3
    )
    z = (0.2 - MEAN) / STD
    weighted = STD * (0.2 * z * norm.cdf(z) + 0.8 * norm.pdf(z))
    assert np.exp(FORMULAS[1](MEAN, STD)[0]) == pytest.approx(2 * weighted)


@pytest.mark.parametrize("z", [-5.0, -40.0, -999.0, -2000.0])
def test_log_improvement_where_the_improvement_underflows(z):
    scaled = quad(lambda t: t * np.exp(z * t - t * t / 2), 0, -50 / z, epsabs=0)[0]
    assert normal.log_excess(np.array(z))[0] - norm.logpdf(z) == pytest.approx(np.log(scaled), 1e-6)


@given(arrays(float, (2, 6), elements=st.integers(-4, 4)))
def test_the_envelope_with_ties_and_parallel_lines(lines):
    z = norm.ppf((np.arange(200_000) + 0.5) / 200_000)
    expected = (lines[0] + z[:, None] * lines[1]).max(axis=1).mean() - lines[0].max()
    assert np.exp(log_envelope_gain(lines[0], lines[1:]))[0] == pytest.approx(expected, abs=1e-4)


def test_knowledge_gradient_against_simulated_updates(rng):
    X, noise = rng.random((12, 1)), 0.2
    mean, covariance = rng.normal(0, 0.3, 12), np.exp(-cdist(X, X, "sqeuclidean") / 0.1)
    exact = np.exp(log_knowledge_gradient(mean, covariance, noise, np.arange(12)))
    for i in range(12):
        surprises = rng.normal(0, np.sqrt(1 + noise), (200_000, 1))
        updated = mean + surprises * covariance[i] / (1 + noise)
        assert exact[i] == pytest.approx(mean.min() - updated.min(axis=1).mean(), abs=6e-3)


@pytest.mark.parametrize("m", [2, 3])
class TestPareto:
    @pytest.fixture(autouse=True)
    def draw(self, m, rng):
        front = rng.dirichlet(np.ones(m), 6)
        self.front = front[pareto_rows(front)]
        self.mean, self.std = np.full((1, m), 0.4), np.linspace(0.2, 0.3, m)[None]
        self.draws = self.mean + self.std * rng.standard_normal((300_000, m))

    @pytest.mark.parametrize("dominating", [False, True])
    def test_probability_and_centroid(self, dominating):
        draws, front = self.draws, self.front
        if dominating:
            inside = (draws[:, None] < front).all(2).any(1) | (draws < front.min(0)).any(1)
        else:
            inside = ~(draws[:, None] > front).all(2).any(1)
        boxes = Boxes.dominating(front) if dominating else Boxes.not_dominated(front)
        assert boxes.probability(self.mean, self.std) == pytest.approx(inside.mean(), abs=3e-3)
        centroid = draws[inside].mean(axis=0)
        expected = inside.mean() * cdist([centroid], front).min()
        assert boxes.centroid(self.mean, self.std)[0] == pytest.approx(centroid, abs=3e-3)
        assert boxes.centroid_improvement(self.mean, self.std, front) == pytest.approx(
            expected, 0.03
        )

    def test_hypervolume_and_its_expected_gain(self, m, rng):
        points = rng.uniform(-1, 1, self.draws.shape)
        dominated = (points[:, None] > self.front).all(2).any(1)
        assert optimize.hypervolume(self.front, np.ones(m)) == pytest.approx(
            2**m * dominated.mean(), 0.03
        )
        gain = 2**m * np.mean(~dominated & (points > self.draws).all(axis=1))
        boxes = Boxes.not_dominated(self.front, np.ones(m))
        assert boxes.expected_volume(self.mean, self.std) == pytest.approx(gain, rel=0.06)


def test_the_conditional_likelihood_is_equation_85(monkeypatch):
    monkeypatch.setattr(one_stage, "_OWN_DENSITY", 0.0)
    monkeypatch.setattr(one_stage, "_LEAST_MISFIT", 0.0)
    X, at, goal = cube(6), np.array([[0.45, 0.6]]), -0.5
    model = one_stage.ConditionalLikelihood(X, wave(X))

    def brute(length):
        R, psi = (np.exp(-cdist(A, X, "sqeuclidean") / (2 * length**2)) for A in (X, at))
        C = R - psi.T @ psi

        def misfit(mu):
            residual = wave(X) - mu - psi[0] * (goal - mu)
            return residual @ np.linalg.solve(C, residual)

        return -3 * np.log(minimize_scalar(misfit).fun) - np.linalg.slogdet(C)[1] / 2

    assert model.of_goal(at, goal)[0] == pytest.approx(max(map(brute, model.lengths)), abs=1e-5)
    likeliest, bound = model.lower_bound(at, 5.0239)
    drop = model.of_goal(at, likeliest[0]) - model.of_goal(at, bound[0])
    assert 2 * drop == pytest.approx(5.0239)


@given(st.integers(2, 20), st.integers(0, 99))
def test_the_inverse_map_stays_in_the_box_and_on_the_slice(d, seed):
    rng = np.random.default_rng(seed)
    directions = np.linalg.qr(rng.normal(size=(d, 1 + seed % (d - 1))))[0].T
    anchor = polytope.reachable(directions, 1, rng)[0]
    U = polytope.on_slice(directions, anchor, rng.random((20, d)))
    assert U.min() >= 0 and U.max() <= 1
    assert (U - anchor) @ directions.T == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("search", ["gradient", "swarm"])
@pytest.mark.parametrize("surrogate", [None, Kriging("power_exponential", trend="linear")])
def test_the_infill_search_finds_the_maximum_of_a_grid(surrogate, search):
    optimizer = optimize.EGO(SQUARE, surrogate=surrogate, n_constraints=1, random_state=0)
    X = cube(9) * [4, 3] - [2, 0]
    optimizer.tell(X, [bowl(x) + np.sin(4 * x[0]) for x in X], constraints=np.sin(3 * X[:, 1]))
    step = optimizer._new_step(optimizer._models(optimizer._ledger.table()))
    acquisition, U = optimizer._acquisition(step, step.forecast()), cube(5, seed=1)
    assert acquisition.with_gradient(U)[1] == pytest.approx(differences(acquisition, U), rel=1e-3)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 120)] * 2), axis=-1).reshape(-1, 2)
    assert maximize_globally(acquisition, step, search)[1] >= acquisition(grid).max() - 0.01
