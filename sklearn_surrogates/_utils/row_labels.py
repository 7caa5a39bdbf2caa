"""Pairing the rows of pandas objects by their index."""

import warnings
from collections.abc import Mapping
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
    """The entries of a dict or a named tuple, each of which may have an index; else `data`."""
    if isinstance(data, Mapping):
        return list(data.values())
    return list(data) if hasattr(data, "_fields") else [data]


def labels_of_rows(data: Any) -> list[Any] | None:
    """`row_labels`, or for a dict those of its first column that has any."""
    return next(filter(None, map(row_labels, columns_of(data))), None)


def _is_default(labels: list[Any]) -> bool:
    """Whether these are the numbers 0, 1, ... that pandas gives to rows without labels."""
    return all(isinstance(label, int) and label == i for i, label in enumerate(labels))


def is_shuffled(labels: list[Any]) -> bool:
    """Whether these are those numbers in another order."""
    return not _is_default(labels) and set(labels) == set(range(len(labels)))


def in_row_order(data: Any, wanted: list[Any], what: str, reference: str = "x") -> Any:
    """`data` with its rows in the order of the labels `wanted`, which are those of `reference`.

    ======================== =============================== ==========================
    labels of `data`         if they are 0, 1, ...           otherwise
    ======================== =============================== ==========================
    `wanted`, reordered      refused: they may be the        reordered
                             table's own, or new
    some of `wanted`         by position, with a warning     refused
    none of `wanted`         by position                     by position; with a warning
                                                             unless `wanted` is 0, 1, ...
    ======================== =============================== ==========================
    """
    if isinstance(data, Mapping) or hasattr(data, "_fields"):
        columns = dict(data if isinstance(data, Mapping) else zip(data._fields, data))
        found = {
            k: in_row_order(v, wanted, f"{what}[{k!r}]", reference) for k, v in columns.items()
        }
        return found if isinstance(data, Mapping) else type(data)(**found)
    labels = row_labels(data)
    if labels is None or len(labels) != len(wanted) or len(labels) < 2 or labels == wanted:
        return data
    places, is_new = {label: i for i, label in enumerate(labels)}, _is_default(labels)
    is_permutation = len(places) == len(labels) and places.keys() == set(wanted)
    is_overlap = bool(places.keys() & set(wanted))
    if is_permutation and not is_new:
        order = [places[label] for label in wanted]
        return data.iloc[order] if hasattr(data, "iloc") else [data[i] for i in order]
    shown = f"{what} has the row labels {labels[:5]}, where {reference} has {wanted[:5]}"
    remedy = "Give both the same index, or pass .to_numpy() to pair them by position."
    if is_permutation or (is_overlap and not is_new):
        raise ValueError(f"{shown}, so it is unclear which rows belong together. {remedy}")
    if is_overlap or not (is_new or _is_default(wanted)):
        warnings.warn(f"{shown}, so it is read by position. {remedy}", UserWarning, stacklevel=2)
    return data
