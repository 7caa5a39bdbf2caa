"""Plots of a calibration."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._study import unrepeated
from sklearn_surrogates.plot._axes import MAIN, MARKED, MUTED, as_text, name_axis, panels

# More parameters than this leave no room for their panels.
_MOST_PARAMETERS = 8
# Samples that span more than this factor are shown on a logarithmic axis.
_WIDE = 30
_BINS = 25
# The columns of a table get a colour each, as long as there are colours.
_MOST_CHANNELS = 10
# More measured values are thinned to this many, or they would hide the fit.
_MOST_DOTS = 600
# Inches of a figure with a row for each experiment.
_WIDTH, _ROW_HEIGHT = 9.6, 2.6


def _check(result: OptimizeResult) -> None:
    if not isinstance(result, OptimizeResult) or result.get("curve") is None:
        raise ValueError("This plot needs the result() of a Calibration with a run that succeeded.")


def calibration(
    result: OptimizeResult,
    *,
    grid: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    ax: Any = None,
) -> Any:
    """The best run against each measurement, what is left over in units of sigma, and predictions.

    Each experiment has its own two panels, with the 95 % band of a new measurement, and each curve
    that was not measured has one, with its band. An array, a table, or experiments that make one,
    share two panels without a band, unless there is a discrepancy or an output that was not
    measured, or ``grid`` is a dict.

    Parameters
    ----------
    result : OptimizeResult
        Of a :class:`~sklearn_surrogates.optimize.Calibration`.
    grid : array-like of shape (m,), or dict of them, default=None
        Where the values lie, such as their times; in a dict, those of each output. If one axis of
        the values has this length, each curve along it gets a colour. By default the values are
        shown along the coordinate of their discrepancy, or in order.
    ax : array of Axes, default=None
        Where to draw.

    Returns
    -------
    axes : list of Axes
        For each experiment the fit and its residuals, and then the predictions. The residuals of a
        good fit show no pattern, and 95 % lie in the grey band, or in that of a discrepancy.
    """
    _check(result)
    places, n_measured = result.get("coordinates", {}), len(result.observed_names)
    is_plain = all(one is None for one in places.values()) and len(places) in (0, n_measured)
    if is_plain and not (isinstance(result.observed, dict) or isinstance(grid, Mapping)):
        return _together(result, grid, panels(ax, 2))
    return _apart(result, grid, ax)


def _lines(parts: Array, grid: Any, what: str, along: int | None = None) -> tuple[Array, Array]:
    """The rising places (m,), and `parts` as (parts, curves, m)."""
    nodes = np.arange(parts[0].size) if grid is None else tables.numbers(grid)
    if nodes.ndim != 1 or len(nodes) not in (*parts.shape[1:], parts[0].size):
        raise ValueError(f"grid must be as long as an axis of {what}, {parts[0].shape}.")
    fitting = [j for j in range(1, parts.ndim) if parts.shape[j] == len(nodes)]
    order = np.argsort(nodes, kind="stable")
    parts = np.moveaxis(parts, along if along in fitting else max(fitting, default=-1), -1)
    return nodes[order], parts.reshape(len(parts), -1, len(nodes))[..., order]


def _draw_fit(fit: Any, left: Any, nodes: Array, curves: Array) -> None:
    """Of the measurement, the best run and sigma, (3, curves, m)."""
    shown, are_many = slice(None, None, -(-curves[0].size // _MOST_DOTS)), len(curves[0]) > 1
    for i, (observed, curve, sigma) in enumerate(zip(*curves)):
        dots = {"color": f"C{i}" if are_many else MAIN, "markersize": 3}
        x, residuals = nodes[shown], ((observed - curve) / sigma)[shown]
        bars = np.fmax(sigma[shown], 0)
        fit.errorbar(x, observed[shown], bars, fmt="o", lw=0.6, label="observed", **dots)
        line = {"color": f"C{i}" if are_many else MARKED, "marker": "_" * (len(nodes) == 1)}
        fit.plot(nodes, curve, label="fit", zorder=3, **line)
        left.plot(x, residuals, "o", label="residuals", **dots)
    left.axhspan(-Z_95, Z_95, color=MUTED, alpha=0.2, lw=0)
    name_axis(left.yaxis, "(observed - fit) / sigma")


def _name_grid(axes: Sequence[Any], grid: Any) -> None:
    for one in axes:
        name_axis(one.xaxis, "value" if grid is None else getattr(grid, "name", None) or "")


def _together(result: OptimizeResult, grid: Any, axes: list[Any]) -> list[Any]:
    (fit, left), names = axes, result.observed_names
    has_channels = 1 < len(names) <= _MOST_CHANNELS
    nodes = np.arange(len(result.observed)) if grid is None and has_channels else grid
    parts = np.array([result.observed, result.curve, result.sigma])
    nodes, curves = _lines(parts, nodes, "observed", 1 if has_channels else None)
    _draw_fit(fit, left, nodes, curves)
    if has_channels and len(nodes) == len(result.observed) and parts.ndim > 2:
        fit.legend(fit.containers, list(map(as_text, names)))
    else:
        fit.legend([fit.containers[0], fit.lines[1]], ["observed ± sigma", "best fit"])
    name_axis(fit.yaxis, "y" if names[1:] else names[0])
    _name_grid(axes, grid)
    return axes


def _measured(result: OptimizeResult) -> dict[Any, Array]:
    """The measurement, the best run and sigma of each experiment, along a first axis."""
    parts, names = (result.observed, result.curve, result.sigma), list(result.coordinates)
    if isinstance(result.observed, dict):
        return {name: np.array([part[name] for part in parts]) for name in result.observed}
    if np.shape(result.predictions[names[0]].mean) == result.observed.shape:
        return {names[0]: np.array(parts)}
    return {
        name: np.array([unrepeated(one, np.shape(result.predictions[name].mean)) for one in own])
        for name, own in zip(names, np.moveaxis(np.array(parts), -1, 0))
    }


def _grids(result: OptimizeResult, grid: Any) -> dict[Any, Any]:
    """One array serves each output that it fits."""
    shapes = {name: np.shape(band.mean) for name, band in result.predictions.items()}
    if not isinstance(grid, Mapping | None):
        fitting = [name for name, shape in shapes.items() if np.size(grid) in shape]
        grid = dict.fromkeys(fitting or shapes, grid)
    if unknown := [name for name in grid or {} if name not in shapes]:
        raise ValueError(f"grid names {unknown}, but the outputs are {list(shapes)}.")
    own = {n: X[:, 0] for n, X in result.coordinates.items() if X is not None and X.shape[1] == 1}
    # The columns of a narrow table are curves; in one row they would zigzag.
    narrow = {n: s for n, s in shapes.items() if len(s) == 2 and s[1] <= min(s[0], _MOST_CHANNELS)}
    return {name: np.arange(shape[0]) for name, shape in narrow.items()} | own | dict(grid or {})


def _apart(result: OptimizeResult, grid: Any, ax: Any) -> list[Any]:
    measured, grids, bands = _measured(result), _grids(result, grid), result.predictions
    others = [name for name in bands if name not in measured and np.size(bands[name].mean) > 1]
    lines = {}
    for name in [*measured, *others]:
        parts = np.array([bands[name].mean, bands[name].lower, bands[name].upper])
        parts = np.concatenate([parts, measured[name]]) if name in measured else parts
        lines[name] = _lines(
            parts.reshape(len(parts), *parts.shape[1:] or [1]), grids.get(name), repr(name), 1
        )
    axes = panels(ax, n := 2 * len(measured) + len(others), side=2)
    if ax is None:
        axes[0].figure.set_size_inches(_WIDTH, _ROW_HEIGHT * -(-n // 2) + 0.6)
    unused = iter(axes)
    for name, (nodes, curves) in lines.items():
        own = [next(unused) for _ in range(2 if name in measured else 1)]
        # A single number has no axis to lie along, and its band would have no width.
        span = nodes if len(nodes) > 1 else nodes + np.array([-0.5, 0.5])
        for i, (mean, lower, upper) in enumerate(zip(*curves[:3])):
            colour = f"C{i}" if len(curves[0]) > 1 else MARKED
            band = own[0].fill_between(span, lower, upper, color=colour, alpha=0.25, lw=0.5)
            if name not in measured:
                own[0].plot(nodes, mean, color=colour, label="mean")
        if name not in measured:
            own[0].legend([own[0].lines[0], band], ["prediction", "95 % band"])
        else:
            _draw_fit(own[0], own[1], nodes, curves[3:])
        if name in measured and result.coordinates[name] is not None:
            for ends in np.moveaxis((curves[1:3] - curves[4]) / curves[5], 1, 0):
                own[1].fill_between(nodes, *ends, color=MARKED, alpha=0.25, lw=0)
        if own[0] is axes[0]:
            handles = [own[0].containers[0], own[0].lines[1], band]
            own[0].legend(handles, ["observed ± sigma", "best fit", "95 % band"])
        name_axis(own[0].yaxis, name)
        _name_grid(own, grids.get(name))
        for one in own if len(nodes) == 1 else []:
            one.set(xticks=[], xlabel="", xlim=nodes + np.array([-2, 2]))
    return axes


def parameters(
    result: OptimizeResult, *, features: Sequence[int | str] | None = None, ax: Any = None
) -> Any:
    """The samples of the parameters in pairs, with a histogram of each and the best run marked.

    Parameters
    ----------
    result : OptimizeResult
        Of a :class:`~sklearn_surrogates.optimize.Calibration`.
    features : sequence of int or str, default=None
        The k parameters to show; by default all that vary, up to 8.
    ax : array of k * k Axes, default=None
        Where to draw.

    Returns
    -------
    axes : ndarray of Axes, of shape (k, k)
        Those above the diagonal are hidden. A narrow diagonal cloud is a pair that the
        measurement cannot tell apart.
    """
    _check(result)
    names, samples = result.variables, result.samples
    # A variable that a sample does not have is NaN there.
    low, high = np.nan_to_num([np.fmin.reduce(samples), np.fmax.reduce(samples)])
    if features is None:
        features = np.flatnonzero(low < high)[:_MOST_PARAMETERS].tolist() or [0]
    columns: list[Any] = [names.index(f) if f in names else f for f in features]
    if not columns or not set(columns) <= set(range(len(names))):
        raise ValueError(f"features must be indices or names of {names}; got {features!r}.")
    x = map(result.x.get, names) if isinstance(result.x, dict) else result.x
    best = np.array([v if isinstance(v, int | float) else np.nan for v in x])
    k = len(columns)
    log, axes = (low > 0) & (high > _WIDE * low), np.reshape(panels(ax, k * k, side=k), (k, k))
    for (row, column), panel in np.ndenumerate(axes):
        i, j = columns[row], columns[column]
        panel.set_visible(column <= row)
        if row == column:
            edges = (np.geomspace if log[j] else np.linspace)(low[j], high[j], _BINS + 1)
            panel.hist(
                samples[~np.isnan(samples[:, j]), j], edges if low[j] < high[j] else 1, color=MAIN
            )
            panel.axvline(best[j], color=MARKED)
            panel.set_yticks([])
        elif column < row:
            panel.scatter(*samples.T[[j, i]], s=2, color=MAIN, alpha=0.3, lw=0, label="samples")
            panel.plot(*best[[j, i]], "+", color=MARKED, markersize=10, label="best")
            name_axis(panel.yaxis, "" if column else names[i], log[i])
        name_axis(panel.xaxis, names[j] if row == k - 1 else "", log[j])
        panel.tick_params(labelbottom=row == k - 1, labelleft=not column, labelsize="small")
    return axes
