"""Starts for a model whose length scale shortens across a plane."""

import numpy as np

from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._gp.prior.gram import RadialGram
from sklearn_surrogates._gp.shapes import score_test
from sklearn_surrogates._utils.typing import Array

# Of the candidates: from a third of the range in width, to about the gap between rows.
_SHARPNESS = np.array([4.0, 12.0, 36.0])
# They pass through this many rows, across the slope there, its common axis or the steepest inputs.
_WORST_ROWS, _STEEPEST_INPUTS = 6, 4
# A front is fixed only by the rows near it, so it needs many for each hyperparameter.
_ROWS_PER_WEIGHT = 5
# Once a front takes the steep part, the rest is smoother: the log length scales start this longer.
_RELIEF = 0.3


def _planes(best: Evaluation, V: Array) -> tuple[Array, Array]:
    """Normals and offsets of planes through the rows that are predicted worst."""
    gram, form = best.gram, best.likelihood.design.form
    assert isinstance(gram, RadialGram)
    residuals, stds = best.held_out()
    rows = np.argsort(-np.abs(residuals / stds))[:_WORST_ROWS]
    M = gram.G * best.alpha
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


def starts(best: Evaluation) -> list[Params]:
    """With the front that the likelihood asks for most, if it does so clearly."""
    params, form = best.params, best.likelihood.design.form
    assert isinstance(best.gram, RadialGram)
    V = form.unscaled(best.gram.Z, params)
    (n, d), m = V.shape, len(params.get("front_offset", ()))
    if n < _ROWS_PER_WEIGHT * (m + 1) * (d + 3):
        return []
    normals, offsets = _planes(best, V)
    Z = np.tanh((V @ normals.T - offsets)[:, :, None] * _SHARPNESS)
    scores = score_test.significance(best, Z.reshape(n, -1)).reshape(Z.shape[1:])
    plane, sharp = np.unravel_index(scores.argmax(), scores.shape)
    if scores.max() < score_test.worthwhile(n):
        return []
    rate = np.linalg.norm(normals[plane] * np.exp(-params["length"])[form.groups])
    front = {
        "normals": normals[plane],
        "front_offset": offsets[plane],
        "front_sharpness": np.log(_SHARPNESS[sharp]),
        "front_height": np.log(max(rate, 1) / _SHARPNESS[sharp]),
    }
    grown = {name: np.r_[params.get(name, ()), value] for name, value in front.items()}
    return [params | grown | {"length": params["length"] + _RELIEF}]
