"""The variable-fidelity trust region."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp.variants.scaling import Scaling
from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.limits import check_size
from sklearn_surrogates._utils.typing import Array, BoundsLike
from sklearn_surrogates.models._shared.members import Inputs
from sklearn_surrogates.optimize._acquisition import Approximation
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._strategies.trust.approximations import (
    matched,
    output_and_gradient,
)
from sklearn_surrogates.optimize._strategies.trust.base import (
    LARGEST_RADIUS,
    TrustMemory,
    TrustRegionBase,
)
from sklearn_surrogates.optimize._strategies.trust.taylor import Taylor
from sklearn_surrogates.optimize._study import (
    cheap_columns,
    parse_gradients,
    parse_outputs,
    tell_arguments,
)
from sklearn_surrogates.optimize._surrogates import RefitPolicy
from sklearn_surrogates.optimize._trust_region import RadiusRule, Resize, below

# Eq. 14, except in the last case. There the paper always shrinks to a quarter, which stalls a model
# that keeps predicting too little; we allow a successful step to be repeated.
_RULE = RadiusRule(
    {
        0.25: Resize(0.25),
        below(0.75): Resize(1),
        1.25: Resize(3, only_at_boundary=True),
        np.inf: Resize(1, least=0.25, most=np.inf),
    },
    LARGEST_RADIUS,
)
_ORDERS = {"kriging": 0, "first_order": 1, "second_order": 2}
# The step of the cheap model's slopes: near the root of the precision, where they err least.
_DIFFERENCE = 1e-7
# A quadratic in more inputs has thousands of terms, and its least-squares fit takes minutes.
_MOST_QUADRATIC_INPUTS = 80


def _filled(told: Any, n: int, names: list[str] | None) -> Any:
    if isinstance(told, Mapping):
        return dict.fromkeys(names or [], 0.0) | dict(told)
    return np.zeros(n) if told is None else told


class _CheapModel:
    """The user's cheap function on the unit cube: signed outputs, counted in the step's memory."""

    def __init__(self, function: Any, inputs: Inputs, step: Step[TrustMemory]) -> None:
        self.function, self.inputs, self.step = function, inputs, step

    def _call(self, values: Array) -> tuple[Array, Array | None]:
        step, problem = self.step, self.step.table.problem
        step.memory.n_low_fidelity_evals += 1
        outputs, gradients = self._counted(values) if problem.goal is None else self._named(values)
        if not np.isfinite(outputs).all():
            raise ValueError(
                f"low_fidelity returned {outputs} at {step.space.point(values)}. It must be finite "
                "everywhere inside the bounds."
            )
        return outputs * problem.output_signs, gradients

    def _counted(self, values: Array) -> tuple[Array, Array | None]:
        step, problem = self.step, self.step.table.problem
        told: dict[str, Any] = {}
        if hasattr(self.function, "predict"):
            y, *rest = problem.split(np.ravel(self.function.predict(self.inputs(values[None]))))
            told = {
                key: part for key, part in zip(("constraints", "equalities"), rest) if len(part)
            }
            told["y"] = y
        elif self.function is not None:
            told = tell_arguments(self.function(step.space.point(values)), "low_fidelity")
        # What the cheap model leaves out is zero, and so is left to the correction.
        g = _filled(told.get("constraints"), problem.n_constraints, problem.names.constraints)
        h = _filled(told.get("equalities"), problem.n_equalities, problem.names.equalities)
        outputs = parse_outputs(problem, 1, told.get("y", 0.0), g, h)[0]
        return outputs, parse_gradients(problem, 1, True, told.get("gradients"))

    def _named(self, values: Array) -> tuple[Array, Array | None]:
        problem = self.step.table.problem
        assert problem.goal is not None
        names = problem.goal.names
        told: Any = {names[0]: 0.0}
        if hasattr(self.function, "predict"):
            told = np.ravel(self.function.predict(self.inputs(values[None])))
            if len(told) not in (1, len(names)):
                raise ValueError(f"low_fidelity must predict {names[0]!r}, or each of {names}.")
            told = dict(zip(names, told))
        elif self.function is not None:
            told = self.function(self.step.space.point(values))
        return cheap_columns(problem, values, told)

    def at_values(self, values: Array) -> Array:
        return self._call(values)[0]

    def with_gradients(self, u: Array) -> tuple[Array, Array]:
        space, signs = self.step.space, self.step.table.problem.output_signs
        values = space.from_unit(u[None])
        outputs, told = self._call(values[0])
        if told is not None and not np.isnan(told).any():
            gradients = space.unit_gradients(values, told * signs[:, None])[0]
        else:
            sizes = np.full(len(u), _DIFFERENCE)
            is_high = space.to_unit(values)[0] > 0.5
            sizes[space.integers] = np.where(is_high[space.integers], *space.strides(u))
            sizes[is_high] *= -1
            moved = space.from_unit(space.to_unit(values) + np.diag(sizes))
            gradients = (np.array([self.at_values(row) for row in moved]) - outputs).T / sizes
        # The subproblem relaxes integers, between which the cheap model cannot be called.
        return outputs + gradients @ (u - space.to_unit(values)[0]), gradients


class TRMUMS(TrustRegionBase):
    """A trust region on a cheap model that is corrected to match the expensive one.

    The optimizer calls the cheap model itself; ``ask`` and ``tell`` are for the expensive one. The
    objective and each constraint have a correction of their own, fitted to all runs, rejected and
    earlier ones included. Told gradients are matched at the centre, and none are needed. The start
    may be infeasible. Categories are refused.

    The history gains ``trust_radius`` and ``trust_ratio``, and the result ``n_low_fidelity_evals``.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    low_fidelity : callable or fitted regressor, default=None
        Takes a point and returns what ``fun`` of :meth:`run` does; constraints that it leaves out
        count as zero. A regressor predicts the objective, or the objective and every constraint or
        limited output, in the order of ``limits``.
        None is zero, which leaves a single-fidelity method.
    scaling : {"additive", "multiplicative"}, default="additive"
        Whether the correction is a difference or a ratio. A ratio to values near zero is shifted,
        as in :class:`~sklearn_surrogates.ScaledSurrogate`.
    correction : {"kriging", "first_order", "second_order"}, default="kriging"
        The model of the correction: ``surrogate``, or a polynomial matched at the centre.
    refit : str or RefitPolicy, default="tr-mums"
        As in :class:`Optimizer`.
    x0, radius, ftol, xtol
        As in :class:`TrustRegion`.
    **options
        The arguments of :class:`Optimizer`. ``n_initial`` is as in :class:`TrustRegion`.

    References
    ----------
    Gano, Renaud, Martin and Simpson (2005), AIAA 2005-2057.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import TRMUMS
    >>> optimizer = TRMUMS([(-2, 2)], low_fidelity=lambda x: x[0] ** 2, x0=[-1], random_state=0)
    >>> optimizer.run(lambda x: (x[0] - 1) ** 2, max_evals=10).x.round(2)
    array([1.])
    """

    _rule = _RULE

    def __init__(
        self,
        bounds: BoundsLike,
        *,
        low_fidelity: Callable[[Any], object] | BaseEstimator | None = None,
        scaling: str = "additive",
        correction: str = "kriging",
        refit: str | RefitPolicy = "tr-mums",
        **options: Any,
    ) -> None:
        if not (low_fidelity is None or callable(low_fidelity) or hasattr(low_fidelity, "predict")):
            raise ValueError(
                f"low_fidelity must be a function or a regressor; got {low_fidelity!r}."
            )
        check_choice("scaling", scaling, ["additive", "multiplicative"])
        check_choice("correction", correction, _ORDERS)
        self._low_fidelity, self._scaling, self._order = low_fidelity, scaling, _ORDERS[correction]
        # Cheap outputs at the runs. They can be computed again, so they stay out of the journal.
        self._cheap_at_runs: dict[bytes, Array] = {}
        super().__init__(bounds, refit=refit, **options)

    def _cheap_inputs(self) -> Inputs:
        space = self._problem.space
        return Inputs(self._low_fidelity, space.names if space.named else None, "bounds")

    def _check_problem(self) -> None:
        super()._check_problem()
        self._cheap_inputs()
        if self._order == 2:
            remedy = "Use correction='first_order' or 'kriging'."
            d = self._problem.space.n_columns
            check_size("variables for a second-order correction", d, _MOST_QUADRATIC_INPUTS, remedy)

    def _approximation(self, step: Step, centre: int, radius: float) -> Approximation:
        table, known = step.table, self._cheap_at_runs
        cheap = _CheapModel(self._low_fidelity, self._cheap_inputs(), step)
        box, rows = step.space.low.tobytes() + step.space.high.tobytes(), []
        for values, u in zip(table.values[step.models.rows], table.U[step.models.rows]):
            # The cheap model is never called outside the bounds, but extrapolated to there.
            inside = step.space.contains(values[None])[0]
            if (key := values.tobytes() + (b"" if inside else box)) not in known:
                known[key] = cheap.at_values(values) if inside else cheap.with_gradients(u)[0]
            rows.append(known[key])
        low = np.array(rows)
        # The search heads for a constraint's zero, where no plain ratio can correct it.
        pairs = enumerate(zip(low.T, step.models.outputs.T))
        scalings = [Scaling.of(self._scaling, *pair, nears_zero=k > 0) for k, pair in pairs]
        targets = np.column_stack(
            [s.correction(*p) for s, *p in zip(scalings, low.T, step.models.outputs.T)]
        )
        if self._order:
            corrections = self._polynomials(step, centre, radius, cheap, scalings, targets)
        else:
            predictors = [
                step.models.model(f"correction {k}", column) for k, column in enumerate(targets.T)
            ]
            corrections = partial(output_and_gradient, predictors)

        def corrected(u: Array) -> tuple[Array, Array]:
            (values, slopes), (factors, factor_slopes) = cheap.with_gradients(u), corrections(u)
            for k, scaling in enumerate(scalings):
                by_low, by_factor = scaling.slopes(values[k], factors[k])
                slopes[k] = by_low * slopes[k] + by_factor * factor_slopes[k]
                values[k] = scaling.apply(values[k], factors[k])
            return values, slopes

        return matched(corrected, table, centre)

    def _polynomials(
        self,
        step: Step,
        centre: int,
        radius: float,
        cheap: _CheapModel,
        scalings: list[Scaling],
        targets: Array,
    ) -> Callable[[Array], tuple[Array, Array]]:
        table, u0, d = step.table, step.table.U[centre], step.space.n_columns
        distances = np.linalg.norm(table.U[step.models.rows] - u0, axis=1)
        distances[~table.top[step.models.rows]] = np.inf
        nearest = np.argsort(distances, kind="stable")[: min((d + 1) * (d + 2), table.good.sum())]
        rows, targets, told = step.models.rows[nearest], targets[nearest], table.unit_gradients()
        slopes = np.full((*targets.shape, d), np.nan)
        # The correction's slope follows from the told gradient and the cheap model's.
        for i, row in enumerate(rows[: d + 1] if told is not None else []):
            low, low_slopes = cheap.with_gradients(np.clip(table.U[row], 0, 1))
            for k, scaling in enumerate(scalings):
                by_low, by_factor = scaling.slopes(low[k], targets[i, k])
                slopes[i, k] = (np.asarray(told)[row, k] - by_low * low_slopes[k]) / by_factor
        models = [
            Taylor(table.U[rows] - u0, targets[:, k], slopes[:, k], self._order, radius)
            for k in range(len(scalings))
        ]

        def corrections(u: Array) -> tuple[Array, Array]:
            values, gradients = zip(*[model(u - u0) for model in models])
            return np.array(values), np.array(gradients)

        return corrections

    def _extra_results(self, step: Step[TrustMemory]) -> dict[str, object]:
        return {"n_low_fidelity_evals": step.memory.n_low_fidelity_evals}
