"""The shared contract, and the input that breaks other libraries."""

import pickle
from contextlib import redirect_stderr, redirect_stdout
from functools import cache
from io import StringIO

import numpy as np
import pandas as pd
import pytest
from helpers import REGRESSORS, coverage, cube, differences, error, seeded, wave
from scipy.stats import qmc
from sklearn.exceptions import NotFittedError

from sklearn_surrogates import FieldSurrogate

X, Z = cube(30), np.random.default_rng(1).random((200, 2))


def rippled(X):
    """For tests that only compare fits. On exact values, SVR takes five times as long."""
    return wave(X) + 0.05 * np.sin(40 * X[:, 1])


RIPPLED = rippled(X)


@pytest.fixture(params=REGRESSORS)
def model(request):
    return seeded(request.param)


@cache
def fitted(cls):
    """The model of `wave` at X, for tests that only read it. Its fit prints nothing."""
    with redirect_stdout(printed := StringIO()), redirect_stderr(printed):
        model = seeded(cls).fit(X, wave(X))
    assert not printed.getvalue()
    return model


def sound(model, points):
    mean, std = model.predict(points, return_std=True)
    assert np.isfinite([mean, std]).all() and (std >= 0).all()
    assert np.isfinite(model.predict_gradient(points)).all()
    assert np.isfinite(model.leave_one_out()).all()
    return mean, std


def test_accurate_with_a_std_that_grows_away_from_the_data(model, capsys):
    model = fitted(type(model))
    assert error(model, Z, wave(Z)) < 0.08
    assert np.array_equal(model.predict(Z), sound(model, Z)[0])
    inside, near, far = (sound(model, Z + shift)[1] for shift in (0, 1.2, 3))
    assert inside.max() > 1.05 * inside.min()
    assert np.median(far) >= np.median(near) > 3 * np.median(inside)
    sound(model, np.array([[1e6, -1e6], [1e200, 0]]))
    assert capsys.readouterr() == ("", "")


def test_intervals_cover_noisy_data(model, rng):
    points, tests = cube(100), rng.random((1000, 2))
    model.fit(points, wave(points) + rng.normal(0, 0.1, 100))
    assert 0.88 <= coverage(model, tests, wave(tests) + rng.normal(0, 0.1, 1000)) <= 0.99
    assert error(model, tests, wave(tests)) < 0.15
    mean, std = model.leave_one_out()
    assert 0.07 < np.median(std) < 0.16
    assert 0.01 < np.std(mean - wave(points)) < 0.07


def test_gradient_in_the_users_units(model, rng):
    scale = np.array([50, 0.02])
    model.fit(X * scale + 7, 30 * wave(X) + rng.normal(0, 0.3, 30))
    expected = differences(lambda U: model.predict(U * scale + 7), Z[:20], 1e-4)
    assert model.predict_gradient(Z[:20] * scale + 7) * scale == pytest.approx(expected, abs=0.02)


def test_outputs_are_independent(model):
    Y = np.column_stack([RIPPLED, 100 * X[:, 0] ** 2])
    alone = model.fit(X, RIPPLED).predict(Z, return_std=True)
    mean, std = sound(model.fit(X, Y), Z)
    if not isinstance(model, FieldSurrogate):  # whose outputs share a basis
        assert np.array([mean[:, 0], std[:, 0]]) == pytest.approx(np.array(alone))
    assert mean[:, 1] == pytest.approx(100 * Z[:, 0] ** 2, abs=1)
    assert model.predict_gradient(Z).shape == (200, 2, 2)
    assert model.leave_one_out()[1].shape == (30, 2)


@pytest.mark.parametrize("apart", [0, 1e-9])
def test_duplicates_and_clusters(model, apart):
    points = np.r_[X, X + apart, X[:3] - apart]
    sound(model.fit(points, wave(points)), Z)
    assert error(model, Z, wave(Z)) < 0.08


def test_duplicates_do_not_narrow_the_band(model):
    std = fitted(type(model)).predict(Z, return_std=True)[1]
    doubled = model.fit(np.r_[X, X], wave(np.r_[X, X])).predict(Z, return_std=True)[1]
    assert np.median(doubled / std) > 0.5


def test_replicates_are_noise(model, rng):
    points = np.tile(X, (3, 1))
    std = sound(model.fit(points, wave(points) + rng.normal(0, 0.1, 90)), X)[1]
    assert error(model, Z, wave(Z)) < 0.25
    assert 0.06 < np.median(std) < 0.2


def test_dense_points(model, rng):
    points = rng.random((500, 2))
    sound(model.fit(points, wave(points)), Z[:5])
    assert error(model, Z, wave(Z)) < 5e-3


@pytest.mark.parametrize("value", [0, -3.5, 1e12])
def test_constant_output(model, value):
    mean, std = sound(model.fit(X, np.full(30, value)), Z)
    assert mean == pytest.approx(value, abs=1e-9)
    assert std.max() < 1e-6 * max(abs(value), 1)


def test_one_or_two_samples(model):
    mean, std = sound(model.fit(X[:1], [2.0]), Z)
    assert mean == pytest.approx(2.0)
    assert std.max() > 0.1
    mean, std = sound(model.fit(X[:2], [2.0, 3.0]), Z)
    assert np.abs(mean - 2.5).max() < 10
    assert std.max() > 0.1


def test_a_column_constant_in_fit_is_ignored(model, rng):
    model.fit(np.c_[X, np.full(30, 5.0)], wave(X))
    moved = np.c_[Z, rng.uniform(-50, 50, 200)]
    sound(model, moved)
    assert error(model, moved, wave(Z)) < 0.08


def test_many_inputs(model, rng):
    points, weights = rng.random((400, 35)), rng.normal(size=35)
    y = points @ weights + np.sin(3 * points[:, 0])
    assert error(model.fit(points[:100], y[:100]), points[100:], y[100:]) < 0.35


def test_units_do_not_matter(model):
    X = qmc.Halton(2, rng=0).random(30)  # unlike a maximin design, the same on every NumPy
    y = rippled(X)
    mean, std = model.fit(X, y).predict(Z, return_std=True)
    for scale, offset, size in [(1e-9, 0, 1), (1, 1e9, 1), (1, 0, 1e12)]:
        rescaled = model.fit(X * scale + offset, y * size).predict(Z * scale + offset, True)
        assert rescaled[0] / size == pytest.approx(mean, abs=2e-3)
        assert rescaled[1] / size == pytest.approx(std, rel=0.05)


def test_containers_and_dtypes(model):
    points, y = np.round(X * 100), np.round(100 * RIPPLED)
    expected = model.fit(points, y).predict(points + 1)
    for convert in (np.int64, np.float32, np.ndarray.tolist):
        assert model.fit(convert(points), convert(y)).predict(points + 1) == pytest.approx(expected)
    frame = pd.DataFrame(points, columns=["span", "chord"])
    copy = pickle.loads(pickle.dumps(model.fit(frame, pd.Series(y))))
    assert copy.predict(frame + 1) == pytest.approx(expected)
    with pytest.raises(ValueError, match="feature names"):
        copy.predict(frame[["chord", "span"]])


def test_bad_input_changes_nothing(model):
    with pytest.raises(ValueError, match="NaN"):
        model.fit([[0.0], [np.nan]], [1, 2])
    with pytest.raises(NotFittedError):
        model.predict([[0.0]])
    points, y = X.copy(), RIPPLED.copy()
    before = model.fit(points, y).predict(Z)
    points[:], y[:] = 0, 0
    for bad in [(np.ones((4, 3)), np.ones(5)), (np.ones(4), np.ones(4)), (X, np.full(30, np.inf))]:
        with pytest.raises(ValueError):
            model.fit(*bad)
    assert np.array_equal(model.predict(Z), before)


def test_a_bad_argument_is_named(model):
    for name in model.get_params().keys() - {
        "warm_start",
        "n_jobs",
        "weigh_inputs",
        "random_state",
    }:
        with pytest.raises(ValueError, match=name):
            type(model)(**{name: "nonsense"}).fit(X, wave(X))
