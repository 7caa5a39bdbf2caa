"""Radial basis functions."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from sklearn_surrogates._checks import check_choice, check_count, check_number
from sklearn_surrogates._gp.linalg import independent_columns
from sklearn_surrogates._gp.observations import Observations
from sklearn_surrogates._gp.trends import Polynomial, monomials
from sklearn_surrogates._typing import Array
from sklearn_surrogates.models._base import Surrogate
from sklearn_surrogates.models._held_out import ErrorScale, Standardized, centred, spaced_rows
from sklearn_surrogates.models._smoother import Smoother

_TUNING_ROWS = 250


class _Basis(NamedTuple):
    """Of the distance over the width, signed to be conditionally positive definite."""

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


class _Expansion:
    """One basis and width at the rows of Z, with the tail terms that those rows determine."""

    def __init__(self, Z: Array, y: Array, name: str, width: float, degree: int | None) -> None:
        self.Z, self.name, self.width = Z, name, width
        degree = self.basis.least_degree if degree is None else degree
        tail = Polynomial(monomials(range(Z.shape[1]), degree))
        needed = self.basis.least_degree * Z.shape[1] + 1
        self.tail = tail.select(independent_columns(tail.basis(Z + 0.5), max(len(Z) - 2, needed)))
        self.smoother = Smoother(*self.columns(Z), y)

    @property
    def basis(self) -> _Basis:
        return _BASES[self.name]

    def columns(self, Z: Array) -> tuple[Array, Array]:
        return self.basis.value(cdist(Z, self.Z) / self.width), self.tail.basis(Z + 0.5)

    def score(self, regularization: float | str) -> tuple[float, float]:
        smoother = self.smoother
        if isinstance(regularization, str):
            return smoother.best_ridge(smoother.ridges())
        return smoother.best_ridge(np.array([max(regularization, smoother.floor)]))


class _Network:
    def __init__(self, expansion: _Expansion, ridge: float, centres: str | int) -> None:
        self.expansion, self.ridge, smoother = expansion, ridge, expansion.smoother
        residuals, spread = (part[:, 0] for part in smoother.held_out(np.array([ridge])))
        self.held_out_power = np.maximum(spread - ridge, smoother.floor)
        if centres == "all":
            self.residuals, (self.w, self.b) = residuals, smoother.coefficients(ridge)
            self.centres = np.arange(len(self.w))
        else:
            self._select_centres(None if isinstance(centres, str) else centres)
        noisy = centres != "all" or ridge > smoother.floor
        # If the tail alone passes through the rows, no residual tells the size of the error.
        residuals = self.residuals if len(smoother.values) else self.residuals[:0]
        self.scale = ErrorScale.calibrated(residuals, self.held_out_power, noisy=noisy)

    def _select_centres(self, count: int | None) -> None:
        """Add the centre that lowers the misfit most; keep the set that predicts best."""
        smoother = self.expansion.smoother
        K, F = self.expansion.columns(self.expansion.Z)
        hat = F @ smoother.tail_inverse
        rest, residual, leverage = K - hat @ K, smoother.y - hat @ smoother.y, hat.diagonal().copy()
        floor, chosen = 1e-18 * (K**2).sum(axis=0), []
        held_out = [residual / np.maximum(1 - leverage, 1e-6)]
        errors = [np.linalg.norm(held_out[0])]
        for _ in range(min(count or len(K), len(K) - F.shape[1] - (count is None))):
            sizes = (rest**2).sum(axis=0)
            gains = (residual @ rest) ** 2 / np.where(sizes > floor, sizes, np.inf)
            if not gains.any() or (count is None and len(errors) - np.argmin(errors) > 10):
                break
            chosen.append(int(gains.argmax()))
            direction = rest[:, chosen[-1]] / np.sqrt(sizes[chosen[-1]])
            rest -= np.outer(direction, direction @ rest)
            residual = residual - direction * (direction @ residual)
            leverage += direction**2
            held_out.append(residual / np.maximum(1 - leverage, 1e-6))
            # Picking the best of n columns flatters the error by about log n degrees of freedom.
            errors.append(np.linalg.norm(held_out[-1]) * (1 + len(chosen) / len(K)))
        size = len(chosen) if count else int(np.argmin(errors))
        self.centres = np.array(chosen[:size], dtype=int)
        self.residuals = held_out[size] * (1 + size / len(K))
        solution = np.linalg.lstsq(np.c_[K[:, self.centres], F], smoother.y, rcond=1e-14)[0]
        self.w, self.b = np.zeros(len(K)), solution[size:]
        self.w[self.centres] = solution[:size]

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


class RBFRegressor(Surrogate):
    """Radial basis functions with a polynomial tail, tuned by closed-form leave-one-out.

    ``std**2`` is ``a P(x)**2 + b``. P is the basis's power function, which bounds the error of an
    interpolant, vanishes at the data and grows away from it (eq. 15 of the paper, extended to a
    tail and a regularization). b is the noise, and is zero for an interpolant. Both constants are
    calibrated on the leave-one-out residuals.

    Parameters
    ----------
    basis : str, default="auto"
        ``"linear"``, ``"cubic"``, ``"thin_plate"``, ``"gaussian"``, ``"multiquadric"``,
        ``"inverse_multiquadric"``, or ``"auto"`` for the best of them.
    width : "auto" or float, default="auto"
        The sigma of the last three, as a share of each input's range. One too flat to solve is
        narrowed, with a warning.
    regularization : "auto" or float, default="auto"
        Added to the diagonal of the basis matrix; ``0`` interpolates.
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

    def __init__(
        self,
        basis: str = "auto",
        *,
        width: str | float = "auto",
        regularization: str | float = "auto",
        degree: int | None = None,
        centres: str | int = "all",
        weigh_inputs: bool = True,
    ) -> None:
        self.basis = basis
        self.width = width
        self.regularization = regularization
        self.degree = degree
        self.centres = centres
        self.weigh_inputs = weigh_inputs

    def _check_params(self) -> None:
        check_choice("basis", self.basis, ["auto", *_BASES])
        check_number("width", self.width, positive=True, also=["auto"])
        check_number("regularization", self.regularization, also=["auto"])
        least = _BASES[self.basis].least_degree if self.basis in _BASES else 0
        check_count(f"degree (with basis={self.basis!r})", self.degree, least, also=[None])
        check_count("centres", self.centres, least=1, also=["all", "forward"])

    def _fit_output(self, data: Observations, index: int) -> Standardized:
        output = Standardized(data)

        def build(weights: Array) -> _Network:
            expansion = self._tuned(centred(output.U) * weights, output.t)
            return _Network(expansion, expansion.score(self.regularization)[1], self.centres)

        return output.fit(build, self.weigh_inputs and self.width == "auto")

    def _tuned(self, Z: Array, y: Array) -> _Expansion:
        rows = spaced_rows(len(Z), _TUNING_ROWS)
        reach = float(np.linalg.norm(np.ptp(Z, axis=0))) or 1.0
        widths = reach * np.geomspace(0.03, 4, 12) if isinstance(self.width, str) else [self.width]
        allowed = [
            n for n, b in _BASES.items() if self.degree is None or b.least_degree <= self.degree
        ]
        trials = (
            _Expansion(Z[rows], y[rows], name, width, self.degree)
            for name in (allowed if self.basis == "auto" else [self.basis])
            for width in (widths if _BASES[name].has_width else [1.0])
        )
        best = min(trials, key=self._loss)
        if len(rows) < len(Z):
            best = _Expansion(Z, y, best.name, best.width, self.degree)
        return self._solvable(best, y) if best.basis.has_width else best

    def _loss(self, expansion: _Expansion) -> float:
        if not len(expansion.smoother.values):
            return np.inf
        error, ridge = expansion.score(self.regularization)
        # Asked to interpolate, a basis must not win by smoothing with its round-off.
        misfit = np.abs(ridge * expansion.smoother.coefficients(ridge)[0]).max()
        return error + (1e3 * misfit if self.regularization == 0 else 0)

    def _solvable(self, expansion: _Expansion, y: Array) -> _Expansion:
        """`expansion`, narrowed for as long as round-off rather than the data limits its fit."""
        best = trial = expansion
        while trial.smoother.rank() < len(trial.smoother.values) and trial.width > 1e-3:
            trial = _Expansion(trial.Z, y, trial.name, trial.width / 3, self.degree)
            if self._loss(trial) < 0.5 * self._loss(best):
                best = trial
            elif trial.width < 1:
                break
        if best is not expansion and self.width != "auto":
            warnings.warn(
                f"width={self.width} is too flat to solve, so {best.width:.3g} is used. "
                "Set width='auto' to tune it.",
                UserWarning,
                stacklevel=2,
            )
        return best

    def _publish(self) -> None:
        networks = [output.model for output in self._outputs]
        self.basis_ = self._each([network.expansion.name for network in networks])
        self.width_ = self._each([float(network.expansion.width) for network in networks])
        self.regularization_ = self._each([network.ridge for network in networks])
        centres = [output.given_rows(output.model.centres) for output in self._outputs]
        self.centres_ = centres[0] if self._flat else centres
