"""Hyperparameters as named blocks of one vector, with their bounds and priors."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from sklearn_surrogates._utils.typing import Array

Params: TypeAlias = dict[str, Array]


class Block(NamedTuple):
    """`size` hyperparameters with one role and a normal prior.

    Each is the prior mean, plus a term of std `common_std` that all of them share, plus its own
    term of std `prior_std`.
    """

    name: str
    size: int
    start: float | Array
    low: float | Array
    high: float | Array
    prior_mean: float | Array = 0.0
    prior_std: float = 1e3
    common_std: float = 0.0
    max_step: float = 1.5  # the longest step that a search may take


class Layout:
    """The order of the blocks in theta."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        ends = np.cumsum([block.size for block in blocks])
        self.slices = {b.name: slice(end - b.size, end) for b, end in zip(blocks, ends)}
        table = np.empty((5, ends[-1]))
        self.prior_precision = np.zeros((ends[-1], ends[-1]))
        for block in blocks:
            where, own, common = self.slices[block.name], block.prior_std**2, block.common_std**2
            for row, value in zip(table, (*block[2:6], block.max_step)):
                row[where] = value
            shared = common / (own + block.size * common)
            self.prior_precision[where, where] = (np.eye(block.size) - shared) / own
        self._priors = self.prior_precision.copy()
        self.start, self.low, self.high, self.prior_mean, self.max_step = table

    def unpack(self, theta: Array) -> Params:
        return {name: theta[where] for name, where in self.slices.items()}

    def pack(self, params: Params) -> Array:
        """The vector of `params` inside the bounds; a block that is missing takes its start."""
        theta = self.start.copy()
        for name, where in self.slices.items():
            if name in params and np.size(params[name]) == where.stop - where.start:
                theta[where] = params[name]
        return np.clip(theta, self.low, self.high)

    def restore_prior(self, name: str) -> None:
        """Give one block its prior back, under an estimation that has dropped all priors."""
        where = self.slices[name]
        self.prior_precision[where, where] = self._priors[where, where]

    def hold(self, params: Params) -> None:
        """Pin the blocks of `params`, so that no search moves them."""
        for name in params.keys() & self.slices.keys():
            where = self.slices[name]
            self.start[where] = self.low[where] = self.high[where] = params[name]
