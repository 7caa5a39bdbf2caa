"""Normal probabilities and expectations in logarithms, safe far into the tail."""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtr

from sklearn_surrogates._utils.typing import Array

# Standardized values are clipped to this, so that their squares stay finite.
_FAR = 1e8
# The Mills ratio overflows a little above this, where the cdf has long been 1.
LARGEST_Z = 30
# Below this, the first terms of the asymptotic series are exact to round-off.
_SERIES = -1e3


def standardized(gap: Array, std: Array) -> Array:
    return np.clip(gap / std, -_FAR, _FAR)


def log_density(z: Array) -> Array:
    return -z * z / 2 - np.log(2 * np.pi) / 2


def mills(z: Array) -> Array:
    """cdf / density, for z <= 0 or moderately positive."""
    return np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2))


def log_excess(z: Array) -> tuple[Array, Array]:
    """log E[max(z - Z, 0)] = log(density + z cdf), and its derivative."""
    low, high = np.minimum(z, -1), np.maximum(z, -1)
    ratio = mills(low)
    # 1 + z * ratio cancels in the tail, where its series takes over.
    rest = np.where(low < _SERIES, (1 - 3 / low**2) / low**2, 1 + np.maximum(low, _SERIES) * ratio)
    rest = np.maximum(rest, 1e-300)
    cdf = ndtr(high)
    direct = np.exp(log_density(high)) + high * cdf
    tail = z < -1
    value = np.where(tail, log_density(low) + np.log(rest), np.log(direct))
    return value, np.where(tail, ratio / rest, cdf / direct)


def log_below(mean: Array, std: Array, limit: float) -> tuple[Array, Array, Array]:
    """log P[Y <= limit], and its derivatives by mean and std."""
    z = standardized(limit - mean, std)
    slope = 1 / mills(np.minimum(z, LARGEST_Z))
    return log_ndtr(z), -slope / std, -slope * z / std


def log_between(mean: Array, std: Array, low: float, high: float) -> tuple[Array, Array, Array]:
    """log P[low <= Y <= high], and its derivatives by mean and std."""
    if low == -np.inf:
        return log_below(mean, std, high)
    # Mirrored into the lower tail, where the two probabilities keep their digits.
    centre = (low + high) / 2
    side, distance = np.where(mean >= centre, 1, -1), np.abs(mean - centre)
    half = np.maximum((high - low) / 2, 1e-6 * std)
    near, far = standardized(half - distance, std), standardized(-half - distance, std)
    share = np.minimum(np.exp(log_ndtr(far) - log_ndtr(near)), 1 - 1e-9)
    by_near = 1 / mills(np.minimum(near, LARGEST_Z)) / (1 - share)
    by_far = share / mills(far) / (1 - share)
    value = log_ndtr(near) + np.log1p(-share)
    return value, side * (by_far - by_near) / std, (by_far * far - by_near * near) / std
