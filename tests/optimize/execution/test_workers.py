"""A worker takes with it all that it started, and its errors come home."""

import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pytest
from optimizers import make

from sklearn_surrogates.optimize import EGO

linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
# In the background, as a daemon of its own session, and with an empty environment.
SCRIPT = (
    "sleep 99 & echo $! >> {0}; setsid sleep 99 & echo $! >> {0}; env -i sleep 99 & echo $! >> {0}"
)


def n_alive(file):
    stats = [Path(f"/proc/{pid}/stat") for pid in file.read_text().split()]
    assert len(stats) == 3
    return sum(stat.exists() and ") Z" not in stat.read_text() for stat in stats)


@linux
@pytest.mark.parametrize(("end", "cause"), [(time.sleep, "timeout"), (os._exit, "worker died")])
def test_a_worker_that_hangs_or_dies_leaves_no_program_behind(end, cause, tmp_path):
    script, seen = SCRIPT.format(tmp_path / "ids"), []

    def simulate(x):
        os.system(script)  # whose programs inherit the pipe that would announce a death
        end(99)

    optimizer = make(EGO)
    optimizer.tell([[0, 0], [1, 1]], [1, 2])
    result = optimizer.run(
        simulate,
        3,
        timeout=1 if cause == "timeout" else 90,
        callback=lambda _: seen.append(n_alive(tmp_path / "ids")),
    )
    assert cause in result.history["cause"][-1] and seen == [0]


@linux
def test_a_killed_study_leaves_no_program_behind_without_psutil(tmp_path):
    code = """
import os, sys, time
sys.modules["psutil"] = None
from sklearn_surrogates.optimize import EGO
script = sys.argv[1]
EGO([(0, 1)]).run(lambda x: (os.system(script), print(flush=True), time.sleep(99)), 1, timeout=99)
"""
    command = [sys.executable, "-c", code, SCRIPT.format(tmp_path / "ids")]
    study = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL)
    assert study.stdout.readline() and n_alive(tmp_path / "ids") == 3
    study.kill()
    # The pipe closes only when every program that holds it has gone.
    assert study.communicate(timeout=50)[0] == b""


class SolverError(Exception):
    def __init__(self, code, log):
        super().__init__(f"code {code}, see {log}")


def diverge(x):
    raise SolverError(7, "mesh.log") if x[0] < 0 else ValueError("stuck", threading.Lock())


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_errors_that_cannot_be_pickled_are_causes_and_break_no_pool():
    optimizer = make(EGO)
    optimizer.tell([[0, 0], [1, 1]], [1, 2])
    optimizer.ask(2, candidates=[[-1, 1], [1, 2]])
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        causes = optimizer.run(diverge, 4, executor=pool).history["cause"][2:]
        assert pool.submit(int).result() == 0
    assert sorted(cause[:19] for cause in causes) == ["SolverError: code 7", "ValueError: ('stuck"]


def test_a_bug_in_a_worker_is_raised_as_itself_with_its_traceback():
    with pytest.raises(ZeroDivisionError) as caught:
        make(EGO).run(lambda x: 1 / 0, 2, timeout=600)
    assert "in <lambda>" in caught.value.__notes__[0]


@pytest.mark.parametrize("is_borrowed", [False, True])
def test_a_timeout_holds_when_a_run_cleans_the_temporary_folder(is_borrowed, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))

    def simulate(x):
        shutil.rmtree(scratch, ignore_errors=True)
        for _ in range(1000):
            time.sleep(0.01 * (not (tmp_path / "over").exists()))
        return 1.0

    with ThreadPoolExecutor(2) as pool:
        where = {"executor": pool, "n_jobs": 1} if is_borrowed else {}
        result = make(EGO).run(simulate, 2, timeout=0.3, **where)
        (tmp_path / "over").touch()
    assert result.history["failed"].all()
