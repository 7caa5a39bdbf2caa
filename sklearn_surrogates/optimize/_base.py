"""The ask/tell interface that every optimizer shares."""

import os
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from copy import deepcopy
from functools import partial
from inspect import signature
from typing import Any, Self

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates import _checks as checks
from sklearn_surrogates._limits import check_size
from sklearn_surrogates._threads import blas_threads
from sklearn_surrogates._typing import Array, Seed
from sklearn_surrogates.optimize import _told as told
from sklearn_surrogates.optimize._design import design_point
from sklearn_surrogates.optimize._history import Asked, Problem, Run, Table
from sklearn_surrogates.optimize._ledger import Ledger
from sklearn_surrogates.optimize._modelling import Modeller
from sklearn_surrogates.optimize._records import plain
from sklearn_surrogates.optimize._refit import RefitPolicy
from sklearn_surrogates.optimize._region import Region
from sklearn_surrogates.optimize._result import Deferred, Result, best_runs, history_columns, noted
from sklearn_surrogates.optimize._runner import Runner
from sklearn_surrogates.optimize._space import Space
from sklearn_surrogates.optimize._step import Proposal, Step

# Raise this when a release changes what strategies keep in their state or in their notes.
_STATE_VERSION = 1
# Beyond these, one ask takes minutes.
_MOST_COLUMNS, _MOST_CONSTRAINTS, _MOST_INITIAL = 1000, 1000, 10_000
_MOST_ASKED, _MOST_CHOSEN = 10_000, 1000
_SMALLER_BATCH = "Ask for fewer at a time, or take a large design from sampling.latin_hypercube."


class Optimizer(ABC):
    """The interface of every optimizer: :meth:`ask`, :meth:`tell`, :meth:`result` and :meth:`run`.

    ``ask`` and ``tell`` are safe to call from several threads, and optimizers pickle.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        With pairs or ``Bounds``, points are arrays. With a dict of names to pairs, :class:`Real`,
        :class:`Integer` or :class:`Categorical`, points are dicts. Equal bounds fix a variable.
    surrogate : regressor, default=None
        Any regressor or Pipeline with ``predict(return_std=True)``; it is cloned for each output.
        It sees the variables in order and in their own units, the logarithm of one with
        ``log=True``, and categories one-hot unless it takes ``categorical_features``. By default
        :class:`~sklearn_surrogates.Kriging`, or co-Kriging once several fidelities are told.
    n_constraints, n_equalities : int, default=0
        How many inequalities g and equalities h the simulation returns.
    constraint_tol, equality_tol : float, default=1e-6 and 1e-4
        A run is feasible if every ``g <= constraint_tol`` and ``abs(h) <= equality_tol``.
    known_constraints : callable, SciPy constraint, or a list of them, default=None
        Cheap constraints that no asked point breaks. A callable takes a point and returns values
        that must be <= 0. ``LinearConstraint`` and ``NonlinearConstraint`` act on the array of
        all variables in order, with a category as its index.
    refit : str or RefitPolicy, default="auto"
        When the hyperparameters of a Kriging surrogate are searched again: ``"always"``,
        ``"once"``, ``"tr-mums"``, ``"l-mums"``, or ``"auto"``, which takes a few steps as runs
        arrive and searches afresh as they grow. Other surrogates are fitted anew for every ask.
    maximize : bool, default=False
        Whether to maximize y.
    noisy : bool, default=False
        Whether the same point may give different values. Points may then be asked again, and the
        best one is judged by the model rather than by its luckiest value.
    n_initial : int, default=None
        The size of the initial design, a maximin Latin hypercube. Runs told earlier count
        towards it. Each optimizer has its own default.
    journal : str or path, default=None
        A file that every ask and tell is appended to. If it exists, the study resumes from it.
    random_state : int, Generator, RandomState or None, default=None
        Seed of the study. A journal keeps the seed that it began with.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO
    >>> optimizer = EGO([(-2, 2)], random_state=0)
    >>> for _ in range(12):
    ...     x = optimizer.ask()
    ...     optimizer.tell(x, (x[0] - 1) ** 2)
    >>> optimizer.result().x.round(2)
    array([1.])
    """

    _n_objectives = 1

    def __init__(
        self,
        bounds: Any,
        *,
        surrogate: Any = None,
        n_constraints: int = 0,
        n_equalities: int = 0,
        constraint_tol: float = 1e-6,
        equality_tol: float = 1e-4,
        known_constraints: Any = None,
        refit: str | RefitPolicy = "auto",
        maximize: bool | Sequence[bool] = False,
        noisy: bool = False,
        n_initial: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        random_state: Seed = None,
    ) -> None:
        checks.check_count("n_constraints", n_constraints)
        checks.check_count("n_equalities", n_equalities)
        checks.check_number("constraint_tol", constraint_tol)
        checks.check_number("equality_tol", equality_tol, positive=True)
        checks.check_count("n_initial", n_initial, also=[None])
        check_size("initial points", n_initial or 0, _MOST_INITIAL, "Lower n_initial.")
        remedy = "Return the largest of each group of constraints instead."
        check_size("constraints", n_constraints + n_equalities, _MOST_CONSTRAINTS, remedy)
        flags = np.asarray(maximize)
        if flags.dtype.kind not in "bi" or flags.shape not in ((), (self._n_objectives,)):
            raise ValueError(
                f"maximize must be a bool, or one for each objective; got {maximize!r}."
            )
        space, signs = (
            Space(bounds),
            np.where(np.broadcast_to(flags, self._n_objectives), -1.0, 1.0),
        )
        remedy = "Fix those that matter least, or describe the design by fewer."
        check_size("variables and choices", space.n_columns, _MOST_COLUMNS, remedy)
        self._problem = problem = Problem(
            space, signs, n_constraints, n_equalities, constraint_tol, equality_tol
        )
        self._noisy, self._region = bool(noisy), Region(space, known_constraints)
        self._check_problem()
        # Built once to refuse a bad surrogate before any file is made, and again with the seed.
        Modeller(problem, surrogate, refit, seed=0)
        default = self._default_n_initial(len(space.free))
        self._n_initial = default if n_initial is None else n_initial
        # This many errors in a row from the start are a bug in the function, not bad luck.
        self._n_trials_of_fun = max(default, 10) if n_initial is None else max(n_initial, 2)
        seed = int(checks.generator(random_state).integers(2**53))
        owner = f"{type(self).__name__}/{_STATE_VERSION}"
        self._ledger = Ledger(problem, self._region, owner, seed, journal)
        self._modeller = Modeller(problem, surrogate, refit, self._ledger.seed)
        self._step: Step | None = None
        self._lock = threading.RLock()

    def __init_subclass__(cls) -> None:
        # Show the shared keywords in place of **options, to help() and to editors.
        own = signature(cls.__init__).parameters.values()
        shared = signature(cls.__mro__[1].__init__).parameters.values()  # type: ignore[misc]
        if any(parameter.kind is parameter.VAR_KEYWORD for parameter in own):
            merged = {p.name: p for p in own if p.kind is not p.VAR_KEYWORD}
            merged |= {p.name: p for p in shared if p.name not in merged}
            listed = signature(cls.__init__).replace(parameters=list(merged.values()))
            cls.__init__.__signature__ = listed  # type: ignore[attr-defined]

    def _check_problem(self) -> None:
        """Refuse what the method cannot take."""

    def _default_n_initial(self, d: int) -> int:
        return max(2 * d + 2, 6)

    @abstractmethod
    def _propose(self, step: Step) -> Proposal:
        """The next point. It may change `step.state`, and must keep nothing on `self`."""

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        """A point of the initial design, or None once the strategy can take over."""
        table = step.table
        if table.top.sum() + len(step.pending) >= self._n_initial and table.good.sum() >= 2:
            return None
        size = max(self._n_initial, 0 if len(table) else n_wanted, 1)
        return Proposal(design_point(step, size, self._ledger.seed), {"step": "initial"})

    def _trust_ratios(self, table: Table) -> Array:
        """The actual over the predicted change of each run; NaN if it came with no prediction."""
        before, predicted = noted(table, "incumbent"), noted(table, "predicted")
        with np.errstate(over="ignore"):
            ratios = (before - table.outputs[:, 0]) / np.where(
                before == predicted, 1e-300, before - predicted
            )
        return np.where(table.failed, np.nan, ratios)

    def _stopping_rule(self) -> str:
        """The rule that is met, in words; empty if none is."""
        return self._stalled("auto")

    def _stalled(self, patience: str | int | None) -> str:
        table = self._table()
        if patience is None or not table.feasible.any():
            return ""
        runs = max(20, 5 * len(self._problem.space.free)) if isinstance(patience, str) else patience
        stalled = table.runs_since_improvement() >= runs
        return f"no improvement in {runs} runs" if stalled else ""

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        return {}

    def _extra_results(self, step: Step) -> dict[str, Any]:
        return {}

    def _table(self) -> Table:
        with self._lock:
            return self._ledger.table()

    def _n_told(self) -> int:
        return len(self._ledger.runs)

    def _is_pending(self, x: Any) -> bool:
        values = self._problem.space.parse(x)[0]
        return bool((self._ledger.pending_values() == values).all(axis=1).any())

    def _progress(self) -> str:
        table = self._table()
        if len(table.front) == 0:
            return "none feasible"
        if self._n_objectives > 1:
            return f"front of {len(table.front)}"
        return f"best {table.runs[table.front[0]].outputs[0]:.6g}"

    def _new_step(self) -> Step:
        step = Step(self._ledger.table(), self._region, self._modeller, self._noisy)
        step.state, step.trust_ratios = deepcopy(self._ledger.state), self._trust_ratios(step.table)
        step.rng = np.random.default_rng([self._ledger.seed, len(step.table)])
        return step

    def ask(self, n: int | None = None) -> Any:
        """The next point to evaluate, or the next n.

        Points are inside the bounds, meet the known constraints, and differ from the pending ones
        and, unless ``noisy``, from the told ones.

        Parameters
        ----------
        n : int, default=None
            The size of a batch.

        Returns
        -------
        x : ndarray of shape (d,) or (n, d), or a dict or a list of n dicts
            Dicts if ``bounds`` is one.

        Raises
        ------
        SpaceExhausted
            If a finite space has fewer points left than were asked for. None is then asked.
        """
        checks.check_count("n", n, least=1, also=[None])
        check_size("points in one ask", n or 1, _MOST_ASKED, _SMALLER_BATCH)
        space, ledger = self._problem.space, self._ledger
        with self._lock, blas_threads():
            ledger.begin_writing()
            # Taken out while in use, so that an error cannot leave half a change behind.
            step, self._step = self._step, None
            if step is None or step.table is not ledger.table():
                step = self._new_step()
            step.state = deepcopy(ledger.state)
            step.pending = space.to_unit(ledger.pending_values())
            step.pending_notes = [point.notes for point in ledger.pending.values()]
            n_known = step.table.top.sum() + len(step.pending)
            if step.table.good.sum() >= 2:
                n_chosen = (n or 1) - max(self._n_initial - n_known, 0)
                check_size("points to choose by a model", n_chosen, _MOST_CHOSEN, _SMALLER_BATCH)
            points = []
            for number in range(ledger.n_asked, ledger.n_asked + (n or 1)):
                step.rng = np.random.default_rng([ledger.seed, len(step.table), number])
                values, notes = self._next(step, n or 1)
                points.append(Asked(number, values, plain(notes)))
                step.pending = np.vstack([step.pending, space.to_unit(values[None])])
                step.pending_notes.append(notes)
            ledger.ask(points, plain(step.state))
            self._step = step
        asked = space.points(np.array([point.values for point in points]))
        return asked[0] if n is None else asked

    def _next(self, step: Step, n_wanted: int) -> tuple[Array, dict[str, Any]]:
        """The values of a proposal, or of a stand-in if it is not new or not allowed."""
        space = self._problem.space
        if space.n_columns:
            u, notes = self._initial(step, n_wanted) or self._propose(step)
            values = space.from_unit(np.nan_to_num(u)[None])
            if self._region.violation(values)[0] == 0 and step.is_new(space.to_unit(values)[0]):
                return values[0], notes
        return space.from_unit(step.fill_space()[None])[0], {"step": "space-filling"}

    def tell(
        self,
        x: Any,
        y: Any,
        *,
        constraints: Any = None,
        equalities: Any = None,
        gradients: Any = None,
        fidelity: Any = None,
        cause: str | None = None,
    ) -> None:
        """Record the outcome of one point or of several, in any order, asked or not.

        It checks, stores and returns; models are fitted in :meth:`ask`. On an error, nothing is
        stored. A point outside the bounds or the known constraints draws a warning, informs the
        model, and is never the best.

        Parameters
        ----------
        x : array-like of shape (d,) or (n, d), dict, list of dicts, or DataFrame
            The points. Dicts and DataFrames are read by name, and may have more columns.
        y : float or array-like of shape (n,)
            The objective, with a last axis for several. NaN, infinity or None is a failed run.
        constraints, equalities : array-like of shape (k,) or (n, k), default=None
            The simulated constraints. A failed run needs none.
        gradients : array-like of shape (d,) or (n, d), default=None
            Of the objective; or (k, d) for each point, of the objective, the constraints and the
            equalities in that order. NaN where not known.
        fidelity : int or array-like of shape (n,), default=None
            Only the highest fidelity can be the best. None is the highest told, and at least 1.
        cause : str, default=None
            Why the run failed, for the history. It is kept only with a failed run.
        """
        problem = self._problem
        values, single = problem.space.parse(x)
        n = len(values)
        outputs = told.parse_outputs(problem, n, y, constraints, equalities)
        slopes = told.parse_gradients(problem, n, single, gradients)
        runs = []
        for i, level in enumerate(told.parse_fidelity(n, fidelity)):
            failure = told.failure_cause(problem, outputs[i])
            failure = str(cause) if failure and cause else failure
            gradient = None if slopes is None else slopes[i]
            runs.append(Run(values[i], outputs[i], gradient, level, failure))
        with self._lock:
            self._ledger.begin_writing()
            runs = self._ledger.placed(runs)
            if outside := sum(not run.admissible for run in runs):
                warnings.warn(
                    f"{outside} told point(s) lie outside the bounds or the known constraints. "
                    "They inform the model, and are never the best.",
                    UserWarning,
                    stacklevel=2,
                )
            self._ledger.tell(runs)

    def result(self) -> OptimizeResult:
        """The state of the study. It changes nothing, and may be read at any time.

        Returns
        -------
        result : scipy.optimize.OptimizeResult
            ``x``, ``fun``
                The best feasible run, or the Pareto set for several objectives. If none is
                feasible, the least infeasible one; if none succeeded, None and NaN. With
                ``noisy``, the run that the model rates best, and that rating.
            ``success``, ``message``
                Whether a run is feasible, and the same in words.
            ``nfev``, ``n_refits``, ``n_likelihood_evals``
                Runs told, searches of the surrogates' hyperparameters, and their cost.
            ``history``
                A dict of columns for ``pandas.DataFrame``: the variables, ``y``, ``constraint0``
                and so on, ``feasible``, ``failed``, ``cause``, and the ``step`` that chose each
                point. If a variable has one of these names, ours gains an underscore.
            ``variables``, ``maximize``
                The names of the variables, and the direction of each objective.
            ``surrogate``
                A model of y, fitted when it is first read, that takes points as ``ask`` gives them.
        """
        with self._lock:
            self._ledger.follow()
            step = self._new_step()
        table, state = step.table, step.state
        counts = {name: state.get(name, 0) for name in ("n_refits", "n_likelihood_evals")}
        with blas_threads():
            best = best_runs(step)
        return Result(
            **best,
            nfev=len(table),
            **counts,
            history=history_columns(table, self._extra_columns(table)),
            variables=list(self._problem.space.names),
            maximize=(self._problem.signs < 0).tolist(),
            surrogate=Deferred(partial(self._modeller.for_user, table, self._noisy)),
            **self._extra_results(step),
        )

    @property
    def converged(self) -> bool:
        """Whether a stopping rule is met. It is advice: ``ask`` goes on regardless."""
        with self._lock:
            self._ledger.follow()
            return bool(self._stopping_rule())

    @property
    def pending(self) -> list[Any]:
        """The points that were asked and not yet told, oldest first."""
        with self._lock:
            self._ledger.follow()
            return list(self._problem.space.points(self._ledger.pending_values()))

    def run(
        self,
        fun: Callable[[Any], Any],
        max_evals: int,
        *,
        n_jobs: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        stop_early: bool = False,
        callback: Callable[[OptimizeResult], Any] | None = None,
        progress: bool = False,
    ) -> OptimizeResult:
        """Ask, evaluate and tell until ``max_evals`` runs are told. Pending points go first.

        An exception in ``fun``, a worker that dies and a timeout are failed runs. If every initial
        run raises, that error is raised. Ctrl-C keeps every run that has finished.

        Parameters
        ----------
        fun : callable
            Takes a point; returns y, or a dict of :meth:`tell`'s arguments such as
            ``{"y": 1.2, "constraints": [-0.3]}``.
        max_evals : int
            The budget, which counts the runs already told.
        n_jobs : int, default=None
            Evaluations to keep going, in loky processes or on ``executor``; -1 is one for each
            core. By default 1, or with an executor its size if it shows one, else the cores here.
        executor : concurrent.futures.Executor, default=None
            Where to evaluate, such as Dask's ``client.get_executor()``. It is not shut down.
        timeout : float, default=None
            Seconds after which an evaluation has failed. Our own processes are then killed; an
            executor is asked to cancel it.
        stop_early : bool, default=False
            Whether to stop once :attr:`converged`.
        callback : callable, default=None
            Called with :meth:`result` after each run. It stops the loop by returning True or
            raising StopIteration.
        progress : bool, default=False
            Whether to show a progress bar.

        Returns
        -------
        result : scipy.optimize.OptimizeResult
            As from :meth:`result`.
        """
        runner = Runner(self, fun, max_evals, n_jobs, executor, timeout, stop_early, callback)
        try:
            with self._lock:
                self._ledger.begin_writing()
            reason = runner.run(progress)
        finally:
            self.close()
        result = self.result()
        result["message"] = f"{reason} {result.message}"
        return result

    def close(self) -> None:
        """Let go of the journal, so that another optimizer may write to it.

        The first ``ask`` or ``tell`` locks the journal. The end of :meth:`run`, of a ``with``
        block, or of the optimizer itself frees it too. A later call takes it again.
        """
        with self._lock:
            self._ledger.end_writing()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: Any) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_lock": None, "_step": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    def __repr__(self) -> str:
        counts = f"{self._n_told()} told, {len(self._ledger.pending)} pending"
        return f"<{type(self).__name__} of {', '.join(self._problem.space.names)}: {counts}>"
