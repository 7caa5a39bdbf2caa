"""Additive and multiplicative corrections of a cheap function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp import Observations
from sklearn_surrogates._gp.variants.scaling import Scaling
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._shared import members
from sklearn_surrogates.models._shared.low_fidelity import CheapFunction, CorrectedSurrogate


@stored("scaled_model")
class _Scaled:
    def __init__(
        self, cheap: CheapFunction, data: Observations, model: BaseEstimator, kind: str
    ) -> None:
        self.cheap, self.X, low = cheap, data.U, cheap(data.U)
        self.scaling = Scaling.of(kind, low, data.y)
        self.targets = self.scaling.correction(low, data.y)
        self.least_factor = np.abs(self.scaling.slopes(low, self.targets)[1]).min()
        self.model = members.fitted(model, data.U, self.targets)

    def _factor(self, low: Array, correction: Array) -> Array:
        """The derivative of y by the correction, kept as far from zero as it is at the rows."""
        slope = self.scaling.slopes(low, correction)[1]
        return np.copysign(np.maximum(np.abs(slope), self.least_factor), slope)

    def _applied(self, X: Array, mean: Array, std: Array) -> tuple[Array, Array]:
        low = self.cheap(X)
        return self.scaling.apply(low, mean), np.abs(self._factor(low, mean)) * std

    def mean(self, X: Array) -> Array:
        return self.scaling.apply(self.cheap(X), np.ravel(self.model.predict(X)))

    def mean_and_std(self, X: Array) -> tuple[Array, Array]:
        return self._applied(X, *members.mean_and_std(self.model, X))

    def interval(self, X: Array, confidence: float) -> tuple[Array, Array]:
        low, correction = self.cheap(X), np.ravel(self.model.predict(X))
        offsets = members.interval(self.model, X, confidence).reshape(2, -1) - correction
        ends = self.scaling.apply(low, correction) + self._factor(low, correction) * offsets
        return ends.min(axis=0), ends.max(axis=0)

    def gradient(self, X: Array) -> Array:
        by_low, by_correction = self.scaling.slopes(self.cheap(X), np.ravel(self.model.predict(X)))
        correction = members.gradient(self.model, X, self.cheap.spans)
        return by_low[:, None] * self.cheap.gradient(X) + by_correction[:, None] * correction

    def leave_one_out(self) -> tuple[Array, Array]:
        return self._applied(self.X, *members.held_out(self.model, self.X, self.targets))


@dataclass(eq=False, repr=False)
class ScaledSurrogate(CorrectedSurrogate):
    """A cheap function, corrected by a model of its difference from or its ratio to the truth.

    Where the cheap values come near zero or change sign, the ratio is taken between shifted
    values, ``(y + b c) / (low + c)`` with b the least-squares slope of y on the cheap values, so
    that it stays smooth and is still exact for proportional functions.

    ``std`` is the correction's: as it is for a difference, and times the shifted cheap value for
    a ratio. The cheap function counts as exact; :class:`CoKriging` carries its error too.

    Parameters
    ----------
    low_fidelity : callable or regressor, default=None
        Takes an array of shape (k, d) to (k,) or (k, m). A regressor is used as it is, unless
        ``fidelity`` gives it rows to be fitted to. To keep it fitted through cloning, pass its
        ``predict`` method or a ``FrozenEstimator``. None is zero.
    scaling : {"additive", "multiplicative"}, default="additive"
        Whether to model the difference or the ratio.
    correction : regressor, default=None
        The model of it, with ``predict(return_std=True)``; by default :class:`Kriging`.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the default Kriging.

    Attributes
    ----------
    correction_ : regressor, or list of m
        The fitted correction.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", eq. 66. Gano, Renaud,
    Martin and Simpson (2005), AIAA 2005-2057, eqs. 17 to 20.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import ScaledSurrogate
    >>> X = np.linspace(0, 6, 5)[:, None]
    >>> model = ScaledSurrogate(np.sin, scaling="multiplicative").fit(X, 2 * np.sin(X[:, 0]))
    >>> model.predict([[1.0]]).round(3)
    array([1.683])
    """

    low_fidelity: Callable[[Array], ArrayLike] | BaseEstimator | None = None
    _: KW_ONLY
    scaling: str = "additive"
    correction: BaseEstimator | None = None
    random_state: Seed = None

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("scaling", self.scaling, ["additive", "multiplicative"])
        if self.correction is not None:
            members.check_gives_std("correction", self.correction)

    def _fit_output(self, data: Observations, index: int) -> _Scaled:
        default = Kriging(outliers=False, random_state=self.random_state)
        cheap, data = self._split(data, index, default)
        model = self._member(default if self.correction is None else self.correction)
        return _Scaled(cheap, data, model, self.scaling)

    def _publish(self) -> None:
        self.correction_ = self._each([output.model for output in self._outputs])
