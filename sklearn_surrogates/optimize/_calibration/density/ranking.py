"""The runs of a calibration, ranked by their posterior density."""

from dataclasses import replace

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.density.likelihood import Likelihood, Weights
from sklearn_surrogates.optimize._calibration.density.priors import Priors
from sklearn_surrogates.optimize._study import Run, Table


class RankedRuns(Table):
    """The runs of `told_table`, with the score and the priors' cost as their objective.

    The rows `with_gaps`, which are told as failed, count as poor runs.
    """

    def __init__(
        self,
        told_table: Table,
        likelihood: Likelihood,
        priors: Priors,
        with_gaps: Array | bool = False,
    ) -> None:
        self.told_table, self.likelihood, self.priors = told_table, likelihood, priors
        self.is_plain = likelihood.is_plain and not priors
        runs, self._is_penalty = list(told_table.runs), told_table.failed & ~told_table.told_failed
        self.has_gaps = np.array([self._has_gaps(run) for run in runs], dtype=bool)
        self._harshness = 1.0 + self.has_gaps.sum()
        rows = np.flatnonzero(~told_table.told_failed | with_gaps)
        costs = priors.cost(told_table.U)
        for row in rows[self.has_gaps[rows]] if self.is_plain else rows:
            r = likelihood.completed(runs[row].curve, self._harshness)
            y = r @ r if self.is_plain else Weights(likelihood, r).score + costs[row]
            runs[row] = replace(runs[row], outputs=np.r_[y, runs[row].outputs[1:]], cause="")
        super().__init__(told_table.problem, runs, told=told_table.told)

    def counting_gaps(self) -> "RankedRuns":
        """With the curves that lack some values, which lead the search on."""
        parts = self.told_table, self.likelihood, self.priors
        table = RankedRuns(*parts, self.has_gaps)
        return (
            RankedRuns(*parts, self.has_gaps & ~blocked)
            if (blocked := table._blocked()).any()
            else table
        )

    def _penalized(self) -> Array:
        """A score is a logarithm, or has an offset, so only the told misfits show a penalty."""
        return self._is_penalty

    def _has_gaps(self, run: Run) -> bool:
        is_usable = run.cause and np.isfinite(run.outputs[1:]).all()
        return bool(is_usable and self.likelihood.measurement.gaps(run.curve))

    def _blocked(self) -> Array:
        """Curves with gaps that fit better than the best whole one, as far as they go.

        The fit would keep pulling towards them, so they stay failures, which steps keep clear of.
        """
        found = np.zeros(len(self), dtype=bool)
        if not len(self.ranking) or self.has_gaps[best := int(self.ranking[0])]:
            return found
        weights = self.weights(best)
        for row in np.flatnonzero(self.has_gaps):
            r = self.likelihood.measurement.residuals(self.runs[row].curve)
            r = np.where(np.isnan(r), weights.r, r)
            found[row] = Weights(self.likelihood, r).score < weights.score
        return found

    def weights(self, row: int) -> Weights:
        r = self.likelihood.completed(self.runs[row].curve, self._harshness)
        return Weights(self.likelihood, r)

    def unit(self, weights: Weights) -> float:
        """The change of the objective that goes with one of the whitened sum of squares."""
        return weights.fits[0][1].variance if self.is_plain else 1.0
