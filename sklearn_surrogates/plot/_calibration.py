"""Plots of a calibration."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._utils import tables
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


def _check(result: OptimizeResult) -> None:
    if not isinstance(result, OptimizeResult) or result.get("curve") is None:
        raise ValueError("This plot needs the result() of a Calibration with a run that succeeded.")


def calibration(result: OptimizeResult, *, grid: ArrayLike | None = None, ax: Any = None) -> Any:
    """The best run's curve against the measurement, and what is left over in units of sigma.

    Parameters
    ----------
    result : OptimizeResult
        Of a :class:`~sklearn_surrogates.optimize.Calibration`.
    grid : array-like of shape (m,), default=None
        Where the values lie, such as their times. If one axis of ``observed`` has this length,
        each curve along it gets a colour. By default the values are shown in order, and the
        columns of a table apart.
    ax : array of two Axes, default=None
        Where to draw.

    Returns
    -------
    axes : list of two Axes
        The fit, and its residuals. Those of a good fit show no pattern, and 95 % lie in the band.
    """
    _check(result)
    parts = np.array([result.observed, result.curve, result.sigma])
    names = result.observed_names
    has_channels = 1 < len(names) <= _MOST_CHANNELS
    n_nodes = len(result.observed) if has_channels else result.observed.size
    nodes = np.arange(n_nodes) if grid is None else tables.numbers(grid)
    if nodes.ndim != 1 or len(nodes) not in (*parts.shape[1:], parts[0].size):
        raise ValueError(f"grid must be as long as an axis of observed, {parts[0].shape}.")
    along = max((j for j in range(1, parts.ndim) if parts.shape[j] == len(nodes)), default=-1)
    along = 1 if has_channels and len(nodes) == n_nodes else along
    order, (fit, left) = np.argsort(nodes, kind="stable"), panels(ax, 2)
    curves = np.moveaxis(parts, along, -1).reshape(3, -1, len(nodes))[..., order]
    shown = slice(None, None, -(-curves[0].size // _MOST_DOTS))
    for i, (observed, curve, sigma) in enumerate(zip(*curves)):
        dots = {"color": f"C{i}" if len(curves[0]) > 1 else MAIN, "markersize": 3}
        x, residuals = nodes[order][shown], ((observed - curve) / sigma)[shown]
        fit.errorbar(x, observed[shown], sigma[shown], fmt="o", lw=0.6, label="observed", **dots)
        fit.plot(
            nodes[order],
            curve,
            color=f"C{i}" if len(curves[0]) > 1 else MARKED,
            label="fit",
            zorder=3,
        )
        left.plot(x, residuals, "o", label="residuals", **dots)
    left.axhspan(-Z_95, Z_95, color=MUTED, alpha=0.2, lw=0)
    if has_channels and along == 1:
        fit.legend(fit.containers, list(map(as_text, names)))
    else:
        fit.legend([fit.containers[0], fit.lines[1]], ["observed ± sigma", "best fit"])
    for axes, label in ((fit, "y" if names[1:] else names[0]), (left, "(observed - fit) / sigma")):
        name_axis(axes.xaxis, "value" if grid is None else getattr(grid, "name", None) or "")
        name_axis(axes.yaxis, label)
    return [fit, left]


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
