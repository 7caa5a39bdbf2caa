import sys

import numpy as np
import pandas as pd
import pytest
from helpers import cube, wave
from optimizers import bowl, make
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_surrogates import (
    ActiveSubspace,
    CoKriging,
    FieldSurrogate,
    Kriging,
    inspection,
    optimize,
    plot,
    problems,
)
from sklearn_surrogates.inspection import sobol_indices
from sklearn_surrogates.optimize import EGO, Categorical, Real, calibrate

matplotlib = pytest.importorskip("matplotlib")
pyplot = pytest.importorskip("matplotlib.pyplot")
FRAME = pd.DataFrame(cube(25), columns=["span", "sweep"])
Y = wave(FRAME.to_numpy())


@pytest.fixture(autouse=True)
def drawn_without_a_screen():
    matplotlib.use("Agg")
    yield
    for number in pyplot.get_fignums():
        pyplot.figure(number).canvas.draw()
    pyplot.close("all")


def labelled(ax, label):
    (artist,) = [child for child in ax.get_children() if child.get_label() == label]
    return artist.get_xydata() if hasattr(artist, "get_xydata") else artist.get_offsets()


def test_sobol_indices_of_the_ishigami_function():
    X = 2 * np.pi * np.r_[cube(200, 3), np.zeros((1, 3)), np.ones((1, 3))] - np.pi
    y = np.sin(X[:, 0]) * (1 + 0.1 * X[:, 2] ** 4) + 7 * np.sin(X[:, 1]) ** 2
    indices = sobol_indices(Kriging().fit(X, y))
    assert indices.first_order == pytest.approx([0.314, 0.442, 0], abs=0.02)
    assert indices.total_order == pytest.approx([0.558, 0.442, 0.244], abs=0.02)
    assert sobol_indices(Kriging().fit(X[:20, :1], X[:20, 0])).total_order == pytest.approx(
        [1], abs=0.01
    )


def test_slices_show_the_prediction_on_the_given_axes():
    model, ax = Kriging().fit(FRAME, np.c_[Y, -Y]), pyplot.subplots()[1]
    assert plot.slices(model, features=["sweep"], at={"span": 0.3}, output=1, ax=ax)[0] is ax
    sweep, mean = labelled(ax, "prediction").T
    assert mean == pytest.approx(model.predict(pd.DataFrame({"span": 0.3, "sweep": sweep}))[:, 1])
    assert ax.get_xlabel() == "sweep"
    with pytest.raises(ValueError, match="needs 2 axes"):
        plot.slices(model, ax=ax)


def test_a_pipeline_needs_its_table():
    pipeline = make_pipeline(StandardScaler(), Kriging()).fit(FRAME, Y)
    with pytest.raises(ValueError, match="Pass X"):
        plot.contours(pipeline)
    assert [ax.get_title() for ax in plot.contours(pipeline, FRAME)] == ["mean", "std"]
    assert "inside" in plot.leave_one_out(pipeline)[1].get_title()


def test_categories_keep_their_labels():
    frame = FRAME.assign(alloy=pd.Categorical(["ti", "al"] * 12 + ["ti"]))
    model = Kriging().fit(frame, Y + 5 * (frame.alloy == "al"))
    assert [tick.get_text() for tick in plot.slices(model)[2].get_xticklabels()] == ["ti", "al"]
    assert plot.importance(model).get_yticklabels()[-1].get_text() == "alloy"


def test_leave_one_out_shows_the_highest_fidelity():
    model = CoKriging().fit(FRAME, Y, fidelity=np.arange(25) % 2)
    assert plot.leave_one_out(model)[0].lines[0].get_xdata() == pytest.approx(Y[1::2])


def test_subspace_plots():
    for k in (1, 2):
        subspace = ActiveSubspace(k).fit(FRAME, Y)
        assert labelled(plot.subspace_eigenvalues(subspace), "active")[:, 1] == pytest.approx(
            subspace.eigenvalues_[:k]
        )
        assert "span" in plot.subspace_summary(subspace, FRAME, Y).get_xlabel()


def test_convergence_marks_each_kind_of_run():
    optimizer = optimize.EGO({"y": (0, 1)}, n_constraints=1, maximize=True)
    values = [1, None, 2, 1.5, 3, 2.5, -1e46]
    optimizer.tell(np.linspace(0, 1, 7), values, constraints=[-1, -1, 1, -1, -1, 1, 1])
    ax = plot.convergence(optimizer.result())
    assert labelled(ax, "best so far")[:, 1].tolist() == [1, 1, 1, 1.5, 3, 3, 3]
    assert labelled(ax, "failed")[:, 0].tolist() == [2]
    assert labelled(ax, "infeasible")[:, 0].tolist() == [3, 6]
    assert ax.get_ylim()[0] > -10


@pytest.mark.parametrize("features", [None, ["x1"]])
def test_the_infill_peak_is_near_the_next_ask(features):
    optimizer = make(
        optimize.EGO, [(-2, 2), (0, 3)] if features is None else [(1, 1), (0, 3)], n_initial=4
    )
    optimizer.run(bowl, 4)
    peak = labelled(plot.infill(optimizer, features=features), "maximum")[0]
    x = optimizer.ask()
    assert peak == pytest.approx(x if features is None else [x[1], 1], abs=0.1)


def test_fronts_and_trust_regions():
    front = make(optimize.MultiObjectiveEGO, [(0, 1)] * 2).run(problems.zdt1(2), 9)
    assert np.array_equal(labelled(plot.pareto_front(front), "Pareto set"), front.fun)
    steps = make(optimize.TrustRegion).run(bowl, 10)
    assert labelled(plot.trust_region(steps), "ratio ≥ 0.75")[:, 1].max() <= 1
    with pytest.raises(ValueError, match="TrustRegion or TRMUMS"):
        plot.trust_region(front)


def test_the_predicted_front_is_drawn_with_bars_of_two_std():
    result = make(optimize.MultiObjectiveEGO, [(0, 1)] * 2).run(problems.zdt1(2), 7)
    ax, front = plot.pareto_front(result, objectives=(1, 0), predicted=True), result.predicted_front
    assert np.array_equal(labelled(ax, "predicted front ± 2 std"), front.fun[:, ::-1])
    across = np.array(ax.containers[0].lines[2][0].get_segments())
    assert np.ptp(across[..., 0], axis=1) == pytest.approx(4 * front.std[:, 1])
    assert front.fun[:, 1].max() < ax.get_xlim()[1] < result.history["y1"].max()
    del result["predicted_front"]
    with pytest.raises(ValueError, match="no predicted_front"):
        plot.pareto_front(result, predicted=True)


def test_without_matplotlib_the_extra_is_named(monkeypatch):
    model = Kriging().fit(FRAME, Y)
    with monkeypatch.context() as patch, pytest.raises(ImportError, match="extra 'plot'"):
        patch.setitem(sys.modules, "matplotlib", None)
        plot.slices(model)


def test_a_studys_surrogate_is_plotted_in_its_own_names():
    bounds = {
        "cost_$^$": optimize.Real(1, 100, log=True),
        "coat": optimize.Categorical(["$_$", None]),
    }
    result = make(optimize.EGO, bounds).run(lambda x: np.log(x["cost_$^$"]) + bool(x["coat"]), 8)
    cost, coat = plot.slices(result.surrogate, at={"coat": None})
    x, mean = labelled(cost, "prediction").T
    assert mean == pytest.approx(np.log(x), abs=0.02) and cost.get_xscale() == "log"
    assert cost.get_xlabel() == "cost_$^$" and coat.get_xticklabels()[0].get_text() == "$_$"
    assert plot.importance(result.surrogate).get_yticklabels()[-1].get_text() == "cost_$^$"
    assert len(plot.leave_one_out(result.surrogate)[0].lines[0].get_xdata()) == 8


def test_outputs_are_labelled_by_the_names_of_the_data(rng):
    X = pd.DataFrame(rng.random((12, 2)), columns=["a", "b"])
    y = (X["a"] + X["b"] ** 2).rename("drag $x$")
    model = Kriging().fit(X, y)
    assert plot.slices(model)[0].get_ylabel() == y.name
    assert plot.leave_one_out(model)[0].get_xlabel() == y.name
    assert plot.importance(model).get_xlabel().endswith(y.name)
    found = inspection.propagate(model, [stats.uniform(0.3, 0.4)] * 2)
    assert plot.distribution(found).get_xlabel() == y.name
    both = Kriging().fit(X, pd.DataFrame({"lift": X["a"], "drag": y}))
    assert plot.slices(both, output=1)[0].get_ylabel() == "drag"
    assert plot.slices(model.fit(X, y.to_numpy()))[0].get_ylabel() == "y"


def test_a_study_is_plotted_by_its_names_and_without_its_discarded_runs():
    optimizer = optimize.EGO({"a": (0, 9)}, n_constraints=2)
    runs = pd.DataFrame({"a": [1, 2, 3, 4], "mass": [4, 3, 2, 1]})
    limits = {"stress": [-1, 5, -1, -1], "sag": [-1, -1, 3, -1]}
    optimizer.tell(runs, runs["mass"], constraints=limits, extras={"cost": "high"})
    optimizer.discard(3)
    ax = plot.convergence(result := optimizer.result())
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("run", "mass")
    assert labelled(ax, "breaks stress").tolist() == [[2, 3]]
    assert labelled(ax, "breaks sag").tolist() == [[3, 2]]
    assert sum(len(marks.get_offsets()) for marks in ax.collections) == 3
    assert plot.slices(result.surrogate)[0].get_ylabel() == "mass"
    front = optimize.MultiObjectiveEGO([(0, 1)], maximize=[False, True])
    front.tell([0], {"mass": 1, "range": 2})
    assert plot.pareto_front(front.result()).get_ylabel() == "range (maximized)"


def test_the_check_of_a_field_takes_its_largest_value():
    X = np.linspace(0.05, 1, 10)[:, None]
    Y = np.hstack([X, 1 - X, 0 * X])
    left, _ = plot.leave_one_out(FieldSurrogate().fit(X, Y), output="max")
    assert np.array(left.lines[0].get_data(), float) == pytest.approx(
        np.tile(Y.max(1), (2, 1)), abs=0.01
    )


def test_slices_leave_out_variables_that_do_not_exist_there():
    bounds = {"kind": Categorical(["rod", "tube"]), "wall": Real(0, 1, when={"kind": "tube"})}
    model = EGO(bounds | {"r": (0, 1)}, random_state=0).run(lambda x: x["r"], 8).surrogate
    assert [ax.get_xlabel() for ax in plot.slices(model, at={"kind": "rod"})] == ["kind", "r"]


def test_the_channels_of_a_calibration_are_drawn_apart_with_their_names():
    t = np.linspace(0, 1, 7)
    observed = pd.DataFrame({"speed": 2 * t, "heat": 2 + t})
    result = calibrate(
        lambda x: np.c_[x[0] * t, x[0] + t], [(0, 5)], observed, sigma=0.1, max_evals=5
    )
    fit, _ = plot.calibration(result)
    assert [text.get_text() for text in fit.get_legend().get_texts()] == ["speed", "heat"]
    assert np.array(fit.containers[1][0].get_ydata(), float) == pytest.approx(2 + t)
