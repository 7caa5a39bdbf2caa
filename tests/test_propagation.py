"""Scatter and failure probabilities against closed forms."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

from sklearn_surrogates import FieldSurrogate, Kriging, plot
from sklearn_surrogates.inspection import propagate, sobol_indices
from sklearn_surrogates.optimize import AdaptiveSampling
from sklearn_surrogates.sampling import latin_hypercube

NORMAL = stats.norm()
X = latin_hypercube(24, [(-5, 5)] * 2, random_state=0)
FRAME = pd.DataFrame(X, columns=["load", "gap"])


def exact(function, d):
    """A foreign Pipeline that is `function`."""
    points = np.random.default_rng(0).normal(0, 4, (200, d))
    steps = FunctionTransformer(lambda A: function(A)[:, None]), LinearRegression()
    return make_pipeline(*steps).fit(points, function(points))


def holds(found, truth):
    return found.probability_interval[0] <= truth <= found.probability_interval[1]


def test_a_product_of_lognormals():
    points = np.exp(X)
    model = make_pipeline(
        FunctionTransformer(np.log),
        TransformedTargetRegressor(LinearRegression(), func=np.log, inverse_func=np.exp),
    ).fit(points, points.prod(axis=1))
    found, distribution = (
        propagate(model, [stats.lognorm(0.3), stats.lognorm(0.4)], 4),
        stats.lognorm(0.5),
    )
    assert (found.mean, found.std) == pytest.approx(
        (distribution.mean(), distribution.std()), rel=3e-3
    )
    assert found.quantile([0.05, 0.99]) == pytest.approx(distribution.ppf([0.05, 0.99]), rel=5e-3)
    assert found.probability == pytest.approx(distribution.sf(4), rel=0.02) and holds(
        found, distribution.sf(4)
    )
    assert not found.has_model_error


@pytest.mark.parametrize(
    ("function", "d", "threshold", "truth"),
    [
        (lambda A: A.sum(axis=1) / 4, 16, 4.75, NORMAL.sf(4.75)),
        (lambda A: np.abs(A[:, 0]), 3, 4.9, 2 * NORMAL.sf(4.9)),
        (lambda A: (A**2).sum(axis=1), 4, 33, stats.chi2.sf(33, 4)),
        (lambda A: 1.0 * (A[:, 0] > 4.5), 2, 0.5, NORMAL.sf(4.5)),
    ],
    ids=["plane", "two parts", "sphere", "plateau"],
)
def test_events_of_one_in_a_million(function, d, threshold, truth):
    found = propagate(exact(function, d), [NORMAL] * d, threshold)
    assert found.probability == pytest.approx(truth, rel=0.05) and holds(found, truth)
    assert found.probability_interval[1] < 1.3 * found.probability_interval[0]


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.floats(-4.5, 4.5), st.integers(0, 99))
def test_either_side_of_any_threshold(threshold, seed):
    model = exact(lambda A: 0.6 * A[:, 0] - 0.8 * A[:, 1], 2)
    found = propagate(model, [NORMAL] * 2, threshold, random_state=seed, n_samples=8192)
    rarer = min(found.probability, 1 - found.probability)
    assert rarer == pytest.approx(NORMAL.sf(abs(threshold)), rel=0.06)
    assert holds(found, NORMAL.sf(threshold))


def test_no_failing_sample_gives_a_bound():
    found = propagate(exact(lambda A: np.tanh(A[:, 0]), 1), [NORMAL], 2)
    assert found.probability == 0 < found.probability_interval[1] < 1e-6
    assert "< 1e-09" in repr(found)


def test_the_interval_follows_the_error_of_the_model():
    def function(A):
        return A[:, 0] + np.sin(A[:, 1])

    angles = NORMAL.ppf((np.arange(4000) + 0.5) / 4000)
    truth, widths = NORMAL.sf(3 - np.sin(angles)).mean(), []
    for n in (12, 40):
        points = latin_hypercube(n, [(-4.5, 4.5)] * 2, random_state=0)
        found = propagate(Kriging().fit(points, function(points)), [NORMAL] * 2, 3, n_samples=4096)
        assert holds(found, truth) and found.has_model_error
        widths.append(np.ptp(found.probability_interval))
    assert widths[0] > 5 * widths[1]


def test_noise_does_not_count_as_an_error_of_the_model(rng):
    points = rng.uniform(-4, 4, (200, 1))
    model = Kriging().fit(points, points[:, 0] + rng.normal(0, 0.5, 200))
    found = propagate(model, [NORMAL], 2, n_samples=4096)
    assert holds(found, NORMAL.sf(2)) and found.probability_interval[1] < NORMAL.sf(1.6)


@pytest.mark.parametrize(
    "model", [Kriging(), LinearRegression(), make_pipeline(StandardScaler(), Kriging())]
)
def test_distributions_by_name_in_any_order(model):
    model.fit(FRAME, 3 * X[:, 0] + X[:, 1])
    distributions = {"gap": stats.Normal(mu=1, sigma=0.4), "load": stats.uniform(0, 2)}
    with warnings.catch_warnings(action="error"):
        found = pickle.loads(pickle.dumps(propagate(model, distributions, n_samples=2048)))
        indices = sobol_indices(model, distributions=distributions)
    assert (found.mean, found.std**2) == pytest.approx((4, 3.16), rel=0.01)
    assert found.probability is None
    assert indices.first_order == pytest.approx([3 / 3.16, 0.16 / 3.16], abs=0.01)


def test_one_output_or_the_largest():
    model, distributions = (
        FieldSurrogate().fit(X, X @ [[1, 0, -1], [0, 1, 0]]),
        [NORMAL, stats.norm(-3, 0.1)],
    )
    assert propagate(model, distributions, output=1, n_samples=512).mean == pytest.approx(
        -3, abs=0.01
    )
    found = propagate(model, distributions, 3, output="max", n_samples=4096)
    assert found.probability == pytest.approx(2 * NORMAL.sf(3), rel=0.05)


@pytest.mark.parametrize(
    ("model", "given"),
    [
        (Kriging(), None),
        (make_pipeline(StandardScaler(), Kriging()), None),
        (LinearRegression(), X),
    ],
)
def test_weight_outside_the_data_draws_a_warning(model, given):
    model.fit(X, X[:, 0])
    with pytest.warns(UserWarning, match="the inputs lies outside the training data"):
        propagate(model, [stats.norm(0, 6), NORMAL], X=given, n_samples=256)
    with pytest.warns(UserWarning, match="the rare event lies outside"):
        propagate(model, [stats.norm(0, 2), NORMAL], 8, X=given, n_samples=256)


@pytest.mark.parametrize(
    ("distributions", "options", "message"),
    [
        ([NORMAL], {}, "1 entries for 2 inputs"),
        (NORMAL, {}, "for each input"),
        ({"load": NORMAL, "gpa": NORMAL}, {}, r"names \['gpa'\]"),
        ({"load": NORMAL}, {}, r"lacks \['gap'\]"),
        ([NORMAL, stats.norm], {}, "gap must be a frozen.*Call it"),
        ([NORMAL, (0, 1)], {}, "gap must be a frozen"),
        ([NORMAL, stats.norm(0, -1)], {}, "valid parameters"),
        ([NORMAL] * 2, {"threshold": np.nan}, "threshold must be"),
        ([NORMAL] * 2, {"output": 1}, "index below 1"),
    ],
)
def test_bad_input(distributions, options, message):
    with pytest.raises(ValueError, match=message):
        propagate(LinearRegression().fit(FRAME, X[:, 0]), distributions, **options)


def test_the_plot_is_a_density_with_the_threshold():
    ax = plot.distribution(propagate(exact(lambda A: A[:, 0], 1), [NORMAL], 2))
    heights, edges, _ = ax.patches[0].get_data()
    assert heights == pytest.approx(NORMAL.pdf((edges[1:] + edges[:-1]) / 2), abs=0.003)
    assert ax.lines[0].get_xdata() == [2, 2] and "0.022" in ax.lines[0].get_label()


def test_a_field_warns_until_its_output_is_chosen_and_outputs_have_names():
    X, distributions = latin_hypercube(12, [(0, 1)], random_state=0), [stats.uniform()]
    Y = pd.DataFrame(X * [1, 2, 3], columns=["root", "middle", "tip"])
    field = FieldSurrogate().fit(X, Y)
    with pytest.warns(UserWarning, match="first value of the field alone"):
        assert propagate(field, distributions).mean == pytest.approx(0.5, rel=1e-3)
    with warnings.catch_warnings(action="error"):
        means = [propagate(field, distributions, output=k).mean for k in (0, "middle", "max")]
    assert means == pytest.approx([0.5, 1, 1.5], rel=1e-3)
    assert propagate(field, distributions, output="tip").output_name == "tip"


def test_a_result_for_a_model_distributions_for_x_and_a_number_for_a_distribution_are_named():
    result = AdaptiveSampling([(0, 1), (0, 1)], random_state=0).run(np.sum, 10)
    with pytest.raises(ValueError, match="pass its surrogate"):
        propagate(result, [stats.uniform()] * 2)
    with pytest.raises(ValueError, match="distributions="):
        sobol_indices(result.surrogate, [stats.uniform()] * 2)
    with pytest.raises(ValueError, match=r"values=\(\[0.25\], \[1\]\)"):
        propagate(result.surrogate, [stats.uniform(), 0.25])
    held = [stats.uniform(), stats.rv_discrete(values=([0.25], [1]))()]
    assert propagate(result.surrogate, held).mean == pytest.approx(0.75, rel=1e-3)
