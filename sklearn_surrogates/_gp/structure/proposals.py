"""Candidate models with more structure, suggested by the residuals of the best model so far.

Each structure has a cheap test here, which decides whether a model with it is worth fitting, and
gives that fit its starting values. `selection` fits the proposals and judges them.

To add a structure: give `ModelSpec` a field for it and `STRUCTURES` its name, write a function from
an `Evaluation` to a list of `Proposal`, and enter that in `propose`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.special import gammaincc
from scipy.stats import rankdata

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.likelihood import Evaluation
from sklearn_surrogates._gp.linalg import ForwardSelection
from sklearn_surrogates._gp.observations import graded_columns, varying_columns
from sklearn_surrogates._gp.prior.correlations import Matern52
from sklearn_surrogates._gp.prior.gram import RadialGram
from sklearn_surrogates._gp.prior.kernel import squared_distances
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._gp.spec import ModelSpec
from sklearn_surrogates._gp.structure.fine_scales import correlated_inputs
from sklearn_surrogates._utils.typing import Array

# Fewer rows show no structure.
_LEAST_ROWS = 12
# A fit with this relative error is not worth several times its cost to improve.
_GOOD_ENOUGH_ERROR = 0.005
# Below this relative error, the residuals are round-off and not noise.
_NOISELESS_ERROR = 0.001
# A model without any of the parts that selection adds.
_UNSTRUCTURED = ModelSpec()


class Proposal(NamedTuple):
    """A model, and the starting values of its search."""

    spec: ModelSpec
    params: Params


def propose(best: Evaluation, structures: frozenset[str], lacks_rows: bool) -> list[Proposal]:
    """The models, with any of these `structures`, that the residuals of `best` speak for.

    A fit that `lacks_rows` may owe its small error to their absence, and so is never good enough.
    """
    if not structures or len(best.y) < _LEAST_ROWS or best.likelihood.targets.constant:
        return []
    enough = 0.0 if lacks_rows else _GOOD_ENOUGH_ERROR
    proposers = [
        ("uneven_noise", _NOISELESS_ERROR, _heteroscedastic_noise),
        ("sparse_pairs", enough, _sparse_pairs),
        ("directions", enough, _more_directions),
        ("local_scales", _GOOD_ENOUGH_ERROR, _another_transition),
    ]
    error, found = best.relative_error(), []
    for name, least_error, proposer in proposers:
        if name in structures and error > least_error:
            found += proposer(best)
    return found + _fewer_directions(best)


def _stripped(spec: ModelSpec) -> ModelSpec:
    """Without warps, effects and added structures, for a proposal that starts over."""
    return replace(spec.without_warps(), effects=False).with_structures_of(_UNSTRUCTURED)


# ---- A score test: whether the correlation needs one more coordinate, without a fit that has it.

# The best of many candidate coordinates reaches this many standard errors by chance.
_CHANCE_SCORE = 3.2
# A structure that matters also has a squared score of this much for each row.
_SQUARED_SCORE_PER_ROW = 0.08


def _least_score(n: int) -> float:
    return max(_CHANCE_SCORE, (_SQUARED_SCORE_PER_ROW * n) ** 0.5)


def score_matrix(at: Evaluation, Z: Array) -> Array:
    """B such that z' B a, for z = Z a, is the likelihood's slope by the squared weight of z."""
    assert isinstance(at.gram, RadialGram)
    M = linalg.lower_times(at.weights() * at.gram.G.T, np.c_[Z, np.ones(len(Z))])
    return (M[:, -1:] * Z - M[:, :-1]) / 2


def _scores(at: Evaluation, Z: Array) -> Array:
    """For each column of Z: that slope in standard errors, as the other hyperparameters adapt."""
    assert isinstance(at.gram, RadialGram)
    G, alpha = at.gram.G, at.gls.alpha[:, None]
    products = Z * (G @ (Z * alpha)) - (Z**2 * (G @ alpha) + G @ (Z**2 * alpha)) / 2
    slopes = np.einsum("ij,ij->j", Z, score_matrix(at, Z))
    return slopes / np.sqrt(at.efficient_information(products))


# ---- Directions: y depends on a few linear combinations of the inputs.

# With fewer rows for each weight, some direction fits any data.
_ROWS_PER_DIRECTION_WEIGHT = 2.5
# The pilot fit's metric settles in this many rounds, and this nugget keeps its gradients smooth.
_PILOT_ROUNDS, _PILOT_NUGGET = 8, 0.01
# Its directions are proposed if its error is below this multiple of the best model's; or below the
# second, if the score test also finds a direction.
_PILOT_ERROR, _CONFIRMED_PILOT_ERROR = 0.8, 1.5
# A direction with a smaller share of the squared gradients is left to a later round.
_LEAST_GRADIENT_SHARE = 0.02
# A model of directions alone starts at this log length scale, which switches the inputs off, and at
# this log nugget, which smooths the likelihood.
_DIRECTIONS_LENGTH, _DIRECTIONS_NUGGET = 3.0, -3.0
# A new direction starts at this share of the norm of the weakest other one; the first at this share
# of the largest inverse length scale.
_NEXT_DIRECTION_SIZE, _FIRST_DIRECTION_SIZE = 0.25, 0.5


def _centred(U: Array) -> Array:
    """With zeros for a constant column, which then takes no part in any direction."""
    return (U - 0.5) * np.isin(np.arange(U.shape[1]), varying_columns(U))


def _directions_of(best: Evaluation) -> Array:
    """As rows."""
    k, d = best.spec.n_directions, best.likelihood.design.U.shape[1]
    return best.params["directions"].reshape(k, d) if k else np.empty((0, d))


def _with_directions(spec: ModelSpec, params: Params, directions: Array) -> list[Proposal]:
    spec = replace(spec, n_directions=len(directions))
    return [Proposal(spec, params | {"directions": directions.ravel()})]


def _more_directions(best: Evaluation) -> list[Proposal]:
    """With one direction more, with directions alone, or with input warps under the directions."""
    spec, V, found = best.spec, _centred(best.likelihood.design.U), []
    n, d = len(V), max(len(varying_columns(V)), 1)
    if spec.n_directions < (most := min(d - 1, int(n / (_ROWS_PER_DIRECTION_WEIGHT * d)))):
        found = _next_direction(best, V)
        if not spec.n_directions:
            found += _directions_alone(best, V, most, is_confirmed=bool(found))
    if spec.n_directions and not spec.input_warp:
        found.append(Proposal(replace(spec, input_warp=True), best.params))
    return found


def _next_direction(best: Evaluation, V: Array) -> list[Proposal]:
    """With the direction of the highest score, if that is significant."""
    axis = np.linalg.eigh(V.T @ score_matrix(best, V))[1][:, -1]
    if _scores(best, V @ axis[:, None])[0] < _least_score(len(V)):
        return []
    if len(present := _directions_of(best)):
        size = _NEXT_DIRECTION_SIZE * np.linalg.norm(present, axis=1).min()
    else:
        size = _FIRST_DIRECTION_SIZE * np.exp(-best.params["length"].min())
    return _with_directions(best.spec, best.params, np.vstack([present, size * axis]))


def _pilot_fit(V: Array, y: Array) -> tuple[Array, Array, Array]:
    """Directions, their shares of the squared gradients, and the leave-one-out residuals.

    A fit with fixed hyperparameters gives gradients, their active subspace gives a metric, and the
    metric gives a better fit.
    """
    y, d = y - y.mean(), V.shape[1]
    shares, axes = np.full(d, 1 / d), np.eye(d)
    for _ in range(_PILOT_ROUNDS):
        metric = axes.T * np.sqrt(shares)
        metric /= np.sqrt((V @ metric).var(axis=0).sum())
        Z = V @ metric
        K, G, _ = Matern52().evaluate(squared_distances(Z, Z), {})
        linalg.add_to_diagonal(K, _PILOT_NUGGET)
        gls = GLS.from_covariance(K, None, y)
        G *= gls.alpha
        gradients = (G @ Z - G.sum(axis=1, keepdims=True) * Z) @ metric.T
        shares, axes = linalg.active_directions(gradients)
    return axes, shares, gls.leave_one_out()[0]


def _directions_alone(best: Evaluation, V: Array, most: int, is_confirmed: bool) -> list[Proposal]:
    """From the gradients of the pilot fit, or from those of `best` if that predicts better."""
    axes, shares, residuals = _pilot_fit(V, best.latent.values)
    # By the root mean square or by the median, since outliers may dominate the first.
    errors = np.abs([residuals, best.held_out()[0]])
    of_pilot, of_best = np.c_[np.linalg.norm(errors, axis=1), np.median(errors, axis=1)]
    if (of_pilot > (_CONFIRMED_PILOT_ERROR if is_confirmed else _PILOT_ERROR) * of_best).all():
        U = best.likelihood.design.U
        gradients = best.likelihood.posterior(best, best.kernel()).mean_and_gradient(U)[1]
        shares, axes = linalg.active_directions(gradients * V.any(axis=0))
        # Length scales alone can switch inputs off, so the directions must be fewer than those
        # left.
        n_inputs = (shares @ axes**2 > _LEAST_GRADIENT_SHARE).sum()
        if (shares > _LEAST_GRADIENT_SHARE).sum() > min(most, n_inputs / 2):
            return []
    k = int(np.clip((shares > _LEAST_GRADIENT_SHARE).sum(), 1, most))
    sizes = np.sqrt(shares[:k] / shares[0]) / (V @ axes[0]).std()
    spec = replace(_stripped(best.spec), output_warp=best.spec.output_warp)
    params = {
        "length": np.full_like(best.params["length"], _DIRECTIONS_LENGTH),
        "nugget": np.array([_DIRECTIONS_NUGGET]),
    }
    if spec.output_warp == "auto":
        params["output_warp"] = best.params["output_warp"]
    return _with_directions(spec, params, sizes[:, None] * axes[:k])


def _fewer_directions(best: Evaluation) -> list[Proposal]:
    """Without the weakest of several directions."""
    if best.spec.n_directions < 2:
        return []
    _, sizes, axes = np.linalg.svd(_directions_of(best), full_matrices=False)
    return _with_directions(best.spec, best.params, sizes[:-1, None] * axes[:-1])


# ---- Transitions: y changes steeply across a plane, so the length scale is short there.

# Only the rows near a transition determine it, so it needs this many rows for each hyperparameter.
_ROWS_PER_TRANSITION_WEIGHT = 5
# The slopes of the tanh that are tried: from a third of the range wide, to about the rows' spacing.
_SHARPNESS = np.array([4.0, 12.0, 36.0])
# Planes are tried through this many rows, and normal to this many inputs.
_WORST_ROWS, _STEEPEST_INPUTS = 6, 4
# A transition leaves the rest smoother, so the log length scales start this much longer.
_TRANSITION_LENGTH_SHIFT = 0.3


def _planes(best: Evaluation, V: Array) -> tuple[Array, Array]:
    """Normals and offsets of planes through the rows that are predicted worst.

    The normals are the steepest inputs, the gradients' principal axis, and each row's own gradient.
    """
    gram, form = best.gram, best.likelihood.design.form
    assert isinstance(gram, RadialGram)
    residuals, stds = best.held_out()
    rows = np.argsort(-np.abs(residuals / stds))[:_WORST_ROWS]
    M = gram.G * best.gls.alpha
    slopes = form.on_inputs(M @ gram.Z - M.sum(axis=1, keepdims=True) * gram.Z, gram.Z, best.params)
    slopes *= np.exp(-best.params["length"])[form.groups]
    slopes /= np.abs(slopes).max() + 1e-300
    steep = slopes * np.linalg.norm(slopes, axis=1, keepdims=True)
    common = np.linalg.eigh(steep.T @ steep)[1][:, -1]
    axes = np.eye(V.shape[1])[np.argsort(-(steep**2).sum(axis=0))[:_STEEPEST_INPUTS]]
    shared = np.vstack([axes, common])
    normals = np.vstack([shared.repeat(len(rows), axis=0), slopes[rows]])
    normals /= np.linalg.norm(normals, axis=1, keepdims=True) + 1e-300
    return normals, np.einsum("ij,ij->i", normals, np.tile(V[rows], (len(shared) + 1, 1)))


def _another_transition(best: Evaluation) -> list[Proposal]:
    """With the transition of the highest score, if that is significant."""
    params, form = best.params, best.likelihood.design.form
    assert isinstance(best.gram, RadialGram)
    V = form.unscaled(best.gram.Z, params)
    n, d, m = len(V), len(varying_columns(V)), best.spec.n_transitions
    if n < _ROWS_PER_TRANSITION_WEIGHT * (m + 1) * (d + 3):
        return []
    normals, offsets = _planes(best, V)
    Z = np.tanh((V @ normals.T - offsets)[:, :, None] * _SHARPNESS)
    scores = _scores(best, Z.reshape(n, -1)).reshape(Z.shape[1:])
    plane, sharp = np.unravel_index(scores.argmax(), scores.shape)
    if scores.max() < _least_score(n):
        return []
    rate = np.linalg.norm(normals[plane] * np.exp(-params["length"])[form.groups])
    new = {
        "normals": normals[plane],
        "front_offset": offsets[plane],
        "front_sharpness": np.log(_SHARPNESS[sharp]),
        "front_height": np.log(max(rate, 1) / _SHARPNESS[sharp]),
    }
    grown = {name: np.r_[params[name] if m else (), value] for name, value in new.items()}
    grown["length"] = params["length"] + _TRANSITION_LENGTH_SHIFT
    return [Proposal(replace(best.spec, n_transitions=m + 1), params | grown)]


# ---- Sparse pairs: a few pairs among many inputs interact.

# Two inputs have one pair, which every model has. Above the most, the selection takes seconds.
_LEAST_PAIR_INPUTS, _MOST_PAIR_INPUTS = 3, 64
# This bounds the time of a selection. Later rounds add what it leaves.
_MOST_TERMS = 100
# Selected terms are proposed if they leave this share of the best model's error: when they replace
# that model, and when they add to it.
_REPLACING_ERROR, _ADDING_ERROR = 0.8, 0.92
# A model of effects alone starts at this log length scale and this log nugget, as directions do.
_PAIRS_LENGTH, _PAIRS_NUGGET = 2.0, -4.0


class _SparseFit(NamedTuple):
    evidence: float
    columns: Array
    error: float  # the share of the residual that a new row would keep


def _legendre_terms(U: Array) -> tuple[Array, Array, Array, Array]:
    """Legendre terms of one input or two, up to cubic ones; their inputs, costs and degrees."""
    values, d = legvander(2 * U - 1, 3), U.shape[1]
    singles, pairs = np.tile(np.arange(d), (2, 1)), np.array(np.triu_indices(d, 1))
    kinds = [(singles, 1, 0), (singles, 2, 0), (pairs, 1, 1)]
    kinds += [(singles, 3, 0), (pairs, 1, 2), (pairs, 2, 1)]
    F = np.hstack([values[:, i, a] * values[:, j, b] for (i, j), a, b in kinds])
    inputs = np.hstack([ends for ends, _, _ in kinds]).T
    # A term's cost is minus its log prior: the log count of its kind, plus one for each degree.
    costs = [
        np.full(ends.shape[1], np.log(ends.shape[1]) + a + b - 1 - (b > 0)) for ends, a, b in kinds
    ]
    degrees = [np.full(ends.shape[1], a + b) for ends, a, b in kinds]
    return F, inputs, np.concatenate(costs), np.concatenate(degrees)


def _sparse_fit(F: Array, Q: Array, residual: Array, costs: Array) -> _SparseFit:
    """The columns of F that explain `residual`, by the extended BIC.

    One of many true terms is not significant while the others are missing, so far too many are
    taken before the weakest are dropped.
    """
    selection, n, total = ForwardSelection(F, Q, residual), len(F), residual @ residual
    rest, floor = selection.rest.copy(), 1e-10 * total
    while len(selection.chosen) < min(n // 2, _MOST_TERMS):
        left = selection.residual @ selection.residual
        gains = selection.gains()
        if left < floor or not gains.any():
            break
        selection.add(int((gains / (costs + np.log(n))).argmax()))
    chosen = np.array(selection.chosen, dtype=int)
    left = selection.residual @ selection.residual + floor
    covariance = np.linalg.pinv(rest[:, chosen].T @ rest[:, chosen], hermitian=True)
    weights, kept = covariance @ (residual @ rest[:, chosen]), np.ones(len(chosen), dtype=bool)
    best = _SparseFit(0.0, chosen[:0], 1.0)
    for k in range(len(chosen), 0, -1):
        fit = (n - k) / 2 * np.log(total / left * (n - k) / n) - k * np.log(n / k) / 2
        # The order of the terms does not matter, which refunds part of their cost.
        evidence = fit - costs[chosen[kept]].sum() + k * (np.log(k) - 1) / 2
        if evidence > best.evidence:
            best = _SparseFit(evidence, chosen[kept], np.sqrt(left / total) * n / (n - k))
        losses = np.where(kept, weights**2 / np.maximum(covariance.diagonal(), 1e-300), np.inf)
        weakest = (losses / (costs[chosen] + np.log(n))).argmin()
        column = covariance[:, weakest] / covariance[weakest, weakest]
        weights -= column * weights[weakest]
        covariance -= np.outer(column, covariance[weakest])
        kept[weakest], left = False, left + losses[weakest]
    return best


def _pairs(found: _SparseFit, inputs: Array) -> set[tuple[int, int]]:
    return {(int(i), int(j)) for i, j in inputs[found.columns] if i != j}


def _sparse_pairs(best: Evaluation) -> list[Proposal]:
    """With the pairs that explain y by themselves, and with those that explain the residuals."""
    U, y, gls = best.likelihood.design.U, best.latent.values, best.gls
    columns, present, found = graded_columns(U), set(best.spec.pairs), []
    if not _LEAST_PAIR_INPUTS <= len(columns) <= _MOST_PAIR_INPUTS:
        return []
    F, positions, costs, degrees = _legendre_terms(U[:, columns])
    inputs = columns[positions]
    if not present:
        # The quadratic terms are also tried alone: few rows can determine those, but no more.
        constant = np.full((len(y), 1), len(y) ** -0.5)
        ends = [(degrees <= 2).sum(), len(degrees)]
        trials = [_sparse_fit(F[:, :end], constant, y - y.mean(), costs[:end]) for end in ends]
        alone = max(trials, key=lambda trial: trial.evidence)
        pairs = _pairs(alone, inputs)
        if pairs and alone.error < _REPLACING_ERROR * best.relative_error():
            spec = replace(_stripped(best.spec), effects=True, pairs=tuple(sorted(pairs)))
            lengths = np.full_like(best.params["length"], _PAIRS_LENGTH)
            found.append(Proposal(spec, {"length": lengths, "nugget": np.array([_PAIRS_NUGGET])}))
    more = _sparse_fit(gls.whiten(F), gls.Q, gls.residual, costs)
    if (pairs := _pairs(more, inputs) - present) and more.error < _ADDING_ERROR:
        spec = replace(best.spec, effects=True, pairs=tuple(sorted(pairs | present)))
        found.append(Proposal(spec, best.params))
    return found


# ---- Heteroscedastic noise: its variance depends on a few inputs.

# The sizes of the residuals are regressed on the cosines of these orders of each input.
_NOISE_ORDERS = np.arange(1, 4)
# The chance that constant noise passes this test in any input.
_NOISE_FALSE_ALARMS = 0.02
# A fit without noise and with a relative error above this may be fitting noise by short length
# scales. The proposal then starts from long ones, and from this log nugget.
_OVERFIT_ERROR, _OVERFIT_NUGGET = 0.1, -4.0


def _noisy_inputs(U: Array, residuals: Array) -> Array:
    """The columns of U along which the sizes of `residuals` change more than by chance."""
    sizes = rankdata(np.abs(residuals)) ** 2
    sizes = (sizes - sizes.mean()) / (sizes.std() + 1e-300)
    waves = np.cos(np.pi * U.T[:, :, None] * _NOISE_ORDERS)
    axes, lengths, _ = np.linalg.svd(waves - waves.mean(axis=1, keepdims=True), full_matrices=False)
    chi_squared = ((sizes @ axes) ** 2 * (lengths > 1e-6)).sum(axis=1)
    p_values = gammaincc(len(_NOISE_ORDERS) / 2, chi_squared / 2)
    return np.flatnonzero(p_values < _NOISE_FALSE_ALARMS / U.shape[1])


def _heteroscedastic_noise(best: Evaluation) -> list[Proposal]:
    """With the inputs that the noise seems to depend on, if any of them is new."""
    spec, params, (residuals, stds) = best.spec, dict(best.params), best.held_out()
    if best.is_noisy():
        residuals = residuals / stds
    elif best.relative_error() > _OVERFIT_ERROR:
        params |= {"length": np.maximum(params["length"], 0), "nugget": np.array([_OVERFIT_NUGGET])}
        params.pop("input_warp", None)
    else:
        return []
    U = best.likelihood.design.U
    new = np.setdiff1d(_noisy_inputs(U, residuals), spec.noisy_inputs)
    # A kink also leaves large residuals in one place, but unlike noise they are correlated.
    if not len(new) or correlated_inputs(U, best.gls.alpha):
        return []
    inputs = (*spec.noisy_inputs, *new.tolist())
    return [Proposal(replace(spec, noisy_inputs=inputs), params)]
