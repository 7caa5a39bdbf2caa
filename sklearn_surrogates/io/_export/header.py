"""What a reader of the generated file needs to know of the model, as lines of text."""

import warnings
from typing import Any

import numpy as np

from sklearn_surrogates.io._export.formulas.transformers import steps_of
from sklearn_surrogates.io._export.program import Program
from sklearn_surrogates.io._ours import release
from sklearn_surrogates.models._shared import access

# The outputs of a longer field are summed up, unless they have names.
_MOST_LISTED = 50
# Of the ends of a range.
_DIGITS = 7


def _held_out(model: Any) -> tuple[Any, Any, int]:
    """Each output's RMS error and deviation, and the number of rows that are not counted."""
    data = access.training_data(model)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit has given them
        guesses = model.leave_one_out()[0]
    guesses, y = guesses.reshape(len(guesses), -1), data.y.copy()
    if hasattr(model, "outliers_"):
        for k in range(y.shape[1]):
            y[access.outliers(model, k), k] = np.nan
    n_outliers = int((np.isnan(y) & data.observed)[data.top].any(axis=1).sum())
    guesses, y = guesses[data.top] if len(guesses) == len(y) else guesses, y[data.top]
    return np.sqrt(np.nanmean((guesses - y) ** 2, axis=0)), np.nanstd(y, axis=0), n_outliers


def _error(rms: float, deviation: float) -> str:
    share = f", or {100 * rms / deviation:.3g} % of its deviation" if deviation else ""
    return f"held-out RMS error {rms:.3g}{share}"


def _input(program: Program, j: int) -> list[str]:
    one, space = program.inputs[j], program.space
    title = f"  x[{j}]" + (f"  {program.names[j]!r}" if program.names else "")
    when = space and space.variables[j].when
    condition = [f"          read only when {when!r}"] if when else []
    if one.labels:
        levels = [
            f"          {k} = {label!r}" + " (no row has it)" * (k in one.unseen)
            for k, label in enumerate(one.labels)
        ]
        return [f"{title}: a category", *levels, *condition]
    if one.rows is None:
        return [f"{title}: not used"]
    if not one.is_traced:
        return [f"{title}: its range is unknown, so that of the combined columns is checked"]
    low, high = one.ends
    # More digits for a range that is narrow for its size. An end that is only round-off is zero.
    size, width = max(abs(low), abs(high)), high - low
    digits = _DIGITS + (int(np.log10(size / width).clip(0, 10)) if width else 0)
    low, high = (end if abs(end) > one.slack * width else 0 for end in one.ends)
    return [f"{title}: from {low:.{digits}g} to {high:.{digits}g}", *condition]


def header_of(program: Program) -> list[str]:
    """Each line has only printable characters. A language escapes what would end its comment."""
    model, m = program.model, program.n_outputs
    data, (errors, deviations, n_outliers) = access.training_data(model), _held_out(model)
    chain = ", then ".join(type(step).__name__ for step, _ in steps_of(program.given, ""))
    lines = [
        f"{chain}, fitted to {len(data.X)} rows.",
        f"Written by sklearn_surrogates {release()}.",
    ]
    lines += ["", f"Inputs ({len(program.inputs)}), with their ranges in the data:"]
    lines += [line for j in range(len(program.inputs)) for line in _input(program, j)]
    lines += ["", f"Outputs ({m}):"]
    labels = access.output_labels(model)
    names = [f"  {str(label)!r}" for label in labels] if labels != ["y"] or m == 1 else None
    if m <= _MOST_LISTED or names:
        for k, name in enumerate(names if names and len(names) == m else [""] * m):
            lines.append(f"  mean[{k}]{name}: {_error(errors[k], deviations[k])}")
    else:
        overall = (np.sqrt(np.mean(values**2)) for values in (errors, deviations))
        lines += [
            f"  over all: {_error(*overall)}",
            f"  the worst, mean[{errors.argmax()}]: {errors.max():.3g}",
        ]
    if n_outliers:
        lines.append(
            f"  Not counted: {n_outliers} of the rows, which the fit left out as outliers."
        )
    if not data.top.all():
        lines.append(f"  They are those of the highest fidelity, which has {data.top.sum()} rows.")
    # The repr of a user's own class may hold a line break.
    return ["".join(c if c.isprintable() else repr(c)[1:-1] for c in line) for line in lines]
