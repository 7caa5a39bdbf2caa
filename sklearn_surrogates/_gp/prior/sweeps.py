"""Recognizing sweeps and grids: the inputs of a design that take only a few levels."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.observations import SAME_SITE
from sklearn_surrogates._gp.prior.trends import Term
from sklearn_surrogates._utils.typing import Array

# Up to this many levels are few. More are looked for only in a grid of exact settings, up to here.
FEW_LEVELS, _MOST_LEVELS = 12, 200
# Neighbouring values are of one level up to these distances: exact settings, then measured ones.
_TOLERANCES = (SAME_SITE, 1e-3, 3e-3, 0.01, 0.03)
# A level is at most this wide, as a share of the distance to the next.
_WIDEST_LEVEL = 0.3
# The rows that make a level, and the share of all rows on levels. Values that are merely close
# need more of both, or a small random design would pass.
_EXACT, _JITTERED = (2, 0.5), (3, 0.75)
# A design is one-at-a-time if this share of its rows differ from one point in at most one input.
# Values that are merely close need a larger share, and this many rows.
_AXIAL, _JITTERED_AXIAL = (0.6, 3), (0.9, 7)
# It is a grid instead if over this share of its rows combine the levels of the axes.
_GRID_SHARE = 0.2


class Levels(NamedTuple):
    """The least and the greatest value (k,) of each level of one input, in rising order."""

    low: Array
    high: Array

    @property
    def centres(self) -> Array:
        return (self.low + self.high) / 2

    @property
    def jitter(self) -> float:
        """The typical distance of a row from its level: a quarter of the usual width."""
        widths = self.high - self.low
        return float(np.median(widths) / 4) if widths.min() > SAME_SITE else 0.0

    def holds(self, values: Array) -> Array:
        """Whether each of `values` is on a level."""
        return np.searchsorted(self.low, values, "right") > np.searchsorted(self.high, values)


def _clusters(values: Array, tolerance: float) -> tuple[Levels, Array]:
    """The runs of values with no step above `tolerance`, and the size of each."""
    values = np.sort(values)
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > tolerance)
    ends = np.append(starts[1:], len(values))
    return Levels(values[starts], values[ends - 1]), ends - starts


def _levels(values: Array) -> Levels | None:
    """The levels that hold most of `values`, if there are such."""
    best, most = None, 0
    for tolerance in _TOLERANCES:
        least_rows, least_share = _EXACT if tolerance == SAME_SITE else _JITTERED
        (low, high), sizes = _clusters(values, tolerance)
        kept = sizes >= least_rows
        if best is not None and kept.sum() < len(best.low):
            break  # a wider tolerance only merges levels, as the lowest of a logarithmic series
        low, high, n_rows = low[kept], high[kept], sizes[kept].sum()
        is_grid = tolerance == SAME_SITE and n_rows >= _JITTERED[1] * len(values)
        most_levels = _MOST_LEVELS if is_grid else FEW_LEVELS
        if not 2 <= len(low) <= most_levels or n_rows < least_share * len(values):
            continue
        widths, gaps = high - low, low[1:] - high[:-1]
        if n_rows > most and (np.maximum(widths[1:], widths[:-1]) <= _WIDEST_LEVEL * gaps).all():
            best, most = Levels(low, high), n_rows
            if tolerance == SAME_SITE:
                break
    return best


def _base_point(U: Array) -> tuple[Array, Array, float] | None:
    """Of a one-at-a-time design: its base point, its rows on an axis, and its tolerance."""
    if U.shape[1] < 2 or len(U) <= U.shape[1]:
        return None
    for tolerance in _TOLERANCES:
        base, moved = np.empty(U.shape[1]), np.empty(U.shape, dtype=bool)
        for j, values in enumerate(U.T):
            (low, high), sizes = _clusters(values, tolerance)
            low, high = low[sizes.argmax()], high[sizes.argmax()]
            base[j], moved[:, j] = (low + high) / 2, (values < low) | (values > high)
            if high - low > _WIDEST_LEVEL / 2 or moved[:, j].sum() > len(U) - U.shape[1]:
                break
        else:
            axial = moved.sum(axis=1) <= 1
            least_share, least_rows = _AXIAL if tolerance == SAME_SITE else _JITTERED_AXIAL
            is_cross = axial.sum() >= max(least_share * len(U), least_rows)
            if not (is_cross and moved[axial].any(axis=0).all()):
                continue
            # Most rows of a small grid lie on a cross too, but its other rows share their levels.
            on_cross = [_clusters(v[axial], tolerance)[0].holds(v[~axial]) for v in U.T]
            if np.all(on_cross, axis=0).sum() <= _GRID_SHARE * len(U):
                return base, axial, tolerance
    return None


@dataclass(frozen=True)
class Sweep:
    """The structure of a design. It is false if the design has none."""

    # By column, for the inputs that have them.
    levels: dict[int, Levels]
    # In a one-at-a-time design: the columns that vary, and the point (d,) that they vary from.
    axes: Array
    base: Array
    # How far from that point a value still counts as held there.
    tolerance: float = 0.0

    def __bool__(self) -> bool:
        return bool(self.levels) or bool(len(self.axes))

    def holds(self, U: Array) -> Array:
        """Whether each row is on the sweep: on a level of each input, and on one of any axes."""
        moved = np.abs(U - self.base)[:, self.axes] > self.tolerance
        on_levels = [levels.holds(U[:, j]) for j, levels in self.levels.items()]
        return np.all([moved.sum(axis=1) <= 1, *on_levels], axis=0)

    def shows(self, term: Term) -> bool:
        """Whether the rows on the sweep can tell this product of inputs from lower ones."""
        if sum(j in self.axes for j in set(term)) > 1:
            return False
        return all(term.count(j) < len(self.levels[j].low) for j in set(term) & set(self.levels))

    def inner_levels(self, U: Array, least: int) -> dict[int, list[Array]]:
        """The rows of U on the inner levels, for the columns with at least `least` such levels.

        Each level is joined with its mirror image, which on a symmetric profile would give it away.
        """
        found = {}
        for j, (low, high) in self.levels.items():
            rows = [np.flatnonzero((a <= U[:, j]) & (U[:, j] <= b)) for a, b in zip(low, high)]
            if len(rows) >= least + 2 and all(map(len, rows)):
                inner = range(1, (len(rows) + 1) // 2)
                found[j] = [np.union1d(rows[k], rows[-1 - k]) for k in inner]
        return found

    @classmethod
    def of(cls, U: Array, columns: Array | None = None) -> "Sweep":
        """Among the `columns` of the scaled inputs U, which by default are all that vary."""
        varying = np.flatnonzero(np.ptp(U, axis=0) > SAME_SITE)
        columns = varying if columns is None else np.intersect1d(columns, varying)
        # Replicates of a scattered design make no levels. With one input, nothing else can.
        U = np.unique(U, axis=0) if len(varying) > 1 else U
        base = U[0].copy()
        if found := _base_point(U[:, columns]):
            base[columns], axial, tolerance = found
            every = {int(j): _clusters(U[axial, j], tolerance)[0] for j in columns}
            few = {j: one for j, one in every.items() if len(one.low) <= FEW_LEVELS}
            return cls(few, columns, base, 2 * tolerance)
        levels = {int(j): one for j in columns if (one := _levels(U[:, j]))}
        return cls(levels, columns[:0], base)
