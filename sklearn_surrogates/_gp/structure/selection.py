"""Model selection: which candidate models are fitted, and which of them is kept.

Candidates are compared by their evidence. One that adds a structure must also pass a check of its
leave-one-out errors, since the evidence assumes Gaussian residuals that real data may not have.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree

from sklearn_surrogates._gp.likelihood import Evaluation, Likelihood, value_likelihood
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import Posterior
from sklearn_surrogates._gp.prior.trends import CONSTANT
from sklearn_surrogates._gp.search import local_search, log_evidence, maximize
from sklearn_surrogates._gp.spec import FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure import fine_scales
from sklearn_surrogates._gp.structure.proposals import propose

# Whether a candidate may replace the incumbent, given both and its lead in log evidence.
Check: TypeAlias = Callable[[Evaluation, Evaluation, float], bool]

# Up to this many rows, simpler models are fitted beside the full one. With more, unneeded
# hyperparameters do little harm.
_SIMPLER_MODEL_ROWS = 150
# The steps of the search when the full model is fitted alone. Later ones barely change predictions.
SINGLE_MODEL_STEPS = 16
# Polynomial-like data has its optimum far from the usual start, behind a valley of the likelihood:
# at these log nugget and logit roughness, and at log length scales that are this much longer.
_SMOOTH_NUGGET, _SMOOTH_ROUGHNESS, _SMOOTH_LENGTH_SHIFT = -25.0, -15.0, 1.5
# Each round adds one structure, or one part of one. Few functions have more.
_MOST_ROUNDS = 6

# Every candidate gets this many steps. Those that then trail by this much log evidence are dropped.
_SCREENING_STEPS, _SCREENING_MARGIN = 6, 10.0
# A finished search is ahead of one that has had only those steps by up to this much for each row.
_FINISHED_LEAD = 0.2
# The least lead in log evidence that replaces an incumbent: odds of twenty to one.
_LEAST_LEAD = 3.0
# The best of many starts, each with many more hyperparameters, reaches this lead by chance.
_CLEAR_LEAD = 10.0

# Flexible models also gain evidence by fitting noise or outliers. Only a real feature cuts the
# leave-one-out error to this share.
_BETTER_ERROR = 0.75
# Outliers dominate the mean error of any model. A real structure still cuts the median to this.
_BETTER_MEDIAN_ERROR = 0.4
# Heteroscedastic noise, or one direction fewer, may raise the leave-one-out error by this factor.
_TOLERATED_ERROR = 1.1
# A constant noise gives the noisiest rows full weight, so its leave-one-out error can be lower than
# that of the right model: by up to the first factor, or the second if a few rows are very noisy. A
# jump or a peak that is mistaken for noise raises the error by more.
_NOISY_ROWS_ERROR, _VERY_NOISY_ROWS_ERROR = 1.3, 2.0
# Heteroscedastic noise redistributes the std. It may raise its root mean square by this factor.
_MOST_STD_GROWTH = 2.0
# Midpoints between a row and its neighbours of these ranks stand in for new points.
_MIDPOINT_NEIGHBOURS = [2, 4, 6]


@dataclass
class ModelSearch:
    """The searches of one fit to values. They share a generator and a count of evaluations."""

    rng: np.random.Generator
    # A level of co-Kriging brings its own.
    likelihood_of: Callable[[Observations, ModelSpec, FitOptions], Likelihood] = value_likelihood
    n_evaluations: int = 0

    def base_model(
        self,
        data: Observations,
        spec: ModelSpec,
        options: FitOptions,
        start: Start,
        fine_scale_options: FitOptions | None = None,
    ) -> Evaluation:
        """The best of `spec` and its simplifications.

        With `fine_scale_options`, `try_fine_scales` follows under those.
        """
        full, simpler = self.likelihood_of(data, spec, options), []
        if options.is_default_search and options.searches_afresh(start):
            if len(data) > _SIMPLER_MODEL_ROWS:
                options = replace(options, steps=min(options.steps, SINGLE_MODEL_STEPS))
            elif options.explores(start):
                models = _simpler_models(full, spec, start)
                simpler = [(self.likelihood_of(data, one, options), at) for one, at in models]
        candidates = [(full, start), *simpler]
        best = select(candidates, options, self.rng)
        if fine_scale_options is not None:
            best = try_fine_scales(best, full, fine_scale_options, self.rng)
        self.n_evaluations += sum(likelihood.n_evaluations for likelihood, _ in candidates)
        return best

    def add_structures(
        self, best: Evaluation, data: Observations, spec: ModelSpec, options: FitOptions
    ) -> Evaluation:
        """`best`, or a model with more structure that clearly beats it: a greedy forward search."""
        for _ in range(_MOST_ROUNDS):
            candidates = []
            for proposal in propose(best, options.structures):
                allowed = spec.narrowed_to(proposal.spec, options.structures)
                likelihood = self.likelihood_of(data, allowed, options)
                candidates.append((likelihood, Start(proposal.params)))
            if not candidates:
                break
            found = select(candidates, options, self.rng, best, _structure_improves)
            self.n_evaluations += sum(likelihood.n_evaluations for likelihood, _ in candidates)
            if found is best:
                break
            best = found
        return best


def _simpler_models(
    full: Likelihood, spec: ModelSpec, start: Start
) -> list[tuple[ModelSpec, Start]]:
    """`spec` without its effects and without its warps, each with a start."""
    if not full.spec.effects:
        smooth = {
            "nugget": np.array([_SMOOTH_NUGGET]),
            "roughness": np.array([_SMOOTH_ROUGHNESS]),
            "length": full.layout.unpack(full.layout.start)["length"] + _SMOOTH_LENGTH_SHIFT,
        }
        return [(spec.without_warps(), Start(smooth))]
    models = [(replace(spec, effects=False), start)]
    if full.spec.input_warp or full.spec.output_warp == "auto":
        models.append((spec.without_warps(), start))
    return models


def _predicts_better(found: Evaluation, incumbent: Evaluation, lead: float) -> bool:
    return found.held_out_error() < _BETTER_ERROR * incumbent.held_out_error()


def select(
    candidates: Sequence[tuple[Likelihood, Start]],
    options: FitOptions,
    rng: np.random.Generator,
    incumbent: Evaluation | None = None,
    check: Check = _predicts_better,
) -> Evaluation:
    """The maximum of the candidate with the most evidence.

    Each gets a short search, and the promising ones a full one. An `incumbent`, a maximum found
    before, is replaced only by a candidate that leads it and passes the `check`.
    """
    if len(candidates) == 1 and incumbent is None:
        return maximize(*candidates[0], options, rng)
    evidence = partial(log_evidence, options=options)
    to_beat = -np.inf if incumbent is None else evidence(incumbent)
    short = replace(options, steps=_SCREENING_STEPS)
    screened = [maximize(likelihood, start, short, rng) for likelihood, start in candidates]
    scores = [evidence(at) for at in screened]
    least = max(to_beat + _LEAST_LEAD - _FINISHED_LEAD * len(screened[0].y), *scores)
    finalists = [at for at, score in zip(screened, scores) if score >= least - _SCREENING_MARGIN]
    if options.is_default_search:  # the other searches ignore the cap on steps, and have converged
        finalists = list(map(local_search(options, rng), finalists))
    if incumbent is not None:
        leads = [(at, evidence(at) - to_beat) for at in finalists]
        finalists = [at for at, lead in leads if lead > _LEAST_LEAD and check(at, incumbent, lead)]
    return max(finalists, key=evidence, default=incumbent or screened[0])


def try_fine_scales(
    best: Evaluation, likelihood: Likelihood, options: FitOptions, rng: np.random.Generator
) -> Evaluation:
    """`best`, or a clearly better maximum of `likelihood` at short length scales."""
    starts = [] if likelihood.is_uninformative else fine_scales.starts(best, likelihood)
    candidates = [(likelihood, Start(params)) for params in starts]
    return select(candidates, options, rng, best) if candidates else best


def _structure_improves(found: Evaluation, incumbent: Evaluation, lead: float) -> bool:
    """The `Check` of a candidate from `propose`."""
    new, old = found.spec, incumbent.spec
    error_ratio = found.held_out_error() / (incumbent.held_out_error() or 1.0)
    if len(new.noisy_inputs) > len(old.noisy_inputs):
        return _noise_profile_improves(found, incumbent, lead, error_ratio)
    if new.n_directions < old.n_directions:
        return error_ratio < _TOLERATED_ERROR or lead > _CLEAR_LEAD
    if new.n_transitions > old.n_transitions:
        # A transition can be placed to suit a few rows and swing between them. So each of its
        # hyperparameters is charged one nat, and the std between the rows must not grow.
        lead -= len(found.theta) - len(incumbent.theta)
        if _std_between_rows(found) > _std_between_rows(incumbent):
            return False
    elif _median_error(found) < _BETTER_MEDIAN_ERROR * _median_error(incumbent):
        return lead > _CLEAR_LEAD and error_ratio < _NOISY_ROWS_ERROR
    return lead > _CLEAR_LEAD and _predicts_better(found, incumbent, lead)


def _noise_profile_improves(
    found: Evaluation, incumbent: Evaluation, lead: float, error_ratio: float
) -> bool:
    # Under a strong output warp, a large latent noise can mean an absurdly wide interval for y.
    if _held_out_std(found) > _MOST_STD_GROWTH * _held_out_std(incumbent):
        return False
    # A kink also leaves large residuals in one place, but unlike noise they are correlated.
    if fine_scales.correlated_inputs(found.likelihood.design.U, found.held_out()[0]):
        return False
    is_clear, is_noisy = lead > _CLEAR_LEAD, incumbent.is_noisy()
    if is_clear and is_noisy:
        # The lead for each row is the logarithm of the factor by which the typical std has shrunk.
        limits = np.log([_NOISY_ROWS_ERROR, _VERY_NOISY_ROWS_ERROR])
        return error_ratio < np.exp(np.clip(lead / len(found.y), *limits))
    return (is_clear or is_noisy) and error_ratio < _TOLERATED_ERROR


def _median_error(at: Evaluation) -> float:
    return float(np.median(np.abs(at.output_residuals())))


def _std_between_rows(at: Evaluation) -> float:
    """The root mean square of the predictive std between the rows, in the units of y."""
    U, kernel = at.likelihood.design.U, at.kernel()
    neighbours = U[KDTree(U).query(U, _MIDPOINT_NEIGHBOURS)[1]]
    midpoints = (U[:, None] + neighbours).reshape(-1, U.shape[1]) / 2
    posterior = Posterior(kernel, CONSTANT, kernel.sites(U), at.gls.with_constant_trend())
    t, variance = posterior.moments(midpoints)
    std = np.sqrt(at.variance * (variance + at.noise().mean()))
    return float(np.sqrt(np.mean(at.likelihood.targets.warp(at.params).spread(t, std) ** 2)))


def _held_out_std(at: Evaluation) -> float:
    """The root mean square of the leave-one-out std, in the units of y."""
    (residuals, stds), warp = at.held_out(), at.likelihood.targets.warp(at.params)
    return float(np.sqrt(np.mean(warp.spread(at.y - residuals, stds) ** 2)))
