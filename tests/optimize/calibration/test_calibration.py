"""Calibration, against exact least squares and brute force."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import differences
from hypothesis import given, settings
from hypothesis import strategies as st
from optimizers import points_of
from scipy.optimize import NonlinearConstraint, least_squares

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import (
    EGO,
    Calibration,
    Categorical,
    Integer,
    JournalError,
    Real,
    calibrate,
)
from sklearn_surrogates.optimize._calibration.curve_model import CurveModel

DATA = Path(__file__).parents[2] / "data"
T, BOX = np.linspace(0, 2, 30), [(1, 5), (0, 3)]
SIGMA = 0.02 + 0.02 * T
NOISE = np.random.default_rng(0).normal(size=30)


def decay(x):
    return x[0] * np.exp(-x[1] * T)


OBSERVED = np.where(np.arange(30) == 4, np.nan, decay([2, 1.2]) + SIGMA * NOISE)


@pytest.fixture(scope="module")
def fitted():
    return calibrate(decay, BOX, OBSERVED, SIGMA, 14, random_state=0)


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_the_figures_are_those_of_exact_least_squares(sigma, fitted):
    result = fitted if sigma is SIGMA else calibrate(decay, BOX, OBSERVED, None, 14, random_state=0)
    units = 1 if sigma is None else sigma
    exact = least_squares(lambda x: np.delete((decay(x) - OBSERVED) / units, 4), [2, 1])
    noise = 2 * exact.cost / 27 if sigma is None else 1
    assert result.x == pytest.approx(exact.x, 1e-4)
    assert result.fun == pytest.approx(2 * exact.cost, 1e-5)
    assert result.covariance == pytest.approx(noise * np.linalg.inv(exact.jac.T @ exact.jac), 0.2)
    assert result.std**2 == pytest.approx(result.covariance.diagonal())
    assert result.sigma == pytest.approx(units * np.sqrt(noise) * np.ones(30), 1e-3)
    assert result.curve == pytest.approx(decay(result.x))


def test_the_surrogate_predicts_the_curve_and_the_result_pickles(fitted):
    x = fitted.x + fitted.std
    again = pickle.loads(pickle.dumps(fitted))
    assert again.surrogate.predict([x])[0] == pytest.approx(decay(x), abs=0.01)
    assert np.array_equal(again.samples, fitted.samples)


def test_samples_show_a_curved_ridge_as_a_grid_does():
    def simulate(x):
        return np.exp(-x[0] * x[1] * T)

    observed = simulate([1.2, 1.5]) + 0.02 * NOISE
    samples = calibrate(simulate, [(0.5, 3)] * 2, observed, 0.02, 22, random_state=0).samples
    grid = np.stack(np.meshgrid(*[np.linspace(0.5, 3, 400)] * 2)).reshape(2, -1)
    weights = np.exp(-np.sum((simulate(grid[..., None]) - observed) ** 2, axis=1) / 2 / 0.02**2)
    for feature in (lambda X: X[0], lambda X: X[0] * X[1]):
        exact = np.sqrt(np.cov(feature(grid), aweights=weights))
        assert feature(samples.T).std() == pytest.approx(exact, 0.25)
    assert samples.min() >= 0.5 and samples.max() <= 3


@pytest.mark.filterwarnings("ignore:The best fit is far worse")
def test_samples_are_wide_while_the_model_is_unsure():
    observed = decay([1.3, 2.6])
    few, many = (calibrate(decay, BOX, observed, 1e-3, n, random_state=0) for n in (4, 14))
    assert (few.std > 20 * many.std).all()
    assert (np.abs(few.samples.mean(axis=0) - [1.3, 2.6]) < 3 * few.std).all()


def test_it_looks_elsewhere_after_a_false_minimum():
    def simulate(x):
        return np.sin(x[0] * T)

    result = calibrate(simulate, [(1, 20)], simulate([18.0]), max_evals=30, random_state=0)
    assert result.history["y"][:6].min() > 1 and result.x == pytest.approx([18], abs=1e-4)


def test_a_fit_that_sigma_does_not_allow_is_reported():
    with pytest.warns(UserWarning, match="far worse than sigma"):
        calibrate(decay, BOX, OBSERVED + 0.3 * np.sin(9 * T), SIGMA, 16, random_state=0)


def test_batches_failures_known_constraints_and_log_scales():
    def simulate(x):
        return None if x["rate"] < 0.6 else decay([x["size"], x["rate"]])

    def known(x):
        return x["size"] - 1.8

    bounds = {"size": (1, 5), "rate": Real(0.1, 3, log=True)}
    with ThreadPoolExecutor(1) as pool:
        study = Calibration(bounds, OBSERVED, known_constraints=known, random_state=0)
        for _ in range(5):
            X = study.ask(4)
            study.tell(X, list(map(simulate, X)))
        result = study.run(simulate, 22, executor=pool)
    exact = least_squares(lambda x: np.nan_to_num(decay([1.8, *x]) - OBSERVED), [1]).x
    assert list(result.x.values()) == pytest.approx([1.8, *exact], 1e-3)
    assert result.history["failed"].any()
    assert result.history["size"].max() <= 1.8 >= result.samples[:, 0].max()


def test_integers_and_categories():
    def simulate(x):
        return x["n"] * {"sin": np.sin, "cos": np.cos}[x["wave"]](x["rate"] * T)

    truth = {"n": 4, "wave": "cos", "rate": 1.7}
    bounds = {"n": Integer(1, 6), "wave": Categorical(["sin", "cos"]), "rate": (1, 2)}
    result = calibrate(simulate, bounds, simulate(truth), 0.05, 25, random_state=0)
    assert result.x == truth | {"rate": pytest.approx(1.7, 1e-3)}
    assert np.median(result.samples, axis=0) == pytest.approx([4, 1, 1.7], 0.01)


def test_a_resumed_study_is_the_unbroken_one(tmp_path, fitted):
    for told in (2, 7, 14):
        resumed = calibrate(
            decay, BOX, OBSERVED, SIGMA, told, journal=tmp_path / "j", random_state=0
        )
    assert np.array_equal(points_of(resumed), points_of(fitted))


def test_a_journal_serves_another_measurement_of_the_same_shape(tmp_path):
    calibrate(decay, BOX, OBSERVED, max_evals=4, journal=tmp_path / "j")
    result = Calibration(BOX, np.zeros(30), journal=tmp_path / "j").result()
    assert result.history["y"] == pytest.approx([decay(x) @ decay(x) for x in points_of(result)])
    with pytest.raises(JournalError, match=r"shape \(30,\), and observed has shape \(29,\)"):
        Calibration(BOX, np.zeros(29), journal=tmp_path / "j")
    EGO(BOX, journal=tmp_path / "numbers").run(np.sum, 1)
    with pytest.raises(JournalError, match="no curves"):
        Calibration(BOX, OBSERVED, journal=tmp_path / "numbers")


def test_the_sample_of_version_2_opens(tmp_path):
    shutil.copy(DATA / "journal_v2.jsonl", tmp_path / "j")
    study = Calibration(BOX, [[0, 0, np.nan], [0, 0, 0]], journal=tmp_path / "j")
    result = study.result()
    assert np.array_equal(result.curve, [[0.1, 1 / 3, np.nan], [-2, 1e-300, 0]], equal_nan=True)
    assert result.history["failed"].tolist() == [False, True] and len(study.pending) == 1


def test_a_wrong_curve_is_refused_and_nothing_is_stored(tmp_path):
    with Calibration(BOX, OBSERVED, journal=tmp_path / "j") as study:
        X = study.ask(2)
        with pytest.raises(ValueError, match="has 29 values.*has 30"):
            study.tell(X, [decay(X[0]), decay(X[1])[1:]])
        with pytest.raises(ValueError, match="has 1 values.*has 30"):
            study.tell(X[0], 3.0)
        assert study.result().nfev == 0 and len(study.pending) == 2
    assert "tell" not in [json.loads(line).get("event") for line in (tmp_path / "j").open()]


def test_named_values_are_read_by_name():
    study = Calibration(BOX, {"mass": 1.0, "drag": 5.0}, sigma={"drag": 2.0, "mass": 1.0})
    study.tell([2, 2], pd.Series({"drag": 9.0, "mass": 2.0}))
    assert study.result().fun == 1 + 2**2


@pytest.mark.parametrize(
    ("observed", "sigma", "message"),
    [
        ([np.nan], None, "finite values"),
        ([1j], None, "complex"),
        ([1, 2], 0, "above 0"),
        ([1, 2], [1, 2, 3], "shape"),
    ],
)
def test_bad_measurements(observed, sigma, message):
    with pytest.raises(ValueError, match=message):
        Calibration(BOX, observed, sigma)


@settings(max_examples=10)
@given(st.integers(1, 4), st.integers(1, 12), st.integers(0, 99))
def test_the_model_keeps_lengths_and_has_the_slopes_that_it_says(d, spare, seed):
    rng = np.random.default_rng(seed)
    U, mix = rng.random((d + spare, d)), rng.normal(size=(d, 20))
    model, u = CurveModel(U, np.sin(U @ mix)), rng.random(d)
    assert np.sum(model.residuals(U[:1]) ** 2) == pytest.approx(
        np.sum(np.sin(U[0] @ mix) ** 2), 1e-3
    )
    expected = differences(model.residuals, u[None], 1e-4)[0]
    assert model.with_jacobians(u[None])[1][0] == pytest.approx(expected, abs=1e-4)


def test_plots(fitted):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    fit, left = plot.calibration(fitted, grid=T)
    assert fit.lines[1].get_ydata() == pytest.approx(fitted.curve)
    assert np.nansum(left.lines[0].get_ydata() ** 2) == pytest.approx(fitted.fun)
    pair = plot.parameters(fitted, features=["x1", 0])[1, 0]
    assert np.array_equal(pair.collections[0].get_offsets(), fitted.samples[:, ::-1])
    assert (pair.get_xlabel(), pair.get_ylabel()) == ("x1", "x0")
    pyplot.close("all")


@pytest.mark.parametrize("known", [True, False])
def test_samples_spread_along_a_curved_equality(known):
    def simulate(x):
        return decay(x) if known else {"y": decay(x), "equalities": [x[0] * x[1] - 2.4]}

    product = NonlinearConstraint(np.prod, 2.4, 2.4)
    options = {"known_constraints": product} if known else {"n_equalities": 1}
    result = calibrate(simulate, BOX, OBSERVED, SIGMA, 14, random_state=0, **options)
    exact = least_squares(
        lambda a: np.nan_to_num((decay([*a, 2.4 / a[0]]) - OBSERVED) / SIGMA), [2]
    )
    assert result.std[0] == pytest.approx(1 / np.linalg.norm(exact.jac), 0.2)
    assert result.samples.prod(axis=1) == pytest.approx(2.4, abs=2e-3)


def test_a_noisy_simulation_neither_stalls_nor_narrows_the_samples(rng):
    def two_decays(x):
        return np.exp(-np.outer(T, x[:2])) @ [[1, 1, x[2]], [1, x[2], 1]]

    def simulate(x):
        return two_decays(x) + rng.normal(0, 0.02, (30, 3))

    truth = np.array([0.6, 2.6, 1.4])
    exact = least_squares(lambda x: (two_decays(x) - two_decays(truth)).ravel() / 0.02, truth)
    std = np.sqrt(np.linalg.inv(exact.jac.T @ exact.jac).diagonal())
    result = calibrate(
        simulate, [(0.2, 1.5), (1.5, 5), (1, 3)], two_decays(truth), 0.02, 26, random_state=0
    )
    assert (np.abs(result.samples.mean(axis=0) - truth) < 2 * std).all()
    assert result.std == pytest.approx(std, 0.3)


def test_the_runs_carry_over_to_other_bounds(fitted):
    study = Calibration([(1, 9), (0, 3)], OBSERVED, SIGMA, x0=[8, 2])
    study.tell(points_of(fitted), fitted.curves)
    assert study.result().fun == fitted.fun and study.ask().tolist() == [8, 2]


def test_a_false_fit_is_left_early_and_searched_around_before_it_is_sharpened():
    def simulate(x):
        return np.exp(-(((T - x[0]) / 0.12) ** 2)) + x[1] * T

    observed = simulate([1.7, 0.5]) + 0.01 * NOISE
    result = calibrate(
        simulate, [(0, 2), (0, 1)], observed, None, 18, x0=[0.5, 0.5], random_state=0
    )
    steps = list(result.history["step"])
    assert "sharpening" not in steps[: steps.index("global")]
    assert result.x == pytest.approx([1.7, 0.5], abs=0.01)
