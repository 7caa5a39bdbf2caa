"""Samples and predictions, against closed forms, dense matrices and a Markov chain."""

import tracemalloc
import warnings

import numpy as np
import pytest
from _calibrations import chain, smooth_log_likelihood
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from sklearn_surrogates.optimize import Calibration, Real, calibrate
from sklearn_surrogates.optimize._calibration.density.errors import Errors

T, BOX = np.linspace(0, 1, 24), [(-2, 4), (-2, 4)]
NOISE = np.random.default_rng(1).normal(size=(2, 24))


def line(x):
    return {"near": x[0] + x[1] * T, "far": 100 * (x[0] - x[1] * T[:6]), "later": x[0] + 3 * x[1]}


TRUE = line([1, 1])


def fitted(simulate, observed, sigma=None, **options):
    """The model of a linear simulation is exact, so a few runs and one step are enough."""
    study = Calibration(BOX, observed, sigma, random_state=0, **options)
    X = np.random.default_rng(0).uniform(0.9, 1.1, (6, 2))
    study.tell(X, list(map(simulate, X)))
    study.tell(x := study.ask(), simulate(x))
    return study.result()


def assert_alike(samples, exact):
    assert (np.abs(samples.mean(axis=0) - exact.mean(axis=0)) < 0.15 * exact.std(axis=0)).all()
    assert samples.std(axis=0) == pytest.approx(exact.std(axis=0), 0.12)


def test_an_estimated_sigma_gives_the_intervals_of_linear_regression():
    t = np.arange(7.0)
    observed = np.where(t == 6, np.nan, 1 + t + 0.1 * NOISE[0, :7])
    result = fitted(lambda x: {"y": x[0] + x[1] * t, "slope": x[1]}, {"y": observed})
    F = np.c_[np.ones(7), t]
    beta, (squares,), *_ = np.linalg.lstsq(F[:6], observed[:6], rcond=None)
    inverse, half = np.linalg.inv(F[:6].T @ F[:6]), stats.t(4).ppf(0.975) * np.sqrt(squares / 4)
    slope, new = result.predictions["slope"], result.predictions["y"]
    assert (slope.upper - slope.lower) / 2 == pytest.approx(half * inverse[1, 1] ** 0.5, 0.12)
    exact = half * np.sqrt(1 + ((F @ inverse) * F).sum(axis=1))
    assert (new.upper - new.lower) / 2 == pytest.approx(exact, 0.12)
    assert new.mean == pytest.approx(F @ beta, abs=0.1 * half)


def student(r, scale):
    return stats.t.logpdf(r, 4, scale=scale).sum(axis=-1)


WILD, WAVE = 3.0 * np.isin(range(24), [3, 20, 22]), 0.3 * np.sin(9 * T)
CASES = {
    "sigmas": (0, None, {}, lambda r: -12 * np.log((r**2).sum(axis=1))),
    "student": (WILD, 0.1, {"errors": "student"}, lambda r: student(r, 0.1)),
    "smooth": (WAVE, None, {"discrepancy": {"near": T}}, smooth_log_likelihood(T, None)),
}


@pytest.mark.parametrize("case", CASES)
def test_samples_are_those_of_a_markov_chain(case):
    fault, sigma, options, likelihood = CASES[case]
    observed = {
        "near": TRUE["near"] + fault + 0.1 * NOISE[0],
        "far": TRUE["far"] + 9 * NOISE[1, :6],
    }
    prior = stats.norm(1.2, 0.15)
    result = fitted(line, observed, {"near": sigma, "far": None}, priors=[None, prior], **options)

    def density(X):
        near, far = (line(X.T[:, :, None])[name] - observed[name] for name in observed)
        far = student(far[:, None], SCALES).max(axis=1) if sigma else -3 * np.log((far**2).sum(1))
        return likelihood(near) + far - ((X[:, 1] - 1.2) / 0.15) ** 2 / 2

    SCALES = np.geomspace(2, 60, 30)[:, None]
    assert_alike(result.samples, chain(density, BOX, [1, 1], np.random.default_rng(0), 100, 400))


def test_a_prior_is_in_the_units_of_a_logarithmic_parameter_and_cut_to_its_bounds():
    study = Calibration(
        {"k": Real(1, 100, log=True)}, [0.0], 1, priors={"k": stats.expon(0, 5)}, random_state=0
    )
    result = study.run(lambda x: [0.0], 2)
    assert_alike(result.samples, 1 + stats.expon(0, 5).ppf(np.linspace(0, 1, 2001)[:-1, None]))


@settings(max_examples=10)
@given(st.sampled_from([9, 200]), st.floats(0, 20), st.booleans(), st.integers(0, 99))
def test_the_score_of_a_discrepancy_is_that_of_dense_matrices(m, size, is_known, seed):
    rng, t = np.random.default_rng(seed), np.linspace(0, 1, m)
    R = size * np.sin([[7], [3]] * t) + rng.normal(size=(2, m))
    errors = Errors(m, is_known, False, 0.0, smooth=(t[:, None], np.ones((m, 1))))
    exact = -2 * smooth_log_likelihood(t, 1.0 if is_known else None)(R)
    first, second = map(errors.fit, R)
    assert first.score - second.score == pytest.approx(exact[0] - exact[1], abs=0.3)
    # The weighted squares lie above the score, so a step that lowers them lowers it.
    before, after = (first.whiten(R) ** 2).sum(axis=1)
    assert after - before > second.score - first.score - 1e-6


def test_intervals_hold_the_truth_beside_a_smooth_misfit_only_with_a_discrepancy():
    rng, inside = np.random.default_rng(0), {True: [], False: []}
    for _ in range(3):
        wave = 0.3 * np.sin(rng.uniform(5, 9) * T + rng.uniform(0, 7))
        observed = TRUE["near"] + wave + rng.normal(0, 0.03, 24)
        for t in (T, None):
            with warnings.catch_warnings(action="ignore"):
                result = fitted(lambda x: line(x)["near"], observed, 0.03, discrepancy=t)
                inside[t is T] += list(np.abs(result.samples.mean(axis=0) - 1) < 2 * result.std)
    assert np.mean(inside[True]) >= 0.9 and np.mean(inside[False]) <= 0.5


@pytest.mark.parametrize("errors", ["normal", "student"])
def test_the_band_follows_each_column_s_discrepancy_and_widens_in_a_gap(errors):
    exact = np.c_[TRUE["near"] + WAVE, TRUE["near"] - WAVE]
    observed = exact + 0.02 * NOISE.T + (errors == "student") * WILD[:, None]
    observed[9:14, 0] = np.nan
    result = fitted(
        lambda x: np.c_[line(x)["near"], line(x)["near"]], observed, discrepancy=T, errors=errors
    )
    band = result.predictions["y"]
    assert np.abs(band.mean - exact).max() < 0.08
    assert np.mean((band.lower < exact) & (exact < band.upper)) > 0.95
    widths = (band.upper - band.lower)[11]
    assert 0.05 < widths[1] < 0.16 and widths[0] > 1.2 * widths[1]
    assert result.sigma[0, 0] == pytest.approx(0.02, 0.35)


def test_a_long_curve_needs_no_square_matrix():
    t = np.linspace(0, 1, 20_000)
    observed = 1 + t + 0.3 * np.sin(9 * t) + np.random.default_rng(0).normal(0, 0.1, len(t))
    tracemalloc.start()
    result = fitted(lambda x: x[0] + x[1] * t, observed, 0.1, discrepancy=t)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.05 * 8 * len(t) ** 2 and (np.abs(result.x - 1) < 2 * result.std).all()


def test_only_correlated_residuals_draw_the_advice_of_a_discrepancy():
    observed = {"near": TRUE["near"] + WAVE + 0.03 * NOISE[0], "far": TRUE["far"] + NOISE[1, :6]}
    with pytest.warns(UserWarning, match=r"of 'near' are correlated.*discrepancy=\{'near': t\}"):
        fitted(line, observed).get("std")
    with warnings.catch_warnings(action="error"):
        for noise in (0, 0.03 * NOISE[0]):
            calibrate(
                lambda x: np.exp(x[0] * T), [(0, 3)], np.exp(T) + noise, None, 9, random_state=0
            ).get("std")


def test_a_prediction_that_the_runs_leave_open_has_a_wide_band():
    def simulate(x):
        return {"seen": x[0] + x[1] * T, "rough": np.sin(90 * x[0] - 70 * x[1])}

    band = fitted(simulate, {"seen": TRUE["near"] + 0.1 * NOISE[0]}, 0.1).predictions["rough"]
    assert band.upper - band.lower > 1.5  # of a range of 2


def test_a_band_is_open_until_each_parameter_has_been_varied():
    observed = {"near": TRUE["near"]}
    with warnings.catch_warnings(action="ignore"):
        band = calibrate(line, BOX, observed, 0.1, 2, random_state=0).predictions["later"]
    assert (band.lower, band.upper) == (-np.inf, np.inf)
    band = calibrate(line, [(1, 1)] * 2, observed, 0.1, 1).predictions["near"]
    assert band.upper - TRUE["near"] == pytest.approx(0.196, 0.01)


def test_samples_surround_the_best_fit_in_a_thin_curved_valley():
    def simulate(x):
        return np.array([(x[1] - x[0] ** 2) / 2e-5, (x[0] - 1) / 0.1])

    study = Calibration([(0, 2), (0, 3)], [0, 0], 1, random_state=0)
    a = np.random.default_rng(0).uniform(0.6, 1.4, 25)
    X = np.c_[np.r_[1, a], np.r_[1, a**2 + 0.01 * np.sin(99 * a)]]
    study.tell(X, list(map(simulate, X)))
    samples = study.result().samples
    # Particles that cannot travel along the valley stay in a few clumps.
    assert stats.kstest(samples[:, 0], stats.norm(1, 0.1).cdf).statistic < 0.04
    assert_alike(samples[:, :1], stats.norm(1, 0.1).ppf(np.linspace(0, 1, 2001)[1:-1, None]))


def test_the_time_of_a_step_is_known_to_the_gap_between_two_readings():
    t = np.linspace(0, 10, 21)
    observed = 2 * (t > 6.2) + 0.1 * NOISE[0, :21]
    result = calibrate(lambda x: 2.0 * (t > x[0]), [(2, 9)], observed, 0.1, 16, random_state=0)
    assert np.quantile(result.samples, [0.02, 0.98]) == pytest.approx([6, 6.5], abs=0.12)


def test_curves_that_end_early_lead_to_the_few_that_do_not():
    def discharge(x):
        volts = 4 - 0.5 * x[0] - 0.4 * T / x[1] - 0.5 * (T / x[1]) ** 6
        return np.where(volts < 2.58, np.nan, volts)

    observed = discharge([1, 1]) + 0.004 * NOISE[0]
    result = calibrate(discharge, [(0.8, 3), (0.3, 1.02)], observed, 0.004, 14, random_state=0)
    assert result.history["failed"][:3].all() and "lacks" in result.history["cause"][0]
    assert result.history["step"][3] == "local"
    assert result.x == pytest.approx([1, 1], abs=0.01)
