"""Inputs that move together: their marginals, and a Gaussian copula."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, Self

import numpy as np

from sklearn_surrogates._probability import copula, empirical, quantiles
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.checks import check_count, generator
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array, Seed


def default_names(d: int) -> list[str]:
    return [f"x{j}" for j in range(d)]


def _from_pairs(correlation: Mapping[Any, Any], names: list[Any]) -> Array:
    index = {j: j for j in range(len(names))} | {name: j for j, name in enumerate(names)}
    matrix = np.where(np.eye(len(names)), 1, np.nan)
    for pair, value in correlation.items():
        if not (isinstance(pair, tuple) and len(pair) == 2 and set(pair) <= index.keys()):
            raise ValueError(
                f"Each key of correlation must be a pair out of {names}; got {pair!r}."
            )
        if not (isinstance(value, Real) and np.isfinite(float(value))):
            raise ValueError(f"The correlation of {pair} must be a number; got {value!r}.")
        i, j = index[pair[0]], index[pair[1]]
        if not np.isnan(matrix[i, j]) and matrix[i, j] != value:
            raise ValueError(
                f"The correlation of {pair} is {matrix[i, j]:g} already, so it cannot be {value}. "
                "Give each pair of two different inputs once."
            )
        matrix[i, j] = matrix[j, i] = value
    return np.nan_to_num(matrix)


def _from_matrix(correlation: Any, names: list[Any]) -> Array:
    try:
        matrix = tables.numbers(correlation)
    except (TypeError, ValueError):
        matrix = np.empty(0)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(
            f"correlation must be a matrix with a row and a column for each of {names}, or a dict "
            f"such as {{{(names[0], names[-1])}: 0.6}}; got {correlation!r}."
        )
    columns = tables.names_in(correlation)
    if columns and names != default_names(len(names)):
        rows = list(correlation.index) if hasattr(correlation, "iloc") else columns
        rows = rows if set(rows) == set(columns) else columns
        if order := tables.positions(names, columns, "correlation"):
            matrix = matrix[np.ix_([rows.index(name) for name in names], order)]
    for j in np.flatnonzero(~(np.abs(matrix.diagonal() - 1) <= copula.SLACK)):
        raise ValueError(
            f"The diagonal of correlation must be 1, but is {matrix[j, j]:g} for {names[j]}. "
            "Divide a covariance by both standard deviations."
        )
    for i, j in np.argwhere(~(np.abs(matrix - matrix.T) <= copula.SLACK)):
        raise ValueError(
            f"correlation must be symmetric and finite, but has {matrix[i, j]:g} and "
            f"{matrix[j, i]:g} for {names[i]} and {names[j]}."
        )
    pairs: Any = np.triu_indices(len(names), 1)
    return copula.symmetric(len(names), pairs, matrix[pairs])


def _curves(marginals: dict[Any, Any], matrix: Array) -> tuple[Any, copula.PearsonCurves]:
    """The pairs that are correlated in `matrix`, and their curves."""
    pairs: Any = np.nonzero(np.triu(matrix, 1))
    values = np.tile(copula.SCORES[:, None], len(matrix))
    for j in np.union1d(*pairs):
        name, distribution = list(marginals.items())[j]
        values[:, j] = quantiles.at_scores(distribution, copula.SCORES)
        is_finite = np.isfinite(values[:, j]).all() and np.isfinite(
            quantiles.variance(distribution)
        )
        if not is_finite or not np.ptp(values[:, j]):
            cause = "does not vary" if is_finite else "has no finite variance"
            remedy = "Leave its pairs out" if is_finite else "Truncate it, or take a lighter tail"
            raise ValueError(f"{name} {cause}, so it can have no correlation. {remedy}.")
    return pairs, copula.PearsonCurves(values, pairs)


def _of_the_scores(marginals: dict[Any, Any], pearson: Array) -> Array:
    """The correlation of the normal scores that gives the inputs this one, or else an error."""
    names = list(marginals)
    pairs, curves = _curves(marginals, pearson)
    for i, j, low, high in zip(*pairs, curves.lowest, curves.highest):
        if not low - copula.SLACK <= pearson[i, j] <= high + copula.SLACK:
            raise ValueError(
                f"The correlation of {names[i]} and {names[j]} cannot be {pearson[i, j]:g}: with "
                f"their distributions it lies between {low:.4g} and {high:.4g}."
            )
    if culprits := copula.contradiction(pearson, names):
        raise ValueError(
            f"The correlations among {culprits} contradict each other: their matrix is not "
            "positive semidefinite. A pair that is left out counts as 0, so give them all."
        )
    matrix = copula.symmetric(len(names), pairs, curves.solve(pearson[pairs]))
    if culprits := copula.contradiction(matrix, names):
        raise ValueError(
            f"No Gaussian copula gives {culprits} these correlations together: with their "
            "distributions, the matrix of the normal scores is not positive semidefinite. Weaken "
            "them, or give the pairs that were left at 0."
        )
    return matrix


class Joint(Versioned):
    """Inputs that move together: a distribution for each, joined by a Gaussian copula.

    It goes wherever ``distributions`` does. Its inputs are matched to a model's or a study's by
    name, or in order if either side has no names.

    Parameters
    ----------
    distributions : dict or list of frozen scipy.stats distributions
        The marginal of each of the d inputs.
    correlation : dict, array-like of shape (d, d) or None, default=None
        Pearson's, of the inputs themselves: ``{(name, name): value}``, in which a pair that is left
        out is independent, or a matrix. One that these marginals cannot have is refused.

    Attributes
    ----------
    names : list of str
        The inputs, in order; ``x0``, ``x1``, ... if they came without names.
    marginals : dict
        The distribution of each by itself, by name.
    correlation : ndarray of shape (d, d)
        Pearson's, of the inputs. It is read-only.

    References
    ----------
    Liu and Der Kiureghian, "Multivariate distribution models with prescribed marginals and
    covariances" (1986), for Nataf's model.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> from sklearn_surrogates.sampling import Joint
    >>> loads = {"force": stats.gumbel_r(100, 8), "moment": stats.lognorm(0.5, scale=20)}
    >>> X = Joint(loads, correlation={("force", "moment"): 0.6}).rvs(100_000, random_state=0)
    >>> print(np.corrcoef(X.T)[0, 1].round(2))
    0.6
    """

    def __init__(
        self, distributions: Mapping[Any, Any] | Sequence[Any], correlation: Any = None
    ) -> None:
        quantiles.check_collection(distributions)
        if not isinstance(distributions, Mapping):
            distributions = dict(zip(default_names(len(distributions)), distributions))
        self._marginals = dict(distributions)
        for name, distribution in self._marginals.items():
            quantiles.check_distribution(name, distribution)
        correlation = {} if correlation is None else correlation
        read = _from_pairs if isinstance(correlation, Mapping) else _from_matrix
        self._pearson = read(correlation, self.names)
        self._root = copula.square_root(_of_the_scores(self._marginals, self._pearson))
        self._n_rows: int | None = None  # of the table that it was fitted to

    @classmethod
    def from_samples(cls, samples: Any) -> Self:
        """The joint distribution of a table, such as measurements or a calibration's ``samples``.

        Each marginal follows its column's quantiles, and goes on beyond the extremes as a normal
        tail would; a column of one sign keeps it. A column of a few whole numbers stays discrete.
        The copula comes from the ranks. It warns of a curved dependence, which it cannot follow.

        Parameters
        ----------
        samples : DataFrame, dict of columns or array-like of shape (n, d)
            At least five rows of numbers.

        Returns
        -------
        joint : Joint
            With the names of the columns.
        """
        X, names = empirical.read_samples(samples)
        names = names or default_names(X.shape[1])
        joint = cls(dict(zip(names, map(empirical.fitted_marginal, X.T))))
        matrix, varied = np.eye(len(names)), np.flatnonzero(np.ptp(X, axis=0))
        if len(varied) > 1:
            fitted = empirical.fitted_copula(X[:, varied], [names[j] for j in varied])
            matrix[np.ix_(varied, varied)] = fitted
        return joint._with_copula(copula.square_root(matrix), len(X))

    def _with_copula(self, root: Array, n_rows: int | None) -> Self:
        self._root, self._n_rows = root, n_rows
        pairs, curves = _curves(self._marginals, matrix := root.T @ root)
        self._pearson = copula.symmetric(len(root), pairs, curves.at(matrix[pairs]))
        return self

    @property
    def names(self) -> list[Any]:
        """The inputs, in order."""
        return list(self._marginals)

    @property
    def marginals(self) -> dict[Any, Any]:
        """The distribution of each input by itself, without the correlation."""
        return dict(self._marginals)

    @property
    def correlation(self) -> Array:
        """Pearson's correlation of the inputs, of shape (d, d)."""
        view = self._pearson.view()
        view.flags.writeable = False
        return view

    def rvs(self, n: int, random_state: Seed = None) -> Array:
        """Draw the inputs at random.

        Parameters
        ----------
        n : int
            Number of rows.
        random_state : int, Generator, RandomState or None, default=None
            Seed of the draws.

        Returns
        -------
        X : ndarray of shape (n, d)
            With the columns in the order of ``names``.
        """
        check_count("n", n)
        d = len(self._marginals)
        check_memory(f"{n} samples of {d} inputs", int(n) * d, "Ask for fewer.")
        scores = generator(random_state).standard_normal((n, d)) @ self._root
        return np.column_stack([*map(quantiles.at_scores, self._marginals.values(), scores.T)])

    def __repr__(self) -> str:
        names, pairs = self.names, np.argwhere(np.triu(self._pearson, 1))
        strongest = sorted(pairs.tolist(), key=lambda pair: -abs(self._pearson[*pair]))[:3]
        parts = [f"; {names[i]} with {names[j]} {self._pearson[i, j]:.3g}" for i, j in strongest]
        return (
            f"<Joint of {', '.join(map(str, names))}{''.join(parts)}{'; ...' * (len(pairs) > 3)}>"
        )
