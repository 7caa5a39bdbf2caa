"""The measured curve that a calibration compares simulated ones with."""

from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

# A misfit is capped here, so that a wild but finite curve is a poor run and no overflow.
_WILDEST = 1e100


def place_labels(data: Any) -> list[object] | None:
    """The index of a curve that is a pandas table or Series, unless that holds its names."""
    is_series = not tables.is_frame(data)
    has_rows = hasattr(data, "iloc") and not (is_series and tables.names_in(data))
    return list(data.index) if has_rows else None


@stored("measurement")
class Measurement:
    def __init__(self, observed: ArrayLike, sigma: ArrayLike | None) -> None:
        self.names, self.rows = tables.names_in(observed), place_labels(observed)
        self.observed, labels = self._numbers("observed", observed), tables.column_labels(observed)
        self.labels = list(map(str, labels or ["y"]))
        self.seen = ~np.isnan(self.observed)
        if not self.seen.any() or np.isinf(self.observed).any():
            raise ValueError("observed must have finite values, and NaN only for missing ones.")
        self.sigma = None if sigma is None else self._numbers("sigma", sigma)
        self._units: Array | float = 1.0
        if self.sigma is not None:
            try:
                self._units = np.broadcast_to(self.sigma, self.observed.shape)[self.seen]
            except ValueError:
                raise ValueError(
                    f"sigma has shape {self.sigma.shape}, and observed {self.observed.shape}. "
                    "Give one number, or one for each value; sigma[:, None] has one for each row."
                ) from None
            if not np.all(np.isfinite(self._units) & (self._units > 0)):
                raise ValueError("sigma must be finite and above 0 wherever a value is observed.")

    def _numbers(self, what: str, data: object) -> Array:
        rows = place_labels(data)
        if self.rows and rows and rows != self.rows and set(rows) == set(self.rows):
            raise ValueError(f"{what} has the rows of observed in another order. Sort both.")
        try:
            found = tables.in_order(data, self.names, what)
            if not np.iscomplexobj(found):
                return tables.numbers(found)
        except (TypeError, ValueError) as error:
            remedy = " With constraints, fun returns {'y': curve, 'constraints': g}." * (
                what == "y"
            )
            raise ValueError(f"{what} must be an array of numbers: {error}{remedy}") from None
        raise ValueError(f"{what} is complex. Stack its real and imaginary parts instead.")

    def fingerprint(self) -> str:
        return sha256(self.observed.tobytes() + np.asarray(self._units).tobytes()).hexdigest()[:16]

    def freedom(self, n_parameters: int) -> int:
        return max(int(self.seen.sum()) - n_parameters, 1)

    def residuals(self, curve: Array | None) -> Array:
        """Of the measured values, in units of sigma."""
        with np.errstate(over="ignore"):
            found = (np.asarray(curve)[self.seen] - self.observed[self.seen]) / self._units
        return np.clip(found, -np.sqrt(_WILDEST), np.sqrt(_WILDEST))

    def misfit(self, curve: Array | None) -> float:
        if curve is None or not np.isfinite(curve[self.seen]).all():
            return np.nan
        return float(np.sum(self.residuals(curve) ** 2))

    def curve(self, y: object) -> Array | None:
        """One told curve; None for a run that failed without any."""
        curve, shape = self._numbers("y", y), self.observed.shape
        if curve.shape == shape:
            return curve
        if curve.ndim == 0 and not np.isfinite(curve):
            return None
        if np.squeeze(curve).shape == np.squeeze(self.observed).shape:
            return curve.reshape(shape)
        raise ValueError(
            f"The curve has {curve.size} values in shape {curve.shape}, but observed has "
            f"{self.observed.size} in shape {shape}. Give the curve at the measured places, "
            "with its axes in the same order."
        )

    def curves(self, y: Any, n: int) -> list[Array | None]:
        """Those of n runs."""
        if n == 1:
            return [None if isinstance(y, list) and len(y) == 1 and y[0] is None else self.curve(y)]
        rows: Any = self._numbers("y", y) if tables.is_frame(y) else y
        if tables.is_frame(y) and hasattr(y, "iloc") and not tables.names_in(y):
            rows = [row for _, row in y.iterrows()]  # its columns are the places of the curve
        if not hasattr(rows, "__len__") or len(rows) != n:
            raise ValueError(f"y must have a curve, or None, for each of the {n} points.")
        return [self.curve(row) for row in rows]
