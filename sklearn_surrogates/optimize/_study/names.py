"""The user's names for the outputs. The first run that is told with names gives them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates.optimize._study.memory import Record

_PREFIXES = {"y": "y", "constraints": "constraint", "equalities": "equality"}


def numbered(kind: str, k: int) -> list[str]:
    """Our own names for the k outputs of a kind."""
    return ["y"] if (kind, k) == ("y", 1) else [f"{_PREFIXES[kind]}{j}" for j in range(k)]


def _is_series(value: Any) -> bool:
    return hasattr(value, "name") and hasattr(value, "to_numpy") and not tables.is_frame(value)


def _labelled_parts(value: Any) -> list[Any]:
    """`value`, or its rows, as far as they have names."""
    parts = value if type(value) in (list, tuple) else [value]
    return [part for part in parts if type(part) is not float and tables.names_in(part)]


def _miscounted(kind: str, found: list[Any], k: int) -> str:
    if kind == "y" and k == 1:
        return (
            f"y has the names {found}, but this optimizer takes one objective. Give one name, as "
            "text, and the others as constraints or extras; or pass objective= and limits= to the "
            "optimizer; or use MultiObjectiveEGO."
        )
    count = "n_objectives" if kind == "y" else f"n_{kind}"
    return (
        f"{kind} has the names {found}, but {count}={k}. Give that many, as text, or pass "
        f"{count}={len(found)} to the optimizer."
    )


@stored("output_names")
@dataclass(frozen=True)
class OutputNames(Record):
    y: list[str] | None = None
    constraints: list[str] | None = None
    equalities: list[str] | None = None
    # Programs that tell a table may rely on the numbered columns of the history, so those stay.
    keeps_numbers: bool = False
    # Of the last axis of a curve, and digests of the labels of its first axis.
    curve: list[str] | None = None
    places: list[str] | None = None

    def of(self, kind: str, k: int) -> list[str]:
        return getattr(self, kind) or numbered(kind, k)

    def of_all(self, counts: Mapping[str, int]) -> list[str]:
        return [name for kind, k in counts.items() for name in self.of(kind, k)]

    def learnt(self, kind: str, value: Any, k: int, single: bool) -> Self:
        """With the names that `value` has for the k outputs of a kind, if they had none."""
        if (known := getattr(self, kind)) is not None:
            if single and k == 1 and _is_series(value) and (label := tables.names_in(value)):
                tables.positions(known, label, kind)  # it warns of another name
            return self
        parts = _labelled_parts(value)
        found = tables.names_in(parts[0]) if parts else None
        if _is_series(value) and k == 1 and not single:
            found = [value.name]  # its labels are those of the runs
        is_dict = bool(parts) and isinstance(parts[0], Mapping)
        is_usable = found and all(isinstance(name, str) and name for name in found)
        if not (found and is_usable and len(set(found)) == len(found) == k):
            if is_dict:
                raise ValueError(_miscounted(kind, found or [], k))
            return self
        if set(found) & set(numbered(kind, k)):
            return self
        keeps_numbers = self.keeps_numbers or not (is_dict or kind == "y")
        return replace(self, **{kind: found}, keeps_numbers=keeps_numbers)

    def in_order(self, kind: str, value: Any, k: int) -> Any:
        """`value` with whatever has names in the order of the outputs."""
        if type(value) in (list, tuple):
            return [part if type(part) is float else self.in_order(kind, part, k) for part in value]
        found, names = tables.names_in(value), self.of(kind, k)
        if found is None:
            return value
        if set(found) & set(ours := numbered(kind, k)) and not set(found) & set(names):
            names = ours
        if not isinstance(value, Mapping):
            is_one_column = k == 1 and (_is_series(value) or len(found) == 1)
            return tables.numbers(value) if is_one_column else tables.in_order(value, names, kind)
        if not found:
            return None
        unknown, missing = (
            [n for n in found if n not in names],
            [n for n in names if n not in found],
        )
        if unknown or missing:
            fault = f"has {unknown}" if unknown else f"lacks {missing}"
            raise ValueError(f"{kind} {fault}, but this study's names are {names}. Use just those.")
        return tables.in_order(value, names, kind)
