"""Polynomial response surfaces."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from math import comb
from typing import Any

import numpy as np
from scipy.linalg import svd
from scipy.special import fdtri

from sklearn_surrogates._gp import Observations, Polynomial, Term, monomials
from sklearn_surrogates._gp.linalg import EPS
from sklearn_surrogates._utils.checks import check_count
from sklearn_surrogates._utils.limits import check_memory, check_size, in_batches
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.base import term_name
from sklearn_surrogates.models._shared.holdout.base import MOST_DEGREE, HeldOutSurrogate
from sklearn_surrogates.models._shared.holdout.error_scale import ErrorScale
from sklearn_surrogates.models._shared.holdout.standardized import Standardized
from sklearn_surrogates.models._shared.holdout.table import Table

# The most terms of a given degree, and of a chosen one, for which every lower one is fitted too.
_MOST_TERMS, _MOST_TUNED_TERMS = 20_000, 1000
# A higher degree must lower the held-out error to this share, or pass an F test at this level.
_CLEAR_GAIN, _CONFIDENCE = 0.98, 0.99
# Ridges that pick among the fits when the rows are too few, from nearly exact to nearly flat.
_RIDGES = np.geomspace(1e-8, 10, 10).tolist()
# Without a ridge, this one sets the prior variance of a term that the rows cannot determine.
LEAST_PRIOR_RIDGE = 1e-4
# Rows times terms, and the steps of their decomposition: about 2.5 GB, and half a minute.
_MOST_VALUES, _MOST_STEPS = 10**8, 15 * 10**10
# Arrays of rows times terms that are held at once.
_MATRICES = 3
# The least value of 1 - leverage. Anything smaller is round-off.
_LEAST_REST = 1e-12
# The most rows for which a matrix of rows by rows is cheap.
_EXACT_ROWS = 1000
# A held-out variance that magnifies the noise more than this rests on round-off.
_MOST_SPREAD = 1e16
# The most round-off, over the std of y, that evaluating the published formula may suffer.
_FORMULA_ERROR = 1e-6


def _steps(n: int, q: int) -> int:
    return n * q * min(n, q) + 2 * min(n, q) ** 3


def _held_out(table: Table, left: Array, shares: Array) -> tuple[Array, Array, Array]:
    """Weighted misfits, residuals without each row's group, and those residuals' variances."""
    root = np.sqrt(table.counts)
    y, constant = root * table.y, root / np.linalg.norm(root)
    misfits = y - constant * (constant @ y) - left @ (shares * (y @ left))
    leverage = constant**2 + np.einsum("ij,j,ij->i", left, shares, left)
    spread = 1 / np.maximum(1 - leverage, _LEAST_REST)
    residuals = misfits * spread
    for rows in table.blocks:
        L = np.dstack([constant[rows], left[rows] * np.sqrt(shares)])
        if len(table) <= _EXACT_ROWS and shares.min(initial=1) == 1:
            # Whole rows of the projector give the roots of its block's eigenvalues, which for
            # near duplicates are too small to find otherwise.
            rest = np.eye(len(table))[rows] - L @ np.c_[constant, left].T
            axes, roots, turned = np.linalg.svd(rest, full_matrices=False)
            axes /= np.maximum(roots, _LEAST_REST)[:, None]
            modes = turned @ misfits
        else:
            values, axes = np.linalg.eigh(np.eye(rows.shape[1]) - L @ L.swapaxes(1, 2))
            axes /= np.sqrt(np.where(values > _LEAST_REST, values, _LEAST_REST**2))[:, None]
            modes = np.einsum("gji,gj->gi", axes, misfits[rows])
        residuals[rows], spread[rows] = np.einsum("gij,gj->gi", axes, modes), (axes**2).sum(axis=2)
    return misfits, residuals / root, 1 + (spread - 1) / table.counts


@stored("least_squares")
class _LeastSquares:
    """By singular values. With too few rows for the terms, a ridge chosen by leave-one-out."""

    def __init__(self, table: Table, terms: list[Term]) -> None:
        self.degree, self.polynomial = len(terms[-1]), Polynomial(terms)
        q, root, leaders = len(self.polynomial.terms), np.sqrt(table.counts), table.leaders
        F, n = in_batches(self.polynomial.basis, table.Z + 0.5, 10 * q), len(leaders)
        self.n = table.counts.sum()
        self.means = table.counts @ F / self.n
        F -= self.means
        F *= root[:, None]
        F = np.asfortranarray(F)
        left, singular, right = svd(F, full_matrices=False, overwrite_a=True, check_finite=False)
        rank = np.count_nonzero(singular > 1e-10 * max(singular[0], 1))
        left, singular, self.right = left[:, :rank], singular[:rank], right[:rank]

        def held_out(ridge: float) -> tuple[Array, Array, Array]:
            return _held_out(table, left, singular**2 / (singular**2 + ridge))

        # The rows within a cluster may determine terms that its centre alone cannot.
        spare = len(table) - table.sizes.max() > rank
        if spare and rank >= n - 1:
            # Unless they are so close that their held-out errors are round-off.
            spare = held_out(0.0)[2].max() < _MOST_SPREAD
        ridges = [0.0] * int(spare) + _RIDGES * int(rank >= n - 1)
        self.ridge = min(ridges, key=lambda r: table.norm(held_out(r)[1])) if ridges[1:] else 0.0
        misfits, self.residuals, spread = held_out(self.ridge)
        self.rest, self.error = 1 / spread, float(table.norm(self.residuals))
        self.mean_square = float(table.norm(misfits)) ** 2 / max(n - q, 1)
        self.inverse = 1 / (singular**2 + self.ridge)
        self.coefficients = ((root * table.y) @ left * singular * self.inverse) @ self.right
        self.coefficients[0] = (
            table.counts @ table.y / self.n - self.means[1:] @ self.coefficients[1:]
        )
        # A fit that uses up the rows leaves no residual to tell the size of its error.
        residuals = self.residuals[leaders] * np.sqrt(1 + rank / n)
        self.scale = ErrorScale.calibrated(residuals, spread[leaders], noisy=False)
        if not spare:
            least = table.y.var() / n if n > 1 else 1.0
            self.scale = ErrorScale(max(self.scale.by_model, least), 0.0)

    def _batched(self, method: Callable[[Array], Array], Z: Array) -> Array:
        return in_batches(method, Z, len(self.coefficients) * (self.degree + 2))

    def mean(self, Z: Array) -> Array:
        return self._batched(lambda Z: self.polynomial.basis(Z + 0.5) @ self.coefficients, Z)

    def std(self, Z: Array) -> Array:
        return self._batched(self._std, Z)

    def _std(self, Z: Array) -> Array:
        f = self.polynomial.basis(Z + 0.5) - self.means
        seen = f @ self.right.T
        # Terms that the data cannot determine keep their prior variance.
        unseen = ((f - seen @ self.right) ** 2).sum(axis=1) / (self.ridge or LEAST_PRIOR_RIDGE)
        return self.scale.std(1 + 1 / self.n + seen**2 @ self.inverse + unseen)

    def gradient(self, Z: Array) -> Array:
        q, d = len(self.coefficients), Z.shape[1]
        check_memory(f"The gradient of {q} terms", (q + d) * d, "Keep fewer inputs.", None)
        return self._batched(lambda Z: self.polynomial.gradient(Z + 0.5, self.coefficients), Z)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.residuals, self.scale.std(1 / self.rest)


@dataclass(eq=False, repr=False)
class PolynomialRegressor(HeldOutSurrogate):
    """A least-squares polynomial, with its degree chosen from the data.

    ``std**2`` is ``s**2 (1 + f' inv(F' F) f)``: the scatter about the polynomial plus the variance
    of its coefficients (eq. 8 of the paper), which grows away from the data. s is calibrated on
    the leave-one-out residuals. Copies of a run and tight clusters are left out whole.

    An input with k levels takes no power above k - 1, whatever ``degree`` says, and a one-at-a-time
    design no product of its inputs, unless other rows show them. ``std`` allows for such terms.

    The limits are a degree of 100, 20000 terms, 1e8 for rows times terms, and 1.5e11 steps for the
    decomposition: 1000 terms on 1e5 rows, or 3600 on as many rows. A degree that is chosen from
    the data stays within 1000 terms and half of the last two limits. Several outputs are limited
    to 5000, and to 1e7 for rows times outputs.

    Parameters
    ----------
    degree : "cv", "null_hypothesis" or int, default="cv"
        The total degree with the least leave-one-out error; the lowest one past which the residual
        mean square (eq. 5) no longer falls significantly; or this one. With fewer rows than terms,
        a ridge picks among the fits.
    max_degree : int, default=10
        The highest degree tried.

    Attributes
    ----------
    degree_ : int, or list of m
        The degree in use.
    terms_ : list of str, or list of m lists
        The terms by feature name, such as ``"1"``, ``"a"`` and ``"a^2 b"``. Where such
        terms would cancel to round-off, an input far from zero is centred: ``"(a - 1000.5)^2"``.
        ``"alloy[ti]"`` is 1 for that level of a category and else 0; the first row's has no terms.
    coef_ : ndarray of shape (n_terms,), or list of m
        Their coefficients, in the units of X and y.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.2.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import PolynomialRegressor
    >>> x = np.arange(8.0)
    >>> model = PolynomialRegressor().fit(x[:, None], 1 + 2 * x + 3 * x**2)
    >>> dict(zip(model.terms_, model.coef_.round(6).tolist()))
    {'1': 1.0, 'x0': 2.0, 'x0^2': 3.0}
    """

    # Least squares is quick, and keeps no rows.
    _most_outputs, _most_rows_times_outputs = 5000, 10**7

    degree: str | int = "cv"
    _: KW_ONLY
    max_degree: int = 10

    def _check_params(self) -> None:
        check_count("degree", self.degree, also=["cv", "null_hypothesis"])
        check_count("max_degree", self.max_degree, least=1)

    def _check_size(self, n: int, d: int, m: int) -> None:
        q = self._checked_terms(d, 1 if isinstance(self.degree, str) else self.degree, _MOST_TERMS)
        name, remedy = "PolynomialRegressor", "Keep fewer rows or inputs, or lower the degree."
        check_size(f"rows times terms for {name}", n * q, _MOST_VALUES, remedy)
        check_size(f"steps to fit {q} terms to {n} rows", _steps(n, q), _MOST_STEPS, remedy)
        check_memory(f"{name} on {n} rows", _MATRICES * n * q, remedy)

    def _n_basis_functions(self, output: Any) -> int:
        return len(output.model.coefficients)

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data, self._scaler.varying_columns(), average=False)
        output.model = fit = self._chosen(output)
        # Only now is the degree known, and with it what the other outputs will keep.
        rest, remedy = self._data.y.shape[1] - index - 1, "Lower the degree, or fit fewer at once."
        check_memory(f"Fitting {rest} more outputs", rest * fit.right.size, remedy)
        return output

    def _chosen(self, output: Standardized) -> _LeastSquares:
        table, sweep = output.table(), output.sweep
        columns = self._scaler.varying_columns().tolist()
        if not (columns or any(self._scaler.indicators())):
            columns = list(range(table.Z.shape[1]))
        # Replicates that differ have stayed as rows.
        self._check_size(len(table), len(columns), 1)

        def fitted(shows: Callable[[Term], bool]) -> _LeastSquares:
            if isinstance(self.degree, str):
                return self._of_best_degree(table, columns, shows)
            return _LeastSquares(table, [*filter(shows, self._terms(columns, self.degree))])

        def loss(fit: _LeastSquares) -> float:
            return output.error_with_gaps(fit.mean, fit.error, len(table.leaders))

        best = fitted(sweep.shows)
        if sweep and not sweep.holds(output.U).all():
            # The rows off the sweep may show more.
            best = min(best, fitted(lambda term: True), key=loss)
        # A power that the levels only just determine may swing between them.
        least = loss(best)
        for j in sweep.levels if self.degree == "cv" else ():
            while (power := max(term.count(j) for term in best.polynomial.terms)) > 2:
                trial = _LeastSquares(
                    table, [t for t in best.polynomial.terms if t.count(j) < power]
                )
                if (found := loss(trial)) > _CLEAR_GAIN * least:
                    break
                best, least = trial, found
        return best

    def _terms(self, columns: list[int], degree: int) -> list[Term]:
        return self._scaler.with_indicators(monomials(columns, degree), degree)

    def _of_best_degree(
        self, table: Table, columns: list[int], shows: Callable[[Term], bool]
    ) -> _LeastSquares:
        n, n_groups = len(table), len(table.leaders)
        best = _LeastSquares(table, terms := self._terms(columns, 1))
        # Held-out errors show whether clustered rows add information. An F test would assume so.
        n_informative = n + 1 - table.sizes.max() if self.degree == "cv" else n_groups
        for degree in range(2, min(self.max_degree, MOST_DEGREE) + 1):
            if self._scaler.n_terms(len(columns), degree) > _MOST_TERMS:
                break
            n_lower, terms = len(terms), [*filter(shows, self._terms(columns, degree))]
            q = len(terms)
            # Two more degrees are tried, as an even or odd function gains nothing from the next.
            # The slopes within clusters pay off only at a high degree, so then all are tried.
            stalled = degree > best.degree + 2 and n < 2 * n_groups
            exact = np.abs(best.residuals).max() < 1e-9
            # The lower degrees have had their share of the time.
            too_large = 2 * n * q > _MOST_VALUES or 2 * _steps(n, q) > _MOST_STEPS
            if stalled or exact or too_large or q > min(n_informative - 2, _MOST_TUNED_TERMS):
                break
            if q == n_lower:
                break
            trial = _LeastSquares(table, terms)
            if self._is_better(trial, best, n_groups):
                best = trial
        return best

    def _is_better(self, trial: _LeastSquares, best: _LeastSquares, n: int) -> bool:
        if self.degree == "cv":
            return trial.error < _CLEAR_GAIN * best.error
        free, fewer = (n - len(fit.coefficients) for fit in (best, trial))
        explained = (best.mean_square * free - trial.mean_square * fewer) / (free - fewer)
        return bool(explained > fdtri(free - fewer, fewer, _CONFIDENCE) * trial.mean_square)

    def _formula(self, output: Standardized, fit: _LeastSquares) -> tuple[list[str], Array]:
        """The terms' names and coefficients: about zero, unless round-off would spoil those."""
        names, (low, span) = self._column_names(), self._scaler.column_ranges()
        terms, origin = fit.polynomial.terms, np.zeros(len(names))
        with np.errstate(over="ignore", invalid="ignore"):
            coefficients = self._in_user_units(output, fit, origin)
            largest = np.r_[np.maximum(np.abs(low), np.abs(low + span)), 1]
            size = np.abs(coefficients) @ largest[fit.polynomial.index].prod(axis=1)
        if not EPS * (size - abs(output.centre)) < _FORMULA_ERROR * output.spread:
            for j in np.flatnonzero(np.abs(low + span / 2) > span):
                digits = 1 - int(np.floor(np.log10(span[j])))
                origin[j] = centre = round(float(low[j] + span[j] / 2), digits)
                names[j] = f"({names[j]} {'-' if centre > 0 else '+'} {abs(centre)!r})"
            coefficients = self._in_user_units(output, fit, origin)
        return [term_name([names[j] for j in term]) for term in terms], coefficients

    def _in_user_units(self, output: Standardized, fit: _LeastSquares, origin: Array) -> Array:
        """Multiply out the monomials of the scaled inputs about `origin`, one input at a time."""
        low, span = self._scaler.column_ranges()
        slope = 2 / span
        shift = -1 - slope * (low - origin)
        total = dict(zip(fit.polynomial.terms, output.spread * fit.coefficients))
        having: dict[int, list[Term]] = defaultdict(list)
        for term in total:
            for j in set(term):
                having[j].append(term)
        for j, terms in having.items():
            # The lowest terms come first, so each is multiplied out before others add to it.
            for term in terms:
                value, total[term], at, k = total[term], 0.0, term.index(j), term.count(j)
                for i in range(k + 1):
                    factor = comb(k, i) * slope[j] ** i * shift[j] ** (k - i)
                    total[term[: at + i] + term[at + k :]] += factor * value
        total[()] += output.centre
        return np.array(list(total.values()))

    def _publish(self) -> None:
        fits = [output.model for output in self._outputs]
        self.degree_ = self._each([fit.degree for fit in fits])
        terms, coefficients = map(list, zip(*map(self._formula, self._outputs, fits)))
        self.terms_ = self._each(terms)
        self.coef_ = coefficients[0] if self._flat else coefficients
