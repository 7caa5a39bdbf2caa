"""Discarded runs and new bounds."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from optimizers import EVERY, SQUARE, best, bowl, first_x, make, objectives, points_of
from scipy.optimize import LinearConstraint

from sklearn_surrogates import optimize
from sklearn_surrogates.optimize import (
    EGO,
    Categorical,
    Integer,
    JournalError,
    KrigingGradient,
    Ordinal,
    Real,
)


@pytest.mark.parametrize("cls", EVERY)
def test_a_search_recovers_from_a_false_best_once_it_is_discarded(cls):
    optimizer = make(cls)
    optimizer.tell([-1.7, 2.7], objectives(cls, -5.0))
    optimizer.run(lambda x: objectives(cls, bowl(x)), 12)
    optimizer.discard(0)
    assert best(optimizer.result()) >= 1
    result = optimizer.run(lambda x: objectives(cls, bowl(x)), 24)
    assert 1 <= best(result) < 1.01
    assert np.flatnonzero(result.history["discarded"]).tolist() == [0]
    assert not result.history["feasible"][0]
    assert np.ravel(result.surrogate.predict([[-1.7, 2.7]]))[0] > 3


@pytest.mark.parametrize("cls", EVERY)
def test_the_value_of_a_discarded_run_changes_nothing_afterwards(cls, rng):
    X, asked = rng.uniform(*np.transpose(SQUARE), (9, 2)), []
    for wrong in (-100.0, 7.0):
        optimizer = make(cls)
        optimizer.tell(X, [objectives(cls, y) for y in [wrong, *map(bowl, X[1:])]])
        optimizer.tell(optimizer.ask(), None)
        optimizer.discard([0, -1])
        asked.append(optimizer.ask(2).tolist())
    assert asked[0] == asked[1]


def test_a_discarded_point_may_be_asked_again_and_its_run_stays_spent():
    optimizer = make(EGO, {"n": Integer(1, 3)})
    history = optimizer.run(lambda x: x["n"], 3).history
    optimizer.discard(history["n"] == 2)
    assert optimizer.run(lambda x: x["n"], 3).nfev == 3
    assert optimizer.ask() == {"n": 2}


def test_a_calibration_forgets_a_curve_and_keeps_its_row():
    t = np.linspace(0, 1, 9)
    study = optimize.Calibration([(0, 3)], np.exp(-t), 0.01, random_state=0)
    study.tell([2.9], np.exp(-t))
    study.discard(0)
    result = study.run(lambda x: np.exp(-x[0] * t), 10)
    assert (result.x.round(2), len(result.curves)) == (1, 10)


@pytest.mark.parametrize("cls", EVERY)
def test_a_wider_box_is_searched_and_a_narrower_one_is_kept_to(cls):
    def fun(x):
        return objectives(cls, bowl(x))

    optimizer = make(cls, [(-2, -0.5), (0, 3)])
    optimizer.run(fun, 12)
    optimizer.set_bounds(SQUARE)
    assert best(optimizer.run(fun, 24)) < 1.01
    optimizer.set_bounds({"x1": (2, 3)})
    result = optimizer.run(fun, 34)
    assert (points_of(result)[24:, 1] >= 2).all()
    assert first_x(result)[1] >= 2
    assert best(result) < 1.02 * bowl([0.2, 2])


def test_the_hint_leads_to_wider_bounds_and_the_study_is_no_longer_converged():
    optimizer = make(KrigingGradient, {"a": (-2, -0.5), "b": (0, 3)})
    result = optimizer.run(bowl, 60, stop_early=True)
    assert "upper bound of a: set_bounds" in result.message
    assert optimizer.converged
    optimizer.set_bounds({"a": (-2, 2)})
    result = optimizer.run(bowl, 90, stop_early=True)
    assert result.fun < 1 + 1e-5
    assert "set_bounds" not in result.message


def test_equal_bounds_hold_a_variable_and_can_free_it_again():
    optimizer = make(KrigingGradient)
    optimizer.run(bowl, 12)
    optimizer.set_bounds({"x1": (2, 2)})
    assert optimizer.run(bowl, 22).x == pytest.approx([0.5 + np.arcsinh(-0.3), 2], abs=0.01)
    optimizer.set_bounds(SQUARE)
    assert optimizer.run(bowl, 26).fun < 1.001


def test_a_pending_point_outside_the_new_bounds_is_kept_but_is_not_the_best():
    optimizer = make(EGO, [(0, 1)])
    x = optimizer.ask()
    optimizer.set_bounds([(2, 3)])
    optimizer.tell(x, 0.0)
    assert (optimizer.pending, optimizer.result().nfev, optimizer.result().x) == ([], 1, None)


PART = {
    "kind": Categorical(["tube", "bar"]),
    "wall": Ordinal([1, 2, 4], when={"kind": "tube"}),
    "width": Real(1, 10, log=True),
    "taper": Real(0, 1, when={"kind": "bar"}),
}


def part(x):
    y = (x["width"] - 12) ** 2 / 50 + abs(x.get("wall", 3) - 2) + x.get("taper", 0)
    limits = {"stress": 3 - x["width"], "sag": -1.0}
    return {"y": y, "constraints": limits, "extras": {"job": "07"}, "noise_variance": 1e-12}


def _story(reopened):
    """A study that uses everything, and is `reopened` between any two calls."""
    optimizer, rows = (
        reopened(None),
        [{"kind": "tube", "wall": 2, "width": w} for w in range(1, 30)],
    )
    for i in range(12):
        restriction = [{}, {"fixed": {"kind": "bar"}}, {"candidates": rows}][i % 3]
        batch = optimizer.ask(2, **restriction)
        optimizer = reopened(optimizer)
        if i == 5:
            optimizer.discard([1, 4])
        if i == 7:
            optimizer.set_bounds(
                {
                    "width": (2, 20),
                    "taper": (0, 3),
                    "wall": Ordinal([1, 2, 3], when={"kind": "tube"}),
                }
            )
        for x in batch:
            (optimizer := reopened(optimizer)).tell(x, **part(x))
    return pd.DataFrame(optimizer.result().history)


def test_a_study_resumes_exactly_from_its_journal_or_a_pickle(tmp_path):
    def new(**options):
        limit = LinearConstraint([[0, 0, 1, 0]], ub=15)
        return make(KrigingGradient, PART, n_constraints=2, **options, known_constraints=limit)

    def from_journal(optimizer):
        if optimizer:
            optimizer.close()
        return new(journal=tmp_path / "j")

    def from_pickle(optimizer):
        return pickle.loads(pickle.dumps(optimizer)) if optimizer else new()

    unbroken = _story(lambda optimizer: optimizer or new())
    assert unbroken["width"].max() > 10
    for reopened in (from_journal, from_pickle):
        pd.testing.assert_frame_equal(_story(reopened), unbroken, check_exact=True)


def test_a_journal_opens_with_any_bounds_that_it_has_held_and_only_grows(tmp_path):
    path, held = tmp_path / "j", [[(0, 1)], [(0, 5)], [(4, 5)]]
    with make(EGO, held[0], journal=path) as optimizer:
        optimizer.tell([[0.2], [0.4]], [1, 2])
        before = path.read_bytes()
        for bounds in held:
            optimizer.set_bounds(bounds)
        optimizer.discard([1, 1])
        optimizer.discard(1)
    assert path.read_bytes().startswith(before)
    assert path.read_bytes()[len(before) :].count(b"\n") == 3
    for bounds in held:
        with make(EGO, bounds, journal=path) as optimizer:
            assert 4 <= optimizer.ask()[0] <= 5
            assert optimizer.result().history["discarded"].tolist() == [False, True]
    with pytest.raises(JournalError, match="another problem"):
        make(EGO, [(0, 2)], journal=path)


def test_a_follower_sees_the_revisions_of_the_writer(tmp_path):
    writer, follower = (make(EGO, [(0, 3)], journal=tmp_path / "j") for _ in range(2))
    writer.tell([[0], [1], [2]], [0, 1, 2])
    writer.discard(1)
    writer.set_bounds([(0.5, 3)])
    assert follower.result().fun == 2


@pytest.mark.parametrize(
    ("call", "argument", "message"),
    [
        ("discard", [0, 2], "has 2 rows"),
        ("discard", 0.5, "indices"),
        ("discard", [True], "one flag for each"),
        ("discard", "0", "indices"),
        ("discard", None, "indices"),
        ("set_bounds", {"widht": (1, 2)}, "widht"),
        ("set_bounds", {"width": (3, 2)}, "width"),
        ("set_bounds", {"width": (0, 2)}, "positive"),
        ("set_bounds", {"width": Integer(1, 2)}, "Only the numeric bounds"),
        ("set_bounds", {"kind": Categorical(["tube"])}, "Only the numeric bounds"),
        ("set_bounds", {"width": (20, 30)}, "known_constraints"),
        ("set_bounds", [(0, 1)], "1 pairs"),
    ],
)
def test_a_bad_revision_changes_nothing(call, argument, message, tmp_path):
    options = {"known_constraints": lambda x: x["width"] - 15}
    optimizer, twin = (make(EGO, PART, **options, journal=tmp_path / name) for name in "ab")
    for one in (optimizer, twin):
        one.tell(one.ask(2), [1, 2])
    with pytest.raises(ValueError, match=message):
        getattr(optimizer, call)(argument)
    assert optimizer.ask() == twin.ask()
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def test_the_sample_with_every_kind_of_record_opens_whole(tmp_path):
    shutil.copy(Path(__file__).parents[2] / "data" / "journal_v2_revised.jsonl", tmp_path / "j")
    bounds = {"kind": PART["kind"], "wall": Ordinal([0.8, 1.5], when={"kind": "tube"})}
    optimizer = EGO(bounds | {"width": (1, 2)}, n_constraints=2, journal=tmp_path / "j")
    result = optimizer.result()
    assert (result.x, result.names["y"]) == ({"kind": "bar", "width": 1.25}, ["mass"])
    assert optimizer.pending == [{"kind": "bar", "width": 3}]
    expected = {"wall": [0.8, np.nan], "sag": [-3, -4], "discarded": [True, False]}
    expected |= {"job": ["007", None], "life": [np.inf, 2.5], "noise_variance": [np.nan, 0.25]}
    for name, column in expected.items():
        np.testing.assert_array_equal(result.history[name], column)
