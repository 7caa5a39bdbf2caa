"""Whether the likelihood asks for one more coordinate, known without a fit that has it."""

import numpy as np

from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.linalg import lower_times
from sklearn_surrogates._gp.prior.gram import RadialGram
from sklearn_surrogates._utils.typing import Array

# The best of many candidates reaches this by chance. A shape that matters also gains a share of a
# nat for each row, which the square of its significance shows.
_LEAST, _FOR_EACH_ROW = 3.2, 0.08


def worthwhile(n: int) -> float:
    """The significance that pays for a search on n rows."""
    return max(_LEAST, (_FOR_EACH_ROW * n) ** 0.5)


def pull(at: Evaluation, Z: Array) -> Array:
    """B such that z' B a, for z = Z a, is the likelihood's slope by the squared weight of z."""
    assert isinstance(at.gram, RadialGram)
    M = lower_times(at.weights() * at.gram.G.T, np.c_[Z, np.ones(len(Z))])
    return (M[:, -1:] * Z - M[:, :-1]) / 2


def significance(at: Evaluation, Z: Array) -> Array:
    """For each column of Z: that slope in standard errors, as the other hyperparameters adapt."""
    assert isinstance(at.gram, RadialGram)
    G, alpha = at.gram.G, at.alpha[:, None]
    products = Z * (G @ (Z * alpha)) - (Z**2 * (G @ alpha) + G @ (Z**2 * alpha)) / 2
    return np.einsum("ij,ij->j", Z, pull(at, Z)) / np.sqrt(at.spare_information(products))
