"""Variables that exist only for some choices of others."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from sklearn_surrogates._space.variables import Categorical, Ordinal, Real, Variable
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array

# For each conditional variable, the values that each of its parents must take. Parents come first.
Needs: TypeAlias = dict[int, dict[int, list[float]]]
# Counting stops here, since an exact count may take exponential time, and no study gets this far.
_MOST_COUNTED = 1e6


def _value_of(parent: Variable, choice: Any, any_number: bool = False) -> float | None:
    """`choice` as the history stores it; None if `parent` cannot take it."""
    if isinstance(parent, Categorical):
        return tables.level_index(choice, tables.codes_of(parent.choices))
    if not isinstance(choice, int | float | np.number):
        return None
    if any_number:
        return float(choice)
    if isinstance(parent, Ordinal):
        return float(choice) if choice in parent.values else None
    return float(choice) if parent.low <= choice <= parent.high and float(choice) % 1 == 0 else None


def _allowed_values(
    child: str, name: str, parent: Variable, wanted: Any, any_number: bool
) -> list[float]:
    if isinstance(parent, Real):
        raise ValueError(
            f"when of {child!r} names {name!r}, which is continuous. Name a Categorical, an "
            "Integer or an Ordinal."
        )
    is_list = np.iterable(wanted) and not isinstance(wanted, str | bytes)
    # A tuple may be one category.
    listed = list(wanted) if is_list and _value_of(parent, wanted) is None else [wanted]
    found = [_value_of(parent, choice, any_number) for choice in listed]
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
                child, name, variables[parent], wanted, variable._outlives_condition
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
            k for k, parents in needs.items() if j in parents and parents.keys() <= order.keys()
        ]
    return list(order)


def present(needs: Needs, values: Array) -> Array:
    """Which variables exist at each row."""
    found = np.ones(values.shape, dtype=bool)
    for j, parents in needs.items():
        for parent, allowed in parents.items():
            found[:, j] &= found[:, parent] & np.isin(values[:, parent], allowed)
    return found


def _linked_groups(needs: Needs, variables: frozenset[int]) -> list[frozenset[int]]:
    """`variables` in groups that no condition among them connects."""
    group_of = {j: {j} for j in variables}
    for j in variables & needs.keys():
        merged = group_of[j].union(*(group_of[k] for k in variables & needs[j].keys()))
        group_of |= dict.fromkeys(merged, merged)
    return list({min(group): frozenset(group) for group in group_of.values()}.values())


def count(needs: Needs, sizes: Sequence[float], taken: Mapping[int, list[float]]) -> float:
    """The number of points, if variable j has `sizes[j]` values; or a lower bound, if it is huge.

    `taken` has, for each parent, those of its values that a condition names.
    """

    def product(variables: frozenset[int]) -> float:
        found: float = 1
        for group in _linked_groups(needs, variables):
            found = found * of_group(group) if found < _MOST_COUNTED else found
        return found

    @cache
    def of_group(group: frozenset[int]) -> float:
        """Each value of the most influential parent leaves a smaller problem."""
        children = Counter(parent for k in group for parent in needs.get(k, ()))
        roots = (j for j in group if not group & needs.get(j, {}).keys())
        j = max(roots, key=children.__getitem__)
        named, total = taken.get(j, []), 0.0
        branches = Counter(_existing(needs, group, j, value) for value in named)
        for rest, n in [*branches.items(), (_existing(needs, group, j), sizes[j] - len(named))]:
            total += n * product(rest) if n and total < _MOST_COUNTED else 0
        return total

    least = math.prod(float(size) for j, size in enumerate(sizes) if j not in needs)
    return least if least >= _MOST_COUNTED else product(frozenset(range(len(sizes))))


def _existing(
    needs: Needs, variables: frozenset[int], j: int, value: float | None = None
) -> frozenset[int]:
    """The other `variables` that may exist if j has `value`, or one that no condition names."""
    absent: set[int] = set()
    for k, parents in needs.items():
        if k in variables and (absent & parents.keys() or value not in parents.get(j, [value])):
            absent.add(k)
    return variables - absent - {j}
