"""Which inputs matter to a fitted surrogate, even if they move together."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from sklearn_surrogates._probability.distributions import DistributionsLike
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.inspection._probe import FIRST, whole_or_one
from sklearn_surrogates.inspection._scattered import Scattered
from sklearn_surrogates.inspection._variance import (
    Mixed,
    Shares,
    Values,
    variance_shares,
)

# Lets inputs with a perfect correlation have a Cholesky factor.
_JITTER = 1e-10


def _explained(base: Values, before: Values, after: Values) -> Array:
    """By how much `after` is nearer to `base` than `before` is, as half a squared difference."""
    return (after - before) @ ((base - before) + (base - after)) / 2


class _Paths:
    """From draw A to draw B one input at a time, in a random order and in its reverse.

    The inputs that are not yet those of B follow them as their correlation demands. So each step
    takes off what knowing that input explains, given those before it.
    """

    def __init__(self, model: Scattered) -> None:
        self.model, d = model, model.d
        self.correlation = model.correlation + _JITTER * np.eye(d)
        self.width, self.n_points, self.n_shares = 3 * d, 2 * d, d

    def _between(self, a: Array, b: Array, order: Array) -> Array:
        """The scores (d - 1, n, d) after each step but the last."""
        factors = np.linalg.cholesky(self.correlation[order[:, :, None], order[:, None, :]])
        changes = np.linalg.solve(factors, np.take_along_axis(b - a, order, axis=1)[..., None])
        moves = (factors * changes.swapaxes(1, 2)).cumsum(axis=2)[..., :-1]
        places = order.argsort(axis=1)[..., None]
        return a + np.moveaxis(np.take_along_axis(moves, places, axis=1), 2, 0)

    def mixed(self, Z: Array) -> Mixed:
        model, d, rows = self.model, self.model.d, np.arange(len(Z))
        a, b = model.scores(Z[:, :d]), model.scores(Z[:, d : 2 * d])
        order = Z[:, 2 * d :].argsort(axis=1)
        orders = order, order[:, ::-1]
        scores = np.concatenate([[a, b], *(self._between(a, b, one) for one in orders)])
        # For each order, the points from A to B, and the step at which each input changes.
        paths = [np.r_[0, 2 + k * (d - 1) + np.arange(d - 1), 1] for k in range(2)]
        steps = [one.argsort(axis=1).T for one in orders]

        def terms(f: Values) -> list[Array]:
            gains = [
                [_explained(f[1], f[path[at], rows], f[path[at + 1], rows]) for at in places]
                for path, places in zip(paths, steps)
            ]
            return [*(means := np.mean(gains, axis=0)), means.sum(axis=0)]

        return Mixed(scores, model.at_scores(scores.reshape(-1, d)).reshape(scores.shape), terms)


def _effects(shares: Shares, model: Scattered) -> Bunch:
    # Only noise makes an effect negative. Cut off at zero, they sum to a little more than one.
    effects = shares.values / np.maximum(shares.values.sum(axis=-1, keepdims=True), 1e-300)
    low, high = np.moveaxis(shares.intervals, -1, 0)
    return Bunch(
        effects=effects,
        effects_interval=np.stack([np.minimum(low, effects), np.maximum(high, effects)], axis=-1),
        feature_names=model.names,
        output_name=model.probe.output_name,
    )


def shapley_effects(
    model: BaseEstimator,
    distributions: DistributionsLike | None = None,
    *,
    X: ArrayLike | None = None,
    output: int | str = FIRST,
    n_samples: int = 8192,
    random_state: Seed = 0,
) -> Bunch:
    """Split a model's variance fairly among its inputs, whether or not they are correlated.

    An input's effect is the share of the variance that knowing it removes, averaged over every
    order in which the inputs could become known. So what two inputs explain together is halved, and
    an input that the model ignores has an effect if it tells of one that matters. For independent
    inputs it lies between the two Sobol indices.

    Parameters
    ----------
    model : fitted regressor
        Any regressor or Pipeline.
    distributions : Joint, or list or dict of frozen scipy.stats distributions, default=None
        As in :func:`propagate`. By default the inputs are uniform, as in :func:`sobol_indices`.
    X, output, random_state
        As in :func:`sobol_indices`, whose warnings it gives too.
    n_samples : int, default=8192
        Rounded up to a power of two. The model predicts ``2 d`` times as many points.

    Returns
    -------
    found : sklearn.utils.Bunch
        ``effects`` : ndarray of shape (d,)
            They sum to 1, or are zero if the output does not vary.
        ``effects_interval`` : ndarray of shape (d, 2)
            At 95 %. It covers the sample's error, and that of a model with ``return_std``.
        ``feature_names``, ``output_name``, ``overall``
            As in :func:`sobol_indices`.

    References
    ----------
    Song, Nelson and Staum (2016), "Shapley effects for global sensitivity analysis: theory and
    computation", and Goda (2021), "A simple algorithm for global sensitivity analysis with Shapley
    effects", for the paths.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_surrogates.inspection import shapley_effects
    >>> from sklearn_surrogates.sampling import Joint
    >>> first_alone = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 1, 0])
    >>> inputs = Joint([stats.norm()] * 2, {(0, 1): 0.6})
    >>> shapley_effects(first_alone, inputs).effects.round(2)
    array([0.82, 0.18])
    """
    scattered = Scattered(model, distributions, X, whole_or_one(model, output))
    shares = variance_shares(scattered, _Paths(scattered), n_samples, random_state)
    each, overall = (_effects(part, scattered) for part in shares)
    return Bunch(**each, overall=overall) if scattered.probe.is_whole else overall
