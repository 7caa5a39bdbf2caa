"""One value of a field, without the cost of predicting all."""

from typing import Any

import numpy as np

from sklearn_surrogates._gp.variants.field.assembly import Field
from sklearn_surrogates._gp.variants.field.basis import blocks
from sklearn_surrogates._utils.typing import Array

# Rows are taken in blocks small enough to have at most this many different nodes.
_MOST_DISTINCT = 512


class FieldValue:
    """What `field` predicts at one node, or with None at its largest, as a field of one node."""

    def __init__(self, field: Field, node: int | None) -> None:
        self.field, self.node = field, node

    def _latent(self, scores: Array, nodes: Any) -> Array:
        """Of the candidates' scores side by side, (k, b r), which makes their blend one product."""
        field, basis = self.field, self.field.basis
        blended = field.shares[:, None, nodes] * basis.components[:, nodes]
        return scores @ np.vstack(list(blended)) + basis.mean[nodes]

    def _found(self, U: Array) -> tuple[Array, Array, Array]:
        """For each point: the node, its latent value and its value."""
        field, rows = self.field, np.arange(len(U))
        scores, best = np.hstack(list(field.model.means(U))), np.full((3, len(U)), -np.inf)
        is_one = self.node is not None
        first = 0 if self.node is None else self.node
        for nodes in [slice(first, first + 1)] if is_one else blocks(len(field.dropped), len(U)):
            Y = field._output(T := self._latent(scores, nodes), nodes)
            top = Y.argmax(axis=1)
            found = np.array([nodes.start + top, T[rows, top], Y[rows, top]])
            best = np.where(found[2] <= best[2], best, found)
        return best[0].astype(int), best[1], best[2]

    def mean(self, U: Array) -> Array:
        return self._found(U)[2][:, None]

    def mean_and_std(self, U: Array) -> Array:
        field, (nodes, T, Y) = self.field, self._found(U)
        variances, std = field.model.variances(U), np.empty(len(U))
        for block in blocks(len(U), min(len(np.unique(nodes)), _MOST_DISTINCT)):
            own: Any
            own, columns = np.unique(nodes[block], return_inverse=True)
            std[block] = field._std(variances[block], U[block], own)[range(len(columns)), columns]
        each: Any = nodes
        return np.array([Y, field.basis.scale.spread(T, std, each)])[..., None]
