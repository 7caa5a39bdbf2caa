"""Data as people hold it: whatever has names is read by name, and whatever is missing is NaN.

pandas, polars and Arrow are recognized by their interfaces, so that none need be installed.
"""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy.sparse import issparse

from sklearn_surrogates._utils.typing import Array

_PLAIN = (float, int, str)


def is_missing(value: object) -> bool:
    """None, NaN, a masked value, or pandas' NA or NaT."""
    if isinstance(value, float | np.floating):
        return bool(value != value)
    return value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType")


def unmasked(data: Any) -> Any:
    """`data` with NaN for each masked value, which NumPy would read as the number beneath."""
    if isinstance(data, np.ma.MaskedArray) and data.dtype.names is None:
        return np.ma.filled(data.astype(float if data.dtype.kind in "fiub" else object), np.nan)[()]
    if type(data) in (list, tuple):
        return type(data)(part if type(part) in _PLAIN else unmasked(part) for part in data)
    return data


def numbers(data: Any) -> Array:
    """A new array of floats, with NaN for whatever is missing."""
    data = unmasked(data)
    try:
        return np.array(data, dtype=float)
    except (TypeError, ValueError) as error:
        # Before 2.2, pandas refuses the NA of a nullable column with a ValueError.
        if isinstance(error, ValueError) and not hasattr(getattr(data, "dtype", None), "na_value"):
            raise
        table = np.array(data, dtype=object)
        return np.reshape([np.nan if is_missing(v) else float(v) for v in table.flat], table.shape)


def is_frame(data: Any) -> bool:
    structured = getattr(getattr(data, "dtype", None), "names", None) and np.ndim(data) == 1
    return bool(structured) or hasattr(type(data), "columns")


def labels(data: Any) -> list[Any] | None:
    """The names of a frame's columns, or of the entries of a dict, Series or named tuple."""
    if isinstance(data, tuple):
        return list(data._fields) if hasattr(data, "_fields") else None
    if hasattr(data, "keys"):
        return list(data.keys())
    if is_frame(data) and not isinstance(data, np.ndarray):
        return list(data.column_names if hasattr(type(data), "column_names") else data.columns)
    fields = getattr(getattr(data, "dtype", None), "names", None)
    return None if fields is None else list(fields)


def names_in(data: Any) -> list[Any] | None:
    """`labels`, unless they are only the numbers that pandas counts with."""
    found = labels(data)
    named = isinstance(data, Mapping) or any(isinstance(label, str) for label in found or [])
    return found if named else None


def n_columns(data: Any) -> int:
    """Of a frame or a dense array of two dimensions; zero for anything else."""
    if is_frame(data) and not isinstance(data, np.ndarray):
        return len(labels(data) or [])
    shape = np.asarray(data).shape
    return shape[1] if len(shape) == 2 else 0


def column_labels(data: Any) -> list[Any] | None:
    """The names of a frame's columns, or that of a Series."""
    if is_frame(data):
        return names_in(data)
    name = getattr(data, "name", None)
    return [name] if isinstance(name, str) and name else None


def entry(data: Any, name: Any) -> Any:
    """One column, or one value, of something that has `labels`."""
    found = getattr(data, name) if isinstance(data, tuple) else data[name]
    return found.to_pylist() if hasattr(found, "to_pylist") else found


def positions(wanted: Sequence[Any], found: Sequence[Any], what: str) -> list[int] | None:
    """Where each of `wanted` stands in `found`. None, with a warning, if they share no name."""
    found, wanted = list(found), list(wanted)
    if not set(wanted) & set(found):
        warnings.warn(
            f"{what} has the names {found}, and none of {wanted}, so it is read by position. "
            "Rename it, or pass a plain array.",
            UserWarning,
            stacklevel=2,
        )
        return None
    if unclear := [name for name in wanted if found.count(name) != 1]:
        raise ValueError(
            f"{what} is read by name, and must have each of {unclear} once; it has {found}."
        )
    return [found.index(name) for name in wanted]


def in_order(data: Any, names: Sequence[str] | None, what: str, optional: bool = False) -> Any:
    """`data`, at any depth of lists, with whatever has names put in the order of `names`.

    If they are `optional`, a name that is left out gives NaN, unless another may be misspelt.
    """
    if names is None:
        return data
    found, names = names_in(data), list(names)
    if found is None:
        if not isinstance(data, list | tuple):
            return data
        return [p if type(p) in _PLAIN else in_order(p, names, what, optional) for p in data]
    if not (optional and set(found) <= set(names)) and positions(names, found, what) is None:
        return data
    parts = [numbers(entry(data, name)) if name in found else np.nan for name in names]
    return np.stack(np.broadcast_arrays(*parts), axis=-1)


def level_index(value: Any, levels: Mapping[Any, int]) -> int | None:
    """The code of a category. A number is recognized in single precision too."""
    value = None if is_missing(value) else value
    try:
        if value in levels:
            return levels[value]
    except TypeError:
        return None
    close = [code for level, code in levels.items() if _same_in_single_precision(level, value)]
    return close[0] if len(close) == 1 else None


def _same_in_single_precision(a: Any, b: Any) -> bool:
    if not (isinstance(a, Real) and isinstance(b, Real)):
        return False
    return bool(same_numbers(float(a), float(b)))


def same_numbers(a: Any, b: Any) -> Array:
    """Whether floats are equal, or one is the other in single precision."""
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    with np.errstate(over="ignore"):
        return (a == b) | (a.astype(np.float32) == b) | (b.astype(np.float32) == a)


def codes_of(levels: Iterable[Any]) -> dict[Any, int]:
    return {level: code for code, level in enumerate(dict.fromkeys(levels))}


def as_table(X: Any, names: Sequence[str] | None) -> Any:
    """`X` unmasked; dicts, as a frame whose columns are `names` if they are given.

    A list has a dict for each row, or a Series or named tuple that has any of `names`. A single
    dict holds one row, or a column under each name.
    """
    if isinstance(X, Mapping) and not issparse(X):
        X = _rows_of_dict(X)
    if not (isinstance(X, list | tuple) and X and all(_is_named(row, names) for row in X)):
        return unmasked(X)
    names = list(X[0] if names is None else names)
    table = np.array([_values_of_row(row, names) for row in X], object)
    try:
        return as_frame(table, names)
    except ImportError:
        raise ValueError("A model reads named rows with pandas or polars. Install one.") from None


def _is_named(row: Any, names: Sequence[str] | None) -> bool:
    if isinstance(row, Mapping):
        return True
    return names is not None and not is_frame(row) and not set(names).isdisjoint(labels(row) or ())


def _values_of_row(row: Any, names: list[str]) -> list[Any]:
    own = found = labels(row) or []
    if isinstance(row, tuple) and len(own) == len(names):
        # A named tuple calls a field by its position if the name is no identifier.
        found = [names[j] if field == f"_{j}" else field for j, field in enumerate(own)]
    if len(found) != len(names) or set(found) != set(names):
        raise ValueError(f"Each row of X must have just the names {names}; got {own}.")
    keys = dict(zip(found, own))
    return [entry(row, keys[name]) for name in names]


def _rows_of_dict(X: Mapping[Any, Any]) -> list[Mapping[Any, Any]]:
    shapes = {np.shape(value) for value in X.values()}
    if shapes == {()}:
        return [X]
    if len(shapes) != 1 or len(shapes.pop()) != 1:
        raise ValueError("X as a dict must have one value under each name, or equal columns.")
    return [dict(zip(X, row)) for row in zip(*X.values())]


def as_frame(X: Array, names: Sequence[str] | None) -> Any:
    """X with the `names` that a model was fitted to, in a library of frames that is installed."""
    if names is None:
        return X
    try:
        import pandas
    except ImportError:
        import polars

        return polars.DataFrame(dict(zip(names, X.T.tolist())))
    return pandas.DataFrame(X, columns=names).infer_objects()
