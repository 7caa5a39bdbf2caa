"""Co-Kriging with cheap runs that help little or not at all, and with the default's structures."""

import pickle

import numpy as np
import pytest
from helpers import cube, error, wave

from sklearn_surrogates import CoKriging, Kriging

TESTS = np.random.default_rng(1).random((300, 3))


def ridge(X):
    return np.exp(np.sin(X @ [3, 2, -2]))


def held(X):
    return np.c_[X[:, :2], np.full(len(X), 0.5)]


def fitted(cheap, y_cheap, dear, y_dear, **arguments):
    fidelity = np.repeat([0, 1], [len(cheap), len(dear)])
    model = CoKriging(random_state=0, **arguments)
    return model.fit(np.r_[cheap, dear], np.r_[y_cheap, y_dear], fidelity)


CHEAP, DEAR = cube(60, 3, seed=1), cube(30, 3, seed=2)
POOR_RUNS = {
    "unrelated": (CHEAP, wave(CHEAP)),
    "noisy": (CHEAP, np.random.default_rng(0).normal(ridge(CHEAP), 0.5)),
    "held": (held(CHEAP), ridge(held(CHEAP))),
    "at one point": (CHEAP[[0] * 15], np.random.default_rng(0).normal(size=15)),
    "few": (CHEAP[:3], ridge(CHEAP[:3])),
}


@pytest.mark.parametrize("flaw", POOR_RUNS)
def test_poor_cheap_runs_do_little_harm(flaw):
    alone = error(Kriging(random_state=0).fit(DEAR, ridge(DEAR)), TESTS, ridge(TESTS))
    assert error(fitted(*POOR_RUNS[flaw], DEAR, ridge(DEAR)), TESTS, ridge(TESTS)) < 2 * alone


def test_the_difference_has_a_direction_of_its_own():
    def f(X):
        return 3 * wave(X) + ridge(X)

    model = fitted(CHEAP, wave(CHEAP), DEAR, f(DEAR))
    assert model.shapes_ == {"directions": 1} and model.rho_ == pytest.approx([3], rel=0.02)
    assert "directions" not in fitted(CHEAP, wave(CHEAP), DEAR, f(DEAR), directions=False).shapes_


def test_outliers_of_both_levels_are_named_by_their_rows():
    y_cheap, y_dear = wave(CHEAP), 2 * wave(DEAR) + DEAR[:, 2]
    y_cheap[7], y_dear[4] = 20, -20
    with pytest.warns(UserWarning, match=r"\[7, 64\]"):
        model = fitted(CHEAP, y_cheap, DEAR, y_dear)
    assert error(model, TESTS, 2 * wave(TESTS) + TESTS[:, 2]) < 0.01


def test_a_level_alone_stays_so_through_updates_pickles_and_warm_starts():
    def f(X):
        return np.exp(4 * wave(X))

    model = fitted(CHEAP[:4], ridge(CHEAP[:4]), DEAR, f(DEAR), warm_start=True)
    before = model.predict(TESTS)
    assert model.rho_ == 0 and "output_warp" in model.hyperparameters_
    model = pickle.loads(pickle.dumps(model))
    model.partial_fit(CHEAP[4:6], ridge(CHEAP[4:6]), fidelity=[0, 0])
    assert model.predict(TESTS) == pytest.approx(before, rel=1e-3)
    assert model.predict(CHEAP[4:6], fidelity=0) == pytest.approx(ridge(CHEAP[4:6]), abs=0.05)
    model.fit(np.r_[CHEAP[:4], DEAR], np.r_[ridge(CHEAP[:4]), f(DEAR)], [0] * 4 + [1] * 30)
    assert model.rho_ == 0 and model.predict(TESTS) == pytest.approx(before, rel=0.05)


def test_levels_are_linked_beneath_their_floors():
    def f(X):
        return np.maximum(2 * wave(X) + X[:, 2] - 4, 0)

    y_cheap = np.maximum(wave(CHEAP), 1.5) - 5
    model = fitted(CHEAP[:-1], y_cheap[:-1], DEAR, f(DEAR), output_bounds=(0, None))
    model.partial_fit(CHEAP[-1:], y_cheap[-1:], fidelity=[0])
    assert model.output_bounds_ == (0, None) and model.predict(TESTS, fidelity=0).min() == -3.5
    assert model.rho_ == pytest.approx([2], rel=0.02) and error(model, TESTS, f(TESTS)) < 0.01
    with pytest.raises(ValueError, match="in row 60, beyond output_bounds"):
        fitted(CHEAP, y_cheap, DEAR, f(DEAR) - 9, output_bounds=(0, None))
