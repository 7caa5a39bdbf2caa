"""The terms that a model selects, against the rule carried out by plain least squares."""

import numpy as np
import pytest
from helpers import cube, wave
from scipy import stats
from scipy.spatial.distance import cdist

import sklearn_surrogates as ss


def misfit(columns, y):
    return np.sum((y - columns @ np.linalg.lstsq(columns, y, rcond=None)[0]) ** 2)


@pytest.mark.parametrize("centres", [6, "forward"])
def test_each_rbf_centre_is_the_one_that_lowers_the_misfit_most(centres, rng):
    X = np.r_[cube(28), [[0, 0], [1, 1]]]
    y = wave(X) + rng.normal(0, 0.05, 30)
    model = ss.RBFRegressor("gaussian", width=0.3, centres=centres).fit(X, y)
    K, chosen = np.exp(-cdist(X, X, "sqeuclidean") / (2 * 0.3**2)), []
    for _ in model.centres_:
        misfits = [misfit(np.c_[np.ones(30), K[:, [*chosen, j]]], y) for j in range(30)]
        chosen.append(int(np.argmin(misfits)))
    assert len(chosen) > 3 and sorted(model.centres_) == sorted(chosen)


def weakly_curved(seed):
    x = np.linspace(-1, 1, 25)
    return x, x + 0.15 * x**2 + 0.2 * x**3 + np.random.default_rng(seed).normal(0, 0.1, 25)


def by_f_test(x, y):
    best = 1
    for degree in (2, 3):
        low, high = (misfit(np.vander(x, k + 1), y) for k in (best, degree))
        added, free = degree - best, len(x) - degree - 1
        if stats.f.sf((low - high) / added / (high / free), added, free) < 0.01:
            best = degree
    return best


def by_leaving_out(x, y):
    def error(degree):
        fits = [np.polyfit(np.delete(x, i), np.delete(y, i), degree) for i in range(len(x))]
        return np.linalg.norm(y - list(map(np.polyval, fits, x)))

    best = 1
    for degree in (2, 3):
        best = degree if error(degree) < 0.98 * error(best) else best
    return best


def test_each_rule_for_the_degree_is_itself_where_the_two_disagree():
    samples, found = [weakly_curved(seed) for seed in range(12)], []
    for rule, reference in [("null_hypothesis", by_f_test), ("cv", by_leaving_out)]:
        model = ss.PolynomialRegressor(rule, max_degree=3)
        found.append([model.fit(x[:, None], y).degree_ for x, y in samples])
        assert found[-1] == [reference(x, y) for x, y in samples]
    assert found[0] != found[1]
