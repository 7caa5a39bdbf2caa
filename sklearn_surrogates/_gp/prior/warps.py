"""Monotone warps of the inputs and of the output, and the observations on the warped scale.

A fitted warp is log1p((e^a - 1) u) / a, which maps [0, 1] onto itself: the identity at a = 0, a
shifted logarithm for a > 0, and its mirror image for a < 0. Every warp continues as a straight
line some way outside the data, so that no value, however unexpected, gives NaN or inf.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.prior.parameters import Block, Params
from sklearn_surrogates._gp.robust.ties import NO_BOUNDS, strongest_warp
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The output warp's strength is bounded by this, or by that of log y if that is stronger.
_STRENGTH_LIMIT = 8.0
# Its prior std is the first number, or the strength of log y over the second if that is more.
_STRENGTH_STD, _LOG_DEVIATIONS = 1.5, 3
# Beyond these strengths, the warp loses all its digits or overflows.
_SAFE_STRENGTHS = (-25, 200)
# Up to this latent std, round-off would spoil the width of an interval, so the slope gives it.
TINY_STD = 1e-4
# With fewer different values between the bounds, the rows on them count as ordinary ones.
_LEAST_FREE_VALUES = 3


def nonzero_strength(a: Array) -> Array:
    return np.where(np.abs(a) < 1e-12, a + 2e-12, a)


def log_warp(U: Array, a: Array) -> tuple[Array, Array]:
    """The warped values, continued linearly outside [0, 1], and their slopes."""
    a, inside = nonzero_strength(a), np.minimum(np.maximum(U, 0), 1)
    c = np.expm1(a)
    slope = (c / a) / (1 + c * inside)
    return np.log1p(c * inside) / a + slope * (U - inside), slope


def log_warp_sensitivity(U: Array, a: Array) -> tuple[Array, Array]:
    """Derivatives by `a` of the warped values and of their log slopes, for U in [0, 1]."""
    small = np.abs(a) < 1e-5
    safe = np.where(small, 1.0, a)
    c = np.expm1(safe)
    pull = (c + 1) * U / (1 + c * U)
    values, log_slopes = (pull - np.log1p(c * U) / safe) / safe, (c + 1) / c - 1 / safe - pull
    if small.any():
        return np.where(small, U * (1 - U) / 2, values), np.where(small, 0.5 - U, log_slopes)
    return values, log_slopes


class OutputWarp(ABC):
    """A rising map of y to the latent scale, on which the training values span [0, 1]."""

    span: float
    # The latent interval beyond which the map is a straight line.
    limits = (-np.inf, np.inf)

    @abstractmethod
    def _forward(self, y: Array) -> Array: ...

    @abstractmethod
    def _inverse(self, t: Array) -> Array: ...

    @abstractmethod
    def _stretch(self, t: Array) -> Array: ...

    def _limited(self, t: Array) -> Array:
        return np.minimum(np.maximum(t, self.limits[0]), self.limits[1])

    def stretch(self, t: Array) -> Array:
        """dy/dt."""
        return self._stretch(self._limited(t))

    def inverse(self, t: Array) -> Array:
        inside = self._limited(t)
        return self._inverse(inside) + self._stretch(inside) * (t - inside)

    def forward(self, y: Array) -> Array:
        inside = np.clip(y, *self._inverse(np.array(self.limits)))
        t = self._forward(inside)
        return t + (y - inside) / self._stretch(t)

    def spread(self, t: Array, std: Array) -> Array:
        """Half the width, in the units of y, of the latent interval t +- std."""
        high, low = self.inverse(np.array([t + std, t - std]))
        wide, is_tiny = (high - low) / 2, std <= TINY_STD
        return np.where(is_tiny, std * self.stretch(t), wide) if np.any(is_tiny) else wide


@stored("affine_warp")
class Affine(OutputWarp):
    def __init__(self, low: float, span: float) -> None:
        self.low, self.span = low, span

    def _forward(self, y: Array) -> Array:
        return (y - self.low) / self.span

    def _inverse(self, t: Array) -> Array:
        return self.low + self.span * t

    def _stretch(self, t: Array) -> Array:
        return np.full(np.shape(t), self.span)

    def spread(self, t: Array, std: Array) -> Array:
        return self.span * std


@stored("shifted_log_warp")
class ShiftedLog(OutputWarp):
    """The fitted warp, of strength `a`, over the range from `low` to `low + span`."""

    def __init__(self, low: float, span: float, a: float) -> None:
        self.low, self.span, self.a = low, span, float(nonzero_strength(np.array(a)))
        self.c = float(np.expm1(self.a))
        # The margin shrinks as the warp grows, so that the slope changes by at most e inside it.
        margin = 1 / max(1.0, abs(a))
        self.limits = (-margin, 1 + margin)

    def _forward(self, y: Array) -> Array:
        return np.log1p(self.c * ((y - self.low) / self.span)) / self.a

    def _inverse(self, t: Array) -> Array:
        return self.low + self.span / self.c * np.expm1(self.a * t)

    def _stretch(self, t: Array) -> Array:
        return self.span * self.a / self.c * np.exp(self.a * t)


@stored("log_warp")
class Logarithm(OutputWarp):
    """log y, for positive values. Straight above a thousand times the largest one."""

    def __init__(self, y: Array) -> None:
        self.low, self.span = float(np.log(y.min())), float(np.ptp(np.log(y))) or 1.0
        self.limits = (-100 / self.span, 1 + np.log(1e3) / self.span)

    def _forward(self, y: Array) -> Array:
        return (np.log(y) - self.low) / self.span

    def _inverse(self, t: Array) -> Array:
        return np.exp(self.low + self.span * t)

    def _stretch(self, t: Array) -> Array:
        return self.span * self._inverse(t)


@stored("reciprocal_warp")
class Reciprocal(OutputWarp):
    """-1 / y, for values of one sign. Straight beyond ten times the largest magnitude."""

    def __init__(self, y: Array) -> None:
        self.low = float(-1 / y.min())
        self.span = float(np.ptp(1 / y)) or abs(self.low)
        ends = np.sign(y[0]) * np.array([1e-6 * np.abs(y).min(), 10 * np.abs(y).max()])
        self.limits = tuple(np.sort(self._forward(ends)))

    def _forward(self, y: Array) -> Array:
        return (-1 / y - self.low) / self.span

    def _inverse(self, t: Array) -> Array:
        return -1 / (self.low + self.span * t)

    def _stretch(self, t: Array) -> Array:
        return self.span * self._inverse(t) ** 2


class Latent(NamedTuple):
    """The observations on the latent scale, and the log determinant of that map."""

    values: Array
    log_jacobian: float
    # Derivatives of the two above by the warp's hyperparameter, if it has one.
    sensitivity: Array | None = None
    log_jacobian_slope: float = 0.0


def sides_of(y: Array, bounds: tuple[float, float]) -> Array:
    return 1.0 * (y >= bounds[1]) - (y <= bounds[0])


class Targets:
    """The observations as a function of the output warp's hyperparameter.

    They are the values y, then any `derivatives`; `owners` gives the row of y of each derivative.
    `sides` is -1 for a value censored at the floor of `bounds`, 1 at the ceiling, and else 0.
    """

    def __init__(
        self,
        y: Array,
        warp: str | None,
        derivatives: Array | None = None,
        owners: Array | None = None,
        bounds: tuple[float, float] = NO_BOUNDS,
    ) -> None:
        self.y, self.sides = y, sides_of(y, bounds)
        if self.sides.any() and len(np.unique(y[self.sides == 0])) < _LEAST_FREE_VALUES:
            self.sides = np.zeros(len(y))
        self.free = self.sides == 0
        self.derivatives = np.empty(0) if derivatives is None else derivatives
        self.owners = np.empty(0, dtype=int) if owners is None else owners
        self.low = float(y.min())
        slope = np.abs(self.derivatives).max(initial=0)
        self.constant = np.ptp(y) <= 4e-16 * np.abs(y).max() and slope == 0
        self.span = abs(self.low) or 1.0 if self.constant else float(np.ptp(y)) or slope
        self.kind = None if warp == "auto" and (self.constant or np.ptp(y) == 0) else warp
        self._fixed = None if self.kind == "auto" else self._through(self.warp({}))

    def logarithmic_strength(self) -> float:
        """The strength at which the warp is log |y|, or 0 if y has both signs."""
        low, high = self.y.min(), self.y.max()
        one_sign = low > 0 or high < 0
        if not one_sign:
            return 0.0
        return float(np.clip(np.log(abs(high)) - np.log(abs(low)), *_SAFE_STRENGTHS))

    def blocks(self) -> list[Block]:
        if self.kind != "auto":
            return []
        log = self.logarithmic_strength()
        low, high = min(-_STRENGTH_LIMIT, log), max(_STRENGTH_LIMIT, log)
        y = self.y[self.free]
        low = low if y.max() < self.y.max() else max(low, -strongest_warp(-y))
        high = high if y.min() > self.y.min() else min(high, strongest_warp(y))
        prior_std = max(_STRENGTH_STD, abs(log) / _LOG_DEVIATIONS)
        return [Block("output_warp", 1, 0.0, low, high, 0.0, prior_std)]

    def warp(self, params: Params) -> OutputWarp:
        if self.kind == "auto":
            return ShiftedLog(self.low, self.span, params["output_warp"][0])
        if self.kind == "log":
            return Logarithm(self.y)
        if self.kind == "reciprocal":
            return Reciprocal(self.y)
        return Affine(self.low, self.span)

    def _through(self, warp: OutputWarp) -> Latent:
        t = warp.forward(self.y)
        return self._assemble(t, 1 / warp.stretch(t))

    def _assemble(self, t: Array, slopes: Array) -> Latent:
        logs = np.log(slopes)
        values = np.concatenate([t, self.derivatives * slopes[self.owners]])
        return Latent(values, logs[self.free].sum() + logs[self.owners].sum())

    def latent_noise(self, noise: Array | None) -> Array | None:
        """Known noise variances of y on the latent scale. The warp must be a fixed one."""
        if noise is None:
            return None
        warp = self.warp({})
        return noise / warp.stretch(warp.forward(self.y)) ** 2

    def latent(self, params: Params) -> Latent:
        if self._fixed is not None:
            return self._fixed
        v, a = (self.y - self.low) / self.span, params["output_warp"]
        t, slopes = log_warp(v, a)
        values, log_jacobian, *_ = self._assemble(t, slopes / self.span)
        by_value, by_log_slope = log_warp_sensitivity(v, a)
        by_owner = by_log_slope[self.owners]
        sensitivity = np.concatenate([by_value, values[len(t) :] * by_owner])
        slope = by_log_slope[self.free].sum() + by_owner.sum()
        return Latent(values, log_jacobian, sensitivity, slope)
