"""The runs as the user sees them."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study.names import numbered
from sklearn_surrogates.optimize._study.table import Table
from sklearn_surrogates.optimize._study.told.extras import extra_columns
from sklearn_surrogates.optimize._study.told.named import outputs_of


class History(NamedTuple):
    columns: dict[str, Array]
    # The labels of y, and the columns of the constraints, the equalities, the extras and any
    # named outputs.
    names: dict[str, list[str]]


def _variable_columns(space: Space, values: Array) -> dict[str, Array]:
    columns = {}
    for j, (name, column, exists) in enumerate(zip(space.names, values.T, space.present(values).T)):
        if j in space.choices:
            choices = np.fromiter([*space.choices[j], None], dtype=object)
            columns[name] = choices[np.where(exists, column, -1).astype(int)]
        elif space.is_integer(j) and exists.all() and not (column % 1).any():
            columns[name] = column.astype(int)
        else:
            columns[name] = np.where(exists, column, np.nan)
    return columns


def _outcomes(table: Table, whole: Table) -> dict[str, Array]:
    discarded, costs = np.array([run.discarded for run in whole.runs], bool), table.problem.costs
    feasible, fidelity = np.zeros(len(whole), bool), whole.fidelity.copy()
    feasible[~discarded], fidelity[~discarded] = table.told_feasible, table.fidelity
    own = {"feasible": feasible, "failed": whole.told_failed.copy()}
    own["cause"] = np.array([run.cause for run in whole.runs], dtype=object)
    if costs is not None or any(run.fidelity is not None for run in whole.runs):
        own |= {"fidelity": fidelity} | ({} if costs is None else {"cost": costs[fidelity]})
    own["step"] = np.array([run.notes.get("step", "told") for run in whole.runs], dtype=object)
    return own | {"discarded": discarded}


def _noise_columns(whole: Table, outputs: list[str]) -> dict[str, Array]:
    if whole.problem.goal is not None:
        by_name = extra_columns([(run.named or {}).get("noise_variance") for run in whole.runs])
        return {f"noise_variance_{name}": column for name, column in by_name.items()}
    blank = np.full(len(outputs), np.nan)
    told = [blank if run.noise_variance is None else run.noise_variance for run in whole.runs]
    return {
        "noise_variance" if name == "y" else f"noise_variance_{name}": column
        for name, column in zip(outputs, np.reshape(told, (-1, len(outputs))).T)
        if not np.isnan(column).all()
    }


def history_of(table: Table, whole: Table, strategy_columns: dict[str, Array]) -> History:
    """One row for each run of `whole`, which is `table` with the discarded runs.

    Of equal names, that of a variable is kept first, then our own, and the rest gain underscores.
    """
    problem, variables = table.problem, table.problem.space.names
    y, *limits = problem.split(whole.outputs * problem.output_signs)
    objectives = numbered("y", problem.n_objectives)
    own = dict(zip(objectives, np.where(whole.told_failed[:, None], np.nan, y).T))
    later = _outcomes(table, whole) | strategy_columns
    taken = {*variables, *(column_name(name, variables) for name in own | later)}
    columns = _variable_columns(problem.space, whole.values)
    columns |= {column_name(name, variables): column for name, column in own.items()}

    def add(named: Any) -> list[str]:
        before = len(columns)
        for name, column in named:
            columns[column_name(name, taken | columns.keys())] = column
        return list(columns)[before:]

    names = {"y": list(problem.names.of("y", problem.n_objectives))}
    if problem.goal is not None:
        outputs = extra_columns(list(map(outputs_of, whole.runs)))
        blank = {name: np.full(len(whole), np.nan) for name in problem.goal.names}
        outputs = blank | {
            name: blank[name] if name in blank and all(v is None for v in column) else column
            for name, column in outputs.items()
        }
        if problem.goal.objective == objectives == ["y"] and outputs["y"].dtype != object:
            del outputs["y"]
        names["outputs"] = add(outputs.items())
        # The outputs stand in their own units, in place of the columns that are made of them.
        limits = [values[:, :0] for values in limits]
    for kind, values in zip(["constraints", "equalities"], limits):
        names[kind] = add(zip(problem.names.of(kind, len(values.T)), values.T))
        if problem.names.keeps_numbers and getattr(problem.names, kind):
            add(zip(numbered(kind, len(values.T)), values.T.copy()))
    if problem.is_survey and problem.names.curve:
        names["curve"] = list(problem.names.curve)
    columns |= {column_name(name, variables): column for name, column in later.items()}
    add(_noise_columns(whole, objectives + names["constraints"] + names["equalities"]).items())
    names["extras"] = add(extra_columns([run.extras for run in whole.runs]).items())
    if executions := extra_columns([run.execution for run in whole.runs]):
        names["workdir"] = add(executions.items())
    return History(columns, names)


def column_name(name: str, taken: Collection[str]) -> str:
    """`name`, with underscores added while it is taken."""
    return column_name(name + "_", taken) if name in taken else name


def summary(table: Table) -> str:
    if len(table.front) and table.problem.n_objectives == 1:
        return f"best {table.runs[table.front[0]].outputs[0]:.6g}"
    return f"front of {len(table.front)}" if len(table.front) else "none feasible"
