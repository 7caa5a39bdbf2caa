"""A model of where runs fail."""

import numpy as np

from sklearn_surrogates._gp.fit import fit_values
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.settings import Settings
from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._beliefs import Belief, ProcessBelief

# Labels jump, so the correlation is rough; their noise lets a stray crash be just that.
_SETTINGS = Settings("matern32", effects=False, steps=8).without_warps()


def failure_belief(U: Array, failed: Array) -> Belief:
    """Kriging of labels. Its latent value is 1 where runs fail, and 0 where they do not."""
    process = fit_values(Observations(U, 1.0 * failed), _SETTINGS, np.random.default_rng(0))
    return ProcessBelief(process, np.asarray, np.eye(U.shape[1]))
