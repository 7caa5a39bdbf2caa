"""Model selection: which candidate models are fitted, and which of them is kept.

Candidates are compared by their evidence. Where that leaves doubt, `variants.mixture` averages.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from sklearn_surrogates._gp.likelihood import Evaluation, Likelihood, value_likelihood
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.search import local_search, log_evidence, maximize
from sklearn_surrogates._gp.spec import FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure import fine_scales
from sklearn_surrogates._gp.structure.proposals import propose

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
LEAST_LEAD = 3.0

# Evidence assumes Gaussian residuals, and would take a peak for noise. So a structure may raise the
# leave-one-out error by at most this factor.
_TOLERATED_ERROR = 1.5
# Short length scales also gain evidence by fitting outliers. Only real detail cuts the
# leave-one-out error to this share.
_BETTER_ERROR = 0.75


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
        if options.prefers_caution and options.explores(start):
            candidates.append((self.likelihood_of(data, spec.cautious(), options), start))
            cautious = maximize(*candidates[-1], options, self.rng)
            if log_evidence(best, options) < log_evidence(cautious, options) + LEAST_LEAD:
                best = cautious
        self.n_evaluations += sum(likelihood.n_evaluations for likelihood, _ in candidates)
        return best

    def add_structures(
        self,
        best: Evaluation,
        data: Observations,
        spec: ModelSpec,
        options: FitOptions,
        lacks_rows: bool,
    ) -> Evaluation:
        """`best`, or a model with more structure that clearly beats it: a greedy forward search."""
        for _ in range(_MOST_ROUNDS):
            candidates = []
            for proposal in propose(best, options.structures, lacks_rows):
                allowed = spec.narrowed_to(proposal.spec, options.structures)
                likelihood = self.likelihood_of(data, allowed, options)
                candidates.append((likelihood, Start(proposal.params)))
            if not candidates:
                break
            found = select(candidates, options, self.rng, best)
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


def select(
    candidates: Sequence[tuple[Likelihood, Start]],
    options: FitOptions,
    rng: np.random.Generator,
    incumbent: Evaluation | None = None,
    most_error: float = _TOLERATED_ERROR,
) -> Evaluation:
    """The maximum of the candidate with the most evidence.

    Each gets a short search, and the promising ones a full one. An `incumbent`, a maximum found
    before, is replaced only by a candidate that leads it clearly, and whose leave-one-out error is
    below `most_error` times its own.
    """
    if len(candidates) == 1 and incumbent is None:
        return maximize(*candidates[0], options, rng)
    evidence = partial(log_evidence, options=options)
    to_beat = -np.inf if incumbent is None else evidence(incumbent)
    short = replace(options, steps=min(_SCREENING_STEPS, options.steps))
    screened = [maximize(likelihood, start, short, rng) for likelihood, start in candidates]
    scores = [evidence(at) for at in screened]
    least = max(to_beat + LEAST_LEAD - _FINISHED_LEAD * len(screened[0].y), *scores)
    finalists = [at for at, score in zip(screened, scores) if score >= least - _SCREENING_MARGIN]
    if options.is_default_search:  # the other searches ignore the cap on steps, and have converged
        finalists = list(map(local_search(options, rng), finalists))
    if incumbent is not None:
        finalists = [at for at in finalists if evidence(at) > to_beat + LEAST_LEAD]
        finalists = [
            at for at in finalists if at.held_out_error() < most_error * incumbent.held_out_error()
        ]
    return max(finalists, key=evidence, default=incumbent or screened[0])


def try_fine_scales(
    best: Evaluation, likelihood: Likelihood, options: FitOptions, rng: np.random.Generator
) -> Evaluation:
    """`best`, or a clearly better maximum of `likelihood` at short length scales."""
    starts = [] if likelihood.is_uninformative else fine_scales.starts(best, likelihood)
    candidates = [(likelihood, Start(params)) for params in starts]
    return select(candidates, options, rng, best, _BETTER_ERROR) if candidates else best
