"""The initial design."""

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._space import SPACING
from sklearn_surrogates._space.maximin import hypercube
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._step.domain import Domain

# A point is moved by up to this share of its slice's width, which keeps it in the slice.
_JITTER = 0.499
# A design point this near a known one is as good as run.
_LEAST_CLEARANCE = 10 * SPACING


@lru_cache(maxsize=8)
def jittered_hypercube(size: int, d: int, seed: int) -> Array:
    cube = hypercube(size, d, np.random.default_rng(seed))
    # Jittered, so that two seeds never share a point.
    return cube + np.random.default_rng([seed, 1]).uniform(-_JITTER, _JITTER, cube.shape) / size


class Design:
    """A maximin Latin hypercube, of which the point farthest from all known ones comes next.

    So earlier runs replace the points nearest them, and a resumed design needs no memory.
    """

    def __init__(self, domain: Domain, size: int, seed: int) -> None:
        space, self.size, self.is_restricted = domain.region.space, size, domain.is_restricted
        U = space.from_cube(jittered_hypercube(size, len(space.free), seed))
        self.U = domain.options(domain.region.allowed(U))
        self.clearance, self.n_pending = domain.clearance(self.U), len(domain.pending)

    def next_point(self, domain: Domain) -> Array:
        # Only the points asked since are measured, or a large batch would take cubic time.
        nearest = cdist(self.U, domain.pending[self.n_pending :]).min(axis=1, initial=np.inf)
        self.clearance, self.n_pending = np.minimum(self.clearance, nearest), len(domain.pending)
        u = domain.first_new(self.U[[self.clearance.argmax()]]) if len(self.U) else None
        return domain.far_point() if u is None or self.clearance.max() < _LEAST_CLEARANCE else u
