"""A predictor that knows the error between the levels of a sweep that the study was told."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import SweepError
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates import Predictor


def with_sweep_error(predictor: Predictor) -> Predictor:
    found = predictor.sweep_error()
    return _SweepPredictor(predictor, *found) if found else predictor


class _SweepPredictor(Predictor):
    """`inner` plus an independent `error`, whose inputs are `embed(U)`."""

    def __init__(
        self, inner: Predictor, error: SweepError, embed: Callable[[Array], Array]
    ) -> None:
        self.inner, self.error, self.embed = inner, error, embed
        self.noise, self.spread = inner.noise, inner.spread

    def latent(self, y: ArrayLike) -> Array:
        return self.inner.latent(y)

    def output(self, t: ArrayLike) -> Array:
        return self.inner.output(t)

    def output_slope(self, t: Array) -> Array:
        return self.inner.output_slope(t)

    def held_out_scores(self) -> Array:
        return self.inner.held_out_scores()

    def moments(self, U: Array) -> tuple[Array, Array]:
        mean, std = self.inner.moments(U)
        return mean, np.sqrt(std**2 + self.error.variance(self.embed(U)))

    def covariance(self, U: Array) -> Array:
        return self.inner.covariance(U) + self.error.covariance(self.embed(U))

    def conditioned(self, U: Array, t: Array, noisy: bool = False) -> Predictor:
        inner = self.inner.conditioned(U, t, noisy)
        return _SweepPredictor(inner, self.error.given(self.embed(U)), self.embed)
