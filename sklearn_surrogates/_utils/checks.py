"""Checks of arguments, with errors that name the remedy."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from sklearn.base import BaseEstimator
from sklearn.utils import validation

from sklearn_surrogates._utils.tables import is_frame, names_in, numbers
from sklearn_surrogates._utils.typing import Array, Seed


def _is_among(value: Any, choices: Collection[Any]) -> bool:
    return (value is None or isinstance(value, str | bool)) and value in choices


def _either(what: str, choices: Collection[Any]) -> str:
    return " or ".join([what, *map(repr, choices)])


def check_choice(name: str, value: Any, choices: Collection[Any], other: str = "") -> None:
    if not _is_among(value, choices):
        listed = ", ".join(map(repr, choices)) + (f", or {other}" if other else "")
        raise ValueError(f"{name} must be one of {listed}; got {value!r}.")


def check_threshold(threshold: Any) -> None:
    is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
    if not (threshold is None or (is_number and np.isfinite(threshold))):
        raise ValueError(f"threshold must be a finite number or None; got {threshold!r}.")


def check_confidence(confidence: Any) -> None:
    if not (isinstance(confidence, Real) and 0 < float(confidence) < 1):
        raise ValueError(f"confidence must be between 0 and 1, such as 0.95; got {confidence!r}.")


def check_count(name: str, value: Any, least: int = 0, also: Collection[Any] = ()) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not (_is_among(value, also) or (whole and value >= least)):
        raise ValueError(
            f"{name} must be {_either(f'an integer >= {least}', also)}; got {value!r}."
        )


def check_number(
    name: str,
    value: Any,
    *,
    positive: bool = False,
    most: float = np.inf,
    also: Collection[Any] = (),
) -> None:
    """`value` must be a finite number >= 0, or > 0 if `positive`, and at most `most`."""
    if _is_among(value, also):
        return
    real = isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
    if not (real and (value > 0 if positive else value >= 0) and value <= most):
        what = f"a finite number {'>' if positive else '>='} 0"
        what += f" and <= {most}" if most < np.inf else ""
        raise ValueError(f"{name} must be {_either(what, also)}; got {value!r}.")


def check_bounds(bounds: Any) -> Array:
    """Pairs or SciPy's Bounds as an array of shape (d, 2)."""
    if isinstance(bounds, Bounds):
        bounds = np.column_stack(np.broadcast_arrays(bounds.lb, bounds.ub))
    try:
        pairs = numbers(bounds)
    except (TypeError, ValueError):
        pairs = np.empty(0)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not len(pairs):
        raise ValueError(
            "bounds must hold one (low, high) pair for each variable, such as [(0, 1)] for a "
            f"single one; got {bounds!r}."
        )
    for index, (low, high) in enumerate(pairs):
        check_interval(f"variable {index}", low, high)
    return pairs


def check_interval(what: str, low: float, high: float) -> None:
    if not np.isfinite(float(high) - float(low)):
        raise ValueError(f"The bounds of {what} must be finite; got ({low}, {high}).")
    if low > high:
        raise ValueError(
            f"The bounds of {what} are reversed: low={low} is above high={high}. Swap them."
        )


def generator(random_state: Seed) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = int(random_state.randint(2**31))
    if not isinstance(random_state, np.random.Generator):
        check_count("random_state", random_state, also=[None])
    return np.random.default_rng(random_state)


def sampler_generator(random_state: Seed) -> np.random.Generator:
    """For SciPy's quasi-random samplers, which go by a Generator's seed and ignore its state."""
    rng = generator(random_state)
    return np.random.default_rng(rng.integers(2**63)) if rng is random_state else rng


@contextmanager
def unchanged_on_error(instance: object) -> Iterator[None]:
    """Put the attributes of `instance` back if the block raises."""
    before = dict(vars(instance))
    try:
        yield
    except BaseException:
        vars(instance).clear()
        vars(instance).update(before)
        raise


def validate_data(estimator: BaseEstimator, X: Any, *y: Any, reset: bool = True, **how: Any) -> Any:
    """scikit-learn's, which before its latest releases is blind to the names of a polars frame."""
    names = names_in(X) if is_frame(X) and not hasattr(X, "iloc") else None
    if names is None:
        return validation.validate_data(estimator, X, *y, reset=reset, **how)
    if not reset and names != (known := list(getattr(estimator, "feature_names_in_", names))):
        raise ValueError(
            f"X has the feature names {names}, but was fitted with {known}. Reorder it."
        )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "X does not have valid feature names")
        found = validation.validate_data(estimator, X, *y, reset=reset, **how)
    if reset:
        estimator.feature_names_in_ = np.array(names, dtype=object)
    return found
