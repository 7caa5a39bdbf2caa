"""Batch after batch of candidates, evaluated as if scikit-learn had been handed them all at once.

Left to itself, it splits the data anew for each batch, warns about all earlier scores again, and
raises if every fit of one batch fails, without a record of that batch.
"""

import re
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.stats import rankdata
from sklearn.exceptions import FitFailedWarning

from sklearn_surrogates._utils.typing import Array, Plain

_ALL_FAILED = re.compile(r"\s*All the (\d+) fits failed")
_RULE = "-" * 80 + "\n"
_CAUSE = re.compile(rf"^{_RULE}(\d+) fits failed with the following error:\n", re.MULTILINE)


class _SameSplits:
    """A splitter that repeats the first splits of another."""

    def __init__(self, cv: Any) -> None:
        self.cv = cv
        self.splits: list[Any] | None = None

    def split(self, *data: Any, **params: Any) -> Iterator[Any]:
        if self.splits is None:
            self.splits = list(self.cv.split(*data, **params))
        return iter(self.splits)


def _parameter_column(candidates: list[Plain], name: str) -> np.ma.MaskedArray:
    """Numeric if all values are, and masked where a candidate has none."""
    values = {row: params[name] for row, params in enumerate(candidates) if name in params}
    is_numeric = all(isinstance(v, int | float | np.number | np.bool_) for v in values.values())
    dtype = np.array([*values.values()]).dtype if is_numeric else object
    column = np.ma.masked_all(len(candidates), dtype)
    for row, value in values.items():
        column[row] = value
    return column


def _ranks(means: Array) -> Array:
    """1 for the highest. NaN comes last."""
    ranks, known = np.full(len(means), (~np.isnan(means)).sum() + 1, np.int32), ~np.isnan(means)
    ranks[known] = rankdata(-means[known], "min")
    return ranks


class Trials:
    def __init__(
        self, evaluate_candidates: Callable[..., Plain], cv: Any, refit: Any, error_score: Any
    ) -> None:
        self._evaluate, self._refit, self._error_score = evaluate_candidates, refit, error_score
        # Of anything but a splitter, scikit-learn has made one whose splits stay the same.
        self._cv = _SameSplits(cv) if hasattr(cv, "split") else None
        self._results: Plain = {}
        # The rows that scikit-learn has no record of, each with its seconds for one fit.
        self._lost: dict[int, float] = {}
        self._causes: Counter[str] = Counter()
        self.candidates: list[Plain] = []
        self.n_splits = 0

    def scores(self, batch: list[Plain], callback_ctx: Any) -> Array:
        """The mean test score of each candidate, or NaN if it failed."""
        first, start = len(self.candidates), time.perf_counter()
        self.candidates += batch
        options = {} if callback_ctx is None else {"callback_ctx": callback_ctx}
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", r"One or more of the \w+ scores are non-finite")
                self._results = self._evaluate(batch, cv=self._cv, **options)
        except ValueError as error:
            if self._error_score == "raise" or not (failed := _ALL_FAILED.match(str(error))):
                raise
            n_fits, (_, *causes) = int(failed[1]), _CAUSE.split(str(error))
            for count, cause in zip(causes[::2], causes[1::2]):
                self._causes[cause.rstrip()] += int(count)
            seconds, self.n_splits = (time.perf_counter() - start) / n_fits, n_fits // len(batch)
            self._lost |= dict.fromkeys(range(first, len(self.candidates)), seconds)
            return np.full(len(batch), np.nan)
        self.n_splits = len({key.split("_")[0] for key in self._results if key[:5] == "split"})
        scores = self._results[f"mean_test_{self._metric()}"][-len(batch) :]
        # A number as error_score says nothing about the candidates nearby.
        is_unscored = self._results["mean_score_time"][-len(batch) :] == 0
        if self._error_score != "raise":
            scores = np.where(is_unscored & np.isclose(scores, self._error_score), np.nan, scores)
        return np.where(np.isfinite(scores), scores, np.nan)

    def _metric(self) -> str:
        names = [k.removeprefix("mean_test_") for k in self._results if k.startswith("mean_test_")]
        return self._refit if self._refit in names else names[0]

    def finish(self) -> None:
        """Complete the last results, which scikit-learn goes on with, and report the failures."""
        n_fits = len(self.candidates) * self.n_splits
        details = "You can try to debug the error by setting error_score='raise'.\n\n" + "\n".join(
            f"{_RULE}{count} fits failed with the following error:\n{cause}"
            for cause, count in self._causes.items()
        )
        if not self._results:
            raise ValueError(
                f"\nAll the {n_fits} fits failed.\nThe model is probably misconfigured. {details}"
            )
        if self._lost:
            self._insert_lost_rows()
            warnings.warn(
                f"\n{len(self._lost) * self.n_splits} fits failed out of a total of {n_fits}, in "
                f"batches where none succeeded. Their score is {self._error_score}. {details}",
                FitFailedWarning,
                stacklevel=2,
            )
        for key, means in self._results.items():
            if (kind := re.match("mean_(test|train)_", key)) and not np.isfinite(means).all():
                message = f"One or more of the {kind[1]} scores are non-finite: {means}"
                warnings.warn(message, UserWarning, stacklevel=2)

    def _insert_lost_rows(self) -> None:
        old, score = self._results, self._error_score
        new: Plain = {}
        # For np.insert: each row goes before this one of those that were recorded.
        places = np.array([*self._lost]) - np.arange(len(self._lost))
        spread = 0.0 if np.isfinite(score) else np.nan
        for key, column in old.items():
            if key == "params":
                for name in dict.fromkeys(name for params in self.candidates for name in params):
                    new[f"param_{name}"] = _parameter_column(self.candidates, name)
                new[key] = self.candidates
            elif key.startswith("rank_"):
                new[key] = _ranks(new["mean_" + key.removeprefix("rank_")])
            elif re.fullmatch("(mean|std)_(fit|score)_time", key):
                seconds = [*self._lost.values()] if key == "mean_fit_time" else 0.0
                new[key] = np.insert(column, places, seconds)
            elif not key.startswith("param_"):
                new[key] = np.insert(column, places, spread if key.startswith("std_") else score)
        # In place: fit keeps this very dict, and picks the best candidate from it.
        old.clear()
        old.update(new)
