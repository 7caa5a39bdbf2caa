"""A folder, a start and a duration for each run."""

import os
import pickle
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pytest
from optimizers import bowl, make

from sklearn_surrogates.optimize import EGO, KrigingGradient, minimize
from sklearn_surrogates.optimize._study.journal.file import Journal

PAUSE = 0.02


def simulator():
    def simulate(x, *, folder):  # a closure, so that workers need not import this module
        assert not any(folder.iterdir())
        (folder / "deck").write_text(repr(float(x[0])))
        time.sleep(PAUSE)
        if x[0] > 1:
            raise RuntimeError("no mesh")
        return {"mass": float(x[0])}

    return simulate


def assert_in_their_folders(history):
    decks = [float(Path(folder, "deck").read_text()) for folder in history["folder"]]
    assert decks == history["x0"].tolist() and len(set(history["folder"])) == len(decks)


@pytest.mark.parametrize("where", ["here", "processes", "threads"])
def test_each_run_has_its_folder_and_its_times(where, tmp_path):
    options, before = {"objective": "mass", "journal": tmp_path / "j"}, datetime.now(UTC)
    with ThreadPoolExecutor(2) as pool:
        workers = {"here": {}, "processes": {"n_jobs": 2}, "threads": {"executor": pool}}[where]
        result = make(EGO, **options).run(simulator(), 6, workdir=tmp_path / "a" / "b", **workers)
    history, after = result.history, datetime.now(UTC)
    assert_in_their_folders(history)
    assert history["failed"].tolist() == (history["x0"] > 1).tolist() and history["failed"].any()
    for started, seconds in zip(
        map(datetime.fromisoformat, history["started"]), history["seconds"]
    ):
        assert before <= started and PAUSE <= seconds <= (after - started).total_seconds()
    np.testing.assert_equal(make(EGO, **options).result().history, history)


def test_a_run_that_dies_or_hangs_has_them_too(tmp_path):
    def simulate(x, folder):
        (folder / "deck").write_text(repr(float(x[0])))
        os._exit(1) if folder.name == "run-0001" else time.sleep(60)

    history = make(EGO).run(simulate, 2, workdir=tmp_path, timeout=1, n_jobs=2).history
    assert_in_their_folders(history)
    is_late = np.array([cause.startswith("timeout") for cause in history["cause"]])
    assert is_late.sum() == 1 and history["seconds"][is_late] >= 1
    assert np.isfinite(history["seconds"]).all()


def test_no_folder_is_used_again_after_a_crash_or_by_another_study(tmp_path, monkeypatch):
    def interrupted(x, folder):
        (folder / "half").touch()
        raise KeyboardInterrupt

    monkeypatch.chdir(tmp_path)
    options = {"objective": "mass", "workdir": "runs", "max_evals": 2, "random_state": 0}
    with pytest.raises(KeyboardInterrupt):
        minimize(interrupted, [(0, 1)], journal="j", **options)
    resumed = minimize(simulator(), [(0, 1)], journal="j", **options).history
    other = minimize(simulator(), [(0, 1)], **options).history
    names = [Path(folder).name for folder in [*resumed["folder"], *other["folder"]]]
    assert names == ["run-0001-2", "run-0002", "run-0001-3", "run-0002-2"]
    assert os.listdir("runs/run-0001") == ["half"] and Path(other["folder"][0]).is_absolute()
    assert_in_their_folders(resumed)


def test_the_columns_come_only_with_a_workdir_and_yield_to_the_users(tmp_path):
    optimizer = make(KrigingGradient, costs=[1, 2])
    assert "folder" not in optimizer.run(lambda x, fidelity: bowl(x), 1).history

    def simulate(x, fidelity, folder):
        return {"y": bowl(x), "extras": {"seconds": -1}}

    result = optimizer.run(simulate, 2, workdir=tmp_path)
    assert result.names["workdir"] == ["folder", "started", "seconds_"]
    assert result.history["seconds"][1] == -1 and result.history["folder"][0] is None


def test_a_run_that_the_journal_refused_keeps_its_folder(tmp_path, monkeypatch):
    def full(*args):
        raise OSError("No space left on device")

    def simulate(x, folder):
        monkeypatch.setattr(Journal, "append", full)
        return bowl(x)

    optimizer = make(EGO, journal=tmp_path / "j")
    with pytest.raises(OSError, match="run-0001"):
        optimizer.run(simulate, 1, workdir=tmp_path)
    monkeypatch.undo()
    history = pickle.loads(pickle.dumps(optimizer)).run(bowl, 1).history
    assert history["folder"].tolist() == [str(tmp_path / "run-0001")]


def test_a_bad_workdir_or_function_spends_nothing(tmp_path):
    optimizer, file = make(EGO), tmp_path / "file"
    file.touch()
    with pytest.raises(ValueError, match=r"fun\(x, folder=folder\)"):
        optimizer.run(bowl, 3, workdir=tmp_path / "runs")
    with pytest.raises(ValueError, match="workdir must be the path"):
        optimizer.run(simulator(), 3, workdir=True)
    with pytest.raises(OSError, match="workdir must be a folder"):
        optimizer.run(simulator(), 3, workdir=file)
    assert not optimizer.pending and list(tmp_path.iterdir()) == [file]
