"""The ask/tell interface that every optimizer shares."""

from __future__ import annotations

import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from functools import lru_cache, partial
from inspect import Parameter, signature
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult
from sklearn.base import BaseEstimator

from sklearn_surrogates._space import Constraint, Region, Restriction, Space, restricted
from sklearn_surrogates._utils.checks import check_count, check_number, generator
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike, Plain, PointsLike, Seed
from sklearn_surrogates.optimize._execution import Calls, Campaign, Runner
from sklearn_surrogates.optimize._result import report
from sklearn_surrogates.optimize._step import Design, Domain, Proposal, Step
from sklearn_surrogates.optimize._study import (
    TELL_ARGUMENTS,
    Asked,
    Budget,
    Ledger,
    Measurement,
    Problem,
    Table,
    checked_costs,
    checked_goal,
    checked_rows,
    doubts_about,
    doubts_about_names,
    history_of,
    objective_signs,
    parse_named,
    parse_runs,
)
from sklearn_surrogates.optimize._surrogates import Memory, Modeller, Models, RefitPolicy

# Raise this when a release changes what strategies mean by their memory or their notes.
_STATE_VERSION = 1
# Beyond these, one ask takes minutes.
_MOST_ASKED, _MOST_CHOSEN = 10_000, 1000
# This many errors in a row from the start are a bug in the function, unless the design is larger.
_TRIALS_OF_FUN = 10
_SMALLER_BATCH = "Ask for fewer at a time, or take a large design from sampling.latin_hypercube."


class Optimizer(Versioned, ABC):
    """The interface of every optimizer: :meth:`ask`, :meth:`tell`, :meth:`result` and :meth:`run`.

    ``ask`` and ``tell`` are safe to call from several threads, and optimizers pickle.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        With pairs or ``Bounds``, points are arrays. With a dict of names to pairs, :class:`Real`,
        :class:`Integer`, :class:`Ordinal` or :class:`Categorical`, points are dicts. Equal bounds
        fix a variable.
    objective : str or list of str, default=None
        The output to minimize, or several for :class:`MultiObjectiveEGO`. The simulation then
        returns one flat dict of outputs by name, and all of them are kept. Without it, the
        simulation returns y and its constraints.
    limits : dict of (low, high), default=None
        The range that each of these outputs must lie in, in its own units. None is an open side,
        and equal ends are an equality. A journal may be opened with other limits, or another
        objective: its runs are then judged anew.
    surrogate : regressor, default=None
        Any regressor or Pipeline with ``predict(return_std=True)``; it is cloned for each output,
        and again for the runs near a local step. It sees the variables in order and in their own
        units, the logarithm of one with ``log=True``, and categories one-hot unless it takes
        ``categorical_features``. By default :class:`~sklearn_surrogates.Kriging`, or co-Kriging
        once several fidelities are told.
    n_constraints, n_equalities : int, default=0
        Without ``objective``: how many inequalities g and equalities h the simulation returns.
    constraint_tol, equality_tol : float, default=1e-6 and 1e-4
        A run is feasible if every ``g <= constraint_tol`` and ``abs(h) <= equality_tol``. With
        ``limits`` they are shares of each limit's size, or of the runs' typical distance from a
        limit that is zero or dwarfs that distance.
    known_constraints : callable, SciPy constraint, or a list of them, default=None
        Cheap constraints that no asked point breaks. A callable takes a point and returns values
        that must be <= 0. ``LinearConstraint`` and ``NonlinearConstraint`` act on the array of
        all variables in order, with a category as its index.
    refit : str or RefitPolicy, default="auto"
        When the hyperparameters of a Kriging surrogate are searched again: ``"always"``,
        ``"once"``, ``"tr-mums"``, ``"l-mums"``, or ``"auto"``, which takes a few steps as runs
        arrive and searches afresh as they grow. Other surrogates are fitted anew for every ask.
    costs : sequence of float, default=None
        The cost of a run at each fidelity, rising to that of the true simulation. :class:`EGO` and
        :class:`KrigingGradient` then choose the fidelity too; the other optimizers refuse it.
    maximize : bool, default=False
        Whether to maximize y.
    noisy : bool, default=False
        Whether the same point may give different values. Points may then be asked again, and the
        best one is judged by the model rather than by its luckiest value.
    n_initial : int, default=None
        The size of the initial design, a maximin Latin hypercube. Runs told earlier count
        towards it. Each optimizer has its own default; :class:`EGO` and :class:`KrigingGradient`
        skip theirs once five runs that they did not ask for are told.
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
    _takes_costs = _is_survey = False
    # Whether an ask may fix variables or give candidates.
    _takes_restrictions = True
    _measurement: Measurement | None = None
    _memory: type[Memory] = Memory
    # What the last ask computed, for the next to use until a run is told.
    _kept: Models | None = None
    _design: Design | None = None

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        objective: str | Sequence[str] | None = None,
        limits: Mapping[str, tuple[float | None, float | None]] | None = None,
        surrogate: BaseEstimator | None = None,
        n_constraints: int = 0,
        n_equalities: int = 0,
        constraint_tol: float = 1e-6,
        equality_tol: float = 1e-4,
        known_constraints: Constraint | Sequence[Constraint] | None = None,
        refit: str | RefitPolicy = "auto",
        costs: ArrayLike | None = None,
        maximize: bool | Sequence[bool] = False,
        noisy: bool = False,
        n_initial: int | None = None,
        journal: str | os.PathLike[str] | None = None,
        random_state: Seed = None,
    ) -> None:
        check_count("n_initial", n_initial, also=[None])
        check_size("initial points", n_initial or 0, _MOST_ASKED, "Lower n_initial.")
        if costs is not None and not self._takes_costs:
            raise ValueError(
                f"{type(self).__name__} cannot choose a fidelity, so it takes no costs. Use "
                "KrigingGradient or EGO, or tell cheap runs of your own choice with fidelity=."
            )
        check_number("constraint_tol", constraint_tol)
        check_number("equality_tol", equality_tol, positive=True)
        goal = checked_goal(objective, limits, self._measurement is not None)
        space, signs = Space(bounds), objective_signs(maximize, self._n_objectives)
        problem = Problem(
            space,
            signs,
            n_constraints,
            n_equalities,
            constraint_tol,
            equality_tol,
            self._measurement,
            checked_costs(costs),
            self._is_survey,
        ).with_goal(goal)
        owner = f"{type(self).__name__}/{_STATE_VERSION}"
        if self._measurement is not None:
            # What was learnt about one measurement does not hold for another.
            owner += f"/{self._measurement.fingerprint()}"
        if goal is not None:  # and what was learnt of one goal's columns, not for another's
            owner += f"/{goal.fingerprint(signs)}"
        self._noisy = bool(noisy)
        self._ledger = Ledger(problem, Region(space, known_constraints), owner)
        self._check_problem()
        self._modeller = Modeller(problem, surrogate, refit)
        default = self._default_n_initial(len(space.free))
        self._n_initial = default if n_initial is None else n_initial
        self._n_trials_of_fun = max(self._n_initial, _TRIALS_OF_FUN if n_initial is None else 2)
        # Last, so that no bad argument leaves a file behind.
        seed = int(generator(random_state).integers(2**53))
        self._ledger.open(journal, seed, {} if journal is None else self._settings())
        self._modeller.seed(self._ledger.seed)

    def __init_subclass__(cls) -> None:
        # Show the shared keywords in place of **options, to help() and to editors.
        own = signature(cls.__init__).parameters.values()
        shared = signature(cls.__mro__[1].__init__).parameters.values()  # type: ignore[misc]
        kinds = {parameter.kind for parameter in own}
        if Parameter.VAR_KEYWORD in kinds and Parameter.VAR_POSITIONAL not in kinds:
            merged = {p.name: p for p in own if p.kind is not p.VAR_KEYWORD}
            merged |= {p.name: p for p in shared if p.name not in merged}
            listed = signature(cls.__init__).replace(parameters=list(merged.values()))
            cls.__init__.__signature__ = listed  # type: ignore[attr-defined]

    @property
    def _problem(self) -> Problem:
        return self._ledger.problem

    def _check_problem(self) -> None:
        """Refuse what the method cannot take."""

    def _settings(self) -> Plain:
        """What the journal keeps of the arguments, for `_from_settings`."""
        ours = (c for c in type(self).__mro__ if c.__module__ == __package__)
        return {"optimizer": next(ours).__name__, "noisy": self._noisy}

    @classmethod
    def _from_settings(cls, settings: Plain, **arguments: Any) -> Self | None:
        """The study that kept `settings`, as far as its result goes; None if they are too few.

        `arguments` are the bounds of its space, its journal, and the rest that all optimizers take.
        """
        parameters = signature(cls).parameters.values()
        needed = {p.name for p in parameters if p.default is p.empty and p.kind != p.VAR_KEYWORD}
        return cls(**arguments) if needed <= arguments.keys() else None

    def _default_n_initial(self, d: int) -> int:
        return max(2 * d + 2, 6)

    @abstractmethod
    def _propose(self, step: Step) -> Proposal:
        """The next point. It may change `step.memory`, and must keep nothing on `self`."""

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        """A point of the initial design, or None once the strategy can take over."""
        table, domain, design = step.table, step.domain, self._design
        if table.top.sum() + len(domain.pending) >= self._n_initial and table.good.sum() >= 2:
            return None
        size = max(self._n_initial, 0 if len(table) else n_wanted, 1)
        if design is None or design.size != size:
            design = self._design = Design(domain, size, self._ledger.design_seed)
        return Proposal(design.next_point(domain), "initial")

    def _trust_ratios(self, table: Table) -> Array:
        """The actual over the predicted change of each run; NaN if it came with no prediction."""
        before, predicted = table.noted("incumbent"), table.noted("predicted")
        promised = np.where(before == predicted, 1e-300, before - predicted)
        with np.errstate(over="ignore"):
            return np.where(table.failed, np.nan, (before - table.outputs[:, 0]) / promised)

    def _stopping_rule(self, table: Table, memory: Any) -> str:
        """The rule that is met, in words; empty if none is."""
        return table.stalled("auto")

    def _extra_columns(self, table: Table) -> dict[str, Array]:
        return {}

    def _extra_results(self, step: Step) -> dict[str, object]:
        return {}

    def _models(self, table: Table) -> Models:
        memory = self._memory.read(self._ledger.state)
        modeller, noisy = self._modeller.of(table.problem), self._noisy or table.is_noisy
        return Models(table, modeller, noisy, memory, self._trust_ratios(table))

    def _new_step(
        self, models: Models, budget: Budget | None = None, within: Restriction | None = None
    ) -> Step:
        table, ledger = models.table, self._ledger
        region, catalogue = within or Restriction(ledger.region)
        space, rng = region.space, np.random.default_rng([ledger.seed, len(table)])
        pending = space.to_unit(ledger.pending_values())
        domain = Domain(table, region, pending, models.noisy, rng, catalogue)
        return Step(
            table,
            space,
            models,
            domain,
            models.memory,
            rng,
            [*ledger.pending.values()],
            budget or Budget(),
        )

    def ask(
        self,
        n: int | None = None,
        *,
        return_fidelity: bool = False,
        fixed: Mapping[Any, Any] | None = None,
        candidates: PointsLike | None = None,
        return_index: bool = False,
    ) -> Any:
        """The next point to evaluate, or the next n.

        Points are inside the bounds, meet the known constraints, and differ from the pending ones
        and, unless ``noisy``, from the told ones.

        Parameters
        ----------
        n : int, default=None
            The size of a batch.
        return_fidelity : bool, default=False
            Whether to let an optimizer with ``costs`` choose the fidelity. If not, the point is
            meant for the highest.
        fixed : dict, default=None
            Values that some variables must have in this ask, by name or by index. The others are
            chosen to be best for those values.
        candidates : array-like of shape (k, d), list of dicts, or DataFrame, default=None
            The only points to choose from, read as in :meth:`tell`. Rows that are told or pending,
            or that the bounds or the known constraints rule out, are passed over. The table need
            not have the columns of ``fixed``; if it does, only the rows that agree count.
            :func:`bounds_of` gives bounds that hold every row.
        return_index : bool, default=False
            Whether to say which row of ``candidates`` each point is.

        Returns
        -------
        x : ndarray of shape (d,) or (n, d), or a dict or a list of n dicts
            Dicts if ``bounds`` is one.
        fidelity : int or ndarray of shape (n,)
            With ``return_fidelity``: an index of ``costs``, to pass on to :meth:`tell`.
        index : label, or list of n labels
            With ``return_index``: the row's label in a pandas table, for ``loc``, and its position
            in any other. Rows with equal inputs are one candidate, which has the first one's label.

        Raises
        ------
        SpaceExhausted
            If a finite space, or ``candidates``, has fewer points left than were asked for. None
            is then asked.
        """
        check_count("n", n, least=1, also=[None])
        check_size("points in one ask", n or 1, _MOST_ASKED, _SMALLER_BATCH)
        if return_fidelity:
            self._check_has_costs("return_fidelity")
        if return_index and candidates is None:
            raise ValueError("return_index needs a table to index: pass candidates=, or omit it.")
        within = self._restriction(fixed, candidates)
        with self._ledger.writing():  # so that the bounds, and with them the catalogue, stay
            points = self._ask(within, n or 1, Budget(any_fidelity=return_fidelity))
            catalogue = within(self._ledger.region).catalogue
        X = self._problem.space.points(np.array([point.values for point in points]))
        levels = [point.fidelity for point in points]
        found = [X[0] if n is None else X]
        if return_fidelity:
            found.append(levels[0] if n is None else np.array(levels))
        if return_index and catalogue is not None:
            labels = [catalogue.label_of(point.values) for point in points]
            found.append(labels[0] if n is None else labels)
        return tuple(found) if len(found) > 1 else found[0]

    def _check_has_costs(self, argument: str) -> None:
        if self._problem.costs is None:
            remedy = "pass costs=" if self._takes_costs else "use KrigingGradient or EGO"
            raise ValueError(f"{argument} needs the costs of the fidelities: {remedy}, or omit it.")

    def _restriction(self, fixed: Any, candidates: Any) -> Callable[[Region], Restriction]:
        """What asks are held to. It is checked now, and again if the bounds change."""
        if not self._takes_restrictions and (fixed is not None or candidates is not None):
            raise ValueError(
                f"{type(self).__name__} follows a path of its own, so it takes neither fixed nor "
                "candidates. Use KrigingGradient or EGO, or hold a variable with set_bounds."
            )
        within = lru_cache(maxsize=1)(lambda region: restricted(region, fixed, candidates))
        if fixed is not None or candidates is not None:
            with self._ledger.reading():
                within(self._ledger.region)
        return within

    def _ask(self, within: Callable[[Region], Restriction], n: int, budget: Budget) -> list[Asked]:
        ledger = self._ledger
        with ledger.writing(), blas_threads():
            # Taken out while in use, so that an error cannot leave half a change behind.
            table, models, self._kept = ledger.table(), self._kept, None
            if models is None or models.table is not table:
                models, self._design = self._models(table), None
            if table.good.sum() >= 2:
                n_designed = max(self._n_initial - table.top.sum() - len(ledger.pending), 0)
                n_chosen = n - n_designed
                check_size("points to choose by a model", n_chosen, _MOST_CHOSEN, _SMALLER_BATCH)
            step, points = self._new_step(models, budget, within(ledger.region)), []
            models.memory.had_candidates |= step.domain.catalogue is not None
            if self._design and (step.domain.is_restricted or self._design.is_restricted):
                self._design = None
            for number in range(ledger.n_asked, ledger.n_asked + n):
                step = step.seeded([ledger.seed, len(table), number])
                points.append(point := self._next(step, number, n))
                step = step.with_pending(point)
            ledger.ask(points, models.memory)
            self._kept = models
        return points

    def _next(self, step: Step, number: int, n_wanted: int) -> Asked:
        has_choice = step.space.n_columns > 0
        proposal = (self._initial(step, n_wanted) or self._propose(step)) if has_choice else None
        return step.asked(proposal, number)

    def tell(
        self,
        x: PointsLike,
        y: ArrayLike | Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None,
        *,
        constraints: ArrayLike | Mapping[str, Any] | None = None,
        equalities: ArrayLike | Mapping[str, Any] | None = None,
        gradients: ArrayLike | None = None,
        fidelity: ArrayLike | None = None,
        cause: str | None = None,
        extras: Mapping[str, Any] | Sequence[Mapping[str, Any] | None] | None = None,
        noise_variance: ArrayLike | Mapping[str, Any] | None = None,
    ) -> None:
        """Record the outcome of one point or of several, in any order, asked or not.

        It checks, stores and returns; models are fitted in :meth:`ask`. On an error, nothing is
        stored, unless it is about a misspelt name in ``objective`` or ``limits``. A point outside
        the bounds or the known constraints draws a warning, informs the model, and is never the
        best.

        Parameters
        ----------
        x : array-like of shape (d,) or (n, d), dict, list of dicts, or DataFrame
            The points. Dicts and DataFrames are read by name, and may have more columns. If x
            has a pandas index, the rows of every other argument that has one are paired by it.
        y : dict, list of n dicts, DataFrame, float or array-like of shape (n,)
            With ``objective``, the outputs by name, of any kind that ``extras`` takes. Without it,
            the objective, with a last axis for several. NaN, infinity or None is a failed run, in
            an objective or a limited output too.
        constraints, equalities : array-like of shape (k,) or (n, k), or dict, default=None
            Without ``objective``, the simulated constraints. A failed run needs none. The first
            dict or table gives them their names and their order; later ones may have any order,
            but no other names. The same holds for y.
        gradients : array-like of shape (d,) or (n, d), default=None
            Of the objective; or (k, d) for each point, of the objective, the constraints and the
            equalities in that order. NaN where not known. With ``objective``, a dict has those of
            any outputs by name.
        fidelity : int or array-like of shape (n,), default=None
            Only the highest fidelity can be the best. None is the highest told, and at least 1;
            with ``costs``, it is that of the ask which the run answers, or else the highest.
            A point that is pending at two fidelities needs it.
        cause : str, default=None
            Why the run failed, for the history. It is kept only with a failed run.
        extras : dict, list of n dicts, or DataFrame, default=None
            Numbers, text, booleans or None, such as a job's name, and lists and dicts of them. A
            path or a time becomes text, a duration seconds, and an array a list. They are only
            kept: in the history and the journal. For a batch, a dict has columns, or one value for
            all.
        noise_variance : float or array-like of shape (n,), default=None
            The square of y's standard error, if the simulation reports one. With a last axis, it
            is that of each objective, or of the constraints and equalities too; a dict has them by
            name. The models then smooth by it, and the study goes on as with ``noisy=True``.
        """
        arguments = y, constraints, equalities, gradients, fidelity, cause, extras, noise_variance
        problem, told = self._problem, dict(zip(TELL_ARGUMENTS, arguments))
        parse = parse_runs if problem.goal is None else parse_named
        runs, names = parse(problem, x, told)
        with self._ledger.writing():
            if self._problem is not problem:  # another writer may have changed names or bounds
                runs, names = parse(self._problem, x, told)
            runs = self._ledger.placed(runs)
            doubts = doubts_about_names(self._problem, self._ledger.runs, names)
            for doubt in [*doubts_about(self._problem.space, x, y, runs), *doubts]:
                warnings.warn(doubt, UserWarning, stacklevel=2)
            self._ledger.tell(runs, names)
            if error := self._ledger.misnamed(runs):
                raise error

    def discard(self, rows: ArrayLike) -> None:
        """Stop counting runs that turned out to be wrong.

        The best run, the models and the search go on as if they had not been told, and their points
        may be asked again. They stay in the journal, in the budget that is spent, and in the
        history, whose column ``discarded`` marks them.

        Parameters
        ----------
        rows : int, array-like of int, or array-like of bool
            Rows of ``result().history``, or True or False for each. A pandas Series of flags is
            read by its index. Flags of 0 and 1 are refused, since they could be rows.
        """
        with self._ledger.reading() as table:
            told = table.told
        found = checked_rows(
            rows, len(told), lambda: history_of(table, Table(table.problem, told), {}).columns
        )
        with self._ledger.writing():
            self._ledger.discard([told[row].identity for row in found])

    def set_bounds(self, bounds: BoundsLike) -> None:
        """Widen or narrow the numeric bounds, and search on from the best run inside them.

        Runs outside inform the model, and are never the best. Pending points stay pending. A
        journal records the change: it then opens with any bounds that it has held, and goes on with
        the last.

        Parameters
        ----------
        bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
            As in the constructor, but a dict need name only the variables that change. Each keeps
            its kind, scale and condition. An :class:`Ordinal` may have other values.
        """
        self._problem.space.with_bounds(bounds)  # bad input must not take the journal's lock
        with self._ledger.writing():
            self._ledger.set_space(self._problem.space.with_bounds(bounds))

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
                Whether a run is feasible, and the same in words: with the constraints that are
                broken if none is, and with the bounds that the best run lies on.
            ``outputs``, ``surrogates``, ``limits``
                With ``objective``: the dict that the best run returned, or a list of them for a
                Pareto set; a model like ``surrogate`` of each numeric output, by name, fitted
                when it is first read; and the limits that the runs are judged by.
            ``nfev``, ``cost``
                Runs told, and what they cost; without ``costs``, each costs 1.
            ``n_refits``, ``n_likelihood_evals``
                Searches of the surrogates' hyperparameters, and the evaluations that they took.
            ``history``
                A dict of columns for ``pandas.DataFrame``: the variables, ``y``, the named outputs
                or else the constraints by name or as ``constraint0`` and so on, ``feasible``,
                ``failed``, ``cause``, the ``step`` that chose each point, ``discarded``, and any
                ``noise_variance`` and extras; with ``costs``, also ``fidelity`` and ``cost``. A
                name that is taken gains an underscore: the variables choose first, then these
                fixed names, and last the columns of a ``workdir``.
            ``variables``, ``bounds``, ``maximize``
                The names of the variables, their present bounds as the constructor takes them, and
                the direction of each objective.
            ``names``
                A dict of lists: what ``y`` was called, and the columns of the ``constraints``, the
                ``equalities`` and the ``extras``, and of any ``outputs`` and ``workdir``.
            ``surrogate``
                A model of y, fitted when it is first read, that takes points as ``ask`` gives them.
                With named variables it is a Pipeline, and ``surrogate[-1]`` is the model itself.
        """
        with self._ledger.reading() as table:
            step = self._new_step(self._models(table))
        with blas_threads():
            return report(step.models, self._extra_columns, self._extra_results(step))

    @property
    def converged(self) -> bool:
        """Whether a stopping rule is met. It is advice: ``ask`` goes on regardless."""
        return bool(self._met_rule())

    @property
    def pending(self) -> list[Any]:
        """The points that were asked and not yet told, oldest first."""
        with self._ledger.reading():
            return list(self._problem.space.points(self._ledger.pending_values()))

    @property
    def pending_fidelities(self) -> list[int | None]:
        """The fidelity that each of :attr:`pending` was asked at; None without ``costs``."""
        with self._ledger.reading():
            return [point.fidelity for point in self._ledger.pending.values()]

    def _met_rule(self) -> str:
        with self._ledger.reading() as table:
            models = self._models(table)
            # After a discard or new bounds, the old signs of convergence say nothing.
            n_stale = self._ledger.n_stale
            if n_stale and len(table.told) < n_stale + self._n_initial:
                return ""
        models = models.of_true_runs()
        return self._stopping_rule(models.table, models.memory)

    def run(
        self,
        fun: Callable[..., Any],
        max_evals: int | None = None,
        *,
        max_cost: float | None = None,
        n_jobs: int | None = None,
        executor: Executor | None = None,
        timeout: float | None = None,
        workdir: str | os.PathLike[str] | None = None,
        stop_early: bool = False,
        callback: Callable[[OptimizeResult], Any] | None = None,
        progress: bool = False,
        fixed: Mapping[Any, Any] | None = None,
        candidates: PointsLike | None = None,
    ) -> OptimizeResult:
        """Ask, evaluate and tell until the budget is spent. Pending points go first.

        An exception in ``fun``, a worker that dies and a timeout are failed runs. In an outage,
        when even points that had worked fail, or if every initial run raises, it stops with that
        error. Those failures count for nothing, and the same call resumes.

        Whatever ``fun`` returns is stored, without any gradients or noise that cannot be read. If
        y or the constraints cannot be read, or the journal cannot be written, the error shows what
        was returned, and its attribute ``unstored`` has each pair ``(x, returned)``. Runs under way
        are waited for first. Ctrl-C does not wait, and keeps every run that has finished.

        Parameters
        ----------
        fun : callable
            Takes a point. With ``objective`` it returns its outputs by name, among which
            ``gradients``, ``noise_variance`` and a failure's ``cause`` are those of :meth:`tell`.
            Otherwise it returns y, or a dict of :meth:`tell`'s arguments such as
            ``{"y": 1.2, "constraints": [-0.3]}``. With ``costs``, it is ``fun(x, fidelity)``.
        max_evals : int, default=None
            The budget in runs, which counts those already told.
        max_cost : float, default=None
            The budget in the units of ``costs``, likewise. Give either or both; neither is passed.
        n_jobs : int, default=None
            Evaluations to keep going, in loky processes or on ``executor``; -1 is one for each
            core. By default 1, or with an executor its size if it shows one, else the cores here.
        executor : concurrent.futures.Executor, default=None
            Where to evaluate, such as Dask's ``client.get_executor()``. It is not shut down.
        timeout : float, default=None
            Seconds after which an evaluation has failed. Our own processes are then killed; an
            executor is asked to cancel it.
        workdir : str or path, default=None
            If given, each run gets a new folder in it, and the call is ``fun(x, folder=folder)``,
            with a ``pathlib.Path``. No folder is ever used again, emptied or removed. The history
            gains ``folder``, ``started`` (ISO 8601, in UTC) and ``seconds``, for failed runs too.
        stop_early : bool, default=False
            Whether to stop once :attr:`converged`.
        callback : callable, default=None
            Called with :meth:`result` after each run. It stops the loop by returning True or
            raising StopIteration.
        progress : bool, default=False
            Whether to show a progress bar.
        fixed, candidates : default=None
            For every :meth:`ask`. The loop ends when the candidates are used up.

        Returns
        -------
        result : scipy.optimize.OptimizeResult
            As from :meth:`result`.
        """
        if max_cost is not None:
            self._check_has_costs("max_cost")
        rule = self._met_rule if stop_early else lambda: ""
        within, ledger = self._restriction(fixed, candidates), self._ledger
        calls = Calls(
            partial(self._ask, within),
            lambda values: within(ledger.region).has(values),
            self.result,
            rule,
        )
        study = Campaign(ledger, calls, max_evals, max_cost, self._n_trials_of_fun, workdir)
        runner = Runner(study, fun, n_jobs, executor, timeout, callback)
        study.check(fun)
        try:
            study.resume()
            reason = runner.run(progress)
            study.check_names()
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
        self._ledger.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept": None, "_design": None}

    def __repr__(self) -> str:
        counts = f"{len(self._ledger.runs)} told, {len(self._ledger.pending)} pending"
        return f"<{type(self).__name__} of {', '.join(self._problem.space.names)}: {counts}>"


def rebuilt(cls: type[Optimizer], settings: Plain, arguments: dict[str, Any]) -> Optimizer | None:
    return cls._from_settings(settings, **arguments)


def table_of(optimizer: Optimizer) -> Table:
    with optimizer._ledger.reading() as table:
        return table
