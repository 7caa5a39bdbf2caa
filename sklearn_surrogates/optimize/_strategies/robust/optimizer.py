"""The best design that is safe enough, given its tolerances and its loads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache, partial
from operator import attrgetter
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

from sklearn_surrogates._probability.distributions import Marginals
from sklearn_surrogates._probability.joint import Joint
from sklearn_surrogates._probability.records import read_inputs, write_inputs
from sklearn_surrogates._space import Region, Space
from sklearn_surrogates._utils.checks import check_number
from sklearn_surrogates._utils.threads import blas_threads
from sklearn_surrogates._utils.typing import Array, BoundsLike, Plain
from sklearn_surrogates.optimize._acquisition import Ranking
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._result import Deferred
from sklearn_surrogates.optimize._step import Proposal, Step, jittered_hypercube
from sklearn_surrogates.optimize._strategies.robust import arguments
from sklearn_surrogates.optimize._strategies.robust.models import ScatterModels
from sklearn_surrogates.optimize._strategies.robust.placement import run_values, tail_runs
from sklearn_surrogates.optimize._strategies.robust.scatter import Scatter
from sklearn_surrogates.optimize._strategies.robust.search import DesignSearch, Rating
from sklearn_surrogates.optimize._strategies.robust.statistics import Effort, Measure, Sampler
from sklearn_surrogates.optimize._strategies.robust.verdict import (
    CONFIRMING_RUNS,
    N_STD,
    NEAR,
    Judge,
    caveats,
    in_words,
)
from sklearn_surrogates.optimize._study import Record, Table, bounds_in, write_variables
from sklearn_surrogates.optimize._surrogates import Memory, Models

# An ask needs its design only roughly: small samples, two rounds from the last design, and
# constraints to within this share of a tail's scale.
_EFFORT, _ROUNDS, _SLACK = Effort(tail=256, anchors=16, mean=64, tolerance=1e-4), 2, 0.1
# It screens this many random designs, and solves for this many other whole numbers or categories.
_DESIGNS, _NEIGHBOURS = 200, 3
# Every other run explores, on models that are better than predicted by this many std ...
_HOPE, _CYCLE = 2.0, 2
# ... except in this last share of a known budget.
_CLOSING = 0.25
# While a limited output has never varied, one run in so many looks for where it does.
_PROBING = 3
# The first runs are this many more than the inputs, and scatter this many times as widely.
_SPARE_RUNS, _DESIGN_WIDTH = 3, 1.5
# If the best design is not confirmed, the result falls back on up to this many earlier ones.
_FALLBACKS = 3
_ENTRIES = ["x", "fun", "success", "message"]
_ENTRIES += ["probability", "probability_interval", "system_probability"]


@dataclass
class RobustMemory(Memory):
    designs: dict[str, Array] = field(default_factory=dict)  # the last of each kind of step
    settled: int = 0  # asks in a row whose design had nothing left to learn


@dataclass
class Nominal(Record):
    design: Array  # the values of the design whose scatter a run is drawn from


class RobustDesign(Optimizer):
    """The best design that seldom fails, given its tolerances and the scatter of its loads.

    This is reliability-based and robust design optimization. One surrogate of each output spans
    the designs and their scatter together. Runs alternate between the best design on those
    surrogates and the best that their doubt allows, at the draw of its scatter that decides most.

    Parameters
    ----------
    bounds : dict
        The design variables, as in :class:`Optimizer`.
    inputs : dict of frozen scipy.stats distributions, or sampling.Joint
        One whose name is in ``bounds`` is a tolerance: its draw is added to the design value. Any
        other is an input that nobody chooses. An asked point has all of them, and may lie a
        tolerance outside ``bounds``.
    failure_probability : float, array-like of shape (k,), or dict, default=1e-3
        The probability with which each constraint may be broken, from 1e-9 to 0.5. A dict has one
        for each name in ``limits``. Each end of a limit is a constraint of its own.
    quantile : float, default=None
        The objective is this quantile of y under the scatter, or by default its mean. A cautious
        one is 0.95 to minimize, and 0.05 to maximize.
    **options
        The arguments of :class:`Optimizer`, without equalities. ``n_initial`` is ``d + 3``, for d
        design variables and other inputs. ``known_constraints`` bind the nominal design, and see
        only its variables.

    Notes
    -----
    The result is about a design, and not about one run. These are computed when first read:

    ``x``, ``fun``
        The nominal design, and its objective.
    ``probability`` : ndarray of shape (k,)
        That it breaks each constraint.
    ``probability_interval`` : ndarray of shape (k, 2)
        95 % intervals of those, for the error of the surrogates and of the sample.
    ``system_probability`` : float
        That it breaks any constraint, or lies where runs fail.
    ``success``, ``message``
        Whether each probability is allowed, no interval ends more than a quarter above that, and
        three runs were made of this design. If not, ``x`` is the safest design found, and the
        message says what is wrong with it.
    ``outputs`` : dict
        With ``objective``: what is predicted of it and of the limited outputs at ``x``, with every
        input at its median.

    ``history``, ``bounds`` and the surrogates are those of the runs, with all of their inputs.
    A region where runs fail is one more constraint, with the least ``failure_probability``.

    References
    ----------
    Moustapha, Sudret, Bourinet and Guillaume (2016), doi:10.1007/s00158-016-1504-4, for quantiles
    on one Kriging model of designs and scatter. Du and Chen (2004), doi:10.1115/1.1649968, for
    solving on the critical draws.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn_surrogates.optimize import RobustDesign
    >>> study = RobustDesign(
    ...     {"area": (1, 4)}, {"force": stats.norm(100, 10)}, failure_probability=1e-3,
    ...     objective="mass", limits={"stress": (None, 50)}, random_state=0,
    ... )
    >>> result = study.run(lambda x: {"mass": x["area"], "stress": x["force"] / x["area"]}, 14)
    >>> result.success, round(result.x["area"], 1)
    (True, 2.6)
    """

    _memory = RobustMemory
    _takes_restrictions = False
    _kept_sampler: Sampler | None = None

    def __init__(
        self,
        bounds: Mapping[str, Any],
        inputs: Mapping[str, Any] | Joint,
        failure_probability: ArrayLike | Mapping[str, float] = 1e-3,
        quantile: float | None = None,
        **options: Any,
    ) -> None:
        names = arguments.input_names(bounds, inputs)
        check_number("quantile", quantile, positive=True, most=1 - 1e-9, also=[None])
        self._rarest = float(arguments.checked_probabilities(failure_probability).min())
        self._allowed: Any = failure_probability  # checked once the constraints are known
        self._quantile = quantile
        region = Region(Space(bounds), options.pop("known_constraints", None))
        self._scatter = Scatter.of(region, Marginals(inputs, names, {}), names, self._rarest)
        super().__init__(self._scatter.space.bounds, **options)

    def _check_problem(self) -> None:
        if self._problem.n_equalities:
            raise ValueError(
                "Under scatter an equality is always broken. Give the range that is good enough, "
                "as limits or as two constraints."
            )
        self._allowed = arguments.allowed_probabilities(self._allowed, self._problem)

    def _settings(self) -> Plain:
        scatter = self._scatter
        return super()._settings() | {
            "design": write_variables(scatter.design),
            "inputs": write_inputs(scatter.inputs, scatter.names),
            "failure_probability": list(self._allowed) or self._rarest,
            "quantile": self._quantile,
            "has_known_constraints": bool(scatter.region),
        }

    @classmethod
    def _from_settings(cls, settings: Plain, **arguments: Any) -> Self | None:
        if settings["has_known_constraints"]:  # without them, the best design may be a wrong one
            return None
        arguments["bounds"] = bounds_in(settings["design"], are_named=True)
        own = {key: settings[key] for key in ("failure_probability", "quantile")}
        return cls(inputs=read_inputs(settings["inputs"]), **own, **arguments)

    def _sampler(self, space: Space) -> Sampler:
        """For the designs whose runs have the bounds of `space`, which may have changed."""
        if (kept := self._kept_sampler) is None or kept.scatter.space is not space:
            kept = self._kept_sampler = Sampler(self._scatter.within(space), _EFFORT)
        return kept

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_kept_sampler": None}

    def set_bounds(self, bounds: BoundsLike) -> None:
        """Widen or narrow the numeric bounds of the nominal design. See :class:`Optimizer`."""
        with self._ledger.reading():
            scatter = self._sampler(self._problem.space).scatter
        super().set_bounds(scatter.with_bounds(bounds).space.bounds)

    def _default_n_initial(self, d: int) -> int:
        return d + _SPARE_RUNS

    def _models(self, table: Table) -> Models:
        return ScatterModels.like(super()._models(table))

    def _initial(self, step: Step, n_wanted: int) -> Proposal | None:
        """A Latin hypercube of the designs and their scatter; more of them while too few work."""
        table, scatter = step.table, self._sampler(step.space).scatter
        if (n := len(table) + len(step.pending)) >= self._n_initial and table.good.sum() >= 2:
            return None
        size, d = max(self._n_initial, 0 if len(table) else n_wanted, 2), len(scatter.design.free)
        seed = self._ledger.design_seed + n // size
        row = jittered_hypercube(size, d + len(scatter.names), seed)[n % size, None]
        u = scatter.design.from_cube(row[:, :d])
        if not len(scatter.region.allowed(u)):
            others = scatter.region.sample(_DESIGNS, step.rng)
            u = others[np.linalg.norm(others - u, axis=1).argmin(), None]
        # Drawn in from the ends of the slices, which lie at infinity.
        Z = _DESIGN_WIDTH * ndtri((row[:, d:] * size + 0.5) / (size + 1))
        return Proposal(step.space.snap(scatter.runs(u, scatter.draws(Z)))[0], "initial")

    def _search(self, step: Step, n_std: float) -> DesignSearch:
        """On models that are worse than predicted by `n_std`, and sure of the pending runs."""
        models, share = _models_of(step), self._quantile
        if share is not None and self._problem.signs[0] > 0:
            share = 1 - share
        imputed = partial(models.imputed, pending=step.domain.pending)
        measures = [Measure(imputed(models.predictor(0)), share, None, n_std)]
        for limit, allowed in zip(models.limits(), self._allowed):
            measures.append(Measure(imputed(limit.predictor), allowed, limit.high, n_std))
        # The labels of failed runs jump, so their model is unsure everywhere: only its mean counts.
        measures += [Measure(one.predictor, self._rarest, one.high) for one in models.edges]
        return DesignSearch(self._sampler(step.space), measures, _SLACK)

    def _tried(self, step: Step, kinds: tuple[str, ...]) -> Array:
        """The allowed designs that these kinds of step have run, the latest first."""
        region, notes = self._sampler(step.space).scatter.region, [r.notes for r in step.table.runs]
        # New bounds and discards leave older runs only the name of their step.
        values = [one["design"] for one in notes[::-1] if "design" in one and one["step"] in kinds]
        U = region.space.to_unit(np.reshape(values, (-1, len(region.space.names))))
        return region.allowed(region.space.snap(U))

    def _best(self, step: Step[RobustMemory], kind: str, n_neighbours: int | None) -> Rating:
        """From the last design of this kind of step, or from a rival elsewhere."""
        search = self._search(step, -_HOPE if kind == "explore" else 0.0)
        region = search.region
        tried = self._tried(step, ("explore", "confirm"))
        others = np.vstack([tried, region.sample(_DESIGNS, step.rng)])
        best = search.improved(step.memory.designs.get(kind, others[0]), _ROUNDS)
        neighbours = step.rng.permutation(region.allowed(region.space.neighbours(best.u)))
        if (rival := search.rival(best, others, neighbours[:n_neighbours])) is None:
            return best
        return min(best, search.improved(rival, _ROUNDS), key=attrgetter("key"))

    def _propose(self, step: Step[RobustMemory]) -> Proposal:
        n, memory = len(step.table) + len(step.pending), step.memory
        is_closing = n >= (1 - _CLOSING) * (n + step.budget.n_runs)
        kind = "confirm" if is_closing or n % _CYCLE == 0 else "explore"
        memory.designs[kind] = u = self._best(step, kind, _NEIGHBOURS).u
        # The cautious models show where the design may fail, and not only where it is expected to.
        search = self._search(step, N_STD)
        U, values, is_settled = run_values(search.sampler.scatter, search.rate(u))
        if n % _PROBING == 1 and _models_of(step).unvaried.any():
            U = tail_runs(search.sampler.scatter, u, self._rarest, step.rng)
            values = step.domain.clearance(U)
        memory.settled = memory.settled + 1 if is_settled else 0
        found = Ranking.of(step.space.snap(U), values).best(step)
        nominal = Nominal(search.region.space.from_unit(u[None])[0])
        return Proposal(found.u if found else U[0], kind, (nominal,))

    def _stopping_rule(self, table: Table, memory: RobustMemory) -> str:
        is_met = memory.settled >= _CYCLE * CONFIRMING_RUNS
        return "no design that could be the best is still in doubt" if is_met else ""

    def _extra_results(self, step: Step) -> dict[str, object]:
        entries = cache(partial(self._entries, step))
        names = _ENTRIES + ["outputs"] * (step.table.problem.goal is not None)
        return {name: Deferred(partial(lambda key: entries().get(key), name)) for name in names}

    def _entries(self, step: Step[RobustMemory]) -> dict[str, object]:
        table, problem, k = step.table, step.table.problem, len(self._allowed)
        counts = f"Of {len(table)} runs, {table.told_failed.sum()} failed."
        if table.good.sum() < 2:
            message = f"Too few runs have worked to rate any design. {counts}"
            unknown = np.full(k, np.nan), np.tile([0.0, 1.0], (k, 1)), np.nan
            return dict(zip(_ENTRIES, [None, np.nan, False, message, *unknown]))
        # What is pending has told nothing yet.
        step = replace(step, domain=replace(step.domain, pending=step.domain.pending[:0]))
        models = _models_of(step)
        with blas_threads():
            starts = [self._best(step, "confirm", None).u]
            for u in self._tried(step, ("confirm",)):
                if np.abs(u - starts).max(axis=1, initial=0).min() > NEAR / 2:
                    starts.append(u)
            hints = [models.hints(j + 1) for j in range(k)]
            judge = Judge(self._search(step, N_STD), table.values[table.good], hints)
            found = judge.verdict(np.array(starts[: 1 + _FALLBACKS]))
        design = judge.rough.region.space
        x = design.point(design.from_unit(found.u[None])[0])
        fun = float(found.objective * problem.signs[0])
        names = problem.names.of("constraints", k)
        message = " ".join([in_words(found, names), *caveats(found, names, models), counts])
        chances = found.probability[:k], found.interval[:k], found.union
        entries = dict(zip(_ENTRIES, [x, fun, found.success, message, *chances]))
        return entries | {"outputs": _usual_outputs(step, judge.rough.sampler.scatter, found.u)}


def _models_of(step: Step) -> ScatterModels:
    return cast(ScatterModels, step.models)


def _usual_outputs(step: Step, scatter: Scatter, u: Array) -> dict[str, float]:
    """The named objective and limited outputs of the design `u`, with each input at its median."""
    problem, medians = step.table.problem, scatter.draws(np.zeros((1, len(scatter.names))))
    run = scatter.runs(u[None], medians)
    models, outputs = _models_of(step), range(problem.n_outputs)
    y, *columns = (max(models.predictor(k).prediction(run[0]), models.floor(k)) for k in outputs)
    found = dict.fromkeys(problem.names.of("y", 1), float(y * problem.signs[0]))
    return found | {
        side.name: side.limit + g / side.slope for side, g in zip(problem.sides, columns)
    }
