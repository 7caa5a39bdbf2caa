"""Support vector regression."""

import warnings
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.svm import SVR, NuSVR

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, fit_values
from sklearn_surrogates._utils.checks import check_choice, check_count, check_number
from sklearn_surrogates._utils.limits import check_size, in_batches
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.base import MOST_DEGREE, HeldOutSurrogate
from sklearn_surrogates.models._shared.holdout.error_scale import ErrorScale
from sklearn_surrogates.models._shared.holdout.outliers import outliers
from sklearn_surrogates.models._shared.holdout.smoother import Smoother
from sklearn_surrogates.models._shared.holdout.standardized import Standardized
from sklearn_surrogates.models._shared.holdout.svr_kernels import (
    GaussianKernel,
    KrigingKernel,
    PowerKernel,
    SVRKernel,
)
from sklearn_surrogates.models._shared.holdout.table import Table
from sklearn_surrogates.models._shared.holdout.tuning import tuned
from sklearn_surrogates.models._shared.members import FOLDS

Solver: TypeAlias = SVR | NuSVR

# The rows that tuning takes, and those of the power function: both cost their cube.
_TUNING_ROWS, _POWER_ROWS = 200, 1000
# Every fold is a refit: few to compare solvers or on many rows, and many to calibrate the std.
_FEW_FOLDS, _MANY_FOLDS, _MOST_FOLDS = 5, 20, 200
# Kernel ridge regression is the pilot that tunes the kernel. Its widths, as shares of the data's
# diagonal, and its ridges, from exact to flat.
_WIDTHS, _RIDGES = (0.04, 3.0), np.geomspace(1e-6, 10, 15)
# Tubes to try, as shares of the pilot's error. The solver is too slow for an error below the least.
_TUBES, _LEAST_ERROR = np.array([0.1, 0.5]), 3e-3
# The solver keeps the kernel in single precision, which a larger C would turn into noise.
_LARGEST_C = 1e4
# The solver cannot match a pilot with huge weights. If its error is this multiple of the pilot's
# and this share of the std of y, the kernel is narrowed by this factor while that helps.
_LAG, _ROUGH, _NARROWING = 2.0, 0.1, 1.4
# Each limit is about half a minute on one core: the rows, rows times inputs, and the inputs of
# the Kriging fit behind kernel="kriging".
_MOST_ROWS, _MOST_VALUES, _MOST_KRIGING_INPUTS = 8000, 2_000_000, 100
# The kernel matrix, a fold's part of it, and what making either takes.
_MATRICES = 3
# The solver's tolerance is the pilot's error over this, and no more than the second number.
_TOLERANCE_DIVISOR, _MOST_TOLERANCE = 30, 3e-4
# Its steps are capped at this many for each row, plus this many over the rows: few rows are cheap.
_STEPS_PER_ROW, _STEP_BUDGET = 20, 6_000_000
_KERNELS = ("gaussian", "kriging", "linear", "polynomial", "homogeneous_polynomial")


def _fitted(solver: Solver, K: Array, table: Table) -> Solver:
    with warnings.catch_warnings():
        # A fit that stops at its cap is still a fit, and tuning avoids it where it can.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return clone(solver).fit(K, table.y, sample_weight=table.counts)


def _converges(solver: Solver, K: Array, table: Table) -> bool:
    """Whether the solver finishes. If it is stopped early, its answer depends on round-off."""
    return np.ptp(table.y) == 0 or _fitted(solver, K, table).n_iter_ < solver.max_iter


def _solve(solver: Solver, K: Array, table: Table) -> tuple[Array, float]:
    """The weight of every row, and the bias."""
    weights = np.zeros(len(table))
    if np.ptp(table.y) == 0:
        return weights, float(table.y[0])
    fitted = _fitted(solver, K, table)
    weights[fitted.support_] = fitted.dual_coef_[0]
    return weights, float(fitted.intercept_[0])


def _cross_validate(solver: Solver, K: Array, table: Table, n_folds: int) -> Array:
    residuals, folds = np.zeros(len(table)), table.groups % n_folds
    for fold in np.unique(folds) if folds.any() else []:
        test = folds == fold
        weights, bias = _solve(solver, K[np.ix_(~test, ~test)], table[~test])
        residuals[test] = table.y[test] - K[np.ix_(test, ~test)] @ weights - bias
    return residuals


@stored("svr", keep=["_left_out"])
class _Machine:
    def __init__(self, table: Table, kernel: SVRKernel, solver: Solver, ridge: float) -> None:
        self.table, self.Z = table, table.Z
        self.kernel, self.solver, self.ridge = kernel, solver, ridge
        K, leaders = self._matrix(), table.leaders
        self.weights, self.bias = _solve(solver, K, table)
        self.support = np.flatnonzero(self.weights)
        n_folds = _MANY_FOLDS if len(table) <= _TUNING_ROWS else _FEW_FOLDS
        residuals = _cross_validate(solver, K, table, n_folds)
        self.rows = rows = table.sample(_POWER_ROWS)
        self.smoother = Smoother(K[np.ix_(rows, rows)], np.ones((len(rows), 1)), table[rows])
        power = self._power(self.Z)
        power[rows] = self.smoother.held_out_power(ridge, table[rows])[1]
        self.held_out_power = power[leaders][table.groups]
        self.scale = ErrorScale.calibrated(
            residuals[table.calibration_rows], power[table.calibration_rows]
        )

    def _matrix(self) -> Array:
        return in_batches(lambda Z: self.kernel(Z, self.Z), self.Z, 10 * len(self.Z))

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
        n_folds = len(self.Z) if len(self.Z) <= _MOST_FOLDS else FOLDS
        return _cross_validate(self.solver, self._matrix(), self.table, n_folds)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self._left_out, self.scale.std(self.held_out_power)


class _Ridge:
    """Kernel ridge regression: the pilot, whose leave-one-out error has a closed form."""

    def __init__(self, table: Table, kernel: SVRKernel) -> None:
        self.table, self.kernel = table, kernel
        smoother = Smoother(kernel(table.Z, table.Z), np.ones((len(table), 1)), table)
        self.error, self.ridge = smoother.best_ridge(_RIDGES, table)
        self.residuals = smoother.held_out_power(self.ridge, table)[0]
        self.weights, self.bias = smoother.coefficients(self.ridge)

    def on(self, table: Table) -> "_Ridge":
        return _Ridge(table, self.kernel)

    def mean(self, Z: Array) -> Array:
        return self.kernel(Z, self.table.Z) @ self.weights + self.bias

    def gradient(self, Z: Array) -> Array:
        return self.kernel.gradient(Z, self.table.Z, self.weights)


@stored("screened_model")
class _Screened(Standardized):
    """A model of the rows that are not outliers, which answers for all of them."""

    def __init__(self, given: Observations, columns: Array) -> None:
        self.is_outlier = outliers(given)
        self.outlier_U = given.U[self.is_outlier]
        super().__init__(given[~self.is_outlier], columns)

    def given_rows(self, merged: Array) -> Array:
        return np.flatnonzero(~self.is_outlier)[super().given_rows(merged)]

    def leave_one_out(self) -> tuple[Array, Array]:
        moments = np.empty((2, len(self.is_outlier)))
        moments[:, ~self.is_outlier] = super().leave_one_out()
        if self.is_outlier.any():
            moments[:, self.is_outlier] = self.mean_and_std(self.outlier_U)
        return moments[0], moments[1]


@dataclass(eq=False, repr=False)
class SupportVectorRegressor(HeldOutSurrogate):
    """Support vector regression that tunes itself, on scikit-learn's solver.

    The kernel is tuned on kernel ridge regression, by closed-form leave-one-out; C and
    epsilon then by cross-validation. ``std**2`` is ``a P(x)**2 + b``. P is the kernel's power
    function, which bounds the error of any function of limited norm, and grows away from the data;
    b covers the noise and the tube. Both are calibrated on cross-validated residuals.
    :meth:`leave_one_out` has no closed form: it refits, and uses ten folds above 200 rows.
    Replicates and tight clusters are left out whole. Between the levels of a sweep, ``std`` grows.

    Outliers are found first, and take no part in the scaling, the tuning, the fit or ``std``. One
    is a row that a smooth fit to the others misses by six times its usual error, or more if the
    fit is poor, and whose neighbours do not miss the same way. A peak or a steep corner that only
    a few rows see can look like that too.

    The limits are 8000 distinct rows, 2e6 for rows times inputs, a degree of 100, and 100 inputs
    for ``kernel="kriging"``. Several outputs are limited to 200, and to 50000 for rows times
    outputs.

    Parameters
    ----------
    kernel : str, default="gaussian"
        ``"gaussian"``, ``"linear"``, ``"polynomial"``, ``"homogeneous_polynomial"``, or
        ``"kriging"``, whose length scales and exponents come from a Kriging fit.
    C : "auto" or float, default="auto"
        The price of leaving the tube, for y without its outliers scaled to unit variance.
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

    # Its tuning is the slowest.
    _most_outputs = 200

    kernel: str = "gaussian"
    _: KW_ONLY
    C: str | float = "auto"
    epsilon: str | float = "auto"
    nu: float | None = None
    width: str | float = "auto"
    degree: int = 3
    weigh_inputs: bool = True

    def _check_params(self) -> None:
        check_choice("kernel", self.kernel, _KERNELS)
        check_number("C", self.C, positive=True, also=["auto"])
        check_number("epsilon", self.epsilon, also=["auto"])
        check_number("nu", self.nu, positive=True, most=1, also=[None])
        check_number("width", self.width, positive=True, also=["auto"])
        check_count("degree", self.degree, least=1)
        if self.nu is not None and self.epsilon != "auto":
            raise ValueError("Give nu or epsilon, not both: the nu form finds epsilon by itself.")

    def _check_size(self, n: int, d: int, m: int) -> None:
        name = "SupportVectorRegressor"
        self._check_rows(n, _MOST_ROWS, _MATRICES * n**2)
        check_size(f"rows times inputs for {name}", n * d, _MOST_VALUES, "Keep fewer of either.")
        check_size("degrees of a kernel", self.degree, MOST_DEGREE, "Lower the degree.")
        if self.kernel == "kriging":
            remedy = "Keep fewer inputs, or use kernel='gaussian'."
            check_size("inputs for kernel='kriging'", d, _MOST_KRIGING_INPUTS, remedy)

    def _kernels(self, table: Table) -> list[SVRKernel]:
        if self.kernel == "gaussian":
            return [GaussianKernel(width) for width in table.widths(self.width, *_WIDTHS)]
        if self.kernel == "kriging":
            spec = ModelSpec("power_exponential", effects=False).without_warps()
            data = Observations(table.Z + 0.5, table.y)
            gp = fit_values(data, spec, FitOptions(), np.random.default_rng(0))
            return [KrigingKernel(gp.kernel)]
        return [
            PowerKernel(1 if self.kernel == "linear" else self.degree, self.kernel == "polynomial")
        ]

    def _solvers(self, pilot: _Ridge, spread: float, n: int) -> list[Solver]:
        error = max(
            float(np.sqrt(np.mean(pilot.residuals[pilot.table.leaders] ** 2))), _LEAST_ERROR
        )
        # The weights that the pilot needed tell the size of C.
        guess = float(np.clip(np.abs(pilot.weights / pilot.table.counts).max(), 0.1, _LARGEST_C))
        costs = {guess / 100, guess / 10, guess} if self.C == "auto" else {self.C}
        shared = {
            "kernel": "precomputed",
            "tol": min(error / _TOLERANCE_DIVISOR, _MOST_TOLERANCE),
            "max_iter": _STEPS_PER_ROW * n + _STEP_BUDGET // max(n, 30),
        }
        if self.nu is not None:
            return [NuSVR(nu=self.nu, C=C, **shared) for C in sorted(costs)]
        tubes = error * _TUBES if isinstance(self.epsilon, str) else [self.epsilon / spread]
        return [SVR(epsilon=tube, C=C, **shared) for C in sorted(costs) for tube in tubes]

    def _best_pilot(self, table: Table) -> _Ridge:
        pilots = (_Ridge(table, kernel) for kernel in self._kernels(table))
        return min(pilots, key=lambda pilot: pilot.error)

    def _best_solver(self, pilot: _Ridge, output: Standardized) -> tuple[float, Solver]:
        """With its cross-validated error on the pilot's rows."""
        table, K = pilot.table, pilot.kernel(pilot.table.Z, pilot.table.Z)
        solvers = self._solvers(pilot, output.spread, len(output.y))
        solvers = [solver for solver in solvers if _converges(solver, K, table)] or solvers[:2]
        errors = [
            float(table.norm(_cross_validate(solver, K, table, _FEW_FOLDS))) for solver in solvers
        ]
        return min(errors), solvers[np.argmin(errors)]

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = _Screened(data, self._scaler.varying_columns())
        free = self.kernel == "gaussian" and self.width == "auto"
        pilot = tuned(output, self._best_pilot, _TUNING_ROWS, self.weigh_inputs and free)[0]
        error, solver = self._best_solver(pilot, output)
        rough = _ROUGH * np.sqrt(len(pilot.table.leaders))
        while free and error > max(_LAG * pilot.error, rough):
            assert isinstance(pilot.kernel, GaussianKernel)
            narrower = _Ridge(pilot.table, GaussianKernel(pilot.kernel.width / _NARROWING))
            trial = self._best_solver(narrower, output)
            if trial[0] >= error:
                break
            pilot, (error, solver) = narrower, trial
        output.model = _Machine(output.table(output.weights), pilot.kernel, solver, pilot.ridge)
        return output

    def _publish(self) -> None:
        machines = [output.model for output in self._outputs]
        self.C_ = self._each([float(machine.solver.C) for machine in machines])
        tubes = [o.spread * o.model.solver.epsilon for o in self._outputs]
        self.epsilon_ = self._each([float(tube) if self.nu is None else np.nan for tube in tubes])
        self.width_ = self._each([getattr(m.kernel, "width", np.nan) for m in machines])
        support = [output.given_rows(output.model.support) for output in self._outputs]
        self.support_ = self._each_rows(support)
