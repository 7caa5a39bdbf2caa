"""One distribution of scipy.stats, old style or new, as a function of a standard normal score."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import ndtr

from sklearn_surrogates._utils.typing import Array

# Beyond this many deviations the chance is 1e-15, and quantile functions lose their digits.
FARTHEST = 8.0


def quantile_functions(distribution: Any) -> tuple[Any, Any] | None:
    """Of the lower tail and of the upper one."""
    if hasattr(distribution, "dist") and hasattr(distribution, "ppf"):
        return distribution.ppf, distribution.isf
    if hasattr(distribution, "iccdf") and not isinstance(distribution, type):
        return distribution.icdf, distribution.iccdf
    return None


def check_distribution(name: object, distribution: Any) -> None:
    if (functions := quantile_functions(distribution)) is None:
        hint = "Call it with its parameters" if hasattr(distribution, "ppf") else "Use one"
        example = "stats.norm(10, 0.5)"
        if isinstance(distribution, Real):
            example += f", or stats.rv_discrete(values=([{distribution}], [1]))() to hold it there"
        raise ValueError(
            f"The distribution of {name} must be a frozen scipy.stats distribution of one "
            f"variable; got {getattr(distribution, 'name', distribution)!r}. {hint}, such as "
            f"{example}."
        )
    with np.errstate(invalid="ignore"):
        median = functions[0](0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"The distribution of {name} has the median {median}. Give it valid parameters, each "
            "one number."
        )


def check_collection(distributions: Any) -> None:
    if not isinstance(distributions, Mapping | list | tuple | np.ndarray) or not len(distributions):
        raise ValueError(
            "distributions must hold a frozen scipy.stats distribution for each input, in a list "
            f"or in a dict by name; got {distributions!r}."
        )


def variance(distribution: Any) -> float:
    with np.errstate(all="ignore"):  # SciPy computes the higher moments too
        return float(
            getattr(distribution, "var" if hasattr(distribution, "dist") else "variance")()
        )


def at_scores(distribution: Any, z: Array) -> Array:
    """The quantiles at the normal scores z. Each tail keeps its digits."""
    functions = quantile_functions(distribution)
    assert functions is not None
    tails, x = ndtr(-np.minimum(np.abs(z), FARTHEST)), np.empty(z.shape)
    for function, half in zip(functions, [~(z > 0), z > 0]):
        x[half] = function(tails[half])
    return x
