"""The models of a robust design, and the limits that its scatter must keep to on them."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from sklearn_surrogates._gp.robust.ties import LEAST_TIES
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates import Limit, Models, Predictor

# Runs are taken to fail where their label is predicted this far above the usual one. Smoothing can
# bring that of a failed run down to twice as much. With less, chance failures make regions.
_EDGE = 0.15


class ScatterModels(Models):
    """Scaled to the box of the runs, since the bounds reach far into the tails."""

    def predictor(self, k: int) -> Predictor:
        if str(k) not in self._predictors:
            models = self
            if np.isfinite(floor := self.floor(k)) and self.modeller.is_default:
                # The few runs above a floor cannot tell a warp.
                models = replace(self, modeller=self.modeller.unwarped())
                models.modeller.surrogate.set_params(output_bounds=(floor, None))
            self._predictors[str(k)] = models.of_rows(str(k), self.rows, self.outputs[:, k], k)
        return self._predictors[str(k)]

    def floor(self, k: int) -> float:
        """The value at which output k is clipped, as a plastic strain is; -inf for the objective.

        A model that took those runs at their word would ripple across a limit near the floor.
        """
        y = self.table.outputs[self.rows, k]
        is_tied = y == y.min()
        if not k or y.min() > 0 or not LEAST_TIES <= is_tied.sum() < len(y):
            return -np.inf
        # An output of whole numbers or categories alone ties at its other levels too.
        rest = y[~is_tied]
        is_clipped = len(np.unique(rest)) == len(rest) and self.outputs[:, k].min() == y.min()
        return float(y.min()) if is_clipped else -np.inf

    @cached_property
    def unvaried(self) -> Array:
        """Whether each constraint has had the same value in every run, and one that meets it."""
        g = self.table.outputs[self.rows, 1:]
        return (np.ptp(g, axis=0) == 0) & (g[0] <= self.problem.constraint_tol)

    def hints(self, k: int) -> Array:
        """The values of the runs in which output k left its floor, if too few to fit a slope to."""
        runs = self.table.values[self.rows[self.table.outputs[self.rows, k] > self.floor(k)]]
        is_few = np.isfinite(self.floor(k)) and len(runs) <= runs.shape[1] + 1
        return runs if is_few else runs[:0]

    def limits(self, constraint_model: str = "each") -> list[Limit]:
        """An output that has never varied is well inside its limit, even if it equals it."""
        return [
            replace(one, high=one.high + one.predictor.spread) if is_unvaried else one
            for one, is_unvaried in zip(super().limits(constraint_model), self.unvaried)
        ]

    @cached_property
    def edges(self) -> list[Limit]:
        """Where runs begin to fail."""
        found = []
        for one in self.failure_limits:
            usual = max(np.median(one.predictor.mean(self.table.U[self.rows])), 0)
            found.append(replace(one, high=float(min(one.high, usual + _EDGE))))
        return found
