"""Which rows of the history a user means."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sklearn_surrogates._utils.row_labels import row_labels
from sklearn_surrogates._utils.typing import Array


def _rows_of_labels(mask: Any, labels: list[Any], history: dict[str, Array]) -> Array:
    """The row that each flag of a Series stands for. Its index may be a column of the history."""
    column = history.get(mask.index.name, np.arange(len(labels))).tolist()
    if labels == column:
        return np.arange(len(labels))
    rows = {label: row for row, label in enumerate(column)}
    if len(rows) < len(labels) or rows.keys() != set(labels):
        raise ValueError(
            f"The flags have the index {labels[:5]}, which does not say which rows of the history "
            "they belong to. Keep the index of DataFrame(result().history), or pass row numbers."
        )
    return np.array([rows[label] for label in labels])


def _may_be_flags(rows: Any, found: Array, n: int, history: Callable[[], dict[str, Array]]) -> bool:
    """Row numbers do not repeat, so three zeros and ones are flags. Fewer may be, in an array."""
    if not (np.ndim(rows) == 1 and len(found) and np.isin(found, (0, 1)).all()):
        return False
    if len(found) > 2 or not (hasattr(rows, "dtype") and len(found) == n):
        return len(found) > 2
    return n == 2 or any(c.dtype.kind in "iu" and c[0] == found[0] for c in history().values())


def checked_rows(rows: Any, n: int, history: Callable[[], dict[str, Array]]) -> list[int]:
    """Rows of a history of n runs, from row numbers or a mask."""
    found = np.atleast_1d(sorted(rows) if isinstance(rows, set | frozenset) else np.asarray(rows))
    if found.dtype == bool and np.ndim(rows) == 1 and len(found) == n:
        labels = row_labels(rows)
        order = np.arange(n) if labels is None else _rows_of_labels(rows, labels, history())
        return sorted(order[found].tolist())
    is_list = found.ndim == 1 and (found.dtype.kind in "iu" or not found.size)
    if is_list and _may_be_flags(rows, found, n, history):
        raise ValueError(
            "rows holds only 0 and 1, which may be flags or row numbers. Pass flags as True and "
            "False, with .astype(bool), and row numbers as a list that has each once."
        )
    if not (is_list and ((found >= -n) & (found < n)).all()):
        raise ValueError(
            f"rows must be indices of the history, which has {n} rows, or one flag for each of "
            f"them; got {rows!r}."
        )
    return sorted({row % n for row in found.tolist()})
