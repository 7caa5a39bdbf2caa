"""The y of a study that wants it for itself: a number, a curve, or outputs by name."""

from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study.measurement import place_labels
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Run


def peak(curve: Array | None) -> float:
    """The number that stands for a curve. One with a gap is a failed run."""
    return float(curve.max()) if curve is not None and np.isfinite(curve).all() else np.nan


def _digests(places: list[Any]) -> list[str]:
    """Of the labels as a set, and in their order. A field has too many to keep in each record."""
    texts = list(map(str, places))
    return [sha256(repr(one).encode()).hexdigest()[:16] for one in (sorted(texts), texts)]


def _by_label(data: Any, places: list[Any] | None, names: OutputNames) -> tuple[Array, OutputNames]:
    """`data` as numbers in the order of the first run, and the labels that it brings."""
    if places is not None:
        digests = _digests(places)
        names = replace(names, places=names.places or digests)
        if names.places and names.places[0] == digests[0] and names.places != digests:
            raise ValueError("y has the index of the first run in another order. Sort every y.")
    if len(found := tables.names_in(data) or []) > 1:
        if not all(isinstance(name, str) for name in found):
            raise ValueError(f"The names of the outputs must be text; y has {found}.")
        names = replace(names, curve=names.curve or found)
        if found != names.curve and sorted(found) != sorted(names.curve or []):
            raise ValueError(
                f"y has the names {found}, but this study's are {names.curve}. Use just those."
            )
        if found != names.curve or isinstance(data, Mapping):
            data = tables.in_order(data, names.curve, "y")
    try:
        return tables.numbers(data), names
    except (TypeError, ValueError):
        raise ValueError(
            f"y must be numbers of a regular shape, with NaN or None for a failed run; "
            f"got {data!r}."
        ) from None


def parse_curves(
    y: Any, n: int, single: bool, names: OutputNames
) -> tuple[list[Array | None], OutputNames] | None:
    """Those of n runs, with None for a failed one; or None if y holds a number for each."""
    rows = [y] if single or (n == 1 and tables.names_in(y)) else y
    if not single and (tables.is_frame(y) or isinstance(y, Mapping)):
        if len(tables.labels(y) or []) < 2:
            return None
        rows, names = _by_label(y, None if tables.names_in(y) else tables.labels(y), names)
        rows = [rows] if n == 1 and rows.ndim == 1 else rows
    if isinstance(rows, str) or not np.iterable(rows):
        return None
    arrays = []
    for row in rows:
        if isinstance(row, Mapping) and len(row) < 2:
            return None
        array, names = _by_label(row, place_labels(row), names)
        arrays.append(array)
    if all(array.size <= 1 for array in arrays):
        return None
    if len(arrays) != n or any(a.size == 1 and np.isfinite(a).all() for a in arrays):
        raise ValueError(f"y must have a curve, or None, for each of the {n} points.")
    return [array if array.size > 1 else None for array in arrays], names


def check_alike(known: list[Run], new: list[Run]) -> None:
    """Refuse runs whose y has another shape than that of the first one."""
    first = next(([run] for run in known if not (run.cause or run.discarded)), [])
    shapes = [getattr(run.curve, "shape", ()) for run in first + new if not run.cause]
    if other := [shape for shape in shapes if shape != shapes[0]]:
        raise ValueError(
            f"y has shape {other[0]}, but that of the first run has {shapes[0]}. Give the same "
            "values for every run."
        )
