"""Ties and censored rows, against SciPy's truncated normal and Monte Carlo."""

import numpy as np
import pytest
from helpers import cube, differences, wave
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations
from sklearn_surrogates._gp.likelihood import value_likelihood
from sklearn_surrogates._gp.robust import censoring, ties


@given(st.floats(-8, 3), st.floats(0.01, 100))
def test_a_pseudo_observation_gives_the_moments_of_the_truncated_normal(z, std):
    values, slack = censoring.pseudo_observations(np.array([z * std]), np.array([std**2]))
    gain, truncated = std**2 / (std**2 + slack), stats.truncnorm(-z, np.inf, z * std, std)
    assert z * std + gain * (values - z * std) == pytest.approx(truncated.mean(), rel=1e-6)
    assert std**2 * (1 - gain) == pytest.approx(truncated.var(), rel=1e-5)


def test_propagation_gives_the_probability_and_the_mean_of_monte_carlo(rng):
    mean = np.array([0.3, -0.5, 0.1, 1.0])
    covariance = 0.6 ** np.abs(np.subtract.outer(range(4), range(4)))
    draws = rng.multivariate_normal(mean, 2 * covariance, 200_000)
    positive = draws[(draws > 0).all(axis=1)]
    (values, slack), _, correction = censoring.propagate(mean, covariance, 2.0)
    joint = 2 * covariance + np.diag(slack)
    log_probability = stats.multivariate_normal(mean, joint).logpdf(values) + correction
    assert log_probability == pytest.approx(np.log(len(positive) / len(draws)), abs=0.02)
    found = mean + 2 * covariance @ np.linalg.solve(joint, values - mean)
    assert found == pytest.approx(positive.mean(axis=0), abs=0.03)


def test_the_gradient_of_the_censored_likelihood(monkeypatch):
    monkeypatch.setattr(censoring, "_TOLERANCE", 1e-10)
    monkeypatch.setattr(censoring, "_MOST_SWEEPS", 500)
    X, bounds = cube(20), (1.4, 2.2)
    spec = ModelSpec("matern52", bounds=bounds, effects=False)
    likelihood = value_likelihood(Observations(X, wave(X).clip(*bounds)), spec, FitOptions())
    theta = likelihood.layout.start - 0.3
    expected = differences(lambda moved: likelihood(moved).value, theta)
    assert likelihood(theta).gradient == pytest.approx(expected, rel=1e-3, abs=1e-3)


GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 6)] * 2), axis=-1).reshape(-1, 2)
X = cube(40)


@pytest.mark.parametrize(
    ("U", "y"),
    [
        (GRID, GRID[:, 0] * (1 + GRID[:, 1])),
        (GRID, np.sin(2 * GRID[:, 0])),
        (X, np.round(4 * X[:, 0] + X[:, 1] / 9)),
        (np.repeat(X, 4, axis=0), np.repeat(wave(X), 4)),
        (X, 1.0 * (X[:, 0] > 0.3)),
        (X, np.where(X[:, 0] > 0.8, -50, wave(X))),
    ],
    ids=["zero load", "idle input", "rounding", "replicates", "pass or fail", "far away"],
)
def test_ties_with_another_cause_are_no_bound(U, y):
    assert ties.piled_bounds(U, y) == ties.NO_BOUNDS


@given(st.floats(0.15, 0.35), st.floats(0.65, 0.85))
def test_a_pile_up_is_a_bound(low, high):
    bounds = tuple(np.quantile(wave(X), [low, high]))
    assert ties.piled_bounds(X, wave(X).clip(*bounds)) == bounds
