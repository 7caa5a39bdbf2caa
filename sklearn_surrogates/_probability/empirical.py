"""Marginals and a Gaussian copula, fitted to a table of samples."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

from sklearn_surrogates._probability.copula import SCORES, PearsonCurves, symmetric
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array

# Fewer rows say nothing of a tail or a correlation.
_LEAST_ROWS = 5
# A column of whole numbers is discrete if it has at most so many, each this often on average.
_MOST_LEVELS, _LEAST_REPEATS = 20, 3
# The scores at which a fitted distribution has its knots. Beyond them, 1 - p has no digits left.
_KNOTS = np.linspace(-7.5, 7.5, 751)
# Equal values become a bin of this width, in units of the column's deviation.
_THINNEST = 1e-9
# A pair is called curved if a parabola explains this share of what a line leaves of it, and this
# many times what it would by chance.
_CURVED_SHARE, _CURVED_BY_CHANCE = 0.3, 25


def read_samples(table: Any) -> tuple[Array, list[Any] | None]:
    """The numbers (n, d), and the columns' names if they have any."""
    if isinstance(table, list | tuple) and table and isinstance(table[0], Mapping):
        table = tables.as_table(table, None)
    names = tables.names_in(table) if tables.is_frame(table) or isinstance(table, Mapping) else None
    try:
        columns = table if names is None else [tables.entry(table, name) for name in names]
        X = (
            tables.numbers(columns)
            if names is None
            else np.array([*map(tables.numbers, columns)]).T
        )
    except (TypeError, ValueError) as error:
        raise ValueError(
            "samples must be a table of numbers, with a column for each input; give a category as "
            f"the index of its choice. Reading it failed with: {error}"
        ) from None
    if X.ndim != 2 or len(X) < _LEAST_ROWS or not X.size:
        raise ValueError(
            f"samples must have a column for each input, and at least {_LEAST_ROWS} rows; got the "
            f"shape {X.shape}."
        )
    for j in np.flatnonzero(~np.isfinite(X).all(axis=0)):
        raise ValueError(
            f"Column {names[j] if names else j} of samples has a missing or infinite value. Drop "
            "its row."
        )
    return X, names


def _rank_scores(ranks: Array) -> Array:
    return ndtri((ranks - 0.5) / len(ranks))


def _upper_tail(x: Array, z: Array, beyond: Array) -> Array:
    """The sorted x, continued to the scores `beyond` at the slope that its largest values have.

    Values that are all negative are continued in their logarithm, and so keep their sign.
    """
    count = min(max(int(2 * np.sqrt(len(x))), _LEAST_ROWS), len(x))
    t = -np.log(-x[-count:]) if x[-1] < 0 else x[-count:]
    slope = max(np.polyfit(z[-count:], t - t[-1], 1)[0], 0)
    step = slope * (beyond - z[-1])
    return x[-1] * np.exp(-step) if x[-1] < 0 else x[-1] + step * (x[-1] != 0)


def fitted_marginal(column: Array) -> Any:
    """A frozen distribution with the column's own quantiles, and tails that go on beyond them."""
    levels, counts = np.unique(column, return_counts=True)
    is_few = len(levels) <= max(min(_MOST_LEVELS, len(column) / _LEAST_REPEATS), 2)
    if len(levels) == 1 or (is_few and (levels == levels.round()).all()):
        return stats.rv_discrete(values=(levels, counts / len(column)))()
    x, z = np.sort(column), _rank_scores(np.arange(1, len(column) + 1))
    edges, outer = np.interp(_KNOTS, z, x), _KNOTS[_KNOTS > z[-1]]
    edges[-len(outer) :] = _upper_tail(x, z, outer)
    edges[: len(outer)] = -_upper_tail(-x[::-1], z, outer)[::-1]
    widths = np.maximum(np.diff(edges) / x.std(), _THINNEST)
    histogram = np.diff(ndtr(_KNOTS)), np.r_[0, widths.cumsum()]
    return stats.rv_histogram(histogram, density=False)(loc=edges[0], scale=x.std())


def _warn_if_curved(Z: Array, names: Sequence[Any]) -> None:
    shares = np.zeros((Z.shape[1],) * 2)
    for i, z in enumerate(Z.T):
        if len(np.unique(z)) > 2:
            basis = np.linalg.qr(np.vander(z, 3, increasing=True))[0]
            left = ((Z - basis[:, :2] @ (basis[:, :2].T @ Z)) ** 2).sum(axis=0)
            shares[i] = (basis[:, 2] @ Z) ** 2 / (left + 1e-9 * len(Z))
    if shares.max() > max(_CURVED_SHARE, _CURVED_BY_CHANCE / len(Z)):
        i, j = divmod(int(shares.argmax()), len(shares))
        warnings.warn(
            f"In the samples, {names[j]} depends on {names[i]} along a curve that a correlation "
            "cannot describe, so the Joint will draw pairs unlike any of them. Use inputs in which "
            "the dependence is monotonic, or predict at the samples themselves.",
            UserWarning,
            stacklevel=4,
        )


def fitted_copula(X: Array, names: Sequence[Any]) -> Array:
    """The scores' correlation, from the ranks of columns that vary. Ties do not weaken it."""
    Z = _rank_scores(stats.rankdata(X, axis=0))
    _warn_if_curved(Z, names)
    steps = np.sort(Z, axis=0)[np.minimum(ndtr(SCORES) * len(Z), len(Z) - 1).astype(int)]
    is_tied = np.array([len(np.unique(z)) < len(z) for z in Z.T])
    pairs: Any = np.triu_indices(X.shape[1], 1)
    curves = PearsonCurves(np.where(is_tied, steps, SCORES[:, None]), pairs)
    return symmetric(X.shape[1], pairs, curves.solve(np.corrcoef(Z.T)[pairs]))
