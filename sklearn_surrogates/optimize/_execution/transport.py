"""Bringing home what a function returned or raised, even if a part of it cannot be pickled.

An executor that cannot unpickle a result drops it, or breaks for good. So a worker pickles each
part itself and sends bytes, with a description that stands in for a part that does not arrive.
"""

import os
import pickle
import reprlib
import sys
import time
import traceback
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

_TAG = "raised_by_the_simulation"
# A dict of tell's arguments, and the dicts in it, are sent entry by entry.
_LEVELS = 2


# When a function began, in seconds since the epoch, and the seconds that it took.
Timing = tuple[float, float]


class Failure(NamedTuple):
    cause: str
    error: BaseException | None = None


def remote(fun: Callable[..., Any], announce: Callable[[str], None]) -> Callable[..., Any]:
    """`fun` as a worker runs it, after it has called `announce` with the job's marker.

    All is in closures, which loky and Dask send whole: their workers need not import this package.
    """

    def packed(item: Any, levels: int = 0) -> Any:
        if levels and isinstance(item, Mapping):
            return {key: packed(value, levels - 1) for key, value in item.items()}
        # What a worker got by value, such as a class of __main__, only cloudpickle can send back.
        for module in ("pickle", "cloudpickle", "joblib.externals.cloudpickle"):
            with suppress(Exception):
                return sys.modules[module].dumps(item), reprlib.repr(item)
        for as_numbers in (float, lambda item: item.__array__(), lambda item: [*map(float, item)]):
            with suppress(Exception):
                return pickle.dumps(as_numbers(item)), reprlib.repr(item)
        return b"", reprlib.repr(item)

    def evaluate(home: int, marker: str, call: Any) -> tuple[bool, Any, Any]:
        announce(marker)
        is_packed, started, began = os.getpid() != home, time.time(), time.monotonic()
        try:
            returned = fun(*call[0], **call[1])
        except BaseException as error:
            cause, timing = type(error).__name__, (started, time.monotonic() - began)
            with suppress(Exception):
                cause += f": {error}"
            carrier, sent = RuntimeError(cause), packed(error) if is_packed else error
            vars(carrier)[_TAG] = is_packed, sent, traceback.format_exc(), timing
        else:
            timing = started, time.monotonic() - began
            return is_packed, packed(returned, _LEVELS) if is_packed else returned, timing
        raise carrier  # outside the handler, since Dask would pickle the error that it came from

    return evaluate


def _unpacked(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _unpacked(value) for key, value in item.items()}
    try:
        return pickle.loads(item[0])
    except Exception:
        return item[1]


def received(result: tuple[Any, ...]) -> Any:
    """What `fun` returned, from the result of `remote`."""
    is_packed, item = result[:2]
    return _unpacked(item) if is_packed else item


def timing_in(outcome: Any) -> Timing | None:
    """From a result or an error of `remote`; None for an error of another origin."""
    parts = vars(outcome).get(_TAG, [None]) if isinstance(outcome, BaseException) else outcome
    return parts[-1]


def failure_in(error: BaseException) -> Failure | None:
    """What `fun` raised, from an error of `remote`; None if the error is of another origin."""
    if _TAG not in vars(error):
        return None
    is_packed, sent, trace, _ = vars(error)[_TAG]
    if not isinstance(original := received((is_packed, sent)), BaseException):
        original = RuntimeError(str(error))
    if is_packed:
        original.add_note(f"In the worker:\n{trace}")
    return Failure(str(error), original)
