"""Single steps of the trust regions, against the corrected model written out on a grid."""

import numpy as np
import pytest
from optimizers import fixed, make

from sklearn_surrogates.optimize import TRMUMS, TrustRegion

REGION = np.linspace(0.2, 0.8, 6001)


def cheap(x):
    return 1.6 + np.sin(11 * x)


def dear(x):
    return cheap(x + 0.02) * (1 + 2 * x) + np.cos(5 * x)


def one_step(cls, x, **options):
    """The first step from 0.5 after runs at `x`, and its trust ratio."""
    optimizer = make(cls, [(0, 1)], x0=[0.5], radius=0.3, surrogate=fixed(0.3), **options)
    optimizer.tell(x[:, None], dear(x))
    step = optimizer.ask()[0]
    optimizer.tell([step], dear(step))
    return step, optimizer.result().history["trust_ratio"][-1]


def assert_step_follows(model, step, ratio):
    assert step == pytest.approx(REGION[model.argmin()], abs=1e-3)
    assert ratio == pytest.approx((dear(0.5) - dear(step)) / (dear(0.5) - model.min()), rel=5e-3)


@pytest.mark.parametrize("scaling", ["additive", "multiplicative"])
@pytest.mark.parametrize(
    ("correction", "n"), [("first_order", 2), ("second_order", 3), ("kriging", 3)]
)
def test_trmums_steps_to_the_minimum_of_the_corrected_cheap_model(scaling, correction, n):
    x = np.array([0.5, 0.68, 0.27])[:n]
    take, apply = (np.subtract, np.add) if scaling == "additive" else (np.divide, np.multiply)
    at_runs = take(dear(x), cheap(x))
    if correction == "kriging":
        between = fixed(0.3).fit(x[:, None], at_runs).predict(REGION[:, None])
    else:
        between = np.polyval(np.polyfit(x, at_runs, n - 1), REGION)
    options = {"low_fidelity": lambda v: cheap(v[0]), "scaling": scaling, "correction": correction}
    assert_step_follows(apply(cheap(REGION), between), *one_step(TRMUMS, x, **options))


def test_the_plain_region_steps_to_the_minimum_of_the_surrogate():
    x = np.array([0.5, 0.68, 0.27])
    model = fixed(0.3).fit(x[:, None], dear(x)).predict(REGION[:, None])
    assert_step_follows(model, *one_step(TrustRegion, x))


@pytest.mark.parametrize(
    ("cls", "ratio", "factor"),
    [
        *[(TrustRegion, *case) for case in [(-1, 0.5), (0.05, 0.5), (0.15, 1), (0.7, 1), (0.8, 2)]],
        *[(TRMUMS, *case) for case in [(-1, 0.25), (0.2, 0.25), (0.3, 1), (0.8, 3), (1.3, 1)]],
    ],
)
def test_the_ratio_sets_the_next_radius_and_only_a_gain_moves_the_centre(cls, ratio, factor):
    # One run with its gradient makes the model a line, so the step's predicted gain is the radius.
    optimizer = make(cls, [(0, 1)], x0=[0.2], radius=0.1, surrogate=fixed(0.3))
    optimizer.tell([0.2], 0.0, gradients=[-1])
    assert (x := optimizer.ask()) == pytest.approx([0.3])
    optimizer.tell(x, -0.1 * ratio, gradients=[-1])
    optimizer.tell(x := optimizer.ask(), 0.0, gradients=[-1])
    history = optimizer.result().history
    assert history["trust_ratio"][1] == pytest.approx(ratio)
    assert history["trust_radius"][1:] == pytest.approx([0.1, 0.1 * factor])
    assert 0 < x[0] - (0.3 if ratio > 0 else 0.2) <= 0.1 * factor + 1e-9
