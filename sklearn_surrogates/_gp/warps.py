"""Monotone warps of the inputs and of the output.

Both use the bend log1p((e^a - 1) u) / a, which maps [0, 1] onto itself: the identity at a = 0, a
shifted logarithm for a > 0, and its mirror image for a < 0. Every warp continues as a straight
line some way outside the data, so that no value, however unexpected, gives NaN or inf.
"""

from abc import ABC, abstractmethod

import numpy as np

from sklearn_surrogates._utils.typing import Array


def _nonzero(a: Array) -> Array:
    return np.where(np.abs(a) < 1e-12, a + 2e-12, a)


def bend(U: Array, a: Array) -> tuple[Array, Array]:
    """The bent values, continued linearly outside [0, 1], and their slopes."""
    a, inside = _nonzero(a), np.minimum(np.maximum(U, 0), 1)
    c = np.expm1(a)
    slope = (c / a) / (1 + c * inside)
    return np.log1p(c * inside) / a + slope * (U - inside), slope


def bend_sensitivity(U: Array, a: Array) -> tuple[Array, Array]:
    """Derivatives by `a` of the bent values and of their log slopes, for U in [0, 1]."""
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
        wide, is_tiny = (high - low) / 2, std <= 1e-4
        return np.where(is_tiny, std * self.stretch(t), wide) if np.any(is_tiny) else wide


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


class Bend(OutputWarp):
    def __init__(self, low: float, span: float, a: float) -> None:
        self.low, self.span, self.a = low, span, float(_nonzero(np.array(a)))
        self.c = float(np.expm1(self.a))
        # The margin shrinks with the bend, so that the slope changes by at most e inside it.
        margin = 1 / max(1.0, abs(a))
        self.limits = (-margin, 1 + margin)

    def _forward(self, y: Array) -> Array:
        return np.log1p(self.c * ((y - self.low) / self.span)) / self.a

    def _inverse(self, t: Array) -> Array:
        return self.low + self.span / self.c * np.expm1(self.a * t)

    def _stretch(self, t: Array) -> Array:
        return self.span * self.a / self.c * np.exp(self.a * t)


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
