"""Starts for a model with the effects of a few pairs among many inputs."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.learning.forward import ForwardSelection
from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.learning.settings import graded_columns
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._utils.typing import Array

# Two inputs have one pair, which every model has. Above the most, the candidates take seconds.
_LEAST_INPUTS, _MOST_INPUTS = 3, 64
# This bounds the time of a selection. Later rounds add what it leaves.
_MOST_TERMS = 100
# A selection earns a search if it leaves this share of the error of the fit in hand: when it
# replaces that fit, and when it adds to it.
_REPLACING, _ADDING = 0.8, 0.92
# A search among effects alone starts with long scales, and with noise to smooth its way.
_IDLE_LENGTH, _LOUD = 2.0, -4.0


class Selection(NamedTuple):
    evidence: float
    columns: Array
    error: float  # the share of the residual that a new row would keep


def _candidates(U: Array) -> tuple[Array, Array, Array, Array]:
    """Legendre terms of one input or two, up to cubic ones; their inputs, costs and degrees."""
    values, d = legvander(2 * U - 1, 3), U.shape[1]
    singles, pairs = np.tile(np.arange(d), (2, 1)), np.array(np.triu_indices(d, 1))
    kinds = [(singles, 1, 0), (singles, 2, 0), (pairs, 1, 1)]
    kinds += [(singles, 3, 0), (pairs, 1, 2), (pairs, 2, 1)]
    F = np.hstack([values[:, i, a] * values[:, j, b] for (i, j), a, b in kinds])
    inputs = np.hstack([ends for ends, _, _ in kinds]).T
    # Naming a term takes the log of the number of its kind, and a nat for each further degree.
    costs = [
        np.full(ends.shape[1], np.log(ends.shape[1]) + a + b - 1 - (b > 0)) for ends, a, b in kinds
    ]
    degrees = [np.full(ends.shape[1], a + b) for ends, a, b in kinds]
    return F, inputs, np.concatenate(costs), np.concatenate(degrees)


def _sparse_fit(F: Array, Q: Array, residual: Array, costs: Array) -> Selection:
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
    best = Selection(0.0, chosen[:0], 1.0)
    for k in range(len(chosen), 0, -1):
        fit = (n - k) / 2 * np.log(total / left * (n - k) / n) - k * np.log(n / k) / 2
        # Terms that are named in any order cost less.
        evidence = fit - costs[chosen[kept]].sum() + k * (np.log(k) - 1) / 2
        if evidence > best.evidence:
            best = Selection(evidence, chosen[kept], np.sqrt(left / total) * n / (n - k))
        losses = np.where(kept, weights**2 / np.maximum(covariance.diagonal(), 1e-300), np.inf)
        weakest = (losses / (costs[chosen] + np.log(n))).argmin()
        column = covariance[:, weakest] / covariance[weakest, weakest]
        weights -= column * weights[weakest]
        covariance -= np.outer(column, covariance[weakest])
        kept[weakest], left = False, left + losses[weakest]
    return best


def _pairs(found: Selection, inputs: Array) -> set[tuple[int, int]]:
    return {(i, j) for i, j in inputs[found.columns] if i != j}


def starts(best: Evaluation) -> list[Params]:
    """With the pairs that explain y by themselves, and with those that explain the residuals."""
    params, U, y = best.params, best.likelihood.design.U, best.latent.values
    columns, found = graded_columns(U), []
    if not _LEAST_INPUTS <= len(columns) <= _MOST_INPUTS:
        return []
    held = {tuple(pair) for pair in params.get("pairs", np.empty(0)).reshape(-1, 2)}
    F, positions, costs, degrees = _candidates(U[:, columns])
    inputs, effects = columns[positions], {"effect_variance": np.empty(0)}
    if not held:
        # The quadratic terms come first. Few rows can tell those apart, but not all the cubic ones.
        constant = np.full((len(y), 1), len(y) ** -0.5)
        ends = [(degrees <= 2).sum(), len(degrees)]
        trials = [_sparse_fit(F[:, :end], constant, y - y.mean(), costs[:end]) for end in ends]
        alone = max(trials, key=lambda trial: trial.evidence)
        if (pairs := _pairs(alone, inputs)) and alone.error < _REPLACING * best.relative_error():
            idle = {"length": 0 * params["length"] + _IDLE_LENGTH, "nugget": np.array([_LOUD])}
            found.append(effects | idle | {"pairs": np.ravel(sorted(pairs))})
    more = _sparse_fit(linalg.solve_lower(best.L, F), best.Q, best.residual, costs)
    if (pairs := _pairs(more, inputs) - held) and more.error < _ADDING:
        found.append(effects | params | {"pairs": np.ravel(sorted(pairs | held))})
    return found
