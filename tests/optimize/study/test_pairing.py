"""A value stays with its own point, row and name, or else the call is refused."""

from collections import namedtuple
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
from optimizers import make

from sklearn_surrogates.optimize import EGO, AdaptiveSampling, Calibration, Integer

JOBS = pd.DataFrame({"a": [0.1, 0.5, 0.9], "b": [0.2, 0.4, 0.6]}, index=["j1", "j2", "j3"])
ENDED = ["j3", "j1", "j2"]


def study(**options):
    return make(EGO, {"a": (0, 1), "b": (0, 1)}, **options)


def test_every_labelled_argument_of_a_batch_is_paired_by_its_index():
    optimizer, late = study(n_constraints=2), JOBS.loc[ENDED]
    optimizer.tell(
        {"a": JOBS["a"], "b": late["b"]},
        10 * late["a"],
        constraints={"sag": -late["a"], "stress": -JOBS["b"][::-1]},
        gradients=late[["b", "a"]],
        fidelity=pd.Series({"j2": 1, "j3": 2, "j1": 0}),
        extras=pd.DataFrame({"job": ENDED}, index=ENDED),
        noise_variance=late["b"],
    )
    history = optimizer.result().history
    expected = {"b": JOBS["b"], "y": 10 * JOBS["a"], "sag": -JOBS["a"], "stress": -JOBS["b"]}
    expected |= {"fidelity": [0, 1, 2], "job": JOBS.index, "noise_variance": JOBS["b"]}
    assert {k: list(history[k]) for k in expected} == {k: list(v) for k, v in expected.items()}
    assert np.array_equal([run.gradients[0] for run in optimizer._ledger.runs], JOBS)


def test_rows_that_are_series_are_paired_by_their_names():
    optimizer = study()
    optimizer.tell([row for _, row in JOBS.iterrows()], JOBS["a"][ENDED])
    assert optimizer.result().history["y"].tolist() == JOBS["a"].tolist()


def test_curves_in_a_table_are_paired_by_its_index():
    optimizer = make(Calibration, {"a": (0, 1), "b": (0, 1)}, observed=[0.5, 0.4])
    optimizer.tell(JOBS, JOBS.loc[ENDED])
    assert optimizer.result().x == {"a": 0.5, "b": 0.4}


@pytest.mark.parametrize(
    ("x", "y", "more"),
    [
        (JOBS, pd.Series([1, 2, 3], ["j2", "j3", "j4"]), {}),
        (JOBS.set_axis([7, 7, 8]), pd.Series([1, 2, 3], [7, 8, 7]), {}),
        (JOBS.set_axis([2, 0, 1]), pd.Series([1, 2, 3]), {}),
        (JOBS.reset_index(), pd.Series([1, 2, 3], [3, 1, 2]), {}),
        (JOBS.reset_index(), pd.Series([1, 2, 3], [1, 2, 3]), {}),
        (JOBS.to_numpy(), JOBS["a"], {"noise_variance": JOBS["a"][ENDED]}),
    ],
)
def test_labels_that_leave_doubt_store_nothing(x, y, more):
    optimizer = study()
    with pytest.raises(ValueError, match="labels"):
        optimizer.tell(x, y, **more)
    assert optimizer.result().nfev == 0


@pytest.mark.filterwarnings("error")
def test_values_computed_from_some_rows_of_a_table_are_read_by_position():
    optimizer = study()
    optimizer.tell(JOBS.set_axis([8, 5, 6]), pd.Series([1, 2, 3]))
    assert optimizer.result().history["y"].tolist() == [1, 2, 3]
    with pytest.warns(UserWarning, match="by position"):
        optimizer.tell(JOBS, pd.Series([1, 2, 3], list("pqr")))
    with pytest.warns(UserWarning, match="by position"):
        optimizer.tell(JOBS.set_axis([8, 0, 2]), pd.Series([1, 2, 3]))
    with pytest.warns(UserWarning, match="sort_index"):
        optimizer.tell(optimizer.ask(2), pd.Series({1: 5.0, 0: 6.0}))


def test_columns_in_a_named_tuple_are_paired_by_their_index():
    optimizer, limits = study(n_constraints=2), namedtuple("Limits", "sag stress")
    optimizer.tell(JOBS, [1, 2, 3], constraints=limits(JOBS["a"][ENDED], JOBS["b"]))
    assert optimizer.result().history["sag"].tolist() == JOBS["a"].tolist()


@pytest.mark.parametrize("is_calibration", [False, True])
def test_a_table_of_curves_whose_places_come_in_another_order_is_refused(is_calibration):
    curves = pd.DataFrame([[1, 100], [2, 101]], columns=[10, 20])
    optimizer = (
        Calibration([(0, 1)], curves.loc[0]) if is_calibration else AdaptiveSampling([(0, 1)])
    )
    optimizer.tell([[0], [1]], curves)
    with pytest.raises(ValueError, match="another order"):
        optimizer.tell([[0.4], [0.6]], curves[[20, 10]])


def test_noise_and_jacobians_are_read_by_the_names_of_the_outputs():
    optimizer = study(n_constraints=1)
    optimizer.tell(
        JOBS.loc["j1"],
        1.0,
        constraints={"sag": -1},
        noise_variance=pd.Series({"sag": 4, "y": 9}),
        gradients=pd.DataFrame({"b": [4, 2], "a": [3, 1]}, ["sag", "y"]),
    )
    assert optimizer.result().history["noise_variance_sag"].tolist() == [4]
    assert optimizer._ledger.runs[0].gradients.tolist() == [[1, 2], [3, 4]]


def test_names_that_come_after_unnamed_runs_draw_a_warning():
    optimizer = study(n_constraints=2)
    optimizer.tell([0, 0], 1, constraints=[1, 2])
    with pytest.warns(UserWarning, match="without names"):
        optimizer.tell([1, 1], 1, constraints={"mass": 2, "sag": 1})


@pytest.mark.filterwarnings("ignore:1 told point")
def test_a_run_at_another_value_of_a_held_variable_answers_no_ask():
    optimizer = make(EGO, {"a": (0, 1), "span": (3, 3)})
    x = optimizer.ask()
    optimizer.tell(x | {"span": 5.0}, 50.0)
    optimizer.set_bounds({"span": (1, 6)})
    assert optimizer.result().x["span"] == 5 and optimizer.pending == [x]


def test_the_next_integer_in_a_wide_range_answers_no_ask():
    optimizer = make(EGO, {"n": Integer(0, 10**6)})
    optimizer.ask(fixed={"n": 17})
    optimizer.tell({"n": 18}, 1.0)
    assert optimizer.pending == [{"n": 17}]


def test_a_point_that_is_pending_at_two_fidelities_needs_its_own():
    optimizer = make(EGO, [(0, 1)] * 2, costs=[0.01, 0.1, 1])
    X, levels = optimizer.ask(6, return_fidelity=True)
    optimizer.tell(X, X.sum(axis=1), fidelity=levels)
    X, levels = optimizer.ask(6, return_fidelity=True)
    with pytest.raises(ValueError, match="pending at the fidelities"):
        optimizer.tell(X, levels)
    optimizer.tell(X[levels == 1], levels[levels == 1], fidelity=1)
    optimizer.tell(X[levels == 2], levels[levels == 2])
    history = optimizer.result().history
    assert history["y"][6:].tolist() == history["fidelity"][6:].tolist() == [1, 1, 1, 2, 2, 2]


SWAPPED = {
    "dict": {"drag": 101.0, "lift": 2.0},
    "series": pd.Series({"drag": 101.0, "lift": 2.0}),
    "tuple": namedtuple("Forces", "drag lift")(101.0, 2.0),
    "table": pd.DataFrame({"drag": [101.0], "lift": [2.0]}),
    "rows": [{"drag": 101.0, "lift": 2.0}],
}


@pytest.mark.parametrize("form", SWAPPED)
def test_adaptive_sampling_reads_outputs_by_name_after_a_resume_too(form, tmp_path):
    with closing(AdaptiveSampling([(0, 1)], journal=tmp_path / "j")) as first:
        first.tell([0.1], {"lift": 1.0, "drag": 100.0})
    later = AdaptiveSampling([(0, 1)], journal=tmp_path / "j")
    later.tell([[0.9]], SWAPPED[form])
    with pytest.raises(ValueError, match="this study's are"):
        later.tell([0.5], {"lift": 1.0, "darg": 100.0})
    assert later.result().names["curve"] == ["lift", "drag"]
    assert [run.curve.ravel().tolist() for run in later._ledger.runs] == [[1, 100], [2, 101]]


def test_adaptive_sampling_reads_the_columns_of_a_batch_by_name():
    optimizer = AdaptiveSampling([(0, 1)])
    optimizer.tell([[0], [1]], pd.DataFrame({"lift": [1, 2], "drag": [5, 6]}))
    optimizer.tell([[0.4], [0.6]], {"drag": [7, 8], "lift": [3, 4]})
    assert [run.curve.tolist() for run in optimizer._ledger.runs] == [
        [1, 5],
        [2, 6],
        [3, 7],
        [4, 8],
    ]


def test_a_field_whose_nodes_come_in_another_order_is_refused():
    optimizer, field = AdaptiveSampling([(0, 1)]), pd.Series([1.0, 2.0, 3.0], [30, 10, 20])
    optimizer.tell([0], field)
    with pytest.raises(ValueError, match="another order"):
        optimizer.tell([1], field.sort_index())


def test_a_calibration_reopened_with_its_columns_swapped_keeps_its_misfits(tmp_path):
    observed = pd.DataFrame({"volts": [1.0, 2.0], "amps": [30.0, 40.0]})
    with Calibration([(0, 1)], observed, journal=tmp_path / "j") as first:
        first.tell([0.5], observed + 1)
    assert (
        Calibration([(0, 1)], observed[["amps", "volts"]], journal=tmp_path / "j").result().fun == 4
    )


@pytest.fixture
def told():
    optimizer, extras = make(EGO, [(0, 1)]), {"bad": [0, 0, 1, 0], "job": [3, 2, 1, 0]}
    optimizer.tell([[0.1], [0.3], [0.5], [0.7]], [1, 2, -999, 4], extras=extras)
    return optimizer, pd.DataFrame(optimizer.result().history)


@pytest.mark.parametrize("index", [None, "job", "x0"])
def test_discard_follows_the_index_of_a_sorted_mask(told, index):
    optimizer, history = told
    optimizer.discard((history.set_index(index) if index else history).sort_values("y")["y"] < 0)
    assert optimizer.result().history["discarded"].tolist() == [False, False, True, False]


@pytest.mark.parametrize(
    "rows",
    [
        lambda history: history["bad"],
        lambda history: history["bad"].tolist(),
        lambda history: history["bad"][:3].to_numpy(),
        lambda history: history.set_index("step").sort_values("y").rename_axis(None)["y"] < 0,
    ],
)
def test_discard_refuses_flags_that_could_mean_other_rows(told, rows):
    optimizer, history = told
    with pytest.raises(ValueError, match="flags"):
        optimizer.discard(rows(history))
    assert not optimizer.result().history["discarded"].any()


def test_two_flags_are_told_from_two_rows_by_being_a_column():
    optimizer = make(EGO, [(0, 1)])
    optimizer.tell([[0], [1]], [1, 2], extras={"bad": [0, 1]})
    with pytest.raises(ValueError, match="flags"):
        optimizer.discard(optimizer.result().history["bad"])
    optimizer.discard([0, 1])
    assert optimizer.result().history["discarded"].all()
