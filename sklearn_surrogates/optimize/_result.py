"""The result of a study."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._forecast import expected_feasible
from sklearn_surrogates.optimize._history import Table, pareto_rows
from sklearn_surrogates.optimize._step import Step


@dataclass(frozen=True)
class Deferred:
    compute: Callable[[], Any]


class Result(OptimizeResult):
    """SciPy's result, with the entries that need a fit computed when they are first read."""

    def __getitem__(self, key: str) -> Any:
        if isinstance(value := super().__getitem__(key), Deferred):
            value = self[key] = value.compute()
        return value

    def __iter__(self) -> Iterator[str]:
        # Defining this makes dict(result) go through __getitem__.
        return iter(self.keys())

    def get(self, key: str, default: Any = None) -> Any:
        return self[key] if key in self.keys() else default

    def items(self) -> Any:
        return {key: self[key] for key in self}.items()

    def values(self) -> Any:
        return dict(self.items()).values()

    def __reduce__(self) -> Any:
        return Result, (dict(self.items()),)

    def __repr__(self) -> str:
        shown = ["message", "success", "fun", "x", "nfev"]
        lines = [f"{key:>8}: {self[key]}" for key in shown]
        return "\n".join(
            [*lines, f"    also: {', '.join(key for key in self if key not in shown)}"]
        )


def history_columns(table: Table, extra: dict[str, Array]) -> dict[str, Array]:
    """One column for each variable, each output and each note, with one row for each run."""
    problem, space = table.problem, table.problem.space
    columns: dict[str, Array] = {}
    for j, name in enumerate(space.names):
        values = table.values[:, j]
        if j in space.choices:
            columns[name] = np.fromiter(space.choices[j], dtype=object)[values.astype(int)]
        else:
            columns[name] = values.astype(
                int if space.whole[j] and not (values % 1).any() else float
            )

    y, g, h = problem.split(table.outputs * problem.output_signs)
    y = np.where(table.told_failed[:, None], np.nan, y)
    own = {"y": y[:, 0]} if y.shape[1] == 1 else {f"y{k}": v for k, v in enumerate(y.T)}
    own |= {f"constraint{k}": v for k, v in enumerate(g.T)}
    own |= {f"equality{k}": v for k, v in enumerate(h.T)}
    own |= {"feasible": table.told_feasible.copy(), "failed": table.told_failed.copy()}
    own["cause"] = np.array([run.cause for run in table.runs], dtype=object)
    if any(run.fidelity is not None for run in table.runs):
        own["fidelity"] = table.fidelity.copy()
    own["step"] = np.array([run.notes.get("step", "told") for run in table.runs], dtype=object)
    for name, column in (own | extra).items():
        columns[column_name(name, space.names)] = column
    return columns


def column_name(name: str, variables: list[str]) -> str:
    """Our name for a column, with underscores added while a variable has that name."""
    return column_name(name + "_", variables) if name in variables else name


def noted(table: Table, key: str) -> Array:
    """A number that was noted for each run; NaN where it was not."""
    return np.array([run.notes.get(key) for run in table.runs], dtype=float)


def _judged_by_model(step: Step) -> tuple[Array, Array, bool]:
    """The best rows by the models' means, those means, and whether the rows are feasible."""
    table = step.table
    rows = step.rows[table.eligible[step.rows]]
    feasible = rows[expected_feasible(step.limits(), table.U[rows])]
    if not len(feasible):
        feasible = rows[table.feasible[rows]]
    rows = feasible if len(feasible) else table.ranking[:1]
    beliefs = map(step.belief, range(step.problem.n_objectives))
    means = np.column_stack([belief.output(belief.mean(table.U[rows])) for belief in beliefs])
    front = pareto_rows(means)
    return rows[front], means[front], bool(len(feasible))


def best_runs(step: Step) -> dict[str, Any]:
    """The result's `x`, `fun`, `success` and `message`."""
    table, problem = step.table, step.problem
    m, success = problem.n_objectives, bool(len(table.front))
    rows = table.front if success else table.ranking[:1][table.eligible[table.ranking[:1]]]
    values = table.outputs[rows, :m]
    if step.noisy and table.eligible.sum() > 1:
        rows, values, success = _judged_by_model(step)
    n_feasible, n_failed = table.told_feasible.sum(), table.told_failed.sum()
    message = f"{n_feasible} of {len(table)} runs are feasible, and {n_failed} failed."
    if n_penalties := table.failed.sum() - n_failed:
        message += f" {n_penalties} were so far above the rest that they were taken for failures."
    if not success:
        message = f"No feasible point was found. {message}"
    x, fun = problem.space.points(table.values[rows]), values * problem.signs
    if m == 1:
        x, fun = (x[0], float(fun[0, 0])) if len(rows) else (None, np.nan)
    return {"x": x, "fun": fun, "success": success, "message": message}
