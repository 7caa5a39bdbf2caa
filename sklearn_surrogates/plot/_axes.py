"""Axes to draw on, and the colours that mean the same in every plot."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from sklearn_surrogates._utils.tables import column_labels
from sklearn_surrogates._utils.typing import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes as Axes
else:
    Axes = Any  # matplotlib is optional, and slow to import

Panels: TypeAlias = Axes | Sequence[Axes] | Array | None
MAIN, MARKED, MUTED, FAILED = "tab:blue", "tab:orange", "0.6", "tab:red"
# A marker on the frame is drawn whole, and takes no room from the layout.
ON_THE_EDGE: dict[str, Any] = {"clip_on": False, "in_layout": False}
# Otherwise matplotlib reads dollar signs as mathematics.
_AS_TEXT = {"parse_math": False, "usetex": False}


def panels(ax: Panels, n: int, share_y: bool = False, side: int | None = None) -> list[Any]:
    """The user's n axes, or new ones in rows of up to four, or in a square of this `side`."""
    if ax is not None:
        given = list(np.asarray(ax).flat)
        if len(given) < n:
            raise ValueError(f"This plot needs {n} axes, and ax has {len(given)}. Pass an array.")
        return given[:n]
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib, which the extra 'plot' installs: pip install '.[plot]' in the "
            "project's folder, or pip install matplotlib."
        ) from error
    columns = side or min(n, 4 if n not in (5, 6) else 3)
    rows = -(-n // columns)
    size = (min(4.8 * columns, 11.0) + (n == 1), 3.8 if rows == 1 else 2.8 * rows)
    size = (min(1.5 + 1.6 * side, 11.0),) * 2 if side else size
    axes = pyplot.subplots(
        rows, columns, figsize=size, sharey=share_y, squeeze=False, layout="constrained"
    )[1].ravel()
    for spare in axes[n:]:
        spare.remove()
    return list(axes[:n])


def whole_ticks(ax: Any) -> None:
    ax.xaxis.get_major_locator().set_params(integer=True)


def mark_beyond(ax: Any, x: Array, y: Array, low: float, high: float) -> None:
    """Show each y outside `low` and `high` as an arrowhead on that edge."""
    for rows, marker, edge in ((y > high, "^", high), (y < low, "v", low)):
        ax.plot(x[rows], np.full(rows.sum(), edge), marker, color=MUTED, **ON_THE_EDGE)


def name_axis(axis: Any, name: object, log: bool = False) -> None:
    """Label an axis with a name of the user's."""
    axis.set_label_text(str(name), **_AS_TEXT)
    if log:
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})


def name_ticks(axis: Any, names: Sequence[object]) -> None:
    """Label the positions 0, 1, ... with names of the user's."""
    axis.set_ticks(range(len(names)), list(map(str, names)), **_AS_TEXT)


def label_of(values: Any, otherwise: str = "y") -> str:
    """The name of a Series, or of a table's only column."""
    labels = column_labels(values) or []
    return str(labels[0]) if len(labels) == 1 else otherwise


def as_text(label: str) -> str:
    """For a legend, which takes no such options."""
    return label.replace("$", r"\$")


def objective_name(result: Any, k: int | None = None) -> str:
    """Of the only objective, or of the k-th. A result stored by an earlier release has no names."""
    return str(result["names"]["y"][k or 0]) if "names" in result else "y" if k is None else f"y{k}"
