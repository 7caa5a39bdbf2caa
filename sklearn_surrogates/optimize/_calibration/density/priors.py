"""What is known of the parameters before the measurement, as a cost on the unit cube."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from sklearn_surrogates._probability.quantiles import quantile_functions
from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array

# A prior's mode and support are looked for at this many even places, and as many of its quantiles.
_PLACES = 401
# A density may be infinite or zero on a bound, so it is read this far inside.
_INSET = 1e-9
# The cost of a value that a prior rules out. It rises with the distance, to lead back.
_RULED_OUT = 1e12
# The step of a residual's slope, as a share of the prior's width.
_DIFFERENCE = 1e-4
# Bounds that lie wholly in a tail of this chance contradict their prior.
_TAIL = 1e-3


def _functions(name: object, prior: Any) -> tuple[Any, Any, bool]:
    """Its log density, its quantile function, and whether it is discrete."""
    if functions := quantile_functions(prior):
        quantile, is_frozen = functions[0], hasattr(prior, "dist")
        with np.errstate(all="ignore"):
            median = quantile(0.5)
            if not np.ndim(median) and np.isfinite(median):
                # SciPy's newer distributions have both functions, and an infinite density if whole.
                kind = prior.dist if is_frozen else prior
                is_whole = not hasattr(kind, "logpdf") or (
                    not is_frozen and hasattr(prior, "pmf") and prior.pmf(median) > 0
                )
                return prior.logpmf if is_whole else prior.logpdf, quantile, bool(is_whole)
    raise ValueError(
        f"The prior of {name} must be a frozen scipy.stats distribution of one variable, with "
        f"valid parameters, such as stats.norm(10, 0.5); got {getattr(prior, 'name', prior)!r}."
    )


def checked_priors(priors: Any) -> dict[Any, Any]:
    """By name, or by position for a list. None stands for a uniform prior."""
    if not isinstance(priors, Mapping | list | tuple | None):
        raise ValueError(
            f"priors must be a dict such as {{'rate': stats.lognorm(0.3)}}; got {priors!r}."
        )
    items = priors.items() if isinstance(priors, Mapping) else enumerate(priors or [])
    found = {name: prior for name, prior in items if prior is not None}
    for name, prior in found.items():
        _functions(name, prior)
    return found


def quantiles_of(priors: Mapping[Any, Any]) -> list[Any]:
    """Enough to tell one set of priors from another."""
    return [
        (str(name), [f"{q:.9g}" for q in _functions(name, prior)[1](np.array([0.1, 0.5, 0.9]))])
        for name, prior in priors.items()
    ]


class _Prior:
    """Of variable j. Its cost is minus twice its log density on the variable's scale."""

    def __init__(self, space: Space, j: int, prior: Any) -> None:
        self.space, self.j, name = space, j, space.names[j]
        self._log_density, quantile, self._is_whole = _functions(name, prior)
        if self._is_whole and not space.whole[j] or j in space.choices and not self._is_whole:
            kind = (
                "discrete, over the indices of its choices" if j in space.choices else "continuous"
            )
            raise ValueError(f"The prior of {name} must be {kind}.")
        low, high = quantile(np.array([_TAIL, 1 - _TAIL]))
        self.is_outside = bool(high < space.low[j] or space.high[j] < low)
        even = np.linspace(_INSET, 1 - _INSET, _PLACES)
        places = np.r_[self._values(even), quantile(even)]
        places = places[(places >= self._values(_INSET)) & (places <= self._values(1 - _INSET))]
        if j in space.ordinals:
            places = space.ordinals[j]
        elif space.whole[j]:
            places = np.clip(np.round(places), space.low[j], space.high[j])
        places = np.unique(places)
        costs = self._raw_cost(places)
        if not (allowed := np.isfinite(costs)).any():
            raise ValueError(
                f"The prior of {name} gives no chance to any value from {space.low[j]:g} to "
                f"{space.high[j]:g}. State it in the parameter's own units, or widen the bounds."
            )
        self._places, self._costs = self._unit(places[allowed]), costs[allowed]
        self._least, self.mode = self._costs.min(), self._places[self._costs.argmin()]
        self.support = np.where(allowed[[0, -1]], [0.0, 1.0], self._places[[0, -1]])
        mass = np.exp((self._least - self._costs) / 2)
        if j in space.ordinals or j in space.choices or len(mass) == 1:
            mass = mass / len(places)
        else:
            mass = mass * np.gradient(self._places)
        # The cost at which the density is that of a uniform prior.
        self.offset = -2 * np.log(mass.sum())
        shares = np.cumsum(mass) / mass.sum()
        low, self.median, high = self._places[np.searchsorted(shares, [0.25, 0.5, 0.75])]
        self.width = max(high - low, _INSET)

    def _values(self, u: Any) -> Array:
        scaled = self.space.origin[self.j] + u * self.space.span[self.j]
        return np.exp(scaled) if self.space.log[self.j] else scaled

    def _unit(self, values: Array) -> Array:
        scaled = np.log(values) if self.space.log[self.j] else values
        return (scaled - self.space.origin[self.j]) / self.space.span[self.j]

    def _raw_cost(self, values: Array) -> Array:
        with np.errstate(all="ignore"):
            cost = -2 * self._log_density(values)
        is_stretched = self.space.log[self.j] and not self.space.whole[self.j]
        return cost - 2 * np.log(values) if is_stretched else cost

    def cost(self, u: Array) -> Array:
        """At unit values. Between whole values it is interpolated, for the steps of a search."""
        values = self._values(np.clip(u, _INSET, 1 - _INSET))
        if self.space.whole[self.j]:
            whole = values if self.j in self.space.ordinals else np.round(values)
            is_valid = np.isclose(values, whole, 1e-9, 1e-9) & (self.j not in self.space.ordinals)
            between = np.interp(u, self._places, self._costs)
            cost = np.where(is_valid, self._raw_cost(whole), between)
        else:
            cost = self._raw_cost(values)
        is_allowed = np.isfinite(cost) & (u > self.support[0] - _INSET)
        is_allowed &= u < self.support[1] + _INSET
        far = _RULED_OUT * (1 + np.abs(u - self.mode))
        return np.where(is_allowed, np.clip(cost - self._least, 0, _RULED_OUT), far)

    def residual(self, u: Array) -> Array:
        """Its square is the cost. For a normal prior it is the distance in std."""
        return np.sign(u - self.mode) * np.sqrt(self.cost(u))


class Priors:
    """Independent, cut to the bounds, and uniform on its scale for a variable that has none."""

    def __init__(self, space: Space, priors: Mapping[Any, Any]) -> None:
        self.space, self._priors = space, {}
        for name, prior in priors.items():
            if name not in space.names and name not in range(len(space.names)):
                raise ValueError(f"priors names {name!r}, but the parameters are {space.names}.")
            j = space.names.index(name) if name in space.names else int(name)
            if j in space.free:
                self._priors[j] = _Prior(space, j, prior)
        # Those of numbers, by their column of the unit cube.
        columns = enumerate(space.numbers)
        self._of_column = {i: self._priors[j] for i, j in columns if j in self._priors}

    def __bool__(self) -> bool:
        return bool(self._priors)

    def doubts(self) -> list[str]:
        """The texts of warnings."""
        space = self.space
        return [
            f"The prior of {space.names[j]} lies almost wholly outside {space.low[j]:g} to "
            f"{space.high[j]:g}, and may hold it on a bound. State it in the parameter's own "
            "units, or widen the bounds."
            for j, prior in self._priors.items()
            if prior.is_outside
        ]

    def cost(self, U: Array) -> Array:
        """Minus twice the log density, from zero at the mode."""
        costs = np.zeros((len(U), len(self.space.names)))
        for i, prior in self._of_column.items():
            costs[:, prior.j] = prior.cost(U[:, i])
        for j in self._priors.keys() & self.space.blocks.keys():
            index = U[:, self.space.blocks[j]].argmax(axis=1)
            costs[:, j] = self._priors[j].cost((index - self.space.origin[j]) / self.space.span[j])
        if self.space.needs and self:
            # An absent variable has no say, so each prior must weigh as much as a uniform one.
            for j, prior in self._priors.items():
                costs[:, j] -= prior.offset
            costs *= self.space.present(self.space.from_unit(U))
        return costs.sum(axis=1)

    def residuals(self, u: Array) -> tuple[Array, Array]:
        """Those (k,) of the numbers that have a prior, and their Jacobian (k, columns)."""
        found, jacobian = np.zeros(len(self._of_column)), np.zeros((len(self._of_column), len(u)))
        for k, (i, prior) in enumerate(self._of_column.items()):
            places = np.clip(
                u[i] + _DIFFERENCE * prior.width * np.array([-1, 0, 1]), *prior.support
            )
            before, found[k], after = prior.residual(places)
            jacobian[k, i] = (after - before) / (np.ptp(places) or 1)
        return found, jacobian

    def support(self) -> Array:
        """The box (2, columns) outside which the density is zero."""
        box = np.repeat([[0.0], [1.0]], self.space.n_columns, axis=1)
        for i, prior in self._of_column.items():
            box[:, i] = prior.support
        return box

    def centred(self, u: Array) -> Array:
        """`u` with the median of each number that has a prior."""
        return np.array(
            [self._of_column[i].median if i in self._of_column else v for i, v in enumerate(u)]
        )
