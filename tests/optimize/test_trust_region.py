"""Each method's rule for the radius, against that rule written out."""

import numpy as np
import pytest

from sklearn_surrogates.optimize import TRMUMS, TrustRegion
from sklearn_surrogates.optimize._calibration import search as calibration
from sklearn_surrogates.optimize._strategies.kriging_gradient import local_search
from sklearn_surrogates.optimize._study import plain
from sklearn_surrogates.optimize._trust_region import REJECTED, TrustRegionState


def forrester(radius, ratio, length):
    return min(max(length, radius / 4) * (0.5 if ratio < 0.1 else 2 if ratio > 0.75 else 1), 1)


def gano(radius, ratio, length):
    if ratio <= 0.25:
        return radius / 4
    if ratio > 1.25:
        return max(radius / 4, length)
    return min(3 * radius, 1) if ratio >= 0.75 and length > 0.99 * radius else radius


def gauss_newton(radius, ratio, length):
    if ratio > 0.7:
        return min(max(radius, 2 * length), 0.5)
    return max(min(length, radius), 0.7 * radius) if ratio > 0.1 else radius / 2


def default(radius, ratio, length):
    if ratio == REJECTED:
        return 0.6 * np.sqrt(radius * max(length, radius / 10))
    return min(max(2 * length if ratio > 0.5 else length, radius / 2), 0.5)


@pytest.mark.parametrize(
    ("rule", "formula"),
    [
        (TrustRegion._rule, forrester),
        (TRMUMS._rule, gano),
        (calibration._RULE, gauss_newton),
        (local_search._RULE, default),
    ],
)
@pytest.mark.parametrize("radius", [1e-3, 0.4])
def test_the_radius_follows_the_rule_of_the_method(rule, formula, radius):
    for ratio in [REJECTED, -1, 0.1, 0.2, 0.25, 0.5, 0.6, 0.7, 0.75, 1, 1.25, 2, np.inf]:
        for length in radius * np.array([0, 0.05, 0.2, 0.4, 0.8, 1, 1.5]):
            region = TrustRegionState(centre=0, radius=radius)
            region.update(ratio, length, rule)
            assert region.radius == pytest.approx(formula(radius, ratio, length), rel=1e-12)


def test_a_region_between_searches_comes_back_from_the_journal():
    region = calibration.Search(centre=3, seen=5)
    region.finish()
    assert calibration.Search.read(plain(region)) == region and region.finished == [3]
