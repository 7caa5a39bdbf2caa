"""From a likelihood to its maximum: where the search starts, and how hard it looks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from sklearn_surrogates._gp.learning import fine_scales, search
from sklearn_surrogates._gp.learning.likelihood import Evaluation, Likelihood
from sklearn_surrogates._gp.learning.settings import Settings
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._utils.typing import Array

# Gains in log-likelihood below this no longer change the predictions.
_TOLERANCE = 0.1
# Rival models each get this many steps; those then trailing by more than the margin drop out.
_HEAT_STEPS, _HEAT_MARGIN = 6, 10.0
# Short scales can mimic noise, so they must win by this much: odds of twenty to one.
_CLEAR_WIN = 3.0
# They also make outliers likelier, as spikes. Only real detail cuts the error to this share.
_ERROR_LEFT = 0.75
# A finished search is ahead of one that has run only its heat by up to this much for each row.
_HEAD_START = 0.2
_INFORMATION = {"newton": "observed", "scoring": "expected", "simplified_scoring": "expected"}


def _best_guess(likelihood: Likelihood, given: Params) -> Evaluation:
    """The best of a few fixed guesses, varied one block at a time."""
    layout = likelihood.layout
    best = search.factorizable(likelihood, layout.pack(given))
    centre = layout.prior_mean[layout.slices["length"]]
    guesses: list[Params] = [{"length": centre - 1}, {"length": centre + 1}]
    if bend := likelihood.targets.logarithmic_bend():
        guesses.append({"output_warp": np.array([bend])})
    for guess in guesses:
        if guess.keys() <= layout.slices.keys() - given.keys():
            trial = likelihood(layout.pack(best.params | guess))
            best = max(best, trial, key=lambda at: at.value)
    return best


def _uninformative(likelihood: Likelihood) -> bool:
    """Equal values say nothing, unless they are set against a known covariance."""
    return likelihood.targets.constant and likelihood.known_axes < 2


def estimate(likelihood: Likelihood, settings: Settings, rng: np.random.Generator) -> Evaluation:
    layout, given = likelihood.layout, settings.start or {}
    layout.hold(settings.pinned)
    if settings.optimizer is None:
        layout.hold({"length": given.get("length", layout.unpack(layout.start)["length"])})
    if _uninformative(likelihood):
        given = given | {"nugget": np.array([-np.inf])}
    if settings.hold or (layout.low == layout.high).all() or _uninformative(likelihood):
        return _usable(likelihood(layout.pack(given)))

    single = not settings.explores
    if single and given:
        at = search.factorizable(likelihood, layout.pack(given))
    else:
        at = _best_guess(likelihood, given)
    local = _local_search(settings, rng)
    best = local(_usable(at))
    if single:
        return best
    if isinstance(settings.n_restarts, str):
        enough = settings.fast or settings.optimizer == "annealing"
        return best if enough else search.restarted(local, best, None, rng)
    return search.restarted(local, best, settings.n_restarts, rng)


def _local_search(settings: Settings, rng: np.random.Generator) -> Callable[..., Evaluation]:
    if settings.optimizer == "annealing":
        return partial(search.annealing, rng=rng)
    if settings.fast:
        return partial(search.second_order, tolerance=_TOLERANCE, steps=settings.steps)
    return search.LOCAL_SEARCHES[settings.optimizer or "auto"]


def race(
    rivals: Sequence[tuple[Likelihood, Settings]],
    rng: np.random.Generator,
    holder: Evaluation | None = None,
    improves: Callable[[Evaluation, Evaluation, float], bool] | None = None,
) -> Evaluation:
    """The maximum of the rival, a model with a start, that has the most evidence.

    A `holder` is a maximum found before. It keeps its place unless it is clearly beaten by a rival
    that `improves` on it, as judged from the rival, the holder and the lead in evidence.
    """
    if len(rivals) == 1 and holder is None:
        return estimate(*rivals[0], rng)
    settings = rivals[0][1]
    evidence = partial(_evidence, how=settings)
    held = -np.inf if holder is None else evidence(holder)
    heat = [estimate(rival, replace(how, steps=_HEAT_STEPS), rng) for rival, how in rivals]
    scores = [evidence(at) for at in heat]
    least = max(held + _CLEAR_WIN - _HEAD_START * len(heat[0].y), *scores) - _HEAT_MARGIN
    final = [at for at, score in zip(heat, scores) if score >= least]
    if settings.fast:  # the other searches heed no cap on their steps, and are done
        final = list(map(_local_search(settings, rng), final))
    if holder is not None and improves is not None:
        leads = [(at, evidence(at) - held) for at in final]
        final = [at for at, lead in leads if lead > _CLEAR_WIN and improves(at, holder, lead)]
    return max(final, key=evidence, default=holder or heat[0])


def second_look(
    best: Evaluation, likelihood: Likelihood, settings: Settings, rng: np.random.Generator
) -> Evaluation:
    """`best`, or a clearly better maximum of `likelihood` that resolves what it takes for noise."""
    if not settings.explores or _uninformative(likelihood):
        return best
    starts = fine_scales.starts(best, likelihood)
    rivals = [(likelihood, replace(settings, start=start, warm=True)) for start in starts]
    return race(rivals, rng, best, predicts_better) if rivals else best


def predicts_better(found: Evaluation, holder: Evaluation, lead: float) -> bool:
    return found.held_out_error() < _ERROR_LEFT * holder.held_out_error()


def _evidence(at: Evaluation, how: Settings) -> float:
    """Laplace's approximation to the log-likelihood with the hyperparameters integrated out."""
    if how.estimation != "map":
        return at.value  # without priors there is no integral
    prior = np.linalg.slogdet(at.likelihood.layout.prior_precision)[1]
    return at.value + (prior - np.linalg.slogdet(at.information())[1]) / 2


def parameter_covariance(at: Evaluation, settings: Settings) -> Array:
    """The inverse of the information matrix that the search used; zero where theta was held."""
    layout = at.likelihood.layout
    free = np.ix_(*[layout.low < layout.high] * 2)
    covariance = np.zeros_like(layout.prior_precision)
    if free[0].size:
        information = at.information(_INFORMATION.get(settings.optimizer or "", "average"))
        values, vectors = np.linalg.eigh(information[free])
        # Along a flat or rising direction, the data says nothing.
        covariance[free] = vectors / np.maximum(values, 1e-4) @ vectors.T
    return covariance


def _usable(at: Evaluation) -> Evaluation:
    """`at`, with a larger jitter if that is the only way to factorize its matrix."""
    likelihood = at.likelihood
    while not np.isfinite(at.value):
        if likelihood.jitter_factor > 1e12:
            raise np.linalg.LinAlgError(
                "The covariance matrix cannot be factorized. Check the data for extreme values."
            )
        likelihood.jitter_factor *= 10
        at = likelihood(at.theta)
    return at
