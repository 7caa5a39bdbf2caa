"""Points in any of the forms that users hold them, as rows of entries."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.row_labels import in_row_order, labels_of_rows

# More runs than this take gigabytes to keep.
_MOST_POINTS = 1_000_000


class LeftOut:
    """Stands for an entry that a point does not have. None may be a category."""


@dataclass(frozen=True)
class Reader:
    names: list[str]
    named: bool  # whether the names are the user's own
    optional: set[str]
    what: str
    choices: dict[str, list[Any]]

    def _has_names(self, x: Any) -> bool:
        """Whether `x` is to be read by name. Without names of our own, others' tell nothing."""
        found = tables.labels(x)
        if not found:
            return isinstance(x, Mapping)
        return self.named or isinstance(x, Mapping) or set(self.names) <= set(found)

    def rows(self, x: Any) -> tuple[Any, bool]:
        """The entries of one point or of several, and whether it was one."""
        d, what = len(self.names), self.what
        if isinstance(x, Sized) and np.iterable(x):
            check_size("points in one call", len(x), _MOST_POINTS, "Pass a sample of them.")
        if self._has_names(x):
            return self._of_columns(x)
        if isinstance(x, list | tuple) and not x:
            return [], False
        if isinstance(x, list | tuple):
            named = [type(row) is dict or self._is_named_row(row) for row in x]
            if any(named):
                rows = [self._by_name(row) if by_name else row for row, by_name in zip(x, named)]
                if any(not isinstance(row, Sized) or len(row) != d for row in rows):
                    raise ValueError(
                        f"Each row of {what} must have the {d} variables {self.names}."
                    )
                return [list(row) for row in rows], False
        is_numeric = type(x) is np.ndarray and x.dtype.kind == "f"
        table = x if is_numeric else np.array(tables.unmasked(x), dtype=object)
        single = table.ndim < 2 and (d > 1 or table.size == 1)
        shaped = table.shape[-1] == d if table.ndim in (1, 2) else False
        if not (shaped or (d == 1 and table.ndim < 2)):
            raise ValueError(
                f"{what} must have shape ({d},) for one point or (n, {d}) for several; "
                f"got {table.shape}."
            )
        return table.reshape(-1, d), single

    def _is_named_row(self, row: Any) -> bool:
        return tables.names_in(row) is not None and self._has_names(row)

    def _is_column(self, name: str, entry: Any) -> bool:
        """A tuple or a set may be a category; any other sequence is a column."""
        if isinstance(entry, tuple | str | bytes) or not np.iterable(entry):
            return False
        return tables.level_index(entry, tables.codes_of(self.choices.get(name, []))) is None

    def _of_columns(self, x: Any) -> tuple[Any, bool]:
        entries = self._by_name(x)
        given = [entry for entry in entries if entry is not LeftOut]
        are_columns = [
            self._is_column(n, e) for n, e in zip(self.names, entries) if e is not LeftOut
        ]
        if not (tables.is_frame(x) or any(are_columns)):
            return [entries], True
        if not all(are_columns) or len(set(map(len, given))) > 1:
            raise ValueError(
                f"{self.what} must have one value for each name, or columns of equal length."
            )
        if not tables.is_frame(x) and (wanted := labels_of_rows(x)):
            named = in_row_order(
                dict(zip(self.names, entries)), wanted, self.what, "its first column"
            )
            entries = list(named.values())
        n = len(given[0]) if given else len(x)
        columns = ([LeftOut] * n if entry is LeftOut else list(entry) for entry in entries)
        return [list(row) for row in zip(*columns)], False

    def _by_name(self, x: Any) -> list[Any]:
        is_dict = type(x) is dict
        found = x if is_dict else tables.labels(x) or []
        if missing := [n for n in self.names if n not in found and n not in self.optional]:
            raise ValueError(
                f"{self.what} lacks {missing}: it needs every variable of {self.names}."
            )
        if is_dict and all(type(value) in (float, int, str) for value in x.values()):
            return [x.get(name, LeftOut) for name in self.names]
        if len(set(found)) < len(found):
            tables.positions([name for name in self.names if name in found], found, self.what)
        return [tables.entry(x, name) if name in found else LeftOut for name in self.names]
