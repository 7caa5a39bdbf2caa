"""The categorical columns of a table: finding them, and going between labels and codes."""

import warnings
from collections.abc import Mapping, Sequence
from copy import copy
from numbers import Real
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.text_columns import check_is_category, is_number
from sklearn_surrogates._utils.typing import Array

# Types of columns, as pandas and polars name them.
_CATEGORY_TYPES = ("category", "Categorical", "Enum")
_NUMBER_TYPES = ("float", "int", "uint", "Float", "Int", "UInt")
# A message with more labels would not be read.
_SHOWN_LABELS = 10


def _types(X: Any) -> list[str]:
    if hasattr(X, "dtypes") and tables.is_frame(X):
        return list(map(str, X.dtypes))
    is_numeric = not tables.is_frame(X) and getattr(X, "dtype", np.dtype(object)).kind in "fiu"
    return ["float" if is_numeric else "object"] * tables.n_columns(X)


def _column(X: Any, j: int) -> list[Any]:
    if hasattr(X, "iloc"):
        return X.iloc[:, j].tolist()
    if hasattr(X, "to_series"):
        return X.to_series(j).to_list()
    if tables.is_frame(X):
        return list(tables.entry(X, (tables.labels(X) or [])[j]))
    if isinstance(X, list | tuple):
        return [row[j] for row in X]
    return (X if isinstance(X, np.ndarray) else np.asarray(X, dtype=object))[:, j].tolist()


def _declared(X: Any, j: int) -> list[Any]:
    """Those of a pandas category or a polars Enum."""
    listed: Any = getattr(list(X.dtypes)[j], "categories", None) if hasattr(X, "dtypes") else None
    return listed.to_list() if hasattr(listed, "to_list") else []


def _name(X: Any, j: int) -> str:
    names = tables.names_in(X) if tables.is_frame(X) else None
    return repr(names[j]) if names else str(j)


def _labels(X: Any, j: int) -> list[Any]:
    values = _column(X, j)
    if any(map(tables.is_missing, values)):
        raise ValueError(
            f"Categorical column {_name(X, j)} has a missing value. Fill it, as with a label such "
            "as 'none', or drop its row."
        )
    return values


def _listed(labels: Sequence[Any]) -> str:
    return ", ".join(map(repr, labels[:_SHOWN_LABELS])) + ", ..." * (len(labels) > _SHOWN_LABELS)


def _untyped_columns(X: Any) -> dict[int, list[Any]]:
    """The values of each column whose type does not say that they are numbers."""
    return {j: _column(X, j) for j, t in enumerate(_types(X)) if not t.startswith(_NUMBER_TYPES)}


def _is_text(X: Any, values: list[Any]) -> bool:
    texts = [value for value in values if isinstance(value, str)]
    # An array has one type for all columns, so there a number may be spelt out.
    return bool(texts) and (tables.is_frame(X) or not all(map(is_number, texts)))


def text_columns(X: Any) -> list[int]:
    return [j for j, values in _untyped_columns(X).items() if _is_text(X, values)]


def flag_columns(X: Any) -> list[int]:
    """The columns of True and False."""
    columns = _untyped_columns(X).items()
    return [j for j, values in columns if all(isinstance(v, bool | np.bool_) for v in values)]


def declared_columns(X: Any, features: Any) -> list[int]:
    """The columns that the argument `categorical_features` names."""
    if features is None or (isinstance(features, str) and features == "from_dtype"):
        return [j for j, t in enumerate(_types(X)) if features and t.startswith(_CATEGORY_TYPES)]
    chosen, names, d = np.asarray(features), list(getattr(X, "columns", [])), tables.n_columns(X)
    if chosen.ndim == 1 and chosen.dtype == bool and len(chosen) == d:
        return np.flatnonzero(chosen).tolist()
    if chosen.ndim == 1 and chosen.dtype.kind in "iu" and (np.abs(chosen + 0.5) < d).all():
        return (chosen % d).tolist()
    if chosen.ndim == 1 and chosen.dtype != bool and set(chosen.tolist()) <= set(names):
        return [names.index(name) for name in chosen.tolist()]
    raise ValueError(
        "categorical_features must be 'from_dtype', None, or a list of column indices, column "
        f"names or one flag for each column; got {features!r} for X of shape {np.shape(X)}."
    )


@stored("categories")
class Categories:
    """The levels of each categorical column, with their codes in the order of first appearance."""

    # The columns of True and False. A model takes them as the numbers 1 and 0.
    flags: Sequence[int] = ()
    # The columns that hold codes already, as an ensemble hands them to its members.
    precoded: Sequence[int] = ()
    # The labels of a column whose type lists them, in that order.
    declared: Mapping[int, list[Any]] = {}

    def __init__(self, X: Any = None, columns: Sequence[int] = ()) -> None:
        self.levels = {j: tables.codes_of(_labels(X, j)) for j in columns}
        if X is not None:
            self.flags = [j for j in flag_columns(X) if j not in self.levels]
            listed = {j: _declared(X, j) for j in columns}
            if own := {j: v for j, v in listed.items() if v and v != self.ordered(j)}:
                self.declared = own

    def ordered(self, j: int) -> list[Any]:
        """A column's labels in an order that the rows have no say in: as declared, or sorted."""
        declared = self.declared.get(j, [])
        others = [label for label in self.levels[j] if label not in declared]
        return declared + sorted(
            others, key=lambda v: (0, v) if isinstance(v, Real) else (1, str(v))
        )

    @classmethod
    def of_training_table(cls, X: Any, features: Any, given: "Categories | None") -> "Categories":
        """The declared categories and, unless `features` is None, the columns of text.

        X holds the codes of the `given` ones.
        """
        declared, types = declared_columns(X, features), _types(X)
        text = [j for j in text_columns(X) if j not in declared]
        for j in text:
            if features is None:
                raise ValueError(
                    f"Column {_name(X, j)} holds text. Convert it to numbers, or if it is a "
                    "category, leave categorical_features at 'from_dtype'."
                )
            if not types[j].startswith(_CATEGORY_TYPES):
                values = [value for value in _column(X, j) if not tables.is_missing(value)]
                check_is_category(_name(X, j), values)
        known = {} if given is None else given.levels
        found = cls(X, [j for j in declared + text if j not in known])
        found.levels, found.precoded = found.levels | known, list(known)
        return found

    def as_codes(self) -> "Categories":
        """The same categories, with each code as its own label."""
        other = copy(self)
        other.levels = {j: tables.codes_of(range(size)) for j, size in self.sizes.items()}
        return other

    @property
    def sizes(self) -> dict[int, int]:
        return {j: len(codes) for j, codes in self.levels.items()}

    def _labelled(self, X: Any) -> dict[int, dict[Any, int]]:
        """The levels of the columns of X that hold labels; none if X has the wrong shape."""
        levels = {j: codes for j, codes in self.levels.items() if j not in self.precoded}
        return levels if levels and tables.n_columns(X) > max(levels) else {}

    def _unknown(self, X: Any, j: int) -> list[Any]:
        distinct = dict.fromkeys(_labels(X, j))
        return [value for value in distinct if tables.level_index(value, self.levels[j]) is None]

    def check_numbers(self, X: Any) -> None:
        """Refuse text in a column that held numbers in the fit."""
        for j, values in _untyped_columns(X).items():
            texts = [] if j in self.levels else [v for v in values if isinstance(v, str)]
            if words := [text for text in texts if not is_number(text)]:
                raise ValueError(
                    f"Column {_name(X, j)} holds text, such as {words[0]!r}, but held numbers in "
                    "the fit. Convert it to numbers, and keep the columns in the order of the fit."
                )

    def warn_of_unknown(self, X: Any) -> None:
        for j, known in self._labelled(X).items():
            if unknown := self._unknown(X, j):
                warnings.warn(
                    f"Column {_name(X, j)} has {_listed(unknown)}, which the fit did not see. It "
                    f"saw {_listed(list(known))}. Those rows are predicted as a new category, "
                    "with a wide band. Check the spelling.",
                    UserWarning,
                    stacklevel=4,
                )

    def encode(self, X: Any) -> Any:
        """X with codes in place of its categories, and -1 for an unknown one."""
        columns = {}
        for j, codes in self._labelled(X).items():
            values = _labels(X, j)
            found = {value: tables.level_index(value, codes) for value in set(values)}
            columns[j] = [-1 if found[value] is None else found[value] for value in values]
        if not columns:
            return X
        # A frame stays one, so that the names of its columns can still be checked.
        if hasattr(X, "with_columns"):
            return X.with_columns(**{X.columns[j]: np.array(c) for j, c in columns.items()})
        if tables.is_frame(X) and not hasattr(X, "iloc"):
            parts = [columns.get(j) or _column(X, j) for j in range(tables.n_columns(X))]
            return tables.as_frame(np.array(parts, dtype=object).T, tables.names_in(X))
        coded: Any = X.copy() if hasattr(X, "iloc") else np.array(X, dtype=object)
        for j, column in columns.items():
            if hasattr(X, "iloc"):
                coded.isetitem(j, column)
            else:
                coded[:, j] = column
        return coded

    def decode(self, X: Array) -> Array:
        """The inverse of `encode`, as an array of objects if there are categories."""
        table = X.astype(object) if self.levels else X
        for j, codes in self.levels.items():
            labels = np.fromiter([*codes, None], dtype=object)
            table[:, j] = labels[np.rint(X[:, j]).astype(int)]
        return table

    def grown(self, X: Any) -> "Categories":
        """These categories, and any new ones of X."""
        grown, levels = copy(self), self._labelled(X).items()
        new = {j: tables.codes_of([*old, *self._unknown(X, j)]) for j, old in levels}
        grown.levels = self.levels | new
        return grown
