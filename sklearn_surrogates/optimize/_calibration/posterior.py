"""The posterior of the parameters, which includes the error of the model of the curves."""

from functools import cached_property

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.curve_model import curve_model
from sklearn_surrogates.optimize._calibration.density.errors import Scorer
from sklearn_surrogates.optimize._calibration.sampler import Sampler
from sklearn_surrogates.optimize._calibration.search import best_step, ranked
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._study import EARLY_RUNS
from sklearn_surrogates.optimize._surrogates import expected_feasible, thinned

# The model sees this many runs at most, or this many for each parameter.
_MOST_ROWS, _ROWS_PER_INPUT = 100, 6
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
# A likelihood that is not normal has wider tails, so it takes over at this many times the noise.
_WIDER = 10.0
# Until the last stage there are this many particles, or so many for each parameter.
_PARTICLES, _PARTICLES_PER_INPUT = 600, 60
# The step of an equality's slopes, and the steps of Newton's method that reuse them.
_DIFFERENCE, _NEWTON_STEPS = 1e-6, 12
# The model is accurate enough if its mean variance at this many samples, or so many for each
# parameter, is under this share of the noise.
_TRIAL_SAMPLES, _TRIALS_PER_INPUT, _SHARP = 100, 15, 0.05
# A run is among the samples within this many of their std, and this much of the unit cube.
_AMONG, _NEAR = 4.0, 0.05


class ParameterPosterior:
    """Over the allowed region. Residuals are whitened, so their noise has about unit variance."""

    def __init__(self, step: Step) -> None:
        table, best = ranked(step), int(step.table.ranking[0])
        most = max(_MOST_ROWS, _ROWS_PER_INPUT * step.space.n_columns)
        rows = thinned(table.U, table.well_placed(table.ranking), table.U[best], most)
        self.rows, self.priors = np.r_[best, rows[rows != best]], table.priors
        self.model, self.weights = curve_model(table, self.rows, best)
        early = self.model.residuals(table.U[np.sort(self.rows)[:EARLY_RUNS]])
        usual = np.median((early**2).sum(axis=1)) / len(self.weights.r)
        self.fit, self.gain = best_step(step, self.model, best, 1.0)
        self.variance_at_fit = self.model.with_variances(self.fit[None])[1][0]
        self.step, self.fine = step, _FINE_NOISE * usual
        self.noise = max(1.0, _UNCONFIRMED * self.gain, _LEAST_NOISE * usual)
        limits = step.models.limits() if table.feasible.any() else []
        self.limits = [limit for limit in limits if not limit.is_equality]
        self.equalities = [limit for limit in limits if limit.is_equality]

    @cached_property
    def has_surface(self) -> bool:
        return bool(self._off_surface(self.fit[None]).size)

    def _off_surface(self, U: Array) -> Array:
        """The residuals (n, k) of the known and the simulated equalities."""
        simulated = [one.predictor.mean(U) - (one.low + one.high) / 2 for one in self.equalities]
        return np.column_stack([self.step.domain.region.equalities(U), *simulated])

    def on_surface(self, U: Array) -> Array:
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

    def allows(self, U: Array) -> Array:
        space, region = self.step.space, self.step.domain.region
        inside = (np.abs(U[:, : len(space.numbers)] - 0.5) <= 0.5).all(axis=1)
        is_known_good = region.violation(space.from_unit(U)) == 0
        return inside & is_known_good & expected_feasible(self.limits + self.equalities, U)

    def draw(self, n: int, rng: np.random.Generator, is_trial: bool = False) -> Array:
        """Sequential Monte Carlo from the prior, as the noise falls to its true size.

        A chain from the best fit would neither run along a thin ridge nor find a second mode.
        """
        step, experiments = self.step, self.weights.likelihood.experiments
        size = min(n, max(_PARTICLES, _PARTICLES_PER_INPUT * len(self.fit)))
        U = np.vstack([self.on_surface(step.space.sample(n, rng)), step.domain.region.pool])
        U = np.vstack([U[self.allows(U)], step.table.U[step.table.front]])
        sampler = Sampler(self, step.space, U if len(U) else step.domain.region.pool, size, rng)
        if self.priors:
            sampler.bridge(lambda V: np.zeros(len(V)), self._log_prior)
        is_smooth = any(one.errors.smooth for one in experiments)
        is_normal = all(one.errors.is_known and not one.errors.is_student for one in experiments)
        is_bridged = is_smooth or not (is_normal or is_trial)
        noise, least = np.inf, self.noise * (_WIDER if is_bridged else 1)
        while noise > least:
            residuals, variances = self.model.with_variances(sampler.U)
            if noise < min(self.fine, np.quantile(variances.sum(axis=1), _ERROR_QUANTILE)):
                is_bridged = False
                break
            before = self._normal(residuals, variances, noise) if noise < np.inf else 0
            most = min(noise, _FLAT_NOISE * (residuals**2 + variances).sum(axis=1).max())
            log_noise = sampler.reweigh(
                lambda log: self._normal(residuals, variances, np.exp(log)) - before,  # noqa: B023
                np.log(max(most, least)),
                np.log(least),
            )
            noise = least if log_noise == np.log(least) else np.exp(log_noise)
            sampler.move(self._log_density(noise), noise)
        target = self._log_density(noise)
        if is_bridged:
            noise, exact = self.noise, self._log_density(self.noise, self._scorer)
            sampler.bridge(target, target := exact, noise)
        return sampler.samples(target, noise, n)

    @cached_property
    def _scorer(self) -> Scorer:
        return self.weights.scorer(self.model.directions)

    def _log_prior(self, U: Array) -> Array:
        return -self.priors.cost(U) / 2 if self.priors else np.zeros(len(U))

    def _total(self, variances: Array, noise: float) -> Array:
        return noise + np.minimum(variances, _MOST_EXPLAINED * (noise + self.variance_at_fit))

    def _normal(self, residuals: Array, variances: Array, noise: float) -> Array:
        """The log-likelihood if the whitened errors were normal, with this variance."""
        total = self._total(variances, noise)
        return -(residuals**2 / total + np.log1p(variances / noise)).sum(axis=1) / 2

    def _log_density(self, noise: float, scorer: Scorer | None = None) -> Scorer:
        """With a `scorer`, the normal likelihood is corrected at the likeliest true residuals."""

        def at(U: Array) -> Array:
            residuals, variances = self.model.with_variances(U)
            found = self._log_prior(U) + self._normal(residuals, variances, noise)
            if scorer is None:
                return found
            likeliest = residuals * noise / self._total(variances, noise)
            return found - (scorer(likeliest) - (likeliest**2).sum(axis=1)) / (2 * noise)

        return at

    def least_known(self, rng: np.random.Generator) -> Array | None:
        """A new point among the samples where the model is unsure; None if it is accurate."""
        n, domain = max(_TRIAL_SAMPLES, _TRIALS_PER_INPUT * len(self.fit)), self.step.domain
        U = self.draw(n, rng, is_trial=True)
        U = U[expected_feasible(self.step.models.failure_limits, U)]
        if not len(U):
            return None
        errors = self.model.with_variances(U)[1].sum(axis=1) / self.noise
        # A model that misses a run among the samples, as at a jump, is no judge of its own error.
        reach = _AMONG * U.std(axis=0) + _NEAR
        is_among = (np.abs(self.model.sites - U.mean(axis=0)) < reach).all(axis=1)
        errors += (self.model.leftovers[is_among] ** 2).sum(axis=1).max(initial=0) / self.noise
        if errors.mean() < _SHARP:
            return None
        return domain.first_new(U[np.argsort(-errors * domain.clearance(U))[:1]])
