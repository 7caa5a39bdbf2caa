"""The plots of a report: those that apply to its kind of study."""

import io
from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations, islice
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from sklearn_surrogates import plot
from sklearn_surrogates._report.status import has_models
from sklearn_surrogates.plot._history import is_about_a_run, optional_column
from sklearn_surrogates.plot._limits import limited_outputs, map_features

# A page shows at most so many fronts, limits, maps and slices.
_MOST_FRONTS, _MOST_LIMITS, _MOST_MAPS, _MOST_SLICES = 6, 16, 3, 12
# A map needs a model of each limited output, and each takes a second or so.
_MOST_MODELS = 30
_DOTS_PER_INCH = 110


class Figure(NamedTuple):
    caption: str
    png: bytes | None  # None if it could not be drawn; the caption then says why
    width: int = 0  # in the page's pixels


Plan = Iterator[tuple[str, Callable[[], Any]]]


def _convergence(result: OptimizeResult) -> None:
    """Across the page, with the legend beside the runs."""
    is_misfit = "observed" in result and result.fun > 0  # which spans decades
    ax: Any = plot.convergence(result, optimum=0 if is_misfit else None)
    ax.figure.set_figwidth(11)
    if is_misfit:
        ax.set_ylabel("misfit")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def _of_the_runs(result: OptimizeResult) -> Plan:
    if np.ndim(result.fun):
        for pair in islice(combinations(range(len(result.maximize)), 2), _MOST_FRONTS):
            yield "The front of the runs.", partial(plot.pareto_front, result, objectives=pair)
    elif "error" in result:
        yield "The model's estimated error.", partial(plot.learning_curve, result)
    else:
        caption = "Every run" + ", and the best so far" * is_about_a_run(result) + "."
        yield caption, partial(_convergence, result)
    radius = optional_column(result, "trust_radius")
    if radius is not None and np.isfinite(radius).any():
        yield "The trust region.", partial(plot.trust_region, result)
    if names := limited_outputs(result)[:_MOST_LIMITS]:
        yield "Each output against its limits.", partial(plot.limits, result, outputs=names)


def _of_the_models(result: OptimizeResult) -> Plan:
    if "observed" in result:
        yield "The best fit, and its residuals.", partial(plot.calibration, result)
        if "samples" in result:
            yield "What the measurement says of the parameters.", partial(plot.parameters, result)
        return
    # Under scatter, meeting the limits at one value of each input would say little.
    has_maps = "limits" in result and result.x is not None and "probability" not in result
    if has_maps and len(limited_outputs(result)) <= _MOST_MODELS:
        names = map_features(result)
        caption = (
            "The models' prediction"
            + ", with the other variables held" * (len(result.variables) > 2)
            + "."
        )
        pairs = [
            names[k : k + 2] if k + 1 < len(names) else names[-2:] for k in range(0, len(names), 2)
        ]
        for pair in pairs[:_MOST_MAPS]:
            yield caption, partial(plot.design_space, result, features=pair)
    if np.ndim(result.fun) or result.x is None:
        return
    caption = "The model of the objective on runs that it has not seen."
    yield caption, lambda: plot.leave_one_out(result.surrogate, **_output(result))
    if len(result.variables) > 1:
        yield (
            "Which variables matter.",
            lambda: plot.importance(result.surrogate, **_output(result)),
        )
    if len(result.variables) <= _MOST_SLICES:
        caption = "The model of the objective along each variable."
        yield caption, lambda: plot.slices(result.surrogate, at=_held(result), **_output(result))


def _output(result: OptimizeResult) -> dict[str, Any]:
    """A survey's model may be of a curve, which its largest value stands for."""
    return {"output": "max"} if "error" in result else {}


def _held(result: OptimizeResult) -> Any:
    is_whole = result.x is not None and len(result.x) == len(result.variables)
    return result.x if is_whole and "error" not in result else None


def _drawn(caption: str, draw: Callable[[], Any]) -> Figure:
    from matplotlib import pyplot

    before = set(pyplot.get_fignums())
    try:
        draw()
        figure, file = pyplot.gcf(), io.BytesIO()
        # Without the entry "Software", the image names no web address.
        figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        return Figure(caption, file.getvalue(), round(90 * figure.get_figwidth()))
    except Exception as error:  # the rest of the page is still wanted
        return Figure(f"{caption} This could not be drawn: {error}", None)
    finally:
        for number in set(pyplot.get_fignums()) - before:
            pyplot.close(number)


def figures(result: OptimizeResult) -> list[Figure]:
    if not result.nfev:
        return []
    plan = [*_of_the_runs(result), *(_of_the_models(result) if has_models(result) else [])]
    return [_drawn(caption, draw) for caption, draw in plan]
