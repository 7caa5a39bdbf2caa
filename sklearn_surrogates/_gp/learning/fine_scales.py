"""Signs that a fit has passed over fine detail, and starts from which a search would find it.

Waves and kinks have their maximum at short length scales and little noise. A valley of the
likelihood parts it from the smooth fit that takes them for noise, and no local search crosses that.
"""

from collections.abc import Iterator
from itertools import combinations, product
from typing import TypeAlias

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import rankdata

from sklearn_surrogates._gp.learning.likelihood import Evaluation, Likelihood
from sklearn_surrogates._gp.learning.settings import graded_columns
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._utils.typing import Array

# Some of the input columns.
View: TypeAlias = tuple[int, ...]

# Fewer values than this cannot tell a wave from noise.
_LEAST_VALUES = 12
# Noise shows this many standard errors of likeness in about one view of a thousand.
_SIGNIFICANT = 3.0
# Pairs of inputs are looked at up to this many inputs: beyond, that costs more than a search.
_MOST_PAIRED = 8
# Up to this many values, a wave can hide from the test of likeness, and trials cost little.
_FEW_VALUES = 150
# Length scales to try, in gaps between the rows.
_SHORT = (0.7, 2.0, 6.0)
# The others start this far above the prior's centre, on the log scale: smooth, or nearly linear.
_LONG = (0.5, 2.5)
# Log nuggets to start from. From the quiet one, a search explains the detail before it can raise
# the noise again; the loud one finds detail that has real noise on top.
QUIET, _LOUD = -16.0, -4.0
# A fit that predicts its own values to this share of their range has missed nothing that matters.
_EXACT = 1e-4


def _views(columns: Array, paired: bool) -> Iterator[View]:
    """The sets of inputs in which detail is looked for."""
    d = len(columns)
    for size in sorted({1, 2 if paired and 2 <= d <= _MOST_PAIRED else 1, d}):
        yield from combinations(columns, size)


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


def _likenesses(U: Array, residuals: Array, paired: bool) -> dict[View, float]:
    # Ranks, so that a few large residuals decide nothing.
    columns, ranks = graded_columns(U), rankdata(residuals)
    if not len(columns) or not ranks.std():
        return {}
    scores = (ranks - ranks.mean()) / ranks.std()
    return {view: _likeness(U[:, view], scores) for view in _views(columns, paired)}


def clearest_view(U: Array, residuals: Array) -> View:
    """The inputs along which `residuals` most clearly are no noise; empty if they may be noise."""
    found = _likenesses(U, residuals, paired=True)
    return max((v for v in found if found[v] > _SIGNIFICANT), key=found.__getitem__, default=())


def _suspects(best: Evaluation) -> tuple[set[View], list[float]]:
    """The views in which the residuals of `best` may hold a signal, and the nuggets to try."""
    U, n = best.likelihood.design.U, len(best.likelihood.targets.y)
    # The factor's diagonal is the std of each value given the earlier ones.
    exact = np.median(best.L.diagonal()[n // 2 : n]) ** 2 * best.variance < _EXACT**2
    if exact or len(best.alpha) < _LEAST_VALUES:
        return set(), []
    noisy = best.leans_on_noise()
    if not (found := _likenesses(U, best.alpha[:n], paired=noisy)):
        return set(), []
    clearest = max(found, key=found.__getitem__)
    each = tuple(view[0] for view in found if len(view) == 1 and found[view] > _SIGNIFICANT)
    views = {clearest, each or clearest, max(found, key=len)}
    if found[clearest] > _SIGNIFICANT:
        return views, [QUIET, _LOUD] if noisy else [QUIET]
    return views, [QUIET] if noisy and n <= _FEW_VALUES else []


def starts(best: Evaluation, likelihood: Likelihood) -> list[Params]:
    """The likeliest short scales for each level of noise; none if `best` raises no doubt."""
    layout, design = likelihood.layout, likelihood.design
    centre = layout.prior_mean[layout.slices["length"]]
    (views, levels), guesses = _suspects(best), set()
    for view, short, long in product(views, _SHORT, _LONG):
        lengths, gap = centre + long, len(design.U) ** (-1 / len(view))
        # Length scales that are tied together shorten together.
        lengths[np.minimum(design.form.groups[list(view)], len(centre) - 1)] = np.log(short * gap)
        guesses.add(tuple(lengths))
    found = []
    for level in levels:
        noise = {nugget.block.name: np.array([level]) for nugget in likelihood.nuggets}
        trials = (likelihood(layout.pack(noise | {"length": np.array(g)})) for g in sorted(guesses))
        found.append(max(trials, key=lambda at: at.value).params)
    return found
