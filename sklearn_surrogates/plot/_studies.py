"""Plots of optimization studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._optimizer import Optimizer, table_of
from sklearn_surrogates.plot._axes import (
    FAILED,
    MAIN,
    MARKED,
    MUTED,
    ON_THE_EDGE,
    Axes,
    as_text,
    mark_beyond,
    name_axis,
    objective_name,
    panels,
    whole_ticks,
)
from sklearn_surrogates.plot._history import (
    column,
    counted,
    is_about_a_run,
    marker_size,
    misses,
    optional_column,
    true_runs,
    usual_range,
)

# One marker for each violated constraint. Any more share one, to keep the legend small.
_VIOLATION_MARKERS = "sDpP*"
# A criterion has narrow peaks, so its grids are fine. It is shown down to this many decades.
_CURVE_POINTS, _SIDE_POINTS, _DECADES = 400, 80, 6
# Poor runs would squeeze a predicted front into a corner, so only this share around it is shown.
_AROUND_FRONT = 0.2


def _infeasible_runs(ax: Axes, result: OptimizeResult, rows: Array, x: Array, y: Array) -> None:
    """Hollow markers. Each shows the limit, or the named constraint, that is violated most."""
    style: dict[str, Any] = {"s": marker_size(result), "facecolor": "none", "edgecolor": MUTED}
    excess = misses(result)
    if excess and rows.any():
        values = np.array(list(excess.values()))
        values /= np.nanmedian(np.abs(values), axis=1, keepdims=True) + 1e-300
        worst = np.where(values.max(axis=0) > 0, values.argmax(axis=0), -1)
        counts = np.bincount(worst[rows] + 1, minlength=len(excess) + 1)[1:]
        for k, marker in zip(np.argsort(-counts, kind="stable"), _VIOLATION_MARKERS):
            if (own := rows & (worst == k)).any():
                label = f"breaks {as_text(list(excess)[k])}"
                ax.scatter(x[own], y[own], marker=marker, label=label, **style)
                rows = rows & ~own
    if rows.any():
        ax.scatter(x[rows], y[rows], label="infeasible", **style)


def convergence(
    result: OptimizeResult, *, optimum: float | None = None, ax: Axes | None = None
) -> Axes:
    """Every run in order, and the best feasible value so far.

    Infeasible runs are hollow, with a marker for the limit or the named constraint that they break
    most. Failed ones are crosses along the top, and values beyond the axis are triangles on its
    edge. Discarded runs and those of a lower fidelity are left out. With ``costs``, the axis is the
    cost of all. A robust design has no best run, and so no line.

    Parameters
    ----------
    result : OptimizeResult
        Of an optimizer with one objective.
    optimum : float, default=None
        If given, the distance to it is shown, on a logarithmic scale.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The plot.
    """
    y = column(result, "y", "an optimizer with one objective; use pareto_front for several")
    (ax,) = panels(ax, 1)
    feasible, failed = column(result, "feasible"), column(result, "failed")
    runs = np.arange(len(y)) + 1
    costs = optional_column(result, "cost")
    runs = runs if costs is None else np.cumsum(costs)
    shown = true_runs(result)
    valid, failed = ~failed & shown, failed & shown
    best = (np.fmax if result.maximize[0] else np.fmin).accumulate(np.where(feasible, y, np.nan))
    beyond = np.zeros(len(y), dtype=bool)
    if optimum is not None:
        y, best = (np.maximum(np.abs(v - optimum), 1e-12 * (abs(optimum) or 1)) for v in (y, best))
        ax.set_yscale("log")
    elif valid.any():
        low, high = usual_range(y[valid], best[np.isfinite(best)])
        ax.set_ylim(low, high)
        mark_beyond(ax, runs[valid], y[valid], low, high)
        beyond |= (y > high) | (y < low)
    if is_about_a_run(result) or "error" in result:
        ax.step(runs, best, where="post", color=MARKED, label="best so far", zorder=3)
    if (rows := feasible & ~beyond).any():
        ax.scatter(runs[rows], y[rows], s=marker_size(result), color=MAIN, label="feasible")
    _infeasible_runs(ax, result, valid & ~feasible & ~beyond, runs, y)
    if failed.any():
        top = np.full(failed.sum(), 0.97)
        ax.plot(
            runs[failed], top, "x", color=FAILED, transform=ax.get_xaxis_transform(), label="failed"
        )
    ax.set_xlabel("run" if costs is None else "cost")
    name = objective_name(result)
    away = "distance to the optimum" + f" of {name}" * (name != "y")
    name_axis(ax.yaxis, name if optimum is None else away)
    whole_ticks(ax)
    ax.legend()
    return ax


def infill(
    optimizer: Optimizer, *, features: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """The criterion that the next global step maximizes, relative to its largest value shown.

    Parameters
    ----------
    optimizer : EGO or KrigingGradient
        With two runs or more told.
    features : one or two of int or str, default=None
        The numeric variables to show; by default the first two. The rest are held at the best run.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        A curve or contours, with the runs projected on it.
    """
    if not hasattr(optimizer, "infill_values"):
        raise ValueError(
            f"{type(optimizer).__name__} has no infill criterion to plot. EGO has one."
        )
    table = table_of(optimizer)
    space = table.problem.space
    chosen = space.numbers[:2] if features is None else features
    variables: list[Any] = [space.names.index(f) if f in space.names else f for f in chosen]
    if len(variables) not in (1, 2) or not set(variables) <= set(space.numbers):
        raise ValueError(f"features must be one or two free numeric variables; got {features!r}.")
    side = np.linspace(0, 1, _CURVE_POINTS if len(variables) == 1 else _SIDE_POINTS)
    mesh = np.meshgrid(*[side] * len(variables))
    U = np.zeros((mesh[0].size, space.n_columns)) + table.U[table.ranking[:1]].sum(axis=0)
    U[:, np.searchsorted(space.numbers, variables)] = np.reshape(mesh, (len(variables), -1)).T
    values = space.from_unit(U)
    logs = optimizer.infill_values(space.points(values))
    logs, runs = logs - logs.max(), table.values[:, variables].T
    (ax,) = panels(ax, 1)
    grid = values[:, variables].T.reshape(-1, *mesh[0].shape)
    if len(variables) == 1:
        ax.plot(grid[0], np.exp(logs), color=MAIN)
        ax.plot(runs[0], np.zeros(len(table)), "o", color="black", markersize=4, label="runs")
        ax.set_ylabel("criterion / its maximum")
    else:
        decades = np.maximum(logs / np.log(10), -_DECADES).reshape(mesh[0].shape)
        filled = ax.contourf(*grid, decades, np.linspace(-_DECADES, 0, 13), cmap="Blues")
        ax.figure.colorbar(filled, ax=ax, label="log10 of criterion / its maximum")
        ax.scatter(*runs, s=16, color="white", edgecolor="black", linewidth=0.7, label="runs")
    peak = [*values[logs.argmax(), variables], 1][:2]
    ax.plot(*peak, "*", color=MARKED, markersize=14, **ON_THE_EDGE, label="maximum")
    for j, axis in zip(variables, (ax.xaxis, ax.yaxis)):
        name_axis(axis, space.names[j], space.log[j])
    ax.legend()
    return ax


def _predicted_front(ax: Axes, mean: Array, std: Array) -> None:
    (x, y), (xerr, yerr) = mean.T, 2 * std.T
    ax.errorbar(x, y, xerr=xerr, yerr=yerr, fmt="none", color=MARKED, alpha=0.2, zorder=0)
    ax.scatter(x, y, s=4, color=MARKED, label="predicted front ± 2 std")


def pareto_front(
    result: OptimizeResult,
    *,
    objectives: Sequence[int] = (0, 1),
    predicted: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """The runs over two objectives, with the Pareto set marked.

    Parameters
    ----------
    result : OptimizeResult
        Of :class:`~sklearn_surrogates.optimize.MultiObjectiveEGO`.
    objectives : pair of int, default=(0, 1)
        The two to show.
    predicted : bool, default=False
        Whether to add ``result.predicted_front``, with bars of two std in each objective, and to
        zoom in on it.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The plot.
    """
    needs = f"MultiObjectiveEGO with objectives {tuple(objectives)}"
    Y, feasible = (
        np.array([column(result, f"y{k}", needs) for k in objectives]),
        column(result, "feasible"),
    )
    if predicted and "predicted_front" not in result:
        raise ValueError("This result has no predicted_front. Take a new one from its optimizer.")
    (ax,) = panels(ax, 1)
    if predicted and len((front := result.predicted_front).fun):
        _predicted_front(ax, front.fun[:, list(objectives)], front.std[:, list(objectives)])
    ax.scatter(*Y[:, feasible], s=18, color=MUTED, label="dominated")
    _infeasible_runs(ax, result, ~feasible & ~column(result, "failed") & counted(result), *Y)
    if result.success:
        ax.scatter(*result.fun[:, list(objectives)].T, s=30, color=MAIN, label="Pareto set")
    if predicted and len(front.fun) > 1:
        shown = np.vstack([front.fun, *([result.fun] if result.success else [])])
        for k, set_limits in zip(objectives, (ax.set_xlim, ax.set_ylim)):
            if margin := _AROUND_FRONT * np.ptp(shown[:, k]):
                set_limits(shown[:, k].min() - margin, shown[:, k].max() + margin)
    for axis, k in zip((ax.xaxis, ax.yaxis), objectives):
        goal = "maximized" if result.maximize[k] else "minimized"
        name_axis(axis, f"{objective_name(result, k)} ({goal})")
    ax.legend()
    return ax


def trust_region(result: OptimizeResult, *, ax: Axes | None = None) -> Axes:
    """The radius of the trust region at each step, marked by its ratio of actual to predicted gain.

    Parameters
    ----------
    result : OptimizeResult
        Of :class:`~sklearn_surrogates.optimize.TrustRegion` or
        :class:`~sklearn_surrogates.optimize.TRMUMS`.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The plot.
    """
    radius, ratio = (
        column(result, f"trust_{k}", "TrustRegion or TRMUMS") for k in ("radius", "ratio")
    )
    (ax,) = panels(ax, 1)
    runs, steps = np.arange(len(radius)) + 1, np.isfinite(radius)
    ax.semilogy(runs[steps], radius[steps], color=MUTED, zorder=0)
    for rows, style, colour, label in [
        (ratio >= 0.75, "o", MAIN, "ratio ≥ 0.75"),
        ((ratio > 0) & (ratio < 0.75), "s", MARKED, "0 < ratio < 0.75"),
        (ratio <= 0, "x", FAILED, "rejected"),
    ]:
        ax.semilogy(runs[rows], radius[rows], style, color=colour, label=label)
    ax.set(xlabel="run", ylabel="radius, as a share of the range")
    whole_ticks(ax)
    ax.legend()
    return ax
