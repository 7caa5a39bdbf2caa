"""What is left to spend."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array


class Budget(NamedTuple):
    """Beyond the runs that are told or pending."""

    n_runs: float = math.inf
    cost: float = math.inf
    # Whether the asker can run any fidelity, or only the highest.
    any_fidelity: bool = False

    def allows(self, cost: float, n_runs: int = 1) -> bool:
        return self.n_runs >= n_runs and cost <= self.cost

    def allows_cheap(self, cost: float, true_cost: float) -> bool:
        """A cheap run is of no use unless a true one can follow."""
        return self.any_fidelity and self.allows(cost + true_cost, 2)


def checked_costs(costs: ArrayLike | None) -> Array | None:
    if costs is None:
        return None
    try:
        found = tables.numbers(costs)
    except (TypeError, ValueError):
        found = np.empty(0)
    is_list = found.ndim == 1 and len(found) > 1
    if not (is_list and np.isfinite(found).all() and (np.diff(found, prepend=0) > 0).all()):
        raise ValueError(
            "costs must be two or more positive numbers that rise, from the cheapest fidelity to "
            f"the true one, such as [1, 20]; got {costs!r}."
        )
    return found
