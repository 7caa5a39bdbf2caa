"""Events that a few normals cannot cover, against closed forms."""

import numpy as np
import pytest
from scipy import stats

from sklearn_surrogates._probability import rare_events
from sklearn_surrogates._probability.importance_sampling import Axes, Sampler
from sklearn_surrogates.inspection import propagate
from sklearn_surrogates.sampling import Joint

NORMAL = stats.norm()
TURN = stats.ortho_group.rvs(16, random_state=0)


class Formula:
    def __init__(self, function):
        self.predict = function


@pytest.mark.parametrize(
    ("function", "d", "truth", "error"),
    [
        (lambda X: np.abs(X @ TURN).max(1) - 5, 16, 32 * NORMAL.sf(5), 0.06),
        (lambda X: X.min(1) - 0.5, 12, NORMAL.sf(0.5) ** 12, 0.25),
        (
            lambda X: (X @ TURN[:, :2] * [1, 10] - [5, 45]).max(1),
            16,
            NORMAL.sf([5, 4.5]).sum(),
            0.1,
        ),
    ],
    ids=["any of 32", "all of 12", "the levels lead astray"],
)
def test_the_chance_of_a_system(function, d, truth, error):
    found = rare_events.chances(
        lambda Z: function(Z)[None], d, 4096, 4096, np.random.default_rng(0)
    )
    chance, low, high = found.estimates[0] / truth
    assert chance == pytest.approx(1, abs=error) and 1 - 2 * error < low < high < 1 + 2 * error


def test_propagate_holds_the_chance_that_any_of_many_parts_fails():
    found = propagate(Formula(lambda X: X.max(1)), [NORMAL] * 20, 4.5, n_samples=8192)
    low, high = np.divide(found.probability_interval, 1 - NORMAL.cdf(4.5) ** 20)
    assert 0.9 < low < 1 < high < 1.1


def test_what_the_sampler_misses_is_measured_and_added(monkeypatch, rng):
    one_side = Sampler(np.eye(1, 30) * 4.5, np.ones(1))
    monkeypatch.setattr(rare_events, "fitted_mixture", lambda *_: one_side)
    monkeypatch.setattr(rare_events, "around_design_points", lambda *_: None)
    monkeypatch.setattr(rare_events, "best_size", lambda *_: 1)
    found = rare_events.chances(lambda Z: np.abs(Z.T[:1]) - 4.5, 30, 16384, 1024, rng)
    assert found.estimates[0, 0] / NORMAL.sf(4.5) == pytest.approx(2, rel=0.25)


def test_the_weights_of_a_squeezed_mixture_give_the_standard_normal(rng):
    axes = [Axes(np.array([[0.6, 0.8]]), np.array([0.5])), Axes(np.eye(2), np.array([2, 0.7]))]
    Z, weights = Sampler(np.array([[1.0, 2], [-1, 0]]), np.array([0.3, 0.7]), axes).draw(2**14, rng)
    assert weights.sum() == pytest.approx(1, abs=0.01)
    assert Z.T * weights @ Z == pytest.approx(np.eye(2), abs=0.02)


def test_the_bound_on_an_event_that_nothing_leads_to_is_that_of_counting():
    found = propagate(Formula(lambda X: 1.0 * (X.min(1) > 0.5)), [NORMAL] * 24, 0.5, n_samples=4096)
    low, high = found.probability_interval
    assert low == 0 and 3 / (3 * 4096) < high < 0.01  # the rule of three, for all its samples


def test_an_event_that_the_sample_cannot_cover_draws_a_warning():
    with pytest.warns(UserWarning, match="hard to cover"):
        propagate(Formula(lambda X: np.sort(X)[:, -12]), [NORMAL] * 24, 1.5, n_samples=1024)


def test_an_event_beyond_the_measurements_draws_a_warning(rng):
    inputs, model = Joint.from_samples(rng.normal(size=(200, 1))), Formula(np.ravel)
    assert propagate(model, inputs, 1, n_samples=2048).probability == pytest.approx(0.16, abs=0.06)
    with pytest.warns(UserWarning, match="beyond the 200 samples"):
        propagate(model, inputs, 4, n_samples=2048)
