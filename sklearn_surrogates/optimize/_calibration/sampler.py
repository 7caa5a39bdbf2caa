"""Sequential Monte Carlo: particles are reweighted, resampled and moved as a density sharpens."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import log_uniform
from sklearn_surrogates.optimize._calibration.curve_model import CurveModel

# Each stage goes as far as leaves this share of the particles effective.
_EFFECTIVE, _MOST_STAGES = 0.5, 200
# Moves in a stage go on until the particles have forgotten this share of where they began, up to
# this many beside one for each parameter. The last stage is this many times as thorough.
_FORGOTTEN, _MOVES, _LAST_STAGE = 0.6, 4, 3
# Differential evolution moves by a share of the difference of two particles: ter Braak's optimal
# scale, times a random factor from this up to 1, since shorter moves follow a curved ridge.
_STRIDE, _SHORTEST = 2.38, 0.03
# This share of the moves take the whole difference, which carries a particle between modes.
_JUMPS = 0.1
# Other moves draw from a Student's t fitted to the particles, with these degrees of freedom.
_TAILS = 6.0
# A direction is thin if the data confine it to this share of the particles' longest extent. A
# valley is curved if it leaves its tangent by this many variances.
_THIN, _BENT = 0.05, 4.0
# Newton's method takes so many steps to follow a valley, and must get within this many std.
_NEWTON_STEPS, _LANDED = 5, 0.05

LogDensity = Callable[[Array], Array]


class Target(Protocol):
    model: CurveModel
    fit: Array

    @property
    def has_surface(self) -> bool: ...
    def on_surface(self, U: Array) -> Array: ...
    def allows(self, U: Array) -> Array: ...


class Sampler:
    """Its `U` starts as draws from the uniform prior, and has n rows after the first stage."""

    def __init__(
        self, target: Target, space: Space, U: Array, n: int, rng: np.random.Generator
    ) -> None:
        self.target, self.space, self.U, self.n, self.rng = target, space, U, n, rng
        self._n_stages = 0
        # Only then is the density one over all directions of the continuous columns.
        self._is_open = bool(len(space.continuous)) and not (space.needs or target.has_surface)

    def reweigh(self, log_weights: Callable[[float], Array], start: float, end: float) -> float:
        """Resample at the level nearest `end` that keeps enough particles effective."""

        def surplus(level: float) -> float:
            return 1 / (softmax(log_weights(level)) ** 2).sum() / len(self.U) - _EFFECTIVE

        self._n_stages, level = self._n_stages + 1, end
        if self._n_stages < _MOST_STAGES and surplus(end) < 0:
            level = brentq(surplus, start, end, xtol=0.01) if surplus(start) > 0 else start
        shares = (self.rng.random() + np.arange(self.n)) / self.n
        self.U = self.U[np.searchsorted(np.cumsum(softmax(log_weights(level)))[:-1], shares)]
        return level

    def bridge(self, old: LogDensity, new: LogDensity, noise: float | None = None) -> None:
        """Carry the particles from one density to another, by their geometric means."""
        share = 0.0
        while share < 1:
            change = new(self.U) - old(self.U)
            # In logarithms, since the first step towards a narrow density may be tiny.
            most = np.log(1 - share)
            least = min(most, -np.log1p(np.ptp(change)) - 1)
            step = self.reweigh(lambda log: np.exp(log) * change, least, most)  # noqa: B023
            if (share := 1 if step == most else share + np.exp(step)) < 1:
                self.move(lambda U: (1 - share) * old(U) + share * new(U), noise)
            else:
                self.move(new, noise)

    def samples(self, density: LogDensity, noise: float, n: int) -> Array:
        """Copies of the particles, moved until they have parted."""
        self.U = self.U[self.rng.permutation(n) % len(self.U)]
        self.move(density, noise, _LAST_STAGE if n > self.n else 1)
        return self.U

    def move(self, density: LogDensity, noise: float | None, effort: int = 1) -> None:
        """Metropolis moves. `noise` is the variance of the whitened residuals, if they count."""
        start, current = self.U, density(self.U)
        valley = None if noise is None or not self._is_open else _Valley(self, noise)
        n_forgotten = 0
        for i in range(effort * (_MOVES + self.space.n_columns)):
            if i % 2 or not self._is_open:
                V, correction = self._differential()
            elif valley and valley.is_curved:
                V, correction = valley.proposed()
            else:
                V, columns = self.U.copy(), self.space.continuous
                V[:, columns], correction = student_move(V[:, columns], self.rng)
            inside = (np.abs(V[:, : len(self.space.numbers)] - 0.5) <= 0.5).all(axis=1)
            V = self.target.on_surface(self.space.snap(V))
            proposed = density(V)
            taken = inside & (np.log1p(-self.rng.random(len(V))) < proposed - current + correction)
            if taken.any():
                taken[taken] = self.target.allows(V[taken])
            self.U, current = (
                np.where(taken[:, None], V, self.U),
                np.where(taken, proposed, current),
            )
            if i % 2 and _memory(start, self.U) < 1 - _FORGOTTEN:
                start, n_forgotten = self.U, n_forgotten + 1
                if n_forgotten == effort:
                    break

    def _differential(self) -> tuple[Array, Array]:
        """Along differences of particles, which have the posterior's shape."""
        (n, d), rng = self.U.shape, self.rng
        strides = np.minimum(log_uniform(rng, _SHORTEST, 1 / np.sqrt(_SHORTEST), n), 1)
        strides *= np.where(rng.random((n, 1)) < _JUMPS, 1, _STRIDE / np.sqrt(2 * d))
        return self.U + strides * (rng.permutation(self.U) - rng.permutation(self.U)), np.zeros(n)


def _memory(before: Array, after: Array) -> float:
    """The largest correlation of any column with what it was."""
    a, b = before - before.mean(axis=0), after - after.mean(axis=0)
    sizes = np.sqrt((a**2).sum(axis=0) * (b**2).sum(axis=0))
    return float(np.max((a * b).sum(axis=0) / np.where(sizes > 0, sizes, 1)))


def student_move(X: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Proposals that keep a Student's t fitted to X, and their term of the log Metropolis ratio.

    Each half of the particles is moved by the fit to the other, since a fit to itself would shrink
    it. Steps range from short ones to independent draws.
    """
    (n, d), found, correction = X.shape, X.copy(), np.zeros(len(X))
    order = rng.permutation(n)
    for own, other in ((order[: n // 2], order[n // 2 :]), (order[n // 2 :], order[: n // 2])):
        mean = X[other].mean(axis=0)
        _, sizes, axes = np.linalg.svd((X[other] - mean) / np.sqrt(len(other)), False)
        sizes = np.maximum(sizes, np.finfo(float).eps)
        Z = (X[own] - mean) @ axes.T / sizes
        before = _TAILS + (Z**2).sum(axis=1)
        spread = np.sqrt(before / rng.chisquare(_TAILS + d, len(own)))[:, None]
        step = np.minimum(log_uniform(rng, 0.2, 3, len(own)), 1)
        Z = np.sqrt(1 - step**2) * Z + step * spread * rng.standard_normal(Z.shape)
        found[own] = mean + (Z * sizes) @ axes
        correction[own] = (_TAILS + d) / 2 * np.log((_TAILS + (Z**2).sum(axis=1)) / before)
    return found, correction


class _Valley:
    """Coordinates in which a thin, curved valley is straight.

    Across it they are the model's residuals, projected on the slopes at the best fit; along it they
    are the parameters. A move in them is brought back by Newton's method.
    """

    def __init__(self, sampler: Sampler, noise: float) -> None:
        self.sampler, self.model = sampler, sampler.target.model
        U, self.columns = sampler.U, sampler.space.continuous
        J = self.model.with_jacobians(sampler.target.fit[None])[1][0][:, self.columns] / np.sqrt(
            noise
        )
        extent = max(U[:, self.columns].std(axis=0).max(), np.finfo(float).eps)
        left, sizes, axes = np.linalg.svd(J, full_matrices=False)
        is_thin = sizes * extent * _THIN > 1
        self._across = (left[:, is_thin] / sizes[is_thin]) @ axes[is_thin] / np.sqrt(noise)
        self._along = np.eye(len(self.columns)) - axes[is_thin].T @ axes[is_thin]
        self._in_std = np.c_[axes[is_thin].T * sizes[is_thin], self._along / extent]
        bends = self.model.residuals(U) @ self._across + U[:, self.columns] @ self._along
        bends = (bends - U[:, self.columns]) @ self._in_std
        self.is_curved = bool(
            np.median(((bends - np.median(bends, axis=0)) ** 2).sum(axis=1)) > _BENT
        )

    def _straight(self, U: Array) -> tuple[Array, Array]:
        """The coordinates, and their Jacobians."""
        across, slopes = self.model.with_jacobians(U, self._across)
        return across + U[:, self.columns] @ self._along, slopes[:, :, self.columns] + self._along

    def proposed(self) -> tuple[Array, Array]:
        V = self.sampler.U.copy()
        now, slopes = self._straight(V)
        wanted, correction = student_move(now, self.sampler.rng)
        (signs, before), rows = np.linalg.slogdet(slopes), np.arange(len(V))
        for _ in range(_NEWTON_STEPS):
            try:
                steps = np.linalg.solve(slopes[rows], (wanted - now)[rows, :, None])[:, :, 0]
            except np.linalg.LinAlgError:  # at a fold of the coordinates
                break
            V[np.ix_(rows, self.columns)] = np.clip(V[rows][:, self.columns] + steps, -1, 2)
            now[rows], slopes[rows] = self._straight(V[rows])
            rows = rows[np.abs((wanted - now)[rows] @ self._in_std).max(axis=1) > _LANDED]
            if not len(rows):
                break
        new_signs, after = np.linalg.slogdet(slopes)
        is_valid = signs * new_signs > 0
        is_valid[rows] = False
        correction[is_valid] += before[is_valid] - after[is_valid]
        return V, np.where(is_valid, correction, -np.inf)
