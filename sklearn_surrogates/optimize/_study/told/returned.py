"""What the function of `run` returned, as a run to store."""

from collections.abc import Mapping
from typing import Any

from sklearn_surrogates.optimize._study.names import OutputNames
from sklearn_surrogates.optimize._study.runs import Asked, Problem, Run
from sklearn_surrogates.optimize._study.told.arguments import TELL_ARGUMENTS, parse_outcomes
from sklearn_surrogates.optimize._study.told.extras import readable_extras

# A run means the same without these, so a fault in one must not cost the run.
_DISPENSABLE = ("gradients", "noise_variance", "extras", "cause")


def tell_arguments(returned: object, who: str = "fun") -> dict[str, Any]:
    if not isinstance(returned, Mapping):
        return {"y": returned}
    if "y" not in returned or returned.keys() - set(TELL_ARGUMENTS):
        raise ValueError(
            f"{who} must return y, or a dict with 'y' and any of {TELL_ARGUMENTS[1:]}; its keys "
            f"were {list(returned)}. If those name the parts of y, return {{'y': that dict}}."
        )
    return dict(returned)


def read_returned(
    problem: Problem, point: Asked, returned: object
) -> tuple[Run, OutputNames, list[str]]:
    """The run, the names of its outputs, and a complaint about each part that it had to lose."""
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
