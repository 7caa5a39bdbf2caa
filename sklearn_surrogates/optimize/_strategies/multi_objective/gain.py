"""What a run may add to the front, on the front's own scale."""

import math
from dataclasses import dataclass

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import FAR, Acquisition, Boxes
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._study import pareto_rows
from sklearn_surrogates.optimize._surrogates import Forecast, Predictor, floors, thinned

# The number of boxes grows as the front's size to the power of the objectives less one.
_MOST_BOXES, _MOST_MEMBERS = 4000, 300
# A member that gains less than this share of what it gives up is no part of the front's extent.
_LEAST_TRADE = 0.01
# The default reference point, in extents of the front: a little beyond its ends, to find them.
_REFERENCE = 1.1
# A front may go on far past its known ends. Up to this many extents, a point counts if it beats
# the best value of another objective by this share of the extent.
_HORIZON, _CLEAR_RECORD = 3.0, 0.05
# With more objectives than this, that rule would multiply the boxes.
_MOST_GUARDED = 5
# In extents of the front, the difference that is only round-off.
_TIE = 1e-9


def output_moments(predictors: list[Predictor], U: Array) -> tuple[Array, Array]:
    """Means and stds (k, n_objectives) in the units of the objectives, where volumes are taken."""
    columns = []
    for predictor in predictors:
        t, std = predictor.moments(U)
        centre, above, below = predictor.output(np.array([t, t + std, t - std]))
        columns.append([centre, (above - below) / 2])
    mean, std = np.transpose(columns, (1, 2, 0))
    return mean, std


def worthwhile(front: Array, scales: Array) -> Array:
    """The rows of `front`, less those that give up much for next to nothing."""
    Z = front / (np.ptp(front, axis=0) + _TIE * scales)
    return pareto_rows(Z + _LEAST_TRADE * Z.sum(axis=1, keepdims=True))


class ScaledFront:
    """The front of the told and pending runs, scaled to reach from zero to about one."""

    def __init__(self, step: Step, forecast: Forecast) -> None:
        self.predictors, m = forecast.objectives, len(forecast.objectives)
        front = np.column_stack([b.output(t) for b, t in zip(self.predictors, forecast.front.T)])
        front, scales = front[pareto_rows(front)], step.table.scales[:m]
        self.ideal, nadir = front.min(axis=0), front[worthwhile(front, scales)].max(axis=0)
        # A front of a few points says little of its extent, so the data's spread adds to it.
        self.span = nadir - self.ideal + 2 * scales / len(front)
        front = self.scaled(front)
        most = max(n for n in range(_MOST_MEMBERS + 1) if math.comb(n + m - 1, n) <= _MOST_BOXES)
        self.front = front[thinned(front, np.arange(len(front)), np.zeros(m), most)]

    def scaled(self, Y: Array) -> Array:
        return (Y - self.ideal) / self.span

    def moments(self, U: Array) -> tuple[Array, Array]:
        mean, std = output_moments(self.predictors, U)
        return self.scaled(mean), std / self.span + _TIE

    def slopes(self, U: Array) -> tuple[Array, Array, Array]:
        """`moments`, and the gradients (2, n_objectives, k, d) of both."""
        values, gradients = [], []
        for predictor, span in zip(self.predictors, self.span):
            t, std, by_t, by_std = predictor.with_gradients(U)
            levels = np.array([t, t + std, t - std])
            centre, above, below = predictor.output(levels)
            by_latent = predictor.output_slope(levels.ravel()).reshape(3, -1, 1) / span
            slopes = by_latent * np.array([by_t, by_t + by_std, by_t - by_std])
            values.append([centre, (above - below) / 2])
            gradients.append([slopes[0], (slopes[1] - slopes[2]) / 2])
        mean, std = np.transpose(values, (1, 2, 0))
        return self.scaled(mean), std / self.span + _TIE, np.swapaxes(gradients, 0, 1)

    def open_boxes(self, step: Step, reference: Array | None) -> Boxes:
        """The region in which a new run adds to the hypervolume. `reference` is signed."""
        m, (least, ties) = len(self.span), floors(step.table)
        # Runs that tie for the least value have likely hit a floor, such as a loss of zero, below
        # which a model keeps expecting gains. With k ties, one ask in k may look below it.
        floor = np.where(step.rng.random(m) * ties > 1, np.fmin(self.scaled(least), 0), -FAR) - _TIE
        if reference is not None or m > _MOST_GUARDED:
            far = np.full(m, _REFERENCE) if reference is None else self.scaled(reference)
            return Boxes.not_dominated(self.front, far, np.where(floor < far, floor, -FAR))
        # Beyond the reference, these dummy members dominate every point that sets no such record.
        guards = np.where(np.eye(m, dtype=bool), _REFERENCE, -_CLEAR_RECORD)
        return Boxes.not_dominated(np.vstack([self.front, guards]), np.full(m, _HORIZON), floor)


@dataclass(frozen=True, kw_only=True)
class VolumeGain(Acquisition):
    """The log of the expected gain in hypervolume, for `std_factor` times the models' stds."""

    scaled_front: ScaledFront
    boxes: Boxes
    std_factor: float = 1.0

    def __call__(self, U: Array) -> Array:
        mean, std = self.scaled_front.moments(U)
        volume = self.boxes.expected_volume(mean, self.std_factor * std)
        return super().__call__(U) + np.log(volume + 1e-300)

    def with_gradient(self, U: Array) -> tuple[Array, Array]:
        value, gradient = super().with_gradient(U)
        mean, std, slopes = self.scaled_front.slopes(U)
        volume, by_mean, by_std = self.boxes.volume_and_slopes(mean, self.std_factor * std)
        weights = np.array([by_mean, self.std_factor * by_std]) / (volume[:, None] + 1e-300)
        gradient += np.einsum("skj,sjkd->kd", weights, slopes)
        return value + np.log(volume + 1e-300), gradient

    def mean_and_gradient(self, U: Array) -> tuple[Array, Array]:
        """As the objective of a local step, which is minimized."""
        value, gradient = self.with_gradient(U)
        return -value, -gradient
