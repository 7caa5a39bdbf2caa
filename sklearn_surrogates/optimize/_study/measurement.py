"""The measurements that a calibration compares simulated curves with.

All of them are held in one array, and so is the *curve* of each run. Named experiments of one shape
are stacked along a last axis, as a table's columns are; others are flattened and joined. Those that
broadcast, such as a number and a curve, are still a table to the user, as in earlier releases.
"""

import math
from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array, Plain

# A misfit is capped here, so that a wild but finite curve is a poor run and no overflow.
_WILDEST = 1e100
# A row and a column broadcast to more values than either has. They make no table larger than this.
_MOST_CROSSED = 1_000_000
# How the cause begins of a run that has only some of the measured values.
GAPS = "the curve has gaps"


def place_labels(data: Any) -> list[object] | None:
    """The index of a curve that is a pandas table or Series, unless that holds its names."""
    is_series = not tables.is_frame(data)
    has_rows = hasattr(data, "iloc") and not (is_series and tables.names_in(data))
    return list(data.index) if has_rows else None


def real_numbers(what: str, data: Any, names: list[Any] | None = None) -> Array:
    try:
        found = tables.in_order(data, names, what)
        if not np.iscomplexobj(found):
            return tables.numbers(found)
    except (TypeError, ValueError) as error:
        remedy = " With constraints, fun returns {'y': curve, 'constraints': g}." * (what == "y")
        raise ValueError(f"{what} must be an array of numbers: {error}{remedy}") from None
    raise ValueError(f"{what} is complex. Stack its real and imaginary parts instead.")


def _check_order(what: str, data: Any, wanted: list[object] | None) -> None:
    rows = place_labels(data)
    if wanted and rows and rows != wanted and set(rows) == set(wanted):
        raise ValueError(f"{what} has the rows of observed in another order. Sort both.")


def _in_shape(what: str, curve: Array, shape: tuple[int, ...]) -> Array:
    """One value that is not finite stands for all."""
    if curve.ndim == 0 and not np.isfinite(curve):
        return np.full(shape, curve)
    if np.squeeze(curve).shape == tuple(n for n in shape if n != 1):
        return curve.reshape(shape)
    raise ValueError(
        f"{what} has {curve.size} values in shape {curve.shape}, but observed has "
        f"{math.prod(shape)} in shape {shape}. Give the curve at the measured places, "
        "with its axes in the same order."
    )


def unrepeated(column: Array, shape: tuple[int, ...]) -> Array:
    """A table's column in the `shape` of its experiment, if it only repeats that; else as it is."""
    if len(shape) > column.ndim:
        return column
    sizes = (1,) * (column.ndim - len(shape)) + shape
    part = column[tuple(slice(1 if size == 1 else None) for size in sizes)]
    is_repeated = np.array_equal(np.broadcast_to(part, column.shape), column, equal_nan=True)
    return part.reshape(shape) if is_repeated and part.shape == sizes else column


def _spread(what: str, sigma: Array, observed: Array) -> Array:
    try:
        sigma = np.broadcast_to(sigma, observed.shape)
    except ValueError:
        raise ValueError(
            f"{what} has shape {sigma.shape}, and observed {observed.shape}. "
            "Give one number, or one for each value; sigma[:, None] has one for each row."
        ) from None
    if not np.all((np.isfinite(sigma) & (sigma > 0)) | np.isnan(observed)):
        raise ValueError(f"{what} must be finite and above 0 wherever a value is observed.")
    return sigma


@stored("measurement")
class Measurement:
    """`sigma` is None if all of it is to be estimated, and NaN for an experiment whose own is."""

    # The shape and the pandas index of each experiment, if `observed` was a dict.
    shapes: list[tuple[int, ...]] | None = None
    _indexes: list[list[object] | None] | None = None
    # A digest of whatever else the runs are ranked by.
    _assumptions = ""

    def __init__(
        self, observed: ArrayLike | Mapping[Any, Any], sigma: Any, assumptions: str = ""
    ) -> None:
        self.names, self.rows = tables.names_in(observed), place_labels(observed)
        self.labels = list(map(str, tables.column_labels(observed) or ["y"]))
        if isinstance(observed, Mapping) and observed:
            parts = [real_numbers(f"observed[{name!r}]", one) for name, one in observed.items()]
            self.shapes = [part.shape for part in parts]
            self._indexes = list(map(place_labels, observed.values()))
            self.observed = self._joined(parts)
        else:
            self.observed = self._numbers("observed", observed)
        self.seen, self._assumptions = ~np.isnan(self.observed), assumptions
        if not self.seen.any() or np.isinf(self.observed).any():
            raise ValueError("observed must have finite values, and NaN only for missing ones.")
        self.sigma = None if sigma is None else self._read_sigma(sigma)
        self._units: Array | float = 1.0
        if self.sigma is not None:
            self._units = np.nan_to_num(self.sigma[self.seen], nan=1.0)

    def _read_sigma(self, sigma: Any) -> Array | None:
        if self.shapes is None or (given := tables.names_in(sigma)) is None:
            if not (self.is_ragged and np.iterable(sigma)):
                return _spread("sigma", self._numbers("sigma", sigma), self.observed)
            if self._column_shape is None:
                raise ValueError(f"sigma must be one number, or a dict with {self.names}.")
            table = _spread("sigma", self._numbers("sigma", sigma), self.for_user(self.observed))
            # A value that the table repeats gets the mean of its sigmas.
            places = self.for_user(np.arange(self.observed.size)).ravel()
            return np.bincount(places, table.ravel()) / np.bincount(places)
        parts = []
        for j, (name, observed) in enumerate(self.by_name(self.observed).items()):
            if name not in given:
                raise ValueError(
                    f"sigma lacks {name!r}; it has {given}. Give None for one to be estimated."
                )
            what, one = f"sigma[{name!r}]", tables.entry(sigma, name)
            if one is None:
                parts.append(np.full(observed.shape, np.nan))
            else:
                parts.append(_spread(what, self._part(what, one, j), observed))
        found = self._joined(parts)
        return None if np.isnan(found[self.seen]).all() else found

    @property
    def is_ragged(self) -> bool:
        """Whether the experiments differ in shape, and so are held flat."""
        return len(set(self.shapes or [])) > 1

    @property
    def _column_shape(self) -> tuple[int, ...] | None:
        """That to which unequal experiments broadcast, if they make a table for the user."""
        try:
            shape = np.broadcast_shapes(*self.shapes or [])
        except ValueError:
            return None
        is_small = math.prod(shape) <= max(self.observed.size, _MOST_CROSSED)
        return shape if self.is_ragged and is_small else None

    def _joined(self, parts: list[Array]) -> Array:
        if self.is_ragged:
            return np.concatenate([part.ravel() for part in parts])
        return np.stack(parts, axis=-1)

    def by_name(self, values: Array) -> dict[Any, Array]:
        """The part of each experiment or column in an array like `observed`."""
        if self.names is None:
            return {self.labels[0]: values}
        if not (self.shapes and self.is_ragged):
            return {name: values[..., j] for j, name in enumerate(self.names)}
        parts = np.split(values, np.cumsum(list(map(math.prod, self.shapes)))[:-1])
        return {n: part.reshape(shape) for n, part, shape in zip(self.names, parts, self.shapes)}

    def for_user(self, values: Array) -> Any:
        """A copy: a dict for experiments that make no table."""
        if self._column_shape is not None:
            return np.stack(np.broadcast_arrays(*self.by_name(values).values()), axis=-1)
        return self.by_name(values.copy()) if self.is_ragged else values.copy()

    def flat(self, curve: Array | None) -> Array:
        """The values of `for_user` in a row."""
        values = np.asarray(curve)
        return np.ravel(values if self._column_shape is None else self.for_user(values))

    def _numbers(self, what: str, data: object) -> Array:
        _check_order(what, data, self.rows)
        return real_numbers(what, data, self.names)

    def _part(self, what: str, data: object, j: int) -> Array:
        _check_order(what, data, self._indexes[j] if self._indexes else None)
        return real_numbers(what, data)

    def fingerprint(self) -> str:
        data = self.observed.tobytes() + np.asarray(self._units).tobytes()
        if self.sigma is not None and self.shapes and np.isnan(self.sigma[self.seen]).any():
            data += np.isnan(self.sigma).tobytes()
        return sha256(data + self._assumptions.encode()).hexdigest()[:16]

    def residuals(self, curve: Array | None) -> Array:
        """Of the measured values, in units of sigma where that is given; NaN for a gap."""
        values = np.asarray(curve)[self.seen]
        with np.errstate(over="ignore"):
            found = (values - self.observed[self.seen]) / self._units
        found = np.clip(found, -np.sqrt(_WILDEST), np.sqrt(_WILDEST))
        return np.where(np.isfinite(values), found, np.nan)

    def misfit(self, curve: Array | None) -> float:
        return np.nan if curve is None else float(np.sum(self.residuals(curve) ** 2))

    def gaps(self, curve: Array | None) -> str:
        """In words, the first output that has some of its measured values, but not all."""
        if curve is None or not (lacking := self.seen & ~np.isfinite(curve)).any():
            return ""
        if (lacking == self.seen).all():
            return ""
        name, gaps = next(item for item in self.by_name(lacking).items() if item[1].any())
        return f"{GAPS}: {name} lacks {gaps.sum()} of {self.by_name(self.seen)[name].sum()} values"

    def read(self, y: Any) -> tuple[Array | None, Plain]:
        """One told curve, which is None for a run that failed without any; and other outputs."""
        given, names = tables.names_in(y), self.names or []
        is_array = np.iterable(y) and not (isinstance(y, Mapping) or set(given or []) & set(names))
        if is_array and self._column_shape is not None:
            table = _in_shape("y", self._numbers("y", y), (*self._column_shape, len(names)))
            y, given = dict(zip(names, np.moveaxis(table, -1, 0))), names
        others = {str(n): tables.entry(y, n) for n in given or [] if names and n not in names}
        if not (self.shapes and given and (isinstance(y, Mapping) or set(given) & set(names))):
            if self.is_ragged and (np.iterable(y) or np.isfinite(real_numbers("y", y))):
                raise ValueError(f"y must be a dict with {names}, or None for a failed run.")
            curve = self._numbers("y", y)
            if curve.ndim == 0 and not np.isfinite(curve) and self.observed.ndim:
                return None, {}
            others = others if set(given or []) & set(names) else {}
            return _in_shape("The curve", curve, self.observed.shape), others
        if missing := [name for name in names if name not in given]:
            raise ValueError(
                f"The simulation gave no {missing}, which observed has; it gave {given}. Return "
                "every measured output by its name, with NaN for one that failed."
            )
        parts = []
        for j, (name, shape) in enumerate(zip(names, self.shapes)):
            what = f"The output {name!r}"
            part = self._part(what, tables.entry(y, name), j)
            part = unrepeated(part, shape) if part.shape == self._column_shape else part
            parts.append(_in_shape(what, part, shape))
        return self._joined(parts), others

    def rows_of(self, y: Any, n: int) -> list[Any]:
        """The y of each of n runs."""
        if n == 1:
            is_listed = isinstance(y, list) and len(y) == 1
            return y if is_listed and (y[0] is None or isinstance(y[0], Mapping)) else [y]
        rows = y
        if self.names and (isinstance(y, Mapping) or self.shapes and tables.is_frame(y)):
            columns: Plain = {name: tables.entry(y, name) for name in tables.labels(y) or []}
            for name, column in columns.items():
                if not hasattr(column, "__len__") or len(column) != n:
                    raise ValueError(f"y[{name!r}] must have an entry for each of the {n} points.")
            if isinstance(y, Mapping) or set(columns) & set(self.names):
                rows = (c.to_numpy() if tables.is_frame(c) else c for c in columns.values())
                return [dict(zip(columns, row)) for row in zip(*rows)]
        if tables.is_frame(y):
            has_places = hasattr(y, "iloc") and not tables.names_in(y)  # as its columns
            rows = [row for _, row in y.iterrows()] if has_places else self._numbers("y", y)
        if not hasattr(rows, "__len__") or len(rows) != n:
            raise ValueError(f"y must have a curve, or None, for each of the {n} points.")
        return list(rows)
