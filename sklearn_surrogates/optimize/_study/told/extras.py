"""Plain values that are kept with a run, and used for nothing."""

import os
import reprlib
from collections.abc import Mapping, Set
from copy import deepcopy
from datetime import date, time, timedelta
from decimal import Decimal
from enum import Enum
from numbers import Real
from typing import Any
from uuid import UUID

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array, Plain

# Whole numbers beyond this would lose digits in a column of floats.
_LARGEST_EXACT = 2**53
# A journal is read whole at every resume, so it takes no larger array than this as an extra.
_MOST_VALUES = 100_000
# Anything nested more deeply is most likely a list that holds itself.
_DEEPEST = 20


def plain_value(value: Any, depth: int = 0) -> Any:
    """`value` as a number, text, a flag or None, or lists and dicts of them; else TypeError."""
    if tables.is_missing(value):
        return None
    for kind in (bool, int, float):
        if isinstance(value, kind):
            return kind(value)
    if isinstance(value, str):
        return str.__str__(value)[:]
    if isinstance(value, np.datetime64 | np.timedelta64) and np.isnat(value):
        return None
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    if isinstance(value, Real | Decimal):
        return plain_value(float(value))
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, np.datetime64 | UUID | complex | np.complexfloating):
        return str(value)
    if isinstance(value, Enum):
        return value.name
    return _plain_container(value, depth + 1)


def _plain_container(value: Any, depth: int) -> Any:
    if depth > _DEEPEST:
        raise TypeError("it is nested too deeply")
    if (
        names := tables.labels(value) if tables.is_frame(value) else tables.names_in(value)
    ) is not None:
        return {str(name): plain_value(tables.entry(value, name), depth) for name in names}
    if hasattr(value, "__array__") and not isinstance(value, np.generic):
        value = np.asarray(tables.unmasked(value))
        if not value.ndim:
            return plain_value(value[()], depth)
    if not isinstance(value, list | tuple | range | Set | np.ndarray):
        raise TypeError(f"it is a {type(value).__name__}")
    if (size := getattr(value, "size", len(value))) > _MOST_VALUES:
        raise TypeError(f"it has {size} values, and at most {_MOST_VALUES} are kept")
    items = [plain_value(item, depth) for item in value]
    return sorted(items, key=repr) if isinstance(value, Set) else items


def _plain(name: Any, value: Any, what: str) -> Any:
    if not isinstance(name, str) or not name:
        raise ValueError(f"The names in {what} must be text; got {name!r}.")
    try:
        return plain_value(value)
    except TypeError as error:
        raise ValueError(
            f"{what}[{name!r}] must be a number, text, a flag, a path, a time or None, or a list "
            f"or dict of them; but {error}. Save it in a file, and keep its name as text."
        ) from None


def readable_extras(extras: Any) -> Plain:
    """The extras of one run, whatever they are, with a short repr for each that is not plain."""
    names = tables.labels(extras)
    entries = {"extras": extras} if names is None else {n: tables.entry(extras, n) for n in names}
    found = {}
    for name, value in entries.items():
        try:
            value = plain_value(value)
        except Exception:
            value = reprlib.repr(value)
        found[str(name) or "extras"] = value
    return found


def _column(name: Any, entry: Any, n: int, single: bool, what: str) -> list[Any]:
    """One value serves every run of a batch."""
    if single or isinstance(entry, str | bytes | Mapping | Set | Enum) or not np.iterable(entry):
        return [_plain(name, entry, what)] * n
    if len(column := list(entry)) != n:
        raise ValueError(
            f"extras[{name!r}] has {len(column)} values, for {n} points. Give one for each point, "
            "or a list of dicts."
        )
    return [_plain(name, value, what) for value in column]


def parse_extras(extras: Any, n: int, single: bool, what: str = "extras") -> list[Plain | None]:
    """Those of each of n runs, from a dict, a table, or a list of dicts."""
    if extras is None:
        return [None] * n
    if (names := tables.labels(extras)) is not None:
        single = single and not tables.is_frame(extras)
        columns = [_column(name, tables.entry(extras, name), n, single, what) for name in names]
        return [dict(zip(names, row)) for row in zip(*columns)] if names else [None] * n
    if not isinstance(extras, list | tuple) or len(extras) != n:
        raise ValueError(
            f"extras must be a dict such as {{'job': 'a17'}}, or one for each of the {n} points; "
            f"got {extras!r}."
        )
    if any(row is not None and tables.labels(row) is None for row in extras):
        raise ValueError(f"extras must have a dict, or None, for each point; got {extras!r}.")
    return [parse_extras(row, 1, True)[0] for row in extras]


def extra_columns(rows: list[Plain | None]) -> dict[str, Array]:
    """Numbers with NaN for a gap, and all else as objects with None."""
    columns = {}
    for name in dict.fromkeys(name for row in rows for name in row or ()):
        values = [(row or {}).get(name) for row in rows]
        kinds = {type(value) for value in values}
        is_exact = all(abs(v) <= _LARGEST_EXACT for v in values if type(v) is int)
        is_numeric = bool(kinds & {int, float}) and kinds <= {int, float, type(None)} and is_exact
        if kinds == {bool} or is_numeric:
            columns[name] = np.array(values, dtype=kinds.pop() if len(kinds) == 1 else float)
        else:
            # Copies, so that changing a list in the history changes nothing in the study.
            columns[name] = np.fromiter(deepcopy(values), dtype=object)
    return columns
