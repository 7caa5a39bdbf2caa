"""The active subspace as a transformer."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin, clone
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._gp.linalg import active_directions, n_active
from sklearn_surrogates._utils.checks import (
    check_count,
    check_number,
    unchanged_on_error,
    validate_data,
)
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.tables import numbers, unmasked
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.data import TrainingData

# The eigenvectors of a larger matrix take minutes.
_MOST_INPUTS = 5000


@dataclass(eq=False, repr=False)
class ActiveSubspace(Versioned, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Project the inputs onto the directions along which the output changes most.

    The directions are the leading eigenvectors of the mean of ``g g'`` over the training rows,
    with g the gradient by the inputs scaled to their ranges. It takes up to 5000 inputs.

    Parameters
    ----------
    n_components : int, default=None
        Directions to keep. By default those above ``threshold``, and at least one.
    threshold : float, default=0.01
        The least eigenvalue to keep, as a share of their sum.
    surrogate : regressor, default=None
        Supplies the gradients that :meth:`fit` is not given; by default :class:`Kriging`.
    scale : bool, default=True
        Whether to scale each input to its range. Turn it off if all inputs share one unit and the
        directions should be orthonormal in it.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the default Kriging.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, d)
        Orthonormal directions, in the scaled inputs ``(X - mean_) / scale_``.
    eigenvalues_ : ndarray of shape (d,)
        All eigenvalues, largest first, summing to one.
    n_components_ : int
        The number of directions kept.
    mean_, scale_ : ndarray of shape (d,)
        The centre and the scale of each input.

    References
    ----------
    Ghoreishi, Friedman and Allaire (2019), doi:10.1115/1.4043202, section 3.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import ActiveSubspace
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(30, [(0, 1)] * 3, random_state=0)
    >>> subspace = ActiveSubspace().fit(X, np.exp(0.6 * X[:, 0] + 0.8 * X[:, 1]))
    >>> subspace.components_.round(2) + 0
    array([[0.6, 0.8, 0. ]])
    """

    __metadata_request__fit = {"gradients": True}

    n_components: int | None = None
    _: KW_ONLY
    threshold: float = 0.01
    surrogate: BaseEstimator | None = None
    scale: bool = True
    random_state: Seed = None

    def fit(
        self, X: ArrayLike, y: ArrayLike | None = None, gradients: ArrayLike | None = None
    ) -> Self:
        """Find the subspace.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units.
        y : array-like of shape (n,) or (n, m), default=None
            Outputs. Not needed if every gradient is given.
        gradients : array-like of shape (n, d) or (n, m, d), default=None
            In the units of X; NaN where not observed.

        Returns
        -------
        self : object
            The fitted transformer.
        """
        check_count("n_components", self.n_components, least=1, also=[None])
        check_number("threshold", self.threshold, most=1)
        X, y = unmasked(X), unmasked(y)
        with unchanged_on_error(self):
            if y is None and gradients is not None:
                points = validate_data(self, X, dtype=float)
                n_outputs = np.shape(gradients)[1] if np.ndim(gradients) == 3 else 1
                outputs = np.zeros((len(points), n_outputs))
            else:
                points, outputs = validate_data(self, X, y, dtype=float, multi_output=True)
            names = getattr(self, "feature_names_in_", None)
            data = TrainingData.checked(points, numbers(outputs), names, None, gradients=gradients)
            d = data.X.shape[1]
            check_size("inputs for ActiveSubspace", d, _MOST_INPUTS, "Reduce them by PCA first.")
            if (self.n_components or 1) > d:
                raise ValueError(
                    f"n_components={self.n_components} is more than n_features={d}. Lower it."
                )
            self.mean_ = data.X.mean(axis=0)
            self.scale_ = members.spans_of(data.X) if self.scale else np.ones(d)
            slopes = self._gradients(data, y is not None) * self.scale_
            # Each output counts equally, whatever its units.
            slopes /= np.linalg.norm(slopes, axis=(0, 2), keepdims=True) + 1e-300
            self.eigenvalues_, directions = active_directions(slopes.reshape(-1, d))
            self.n_components_ = self.n_components or n_active(self.eigenvalues_, self.threshold)
            self.components_ = directions[: self.n_components_]
            self._n_features_out = self.n_components_
        return self

    def _gradients(self, data: TrainingData, has_y: bool) -> Array:
        (n, d), m = data.X.shape, data.y.shape[1]
        given = np.full((n, m, d), np.nan) if data.gradients is None else data.gradients
        if not np.isnan(given).any():
            return given
        if not has_y:
            raise ValueError("gradients has NaN, and there is no y to model them from. Pass y.")
        default = Kriging(random_state=self.random_state)
        surrogate = default if self.surrogate is None else self.surrogate
        models = [members.fitted(clone(surrogate), data.X, y) for y in data.y.T]
        modelled = [members.gradient(model, data.X, members.spans_of(data.X)) for model in models]
        return np.where(np.isnan(given), np.stack(modelled, axis=1), given)

    def transform(self, X: ArrayLike) -> Array:
        """The active coordinates, of shape ``(k, n_components_)``, of X of shape (k, d)."""
        check_is_fitted(self)
        X = validate_data(self, unmasked(X), reset=False, dtype=float)
        return (X - self.mean_) / self.scale_ @ self.components_.T

    def inverse_transform(self, X: ArrayLike) -> Array:
        """The points nearest the centre, of shape (k, d), with active coordinates X."""
        check_is_fitted(self)
        return self.mean_ + check_array(unmasked(X), dtype=float) @ self.components_ * self.scale_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
