"""What a search makes of its first few runs."""

import numpy as np
import pytest

from sklearn_surrogates.optimize import EGO, KrigingGradient
from sklearn_surrogates.optimize._optimizer import table_of

CUBE = [(0, 1)] * 3


def noise_share(optimizer):
    """The noise that the objective's model assumes, over the spread of the runs."""
    predictor = optimizer._models(table_of(optimizer)).predictor(0)
    return np.sqrt(predictor.noise) / predictor.spread


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("noisy", [False, True])
def test_six_measured_runs_are_not_taken_for_exact_ones(seed, noisy):
    rng, optimizer = np.random.default_rng(seed), KrigingGradient(CUBE, noisy=noisy, random_state=0)
    X = rng.random((7, 3))
    y = X.sum(axis=1) + 0.15 * rng.normal(size=7)
    optimizer.tell(X[:6], y[:6])
    optimizer.ask(candidates=None if noisy else X)
    assert noise_share(optimizer) > 0.05
    optimizer.tell(X[6], y[6])  # the next fit resumes from the last
    assert noise_share(optimizer) > 0.05


def test_exact_runs_overcome_the_expectation_of_noise():
    optimizer, X = KrigingGradient(CUBE, random_state=0), np.random.default_rng(0).random((20, 3))
    optimizer.tell(X, ((X - 0.3) ** 2).sum(axis=1))
    optimizer.ask(candidates=X / 2)
    assert noise_share(optimizer) < 1e-3


@pytest.mark.parametrize("cls", [EGO, KrigingGradient])
@pytest.mark.parametrize(
    ("rows", "n_initial", "designs"),
    [([0, 1, 2, 3, 4], None, False), ([0, 1, 2, 3, 3], None, True), ([0, 1, 2, 3, 4], 8, True)],
)
def test_five_distinct_earlier_runs_replace_the_default_design(cls, rows, n_initial, designs):
    optimizer = cls(CUBE, n_initial=n_initial, random_state=0)
    X = np.random.default_rng(0).random((5, 3))[rows]
    optimizer.tell(X, X.sum(axis=1))
    optimizer.tell(optimizer.ask(), 1.0)
    assert (optimizer.result().history["step"][-1] == "initial") == designs
