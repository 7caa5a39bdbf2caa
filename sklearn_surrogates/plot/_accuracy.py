"""Plots of a model's error as its runs grow, and of the scatter that it predicts."""

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates.inspection import Propagation
from sklearn_surrogates.optimize._study import column_name
from sklearn_surrogates.plot._axes import (
    FAILED,
    MAIN,
    MARKED,
    Axes,
    as_text,
    name_axis,
    panels,
    whole_ticks,
)

# The bars span the samples between these quantiles, so that one far value does not squeeze them.
_SHOWN, _BARS = (0.0005, 0.9995), 60
# The axis is this much taller than the bars, to leave room for the legend.
_HEADROOM = 1.15


def distribution(found: Propagation, *, ax: Axes | None = None) -> Axes:
    """The distribution of a model's output, with the threshold and the chance of passing it.

    Parameters
    ----------
    found : Propagation
        From :func:`~sklearn_surrogates.inspection.propagate`.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The axes drawn on.
    """
    if not isinstance(found, Propagation):
        raise ValueError(f"found must be what inspection.propagate returns; got {type(found)}.")
    (ax,) = panels(ax, 1)
    counts, edges = np.histogram(found.samples, _BARS, tuple(found.quantile(_SHOWN)))
    ax.stairs(counts / np.diff(edges) / len(found.samples), edges, fill=True, color=MAIN)
    name_axis(ax.xaxis, found.output_name)
    ax.set(ylabel="density", title=f"mean {found.mean:.4g}, std {found.std:.3g}")
    if found.probability_interval is not None:
        low, high = found.probability_interval
        chance = f"{found.probability:.3g} ({low:.2g} to {high:.2g})"
        event = f"{as_text(found.output_name)} > {found.threshold:g}"
        label = f"P({event}): {chance if found.probability else f'< {high:.2g}'}"
        ax.axvline(found.threshold, color=FAILED, label=label)
        ax.set_ylim(top=_HEADROOM * ax.get_ylim()[1])
        ax.legend(loc="upper center")
    return ax


def learning_curve(result: OptimizeResult, *, ax: Axes | None = None) -> Axes:
    """The estimated relative error of a model against the number of runs.

    The line is the rough estimate of each ask, and the dot is ``result.error``.

    Parameters
    ----------
    result : OptimizeResult
        Of an :class:`~sklearn_surrogates.optimize.AdaptiveSampling`.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        The axes drawn on.
    """
    if "error" not in result:
        raise ValueError("This result has no error. Use that of AdaptiveSampling, or convergence.")
    errors, (ax,) = result.history[column_name("error", result.variables)], panels(ax, 1)
    runs = np.flatnonzero(errors > 0)
    ax.plot(runs, errors[runs], color=MAIN, label="at each ask")
    ax.plot(result.nfev, result.error, "o", color=MARKED, label="final model")
    ax.set(xlabel="runs", ylabel="estimated relative error", yscale="log")
    ax.legend()
    whole_ticks(ax)
    return ax
