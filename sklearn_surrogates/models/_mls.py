"""Moving least squares."""

from dataclasses import dataclass
from math import comb
from typing import Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist

from sklearn_surrogates._checks import check_count, check_number
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.trends import Polynomial, monomials
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._base import Surrogate
from sklearn_surrogates.models._held_out import ErrorScale, Standardized, centred, spaced_rows

_TUNING_ROWS = 150
_MOST_TUNED_TERMS, _MOST_TERMS = 70, 300
# Ridges on all but the constant. They level off a polynomial that the near rows cannot fix.
_RIDGES = (1e-10, 1e-7, 1e-4)
# A polynomial is followed this far from the middle of the data, and is level beyond.
_REACH = 1.5


class _Equations:
    """Each row's share of the normal equations, so that a weighted sum is one matrix product."""

    def __init__(self, Z: Array, y: Array, slopes: Array | None, polynomial: Polynomial) -> None:
        self.Z, self.y, self.polynomial = Z, y, polynomial
        self.degree = max(map(len, polynomial.terms))
        self.P = polynomial.basis(Z + 0.5)
        rows, values = self.P[:, None, :], y[:, None]
        if slopes is not None:
            # A slope counts as much as the change in y that it makes over the rows' spacing.
            spacing = np.ptp(Z, axis=0).clip(1e-3) * 0.3 * len(Z) ** (-1 / Z.shape[1])
            seen = spacing * ~np.isnan(slopes)
            by_slope = polynomial.jacobian(Z + 0.5).transpose(0, 2, 1) * seen[:, :, None]
            rows = np.concatenate([rows, by_slope], axis=1)
            values = np.column_stack([y, np.nan_to_num(slopes) * seen])
        self.matrices = (rows.transpose(0, 2, 1) @ rows).reshape(len(Z), -1)
        self.vectors = np.einsum("nkq,nk->nq", rows, values)


@dataclass
class _Solution:
    """The local fits at m queries."""

    r2: Array
    weights: Array  # (m, n), each row summing to one
    basis: Array
    coefficients: Array
    influence: Array  # the inverse normal matrix times the basis

    def mean(self) -> Array:
        return (self.basis * self.coefficients).sum(axis=1)


class _MovingFit:
    def __init__(self, equations: _Equations, width: float, ridge: float) -> None:
        self.equations, self.width, self.ridge = equations, width, ridge

    def _solve(self, Z: Array, without: Array | None = None) -> _Solution:
        e = self.equations
        r2, q = cdist(Z, e.Z, "sqeuclidean"), e.P.shape[1]
        reach = r2.copy()
        if without is not None and len(e.Z) > 1:
            reach[np.arange(len(Z)), without] = np.inf
        # Relative to the nearest row, the weights cannot all underflow.
        weights = np.exp(-np.minimum((reach - reach.min(1, keepdims=True)) / self.width**2, 200))
        weights /= weights.sum(axis=1, keepdims=True)
        A = (weights @ e.matrices).reshape(-1, q, q) + self.ridge * np.diag(np.arange(q) > 0)
        basis = e.polynomial.basis(np.clip(Z, -_REACH, _REACH) + 0.5)
        solved = np.linalg.solve(A, np.stack([weights @ e.vectors, basis], axis=2))
        return _Solution(r2, weights, basis, solved[..., 0], solved[..., 1])

    def _shapes(self, at: _Solution) -> tuple[Array, Array]:
        """The squared Taylor remainder that the fit ignores, and its gain on the noise."""
        gains = (at.weights * (at.influence @ self.equations.P.T)) ** 2
        remainders = at.r2 ** (self.equations.degree + 1)
        return ((gains + at.weights**2) * remainders).sum(axis=1), 1 + gains.sum(axis=1)

    def held_out(self, rows: Array) -> tuple[Array, Array, Array]:
        at = self._solve(self.equations.Z[rows], rows)
        return self.equations.y[rows] - at.mean(), *self._shapes(at)

    def calibrated(self) -> Self:
        n = len(self.equations.Z)
        parts = map(self.held_out, np.array_split(np.arange(n), n // 200 + 1))
        self.residuals, remainders, gains = map(np.concatenate, zip(*parts))
        self.scale = ErrorScale.calibrated(self.residuals, remainders, gains)
        self.held_out_std = self.scale.std(remainders, gains)
        return self

    def mean(self, Z: Array) -> Array:
        return self._solve(Z).mean()

    def std(self, Z: Array) -> Array:
        return self.scale.std(*self._shapes(self._solve(Z)))

    def gradient(self, Z: Array) -> Array:
        e, at = self.equations, self._solve(Z)
        pairs = (at.influence[:, :, None] * at.coefficients[:, None, :]).reshape(len(Z), -1)
        pull = at.weights * (at.influence @ e.vectors.T - pairs @ e.matrices.T)
        by_weights = pull @ e.Z - pull.sum(axis=1, keepdims=True) * (at.weights @ e.Z)
        by_basis = e.polynomial.gradient(np.clip(Z, -_REACH, _REACH) + 0.5, at.coefficients)
        return by_basis * (np.abs(Z) < _REACH) + 2 / self.width**2 * by_weights

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.residuals, self.held_out_std


class MLSRegressor(Surrogate):
    """Moving least squares: a polynomial fitted anew, with Gaussian weights, at each query.

    Where the near rows cannot fix the polynomial, a small ridge levels it off, so that far from
    the data the prediction tends to the nearest value.

    The prediction is a weighted sum of the values, with gains l. ``std**2`` is
    ``a sum((l**2 + w**2) r**(2 degree + 2)) + b (1 + sum(l**2))``: the Taylor remainder of each
    row at its distance r, which grows away from the data, and the noise that the gains pass on.
    a and b are calibrated on the leave-one-out residuals.

    Parameters
    ----------
    degree : "auto" or int, default="auto"
        Of the local polynomial. ``"auto"`` tries 1 to 3, as far as the rows allow.
    width : "auto" or float, default="auto"
        The sigma of the weights ``exp(-r**2 / sigma**2)``, as a share of each input's range.
        ``"auto"`` has the least leave-one-out error.
    weigh_inputs : bool, default=True
        Whether distances may weight each input by its relevance, if ``width="auto"``.

    Attributes
    ----------
    degree_, width_ : int and float, or one for each output
        The values in use.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.3.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import MLSRegressor
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> MLSRegressor().fit(X, np.sin(X[:, 0])).predict([[1.0]]).round(2)
    array([0.84])
    """

    __metadata_request__fit = {"gradients": True}

    def __init__(
        self, degree: str | int = "auto", *, width: str | float = "auto", weigh_inputs: bool = True
    ) -> None:
        self.degree = degree
        self.width = width
        self.weigh_inputs = weigh_inputs

    def _check_params(self) -> None:
        check_count("degree", self.degree, also=["auto"])
        check_number("width", self.width, positive=True, also=["auto"])

    def fit(self, X: ArrayLike, y: ArrayLike, gradients: ArrayLike | None = None) -> Self:
        """Store the data and tune the degree and the width.

        Parameters
        ----------
        X : array-like of shape (n, d)
            Inputs, in any units.
        y : array-like of shape (n,) or (n, m)
            Outputs, each modelled on its own.
        gradients : array-like of shape (n, d) or (n, m, d), default=None
            In the units of X and y; NaN where not observed.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return self._fit(X, y, gradients=gradients)

    def _polynomials(self, data: Observations) -> list[Polynomial]:
        columns = self._scaler.varying_columns().tolist()
        d, n_facts = len(columns), len(data) + len(data.derivatives().values)
        if isinstance(self.degree, str):
            most = min(n_facts / 1.5, _MOST_TUNED_TERMS)
            degrees = [1] + [k for k in (2, 3) if comb(d + k, d) <= most]
        elif (q := comb(d + self.degree, d)) > _MOST_TERMS:
            raise ValueError(f"degree={self.degree} in {d} inputs has {q} terms. Lower it.")
        else:
            degrees = [self.degree]
        return [Polynomial(monomials(columns, degree)) for degree in degrees]

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data)
        data, rows = output.data, spaced_rows(len(output.y), _TUNING_ROWS)

        def build(weights: Array) -> _MovingFit:
            Z = centred(data.U) * weights
            slopes = None if data.gradients is None else data.gradients / weights / output.spread
            reach = float(np.linalg.norm(np.ptp(Z, axis=0))) or 1.0
            least = 0.2 * len(Z) ** (-1 / Z.shape[1]) / np.sqrt(Z.shape[1])
            widths = (
                reach * np.geomspace(least, 2, 12) if isinstance(self.width, str) else [self.width]
            )
            systems = (_Equations(Z, output.t, slopes, p) for p in self._polynomials(data))
            trials = (_MovingFit(e, w, r) for e in systems for w in widths for r in _RIDGES)
            return min(trials, key=lambda fit: np.sum(fit.held_out(rows)[0] ** 2)).calibrated()

        return output.fit(build, self.weigh_inputs and self.width == "auto")

    def _publish(self) -> None:
        self.degree_ = self._each([output.model.equations.degree for output in self._outputs])
        self.width_ = self._each([float(output.model.width) for output in self._outputs])
