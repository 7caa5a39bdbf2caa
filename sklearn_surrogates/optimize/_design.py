"""The initial design."""

from functools import lru_cache

import numpy as np

from sklearn_surrogates._maximin import hypercube
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._step import Step


@lru_cache(maxsize=8)
def _hypercube(size: int, d: int, seed: int) -> Array:
    cube = hypercube(size, d, np.random.default_rng(seed))
    # Anywhere in its slice, so that two seeds never share a point.
    return cube + np.random.default_rng([seed, 1]).uniform(-0.499, 0.499, cube.shape) / size


def design_point(step: Step, size: int, seed: int) -> Array:
    """The point of a maximin Latin hypercube that is farthest from all known ones.

    So earlier runs replace the points nearest them, and a resumed design needs no memory.
    """
    U = step.space.from_cube(_hypercube(size, len(step.space.free), seed))
    U = step.region.allowed(U)
    u = step.first_new(U[np.argsort(-step.clearance(U), kind="stable")[:1]])
    return step.fill_space() if u is None or step.clearance(u[None])[0] < 1e-6 else u
