"""Pairing the rows of pandas objects by their index."""

import warnings
from collections.abc import Mapping
from itertools import pairwise
from typing import Any


def row_labels(data: Any) -> list[Any] | None:
    """The index of a pandas table or Series, or the names of a list of its rows."""
    if hasattr(data, "iloc"):
        return list(data.index)
    if isinstance(data, list | tuple) and all(hasattr(row, "iloc") for row in data):
        names = [row.name if row.ndim == 1 else None for row in data]
        return names if names and all(name is not None for name in names) else None
    return None


def columns_of(data: Any) -> list[Any]:
    """The entries of a dict, each of which may have an index; anything else is one."""
    return list(data.values()) if isinstance(data, Mapping) else [data]


def labels_of_rows(data: Any) -> list[Any] | None:
    """`row_labels`, or for a dict those of its first column that has any."""
    return next(filter(None, map(row_labels, columns_of(data))), None)


def _is_default(labels: list[Any]) -> bool:
    """Whether these are the numbers 0, 1, ... that pandas gives to rows without labels."""
    return all(isinstance(label, int) and label == i for i, label in enumerate(labels))


def _is_rising(labels: list[Any]) -> bool:
    return all(isinstance(a, int) and isinstance(b, int) and a < b for a, b in pairwise(labels))


def in_row_order(data: Any, wanted: list[Any], what: str, reference: str = "x") -> Any:
    """`data` with its rows in the order of the labels `wanted`, which are those of `reference`."""
    if isinstance(data, Mapping):
        return {
            name: in_row_order(column, wanted, f"{what}[{name!r}]", reference)
            for name, column in data.items()
        }
    found = row_labels(data)
    if found is None or len(found) != len(wanted) or len(found) < 2 or found == wanted:
        return data
    places = {label: i for i, label in enumerate(found)}
    is_permutation = len(places) == len(found) and places.keys() == set(wanted)
    # Rows 0, 1, ... beside shuffled ones may be the original table, or computed from the shuffled.
    if is_permutation and not _is_default(found):
        order = [places[label] for label in wanted]
        return data.iloc[order] if hasattr(data, "iloc") else [data[i] for i in order]
    are_unrelated = not places.keys() & set(wanted)
    if not is_permutation and (
        _is_default(found) or (_is_default(wanted) and (are_unrelated or _is_rising(found)))
    ):
        return data
    shown = f"{what} has the row labels {found[:5]}, where {reference} has {wanted[:5]}"
    remedy = "Give both the same index, or pass .to_numpy() to pair them by position."
    if not are_unrelated:
        raise ValueError(f"{shown}, so it is unclear which rows belong together. {remedy}")
    warnings.warn(f"{shown}, so its rows are read by position. {remedy}", UserWarning, stacklevel=2)
    return data
