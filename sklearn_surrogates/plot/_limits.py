"""Plots of a study's limits, in the units of its outputs."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates._space import Space
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.plot._axes import (
    FAILED,
    MAIN,
    MARKED,
    MUTED,
    ON_THE_EDGE,
    Axes,
    Panels,
    as_text,
    mark_beyond,
    name_axis,
    panels,
    whole_ticks,
)
from sklearn_surrogates.plot._history import (
    column,
    is_about_a_run,
    limit_label,
    marker_size,
    output_column,
    sides,
    true_runs,
    usual_range,
)

_BEST: dict[str, Any] = {"marker": "*", "color": MARKED, "markersize": 15, "mec": "black", "ls": ""}
# Points along a curve, and along each side of a map: enough for a limit's edge to look smooth.
_CURVE_POINTS, _SIDE_POINTS = 300, 80
# Of the limits' edges, which must stand out from the objective's colours and from grey.
_EDGE_COLOURS = ["tab:red", "black", "magenta", "tab:brown", "tab:orange", "tab:purple"]
# The first runs are spread out, and show the range of an output before the search gathers.
_FIRST_RUNS = 20
# The colours of a map span at least this share of the spread of the runs.
_LEAST_SPREAD = 0.1
# An output that stays within this share of that spread of its limit has no edge on a map.
_ON_THE_LIMIT = 1e-3


def _check_named(result: OptimizeResult) -> None:
    if "limits" not in result:
        raise ValueError("This plot needs the result of a study with objective= and limits=.")


def limited_outputs(result: OptimizeResult) -> list[str]:
    return [name for name, ends in result.get("limits", {}).items() if ends != (None, None)]


def _best_rows(result: OptimizeResult, names: list[str]) -> Array:
    """The run that `result.outputs` is of, if there is one."""
    outputs, found = result.get("outputs"), true_runs(result)
    if not isinstance(outputs, dict) or not is_about_a_run(result):
        return np.zeros(0, dtype=int)
    for name in [*names, *result.names["y"]]:
        if isinstance(outputs.get(name), int | float):
            found &= output_column(result, name) == outputs[name]
    return np.flatnonzero(found)[:1]


def _limit_panel(ax: Axes, result: OptimizeResult, name: str, best: Array) -> None:
    values, runs = output_column(result, name), np.arange(result.nfev) + 1
    shown, feasible = true_runs(result) & np.isfinite(values), column(result, "feasible")
    own = [side for side in sides(result) if side.name == name]
    must_show = np.r_[[side.limit for side in own], values[best]]
    early = values[shown][:_FIRST_RUNS]
    must_show = np.r_[must_show, np.quantile(early, [0.25, 0.75]) if len(early) else []]
    low, high = usual_range(np.r_[values[shown], must_show], must_show)
    for side in own:
        ax.axhline(side.limit, color=FAILED, linewidth=1)
        if side.side != "equal":
            edge = low if side.side == "low" else high
            ax.axhspan(side.limit, edge, color=FAILED, alpha=0.08, linewidth=0)
    mark_beyond(ax, runs[shown], values[shown], low, high)
    style: Any
    for rows, label, style in [
        (shown & feasible, "feasible", {"color": MAIN}),
        (shown & ~feasible, "infeasible", {"facecolor": "none", "edgecolor": MUTED}),
    ]:
        if rows.any():
            ax.scatter(runs[rows], values[rows], s=marker_size(result), label=label, **style)
    if len(best):
        ax.plot(runs[best], values[best], label="best", **_BEST)
    ax.set(xlabel="run", ylim=(low, high))
    ax.set_title(as_text(", ".join(map(limit_label, own))), fontsize="medium", loc="right")
    name_axis(ax.yaxis, name)
    whole_ticks(ax)


def limits(
    result: OptimizeResult, *, outputs: Sequence[str] | None = None, ax: Panels = None
) -> Array:
    """Each limited output of every run, in its own units, with the range beyond its limits shaded.

    A run is hollow if it breaks any limit, and values beyond the axis are triangles on its edge.
    Discarded runs and those of a lower fidelity are left out.

    Parameters
    ----------
    result : OptimizeResult
        Of a study with ``limits``.
    outputs : list of str, default=None
        The k outputs to show; by default all that have a limit.
    ax : Axes or array of k Axes, default=None
        Where to draw.

    Returns
    -------
    axes : ndarray of k Axes
        One for each output.
    """
    _check_named(result)
    if not (limited := limited_outputs(result)):
        raise ValueError("This study has no limits to show. Give it limits=, or use convergence.")
    names = limited if outputs is None else [outputs] if isinstance(outputs, str) else list(outputs)
    if not names or set(names) - set(limited):
        raise ValueError(f"outputs must be some of those with limits, {limited}; got {outputs!r}.")
    axes, best = panels(ax, len(names)), _best_rows(result, limited)
    for panel, name in zip(axes, names):
        _limit_panel(panel, result, name, best)
    if axes[0].get_legend_handles_labels()[0]:
        axes[0].legend(fontsize="small")
    return np.array(axes)


def _held_point(result: OptimizeResult, space: Space, at: Any) -> Array:
    """The values of the best run, or of the middle one of a front, with those of `at` instead."""
    x = result.x
    if np.ndim(result.fun):
        x = x[len(x) // 2] if len(x) else None
    if x is None or not len(result.surrogates):
        raise ValueError("No run has succeeded yet, so there are no models to draw.")
    if space.named:
        # `at` may bring a conditional variable into being, which then needs a value.
        lowest = {space.names[j]: space.entries(space.low)[j] for j in space.needs}
        if unknown := [name for name in at or {} if name not in space.names]:
            raise ValueError(f"at has {unknown}, but the variables are {space.names}.")
        at = lowest | x | dict(at or {})
        if scattered := [name for name in space.names if name not in at]:
            raise ValueError(f"The design has no value of {scattered}. Give them in at=.")
    return space.parse(x if at is None else at, "at")[0][0]


def map_features(result: OptimizeResult, at: Any = None) -> list[str]:
    """The variables that a map can be drawn over."""
    space = Space(result.bounds)
    exists = space.present(_held_point(result, space, at)[None])[0]
    return [space.names[j] for j in space.numbers if exists[j]]


def _draw_runs(ax: Axes, result: OptimizeResult, x: Array, y: Array) -> None:
    shown, failed = true_runs(result), column(result, "failed")
    feasible, size = column(result, "feasible"), marker_size(result)
    style: Any
    for rows, label, style in [
        (feasible, "feasible runs", {"color": "white", "edgecolor": "black", "linewidth": 0.6}),
        (~feasible & ~failed, "infeasible runs", {"color": "0.35", "linewidth": 0}),
        (failed, "failed runs", {"color": FAILED, "marker": "x", "linewidth": 1}),
    ]:
        if (rows := rows & shown & np.isfinite(x + y)).any():
            ax.scatter(x[rows], y[rows], s=size, label=label, zorder=3, **style)


def _spread(told: Array) -> float:
    return float(np.ptp(np.quantile(told[np.isfinite(told)], [0.25, 0.75])))


def _draw_edges(ax: Axes, result: OptimizeResult, grid: Array, predicted: dict[str, Array]) -> None:
    """Grey where a limit is predicted to be broken, and a line where each is reached."""
    worst = np.full(grid[0].shape, -np.inf)
    for side, colour in zip(sides(result), cycle(_EDGE_COLOURS)):
        miss = side.slope * (predicted[side.name] - side.limit)
        style: dict[str, Any] = {
            "linestyle": "--" if side.side == "equal" else "-",
            "color": colour,
        }
        spread = abs(side.slope) * _spread(output_column(result, side.name))
        if np.abs(miss).max() < _ON_THE_LIMIT * spread:
            # The held variables decide it, and a line would trace only the model's error.
            ax.plot([], [], " ", label=f"{as_text(limit_label(side))}\nreached all over")
            continue
        if side.side != "equal":
            worst = np.maximum(worst, miss / (np.ptp(miss) or 1))
        if miss.min() < 0 < miss.max():
            ax.plot([], [], label=as_text(limit_label(side)), **style)
            if len(grid) == 2:
                ax.contour(*grid, miss, [0], colors=colour, linestyles=style["linestyle"])
            for k in np.flatnonzero(np.diff(miss > 0)) if len(grid) == 1 else []:
                ax.axvline(grid[0, k : k + 2].mean(), **style)
    if worst.max() > 0:
        grey: dict[str, Any] = {"alpha": 0.8, "zorder": 1.5}
        ax.fill([], [], color="0.85", label="predicted infeasible")
        if len(grid) == 2:
            ax.contourf(*grid, worst, [0, 2 * worst.max()], colors="0.85", **grey)
        else:
            across = ax.get_xaxis_transform()
            ax.fill_between(grid[0], 0, 1, worst > 0, transform=across, color="0.85", lw=0, **grey)


def _levels(predicted: Array, told: Array) -> Array:
    """Of the colours. A map on which the objective hardly varies must look flat."""
    from matplotlib.ticker import MaxNLocator

    spread = _spread(told) or 1
    margin = max(_LEAST_SPREAD * spread - np.ptp(predicted), 0) / 2
    ends = predicted.min() - margin, predicted.max() + margin
    return np.asarray(MaxNLocator(15).tick_values(*ends))


def design_space(
    result: OptimizeResult,
    *,
    features: Sequence[int | str] | None = None,
    at: Any = None,
    ax: Axes | None = None,
) -> Axes:
    """The objective over one or two variables, greyed where the models predict a limit is broken.

    A line marks where each limit is reached, and a dashed one where an equality holds. The other
    variables are held, and all runs are projected on the plot: so a feasible run may lie on grey.
    A limit that the held variables alone put the design on has no line, and the legend says so.

    Parameters
    ----------
    result : OptimizeResult
        Of a study with ``objective``. Of several objectives, the first is shown.
    features : one or two of int or str, default=None
        The numeric variables to show; by default the first two.
    at : dict or array-like of shape (d,), default=None
        Where the others are held; by default at ``result.x``, or at the middle design of a front.
        A dict need name only those that differ from it.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The plot.
    """
    _check_named(result)
    space, usable = Space(result.bounds), map_features(result, at)
    by_index = dict(enumerate(space.names))
    names = usable[:2] if features is None else [by_index.get(f, f) for f in features]  # type: ignore[arg-type]
    if len(set(names)) != len(names) or len(names) not in (1, 2) or set(names) - set(usable):
        raise ValueError(f"features must be one or two of {usable}; got {features!r}.")
    held, shown = _held_point(result, space, at), list(map(space.names.index, names))
    side = np.linspace(0, 1, _CURVE_POINTS if len(shown) == 1 else _SIDE_POINTS)
    mesh = np.meshgrid(*[side] * len(shown))
    U = np.tile(space.to_unit(held[None]), (mesh[0].size, 1))
    U[:, np.searchsorted(space.numbers, shown)] = np.reshape(mesh, (len(shown), -1)).T
    values = space.from_unit(U)
    grid, points = values[:, shown].T.reshape(-1, *mesh[0].shape), space.points(values)
    objective = result.names["y"][0]
    predicted = {
        name: result.surrogates[name].predict(points).reshape(mesh[0].shape)
        for name in dict.fromkeys([objective, *limited_outputs(result)])
        if name in result.surrogates
    }
    (ax,) = panels(ax, 1)
    runs = [result.history[name].astype(float) for name in names]
    if len(shown) == 2:
        if objective in predicted:
            levels = _levels(predicted[objective], output_column(result, objective))
            filled = ax.contourf(*grid, predicted[objective], levels, cmap="YlGnBu")
            name_axis(ax.figure.colorbar(filled, ax=ax).ax.yaxis, objective)
        ax.set_ylim(grid[1].min(), grid[1].max())
    else:
        y = column(result, "y" if np.ndim(result.fun) == 0 else "y0")
        runs.append(np.where(column(result, "failed"), np.nanmax(y), y))
        if objective in predicted:
            ax.plot(grid[0], predicted[objective], color=MAIN)
        name_axis(ax.yaxis, objective)
    _draw_edges(ax, result, grid, predicted)
    _draw_runs(ax, result, *runs)
    if at is None and "error" not in result:  # a survey seeks no best run
        fun = result.fun[len(result.fun) // 2, 0] if np.ndim(result.fun) else result.fun
        best = [*held[shown], fun][:2]
        label = "on the front" if np.ndim(result.fun) else "best" if result.success else "nearest"
        label = "nominal design" if "probability" in result else label
        ax.plot(*best, label=label, zorder=4, **_BEST, **ON_THE_EDGE)
    ax.set_xlim(grid[0].min(), grid[0].max())
    for j, axis in zip(shown, (ax.xaxis, ax.yaxis)):
        name_axis(axis, space.names[j], space.log[j])
    ax.legend(
        fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=3, frameon=False
    )
    return ax
