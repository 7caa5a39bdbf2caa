"""Work that is too large: it is refused before any of it is begun, or done in batches."""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from sklearn_surrogates._utils.typing import Array

# What a model may need unless its `memory_limit` says otherwise: a laptop has that much to spare.
DEFAULT_GIGABYTES = 4.0
# Smaller needs are not worth a look at the system.
_TRIFLING_GIGABYTES = 0.1
# The floats that one batch of queries may take: 80 MB.
_BATCH_FLOATS = 10**7


class MemoryLimitError(MemoryError, ValueError):
    """A refusal before any allocation. It is both kinds of error that a caller may expect."""


def check_size(what: str, size: int, most: int, remedy: str) -> None:
    """`what` is a plural, such as "rows for RBFRegressor"."""
    if size > most:
        raise ValueError(f"{size} {what} are above the limit of {most}. {remedy}")


def _gigabytes_left() -> float:
    """The room under a cap on the address space, such as `ulimit -v` or a batch queue sets."""
    if sys.platform == "win32":
        return float("inf")
    import resource

    cap, used = resource.getrlimit(resource.RLIMIT_AS)[0], 0
    with suppress(OSError):
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    return float("inf") if cap == resource.RLIM_INFINITY else (cap - used) / 1e9


def check_memory(
    what: str, n_floats: float, remedy: str, gigabytes: float | None = DEFAULT_GIGABYTES
) -> None:
    """Refuse `what` if it needs more than `gigabytes`, or more than this process may take."""
    need = 8e-9 * n_floats
    if gigabytes is not None and need > gigabytes:
        limit = f"the limit of {gigabytes:g} GB"
    elif need > _TRIFLING_GIGABYTES and need > (left := _gigabytes_left()):
        limit = f"the {left:.3g} GB that the system's limit leaves this process"
    else:
        return
    raise MemoryLimitError(f"{what} needs about {need:.3g} GB of memory, above {limit}. {remedy}")


def in_batches(method: Callable[[Array], Array], rows: Array, floats_each: int) -> Array:
    size = max(_BATCH_FLOATS // floats_each, 1)
    return np.concatenate([method(rows[i : i + size]) for i in range(0, len(rows), size)])
