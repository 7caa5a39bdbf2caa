"""The floors and ceilings of a field: the values at which its nodes rest or saturate."""

import numpy as np

from sklearn_surrogates._gp.robust.ties import LEAST_TIES, piled_bounds
from sklearn_surrogates._utils.typing import Array

# The test for a pile-up is too slow for every node. It is made on this many of those with ties.
_TESTED_NODES = 30


def _floors(U: Array, Y: Array, sign: int) -> Array:
    """Those of sign * Y, which is never formed, since a field may fill the memory."""
    low, varies = Y.min(axis=0) if sign > 0 else Y.max(axis=0), np.ptp(Y, axis=0) > 0
    tied = np.flatnonzero(varies & (np.count_nonzero(low == Y, axis=0) >= LEAST_TIES))
    tested = np.random.default_rng(0).permutation(tied)[:_TESTED_NODES]
    n_piled = sum(np.isfinite(piled_bounds(U, sign * Y[:, node])[0]) for node in tested)
    # Copies, rounding and grids leave ties too, but at most nodes those are no pile-up.
    levels = low[tied] if 2 * n_piled > len(tested) else []
    floors = np.where(np.isin(low, levels), sign * low, -np.inf)
    # A floor beneath the whole field also holds at the nodes that no run has taken down to it.
    least = (sign * low[varies]).min(initial=np.inf)
    return np.where(varies, np.maximum(floors, least) if least in floors else floors, -np.inf)


def node_bounds(U: Array, Y: Array) -> Array | None:
    """The floor and the ceiling of each node, (2, m) and infinite where it has none; or None."""
    bounds = np.array([_floors(U, Y, 1), -_floors(U, Y, -1)])
    return bounds if np.isfinite(bounds).any() else None
