"""Cross-validation of multi-fidelity models."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import BaseCrossValidator, KFold
from sklearn.utils import check_consistent_length

from sklearn_surrogates._gp import top_level
from sklearn_surrogates._utils.checks import check_count
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.tables import is_missing, unmasked
from sklearn_surrogates._utils.typing import Array


class HighFidelityKFold(Versioned, BaseCrossValidator):
    """K-fold splits that test only on the highest fidelity, and train on every cheaper row.

    Pass the fidelities as ``groups``.

    Parameters
    ----------
    n_splits : int, default=5
        Number of folds of the highest-fidelity rows.
    shuffle : bool, default=False
        Whether to shuffle those rows first.
    random_state : int, RandomState or None, default=None
        Seed of the shuffle.

    Examples
    --------
    >>> from sklearn_surrogates.model_selection import HighFidelityKFold
    >>> fidelity = [0, 0, 0, 1, 1]
    >>> for train, test in HighFidelityKFold(2).split(range(5), groups=fidelity):
    ...     print(train, test)
    [0 1 2 4] [3]
    [0 1 2 3] [4]
    """

    __metadata_request__split = {"groups": True}

    def __init__(self, n_splits: int = 5, *, shuffle: bool = False, random_state: Any = None):
        check_count("n_splits", n_splits, least=2)
        self.n_splits = n_splits
        self.shuffle = shuffle
        self.random_state = random_state

    def get_n_splits(self, X: object = None, y: object = None, groups: object = None) -> int:
        """The number of folds. The arguments are ignored."""
        return self.n_splits

    def split(
        self, X: ArrayLike, y: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Iterator[tuple[Array, Array]]:
        """Yield the training and test indices of each fold; ``groups`` is the fidelity (n,)."""
        if groups is None or np.ndim(groups) != 1:
            raise ValueError("HighFidelityKFold needs each row's fidelity: pass it as groups=.")
        check_consistent_length(X, y, groups)
        fidelity = np.asarray(unmasked(groups))
        if any(map(is_missing, fidelity)):
            raise ValueError("groups has a missing fidelity. Fill it in, or drop its row.")
        highest = np.flatnonzero(top_level(fidelity, len(fidelity)))
        if len(highest) < self.n_splits:
            raise ValueError(
                f"n_splits={self.n_splits} is more than the {len(highest)} rows of the highest "
                "fidelity. Use fewer splits."
            )
        folds = KFold(self.n_splits, shuffle=self.shuffle, random_state=self.random_state)
        for _, test in folds.split(highest):
            yield np.delete(np.arange(len(fidelity)), highest[test]), highest[test]
