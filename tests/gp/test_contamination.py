"""The contamination model behind every outlier screen."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from sklearn_surrogates._gp.robust.contamination import (
    HeldOut,
    outlier_probability,
    readmit,
    suspects,
)

LINE = np.linspace(0, 1, 40)


@pytest.mark.parametrize(("n", "degrees"), [(15, 5), (90, 10)])
def test_the_probability_is_bayes_rule(n, degrees, rng):
    y, residuals = rng.normal(size=n), np.linspace(-2, 2, 21)
    spread = stats.median_abs_deviation(y, scale="normal")
    wrong = 0.02 * stats.cauchy.pdf(residuals, scale=spread)
    sound = 0.98 * stats.t.pdf(residuals, degrees, scale=0.1)
    found = outlier_probability(residuals, np.full(21, 0.1), y)
    assert found == pytest.approx(wrong / (wrong + sound), rel=1e-3)


@pytest.mark.parametrize("scale", [0, 1e-9, 1, 1e30])
def test_at_any_scale_an_exact_row_is_sound_and_a_huge_residual_is_not(scale):
    exact, huge = outlier_probability(np.array([0, 1e200]), np.full(2, scale), LINE)
    assert exact < 0.02 and huge > 0.99


def quadratic_fit(y, kept):
    """By refitting without each row."""
    others = [kept & (np.arange(40) != i) for i in range(40)]
    fits = [np.polyval(np.polyfit(LINE[rows], y[rows], 2), x) for rows, x in zip(others, LINE)]
    residuals = y - fits
    return HeldOut(LINE[:, None], y, residuals, np.full(40, residuals[kept].std()), kept)


def screened(y, set_aside):
    refit = partial(quadratic_fit, y)
    held = readmit(refit(~np.isin(np.arange(40), set_aside)), refit)
    return [] if held is None else np.flatnonzero(~held.kept).tolist()


@pytest.fixture
def y(rng):
    return LINE**2 + rng.normal(0, 0.001, 40)


def test_sound_suspects_come_back_and_a_huge_outlier_masks_no_other(y):
    assert screened(y, [3, 9, 20, 30]) == []
    y[[9, 30]] += [1e9, -0.5]
    assert screened(y, [3, 9, 20, 30]) == [9, 30]


def test_a_residual_that_neighbours_share_is_a_peak(y):
    y[20] += 1
    assert screened(y, [20]) == [20]
    y[[18, 19, 21, 22]] += [0.05, 0.1, 0.1, 0.05]
    assert screened(y, [20]) == []


def test_at_most_a_quarter_of_the_rows_are_suspects(rng):
    residuals = rng.uniform(-0.1, 0.1, 40)
    assert not suspects(residuals, 1.0, LINE).any()
    residuals[:15] = 100 + np.arange(15)
    assert np.flatnonzero(suspects(residuals, 1.0, LINE)).tolist() == list(range(5, 15))
