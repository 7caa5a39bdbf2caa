"""Polynomial response surfaces."""

from collections import defaultdict
from math import comb

import numpy as np
from scipy.special import fdtri

from sklearn_surrogates._checks import check_count
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.trends import Polynomial, Term, monomials
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._base import Surrogate, term_name
from sklearn_surrogates.models._held_out import ErrorScale, Standardized, centred

_MOST_TERMS = 20_000
_MOST_TUNED_TERMS = 1000


class _LeastSquares:
    """By singular values. With too few rows for the terms, a ridge chosen by leave-one-out."""

    def __init__(self, Z: Array, y: Array, columns: list[int], degree: int) -> None:
        self.degree, self.polynomial = degree, Polynomial(monomials(columns, degree))
        F = self.polynomial.basis(Z + 0.5)
        (n, q), self.means = F.shape, F.mean(axis=0)
        left, singular, right = np.linalg.svd(F - self.means, full_matrices=False)
        kept = singular > 1e-10 * max(singular[0], 1)
        left, singular, self.right = left[:, kept], singular[kept], right[kept]
        ridges = np.geomspace(1e-8, 10, 10) if kept.sum() >= n - 1 else np.zeros(1)
        shares = singular[:, None] ** 2 / (singular[:, None] ** 2 + ridges)
        rest = np.maximum(1 - 1 / n - left**2 @ shares, 1e-12)
        misfits = y[:, None] - left @ (shares * (y @ left)[:, None])
        best = np.linalg.norm(misfits / rest, axis=0).argmin()
        self.n, self.ridge, self.rest = n, ridges[best], rest[:, best]
        self.residuals = misfits[:, best] / self.rest
        self.mean_square = misfits[:, best] @ misfits[:, best] / max(n - q, 1)
        self.inverse = 1 / (singular**2 + self.ridge)
        self.coefficients = (y @ left * singular * self.inverse) @ self.right
        self.coefficients[0] = -self.means[1:] @ self.coefficients[1:]
        # A fit that uses up the rows leaves no residual to tell the size of its error.
        residuals = self.residuals * np.sqrt(1 + kept.sum() / n)
        self.scale = ErrorScale.calibrated(residuals, 1 / self.rest, noisy=False)
        if kept.sum() >= n - 1:
            least = y.var() / n if n > 1 else 1.0
            self.scale = ErrorScale(max(self.scale.by_model, least), 0.0)

    def mean(self, Z: Array) -> Array:
        return self.polynomial.basis(Z + 0.5) @ self.coefficients

    def std(self, Z: Array) -> Array:
        f = self.polynomial.basis(Z + 0.5) - self.means
        seen = f @ self.right.T
        # Terms that the data cannot fix keep their prior variance.
        unseen = ((f - seen @ self.right) ** 2).sum(axis=1) / (self.ridge or 1e-4)
        return self.scale.std(1 + 1 / self.n + seen**2 @ self.inverse + unseen)

    def gradient(self, Z: Array) -> Array:
        return self.polynomial.gradient(Z + 0.5, self.coefficients)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.residuals, self.scale.std(1 / self.rest)


class PolynomialRegressor(Surrogate):
    """A least-squares polynomial, with its degree chosen from the data.

    ``std**2`` is ``s**2 (1 + f' inv(F' F) f)``: the scatter about the polynomial plus the variance
    of its coefficients (eq. 8 of the paper), which grows away from the data. s is calibrated on
    the leave-one-out residuals.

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
        The terms by feature name, such as ``"1"``, ``"a"`` and ``"a^2 b"``.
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

    def __init__(self, degree: str | int = "cv", *, max_degree: int = 10) -> None:
        self.degree = degree
        self.max_degree = max_degree

    def _check_params(self) -> None:
        check_count("degree", self.degree, also=["cv", "null_hypothesis"])
        check_count("max_degree", self.max_degree, least=1)

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data, average=False)
        return output.fit(lambda _: self._chosen(centred(output.U), output.t))

    def _chosen(self, Z: Array, y: Array) -> _LeastSquares:
        columns = self._scaler.varying_columns().tolist() or list(range(Z.shape[1]))
        d = len(columns)
        if not isinstance(self.degree, str):
            if (q := comb(d + self.degree, d)) > _MOST_TERMS:
                raise ValueError(f"degree={self.degree} in {d} inputs has {q} terms. Lower it.")
            return _LeastSquares(Z, y, columns, self.degree)
        best = _LeastSquares(Z, y, columns, 1)
        for degree in range(2, self.max_degree + 1):
            q = comb(d + degree, d)
            # Two degrees of grace: an even or an odd function gains nothing from the next one.
            stalled = degree > best.degree + 2 or np.abs(best.residuals).max() < 1e-9
            if stalled or q > min(len(y) - 2, _MOST_TUNED_TERMS):
                break
            trial = _LeastSquares(Z, y, columns, degree)
            if self._is_better(trial, best, len(y)):
                best = trial
        return best

    def _is_better(self, trial: _LeastSquares, best: _LeastSquares, n: int) -> bool:
        if self.degree == "cv":
            return bool(np.linalg.norm(trial.residuals) < 0.98 * np.linalg.norm(best.residuals))
        free, fewer = (n - len(fit.coefficients) for fit in (best, trial))
        explained = (best.mean_square * free - trial.mean_square * fewer) / (free - fewer)
        return bool(explained > fdtri(free - fewer, fewer, 0.99) * trial.mean_square)

    def _in_user_units(self, output: Standardized, fit: _LeastSquares) -> Array:
        """Multiply out each monomial of the scaled inputs."""
        slope = 2 / self._scaler.span
        shift = -1 - slope * self._scaler.low
        total: dict[Term, float] = dict.fromkeys(fit.polynomial.terms, 0.0)
        for term, coefficient in zip(fit.polynomial.terms, fit.coefficients):
            parts: dict[Term, float] = {(): output.spread * coefficient}
            for j in term:
                grown: dict[Term, float] = defaultdict(float)
                for part, value in parts.items():
                    grown[part] += value * shift[j]
                    grown[(*part, j)] += value * slope[j]
                parts = grown
            for part, value in parts.items():
                total[part] += value
        total[()] += output.centre
        return np.array(list(total.values()))

    def _publish(self) -> None:
        names, fits = self._feature_names(), [output.model for output in self._outputs]
        self.degree_ = self._each([fit.degree for fit in fits])
        terms = [fit.polynomial.terms for fit in fits]
        self.terms_ = self._each([[term_name([names[j] for j in t]) for t in one] for one in terms])
        coefficients = list(map(self._in_user_units, self._outputs, fits))
        self.coef_ = coefficients[0] if self._flat else coefficients
