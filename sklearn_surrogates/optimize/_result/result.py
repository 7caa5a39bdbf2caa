"""The result of a study: its best runs, its history, and how it stands in words."""

from collections import Counter
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._result.outputs import OutputModels
from sklearn_surrogates.optimize._study import (
    LUCK,
    Table,
    history_of,
    outputs_of,
    pareto_rows,
    unknown_names,
)
from sklearn_surrogates.optimize._surrogates import Models, expected_feasible

# A message lists at most this many constraints or bounds, and so many letters of a cause.
_MOST_NAMED, _LONGEST_CAUSE = 8, 120


@dataclass(frozen=True)
class Deferred:
    compute: Callable[[], Any]


class Result(OptimizeResult):
    """What :meth:`Optimizer.result` returns, and lists the entries of.

    It is SciPy's ``OptimizeResult``, with the entries that need a fit computed when they are first
    read. A pickle holds them all.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO
    >>> optimizer = EGO([(0, 1)])
    >>> optimizer.tell([[0.2], [0.7]], [3.0, 1.0])
    >>> optimizer.result().fun
    1.0
    """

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
        shown = ["message", "success", "fun", "x", "nfev"] + ["error"] * ("error" in self.keys())
        lines = [f"{key:>8}: {self[key]}" for key in shown]
        return "\n".join(
            [*lines, f"    also: {', '.join(key for key in self if key not in shown)}"]
        )


def _judged_by_model(models: Models) -> tuple[Array, Array, bool]:
    """The best rows by the models' means, those means, and whether the rows are feasible."""
    table, m = models.table, models.problem.n_objectives
    rows = models.rows[table.eligible[models.rows]]
    feasible = rows[expected_feasible(models.limits(), table.U[rows])]
    if not len(feasible):
        feasible = rows[table.feasible[rows]]
    rows = feasible if len(feasible) else table.ranking[:1]
    means, doubts = np.zeros((2, len(rows), m))
    for k, predictor in enumerate(map(models.predictor, range(m))):
        means[:, k], told = (
            predictor.output(predictor.mean(table.U[rows])),
            np.sqrt(table.noise[rows, k]),
        )
        if told.any():
            # A model that cannot take the known noise follows a lucky run, and is sure of it.
            t, std = predictor.moments(table.U[rows])
            doubts[:, k] = (
                std * predictor.output_slope(t) if models.modeller.takes_noise else LUCK * told
            )
    front = pareto_rows(means + doubts)
    return rows[front], means[front], bool(len(feasible))


def report(
    models: Models, columns_of: Callable[[Table], dict[str, Array]], entries: dict[str, object]
) -> Result:
    """The result of a study, with its strategy's own columns of history, and `entries`."""
    table, memory, costs = models.table, models.memory, models.problem.costs
    memories, whole = [memory, *memory.levels.values()], Table(table.problem, table.told)
    history = history_of(table, whole, columns_of(whole))
    result = Result(
        **_best_runs(models.of_true_runs()),
        nfev=len(whole),
        cost=table.problem.cost(whole.fidelity.tolist()),
        n_refits=sum(one.n_refits for one in memories),
        n_likelihood_evals=sum(one.n_likelihood_evals for one in memories),
        history=history.columns,
        variables=list(table.problem.space.names),
        bounds=table.problem.space.bounds,
        names=history.names,
        maximize=(table.problem.signs < 0).tolist(),
        surrogate=Deferred(partial(models.modeller.for_user, table, models.noisy)),
    )
    if table.problem.goal is not None:
        result.update(limits=dict(table.problem.goal.limits), surrogates=OutputModels(models))
    if costs is not None:
        cheap, true = table.told_failed[~table.top], table.top.any()
        message = result.message if true else "No run at the highest fidelity has been told yet."
        result["message"] = (
            f"{message} Besides, {len(cheap)} were cheap, of which {cheap.sum()} failed."
        )
    if n_discarded := len(whole) - len(table):
        result["message"] += f" Not counted: {n_discarded} discarded{_unjudged(whole)}."
    result.update(entries)
    return result


def _listing(parts: list[str]) -> str:
    more = [f"and {len(parts) - _MOST_NAMED} more"] * (len(parts) > _MOST_NAMED)
    return ", ".join(parts[:_MOST_NAMED] + more)


def _brief(cause: str) -> str:
    """On one line. It is cut anywhere, since a log may begin with a long rule or path."""
    text = " ".join(cause.split()).rstrip(".")
    return text[:_LONGEST_CAUSE] + " [...]" * (len(text) > _LONGEST_CAUSE)


def _unjudged(whole: Table) -> str:
    """Of the runs that lack a name of the goal, which a misspelling makes all of them."""
    lacks = [unknown_names(whole.problem, run, ()) for run in whole.told if run.discarded]
    names = [*dict.fromkeys(repr(name) for lack in lacks for name in lack)]
    return f", of which {sum(map(bool, lacks))} have no number as {_listing(names)}" * bool(names)


def _broken(table: Table, row: int) -> str:
    """The constraints that a run breaks, in words."""
    problem, outputs = table.problem, table.outputs[row]
    kinds = list(problem.counts.items())[1:]
    names = [name for kind, k in kinds for name in problem.names.of(kind, k)]
    misses = outputs[problem.n_objectives :] / ([side.slope for side in problem.sides] or 1)
    parts = [
        f"{names[k]} by {abs(misses[k]):.3g}" for k in np.flatnonzero(problem.excess(outputs) > 0)
    ]
    return f" The nearest run breaks {_listing(parts)}." if parts else ""


def _on_bounds(space: Space, values: Array) -> str:
    """A hint, for the variables that have room between their bounds and yet lie on one."""
    parts, exists = [], space.present(values[None])[0]
    for j in space.numbers:
        if exists[j] and space.n_values(j) > 2 and values[j] in (space.low[j], space.high[j]):
            side = "lower" if values[j] == space.low[j] else "upper"
            parts.append(f"the {side} bound of {space.names[j]}")
    hint = f" The best run lies on {_listing(parts)}: set_bounds can widen the search."
    return hint if parts else ""


def _best_runs(models: Models) -> dict[str, object]:
    table, problem = models.table, models.problem
    m, success = problem.n_objectives, bool(len(table.front))
    rows = table.front if success else table.ranking[:1][table.eligible[table.ranking[:1]]]
    values = table.outputs[rows, :m]
    if models.noisy and table.eligible.sum() > 1:
        rows, values, success = _judged_by_model(models)
    n_feasible, n_failed = table.told_feasible.sum(), table.told_failed.sum()
    message = f"{n_feasible} of {len(table)} runs are feasible, and {n_failed} failed."
    if n_penalties := table.failed.sum() - n_failed:
        message += f" {n_penalties} were so far above the rest that they were taken for failures."
    if n_failed and n_failed == len(table):
        message += f" The first failed because {_brief(table.runs[0].cause)}."
    elif n_failed:
        ((cause, n),) = Counter(run.cause for run in table.runs if run.cause).most_common(1)
        message += f" The commonest cause, in {n}: {_brief(cause)}."
    if not success:
        broken = _broken(table, rows[0]) if len(rows) else ""
        message = f"No feasible point was found.{broken} {message}"
    elif m == 1 and not problem.is_survey:
        message += _on_bounds(problem.space, table.values[rows[0]])
    x, fun = problem.space.points(table.values[rows]), values * problem.signs
    outputs: Any = [deepcopy(outputs_of(table.runs[row])) for row in rows]
    if m == 1:
        x, fun, outputs = (
            (x[0], float(fun[0, 0]), outputs[0]) if len(rows) else (None, np.nan, None)
        )
    found = {"x": x, "fun": fun, "success": success, "message": message}
    return found | ({} if problem.goal is None else {"outputs": outputs})
