"""What the models that correct a cheap function share."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import clone

from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models import _members as members
from sklearn_surrogates.models._base import Surrogate
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._scaling import UnitScaler


class CheapFunction:
    """One output of the user's cheap function or fitted model; zero if there is none."""

    def __init__(self, source: Any, index: int, n_outputs: int, spans: Array) -> None:
        self.source, self.index, self.n_outputs, self.spans = source, index, n_outputs, spans

    def _table(self, X: Array) -> Any:
        return members.named(X, getattr(self.source, "feature_names_in_", None))

    def __call__(self, X: Array) -> Array:
        if self.source is None:
            return np.zeros(len(X))
        values = np.asarray(
            getattr(self.source, "predict", self.source)(self._table(X)), dtype=float
        )
        shapes = [(len(X),), (len(X), 1), (len(X), self.n_outputs)]
        if values.shape not in shapes or not np.isfinite(values).all():
            raise ValueError(
                f"low_fidelity must take X of shape {X.shape} to finite values of shape "
                f"{shapes[-1]}; it returned shape {values.shape} or a value that is not finite."
            )
        values = values.reshape(len(X), -1)
        return values[:, self.index if values.shape[1] > 1 else 0]

    def gradient(self, X: Array) -> Array:
        if not hasattr(self.source, "predict_gradient"):
            return members.differences(self, X, self.spans)
        gradients = self.source.predict_gradient(self._table(X)).reshape(len(X), -1, X.shape[1])
        return gradients[:, self.index if gradients.shape[1] > 1 else 0]


class CorrectedSurrogate(Surrogate):
    __metadata_request__fit = {"fidelity": True}

    def _check_params(self) -> None:
        source = self.low_fidelity
        if not (source is None or callable(source) or hasattr(source, "predict")):
            raise ValueError(f"low_fidelity must be a function or a regressor; got {source!r}.")

    def _make_scaler(self, X: Array) -> UnitScaler:
        return UnitScaler.identity(X.shape[1])

    def fit(self, X: ArrayLike, y: ArrayLike, fidelity: ArrayLike | None = None) -> Self:
        """Fit the correction to the expensive rows.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units.
        y : array-like of shape (n,) or (n, m)
            Outputs, each corrected on its own.
        fidelity : array-like of int, of shape (n,), default=None
            With two levels or more, a copy of the regressor ``low_fidelity`` (by default
            :class:`Kriging`) is first fitted to the cheaper rows. :meth:`leave_one_out` covers
            only the highest.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y, fidelity=fidelity)

    def _split(self, data: Observations, index: int) -> tuple[CheapFunction, Observations]:
        """The cheap function, and the expensive rows."""
        source, spans = self.low_fidelity, members.spans_of(data.U)
        if data.fidelity is None or np.ptp(data.fidelity) == 0:
            return CheapFunction(source, index, self._data.y.shape[1], spans), data
        top = data.fidelity == data.fidelity.max()
        if source is None or hasattr(source, "fit"):
            cheap = data[~top]
            source = Kriging(random_state=self.random_state) if source is None else clone(source)
            source = members.fitted(source, cheap.U, cheap.y, fidelity=cheap.fidelity)
        return CheapFunction(source, index, self._data.y.shape[1], spans), data[top]
