"""`predict_interval`, on every regressor and through the wrappers."""

import numpy as np
import pytest
from helpers import REGRESSORS, cube, seeded, wave
from scipy.stats import norm
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_surrogates as ss

X, Z = cube(10), cube(7, seed=1) * 1.5
GROWTH = np.exp(2 * wave(X))


def logarithmic():
    return ss.Kriging("matern52", output_warp="log")


@pytest.mark.parametrize("cls", REGRESSORS)
def test_the_interval_of_one_sigma_is_about_two_std_wide(cls):
    X = cube(24)  # with fewer rows Kriging averages models, and its tails are not normal
    model = seeded(cls).fit(X, np.c_[wave(X), np.exp(X[:, 0] + X[:, 1])])
    mean, std = model.predict(Z, return_std=True)
    lower, upper = model.predict_interval(Z, confidence=1 - 2 * norm.cdf(-1))
    assert (upper - lower) / 2 == pytest.approx(std, rel=0.05)
    wide = model.predict_interval(Z)
    assert (np.diff([wide[0], lower, mean, upper, wide[1]], axis=0) >= 0).all()


def test_the_ends_are_the_quantiles_of_the_samples_under_a_warp():
    model = logarithmic().fit(X, GROWTH)
    quantiles = np.quantile(model.sample_y(Z, 100_000), [0.05, 0.95], axis=1)
    assert np.array(model.predict_interval(Z, 0.9)) == pytest.approx(quantiles, rel=0.05)


@pytest.mark.parametrize(
    ("wrapper", "sign"),
    [
        (ss.SurrogateEnsemble([make_pipeline(StandardScaler(), logarithmic())]), 1),
        (ss.ScaledSurrogate(correction=logarithmic()), 1),
        (
            ss.ScaledSurrogate(
                lambda X: -np.ones(len(X)), scaling="multiplicative", correction=logarithmic()
            ),
            -1,
        ),
    ],
)
def test_a_wrapper_keeps_the_skew_of_its_part(wrapper, sign):
    def skew(model):
        (lower, upper), mean = model.predict_interval(Z), model.predict(Z)
        return np.log((upper - mean) / (mean - lower))

    expected = sign * skew(logarithmic().fit(X, GROWTH))
    assert skew(wrapper.fit(X, sign * GROWTH)) == pytest.approx(expected, rel=0.01)


def test_the_interval_of_a_warped_field_is_skewed():
    model = ss.FieldSurrogate().fit(X, GROWTH[:, None] ** np.linspace(1, 3, 20))
    (lower, upper), mean = model.predict_interval(Z), model.predict(Z)
    assert (upper - mean).sum() > 1.1 * (mean - lower).sum()


def test_a_study_with_named_variables_gives_intervals_at_its_points():
    result = ss.optimize.EGO({"a": (0, 1)}, random_state=0).run(lambda x: np.sin(9 * x["a"]), 4)
    expected = result.surrogate[-1].predict_interval([[0.3]], 0.8)
    assert result.surrogate.predict_interval([{"a": 0.3}], 0.8) == expected


@pytest.mark.parametrize("confidence", [0, 1, 95, np.nan, "0.9", None, True])
def test_a_confidence_that_is_no_probability_is_refused(confidence):
    with pytest.raises(ValueError, match=r"such as 0\.95"):
        ss.PolynomialRegressor().fit(X, GROWTH).predict_interval(Z, confidence)
