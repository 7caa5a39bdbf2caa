"""Improvement of a Pareto front, in closed form, for independent normal objectives."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import ndtr

from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.tables import in_order, names_in, numbers
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.normal import log_density
from sklearn_surrogates.optimize._study import pareto_rows

# Stands for infinity on objectives scaled to about one.
FAR = 1e6
# The largest front whose exact volume takes under a minute, by the number of objectives.
_MOST_MEMBERS = {
    2: 10**7,
    3: 20_000,
    4: 3000,
    5: 1000,
    6: 300,
    7: 120,
    8: 70,
    9: 45,
    10: 30,
    11: 18,
}


def _slabs(front: Array, low: Array, high: Array, dominating: bool) -> list[tuple[Array, Array]]:
    """Disjoint boxes in [low, high], cut along the last objective and then along the others.

    They cover the points that dominate a member of `front`, or else those that no member dominates.
    """
    if not len(front):
        return [] if dominating else [(low, high)]
    if len(low) == 1:
        return [(low, np.minimum(high, front.max() if dominating else front.min()))]
    cuts = np.unique(np.clip(np.r_[low[-1], front[:, -1], high[-1]], low[-1], high[-1]))
    boxes = []
    for bottom, top in zip(cuts[:-1], cuts[1:]):
        members = front[front[:, -1] >= top if dominating else front[:, -1] <= bottom, :-1]
        members = members[pareto_rows(-members if dominating else members)]
        inner = _slabs(members, low[:-1], high[:-1], dominating)
        boxes += [(np.append(a, bottom), np.append(b, top)) for a, b in inner]
    return boxes


def _density(z: Array) -> Array:
    return np.exp(log_density(z))


def _excess(z: Array) -> Array:
    """The integral of the normal distribution function up to z."""
    return z * ndtr(z) + _density(z)


class Boxes:
    """A region of the objective space. Means and stds are (k, n_objectives)."""

    def __init__(self, boxes: list[tuple[Array, Array]]) -> None:
        self.low, self.high = np.swapaxes(boxes, 0, 1)
        # Boxes share their edges, so each objective needs few evaluations of the normal.
        edges = np.stack([self.low, self.high])
        self.edges = [np.unique(edges[..., j], return_inverse=True) for j in range(edges.shape[2])]

    @classmethod
    def not_dominated(
        cls, front: Array, reference: Array | None = None, floor: Array | None = None
    ) -> Boxes:
        """The points between `floor` and `reference` that no member dominates."""
        far = np.full(front.shape[1], FAR)
        low, high = -far if floor is None else floor, far if reference is None else reference
        return cls(_slabs(front, low, high, False))

    @classmethod
    def dominating(cls, front: Array) -> Boxes:
        """Forrester's eq. 91: points that dominate a member, or set a record in one objective."""
        ideal, m = front.min(axis=0), front.shape[1]
        order = np.arange(m)
        records = [
            (np.where(order < j, ideal, -FAR), np.where(order == j, ideal, FAR)) for j in order
        ]
        return cls(records + _slabs(front, ideal, np.full(m, FAR), True))

    def _differences(self, function: Callable[[Array], Array], mean: Array, std: Array) -> Array:
        """function(z) at each box's upper edge minus at its lower one: (n_objectives, k, boxes)."""
        sides = []
        for (edges, index), centre, spread in zip(self.edges, mean.T, std.T):
            values = function(np.clip((edges - centre[:, None]) / spread[:, None], -1e12, 1e12))
            lower, upper = index.reshape(2, -1)
            sides.append(values[:, upper] - values[:, lower])
        return np.array(sides)

    def probability(self, mean: Array, std: Array) -> Array:
        return self._differences(ndtr, mean, std).prod(axis=0).sum(axis=1)

    def expected_volume(self, mean: Array, std: Array) -> Array:
        """The expected volume of the part of the region that the new point dominates."""
        sides = self._differences(_excess, mean, std)
        return np.maximum(sides, 0).prod(axis=0).sum(axis=1) * std.prod(axis=1)

    def volume_and_slopes(self, mean: Array, std: Array) -> tuple[Array, Array, Array]:
        """`expected_volume`, and its derivatives by the means and by the stds."""
        sides = np.maximum(self._differences(_excess, mean, std), 0) * std.T[:, :, None]
        others = np.array([np.delete(sides, j, 0).prod(axis=0) for j in range(len(sides))])
        by_mean, by_std = (
            np.einsum("jkb,jkb->kj", self._differences(slope, mean, std), others)
            for slope in (ndtr, _density)
        )
        return (sides[0] * others[0]).sum(axis=1), -by_mean, by_std

    def centroid(self, mean: Array, std: Array) -> Array:
        """The mean of the objectives, given that they fall in the region (eq. 93)."""
        shares = self._differences(ndtr, mean, std)
        moments = -self._differences(_density, mean, std)
        shifts = [(moments[j] * np.delete(shares, j, 0).prod(0)).sum(1) for j in range(len(shares))]
        return mean + std * np.transpose(shifts) / (
            shares.prod(axis=0).sum(axis=1)[:, None] + 1e-300
        )

    def centroid_improvement(self, mean: Array, std: Array, front: Array) -> Array:
        """The probability times the distance from the centroid to the nearest member (eq. 92)."""
        return self.probability(mean, std) * cdist(self.centroid(mean, std), front).min(axis=1)


def _volume(corners: Array) -> float:
    """Of the union of the boxes from the origin to `corners`, none of which holds another.

    Each box adds what the taller ones leave uncovered (While, Bradstreet and Barone 2012).
    """
    if len(corners) < 2:
        return float(corners.prod(axis=1).sum())
    corners = corners[np.argsort(-corners[:, -1])]
    heights, bases = corners[:, -1], corners[:, :-1]
    if bases.shape[1] == 1:
        return float(heights @ np.diff(bases[:, 0], prepend=0))
    covered = (np.minimum(bases[:i], base) for i, base in enumerate(bases))
    return float(heights @ (bases.prod(axis=1) - [_volume(c[pareto_rows(-c)]) for c in covered]))


def hypervolume(Y: ArrayLike, reference_point: ArrayLike) -> float:
    """The volume that the rows of Y dominate, for objectives that are minimized.

    Parameters
    ----------
    Y : array-like of shape (n, n_objectives)
        Values of the objectives.
    reference_point : array-like of shape (n_objectives,)
        The worst values that count.

    Returns
    -------
    volume : float
        Between the rows and the reference point.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import hypervolume
    >>> hypervolume([[0, 1], [1, 0]], [2, 2])
    3.0
    """
    reference_point = in_order(reference_point, names_in(Y), "reference_point")
    values, reference = numbers(Y), numbers(reference_point)
    if values.ndim != 2 or reference.shape != values.shape[1:]:
        raise ValueError(
            "Y must have shape (n, n_objectives) and reference_point (n_objectives,); "
            f"got {values.shape} and {reference.shape}."
        )
    values = values[(reference > values).all(axis=1)]
    front = values[pareto_rows(values)]
    most = _MOST_MEMBERS[min(len(reference), max(_MOST_MEMBERS))] if len(reference) > 1 else 1
    remedy = "Pass a sample of the front, or estimate the volume by Monte Carlo."
    check_size(f"points on a front of {len(reference)} objectives", len(front), most, remedy)
    return _volume(reference - front)
