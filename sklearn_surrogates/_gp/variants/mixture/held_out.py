"""Leave-one-out predictions from models that were chosen without the row.

The usual formula keeps the structure and the hyperparameters, which were fitted to every row. That
makes its errors too small: by half as a median on small tables, and often by several times.
"""

from collections.abc import Callable

import numpy as np

from sklearn_surrogates._gp.fit import prepared
from sklearn_surrogates._gp.observations import Observations, site_labels
from sklearn_surrogates._gp.posterior import FittedGP
from sklearn_surrogates._gp.variants.mixture.model import Mixture
from sklearn_surrogates._utils.typing import Array

# Each fold costs a fit. The rows of a fold miss only the choice of the model, so a few folds do.
FOLDS = 5


def held_out_afresh(
    model: FittedGP | Mixture,
    given: Observations,
    fit: Callable[[Observations], FittedGP | Mixture],
    group_labels: Callable[[Array, Array], Array],
) -> tuple[Array, Array]:
    """The mean and std of each given row, from all other rows and a `fit` that lacked its fold.

    The outliers of `model` are in no fit. They, and the near copies that `group_labels` finds, are
    predicted without any row of their fold.
    """
    _, first, rows = np.unique(prepared(given, model.leader.spec)[1], True, True)
    data, is_outlier = given[first], model.is_outlier[first]
    sites, found = site_labels(data.U), np.empty((2, len(data)))
    groups = group_labels(data.U, sites)
    groups = groups if groups.max() + 1 >= FOLDS else sites
    has_copies = np.bincount(groups[np.unique(sites, return_index=True)[1]])[groups] > 1
    folds = np.random.default_rng(0).permutation(groups.max() + 1)[groups] % FOLDS
    for fold in np.unique(folds):
        other = fit(data[(folds != fold) & ~is_outlier])
        if (apart := (folds == fold) & (is_outlier | has_copies)).any():
            found[:, apart] = other.mean_and_std(data.U[apart])
        if (rest := (folds == fold) & ~apart).any():
            other = other.extended(data[rest])
            found[:, rest] = np.array(other.leave_one_out(calibrated=True))[:, -rest.sum() :]
    return found[0, rows], found[1, rows]
