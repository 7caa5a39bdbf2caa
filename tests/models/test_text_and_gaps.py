"""Tables as read from a CSV file: columns of text, flags, and gaps in y."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import REGRESSORS, seeded
from sklearn.base import clone
from sklearn.linear_model import BayesianRidge
from sklearn.metrics import r2_score

import sklearn_surrogates as ss
from sklearn_surrogates import inspection, plot

OFFSETS = {"ti": 0.0, "al": 2.0, "fe": -1.0}


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"alloy": np.resize(list(OFFSETS), n), "a": rng.random(n)})


def strength(X):
    return np.sin(2 * X["a"].to_numpy()) + X["alloy"].map(OFFSETS).to_numpy()


X, Z = table(18), table(9, seed=1)


@pytest.mark.parametrize("cls", REGRESSORS)
def test_text_is_a_category_and_a_gap_costs_no_other_row(cls):
    Y = np.c_[strength(X), 3 * X["a"] - strength(X)]
    whole = seeded(cls).fit(X, Y[:, 0])
    Y[[0, 7], 1] = np.nan
    model = pickle.loads(pickle.dumps(seeded(cls).fit(X, Y)))
    expected = np.c_[strength(Z), 3 * Z["a"] - strength(Z)]
    assert model.predict(Z) == pytest.approx(expected, abs=0.15)
    assert model.predict(Z)[:, 0] == pytest.approx(whole.predict(Z), abs=1e-6)

    higher, lower = (model.predict(Z.assign(a=Z["a"] + step)) for step in (1e-4, -1e-4))
    gradients = model.predict_gradient(Z)
    assert gradients[..., 1] == pytest.approx((higher - lower) / 2e-4, abs=0.02)
    assert not gradients[..., 0].any()

    mean, std = model.leave_one_out()
    assert mean[[0, 7], 1] == pytest.approx(model.predict(X)[[0, 7], 1], abs=1e-4)
    assert np.nanmedian(np.abs(mean - Y)) < 0.05 and np.isfinite(std).all()
    assert model.score(X, Y) > 0.99

    mixed = Z[:3].assign(alloy=["ti", "cu", "fe"])
    with pytest.warns(UserWarning, match="'alloy' has 'cu', which the fit did not see") as warned:
        lower, upper = model.predict_interval(mixed)
    assert len(warned) == 1
    assert (upper - lower)[1].min() > 3
    assert lower[::2] == pytest.approx(model.predict_interval(mixed[::2])[0], abs=1e-4)


def test_every_kind_of_table_gives_the_same_model():
    polars = pytest.importorskip("polars")
    forms = [
        lambda X: X.astype({"alloy": object}),
        lambda X: X.astype({"alloy": "string"}),
        lambda X: X.astype({"alloy": "category"}),
        lambda X: polars.DataFrame(X.to_dict("list")),
        lambda X: X.to_dict("records"),
        lambda X: X.to_dict("list"),
        lambda X: X.to_numpy(),
        lambda X: X.to_numpy().tolist(),
    ]
    model = ss.PolynomialRegressor(2).fit(X, strength(X))
    for form in forms:
        other = clone(model).fit(form(X), strength(X))
        assert other.predict(form(Z)) == pytest.approx(model.predict(Z))
    assert model.predict({"a": Z["a"][0], "alloy": "ti"}) == pytest.approx(model.predict(Z[:1]))


def test_polynomial_terms_name_the_levels():
    y = 1 + 2 * X["a"] + 3 * (X["alloy"] == "al") + 4 * X["a"] * (X["alloy"] == "fe")
    model = ss.PolynomialRegressor().fit(X, y)
    expected = {"1": 1, "alloy[al]": 3, "alloy[fe]": 0, "a": 2}
    expected |= {"alloy[al] a": 0, "alloy[fe] a": 4, "a^2": 0}
    assert dict(zip(model.terms_, model.coef_)) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("cls", [ss.GradientEnhancedKriging, ss.MLSRegressor])
def test_gradients_along_numbers_are_used_beside_a_category(cls):
    few = X[:9]
    model = seeded(cls).fit(few, strength(few), gradients={"a": 2 * np.cos(2 * few["a"])})
    assert model.predict_gradient(few)[:, 1] == pytest.approx(2 * np.cos(2 * few["a"]), abs=0.2)


@pytest.mark.parametrize("cls", [ss.ScaledSurrogate, ss.SpaceMapping])
def test_a_cheap_model_is_handed_the_labels(cls):
    def function(rows):
        return 0.9 * strength(pd.DataFrame(rows, columns=X.columns).infer_objects())

    backwards = X[::-1]
    fitted = ss.PolynomialRegressor(4).fit(backwards[["a", "alloy"]], function(backwards))
    for source in (function, fitted):
        model = cls(source, random_state=0).fit(X[:12], strength(X[:12]))
        assert model.predict(Z) == pytest.approx(strength(Z), abs=0.05)
    nested = ss.SurrogateEnsemble([cls(function, random_state=0)]).fit(X[:12], strength(X[:12]))
    assert nested.predict(Z) == pytest.approx(strength(Z), abs=0.05)


def test_kriging_doubts_a_new_level_even_if_the_known_ones_agree():
    unbounded = ss.Kriging(random_state=0).fit(X, np.sin(2 * X["a"]))
    floored = clone(unbounded).fit(X, np.maximum(np.sin(2 * X["a"]), 0.5))
    rows = pd.DataFrame({"alloy": ["cu", "ti", "cu"], "a": [0.2, 0.2, 0.7]})
    with pytest.warns(UserWarning, match="'cu'"):
        mean, std = unbounded.predict(rows, return_std=True)
        covariance = unbounded.predict(rows, return_cov=True)[1]
        samples = unbounded.sample_y(rows, 5000)
        lowest = floored.predict_interval(rows)[0].min(), floored.sample_y(rows, 100).min()
    assert std[0] > 0.5 * np.sin(2 * X["a"]).std() > 100 * std[1]
    assert covariance.diagonal() == pytest.approx(std**2)
    assert samples.mean(axis=1) == pytest.approx(mean, abs=0.03)
    assert np.cov(samples) == pytest.approx(covariance, abs=0.1 * std[0] ** 2)
    assert lowest == (0.5, 0.5)


def test_a_study_does_not_warn_of_a_choice_that_it_has_not_run():
    bounds = {"a": (0, 1), "alloy": ss.optimize.Categorical(list(OFFSETS))}
    study = ss.optimize.EGO(bounds, n_initial=2, random_state=0)
    for a in (0.1, 0.5, 0.9):
        study.tell({"a": a, "alloy": "ti"}, a**2)
    assert np.isfinite(
        study.result().surrogate.predict([study.ask(), {"a": 0, "alloy": "fe"}])
    ).all()


def test_a_foreign_member_gets_indicators():
    model = ss.SurrogateEnsemble([BayesianRidge()]).fit(X, strength(X))
    assert model.predict(Z) == pytest.approx(strength(Z), abs=0.35)
    assert not model.predict_gradient(Z)[:, 0].any()


def test_a_level_that_one_output_lacks_is_new_to_that_output():
    Y = np.c_[strength(X), np.where(X["alloy"] == "al", np.nan, strength(X))]
    mean, std = ss.RBFRegressor().fit(X, Y).predict(Z[1:2], return_std=True)
    assert std[0, 0] < 0.1 and abs(mean[0, 1] - strength(Z)[1]) < 2 * std[0, 1]


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (["1,5", "2,5", "3"], "comma as in '1,5'.*decimal"),
        (["3.2 mm", "4 mm"], "unit or a symbol as in '3.2 mm'"),
        (["10%", "20%"], "unit or a symbol"),
        (["1", "2", "n/a"], "because of 'n/a'"),
        ([*np.arange(11) / 4, "failed"], "because of 'failed'"),
        ([*"12" * 5, "error"], "because of 'error'"),
        (["0.5", "1.5"], r"astype\(float\)"),
        ([f"run {i}" for i in range(18)], "a label for each row"),
        (["ti", None], "missing value"),
    ],
)
def test_text_that_is_no_category_is_refused_with_the_cause(labels, cause):
    bad = X.assign(size=pd.Series((labels * 18)[:18], dtype=object))
    with pytest.raises(ValueError, match=f"'size'.*{cause}"):
        ss.PolynomialRegressor().fit(bad, strength(X))
    if None not in labels:
        ss.PolynomialRegressor().fit(bad.astype({"size": "category"}), strength(X))


@pytest.mark.parametrize(
    "labels",
    [["304", "316L"], ["304L", "316L"], ["6061", "7075"], ["6061-T6", "2024-T3"], ["none", "5 mm"]],
)
def test_grades_are_categories(labels):
    model = ss.PolynomialRegressor(1).fit(X.assign(grade=labels * 9), strength(X))
    assert model.terms_[-1] == f"grade[{labels[1]}]"


def test_one_grade_with_a_hyphen_does_not_make_the_others_numbers():
    grades = ["304", "316", "410", "420", "430", "440C", "2205", "904L", "17-4PH"]
    model = ss.PolynomialRegressor(1).fit(X.assign(grade=grades * 2), strength(X))
    assert "grade[17-4PH]" in model.terms_


def test_text_in_a_numeric_column_of_a_query_is_named():
    with pytest.raises(ValueError, match="'a' holds text, such as '1,5'"):
        ss.PolynomialRegressor().fit(X, strength(X)).predict({"alloy": "ti", "a": "1,5"})


def test_a_flag_is_a_number_to_the_model_and_has_two_values_in_inspection():
    flagged = X.assign(coated=np.arange(18) % 2 == 0, b=np.arange(18) % 5)
    model = ss.PolynomialRegressor(1).fit(flagged, flagged["coated"] + flagged["a"])
    assert "coated" in model.terms_
    of_a = np.ptp(X["a"]) ** 2 / 12
    share = inspection.sobol_indices(model).total_order[2]
    assert share == pytest.approx(0.25 / (0.25 + of_a), abs=0.01)
    figure = pytest.importorskip("matplotlib.figure").Figure()
    (ax,) = plot.slices(model, features=["coated"], ax=figure.subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == ["False", "True"]
    left, _ = plot.contours(model, ax=figure.subplots(1, 2))
    assert (left.get_xlabel(), left.get_ylabel()) == ("a", "b")


def test_partial_fit_takes_gaps_and_new_levels():
    Y = np.c_[strength(X), X["a"] ** 2]
    Y[3, 0] = np.nan
    model = ss.Kriging(random_state=0).fit(X, Y)
    before, row = model.predict(Z)[:, 1], Z[:1]
    model.partial_fit(row, [[strength(row)[0], np.nan]])
    assert model.predict(Z)[:, 1] == pytest.approx(before)
    new = row.assign(alloy="cu")
    assert model.partial_fit(new, [[1.0, np.nan]]).predict(new)[0, 0] == pytest.approx(1, abs=0.05)
    assert np.isfinite(model.leave_one_out()).all()


def test_outliers_are_positions_in_x_whatever_the_gaps():
    x = np.linspace(0, 1, 30)[:, None]
    Y = np.hstack([x, np.sin(4 * x)])
    Y[:3, 1], Y[20, 1] = np.nan, 9
    with pytest.warns(UserWarning, match=r"positions \[20\]"):
        model = ss.Kriging(random_state=0).fit(x, Y, noise_variance=Y * 0)
    assert [list(rows) for rows in model.outliers_] == [[], [20]]
    figure = pytest.importorskip("matplotlib.figure").Figure()
    _, right = plot.leave_one_out(model, output=1, ax=figure.subplots(1, 2))
    assert [len(dots.get_offsets()) for dots in right.collections] == [1, 26]


def test_the_score_of_each_output_skips_its_gaps():
    model = ss.PolynomialRegressor(1).fit(X, np.c_[strength(X), X["a"] ** 2])
    Y, predicted = np.c_[strength(Z), Z["a"] ** 2], model.predict(Z)
    Y[0, 1] = np.nan
    parts = r2_score(Y[:, 0], predicted[:, 0]), r2_score(Y[1:, 1], predicted[1:, 1])
    assert model.score(Z, Y) == pytest.approx(np.mean(parts))


def test_an_output_without_any_value_is_refused():
    with pytest.raises(ValueError, match="'drag' of y has no value"):
        ss.Kriging().fit(X, pd.DataFrame({"lift": strength(X), "drag": pd.NA}))


def test_text_in_y_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match=r"y must hold numbers, with NaN in a gap.*'n/a'"):
        ss.Kriging().fit(X, pd.DataFrame({"lift": strength(X), "drag": ["n/a", *range(17)]}))


def test_a_field_with_truncated_runs_keeps_its_nodes_in_order():
    def curves(X):
        return strength(X)[:, None] * np.linspace(1, 2, 6) + X[["a"]].to_numpy() * np.arange(6)

    Y = curves(X)
    Y[2, [0, 4]] = Y[5, 3:] = np.nan
    model = ss.FieldSurrogate().fit(X, Y)
    assert model.predict(Z) == pytest.approx(curves(Z), abs=0.05)
    assert model.leave_one_out()[0] == pytest.approx(curves(X), abs=0.2)
