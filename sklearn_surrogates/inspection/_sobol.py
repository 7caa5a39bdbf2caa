"""Which inputs matter to a fitted surrogate, if they are independent."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from numbers import Integral
from typing import Any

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

# A correlation that was fitted to n rows counts as none within this many standard errors, unless
# it is above this, which would move a share by a tenth or more.
_BY_CHANCE, _MOST_IGNORED = 3.5, 0.2


def grouped(names: list[Any], groups: Mapping[Any, Sequence[Any]] | None) -> dict[Any, list[int]]:
    """The columns of each group and of each other input, in the order of their first columns."""
    if not isinstance(groups, Mapping | None):
        raise ValueError(f"groups must be a dict such as {{'load': {names[:2]}}}; got {groups!r}.")
    owners: dict[int, Any] = {}
    for group, inputs in (groups or {}).items():
        if isinstance(inputs, str) or not isinstance(inputs, Iterable) or not len(inputs):
            raise ValueError(f"The group {group!r} must be a list of inputs; got {inputs!r}.")
        for name in inputs:
            is_index = isinstance(name, Integral) and 0 <= int(name) < len(names)
            if not (name in names or is_index):
                raise ValueError(f"The group {group!r} has {name!r}, which is not one of {names}.")
            j = names.index(name) if name in names else int(name)
            if owners.setdefault(j, group) != group:
                raise ValueError(f"{names[j]} is in both {owners[j]!r} and {group!r}. Pick one.")
    found: dict[Any, list[int]] = {}
    for j, name in enumerate(names):
        if j not in owners and name in (groups or {}):
            raise ValueError(f"The group {name!r} has the name of an input outside it. Rename it.")
        found.setdefault(owners.get(j, name), []).append(j)
    return found


def dependent_pair(model: Scattered, columns: Iterable[list[int]]) -> tuple[Any, Any] | None:
    """The two inputs of different groups that are correlated most, if any are."""
    between = np.abs(model.correlation)
    for members in columns:
        between[np.ix_(members, members)] = 0
    n_rows = model.marginals and model.marginals.n_rows
    ignored = min(_BY_CHANCE / np.sqrt(n_rows), _MOST_IGNORED) if n_rows else 1e-9
    i, j = divmod(int(between.argmax()), model.d)
    return (model.names[i], model.names[j]) if between[i, j] > ignored else None


class _PickAndFreeze:
    """Saltelli's design: draws A and B, and each with one group's inputs from the other."""

    def __init__(self, model: Scattered, columns: list[list[int]], second_order: bool) -> None:
        self.model, self.k = model, len(columns)
        self.pairs = list(combinations(range(self.k), 2)) if second_order else []
        own = np.array([np.isin(range(model.d), members) for members in columns])
        ends = np.repeat([[False], [True]], model.d, axis=1)
        self.from_b = np.vstack([ends, own, *[~own] * bool(self.pairs)])[:, None]
        self.width, self.n_points = 2 * model.d, len(self.from_b)
        self.n_shares = 2 * self.k + len(self.pairs)

    def _terms(self, f: Values) -> list[Array]:
        A, B, k = f[0], f[1], self.k
        in_a = [f[2 + i] - A for i in range(k)]
        in_b = [f[2 + k + i] - B for i in range(k * bool(self.pairs))]
        return [
            *[B @ change for change in in_a],
            *[change @ change / 2 for change in in_a],
            # Of the four covariances in each product, only the pair's own interaction is left.
            *[(in_a[i] @ in_b[j] + in_a[j] @ in_b[i]) / 2 for i, j in self.pairs],
            (A @ A + B @ B) / 2,
        ]

    def mixed(self, Z: Array) -> Mixed:
        a, b = map(self.model.scores, np.split(Z, 2, axis=1))
        X = np.where(self.from_b, self.model.at_scores(b), self.model.at_scores(a))
        return Mixed(np.where(self.from_b, b, a), X, self._terms)


def _indices(shares: Shares, names: list[Any], second_order: bool) -> Bunch:
    (values, ends), k = shares, len(names)
    found = Bunch(
        first_order=values[..., :k],
        total_order=values[..., k : 2 * k],
        first_order_interval=ends[..., :k, :],
        total_order_interval=ends[..., k : 2 * k, :],
        feature_names=names,
    )
    if second_order:
        (i, j), shape = np.triu_indices(k, 1), (*values.shape[:-1], k, k)
        pairs, intervals = np.zeros(shape), np.zeros((*shape, 2))
        pairs[..., i, j] = pairs[..., j, i] = values[..., 2 * k :]
        intervals[..., i, j, :] = intervals[..., j, i, :] = ends[..., 2 * k :, :]
        found.update(second_order=pairs, second_order_interval=intervals)
    return found


def sobol_indices(
    model: BaseEstimator,
    X: ArrayLike | None = None,
    *,
    output: int | str = FIRST,
    n_samples: int = 4096,
    random_state: Seed = 0,
    distributions: DistributionsLike | None = None,
    groups: Mapping[Any, Sequence[Any]] | None = None,
    second_order: bool = False,
) -> Bunch:
    """The share of a model's variance that each input explains, with a 95 % interval.

    Without ``distributions`` the inputs are uniform over their range, their categories or their
    whole numbers, and a study's variable with ``log=True`` in its logarithm. Inputs that are
    correlated must be in one group; :func:`shapley_effects` can tell them apart. It warns if the
    inputs reach well outside the data, and if the output's tail is too heavy for the sample.

    Parameters
    ----------
    model : fitted regressor
        Any regressor or Pipeline.
    X : array-like of shape (n, d), default=None
        Gives the ranges and the names. By default the training inputs of one of our models.
    output : int or str, default=0
        Which of several outputs, as in :func:`propagate`; or "all", for each of the m.
    n_samples : int, default=4096
        Rounded up to a power of two. The model predicts ``d + 2`` times as many points, or
        ``2 d + 2`` with ``second_order``.
    random_state : int, Generator, RandomState or None, default=0
        Seed of the sample.
    distributions : list or dict of frozen scipy.stats distributions, or Joint, default=None
        As in :func:`propagate`. X is then not needed.
    groups : dict, default=None
        Lists of inputs, by name or index, that count as one. Each stands in the place of its first
        member, and d counts it once. Other inputs stay single.
    second_order : bool, default=False
        Whether to find the share of each pair too.

    Returns
    -------
    indices : sklearn.utils.Bunch
        ``first_order``, ``total_order`` : ndarray of shape (d,)
            Without and with interactions. They are zero if the output does not vary.
        ``second_order`` : ndarray of shape (d, d)
            What a pair explains beyond its two first orders. It is symmetric, with a zero diagonal.
        ``first_order_interval``, ``total_order_interval``, ``second_order_interval``
            With a last axis for both ends. They cover the sample's error, and that of a model with
            ``return_std``.
        ``feature_names``, ``output_name``
            Of the d inputs or groups, and of the output.
        ``overall`` : Bunch
            Only with ``output="all"``, which gives each array a first axis of m. It has the same
            entries for all outputs together, weighted by their variance.

    References
    ----------
    Saltelli (2002), "Making best use of model evaluations to compute sensitivity indices", for the
    design, and Jansen (1999), "Analysis of variance designs for model output", for the total order.

    Examples
    --------
    >>> from sklearn_surrogates import Kriging
    >>> from sklearn_surrogates.inspection import sobol_indices
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(20, [(0, 1)] * 2, random_state=0)
    >>> sobol_indices(Kriging().fit(X, X[:, 0] + 2 * X[:, 1])).total_order.round(2)
    array([0.2, 0.8])
    """
    scattered = Scattered(model, distributions, X, whole_or_one(model, output))
    columns = grouped(scattered.names, groups)
    if pair := dependent_pair(scattered, columns.values()):
        raise ValueError(
            f"{pair[0]} and {pair[1]} are correlated, and Sobol indices need independent inputs. "
            f"Put them in one group, as with groups={{'both': {list(pair)}}}, or use "
            "shapley_effects for the Shapley effect of each."
        )
    design = _PickAndFreeze(scattered, list(columns.values()), second_order)
    shares = variance_shares(scattered, design, n_samples, random_state)
    each, overall = (_indices(part, list(columns), second_order) for part in shares)
    overall.output_name = each.output_name = scattered.probe.output_name
    return Bunch(**each, overall=overall) if scattered.probe.is_whole else overall
