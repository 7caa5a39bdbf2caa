"""What there is to say of a study, as sections of plain text."""

import json
import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import number_of
from sklearn_surrogates.plot._history import column, counted, optional_column, sides, true_runs

# A run this near a limit, as a share of the limit, is held back by it.
_ACTIVE = 1e-3
# Of the runs that failed of one cause, so many are listed.
_RUNS_LISTED = 5
# Of more causes than this, those that differ only in their numbers are listed as one.
_FEW_CAUSES = 10
# A longer list is only counted. The CSV has it whole.
_FEW_VALUES = 6


class Section(NamedTuple):
    title: str
    header: Sequence[str]
    rows: list[list[str]]


def printable(text: str) -> str:
    """On one line, with the characters that a terminal would act on written as escapes."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in " ".join(text.split()))


def shown(value: Any) -> str:
    if value is None or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, list) and len(value) > _FEW_VALUES:
        return f"{len(value)} values"
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False, default=repr)
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _by_name(result: OptimizeResult, x: Any) -> dict[str, Any]:
    return x if isinstance(x, dict) else dict(zip(result.variables, np.asarray(x).tolist()))


def _workdir_column(result: OptimizeResult, k: int) -> Array | None:
    names = result.names.get("workdir")
    return result.history[names[k]] if names else None


def has_models(result: OptimizeResult) -> bool:
    """Whether there are enough runs for a model to show anything."""
    return (true_runs(result) & ~column(result, "failed")).sum() > len(result.variables) + 1


def headline(result: OptimizeResult) -> str:
    is_counted = counted(result)
    counts = {
        "feasible": column(result, "feasible").sum(),
        "failed": (column(result, "failed") & is_counted).sum(),
    }
    optional = {"cheap": (is_counted & ~true_runs(result)).sum(), "discarded": (~is_counted).sum()}
    counts |= {name: n for name, n in optional.items() if n}
    text = f"{result.nfev} run{'s' * (result.nfev != 1)}: "
    text += ", ".join(f"{n} {name}" for name, n in counts.items())
    text += f"; {len(result.pending)} pending."
    if optional_column(result, "cost") is not None:
        text += f" They cost {result.cost:.6g}."
    if (seconds := _workdir_column(result, 2)) is not None:
        total, usual = (_duration(f(seconds)) for f in (np.nansum, np.nanmedian))
        text += f" They took {total} in all, and {usual} each as a median."
    return text


def _duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds < 60 else str(timedelta(seconds=round(seconds)))


def _row_of(result: OptimizeResult, x: Any, values: Array, value: float) -> int | None:
    """The run that x is, if it is one. `values` are the first objective's, and `value` is x's."""
    rows = true_runs(result) & ~column(result, "failed")
    for name, entry in _by_name(result, x).items():
        rows &= np.array([one == entry for one in result.history[name].tolist()], dtype=bool)
    if not rows.any():
        return None
    # Of runs at one point, it is the one with its value.
    distance = np.where(rows, np.abs(values - value), np.inf)
    return int(np.lexsort((distance, ~(rows & column(result, "feasible")), ~rows))[0])


def _end(limit: float) -> str:
    """As values are shown, unless that would round it."""
    return shown(float(limit)) if float(shown(float(limit))) == limit else f"{limit:.8g}"


def _range(low: float | None, high: float | None) -> str:
    if low is not None and high is not None:
        return f"= {_end(low)}" if low == high else f"{_end(low)} to {_end(high)}"
    return " ".join(
        f"{sign} {_end(end)}" for sign, end in [(">=", low), ("<=", high)] if end is not None
    )


def _margin(
    name: str, value: float, low: float | None, high: float | None, tolerances: list[float]
) -> list[str]:
    """A row for one limit. The margin is to its nearer end, and negative beyond that."""
    ends = zip([low, high], [1, -1], tolerances)
    margin, limit, tolerance = min(
        (k * (value - end), end, t) for end, k, t in ends if end is not None
    )
    share = f"{margin / abs(limit) + 0:.2%}" if limit else ""
    size = abs(limit) if low is None or high is None else min(abs(limit), high - low)
    is_active = low != high and margin <= max(_ACTIVE * size, tolerance)
    state = "broken" if margin < -tolerance else "active" if is_active else "met"
    state += ", within tolerance" * (-tolerance <= margin < 0)
    return [name, shown(value), _range(low, high), f"{margin + 0:.4g}", share, state]


def _margins(result: OptimizeResult, row: int) -> Iterator[list[str]]:
    limits: dict[str, Any] = {
        name: (number_of(result.outputs[name]), *ends)
        for name, ends in result.get("limits", {}).items()
        if ends != (None, None)
    }
    for kind, low in (("constraints", None), ("equalities", 0.0)):
        limits |= {n: (float(result.history[n][row]), low, 0.0) for n in result.names[kind]}
    for name, (value, low, high) in limits.items():
        yield _margin(name, value, low, high, result.tolerances[name])


def _best_design(result: OptimizeResult) -> Iterator[Section]:
    values, design = column(result, "y"), _by_name(result, result.x)
    row = _row_of(result, result.x, values, result.fun)
    is_fit = result.optimizer == "Calibration"
    title = "Best fit" if is_fit else "Best design"
    title = title if result.success else "No feasible run yet; the nearest"
    title += "" if row is None else f", run {row + 1}"
    aim = "misfit" if is_fit else "maximized" if result.maximize[0] else "minimized"
    if row is not None and not is_fit and (told := shown(float(values[row]))) != shown(result.fun):
        aim += f"; the model's estimate, where the run gave {told}"
    has_std = is_fit and result.success and "std" in result and has_models(result)
    stds = {n: f"std {std:.3g}" for n, std in zip(result.variables, result.std)} if has_std else {}
    rows = [[result.names["y"][0], shown(result.fun), aim]]
    rows += [[name, shown(value), stds.get(name, "")] for name, value in design.items()]
    if row is not None and (folders := _workdir_column(result, 0)) is not None and folders[row]:
        rows.append(["folder", folders[row], ""])
    yield Section(title, (), rows)
    if row is not None:
        header = ["output", "value", "limit", "margin", "of the limit", ""]
        yield Section("Its margins", header, list(_margins(result, row)))
        known = {*result.names["y"], *result.tolerances}
        others = {n: value for n, value in (result.get("outputs") or {}).items() if n not in known}
        others |= {name: result.history[name].tolist()[row] for name in result.names["extras"]}
        rows = [[name, shown(value)] for name, value in others.items() if shown(value)]
        yield Section("Its other outputs", (), rows)


def _nominal_design(result: OptimizeResult) -> Iterator[Section]:
    """Of a robust design. It is no run, and its figures are predictions."""
    aim = f"{'maximized' if result.maximize[0] else 'minimized'} under scatter"
    rows = [[result.names["y"][0], shown(result.fun), aim]]
    rows += [[name, shown(value), ""] for name, value in result.x.items()]
    yield Section(
        "Best nominal design" if result.success else "No safe design is confirmed yet; the nearest",
        (),
        rows,
    )
    labels = list(map(str, sides(result))) or result.names["constraints"]
    rows = [
        [label, f"{chance:.3g}", f"{low:.3g} to {high:.3g}"]
        for label, chance, (low, high) in zip(
            labels, result.probability, result.probability_interval
        )
    ]
    rows += [["any of them", f"{result.system_probability:.3g}", ""]] * (len(rows) > 1)
    yield Section(
        "Its chance of breaking each limit", ["limit", "probability", "95 % interval"], rows
    )
    rows = [[name, shown(float(value))] for name, value in (result.get("outputs") or {}).items()]
    yield Section("Its outputs, predicted with each input at its median", (), rows)


def _front(result: OptimizeResult) -> Section:
    limited = [name for name in result.get("limits", {}) if name not in result.names["y"]]
    rows, folders = [], _workdir_column(result, 0)
    for k, (x, fun) in enumerate(zip(result.x, result.fun.tolist())):
        outputs = [result.outputs[k].get(name) for name in limited]
        row = _row_of(result, x, column(result, "y0"), fun[0])
        run = [None if row is None else row + 1]
        run += [] if folders is None else [None if row is None else folders[row]]
        cells = [*fun, *map(_by_name(result, x).get, result.variables), *outputs, *run]
        rows.append(list(map(shown, cells)))
    labels = [
        name if (ends := result.limits[name]) == (None, None) else f"{name} ({_range(*ends)})"
        for name in limited
    ]
    labels += ["run"] + ["folder"] * (folders is not None)
    title = "Pareto set" if result.success else "No feasible run yet; the nearest"
    return Section(title, [*result.names["y"], *result.variables, *labels], rows)


def _failures(result: OptimizeResult) -> Section:
    """By cause, the commonest first."""
    rows_of, causes = defaultdict(list), column(result, "cause")
    failed = np.flatnonzero(column(result, "failed")).tolist()
    are_many = len(set(causes[failed])) > _FEW_CAUSES
    for row in failed:
        rows_of[re.sub(r"\d+", "", causes[row]) if are_many else causes[row]].append(row)
    folders, rows = _workdir_column(result, 0), []
    for found in sorted(rows_of.values(), key=len, reverse=True):
        cause = causes[found[-1]] + " (and the like)" * (len(set(causes[found])) > 1)
        runs = ", ".join(str(row + 1) for row in found[:_RUNS_LISTED])
        runs += ", ..." * (len(found) > _RUNS_LISTED)
        folder = [] if folders is None else [shown(folders[found[-1]])]
        rows.append([str(len(found)), cause, runs, *folder])
    header = ["count", "cause", "runs"] + ["last folder"] * (folders is not None)
    return Section("Failed runs", header, rows)


def sections(result: OptimizeResult) -> list[Section]:
    found: list[Section] = []
    if result.optimizer == "AdaptiveSampling":  # it seeks no best design
        error = shown(float(result.get("error", np.nan)))
        found.append(Section("The model", (), [["relative error", error]] * bool(error)))
    elif np.ndim(result.fun):
        found.append(_front(result))
    elif result.x is not None:
        found += _nominal_design(result) if "probability" in result else _best_design(result)
    pending = [_by_name(result, x) for x in result.pending]
    rows = [[shown(x.get(name)) for name in result.variables] for x in pending]
    found += [_failures(result), Section("Pending points", result.variables, rows)]
    return [section for section in found if section.rows]
