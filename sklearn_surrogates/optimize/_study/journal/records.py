"""The records of a journal, format version 3. doc/journal.rst describes them."""

import math
from base64 import b64decode, b64encode
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.journal.file import FORMAT, VERSION
from sklearn_surrogates.optimize._study.journal.variables import (
    read_point,
    read_variables,
    write_point,
    write_variables,
)
from sklearn_surrogates.optimize._study.measurement import GAPS
from sklearn_surrogates.optimize._study.memory import plain
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.told.arguments import TELL_ARGUMENTS, failure_cause
from sklearn_surrogates.optimize._study.told.curves import peak
from sklearn_surrogates.optimize._study.told.extras import parse_extras, readable_extras
from sklearn_surrogates.optimize._study.told.measured import from_stored, to_store, with_blanks
from sklearn_surrogates.optimize._study.told.named import judged

_RUN_FIELDS = {"run", "x", "id", "curve", "curves", "execution", *TELL_ARGUMENTS}
_NAMED_FIELDS = ("outputs", "gradients", "noise_variance", "cause")
_NAMED_RUN_FIELDS = {"run", "x", "id", "fidelity", "extras", "execution", *_NAMED_FIELDS}
_POINT_FIELDS = {"id", "x", "notes", "fidelity"}


# For each run of a calibration, why it lacks those of today's measured outputs that it does.
Faults = list[dict[str, str]]


class OtherProblem(Exception):
    """How the problem of a journal differs from this one."""


def _describe(problem: Problem) -> Plain:
    return {
        "variables": write_variables(problem.space),
        "n_objectives": problem.n_objectives,
        "maximize": (problem.signs < 0).tolist(),
        "n_constraints": int(problem.n_constraints),
        "n_equalities": int(problem.n_equalities),
    }


def write_study(problem: Problem, settings: Plain) -> Plain:
    """How the runs are judged, which may change when a journal is opened again."""
    study: Plain = {
        "named_points": problem.space.named,
        "maximize": problem.signs < 0,
        "constraint_tol": problem.constraint_tol,
        "equality_tol": problem.equality_tol,
        "costs": problem.costs,
    }
    if problem.goal is not None:
        # As a list, since the order of the limits is that of the table's columns.
        limits = [[name, *ends] for name, ends in problem.goal.limits.items()]
        study |= {"objective": problem.goal.objective, "limits": limits}
    return plain(settings | study)


def goal_of(study: Plain | None) -> list[Any] | None:
    """The part of a study's record on which the columns of its table depend."""
    if study is None or "objective" not in study:
        return None
    return [study[key] for key in ("objective", "limits", "maximize")]


def header(problem: Problem, seed: int, study: Plain | None) -> Plain:
    levels = {} if problem.costs is None else {"n_fidelities": len(problem.costs)}
    found = {"format": FORMAT, "version": VERSION, **_describe(problem), **levels, "seed": seed}
    return found | ({} if study is None else {"study": study})


def check_header(problem: Problem, found: Plain, later_bounds: list[Any]) -> None:
    if problem.costs is not None and (n := found.get("n_fidelities")) not in (
        None,
        len(problem.costs),
    ):
        raise OtherProblem(f"it has {n} fidelities, and this one has {len(problem.costs)} costs")
    if (is_named := goal_of(found.get("study")) is not None) != (problem.goal is not None):
        raise OtherProblem(
            "its runs have named outputs, so it needs objective= and any limits="
            if is_named
            else "its runs were told as y and constraints, so it takes no objective= or limits="
        )
    for key, ours in _describe(problem).items():
        theirs = ours if is_named and key != "variables" else found[key]
        if key == "variables":
            theirs = ours if ours in map(read_variables, later_bounds) else read_variables(theirs)
        if key == "variables" and len(theirs) != len(ours):
            raise OtherProblem(
                f"its bounds have {len(theirs)} variables, and this one has {len(ours)}"
            )
        for there, here in zip(theirs, ours) if key == "variables" else []:
            if there != here:
                raise OtherProblem(
                    f"its bounds have the variable {there}, where this one has {here} (open it "
                    "with its own bounds, and change them with set_bounds)"
                )
        if theirs != ours:
            raise OtherProblem(f"it has {key}={theirs}, and this one has {key}={ours}")


def write_bounds(space: Space) -> Plain:
    return {"event": "bounds", "variables": write_variables(space)}


def write_upgrade(problem: Problem, runs: list[Run]) -> Plain:
    """Restates what the lines of an earlier version mean only by their place in the file."""
    discarded = [run.identity for run in runs if run.discarded]
    return {"event": "upgrade", "version": VERSION, "discarded": discarded} | _names(problem.names)


def _encoded(value: Any) -> Any:
    """JSON has no infinity, and text would come back as text. So a dict is always a tag."""
    if isinstance(value, dict):
        return {"dict": {name: _encoded(item) for name, item in value.items()}}
    if isinstance(value, list):
        return list(map(_encoded, value))
    return {"float": str(value)} if value in (math.inf, -math.inf) else value


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(_decoded, value))
    if not isinstance(value, dict):
        return value
    if "float" in value:
        return float(value["float"])
    return {name: _decoded(item) for name, item in value["dict"].items()}


def _write_extras(extras: Plain | None) -> Plain | None:
    return extras and _encoded(extras)["dict"]


def _read_extras(stored: Plain | None) -> Plain | None:
    return parse_extras(_decoded({"dict": stored or {}}), 1, True)[0]


def _read_execution(entry: Plain) -> Plain | None:
    if (stored := entry.get("execution")) is None:
        return None
    kinds = {"folder": str, "started": str, "seconds": float}
    return {key: kind(stored[key]) for key, kind in kinds.items()}


def write_unread(space: Space, point: Asked, returned: object) -> Plain:
    """What a function returned that is no run, for a person to recover."""
    value = _write_extras(readable_extras(returned if type(returned) is dict else {"y": returned}))
    x = write_point(space, point.values)
    return {"event": "unread", "id": point.number, "x": x, "returned": value}


def write_array(array: Array | None) -> Plain | None:
    """As bytes: a million numbers in text would take a second to read."""
    if array is None:
        return None
    return {
        "shape": list(array.shape),
        "float64": b64encode(array.astype("<f8").tobytes()).decode(),
    }


def read_array(stored: Plain | None) -> Array | None:
    if stored is None:
        return None
    return np.frombuffer(b64decode(stored["float64"], validate=True), "<f8").reshape(
        stored["shape"]
    )


def _level(problem: Problem, entry: Plain) -> int | None:
    level = int(entry["fidelity"]) if "fidelity" in entry else None
    if level is not None and problem.costs is not None and not 0 <= level < len(problem.costs):
        raise OtherProblem(f"it has fidelity {level}, and this one has {len(problem.costs)} costs")
    return level


def _check_known(entry: Plain, known: set[str]) -> None:
    """A field that is passed over could change what the others mean."""
    if unknown := sorted(entry.keys() - known):
        raise ValueError(f"this release does not know the fields {unknown}")


def write_ask(space: Space, points: list[Asked], state: Plain, after: list[int]) -> Plain:
    entries = [
        {"id": p.number, "x": write_point(space, p.values), "notes": p.notes} for p in points
    ]
    for entry, point in zip(entries, points):
        entry |= {} if point.fidelity is None else {"fidelity": point.fidelity}
    return {"event": "ask", "points": entries, "after": after, "state": state}


def read_ask(problem: Problem, record: Plain, version: int) -> list[Asked]:
    for point in record["points"] if version > 1 else []:
        _check_known(point, _POINT_FIELDS)
    return [
        Asked(int(p["id"]), read_point(problem.space, p["x"]), dict(p["notes"]), _level(problem, p))
        for p in record["points"]
    ]


def _write_named(space: Space, run: Run) -> Plain:
    named = run.named or {}
    entry = {"run": run.identity, "x": write_point(space, run.values)} | plain(named)
    entry["outputs"] = plain(_encoded(named["outputs"])["dict"])
    optional = {"fidelity": run.fidelity, "id": run.asked, "extras": _write_extras(run.extras)}
    optional["execution"] = run.execution
    return entry | {key: item for key, item in optional.items() if item is not None}


def check_measured(faults: Faults) -> None:
    """Some runs may lack a measured output, but not all."""
    for name, fault in faults[-1].items() if faults else []:
        if all(name in others for others in faults):
            raise OtherProblem(fault)


def _judged_anew(
    problem: Problem, values: Array, named: Plain, faults: Faults
) -> tuple[Run, OutputNames]:
    try:
        run, names = judged(problem, values, named)
    except ValueError:
        if problem.measurement is None or not problem.measurement.names:
            raise
        outputs, lacking = with_blanks(problem.measurement, named["outputs"])
        faults.append(lacking)
        return judged(problem, values, named | {"outputs": outputs})
    if run.curve is not None:
        faults.append({})
    return run, names


def read_named(problem: Problem, record: Plain, faults: Faults) -> tuple[list[Run], Problem]:
    """The runs of a tell as the goal of `problem` judges them, and it with any names of a curve."""
    runs = []
    for entry in record["runs"]:
        _check_known(entry, _NAMED_RUN_FIELDS)
        named = {key: entry[key] for key in _NAMED_FIELDS if key in entry}
        named["outputs"] = _decoded({"dict": entry["outputs"]})
        run, names = _judged_anew(problem, read_point(problem.space, entry["x"]), named, faults)
        problem = problem if names == problem.names else replace(problem, names=names)
        asked, extras = int(entry["id"]) if "id" in entry else None, entry.get("extras")
        run = replace(run, extras=_read_extras(extras), execution=_read_execution(entry))
        runs.append(replace(run, fidelity=_level(problem, entry), asked=asked))
    return runs, problem


def write_tell(problem: Problem, runs: list[Run], names: OutputNames) -> Plain:
    if problem.goal is not None:
        return {"event": "tell", "runs": [_write_named(problem.space, run) for run in runs]}
    entries = []
    for run in runs:
        y, constraints, equalities = plain(problem.split(run.outputs))
        curve, curves = to_store(problem.measurement, run)
        optional = {
            "constraints": constraints or None,
            "equalities": equalities or None,
            "gradients": plain(run.gradients),
            "fidelity": run.fidelity,
            "cause": run.cause or None,
            "id": run.asked,
            "curve": write_array(curve),
            "curves": {name: write_array(one) for name, one in curves.items()} or None,
            "extras": _write_extras(run.extras),
            "noise_variance": plain(run.noise_variance),
            "execution": run.execution,
        }
        entry = {"run": run.identity, "x": write_point(problem.space, run.values), "y": y}
        entries.append(entry | {key: item for key, item in optional.items() if item is not None})
    return {"event": "tell", "runs": entries} | _names(names)


def _names(names: OutputNames) -> Plain:
    return {} if names == OutputNames() else {"names": plain(names)}


def read_names(problem: Problem, record: Plain) -> Problem:
    """`problem` with the names of `record` for the outputs that had none yet."""
    if "names" not in record:
        return problem
    names = OutputNames.read(record["names"])
    for kind, k in problem.counts.items():
        if len({name for name in names.of(kind, k) if isinstance(name, str)}) != k:
            raise ValueError(f"it must have {k} names of {kind}")
    known = {key: value for key, value in vars(problem.names).items() if value}
    if problem.measurement is not None:
        known["curve"] = problem.measurement.names
    return replace(problem, names=replace(names, **known))


def _in_order(values: Any, theirs: list[str] | None, ours: list[str] | None) -> Any:
    """The last axis of `values`, which has the names `theirs`, in the order of `ours`."""
    if values is None or theirs is None or ours is None or theirs == ours:
        return values
    if sorted(theirs) != sorted(ours):
        raise ValueError(f"it has the outputs {theirs}, where the study has {ours}")
    return values[..., [theirs.index(name) for name in ours]]


def read_tell(problem: Problem, record: Plain, version: int, faults: Faults) -> list[Run]:
    runs, names = [], OutputNames.read(record.get("names", {}))
    order = np.concatenate(
        [
            _in_order(columns, getattr(names, kind), getattr(problem.names, kind))
            for kind, columns in zip(problem.counts, problem.split(np.arange(problem.n_outputs)))
        ]
    )
    for entry in record["runs"]:
        if version > 1:
            _check_known(entry, _RUN_FIELDS)
        told = [*entry["y"], *entry.get("constraints", []), *entry.get("equalities", [])]
        outputs = np.array(told, dtype=float).reshape(problem.n_outputs)[order]
        values, gradients = read_point(problem.space, entry["x"]), entry.get("gradients")
        if gradients is not None:
            gradients = np.array(gradients, dtype=float).reshape(len(outputs), len(values))[order]
        fidelity, asked = _level(problem, entry), int(entry["id"]) if "id" in entry else None
        cause, curve = str(entry.get("cause") or ""), read_array(entry.get("curve"))
        curves: Plain = {name: read_array(one) for name, one in entry.get("curves", {}).items()}
        if problem.measurement is None and set(names.curve or []) & set(problem.names.curve or []):
            curve = _in_order(curve, names.curve, problem.names.curve)
        if problem.measurement is not None:
            # The misfit is to today's measurement, which may have been corrected since.
            if curve is not None or curves or not cause:
                try:
                    found = from_stored(problem.measurement, curve, names.curve, curves)
                except ValueError as difference:
                    raise OtherProblem(difference) from None
                curve, curves, lacking = found
                faults.append(lacking)
            outputs[0] = problem.measurement.misfit(curve)
            cause = cause * (not cause.startswith(GAPS)) or problem.measurement.gaps(curve)
        elif problem.is_survey and curve is not None:
            outputs[0] = peak(curve)
        cause = cause or failure_cause(problem, outputs)
        if (noise := entry.get("noise_variance")) is not None:
            noise = np.array(noise, dtype=float).reshape(len(outputs))[order]
        kept: Plain = {"extras": _read_extras(entry.get("extras")), "noise_variance": noise}
        kept |= {"execution": _read_execution(entry), "unmeasured": curves or None}
        runs.append(Run(values, outputs, gradients, fidelity, cause, asked, curve=curve, **kept))
    return runs
