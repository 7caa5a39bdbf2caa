"""Sobol indices and Shapley effects against closed forms."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import sklearn_surrogates as ss
from sklearn_surrogates import plot
from sklearn_surrogates.inspection import propagate, shapley_effects, sobol_indices
from sklearn_surrogates.inspection._probe import Probe
from sklearn_surrogates.optimize import AdaptiveSampling, Integer, Ordinal
from sklearn_surrogates.sampling import Joint, latin_hypercube

NORMALS = {name: stats.norm() for name in "abc"}
LINKED = Joint(NORMALS, {("a", "c"): 0.5})


class Formula:
    def __init__(self, function):
        self.function = function

    def predict(self, X):
        return self.function(*np.transpose(X))


class Unsure(Formula):
    def predict(self, X, return_std=False):
        mean = super().predict(X)
        return (mean, np.full(mean.shape, 0.3)) if return_std else mean


def holds(intervals, truth):
    return np.all((intervals[..., 0] <= np.add(truth, 1e-9)) & (truth <= intervals[..., 1] + 1e-9))


def test_each_order_and_its_interval():
    model = Formula(lambda a, b, c: 1e6 + a + 2 * b * c + b + a * b * c)
    found = sobol_indices(model, distributions=Joint(NORMALS), second_order=True, n_samples=2**15)
    pairs = [[0, 0, 0], [0, 0, 4], [0, 4, 0]]
    for key, parts in {"first": [1, 1, 0], "total": [2, 6, 5], "second": pairs}.items():
        intervals = found[f"{key}_order_interval"]
        assert found[f"{key}_order"] == pytest.approx(np.divide(parts, 7), abs=0.015)
        assert holds(intervals, np.divide(parts, 7)) and np.ptp(intervals, axis=-1).max() < 0.08


def test_the_intervals_hold_a_truth_that_is_within_the_models_std():
    inputs = [stats.uniform(-(3**0.5), 2 * 3**0.5)] * 3
    model, truth = Unsure(lambda a, b, c: a + b), np.array([1.3**2, 1, 0]) / (1.3**2 + 1)
    found = sobol_indices(model, distributions=inputs)
    assert holds(found.first_order_interval, truth) and holds(found.total_order_interval, truth)
    assert holds(shapley_effects(model, inputs, n_samples=1024).effects_interval, truth)
    assert 0.02 < found.total_order_interval[2, 1] < 0.3  # c might add 0.3 ** 2 to a variance of 2
    sure = sobol_indices(Formula(model.function), distributions=inputs)
    assert np.ptp(sure.total_order_interval, axis=1).max() < 0.02


def test_correlated_inputs_need_a_group():
    model = Formula(lambda a, b, c: a + b + c)
    with pytest.raises(ValueError, match="a and c are correlated.*shapley_effects"):
        sobol_indices(model, distributions=LINKED, groups={"ab": ["a", "b"]})
    found = sobol_indices(model, distributions=LINKED, groups={"load": ["c", 0]})
    assert found.feature_names == ["load", "b"]
    assert found.first_order == pytest.approx([0.75, 0.25], abs=0.005)


def test_a_correlation_that_a_table_has_by_chance_needs_no_group(rng):
    inputs = Joint.from_samples(rng.normal(size=(2000, 2)))
    found = sobol_indices(Formula(lambda a, b: a + 2 * b), distributions=inputs)
    assert found.total_order == pytest.approx([0.2, 0.8], abs=0.03)


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (["a"], "must be a dict"),
        ({"g": "ab"}, "list of inputs"),
        ({"g": []}, "list of inputs"),
        ({"g": ["z"]}, "'z', which is not one"),
        ({"g": ["a"], "h": ["a", "b"]}, "a is in both"),
        ({"c": ["a", "b"]}, "name of an input"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(ValueError, match=message):
        sobol_indices(Formula(lambda a, b, c: a), distributions=Joint(NORMALS), groups=groups)


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 10**6))
def test_shapley_effects_of_a_plane_are_those_of_every_order_of_learning(seed):
    rng = np.random.default_rng(seed)
    slopes, correlation = rng.normal(size=4), np.corrcoef(rng.normal(size=(4, 7)))
    covariances, exact = correlation @ slopes, np.zeros(4)
    for order in map(list, permutations(range(4))):
        factor = np.linalg.cholesky(correlation[np.ix_(order, order)])
        exact[order] += np.linalg.solve(factor, covariances[order]) ** 2
    inputs = Joint([stats.norm()] * 4, correlation)
    found = shapley_effects(Formula(lambda *X: slopes @ X), inputs, n_samples=4096)
    assert found.effects == pytest.approx(exact / exact.sum(), abs=0.015)
    assert found.effects.sum() == pytest.approx(1)


def test_shapley_effects_halve_an_interaction_and_a_copy():
    found = shapley_effects(Formula(lambda a, b, c: a + a * b), Joint(NORMALS))
    assert found.effects == pytest.approx([0.75, 0.25, 0], abs=0.02)
    assert holds(found.effects_interval, [0.75, 0.25, 0])
    copies = shapley_effects(Formula(lambda a, b, c: a), Joint(NORMALS, {("a", "b"): 1}))
    assert copies.effects == pytest.approx([0.5, 0.5, 0], abs=0.01)


def test_every_output_and_all_together():
    model = Unsure(lambda a, b, c: np.c_[a, a + 2 * b, 0 * a + 0.1])
    found = sobol_indices(model, distributions=Joint(NORMALS), output="all", second_order=True)
    shares = np.array([[1, 0, 0], [0.2, 0.8, 0], [0, 0, 0]])
    assert found.total_order == pytest.approx(shares, abs=0.005)
    assert found.second_order_interval.shape == (3, 3, 3, 2)
    assert found.overall.first_order == pytest.approx([2 / 6, 4 / 6, 0], abs=0.005)
    effects = shapley_effects(model, Joint(NORMALS), output="all", n_samples=2048).effects
    assert effects == pytest.approx(shares, abs=0.02)
    with pytest.raises(ValueError, match="output must be"):
        propagate(model, Joint(NORMALS), output="all")


@pytest.mark.parametrize("method", [propagate, sobol_indices, shapley_effects])
def test_a_heavy_tail_and_inputs_outside_the_data_draw_warnings(method):
    with pytest.warns(UserWarning, match="heavy tail") as caught:
        method(Formula(np.multiply), distributions=[stats.lognorm(1.5)] * 2, n_samples=2048)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="outside the training data"):
        method(Formula(np.add), distributions=[stats.norm()] * 2, X=np.eye(2), n_samples=256)


def test_whole_numbers_are_drawn_as_such():
    bounds = {"n": Integer(0, 1), "size": Ordinal([0.0, 0.1, 1.0]), "x": (0, 1)}
    model = AdaptiveSampling(bounds, random_state=0).run(lambda x: sum(x.values()), 12).surrogate
    parts = np.array([0.25, np.var([0, 0.1, 1]), np.ptp(model[0].values_[:, 2]) ** 2 / 12])
    assert sobol_indices(model).total_order == pytest.approx(parts / parts.sum(), abs=0.01)
    found = propagate(model, [stats.uniform()] * 3, n_samples=2048)
    sizes = stats.rv_discrete(values=([0, 0.1, 1], [0.05, 0.5, 0.45]))
    assert found.std**2 == pytest.approx(0.25 + sizes.var() + 1 / 12, rel=0.01)
    table = np.c_[np.arange(9) % 3, np.linspace(0, 1, 9)]
    assert sobol_indices(Formula(np.add), table).total_order[0] == pytest.approx(8 / 9, abs=0.005)


@pytest.mark.parametrize("declared", [None, ["c", "a", "b"], ["c", "unused", "a", "b"]])
def test_the_index_of_a_category_does_not_depend_on_the_rows(declared):
    labels, values = ["b", "c", "a"] * 4, {"a": 0, "b": 1, "c": 5}
    X = pd.DataFrame({"x": np.linspace(0, 1, 12), "grade": pd.Categorical(labels, declared)})
    model = ss.PolynomialRegressor(1).fit(X, X["x"] + [values[label] for label in labels])
    shares = [{"a": 0.75, "b": 0.125, "c": 0.125}.get(v, 0) for v in declared or "abc"]
    inputs = [stats.uniform(), stats.rv_discrete(values=(range(len(shares)), shares))()]
    assert propagate(model, inputs, n_samples=256).mean == pytest.approx(1.25, abs=0.01)
    if len(shares) == 4:
        with pytest.raises(ValueError, match="draws 'unused'"):
            propagate(model, [stats.uniform(), stats.randint(0, 4)])


@pytest.mark.parametrize("kind", ["warped", "clipped", "gaps", "separate", "rbf"])
def test_one_output_by_itself_is_what_the_whole_model_predicts(kind):
    X, s = latin_hypercube(14, [(0, 1)] * 2, random_state=0), np.linspace(0, 1, 5)
    Y = np.exp(4 * X[:, :1] - 9 * (s - X[:, 1:]) ** 2)
    Y = np.maximum(Y, 2) if kind == "clipped" else Y
    if kind == "gaps":
        Y[:2, [1, 3]] = np.nan
    model = ss.FieldSurrogate(ss.RBFRegressor() if kind == "separate" else None)
    model = (ss.RBFRegressor() if kind == "rbf" else model).fit(X, Y)
    points = np.random.default_rng(0).random((600, 2))
    whole = np.array(model.predict(points, return_std=True))
    for output, nodes in {3: 3, -1: 4, "max": whole[0].argmax(axis=1)}.items():
        probe = Probe(model, None, output)
        assert probe.predict(points, True) == pytest.approx(whole[:, range(600), nodes], rel=1e-6)
        assert probe.n_predicted(points) < 3 or (kind, output) == ("rbf", "max")


def test_the_plots_show_the_shares_with_their_intervals():
    figure = pytest.importorskip("matplotlib.figure").Figure
    model = Unsure(lambda a, b, c: 2 * a + b * c + b)
    found = sobol_indices(model, distributions=Joint(NORMALS), second_order=True)
    ax = plot.importance(found, ax=figure().subplots())
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["b with c", "c", "b", "a"]
    pair, total, _ = (np.array(bars.get_segments())[..., 0] for bars in ax.collections)
    assert pair[0] == pytest.approx(found.second_order_interval[1, 2])
    assert total == pytest.approx(found.total_order_interval[::-1])

    ax = plot.importance(model, distributions=LINKED, ax=figure().subplots())
    widths = [bar.get_width() for bar in ax.patches]
    assert widths == pytest.approx(np.sort(shapley_effects(model, LINKED).effects))

    curves = Formula(lambda a, b, c: np.c_[a, a + 3 * b])
    options = {"distributions": Joint(NORMALS), "output": "all", "grid": [7, 5]}
    line = plot.importance(curves, **options, ax=figure().subplots()).lines[0]
    assert line.get_xydata() == pytest.approx(np.array([[5, 0.9], [7, 0]]), abs=0.005)

    axes = plot.contours(model, features=["a", "c"], distributions=LINKED, ax=figure().subplots(2))
    (draws,) = [dots for dots in axes[0].collections if dots.get_label() == "draws"]
    assert np.corrcoef(draws.get_offsets().T)[0, 1] == pytest.approx(0.5, abs=0.02)
