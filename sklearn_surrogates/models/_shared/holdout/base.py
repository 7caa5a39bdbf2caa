"""The base of the models outside Kriging, which refuses what is too large before any work."""

from abc import abstractmethod
from collections.abc import Sequence
from math import comb
from typing import Any

import numpy as np

from sklearn_surrogates._utils.limits import check_memory, check_size
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.base import OutputModel, Surrogate
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.holdout.clusters import site_labels
from sklearn_surrogates.models._shared.scaling import UnitScaler

# Monomials are dependent to round-off long before this degree, and their cost keeps growing.
MOST_DEGREE = 100
# Basis functions evaluated in one prediction: about a minute on one core.
_MOST_EVALUATIONS = 2 * 10**9


class HeldOutSurrogate(Surrogate):
    """A surrogate whose outputs are `Standardized`, and so hold out tight clusters whole."""

    # Each output is tuned on its own, which at these limits takes minutes in all.
    _most_outputs, _most_rows_times_outputs = 500, 50_000

    @abstractmethod
    def _check_size(self, n: int, d: int, m: int) -> None:
        """Refuse `n` distinct rows of `d` inputs and `m` outputs, if they are too many."""

    def _check_rows(self, n: int, most: int, n_floats: int = 0) -> None:
        name = type(self).__name__
        remedy = "Fit a sample of the rows, or use Kriging, which takes many more."
        check_size(f"distinct rows for {name}", n, most, remedy)
        check_memory(f"{name} on {n} rows", n_floats, remedy)

    def _checked_terms(self, d: int, degree: int, most: int) -> int:
        """The number of a polynomial's terms, which is refused before they are listed."""
        check_size("degrees of a polynomial", degree, MOST_DEGREE, "Lower the degree.")
        remedy = "Lower the degree, or keep fewer inputs." if degree > 1 else "Keep fewer inputs."
        q = comb(d + degree, d)
        check_size(f"terms of degree={degree} in {d} inputs", q, most, remedy)
        return q

    def _n_basis_functions(self, output: Any) -> int:
        return len(output.y)

    def _check_table(self, X: Array, m: int) -> None:
        name, remedy = type(self).__name__, "Use FieldSurrogate, or model a few at a time."
        check_size(f"outputs for {name}", m, self._most_outputs, remedy)
        n = int(site_labels(UnitScaler(X).transform(X)).max()) + 1
        # A category of k levels counts as its k - 1 indicators.
        more = sum(max(size - 2, 0) for size in self._categories.sizes.values())
        self._check_size(n, (int(np.count_nonzero(np.ptp(X, axis=0))) or X.shape[1]) + more, m)
        if m > 1:
            most = self._most_rows_times_outputs
            check_size(f"distinct rows times outputs for {name}", n * m, most, remedy)

    def _fit_data(self, data: TrainingData) -> None:
        self._check_table(data.X, data.y.shape[1])
        super()._fit_data(data)
        for output in self._outputs:
            output.cover_gaps()

    def _check_queries(self, k: int, outputs: Sequence[OutputModel], floats_each: int) -> None:
        remedy, size = "Predict a part at a time.", sum(map(self._n_basis_functions, outputs))
        check_size("queries times basis functions", k * size, _MOST_EVALUATIONS, remedy)
        check_memory(f"Predicting {k} rows", k * len(outputs) * floats_each, remedy, None)

    def _predict(self, X: Array, outputs: Sequence[OutputModel], return_std: bool) -> Any:
        self._check_queries(len(X), outputs, 1 + return_std)
        return super()._predict(X, outputs, return_std)

    def _interval(self, X: Array, outputs: Sequence[OutputModel], confidence: float) -> Any:
        self._check_queries(len(X), outputs, 2)
        return super()._interval(X, outputs, confidence)

    def _gradient(self, X: Array, outputs: Sequence[OutputModel]) -> Array:
        self._check_queries(len(X), outputs, X.shape[1])
        return super()._gradient(X, outputs)
