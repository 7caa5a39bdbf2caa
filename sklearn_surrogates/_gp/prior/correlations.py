"""Correlation functions and their derivatives.

A radial correlation is a function of the squared scaled distance r2. A separable one is a product
over the inputs of a function of each scaled difference h.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from sklearn_surrogates._gp.prior.parameters import Block, Params
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array


class Radial(ABC):
    # False if k has a corner at r = 0, where distances from matrix products are too rough.
    smooth = True

    def blocks(self, d: int) -> list[Block]:
        """Its own hyperparameters, which set its smoothness."""
        return []

    @abstractmethod
    def evaluate(self, r2: Array, params: Params) -> tuple[Array, Array, list[Array]]:
        """k, G = -2 dk/dr2, and the derivative of k by each hyperparameter in `blocks`."""

    @abstractmethod
    def curvature(self, r2: Array, params: Params) -> Array:
        """H = -2 dG/dr2, taken as zero where it is singular (there it multiplies a zero)."""

    def value(self, r2: Array, params: Params) -> Array:
        return self.evaluate(r2, params)[0]


def _decay(x: Array, rate: float) -> Array:
    """exp(-rate x). The cut-off keeps products clear of subnormal numbers, which are slow."""
    out = x * -rate
    if out.dtype.kind == "f":
        np.maximum(out, -150.0, out=out)
    return np.exp(out, out=out)


def _over(numerator: Array, r: Array) -> Array:
    return np.divide(numerator, r, out=np.zeros_like(r), where=r > 1e-30)


@stored("gaussian")
class Gaussian(Radial):
    def evaluate(self, r2: Array, params: Params) -> tuple[Array, Array, list[Array]]:
        k = _decay(r2, 0.5)
        return k.copy(), k, []

    def curvature(self, r2: Array, params: Params) -> Array:
        return _decay(r2, 0.5)

    def value(self, r2: Array, params: Params) -> Array:
        return _decay(r2, 0.5)


@stored("matern52")
class Matern52(Radial):
    def evaluate(self, r2: Array, params: Params) -> tuple[Array, Array, list[Array]]:
        G = np.sqrt(r2)
        k = _decay(G, math.sqrt(5))
        G *= math.sqrt(5)
        G += 1
        G *= k
        k *= r2
        k *= 5 / 3
        k += G
        G *= 5 / 3
        return k, G, []

    def curvature(self, r2: Array, params: Params) -> Array:
        return 25 / 3 * _decay(np.sqrt(r2), math.sqrt(5))


@stored("matern32")
class Matern32(Radial):
    def evaluate(self, r2: Array, params: Params) -> tuple[Array, Array, list[Array]]:
        s = np.sqrt(3 * r2)
        decay = _decay(s, 1)
        return (1 + s) * decay, 3 * decay, []

    def curvature(self, r2: Array, params: Params) -> Array:
        s = np.sqrt(3 * r2)
        return _over(9 * _decay(s, 1), s)


@stored("exponential")
class Exponential(Radial):
    smooth = False

    def evaluate(self, r2: Array, params: Params) -> tuple[Array, Array, list[Array]]:
        r = np.sqrt(r2)
        k = _decay(r, 1)
        return k, _over(k, r), []

    def curvature(self, r2: Array, params: Params) -> Array:
        r = np.sqrt(r2)
        return _over((1 + r) * _decay(r, 1), r**3)


@stored("blended_correlation")
class Blend(Radial):
    """A Gaussian plus a Matern 5/2 correlation, in fitted shares.

    One search then covers every smoothness between the two, and a tiny Matern share absorbs
    the small-scale roughness that would force a Gaussian correlation to short length scales.
    """

    def blocks(self, d: int) -> list[Block]:
        return [Block("roughness", 1, -2.0, -30.0, 8.0, -3.0, 8.0, max_step=4.0)]

    @staticmethod
    def _share(params: Params) -> Array:
        return 1 / (1 + np.exp(-params["roughness"][0]))

    def evaluate(self, r2: Array, params: Params) -> tuple[Array, Array, list[Array]]:
        share, smooth = self._share(params), _decay(r2, 0.5)
        excess, G, _ = Matern52().evaluate(r2, params)
        for part in (excess, G):
            part -= smooth
            part *= share
        G += smooth
        smooth += excess
        excess *= 1 - share
        return smooth, G, [excess]

    def value(self, r2: Array, params: Params) -> Array:
        share, root = self._share(params), np.sqrt(r2)
        rough = _decay(root, math.sqrt(5))
        root *= share * math.sqrt(5)
        root += share
        root += share * 5 / 3 * r2
        rough *= root
        smooth = _decay(r2, 0.5)
        smooth *= 1 - share
        rough += smooth
        return rough

    def curvature(self, r2: Array, params: Params) -> Array:
        share = self._share(params)
        return share * Matern52().curvature(r2, params) + (1 - share) * _decay(r2, 0.5)


class Separable(ABC):
    def blocks(self, d: int) -> list[Block]:
        """Its own hyperparameters: none, or one for each input."""
        return []

    @abstractmethod
    def factor(self, h: Array, column: int, params: Params) -> Array:
        """The correlation along one input."""

    @abstractmethod
    def log_slopes(self, h: Array, column: int, params: Params) -> list[Array]:
        """Derivatives of the factor's logarithm: by h, then by its own hyperparameter, if any."""


@stored("power_exponential")
class PowerExponential(Separable):
    """exp(-|h|^p / p): Gaussian at p = 2, and exponential at p = 1."""

    def blocks(self, d: int) -> list[Block]:
        # p = 2 - exp(theta), since the likelihood changes fastest right below p = 2.
        return [Block("exponent", d, -3.0, -25.0, 0.0, -4.0, 6.0, max_step=3.0)]

    @staticmethod
    def exponents(params: Params) -> Array:
        return 2 - np.exp(params["exponent"])

    def factor(self, h: Array, column: int, params: Params) -> Array:
        p = self.exponents(params)[column]
        return _decay(np.abs(h) ** p, 1 / p)

    def log_slopes(self, h: Array, column: int, params: Params) -> list[Array]:
        p, size = self.exponents(params)[column], np.maximum(np.abs(h), 1e-150)
        power = size**p
        return [-np.sign(h) * power / size, (2 - p) * power / p * (np.log(size) - 1 / p)]


@stored("cubic_spline")
class CubicSpline(Separable):
    """The cubic B-spline, stretched to the Gaussian's curvature at zero. Its support is compact."""

    support = math.sqrt(12)

    def factor(self, h: Array, column: int, params: Params) -> Array:
        t = np.minimum(np.abs(h) / self.support, 1)
        return np.where(t < 0.5, 1 - 6 * t * t * (1 - t), 2 * (1 - t) ** 3)

    def log_slopes(self, h: Array, column: int, params: Params) -> list[Array]:
        t = np.minimum(np.abs(h) / self.support, 1)
        slope = np.where(t < 0.5, 18 * t * t - 12 * t, -6 * (1 - t) ** 2)
        return [np.sign(h) / self.support * _over(slope, self.factor(h, column, params))]


CORRELATIONS: dict[str, Radial | Separable] = {
    "auto": Blend(),
    "gaussian": Gaussian(),
    "matern52": Matern52(),
    "matern32": Matern32(),
    "exponential": Exponential(),
    "power_exponential": PowerExponential(),
    "cubic_spline": CubicSpline(),
}
