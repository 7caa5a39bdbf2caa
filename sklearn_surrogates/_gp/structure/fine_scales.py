"""Starting values at short length scales, for a fit that may have taken fine detail for noise.

For waves and kinks, the likelihood has one maximum at short length scales and little noise, and
another where a smooth fit treats them as noise. No local search crosses the valley between them.
The sign of the wrong maximum is that the residuals of nearest neighbours are correlated.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from sklearn_surrogates._gp.likelihood import Evaluation, Likelihood
from sklearn_surrogates._gp.observations import graded_columns
from sklearn_surrogates._gp.prior.parameters import Params
from sklearn_surrogates._utils.typing import Array

# Some of the input columns.
Inputs: TypeAlias = tuple[int, ...]

# Fewer values than this cannot tell a wave from noise.
_LEAST_VALUES = 12
# Noise reaches a correlation of this many standard errors in about one test of a thousand.
_SIGNIFICANT = 3.0
# Pairs of inputs are tested up to this many inputs. With more, the tests cost more than a search.
_MOST_PAIRED_INPUTS = 8
# Up to this many values, the test can miss a wave and a trial is cheap, so a noisy fit gets one.
_FEW_VALUES = 150
# The length scales that are tried for the suspected inputs, in units of the rows' spacing.
_SHORT_LENGTHS = (0.7, 2.0, 6.0)
# The other log length scales start this far above their prior mean: smooth, or nearly linear.
_LONG_SHIFTS = (0.5, 2.5)
# Log nuggets to start from. From the low one, a search fits the detail before it can raise the
# noise again; the high one finds detail that has real noise on top.
LOW_NUGGET, _HIGH_NUGGET = -16.0, -4.0
# A fit that predicts its own values to this share of their range has missed nothing that matters.
_EXACT_ERROR = 1e-4


def _input_sets(columns: Array, paired: bool) -> Iterator[Inputs]:
    """The sets of inputs that are tested: each alone, perhaps each pair, and all."""
    d = len(columns)
    for size in sorted({1, 2 if paired and 2 <= d <= _MOST_PAIRED_INPUTS else 1, d}):
        yield from combinations(columns, size)


def _neighbour_correlation(U: Array, scores: Array) -> float:
    """The correlation of the standardized `scores` of nearest neighbours, in standard errors."""
    rows = np.arange(len(U))
    if U.shape[1] == 1:
        order = np.argsort(U[:, 0], kind="stable")
        pairs = np.c_[order[:-1], order[1:]]
    else:
        near = KDTree(U).query(U, 2)[1]
        near = np.where(near[:, 0] == rows, near[:, 1], near[:, 0])
        pairs = np.c_[rows, near][(near[near] != rows) | (rows < near)]
    return float(scores[pairs].prod(axis=1).sum() / np.sqrt(len(pairs)))


def _correlations(U: Array, residuals: Array, paired: bool) -> dict[Inputs, float]:
    # Ranks, so that a few large residuals decide nothing.
    columns, ranks = graded_columns(U), rankdata(residuals)
    if not len(columns) or not ranks.std():
        return {}
    scores = (ranks - ranks.mean()) / ranks.std()
    return {
        inputs: _neighbour_correlation(U[:, inputs], scores)
        for inputs in _input_sets(columns, paired)
    }


def correlated_inputs(U: Array, residuals: Array) -> Inputs:
    """The inputs along which `residuals` are most clearly correlated; none if they look random."""
    found = _correlations(U, residuals, paired=True)
    return max((v for v in found if found[v] > _SIGNIFICANT), key=found.__getitem__, default=())


def _suspects(best: Evaluation) -> tuple[set[Inputs], list[float]]:
    """The sets of inputs along which the residuals may hold a signal, and the nuggets to try."""
    U, n = best.likelihood.design.U, len(best.likelihood.targets.y)
    # The factor's diagonal is the std of each value given the earlier ones.
    exact = np.median(best.gls.L.diagonal()[n // 2 : n]) ** 2 * best.variance < _EXACT_ERROR**2
    if exact or len(best.gls.alpha) < _LEAST_VALUES:
        return set(), []
    noisy = best.is_noisy()
    if not (found := _correlations(U, best.gls.alpha[:n], paired=noisy)):
        return set(), []
    clearest = max(found, key=found.__getitem__)
    each = tuple(inputs[0] for inputs in found if len(inputs) == 1 and found[inputs] > _SIGNIFICANT)
    input_sets = {clearest, each or clearest, max(found, key=len)}
    if found[clearest] > _SIGNIFICANT:
        return input_sets, [LOW_NUGGET, _HIGH_NUGGET] if noisy else [LOW_NUGGET]
    return input_sets, [LOW_NUGGET] if noisy and n <= _FEW_VALUES else []


def starts(best: Evaluation, likelihood: Likelihood) -> list[Params]:
    """The likeliest short length scales for each nugget; none if the residuals look random."""
    layout, design = likelihood.layout, likelihood.design
    centre = layout.prior_mean[layout.slices["length"]]
    (input_sets, levels), guesses = _suspects(best), set()
    for inputs, short, long in product(input_sets, _SHORT_LENGTHS, _LONG_SHIFTS):
        lengths, gap = centre + long, len(design.U) ** (-1 / len(inputs))
        # Length scales that are tied together shorten together.
        lengths[np.minimum(design.form.groups[list(inputs)], len(centre) - 1)] = np.log(short * gap)
        guesses.add(tuple(lengths))
    found = []
    for level in levels:
        noise = {nugget.block.name: np.array([level]) for nugget in likelihood.nuggets}
        trials = (likelihood(layout.pack(noise | {"length": np.array(g)})) for g in sorted(guesses))
        found.append(max(trials, key=lambda at: at.value).params)
    return found
