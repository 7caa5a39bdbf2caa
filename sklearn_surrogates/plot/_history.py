"""The columns of a result's history, as plots and reports read them."""

from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates._gp import top_level
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Side, column_name, number_of, numbered, sides_of

_RELATIONS = {"low": "≥", "high": "≤", "equal": "="}
# Values this many interquartile ranges beyond the quartiles are extreme: Tukey's outer fence.
_FENCE = 3
# Beyond so many runs, their markers shrink so as not to hide all else.
_FEW_RUNS = 150


def optional_column(result: OptimizeResult, name: str) -> Array | None:
    """A built-in column of the history; None if it is absent, or the user's has its name."""
    name, names = column_name(name, result.variables), result.get("names", {})
    is_users = any(name in columns for kind, columns in names.items() if kind != "y")
    return None if is_users else result.history.get(name)


def column(result: OptimizeResult, name: str, needs: str = "") -> Array:
    if (found := optional_column(result, name)) is None:
        raise ValueError(f"This plot needs the result of {needs}.")
    return found


def counted(result: OptimizeResult) -> Array:
    discarded = optional_column(result, "discarded")
    return np.ones(result.nfev, dtype=bool) if discarded is None else ~discarded


def true_runs(result: OptimizeResult) -> Array:
    """Whether each run counts, and is of the highest fidelity."""
    return top_level(optional_column(result, "fidelity"), result.nfev) & counted(result)


def is_about_a_run(result: OptimizeResult) -> bool:
    """Whether the answer is the best run. A survey has none, and a robust design another."""
    is_other = result.get("optimizer") in ("AdaptiveSampling", "RobustDesign")
    return not (is_other or "error" in result or "probability" in result)


def marker_size(result: OptimizeResult) -> float:
    return max(18 * min(_FEW_RUNS / max(result.nfev, 1), 1), 2)


def output_column(result: OptimizeResult, name: str) -> Array:
    """A named output as floats, with NaN where it is no number."""
    columns = result.names["outputs"]
    # Its column has gained underscores if its name was taken, and an objective "y" has none.
    keys = [key for key in columns if key.startswith(name) and not key[len(name) :].strip("_")]
    key = min(keys, default=column_name("y", result.variables))
    values: list[Any] = result.history[key].tolist()
    return np.array([number_of(value) for value in values], dtype=float)


def sides(result: OptimizeResult) -> list[Side]:
    return sides_of(result.get("limits", {}))


def limit_label(side: Side) -> str:
    return f"{side.name} {_RELATIONS[side.side]} {side.limit:.8g}"


def misses(result: OptimizeResult) -> dict[str, Array]:
    """By how much each run misses each limit or named constraint; at most 0 where it meets it."""
    found, names = {}, result.get("names", {})
    for side in sides(result):
        scaled = side.slope * (output_column(result, side.name) - side.limit)
        found[limit_label(side)] = np.abs(scaled) if side.side == "equal" else scaled
    for kind in ("constraints", "equalities"):
        for name in names.get(kind, []):
            if name not in numbered(kind, len(names[kind])):
                values = result.history[name]
                found[name] = np.abs(values) if kind == "equalities" else values
    return found


def usual_range(values: Array, must_show: Array) -> tuple[float, float]:
    """Limits that leave out extreme values, which would flatten the rest."""
    first, third = np.quantile(values, [0.25, 0.75])
    usual = max(third - first, np.ptp(must_show) if len(must_show) else 0)
    reach = _FENCE * usual or np.ptp(values)
    shown = np.r_[values[(values >= first - reach) & (values <= third + reach)], must_show]
    margin = 0.06 * (np.ptp(shown) or 1)
    return shown.min() - margin, shown.max() + margin
