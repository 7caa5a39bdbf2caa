"""The arguments of `tell`, checked and brought to one shape."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.extras import parse_extras
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Problem, Run

TELL_ARGUMENTS = (
    *("y", "constraints", "equalities", "gradients"),
    *("fidelity", "cause", "extras", "noise_variance"),
)


def _numbers(name: str, value: Any) -> Array:
    try:
        return tables.numbers(value)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be numbers of a regular shape, with NaN or None for a failed run; "
            f"got {value!r}."
        ) from None


def _columns(problem: Problem, name: str, value: Any, n: int, optional: bool) -> Array:
    """`value` as an (n, k) array. A failed run may give None in place of its row."""
    k, count = problem.counts[name], "n_objectives" if name == "y" else f"n_{name}"
    value = problem.names.in_order(name, value, k)
    if value is None and (optional or k == 0):
        return np.full((n, k), np.nan)
    if value is None:
        raise ValueError(f"{count}={k}, so a run that did not fail must be told {name}=.")
    if isinstance(value, list | tuple) and len(value) == n and any(np.ndim(v) for v in value):
        value = [np.full(k, np.nan) if tables.is_missing(row) else row for row in value]
    array = _numbers(name, value)
    if array.ndim == 0 and n == 1 and not np.isfinite(array) and k:
        return np.full((1, k), array)
    if array.shape != (n, k) and not (array.ndim < 2 and array.size == n * k and min(n, k) <= 1):
        raise ValueError(
            f"{name} has shape {array.shape}, but {n} point(s) with {count}={k} need "
            f"{(k,) if n == 1 else (n, k)}." + f" Pass {count} to the optimizer." * (k == 0)
        )
    return array.reshape(n, k)


def _named(problem: Problem, single: bool, told: Plain) -> Problem:
    """`problem` with any names that are new in the arguments of `tell`."""
    names = problem.names
    for kind, k in problem.counts.items():
        names = names.learnt(kind, told.get(kind), k, single)
    return problem if names is problem.names else replace(problem, names=names)


def parse_outputs(problem: Problem, n: int, y: Any, constraints: Any, equalities: Any) -> Array:
    problem = _named(
        problem, n == 1, {"y": y, "constraints": constraints, "equalities": equalities}
    )
    objectives = _columns(problem, "y", y, n, n == 1)
    failed = not np.isfinite(objectives).all(axis=1).any()
    g = _columns(problem, "constraints", constraints, n, failed)
    h = _columns(problem, "equalities", equalities, n, failed)
    return np.hstack([objectives, g, h])


def _parse_noise(problem: Problem, n: int, told: Any) -> Array | None:
    """(n, n_outputs), from the variances of the objectives, of every output, or of some by name."""
    if told is None:
        return None
    m, k = problem.n_objectives, problem.n_outputs
    if isinstance(told, Mapping) or _mentions(told, []) and isinstance(told, list):
        names = [name for kind, k in problem.counts.items() for name in problem.names.of(kind, k)]
        for row in [told] if isinstance(told, Mapping) else told:
            if unknown := [name for name in tables.names_in(row) or [] if name not in names]:
                raise ValueError(f"noise_variance has {unknown}, but the outputs are {names}.")
        told = tables.in_order(told, names, "noise_variance", optional=True)
    array = _numbers("noise_variance", told)
    if array.shape == (n,) and m == 1:
        array = array[:, None]
    width = array.shape[-1] if array.ndim else m
    if width not in (m, k) or array.shape[:-1] not in ((), (n,)):
        raise ValueError(
            f"noise_variance has shape {array.shape}, but must be one number, or have for each of "
            f"the {n} point(s) {m} for y, or {k} for y and every constraint."
        )
    if (array < 0).any() or (array > 1e300).any():
        raise ValueError(
            "noise_variance must be finite and not negative: the square of a standard error, or "
            "NaN where that is not known."
        )
    found = np.full((n, k), np.nan)
    found[:, :width] = array
    return found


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
    if isinstance(y, Mapping):
        return None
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
    first = next(([run] for run in known if not (run.cause or run.discarded)), [])
    shapes = [getattr(run.curve, "shape", ()) for run in first + new if not run.cause]
    if other := [shape for shape in shapes if shape != shapes[0]]:
        raise ValueError(
            f"y has shape {other[0]}, but that of the first run has {shapes[0]}. Give the same "
            "values for every run."
        )


def parse_runs(problem: Problem, x: Any, told: Plain) -> tuple[list[Run], OutputNames]:
    """From x and the other arguments of `tell`: the runs, and the names of the outputs."""
    (values, single), y = problem.space.parse(x), told["y"]
    n, curves = len(values), None
    if isinstance(y, Mapping) and "y" in y and set(y) & set(TELL_ARGUMENTS[1:]):
        raise ValueError(f"y is a dict of tell's arguments, {list(y)}. Unpack it: tell(x, **that).")
    if problem.measurement is not None:
        curves = problem.measurement.curves(y, n)
        y = list(map(problem.measurement.misfit, curves))
    elif problem.is_survey and (curves := _curves(y, n, single)) is not None:
        y = list(map(peak, curves))
    for name in ("gradients", "fidelity", "noise_variance") if curves is not None else ():
        if told[name] is not None:
            who = "A calibration" if problem.measurement else "A curve"
            raise ValueError(f"{who} takes no {name}. Tell the curve alone.")
    problem = _named(problem, single, told | {"y": y})
    outputs = parse_outputs(problem, n, y, told["constraints"], told["equalities"])
    slopes = parse_gradients(problem, n, single, told["gradients"])
    noise = _parse_noise(problem, n, told["noise_variance"])
    extras, runs = parse_extras(told["extras"], n, single), []
    for i, level in enumerate(_parse_fidelity(problem, n, told["fidelity"])):
        failure = failure_cause(problem, outputs[i])
        run = Run(
            values[i],
            outputs[i],
            gradients=None if slopes is None else slopes[i],
            fidelity=level,
            cause=str(told["cause"]) if failure and told["cause"] else failure,
            curve=None if curves is None else curves[i],
            extras=extras[i],
            noise_variance=None if noise is None else noise[i],
        )
        runs.append(run)
    return runs, problem.names


def doubts_about(space: Space, x: Any, runs: list[Run]) -> Iterator[str]:
    """What the user may not have meant by telling these runs."""
    if outside := [run.values for run in runs if not run.admissible and run.asked is None]:
        columns = enumerate(np.transpose(outside))
        names = [space.names[j] for j, column in columns if not space.takes(j, column).all()]
        yield (
            f"{len(outside)} told point(s) lie outside the bounds or the known constraints"
            + f", for {names}" * bool(names)
            + ". They inform the model, and are never the best."
        )
    is_history = {"discarded", "failed"} <= set(tables.names_in(x) or []) - set(space.names)
    if is_history and (n := np.count_nonzero(np.asarray(tables.entry(x, "discarded")) == 1)):
        yield f"{n} told row(s) are marked as discarded, but count here. Discard them again."


def tell_arguments(returned: object, who: str = "fun") -> dict[str, Any]:
    if not isinstance(returned, Mapping):
        return {"y": returned}
    if "y" not in returned or returned.keys() - set(TELL_ARGUMENTS):
        raise ValueError(
            f"{who} must return y, or a dict with 'y' and any of {TELL_ARGUMENTS[1:]}; its keys "
            f"were {list(returned)}. If those name the parts of y, return {{'y': that dict}}."
        )
    return dict(returned)
