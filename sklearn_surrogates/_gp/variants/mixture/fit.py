"""Fitting default Kriging: the best model, averaged with others where the evidence is unclear.

A model's weight is a power of its evidence for each row. The evidence itself assumes that one of
the models is true, and so gives all the weight to one that is slightly less wrong than the others.
"""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from sklearn_surrogates._gp.fit import STAGE_ROWS, Selected, prepared, select_model, subset
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._gp.spec import COLD, FitOptions, ModelSpec, Start
from sklearn_surrogates._gp.structure.selection import SINGLE_MODEL_STEPS, ModelSearch
from sklearn_surrogates._gp.variants.mixture import regimes
from sklearn_surrogates._gp.variants.mixture.model import Mixture, Part
from sklearn_surrogates._utils.typing import Array

# That power. A model whose typical std is 9 % larger than another's has half its weight.
_POWER = 8.0
# A model with less weight changes little, and costs as much to predict with as any other.
_LEAST_WEIGHT = 0.03
# Beside a model with a smaller relative error, no cautious one would get that weight.
_CLEAR_ERROR = 0.01
# The prior std of the cautious models' log nugget and log length scales. They are a little wider
# than those of a cautious model that stands alone.
_NUGGET_STD, _LENGTH_STD = 2.0, 1.2
# Regimes that lose on held-out rows keep this weight, so that the std is still half of a jump.
_DOUBTED_WEIGHT = 0.25
# The logarithms at which those priors lose their mass.
_START_LIMITS = {"length": (-3.0, 1.5), "nugget": (-6.0, 2.0), "effect_variance": (-6.0, 2.0)}


def _cautious_models(spec: ModelSpec) -> list[ModelSpec]:
    """Rougher models that expect noise, and that each lack what the other has.

    One has polynomial effects and no warp. The other has an output warp, and a length scale for
    each level of a category, so that some levels can be alike.
    """
    rough = spec.cautious(_NUGGET_STD, _LENGTH_STD)
    return [replace(rough.without_warps(), effects=spec.effects), replace(rough, groups=None)]


def _cautious_start(params: Params) -> Start:
    """The best model's hyperparameters, with none far from the cautious priors."""
    names = _START_LIMITS.keys() & params
    return Start(params | {name: np.clip(params[name], *_START_LIMITS[name]) for name in names})


def _split(
    data: Observations, spec: ModelSpec, options: FitOptions, leader: Selected, search: ModelSearch
) -> regimes.Split | None:
    if len(data) <= STAGE_ROWS:
        return regimes.find_split(data, spec, options, leader, search)
    rows = subset(data.y, STAGE_ROWS * 2 // 3, search.rng)
    held = replace(options, structures=frozenset(), steps=2)
    at = search.base_model(
        data[rows][leader.kept[rows]], leader.at.spec, held, Start(leader.at.params)
    )
    split = regimes.find_split(
        data[rows], spec, options, Selected(at, data[rows], leader.kept[rows]), search
    )
    return split and regimes.for_all_rows(split, rows, data, spec, options, search)


def _with_leader_if_better(two: Mixture, y: Array) -> Mixture:
    """`two` regimes, averaged with the best single model if that predicts held-out rows better.

    The evidence also rises when the top of a smooth peak is set apart.
    """
    own, single = (np.linalg.norm(model.leave_one_out()[0] - y) for model in (two, two.leader))
    if own <= single:
        return two
    parts = [part._replace(weight=_DOUBTED_WEIGHT) for part in two.parts]
    return replace(two, parts=[*parts, Part(two.leader, 1 - _DOUBTED_WEIGHT)])


def fit_mixture(
    given: Observations,
    spec: ModelSpec,
    options: FitOptions,
    rng: np.random.Generator,
    start: Start = COLD,
) -> FittedGP | Mixture:
    """As `fit_values`, with more models where the best one leaves doubt."""
    (data, rows, averaged), search = prepared(given, spec), ModelSearch(rng)
    best = select_model(data, spec, options, start, search)
    at = best.at
    is_unclear = not at.likelihood.is_uninformative and at.relative_error() > _CLEAR_ERROR
    may_jump = is_unclear or at.spec.n_transitions or not best.kept.all()
    split, models = None, [best]
    if may_jump and "local_scales" in options.structures:
        split = _split(data, spec, options, best, search)
    if is_unclear and split is None and len(data) <= STAGE_ROWS:
        single = replace(options, n_restarts=0, steps=SINGLE_MODEL_STEPS)
        start = _cautious_start(at.params)
        for model in _cautious_models(spec):
            models.append(
                best._replace(at=search.base_model(data[best.kept], model, single, start))
            )
    leader = best.fitted(options, rows)
    leader = replace(leader, averaged=averaged, n_evaluations=search.n_evaluations)
    if split is not None:
        two = replace(regimes.as_mixture(split, data, rows, options), leader=leader)
        if len(data) > STAGE_ROWS or regimes.is_unresolved(data, best):
            return two
        return _with_leader_if_better(two, data.y[rows])
    evidence = np.array([model.log_evidence(options) for model in models])
    weights = softmax(min(_POWER / len(data), 1) * evidence)
    weights[weights < _LEAST_WEIGHT] = 0
    parts = [
        Part(leader if model is best else model.fitted(options, rows), float(weight))
        for model, weight in zip(models, weights / weights.sum())
        if weight
    ]
    return Mixture(parts, leader) if weights[1:].any() else leader
