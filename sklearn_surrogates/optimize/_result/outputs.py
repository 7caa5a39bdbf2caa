"""The models of a study's named outputs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import Table, number_of, of_one_output, outputs_of
from sklearn_surrogates.optimize._surrogates import Models, model_rows


class OutputModels(Mapping[str, BaseEstimator]):
    """A model of each numeric output, fitted when it is first read. It pickles as a dict of all."""

    def __init__(self, models: Models) -> None:
        self._models = models
        self._fitted: dict[str, BaseEstimator] = {}

    @cached_property
    def _columns(self) -> dict[str, Array]:
        """Of the outputs that are numbers in some true run that succeeded."""
        table = self._models.table
        told = [{} if bad else outputs_of(run) for run, bad in zip(table.runs, table.failed)]
        columns = {}
        for name in dict.fromkeys(name for outputs in told for name in outputs):
            values = [number_of(outputs.get(name)) for outputs in told]
            column = np.array(values, dtype=float)
            if np.isfinite(column[table.top]).any():
                columns[name] = column
        return columns

    def __getitem__(self, name: str) -> BaseEstimator:
        if name not in self._columns:
            raise KeyError(f"No run has a number as {name!r}. There are models of {list(self)}.")
        if name not in self._fitted:
            with blas_threads():
                self._fitted[name] = self._fit(name, self._columns[name])
        return self._fitted[name]

    def _fit(self, name: str, y: Array) -> BaseEstimator:
        table = self._models.table
        # An output that only some runs have may be missing from the rows that a search would use.
        is_whole = np.isfinite(y[~table.failed]).all() and not table.problem.is_survey
        rows = model_rows(table, self._models.noisy) if is_whole else np.flatnonzero(np.isfinite(y))
        problem, runs = of_one_output(table.problem, [table.runs[row] for row in rows], name)
        alone = Table(problem, [replace(r, fidelity=f) for r, f in zip(runs, table.fidelity[rows])])
        return self._models.modeller.of(problem).of_all(alone, np.arange(len(rows)), y[rows])

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)

    def __repr__(self) -> str:
        return f"<models of {', '.join(self)}>"
