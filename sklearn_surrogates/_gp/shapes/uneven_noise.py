"""Starts for a model whose noise varies over the inputs."""

import numpy as np
from scipy.special import gammaincc
from scipy.stats import rankdata

from sklearn_surrogates._gp.learning.likelihood import Evaluation
from sklearn_surrogates._gp.parameters import Params
from sklearn_surrogates._utils.typing import Array

# The sizes of the residuals are regressed on the first cosines of each input.
_ORDERS = np.arange(1, 4)
# Even noise earns a search this often.
_CHANCE = 0.02
# A fit with no noise and more than this relative error may have shortened its scales to mimic one.
_MIMIC_ERROR = 0.1
# The log nugget from which the search for that noise starts.
_LOUD = -4.0


def _varying(U: Array, residuals: Array) -> Array:
    """The columns of U along which the sizes of `residuals` change more than by chance."""
    sizes = rankdata(np.abs(residuals)) ** 2
    sizes = (sizes - sizes.mean()) / (sizes.std() + 1e-300)
    waves = np.cos(np.pi * U.T[:, :, None] * _ORDERS)
    axes, lengths, _ = np.linalg.svd(waves - waves.mean(axis=1, keepdims=True), full_matrices=False)
    squares = ((sizes @ axes) ** 2 * (lengths > 1e-6)).sum(axis=1)
    return np.flatnonzero(gammaincc(len(_ORDERS) / 2, squares / 2) < _CHANCE / U.shape[1])


def starts(best: Evaluation) -> list[Params]:
    """With the inputs that the noise seems to depend on, if any of them is new."""
    params, (residuals, stds) = best.params, best.held_out()
    if best.leans_on_noise():
        residuals = residuals / stds
    elif best.relative_error() > _MIMIC_ERROR:
        params = params | {"length": np.maximum(params["length"], 0), "nugget": np.array([_LOUD])}
        params |= {name: 0 * params[name] for name in params.keys() & {"input_warp"}}
    else:
        return []
    held = params.get("noisy_inputs", np.empty(0))
    new = np.setdiff1d(_varying(best.likelihood.design.U, residuals), held)
    return [params | {"noisy_inputs": np.r_[held, new]}] if len(new) else []
