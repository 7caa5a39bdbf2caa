"""A surrogate of curves and fields."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp.variants.field.assembly import Field
from sklearn_surrogates._gp.variants.field.basis import MOST_COMPONENTS
from sklearn_surrogates._gp.variants.field.bounds import node_bounds
from sklearn_surrogates._gp.variants.field.kernels import SharedKernels
from sklearn_surrogates._utils.checks import check_count
from sklearn_surrogates._utils.limits import check_memory, check_size
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.field_gaps import FieldParts
from sklearn_surrogates.models._shared.field_scores import SeparateEstimators, cluster_labels
from sklearn_surrogates.models._shared.scaling import UnitScaler

# Fewer distinct runs cannot judge between kernels, and more fill the memory with their matrices.
_LEAST_SHARED_ROWS, _MOST_SHARED_ROWS = 4, 2000
# As for Kriging: with more, the search for a kernel takes minutes.
_MOST_INPUTS = 2000
# Rows x outputs x the lesser of the two. A basis of this size takes about a minute.
_MOST_WORK = 10**11
# Besides y and its components, a fit keeps this many numbers for each output.
_NUMBERS_AN_OUTPUT = 25
# Squared errors, summed over a whole field, must stay finite.
_LARGEST = 1e100


class FieldSurrogate(Surrogate):
    """A model of a curve or a field: its principal components, and a regressor of their scores.

    By default every component is kept, up to 200. A few Kriging kernels are fitted, one to each
    band of components, and each component and each output blends them by how well they predict it.
    The field is put on a logarithm-like scale if held-out runs favour one. With an ``estimator`` or
    a number of components, each leading component of y as it is gets a model of its own instead.
    Where runs pile up on a floor or a ceiling, predictions and intervals are cut off there.

    ``std`` includes what the basis drops of a run that it has not seen, and ``leave_one_out`` holds
    each run out of the basis too, along with any near copies of it. An output that never changes is
    predicted exactly. Time and memory grow linearly with the outputs.

    Parameters
    ----------
    estimator : regressor, default=None
        The model of one score, with ``predict(return_std=True)``; it may be a Pipeline. It is
        handed X as an array, and a centred y. None is :class:`Kriging`.
    n_components : "auto" or int, default="auto"
        The most components to keep, up to 200. With an ``estimator``, ``"auto"`` adds them until
        the rest is a tenth of the held-out error, or cannot be predicted.

    Attributes
    ----------
    n_components_ : int
        The components kept.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    References
    ----------
    Higdon, Gattiker, Williams and Rightley (2008), "Computer model calibration using
    high-dimensional output", Journal of the American Statistical Association 103, for Kriging of
    principal components.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import FieldSurrogate
    >>> rates, times = np.linspace(1, 3, 10)[:, None], np.linspace(0, 1, 10_001)
    >>> model = FieldSurrogate().fit(rates, np.exp(-rates * times))
    >>> mean, std = model.predict([[2.0]], return_std=True)
    >>> mean.shape, mean[0, ::5000].round(3), bool(std.max() < 1e-3)
    ((1, 10001), array([1.   , 0.368, 0.135]), True)
    """

    __metadata_request__fit = {"gradients": True, "fidelity": True}

    # Only the memory limits them.
    _output_limit = 10**9

    def __init__(self, estimator: Any = None, n_components: int | str = "auto") -> None:
        self.estimator = estimator
        self.n_components = n_components

    def _check_params(self) -> None:
        if self.estimator is not None:
            members.check_gives_std("estimator", self.estimator)
        check_count("n_components", self.n_components, least=1, also=["auto"])
        if not isinstance(self.n_components, str):
            remedy = "Lower n_components, or leave it at 'auto'."
            check_size("components", self.n_components, MOST_COMPONENTS, remedy)

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        gradients: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
    ) -> Self:
        """Find the basis, and fit its scores.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units. A column of text is a category.
        y : array-like of shape (n, m) or (n,)
            A row for each run, with the same nodes in the same order. NaN marks a gap. Nodes that
            share their gaps are fitted together, to the runs that have them.
        gradients : array-like of shape (n, m, d), default=None
            For an ``estimator`` that takes them. A NaN hides that derivative of the whole run.
        fidelity : array-like of shape (n,), default=None
            For an ``estimator`` that takes it. :meth:`leave_one_out` covers only the highest.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y, gradients=gradients, fidelity=fidelity)

    def _validated(self, X: Any, y: Any, reset: bool, **per_sample: Any) -> TrainingData:
        for name, taker in (("gradients", "GradientEnhancedKriging"), ("fidelity", "CoKriging")):
            takes = self.estimator is not None and members.accepts(self.estimator, name)
            if per_sample[name] is not None and not takes:
                raise ValueError(f"The estimator takes no {name}. Pass estimator={taker}().")
        # Before y is copied, if it can tell its size.
        _check_field(getattr(y, "shape", ()))
        data = super()._validated(X, y, reset, **per_sample)
        _check_field(data.y.shape)
        if max(np.nanmax(data.y), -np.nanmin(data.y)) > _LARGEST:
            raise ValueError(f"y has a value beyond {_LARGEST:g}. Drop those rows, or rescale y.")
        return data

    def _fit_data(self, data: TrainingData) -> None:
        X, Y = data.X, data.y
        default = self.estimator is None and self.n_components == "auto"
        sized = len(X) <= _MOST_SHARED_ROWS and len(np.unique(X, axis=0)) >= _LEAST_SHARED_ROWS
        if not data.observed.all():
            parts = FieldParts(data, self._fitted_part)
            self._scaler = UnitScaler.identity(X.shape[1])
            self._data, self._outputs, self.n_components_ = data, [parts], parts.n_components
            return
        model: SharedKernels | SeparateEstimators
        if default and sized and np.count_nonzero(np.ptp(Y, axis=0)) > 1:
            check_size("inputs", X.shape[1], _MOST_INPUTS, "Project them with PCA.")
            self._scaler = self._make_scaler(X)
            model = SharedKernels(self._scaler.transform(X), Y, cluster_labels(X))
        else:
            default_model = Kriging(outliers=False, random_state=0)
            estimator = default_model if self.estimator is None else self.estimator
            self._scaler = UnitScaler.identity(X.shape[1])
            model = SeparateEstimators(self._member(estimator), data, self.n_components)
        top = slice(None) if data.fidelity is None else data.top
        field = Field(model, Y, node_bounds(X[top], Y[top]))
        self._data, self._outputs, self.n_components_ = data, [field], model.n_components
        if isinstance(model, SharedKernels):  # separate estimators do this for themselves
            field.cover_gaps(self._scaler.transform(X), self._scaler.varying_columns())

    def _fitted_part(self, data: TrainingData) -> Self:
        return self._member(self).fit(data.X, data.y, data.gradients, data.fidelity)

    def _values_of(self, index: int) -> tuple[Array, Array]:
        return self._data.X, self._data.y

    def _with_gaps_predicted(self, parts: list[Any], rows: Array) -> list[Any]:
        return parts

    def _fit_output(self, data: Any, index: int) -> NoReturn:
        raise NotImplementedError("The outputs of a field are fitted together.")

    def _stacked(self, parts: Sequence[Array], axis: int = 1) -> Array:
        return parts[0][:, 0] if self._flat else parts[0]

    def _check_answer(self, X: Array, depth: int) -> None:
        m, remedy = self._data.y.shape[1], "Predict fewer points at a time."
        check_memory(f"Predicting {len(X)} fields of {m} values", 2 * len(X) * m * depth, remedy)

    def _predict(self, X: Array, outputs: Sequence[Any], return_std: bool) -> Any:
        self._check_answer(X, 1 + return_std)
        return super()._predict(X, outputs, return_std)

    def _interval(self, X: Array, outputs: Sequence[Any], confidence: float) -> Any:
        self._check_answer(X, 2)
        return super()._interval(X, outputs, confidence)

    def _gradient(self, X: Array, outputs: Sequence[Any]) -> Array:
        self._check_answer(X, X.shape[1])
        return super()._gradient(X, outputs)


def _check_field(shape: tuple[int, ...]) -> None:
    if len(shape) == 2:
        (n, m), remedy = shape, "Use fewer runs or nodes, or fit the field in parts."
        kept = n + min(n, MOST_COMPONENTS) + _NUMBERS_AN_OUTPUT
        check_memory(f"A fit to {n} runs of {m} values", kept * m, remedy)
        check_size("operations for a basis", n * m * min(n, m), _MOST_WORK, remedy)
