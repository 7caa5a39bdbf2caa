"""Points of the unit cube with given coordinates in a subspace."""

import numpy as np

from sklearn_surrogates._utils.typing import Array

# The share of the way to a vertex is drawn up to this and clipped, so a sixth land on it.
_OVERSHOOT = 1.2
# Rounds of projection, into a box a little inside the cube that leaves room for the last move.
_ROUNDS, _INSET = 30, 0.002


def reachable(directions: Array, n: int, rng: np.random.Generator) -> Array:
    """Points of the cube whose coordinates cover all that the cube can reach.

    Uniform points would project into the middle, so these lie between one and a vertex that is
    extreme in a random active direction.
    """
    vertices = rng.standard_normal((n, len(directions))) @ directions > 0
    inner = rng.random(vertices.shape)
    return inner + np.minimum(rng.uniform(0, _OVERSHOOT, (n, 1)), 1) * (vertices - inner)


def on_slice(directions: Array, anchor: Array, targets: Array) -> Array:
    """Points of the cube near `targets` that have the active coordinates of `anchor`.

    Solving Ghoreishi's eq. 24 for some of the variables often leaves the cube. Alternating
    projections bring each point close; a last move back towards the anchor makes it exact.
    """

    def project(U: Array) -> Array:
        return U - (U - anchor) @ directions.T @ directions

    U = targets
    for _ in range(_ROUNDS):
        U = np.clip(project(U), _INSET, 1 - _INSET)
    moves = project(U) - anchor
    slack = np.where(moves > 0, 1 - anchor, anchor) / np.maximum(np.abs(moves), 1e-300)
    share = np.where(np.abs(moves) > 1e-14, slack, 1).min(axis=1, keepdims=True)
    return np.clip(anchor + np.minimum(share, 1) * moves, 0, 1)
