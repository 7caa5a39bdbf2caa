"""The correction that takes a cheap value to the expensive one (Gano's eqs. 17 to 20)."""

from dataclasses import dataclass

import numpy as np

from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# As multiples of the largest cheap value: a ratio is unsafe below the first, and is then shifted
# by the second, which keeps its denominator within a factor of two.
_NEAR_ZERO, _SHIFT = 0.05, 3


@stored("scaling_function")
@dataclass(frozen=True)
class Scaling:
    """high = low + correction, or high + slope * shift = correction * (low + shift)."""

    multiplicative: bool
    shift: float = 0.0
    slope: float = 1.0

    @classmethod
    def of(cls, kind: str, low: Array, high: Array, nears_zero: bool = False) -> "Scaling":
        """The scaling for these values: shifted only if a plain ratio is, or will be, unsafe."""
        size = np.abs(low).max()
        away_from_zero = (low > _NEAR_ZERO * size).all() or (low < -_NEAR_ZERO * size).all()
        if kind == "additive" or (away_from_zero and not nears_zero):
            return cls(kind != "additive")
        slope = np.polyfit(low / size, high, 1)[0] / size if np.ptp(low) > 0 else 1.0
        return cls(True, float(_SHIFT * size or np.abs(high).max() or 1.0), float(slope))

    def correction(self, low: Array, high: Array) -> Array:
        if not self.multiplicative:
            return high - low
        return (high + self.slope * self.shift) / (low + self.shift)

    def apply(self, low: Array, correction: Array) -> Array:
        if not self.multiplicative:
            return low + correction
        return correction * (low + self.shift) - self.slope * self.shift

    def slopes(self, low: Array, correction: Array) -> tuple[Array, Array]:
        """Derivatives of the expensive value by the cheap one, and by the correction."""
        if not self.multiplicative:
            return np.ones_like(low), np.ones_like(low)
        return correction, low + self.shift
