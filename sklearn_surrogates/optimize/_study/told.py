"""The arguments of `tell`, checked and brought to one shape."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_surrogates import _tables as tables
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._study.runs import Problem, Run

_TELL_ARGUMENTS = ("y", "constraints", "equalities", "gradients", "fidelity", "cause")
_COLUMN_PREFIXES = {"y": "y", "constraints": "constraint", "equalities": "equality"}


def _numbers(name: str, value: Any) -> Array:
    try:
        return tables.numbers(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numbers of a regular shape, with NaN or None for a failed run; "
            f"got {value!r}."
        ) from None


def _column_names(name: str, value: Any, k: int) -> list[str] | None:
    """The order to read named outputs in: that of the history's columns, or of the first row."""
    rows = value if type(value) in (list, tuple) else [value]
    found = next(filter(None, map(tables.names_in, rows)), None)
    ours = [f"{_COLUMN_PREFIXES[name]}{j}" for j in range(k)]
    if found is None or set(ours) & set(found):
        return found and ours
    return found if rows is value and not isinstance(rows[0], Mapping) else None


def _columns(name: str, value: Any, n: int, k: int, count: str, optional: bool) -> Array:
    """`value` as an (n, k) array. A failed run may give None in place of its row."""
    if value is None and (optional or k == 0):
        return np.full((n, k), np.nan)
    if value is None:
        raise ValueError(f"{count}={k}, so a run that did not fail must be told {name}=.")
    value = tables.in_order(value, _column_names(name, value, k), name)
    if isinstance(value, list | tuple) and len(value) == n and any(np.ndim(v) for v in value):
        value = [np.full(k, np.nan) if tables.is_missing(row) else row for row in value]
    array = _numbers(name, value)
    if array.ndim == 0 and n == 1 and not np.isfinite(array) and k:
        return np.full((1, k), array)
    if array.shape != (n, k) and not (array.ndim < 2 and array.size == n * k and min(n, k) <= 1):
        raise ValueError(
            f"{name} has shape {array.shape}, but {n} point(s) with {count}={k} need "
            f"{(k,) if n == 1 else (n, k)}."
        )
    return array.reshape(n, k)


def parse_outputs(problem: Problem, n: int, y: Any, constraints: Any, equalities: Any) -> Array:
    objectives = _columns("y", y, n, problem.n_objectives, "n_objectives", n == 1)
    failed = not np.isfinite(objectives).all(axis=1).any()
    g = _columns("constraints", constraints, n, problem.n_constraints, "n_constraints", failed)
    h = _columns("equalities", equalities, n, problem.n_equalities, "n_equalities", failed)
    return np.hstack([objectives, g, h])


def _mentions(data: Any, names: list[str]) -> bool:
    if (found := tables.names_in(data)) is not None:
        return isinstance(data, Mapping) or set(names) <= set(found)
    return isinstance(data, list | tuple) and any(_mentions(part, names) for part in data)


def parse_gradients(problem: Problem, n: int, single: bool, gradients: Any) -> Array | None:
    """(n, n_outputs, variables), from gradients of the objectives or of every output."""
    if gradients is None:
        return None
    names, k = problem.space.names, problem.n_outputs
    if problem.space.named or _mentions(gradients, names):
        gradients = tables.in_order(gradients, names, "gradients", optional=True)
    if isinstance(gradients, list | tuple) and not single:
        # A failed run of a batch may have None in place of its gradients.
        blank = np.full(max(map(np.shape, gradients), key=len, default=()), np.nan)
        gradients = [blank if tables.is_missing(row) else row for row in gradients]
    array, d = _numbers("gradients", gradients), len(names)
    lead = () if single else (n,)
    shapes = [(*lead, *tail) for tail in ((problem.n_objectives, d), (k, d))]
    shapes += [(*lead, d)] * (problem.n_objectives == 1) + [lead] * (problem.n_objectives == d == 1)
    if array.shape not in shapes:
        raise ValueError(
            f"gradients has shape {array.shape}, but must have {shapes[-1]} for the objective or "
            f"{shapes[1]} for the objective and every constraint."
        )
    array, full = array.reshape(n, -1, d), np.full((n, k, d), np.nan)
    full[:, : array.shape[1]] = np.where(np.isfinite(array), array, np.nan)
    return full


def _parse_fidelity(problem: Problem, n: int, fidelity: Any) -> list[int | None]:
    if fidelity is None:
        return [None] * n
    array = np.array(np.nan) if isinstance(fidelity, str) else _numbers("fidelity", fidelity)
    if array.shape not in ((), (n,)) or not np.isfinite(array).all() or (array % 1).any():
        raise ValueError(f"fidelity must be an integer, or one for each point; got {fidelity!r}.")
    if problem.costs is not None and not np.isin(array, range(len(problem.costs))).all():
        top = len(problem.costs) - 1
        raise ValueError(f"fidelity must be an index of costs, from 0 to {top}; got {fidelity!r}.")
    return np.broadcast_to(array, n).astype(int).tolist()


def failure_cause(problem: Problem, outputs: Array) -> str:
    bad = np.flatnonzero(~np.isfinite(outputs))
    if not len(bad):
        return ""
    return f"{'y' if bad[0] < problem.n_objectives else 'a constraint'} was {outputs[bad[0]]}"


def peak(curve: Array | None) -> float:
    """The number that stands for a curve. One with a gap is a failed run."""
    return float(curve.max()) if curve is not None and np.isfinite(curve).all() else np.nan


def _curves(y: Any, n: int, single: bool) -> list[Array | None] | None:
    """Those of n runs, with None for a failed one; or None if y holds numbers."""
    rows = [y] if single else _numbers("y", y) if tables.is_frame(y) else y
    if isinstance(rows, str) or not np.iterable(rows):
        return None
    arrays = [_numbers("y", row) for row in rows]
    if all(array.size <= 1 for array in arrays):
        return None
    if len(arrays) != n or any(a.size == 1 and np.isfinite(a).all() for a in arrays):
        raise ValueError(f"y must have a curve, or None, for each of the {n} points.")
    return [array if array.size > 1 else None for array in arrays]


def check_alike(known: list[Run], new: list[Run]) -> None:
    """Refuse runs whose y has another shape than that of the first one."""
    first = next(([run] for run in known if not run.cause), [])
    shapes = [getattr(run.curve, "shape", ()) for run in first + new if not run.cause]
    if other := [shape for shape in shapes if shape != shapes[0]]:
        raise ValueError(
            f"y has shape {other[0]}, but that of the first run has {shapes[0]}. Give the same "
            "values for every run."
        )


def parse_runs(
    problem: Problem, x: Any, y: Any, g: Any, h: Any, gradients: Any, fidelity: Any, cause: Any
) -> list[Run]:
    values, single = problem.space.parse(x)
    curves: list[Array | None] = [None] * len(values)
    if problem.measurement is not None:
        if gradients is not None or fidelity is not None:
            raise ValueError("A calibration takes no gradients or fidelity. Tell the curve alone.")
        curves = problem.measurement.curves(y, len(values))
        y = list(map(problem.measurement.misfit, curves))
    elif problem.is_survey and (told := _curves(y, len(values), single)) is not None:
        if gradients is not None or fidelity is not None:
            raise ValueError("A curve takes no gradients or fidelity. Tell the curve alone.")
        curves, y = told, list(map(peak, told))
    outputs = parse_outputs(problem, len(values), y, g, h)
    slopes = parse_gradients(problem, len(values), single, gradients)
    runs = []
    for i, level in enumerate(_parse_fidelity(problem, len(values), fidelity)):
        failure = failure_cause(problem, outputs[i])
        failure = str(cause) if failure and cause else failure
        slope = None if slopes is None else slopes[i]
        runs.append(Run(values[i], outputs[i], slope, level, failure, curve=curves[i]))
    return runs


def tell_arguments(returned: object, who: str = "fun") -> dict[str, Any]:
    if not isinstance(returned, Mapping):
        return {"y": returned}
    if "y" not in returned or returned.keys() - set(_TELL_ARGUMENTS):
        raise ValueError(
            f"{who} must return a number, or a dict with 'y' and any of {_TELL_ARGUMENTS[1:]}; "
            f"its keys were {list(returned)}."
        )
    return dict(returned)
