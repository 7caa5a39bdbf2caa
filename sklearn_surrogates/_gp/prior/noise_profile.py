"""Noise that varies over the inputs: its log variance is a cosine series in a few of them."""

import numpy as np

from sklearn_surrogates._gp.parameters import Block, Params
from sklearn_surrogates._utils.typing import Array

# The prior deviation of each term. They fall as those of a step do, the roughest likely profile.
_ORDERS = np.arange(1, 7)
_SIZES = 2.0 / _ORDERS


def features(U: Array, columns: Array) -> Array:
    """Shape (n, terms for each column), with unit priors. They stay level outside the data."""
    angles = np.pi * np.clip(U[:, columns.astype(int), None], 0, 1) * _ORDERS
    return (np.cos(angles) * _SIZES).reshape(len(U), -1)


def block(size: int) -> Block:
    return Block("noise_profile", size, 0.0, -6.0, 6.0, 0.0, 1.0, reach=1.0)


def profile(U: Array, params: Params) -> Array | float:
    """The noise variance at U over the nugget."""
    if "noise_profile" not in params:
        return 1.0
    return np.exp(features(U, params["noisy_inputs"]) @ params["noise_profile"])
