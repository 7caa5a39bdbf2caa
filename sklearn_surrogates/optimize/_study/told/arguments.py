"""The arguments of `tell`, checked and brought to one shape."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.row_labels import (
    columns_of,
    in_row_order,
    is_shuffled,
    labels_of_rows,
    row_labels,
)
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Problem, Run
from sklearn_surrogates.optimize._study.told.curves import parse_curves, peak
from sklearn_surrogates.optimize._study.told.extras import parse_extras
from sklearn_surrogates.optimize._study.told.measured import with_others

TELL_ARGUMENTS = (
    *("y", "constraints", "equalities", "gradients"),
    *("fidelity", "cause", "extras", "noise_variance"),
)
# A variance that is computed as a difference may be negative by this share of y squared.
_ROUND_OFF = 1e-12


def _numbers(name: str, value: Any) -> Array:
    try:
        return tables.numbers(value)
    except (TypeError, ValueError, OverflowError):
        raise ValueError(
            f"{name} must be numbers of a regular shape, with NaN or None for a failed run; "
            f"got {value!r}."
        ) from None


def _columns(problem: Problem, name: str, value: Any, n: int, optional: bool) -> Array:
    """`value` as an (n, k) array. A failed run may give None in place of its row."""
    k, count = problem.counts[name], "n_objectives" if name == "y" else f"n_{name}"
    counted = "one objective" if (name, k) == ("y", 1) else f"{count}={k}"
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
            f"{name} has shape {array.shape}, but {n} point(s) with {counted} need "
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


def _parse_noise(problem: Problem, outputs: Array, told: Any) -> Array | None:
    """(n, n_outputs), from the variances of the objectives, of every output, or of some by name."""
    if told is None:
        return None
    (n, k), m, names = outputs.shape, problem.n_objectives, problem.names.of_all(problem.counts)
    rows = told if type(told) in (list, tuple) else [told]
    if any(isinstance(row, Mapping) or {*names} & {*(tables.names_in(row) or [])} for row in rows):
        for row in rows:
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
    found = np.full((n, k), np.nan)
    found[:, :width] = array
    round_off = _ROUND_OFF * np.clip(np.abs(outputs), _ROUND_OFF**0.25, 1e150) ** 2
    if (found < -np.nan_to_num(round_off, nan=_ROUND_OFF)).any() or (found > 1e300).any():
        raise ValueError(
            "noise_variance must be finite and not negative: the square of a standard error, or "
            "NaN where that is not known."
        )
    return np.maximum(found, 0)


def _mentions(data: Any, names: list[str]) -> bool:
    if (found := tables.names_in(data)) is not None:
        return isinstance(data, Mapping) or set(names) <= set(found)
    return isinstance(data, list | tuple) and any(_mentions(part, names) for part in data)


def _by_output(problem: Problem, gradients: Any) -> Any:
    """Jacobians whose rows have the names of the outputs, with the rows in our order."""
    names = problem.names.of_all(problem.counts)
    is_table = tables.is_frame(gradients) or type(gradients) in (list, tuple)
    if is_table and set(labels := row_labels(gradients) or []) & set(names):
        return in_row_order(gradients, names[: len(labels)], "gradients", "the study")
    if type(gradients) in (list, tuple):
        return [part if type(part) is float else _by_output(problem, part) for part in gradients]
    return gradients


def parse_gradients(problem: Problem, n: int, single: bool, gradients: Any) -> Array | None:
    """(n, n_outputs, variables), from gradients of the objectives or of every output."""
    if gradients is None:
        return None
    names, k = problem.space.names, problem.n_outputs
    gradients = _by_output(problem, gradients)
    if problem.space.named or _mentions(gradients, names):
        gradients = tables.in_order(gradients, names, "gradients", optional=True)
    if isinstance(gradients, list | tuple) and not single:
        # A failed run of a batch may have None in place of its gradients.
        blank = np.full(max(map(np.shape, gradients), key=len, default=()), np.nan)
        gradients = [blank if tables.is_missing(row) else row for row in gradients]
    array, d = _numbers("gradients", gradients), len(names)
    if not array.ndim and not np.isfinite(array):
        return None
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


def parse_fidelity(problem: Problem, n: int, fidelity: Any) -> list[int | None]:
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


def in_order_of(x: Any, n: int, told: Plain, outputs: list[str]) -> Plain:
    """The arguments of a batch, with all that has row labels in the order of x."""

    def labels_in(data: Any) -> list[list[Any]]:
        found = map(row_labels, columns_of(data))
        return [one for one in found if one and len(one) == n and not set(one) <= set(outputs)]

    labelled = {name: labels for name, data in told.items() if (labels := labels_in(data))}
    if wanted := labels_of_rows(x):
        return told | {name: in_row_order(told[name], wanted, name) for name in labelled}
    orders = [labels for lists in labelled.values() for labels in lists]
    if any(labels != orders[0] and set(labels) == set(orders[0]) for labels in orders):
        raise ValueError(
            f"The rows of {list(labelled)} have the same labels in different orders, and x has "
            "none to say which is right. Pass x as a DataFrame with that index."
        )
    return told


def parse_runs(problem: Problem, x: Any, told: Plain) -> tuple[list[Run], OutputNames]:
    """From x and the other arguments of `tell`: the runs, and the names of the outputs."""
    values, single = problem.space.parse(x)
    if len(values) > 1:
        told = in_order_of(x, len(values), told, problem.names.of_all(problem.counts))
    return parse_outcomes(problem, values, single, told)


def parse_outcomes(
    problem: Problem, values: Array, single: bool, told: Plain
) -> tuple[list[Run], OutputNames]:
    """The same, for points that are read already."""
    n, y = len(values), told["y"]
    curves: Sequence[Array | None] | None = None
    if isinstance(y, Mapping) and "y" in y and set(y) & set(TELL_ARGUMENTS[1:]):
        raise ValueError(f"y is a dict of tell's arguments, {list(y)}. Unpack it: tell(x, **that).")
    if problem.measurement is not None:
        curves, others = zip(*map(problem.measurement.read, problem.measurement.rows_of(y, n)))
        y = list(map(problem.measurement.misfit, curves))
        problem = replace(problem, names=replace(problem.names, curve=problem.measurement.names))
    elif problem.is_survey and (found := parse_curves(y, n, single, problem.names)):
        curves, problem = found[0], replace(problem, names=found[1])
        y = list(map(peak, curves))
    for name in ("gradients", "fidelity", "noise_variance") if curves is not None else ():
        if told[name] is not None:
            who = "A calibration" if problem.measurement else "A curve"
            raise ValueError(f"{who} takes no {name}. Tell the curve alone.")
    problem = _named(problem, single, told | {"y": y})
    outputs = parse_outputs(problem, n, y, told["constraints"], told["equalities"])
    slopes = parse_gradients(problem, n, single, told["gradients"])
    noise = _parse_noise(problem, outputs, told["noise_variance"])
    extras, runs = parse_extras(told["extras"], n, single), []
    for i, level in enumerate(parse_fidelity(problem, n, told["fidelity"])):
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
        if problem.measurement is not None:
            run = with_others(problem.measurement, run, others[i], told["cause"])
        runs.append(run)
    return runs, problem.names


def doubts_about_names(problem: Problem, earlier: list[Run], names: OutputNames) -> Iterator[str]:
    """Names that come late are given to the earlier runs too, by position."""
    for kind in ["y", "constraints", "equalities"] + ["curve"] * problem.is_survey:
        is_new = getattr(problem.names, kind) is None and len(getattr(names, kind) or []) > 1
        if is_new and any(not (run.cause or run.discarded) for run in earlier):
            yield (
                f"Earlier runs were told without names. Their values are taken to be "
                f"{getattr(names, kind)}, in that order."
            )


def doubts_about(space: Space, x: Any, y: Any, runs: list[Run]) -> Iterator[str]:
    """What the user may not have meant by telling these runs."""
    if outside := [run.values for run in runs if not run.admissible and run.asked is None]:
        columns = enumerate(np.transpose(outside))
        names = [space.names[j] for j, column in columns if not space.takes(j, column).all()]
        yield (
            f"{len(outside)} told point(s) lie outside the bounds or the known constraints"
            + f", for {names}" * bool(names)
            + ". They inform the model, and are never the best."
        )
    are_asked = len(runs) > 1 and all(run.asked is not None for run in runs)
    if are_asked and not labels_of_rows(x) and is_shuffled(labels_of_rows(y) or []):
        yield (
            "The index of y is shuffled, but x has none, so they are paired by position. If the "
            "index numbers the asked points, discard these runs and tell y.sort_index()."
        )
    is_history = {"discarded", "failed"} <= set(tables.names_in(x) or []) - set(space.names)
    if is_history and (n := np.count_nonzero(np.asarray(tables.entry(x, "discarded")) == 1)):
        yield f"{n} told row(s) are marked as discarded, but count here. Discard them again."
