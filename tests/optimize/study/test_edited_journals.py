"""Each record of a journal stands by itself, so a person may delete or copy a line."""

import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from optimizers import EVERY, bowl, make, objectives

from sklearn_surrogates.optimize import EGO, Categorical, JournalError

DATA = Path(__file__).parents[2] / "data"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


def edit(path, change):
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))


def without(i):
    return lambda lines: lines[:i] + lines[i:][1:]


def reopened(path):
    return EGO([(0, 9)], n_constraints=2, journal=path)


def write(path):
    with reopened(path) as optimizer:
        for i in range(1, 5):
            limits = {"stress": -i, "mass": -100 * i}
            optimizer.tell([i], i, constraints=dict(sorted(limits.items(), reverse=i == 1)))
        optimizer.discard([1, 3])


def as_version_2(lines):
    """Runs have no identity, the first alone has names, and a discard has row numbers."""
    header, *tells, _ = map(json.loads, lines)
    for i, tell in enumerate(tells):
        del tell["runs"][0]["run"]
        tells[i] = {key: tell[key] for key in ["event", "runs", "names"][: 2 if i else 3]}
    records = [header | {"version": 2}, *tells, {"event": "discard", "rows": [1, 3]}]
    return [json.dumps(record) + "\n" for record in records]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("line", [1, 2, 3, 4])
def test_discards_and_names_stay_with_their_runs_when_one_is_deleted(path, line, version):
    write(path)
    if version == 2:
        edit(path, as_version_2)
        with reopened(path) as optimizer:
            optimizer.ask()
    edit(path, without(line))
    with reopened(path) as optimizer:
        optimizer.tell([5], 5, constraints={"mass": -500, "stress": -5})
    history = reopened(path).result().history
    assert history["y"].tolist() == [i for i in range(1, 6) if i != line]
    assert np.array_equal(history["discarded"], history["y"] % 2 == 0)
    assert np.array_equal(history["mass"], -100 * history["y"])


def test_a_copied_line_counts_once_and_a_changed_copy_is_refused(path):
    write(path)
    edit(path, lambda lines: lines + lines[1:2])
    assert reopened(path).result().nfev == 4
    edit(path, lambda lines: [*lines[:-1], lines[-1].replace('"y": [1.0]', '"y": [7.0]')])
    with pytest.raises(JournalError, match='Line 7 .* remove "run"'):
        reopened(path)
    edit(path, lambda lines: [*lines[:-1], lines[-1].replace('"run": "1", ', "")])
    assert reopened(path).result().history["y"].tolist() == [1, 2, 3, 4, 7]


def test_lines_may_come_in_any_order(path):
    with make(EGO, journal=path) as optimizer:
        optimizer.run(bowl, 3)
        optimizer.discard(1)
    edit(path, lambda lines: lines[:1] + lines[:0:-1])
    optimizer = make(EGO, journal=path)
    assert optimizer.result().history["discarded"].tolist() == [False, True, False]
    assert not optimizer.pending


def test_a_discard_by_place_is_refused_once_its_upgrade_is_gone(path):
    write(path)
    edit(path, as_version_2)
    reopened(path).ask()
    edit(path, without(6))
    with pytest.raises(JournalError, match="upgrade"):
        reopened(path)


def test_a_line_with_its_own_order_of_names_is_read_by_them(path):
    write(path)
    run = {"x": [8], "y": [8], "constraints": [-800, -8]}
    line = {"event": "tell", "runs": [run], "names": {"constraints": ["mass", "stress"]}}
    edit(path, lambda lines: [*lines, json.dumps(line)])
    assert reopened(path).result().history["mass"][-1] == -800


@pytest.mark.parametrize("cls", EVERY)
def test_a_search_goes_on_when_the_rows_that_it_remembered_are_gone(cls, path):
    def fun(x):
        return objectives(cls, bowl(x))

    make(cls, journal=path).run(fun, 13)
    edit(path, lambda lines: lines[:1] + lines[17:])
    with make(cls, journal=path) as optimizer:
        assert optimizer._ledger.state.keys() <= {"owner", "n_refits", "n_likelihood_evals"} | {
            "n_low_fidelity_evals"
        }
        assert optimizer.result().nfev == 5 and optimizer.run(fun, 8).nfev == 8


def test_a_set_is_the_same_choice_in_whatever_order_it_was_written(path):
    bounds = {"parts": Categorical([frozenset({"flap", "slat"}), frozenset()])}
    make(EGO, bounds, journal=path).run(lambda x: -len(x["parts"]), 2)
    assert "{'flap', 'slat'}" in path.read_text()
    path.write_text(path.read_text().replace("{'flap', 'slat'}", "{'slat', 'flap'}"))
    assert make(EGO, bounds, journal=path).result().x == {"parts": {"flap", "slat"}}


def test_the_sample_of_version_3_opens_whole(path):
    shutil.copy(DATA / "journal_v3.jsonl", path)
    optimizer = reopened(path)
    history = optimizer.result().history
    expected = {"y": [1, 2], "mass": [-100, -200], "discarded": [False, True]}
    expected |= {"log": ["runs/1.log", None], "mesh": [{"cells": [3, np.inf]}, None]}
    assert {name: history[name].tolist() for name in expected} == expected
    assert len(optimizer.pending) == 1


def test_on_macos_the_drive_is_told_to_flush(path, monkeypatch):
    fcntl = pytest.importorskip("fcntl")
    optimizer, flushed = make(EGO, journal=path), []
    optimizer.ask()
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda fd, how: flushed.append((os.fstat(fd).st_size, how)))
    optimizer.tell([0, 0], 1.0)
    assert flushed == [(path.stat().st_size, 51)]
