"""The maximum of one likelihood: the start, the local searches, and the restarts."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import dual_annealing, minimize

from sklearn_surrogates._gp.likelihood import Evaluation, Likelihood
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._gp.spec import FitOptions, Start
from sklearn_surrogates._utils.typing import Array

# Gains in log-likelihood below this no longer change the predictions.
_TOLERANCE = 0.1
# With many rows, nor do gains below this for each row beyond so many: the typical std would shrink
# by under that share.
_TOLERANCE_PER_ROW, _FEW_ROWS = 0.01, 150
# Restarts cycle through these shifts of the log length scales from their prior mean, and scatter
# each scale by up to this much.
_RESTART_SHIFTS, _RESTART_SCATTER = (0.5, -1.5, -0.5, 1.5), 0.7
# They end after one cycle, once the best value has repeated to within this; or after this many.
_SAME_MAXIMUM, _MOST_RESTARTS = 0.05, 20
# The damping starts at the first value. When a step must be shortened, it is at least the second.
_FIRST_DAMPING, _LEAST_RAISED_DAMPING = 1e-3, 0.05
# A step that achieves less than the first share of its predicted gain raises the damping; more than
# the second lowers it. They do so by these factors.
_POOR_STEP, _GOOD_STEP = 0.25, 0.6
_DAMPING_RISE, _DAMPING_FALL = 4, 10
# Below this, the likelihood is round-off.
_LEAST_RECIPROCAL_CONDITION = 1e-16
# A matrix that cannot be factorized with this multiple of the usual jitter is not finite.
_MOST_JITTER = 1e12
# Less information than this, in any direction, is taken as this: a standard error of 100.
_LEAST_INFORMATION = 1e-4
# The pattern search's first and last step, its longest pattern move, and its evaluations for each
# hyperparameter.
_FIRST_PROBE, _LAST_PROBE, _LONGEST_PATTERN, _PATTERN_EVALUATIONS = 0.1, 1e-3, 0.5, 500
# Annealing only has to find the right basin, as a local search follows it.
_ANNEALING_STEPS = 200
# The information matrix behind the standard errors, for the searches that have their own.
_INFORMATION = {"newton": "observed", "scoring": "expected", "simplified_scoring": "expected"}


def maximize(
    likelihood: Likelihood, start: Start, options: FitOptions, rng: np.random.Generator
) -> Evaluation:
    """The highest maximum that `options` find from `start`."""
    layout, given = likelihood.layout, start.params
    layout.hold(options.pinned)
    if options.optimizer is None:
        layout.hold({"length": given.get("length", layout.unpack(layout.start)["length"])})
    if likelihood.is_uninformative:
        given = given | {"nugget": np.array([-np.inf])}
    if options.hold or (layout.low == layout.high).all() or likelihood.is_uninformative:
        return _jittered(likelihood(layout.pack(given)))

    explores, local = options.explores(start), local_search(options, rng)
    if given and not explores:
        at = _factorizable(likelihood, layout.pack(given))
    else:
        at = _best_guess(likelihood, given)
    best = local(_jittered(at))
    if not explores:
        return best
    if isinstance(options.n_restarts, str):
        # The default search has model selection for its multistart, and annealing is global.
        needs_none = options.is_default_search or options.optimizer == "annealing"
        return best if needs_none else _restarted(local, best, None, rng)
    return _restarted(local, best, options.n_restarts, rng)


def local_search(options: FitOptions, rng: np.random.Generator) -> Callable[..., Evaluation]:
    """The search that `options` name, as a function from a start to a maximum."""
    if options.optimizer == "annealing":
        return partial(annealing, rng=rng)
    if options.is_default_search:
        return partial(_default_search, steps=options.steps)
    return LOCAL_SEARCHES[options.optimizer or "auto"]


def _default_search(at: Evaluation, steps: int) -> Evaluation:
    tolerance = max(_TOLERANCE, _TOLERANCE_PER_ROW * (len(at.y) - _FEW_ROWS))
    return second_order(at, tolerance=tolerance, steps=steps)


def log_evidence(at: Evaluation, options: FitOptions) -> float:
    """Laplace's approximation to the log-likelihood with the hyperparameters integrated out."""
    if options.estimation != "map":
        return at.value  # without priors there is no integral
    prior = np.linalg.slogdet(at.likelihood.layout.prior_precision)[1]
    return at.value + (prior - np.linalg.slogdet(at.information())[1]) / 2


def parameter_covariance(at: Evaluation, options: FitOptions) -> Array:
    """The inverse of the information matrix that the search used; zero where theta was held."""
    layout = at.likelihood.layout
    free = np.ix_(*[layout.low < layout.high] * 2)
    covariance = np.zeros_like(layout.prior_precision)
    if free[0].size:
        information = at.information(_INFORMATION.get(options.optimizer or "", "average"))
        values, vectors = np.linalg.eigh(information[free])
        # Along a flat or rising direction, the data says nothing.
        covariance[free] = vectors / np.maximum(values, _LEAST_INFORMATION) @ vectors.T
    return covariance


def _best_guess(likelihood: Likelihood, given: Params) -> Evaluation:
    """The best of a few fixed guesses, varied one block at a time."""
    layout = likelihood.layout
    best = _factorizable(likelihood, layout.pack(given))
    centre = layout.prior_mean[layout.slices["length"]]
    guesses: list[Params] = [{"length": centre - 1}, {"length": centre + 1}]
    if strength := likelihood.targets.logarithmic_strength():
        guesses.append({"output_warp": np.array([strength])})
    for guess in guesses:
        if guess.keys() <= layout.slices.keys() - given.keys():
            trial = likelihood(layout.pack(best.params | guess))
            best = max(best, trial, key=lambda at: at.value)
    return best


def _jittered(at: Evaluation) -> Evaluation:
    """`at`, with a larger jitter if that is the only way to factorize its matrix."""
    likelihood = at.likelihood
    while not np.isfinite(at.value):
        if likelihood.jitter_factor > _MOST_JITTER:
            raise np.linalg.LinAlgError(
                "The covariance matrix cannot be factorized. Check the data for extreme values."
            )
        likelihood.jitter_factor *= 10
        at = likelihood(at.theta)
    return at


def _damped_step(at: Evaluation, information: Array, damping: float) -> Array:
    """Martin's eq. 25, sliding along the bounds that are reached (his section 4)."""
    layout, gradient = at.likelihood.layout, at.gradient
    blocked = np.where(gradient > 0, at.theta >= layout.high, at.theta <= layout.low)
    free = np.flatnonzero(~blocked)
    step = np.zeros_like(gradient)
    max_step = layout.max_step[free]
    matrix, metric = information[np.ix_(free, free)], np.diag(max_step**-2.0)
    while len(free) and damping < 1e30:
        _, solution, indefinite = lapack.dposv(matrix + damping * metric, gradient[free])
        if not indefinite and (np.abs(solution) <= max_step).all():
            step[free] = solution
            break
        damping = max(2 * damping, _LEAST_RAISED_DAMPING)
    return np.clip(at.theta + step, layout.low, layout.high) - at.theta


def second_order(
    at: Evaluation, kind: str = "average", tolerance: float = 1e-7, steps: int = 100
) -> Evaluation:
    """Levenberg-Marquardt steps with an information matrix, until they gain under `tolerance`."""
    damping, information = _FIRST_DAMPING, None
    for _ in range(steps):
        if information is None:
            information = at.information(kind)
        step = _damped_step(at, information, damping)
        curvature = step @ information @ step
        predicted = at.gradient @ step - curvature / 2
        if 0 <= predicted < tolerance:
            break
        trial = at.likelihood(at.theta + step)
        gain = trial.value - at.value
        # Martin rejects ill-conditioned steps. The default search relies on the jitter instead.
        if gain > 0 and kind != "average" and _ill_conditioned(trial, at):
            gain = -np.inf
        if gain < _POOR_STEP * abs(predicted):
            size = np.sum((step / at.likelihood.layout.max_step) ** 2)
            damping = max(_DAMPING_RISE * damping, abs(curvature) / size)
        elif gain > _GOOD_STEP * predicted:
            damping /= _DAMPING_FALL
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
        self.penalty = -at.value + 1e3 + abs(at.value)

    def evaluate(self, x: Array) -> Evaluation:
        theta = self.at.theta.copy()
        theta[self.free] = x
        trial = self.at.likelihood(theta)
        if trial.value > self.at.value:
            self.at = trial
        return trial

    def loss(self, x: Array) -> float:
        return min(-self.evaluate(x).value, self.penalty)

    def loss_and_gradient(self, x: Array) -> tuple[float, Array]:
        trial = self.evaluate(x)
        if np.isfinite(trial.value):
            return -trial.value, -trial.gradient[self.free]
        return self.penalty, np.zeros_like(x)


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
    """Hooke and Jeeves: probe along each axis, then repeat a successful move."""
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

    base, base_loss, size = best.start, -at.value, _FIRST_PROBE
    last = at.likelihood.n_evaluations + _PATTERN_EVALUATIONS * len(base)
    while size > _LAST_PROBE and at.likelihood.n_evaluations < last:
        x, loss = explore(base, base_loss, size)
        if loss >= base_loss:
            size /= 4
        while loss < base_loss and at.likelihood.n_evaluations < last:
            pattern = np.clip(x - base, -_LONGEST_PATTERN, _LONGEST_PATTERN)
            ahead, base, base_loss = np.clip(x + pattern, low, high), x, loss
            x, loss = explore(ahead, best.loss(ahead), size)
    return best.at


def annealing(at: Evaluation, rng: np.random.Generator) -> Evaluation:
    best = _Best(at)
    dual_annealing(
        best.loss,
        best.bounds,
        x0=best.start,
        maxiter=_ANNEALING_STEPS,
        no_local_search=True,
        rng=rng,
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


def _factorizable(likelihood: Likelihood, theta: Array) -> Evaluation:
    """The likelihood at `theta`, with the length scales halved until K can be factorized."""
    layout, at = likelihood.layout, likelihood(theta)
    lengths = layout.slices["length"]
    while not np.isfinite(at.value) and (theta[lengths] > layout.low[lengths]).any():
        theta = theta.copy()
        theta[lengths] = np.maximum(theta[lengths] - np.log(2), layout.low[lengths])
        at = likelihood(theta)
    return at


def _restarted(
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
        theta[lengths] = (
            layout.prior_mean[lengths] + _RESTART_SHIFTS[restart % len(_RESTART_SHIFTS)]
        )
        theta[lengths] += rng.uniform(-_RESTART_SCATTER, _RESTART_SCATTER, len(theta[lengths]))
        start = _factorizable(likelihood, np.clip(theta, layout.low, layout.high))
        if not np.isfinite(start.value):
            continue
        found = search(start)
        if abs(found.value - best.value) < _SAME_MAXIMUM:
            repeats += 1
        elif found.value > best.value:
            repeats = 0
        best = max(best, found, key=lambda at: at.value)
        if n_restarts is None and repeats and restart + 1 >= len(_RESTART_SHIFTS):
            break
    return best
