"""Coordinates that a correlation sees beside the inputs: directions, and fronts.

A direction is a linear combination of the inputs. With long scales for the inputs themselves, a few
directions make a ridge function; with usual ones, they turn the correlation's axes.

A front is a direction that levels off on both sides, as a tanh. It shortens the length scale across
a plane and leaves the rest alone, so that the scale changes with position.
"""

from dataclasses import dataclass

import numpy as np

from sklearn_surrogates._gp.parameters import Block, Params
from sklearn_surrogates._utils.typing import Array

# The prior deviation of an input's weight in a direction, which is an inverse length scale.
_WEIGHT = 1.5
# The log sharpness of a front a hundredth of the range wide. A sharper one may fall between rows.
_SHARPEST = 4.6


@dataclass(frozen=True)
class Directions:
    """Every method takes the warped and centred inputs V, of shape (n, d)."""

    d: int
    n_directions: int
    n_fronts: int

    @classmethod
    def of(cls, params: Params, d: int) -> "Directions | None":
        """Those that `params` has values for, if they fit d inputs."""
        (k, odd), (m, rest) = (divmod(len(params.get(n, ())), d) for n in ("directions", "normals"))
        fits = not (odd or rest) and m == len(params.get("front_offset", ()))
        return cls(d, k, m) if fits and k + m else None

    def blocks(self) -> list[Block]:
        d, k, m = self.d, self.n_directions, self.n_fronts
        blocks = [
            Block("directions", k * d, 0.0, -200.0, 200.0, 0.0, _WEIGHT, reach=1.0),
            Block("normals", m * d, 0.0, -5.0, 5.0, 0.0, d**-0.5, reach=0.2),
            Block("front_offset", m, 0.0, -5.0, 5.0, 0.0, 0.4, reach=0.1),
            Block("front_sharpness", m, 2.0, 0.0, _SHARPEST, 2.0, 1.5, reach=0.7),
            Block("front_height", m, 0.0, -8.0, 4.0, 0.0, 1.5, reach=1.0),
        ]
        return [block for block in blocks if block.size]

    def axes(self, params: Params) -> Array:
        """The weights (k + m, d) of the directions, then of the fronts."""
        return np.r_[params.get("directions", ()), params.get("normals", ())].reshape(-1, self.d)

    def coordinates(self, V: Array, params: Params) -> tuple[Array, Array]:
        """Their values (n, k + m), and their slopes along their axes."""
        Z, k = V @ self.axes(params).T, self.n_directions
        rates = np.ones(Z.shape)
        if self.n_fronts:
            sharpness, height = np.exp(params["front_sharpness"]), np.exp(params["front_height"])
            level = np.tanh(sharpness * (Z[:, k:] - params["front_offset"]))
            Z[:, k:], rates[:, k:] = height * level, height * sharpness * (1 - level**2)
        return Z, rates

    def mean_squared_slopes(self, params: Params) -> Array:
        """By each input. A front is taken to lie whole within a range of one."""
        weights = np.ones(self.n_directions + self.n_fronts)
        if self.n_fronts:
            logs = 2 * params["front_height"] + params["front_sharpness"]
            weights[self.n_directions :] = 4 / 3 * np.exp(logs)
        return weights @ self.axes(params) ** 2

    def moves(self, V: Array, params: Params) -> tuple[Array, Array]:
        """For each hyperparameter, the coordinate that it moves, and by how much (n, p)."""
        (Z, rates), k = self.coordinates(V, params), self.n_directions
        every = np.arange(Z.shape[1])
        moves = [(rates[:, :, None] * V[:, None]).reshape(len(V), -1)]
        if self.n_fronts:
            across = V @ self.axes(params)[k:].T - params["front_offset"]
            moves += [-rates[:, k:], rates[:, k:] * across, Z[:, k:]]
        return np.r_[every.repeat(self.d), np.tile(every[k:], 3)], np.hstack(moves)
