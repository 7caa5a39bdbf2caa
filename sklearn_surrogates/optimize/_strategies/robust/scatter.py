"""The two spaces of a robust design: the nominal designs, and all that a run can be given."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from sklearn_surrogates._probability.distributions import Marginals
from sklearn_surrogates._probability.quantiles import FARTHEST
from sklearn_surrogates._space import Region, Space
from sklearn_surrogates._space.variables import Categorical, Integer, Ordinal, Real, Variable
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Runs may lie this many standard deviations out. Two fixed reaches, the second for probabilities
# under the given one, let a journal open again with another failure_probability.
_REACHES, _RARE = (6.0, FARTHEST), 1e-6
# A heavy tail is cut this many interquartile ranges out, so that the unit cube resolves the bulk.
_WIDEST = 1e4
# The cut must keep draws that are this many times rarer than a failure may be.
_KEPT = 10
# Draws are interpolated between this many quantiles, since SciPy's own would take most of the time.
_QUANTILES = 1201


@stored("scatter")
@dataclass(frozen=True)
class Scatter:
    """A run is a nominal design plus its tolerances, followed by the inputs that nobody chooses.

    Designs are unit points of `design`, runs of `space`, and `Z` are standard normal coordinates.
    """

    region: Region  # of the nominal designs
    space: Space
    inputs: Marginals
    names: list[str]  # of the inputs
    scores: Array
    quantiles: Array  # (inputs, scores)

    @classmethod
    def of(cls, region: Region, inputs: Marginals, names: list[str], rarest: float) -> Self:
        scores = _REACHES[rarest < _RARE] * np.linspace(-1, 1, _QUANTILES)
        ones = np.ones(len(names))
        low, middle, high = inputs.at_scores(np.outer(ndtri([0.25, 0.5, 0.75]), ones))
        width = np.where(high > low, _WIDEST * (high - low), np.inf)
        rare = inputs.at_scores(np.outer(ndtri([rarest / _KEPT, 1 - rarest / _KEPT]), ones))
        if len(cut := np.flatnonzero((np.abs(rare - middle) > width).any(axis=0))):
            raise ValueError(
                f"The tail of {names[cut[0]]!r} is too heavy for a failure_probability of "
                f"{rarest:g}: it reaches over {_WIDEST:g} interquartile ranges. Give the "
                "distribution of its logarithm, or truncate it."
            )
        found = np.clip(inputs.at_scores(np.outer(scores, ones)), middle - width, middle + width).T
        return cls(region, _runs_around(region.space, names, found), inputs, names, scores, found)

    @property
    def design(self) -> Space:
        return self.region.space

    @property
    def columns(self) -> list[int]:
        """Where the inputs stand among the values of a run."""
        return list(map(self.space.names.index, self.names))

    @property
    def moved_columns(self) -> Array:
        """For each number of a design, the unit column of a run that it moves."""
        return np.searchsorted(self.space.numbers, self.design.numbers)

    def with_bounds(self, bounds: Any) -> Self:
        """With other bounds of the nominal design."""
        design = self.design.with_bounds(bounds)
        for name, old, new in zip(design.names, self.design.variables, design.variables):
            if old != new and name in self.names and isinstance(old, Ordinal):
                raise ValueError(
                    f"The values of {name!r} cannot change, since it has a tolerance. Tell the "
                    "history to a new study."
                )
        region = Region(design, self.region.constraints)
        return replace(self, region=region, space=_runs_around(design, self.names, self.quantiles))

    def within(self, space: Space) -> Self:
        """For the designs whose runs have the bounds of `space`, as a journal gives them."""
        changed: dict[str, Any] = {}
        reaches = dict(zip(self.names, self.quantiles[:, [0, -1]]))
        for j, name in enumerate(self.design.names):
            if space.variables[j] != self.space.variables[j]:
                ends = [space.low[j], space.high[j]] - reaches.get(name, np.zeros(2))
                rounded = tuple(float(f"{end:.12g}") for end in ends)
                changed[name] = rounded if name in reaches else space.variables[j]
        return replace(self.with_bounds(changed) if changed else self, space=space)

    def draws(self, Z: Array) -> Array:
        """What the scatter adds to each value of a run."""
        added = np.zeros((len(Z), len(self.space.names)))
        for j, scores, quantiles in zip(self.columns, self.inputs.scores(Z).T, self.quantiles):
            added[:, j] = np.interp(scores, self.scores, quantiles)
        return added

    def runs(self, designs: Array, draws: Array) -> Array:
        """The unit points of each of the `draws` at each of the `designs`, whose integers may be
        relaxed."""
        design, space, j = self.design, self.space, self.columns
        nominal = np.zeros((len(designs), len(space.names)))
        scaled = design.scaled_from_unit(designs)
        nominal[:, : len(design.names)] = np.where(design.log, np.exp(scaled * design.log), scaled)
        values = (nominal[:, None] + draws).reshape(-1, len(space.names))
        values[:, j] = np.clip(values[:, j], space.low[j], space.high[j])
        return space.to_unit(space.settled(values))


def _runs_around(design: Space, names: list[str], quantiles: Array) -> Space:
    found = dict(zip(design.names, design.variables))
    for name, own in zip(names, quantiles):
        found[name] = _widened(name, found[name], own) if name in found else _range_of(own)
    return Space(found)


def _widened(name: str, variable: Variable, tolerance: Array) -> Real:
    if isinstance(variable, Categorical):
        raise ValueError(
            f"{name!r} is a category, so it can have no tolerance. Take it out of inputs; or, if "
            "nobody chooses it, out of bounds, and let its distribution draw an index."
        )
    low, high = variable.low + tolerance[0], variable.high + tolerance[-1]
    middle = np.median(tolerance)
    if tolerance[0] * tolerance[-1] > 0 and variable.low <= middle <= variable.high:
        raise ValueError(
            f"{name!r} is in bounds, so its distribution is a tolerance that is added to the "
            f"design value. But its median is {middle:g}: centre it on 0, or take it out of bounds."
        )
    is_log = getattr(variable, "log", False) and low > 0
    return Real(float(low), float(high), bool(is_log), when=variable.when)


def _range_of(quantiles: Array) -> Variable:
    """The variable that holds an input. It is logarithmic if that centres the median better."""
    low, middle, high = float(quantiles[0]), float(np.median(quantiles)), float(quantiles[-1])
    levels = np.unique(quantiles)
    if low < high and not (levels % 1).any() and high - low < 2**52:
        return Integer(int(low), int(high))
    if 1 < len(levels) < len(quantiles) / 10:
        return Ordinal(levels.tolist())
    is_log = low > 0 and middle < ((low + high) / 2 + np.sqrt(low * high)) / 2
    return Real(low, high, bool(is_log))
