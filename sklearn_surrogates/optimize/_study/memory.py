"""What a strategy remembers, as typed records that become JSON and come back."""

import math
from functools import cache
from typing import Any, Self, cast, get_args, get_origin, get_type_hints

import numpy as np

from sklearn_surrogates._utils.typing import Array, Plain

_kinds_of: Any = cache(get_type_hints)


def plain(item: Any) -> Any:
    """`item` in JSON's own types, with null for a number that is not finite."""
    if isinstance(item, Record):
        item = {key: value for key, value in vars(item).items() if value is not None}
    if isinstance(item, np.ndarray | np.generic):
        item = item.tolist()
    if isinstance(item, dict):
        return {key: plain(value) for key, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    return None if isinstance(item, float) and not math.isfinite(item) else item


def _restored(kind: Any, item: Any, owner: type) -> Any:
    if type(None) in get_args(kind):
        return None if item is None else _restored(get_args(kind)[0], item, owner)
    if kind == Array:
        return np.array(item, dtype=float)
    if isinstance(item, dict):
        if get_origin(kind) is dict:
            return {key: _restored(get_args(kind)[1], value, owner) for key, value in item.items()}
        return cast(Any, owner if kind is Self else kind).read(item)
    if isinstance(item, list):
        return [_restored(get_args(kind)[0], value, owner) for value in item]
    return math.nan if item is None and kind is float else item


class Record:
    """A dataclass of numbers, text, arrays and records, and of lists and dicts of them.

    Its fields are keys in released journals: add fields with defaults, and rename none.
    """

    @classmethod
    def read(cls, stored: Plain) -> Self:
        """A new record of the keys of `stored` that are its own."""
        kinds = _kinds_of(cls)
        return cls(
            **{key: _restored(kinds[key], stored[key], cls) for key in kinds.keys() & stored}
        )
