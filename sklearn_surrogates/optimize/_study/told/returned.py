"""What the function of `run` returned, as a run to store."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.told.arguments import TELL_ARGUMENTS, parse_outcomes
from sklearn_surrogates.optimize._study.told.extras import readable_extras
from sklearn_surrogates.optimize._study.told.measured import with_y_apart
from sklearn_surrogates.optimize._study.told.named import DETAILS, check_named, judged, kept

# A run means the same without these, so a fault in one must not cost the run.
_DISPENSABLE = ("gradients", "noise_variance", "extras", "cause")


def tell_arguments(returned: object, who: str = "fun") -> dict[str, Any]:
    if not isinstance(returned, Mapping):
        return {"y": returned}
    if "y" not in returned or returned.keys() - set(TELL_ARGUMENTS):
        raise ValueError(
            f"{who} must return y, or a dict with 'y' and any of {TELL_ARGUMENTS[1:]}; its keys "
            f"were {list(returned)}. If those are named outputs, pass objective= and limits= to "
            "the optimizer; if they name the parts of y, return {'y': that dict}."
        )
    return dict(returned)


def _read_named(
    problem: Problem, point: Asked, returned: object
) -> tuple[Run, OutputNames, list[str]]:
    entries, complaints = check_named(problem, returned, "what fun returns"), []
    details, outputs = {name: entries.pop(name) for name in DETAILS if name in entries}, {}
    for name, value in entries.items():
        try:
            kept(problem, {name: value}, {})
            outputs[name] = value
        except Exception as error:
            outputs |= readable_extras({name: value})
            complaints.append(f"A run is stored with a description in place of an output: {error}")
    for name, value in details.items():
        try:
            kept(problem, outputs | {name: value}, {})
            outputs[name] = value
        except Exception as error:
            complaints.append(f"A run is stored without its {name}: {error}")
    run, names = judged(problem, point.values, kept(problem, outputs, {}))
    return replace(run, fidelity=point.fidelity), names, complaints


def as_returned(problem: Problem, cause: str) -> dict[str, Any]:
    """What a function would return to say that it failed."""
    return {"cause": cause} | ({"y": None} if problem.goal is None else {})


def read_returned(
    problem: Problem, point: Asked, returned: object
) -> tuple[Run, OutputNames, list[str]]:
    """The run, the names of its outputs, and a complaint about each part that it had to lose."""
    if problem.goal is not None:
        return _read_named(problem, point, returned)
    returned = with_y_apart(problem.measurement, returned, TELL_ARGUMENTS)
    given, complaints = dict.fromkeys(TELL_ARGUMENTS) | tell_arguments(returned), []
    if problem.costs is not None:
        given["fidelity"] = point.fidelity
    told = given | dict.fromkeys(_DISPENSABLE)
    runs, names = parse_outcomes(problem, point.values[None], True, told)
    for name in (name for name in _DISPENSABLE if given[name] is not None):
        try:
            runs, _ = parse_outcomes(problem, point.values[None], True, told | {name: given[name]})
            told[name] = given[name]
        except Exception as error:
            if name == "extras":
                told[name] = readable_extras(given[name])
                runs, _ = parse_outcomes(problem, point.values[None], True, told)
            kept = "with a description in place of some" if name == "extras" else "without its"
            complaints.append(f"A run is stored {kept} {name}: {error}")
    return runs[0], names, complaints
