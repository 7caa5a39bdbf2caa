"""The minimum of cheap approximations inside a box, by sequential quadratic programming."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from scipy.optimize import minimize

from sklearn_surrogates._space import Region
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates import Limit, Transform, input_transform_of

# Takes a unit point to values (k,) and their gradients (k, d): the objective, inequalities that
# are met when <= 0, then equalities. All should change by about one over the box.
Approximation: TypeAlias = Callable[[Array], Any]

# SLSQP's defaults here: the change of the scaled objective at which it stops, and its iterations.
_TOLERANCE, _ITERATIONS = 1e-6, 25
# Half the squared violation that still counts as feasible, and the share of a larger one that a
# solve for feasibility alone must get below to be preferred.
_FEASIBLE, _MOST_LEFT = 1e-12, 0.5


class Smooth(Protocol):
    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]: ...


@dataclass(frozen=True)
class Subproblem:
    approximation: Approximation
    n_inequalities: int
    region: Region
    # The solver works on the warped inputs, in which the approximation is nearest to linear.
    transform: Transform = field(default_factory=Transform)

    def violation(self, values: Array) -> Array:
        """Of each constraint; that of an equality keeps its sign."""
        split = 1 + self.n_inequalities
        return np.concatenate([np.maximum(values[1:split], 0), values[split:]])

    def solve(
        self,
        centre: Array,
        radius: float | Array,
        start: Array | None = None,
        tolerance: float = _TOLERANCE,
        iterations: int = _ITERATIONS,
    ) -> Array:
        """The best valid point within `radius` of `centre`, or the least infeasible one.

        Categories stay as they are. Integers are relaxed, rounded, and then kept.
        """
        space = self.region.space
        centre, u = space.pin(np.array([centre, centre if start is None else start]))
        radius = np.broadcast_to(radius, centre.shape)
        low, high = np.clip(centre - radius, 0, 1), np.clip(centre + radius, 0, 1)
        for relaxed in [True, False] if len(space.integers) else [False]:
            free = np.flatnonzero(space.movable(u[None])) if relaxed else self.region.movable(u)
            free = free[low[free] < high[free]]
            if len(free):
                u = self._solve(np.clip(u, low, high), free, low, high, tolerance, iterations)
            u = space.snap(u[None])[0]
            low[space.integers] = high[space.integers] = u[space.integers]
        repaired = self.region.repair(u) if self.region else u
        return u if repaired is None else repaired

    def _solve(
        self, start: Array, free: Array, low: Array, high: Array, tolerance: float, iterations: int
    ) -> Array:
        transform, split, last = self.transform, 1 + self.n_inequalities, {}
        origin, corner = transform.points(start), transform.points(low)[free]
        width = transform.points(high)[free] - corner

        def to_unit(z: Array) -> Array:
            u, warped = start.copy(), origin.copy()
            warped[free] = corner + width * np.fmin(np.fmax(z, 0), 1)
            u[free] = transform.unit_points(warped)[free]
            return u

        def at(z: Array) -> tuple[Array, Array]:
            if (key := z.tobytes()) not in last:
                values, gradients = self.approximation(u := to_unit(z))
                last[key] = values, gradients[:, free] * (width / transform.slopes(u)[free])
            return last[key]

        def part(kind: str, rows: slice) -> dict[str, Any]:
            return {
                "type": kind,
                "fun": lambda z: -at(z)[0][rows],
                "jac": lambda z: -at(z)[1][rows],
            }

        def infeasibility(z: Array) -> tuple[float, Array]:
            violation = self.violation(at(z)[0])
            return violation @ violation / 2, violation @ at(z)[1][1:]

        def run(function: Callable[..., Any], z: Array, constraints: Sequence[Any]) -> Array:
            options = {"ftol": tolerance, "maxiter": iterations}
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Values in x were outside bounds")
                found = minimize(
                    function,
                    z,
                    jac=True,
                    method="SLSQP",
                    bounds=[(0, 1)] * len(z),
                    constraints=[*constraints, *known],
                    options=options,
                )
            return np.clip(np.nan_to_num(found.x), 0, 1)

        z = (origin[free] - corner) / width
        known, k = self.region.for_solver(to_unit, z), len(at(z)[0])
        modelled = [part("ineq", slice(1, split))] * (split > 1)
        modelled += [part("eq", slice(split, k))] * (k > split)
        best = run(lambda z: (at(z)[0][0], at(z)[1][0].copy()), z, modelled)
        if infeasibility(best)[0] > max(tolerance**2, _FEASIBLE):
            # The constraints cannot be met in the box: come as near as possible.
            least = run(infeasibility, z, [])
            if infeasibility(least)[0] < _MOST_LEFT * infeasibility(best)[0]:
                best = least
        return to_unit(best)


def minimize_mean(
    objective: Smooth,
    limits: Sequence[Limit],
    region: Region,
    centre: Array,
    radius: float | Array,
    start: Array | None = None,
    iterations: int = _ITERATIONS,
    tolerance: float = _TOLERANCE,
) -> Array:
    """The least mean of `objective` in a box, subject to the means of `limits`."""
    limits = sorted(limits, key=lambda limit: limit.is_equality)
    predictors: list[Smooth] = [objective, *(limit.predictor for limit in limits)]
    targets = [(one.low + one.high) / 2 if one.is_equality else one.high for one in limits]

    def raw(u: Array) -> tuple[Array, Array]:
        means, gradients = zip(*[predictor.mean_and_gradient(u[None]) for predictor in predictors])
        return np.concatenate(means), np.vstack(gradients)

    means, gradients = raw(centre)
    offsets = np.array([means[0], *targets])
    corner = np.clip(centre + radius * np.where(centre < 0.5, 1, -1), 0, 1)
    change = np.abs(raw(corner)[0] - means) / len(centre)
    transform, reach = input_transform_of(predictors), radius
    if transform.warps is not None:
        reach = np.abs(transform.points(corner) - transform.points(centre)) / transform.slopes(
            centre
        )
    scales = np.maximum(np.linalg.norm(gradients * reach, axis=1) + change, 1e-14)

    def approximation(u: Array) -> tuple[Array, Array]:
        means, gradients = raw(u)
        return (means - offsets) / scales, gradients / scales[:, None]

    n_inequalities = sum(not limit.is_equality for limit in limits)
    problem = Subproblem(approximation, n_inequalities, region, transform)
    return problem.solve(centre, radius, start, tolerance, iterations)
