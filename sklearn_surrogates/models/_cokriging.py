"""Co-Kriging."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._gp import (
    FittedGP,
    Observations,
    cokriging,
    fit_values,
    has_outlier,
)
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._kriging import selected_structures
from sklearn_surrogates.models._shared.data import TrainingData
from sklearn_surrogates.models._shared.kriging import KrigingBase, Resume


@dataclass(eq=False, repr=False)
class CoKriging(KrigingBase):
    """Kriging of an expensive function with the help of cheaper approximations of it.

    Each level is a scale factor rho times the level below, plus a Kriging model of the difference.
    There may be any number of levels, and their points need not coincide. A level is predicted
    from its own rows and all cheaper ones. With m and s the mean and std of the level below, its
    prior variance is ``Var[rho] m**2 + E[rho**2] s**2`` plus that of the difference, so ``std``
    includes the uncertainty of rho and of every lower level.

    A cheap model may be of no use. So under the default search, a level of six rows or more is
    fitted in three ways: with a nearly linear difference, with a difference as flexible as
    :class:`Kriging`, and as :class:`Kriging` of its own rows alone. The evidence for its rows and
    the size of ``std`` over the box decide which is kept.

    Parameters
    ----------
    correlation, trend, length_scale, estimation, optimizer, n_restarts, uncertainty
        As in :class:`Kriging`, for every level.
    noise : "auto" or float, default="auto"
        As in :class:`Kriging`; each level estimates its own. For known noise that differs between
        levels, pass ``noise_variance`` to :meth:`fit`.
    input_warp, polynomial_effects
        As in :class:`Kriging`, for the lowest level, a flexible difference, and a level alone.
    directions, local_scales, sparse_pairs, uneven_noise, outliers
        Likewise. Below the highest level, ``local_scales`` and ``uneven_noise`` must be True to
        count. So must all five in the refits of a study.
    output_warp : {"auto", None, "log", "reciprocal"}, default="auto"
        The scale on which the levels are linked. ``"auto"`` fits a warp only to a single level, or
        to the highest if it is fitted alone.
    output_bounds : "auto", None or (low, high), default="auto"
        As in :class:`Kriging`. A pair holds for the highest level; the others, which may be in
        other units, then find their own. The levels are linked before they are cut off.
    categorical_features, memory_limit, warm_start, n_jobs, random_state
        As in :class:`Kriging`.

    Attributes
    ----------
    fidelities_ : ndarray of shape (n_levels,)
        The levels, from the cheapest.
    rho_, rho_std_ : ndarray of shape (n_levels - 1,) or (m, n_levels - 1)
        The scale factor from each level to the next, and its standard deviation. Both are zero for
        a level that is fitted alone.
    level_noise_ : ndarray of shape (n_levels,) or (m, n_levels)
        The noise variance of each level.
    outliers_ : ndarray of int, or list of m arrays
        The positions of the rows, of any level, that the model leaves out as outliers.
    output_bounds_ : tuple, or list of m tuples
        Of the highest level, as in :class:`Kriging`.
    length_scale_, length_scale_std_, noise_, shapes_
        Of the highest level's difference.
    log_likelihood_, n_likelihood_evals_
        Summed over the levels.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.7.2.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import CoKriging
    >>> cheap, dear = np.linspace(0, 6, 15), np.array([0.0, 2.0, 4.0, 5.0])
    >>> X = np.r_[cheap, dear][:, None]
    >>> y = np.r_[np.sin(cheap), 2 * np.sin(dear) + 1]
    >>> model = CoKriging().fit(X, y, fidelity=[0] * 15 + [1] * 4)
    >>> model.predict([[1.0]]).round(2), model.rho_.round(2)
    (array([2.68]), array([2.]))
    """

    __metadata_request__fit = {"fidelity": True, "noise_variance": True}
    __metadata_request__partial_fit = {"fidelity": True, "noise_variance": True}

    correlation: str = "auto"
    _: KW_ONLY
    trend: str | Callable[[Array], ArrayLike] = "constant"
    noise: str | float = "auto"
    length_scale: ArrayLike | None = None
    input_warp: str | None = "auto"
    output_warp: str | None = "auto"
    output_bounds: str | tuple[float | None, float | None] | None = "auto"
    polynomial_effects: str | bool = "auto"
    directions: str | bool = "auto"
    local_scales: str | bool = "auto"
    sparse_pairs: str | bool = "auto"
    uneven_noise: str | bool = "auto"
    outliers: str | bool = "auto"
    estimation: str = "map"
    optimizer: str | None = "auto"
    n_restarts: str | int = "auto"
    uncertainty: str = "observation"
    categorical_features: ArrayLike | None = "from_dtype"
    memory_limit: float | None = 4.0
    warm_start: bool = False
    n_jobs: int | None = None
    random_state: Seed = None

    def _validated(self, X: Any, y: Any, reset: bool, **per_sample: Any) -> TrainingData:
        data = super()._validated(X, y, reset, **per_sample)
        if data.fidelity is not None:
            return data
        return replace(data, fidelity=np.full(len(data.X), 0 if reset else self.fidelities_[-1]))

    def _fit_outputs(self, data: TrainingData, resume: Resume | None) -> None:
        self.fidelities_ = np.unique(np.asarray(data.fidelity))
        for level in self.fidelities_:
            self._check_outputs_have_values(
                data.observed[data.fidelity == level], f" at fidelity {level}"
            )
        super()._fit_outputs(data, resume)

    def _structures(self) -> frozenset[str]:
        # An optimizer refits too often to search for structures, unless they are asked for.
        found = super()._structures()
        return frozenset(n for n in found if self._resume is None or getattr(self, n) is True)

    def _fit_output(self, data: Observations, index: int) -> FittedGP:
        """In an optimizer, which refits often, each level is of the smooth kind."""
        lowest, *higher = (data[data.fidelity == level] for level in self.fidelities_)
        with blas_threads(len(lowest)):
            process = self._for_level(0)._fit_gp(fit_values, lowest, index)
            for level, rows in enumerate(higher, 1):
                fit = partial(cokriging.fit_level, below=process, compares=self._resume is None)
                process = self._for_level(level)._fit_gp(fit, rows, index, level)
        return process

    def _for_level(self, level: int) -> Self:
        """A copy with the arguments that hold at this position among the levels."""
        model = copy(self)
        if level < len(self.fidelities_) - 1:
            # A level is linked to the next on one scale, which a warp fitted to it would not suit.
            model.output_warp = None if self.output_warp == "auto" else self.output_warp
            # Without that warp, the peaks of a skewed output would pass for noise or transitions.
            model.uneven_noise = self.uneven_noise is True
            model.local_scales = self.local_scales is True
            model.output_bounds = None if self.output_bounds is None else "auto"
        return model

    def _levels(self, output: FittedGP) -> list[FittedGP]:
        prior = output.posterior.prior
        below = self._levels(prior.link.below) if isinstance(prior, cokriging.LevelPrior) else []
        return [*below, output]

    def _level_of(self, data: TrainingData) -> Array:
        return np.searchsorted(self.fidelities_, np.asarray(data.fidelity))

    def _needs_new_fit(self, new: TrainingData) -> bool:
        known = np.isin(np.asarray(new.fidelity), self.fidelities_).all()
        return not known or self._has_new_bounds(new) or super()._needs_new_fit(new)

    def _has_new_bounds(self, new: TrainingData) -> bool:
        """Whether the new rows pile up on a bound, or pass one."""
        return any(
            self._for_level(k)._bounds(data[data.fidelity == self.fidelities_[k]]) != gp.spec.bounds
            for data, output in zip(self._data.joined(new).scaled(self._scaler), self._outputs)
            for k, gp in enumerate(self._levels(output))
        )

    def _expects(self, output: FittedGP, more: Observations) -> bool:
        return output.expects(more.y[more.fidelity == self.fidelities_[-1]])

    def _has_outlier(self, output: FittedGP, more: Observations) -> bool:
        parts = (more[more.fidelity == level] for level in self.fidelities_)
        return any(
            len(new) and has_outlier(gp, new) for gp, new in zip(self._levels(output), parts)
        )

    def _is_outlier(self, index: int) -> Array:
        fidelity = np.asarray(self._data.fidelity)[self._data.rows_of(index)]
        is_outlier = np.zeros(len(fidelity), dtype=bool)
        for level, process in zip(self.fidelities_, self._levels(self._outputs[index])):
            is_outlier[fidelity == level] = process.rows < 0
        return is_outlier

    def _extended(self, output: FittedGP, more: Observations) -> FittedGP:
        updated = None
        for level, process in zip(self.fidelities_, self._levels(output)):
            rows = more.fidelity == level
            if updated is not None:
                process = cokriging.relinked(process, updated)
            if rows.any() or updated is not None:
                updated = process.extended(more[rows]) if rows.any() else process
        assert updated is not None
        return updated

    def _publish(self) -> None:
        super()._publish()
        stacks = [self._levels(output) for output in self._outputs]
        rho = [np.reshape([cokriging.scale_factor(p) for p in one[1:]], (-1, 2)) for one in stacks]
        self.rho_, self.rho_std_ = (self._each([one[:, k] for one in rho]) for k in (0, 1))
        self.level_noise_ = self._each([np.array([p.noise_variance() for p in s]) for s in stacks])
        groups = self._scaler.groups
        self.shapes_ = self._each([selected_structures(gp, groups) for gp in self._outputs])
        bounds = [output.spec.bounds for output in self._outputs]
        self.output_bounds_ = self._each(
            [tuple(None if np.isinf(b) else b for b in pair) for pair in bounds]
        )
        self.outliers_ = self._each_rows([self._is_outlier(k) for k in range(len(stacks))])

    def _at(self, fidelity: int | None) -> list[FittedGP]:
        known = self.fidelities_.tolist()
        if fidelity is not None and (np.ndim(fidelity) or fidelity not in known):
            raise ValueError(f"fidelity must be None or one of {known}; got {fidelity!r}.")
        position = -1 if fidelity is None else known.index(fidelity)
        return [self._levels(output)[position] for output in self._outputs]

    def fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        fidelity: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Self:
        """Fit the levels, from the cheapest up.

        Parameters
        ----------
        X, y, noise_variance : array-like
            As in :meth:`Kriging.fit`, with the rows of all levels in any order.
        fidelity : array-like of int, of shape (n,), default=None
            The level of each row; the highest is the truth. None is one level.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y, fidelity=fidelity, noise_variance=noise_variance)

    def partial_fit(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        fidelity: ArrayLike | None = None,
        noise_variance: ArrayLike | None = None,
    ) -> Self:
        """Add rows as :meth:`Kriging.partial_fit` does; ``fidelity=None`` is the highest level."""
        return self._partial_fit(X, y, fidelity=fidelity, noise_variance=noise_variance)

    def predict(
        self,
        X: ArrayLike,
        return_std: bool = False,
        return_cov: bool = False,
        fidelity: int | None = None,
    ) -> Any:
        """As :meth:`Kriging.predict`, for the level ``fidelity``; None is the highest."""
        return self._predict_joint(self._query(X), self._at(fidelity), return_std, return_cov)

    def predict_interval(
        self, X: ArrayLike, confidence: float = 0.95, fidelity: int | None = None
    ) -> tuple[Array, Array]:
        """As :meth:`Kriging.predict_interval`, for the level ``fidelity``; None is the highest."""
        return self._interval(self._query(X), self._at(fidelity), confidence)

    def predict_gradient(self, X: ArrayLike, fidelity: int | None = None) -> Array:
        """As :meth:`Kriging.predict_gradient`, for the level ``fidelity``; None is the highest."""
        return self._gradient(self._query(X), self._at(fidelity))

    def leave_one_out(self) -> tuple[Array, Array]:
        """Predict each training row, at its own level, from the other rows up to that level.

        Returns
        -------
        mean, std : ndarray of the shape of y
            The prediction and its standard deviation.
        """
        check_is_fitted(self)
        data, moments = self._data, np.empty((2, *self._data.y.shape))
        for k, output in enumerate(self._outputs):
            for level, process in zip(self.fidelities_, self._levels(output)):
                rows, observed = data.fidelity == level, data.observed[:, k]
                moments[:, rows & observed, k] = process.leave_one_out()
                if (gaps := rows & ~observed).any():
                    moments[:, gaps, k] = process.mean_and_std(self._scaler.transform(data.X[gaps]))
        mean, std = moments[..., 0] if self._flat else moments
        return mean, std
