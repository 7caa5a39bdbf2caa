"""The posterior of the parameters, which includes the error of the model of the curves."""

from typing import cast

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import log_uniform
from sklearn_surrogates.optimize._calibration.curve_model import curve_model
from sklearn_surrogates.optimize._calibration.search import best_step
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._study import Measurement, Table
from sklearn_surrogates.optimize._surrogates import expected_feasible, thinned

# The model sees this many runs at most, or this many for each parameter.
_MOST_ROWS, _ROWS_PER_INPUT = 100, 3
# Each stage lowers the noise as far as leaves this share of the particles effective.
_EFFECTIVE, _MOST_STAGES = 0.5, 100
# Moves in each stage, beside one for each parameter. The last stage has several times as many.
_MOVES, _LAST_STAGE = 3, 3
# Differential evolution moves by a share of the difference of two particles: ter Braak's optimal
# scale, times a random factor from this up to 1, since shorter moves follow a curved ridge.
_STRIDE, _SHORTEST = 2.38, 0.03
# This share of the moves take the whole difference, which carries a particle between modes.
_JUMPS = 0.1
# A perfect fit says that the noise is at most round-off, which is this share of the usual misfit.
_LEAST_NOISE = 1e-18
# Below this share, the noise is not lowered past the model's error. Otherwise the samples of a
# ridge would gather at the few places on it that have been run.
_FINE_NOISE = 1e-5
# That error is taken at this quantile of the samples, since a few lie far out.
_ERROR_QUANTILE = 0.9
# The model's variance explains a residual only up to this many times the noise plus its variance at
# the best fit. Otherwise the large regions where it knows nothing would outweigh that fit.
_MOST_EXPLAINED = 100.0
# This share of a gain that the model predicts, and no run has confirmed, counts as noise.
_UNCONFIRMED = 0.05
# Under a noise of this many times the largest misfit, all particles weigh about the same.
_FLAT_NOISE = 100
# The step of an equality's slopes, and the steps of Newton's method that reuse them.
_DIFFERENCE, _NEWTON_STEPS = 1e-6, 12
# The model is accurate enough if its mean variance at this many samples is under this share of the
# noise.
_TRIAL_SAMPLES, _SHARP = 100, 0.05


def degrees_of_freedom(table: Table) -> int:
    return cast(Measurement, table.problem.measurement).freedom(len(table.problem.space.free))


def noise_variance(table: Table) -> float:
    """Of each residual: 1 if sigma is known, and else what the best fit leaves."""
    if cast(Measurement, table.problem.measurement).sigma is not None:
        return 1.0
    misfit = max(table.outputs[table.ranking[0], 0], _LEAST_NOISE * table.scales[0])
    return float(misfit / degrees_of_freedom(table))


class ParameterPosterior:
    """Under a prior that is uniform over the allowed region, on each variable's own scale."""

    def __init__(self, step: Step) -> None:
        table, best = step.table, int(step.table.ranking[0])
        most = max(_MOST_ROWS, _ROWS_PER_INPUT * step.space.n_columns)
        rows = table.well_placed(table.ranking)
        self.model = curve_model(table, thinned(table.U, rows, table.U[best], most), best)
        self.fine = _FINE_NOISE * table.scales[0] / degrees_of_freedom(table)
        fit, gain = best_step(step, self.model, best, 1.0)
        self.variance_at_fit = self.model.with_variances(fit[None])[1][0]
        self.step, self.noise = step, max(noise_variance(table), _UNCONFIRMED * gain)
        limits = step.models.limits() if table.feasible.any() else []
        self.limits = [limit for limit in limits if not limit.is_equality]
        self.equalities = [limit for limit in limits if limit.is_equality]

    def _off_surface(self, U: Array) -> Array:
        """The residuals (n, k) of the known and the simulated equalities."""
        simulated = [one.predictor.mean(U) - (one.low + one.high) / 2 for one in self.equalities]
        return np.column_stack([self.step.domain.region.equalities(U), *simulated])

    def _on_surface(self, U: Array) -> Array:
        """Points moved to the equalities by Newton's method, since no random move lands on one."""
        columns, off = self.step.space.continuous, self._off_surface(U[:1])
        if not off.size or not len(columns):
            return U
        U, off = U.copy(), self._off_surface(U)
        steps = np.where(U[:, columns] < 0.5, _DIFFERENCE, -_DIFFERENCE)
        axes = np.eye(U.shape[1])[columns]
        slopes = [
            (self._off_surface(U + h[:, None] * e) - off).T / h for h, e in zip(steps.T, axes)
        ]
        inverse = np.linalg.pinv(np.transpose(slopes), _DIFFERENCE * 100)
        for _ in range(_NEWTON_STEPS):
            U[:, columns] -= np.einsum("nij,nj->ni", inverse, off)
            if np.abs(off := self._off_surface(U)).max() < _DIFFERENCE**2:
                break
        return U

    def _allowed(self, U: Array) -> Array:
        space, region = self.step.space, self.step.domain.region
        inside = (np.abs(U[:, : len(space.numbers)] - 0.5) <= 0.5).all(axis=1)
        is_known_good = region.violation(space.from_unit(U)) == 0
        return inside & is_known_good & expected_feasible(self.limits + self.equalities, U)

    def draw(self, n: int, rng: np.random.Generator) -> Array:
        """Sequential Monte Carlo from the prior, as the noise falls to its true size.

        A chain from the best fit would neither run along a thin ridge nor find a second mode.
        """
        U = self._on_surface(self.step.space.sample(n, rng))
        U = np.vstack([U, self.step.domain.region.pool])
        U = np.vstack([U[self._allowed(U)], self.step.table.U[self.step.table.front]])
        U = U if len(U) else self.step.domain.region.pool
        noise, n_moves = np.inf, _MOVES + self.step.space.n_columns
        for _ in range(_MOST_STAGES):
            residuals, variances = self.model.with_variances(U)
            if noise < min(self.fine, np.quantile(variances.sum(axis=1), _ERROR_QUANTILE)):
                break
            noise, weights = self._tempered((residuals, variances), noise)
            U = U[np.searchsorted(np.cumsum(weights)[:-1], (rng.random() + np.arange(n)) / n)]
            if noise == self.noise:
                break
            U = self._moved(U, noise, n_moves, rng)
        return self._moved(U, noise, _LAST_STAGE * n_moves, rng)

    def _tempered(self, moments: tuple[Array, Array], noise: float) -> tuple[float, Array]:
        """The least noise that keeps enough particles effective, and their weights under it."""
        before = self._log_likelihood(*moments, noise) if noise < np.inf else 0

        def weights(log_noise: float) -> Array:
            return softmax(self._log_likelihood(*moments, np.exp(log_noise)) - before)

        def surplus(log_noise: float) -> float:
            return 1 / (weights(log_noise) ** 2).sum() / len(moments[0]) - _EFFECTIVE

        least = np.log(self.noise)
        if surplus(least) >= 0:
            return self.noise, weights(least)
        most = np.log(min(noise, _FLAT_NOISE * (moments[0] ** 2 + moments[1]).sum(axis=1).max()))
        found = brentq(surplus, least, most, xtol=0.01)
        return np.exp(found), weights(found)

    def _moved(self, U: Array, noise: float, n_moves: int, rng: np.random.Generator) -> Array:
        """Metropolis moves along differences of particles, which have the posterior's shape."""
        (n, d), space = U.shape, self.step.space
        current = self._log_likelihood(*self.model.with_variances(U), noise)
        for _ in range(n_moves):
            strides = np.minimum(log_uniform(rng, _SHORTEST, 1 / np.sqrt(_SHORTEST), n), 1)
            strides *= np.where(rng.random((n, 1)) < _JUMPS, 1, _STRIDE / np.sqrt(2 * d))
            V = U + strides * (rng.permutation(U) - rng.permutation(U))
            inside = (np.abs(V[:, : len(space.numbers)] - 0.5) <= 0.5).all(axis=1)
            V = self._on_surface(space.snap(V))
            proposed = self._log_likelihood(*self.model.with_variances(V), noise)
            taken = inside & (np.log1p(-rng.random(n)) < proposed - current)
            if taken.any():
                taken[taken] = self._allowed(V[taken])
            U, current = np.where(taken[:, None], V, U), np.where(taken, proposed, current)
        return U

    def least_known(self, rng: np.random.Generator) -> Array | None:
        """A new point among the samples where the model is unsure; None if it is accurate."""
        U, domain = self.draw(_TRIAL_SAMPLES, rng), self.step.domain
        U = U[expected_feasible(self.step.models.failure_limits, U)]
        errors = self.model.with_variances(U)[1].sum(axis=1) / self.noise
        if not len(U) or errors.mean() < _SHARP:
            return None
        return domain.first_new(U[np.argsort(-errors * domain.clearance(U))[:1]])

    def _log_likelihood(self, residuals: Array, variances: Array, noise: float) -> Array:
        total = noise + np.minimum(variances, _MOST_EXPLAINED * (noise + self.variance_at_fit))
        return -(residuals**2 / total + np.log1p(variances / noise)).sum(axis=1) / 2
