"""Runs that are told as named outputs. They are kept as told, and judged by the study's goal.

What is kept of one is a dict: its "outputs", and any "gradients" and "noise_variance", all by the
outputs' names, and any "cause". None of it depends on the goal, so another may judge it anew.
"""

import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Problem, Run
from sklearn_surrogates.optimize._study.told.arguments import (
    TELL_ARGUMENTS,
    in_order_of,
    parse_fidelity,
    parse_outcomes,
)
from sklearn_surrogates.optimize._study.told.extras import parse_extras, plain_value
from sklearn_surrogates.optimize._study.told.goal import Goal

# Arguments of `tell` that may stand among the outputs too, since `fun` returns just one dict.
DETAILS = ("gradients", "noise_variance")
_COUNTED = ("constraints", "equalities")
# A message lists at most this many outputs.
_MOST_LISTED = 30


def number_of(value: Any) -> float | None:
    """A kept value as a float, which is NaN for a missing one; None if it is no number."""
    while isinstance(value, list) and len(value) == 1:
        value = value[0]
    if value is None:
        return math.nan
    try:
        return float(value) if isinstance(value, int | float) else None
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def outputs_of(run: Run) -> Plain:
    return (run.named or {}).get("outputs", {})


def _goal(problem: Problem) -> Goal:
    assert problem.goal is not None
    return problem.goal


def _with_numbers(problem: Problem, outputs: Plain) -> Plain:
    """Those that the goal names may be numbers still as text, as cut from a solver's log."""
    found = dict(outputs)
    for name in _goal(problem).names:
        if isinstance(found.get(name), str):
            with suppress(ValueError):
                found[name] = plain_value(float(found[name]))
    return found


def _curve_names(problem: Problem) -> list[str]:
    """Of the outputs that may be arrays."""
    return _goal(problem).objective if problem.is_survey or problem.measurement else []


def _lacking(problem: Problem, outputs: Plain) -> list[str]:
    """The names of the goal for which `outputs` has nothing of use, not even a NaN."""
    goal, curves = _goal(problem), set(_curve_names(problem))
    curves -= {side.name for side in goal.sides}

    def is_usable(name: str) -> bool:
        is_curve = name in curves and isinstance(outputs[name], list | dict)
        return is_curve or number_of(outputs[name]) is not None

    return [name for name in goal.names if not (name in outputs and is_usable(name))]


def _cause(problem: Problem, outputs: Plain) -> str:
    """Why the goal makes a failed run of these outputs; empty if it does not."""
    if not outputs:
        return "it returned no outputs"
    for name in _goal(problem).names:
        if name in outputs and not math.isfinite(value := number_of(outputs[name]) or 0):
            return f"{name} was {value}"
    for name in _lacking(problem, outputs):
        return f"{name} was not a number" if name in outputs else f"{name} was not returned"
    return ""


def _y(problem: Problem, outputs: Plain) -> Any:
    """As `tell` takes it from a study without a goal."""
    names = _goal(problem).objective
    if not names:
        return outputs
    if len(names) > 1 and _curve_names(problem):
        return {name: outputs[name] for name in names}
    if _curve_names(problem):
        return outputs[names[0]]
    return [number_of(outputs[name]) for name in names]


def columns_of(problem: Problem, by_name: Plain, power: int, shape: tuple[int, ...] = ()) -> Array:
    """Gradients or variances (`power` 1 or 2) of the outputs, as those of the table's columns."""
    goal, blank = _goal(problem), np.full(shape, np.nan)
    names = goal.objective if len(goal.objective) == problem.n_objectives else [""]
    slopes = [(name, 1.0) for name in names] + [(side.name, side.slope) for side in goal.sides]
    return np.array([np.array(by_name.get(n, blank), float) * slope**power for n, slope in slopes])


def judged(problem: Problem, values: Array, named: Plain) -> tuple[Run, OutputNames]:
    """The run at `values` of which `named` was kept, and the names of the table's columns."""
    outputs, names = _with_numbers(problem, named["outputs"]), problem.names
    run = Run(values, np.full(problem.n_outputs, np.nan))
    if not (cause := _cause(problem, outputs)):
        limited = [
            side.slope * (float(number_of(outputs[side.name]) or 0) - side.limit)
            for side in _goal(problem).sides
        ]
        told: Plain = dict.fromkeys(TELL_ARGUMENTS) | {"y": _y(problem, outputs)}
        told |= dict(zip(_COUNTED, np.split(np.array(limited), [problem.n_constraints])))
        (run,), names = parse_outcomes(problem, values[None], True, told)
        cause = run.cause
    gradients = columns_of(problem, named.get("gradients", {}), 1, values.shape)
    noise = columns_of(problem, named.get("noise_variance", {}), 2)
    return replace(
        run,
        cause=cause and named.get("cause", cause),
        gradients=None if np.isnan(gradients).all() or run.curve is not None else gradients,
        noise_variance=None if np.isnan(noise).all() or run.curve is not None else noise,
        extras=None,
        named=named | {"outputs": outputs},
    ), names


def of_one_output(problem: Problem, runs: list[Run], name: str) -> tuple[Problem, list[Run]]:
    """A survey of the output `name` alone, and `runs` as it judges them."""
    alone = Problem(problem.space, np.ones(1), 0, 0, 0.0, 1.0, is_survey=True)
    alone = alone.with_goal(Goal([name], {}))
    return alone, [judged(alone, run.values, run.named or {})[0] for run in runs]


def _by_output(problem: Problem, what: str, told: Any, outputs: Plain) -> Plain:
    """The gradients or variances of one run by name. Without names, they are the objectives'."""
    objective, space, labels = _goal(problem).objective, problem.space, tables.names_in(told)
    is_of_variables = what == "gradients" and set(labels or []) <= set(space.names)
    if labels is not None and not is_of_variables:
        by_name = {name: tables.entry(told, name) for name in labels}
    elif len(objective) == 1 or (np.ndim(told) and len(told) == len(objective)):
        by_name = dict(zip(objective, [told] if len(objective) == 1 else told))
    else:
        raise ValueError(f"{what} must be a dict by the names of the outputs; got {told!r}.")
    found = {}
    for name, value in by_name.items():
        if outputs and name not in outputs and not _cause(problem, outputs):
            raise ValueError(f"{what} has {name!r}, but the outputs are {list(outputs)}.")
        # Checked as those of a study that has this output alone.
        alone = Problem(space, np.ones(1), 0, 0, 0.0, 1.0)
        parts = dict.fromkeys(TELL_ARGUMENTS) | {"y": number_of(outputs.get(name)), what: value}
        (run,), _ = parse_outcomes(alone, space.low[None], True, parts)
        if (parsed := getattr(run, what)) is not None:
            found[str(name)] = plain_value(parsed[0])
    return found


def check_named(problem: Problem, row: Any, who: str) -> Plain:
    """The entries of what one run returned; none if that says only that it failed."""
    if (labels := tables.names_in(row)) is None:
        if tables.is_missing(row) or (isinstance(row, float | np.floating) and np.isinf(row)):
            return {}
        raise ValueError(
            f"This study has named outputs, so {who} must be a dict with {_goal(problem).names}, "
            f"or None for a failed run; got {row!r}."
        )
    if counted := [key for key in _COUNTED if key in labels and key not in _goal(problem).names]:
        raise ValueError(
            f"This study has named outputs, so it takes no {counted[0]!r}. Give each output as it "
            "is, under its own name, and its range in limits=."
        )
    return {label: tables.entry(row, label) for label in labels}


def kept(problem: Problem, entries: Plain, told: Plain) -> Plain:
    """What is kept of one run, from the `entries` of its dict and its other arguments of `tell`."""
    goal, entries = _goal(problem), dict(entries)
    details = {key: entries.pop(key) for key in DETAILS if key in entries and key not in goal.names}
    details |= {key: told[key] for key in DETAILS if told.get(key) is not None}
    # A curve that is modelled is kept whatever its size.
    measured = (problem.measurement and problem.measurement.names) or []
    curves = [
        n for n in _curve_names(problem) or measured if isinstance(entries.get(n), np.ndarray)
    ]
    outputs = parse_extras(entries | dict.fromkeys(curves), 1, True, "outputs")[0] or {}
    outputs |= {name: tables.numbers(entries[name]).tolist() for name in curves}
    outputs = _with_numbers(problem, outputs)
    for name in goal.names:
        if isinstance(outputs.get(name), list) and (one := number_of(outputs[name])) is not None:
            outputs[name] = plain_value(one)
    named: Plain = {"outputs": outputs}
    if isinstance(outputs.get("cause"), str) and (len(outputs) == 1 or _cause(problem, outputs)):
        named["cause"] = outputs.pop("cause")
    named |= {"cause": str(told["cause"])} if told.get("cause") else {}
    for what, value in details.items():
        named[what] = None if value is None else _by_output(problem, what, value, outputs)
    return {key: value for key, value in named.items() if value or key == "outputs"}


def _rows(what: str, told: Any, n: int, unshared: Collection[str] = ()) -> list[Any]:
    """An argument of `tell` for each of n runs, from a list of rows or from columns by name.

    One value, such as a job's name, serves them all; but not under a name that is `unshared`.
    """
    if isinstance(told, str) or not np.iterable(told):
        return [told] * n
    is_series = hasattr(told, "iloc") and not tables.is_frame(told)
    if (labels := tables.names_in(told)) is not None and not (is_series and n > 1):
        columns = {name: tables.entry(told, name) for name in labels}
        columns |= {name: list(one) for name, one in columns.items() if hasattr(one, "iloc")}
        for name in (name for name in unshared if name in columns and n > 1):
            if not np.iterable(columns[name]):
                raise ValueError(f"{what}[{name!r}] must have a value for each of the {n} points.")
        parts = [_rows(f"{what}[{name!r}]", column, n) for name, column in columns.items()]
        return [dict(zip(labels, row)) for row in zip(*parts)] if labels else [{}] * n
    if len(rows := list(told)) != n:
        raise ValueError(f"{what} must have an entry for each of the {n} points; got {told!r}.")
    return rows


def parse_named(problem: Problem, x: Any, told: Plain) -> tuple[list[Run], OutputNames]:
    """As `parse_runs`, for a study with a goal."""
    if counted := [key for key in _COUNTED if told[key] is not None]:
        raise ValueError(
            f"This study has named outputs, so tell takes no {counted[0]}=. Put each output in the "
            "dict as it is, and its range in limits=."
        )
    values, single = problem.space.parse(x)
    if (n := len(values)) > 1:
        told = in_order_of(x, n, told, _goal(problem).names)
    is_one = single and not tables.is_frame(told["y"])
    rows = [told["y"]] if is_one else _rows("y", told["y"], n, _goal(problem).names)
    details = {key: [told[key]] if single else _rows(key, told[key], n) for key in DETAILS}
    extras, runs = parse_extras(told["extras"], n, single), []
    for i, level in enumerate(parse_fidelity(problem, n, told["fidelity"])):
        own = {key: column[i] for key, column in details.items()} | {"cause": told["cause"]}
        named = kept(problem, check_named(problem, rows[i], "y"), own)
        run, names = judged(problem, values[i], named)
        runs.append(replace(run, fidelity=level, extras=extras[i]))
        problem = replace(problem, names=names)
    return runs, problem.names


def cheap_columns(problem: Problem, values: Array, returned: Any) -> tuple[Array, Array | None]:
    """The columns and any gradients (1, k, d) of a cheap model; zero for an output it omits."""
    goal, entries = _goal(problem), check_named(problem, returned, "what low_fidelity returns")
    if goal.objective[0] not in entries:
        raise ValueError(f"low_fidelity must return {goal.objective[0]!r}; got {returned!r}.")
    absent = np.array([False, *(side.name not in entries for side in goal.sides)])
    used = {name: entries.get(name, 0.0) for name in goal.names}
    gradients = {"gradients": entries.get("gradients")}
    if isinstance(gradients["gradients"], Mapping):
        used = dict.fromkeys(entries.keys() & gradients["gradients"].keys()) | used
    run, _ = judged(problem, values, kept(problem, used, gradients))
    slopes = None if run.gradients is None else np.where(absent[:, None], 0, run.gradients)[None]
    return np.where(absent, 0, run.outputs), slopes


def unknown_names(problem: Problem, run: Run, known: Collection[str]) -> list[str]:
    """The names of the goal that a run lacks although it seems sound, and that no run has `known`.

    They are misspelt, or the simulation did not return them yet. Either way it is no failure.
    """
    if problem.goal is None or not run.cause or "cause" in (run.named or {}):
        return []
    outputs = outputs_of(run)
    numbers = {name: number_of(value) for name, value in outputs.items()}
    if not all(math.isfinite(numbers.get(name) or 0) for name in problem.goal.names):
        return []
    lacking = _lacking(problem, outputs)
    has_result = any(isinstance(v, int | float | list) for v in outputs.values())
    is_sound = has_result or outputs.keys() & lacking
    return [name for name in lacking if name not in known and is_sound]


def known_names(problem: Problem, run: Run) -> set[str]:
    """Those of the goal that `run` has."""
    if problem.goal is None:
        return set()
    return set(problem.goal.names) - set(_lacking(problem, outputs_of(run)))


def lack_in_words(problem: Problem, names: Iterable[str], outputs: Mapping[str, Any]) -> str:
    parts = []
    for name in names:
        if name in outputs:
            parts.append(f"{name!r} must be one number, but is {str(outputs[name])[:60]!r}.")
        elif name in problem.space.names:
            parts.append(f"{name!r} is a variable: limit it by its bounds, or return it as well.")
        else:
            close = get_close_matches(name.lower(), lower := {k.lower(): k for k in outputs}, 1)
            hint = f" Is it {lower[close[0]]!r}?" if close else ""
            parts.append(f"There is no output {name!r}, which objective or limits names.{hint}")
    listed = list(outputs)[:_MOST_LISTED] + ["..."] * (len(outputs) > _MOST_LISTED)
    return " ".join([*parts, f"The simulation returned {listed}."])
