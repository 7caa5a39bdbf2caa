"""Radial basis functions."""

import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from sklearn_surrogates._gp import Observations, Polynomial, monomials
from sklearn_surrogates._gp.linalg import independent_columns
from sklearn_surrogates._utils.checks import check_choice, check_count, check_number
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.models._shared.holdout.base import HeldOutSurrogate
from sklearn_surrogates.models._shared.holdout.error_scale import ErrorScale
from sklearn_surrogates.models._shared.holdout.smoother import Smoother
from sklearn_surrogates.models._shared.holdout.standardized import Standardized
from sklearn_surrogates.models._shared.holdout.table import Table
from sklearn_surrogates.models._shared.holdout.tuning import tuned

# Every trial is an eigendecomposition, so tuning takes this many rows.
_TUNING_ROWS = 250
# Widths, as shares of the data's diagonal: from the gap between rows to nearly flat.
_WIDTHS = 0.03, 4.0
# A basis that is too flat to solve is narrowed by this factor, if the loss falls to this share.
_NARROWING, _NARROWING_GAIN = 3, 0.5
# The narrowing stops at this width.
_LEAST_WIDTH = 1e-3
# With regularization=0, the loss grows by this times the largest miss at a training row.
_SMOOTHING_PENALTY = 1e3
# Forward selection stops after this many centres in a row that do not lower the error.
_PATIENCE = 10
# Each limit is about half a minute on one core: an eigendecomposition, the tail's terms, rows
# times those terms, and centres selected times the squared rows.
_MOST_ROWS, _MOST_TERMS, _MOST_VALUES, _MOST_SELECTION = 5000, 5000, 2_000_000, 4 * 10**9
# Square matrices that a fit works in, and that each output keeps.
_WORKING, _KEPT = 5, 2


class _Basis(NamedTuple):
    """A function of distance over width, signed to be conditionally positive definite."""

    value: Callable[[Array], Array]
    slope_over_r: Callable[[Array], Array]
    least_degree: int = 0
    has_width: bool = True


_BASES = {
    "linear": _Basis(lambda r: -r, lambda r: -1.0 * (r > 0) / (r + 1e-300), 0, False),
    "cubic": _Basis(lambda r: r**3, lambda r: 3 * r, 1, False),
    "thin_plate": _Basis(lambda r: xlogy(r * r, r), lambda r: 2 * np.log(r + 1e-30) + 1, 1, False),
    "gaussian": _Basis(lambda r: np.exp(-r * r / 2), lambda r: -np.exp(-r * r / 2)),
    "multiquadric": _Basis(lambda r: -np.sqrt(1 + r * r), lambda r: -((1 + r * r) ** -0.5)),
    "inverse_multiquadric": _Basis(lambda r: (1 + r * r) ** -0.5, lambda r: -((1 + r * r) ** -1.5)),
}


def _tail(Z: Array, least_degree: int, degree: int | None) -> Polynomial:
    """The terms that the rows of Z determine."""
    tail = Polynomial(monomials(range(Z.shape[1]), least_degree if degree is None else degree))
    needed = least_degree * Z.shape[1] + 1
    return tail.select(independent_columns(tail.basis(Z + 0.5), max(len(Z) - 2, needed)))


@stored("rbf_expansion")
class _Expansion:
    """One basis and width at the rows of a table, with its best ridge and held-out error."""

    def __init__(
        self, table: Table, name: str, width: float, tail: Polynomial, regularization: float | str
    ) -> None:
        self.table, self.Z, self.name, self.width, self.tail = table, table.Z, name, width, tail
        self.regularization = regularization
        self.smoother = smoother = Smoother(*self.columns(self.Z), table)
        if isinstance(regularization, str):
            ridges = smoother.ridges()
        else:
            ridges = np.array([max(regularization, smoother.floor)])
        self.loss, self.ridge = smoother.best_ridge(ridges, table)
        if not len(smoother.values):
            self.loss = np.inf
        elif regularization == 0:
            # An interpolant is penalized for the smoothing that round-off forces on it.
            self.loss += (
                _SMOOTHING_PENALTY * np.abs(self.ridge * smoother.coefficients(self.ridge)[0]).max()
            )

    @property
    def basis(self) -> _Basis:
        return _BASES[self.name]

    def on(self, table: Table, degree: int | None) -> "_Expansion":
        tail = _tail(table.Z, self.basis.least_degree, degree)
        return _Expansion(table, self.name, self.width, tail, self.regularization)

    def columns(self, Z: Array) -> tuple[Array, Array]:
        return self.basis.value(cdist(Z, self.Z) / self.width), self.tail.basis(Z + 0.5)


@stored("rbf")
class _Network:
    def __init__(self, expansion: _Expansion, degree: int | None, centres: str | int) -> None:
        self.expansion, self.degree, self.selection = expansion, degree, centres
        smoother, table, self.ridge = expansion.smoother, expansion.table, expansion.ridge
        self.residuals, self.held_out_power = smoother.held_out_power(self.ridge, table)
        if centres == "all":
            self.w, self.b = smoother.coefficients(self.ridge)
            self.centres = np.arange(len(self.w))
        else:
            self._select_centres(None if isinstance(centres, str) else centres)
        self.error = float(table.norm(self.residuals))
        noisy = centres != "all" or self.ridge > smoother.floor
        # If the tail alone passes through the rows, no residual tells the size of the error.
        rows = table.calibration_rows if len(smoother.values) else table.calibration_rows[:0]
        self.scale = ErrorScale.calibrated(
            self.residuals[rows], self.held_out_power[rows], noisy=noisy
        )

    def on(self, table: Table) -> "_Network":
        return _Network(self.expansion.on(table, self.degree), self.degree, self.selection)

    def _select_centres(self, count: int | None) -> None:
        """Add the centre that lowers the misfit most; keep the set that predicts best."""
        table = self.expansion.table
        rows, root = table.leaders, np.sqrt(table.counts)
        all_K, all_F = (root[:, None] * part for part in self.expansion.columns(table.Z))
        # One row stands for each group, unless more centres are asked for than that allows.
        rows = rows if (count or 0) + all_F.shape[1] < len(rows) else np.arange(len(table))
        K, F, y = all_K[np.ix_(rows, rows)], all_F[rows], root * table.y
        Q = np.linalg.qr(F)[0]
        rest, residual = K - Q @ (Q.T @ K), y[rows] - Q @ (y[rows] @ Q)
        leverage, most = (Q**2).sum(axis=1), count or _MOST_SELECTION // len(K) ** 2
        floor, chosen = 1e-18 * (K**2).sum(axis=0), []
        held_out = [residual / np.maximum(1 - leverage, 1e-6)]
        errors = [np.linalg.norm(held_out[0])]
        for _ in range(min(most, len(K) - F.shape[1] - (count is None))):
            sizes = (rest**2).sum(axis=0)
            gains = (residual @ rest) ** 2 / np.where(sizes > floor, sizes, np.inf)
            if not gains.any() or (count is None and len(errors) - np.argmin(errors) > _PATIENCE):
                break
            chosen.append(int(gains.argmax()))
            direction = rest[:, chosen[-1]] / np.sqrt(sizes[chosen[-1]])
            rest -= np.outer(direction, direction @ rest)
            residual = residual - direction * (direction @ residual)
            leverage += direction**2
            held_out.append(residual / np.maximum(1 - leverage, 1e-6))
            # Picking the best of many columns biases the error down, so each centre is charged.
            errors.append(np.linalg.norm(held_out[-1]) * (1 + len(chosen) / len(K)))
        size = len(chosen) if count else int(np.argmin(errors))
        self.centres = rows[np.array(chosen[:size], dtype=int)]
        columns = np.c_[all_K[:, self.centres], all_F]
        solution = np.linalg.lstsq(columns, y, rcond=1e-14)[0]
        self.w, self.b = np.zeros(len(y)), solution[size:]
        self.w[self.centres] = solution[:size]
        misfits = (y - columns @ solution) / root
        # Leaving a group out moves the fit alike at all of its rows.
        moves = np.zeros(len(y))
        moves[rows] = held_out[size] * (1 + size / len(K)) / root[rows] - misfits[rows]
        self.residuals = misfits + moves[table.leaders][table.groups]

    def mean(self, Z: Array) -> Array:
        k, f = self.expansion.columns(Z)
        return k @ self.w + f @ self.b

    def std(self, Z: Array) -> Array:
        expansion = self.expansion
        own = expansion.basis.value(np.zeros(1))
        return self.scale.std(expansion.smoother.power(own, *expansion.columns(Z), self.ridge))

    def gradient(self, Z: Array) -> Array:
        e = self.expansion
        M = e.basis.slope_over_r(cdist(Z, e.Z) / e.width) * self.w / e.width**2
        return M.sum(axis=1, keepdims=True) * Z - M @ e.Z + e.tail.gradient(Z + 0.5, self.b)

    def leave_one_out(self) -> tuple[Array, Array]:
        return self.residuals, self.scale.std(self.held_out_power)


@dataclass(eq=False, repr=False)
class RBFRegressor(HeldOutSurrogate):
    """Radial basis functions with a polynomial tail, tuned by closed-form leave-one-out.

    ``std**2`` is ``a P(x)**2 + b``. P is the basis's power function, which bounds the error of an
    interpolant, vanishes at the data and grows away from it (eq. 15 of the paper, extended to a
    tail and a regularization). b is the noise, and is zero for an interpolant. Both constants are
    calibrated on the leave-one-out residuals. Replicates and tight clusters are left out whole.
    Between the levels of a sweep or a grid, where no residual can show the error, ``std`` grows.

    The limits are 5000 distinct rows, 5000 terms in the tail (a linear one has a term for each
    input), and 2e6 for rows times terms. Selected centres times the squared rows stay below 4e9.
    Several outputs are limited to 500, and to 50000 for rows times outputs.

    Parameters
    ----------
    basis : str, default="auto"
        ``"linear"``, ``"cubic"``, ``"thin_plate"``, ``"gaussian"``, ``"multiquadric"``,
        ``"inverse_multiquadric"``, or ``"auto"`` for the best of them.
    width : "auto" or float, default="auto"
        The sigma of the last three, as a share of each input's range. One too flat to solve is
        narrowed, with a warning.
    regularization : "auto" or float, default="auto"
        Added to the diagonal of the basis matrix, and less so at a site with more replicates;
        ``0`` interpolates.
    degree : int, default=None
        Of the tail. By default, and at least, 1 for the cubic and thin-plate bases and 0 for the
        rest. Terms that the sites cannot determine are left out.
    centres : "all", "forward" or int, default="all"
        Every row, or rows picked by forward selection: until the leave-one-out error stops
        falling, or this many. Selected centres are fitted by least squares, without regularization.
    weigh_inputs : bool, default=True
        Whether distances may weight each input by its relevance, if ``width="auto"``.

    Attributes
    ----------
    basis_, width_, regularization_ : str, float and float, or one for each output
        The values in use.
    centres_ : ndarray of int, or a list of them
        The training rows that carry a basis function.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 3.4.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates import RBFRegressor
    >>> X = np.linspace(0, 6, 12)[:, None]
    >>> RBFRegressor().fit(X, np.sin(X[:, 0])).predict([[1.5]]).round(3)
    array([0.997])
    """

    basis: str = "auto"
    _: KW_ONLY
    width: str | float = "auto"
    regularization: str | float = "auto"
    degree: int | None = None
    centres: str | int = "all"
    weigh_inputs: bool = True

    def _check_params(self) -> None:
        check_choice("basis", self.basis, ["auto", *_BASES])
        check_number("width", self.width, positive=True, also=["auto"])
        check_number("regularization", self.regularization, also=["auto"])
        least = _BASES[self.basis].least_degree if self.basis in _BASES else 0
        check_count(f"degree (with basis={self.basis!r})", self.degree, least, also=[None])
        check_count("centres", self.centres, least=1, also=["all", "forward"])

    def _check_size(self, n: int, d: int, m: int) -> None:
        self._check_rows(n, _MOST_ROWS, (_WORKING + _KEPT * m) * n**2)
        # Distances cost as much as a linear tail, whatever the degree.
        q = self._checked_terms(d, self.degree or 1, _MOST_TERMS)
        remedy = "Keep fewer rows or inputs, or lower the degree."
        check_size("rows times terms for RBFRegressor", n * q, _MOST_VALUES, remedy)
        if not isinstance(self.centres, str):
            most, remedy = _MOST_SELECTION // n**2, "Ask for fewer, or use centres='all'."
            check_size(f"centres to select among {n} rows", min(self.centres, n), most, remedy)

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data, self._scaler.varying_columns())
        weigh = self.weigh_inputs and self.width == "auto"
        network, validation = tuned(output, self._best, _TUNING_ROWS, weigh)
        expansion, table = network.expansion, output.table(output.weights)
        if len(validation) > len(expansion.Z):
            expansion = self._solvable(expansion.on(table[validation], self.degree))
        if len(table) > len(expansion.Z):
            expansion = expansion.on(table, self.degree)
        if self.width != "auto" and expansion.basis.has_width and expansion.width != self.width:
            warnings.warn(
                f"width={self.width} is too flat to solve, so {expansion.width:.3g} is used. "
                "Set width='auto' to tune it.",
                UserWarning,
                stacklevel=2,
            )
        is_done = expansion is network.expansion
        output.model = network if is_done else _Network(expansion, self.degree, self.centres)
        return output

    def _best(self, table: Table) -> _Network:
        bases = {
            name: basis
            for name, basis in _BASES.items()
            if self.basis in ("auto", name)
            and (self.degree is None or basis.least_degree <= self.degree)
        }
        tails = {
            k: _tail(table.Z, k, self.degree) for k in {b.least_degree for b in bases.values()}
        }
        trials = (
            _Expansion(table, name, width, tails[basis.least_degree], self.regularization)
            for name, basis in bases.items()
            for width in (table.widths(self.width, *_WIDTHS) if basis.has_width else [1.0])
        )
        best = self._solvable(min(trials, key=lambda trial: trial.loss))
        return _Network(best, self.degree, self.centres)

    def _solvable(self, expansion: _Expansion) -> _Expansion:
        """`expansion`, narrowed for as long as round-off rather than the data limits its fit."""
        best = trial = expansion
        while best.basis.has_width and trial.smoother.rank() < len(trial.smoother.values):
            if trial.width <= _LEAST_WIDTH:
                break
            trial = _Expansion(
                best.table, best.name, trial.width / _NARROWING, best.tail, self.regularization
            )
            if trial.loss < _NARROWING_GAIN * best.loss:
                best = trial
            elif trial.width < 1:
                break
        return best

    def _publish(self) -> None:
        networks = [output.model for output in self._outputs]
        self.basis_ = self._each([network.expansion.name for network in networks])
        self.width_ = self._each([float(network.expansion.width) for network in networks])
        self.regularization_ = self._each([network.ridge for network in networks])
        centres = [output.given_rows(output.model.centres) for output in self._outputs]
        self.centres_ = self._each_rows(centres)
