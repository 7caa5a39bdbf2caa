"""What every strategy remembers between asks: the state of its models."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Record


@dataclass
class LastSearch(Record):
    """The hyperparameters of each level, and how many runs were told at each event."""

    params: list[dict[str, Array]]
    searched: int
    searched_globally: int
    likelihood: float = -np.inf
    decided: int | None = None


@dataclass
class Memory(Record):
    """A strategy that remembers more subclasses this."""

    models: dict[str, LastSearch] = field(default_factory=dict)
    local_models: dict[str, dict[str, Array]] = field(default_factory=dict)
    # With costs, each fidelity is searched with a memory of its own.
    levels: dict[str, Self] = field(default_factory=dict)
    shift: Array | None = None  # of the next cheaper level against this one
    # Whether an ask has had candidates. Such a table is mostly one of experiments, which scatter.
    had_candidates: bool = False
    n_refits: int = 0
    n_likelihood_evals: int = 0
    refitted_at: int | None = None

    def count(self, n_runs: int | None, n_evaluations: int = 0) -> None:
        """Count likelihood evaluations, and one refit for all the models of `n_runs` runs."""
        self.n_likelihood_evals += n_evaluations
        if n_runs is not None and self.refitted_at != n_runs:
            self.n_refits, self.refitted_at = self.n_refits + 1, n_runs
