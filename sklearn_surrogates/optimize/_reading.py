"""The result of a study from its journal alone."""

from __future__ import annotations

import os
from inspect import isabstract
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates.optimize._optimizer import Optimizer, rebuilt, table_of
from sklearn_surrogates.optimize._step import Proposal, Step
from sklearn_surrogates.optimize._study import Problem, Snapshot, at_line, column_name


class _Runs(Optimizer):
    """Stands in for a study whose journal does not say enough to build it."""

    _takes_costs = True

    def __init__(self, **options: Any) -> None:
        self._n_objectives = len(options["maximize"])
        super().__init__(**options)

    def _propose(self, step: Step) -> Proposal:
        raise NotImplementedError


def _kinds(base: type[Optimizer] = Optimizer) -> dict[str, type[Optimizer]]:
    """Our public optimizers by name."""
    found = {}
    for cls in base.__subclasses__():
        if cls.__module__ == __package__ and not isabstract(cls):
            found[cls.__name__] = cls
        found |= _kinds(cls)
    return found


def _tolerances(problem: Problem, names: dict[str, list[str]]) -> dict[str, list[float]]:
    of_columns = (-problem.excess(np.zeros(problem.n_outputs))).tolist()
    counted = names["constraints"] + names["equalities"]
    found = {name: [tolerance] * 2 for name, tolerance in zip(counted, of_columns)}
    for side, tolerance in zip(problem.sides, of_columns):
        ends = found.setdefault(side.name, [tolerance / abs(side.slope)] * 2)
        ends[side.side == "high"] = tolerance / abs(side.slope)
    return found


def read_journal(path: str | os.PathLike[str]) -> OptimizeResult:
    """The result of the study in a journal, from its path alone.

    It reads the file once, and never writes or locks it, so the study may be running. The runs
    are judged as the study that last wrote judged them.

    Parameters
    ----------
    path : str or path
        A journal of any version, and of any optimizer.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        As from :meth:`Optimizer.result`, with three more entries: ``pending``, the list of points
        that were asked and not yet told; ``optimizer``, the name of its class if known; and
        ``tolerances``, by how much each limited output or constraint may pass its low and its high
        end, in its own units.

    Raises
    ------
    FileNotFoundError, JournalError
        If there is no such file, or it is no journal, is damaged, or is of a newer version.

    Notes
    -----
    A journal holds no code. So the models are the default ones, whatever ``surrogate`` the study
    had, and what they predict heeds no known constraint. A category that is neither text nor a
    number comes back as its ``repr``. A :class:`RobustDesign` with known constraints has its runs,
    but no ``x``.

    Before version 3, a journal kept no tolerances, costs, ``noisy``, distributions or measurement.
    Its runs are then judged by their values and the default tolerances, and the entries that need
    the rest are NaN or absent. For those, open it with the optimizer's constructor.

    Examples
    --------
    >>> import os, tempfile
    >>> from sklearn_surrogates.optimize import EGO, read_journal
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = os.path.join(folder, "study.jsonl")
    ...     with EGO({"depth": (1, 3)}, objective="mass", journal=path) as optimizer:
    ...         optimizer.tell({"depth": 2}, {"mass": 3.1, "job": "a17"})
    ...     read_journal(path).outputs
    {'mass': 3.1, 'job': 'a17'}
    """
    journal = Snapshot(path)
    line, settings = journal.settings()
    with at_line(journal, line):
        arguments, name = journal.arguments(settings), settings.get("optimizer")
        kind = _kinds().get(str(name))
        optimizer = (kind and rebuilt(kind, settings, arguments)) or _Runs(**arguments)
    result = optimizer.result()
    if isinstance(optimizer, _Runs) and "noisy" in settings:
        # Its answer need not be one of its runs.
        message = (
            f"The answer of this {name} cannot be rebuilt from its journal alone, so only its runs "
            "are shown. Open the journal with its constructor."
        )
        result.update(x=None, fun=np.nan, outputs=None, success=False, message=message)
    if "costs" in arguments and "costs" not in settings:
        del result.history[column_name("cost", result.variables)]
        result["cost"] = np.nan
    tolerances = _tolerances(table_of(optimizer).problem, result.names)
    result.update(pending=optimizer.pending, optimizer=name, tolerances=tolerances)
    return result
