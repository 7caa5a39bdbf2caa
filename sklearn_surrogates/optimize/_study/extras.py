"""Plain values that are kept with a run, and used for nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array, Plain

# Whole numbers beyond this would lose digits in a column of floats.
_LARGEST_EXACT = 2**53


def _plain(name: Any, value: Any) -> Any:
    if isinstance(value, np.ndarray | np.number | np.bool_) and np.ndim(value) == 0:
        value = tables.unmasked(value).item()
    if not isinstance(name, str) or not name:
        raise ValueError(f"The names in extras must be text; got {name!r}.")
    if tables.is_missing(value):
        return None
    for kind in (bool, int, float):
        if isinstance(value, kind):
            return kind(value)
    if isinstance(value, str):
        return str.__str__(value)[:]
    raise ValueError(
        f"extras[{name!r}] must be a number, text, True, False or None for each run; got "
        f"{value!r}. Save larger things in a file, and keep its name as text."
    )


def _column(name: Any, entry: Any, n: int, single: bool) -> list[Any]:
    """One value serves every run of a batch."""
    if single or isinstance(entry, str | bytes | Mapping | set) or not np.iterable(entry):
        return [_plain(name, entry)] * n
    if len(column := list(entry)) != n:
        raise ValueError(f"extras[{name!r}] has {len(column)} values, for {n} points.")
    return [_plain(name, value) for value in column]


def parse_extras(extras: Any, n: int, single: bool) -> list[Plain | None]:
    """Those of each of n runs, from a dict, a table, or a list of dicts."""
    if extras is None:
        return [None] * n
    if (names := tables.labels(extras)) is not None:
        single = single and not tables.is_frame(extras)
        columns = [_column(name, tables.entry(extras, name), n, single) for name in names]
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
            columns[name] = np.array(values, dtype=object)
    return columns
