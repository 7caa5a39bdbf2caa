"""The estimated noise: a nugget, whose logarithm may be a cosine series in a few inputs."""

from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp.prior.parameters import Block
from sklearn_surrogates._utils.typing import Array

# On the log scale. Its prior is wide and favours no noise, as most simulators have none.
NUGGET = Block("nugget", 1, -7.0, -36.0, 7.0, -12.0, 10.0, max_step=4.0)
# The orders of the cosines, and the prior std of their coefficients. That falls as 1 / order, as
# the Fourier coefficients of a step do, which is the roughest likely profile.
ORDERS = np.arange(1, 7)
PRIOR_STDS = 2.0 / ORDERS


class Nugget(NamedTuple):
    """An estimated noise variance over the process variance, times `rows` for each observation."""

    block: Block
    rows: Array
    # For heteroscedastic noise, the `profile_features` at the observations.
    profile: Array | None = None


def profile_features(U: Array, columns: tuple[int, ...]) -> Array:
    """The cosines of `columns`, scaled for unit priors. They are constant outside the data."""
    angles = np.pi * np.clip(U[:, list(columns), None], 0, 1) * ORDERS
    return (np.cos(angles) * PRIOR_STDS).reshape(len(U), -1)


def profile_block(size: int) -> Block:
    """The coefficients of `size` features."""
    return Block("noise_profile", size, 0.0, -6.0, 6.0, 0.0, 1.0, max_step=1.0)
