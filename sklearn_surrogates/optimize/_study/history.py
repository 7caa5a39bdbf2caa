"""The runs as the user sees them."""

import numpy as np

from sklearn_surrogates._typing import Array
from sklearn_surrogates.optimize._study.table import Table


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
    if problem.costs is not None:
        own |= {"fidelity": table.fidelity.copy(), "cost": problem.costs[table.fidelity]}
    own["step"] = np.array([run.notes.get("step", "told") for run in table.runs], dtype=object)
    for name, column in (own | extra).items():
        columns[column_name(name, space.names)] = column
    return columns


def column_name(name: str, variables: list[str]) -> str:
    """Our name for a column, with underscores added while a variable has that name."""
    return column_name(name + "_", variables) if name in variables else name


def summary(table: Table) -> str:
    if len(table.front) and table.problem.n_objectives == 1:
        return f"best {table.runs[table.front[0]].outputs[0]:.6g}"
    return f"front of {len(table.front)}" if len(table.front) else "none feasible"
