"""The records of a journal, format version 2. doc/journal.rst describes them."""

import math
from base64 import b64decode, b64encode
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.extras import parse_extras
from sklearn_surrogates.optimize._study.journal.file import FORMAT, VERSION
from sklearn_surrogates.optimize._study.journal.variables import (
    read_point,
    write_point,
    write_variables,
)
from sklearn_surrogates.optimize._study.measurement import Measurement
from sklearn_surrogates.optimize._study.memory import plain
from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.told import TELL_ARGUMENTS, failure_cause, peak

_RUN_FIELDS = {"x", "id", "curve", *TELL_ARGUMENTS}
_POINT_FIELDS = {"id", "x", "notes", "fidelity"}
# Appended to a journal of an earlier version before anything else, since no line is ever rewritten.
UPGRADE = {"event": "upgrade", "version": VERSION}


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


def header(problem: Problem, seed: int) -> Plain:
    levels = {} if problem.costs is None else {"n_fidelities": len(problem.costs)}
    return {"format": FORMAT, "version": VERSION, **_describe(problem), **levels, "seed": seed}


def check_header(problem: Problem, found: Plain, later_bounds: list[Any]) -> None:
    if problem.costs is not None and (n := found.get("n_fidelities")) not in (
        None,
        len(problem.costs),
    ):
        raise OtherProblem(f"it has {n} fidelities, and this one has {len(problem.costs)} costs")
    for key, ours in _describe(problem).items():
        theirs = ours if key == "variables" and ours in later_bounds else found[key]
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


def _write_extras(extras: Plain | None) -> Plain | None:
    """JSON has no infinity, and text would come back as text."""
    return extras and {
        name: {"float": str(value)} if value in (math.inf, -math.inf) else value
        for name, value in extras.items()
    }


def _read_extras(stored: Plain | None) -> Plain | None:
    values = {k: float(v["float"]) if isinstance(v, dict) else v for k, v in (stored or {}).items()}
    return parse_extras(values, 1, True)[0]


def _write_array(array: Array | None) -> Plain | None:
    """As bytes: a million numbers in text would take a second to read."""
    if array is None:
        return None
    return {
        "shape": list(array.shape),
        "float64": b64encode(array.astype("<f8").tobytes()).decode(),
    }


def _read_array(stored: Plain | None) -> Array | None:
    if stored is None:
        return None
    return np.frombuffer(b64decode(stored["float64"], validate=True), "<f8").reshape(
        stored["shape"]
    )


def _comparable(measurement: Measurement, curve: Array | None) -> Array:
    if curve is None or curve.shape != measurement.observed.shape:
        found = "no curves" if curve is None else f"curves of shape {curve.shape}"
        raise OtherProblem(f"it has {found}, and observed has shape {measurement.observed.shape}")
    return curve


def _level(problem: Problem, entry: Plain) -> int | None:
    level = int(entry["fidelity"]) if "fidelity" in entry else None
    if level is not None and problem.costs is not None and not 0 <= level < len(problem.costs):
        raise OtherProblem(f"it has fidelity {level}, and this one has {len(problem.costs)} costs")
    return level


def _check_known(entry: Plain, known: set[str]) -> None:
    """A field that is passed over could change what the others mean."""
    if unknown := sorted(entry.keys() - known):
        raise ValueError(f"this release does not know the fields {unknown}")


def write_ask(space: Space, points: list[Asked], state: Plain) -> Plain:
    entries = [
        {"id": p.number, "x": write_point(space, p.values), "notes": p.notes} for p in points
    ]
    for entry, point in zip(entries, points):
        entry |= {} if point.fidelity is None else {"fidelity": point.fidelity}
    return {"event": "ask", "points": entries, "state": state}


def read_ask(problem: Problem, record: Plain, version: int) -> list[Asked]:
    for point in record["points"] if version > 1 else []:
        _check_known(point, _POINT_FIELDS)
    return [
        Asked(int(p["id"]), read_point(problem.space, p["x"]), dict(p["notes"]), _level(problem, p))
        for p in record["points"]
    ]


def write_tell(problem: Problem, runs: list[Run], names: OutputNames) -> Plain:
    entries = []
    for run in runs:
        y, constraints, equalities = plain(problem.split(run.outputs))
        optional = {
            "constraints": constraints or None,
            "equalities": equalities or None,
            "gradients": plain(run.gradients),
            "fidelity": run.fidelity,
            "cause": run.cause or None,
            "id": run.asked,
            "curve": _write_array(run.curve),
            "extras": _write_extras(run.extras),
            "noise_variance": plain(run.noise_variance),
        }
        entry = {"x": write_point(problem.space, run.values), "y": y}
        entries.append(entry | {key: item for key, item in optional.items() if item is not None})
    news = {} if names == problem.names else {"names": plain(names)}
    return {"event": "tell", "runs": entries, **news}


def read_names(problem: Problem, record: Plain) -> Problem:
    if "names" not in record:
        return problem
    names = OutputNames.read(record["names"])
    for kind, k in problem.counts.items():
        if len({name for name in names.of(kind, k) if isinstance(name, str)}) != k:
            raise ValueError(f"it must have {k} names of {kind}")
    return replace(problem, names=names)


def read_tell(problem: Problem, record: Plain, version: int) -> list[Run]:
    runs = []
    for entry in record["runs"]:
        if version > 1:
            _check_known(entry, _RUN_FIELDS)
        told = [*entry["y"], *entry.get("constraints", []), *entry.get("equalities", [])]
        outputs = np.array(told, dtype=float).reshape(problem.n_outputs)
        values, gradients = read_point(problem.space, entry["x"]), entry.get("gradients")
        if gradients is not None:
            gradients = np.array(gradients, dtype=float).reshape(len(outputs), len(values))
        fidelity, asked = _level(problem, entry), int(entry["id"]) if "id" in entry else None
        cause, curve = str(entry.get("cause") or ""), _read_array(entry.get("curve"))
        if problem.measurement is not None:
            # The misfit is to today's measurement, which may have been corrected since.
            if curve is not None or not cause:
                curve = _comparable(problem.measurement, curve)
            outputs[0] = problem.measurement.misfit(curve)
        elif problem.is_survey and curve is not None:
            outputs[0] = peak(curve)
        cause = cause or failure_cause(problem, outputs)
        if (noise := entry.get("noise_variance")) is not None:
            noise = np.array(noise, dtype=float).reshape(len(outputs))
        kept: Plain = {"extras": _read_extras(entry.get("extras")), "noise_variance": noise}
        runs.append(Run(values, outputs, gradients, fidelity, cause, asked, curve=curve, **kept))
    return runs
