"""Starts for a model in which y depends on a few directions."""

import numpy as np

from sklearn_surrogates._gp import linalg
from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._gp.prior.correlations import Matern52
from sklearn_surrogates._gp.prior.kernel import squared_distances
from sklearn_surrogates._gp.shapes import score_test
from sklearn_surrogates._gp.subspace import active_directions
from sklearn_surrogates._utils.typing import Array

# The rough fits' metric settles in this many rounds, and this nugget keeps their slopes smooth.
_ROUNDS, _ROUGH_NUGGET = 8, 0.01
# A rough fit earns a search with this share of the error; or the second, if a score test agrees.
_PROMISING, _TOLERABLE = 0.8, 1.5
# A direction with less of the squared slopes is left to a later round.
_LEAST_SHARE = 0.02
# With fewer rows for each weight, some direction fits any data.
_ROWS_PER_WEIGHT = 2.5
# A search among directions alone starts with idle inputs, and with noise to smooth its way.
_IDLE_LENGTH, _LOUD = 3.0, -3.0
# A new direction starts at this share of the rate of the slowest other, or of the fastest input.
_BESIDE_OTHERS, _BESIDE_INPUTS = 0.25, 0.5


def _focused(V: Array, y: Array) -> tuple[Array, Array, Array]:
    """Directions, their shares of the squared slopes, and the leave-one-out residuals.

    A rough fit gives slopes, the slopes give a metric, and the metric gives a better fit.
    """
    y, d = y - y.mean(), V.shape[1]
    shares, axes = np.full(d, 1 / d), np.eye(d)
    for _ in range(_ROUNDS):
        metric = axes.T * np.sqrt(shares)
        metric /= np.sqrt((V @ metric).var(axis=0).sum())
        Z = V @ metric
        K, G, _ = Matern52().evaluate(squared_distances(Z, Z), {})
        linalg.add_to_diagonal(K, _ROUGH_NUGGET)
        L = linalg.jittered_cholesky(K, K.diagonal())
        alpha = linalg.solve_lower(L, linalg.solve_lower(L, y), transposed=True)
        G *= alpha
        shares, axes = active_directions((G @ Z - G.sum(axis=1, keepdims=True) * Z) @ metric.T)
    precision = (linalg.solve_lower(L, np.eye(len(L))) ** 2).sum(axis=0)
    return axes, shares, alpha / precision


def _afresh(best: Evaluation, V: Array, most: int, is_asked_for: bool) -> list[Params]:
    """Directions alone, for a function that the fit in hand is too poor to show them in."""
    axes, shares, residuals = _focused(V, best.latent.values)
    # In the root mean square or in the median, since outliers may rule the first.
    sizes = np.abs([residuals, best.held_out()[0]])
    ours, theirs = np.c_[np.linalg.norm(sizes, axis=1), np.median(sizes, axis=1)]
    if (ours > (_TOLERABLE if is_asked_for else _PROMISING) * theirs).all():
        return []
    k = int(np.clip((shares > _LEAST_SHARE).sum(), 1, most))
    sizes = np.sqrt(shares[:k] / shares[0]) / (V @ axes[0]).std()
    start = {
        "length": np.full_like(best.params["length"], _IDLE_LENGTH),
        "nugget": np.array([_LOUD]),
        "directions": (sizes[:, None] * axes[:k]).ravel(),
    }
    return [start | {name: best.params[name] for name in best.params.keys() & {"output_warp"}}]


def _one_more(best: Evaluation, V: Array, held: Array) -> list[Params]:
    """With the direction that the likelihood asks for most, if it does so clearly."""
    axis = np.linalg.eigh(V.T @ score_test.pull(best, V))[1][:, -1]
    if score_test.significance(best, V @ axis[:, None])[0] < score_test.worthwhile(len(V)):
        return []
    if len(held):
        size = _BESIDE_OTHERS * np.linalg.norm(held, axis=1).min()
    else:
        size = _BESIDE_INPUTS * np.exp(-best.params["length"].min())
    return [best.params | {"directions": np.r_[held.ravel(), size * axis]}]


def one_less(best: Evaluation) -> list[Params]:
    """Without the weakest of several directions."""
    held = best.params.get("directions", np.empty(0)).reshape(-1, best.likelihood.design.U.shape[1])
    if len(held) < 2:
        return []
    _, sizes, axes = np.linalg.svd(held, full_matrices=False)
    return [best.params | {"directions": (sizes[:-1, None] * axes[:-1]).ravel()}]


def starts(best: Evaluation) -> list[Params]:
    """With a direction more, or with the input warps that a fresh start lacks."""
    params, V, found = best.params, best.likelihood.design.U - 0.5, []
    n, d = V.shape
    held = params.get("directions", np.empty(0)).reshape(-1, d)
    if len(held) < (most := min(d - 1, int(n / (_ROWS_PER_WEIGHT * d)))):
        found = _one_more(best, V, held)
        found += [] if len(held) else _afresh(best, V, most, is_asked_for=bool(found))
    if len(held) and "input_warp" not in params:
        found.append(params | {"input_warp": np.empty(0)})
    return found
