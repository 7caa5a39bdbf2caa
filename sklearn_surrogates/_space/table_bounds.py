"""The design space that a table of candidates spans."""

from collections.abc import Mapping, Sequence
from numbers import Integral, Number
from typing import Any

import numpy as np

from sklearn_surrogates._space.variables import Categorical, Integer
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import PointsLike


def bounds_of(table: PointsLike) -> Any:
    """The narrowest bounds that hold every row of a table of candidates.

    Parameters
    ----------
    table : DataFrame, list of dicts, dict of columns, or array-like of shape (k, d)
        The inputs alone: every column becomes a variable.

    Returns
    -------
    bounds : dict, or list of (low, high)
        As an optimizer takes them. A column of text or booleans, or with a categorical dtype, is a
        :class:`Categorical` of the values that occur. A column of integers is an :class:`Integer`,
        and one of other numbers a pair, whose ends are equal if it is constant. An array of
        numbers gives a list of pairs; one with text gives a dict with the names ``x0``, ``x1``, ...

    Examples
    --------
    >>> from sklearn_surrogates.optimize import bounds_of
    >>> bounds_of({"base": ["KOAc", "CsOAc", "KOAc"], "molar": [0.1, 0.05, 0.15]})
    {'base': Categorical(choices=('CsOAc', 'KOAc')), 'molar': (0.05, 0.15)}
    >>> bounds_of([[1.0, 20.0], [3.0, 10.0]])
    [(1.0, 3.0), (10.0, 20.0)]
    """
    named = _named_columns(table)
    columns = _numbered_columns(table) if named is None else named
    lengths = {len(column) for column in columns.values()}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("table must have at least one row, and columns of equal length.")
    bounds = {name: _variable(name, column) for name, column in columns.items()}
    if named is not None:
        return bounds
    numeric = [v for v in bounds.values() if not isinstance(v, Categorical)]
    if len(numeric) == len(bounds):
        ends = ((v.low, v.high) if isinstance(v, Integer) else v for v in numeric)
        return [(float(low), float(high)) for low, high in ends]
    if tables.is_frame(table):
        raise ValueError("A table with categories needs strings as the names of its columns.")
    return bounds


def _named_columns(table: Any) -> dict[str, Any] | None:
    """None if the table has no names."""
    if isinstance(table, list | tuple) and table and (names := tables.names_in(table[0])):
        for position, row in enumerate(table):
            if set(found := tables.labels(row) or []) != set(names):
                raise ValueError(
                    f"Every row of table must have the names {names}; row {position} has {found}."
                )
        columns = {name: [tables.entry(row, name) for row in table] for name in names}
    elif (names := tables.names_in(table)) is not None:
        if len(set(names)) < len(names):
            raise ValueError(f"The columns of table must have distinct names; got {names}.")
        columns = {name: tables.entry(table, name) for name in names}
    else:
        return None
    for name, column in columns.items():
        if not isinstance(name, str):
            raise ValueError(f"The names of the columns of table must be strings; got {name!r}.")
        if isinstance(column, str | bytes | Mapping) or not np.iterable(column):
            raise ValueError(f"table must have a column of values under {name!r}; got {column!r}.")
    return columns


def _numbered_columns(table: Any) -> dict[str, Any]:
    entries = np.array(tables.unmasked(table), dtype=object)
    if entries.ndim not in (1, 2):
        raise ValueError(
            "table must be a DataFrame, a list of dicts, or an array of shape (k, d); got "
            f"{type(table).__name__} of shape {entries.shape}."
        )
    return {f"x{j}": column for j, column in enumerate(np.atleast_2d(entries.T))}


def _variable(name: str, column: Any) -> Categorical | Integer | tuple[float, float]:
    entries = [v.item() if isinstance(v, np.generic) else v for v in column]
    entries = [None if tables.is_missing(v) else v for v in entries]
    kinds = {type(v) for v in entries if v is not None}
    are_numbers = [issubclass(kind, Number) and kind is not bool for kind in kinds]
    is_declared = str(getattr(column, "dtype", "")).lower().startswith(("categor", "enum"))
    if is_declared or (kinds and not any(are_numbers)):
        return _categories(name, entries)
    if not all(are_numbers):
        odd = next(v for v in entries if isinstance(v, bool) or not isinstance(v, Number | None))
        raise ValueError(
            f"The column {name!r} mixes numbers with {odd!r}. Correct that entry, or make the "
            "whole column text if it is a category."
        )
    values = tables.numbers(entries)
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(
            f"The column {name!r} is empty or infinite at position {is_finite.argmin()}. Fill or "
            "drop such rows, and leave out the columns of results."
        )
    if all(issubclass(kind, Integral) for kind in kinds):
        return Integer(min(entries), max(entries))
    return float(values.min()), float(values.max())


def _categories(name: str, entries: Sequence[Any]) -> Categorical:
    """Sorted, so that a journal still opens once the table's rows are in another order."""
    try:
        distinct = set(entries)
    except TypeError:
        raise ValueError(
            f"The column {name!r} must hold numbers, text or other hashable values."
        ) from None
    try:
        return Categorical(sorted(distinct))
    except TypeError:
        return Categorical(sorted(distinct, key=repr))
