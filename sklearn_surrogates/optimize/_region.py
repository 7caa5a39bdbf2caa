"""The part of the design space that the known constraints allow."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from sklearn_surrogates._tables import numbers, unmasked
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._space import Space

# Known equalities hold to this share of their typical residual over the box.
_EQUALITY_TOLERANCE = 1e-10
# Solvers aim this far inside an inequality, on the unit cube, so that round-off cannot break it.
_MARGIN = 1e-9
_POOL, _MOST_REPAIRS, MOST_LISTED = 200, 30, 100_000


class Region:
    def __init__(self, space: Space, constraints: Any) -> None:
        self.space = space
        several = isinstance(constraints, list | tuple)
        self.constraints = (
            list(constraints) if several else [constraints] * (constraints is not None)
        )
        for constraint in self.constraints:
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
        # Allowed points, spread out: starts for every search in a region too thin to hit by luck.
        self.pool = np.empty((0, space.n_columns))
        if self.constraints:
            rng = np.random.default_rng(0)
            residuals = np.abs(self.residuals(space.from_unit(space.sample(50, rng)))[1])
            self._equality_scales = np.maximum(np.quantile(residuals, 0.75, axis=0), 1e-150)
            self.pool = self._find_pool(rng)

    def __bool__(self) -> bool:
        return bool(self.constraints)

    def residuals(self, values: Array) -> tuple[Array, Array]:
        """Inequalities (n, k), met when <= 0, and equalities (n, j), met when 0."""
        inequalities, equalities = [values[:, :0]], [values[:, :0]]
        for constraint in self.constraints:
            if isinstance(constraint, LinearConstraint):
                found = np.asarray(constraint.A @ values.T).T
            elif isinstance(constraint, NonlinearConstraint):
                found = numbers([np.ravel(numbers(constraint.fun(row.copy()))) for row in values])
            else:
                found = np.array(
                    [np.ravel(unmasked(constraint(x))) for x in self.space.points(values)]
                )
                if found.dtype == bool:
                    raise ValueError(
                        "A known constraint returned True or False. Return a number that is <= 0 "
                        "where the point is allowed."
                    )
            low = np.broadcast_to(getattr(constraint, "lb", -np.inf), found.shape[1])
            high = np.broadcast_to(getattr(constraint, "ub", 0.0), found.shape[1])
            found, equal = np.nan_to_num(numbers(found), nan=1e30), low == high
            above, below = ~equal & np.isfinite(high), ~equal & np.isfinite(low)
            inequalities += [found[:, above] - high[above], low[below] - found[:, below]]
            equalities.append(found[:, equal] - low[equal])
        return np.hstack(inequalities), np.hstack(equalities)

    def violation(self, values: Array) -> Array:
        if not self or not len(values):
            return np.zeros(len(values))
        inequalities, equalities = self.residuals(values)
        off = np.maximum(np.abs(equalities) / self._equality_scales - _EQUALITY_TOLERANCE, 0)
        return np.maximum(inequalities, 0).sum(axis=1) + off.sum(axis=1)

    def allowed(self, U: Array) -> Array:
        """The rows of U, which are valid points, that meet the constraints."""
        return U[self.violation(self.space.from_unit(U)) == 0] if self else U

    def for_solver(self, to_unit: Callable[[Array], Array], start: Array) -> list[dict[str, Any]]:
        """SLSQP's constraints on the variables that `to_unit` takes to a unit point."""
        if not self:
            return []

        def residuals(z: Array) -> tuple[Array, Array]:
            inequalities, equalities = self.residuals(self.space.from_unit(to_unit(z)[None]))
            return inequalities[0], equalities[0]

        # Each is scaled by its slope, and one that these variables cannot move is left out.
        here = residuals(start)
        moves = [residuals(start + 1e-4 * s * e) for e in np.eye(len(start)) for s in (1, -1)]
        slopes = [np.abs([m[k] - here[k] for m in moves]).max(axis=0) / 1e-4 for k in (0, 1)]

        def scaled(z: Array, k: int) -> Array:
            live = slopes[k] > 0
            return -residuals(z)[k][live] / slopes[k][live] - (_MARGIN if k == 0 else 0)

        kinds = [(k, kind) for k, kind in enumerate(("ineq", "eq")) if slopes[k].any()]
        return [{"type": kind, "fun": scaled, "args": (k,)} for k, kind in kinds]

    def repair(self, u: Array) -> Array | None:
        """An allowed point near the valid point `u`, if one can be found."""
        space = self.space
        for _ in range(100):
            violation = self.violation(space.from_unit(u[None]))[0]
            if violation == 0:
                return u
            if len(space.continuous) and len(found := self.allowed(self._project(u)[None])):
                return found[0]
            near = space.neighbours(u)
            violations = self.violation(space.from_unit(near))
            if violations.min(initial=np.inf) >= violation:
                break
            u = near[violations.argmin()]
        return None

    def _project(self, u: Array) -> Array:
        free = self.space.continuous

        def to_unit(z: Array) -> Array:
            moved = u.copy()
            moved[free] = np.clip(np.nan_to_num(z), 0, 1)
            return moved

        found = minimize(
            lambda z: (np.sum((z - u[free]) ** 2) / 2, z - u[free]),
            u[free],
            jac=True,
            method="SLSQP",
            bounds=[(0, 1)] * len(free),
            constraints=self.for_solver(to_unit, u[free]),
            options={"ftol": 1e-13, "maxiter": 50},
        )
        return to_unit(found.x)

    @cached_property
    def listed(self) -> Array:
        """Every allowed point of a finite space."""
        return self.allowed(self.space.everything())

    def _find_pool(self, rng: np.random.Generator) -> Array:
        space = self.space
        if space.size <= 10 * _POOL:
            pool = self.listed
        else:
            U = space.sample(10 * _POOL, rng)
            violations = self.violation(space.from_unit(U))
            pool = U[violations == 0]
            if len(pool) < _POOL:
                nearest = U[violations > 0][np.argsort(violations[violations > 0])[:5]]
                starts = np.vstack([nearest, U[:_MOST_REPAIRS]])
                pool = np.vstack([pool, *(u for u in map(self.repair, starts) if u is not None)])
            if 0 < len(pool) < _POOL:
                # Repairs land on the boundary; points between them reach the inside.
                mixes = rng.dirichlet(np.full(len(pool), 2 / len(pool)), _POOL) @ pool
                pool = np.vstack([self.allowed(space.snap(mixes)), pool])
            if not len(pool) and space.size <= MOST_LISTED:
                pool = self.listed
        if not len(pool):
            raise ValueError(
                "No point inside the bounds was found to meet known_constraints. Check that they "
                "can hold together, and that each function is <= 0 where a point is allowed."
            )
        return rng.permutation(pool)[:_POOL]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """About n allowed points, or all of them if there are few."""
        if self.space.size <= 2 * n:
            return self.listed
        U = self.allowed(self.space.sample(n, rng))
        if not self:
            return U
        ends = self.pool[rng.integers(len(self.pool), size=(2, n - len(U)))]
        between = ends[0] + rng.uniform(-0.2, 1.2, (n - len(U), 1)) * (ends[1] - ends[0])
        return np.vstack([U, self.allowed(self.space.snap(between)), self.pool])
