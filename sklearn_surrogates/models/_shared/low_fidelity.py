"""What the models that correct a cheap function share."""

from __future__ import annotations

from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import Observations, top_level
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Names
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.categories import Categories
from sklearn_surrogates.models._shared.scaling import UnitScaler


@stored("cheap_function")
class CheapFunction:
    """One output of the user's cheap function or fitted model; zero if there is none."""

    # Those whose labels the source takes in place of our codes.
    categories = Categories()

    def __init__(
        self, source: Any, index: int, n_outputs: int, spans: Array, inputs: Names, outputs: Names
    ) -> None:
        """The source's columns are matched to our names, as far as it has names too."""
        self.source, self.index, self.n_outputs, self.spans = source, index, n_outputs, spans
        self.inputs, self.output_names = members.Inputs(source, inputs), outputs
        theirs = getattr(getattr(source, "__self__", source), "_output_names", None)
        if outputs and theirs and len(theirs) > 1:
            order = tables.positions(outputs, theirs, "The y that low_fidelity was fitted to")
            if order is not None:
                self.index, self.n_outputs = order[index], len(theirs)

    def _table(self, X: Array) -> Any:
        table, levels = self.categories.decode(X), self.categories.levels.values()
        is_numeric = all(isinstance(label, Real) for labels in levels for label in labels)
        return self.inputs(np.asarray(table, dtype=float) if is_numeric else table)

    def __call__(self, X: Array) -> Array:
        if self.source is None:
            return np.zeros(len(X))
        values = getattr(self.source, "predict", self.source)(self._table(X))
        if tables.is_frame(values):
            values = tables.in_order(values, self.output_names, "What low_fidelity returns")
        values = tables.numbers(values)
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
        table, order = self._table(X), self.inputs.order
        theirs = self.source.predict_gradient(table).reshape(len(X), -1, table.shape[1])
        gradients = np.zeros(X.shape)
        gradients[:, order or slice(None)] = theirs[:, self.index if theirs.shape[1] > 1 else 0]
        return gradients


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

    def _split(
        self, data: Observations, index: int, default: Surrogate
    ) -> tuple[CheapFunction, Observations]:
        """The cheap function, and the expensive rows. `default` is to model the cheap ones."""
        source, top = self.low_fidelity, top_level(data.fidelity, len(data))
        is_fitted_here = not top.all() and (source is None or hasattr(source, "fit"))
        if is_fitted_here:
            rows = data[~top]
            source = self._member(default if source is None else source)
            source = members.fitted(source, rows.U, rows.y, fidelity=rows.fidelity)
        m, spans = self._data.y.shape[1], members.spans_of(data.U)
        cheap = CheapFunction(source, index, m, spans, self._input_names, self._output_names)
        if not is_fitted_here:
            cheap.categories = self._categories
        return cheap, data[top]
