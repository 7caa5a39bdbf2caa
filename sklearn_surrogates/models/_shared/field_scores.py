"""The scores of a field's leading components, each by an estimator of its own."""

from typing import Any

import numpy as np
from sklearn.base import clone

from sklearn_surrogates._gp.variants.field.assembly import TINY
from sklearn_surrogates._gp.variants.field.basis import Basis, sample, without_folds
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.holdout.clusters import group_labels, site_labels
from sklearn_surrogates.models._shared.scaling import UnitScaler

# The basis is large enough when what it drops is this share of an average node's squared error.
_DROPPED_SHARE = 0.01
# Or when so many components in a row keep this share of their variance as error: they are noise.
_PATIENCE, _UNEXPLAINED = 4, 0.9
# With fewer clusters, too little remains when one is held out.
_LEAST_CLUSTERS = 4


def cluster_labels(X: Array) -> Array:
    """A label for each run, shared by copies and near copies unless that leaves too few."""
    U = UnitScaler(X).transform(X)
    labels = group_labels(U, site_labels(U))
    return labels if labels.max() + 1 >= _LEAST_CLUSTERS else np.arange(len(X))


@stored("field_estimators")
class SeparateEstimators:
    """A `ScoreModel` with one candidate, on inputs in the user's units."""

    def __init__(self, estimator: Any, data: TrainingData, n_components: int | str) -> None:
        self.basis, self.spans = Basis(data.y), members.spans_of(data.X)
        scores, fidelity = self.basis.scores, data.fidelity
        top = np.full(len(scores), True) if fidelity is None else fidelity == fidelity.max()
        self.rows = np.flatnonzero(top)
        slopes = None if data.gradients is None else self.basis.slopes(data.gradients)
        guesses, stds = np.zeros((2, *scores[top].shape))
        loadings = self.basis.components[:, sample(data.y)]
        clusters = cluster_labels(data.X[top])
        has_near_copies = clusters.max() + 1 < len(np.unique(data.X[top], axis=0))
        self.estimators: list[Any] = []
        for k, y in enumerate(scores.T):
            side = {"gradients": None if slopes is None else slopes[:, k], "fidelity": fidelity}
            self.estimators.append(members.fitted(clone(estimator), data.X, y, **side))
            guesses[:, k], stds[:, k] = (
                members.cross_validated(estimator, data.X, y, clusters % members.FOLDS, **side)
                if has_near_copies  # in an estimator's own leave-one-out, they predict each other
                else members.held_out(self.estimators[k], data.X, y, **side)
            )
            automatic = n_components == "auto"
            if (
                _enough(scores[top], guesses, loadings, k + 1)
                if automatic
                else k + 1 == n_components
            ):
                break
        self.n_components = len(self.estimators)
        self.held_out, self.kept = guesses[None], scores[top]
        self.held_out_variances = stds**2
        folds = without_folds(scores, self.rows, clusters) if scores.size else []
        for held, centre, axes, rank in folds:
            leading = axes[: min(self.n_components, rank)]
            for values in (guesses, self.kept):
                values[held] = centre + (values[held] - centre) @ leading.T @ leading

    def _padded(self, columns: list[Array], *shape: int) -> Array:
        """With zeros for the dropped components."""
        table = np.zeros((*shape, len(self.basis.components)))
        for k, column in enumerate(columns):
            table[..., k] = column
        return table

    def means(self, X: Array) -> Array:
        return self._padded([np.ravel(model.predict(X)) for model in self.estimators], 1, len(X))

    def variances(self, X: Array) -> Array:
        return self._padded([members.mean_and_std(m, X)[1] ** 2 for m in self.estimators], len(X))

    def gradients(self, X: Array) -> Array:
        slopes = [members.gradient(model, X, self.spans) for model in self.estimators]
        return self._padded(slopes, 1, *X.shape)


def _enough(scores: Array, guesses: Array, loadings: Array, k: int) -> bool:
    """Whether k components will do. Each node counts equally, whatever its units."""
    errors, sizes = ((scores - guesses) ** 2).sum(axis=0), (scores**2).sum(axis=0)
    if k >= _PATIENCE and (errors >= _UNEXPLAINED * sizes)[k - _PATIENCE : k].all():
        return True
    shares = (sizes[k:] @ loadings[k:] ** 2) / (errors @ loadings**2 + TINY)
    return bool(shares.mean() < _DROPPED_SHARE)
