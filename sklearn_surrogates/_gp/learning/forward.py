"""Least squares that takes candidate columns one at a time."""

import numpy as np
from scipy.linalg import blas

from sklearn_surrogates._utils.typing import Array


class ForwardSelection:
    """Of the columns of `white`, for a `residual` that is orthogonal to the orthonormal `Q`."""

    def __init__(self, white: Array, Q: Array, residual: Array) -> None:
        self.white, self.floor = white, 1e-14 * (white**2).sum(axis=0)
        # What of each candidate the chosen terms do not explain.
        self.rest = np.asfortranarray(white - Q @ (Q.T @ white))
        self.residual = residual.copy()
        self.chosen: list[int] = []

    def sizes(self) -> Array:
        """The squared size of each candidate's new part; inf for one that adds nothing."""
        sizes = np.einsum("ij,ij->j", self.rest, self.rest)
        return np.where(sizes > self.floor, sizes, np.inf)

    def gains(self) -> Array:
        """By how much each candidate would lower the sum of squares."""
        return (self.residual @ self.rest) ** 2 / self.sizes()

    def add(self, index: int) -> Array:
        direction = self.rest[:, index] / np.linalg.norm(self.rest[:, index])
        self.rest = blas.dger(-1.0, direction, direction @ self.rest, a=self.rest, overwrite_a=1)
        self.residual -= direction * (direction @ self.residual)
        self.chosen.append(index)
        return direction
