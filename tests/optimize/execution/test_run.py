"""The loop of `run`: workers, deaths, timeouts and interruptions."""

import os
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from optimizers import bowl, make

from sklearn_surrogates.optimize import EGO, Integer, KrigingGradient


def test_workers_that_die_or_hang_are_failed_runs():
    optimizer = make(EGO)
    deadly, endless = optimizer.ask(2)

    def simulate(x):
        if (x == deadly).all():
            os._exit(1)
        time.sleep(600 if (x == endless).all() else 0)
        return float(x @ x)

    result = optimizer.run(simulate, 10, n_jobs=2, timeout=2)
    causes = sorted(result.history["cause"][result.history["failed"]])
    assert result.nfev == 10 and len(causes) == 2
    assert "worker died" in causes[0] and "timeout" in causes[1]


def test_a_slow_run_does_not_hold_up_the_others():
    started, others_done = [], threading.Event()

    def simulate(x):
        started.append(x)
        if len(started) == 8:
            others_done.set()
        if x is started[0]:
            assert others_done.wait(60)
        return bowl(x)

    with ThreadPoolExecutor(2) as pool:
        result = make(EGO).run(simulate, 8, executor=pool)
        assert pool.submit(int).result() == 0
    assert result.nfev == len(started) == 8 and not result.history["failed"].any()


def test_ctrl_c_keeps_what_finished_and_run_takes_up_the_rest():
    optimizer, calls = make(EGO), []

    def interrupted(x):
        calls.append(x)
        if len(calls) == 4:
            raise KeyboardInterrupt
        return bowl(x)

    with pytest.raises(KeyboardInterrupt):
        optimizer.run(interrupted, 10)
    assert optimizer.result().nfev == 3
    optimizer.run(interrupted, 5)
    assert np.array_equal(calls[3], calls[4])


def test_ctrl_c_keeps_results_that_were_not_yet_told():
    def interrupt(result):
        pool.shutdown()
        raise KeyboardInterrupt

    optimizer, pool = make(EGO), ThreadPoolExecutor(3)
    with pytest.raises(KeyboardInterrupt):
        optimizer.run(bowl, 10, executor=pool, callback=interrupt)
    assert optimizer.result().nfev == 3


def test_a_dask_cluster_that_loses_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    marker = tmp_path / "killed"

    def simulate(x):
        if x[0] > 0 and not marker.exists():
            marker.touch()
            os._exit(1)
        return float(x @ x)

    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": tmp_path}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = make(EGO).run(simulate, 16, executor=client.get_executor(), n_jobs=2)
    assert marker.exists() and result.nfev == 16 and result.fun < 0.05


def test_stopping():
    assert make(EGO).run(bowl, 30, callback=lambda result: result.nfev == 4).nfev == 4
    result = make(KrigingGradient).run(bowl, 200, stop_early=True)
    assert result.nfev < 60 and result.fun < 1 + 1e-6 and "Converged" in result.message


def test_the_function_may_change_its_argument():
    def careless(x):
        y, x[:] = bowl(x), 0
        return y

    result = make(EGO).run(careless, 4)
    assert result.fun == bowl(result.x)


@pytest.mark.parametrize(
    ("fun", "options", "message"),
    [
        (lambda x: {"f": 1}, {}, "dict with 'y'"),
        (bowl, {"n_jobs": 0}, "n_jobs"),
        (bowl, {"executor": object()}, "get_executor"),
        (bowl, {"timeout": -1}, "timeout"),
    ],
)
def test_bad_arguments(fun, options, message):
    with pytest.raises(ValueError, match=message):
        make(EGO).run(fun, 3, **options)


def test_runs_queued_behind_a_hung_one_stay_pending():
    optimizer, release = make(EGO), threading.Event()
    with ThreadPoolExecutor(1) as pool:
        try:
            with pytest.raises(RuntimeError, match="stay pending"):
                optimizer.run(lambda x: release.wait(60), 3, executor=pool, n_jobs=3, timeout=0.2)
        finally:
            release.set()
    assert optimizer.result().nfev == 1 and len(optimizer.pending) == 2
    assert optimizer.run(bowl, 3).history["failed"].tolist() == [True, False, False]


def test_cancelled_jobs_spend_no_budget():
    optimizer, pool, queued = make(EGO), ThreadPoolExecutor(1), threading.Event()

    def close_the_pool(x):
        while len(optimizer.pending) < 3:
            queued.wait(0.01)
        queued.wait(0.2)
        pool.shutdown(wait=False, cancel_futures=True)
        return 1.0

    with pytest.raises(RuntimeError, match="cancelled|shutdown"):
        optimizer.run(close_the_pool, 3, executor=pool, n_jobs=3)
    assert optimizer.result().history["y"].tolist() == [1.0] and len(optimizer.pending) == 2


def test_a_function_that_cannot_be_sent_fails_no_run():
    optimizer, lock = make(EGO), threading.Lock()
    with pytest.raises(RuntimeError, match="pickled"):
        optimizer.run(lambda x: float(lock.locked()), 6, n_jobs=2)
    assert optimizer.result().nfev == 0


def test_dask_runs_a_point_again_when_it_is_asked_again():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "protocol": "tcp"}
    optimizer = make(EGO, {"n": Integer(1, 2)}, noisy=True)
    with distributed.Client(n_workers=1, processes=False, **options) as client:
        executor, kept = client.get_executor(), []

        def submit(*job):
            # A live future keeps its result on the cluster, where an equal job would find it.
            kept.append(client.submit(*job))
            return type(executor).submit(executor, *job)

        executor.submit = submit
        y = optimizer.run(lambda x: time.perf_counter(), 6, executor=executor)
    assert len(set(y.history["y"])) == 6


@pytest.mark.skipif(sys.platform == "win32", reason="needs pipes that children inherit")
def test_workers_end_with_their_study():
    code = """
import time
from sklearn_surrogates.optimize import EGO
EGO([(0, 1)]).run(lambda x: (print(flush=True), time.sleep(100)), 2, n_jobs=2)
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    study = subprocess.Popen([sys.executable, "-c", code], **pipes)
    assert study.stdout.readline() and study.stdout.readline()
    study.kill()
    # The pipe closes only when every worker that holds it has gone.
    assert study.communicate(timeout=50)[0] == b""
