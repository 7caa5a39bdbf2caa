"""Variables that exist only for some choices of others."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sklearn_surrogates._space.variables import Categorical, Ordinal, Real, Variable
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array

# For each conditional variable, the values that each of its parents must take. Parents come first.
Needs: TypeAlias = dict[int, dict[int, list[float]]]


def _value_of(parent: Variable, choice: Any) -> float | None:
    """`choice` as the history stores it; None if `parent` cannot take it."""
    if isinstance(parent, Categorical):
        return tables.level_index(choice, tables.codes_of(parent.choices))
    if not isinstance(choice, int | float | np.number):
        return None
    if isinstance(parent, Ordinal):
        return float(choice) if choice in parent.values else None
    return float(choice) if parent.low <= choice <= parent.high and float(choice) % 1 == 0 else None


def _allowed_values(child: str, name: str, parent: Variable, wanted: Any) -> list[float]:
    if isinstance(parent, Real):
        raise ValueError(
            f"when of {child!r} names {name!r}, which is continuous. Name a Categorical, an "
            "Integer or an Ordinal."
        )
    is_list = np.iterable(wanted) and not isinstance(wanted, str | bytes)
    # A tuple may be one category.
    listed = list(wanted) if is_list and _value_of(parent, wanted) is None else [wanted]
    found = [_value_of(parent, choice) for choice in listed]
    if not found or None in found:
        raise ValueError(
            f"when of {child!r} has {name}={wanted!r}, but must have one or more of the values "
            f"of {parent!r}."
        )
    return sorted({float(value) for value in found if value is not None})


def needs_of(names: list[str], variables: list[Variable]) -> Needs:
    needs: Needs = {}
    for j, (child, variable) in enumerate(zip(names, variables)):
        for name, wanted in (variable.when or {}).items():
            if name not in names:
                raise ValueError(f"when of {child!r} names {name!r}, which is not one of {names}.")
            parent = names.index(name)
            needs.setdefault(j, {})[parent] = _allowed_values(
                child, name, variables[parent], wanted
            )
    order = parents_first(needs, len(names))
    if stuck := [name for j, name in enumerate(names) if j not in order]:
        raise ValueError(
            f"The conditions of {stuck} form a cycle, or rest on one. Take when off one of them."
        )
    return {j: needs[j] for j in order if j in needs}


def parents_first(needs: Needs, n: int) -> list[int]:
    """The variables, each right after the last of its parents. Those of a cycle are left out."""
    order: dict[int, None] = {}
    stack = [j for j in reversed(range(n)) if j not in needs]
    while stack:
        order[j := stack.pop()] = None
        stack += [
            k for k, parents in needs.items() if j in parents and parents.keys() <= set(order)
        ]
    return list(order)


def present(needs: Needs, values: Array) -> Array:
    """Which variables exist at each row."""
    found = np.ones(values.shape, dtype=bool)
    for j, parents in needs.items():
        for parent, allowed in parents.items():
            found[:, j] &= found[:, parent] & np.isin(values[:, parent], allowed)
    return found


def count(needs: Needs, sizes: Sequence[float], taken: Mapping[int, list[float]]) -> float:
    """The number of points, if variable j has `sizes[j]` values.

    `taken` has, for each parent, those of its values that a condition names.
    """
    # Partial points are merged if they rule out the same later variables.
    ways: dict[frozenset[int], float] = {frozenset(): 1}
    for j in parents_first(needs, len(sizes)):
        children = {k: parents[j] for k, parents in needs.items() if j in parents}
        named = taken.get(j, [])
        outcomes: Counter[frozenset[int]] = Counter(
            frozenset(k for k, allowed in children.items() if value not in allowed)
            for value in named
        )
        rest, later = frozenset(children), dict[frozenset[int], float]()
        for absent, n in ways.items():
            branches = (
                [(rest, 1)] if j in absent else [*outcomes.items(), (rest, sizes[j] - len(named))]
            )
            for ruled_out, m in branches:
                if m == math.inf:
                    return math.inf
                if m:
                    key = (absent | ruled_out) - {j}
                    later[key] = later.get(key, 0) + n * m
        ways = later
    return math.inf if math.inf in ways.values() else sum(ways.values())
