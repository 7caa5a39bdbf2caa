"""BLAS threads, held down while we compute and handed back as they were.

The wheels of NumPy and SciPy each bring a BLAS with its own pool, and the two pools spin against
each other. Small problems therefore run on one thread, and large ones only use SciPy's pool.
No limit is ever raised, so a joblib worker keeps the share it was given.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS before the pools are listed)
from threadpoolctl import ThreadpoolController

# Smaller matrices are done before the threads have paid for their start.
_ROWS_WORTH_THREADS = 800

# The limit is global to the process, and threadpoolctl lets only the thread that set it lift it.
# So the first caller in owns it until that caller leaves, and the others leave it alone.
_owner = threading.Lock()


@cache
def _pools(large: bool) -> ThreadpoolController:
    pools = ThreadpoolController().select(user_api="blas")
    if large:
        paths = [pool["filepath"] for pool in pools.info()]
        return pools.select(filepath=[p for p in paths if "numpy" in p and len(paths) > 1])
    return pools


@contextmanager
def blas_threads(n_rows: int = 0) -> Iterator[None]:
    """Limit BLAS to the threads that pay for matrices of `n_rows` rows."""
    if not _owner.acquire(blocking=False):
        yield
        return
    try:
        with _pools(n_rows >= _ROWS_WORTH_THREADS).limit(limits=1):
            yield
    finally:
        _owner.release()
