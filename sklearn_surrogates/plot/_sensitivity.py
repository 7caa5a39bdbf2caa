"""Plots of which inputs matter."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils import Bunch

from sklearn_surrogates._probability.distributions import DistributionsLike
from sklearn_surrogates._utils.tables import numbers
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.inspection import shapley_effects, sobol_indices
from sklearn_surrogates.inspection._probe import FIRST, chosen_output, whole_or_one
from sklearn_surrogates.inspection._scattered import Scattered
from sklearn_surrogates.inspection._sobol import dependent_pair
from sklearn_surrogates.plot._axes import (
    MAIN,
    MARKED,
    Axes,
    as_text,
    label_of,
    name_axis,
    name_ticks,
    panels,
    whole_ticks,
)

# More pairs than this, or smaller ones, would crowd out the inputs.
_MOST_PAIRS, _LEAST_PAIR = 5, 0.01
# More curves than this cannot be told apart.
_MOST_CURVES = 8
# The room above the curves for each row of the legend.
_LEGEND_ROW = 0.085


def _bars(ax: Axes, rows: Array, values: Array, ends: Array, shift: float, **style: Any) -> None:
    """The error bars are moved by `shift`, so that those of two bars on one row stay apart."""
    ax.barh(rows, values, **style)
    lengths = np.abs(ends - values[:, None]).T
    ax.errorbar(values, rows + shift, xerr=lengths, fmt="none", color="0.15", lw=1, capsize=2)


def _pair_bars(ax: Axes, found: Bunch) -> list[str]:
    """On the lowest rows, whose names are returned."""
    if "second_order" not in found:
        return []
    i, j = np.nonzero(np.triu(found.second_order) > _LEAST_PAIR)
    shown = found.second_order[i, j].argsort()[-_MOST_PAIRS:]
    pairs, names = (i[shown], j[shown]), found.feature_names
    if len(shown):
        values, ends = found.second_order[pairs], found.second_order_interval[pairs]
        _bars(ax, np.arange(len(shown)), values, ends, 0, color=MARKED, height=0.5, label="a pair")
    return [f"{names[i]} with {names[j]}" for i, j in zip(*pairs)]


def _bar_chart(ax: Axes, found: Bunch) -> None:
    bars: list[tuple[str, float, dict[str, Any]]]
    if "effects" in found:
        bars = [("effects", 0.0, {"label": "Shapley effect"})]
    else:
        bars = [("total_order", 0.32, {"alpha": 0.35, "label": "with interactions"})]
        bars += [("first_order", 0, {"height": 0.5, "label": "alone"})]
    pairs, order = _pair_bars(ax, found), np.argsort(found[bars[0][0]])
    rows = len(pairs) + np.arange(len(order))
    for key, shift, style in bars:
        _bars(
            ax, rows, found[key][order], found[f"{key}_interval"][order], shift, color=MAIN, **style
        )
    name_ticks(ax.yaxis, [*pairs, *(found.feature_names[j] for j in order)])
    name_axis(
        ax.xaxis, "share of the variance" + f" of {found.output_name}" * (found.output_name != "y")
    )
    ax.set_xlim(left=0)
    ax.legend(loc="lower right")


def _curves(ax: Axes, found: Bunch, key: str, nodes: Array) -> None:
    # An output that does not vary has no shares, and leaves a gap.
    gaps, order = np.where(found[key].any(axis=1), 0, np.nan), nodes.argsort(kind="stable")
    shown = np.argsort(-found.overall[key], kind="stable")[:_MOST_CURVES]
    lines = [ax.plot(nodes[order], (found[key][:, j] + gaps)[order])[0] for j in shown]
    for j, line in zip(shown, lines):
        ends = found[f"{key}_interval"][:, j].T + gaps
        ax.fill_between(nodes[order], *ends[:, order], color=line.get_color(), alpha=0.2, lw=0)
    labels = [f"{found.feature_names[j]} ({found.overall[key][j]:.0%} overall)" for j in shown]
    ax.legend(lines, list(map(as_text, labels)), loc="upper center", ncols=2, fontsize="small")
    what = "Shapley effect" if key == "effects" else "share of the variance, with interactions"
    ax.set(
        ylabel=what, yticks=np.linspace(0, 1, 6), ylim=(0, 1.06 + _LEGEND_ROW * -(-len(shown) // 2))
    )


def _found(model: Any, X: Any, output: Any, distributions: Any, groups: Any) -> Bunch:
    if isinstance(model, Bunch):
        if not {"total_order_interval", "effects_interval"} & model.keys():
            raise ValueError("Pass a model, or what sobol_indices or shapley_effects now returns.")
        if output is not FIRST or any(part is not None for part in (X, distributions, groups)):
            raise ValueError("These indices are computed already. Pass only ax and grid with them.")
        return model
    if distributions is not None and groups is None:
        scattered = Scattered(model, distributions, X, output)
        if dependent_pair(scattered, [[j] for j in range(scattered.d)]):
            return shapley_effects(model, distributions, X=X, output=output)
    return sobol_indices(model, X, output=output, distributions=distributions, groups=groups)


def importance(
    model: BaseEstimator | Bunch,
    X: ArrayLike | None = None,
    *,
    output: int | str = FIRST,
    ax: Axes | None = None,
    distributions: DistributionsLike | None = None,
    groups: Mapping[Any, Sequence[Any]] | None = None,
    grid: ArrayLike | None = None,
) -> Axes:
    """Each input's Sobol indices or Shapley effect, with their 95 % intervals.

    Parameters
    ----------
    model : fitted regressor or Bunch
        A model, which needs no std; or what :func:`~sklearn_surrogates.inspection.sobol_indices`
        or :func:`~sklearn_surrogates.inspection.shapley_effects` returned. With ``second_order``,
        the largest pairs get bars too.
    X, output, distributions, groups
        As in ``sobol_indices``. Correlated inputs without ``groups`` get Shapley effects. With
        ``output="all"``, the eight largest inputs each get a curve over the outputs.
    ax : Axes, default=None
        Where to draw.
    grid : array-like of shape (m,), default=None
        For those curves, as in :func:`curve`.

    Returns
    -------
    ax : Axes
        With the most important input at the top.
    """
    if not isinstance(model, Bunch):
        output = chosen_output(model, whole_or_one(model, output))
    found = _found(model, X, output, distributions, groups)
    key = "effects" if "effects" in found else "total_order"
    nodes = np.arange(len(found[key])) if grid is None else numbers(grid)
    fits = "overall" in found and nodes.shape == found[key].shape[:1] and np.isfinite(nodes).all()
    if grid is not None and not fits:
        raise ValueError("grid needs output='all', and a place for each of the model's outputs.")
    (ax,) = panels(ax, 1)
    if "overall" not in found:
        _bar_chart(ax, found)
        return ax
    _curves(ax, found, key, nodes)
    name_axis(ax.xaxis, label_of(grid, "output" if grid is None else ""))
    if grid is None:
        whole_ticks(ax)
    return ax
