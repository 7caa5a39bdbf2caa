"""Adding rows to a fitted Kriging model, as cheaply as they allow."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from sklearn_surrogates._gp import Observations, Process, is_astonished
from sklearn_surrogates._gp.observations import SAME_SITE, SAME_VALUE, scatter, site_labels
from sklearn_surrogates._utils import checks, tables
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging.fitting import KrigingFitting, Resume

# Replicates this many deviations of the noise apart are not explained by it.
_WILD_GAP = 10


def _explained_gap(process: Process) -> float:
    """How far apart two replicates may be without calling for a new fit."""
    # Repeats were merged in the belief that runs are exact. Any gap gives them back their count.
    merged = len(process.t) < (process.rows >= 0).sum()
    return 0.0 if merged else _WILD_GAP * math.sqrt(process.noise_variance())


class KrigingUpdating(KrigingFitting):
    __metadata_request__partial_fit = {"noise_variance": True}

    def partial_fit(
        self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None
    ) -> Self:
        """Add rows in O(n²) each, keeping the hyperparameters. A first call is :meth:`fit`.

        Rows that the hyperparameters know nothing about cost more. A value far outside the range of
        a fitted output warp drops that warp. A new category, a column or an output that was
        constant and now varies, a replicate that reveals noise, or a row wild enough to be an
        outlier starts a new fit.

        Parameters
        ----------
        X, y, noise_variance : array-like
            The new rows, as in :meth:`fit`.

        Returns
        -------
        self : object
            The updated estimator.
        """
        return self._partial_fit(X, y, noise_variance=noise_variance)

    def _partial_fit(self, X: ArrayLike, y: ArrayLike, **per_sample: ArrayLike | None) -> Self:
        if not hasattr(self, "_outputs"):
            return self._fit(X, y, **per_sample)
        with checks.unchanged_on_error(self):
            X = tables.as_table(X, self._input_names)
            self._categories = self._categories.grown(X)
            new = self._validated(X, y, reset=False, **per_sample)
            if new.y.shape[1] != len(self._outputs):
                raise ValueError(
                    f"y has {new.y.shape[1]} outputs, but the fit had {len(self._outputs)}."
                )
            data = self._data.joined(new)
            self._check_data(data)
            known = self._distrusted()
            with blas_threads(data.n_observations):
                self._update(new, data)
            self._warn_of_outliers(known)
            self._publish()
        return self

    def _is_news(self, new: TrainingData) -> bool:
        """Whether `new` has something that the hyperparameters in hand know nothing about."""
        old, scaler = self._data, self._scaler
        moved = (old.X[0] != new.X).any(axis=0) & scaler.constant
        varied = (np.ptp(old.y, axis=0) == 0) & (new.y != old.y[0]).any(axis=0)
        more_levels = any(len(v) > scaler.n_levels[j] for j, v in self._categories.levels.items())
        return bool(moved.any() or varied.any() or more_levels)

    def _update(self, new: TrainingData, data: TrainingData) -> None:
        if new.noise_variance is not None and not isinstance(self.noise, str):
            new = replace(new, noise_variance=new.noise_variance + self.noise)
        additions = new.scaled(self._scaler)
        expected = [output.expects(more.y) for output, more in zip(self._outputs, additions)]
        news = self._is_news(new) or (
            "outliers" in self._shapes() and any(map(is_astonished, self._outputs, additions))
        )
        contradicts = not news and self._contradicts(new, data)
        if news or (contradicts and self.noise == "auto"):
            self._scaler = self._make_scaler(data.X)
            self._fit_outputs(data, None)
        elif not all(expected) or contradicts:
            params = self._hyperparameters()
            for levels, fair in zip(params, expected):
                if not fair:
                    del levels[-1]["output_warp"]
            self._fit_outputs(data, Resume(params, hold=True))
        else:
            self._outputs = list(map(self._extended, self._outputs, additions))
            self._data = data

    def _contradicts(self, new: TrainingData, data: TrainingData) -> bool:
        """Whether a site of `new` has values in `data` that the model in hand cannot explain."""
        U, tree = self._scaler.transform(data.X), KDTree(self._scaler.transform(new.X))
        rows = np.isfinite(tree.query(U, distance_upper_bound=SAME_SITE)[0])
        sites = site_labels(np.c_[U, self._level_of(data)][rows])
        gaps = scatter(sites, data.y[rows])[-len(new.X) :]
        allowed = np.array([list(map(_explained_gap, self._levels(o))) for o in self._outputs]).T
        round_off = SAME_VALUE * np.ptp(self._data.y, axis=0)
        unexplained = gaps > allowed[self._level_of(new)] + round_off
        return new.noise_variance is None and bool(unexplained.any())

    def _level_of(self, data: TrainingData) -> Array:
        """For each row, the index of its level in `_levels`."""
        return np.zeros(len(data.X), dtype=int)

    def _extended(self, output: Process, more: Observations) -> Process:
        return output.extended(more)
