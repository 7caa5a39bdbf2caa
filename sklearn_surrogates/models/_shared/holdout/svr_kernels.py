"""The kernels of support vector regression (Forrester's eq. 48), with their gradients."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import Kernel
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array


class SVRKernel(Protocol):
    def __call__(self, A: Array, B: Array) -> Array: ...

    def gradient(self, A: Array, B: Array, w: Array) -> Array: ...


@stored("svr_gaussian")
@dataclass
class GaussianKernel:
    width: float

    def __call__(self, A: Array, B: Array) -> Array:
        return np.exp(-np.minimum(cdist(A, B, "sqeuclidean") / self.width**2, 200))

    def gradient(self, A: Array, B: Array, w: Array) -> Array:
        M = self(A, B) * w
        return 2 / self.width**2 * (M @ B - M.sum(axis=1, keepdims=True) * A)


@stored("svr_power")
@dataclass
class PowerKernel:
    """(x . x' / d + constant)^degree, with x on the unit cube."""

    degree: int
    constant: float

    def _dot(self, A: Array, B: Array) -> Array:
        return (A + 0.5) @ (B + 0.5).T / A.shape[1] + self.constant

    def __call__(self, A: Array, B: Array) -> Array:
        return self._dot(A, B) ** self.degree

    def gradient(self, A: Array, B: Array, w: Array) -> Array:
        return self.degree * self._dot(A, B) ** (self.degree - 1) * w @ (B + 0.5) / A.shape[1]


@stored("svr_kriging")
@dataclass
class KrigingKernel:
    kernel: Kernel

    def __call__(self, A: Array, B: Array) -> Array:
        return self.kernel.between(self.kernel.sites(A + 0.5), self.kernel.sites(B + 0.5))

    def gradient(self, A: Array, B: Array, w: Array) -> Array:
        sites = self.kernel.sites(A + 0.5), self.kernel.sites(B + 0.5)
        return self.kernel.between_with_pullback(*sites)[1](w[None])
