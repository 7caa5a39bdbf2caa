"""Searches for the maximum of the likelihood, and their restarts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import dual_annealing, minimize

from sklearn_surrogates._gp.learning.likelihood import Evaluation, Likelihood
from sklearn_surrogates._utils.typing import Array

# Restarts go round these log length scales about the prior's, each scattered by this much.
_LEVELS, _SCATTER = (0.5, -1.5, -0.5, 1.5), 0.7
# They end after one round, once a maximum repeats to within this; or after this many.
_SAME_MAXIMUM, _MOST_RESTARTS = 0.05, 20
# A step that gains less than the first share of its promise raises the damping; more than the
# second lowers it.
_POOR_STEP, _GOOD_STEP = 0.25, 0.6
# Below this, the likelihood is round-off.
_LEAST_RECIPROCAL_CONDITION = 1e-16


def _damped_step(at: Evaluation, information: Array, damping: float) -> Array:
    """Martin's eq. 25, sliding along the bounds that are reached (his section 4)."""
    layout, gradient = at.likelihood.layout, at.gradient
    blocked = np.where(gradient > 0, at.theta >= layout.high, at.theta <= layout.low)
    free = np.flatnonzero(~blocked)
    step = np.zeros_like(gradient)
    reach = layout.reach[free]
    matrix, metric = information[np.ix_(free, free)], np.diag(reach**-2.0)
    while len(free) and damping < 1e30:
        _, solution, indefinite = lapack.dposv(matrix + damping * metric, gradient[free])
        if not indefinite and (np.abs(solution) <= reach).all():
            step[free] = solution
            break
        damping = max(2 * damping, 0.05)
    return np.clip(at.theta + step, layout.low, layout.high) - at.theta


def second_order(
    at: Evaluation, kind: str = "average", tolerance: float = 1e-7, steps: int = 100
) -> Evaluation:
    """Levenberg-Marquardt steps with an information matrix, until they gain under `tolerance`."""
    damping, information = 1e-3, None
    for _ in range(steps):
        if information is None:
            information = at.information(kind)
        step = _damped_step(at, information, damping)
        curvature = step @ information @ step
        promised = at.gradient @ step - curvature / 2
        if 0 <= promised < tolerance:
            break
        trial = at.likelihood(at.theta + step)
        gain = trial.value - at.value
        # Martin's guard. The average information goes without: its jitter does the same work.
        if gain > 0 and kind != "average" and _ill_conditioned(trial, at):
            gain = -np.inf
        if gain < _POOR_STEP * abs(promised):
            damping = max(
                4 * damping, abs(curvature) / np.sum((step / at.likelihood.layout.reach) ** 2)
            )
        elif gain > _GOOD_STEP * promised:
            damping /= 10
        if gain > 0:
            at, information = trial, None
    return at


def _ill_conditioned(trial: Evaluation, at: Evaluation) -> bool:
    condition = trial.reciprocal_condition()
    return condition < _LEAST_RECIPROCAL_CONDITION and condition < at.reciprocal_condition()


class _Best:
    """The negated likelihood of the free hyperparameters for SciPy. It keeps the best one seen."""

    def __init__(self, at: Evaluation) -> None:
        layout = at.likelihood.layout
        self.at, self.free = at, layout.low < layout.high
        self.start = at.theta[self.free]
        self.bounds = list(zip(layout.low[self.free], layout.high[self.free]))
        # SciPy's solvers need a finite value where the matrix is singular.
        self.wall = -at.value + 1e3 + abs(at.value)

    def evaluate(self, x: Array) -> Evaluation:
        theta = self.at.theta.copy()
        theta[self.free] = x
        trial = self.at.likelihood(theta)
        if trial.value > self.at.value:
            self.at = trial
        return trial

    def loss(self, x: Array) -> float:
        return min(-self.evaluate(x).value, self.wall)

    def loss_and_gradient(self, x: Array) -> tuple[float, Array]:
        trial = self.evaluate(x)
        if np.isfinite(trial.value):
            return -trial.value, -trial.gradient[self.free]
        return self.wall, np.zeros_like(x)


def quasi_newton(at: Evaluation) -> Evaluation:
    best = _Best(at)
    # L-BFGS-B's first step is the gradient itself, which would jump to a far bound.
    scale = np.sqrt(max(1.0, 4 * np.abs(at.gradient).max()))

    def scaled(x: Array) -> tuple[float, Array]:
        loss, gradient = best.loss_and_gradient(x / scale)
        return loss, gradient / scale

    bounds = scale * np.array(best.bounds)
    minimize(scaled, scale * best.start, jac=True, method="L-BFGS-B", bounds=bounds)
    return best.at


def pattern_search(at: Evaluation) -> Evaluation:
    """Hooke and Jeeves: probe along each axis, then repeat a move that paid."""
    best = _Best(at)
    low, high = np.array(best.bounds).T

    def explore(x: Array, loss: float, size: float) -> tuple[Array, float]:
        for axis in np.eye(len(x)):
            for move in (size, -size):
                trial = np.clip(x + move * axis, low, high)
                if (trial != x).any() and (trial_loss := best.loss(trial)) < loss - 1e-7:
                    x, loss = trial, trial_loss
                    break
        return x, loss

    base, base_loss, size = best.start, -at.value, 0.1
    last = at.likelihood.n_evaluations + 500 * len(base)
    while size > 1e-3 and at.likelihood.n_evaluations < last:
        x, loss = explore(base, base_loss, size)
        if loss >= base_loss:
            size /= 4
        while loss < base_loss and at.likelihood.n_evaluations < last:
            ahead, base, base_loss = np.clip(x + np.clip(x - base, -0.5, 0.5), low, high), x, loss
            x, loss = explore(ahead, best.loss(ahead), size)
    return best.at


def annealing(at: Evaluation, rng: np.random.Generator) -> Evaluation:
    best = _Best(at)
    dual_annealing(
        best.loss, best.bounds, x0=best.start, maxiter=200, no_local_search=True, rng=rng
    )
    return quasi_newton(best.at)


LOCAL_SEARCHES: dict[str, Callable[[Evaluation], Evaluation]] = {
    "auto": second_order,
    "lbfgs": quasi_newton,
    "newton": partial(second_order, kind="observed"),
    "scoring": partial(second_order, kind="expected"),
    "simplified_scoring": partial(second_order, kind="diagonal"),
    "pattern_search": pattern_search,
}


def factorizable(likelihood: Likelihood, theta: Array) -> Evaluation:
    """The likelihood at `theta`, with the length scales halved until K can be factorized."""
    layout, at = likelihood.layout, likelihood(theta)
    lengths = layout.slices["length"]
    while not np.isfinite(at.value) and (theta[lengths] > layout.low[lengths]).any():
        theta = theta.copy()
        theta[lengths] = np.maximum(theta[lengths] - np.log(2), layout.low[lengths])
        at = likelihood(theta)
    return at


def restarted(
    search: Callable[[Evaluation], Evaluation],
    best: Evaluation,
    n_restarts: int | None,
    rng: np.random.Generator,
) -> Evaluation:
    """Search again from log-uniform length scales: `n_restarts` times, or until the best repeats.

    The starts are stratified, so that a few of them already span short and long scales.
    """
    likelihood, layout = best.likelihood, best.likelihood.layout
    lengths, repeats = layout.slices["length"], 0
    for restart in range(_MOST_RESTARTS if n_restarts is None else n_restarts):
        theta = layout.start.copy()
        theta[lengths] = layout.prior_mean[lengths] + _LEVELS[restart % len(_LEVELS)]
        theta[lengths] += rng.uniform(-_SCATTER, _SCATTER, len(theta[lengths]))
        start = factorizable(likelihood, np.clip(theta, layout.low, layout.high))
        if not np.isfinite(start.value):
            continue
        found = search(start)
        if abs(found.value - best.value) < _SAME_MAXIMUM:
            repeats += 1
        elif found.value > best.value:
            repeats = 0
        best = max(best, found, key=lambda at: at.value)
        if n_restarts is None and repeats and restart + 1 >= len(_LEVELS):
            break
    return best
