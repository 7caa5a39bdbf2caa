"""The base of the models outside Kriging, which refuses what is too large before any work."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from math import comb
from typing import Any

import numpy as np

from sklearn_surrogates._limits import check_memory, check_size
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._shared.base import Surrogate
from sklearn_surrogates.models._shared.held_out.clusters import site_labels
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.scaling import UnitScaler

FEWER_ROWS = "Fit a sample of the rows, or use Kriging, which takes many more."
# Monomials are dependent to round-off long before this degree, and their cost keeps growing.
MOST_DEGREE = 100
# Basis functions evaluated in one prediction: about a minute on one core.
_MOST_EVALUATIONS = 2 * 10**9
# The floats that one batch of queries may take: 80 MB.
_BATCH_FLOATS = 10**7


def in_batches(method: Callable[[Array], Array], rows: Array, floats_each: int) -> Array:
    size = max(_BATCH_FLOATS // floats_each, 1)
    return np.concatenate([method(rows[i : i + size]) for i in range(0, len(rows), size)])


def checked_terms(d: int, degree: int, most: int) -> int:
    """The number of a polynomial's terms, which is refused before they are listed."""
    check_size("degrees of a polynomial", degree, MOST_DEGREE, "Lower the degree.")
    remedy = "Lower the degree, or keep fewer inputs." if degree > 1 else "Keep fewer inputs."
    check_size(f"terms of degree={degree} in {d} inputs", q := comb(d + degree, d), most, remedy)
    return q


class HeldOutSurrogate(Surrogate):
    """A surrogate whose outputs are `Standardized`, and so hold out tight clusters whole."""

    # Each output is tuned on its own, which at these limits takes minutes in all.
    _most_outputs, _most_rows_times_outputs = 500, 50_000

    @abstractmethod
    def _check_size(self, n: int, d: int, m: int) -> None:
        """Refuse `n` distinct rows of `d` inputs and `m` outputs, if they are too many."""

    def _n_basis_functions(self, output: Any) -> int:
        return len(output.y)

    def _check_table(self, X: Array, m: int) -> None:
        name, remedy = type(self).__name__, "Model their principal components, or a few at a time."
        check_size(f"outputs for {name}", m, self._most_outputs, remedy)
        n = int(site_labels(UnitScaler(X).transform(X)).max()) + 1
        self._check_size(n, int(np.count_nonzero(np.ptp(X, axis=0))) or X.shape[1], m)
        if m > 1:
            most = self._most_rows_times_outputs
            check_size(f"distinct rows times outputs for {name}", n * m, most, remedy)

    def _fit_data(self, data: TrainingData) -> None:
        self._check_table(data.X, data.y.shape[1])
        super()._fit_data(data)

    def _check_queries(self, k: int, outputs: Sequence[Any], floats_each: int) -> None:
        remedy, size = "Predict a part at a time.", sum(map(self._n_basis_functions, outputs))
        check_size("queries times basis functions", k * size, _MOST_EVALUATIONS, remedy)
        check_memory(f"Predicting {k} rows", k * len(outputs) * floats_each, remedy, None)

    def _predict(self, X: Array, outputs: Sequence[Any], return_std: bool) -> Any:
        self._check_queries(len(X), outputs, 1 + return_std)
        return super()._predict(X, outputs, return_std)

    def _gradient(self, X: Array, outputs: Sequence[Any]) -> Array:
        self._check_queries(len(X), outputs, X.shape[1])
        return super()._gradient(X, outputs)
