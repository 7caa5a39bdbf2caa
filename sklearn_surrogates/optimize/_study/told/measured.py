"""The runs of a calibration: their measured outputs, and the others, which are kept to predict."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.optimize._study.measurement import Measurement, unrepeated
from sklearn_surrogates.optimize._study.runs import Run
from sklearn_surrogates.optimize._study.told.extras import readable_extras


def with_y_apart(measurement: Measurement | None, returned: Any, arguments: tuple[str, ...]) -> Any:
    """One flat dict of outputs and of other `arguments` of `tell`, with the outputs under "y"."""
    if measurement is None or not measurement.names or not isinstance(returned, Mapping):
        return returned
    names, y = measurement.names, returned.get("y")
    is_nested = y is None or tables.names_in(y) or "y" not in names
    has_outputs = any(name in returned for name in names if name != "y")
    are_arguments = "y" in returned and returned.keys() <= set(arguments) and not has_outputs
    if are_arguments and (is_nested or len(names) > 1):
        return returned
    apart = {key: returned[key] for key in arguments[1:] if key in returned and key not in names}
    return {"y": {key: value for key, value in returned.items() if key not in apart}} | apart


def _array(value: Any) -> Array | None:
    """None for whatever is not real numbers of a regular shape."""
    try:
        kind = np.asarray(tables.unmasked(value)).dtype.kind
        is_numeric = kind in "fiu" or (kind == "O" and isinstance(value, list | tuple))
        return tables.numbers(value) if is_numeric else None
    except (TypeError, ValueError, OverflowError):
        return None


def with_others(measurement: Measurement, run: Run, others: Plain, cause: str | None) -> Run:
    """`run` with the `others` of its outputs. Those that are no numbers join its extras."""
    arrays = {name: _array(value) for name, value in others.items()}
    labels = readable_extras({name: others[name] for name in arrays if arrays[name] is None})
    return replace(
        run,
        cause=run.cause if cause else measurement.gaps(run.curve) or run.cause,
        unmeasured={name: one for name, one in arrays.items() if one is not None} or None,
        extras=labels | (run.extras or {}) or run.extras,
    )


def to_store(measurement: Measurement | None, run: Run) -> tuple[Array | None, dict[str, Array]]:
    """What a journal keeps: an array or a table as it is, and all else by name."""
    named = run.unmeasured or {}
    if measurement is None or run.curve is None or not measurement.is_ragged:
        return run.curve, named
    return None, {str(name): one for name, one in measurement.by_name(run.curve).items()} | named


def from_stored(
    measurement: Measurement,
    curve: Array | None,
    columns: list[Any] | None,
    named: dict[str, Array],
) -> tuple[Array | None, dict[str, Array], dict[str, str]]:
    """The curve and the other outputs, for a measurement that may have changed since.

    `columns` names the last axis of `curve`. A measured output that is missing or misshapen is NaN,
    and the last dict says why. Raises ValueError if the run is of another kind altogether.
    """
    names = list(map(str, measurement.names or []))
    if curve is not None and columns and names and set(names) & {*map(str, columns), *named}:
        named, curve = {str(name): curve[..., j] for j, name in enumerate(columns)} | named, None
    if curve is not None or not (names and named):
        if curve is None or curve.shape != measurement.observed.shape or measurement.is_ragged:
            found = "no curves" if curve is None else f"curves of shape {curve.shape}"
            found = f"the outputs {list(named)}" if named else found
            shape = measurement.observed.shape
            wanted = f"the names {names}" if measurement.is_ragged else f"shape {shape}"
            raise ValueError(f"it has {found}, and observed has {wanted}")
        return curve, named, {}
    curve, faults = np.full(measurement.observed.shape, np.nan), {}
    for name, part in zip(names, measurement.by_name(curve).values()):
        if name not in named:
            faults[name] = f"its runs have the outputs {list(named)}, and observed has {name!r}"
            continue
        one = unrepeated(named[name], part.shape) if columns else named[name]
        if np.squeeze(one).shape == np.squeeze(part).shape:
            part[...] = one.reshape(part.shape)
        else:
            faults[name] = f"its {name!r} has shape {one.shape}, and that of observed {part.shape}"
    return curve, {name: one for name, one in named.items() if name not in names}, faults


def with_blanks(measurement: Measurement, outputs: Plain) -> tuple[Plain, dict[str, str]]:
    """As `from_stored`, for the outputs of a study with limits."""
    arrays = {name: one for name, value in outputs.items() if (one := _array(value)) is not None}
    curve, _, faults = from_stored(measurement, None, None, arrays)
    parts = measurement.by_name(np.asarray(curve)).items()
    return outputs | {name: part.tolist() for name, part in parts if str(name) in faults}, faults
