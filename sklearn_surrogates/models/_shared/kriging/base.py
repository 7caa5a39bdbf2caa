"""The base class of the Kriging family, with its covariances and samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from numpy.typing import ArrayLike

from sklearn_surrogates._gp import Process
from sklearn_surrogates._utils import checks
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._shared.kriging.updating import KrigingUpdating


class KrigingBase(KrigingUpdating):
    __metadata_request__fit = {"noise_variance": True}
    __metadata_request__predict = {"return_std": True, "return_cov": True}

    def fit(self, X: ArrayLike, y: ArrayLike, noise_variance: ArrayLike | None = None) -> Self:
        """Estimate the hyperparameters and condition on the data.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units.
        y : array-like of shape (n,) or (n, m)
            Outputs, each modelled on its own.
        noise_variance : array-like of shape (n,) or (n, m), default=None
            Known noise variance of each row, added to that of ``noise``.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y, noise_variance=noise_variance)

    def predict(self, X: ArrayLike, return_std: bool = False, return_cov: bool = False) -> Any:
        """Predict at new points.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Query points.
        return_std, return_cov : bool, default=False
            Whether to return the standard deviation, or the covariance, too.

        Returns
        -------
        mean : ndarray of shape (k,) or (k, m)
            The prediction. Under an output warp it is the posterior's median.
        std : ndarray of the same shape and units
            Only with ``return_std``.
        cov : ndarray of shape (k, k) or (k, k, m)
            Only with ``return_cov``. Its diagonal is ``std**2``.
        """
        return self._predict_joint(self._query(X), self._outputs, return_std, return_cov)

    def _predict_joint(
        self, X: Array, outputs: Sequence[Process], return_std: bool, return_cov: bool
    ) -> Any:
        if return_std and return_cov:
            raise ValueError(
                "Ask for return_std or return_cov, not both: std**2 is cov's diagonal."
            )
        if not return_cov:
            return self._predict(X, outputs, return_std)
        U = self._joint_query(X)
        with blas_threads(len(U)):
            means, covariances = zip(*[output.mean_and_covariance(U) for output in outputs])
        return self._stacked(means), self._stacked(covariances, axis=2)

    def _joint_query(self, X: Array) -> Array:
        self._check_memory(f"The covariance of {len(X)} points", 6 * len(X) ** 2)
        return self._scaler.transform(X)

    def sample_y(self, X: ArrayLike, n_samples: int = 1, random_state: Seed = 0) -> Array:
        """Draw functions from the posterior.

        Parameters
        ----------
        X : array-like of shape (k, d)
            Where to evaluate them.
        n_samples : int, default=1
            How many to draw.
        random_state : int, Generator, RandomState or None, default=0
            Seed of the draws.

        Returns
        -------
        samples : ndarray of shape (k, n_samples) or (k, m, n_samples)
            The values of each draw.
        """
        U = self._joint_query(self._query(X))
        checks.check_count("n_samples", n_samples, least=1)
        n_values = 4 * len(U) * len(self._outputs) * int(n_samples)
        check_memory(f"{n_samples} draws", n_values, "Draw fewer at a time.", self.memory_limit)
        rng = checks.generator(random_state)
        with blas_threads(len(U)):
            return self._stacked([output.samples(U, n_samples, rng) for output in self._outputs])
