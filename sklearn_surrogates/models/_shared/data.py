"""The training data in the user's units, checked."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._gp import Observations, top_level
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Names
from sklearn_surrogates.models._shared.scaling import UnitScaler


@stored("training_data")
@dataclass(frozen=True)
class TrainingData:
    """Every array but X and `fidelity` has an axis of outputs after its axis of rows.

    X has codes for its categories. y has NaN in its gaps, where a row lacks an output.
    """

    X: Array
    y: Array
    noise_variance: Array | None = None
    gradients: Array | None = None
    hessians: Array | None = None
    fidelity: Array | None = None

    @classmethod
    def checked(
        cls, X: Array, y: Array, inputs: Names, outputs: Names, **per_sample: ArrayLike | None
    ) -> "TrainingData":
        y = y.reshape(len(y), -1)
        given = {name: value for name, value in per_sample.items() if value is not None}
        ordered = {name: _ordered(name, value, inputs, outputs) for name, value in given.items()}
        arrays = {name: _checked(name, value, X, y) for name, value in ordered.items()}
        return cls(X, y, **arrays)

    def __getitem__(self, rows: Array) -> "TrainingData":
        return TrainingData(**{k: part[rows] for k, part in vars(self).items() if part is not None})

    @property
    def observed(self) -> Array:
        """Which rows have a value of each output, shape (n, m)."""
        return ~np.isnan(self.y)

    def rows_of(self, output: int) -> Array:
        """The positions of the rows that have a value of `output`."""
        return np.flatnonzero(~np.isnan(self.y[:, output]))

    @property
    def top(self) -> Array:
        return top_level(self.fidelity, len(self.X))

    @property
    def n_observations(self) -> int:
        """The values and derivatives of the first output: the size of its covariance matrix."""
        derivatives = (part for part in (self.gradients, self.hessians) if part is not None)
        return len(self.X) + sum(int(np.isfinite(part[:, 0]).sum()) for part in derivatives)

    def joined(self, other: "TrainingData") -> "TrainingData":
        def join(name: str) -> Array | None:
            parts = [getattr(self, name), getattr(other, name)]
            if parts[0] is None and parts[1] is None:
                return None
            known = parts[parts[0] is None]
            fill = {"noise_variance": known.mean(axis=0), "fidelity": known.max()}.get(name, np.nan)
            sizes = (len(self.X), len(other.X))
            blanks = (np.full((size, *known.shape[1:]), fill) for size in sizes)
            return np.concatenate([b if part is None else part for part, b in zip(parts, blanks)])

        names = ("noise_variance", "gradients", "hessians", "fidelity")
        return TrainingData(np.r_[self.X, other.X], np.r_[self.y, other.y], *map(join, names))

    def scaled(self, scaler: UnitScaler) -> list[Observations]:
        """The observations of each output, on the unit cube and without its gaps."""
        U, by_unit = scaler.transform(self.X), scaler.unit_derivatives
        outputs = [
            Observations(
                U,
                self.y[:, k].copy(),
                None if self.noise_variance is None else self.noise_variance[:, k],
                None if self.gradients is None else by_unit(self.gradients[:, k], 1),
                None if self.hessians is None else by_unit(self.hessians[:, k], 2),
                self.fidelity,
            )
            for k in range(self.y.shape[1])
        ]
        return [one if rows.all() else one[rows] for one, rows in zip(outputs, self.observed.T)]


def _ordered(name: str, value: Any, inputs: Names, outputs: Names) -> Any:
    if name == "hessians" and isinstance(value, list | tuple):
        return [_ordered(name, part, inputs, outputs) for part in value]
    if name == "hessians" and hasattr(value, "iloc") and inputs is not None:
        # A frame has names along its rows too.
        rows = tables.names_in(value.T) and tables.positions(inputs, value.index, name)
        value = value.iloc[rows] if rows else value
    if name in ("gradients", "hessians"):
        return tables.in_order(value, inputs, name, optional=name == "gradients")
    several = name == "noise_variance" and tables.is_frame(value) and len(outputs or []) > 1
    return tables.in_order(value, outputs, name) if several else value


def _checked(name: str, value: Any, X: Array, y: Array) -> Array:
    (n, d), m = X.shape, y.shape[1]
    try:
        array = tables.numbers(value)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of numbers with one row per sample.") from error
    tail = {"gradients": (d,), "hessians": (d, d)}.get(name, ())
    shapes = [(n, *tail)] if m == 1 or not tail else []
    shapes += [] if name == "fidelity" else [(n, m, *tail)]
    if array.shape not in shapes:
        raise ValueError(
            f"{name} must have shape {' or '.join(map(str, shapes))}, with one row for each row "
            f"of X; got {array.shape}."
        )
    if tail and np.isinf(array).any():
        raise ValueError(f"{name} contains infinity. Use NaN for what was not observed.")
    if name == "fidelity":
        if not (np.isfinite(array).all() and (array == np.round(array)).all()):
            raise ValueError("fidelity must hold integers, the highest for the most accurate rows.")
        return array.astype(int)
    array = np.broadcast_to(array.reshape(n, -1, *tail), (n, m, *tail)).copy()
    if not tail:
        array[np.isnan(y) & np.isnan(array)] = 0  # a gap in y needs no noise variance
        if not (np.isfinite(array).all() and (array >= 0).all()):
            raise ValueError(f"{name} must be finite and not negative.")
    return array
