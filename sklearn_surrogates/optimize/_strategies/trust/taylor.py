"""First- and second-order models around a point, from values and any gradients."""

import numpy as np

from sklearn_surrogates._gp import Polynomial, monomials
from sklearn_surrogates._utils.typing import Array

# Added to each distance, in radii, so that the centre's own weight is finite.
_LEAST_DISTANCE = 0.05
# Ridge penalties, which choose the least slope and curvature that the rows leave undetermined.
_SLOPE_RIDGE, _CURVATURE_RIDGE = 1e-8, 1e-3


class Taylor:
    """A polynomial of the offsets from the centre, whose first row is the centre itself.

    It passes through the centre's value. Other rows count less as the remainder that the polynomial
    ignores grows with their distance, so that it tends to the Taylor series.
    """

    def __init__(self, offsets: Array, values: Array, slopes: Array, order: int, radius: float):
        self.radius, self.centre, d = radius, values[0], offsets.shape[1]
        self.polynomial = Polynomial(monomials(range(d), order)[1:])
        distances = np.linalg.norm(offsets, axis=1) / radius + _LEAST_DISTANCE
        cube, seen = self._cube(offsets), ~np.isnan(slopes)
        by_value = self.polynomial.basis(cube) / distances[:, None] ** (order + 1)
        by_slope = self.polynomial.jacobian(cube).transpose(0, 2, 1) / 2
        by_slope /= distances[:, None, None] ** order
        is_slope = [len(term) == 1 for term in self.polynomial.terms]
        ridge = np.diag(np.where(is_slope, _SLOPE_RIDGE, _CURVATURE_RIDGE))
        targets = [
            (values - values[0]) / distances ** (order + 1),
            (slopes * radius / distances[:, None] ** order)[seen],
            np.zeros(len(ridge)),
        ]
        A = np.vstack([by_value, by_slope[seen], ridge / distances[: d + 2].max() ** (order + 1)])
        self.coefficients = np.linalg.lstsq(A, np.concatenate(targets), rcond=None)[0]

    def _cube(self, offsets: Array) -> Array:
        return (offsets / self.radius + 1) / 2

    def __call__(self, offset: Array) -> tuple[float, Array]:
        cube = self._cube(offset[None])
        value = self.centre + self.polynomial.basis(cube)[0] @ self.coefficients
        return value, self.polynomial.gradient(cube, self.coefficients)[0] / (2 * self.radius)
