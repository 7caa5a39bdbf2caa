"""Oversize input is refused before any work, and shared limits are left as they were."""

from concurrent.futures import ThreadPoolExecutor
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


def test_fits_that_overlap_in_threads_leave_the_blas_limit_as_it_was():
    inside, may_leave = [Event(), Event()], [Event(), Event()]

    def fit(i):
        def trend(X):
            # The first call only counts the terms, before any limit is set.
            if len(X) == 8:
                inside[i].set()
                assert may_leave[i].wait(60)
            return np.ones((len(X), 1))

        return ss.Kriging(trend=trend).fit(cube(8), wave(cube(8)))

    # The user's limit comes from a thread of its own, so that this one sees the process's.
    with ThreadPoolExecutor(1) as user, ThreadPoolExecutor(2) as pool:
        limit = user.submit(threadpool_limits, 2, "blas").result()
        before, fits = threadpool_info(), []
        for i in (0, 1):
            fits.append(pool.submit(fit, i))
            assert inside[i].wait(60)
        # The first in is the first out, so the second would restore a limit that is not the user's.
        for i in (0, 1):
            may_leave[i].set()
            fits[i].result()
        after = threadpool_info()
        user.submit(limit.restore_original_limits)
    assert after == before
