"""Which inputs matter to a fitted surrogate."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtri
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from sklearn_surrogates._probability.distributions import DistributionsLike
from sklearn_surrogates._utils.checks import check_count, sampler_generator
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.inspection._probe import FIRST, Probe
from sklearn_surrogates.inspection._scattered import Scattered


def sobol_indices(
    model: BaseEstimator,
    X: ArrayLike | None = None,
    *,
    output: int | str = FIRST,
    n_samples: int = 4096,
    random_state: Seed = 0,
    distributions: DistributionsLike | None = None,
) -> Bunch:
    """The share of a model's variance that each input explains, by SciPy's estimator.

    Inputs are taken to be independent. Without ``distributions`` they are uniform over their
    range or their categories, and a study's variable with ``log=True`` in its logarithm.

    Parameters
    ----------
    model : fitted regressor
        Any regressor or Pipeline.
    X : array-like of shape (n, d), default=None
        Gives the ranges and the names. By default the training inputs of one of our models.
    output : int or str, default=0
        Which of several outputs, as in :func:`propagate`.
    n_samples : int, default=4096
        Rounded up to a power of two. The model predicts ``d + 2`` times as many points.
    random_state : int, Generator, RandomState or None, default=0
        Seed of the sample.
    distributions : list or dict of frozen scipy.stats distributions, default=None
        One for each input, as in :func:`propagate`. X is then not needed.

    Returns
    -------
    indices : sklearn.utils.Bunch
        ``first_order`` and ``total_order``, of shape (d,), without and with interactions; and
        ``feature_names``.

    Examples
    --------
    >>> from sklearn_surrogates import Kriging
    >>> from sklearn_surrogates.inspection import sobol_indices
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(20, [(0, 1)] * 2, random_state=0)
    >>> sobol_indices(Kriging().fit(X, X[:, 0] + 2 * X[:, 1])).total_order.round(2)
    array([0.2, 0.8])
    """
    check_count("n_samples", n_samples, least=2)
    parts = X.values() if isinstance(X, dict) else X if isinstance(X, list | tuple) else []
    if any(hasattr(part, "ppf") or hasattr(part, "icdf") for part in parts):
        raise ValueError("X holds distributions. Pass them as distributions=.")
    scattered = None if distributions is None else Scattered(model, distributions, X, output)
    probe = Probe(model, X, output) if scattered is None else scattered.probe
    d = len(probe.names)
    check_memory(
        f"{n_samples} samples of {d} inputs", 2 * int(n_samples) * (d + 2) ** 2, "Lower n_samples."
    )

    def function(cube: Array) -> Array:
        if scattered is not None:
            return scattered.mean(ndtri(cube[:d].T))
        return probe.predict(np.column_stack([probe.along(j, cube[j]) for j in range(d)]))

    # SciPy needs two inputs or more, so one more is sampled and ignored.
    found = stats.sobol_indices(
        func=function,
        n=1 << int(n_samples - 1).bit_length(),
        dists=[stats.uniform()] * max(d, 2),
        rng=sampler_generator(random_state),
    )
    first, total = (np.clip(part[:d], 0, 1) for part in (found.first_order, found.total_order))
    return Bunch(first_order=first, total_order=total, feature_names=probe.names)
