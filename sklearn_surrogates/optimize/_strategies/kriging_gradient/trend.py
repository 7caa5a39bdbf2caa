"""The step on a bowl with ripples, which takes the local minima for noise."""

from functools import partial

import numpy as np

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, Start, fit_values
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import lower_bound, maximize, moved, random_subsets
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._strategies.kriging_gradient.landscape import depth
from sklearn_surrogates.optimize._strategies.kriging_gradient.local_search import Owner
from sklearn_surrogates.optimize._strategies.kriging_gradient.schedule import progress
from sklearn_surrogates.optimize._surrogates import (
    Predictor,
    ProcessPredictor,
    expected_feasible,
    winsorized_outputs,
)

# The elite are the best runs: two, and this many for each input, at the start and at the polish.
_ELITE = (2.5, 0.5)
# They have nothing more to show once their values lie within this share of the study's descent.
_EXHAUSTED = 0.005
# This many candidates lie around the best run, this many times as widely as the elite, since a
# narrower sample contracts too early. Each moves at least this many inputs on average.
_DRAWS, _BREADTH, _LEAST_MOVED = 200, 1.5, 2.5
# The trend is fitted to this many runs for each input, up to a limit that bounds its time.
_TREND_ROWS, _MOST_ROWS = 18, 100
# Its length scale, in distances of the elite, and its nugget. Fitting them gained nothing.
_LENGTH, _NUGGET = 2.0, 0.02
# It models the logarithm of the height above the best run, plus this quantile of those heights.
_OFFSET = 0.25
# Its mean less this many std rates the candidates. A greedier choice stalls in a ripple.
_N_STD = 1.5


class Elite:
    """The best runs, whose region contracts to the bottom of a funnel.

    Each local search counts with its centre only, or its many runs would pull them to its basin.
    """

    def __init__(self, step: Step, centres: list[int]) -> None:
        table, d = step.table, len(step.space.numbers)
        counts = np.array([Owner.read(run.notes).search is None for run in table.runs])
        counts[centres] = True
        self.step, self.rows = step, table.ranking[counts[table.ranking]]
        self.centre = np.clip(table.U[self.rows[0]], 0, 1)
        elite = self.rows[: int(np.interp(progress(step), (0, 1), _ELITE) * d) + 2]
        self.spread = float(np.sqrt(np.mean((table.U[elite] - self.centre)[:, :d] ** 2)))
        heights = np.ptp(table.outputs[self.rows[: d + 2], 0])
        self.is_exhausted = bool(not self.spread or heights <= _EXHAUSTED * depth(table))

    def _candidates(self) -> Array:
        rng, centre = self.step.rng, self.centre[: len(self.step.space.numbers)]
        moves = _BREADTH * self.spread * rng.standard_normal((_DRAWS, len(centre)))
        moves *= random_subsets(rng, moves.shape, _LEAST_MOVED)
        # Reflected at the bounds, where clipped points would pile up.
        return moved(self.step, self.centre, 1 - np.abs(1 - np.abs(centre + moves)) - centre)

    def trend_step(self) -> Proposal | None:
        """The candidate that is best on a smoothed model of the runs around them."""
        step, U = self.step, self._candidates()
        if len(U):
            U = U[expected_feasible(step.models.failure_limits, U)]
        trend = step.models.imputed(self._trend(), step.domain.pending)
        found = maximize(partial(lower_bound, trend, _N_STD), step, U)
        return Proposal(found.u, "trend") if found else None

    def _trend(self) -> Predictor:
        models, table, centre, d = self.step.models, self.step.table, self.centre, len(self.centre)
        nearest = np.argsort(np.linalg.norm(table.U[self.rows] - centre, axis=1), kind="stable")
        rows = self.rows[nearest[: min(_TREND_ROWS * d, _MOST_ROWS)]]
        y = winsorized_outputs(table, rows)[:, 0]
        if not models.modeller.is_default:
            return models.of_rows("trend", rows, y, 0)
        heights, length = y - y.min(), _LENGTH * self.spread * np.sqrt(d)
        offset = np.quantile(heights[heights > 0], _OFFSET) if heights.any() else 1.0
        process = fit_values(
            Observations((table.U[rows] - centre) / length, np.log(heights + offset)),
            ModelSpec("matern52", effects=False).without_warps(),
            FitOptions(calibrate=False, hold=True),
            self.step.rng,
            Start({"length": np.zeros(d), "nugget": np.log([_NUGGET])}),
        )
        return ProcessPredictor(process, lambda U: (U - centre) / length, np.eye(d) / length)
