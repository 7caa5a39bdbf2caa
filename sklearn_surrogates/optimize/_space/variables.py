"""The kinds of design variable."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real as RealNumber
from typing import Any

import numpy as np

from sklearn_surrogates._checks import check_interval


def _check_ends(variable: "Real | Integer") -> None:
    kind = type(variable).__name__
    if not all(isinstance(end, RealNumber) for end in (variable.low, variable.high)):
        raise ValueError(f"The bounds of {variable!r} must be numbers. Use Categorical for labels.")
    check_interval(f"a {kind} variable", variable.low, variable.high)


@dataclass(frozen=True)
class Real:
    """A continuous variable.

    Parameters
    ----------
    low, high : float
        Its bounds, both included. If they are equal, the variable is fixed.
    log : bool, default=False
        Whether to sample and model it on a logarithmic scale.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Real
    >>> Real(1e-6, 1e-2, log=True)
    Real(low=1e-06, high=0.01, log=True)
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        _check_ends(self)
        if self.log and self.low <= 0:
            raise ValueError(f"log=True needs positive bounds; got low={self.low}.")


@dataclass(frozen=True)
class Integer:
    """A variable that takes whole values.

    Parameters
    ----------
    low, high : int
        Its bounds, both included.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Integer
    >>> Integer(2, 8)
    Integer(low=2, high=8)
    """

    low: int
    high: int

    def __post_init__(self) -> None:
        _check_ends(self)
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**52:
            raise ValueError(f"The bounds of {self!r} must be whole numbers up to 2**52. Use Real.")


@dataclass(frozen=True)
class Categorical:
    """A choice among unordered values.

    Parameters
    ----------
    choices : sequence
        Distinct, hashable values. A journal stores strings, numbers, booleans and None as they
        are, and any other by its ``repr``.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Categorical
    >>> Categorical(["steel", "titanium"])
    Categorical(choices=('steel', 'titanium'))
    """

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        if isinstance(self.choices, str | set | frozenset) or not np.iterable(self.choices):
            raise ValueError(f"choices must be a list of values; got {self.choices!r}.")
        choices = tuple(c.item() if isinstance(c, np.generic) else c for c in self.choices)
        try:
            distinct = len(set(choices))
        except TypeError as error:
            raise ValueError("choices must be hashable: use tuples in place of lists.") from error
        if not choices or distinct < len(choices):
            raise ValueError(f"choices must be one or more distinct values; got {choices!r}.")
        object.__setattr__(self, "choices", choices)
