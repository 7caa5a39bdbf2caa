"""Plots of models that predict a curve."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.inspection._probe import mean_and_band
from sklearn_surrogates.models._shared.access import output_label, output_names
from sklearn_surrogates.models._shared.members import final_step
from sklearn_surrogates.plot._axes import MAIN, label_of, name_axis, name_ticks, panels, whole_ticks

# More names than this would overlap.
_MOST_NAMES = 12


def curve(
    model: Any,
    at: Any,
    *,
    grid: ArrayLike | None = None,
    observed: ArrayLike | None = None,
    ax: Any = None,
) -> Any:
    """The curve that is predicted at a point, and its 95 % band at each node.

    Parameters
    ----------
    model : fitted regressor
        A :class:`~sklearn_surrogates.FieldSurrogate`, another with m outputs and
        ``predict(return_std=True)``, or a Pipeline that ends in one.
    at : array-like of shape (d,) or (k, d), dict, or list of dicts
        The point. Several get a colour each.
    grid : array-like of shape (m,), default=None
        Where the outputs lie, such as their times; by default 0 to m - 1. The name of a Series
        labels the axis.
    observed : array-like of shape (m,), default=None
        Values to show as dots, with NaN for those that are missing.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        With a line and a band for each point.
    """
    last = final_step(model := getattr(model, "best_estimator_", model))
    if not hasattr(last, "predict"):
        raise ValueError("model must be a fitted regressor, such as a result's surrogate.")
    check_is_fitted(last)
    curves = np.atleast_3d(mean_and_band(model, _rows(model, at)))
    m, names = curves.shape[2], output_names(last)
    nodes = np.arange(m) if grid is None else _along("grid", grid, m)
    if not np.isfinite(nodes).all():
        raise ValueError("grid has a missing or infinite value. Give each output its position.")
    if (told := observed) is not None:
        observed = _along("observed", tables.in_order(observed, names, "observed"), m)
    (ax,), order = panels(ax, 1), np.argsort(nodes, kind="stable")
    for i, (mean, *band) in enumerate(zip(*curves[..., order])):
        colour, label = (MAIN, "prediction") if curves.shape[1] == 1 else (f"C{i}", f"point {i}")
        ax.plot(nodes[order], mean, color=colour, label=label)
        label = "" if i else "95 % band"
        ax.fill_between(nodes[order], *band, color=colour, alpha=0.2, lw=0, label=label)
    if observed is not None:
        ax.plot(nodes, observed, "o", color="black", markersize=3, label="observed")
    if grid is None and names is not None and m <= _MOST_NAMES:
        name_ticks(ax.xaxis, names)
    elif grid is None:
        whole_ticks(ax)
    name_axis(ax.xaxis, "output" if grid is None else getattr(grid, "name", None) or "")
    name_axis(ax.yaxis, label_of(told, output_label(last, "all")))
    ax.legend()
    return ax


def _along(name: str, values: Any, m: int) -> Array:
    found = tables.numbers(values).ravel()
    if found.shape != (m,):
        raise ValueError(f"{name} must have shape ({m},), a value an output; got {found.shape}.")
    return found


def _rows(model: Any, at: Any) -> Any:
    """One point or several, as the table that `model` was fitted to."""
    if tables.is_frame(at):
        return at
    single = tables.labels(at) is not None or not np.ndim(at)
    if not single and np.ndim(at) == 1 and len(at):
        single = tables.labels(at[0]) is None
    points, names = [at] if single else list(at), getattr(model, "feature_names_in_", None)
    if not points:
        raise ValueError("at is empty. Give at least one point.")
    if names is None and isinstance(model, Pipeline) and tables.names_in(points[0]):
        return points  # for a first step that reads dicts
    return tables.as_frame(np.array([_values(point, names) for point in points], object), names)


def _values(point: Any, names: Any) -> list[Any]:
    if (found := tables.names_in(point)) is None:
        return list(np.ravel(np.array(tables.unmasked(point), dtype=object)))
    if names is None:
        raise ValueError("at has names, but the model was fitted without. Give a list of values.")
    order = tables.positions(names, found, "at") or range(len(found))
    return [tables.entry(point, found[j]) for j in order]
