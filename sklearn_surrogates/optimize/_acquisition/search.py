"""The one search among candidates: rate them, perhaps refine the best, and take a new one."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition.acquisition import Acquisition
from sklearn_surrogates.optimize._acquisition.refinement import REFINEMENTS
from sklearn_surrogates.optimize._acquisition.samplers import global_candidates
from sklearn_surrogates.optimize._step import Step

# Takes points (n, d) to values (n,), of which higher is better. Only a refinement needs an
# `Acquisition`, with its gradient.
Score: TypeAlias = Callable[[Array], Array]

# Rows of a catalogue to rate at a time, so that their correlations stay in the cache.
_CHUNK = 1000


class Maximum(NamedTuple):
    u: Array
    value: float


class Ranking(NamedTuple):
    """Points and their values, best first, and which of them are local optima."""

    U: Array
    values: Array
    is_optimum: Array

    @classmethod
    def of(cls, U: Array, values: Array, n_optima: int = 0) -> "Ranking":
        """The first `n_optima` rows of U are local optima. Ties keep their order."""
        order = np.argsort(-values, kind="stable")
        return cls(U[order], values[order], order < n_optima)

    def best(self, step: Step, only_new: bool = True) -> Maximum | None:
        pairs = (Maximum(u, float(value)) for u, value in zip(self.U, self.values))
        return next((one for one in pairs if not only_new or step.domain.is_new(one.u)), None)


def maximize(score: Score, step: Step, candidates: Array, only_new: bool = True) -> Maximum | None:
    """The best of the allowed `candidates` that may be asked; None if there is none.

    `score` is called once, with all of them, so it may rate each against the others. Without
    `only_new`, the result may be a point that is told or pending.
    """
    if not len(candidates):
        return None
    return Ranking.of(candidates, score(candidates)).best(step, only_new)


def ranked_optima(
    acquisition: Acquisition, step: Step, method: str = "gradient", hints: Array | None = None
) -> Ranking:
    """Candidates from the whole domain and any `hints`, with the best refined by `method`."""
    if step.domain.catalogue is not None:
        U = step.domain.unused
        chunks = (acquisition(U[start : start + _CHUNK]) for start in range(0, len(U), _CHUNK))
        return Ranking.of(U, np.concatenate([[], *chunks]), len(U))
    U = global_candidates(step) if hints is None else np.vstack([global_candidates(step), hints])
    optima, U, values = REFINEMENTS[method](acquisition, step, U, acquisition(U))
    values = np.concatenate([acquisition(optima) if len(optima) else [], values])
    return Ranking.of(np.vstack([optima, U]), values, len(optima))


def maximize_globally(
    acquisition: Acquisition, step: Step, method: str = "gradient", hints: Array | None = None
) -> Maximum:
    """The best new point of `ranked_optima`, or else one far from all runs."""
    found = ranked_optima(acquisition, step, method, hints).best(step)
    return found or Maximum(step.domain.far_point(), -np.inf)
