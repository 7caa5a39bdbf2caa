"""A weighted ensemble of surrogates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import nnls
from sklearn.base import BaseEstimator, clone

from sklearn_surrogates._gp import Z_95, Observations, normal_interval, top_level
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._polynomial import PolynomialRegressor
from sklearn_surrogates.models._rbf import RBFRegressor
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.holdout.base import HeldOutSurrogate
from sklearn_surrogates.models._shared.holdout.clusters import group_labels, site_labels
from sklearn_surrogates.models._shared.scaling import UnitScaler

# One of our own models on many rows is slow to refit, so it gets fewer folds.
_FEW_FOLDS, _MANY_ROWS = 3, 300
# With fewer groups for each site than this, the rows are clustered, and leaving out single rows
# understates a member's error.
_CLUSTERED = 0.75


def _convex_weights(residuals: Array) -> Array:
    """Weights >= 0 that sum to one and give the least residual."""
    sizes = np.linalg.norm(residuals, axis=0) + 1e-150
    # The solution is a multiple of the constrained one, and the ridge splits ties evenly.
    A = np.vstack([residuals / sizes, 1e-3 * np.eye(len(sizes)), sizes.min() / sizes])
    weights = nnls(A, np.eye(len(A))[-1])[0] / sizes
    return weights / weights.sum()


def _per_sample(data: Observations) -> dict[str, Array | None]:
    return {
        "noise_variance": data.noise,
        "gradients": data.gradients,
        "hessians": data.hessians,
        "fidelity": data.fidelity,
    }


def _held_out(model: BaseEstimator, data: Observations, top: Array) -> tuple[Array, Array]:
    """Mean and std at the rows `top`, each predicted without its cluster."""
    U = UnitScaler(data.U[top]).transform(data.U[top])
    groups, own = group_labels(U, sites := site_labels(U)), hasattr(model, "leave_one_out")
    is_unbiased = isinstance(model, HeldOutSurrogate) or groups.max() > _CLUSTERED * sites.max()
    if (own and is_unbiased) or not groups.any():
        return members.held_out(model, data.U, data.y, **_per_sample(data))
    folds = groups % (_FEW_FOLDS if own and len(top) > _MANY_ROWS else members.FOLDS)
    return members.cross_validated(model, data.U, data.y, folds, **_per_sample(data))


@stored("mixture")
class _Mixture:
    def __init__(self, estimators: Sequence[BaseEstimator], data: Observations) -> None:
        top = np.flatnonzero(top_level(data.fidelity, len(data)))
        self.spans, given = members.spans_of(data.U), _per_sample(data)
        self.models = [members.fitted(clone(e), data.U, data.y, **given) for e in estimators]
        held_out, y = [_held_out(model, data, top) for model in self.models], data.y[top]
        self.weights = _convex_weights(np.column_stack([y - mean for mean, _ in held_out]))
        self.used = [model for w, model in zip(self.weights, self.models) if w > 0]
        self.widening = 1.0
        mean, std = self._mixed([pair for pair, w in zip(held_out, self.weights) if w > 0])
        scores = np.divide(np.abs(y - mean), std, out=np.zeros(len(y)), where=std > 0)
        self.widening = max(1.0, float(np.quantile(scores, 0.95)) / Z_95)
        self.held_out = mean, self.widening * std

    def _weighted(self, parts: ArrayLike) -> Array:
        return np.einsum("k,k...->...", self.weights[self.weights > 0], np.array(parts))

    def _mixed(self, moments: Sequence[tuple[Array, Array]]) -> tuple[Array, Array]:
        means, stds = np.swapaxes(moments, 0, 1)
        mean = self._weighted(means)
        return mean, self.widening * np.hypot(*map(self._weighted, (stds, np.abs(means - mean))))

    def mean(self, X: Array) -> Array:
        return self._weighted([np.ravel(model.predict(X)) for model in self.used])

    def mean_and_std(self, X: Array) -> tuple[Array, Array]:
        return self._mixed([members.mean_and_std(model, X) for model in self.used])

    def interval(self, X: Array, confidence: float) -> tuple[Array, Array]:
        """Each side combines the members' widths on that side as `_mixed` combines their std."""
        means = np.array([np.ravel(model.predict(X)) for model in self.used])
        ends = [members.interval(model, X, confidence).reshape(2, -1) for model in self.used]
        mean, widths = self._weighted(means), np.abs(ends - means[:, None])
        disagreement = normal_interval(0.0, self._weighted(np.abs(means - mean)), confidence)[1]
        below, above = self.widening * np.hypot(self._weighted(widths), disagreement)
        return mean - below, mean + above

    def gradient(self, X: Array) -> Array:
        return self._weighted([members.gradient(model, X, self.spans) for model in self.used])

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.held_out


@dataclass(eq=False, repr=False)
class SurrogateEnsemble(Surrogate):
    """A weighted mean of surrogates, with the weights that cross-validate best.

    Our models give their leave-one-out predictions, and others are cross-validated in ten folds.
    ``std`` combines the weighted mean of the members' std, which is exact if their errors move
    together, with their weighted disagreement. It is widened if it covers under 95 % of the
    held-out residuals. If many rows lie in tight clusters, a member that cannot leave a cluster
    out whole, such as Kriging, is refitted in folds too.

    The limits are those of the members: by default the 5000 distinct rows and 500 outputs of
    :class:`RBFRegressor`, which are checked before any member is fitted.

    Parameters
    ----------
    estimators : list of regressors or of (name, regressor) pairs, default=None
        Each needs ``predict(return_std=True)``. By default :class:`Kriging`,
        :class:`RBFRegressor` and :class:`PolynomialRegressor`.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the default Kriging.

    Attributes
    ----------
    estimators_ : list of regressors, or list of m lists
        The fitted members.
    weights_ : ndarray of shape (n_estimators,) or (m, n_estimators)
        Not negative, and summing to one.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.1.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import PolynomialRegressor, RBFRegressor, SurrogateEnsemble
    >>> X = np.linspace(0, 6, 12)[:, None]
    >>> model = SurrogateEnsemble([RBFRegressor(), PolynomialRegressor(1)]).fit(X, np.sin(X[:, 0]))
    >>> model.weights_.round(2)
    array([1., 0.])
    """

    __metadata_request__fit = dict.fromkeys(
        ["noise_variance", "gradients", "hessians", "fidelity"], True
    )

    estimators: Sequence[BaseEstimator | tuple[str, BaseEstimator]] | None = None
    _: KW_ONLY
    random_state: Seed = None

    def _members(self) -> list[BaseEstimator]:
        if self.estimators is None:
            return [
                Kriging(outliers=False, random_state=self.random_state),
                RBFRegressor(),
                PolynomialRegressor(),
            ]
        return [entry[1] if isinstance(entry, tuple) else entry for entry in self.estimators]

    def _check_params(self) -> None:
        if not isinstance(self.estimators, list | tuple | None) or not self._members():
            raise ValueError(f"estimators must be a list of regressors; got {self.estimators!r}.")
        for member in self._members():
            members.check_gives_std("Each of estimators", member)

    def _make_scaler(self, X: Array) -> UnitScaler:
        return UnitScaler.identity(X.shape[1])

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike | None = None,
        gradients: ArrayLike | None = None,
        hessians: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> Self:
        """Fit the members and weigh them.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units.
        y : array-like of shape (n,) or (n, m)
            Outputs, each with members and weights of its own.
        noise_variance, gradients, hessians, fidelity : array-like, default=None
            Passed to the members that take them. A member that takes no ``fidelity`` sees only the
            highest, and :meth:`leave_one_out` covers only those rows.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(
            X,
            y,
            noise_variance=noise_variance,
            gradients=gradients,
            hessians=hessians,
            fidelity=fidelity,
        )

    def _fit_data(self, data: TrainingData) -> None:
        # A later member must not refuse after an earlier one has spent its time.
        for member in self._members():
            if isinstance(member, HeldOutSurrogate):
                member._check_params()
                member._check_table(data.X[data.top], data.y.shape[1])
        super()._fit_data(data)

    def _fit_output(self, data: Observations, index: int) -> _Mixture:
        return _Mixture(list(map(self._member, self._members())), data)

    def _publish(self) -> None:
        self.estimators_ = self._each([output.models for output in self._outputs])
        self.weights_ = self._each([output.weights for output in self._outputs])
