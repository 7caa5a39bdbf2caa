"""Support vector regression."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVR, NuSVR

from sklearn_surrogates._checks import check_choice, check_count, check_number
from sklearn_surrogates._gp.fit import fit_values
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.settings import Settings
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._base import Surrogate
from sklearn_surrogates.models._held_out import ErrorScale, Standardized, centred, spaced_rows
from sklearn_surrogates.models._smoother import Smoother
from sklearn_surrogates.models._svr_kernels import (
    GaussianKernel,
    KrigingKernel,
    PowerKernel,
    SVRKernel,
)

_TUNING_ROWS, _POWER_ROWS, _MOST_FOLDS = 200, 1000, 200
# The solver keeps the kernel in single precision, which a larger C would turn into noise.
_LARGEST_C = 1e4
_KERNELS = ("gaussian", "kriging", "linear", "polynomial", "homogeneous_polynomial")


def _fitted(solver: Any, K: Array, y: Array) -> Any:
    with warnings.catch_warnings():
        # A fit that stops at its cap is still a fit, and tuning avoids it where it can.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return clone(solver).fit(K, y)


def _converges(solver: Any, K: Array, y: Array) -> bool:
    """Stopped early, the solver's answer would hang on round-off."""
    return np.ptp(y) == 0 or _fitted(solver, K, y).n_iter_ < solver.max_iter


def _solve(solver: Any, K: Array, y: Array) -> tuple[Array, float]:
    """The weight of every row, and the bias."""
    weights = np.zeros(len(y))
    if np.ptp(y) == 0:
        return weights, float(y[0])
    fitted = _fitted(solver, K, y)
    weights[fitted.support_] = fitted.dual_coef_[0]
    return weights, float(fitted.intercept_[0])


def _cross_validate(solver: Any, K: Array, y: Array, n_folds: int) -> Array:
    residuals, folds = np.zeros(len(y)), np.arange(len(y)) % n_folds
    for fold in np.unique(folds) if len(y) > 1 else []:
        test = folds == fold
        weights, bias = _solve(solver, K[np.ix_(~test, ~test)], y[~test])
        residuals[test] = y[test] - K[np.ix_(test, ~test)] @ weights - bias
    return residuals


class _Machine:
    def __init__(self, Z: Array, y: Array, kernel: SVRKernel, solver: Any, ridge: float) -> None:
        self.Z, self.y, self.kernel, self.solver, self.ridge = Z, y, kernel, solver, ridge
        K = kernel(Z, Z)
        self.weights, self.bias = _solve(solver, K, y)
        self.support = np.flatnonzero(self.weights)
        self.residuals = _cross_validate(solver, K, y, 20 if len(y) <= _TUNING_ROWS else 5)
        self.rows = rows = spaced_rows(len(Z), _POWER_ROWS)
        self.smoother = Smoother(K[np.ix_(rows, rows)], np.ones((len(rows), 1)), y[rows])
        self.held_out_power = self._power(Z)
        spread = self.smoother.held_out(np.array([ridge]))[1][:, 0]
        self.held_out_power[rows] = np.maximum(spread - ridge, self.smoother.floor)
        self.scale = ErrorScale.calibrated(self.residuals, self.held_out_power)

    def _power(self, Z: Array) -> Array:
        own = np.concatenate(
            [self.kernel(z, z).diagonal() for z in np.array_split(Z, len(Z) // 50 + 1)]
        )
        k = self.kernel(Z, self.Z[self.rows])
        return self.smoother.power(own, k, np.ones((len(Z), 1)), self.ridge)

    def mean(self, Z: Array) -> Array:
        return self.kernel(Z, self.Z) @ self.weights + self.bias

    def std(self, Z: Array) -> Array:
        return self.scale.std(self._power(Z))

    def gradient(self, Z: Array) -> Array:
        return self.kernel.gradient(Z, self.Z, self.weights)

    @cached_property
    def _left_out(self) -> Array:
        n_folds = len(self.y) if len(self.y) <= _MOST_FOLDS else 10
        return _cross_validate(self.solver, self.kernel(self.Z, self.Z), self.y, n_folds)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self._left_out, self.scale.std(self.held_out_power)


class _Ridge:
    """The least-squares twin of the machine, whose leave-one-out error has a closed form."""

    def __init__(self, Z: Array, y: Array, kernel: SVRKernel) -> None:
        self.Z, self.kernel = Z, kernel
        smoother = Smoother(kernel(Z, Z), np.ones((len(Z), 1)), y)
        self.error, self.ridge = smoother.best_ridge(np.geomspace(1e-6, 10, 15))
        self.residuals = smoother.held_out(np.array([self.ridge]))[0][:, 0]
        self.weights = smoother.coefficients(self.ridge)[0]

    def gradient(self, Z: Array) -> Array:
        return self.kernel.gradient(Z, self.Z, self.weights)


class SupportVectorRegressor(Surrogate):
    """Support vector regression that tunes itself, on scikit-learn's solver.

    The kernel is tuned on the machine's least-squares twin, by closed-form leave-one-out; C and
    epsilon then by cross-validation. ``std**2`` is ``a P(x)**2 + b``. P is the kernel's power
    function, which bounds the error of any function of limited norm, and grows away from the data;
    b covers the noise and the tube. Both are calibrated on cross-validated residuals.
    :meth:`leave_one_out` has no closed form: it refits, and uses ten folds above 200 rows.

    Parameters
    ----------
    kernel : str, default="gaussian"
        ``"gaussian"``, ``"linear"``, ``"polynomial"``, ``"homogeneous_polynomial"``, or
        ``"kriging"``, whose length scales and exponents come from a Kriging fit.
    C : "auto" or float, default="auto"
        The price of leaving the tube, for y scaled to unit variance.
    epsilon : "auto" or float, default="auto"
        The tube's half-width, in the units of y.
    nu : float in (0, 1], default=None
        Selects the nu form, which finds the tube itself: about this share of the rows become
        support vectors. ``epsilon`` must then stay ``"auto"``.
    width : "auto" or float, default="auto"
        The sigma of ``exp(-r**2 / sigma**2)``, as a share of each input's range.
    degree : int, default=3
        Of the polynomial kernels.
    weigh_inputs : bool, default=True
        Whether the Gaussian kernel may weight each input by its relevance, if ``width="auto"``.

    Attributes
    ----------
    C_, epsilon_, width_ : float or ndarray of shape (m,)
        The values in use; NaN for one that the form or the kernel does not have.
    support_ : ndarray of int, or a list of them
        The training rows that are support vectors.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.6.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import SupportVectorRegressor
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> SupportVectorRegressor().fit(X, np.sin(X[:, 0])).predict([[1.0]]).round(2)
    array([0.84])
    """

    def __init__(
        self,
        kernel: str = "gaussian",
        *,
        C: str | float = "auto",
        epsilon: str | float = "auto",
        nu: float | None = None,
        width: str | float = "auto",
        degree: int = 3,
        weigh_inputs: bool = True,
    ) -> None:
        self.kernel = kernel
        self.C = C
        self.epsilon = epsilon
        self.nu = nu
        self.width = width
        self.degree = degree
        self.weigh_inputs = weigh_inputs

    def _check_params(self) -> None:
        check_choice("kernel", self.kernel, _KERNELS)
        check_number("C", self.C, positive=True, also=["auto"])
        check_number("epsilon", self.epsilon, also=["auto"])
        check_number("nu", self.nu, positive=True, most=1, also=[None])
        check_number("width", self.width, positive=True, also=["auto"])
        check_count("degree", self.degree, least=1)
        if self.nu is not None and self.epsilon != "auto":
            raise ValueError("Give nu or epsilon, not both: the nu form finds epsilon by itself.")

    def _kernels(self, Z: Array, y: Array) -> list[SVRKernel]:
        if self.kernel == "gaussian":
            reach = float(np.linalg.norm(np.ptp(Z, axis=0))) or 1.0
            widths = reach * np.geomspace(0.04, 3, 12) if self.width == "auto" else [self.width]
            return [GaussianKernel(float(width)) for width in widths]
        if self.kernel == "kriging":
            settings = Settings("power_exponential", effects=False).without_warps()
            process = fit_values(Observations(Z + 0.5, y), settings, np.random.default_rng(0))
            return [KrigingKernel(process.kernel)]
        return [
            PowerKernel(1 if self.kernel == "linear" else self.degree, self.kernel == "polynomial")
        ]

    def _solvers(self, twin: _Ridge, spread: float, n: int) -> list[Any]:
        error = max(float(np.sqrt(np.mean(twin.residuals**2))), 3e-3)
        # The weights that the twin needed tell the size of C.
        guess = float(np.clip(np.abs(twin.weights).max(), 0.1, _LARGEST_C))
        costs = {guess / 100, guess / 10, guess} if self.C == "auto" else {self.C}
        shared = {
            "kernel": "precomputed",
            "tol": min(error / 30, 3e-4),
            "max_iter": 20 * n + 6_000_000 // max(n, 30),
        }
        if self.nu is not None:
            return [NuSVR(nu=self.nu, C=C, **shared) for C in sorted(costs)]
        tubes = (
            [0.1 * error, 0.5 * error] if isinstance(self.epsilon, str) else [self.epsilon / spread]
        )
        return [SVR(epsilon=tube, C=C, **shared) for C in sorted(costs) for tube in tubes]

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data)
        data, rows = output.data, spaced_rows(len(output.y), _TUNING_ROWS)
        y = output.t[rows]

        def build(weights: Array) -> Any:
            Z = centred(data.U[rows]) * weights
            return min((_Ridge(Z, y, k) for k in self._kernels(Z, y)), key=lambda fit: fit.error)

        weigh = self.weigh_inputs and self.kernel == "gaussian" and self.width == "auto"
        twin: Any = output.fit(build, weigh).model
        K = twin.kernel(twin.Z, twin.Z)
        solvers = self._solvers(twin, output.spread, len(data))
        solver = min(
            [solver for solver in solvers if _converges(solver, K, y)] or solvers[:2],
            key=lambda solver: np.linalg.norm(_cross_validate(solver, K, y, 5)),
        )
        output.model = _Machine(output.inputs(data.U), output.t, twin.kernel, solver, twin.ridge)
        return output

    def _publish(self) -> None:
        machines = [output.model for output in self._outputs]
        self.C_ = self._each([float(machine.solver.C) for machine in machines])
        tubes = [o.spread * o.model.solver.epsilon for o in self._outputs]
        self.epsilon_ = self._each([float(tube) if self.nu is None else np.nan for tube in tubes])
        self.width_ = self._each([getattr(m.kernel, "width", np.nan) for m in machines])
        support = [output.given_rows(output.model.support) for output in self._outputs]
        self.support_ = support[0] if self._flat else support
