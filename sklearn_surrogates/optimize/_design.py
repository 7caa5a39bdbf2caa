"""The initial design."""

from functools import lru_cache

import numpy as np
from scipy.spatial.distance import cdist

from sklearn_surrogates._maximin import hypercube
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._step import Design, Step


@lru_cache(maxsize=8)
def _hypercube(size: int, d: int, seed: int) -> Array:
    cube = hypercube(size, d, np.random.default_rng(seed))
    # Anywhere in its slice, so that two seeds never share a point.
    return cube + np.random.default_rng([seed, 1]).uniform(-0.499, 0.499, cube.shape) / size


def design_point(step: Step, size: int, seed: int) -> Array:
    """The point of a maximin Latin hypercube that is farthest from all known ones.

    So earlier runs replace the points nearest them, and a resumed design needs no memory.
    """
    if step.design is None or step.design.size != size:
        U = step.region.allowed(step.space.from_cube(_hypercube(size, len(step.space.free), seed)))
        step.design = Design(size, U, step.clearance(U), len(step.pending))
    design = step.design
    # Only the points asked since are measured, or a large batch would take cubic time.
    nearest = cdist(design.U, step.pending[design.n_pending :]).min(axis=1, initial=np.inf)
    design.clearance, design.n_pending = np.minimum(design.clearance, nearest), len(step.pending)
    u = step.first_new(design.U[[design.clearance.argmax()]]) if len(design.U) else None
    return step.fill_space() if u is None or design.clearance.max() < 1e-6 else u
