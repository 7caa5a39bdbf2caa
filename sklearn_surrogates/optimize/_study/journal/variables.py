"""Variables and points as a journal has them."""

import ast
import math
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._space import Categorical, Integer, Ordinal, Real, Space
from sklearn_surrogates._utils.typing import Array, Plain


def _with_sorted_sets(text: str) -> str:
    """A repr lists the members of a set in an order that differs from process to process."""
    if "frozenset({" not in text:
        return text
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return text
    for node in reversed(list(ast.walk(tree))):
        if isinstance(node, ast.Set):
            node.elts.sort(key=ast.unparse)
    return ast.unparse(tree)


def _label(choice: Any) -> Any:
    finite = isinstance(choice, float) and math.isfinite(choice)
    label = choice if finite or isinstance(choice, str | int | None) else repr(choice)
    return _with_sorted_sets(label) if isinstance(label, str) else label


def read_variables(stored: Any) -> Any:
    """Stored variables as `write_variables` gives them. Version 2 left sets unsorted."""
    if isinstance(stored, dict):
        return {key: read_variables(item) for key, item in stored.items()}
    return list(map(read_variables, stored)) if isinstance(stored, list) else _label(stored)


def check_labels(space: Space) -> None:
    for j, choices in space.choices.items():
        labels = list(map(_label, choices))
        passing = any(label is not c and " at 0x" in label for label, c in zip(labels, choices))
        if passing or len(set(labels)) < len(labels):
            raise ValueError(
                f"A journal cannot tell the choices of {space.names[j]!r} apart by their repr. "
                "Use names as the choices, and look the objects up in your function."
            )


def write_variables(space: Space) -> list[Plain]:
    variables: list[Plain] = []
    for j, (name, v) in enumerate(zip(space.names, space.variables)):
        if isinstance(v, Categorical):
            fields: Plain = {"type": "categorical", "choices": list(map(_label, v.choices))}
        elif isinstance(v, Ordinal):
            fields = {"type": "ordinal", "values": list(v.values)}
        elif isinstance(v, Integer):
            fields = {"type": "integer", "low": int(v.low), "high": int(v.high)}
        else:
            fields = {"type": "real", "low": float(v.low), "high": float(v.high), "log": False}
        if space.log[j]:
            fields["log"] = True
        for parent, allowed in space.needs.get(j, {}).items():
            choices = space.choices.get(parent)
            labels = [_label(choices[int(value)]) for value in allowed] if choices else allowed
            fields.setdefault("when", {})[space.names[parent]] = labels
        variables.append({"name": name} | fields)
    return variables


def bounds_in(variables: list[Plain], are_named: bool | None) -> Any:
    """As a constructor takes them. If it is not known whether points are dicts, names decide."""
    kinds = {"real": Real, "integer": Integer, "ordinal": Ordinal, "categorical": Categorical}
    bounds = {}
    for stored in read_variables(variables):
        fields = {key: value for key, value in stored.items() if key not in ("name", "type")}
        bounds[stored["name"]] = kinds[stored["type"]](**fields)
    pairs: list[Any] = [(stored.get("low"), stored.get("high")) for stored in variables]
    plain = {f"x{j}": Real(*pair) for j, pair in enumerate(pairs) if None not in pair}
    return bounds if are_named or bounds != plain else pairs


def read_bounds(space: Space, variables: list[Plain]) -> Space:
    """`space` with the numeric bounds of `variables`, which must differ in nothing else."""
    changed: dict[str, Any] = {}
    for name, old, stored in zip(space.names, space.variables, variables, strict=True):
        changed[name] = replace(
            old, **{k: stored[k] for k in ("low", "high", "values") if k in stored}
        )
    if write_variables(found := space.with_bounds(changed)) != read_variables(variables):
        raise ValueError("it changes more than numeric bounds")
    return found


def write_point(space: Space, values: Array) -> list[Any]:
    exists = space.present(values[None])[0]
    return [_label(entry) if kept else None for entry, kept in zip(space.entries(values), exists)]


def read_point(space: Space, entries: list[Any]) -> Array:
    entries = list(entries)
    for j, choices in space.choices.items():
        labels = list(map(_label, choices))
        if entries[j] is not None or None in labels:
            entries[j] = labels.index(_label(entries[j]))
    values = space.settled(np.array(entries, dtype=float).reshape(1, len(space.names)))[0]
    if not np.isfinite(values).all():
        raise ValueError("x is not finite")
    return values
