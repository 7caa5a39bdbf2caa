"""Known constraints in any of their forms, as residuals."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sklearn_surrogates._space.space import Space
from sklearn_surrogates._utils.tables import numbers, unmasked
from sklearn_surrogates._utils.typing import Array

Constraint: TypeAlias = Callable[[Any], ArrayLike] | LinearConstraint | NonlinearConstraint


def listed_constraints(space: Space, given: Any) -> list[Any]:
    constraints = list(given) if isinstance(given, list | tuple) else [given] * (given is not None)
    for constraint in constraints:
        if isinstance(constraint, LinearConstraint):
            if constraint.A.shape[1] != len(space.names):
                raise ValueError(
                    f"A LinearConstraint has {constraint.A.shape[1]} columns, but there are "
                    f"{len(space.names)} variables. Give it one column for each."
                )
        elif not (callable(constraint) or isinstance(constraint, NonlinearConstraint)):
            raise ValueError(
                "known_constraints must be functions g with g(x) <= 0, or SciPy's "
                f"LinearConstraint or NonlinearConstraint; got {constraint!r}."
            )
    return constraints


def _evaluate(space: Space, constraint: Any, values: Array) -> Array:
    if isinstance(constraint, LinearConstraint):
        return np.asarray(constraint.A @ space.blanked(values, 0).T).T
    if isinstance(constraint, NonlinearConstraint):
        return numbers([np.ravel(numbers(constraint.fun(row))) for row in space.blanked(values)])
    found = np.array([np.ravel(unmasked(constraint(x))) for x in space.points(values)])
    if found.dtype == bool:
        raise ValueError(
            "A known constraint returned True or False. Return a number that is <= 0 where the "
            "point is allowed."
        )
    return numbers(found)


def residuals(space: Space, constraints: list[Any], values: Array) -> tuple[Array, Array]:
    """Inequalities (n, k), met when <= 0, and equalities (n, j), met when 0."""
    inequalities, equalities = [values[:, :0]], [values[:, :0]]
    for constraint in constraints:
        found = np.nan_to_num(_evaluate(space, constraint, values), nan=1e30)
        low = np.broadcast_to(getattr(constraint, "lb", -np.inf), found.shape[1])
        high = np.broadcast_to(getattr(constraint, "ub", 0.0), found.shape[1])
        equal = low == high
        above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
        inequalities += [found[:, above] - high[above], low[below] - found[:, below]]
        equalities.append(found[:, equal] - low[equal])
    return np.hstack(inequalities), np.hstack(equalities)
