"""The Gaussian copula that gives inputs a wanted Pearson correlation: Nataf's transformation.

An input is a rising function of a standard normal score. In Hermite polynomials of that score, two
inputs whose scores have the correlation r have the covariance sum(a_k b_k r^k) (Mehler's formula).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy.sparse.csgraph import connected_components

from sklearn_surrogates._utils.typing import Array

# Where the inputs are tabulated: finely enough to place the steps of a discrete one.
SCORES = np.linspace(-8, 8, 8192)
# Smooth inputs need a dozen terms. With steps, this many give three digits up to r = 0.99.
_TERMS = 400
# Each halves the range of r, down to round-off.
_BISECTIONS = 52
# An eigenvalue or a correlation may pass its limit by this much, as round-off of the quadrature.
SLACK = 1e-7


class PearsonCurves:
    """Pearson's correlation of each pair of inputs, as a function of that of their scores.

    `values` (len(SCORES), d) has the inputs, none of them constant. `pairs` are two index arrays.
    """

    def __init__(self, values: Array, pairs: tuple[Array, Array]) -> None:
        weights = np.exp(-(SCORES**2) / 2)
        weights /= weights.sum()
        values = values - weights @ values
        values /= np.sqrt(weights @ values**2)
        terms, last, term = [], np.zeros(len(SCORES)), weights
        for k in range(_TERMS + 1):
            terms.append(term @ values)
            last, term = term, (SCORES * term - np.sqrt(k) * last) / np.sqrt(k + 1)
        weighted = values.T * weights
        self.lowest, self.highest = (weighted @ values[::-1])[pairs], (weighted @ values)[pairs]
        series = np.array(terms)[:, pairs[0]] * np.array(terms)[:, pairs[1]]
        # An odd term and an even one stand for all the rest, so that both ends are exact.
        above, below = self.highest - polyval(1, series), self.lowest - polyval(-1, series)
        self._series = np.vstack([series, (above - below) / 2, (above + below) / 2])

    def at(self, r: Array) -> Array:
        return polyval(r, self._series, tensor=False)

    def solve(self, pearson: Array) -> Array:
        """The scores' correlations that give these, or come nearest."""
        r = np.zeros(len(pearson))
        for k in range(1, _BISECTIONS + 1):
            r += np.sign(pearson - self.at(r)) / 2**k
        return r


def symmetric(d: int, pairs: tuple[Array, Array], values: Array) -> Array:
    """The correlation matrix with these values for these pairs, and zero for the others."""
    matrix = np.eye(d)
    matrix[pairs] = matrix[pairs[::-1]] = values
    return matrix


def contradiction(matrix: Array, names: Sequence[Any]) -> list[Any]:
    """A least set of inputs whose correlations cannot all hold; empty if there is none."""

    def is_impossible(kept: list[int]) -> bool:
        return bool(np.linalg.eigvalsh(matrix[np.ix_(kept, kept)])[0] < -SLACK)

    kept = list(range(len(matrix)))
    if not is_impossible(kept):
        return []
    for j in range(len(matrix)):
        if is_impossible(others := [i for i in kept if i != j]):
            kept = others
    return [names[j] for j in kept]


def square_root(matrix: Array) -> Array:
    """R with R.T @ R = matrix, or the like with negative eigenvalues at zero and a unit diagonal.

    Unlike Cholesky's it takes a singular matrix, and does not depend on the order of the inputs.
    """
    root, (count, labels) = np.zeros(matrix.shape), connected_components(matrix != 0)
    for label in range(count):  # so that independent inputs stay exactly so
        block = np.ix_(labels == label, labels == label)
        values, vectors = np.linalg.eigh(matrix[block])
        root[block] = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
    return root / np.linalg.norm(root, axis=0)
