"""Named experiments: what is read, refused, kept and drawn."""

import pickle
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from optimizers import points_of
from scipy import stats

from sklearn_surrogates import plot
from sklearn_surrogates.optimize import (
    Calibration,
    Categorical,
    JournalError,
    calibrate,
    read_journal,
)

FAST, SLOW, BOX = np.linspace(0, 1, 8), np.linspace(0, 4, 20), {"a": (1, 3), "k": (0.3, 2)}
POINTS = [{"a": a, "k": k} for a in (1.8, 2, 2.2) for k in (0.9, 1, 1.1)]
RNG = np.random.default_rng(0)


def simulate(x):
    fast, slow, later = (x["a"] * np.exp(-x["k"] * t) for t in (FAST, SLOW, np.array([5, 6, 7])))
    return {"fast": 1000 * fast, "slow": slow, "later": later, "job": "a17"}


TRUE = simulate({"a": 2, "k": 1})
OBSERVED = {"fast": RNG.normal(TRUE["fast"], 20), "slow": RNG.normal(TRUE["slow"], 0.03)}


def told(observed=OBSERVED, sigma=None, **options):
    with Calibration(BOX, observed, sigma, random_state=0, **options) as study:
        study.tell(POINTS, list(map(simulate, POINTS)))
    return study


@settings(max_examples=25)
@given(st.lists(st.lists(st.integers(1, 3), max_size=2), min_size=1, max_size=3), st.booleans())
def test_any_shapes_count_each_value_once_and_come_back(shapes, is_batch):
    rng, names = np.random.default_rng(0), ["y", "b", 2.5]
    observed, curve = ({n: rng.random(s) for n, s in zip(names, shapes)} for _ in range(2))
    sigma = dict(zip(observed, [1.0, 0.1, 30.0]))
    study = Calibration([(0, 1)], observed, sigma)
    if is_batch:
        study.tell([[0], [1]], {n: np.stack([one, one + 9]) for n, one in curve.items()})
    else:
        study.run(lambda x: dict(reversed(curve.items())), 1)
    result = study.result()
    exact = sum(np.sum(((curve[n] - observed[n]) / sigma[n]) ** 2) for n in observed)
    assert result.fun == pytest.approx(exact) == result.history["y"][0]
    with suppress(ValueError):  # they make no table
        curve = np.stack(np.broadcast_arrays(*curve.values()), -1)
    np.testing.assert_equal(result.curve, curve)


@pytest.mark.parametrize("sigma", [{"v": 1, "m": 2}, [1, 2], [[1, 2]] * 3])
@pytest.mark.parametrize("form", [lambda y: y, pd.DataFrame, lambda y: pd.DataFrame(y).to_numpy()])
def test_a_number_beside_a_curve_makes_a_table_as_released_and_counts_once(sigma, form):
    study = Calibration([(0, 1)], {"v": [1, 2, 3], "m": 4}, sigma)
    study.tell([[0], [1]], [form({"v": [1, 2, 4 + x], "m": 8}) for x in (0, 1)])
    result, table = study.result(), [[1, 8], [2, 8], [4, 8]]
    assert result.fun == 5 and result.curve.tolist() == result.curves[0].tolist() == table
    assert result.sigma.tolist() == [[1, 2]] * 3 and result.observed[:, 1].tolist() == [4] * 3
    with pytest.raises(ValueError, match="'m' has 3 values"):
        study.tell([0.5], form({"v": [1, 2, 3], "m": [4, 5, 6]}))


def test_a_number_beside_a_curve_in_the_surrogate_and_the_plot():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    study = Calibration([(0, 1)], {"v": [1, 2, 3], "m": 4}, 1, random_state=0)
    table = np.arange(10).reshape(5, 2)
    result = study.run(lambda x: {"v": np.arange(3) + 2 * x[0], "m": 8 * x[0], "t": table}, 4)
    assert result.surrogate.predict([result.x])[0] == pytest.approx(result.curve.ravel(), abs=0.05)
    _, _, number, _, columns = plot.calibration(result, grid={"v": [0, 1, 5]})
    band, m = number.collections[0].get_paths()[0].vertices, result.predictions["m"]
    assert np.ptp(band[:, 0]) > 0 and set(band[:, 1]) == {m.lower, m.upper}
    assert number.lines[0].get_ydata().tolist() == [4] and not len(number.get_xticks())
    np.testing.assert_allclose([line.get_ydata() for line in columns.lines], table.T)
    pyplot.close("all")


def test_a_row_and_a_long_column_are_not_multiplied_out():
    observed = {"row": np.ones(2000), "column": np.ones((2000, 1))}
    np.testing.assert_equal(Calibration([(0, 1)], observed).result().observed, observed)


def test_each_sigma_is_its_own_and_fun_is_over_them():
    result = told(sigma={"fast": None, "slow": 0.03}).result()
    left = {name: result.curve[name] - OBSERVED[name] for name in OBSERVED}
    assert result.sigma["fast"] == pytest.approx(np.linalg.norm(left["fast"]) / (8 - 4 / 7) ** 0.5)
    assert result.fun == pytest.approx(sum(np.sum((left[n] / result.sigma[n]) ** 2) for n in left))
    assert result.fun == result.history["y"][4] and (result.sigma["slow"] == 0.03).all()
    assert result.history["job"].tolist() == ["a17"] * 9


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: {"fast": y["fast"], "Slow": y["slow"]}, r"no \['slow'\].*'Slow'"),
        (lambda y: y | {"slow": y["slow"][1:]}, "'slow' has 19 values.*has 20"),
        (lambda y: y | {"fast": "diverged"}, "'fast' must be an array of numbers"),
        (lambda y: np.r_[y["fast"], y["slow"]], r"must be a dict with \['fast', 'slow'\]"),
    ],
)
def test_a_wrong_output_is_named_and_its_run_is_handed_back(change, message):
    study, wrong = Calibration(BOX, OBSERVED), change(TRUE)
    with pytest.raises(ValueError, match=message):
        study.tell(POINTS[:2], [TRUE, wrong])
    with pytest.raises(ValueError, match=message) as caught:
        study.run(lambda x: wrong, 3)
    assert caught.value.unstored[0][1] is wrong and study.result().nfev == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": {"fast": 1}}, "sigma lacks 'slow'"),
        ({"sigma": {"fast": [1, 2], "slow": None}}, r"sigma\['fast'\] has shape"),
        ({"sigma": {"fast": np.nan, "slow": None}}, "above 0"),
        ({"sigma": [1, 2]}, "one number, or a dict"),
        ({"errors": "t"}, "student"),
        ({"priors": {"rate": stats.norm()}}, "priors names 'rate'"),
        ({"priors": {"k": stats.norm}}, "frozen"),
        ({"priors": {"k": stats.uniform(5, 1)}}, "no chance to any value from 0.3 to 2"),
        ({"priors": {"k": stats.poisson(1)}}, "must be continuous"),
        ({"discrepancy": {"later": SLOW}}, "discrepancy names 'later'"),
        ({"discrepancy": {"slow": FAST}}, r"discrepancy\['slow'\].*\(20,\); got \(8,\)"),
        ({"discrepancy": {"slow": 0 * SLOW}}, "must vary"),
        ({"discrepancy": True}, "must be the coordinate"),
    ],
)
def test_bad_arguments_leave_no_journal(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        Calibration(BOX, OBSERVED, journal=tmp_path / "j", **options)
    assert not list(tmp_path.iterdir())


def test_rows_in_another_order_are_refused():
    study = Calibration(BOX, OBSERVED | {"slow": pd.Series(OBSERVED["slow"], SLOW)})
    with pytest.raises(ValueError, match="'slow' has the rows of observed in another order"):
        study.tell(POINTS[0], TRUE | {"slow": pd.Series(TRUE["slow"], SLOW)[::-1]})


@pytest.mark.parametrize("wrap", [lambda y, g: y | g, lambda y, g: {"y": y} | g])
def test_constraints_go_with_the_outputs(wrap):
    study = Calibration(BOX, OBSERVED, n_constraints=1)
    result = study.run(lambda x: wrap(simulate(x), {"constraints": [-x["a"]]}), 2)
    assert np.array_equal(result.history["constraint0"], -result.history["a"])
    assert list(result.curves[0]) == ["fast", "slow", "later"]


def test_an_output_is_measured_later(tmp_path):
    told({"slow": OBSERVED["slow"]}, journal=tmp_path / "j")
    for observed in (OBSERVED, {"later": TRUE["later"]}):
        reopened = Calibration(BOX, observed, 0.5, journal=tmp_path / "j").result()
        np.testing.assert_equal(reopened.history, told(observed, 0.5).result().history)
    with pytest.raises(JournalError, match="observed has 'other'"):
        Calibration(BOX, OBSERVED | {"other": 1.0}, journal=tmp_path / "j")
    with pytest.raises(JournalError, match=r"'later' has shape \(3,\)"):
        Calibration(BOX, OBSERVED | {"later": [1, 2]}, journal=tmp_path / "j")


@pytest.mark.parametrize("options", [{}, {"limits": {}}])
def test_runs_that_lack_an_output_measured_later_still_count(options, tmp_path):
    options = options | {"journal": tmp_path / "j"}
    outputs = list(map(simulate, POINTS))
    del outputs[0]["later"]
    outputs[1]["later"] = outputs[1]["later"][:2]
    with Calibration(BOX, OBSERVED, **options) as study:
        study.tell(POINTS, outputs)
    with Calibration(BOX, OBSERVED | {"later": TRUE["later"]}, 9, **options) as study:
        result = study.result()
    assert result.history["failed"].tolist() == [True] * 2 + [False] * 7
    assert "later lacks 3 of 3" in result.message and result.x == POINTS[4]
    assert np.array_equal(result.curves[0]["slow"], outputs[0]["slow"])
    with pytest.raises(JournalError, match="observed has 'other'"):
        Calibration(BOX, OBSERVED | {"other": 1.0}, **options)
    assert not Calibration(BOX, OBSERVED, **options).result().history["failed"].any()


def test_a_prior_in_other_units_draws_a_warning():
    with pytest.warns(UserWarning, match="prior of k lies almost wholly outside 0.3 to 2"):
        Calibration(BOX, OBSERVED, priors={"k": stats.norm(1000, 100)})
    Calibration(BOX, OBSERVED, priors={"k": stats.norm(1000, 1e9), "a": stats.norm(4, 0.5)})


def test_a_table_that_repeats_a_single_number_opens_as_experiments(tmp_path):
    with Calibration([(0, 1)], pd.DataFrame({"v": [1, 2], "m": 3}), journal=tmp_path / "j") as old:
        old.tell([0], {"v": [1, 3], "m": 5})
    assert Calibration([(0, 1)], {"v": [1, 2], "m": 3}, 1, journal=tmp_path / "j").result().fun == 5


def test_a_study_resumes_exactly_from_a_journal_or_a_pickle_and_is_read_from_its_path(tmp_path):
    options = {"priors": {"k": stats.lognorm(0.3)}, "errors": "student", "random_state": 0}
    options |= {"discrepancy": {"slow": SLOW}, "sigma": {"fast": 20 + FAST, "slow": None}}
    unbroken = Calibration(BOX, OBSERVED, **options)
    unbroken.run(simulate, 4)
    copies = [unbroken, pickle.loads(pickle.dumps(unbroken))]
    calibrate(simulate, BOX, OBSERVED, max_evals=4, journal=tmp_path / "j", **options)
    copies.append(Calibration(BOX, OBSERVED, journal=tmp_path / "j", **options))
    first, *others = [study.run(simulate, 6) for study in copies] + [read_journal(tmp_path / "j")]
    for other in others:
        for key in ("history", "x", "fun", "sigma", "observed", "curves", "coordinates"):
            np.testing.assert_equal(other[key], first[key])


@pytest.mark.parametrize(
    "observed",
    [np.eye(2), pd.Series([1, 2], name="volts"), pd.DataFrame({"u": [1, 2], "v": [3, np.nan]})],
)
def test_an_array_or_a_table_is_read_from_its_path(observed, tmp_path):
    study = Calibration([(0, 1)], observed, [1, 2], journal=tmp_path / "j")
    result = study.run(lambda x: observed + x[0], 2)
    for key in ("fun", "sigma", "observed", "curve", "observed_names"):
        np.testing.assert_equal(read_journal(tmp_path / "j")[key], result[key])


def test_other_assumptions_start_the_search_afresh(tmp_path):
    calibrate(simulate, BOX, OBSERVED, max_evals=8, journal=tmp_path / "j", random_state=0)
    priors = {"k": stats.uniform(1.5, 0.2)}
    with pytest.warns(UserWarning, match="correlated"):
        result = calibrate(simulate, BOX, OBSERVED, None, 13, priors=priors, journal=tmp_path / "j")
    assert result.x["k"] == pytest.approx(1.5, abs=0.003) and len(points_of(result)) == 13


def test_a_prior_weighs_categories_that_the_measurement_cannot_tell_apart():
    priors = {"kind": stats.rv_discrete(values=([0, 1, 2], [0.2, 0.8, 0]))()}
    study = Calibration({"kind": Categorical(list("abc"))}, [0.0], 1, priors=priors, random_state=0)
    result = study.run(lambda x: [0.5], 3)
    assert result.x == {"kind": "b"} and result.samples.mean() == pytest.approx(0.8, abs=0.06)


def test_each_experiment_and_prediction_has_its_panel():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    result = told(sigma={"fast": 20, "slow": 0.03}).result()
    fast, _, slow, left, later = plot.calibration(result, grid={"slow": SLOW})
    assert [one.get_ylabel() for one in (fast, slow, later)] == ["fast", "slow", "later"]
    assert np.array_equal(slow.lines[1].get_xydata(), np.c_[SLOW, result.curve["slow"]])
    assert left.lines[0].get_ydata() == pytest.approx((OBSERVED["slow"] - TRUE["slow"]) / 0.03)
    band = later.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == result.predictions["later"].upper[0]
    with pytest.raises(ValueError, match="grid names"):
        plot.calibration(result, grid={"Slow": SLOW})
    pyplot.close("all")
