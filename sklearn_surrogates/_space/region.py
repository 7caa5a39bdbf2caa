"""The part of the design space that the known constraints allow."""

from collections.abc import Callable
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import minimize

from sklearn_surrogates._space import known
from sklearn_surrogates._space.cube import SPACING
from sklearn_surrogates._space.space import Space
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Equalities, stated or implied, hold to this share of their typical residual over the box.
_EQUALITY_TOLERANCE = 1e-10
# A told point that breaks the constraints by no more than this meets them.
_ROUND_OFF = 1e-12
# A gradient that is a combination of others to within this share adds no equation.
_DEPENDENT = 1e-6
# Solvers aim this far inside an inequality, on the unit cube, so that round-off cannot break it.
_MARGIN = 1e-9
# A step on the unit cube that shows a constraint's slope well above round-off.
_NUDGE = 1e-4
# The root of the machine's precision, where a forward difference errs least.
_DIFFERENCE = 1.5e-8
# A rough projection is quick, and often inside already; a fine one follows if it is not.
_PROJECTION_TOLERANCES = (1e-6, 1e-13)
# One that still breaks an inequality by this share of its typical size is stuck, and not rough.
_STUCK = 0.01
# Each repair is a small optimization: this many fill the pool, and this many each set of draws.
_POOL_REPAIRS, _FRESH_REPAIRS = 30, 15
_POOL, MOST_LISTED = 200, 100_000
# A region that holds less than this share of the box is sampled by walking inside it.
_THIN = 0.1
# This many steps spread the pool evenly, and this many take a set of draws away from it.
_POOL_STEPS, _FRESH_STEPS = 30, 3
# Where no step is allowed, this many repairs give each set of draws something new.
_CURVED_REPAIRS = 5


class NoAllowedPoint(ValueError):
    """The known constraints leave no room in the box."""


def _independent(columns: Array) -> Array:
    """Which columns are no combination of those before them. A column of zeros is kept."""
    kept = np.ones(columns.shape[1], dtype=bool)
    for j in range(1, len(kept)):
        earlier, column = columns[:, :j][:, kept[:j]], columns[:, j]
        rest = column - earlier @ np.linalg.lstsq(earlier, column, rcond=None)[0]
        kept[j] = np.linalg.norm(rest) >= _DEPENDENT * np.linalg.norm(column)
    return kept


@stored("region")
class Region:
    """Two kinds of inequality leave a set without volume. A *tight* one has no slack anywhere, as
    when two of them spell an equality. A *stepwise* one counts the inputs that are off a stop."""

    def __init__(self, space: Space, constraints: Any) -> None:
        self.space, self.constraints = space, known.listed_constraints(space, constraints)
        # A flag for each inequality, or one for all.
        self._tight: Any = False
        self._stepwise: Any = False
        # Allowed points, spread out: starts for every search in a region too thin to hit by luck.
        self.pool = np.empty((0, space.n_columns))
        if self.constraints:
            rng = np.random.default_rng(0)
            U = space.sample(50, rng)
            self._scales, self._equality_scales = (
                np.maximum(np.quantile(np.abs(part), 0.75, axis=0), 1e-150)
                for part in self._residuals(U)
            )
            self._stepwise = self._find_stepwise(U)
            self.pool = self._find_pool(rng)

    def __bool__(self) -> bool:
        return bool(self.constraints)

    def _residuals(self, U: Array) -> tuple[Array, Array]:
        return known.residuals(self.space, self.constraints, self.space.from_unit(U))

    def equalities(self, U: Array) -> Array:
        """The residuals of the equalities, stated or implied, over their typical size."""
        if not self:
            return U[:, :0]
        inequalities, equalities = self._residuals(U)
        tight = np.broadcast_to(self._tight, inequalities.shape[1])
        return np.hstack(
            [(inequalities / self._scales)[:, tight], equalities / self._equality_scales]
        )

    def violation(self, values: Array) -> Array:
        if not self or not len(values):
            return np.zeros(len(values))
        inequalities, equalities = known.residuals(self.space, self.constraints, values)
        excess = inequalities - self._tight * self._scales * _EQUALITY_TOLERANCE
        off = np.maximum(np.abs(equalities) / self._equality_scales - _EQUALITY_TOLERANCE, 0)
        return np.maximum(excess, 0).sum(axis=1) + off.sum(axis=1)

    def admits(self, values: Array) -> Array:
        """Whether points that a user gave meet the constraints, to the precision that they have."""
        violation, columns = self.violation(values), np.flatnonzero(~self.space.whole)
        found = violation <= _ROUND_OFF
        if found.all():
            return found
        is_close = violation < _NUDGE * (self._scales.sum() + len(self._equality_scales))
        with np.errstate(over="ignore"):
            is_single = (values.astype(np.float32) == values)[:, columns].all(axis=1)
        rows = np.flatnonzero(~found & is_close & is_single)
        reach = np.zeros(len(rows))
        for j in columns:
            moved = values[rows]
            moved[:, j] *= 1 + float(np.finfo(np.float32).eps)
            changes = self.violation(moved) - violation[rows]
            moved[:, j] = 2 * values[rows, j] - moved[:, j]
            reach += np.maximum(np.abs(changes), np.abs(self.violation(moved) - violation[rows]))
        found[rows] = violation[rows] <= reach
        return found

    def allowed(self, U: Array) -> Array:
        """The rows of U, which are valid points, that meet the constraints."""
        return U[self.violation(self.space.from_unit(U)) == 0] if self else U

    def allowed_or_repaired(self, U: Array) -> Array:
        """Stepwise constraints let next to no drawn point pass, so a few others are repaired."""
        if not np.any(self._stepwise):
            return self.allowed(U)
        broken = self.violation(self.space.from_unit(U)) > 0
        return np.vstack([U[~broken], self._repaired(U[broken][:_FRESH_REPAIRS])])

    def for_solver(self, to_unit: Callable[[Array], Array], start: Array) -> list[dict[str, Any]]:
        """SLSQP's constraints on the variables that `to_unit` takes to a unit point."""
        if not self:
            return []

        def residuals(Z: Array) -> Array:
            return np.hstack(self._residuals(np.array([to_unit(z) for z in Z])))

        axes = np.eye(len(start))
        found = residuals(start + _NUDGE * np.vstack([0 * start, axes, -axes]))
        changes = found[1:] - found[0]
        # Each is scaled by its slope, and one that these variables cannot move is left out.
        slopes, k = (
            np.abs(changes).max(axis=0) / _NUDGE,
            len(changes.T) - len(self._equality_scales),
        )
        tight, live = np.zeros(len(slopes), dtype=bool), slopes > 0
        tight[:k], equal = self._tight, np.arange(len(slopes)) >= k
        live[:k] &= ~np.asarray(self._stepwise)
        # Two opposed inequalities stall the solver, so it is given the equality that they spell.
        shapes = changes / np.where(live, slopes * _NUDGE, 1)
        for i, j in combinations(np.flatnonzero(tight & live), 2):
            if live[i] and np.abs(shapes[:, i] + shapes[:, j]).max() < 100 * _NUDGE:
                equal[i], live[j] = True, False
        # So does an equality that follows from the others.
        equations = np.flatnonzero(live & equal)
        live[equations] = _independent((shapes[: len(axes)] - shapes[len(axes) :])[:, equations])
        margins = np.where(equal | tight, 0, _MARGIN)

        def part(kind: str, rows: Array) -> dict[str, Any]:
            def scaled(Z: Array) -> Array:
                return -residuals(Z)[:, rows] / slopes[rows] - margins[rows]

            def jacobian(z: Array) -> Array:
                # In one batch: SciPy's own differences would convert each point by itself.
                steps = np.where(z < 0.5, _DIFFERENCE, -_DIFFERENCE)
                found = scaled(np.vstack([z, z + steps * axes]))
                return (found[1:] - found[0]).T / steps

            return {"type": kind, "fun": lambda z: scaled(z[None])[0], "jac": jacobian}

        kinds = {"ineq": live & ~equal, "eq": live & equal}
        return [part(kind, rows) for kind, rows in kinds.items() if rows.any()]

    def _find_stepwise(self, U: Array) -> Array:
        """The inequalities that are flat in the continuous inputs, yet depend on them."""
        here, columns = self._residuals(U)[0], self.space.continuous

        def changed(to: Array | float) -> Array:
            moved = U.copy()
            moved[:, columns] = to
            return self._residuals(moved)[0] != here

        flat = changed(U[:, columns] * (1 - _NUDGE * U[::-1, columns])).mean(axis=0) < 0.1
        return flat & np.any([changed(stop).any(axis=0) for stop in self.space.stops], axis=0)

    def _stepwise_excess(self, U: Array) -> Array:
        return np.maximum(self._residuals(U)[0][:, self._stepwise], 0).sum(axis=1)

    def _one_by_one(self, u: Array, to: Array) -> Array:
        """Copies of `u`, each with one of the continuous inputs moved."""
        columns = self.space.continuous
        moved = np.tile(u, (len(columns), 1))
        moved[np.arange(len(columns)), columns] = to
        return moved

    def movable(self, u: Array) -> Array:
        """The continuous columns that exist at `u`, less those that a count holds at a stop."""
        columns = self.space.continuous
        exists = self.space.movable(u[None])[0, columns]
        if not np.any(self._stepwise):
            return columns[exists]
        here = u[columns]
        stopped = (np.abs(self.space.stops - here) < _MARGIN).any(axis=0)
        off = self._one_by_one(u, here + np.where(here < 0.5, 0.4, -0.4))
        held = stopped & (self._stepwise_excess(off) > self._stepwise_excess(u[None]))
        return columns[exists & ~held]

    def _to_stops(self, u: Array) -> Array:
        """`u` with the inputs that have least far to go put on stops, until the counts are met."""
        if not np.any(self._stepwise) or (excess := self._stepwise_excess(u[None])[0]) == 0:
            return u
        moves = np.vstack([self._one_by_one(u, stop) for stop in self.space.stops])
        moves = moves[self._stepwise_excess(moves) < excess]
        start = u
        for move in moves[np.argsort(np.abs(moves - start).max(axis=1), kind="stable")]:
            trial = np.where(move != start, move, u)
            if excess > 0 and (less := self._stepwise_excess(trial[None])[0]) < excess:
                u, excess = trial, less
        return u

    def repair(self, u: Array) -> Array | None:
        """An allowed point near the valid point `u`, if one can be found."""
        space, u = self.space, self._to_stops(u)
        for _ in range(100):
            violation = self.violation(space.from_unit(u[None]))[0]
            if violation == 0:
                return u
            projected = u
            for tolerance in _PROJECTION_TOLERANCES:
                projected = self._project(projected, tolerance)
                if len(self.allowed(projected[None])):
                    return projected
                if (self._residuals(projected[None])[0] > _STUCK * self._scales).any():
                    break
            near = space.neighbours(u)
            violations = self.violation(space.from_unit(near))
            if violations.min(initial=np.inf) >= violation:
                break
            u = near[violations.argmin()]
        return None

    def _repaired(self, U: Array) -> Array:
        return np.vstack([U[:0], *(u for u in map(self.repair, U) if u is not None)])

    def _project(self, u: Array, tolerance: float) -> Array:
        if not len(free := self.movable(u)):
            return u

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
            options={"ftol": tolerance, "maxiter": 50},
        )
        return to_unit(found.x)

    @cached_property
    def listed(self) -> Array:
        """Every allowed point of a finite space."""
        return self.allowed(self.space.everything())

    def _first_repairs(self, starts: Array) -> Array:
        """If few `starts` can be brought strictly inside, learn which inequalities are tight."""
        strict = self._repaired(starts)
        if 2 * len(strict) > len(starts) or not len(self.space.continuous):
            return strict
        self._tight = ~self._stepwise
        loose = self._repaired(starts)
        if len(loose) <= 2 * len(strict):
            self._tight = False
            return strict
        slack = -self._residuals(loose)[0].min(axis=0) / self._scales
        self._tight &= slack < 10 * _MARGIN
        return self._repaired(loose)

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
                starts = np.vstack([nearest, U[:_POOL_REPAIRS]])
                pool = np.vstack(
                    [pool, (self._repaired if len(pool) else self._first_repairs)(starts)]
                )
            if 0 < len(pool) < _POOL:
                # Repairs land on the boundary; points between them reach the inside.
                mixes = rng.dirichlet(np.full(len(pool), 2 / len(pool)), _POOL) @ pool
                inner = self.allowed(space.snap(mixes))
                for _ in range(_POOL_STEPS if len(inner) and not np.any(self._stepwise) else 0):
                    inner = self._stepped(inner, inner, rng)
                pool = np.vstack([inner, pool])
            if not len(pool) and space.size <= MOST_LISTED:
                pool = self.listed
        if not len(pool):
            raise NoAllowedPoint(
                "No point inside the bounds was found to meet known_constraints. Check that they "
                "can hold together, and that each function is <= 0 where a point is allowed."
            )
        return rng.permutation(pool)[:_POOL]

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """About n allowed points, or all of them if there are few."""
        if self.space.size <= 2 * n:
            return self.listed
        U = self.allowed_or_repaired(self.space.sample(n, rng))
        if not self:
            return U
        if is_thin := len(U) < _THIN * n and not np.any(self._stepwise):
            # The pool is the same in every study, so its own unevenness must not show.
            walked = starts = self.pool[rng.integers(len(self.pool), size=n)]
            for _ in range(_FRESH_STEPS):
                walked = self._stepped(walked, self.pool, rng)
            U = np.vstack([U, walked[np.abs(walked - starts).max(axis=1) > SPACING]])
            if 2 * len(U) > n:
                return U
        ends = self.pool[rng.integers(len(self.pool), size=(2, n - len(U)))]
        between = ends[0] + rng.uniform(-0.2, 1.2, (n - len(U), 1)) * (ends[1] - ends[0])
        if is_thin and len(U) < _CURVED_REPAIRS:  # no straight line stays on a curved equality
            U = np.vstack([U, self._repaired(self.space.sample(_CURVED_REPAIRS, rng))])
        return np.vstack([U, self.allowed(self.space.snap(between)), self.pool])

    def _stepped(self, U: Array, guides: Array, rng: np.random.Generator) -> Array:
        """A step of hit-and-run from each row, which stays put if the step is not allowed.

        It goes along the difference of two allowed `guides`, and so keeps every linear equality.
        """
        first, second = guides[rng.integers(len(guides), size=(2, len(U)))]
        way = first - second
        with np.errstate(divide="ignore", invalid="ignore"):
            ends = np.where(np.abs(way) > _MARGIN, [-U / way, (1 - U) / way], [[[-1]], [[1]]])
        low, high = np.clip([ends.min(axis=0).max(axis=1), ends.max(axis=0).min(axis=1)], -1, 1)
        moved = self.space.snap(U + (low + rng.random(len(U)) * (high - low))[:, None] * way)
        return np.where(self.violation(self.space.from_unit(moved))[:, None] == 0, moved, U)
