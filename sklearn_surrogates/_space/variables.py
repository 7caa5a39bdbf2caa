"""The kinds of design variable."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field, fields, replace
from numbers import Real as RealNumber
from typing import Any, Self, TypeAlias

import numpy as np

from sklearn_surrogates._utils.checks import check_interval
from sklearn_surrogates._utils.storage import Versioned

# Beyond this, round-off merges the logarithms of neighbouring whole numbers on the unit cube.
_MOST_ON_LOG_SCALE = 10**10


@dataclass(frozen=True)
class _Conditional(Versioned):
    when: Mapping[str, Any] | None = field(default=None, kw_only=True, hash=False)
    # Whether `when` names a value that set_bounds has since ruled out, which is then no slip.
    _outlives_condition = False

    def __post_init__(self) -> None:
        if not isinstance(self.when, Mapping | None):
            raise ValueError(f"when must be a dict such as {{'kind': 'truss'}}; got {self.when!r}.")
        object.__setattr__(self, "when", dict(self.when) if self.when else None)

    def _outliving_its_condition(self) -> Self:
        other = copy(self)
        object.__setattr__(other, "_outlives_condition", True)
        return other

    def __repr__(self) -> str:
        names = [one.name for one in fields(self)[1:]] + ["when"] * bool(self.when)
        return f"{type(self).__name__}({', '.join(f'{n}={getattr(self, n)!r}' for n in names)})"


def _check_ends(variable: "Real | Integer") -> None:
    kind = type(variable).__name__
    if not all(isinstance(end, RealNumber) for end in (variable.low, variable.high)):
        raise ValueError(f"The bounds of {variable!r} must be numbers. Use Categorical for labels.")
    check_interval(f"a {kind} variable", variable.low, variable.high)
    if variable.log and variable.low <= 0:
        raise ValueError(f"log=True needs positive bounds; got low={variable.low}.")


@dataclass(frozen=True, repr=False)
class Real(_Conditional):
    """A continuous variable.

    Parameters
    ----------
    low, high : float
        Its bounds, both included. If they are equal, the variable is fixed.
    log : bool, default=False
        Whether to sample and model it on a logarithmic scale.
    when : dict, default=None
        The variable exists only while each variable named here takes the given value, or one of a
        list of them. Those are :class:`Categorical`, :class:`Integer` or :class:`Ordinal`, and may
        have conditions of their own. An absent variable is not in the asked dict, need not be
        told, and is NaN or None in the history.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Real
    >>> Real(1e-6, 1e-2, log=True)
    Real(low=1e-06, high=0.01, log=True)
    >>> depth = Real(0.5, 2.0, when={"kind": ["truss", "arch"]})
    """

    low: float
    high: float
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_ends(self)


@dataclass(frozen=True, repr=False)
class Integer(_Conditional):
    """A variable that takes whole values.

    Parameters
    ----------
    low, high : int
        Its bounds, both included.
    log : bool, default=False
        Whether to sample and model it on a logarithmic scale, for a count that acts by its ratio.
        A design then draws k in proportion to ``log((k + 0.5) / (k - 0.5))``.
    when : dict, default=None
        As in :class:`Real`.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Integer
    >>> Integer(2, 8)
    Integer(low=2, high=8)
    >>> Integer(1, 1000, log=True)
    Integer(low=1, high=1000, log=True)
    """

    low: int
    high: int
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_ends(self)
        if self.low % 1 or self.high % 1 or max(-self.low, self.high) > 2**52:
            raise ValueError(f"The bounds of {self!r} must be whole numbers up to 2**52. Use Real.")
        if self.log and self.high > _MOST_ON_LOG_SCALE:
            raise ValueError(
                f"With log=True, an Integer may reach {_MOST_ON_LOG_SCALE:.0e}; got {self!r}. Use "
                "Real, and round it."
            )

    def __repr__(self) -> str:
        return super().__repr__().replace(", log=False", "", 1)


@dataclass(frozen=True, repr=False)
class Ordinal(_Conditional):
    """One of a list of numbers, such as the gauges in stock.

    It is modelled by its value, so a run teaches about the sizes near it, and searched as an
    :class:`Integer` is.

    Parameters
    ----------
    values : array-like of shape (k,)
        Distinct, finite numbers, in any order.
    log : bool, default=False
        Whether to model it on a logarithmic scale, which suits sizes that span decades.
    when : dict, default=None
        As in :class:`Real`.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Ordinal
    >>> Ordinal([0.8, 1.0, 1.5, 3.0])
    Ordinal(values=(0.8, 1.0, 1.5, 3.0), log=False)
    """

    values: Sequence[float]
    log: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        listed = self.values if np.iterable(self.values) else []
        values = [v.item() if isinstance(v, np.generic) else v for v in listed]
        if not values or not all(isinstance(v, int | float) and abs(v) < 1e150 for v in values):
            raise ValueError(
                f"values must be one or more finite numbers; got {self.values!r}. Use Categorical "
                "for labels."
            )
        if len(set(map(float, values))) < len(values):
            raise ValueError(f"values must be distinct; got {self.values!r}.")
        if self.log and min(values) <= 0:
            raise ValueError(f"log=True needs positive values; got {min(values)}.")
        object.__setattr__(self, "values", tuple(sorted(values)))

    @property
    def low(self) -> float:
        return self.values[0]

    @property
    def high(self) -> float:
        return self.values[-1]


@dataclass(frozen=True, repr=False)
class Categorical(_Conditional):
    """A choice among unordered values.

    Parameters
    ----------
    choices : sequence
        Distinct, hashable values. A journal stores strings, numbers, booleans and None as they
        are, and any other by its ``repr``.
    when : dict, default=None
        As in :class:`Real`.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import Categorical
    >>> Categorical(["steel", "titanium"])
    Categorical(choices=('steel', 'titanium'))
    """

    choices: Sequence[Any]

    def __post_init__(self) -> None:
        super().__post_init__()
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


Variable: TypeAlias = Real | Integer | Ordinal | Categorical


def checked_variable(name: object, spec: Any) -> Variable:
    if not isinstance(name, str):
        raise ValueError(f"The names in bounds must be strings; got {name!r}.")
    if isinstance(spec, Variable):
        return spec
    try:
        low, high = spec
        return Real(low, high)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"bounds[{name!r}] must be a (low, high) pair, Real, Integer, Ordinal or Categorical; "
            f"got {spec!r}. {error}"
        ) from None


def with_bounds(name: str, old: Variable, spec: Any) -> Variable:
    """`spec` in the place of `old`, whose kind, scale and condition stay if it names none."""
    new: Any = checked_variable(name, spec)
    if not isinstance(spec, Variable) and isinstance(old, Real | Integer):
        return replace(old, low=new.low, high=new.high)
    kept = {k: getattr(old, k) for k in ("log", "choices", "when") if hasattr(old, k)}
    if type(new) is not type(old) or any(
        getattr(new, k) not in (v, None, False) for k, v in kept.items()
    ):
        raise ValueError(
            f"Only the numeric bounds of a variable can change, but {name!r} is {old!r} and would "
            f"become {new!r}. For that, tell the history to a new study."
        )
    return replace(new, **kept)
