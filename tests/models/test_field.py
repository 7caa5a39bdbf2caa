"""FieldSurrogate, and the plot of its curves."""

import numpy as np
import pandas as pd
import pytest
from helpers import coverage, cube, differences
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy.stats import norm
from sklearn.decomposition import PCA
from sklearn.feature_extraction import DictVectorizer
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_surrogates as ss
from sklearn_surrogates import FieldSurrogate, plot
from sklearn_surrogates._gp.variants.field import basis as field_basis

T, X, Z = np.linspace(0, 1, 50), cube(24), cube(100, seed=1)
PLANE = ss.PolynomialRegressor(1)


def ringing(X):
    return np.exp(-(1 + 2 * X[:, 1:]) * T) * np.cos((8 + 6 * X[:, :1]) * T)


def spot(X):
    """Positive, and over decades."""
    return np.exp(3 * X[:, 1:] - (T - X[:, :1]) ** 2 / 0.1)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


# The logarithm of the spot is a polynomial, and the band of a nearly exact fit is too narrow.
@pytest.mark.parametrize(("field", "covered"), [(ringing, 0.9), (spot, 0.8)])
def test_as_accurate_as_a_kriging_for_each_output(field, covered):
    model, truth = FieldSurrogate().fit(X, field(X)), field(Z)[:, 4::9]
    each = ss.Kriging(random_state=0).fit(X, field(X)[:, 4::9])
    assert rms(model.predict(Z)[:, 4::9] - truth) < 1.5 * rms(each.predict(Z) - truth)
    assert coverage(model, Z, field(Z)) > covered


def test_a_fixed_basis_is_that_of_pca_and_the_std_has_what_it_drops():
    pca, model = PCA(2).fit(ringing(X)), FieldSurrogate(n_components=2).fit(X, ringing(X))
    projected = pca.inverse_transform(pca.transform(ringing(X)))
    assert model.predict(X) == pytest.approx(projected, abs=2e-3)
    assert 0.88 < coverage(model, Z, ringing(Z)) < 0.99


def test_the_basis_grows_with_what_can_be_predicted(rng):
    def size(estimator, Y):
        return FieldSurrogate(estimator).fit(X, Y).n_components_

    assert size(PLANE, ringing(X)) < size(ss.RBFRegressor(), ringing(X)) < 12
    assert size(PLANE, X[:, :1] * T + rng.normal(0, 0.05, (24, 50))) < 12


@given(st.integers(0, 999), st.integers(2, 9), st.integers(1, 40), st.integers(-60, 60))
def test_affine_fields_are_reproduced_and_constant_nodes_exactly(seed, extra, m, exponent):
    rng = np.random.default_rng(seed)
    points, units = rng.random((3 + extra, 2)), 10.0 ** (exponent + rng.integers(-12, 12, m))
    slopes, offsets = rng.normal(size=(2, m)) * (rng.random(m) < 0.7), rng.normal(size=m)
    model = FieldSurrogate(PLANE, 2).fit(points, (points @ slopes + offsets) * units)
    (mean, std), constant = model.predict(Z, return_std=True), ~slopes.any(axis=0)
    assert mean / units == pytest.approx(Z @ slopes + offsets, abs=1e-6)
    assert (mean == offsets * units)[:, constant].all() and not std[:, constant].any()


@pytest.mark.parametrize(("field", "estimator"), [(ringing, None), (spot, None), (spot, PLANE)])
def test_gradients_and_constant_nodes(field, estimator):
    Y = np.c_[field(X), np.full(24, -0.1)]
    model = FieldSurrogate(estimator).fit(X * [50, 0.02], Y)
    expected = differences(lambda U: model.predict(U * [50, 0.02]), Z[:5], 1e-3)
    found = model.predict_gradient(Z[:5] * [50, 0.02]) * [50, 0.02]
    assert found == pytest.approx(expected, rel=1e-2, abs=2e-3)
    mean, std = model.predict(Z, return_std=True)
    assert (mean[:, -1] == -0.1).all() and not std[:, -1].any()


@pytest.mark.parametrize("model", [FieldSurrogate(), FieldSurrogate(PLANE, 3)])
def test_leave_one_out_agrees_with_refits(model, rng):
    # A basis that had seen the row would know a good part of its noise.
    points = cube(10)
    Y = 5 * points @ rng.normal(size=(2, 59)) + rng.normal(size=(10, 59))
    refitted = cross_val_predict(model, points, Y, cv=LeaveOneOut())
    mean, std = model.fit(points, Y).leave_one_out()
    # The refits search their kernels anew, and leave_one_out keeps them.
    assert 0.85 < rms(mean - Y) / rms(refitted - Y) < 1.1
    assert rms((mean - Y) / std) == pytest.approx(1, abs=0.3)


def test_outputs_in_small_units_are_learned_beside_noisy_large_ones(rng):
    def small(X):
        return 1e-12 * np.sin(3 * X[:, 1:] + T[:5])

    Y = np.c_[1e5 * X[:, :1] * T + rng.normal(0, 1e3, (24, 50)), small(X)]
    assert rms(FieldSurrogate().fit(X, Y).predict(Z)[:, 50:] - small(Z)) < 1e-15


def test_a_tight_cluster_beside_extreme_runs(rng):
    def field(X):
        return ringing(X) * (1 + 1e4 * np.maximum(X[:, :1] - 0.8, 0) ** 2)

    closing = 0.4 + rng.normal(size=(24, 2)) * np.geomspace(0.1, 1e-8, 24)[:, None]
    points, near = np.r_[cube(8), closing, closing[:2]], 0.4 + 0.02 * (Z - 0.5)
    model = FieldSurrogate().fit(points, field(points))
    assert rms(model.predict(near) - field(near)) < 0.05 * field(near).std(axis=0).mean()
    assert coverage(model, near, field(near)) > 0.9


def test_blocks_of_nodes_change_nothing(monkeypatch):
    whole = FieldSurrogate(PLANE, 3).fit(X, spot(X)).predict(Z, return_std=True)
    monkeypatch.setattr(field_basis, "_BLOCK", 100)
    parts = FieldSurrogate(PLANE, 3).fit(X, spot(X)).predict(Z, return_std=True)
    assert np.array(parts) == pytest.approx(np.array(whole))


def test_gradients_and_fidelity_reach_the_estimator():
    def field(X):
        return np.sin(5 * X) @ [T, 1 - T]

    few, slopes = X[:5], differences(field, X[:5])
    model = FieldSurrogate(ss.GradientEnhancedKriging(random_state=0), 2)
    model.fit(few, field(few), gradients=slopes)
    assert rms(model.predict_gradient(few) - slopes) < 0.01 * rms(slopes)
    fidelity = (np.arange(24) < 8).astype(int)
    model = FieldSurrogate(ss.CoKriging(random_state=0), 2)
    model.fit(X, X[:, :1] ** 2 * T + fidelity[:, None], fidelity=fidelity)
    assert model.predict(Z) == pytest.approx(Z[:, :1] ** 2 * T + 1, abs=0.02)
    assert model.leave_one_out()[0].shape == (8, 50)
    with pytest.raises(ValueError, match="takes no fidelity"):
        FieldSurrogate().fit(X, spot(X), fidelity=fidelity)


def test_a_search_over_foreign_pipelines_on_frames():
    model = FieldSurrogate(make_pipeline(StandardScaler(), BayesianRidge()))
    search = GridSearchCV(model, {"n_components": [1, 2]}, cv=2)
    search.fit(pd.DataFrame(X, columns=["a", "b"]), pd.DataFrame(X @ [T, 1 - T]))
    assert search.best_params_ == {"n_components": 2} and search.best_score_ > 0.999


def test_oversize_work_is_refused():
    with pytest.raises(ValueError, match="limit of 4 GB. Use fewer"):
        FieldSurrogate().fit(X, np.broadcast_to(1.0, (24, 10**9)))
    wide = X[:, :1] * np.arange(6000)
    with pytest.raises(ValueError, match="limit of 4 GB. Predict fewer"):
        FieldSurrogate(PLANE).fit(X, wide).predict(np.zeros((10**5, 2)))
    with pytest.raises(ValueError, match="FieldSurrogate"):
        ss.Kriging().fit(X, wide)


@pytest.mark.parametrize("first", [None, StandardScaler(), DictVectorizer(sparse=False)])
def test_the_plot_shows_the_prediction_at_a_point_given_by_name(first):
    table = pd.DataFrame(X, columns=["a", "b"])
    table = table.to_dict("records") if isinstance(first, DictVectorizer) else table
    model = FieldSurrogate(PLANE) if first is None else make_pipeline(first, FieldSurrogate(PLANE))
    (mean,), (std,) = model.fit(table, spot(X)).predict(table[:1], return_std=True)
    at, grid = {"b": X[0, 1], "a": X[0, 0]}, pd.Series(T, name=r"$\nonsense$")
    ax = plot.curve(model, at, grid=grid, observed=spot(X)[0], ax=Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(mean)
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((mean + norm.ppf(0.975) * std).max())
    ax.figure.draw_without_rendering()
    assert ax.get_xlabel() == grid.name
    assert len(plot.curve(model, [at, at], ax=Figure().subplots()).lines) == 2
    with pytest.raises(ValueError, match=r"grid must have shape \(50,\)"):
        plot.curve(model, at, grid=T[1:])


def test_a_curve_of_two_combinations_of_many_inputs_is_found(rng):
    def curves(X):
        t = np.linspace(0, 1, 60)
        return np.sin(3 * np.outer(X @ [1, -1, 0.5, 0.7, -0.4, 0.2], t)) + np.outer(X.mean(1), t)

    X, Z = rng.random((50, 6)), rng.random((40, 6))
    model = FieldSurrogate().fit(X, curves(X))
    assert np.std(model.predict(Z) - curves(Z)) < 0.01
    step = 0.01 * np.eye(6)[2]  # long, since so close a fit has round-off of 1e-7
    slopes = (model.predict(Z + step) - model.predict(Z - step)) / 0.02
    assert model.predict_gradient(Z)[..., 2] == pytest.approx(slopes, abs=1e-3)


@pytest.mark.parametrize("n_components", ["auto", 2])
def test_near_copies_do_not_flatter_leave_one_out(n_components, rng):
    def f(X):
        return np.sin((4 + 6 * X[:, 1:]) * np.linspace(0, 1, 30) + 3 * X[:, :1])

    X, tests = rng.random((14, 2)), rng.random((100, 2))
    X = np.r_[X, X + rng.normal(0, 1e-5, X.shape)]
    model = FieldSurrogate(n_components=n_components).fit(X, f(X))
    held_out = np.std(model.leave_one_out()[0] - f(X))
    assert np.std(model.predict(tests) - f(tests)) < 3 * held_out


class TestFloorsAndCeilings:
    @staticmethod
    def ramp(X):
        return 3 * (np.linspace(0, 1, 30) - 0.3 - 0.4 * X[:, :1]) * (1 + X[:, 1:]) + 0.5

    def test_predictions_intervals_and_gradients_stop_at_them(self, rng):
        X, tests = rng.random((25, 2)), rng.random((50, 2))
        model = FieldSurrogate().fit(X, np.clip(self.ramp(X), 0, 1))
        mean, ends = model.predict(tests), np.array(model.predict_interval(tests))
        assert (mean.min(), mean.max()) == (ends.min(), ends.max()) == (0, 1)
        expected = (model.predict(tests + [1e-6, 0]) - model.predict(tests - [1e-6, 0])) / 2e-6
        assert model.predict_gradient(tests)[..., 0] == pytest.approx(expected, abs=1e-3)

    def test_the_ties_of_a_grid_are_none(self):
        X = np.array([[a, b] for a in np.linspace(0, 1, 5) for b in np.linspace(0, 1, 4)])
        Y = self.ramp(X * [1, 0])
        assert (FieldSurrogate().fit(X, Y).predict([[1.1, 0.5]]) < Y.min(axis=0)).all()
