"""Signs that a fit has passed over fine detail, and a start from which a search would find it.

Waves and kinks have their maximum at short length scales and little noise. A valley of the
likelihood parts it from the smooth fit that takes them for noise, and no local search crosses that.
"""

from collections.abc import Iterator
from itertools import combinations, product

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from sklearn_surrogates._gp.likelihood import Evaluation, Likelihood
from sklearn_surrogates._gp.settings import graded_columns
from sklearn_surrogates._typing import Array

# Fewer values than this cannot tell a wave from noise.
_LEAST_VALUES = 12
# Noise shows this many standard errors of likeness in about one view of two hundred.
_SIGNIFICANT = 3.0
# Pairs of inputs are looked at up to this many inputs: beyond, that costs more than a search.
_MOST_PAIRED = 8
# Up to this many values, a wave can hide from the test of likeness, and trials cost little.
_FEW_VALUES = 150
# A fit leans on its noise when that takes this share of the misfit.
_NOISY_SHARE = 0.2
# Length scales to try, in gaps between the rows.
_SHORT = (0.7, 2.0, 6.0)
# The others start this far above the prior's centre, on the log scale: smooth, or nearly linear.
_LONG = (0.5, 2.5)
# Small enough for the detail to need an explanation, and large enough for a search to raise it.
_LOG_NUGGET = -9.0


def _views(columns: Array) -> Iterator[list[int]]:
    """The sets of inputs in which detail is looked for."""
    d = len(columns)
    for size in sorted({1, 2 if d <= _MOST_PAIRED else 1, d}):
        yield from map(list, combinations(columns, size))


def _likeness(U: Array, scores: Array) -> float:
    """How alike the standardized `scores` of nearest neighbours are, in standard errors."""
    rows = np.arange(len(U))
    if U.shape[1] == 1:
        order = np.argsort(U[:, 0], kind="stable")
        pairs = np.c_[order[:-1], order[1:]]
    else:
        near = KDTree(U).query(U, 2)[1]
        near = np.where(near[:, 0] == rows, near[:, 1], near[:, 0])
        pairs = np.c_[rows, near][(near[near] != rows) | (rows < near)]
    return float(scores[pairs].prod(axis=1).sum() / np.sqrt(len(pairs)))


def _suspects(best: Evaluation) -> list[list[int]]:
    """The sets of inputs along which the residuals of `best` may hold a signal."""
    U = best.likelihood.design.U
    columns, ranks = graded_columns(U), rankdata(best.alpha[: len(U)])
    if len(best.alpha) < _LEAST_VALUES or not len(columns) or not ranks.std():
        return []
    # Ranks, so that a few large residuals decide nothing.
    scores = (ranks - ranks.mean()) / ranks.std()
    likeness, view = max((_likeness(U[:, view], scores), view) for view in _views(columns))
    nugget = sum(best.nuggets(), np.zeros_like(best.alpha))
    noisy = nugget @ best.alpha**2 > _NOISY_SHARE * best.misfit
    if likeness > _SIGNIFICANT or (noisy and len(U) <= _FEW_VALUES):
        return [view] if len(view) == len(columns) else [view, list(columns)]
    return []


def start(best: Evaluation, likelihood: Likelihood) -> Evaluation | None:
    """The likeliest point with short scales and little noise; None if `best` raises no doubt."""
    layout, design = likelihood.layout, likelihood.design
    centre = layout.prior_mean[layout.slices["length"]]
    quiet = {nugget.block.name: np.array([_LOG_NUGGET]) for nugget in likelihood.nuggets}
    guesses = set()
    for view, short, long in product(_suspects(best), _SHORT, _LONG):
        lengths, gap = centre + long, len(design.U) ** (-1 / len(view))
        # Length scales that are tied together shorten together.
        lengths[np.minimum(design.form.groups[view], len(centre) - 1)] = np.log(short * gap)
        guesses.add(tuple(lengths))
    trials = (likelihood(layout.pack(quiet | {"length": np.array(g)})) for g in sorted(guesses))
    return max((at for at in trials if np.isfinite(at.value)), key=lambda at: at.value, default=None)
