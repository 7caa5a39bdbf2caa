"""Blind Kriging."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import FittedGP, Polynomial, Term, trend_selection
from sklearn_surrogates._utils.checks import check_count
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._shared.base import term_name
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.holdout.clusters import group_labels, site_labels
from sklearn_surrogates.models._shared.kriging import KrigingBase, Resume

# Held-out predictions cost this many fits, each of which lacks only a twentieth of the rows.
_FOLDS = 20
# With fewer distinct rows, a fold leaves too few. With more, the terms are a small share of them.
_LEAST_REFIT_ROWS, _MOST_REFIT_ROWS = 4, 300


@dataclass(eq=False, repr=False)
class BlindKriging(KrigingBase):
    """Kriging whose trend terms are chosen from the data.

    The candidates are the linear and quadratic contrast of each input, and the products of those
    of two inputs. Bayesian forward selection adds the one with the largest posterior mean, and
    stops where the leave-one-out error is least. The hyperparameters are estimated before and
    after, and the selection is repeated once with the new ones.
    ``std`` is that of universal Kriging with the chosen terms. Under ``estimation="map"`` it is
    widened for their having been chosen on the same rows.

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
    >>> import numpy as np
    >>> from sklearn_surrogates import BlindKriging
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(20, [(-1, 1)] * 3, random_state=0)
    >>> y = X[:, 0] * X[:, 2] + 0.01 * np.sin(20 * X[:, 1])  # a product, and a small ripple
    >>> BlindKriging().fit(X, y).trend_terms_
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

    # Unset in a model from an earlier release, whose held-out values stay what they were.
    _refits_held_out = False

    def _check_params(self) -> None:
        super()._check_params()
        check_count("max_terms", self.max_terms, also=[None])

    def _n_terms(self, d: int) -> int:
        return 2 * d * d

    def _with_chosen_terms(
        self, first: FittedGP, refit: Callable[[Polynomial], FittedGP]
    ) -> FittedGP:
        gp = trend_selection.blind(first, refit, self._scaler.varying_columns(), self.max_terms)
        return trend_selection.widened_for_selection(gp) if self._options().widens_variance else gp

    def _fit_outputs(self, data: TrainingData, resume: Resume | None) -> None:
        super()._fit_outputs(data, resume)
        self._refits_held_out = True

    def _held_out(self, index: int) -> Array | tuple[Array, Array]:
        gp, data = self._outputs[index], self._data.scaled(self._scaler)[index]
        clusters = group_labels(data.U, site_labels(data.U))
        if not (
            self._refits_held_out and _LEAST_REFIT_ROWS <= clusters.max() + 1 <= _MOST_REFIT_ROWS
        ):
            return gp.leave_one_out()
        blank, folds, moments = copy(self), clusters % _FOLDS, np.empty((2, len(data)))
        blank._start, blank._seed = None, 0
        for held in (folds == fold for fold in np.unique(folds)):
            moments[:, held] = blank._fit_output(data[~held], index).mean_and_std(data.U[held])
        return moments

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each training row by a model whose terms were chosen without it.

        Terms that have seen a row flatter its prediction. So the whole fit is repeated without
        each of up to 20 folds, which keep near copies together. Above 300 rows the choice
        matters little, and the terms and hyperparameters are kept.

        Returns
        -------
        mean, std : ndarray of the shape of y
            The prediction and its standard deviation. In a gap of y they are those of `predict`.
        """
        return self._leave_one_out(self._held_out)

    def _quick_leave_one_out(self) -> tuple[Array, Array]:
        return super().leave_one_out()

    def _term_name(self, term: Term) -> str:
        names = np.array(self._feature_names())[self._scaler.groups]
        degrees = sorted((j % len(names), 1 + j // len(names)) for j in term)
        return term_name([names[j] for j, degree in degrees for _ in range(degree)])
