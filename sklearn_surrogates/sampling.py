"""Space-filling designs, and the joint distribution of inputs that move together."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from sklearn_surrogates._probability.joint import Joint
from sklearn_surrogates._space import Space
from sklearn_surrogates._space.maximin import hypercube, spread_rows
from sklearn_surrogates._utils.checks import check_bounds, check_count, generator, sampler_generator
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.tables import unmasked
from sklearn_surrogates._utils.typing import Array, Seed

__all__ = ["Joint", "latin_hypercube", "space_filling_subset"]

# A value in a dict takes the memory of about this many floats.
_DICT_ENTRY = 16


def latin_hypercube(n: int, bounds: Any, random_state: Seed = None) -> Any:
    """A Latin hypercube whose closest points are far apart (Morris and Mitchell).

    Parameters
    ----------
    n : int
        Number of points. Above 5000, the hypercube is a random one. ``n * d`` may be up to 1e8.
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The range of each of the d inputs, as the optimizers take it.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the design.

    Returns
    -------
    X : ndarray of shape (n, d), or a list of n dicts if ``bounds`` is one
        One point in the middle of each of the n equal slices of every input, on its own scale.
        Integers and categories are drawn about equally often.

    Examples
    --------
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(4, [(0, 8), (-1, 1)], random_state=0)
    >>> sorted(X[:, 0].tolist())
    [1.0, 3.0, 5.0, 7.0]
    """
    check_count("n", n, least=1)
    n, rng = int(n), sampler_generator(random_state)
    if isinstance(bounds, Mapping):
        space = Space(bounds)
        size = n * (_DICT_ENTRY * (len(space.names) + 2) + 3 * space.n_columns)
        check_memory(f"A design of {n} named points", size, "Ask for fewer points.")
        return space.points(space.from_unit(space.from_cube(hypercube(n, len(space.free), rng))))
    low, high = check_bounds(bounds).T
    return low + hypercube(n, len(low), rng) * (high - low)


def space_filling_subset(X: ArrayLike, n: int, random_state: Seed = 0) -> Array:
    """The n rows of X that fill its space best, by the exchange algorithm.

    This picks where to run an expensive model among the points of a cheap one (Forrester and
    Keane, section 3.7.2). Distances are taken with each column scaled to its range.

    Parameters
    ----------
    X : array-like of shape (n_rows, d)
        The candidates.
    n : int
        How many to choose. ``n * n_rows`` may be up to 1e8.
    random_state : int, Generator, RandomState or None, default=0
        Seed of the restarts.

    Returns
    -------
    rows : ndarray of shape (n,)
        Sorted indices into X.

    Examples
    --------
    >>> from sklearn_surrogates.sampling import space_filling_subset
    >>> space_filling_subset([[0], [1], [2], [3], [4]], 3)
    array([0, 2, 4])
    """
    points = check_array(unmasked(X), dtype=float, input_name="X")
    check_count("n", n, least=1)
    if n > len(points):
        raise ValueError(f"n={n} is more than the {len(points)} rows of X. Ask for fewer.")
    spans = np.ptp(points, axis=0)
    U, rng = (points - points.min(axis=0)) / np.where(spans > 0, spans, 1), generator(random_state)
    return spread_rows(U, int(n), rng)
