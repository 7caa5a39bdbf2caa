"""Values such as 1e10 that a simulation returns to say that it failed."""

import numpy as np

from sklearn_surrogates._utils.typing import Array

# A penalty stands this many times the size of all lower values above them, to be likely or sure.
_LIKELY, _SURE = 50.0, 1e5
# Its runs differ by less than this share of that gap.
_FLAT = 1e-3
# Values below the first, under a gap that ends below the second, are zeros with round-off.
_ROUND_OFF, _ORDINARY = 1e-12, 1e3


def penalized(y: Array, by_chance: Array, only_if_sure: Array) -> Array:
    """Which of `y`, which is to be low, are penalties and no measurements.

    A search that hits a minimum of zero opens a wide gap too. So the values above a gap must be a
    plateau, or two of those below must have been found `by_chance`.
    """
    order = np.argsort(y, kind="stable")
    ranked, cut = np.clip(y[order], -1e300, 1e300) / 1e8, len(y)
    gaps, sizes = np.diff(ranked), np.maximum(np.abs(ranked[:1]), np.abs(ranked[:-1]))
    spreads = ranked[:-1] - ranked[:1]
    n_by_chance = np.cumsum(by_chance[order])
    for i in np.flatnonzero(gaps > _LIKELY * np.where(spreads > 0, spreads, sizes))[::-1]:
        is_sure = gaps[i] > _SURE * (sizes[i] or 1e-8)
        is_plateau = cut - i > 2 and ranked[cut - 1] - ranked[i + 1] < _FLAT * gaps[i]
        is_likely = gaps[i] > sizes[i] > 0 and not only_if_sure[order[i + 1 : cut]].any()
        are_zeros = np.abs(y[order[[0, i]]]).max() < _ROUND_OFF and y[order[i + 1]] < _ORDINARY
        are_typical = n_by_chance[i] > 1 and spreads[i] and not are_zeros
        if (is_plateau and (is_sure or is_likely)) or (is_sure and are_typical):
            cut = i + 1
    return np.isin(np.arange(len(y)), order[cut:])
