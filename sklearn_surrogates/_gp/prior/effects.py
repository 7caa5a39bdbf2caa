"""Polynomial effects in the covariance: a random function of each input, and of each pair.

Most of a simulator's response is usually a sum of one-input effects and a few low-order
interactions. Learning those apart from the rest takes far fewer runs than one stationary
correlation needs. Each effect is a Legendre series with random coefficients, whose log variances
are linear in the hyperparameters, so that the whole costs matrix products only.
"""

from itertools import combinations

import numpy as np
from numpy.polynomial.legendre import leg2poly

from sklearn_surrogates._gp.prior.parameters import Block, Params
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# The degree of one input's effect. Finer detail is left to the correlation.
MOST_DEGREE = 10
# The degrees of a chosen pair's terms, up to 8 in all. A shorter series understates the std.
_PAIR_DEGREES = [(a, b) for a in range(1, 8) for b in range(1, 9 - a)]
# Column k holds the coefficients, by power, of the k-th orthonormal Legendre polynomial.
_VALUES = np.column_stack(
    [
        np.pad(leg2poly(np.sqrt(2 * k + 1) * np.eye(k + 1)[k]), (0, MOST_DEGREE - k))
        for k in range(MOST_DEGREE + 1)
    ]
)
_SLOPES = np.roll(np.arange(MOST_DEGREE + 1)[:, None] * _VALUES, -1, axis=0)
# Outside the cube, a series follows its polynomials for one margin, then levels off.
_WIDEST_MARGIN = 0.15


def _powers(U: Array, margin: float) -> tuple[Array, Array]:
    """Powers (n d, degree + 1) of the levelled inputs, and the slope (n d, 1) of the levelling."""
    t = 2 * U.reshape(-1, 1) - 1
    inside = np.minimum(np.maximum(t, -1 - margin), 1 + margin)
    beyond = np.tanh((t - inside) / margin)
    powers = np.ones((len(t), MOST_DEGREE + 1))
    powers[:, 1:] = inside + margin * beyond
    return powers.cumprod(axis=1), 2 - 2 * beyond**2


@stored("effects")
class Effects:
    """The features of some input columns. Each is a product of two one-input polynomials.

    `pairs` (k, 2) are positions among `columns`. Each gets a series and a variance of its own,
    in place of the few low terms that all pairs share.
    """

    n_pairs = 0

    def __init__(
        self, U: Array, columns: Array, most_degree: int = MOST_DEGREE, pairs: Array | None = None
    ) -> None:
        self.columns, n, d = columns, len(U), len(columns)
        self.margin = _WIDEST_MARGIN
        # The degree is limited by the widest gap in the data, where a polynomial could oscillate.
        gaps = np.diff(np.sort(U[:, columns], axis=0), axis=0, prepend=0, append=1).max(axis=0)
        degrees = np.clip(1.01 / gaps, 1, most_degree).astype(int)
        rows = [(i, degree, i, 0) for i in range(d) for degree in range(1, degrees[i] + 1)]
        # Interactions join only once there are rows enough to tell them apart.
        n_pairs = d * (d - 1) // 2
        self.n_orders = sum(0 < k * n_pairs <= n / 2 for k in (1, 3)) if most_degree > 1 else 0
        owners = np.zeros((len(rows), 0))
        if pairs is not None:
            self.n_orders, self.n_pairs = 0, len(pairs)
            owners = np.eye(len(pairs)).repeat(len(_PAIR_DEGREES), axis=0)
            owners = np.pad(owners, ((len(rows), 0), (0, 0)))
            rows += [(i, first, j, second) for i, j in pairs for first, second in _PAIR_DEGREES]
        for first, second in [(1, 1), (1, 2), (2, 1)][: (0, 1, 3)[self.n_orders]]:
            rows += [(i, first, j, second) for i, j in combinations(range(d), 2)]
        i, first, j, second = np.array(rows).T
        self.first, self.second = i * (MOST_DEGREE + 1) + first, j * (MOST_DEGREE + 1) + second
        self.first_input, self.second_input = np.eye(d)[i], np.eye(d)[j]
        self.mean_squared_slopes = sum(
            inputs * (2 * k * (k + 1) * (2 * k + 1))[:, None]
            for inputs, k in ((self.first_input, first), (self.second_input, second))
        )
        # Takes the hyperparameters to the log variance of each feature's coefficient.
        shared = (second == 0) | (pairs is None)
        chosen = (
            [owners, owners.sum(axis=1, keepdims=True) * (first + second - 2)[:, None]]
            if self.n_pairs
            else []
        )
        self.loadings = np.hstack(
            [
                (self.first_input + self.second_input) / 2 * shared[:, None],
                self.first_input * ((first - 1) * (second == 0))[:, None],
                ((first + second)[:, None] == 2 + np.arange(self.n_orders)) & (second > 0)[:, None],
                *chosen,
            ]
        )

    def limit_extrapolation(self, relative_error: float) -> None:
        """Follow the polynomials outside the data only as far as the model's accuracy allows.

        At a distance x outside, a polynomial of degree k is magnified by cosh(k sqrt(2 x)).
        """
        magnification = max(0.5 / (relative_error + 1e-12), 1.5)
        self.margin = min((np.arccosh(magnification) / MOST_DEGREE) ** 2 / 4, _WIDEST_MARGIN)

    def blocks(self) -> list[Block]:
        d = len(self.columns)
        # Each has a size, a start, two bounds, and its prior's mean, std and common std.
        blocks = [
            Block("effect_variance", d, -2.0, -25.0, 25.0, -3.0, 2.0, 4.0, max_step=4.0),
            Block("effect_decay", d, -1.5, -8.0, 0.0, -2.0, 0.5, 1.0, max_step=1.0),
            Block("interaction", self.n_orders, -3.0, -25.0, 5.0, -4.0, 3.0, max_step=4.0),
            Block("pair_variance", self.n_pairs, 0.0, -25.0, 25.0, -2.0, 2.0, 4.0, max_step=4.0),
            Block("pair_decay", min(self.n_pairs, 1), -2.0, -20.0, 0.0, -2.0, 3.0, max_step=2.0),
        ]
        return [block for block in blocks if block.size]

    def amplitudes(self, params: Params) -> Array:
        """The standard deviation of each feature's coefficient."""
        theta = np.concatenate([params[block.name] for block in self.blocks()])
        return np.exp(self.loadings @ theta / 2)

    def features(self, U: Array) -> Array:
        values = (_powers(U[:, self.columns], self.margin)[0] @ _VALUES).reshape(len(U), -1)
        # In C order, or BLAS would copy them for every product.
        return np.multiply(values[:, self.first], values[:, self.second], order="C")

    def overshoot(self, U: Array) -> tuple[Array, Array]:
        """How much of each input the levelling cuts off, and the slope of that."""
        powers, chain = _powers(U[:, self.columns], self.margin)
        levelled = (powers[:, 1].reshape(len(U), -1) + 1) / 2
        return U[:, self.columns] - levelled, 1 - chain.reshape(len(U), -1) / 2

    def slopes(self, U: Array) -> tuple[Array, Array]:
        """Derivatives of the features by their first and by their second input."""
        powers, chain = _powers(U[:, self.columns], self.margin)
        values = (powers @ _VALUES).reshape(len(U), -1)
        slopes = (powers @ _SLOPES * chain).reshape(len(U), -1)
        return (
            slopes[:, self.first] * values[:, self.second],
            values[:, self.first] * slopes[:, self.second],
        )

    def gradient(self, slopes: tuple[Array, Array], weights: Array) -> Array:
        """Gradients, by the effects' columns, of the features' sums under `weights`."""
        return (slopes[0] * weights) @ self.first_input + (slopes[1] * weights) @ self.second_input
