"""The checks of what only a robust design takes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_surrogates._probability.joint import Joint
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Problem

# Runs and samples reach two standard deviations beyond this probability, and no further.
_RAREST = 1e-9


def input_names(bounds: Any, inputs: Any) -> list[str]:
    if not (isinstance(bounds, Mapping) and bounds):
        raise ValueError(
            "RobustDesign matches inputs to bounds by name, so bounds must be a dict such as "
            f"{{'width': (5, 15)}}; got {bounds!r}."
        )
    if not (isinstance(inputs, Joint) or (isinstance(inputs, Mapping) and inputs)):
        raise ValueError(
            "inputs must be a dict of frozen scipy.stats distributions by name, such as "
            f"{{'force': stats.norm(100, 8)}}, or a sampling.Joint; got {inputs!r}."
        )
    return list(inputs.names if isinstance(inputs, Joint) else inputs)


def checked_probabilities(given: Any) -> Array:
    """The numbers in `failure_probability`, in whichever form it has."""
    try:
        found = np.array(list(given.values()) if isinstance(given, Mapping) else given, dtype=float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if not (found.ndim < 2 and found.size and ((found >= _RAREST) & (found <= 0.5)).all()):
        raise ValueError(
            f"failure_probability must lie between {_RAREST:g} and 0.5, as a number or one for "
            f"each constraint; got {given!r}. For a reliability of 0.999, give 1e-3."
        )
    return found


def allowed_probabilities(given: Any, problem: Problem) -> Array:
    """One for each constraint column. Each end of a limit is a constraint."""
    if isinstance(given, Mapping):
        names = [side.name for side in problem.sides]
        if set(given) != set(names):
            raise ValueError(
                f"A dict as failure_probability must have the names in limits, "
                f"{sorted(set(names))}; got {list(given)}."
            )
        given = [given[name] for name in names]
    found = checked_probabilities(given)
    if found.ndim and len(found) != problem.n_constraints:
        raise ValueError(
            f"failure_probability has {len(found)} numbers, for {problem.n_constraints} "
            "constraints. Give one number, one for each, or with limits a dict by name."
        )
    return np.full(problem.n_constraints, found)
