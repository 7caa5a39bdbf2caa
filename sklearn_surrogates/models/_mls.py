"""Moving least squares."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from math import factorial
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from sklearn_surrogates._gp import Observations, Polynomial, Sweep, monomials
from sklearn_surrogates._utils.checks import check_count, check_number
from sklearn_surrogates._utils.limits import check_memory, check_size, in_batches
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.base import HeldOutSurrogate
from sklearn_surrogates.models._shared.holdout.error_scale import ErrorScale
from sklearn_surrogates.models._shared.holdout.standardized import Standardized
from sklearn_surrogates.models._shared.holdout.table import Table
from sklearn_surrogates.models._shared.holdout.tuning import weighed

# Tuning predicts this many rows, each from all the others, so it still sees the finest pattern.
_TUNING_ROWS = 300
# With many terms each of them is slow, so there are no more rows times terms than this.
_TUNING_VALUES = 12_000
# Every query solves for all terms. A tuned degree also needs this many observations for each.
_MOST_TUNED_TERMS, _MOST_TERMS, _OBSERVATIONS_PER_TERM = 70, 300, 1.5
# Widths run from this share of the rows' spacing to this many diagonals, which is one global fit.
_LEAST_WIDTH, _MOST_WIDTH = 0.2, 2.0
# A slope counts as much as the change in y that it makes over this share of the rows' spacing.
_SLOPE_REACH = 0.3
# Each limit is about half a minute on one core: the rows, which leave-one-out pairs, rows times
# inputs, and the entries of all rows' normal equations.
_MOST_ROWS, _MOST_VALUES, _MOST_ENTRIES = 20_000, 2_000_000, 60_000_000
# Ridges on all terms but the constant, which flatten a polynomial that near rows cannot determine.
_RIDGES = (1e-10, 1e-7, 1e-4)
# A polynomial is followed this far from the middle of the data, and is level beyond.
_REACH = 1.5
# Taylor terms of different orders are compared as for a wave of one period across the data.
_FREQUENCY = 2 * np.pi


@stored("mls_equations")
class _Equations:
    """Each row's share of the normal equations, so that a weighted sum is one matrix product."""

    def __init__(self, table: Table, slopes: Array | None, polynomial: Polynomial) -> None:
        Z, y = table.Z, table.y
        self.Z, self.y, self.counts, self.groups = Z, y, table.counts, table.groups
        self.members: csr_array | None = None  # rows by groups, if any group has several
        if table.blocks:
            self.members = csr_array((np.ones(len(y)), (np.arange(len(y)), table.groups)))
        self.polynomial, self.has_slopes = polynomial, slopes is not None
        self.degree = max(map(len, polynomial.terms))
        self.P = polynomial.basis(Z + 0.5)
        rows, values = self.P[:, None, :], y[:, None]
        if slopes is not None:
            spacing = np.ptp(Z, axis=0).clip(1e-3) * _SLOPE_REACH * len(Z) ** (-1 / Z.shape[1])
            seen = spacing * ~np.isnan(slopes)
            by_slope = polynomial.jacobian(Z + 0.5).transpose(0, 2, 1) * seen[:, :, None]
            rows = np.concatenate([rows, by_slope], axis=1)
            values = np.column_stack([y, np.nan_to_num(slopes) * seen])
        self.matrices = (rows.transpose(0, 2, 1) @ rows).reshape(len(Z), -1)
        self.vectors = np.einsum("nkq,nk->nq", rows, values)

    def local(self, Z: Array, width: float, without: Array | None = None) -> _Sums:
        """The sums at each query, leaving out the group of its row in `without`."""
        reach = r2 = cdist(Z, self.Z, "sqeuclidean")
        if without is not None and self.groups.any():
            reach = np.where(self.groups[without, None] == self.groups, np.inf, r2)
        # Relative to the nearest row, the weights cannot all underflow.
        weights = np.exp(-np.minimum((reach - reach.min(1, keepdims=True)) / width**2, 200))
        weights *= self.counts
        weights /= weights.sum(axis=1, keepdims=True)
        basis = self.polynomial.basis(np.clip(Z, -_REACH, _REACH) + 0.5)
        return _Sums(r2, weights, basis, weights @ self.matrices, weights @ self.vectors)

    def floats_each(self) -> int:
        """What one query holds: a few arrays over the rows, and a few normal matrices."""
        return 6 * len(self.Z) + 4 * self.matrices.shape[1]


class _Solution(NamedTuple):
    """The local fits at m queries."""

    sums: _Sums
    coefficients: Array
    influence: Array  # the inverse normal matrix times the basis

    def mean(self) -> Array:
        return (self.sums.basis * self.coefficients).sum(axis=1)


class _Sums(NamedTuple):
    """The normal equations at m queries, before any ridge."""

    r2: Array
    weights: Array  # (m, n), each row summing to one
    basis: Array
    matrices: Array
    vectors: Array

    def solved(self, ridge: float) -> _Solution:
        q = self.basis.shape[1]
        A = self.matrices.reshape(-1, q, q) + ridge * np.diag(np.arange(q) > 0)
        solved = np.linalg.solve(A, np.stack([self.vectors, self.basis], axis=2))
        return _Solution(self, solved[..., 0], solved[..., 1])


@stored("mls", keep=["_left_out"])
class _MovingFit:
    def __init__(self, equations: _Equations, width: float, ridge: float) -> None:
        self.equations, self.width, self.ridge = equations, width, ridge
        self.by_slope = 0.0  # the first Taylor coefficient over that of the remainder
        if not equations.has_slopes:
            self.by_slope = factorial(equations.degree + 1) / _FREQUENCY**equations.degree

    def _solve(self, Z: Array, without: Array | None = None) -> _Solution:
        return self.equations.local(Z, self.width, without).solved(self.ridge)

    def _error_terms(self, Z: Array, at: _Solution) -> tuple[Array, Array]:
        """The squared Taylor terms that the fit ignores, and its gain on the noise."""
        e, weights = self.equations, at.sums.weights
        gains, remainders = weights * (at.influence @ e.P.T), at.sums.r2 ** (e.degree + 1)
        # Where the ridge levels the polynomial off, even the slope is missed.
        missed = ((self.by_slope * (gains @ e.Z - Z)) ** 2).sum(axis=1)
        if e.members is not None:
            # Near duplicates share their error, so their huge and opposite gains cancel.
            gains, weights = gains @ e.members, weights @ e.members
            remainders = remainders @ e.members / e.members.sum(axis=0)
        remainder = ((gains**2 + weights**2) * remainders).sum(axis=1)
        return remainder + missed, 1 + (gains**2).sum(axis=1)

    def _held_out(self, rows: Array) -> Array:
        """The residuals at `rows`, and their two error terms."""

        def batch(rows: Array) -> Array:
            at = self._solve(Z := self.equations.Z[rows], rows)
            return np.column_stack([self.equations.y[rows] - at.mean(), *self._error_terms(Z, at)])

        return in_batches(batch, rows, self.equations.floats_each()).T

    def calibrated(self, rows: Array) -> Self:
        residuals, remainders, gains = self._held_out(rows)
        self.error = float(np.linalg.norm(residuals))
        self.scale = ErrorScale.calibrated(residuals, remainders, gains)
        return self

    def mean(self, Z: Array) -> Array:
        return in_batches(lambda Z: self._solve(Z).mean(), Z, self.equations.floats_each())

    def std(self, Z: Array) -> Array:
        each = self.equations.floats_each()
        return in_batches(lambda Z: self.scale.std(*self._error_terms(Z, self._solve(Z))), Z, each)

    def gradient(self, Z: Array) -> Array:
        return in_batches(self._gradient, Z, self.equations.floats_each())

    def _gradient(self, Z: Array) -> Array:
        e, at = self.equations, self._solve(Z)
        pairs = (at.influence[:, :, None] * at.coefficients[:, None, :]).reshape(len(Z), -1)
        pull = at.sums.weights * (at.influence @ e.vectors.T - pairs @ e.matrices.T)
        by_weights = pull @ e.Z - pull.sum(axis=1, keepdims=True) * (at.sums.weights @ e.Z)
        by_basis = e.polynomial.gradient(np.clip(Z, -_REACH, _REACH) + 0.5, at.coefficients)
        return by_basis * (np.abs(Z) < _REACH) + 2 / self.width**2 * by_weights

    @cached_property
    def _left_out(self) -> tuple[Array, Array]:
        residuals, *terms = self._held_out(np.arange(len(self.equations.Z)))
        return residuals, self.scale.std(*terms)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self._left_out


@dataclass(eq=False, repr=False)
class MLSRegressor(HeldOutSurrogate):
    """Moving least squares: a polynomial fitted anew, with Gaussian weights, at each query.

    Where the near rows cannot determine the polynomial, a small ridge flattens it, so that far from
    the data the prediction tends to the nearest value.

    The prediction is a weighted sum of the values, with gains l. ``std**2`` is
    ``a sum((l**2 + w**2) r**(2 degree + 2)) + b (1 + sum(l**2))``: the Taylor remainder of each
    row at its distance r, which grows away from the data, and the noise that the gains pass on.
    The first sum also has the slope that a levelled polynomial misses. a and b are calibrated on
    the leave-one-out residuals. Replicates and tight clusters are left out whole.

    On a sweep or a grid, the polynomial has no term that the levels cannot show, and ``std`` grows
    between them.

    The limits are 20000 distinct rows, 300 terms in the polynomial, 2e6 for rows times inputs, and
    6e7 for rows times the squared terms. Several outputs are limited to 500, and to 50000 for rows
    times outputs.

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

    degree: str | int = "auto"
    _: KW_ONLY
    width: str | float = "auto"
    weigh_inputs: bool = True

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

    def _check_size(self, n: int, d: int, m: int) -> None:
        self._check_rows(n, _MOST_ROWS)
        q = self._checked_terms(d, 1 if isinstance(self.degree, str) else self.degree, _MOST_TERMS)
        remedy = "Keep fewer rows or inputs, or lower the degree."
        check_size("rows times inputs for MLSRegressor", n * d, _MOST_VALUES, remedy)
        check_size("rows times squared terms for MLSRegressor", n * q**2, _MOST_ENTRIES, remedy)
        # The equations of each output and of its trials, and the slopes that go into them.
        check_memory(f"MLSRegressor on {n} rows", (4 + m) * n * q**2, remedy)

    def _polynomials(self, n: int, slopes: Array | None, sweep: Sweep) -> list[Polynomial]:
        columns = self._scaler.varying_columns().tolist()
        d, n_observed = len(columns), n + (0 if slopes is None else np.isfinite(slopes).sum())
        if isinstance(self.degree, str):
            most = min(
                n_observed / _OBSERVATIONS_PER_TERM, _MOST_TUNED_TERMS, np.sqrt(_MOST_ENTRIES / n)
            )
            degrees = [1] + [k for k in (2, 3) if self._scaler.n_terms(d, k) <= most]
        else:
            degrees = [self.degree]
        terms = (self._scaler.with_indicators(monomials(columns, k), k) for k in degrees)
        shown = (Polynomial([*filter(sweep.shows, one)]) for one in terms)
        return list(dict.fromkeys(shown))

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data, self._scaler.varying_columns())

        def build(weights: Array) -> _MovingFit:
            slopes = None if output.slopes is None else output.slopes / weights / output.spread
            return self._best(output.table(weights), slopes, output.sweep)

        weigh = self.weigh_inputs and self.width == "auto"
        output.model, output.weights = weighed(output, build, weigh, np.arange(len(output.y)))
        return output

    def _best(self, table: Table, slopes: Array | None, sweep: Sweep) -> _MovingFit:
        d, polynomials = table.Z.shape[1], self._polynomials(len(table), slopes, sweep)
        rows = table.sample(min(_TUNING_ROWS, _TUNING_VALUES // len(polynomials[-1].terms)))
        tested, least = table[rows], _LEAST_WIDTH * len(table.leaders) ** (-1 / d) / np.sqrt(d)
        systems = (_Equations(table, slopes, p) for p in polynomials)
        trials = (
            (tested.norm(tested.y - sums.solved(ridge).mean()), _MovingFit(e, width, ridge))
            for e in systems
            for width in table.widths(self.width, least, _MOST_WIDTH)
            for sums in [e.local(tested.Z, width, rows)]
            for ridge in _RIDGES
        )
        best = min(trials, key=lambda trial: float(trial[0]))[1]
        return best.calibrated(table.calibration_rows)

    def _publish(self) -> None:
        self.degree_ = self._each([output.model.equations.degree for output in self._outputs])
        self.width_ = self._each([float(output.model.width) for output in self._outputs])
