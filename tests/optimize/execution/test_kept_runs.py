"""Once the function has returned, its value is stored, or else the error carries it."""

import errno
import json
import os
import pickle
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from datetime import date, datetime, timedelta
from decimal import Decimal
from enum import Enum
from pathlib import PurePosixPath

import numpy as np
import pandas as pd
import pytest
from optimizers import bowl, make

from sklearn_surrogates.optimize import EGO, Calibration, JournalError

ORDINARY = [
    (PurePosixPath("runs/17.log"), "runs/17.log"),
    (datetime(2024, 5, 1, 12), "2024-05-01T12:00:00"),
    (pd.Timestamp("2024-05-01"), "2024-05-01T00:00:00"),
    (np.array(["2024-05-01", "NaT"], "datetime64[D]"), ["2024-05-01", None]),
    (date(2024, 5, 1), "2024-05-01"),
    (timedelta(minutes=2), 120),
    (np.timedelta64(1500, "ms"), 1.5),
    (np.array([[1e-3, np.nan], [np.inf, 2]]), [[1e-3, None], [np.inf, 2]]),
    (np.ma.masked_values([1, 9], 9), [1, None]),
    ((3, 4), [3, 4]),
    ({"b", "a"}, ["a", "b"]),
    ({"float": "inf", 2: [np.float32(0.5)]}, {"float": "inf", "2": [0.5]}),
    (pd.DataFrame({"t": [1, 2]}), {"t": [1, 2]}),
    (Decimal("0.5"), 0.5),
    (b"ok", "ok"),
    (Enum("Solver", "DIRECT").DIRECT, "DIRECT"),
]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "study.jsonl"


@pytest.fixture
def fill_disk(monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    return lambda: monkeypatch.setattr(os, "fsync", full)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("extra", "kept"), ORDINARY)
def test_ordinary_extras_are_kept_as_plain_values(extra, kept, path):
    result = make(EGO, journal=path).run(lambda x: {"y": 1, "extras": {"note": extra}}, 2)
    for one in (result, make(EGO, journal=path).result()):
        assert one.history["note"].tolist() == [kept, kept]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("more", [{"gradients": np.nan}, {"noise_variance": -1e-20}])
def test_an_unknown_gradient_and_round_off_in_a_variance_are_no_faults(more):
    optimizer = make(EGO)
    optimizer.tell([0, 0], 0.5, **more)
    assert optimizer.result().history.get("noise_variance", [0])[0] == 0


LOOP = []
LOOP.append(LOOP)


@pytest.mark.parametrize(
    "more",
    [
        {"gradients": [1, 2, 3]},
        {"gradients": "none"},
        {"noise_variance": -1},
        {"noise_variance": np.inf},
        {"extras": "a17"},
        {"extras": {"file": object(), 3: 4, "loop": LOOP, "mesh": np.ones(10**6)}},
    ],
)
def test_a_faulty_side_value_costs_only_itself(more, path):
    with pytest.warns(UserWarning, match="A run is stored"):
        make(EGO, journal=path).run(lambda x: {"y": 2.5, "extras": {"job": "a"}} | more, 2)
    history = make(EGO, journal=path).result().history
    assert history["y"].tolist() == [2.5, 2.5] and ("job" in history or "extras" in more)


def test_the_run_is_stored_even_if_warnings_are_errors():
    optimizer = make(Calibration, observed=[1, 2])
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="gradients"):
        optimizer.run(lambda x: {"y": [1, 3], "gradients": [1, 1]}, 5)
    assert optimizer.result().fun == 1


@pytest.mark.parametrize(
    "returned",
    [{"mass": 0.123456789}, {"y": 0.123456789, "log": "a"}, [0.123456789, 1], "0.123456789 kg"],
)
def test_what_cannot_be_read_is_in_the_error_and_in_the_journal(returned, path):
    optimizer = make(EGO, journal=path)
    with pytest.raises(ValueError, match="0.123456789") as caught:
        optimizer.run(lambda x: returned, 5)
    ((x, found),) = caught.value.unstored
    assert found == returned and np.array_equal(optimizer.pending, [x])
    assert "0.123456789" in str(json.loads(path.read_text().splitlines()[-1])["returned"])
    optimizer.tell(x, 0.123456789)
    assert not make(EGO, journal=path).pending


@pytest.mark.parametrize("how", ["run", "pickle", "tell"])
def test_a_run_that_ends_on_a_full_disk_is_never_run_again(how, path, fill_disk, monkeypatch):
    optimizer, calls = make(EGO, journal=path), []

    def simulate(x):
        calls.append(x)
        if len(calls) == 2:
            fill_disk()
        return bowl(x)

    with pytest.raises(OSError, match="No space") as caught:
        optimizer.run(simulate, 4)
    assert repr(bowl(calls[1])) in str(caught.value) and caught.value.errno == errno.ENOSPC
    with pytest.raises(OSError, match="No space"):
        optimizer.run(simulate, 4)
    monkeypatch.undo()
    if how == "pickle":
        optimizer = pickle.loads(pickle.dumps(optimizer))
    if how == "tell":
        optimizer.tell(*caught.value.unstored[0])
    optimizer.run(simulate, 4)
    assert make(EGO, journal=path).result().history["y"].tolist() == list(map(bowl, calls))


def test_a_run_that_outlives_its_journal_is_in_the_error(path):
    with pytest.raises(JournalError, match="it returned 7.25"):
        make(EGO, journal=path).run(lambda x: path.unlink() or 7.25, 4)


def test_a_journal_that_cannot_be_written_is_refused_before_a_pending_point_runs(path, fill_disk):
    make(EGO, journal=path).ask()
    before, calls = path.read_bytes(), []
    fill_disk()
    with pytest.raises(OSError, match="No space"):
        make(EGO, journal=path).run(calls.append, 3)
    assert not calls and path.read_bytes() == before


@pytest.mark.parametrize("in_callback", [False, True])
def test_runs_under_way_are_waited_for_after_an_error(in_callback):
    optimizer, is_stopping = make(EGO), threading.Event()
    slow, _ = optimizer.ask(2)

    def simulate(x):
        return (
            is_stopping.wait(60) and 1.5
            if (x == slow).all()
            else 1.0
            if in_callback
            else "no number"
        )

    with ThreadPoolExecutor(2) as pool, warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda *_: threading.Timer(0.2, is_stopping.set).start()
        with pytest.raises(ValueError, match="no number"):
            optimizer.run(simulate, 9, executor=pool, callback=lambda _: float("no number"))
    assert optimizer.result().history["y"].tolist() == [1.0] * in_callback + [1.5]


def test_an_extra_that_cannot_leave_its_worker_costs_no_run():
    class Fragile:
        def __reduce__(self):
            return int, ("not a number",)

    class Reading:
        def __init__(self):
            self.lock = threading.Lock()

        def __float__(self):
            return 2.0

    def simulate(x):
        return {"y": Reading(), "extras": {"lock": threading.Lock(), "mesh": Fragile(), "job": "a"}}

    history = make(EGO).run(simulate, 2, timeout=600).history
    assert history["y"].tolist() == [2, 2] and history["job"].tolist() == ["a", "a"]
