"""Blind Kriging."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import FittedGP, Polynomial, Term, trend_selection
from sklearn_surrogates._utils.checks import check_count
from sklearn_surrogates._utils.typing import Seed
from sklearn_surrogates.models._shared.base import term_name
from sklearn_surrogates.models._shared.kriging import KrigingBase


@dataclass(eq=False, repr=False)
class BlindKriging(KrigingBase):
    """Kriging whose trend terms are chosen from the data.

    The candidates are the linear and quadratic contrast of each input, and the products of those
    of two inputs. Bayesian forward selection adds the one with the largest posterior mean, and
    stops where the leave-one-out error is least. The hyperparameters are estimated before and
    after, and the selection is repeated once with the new ones.
    ``std`` is that of universal Kriging with the chosen terms.

    Parameters
    ----------
    correlation, noise, length_scale, estimation, optimizer, n_restarts, uncertainty
        As in :class:`Kriging`.
    max_terms : int, default=None
        The most terms beside the constant. There are never more than 40, or half the rows.
    input_warp, output_warp : default=None
        As in :class:`Kriging`, but off by default, so that the terms describe y itself.
    categorical_features, memory_limit, warm_start, n_jobs, random_state
        As in :class:`Kriging`.

    Attributes
    ----------
    trend_terms_ : list of str, or list of m lists
        ``"1"``, then the terms in the order chosen, by feature name. ``"a^2 b"`` is the quadratic
        contrast of ``a`` times the linear one of ``b``.
    length_scale_, length_scale_std_, noise_, log_likelihood_, n_likelihood_evals_
        As in :class:`Kriging`.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.5.2.

    Examples
    --------
    >>> from sklearn_surrogates import BlindKriging
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(20, [(-1, 1)] * 3, random_state=0)
    >>> BlindKriging().fit(X, X[:, 0] * X[:, 2]).trend_terms_
    ['1', 'x0 x2']
    """

    correlation: str = "auto"
    _: KW_ONLY
    max_terms: int | None = None
    noise: str | float = "auto"
    length_scale: ArrayLike | None = None
    input_warp: str | None = None
    output_warp: str | None = None
    estimation: str = "map"
    optimizer: str | None = "auto"
    n_restarts: str | int = "auto"
    uncertainty: str = "observation"
    categorical_features: ArrayLike | None = "from_dtype"
    memory_limit: float | None = 4.0
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Seed = None

    def _check_params(self) -> None:
        super()._check_params()
        check_count("max_terms", self.max_terms, also=[None])

    def _n_terms(self, d: int) -> int:
        return 2 * d * d

    def _with_chosen_terms(
        self, first: FittedGP, refit: Callable[[Polynomial], FittedGP]
    ) -> FittedGP:
        return trend_selection.blind(first, refit, self._scaler.varying_columns(), self.max_terms)

    def _term_name(self, term: Term) -> str:
        names = np.array(self._feature_names())[self._scaler.groups]
        degrees = sorted((j % len(names), 1 + j // len(names)) for j in term)
        return term_name([names[j] for j, degree in degrees for _ in range(degree)])
