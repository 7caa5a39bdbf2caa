"""The principal components of a field Y of n runs by m nodes, found a block of nodes at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.prior.warps import ShiftedLog
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# Numbers in a block of nodes. Temporary arrays are of this size, however long the field is.
_BLOCK, _LEAST_WIDTH = 2**18, 16
# Choices that concern the whole field are made on this many nodes.
_SAMPLE = 500
# Further components of a simulation are noise, and only take memory.
MOST_COMPONENTS = 200
# A component below this share of the first is round-off.
_ROUND_OFF = 1e-13
# A node whose range is below this share of the widest may be in other units. It is scaled up to
# that share, and never warped, or round-off would erase it.
_FAINT = 1e-7
# The exponential of a warp's strength must stay finite.
_STRONGEST = 300.0
# Leave-one-out of the basis is approximated by this many folds.
_FOLDS = 20


def blocks(m: int, height: int) -> Iterator[slice]:
    """Slices of m nodes, each with `height` numbers."""
    width = max(_BLOCK // height, _LEAST_WIDTH)
    return (slice(start, start + width) for start in range(0, m, width))


def sample(Y: Array) -> Array:
    """Some of the nodes that vary. They are drawn, since a stride could follow a line of a grid."""
    nodes = np.flatnonzero(np.ptp(Y, axis=0))
    return np.sort(np.random.default_rng(0).permutation(nodes)[:_SAMPLE])


class FieldWarp(NamedTuple):
    """A shifted logarithm over the range of the whole field, or `by_node` over each node's own."""

    strength: float = 0.0
    by_node: bool = False
    exact: bool = False  # whether a positive field takes the strength that gives log y


UNWARPED = FieldWarp()


@stored("field_scale")
class Scale:
    """The latent scale of a field. It keeps the size of the values, so units stay comparable."""

    def __init__(self, Y: Array, warping: FieldWarp) -> None:
        low, high = Y.min(axis=0), Y.max(axis=0)
        self.spans, strength = high - low, warping.strength
        self.warped = (self.spans > _FAINT * self.spans.max()) & (warping.strength != 0)
        if warping.by_node:  # from the end where most of the runs lie
            falling = Y.mean(axis=0) > (low + high) / 2
            low, high = np.where(falling, high, low), np.where(falling, low, high)
        elif self.warped.any():
            low, high = low[self.warped].min(), high[self.warped].max()
            if warping.exact and low > 0:
                strength = min(np.log(high) - np.log(low), _STRONGEST)
        self.warp = ShiftedLog(0.0, 1.0, strength)
        self.start, self.reach = np.where(self.warped, low, 0), np.where(self.warped, high - low, 1)

    def forward(self, Y: Array, nodes: slice | Array) -> Array:
        warped, start, reach = self.warped[nodes], self.start[nodes], self.reach[nodes]
        return (
            np.where(warped, reach * self.warp.forward((Y - start) / reach), Y)
            if warped.any()
            else Y
        )

    def inverse(self, T: Array, nodes: slice | Array) -> Array:
        warped, start, reach = self.warped[nodes], self.start[nodes], self.reach[nodes]
        return (
            np.where(warped, start + reach * self.warp.inverse(T / reach), T) if warped.any() else T
        )

    def stretch(self, T: Array, nodes: slice) -> Array:
        return np.where(self.warped[nodes], self.warp.stretch(T / self.reach[nodes]), 1)

    def spread(self, T: Array, std: Array, nodes: slice) -> Array:
        reach, size = self.reach[nodes], np.abs(self.reach[nodes])
        return np.where(self.warped[nodes], size * self.warp.spread(T / reach, std / size), std)


@stored("field_basis")
class Basis:
    """On the latent scale, Y is `mean` (m,) + `scores` (n, r) @ `components` (r, m)."""

    def __init__(self, Y: Array, warping: FieldWarp = UNWARPED) -> None:
        (n, m), self.scale = Y.shape, Scale(Y, warping)
        spans = np.where(self.scale.spans > 0, self.scale.spans, np.inf)
        # The size of each node's unit, in which the largest span is one.
        self.units = np.minimum(self.scale.spans.max() or 1.0, spans / _FAINT)
        self.mean, triangle = np.empty(m), np.empty((0, n))
        for nodes in blocks(m, min(n, _BLOCK // n + 1)):  # no narrower than the triangle
            T = self.scale.forward(Y[:, nodes], nodes)
            self.mean[nodes] = T[0] + (T - T[0]).mean(axis=0)  # exact for a constant
            # A QR factor keeps the digits of the small components, which Y Y' would lose.
            rows = ((T - self.mean[nodes]) / self.units[nodes]).T
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, rows]), mode="r"))
        left, sizes, _ = np.linalg.svd(triangle.T, full_matrices=False)
        rank = min(np.count_nonzero(sizes > _ROUND_OFF * sizes[0]), n - 1, MOST_COMPONENTS)
        left, sizes = left[:, :rank], sizes[:rank] * self.units.max()
        self.components = np.empty((rank, m))
        for nodes in blocks(m, n):
            self.components[:, nodes] = (left / sizes).T @ self.centred(Y, nodes)
        # LAPACK's signs are arbitrary. With these, a single node is its own score.
        signs = np.where(self.components.sum(axis=1) < 0, -1, 1)
        self.components *= signs[:, None]
        self.scores = left * sizes * signs

    def centred(self, Y: Array, nodes: slice | Array) -> Array:
        return self.scale.forward(Y[:, nodes], nodes) - self.mean[nodes]

    def slopes(self, derivatives: Array) -> Array:
        """Derivatives (n, m, d) of an unwarped field as those (n, r, d) of its scores."""
        return self.components * (self.units.max() / self.units) ** 2 @ derivatives


def without_folds(
    scores: Array, rows: Array, clusters: Array
) -> Iterator[tuple[Array, Array, Array, int]]:
    """For folds of `rows`: their positions, and the mean, axes (r, r) and rank of other scores.

    Those of `rows` with the same label in `clusters` fall in one fold.
    """
    folds = np.unique(clusters, return_inverse=True)[1] % _FOLDS
    for fold in range(folds.max() + 1):
        held = np.flatnonzero(folds == fold)
        others = np.delete(scores, rows[held], axis=0)
        centre = others.mean(axis=0)
        axes = np.linalg.svd(others - centre, full_matrices=len(others) < len(centre))[2]
        yield held, centre, axes, len(others) - 1
