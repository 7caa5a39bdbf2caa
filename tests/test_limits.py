"""Oversize input is refused before any work, and shared limits are left as they were."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from threading import Event

import numpy as np
import pytest
from helpers import cube, wave
from threadpoolctl import threadpool_info, threadpool_limits

import sklearn_surrogates as ss
from sklearn_surrogates import optimize
from sklearn_surrogates.sampling import latin_hypercube

LINE, WIDE = [(0, 1)], np.random.default_rng(0).random((6, 20_000))
OVERSIZE = {
    "inputs": lambda: ss.Kriging().fit(WIDE, WIDE[:, 0]),
    "outputs": lambda: ss.Kriging().fit(WIDE[:, :2], WIDE),
    "subspace": lambda: ss.ActiveSubspace().fit(WIDE, WIDE[:, 0]),
    "draws": lambda: ss.Kriging().fit(WIDE[:, :2], WIDE[:, 0]).sample_y(WIDE[:, :2], 10**10),
    "design": lambda: latin_hypercube(10**10, LINE),
    "batch": lambda: optimize.EGO(LINE).ask(10**8),
    "n_initial": lambda: optimize.EGO(LINE, n_initial=10**8),
    "variables": lambda: optimize.EGO(LINE * 5000),
    "constraints": lambda: optimize.EGO(LINE, n_constraints=10**8),
    "objectives": lambda: optimize.MultiObjectiveEGO(LINE, n_objectives=500),
    "alternatives": lambda: optimize.KnowledgeGradient(LINE, n_alternatives=10**8),
    "front": lambda: optimize.hypervolume(WIDE.reshape(-1, 12)[:500], [2] * 12),
}


@pytest.mark.parametrize("what", OVERSIZE)
def test_the_refusal_names_the_limit_and_a_remedy(what):
    with pytest.raises(ValueError, match=r"limit of [\d.]+( GB)?\. [A-Z]\w+ "):
        OVERSIZE[what]()


def blas_limits():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def limits_around_overlapping_fits():
    """The BLAS limits before two fits in threads, while both are under way, and after."""
    inside, may_leave = [Event(), Event()], [Event(), Event()]

    def fit(i):
        def trend(X):
            # The first call only counts the terms, before any limit is set.
            if len(X) == 8:
                inside[i].set()
                assert may_leave[i].wait(60)
            return np.ones((len(X), 1))

        return ss.Kriging(trend=trend).fit(cube(8), wave(cube(8)))

    # The user's limit comes from a thread that ends, which leaves the fits free to change it.
    with ThreadPoolExecutor(1) as user:
        user.submit(threadpool_limits, 2, "blas").result()
    with ThreadPoolExecutor(2) as pool:
        before, fits = blas_limits(), []
        for i in (0, 1):
            fits.append(pool.submit(fit, i))
            assert inside[i].wait(60)
        during = blas_limits()
        # The first in is the first out, and its thread lives on: the second cannot lift its limit.
        for i in (0, 1):
            may_leave[i].set()
            fits[i].result()
        return before, during, blas_limits()


@pytest.mark.skipif(not blas_limits(), reason="needs a BLAS whose threads can be limited")
def test_fits_that_overlap_in_threads_leave_the_blas_limit_as_it_was():
    # From threadpoolctl 3.8, the first thread to set a limit is the only one that can while it
    # lives. After any other test that is the main thread, so this takes a new process.
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        assert fresh.submit(limits_around_overlapping_fits).result() == ({2}, {1}, {2})
