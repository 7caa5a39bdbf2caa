"""Space mapping: the input correction of a cheap function."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import least_squares
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp import Observations
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._shared.low_fidelity import CheapFunction, CorrectedSurrogate

# Each costs a call of the cheap function in every step of the fit.
_MOST_PARAMETERS = 1000
# A ridge towards the identity map, for the parameters that the data does not determine.
_RIDGE = 1e-3
# Shifts to start from, as shares of an input's range: a wave has several local optima.
_SHIFTS = (-0.2, -0.1, 0.1, 0.2)
# Kriging models the map's residuals, so the map's fit need not converge.
_MOST_STEPS = 50


@stored("input_mapping")
class _Mapping:
    """x + spans * (offset + matrix @ (x - centre) / spans), with `free` entries of the matrix."""

    # Which inputs are numbers. The code of a category stays as it is.
    movable: Array | bool = True

    def __init__(self, cheap: CheapFunction, X: Array, free: Array, movable: Array) -> None:
        self.cheap, self.centre, self.free, self.movable = cheap, X.mean(axis=0), free, movable
        self.theta = np.zeros(len(free) + np.count_nonzero(free))

    def affine(self, theta: Array) -> tuple[Array, Array]:
        """A and b of the map A x + b."""
        spans, d = self.cheap.spans, len(self.centre)
        matrix = np.zeros((d, d))
        matrix[self.free] = theta[d:]
        matrix *= spans[:, None] / spans
        return np.eye(d) + matrix, spans * self.movable * theta[:d] - matrix @ self.centre

    def moved(self, X: Array, theta: Array) -> Array:
        A, b = self.affine(theta)
        return X @ A.T + b

    def fit(self, X: Array, y: Array) -> None:
        """Least squares, with the output's scale and offset projected out, near the identity."""
        t = (y - y.mean()) / (y.std() or 1.0)

        def misfit(theta: Array) -> Array:
            low = self.cheap(self.moved(X, theta))
            low = low - low.mean()
            return np.concatenate([t - low * (low @ t) / (low @ low or 1.0), _RIDGE * theta])

        shifts = np.eye(len(self.theta))[: X.shape[1]]
        starts = [step * shift for shift in shifts for step in _SHIFTS]
        starts = [self.theta, min(starts, key=lambda theta: np.linalg.norm(misfit(theta)))]
        fits = [least_squares(misfit, x, bounds=(-1, 1), max_nfev=_MOST_STEPS) for x in starts]
        self.theta = min(fits, key=lambda fit: fit.cost).x

    def __call__(self, X: Array) -> Array:
        """The mapped cheap value, and its derivatives by the map's parameters."""
        X = np.asarray(X, dtype=float)
        moved, spans = self.moved(X, self.theta), self.cheap.spans
        slopes, (i, j) = self.cheap.gradient(moved) * spans, np.nonzero(self.free)
        by_matrix = slopes[:, i] * ((X - self.centre) / spans)[:, j]
        return np.column_stack([self.cheap(moved), slopes, by_matrix])


@stored("mapped_model")
class _Mapped:
    def __init__(self, mapping: _Mapping, model: Kriging) -> None:
        self.mapping, self.model = mapping, model

    def mean(self, X: Array) -> Array:
        return self.model.predict(X)

    def mean_and_std(self, X: Array) -> tuple[Array, Array]:
        return self.model.predict(X, return_std=True)

    def interval(self, X: Array, confidence: float) -> tuple[Array, Array]:
        return self.model.predict_interval(X, confidence)

    def gradient(self, X: Array) -> Array:
        return self.model.predict_gradient(X)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.model.leave_one_out()


@dataclass(eq=False, repr=False)
class SpaceMapping(CorrectedSurrogate):
    """A cheap function whose inputs are moved until its contours line up with the truth.

    The model is ``a low(A x + b) + c`` plus a Kriging model of what remains. Its trend also holds
    the derivatives of the first term by A and b, so ``std`` is that of universal Kriging with the
    uncertainty of the map included, to first order. The cheap function must accept points a
    little outside the data.

    Parameters
    ----------
    low_fidelity : callable or regressor, default=None
        As in :class:`ScaledSurrogate`.
    mapping : {"auto", "shift", "diagonal", "affine"}, default="auto"
        Whether A is the identity, diagonal or full. ``"auto"`` is the richest form with at least
        two rows for each parameter. A map has at most 1000 parameters.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the Kriging models.

    Attributes
    ----------
    matrix_, offset_ : ndarray of shape (d, d) and (d,), with a first axis for m outputs
        A and b, in the units of X.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.7.2.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import SpaceMapping
    >>> X = np.linspace(0, 6, 7)[:, None]
    >>> SpaceMapping(np.sin).fit(X, np.sin(X[:, 0] + 0.5)).offset_.round(2)
    array([0.5])
    """

    low_fidelity: Callable[[Array], ArrayLike] | BaseEstimator | None = None
    _: KW_ONLY
    mapping: str = "auto"
    random_state: Seed = None

    def _check_params(self) -> None:
        super()._check_params()
        check_choice("mapping", self.mapping, ["auto", "shift", "diagonal", "affine"])

    def _fit_output(self, data: Observations, index: int) -> _Mapped:
        cheap, data = self._split(
            data, index, Kriging(outliers=False, random_state=self.random_state)
        )
        n, d = data.U.shape
        check_size("inputs for SpaceMapping", d, _MOST_PARAMETERS, "Use ScaledSurrogate.")
        forms = {"shift": np.zeros((d, d)), "diagonal": np.eye(d), "affine": np.ones((d, d))}
        movable = ~np.isin(np.arange(d), list(self._categories.levels))
        forms = {name: free * np.outer(movable, movable) for name, free in forms.items()}
        most = min(n / 2 - 1, _MOST_PARAMETERS)
        affordable = [name for name, free in forms.items() if d + free.sum() <= most]
        name = (affordable or ["shift"])[-1] if self.mapping == "auto" else self.mapping
        size, remedy = d + int(forms[name].sum()), "Use mapping='shift' or 'diagonal'."
        check_size("parameters of the map", size, _MOST_PARAMETERS, remedy)
        mapping = _Mapping(cheap, data.U, forms[name].astype(bool), movable)
        model = Kriging(outliers=False, random_state=self.random_state)
        if cheap.source is not None:
            mapping.fit(data.U, data.y)
            model.set_params(trend=mapping, output_warp=None)
        model = self._member(model, self._categories.as_codes())
        return _Mapped(mapping, model.fit(data.U, data.y))

    def _publish(self) -> None:
        maps = [output.mapping.affine(output.mapping.theta) for output in self._outputs]
        self.matrix_, self.offset_ = (self._each(part) for part in zip(*maps))
