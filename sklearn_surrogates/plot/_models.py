"""Plots of fitted models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils.validation import check_is_fitted

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._probability.distributions import DistributionsLike
from sklearn_surrogates._probability.importance_sampling import normal_points
from sklearn_surrogates._utils.tables import numbers
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.inspection._probe import FIRST, Probe, check_output, chosen_output, picked
from sklearn_surrogates.inspection._scattered import Scattered
from sklearn_surrogates.models._active_subspace import ActiveSubspace
from sklearn_surrogates.models._shared import access
from sklearn_surrogates.models._shared.members import final_step
from sklearn_surrogates.plot._axes import (
    MAIN,
    MARKED,
    MUTED,
    Axes,
    Panels,
    label_of,
    name_axis,
    name_ticks,
    panels,
    whole_ticks,
)

# Points along a curve, and along each side of a contour plot: enough to look smooth.
_CURVE_POINTS, _SIDE_POINTS = 200, 70
# This many draws of the inputs show their scatter, and reach about three std.
_DRAWS = 512


class _DefaultPair(tuple[int, int]):
    """A default that can be told from the same pair when it is passed."""


_FIRST_TWO = _DefaultPair((0, 1))


def _probed(
    model: BaseEstimator, X: Any, output: int | str, distributions: DistributionsLike | None
) -> tuple[Probe, Array]:
    """A probe of the range to show, and the rows of X. With distributions, its own are draws."""
    if distributions is None:
        return (probe := Probe(model, X, output)), probe.X
    scattered = Scattered(model, distributions, X, output)
    draws = scattered.inputs(normal_points(_DRAWS, scattered.d, np.random.default_rng(0)))
    rows = scattered.probe.X if scattered.knows_data else draws[:0]
    return scattered.probe.over(draws, scattered.names), rows


def slices(
    model: BaseEstimator,
    X: ArrayLike | None = None,
    *,
    features: Sequence[int | str] | None = None,
    at: Any = None,
    output: int | str = FIRST,
    ax: Panels = None,
    distributions: DistributionsLike | None = None,
) -> Array:
    """The prediction and its 95 % band along each input, with the others held.

    Parameters
    ----------
    model : fitted regressor
        Any with ``predict(return_std=True)``, such as the ``surrogate`` of a result.
    X : array-like of shape (n, d), default=None
        Gives the ranges and the names. By default the training inputs of one of our models.
    features : list of int or str, default=None
        The inputs to show; by default all that exist at ``at``.
    at : array-like of shape (d,) or dict, default=None
        Where the others are held; by default at their medians.
    output : int or str, default=0
        Which of several outputs, by index or name; or "max" for the largest.
    ax : Axes or array of Axes, default=None
        One for each input shown.
    distributions : list or dict of frozen scipy.stats distributions, or Joint, default=None
        If given, draws of them set the ranges and the medians, and the band leaves out noise.

    Returns
    -------
    axes : ndarray of Axes
        One for each input shown.
    """
    probe = _probed(model, X, chosen_output(model, output), distributions)[0]
    point = probe.point(at)
    shown = np.flatnonzero(probe.present(point)).tolist() if features is None else features
    columns = [probe.column(feature) for feature in shown]
    axes = panels(ax, len(columns), share_y=True)
    for panel, j in zip(axes, columns):
        grid = probe.grid(j, _CURVE_POINTS)
        points = np.where(np.arange(len(point)) == j, grid[:, None], point)
        mean, *band = probe.band(points)
        if j in probe.levels:
            panel.errorbar(grid, mean, np.abs(band - mean), fmt="o", color=MAIN)
            name_ticks(panel.xaxis, probe.levels[j])
        else:
            panel.plot(grid, mean, color=MAIN, label="prediction")
            panel.fill_between(grid, *band, color=MAIN, alpha=0.2, lw=0, label="95 % band")
        name_axis(panel.xaxis, probe.names[j], probe.log[j])
    if len(point) == 1 and access.keeps_data(model) and not probe.levels:
        data = access.training_data(model)
        runs = data.X[data.top, 0], picked(data.y, probe.output, data.y)[data.top]
        axes[0].plot(*runs, "o", color="black", markersize=4, label="runs")
    name_axis(axes[0].yaxis, access.output_label(final_step(model), probe.output))
    if columns[0] not in probe.levels:
        axes[0].legend()
    return np.array(axes)


def contours(
    model: BaseEstimator,
    X: ArrayLike | None = None,
    *,
    features: Sequence[int | str] = _FIRST_TWO,
    at: Any = None,
    output: int | str = FIRST,
    ax: Panels = None,
    distributions: DistributionsLike | None = None,
) -> Array:
    """Contours of the mean and of the std over two inputs, with the rows of X projected on them.

    Parameters
    ----------
    model, X, at, output
        As in :func:`slices`.
    features : pair of int or str
        The two inputs, which must be numbers. By default the first two that are.
    ax : pair of Axes, default=None
        For the mean and for the std.
    distributions : list or dict of frozen scipy.stats distributions, or Joint, default=None
        As in :func:`slices`. Their draws are shown as small dots.

    Returns
    -------
    axes : ndarray of two Axes
        The mean's and the std's.
    """
    probe, rows = _probed(model, X, chosen_output(model, output), distributions)
    if features is _FIRST_TWO:
        numeric = [j for j in range(len(probe.names)) if j not in probe.levels]
        features = (numeric + probe.flags)[:2]
        if len(features) < 2:
            raise ValueError(f"Contours need two numeric inputs among {probe.names}. Use slices.")
    columns = [probe.column(feature) for feature in features]
    if len(set(columns)) != 2 or (probe.levels.keys() - probe.flags) & set(columns):
        raise ValueError(f"features must be two different numeric inputs; got {features!r}.")
    mesh = np.meshgrid(*[probe.grid(j, _SIDE_POINTS) for j in columns])
    points = np.tile(probe.point(at), (mesh[0].size, 1))
    points[:, columns] = np.reshape(mesh, (2, -1)).T
    axes, moments = panels(ax, 2), probe.predict(points, return_std=True)
    for panel, values, title, colours in zip(axes, moments, ["mean", "std"], ["viridis", "magma"]):
        filled = panel.contourf(*mesh, values.reshape(mesh[0].shape), 15, cmap=colours)
        bar = panel.figure.colorbar(filled, ax=panel)
        name_axis(bar.ax.yaxis, access.output_label(final_step(model), probe.output))
        if distributions is not None:
            panel.scatter(
                *probe.X[:, columns].T, s=3, color="white", alpha=0.6, lw=0, label="draws"
            )
            panel.set(xlim=mesh[0][0, [0, -1]], ylim=mesh[1][[0, -1], 0])
        panel.scatter(*rows[:, columns].T, s=16, color="white", edgecolor="black", linewidth=0.5)
        panel.set_title(title)
        for axis, j in zip((panel.xaxis, panel.yaxis), columns):
            name_axis(axis, probe.names[j], probe.log[j])
    return np.array(axes)


def leave_one_out(model: BaseEstimator, *, output: int | str = FIRST, ax: Panels = None) -> Array:
    """Each run against its prediction from the others, and the residuals in units of their std.

    A model with honest error bars has about 95 % of the residuals between the dashed lines. Rows
    that the model left out as outliers are marked with crosses, and count in neither title.

    Parameters
    ----------
    model : fitted regressor
        One of ours, or a Pipeline that ends in one. Only the highest fidelity is shown.
    output : int or str, default=0
        Which of several outputs, by index or name; or "max" for the largest.
    ax : pair of Axes, default=None
        For the predictions and for the residuals.

    Returns
    -------
    axes : ndarray of two Axes
        In that order.
    """
    model, output = final_step(model), chosen_output(model, output)
    name = access.output_label(model, output)
    if isinstance(model, MultiOutputRegressor) and output != "max":
        model, output = final_step(model.estimators_[output]), 0
    if not hasattr(model, "leave_one_out"):
        raise ValueError(f"{model!r} has no leave_one_out. Use one of this library's regressors.")
    moments, data = np.atleast_3d(model.leave_one_out()), access.training_data(model)
    check_output(output, data.y.shape[1])
    moments = picked(moments, output, moments[0])
    y = picked(data.y, output, data.y)
    shown = data.top & ~np.isnan(y)
    mean, std = moments[:, shown if moments.shape[1] == len(y) else shown[data.top]]
    if not shown.any():
        raise ValueError("Every row of y has a gap, so it has no maximum. Pick an output.")
    y, (left, right) = y[shown], panels(ax, 2)
    scores = np.divide(y - mean, std, out=np.zeros(len(y)), where=std > 0)
    if (is_outlier := access.outliers(model, output)[shown]).any():
        left.scatter(y[is_outlier], mean[is_outlier], marker="x", color=MARKED, label="outliers")
        left.legend()
        # On the edge: their own residuals would squeeze the others into a line.
        edge = 1.2 * max(np.abs(scores[~is_outlier]).max(), Z_95)
        right.scatter(
            mean[is_outlier], np.clip(scores[is_outlier], -edge, edge), marker="x", color=MARKED
        )
        y, mean, std, scores = (
            y[~is_outlier],
            mean[~is_outlier],
            std[~is_outlier],
            scores[~is_outlier],
        )
    left.errorbar(y, mean, Z_95 * std, fmt="o", color=MAIN, markersize=4, elinewidth=0.8)
    left.axline((y[0], y[0]), slope=1, color=MUTED, zorder=0)
    error = np.sqrt(np.mean((y - mean) ** 2))
    name_axis(left.xaxis, name)
    left.set(ylabel="left-out prediction", title=f"RMS error {error:.3g}")
    inside = np.abs(scores) <= Z_95
    right.scatter(mean, scores, s=18, color=np.where(inside, MAIN, MARKED))
    for limit in (-Z_95, Z_95):
        right.axhline(limit, color=MUTED, linestyle="--")
    right.set(xlabel="left-out prediction", ylabel="residual / std")
    right.set_title(f"{inside.mean():.0%} inside the 95 % band")
    return np.array([left, right])


def subspace_eigenvalues(subspace: ActiveSubspace, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of an active subspace. A gap after the kept ones shows that it is real.

    Parameters
    ----------
    subspace : fitted ActiveSubspace
        The transformer.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        With the kept eigenvalues marked.
    """
    check_is_fitted(subspace)
    (ax,) = panels(ax, 1)
    values, kept = np.maximum(subspace.eigenvalues_, 1e-16), subspace.n_components_
    ranks = np.arange(1, len(values) + 1)
    ax.semilogy(ranks, values, "o-", color=MUTED, label="dropped")
    ax.semilogy(ranks[:kept], values[:kept], "o", color=MAIN, markersize=8, label="active")
    ax.set(xlabel="direction", ylabel="share of the eigenvalues")
    whole_ticks(ax)
    ax.legend()
    return ax


def subspace_summary(
    subspace: ActiveSubspace, X: ArrayLike, y: ArrayLike, *, ax: Axes | None = None
) -> Axes:
    """y over the first active coordinate, or as a colour over the first two.

    Parameters
    ----------
    subspace : fitted ActiveSubspace
        The transformer.
    X, y : array-like of shape (n, d) and (n,)
        The runs to show.
    ax : Axes, default=None
        Where to draw.

    Returns
    -------
    ax : Axes
        Each coordinate is labelled with its heaviest inputs.
    """
    (ax,) = panels(ax, 1)
    name = label_of(y)
    Z, y = np.asarray(subspace.transform(X)), numbers(y)
    unnamed = [f"x{j}" for j in range(subspace.n_features_in_)]
    names = getattr(subspace, "feature_names_in_", unnamed)

    def label(weights: Array) -> str:
        terms = [f"{weights[j]:+.2f} {names[j]}" for j in np.argsort(-np.abs(weights))[:3]]
        return " ".join(terms + ["…"] * (len(weights) > 3))

    name_axis(ax.xaxis, label(subspace.components_[0]))
    if Z.shape[1] == 1:
        ax.scatter(Z[:, 0], y, s=18, color=MAIN)
        name_axis(ax.yaxis, name)
    else:
        bar = ax.figure.colorbar(ax.scatter(Z[:, 0], Z[:, 1], s=24, c=y), ax=ax)
        name_axis(bar.ax.yaxis, name)
        name_axis(ax.yaxis, label(subspace.components_[1]))
    return ax
