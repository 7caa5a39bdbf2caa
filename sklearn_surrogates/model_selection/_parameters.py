"""`param_distributions` as the bounds of a study, and that study's points as candidates.

Each parameter is modelled on the scale that a random search would draw it evenly on: a distribution
by its quantile, and a list of numbers by its order. Other values are categories.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real as RealNumber
from typing import Any

import numpy as np

from sklearn_surrogates._space import Categorical, Integer, Ordinal, Real, Space
from sklearn_surrogates._space.maximin import hypercube
from sklearn_surrogates._space.variables import Variable
from sklearn_surrogates._utils.typing import Array, Plain

# The share of a distribution that is left out at each end. A search by a model likes the ends,
# which may be infinite, or a value such as C=0 that a random draw would never give.
_TAIL = 1e-3
# How many quantiles or draws stand for a discrete distribution, or for one that has only rvs.
_N_VALUES = 1000
# Fewer numbers than this have no order to learn from.
_LEAST_ORDERED = 3
# The variable that picks one of several dicts, and the choice that stands for a list's numbers.
_BRANCH, _NUMBER = "the dict", -1


@dataclass(frozen=True)
class _Parameter:
    """A variable, and the parameter's value for each of its own.

    `listed` has them in a table, or else `convert` computes them. A list such as [None, 2, 4, 8]
    has a second variable for its `numbers`, which exists when the first is `_NUMBER`. Values that
    are not equally likely have their `cumulative` probabilities.
    """

    variable: Variable
    listed: dict[int, Any] | None = None
    convert: Callable[[Any], Any] = lambda value: value
    numbers: "_Parameter | None" = None
    cumulative: Array | None = None

    def value(self, point: Mapping[str, Any], key: str) -> Any:
        code = point[key]
        if self.numbers and code == _NUMBER:
            return self.numbers.value(point, f"{key} as a number")
        return self.convert(code) if self.listed is None else self.listed[code]

    def variables(self, key: str, when: dict[str, Any]) -> dict[str, Variable]:
        found = {key: replace(self.variable, when=when)}
        if self.numbers:
            found |= self.numbers.variables(f"{key} as a number", {key: _NUMBER})
        return found


def _is_number(value: Any) -> bool:
    return isinstance(value, RealNumber) and type(value) is not bool and math.isfinite(value)


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value


def _same(a: Any, b: Any) -> bool:
    """Whether a condition's value is this one of a list, which may have been cloned since."""
    a, b = _plain(a), _plain(b)
    if a is b or type(a) is not type(b):
        return a is b
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_same, a, b))
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_same(a[key], b[key]) for key in a)
    if hasattr(a, "get_params") and not isinstance(a, type):
        return _same(a.get_params(deep=False), b.get_params(deep=False))
    return np.array_equal(a, b) if isinstance(a, np.ndarray) else _plain(a == b) is True


def _of_categories(values: Sequence[Any]) -> _Parameter:
    """By their positions, since they need not be hashable."""
    return _Parameter(Categorical(range(len(values))), dict(enumerate(values)))


def _distinct(values: Iterable[Any]) -> list[Any]:
    """To an estimator, 1, 1.0 and True may all differ."""
    found: dict[Any, Any] = {}
    for value in values:
        try:
            found.setdefault((type(_plain(value)), value), value)
        except TypeError:
            found[id(value)] = value
    return list(found.values())


def _of_list(
    given: Iterable[Any], is_parent: bool, n_iter: int, rng: np.random.RandomState
) -> _Parameter:
    values = _distinct(given)
    numbers, others = sorted(filter(_is_number, values)), [v for v in values if not _is_number(v)]
    if len(others) > n_iter and not is_parent:
        # More categories than can be tried would only slow the model down.
        others = [others[i] for i in rng.permutation(len(others))[:n_iter]]
    if len(numbers) < _LEAST_ORDERED or (others and is_parent):
        return _of_categories(numbers + others)
    ordered = _Parameter(Integer(0, len(numbers) - 1), dict(enumerate(numbers)))
    if not others:
        return ordered
    kinds = Categorical([_NUMBER, *range(len(others))])
    return _Parameter(kinds, dict(enumerate(others)), numbers=ordered)


def _of_sample(sample: Any) -> _Parameter:
    """Each of these numbers lies in the middle of its share of the sample."""
    values, counts = np.unique(sample, return_counts=True)
    places, cumulative = (2 * np.cumsum(counts) - counts).tolist(), np.cumsum(counts) / len(sample)
    return _Parameter(Ordinal(places), dict(zip(places, values.tolist())), cumulative=cumulative)


def _of_quantiles(
    name: str, distribution: Any, quantile: Callable[[Any], Any], rng: np.random.RandomState
) -> _Parameter:
    if not np.isfinite(median := quantile(0.5)):
        raise ValueError(f"The distribution of {name!r} has no median. Check its arguments.")
    if not (hasattr(distribution, "pmf") and distribution.pmf(median) > 0):
        return _Parameter(Real(_TAIL, 1 - _TAIL), convert=lambda share: float(quantile(share)))
    low, high = map(float, distribution.support())
    if max(-low, high) <= 2**52 and low % 1 == 0:
        is_even = np.allclose(distribution.pmf([low, median, high]) * (high - low + 1), 1)
        if is_even:
            return _Parameter(Integer(int(low), int(high)))
    if np.isinf(high - low) and hasattr(distribution, "rvs"):
        # SciPy may find a quantile of a long tail by summing all that comes before it.
        return _of_sample(distribution.rvs(size=_N_VALUES, random_state=rng))
    values = quantile((np.arange(_N_VALUES) + 0.5) / _N_VALUES)
    return _of_sample(values if (values % 1).any() else [int(value) for value in values])


def _checked_list(name: str, given: Any) -> Any:
    is_sequence = hasattr(given, "__getitem__") and bool(np.iterable(given))
    if isinstance(given, str | bytes | Mapping) or not is_sequence:
        raise TypeError(
            f"Parameter {name!r} must be a list, a distribution, or a Real, Integer, Ordinal or "
            f"Categorical; got {given!r}. Put a single value in a list."
        )
    if not len(given):
        raise ValueError(f"Parameter {name!r} has an empty list. Give it a value, or leave it out.")
    is_triple = isinstance(given, tuple) and len(given) == 3 and all(map(_is_number, given[:2]))
    if is_triple and isinstance(given[2], str) and given[2] in ("uniform", "log-uniform"):
        raise ValueError(
            f"Parameter {name!r} is {given!r}, but a tuple lists values. For a range, use Real or "
            f"Integer({given[0]}, {given[1]}, log={given[2] == 'log-uniform'})."
        )
    return given


def _parameter(
    name: str, given: Any, is_parent: bool, n_iter: int, rng: np.random.RandomState
) -> _Parameter:
    if isinstance(given, Categorical):
        return _of_categories(given.choices)
    if isinstance(given, Variable):
        return _Parameter(given)
    if isinstance(given, range) and given and not is_parent:
        return _Parameter(Integer(0, len(given) - 1), convert=given.__getitem__)
    if quantile := getattr(given, "ppf", None) or getattr(given, "icdf", None):
        try:
            is_scalar = np.ndim(quantile(0.5)) == 0
        except TypeError as error:
            raise TypeError(
                f"The distribution of {name!r} lacks its arguments, as in loguniform(0.1, 10)."
            ) from error
        if is_scalar:
            return _of_quantiles(name, given, quantile, rng)
    if hasattr(given, "rvs"):
        given = [given.rvs(random_state=rng) for _ in range(max(_N_VALUES, n_iter))]
        if all(_is_number(draw) and type(draw) is type(given[0]) for draw in given):
            return _of_sample(given)
    return _of_list(_checked_list(name, given), is_parent, n_iter, rng)


def _codes(child: str, name: str, parent: _Parameter, wanted: Any) -> Any:
    """The values of the parent's variable that a condition means."""
    if (listed := parent.listed) is None:
        return wanted

    def matches(value: Any) -> list[int]:
        return [code for code, v in listed.items() if _same(v, value)] or [
            code for code, v in listed.items() if _is_number(v) and _is_number(value) and v == value
        ]

    # A tuple or a list may be one value.
    is_several = isinstance(wanted, list | tuple | set | frozenset | range | np.ndarray)
    found = [matches(v) for v in (wanted if is_several and not matches(wanted) else [wanted])]
    if not (found and all(found)):
        raise ValueError(
            f"when of {child!r} has {name}={wanted!r}, but must have one or more of the values "
            f"{list(listed.values())}."
        )
    return [code for codes in found for code in codes]


class ParameterSpace:
    """Of several dicts, each has variables of its own, which exist when `_BRANCH` picks it."""

    def __init__(self, distributions: Any, n_iter: int, rng: np.random.RandomState) -> None:
        dicts = [distributions] if isinstance(distributions, Mapping) else distributions
        if not all(isinstance(one, Mapping) for one in dicts):
            raise TypeError(
                f"param_distributions must be a dict or a list of dicts; got {distributions!r}."
            )
        if not dicts:
            raise ValueError("param_distributions is an empty list. Give it at least one dict.")
        self._parameters: dict[str, tuple[str, _Parameter]] = {}
        self.bounds: dict[str, Variable] = {_BRANCH: Categorical(range(len(dicts)))}
        for branch, given in enumerate(dicts):
            suffix = f" of dict {branch}" * (len(dicts) > 1)
            self._add(given, suffix, {_BRANCH: branch} if suffix else {}, n_iter, rng)
        self._space = Space(self.bounds)
        self.size, self.n_free = self._space.size, len(self._space.free)

    def _add(
        self,
        given: Mapping[str, Any],
        suffix: str,
        branch: dict[str, Any],
        n_iter: int,
        rng: np.random.RandomState,
    ) -> None:
        conditions = {n: v.when for n, v in given.items() if isinstance(v, Variable) and v.when}
        parents = set().union(*conditions.values())
        # Sorted, so that a seed gives the same search whatever the order of the dict.
        found = {n: _parameter(n, given[n], n in parents, n_iter, rng) for n in sorted(given)}
        for name, parameter in found.items():
            when = dict(branch)
            for parent, wanted in conditions.get(name, {}).items():
                if parent not in found:
                    raise ValueError(
                        f"when of {name!r} names {parent!r}, which is not one of {list(found)}."
                    )
                when[parent + suffix] = _codes(name, parent, found[parent], wanted)
            self.bounds |= parameter.variables(name + suffix, when)
            self._parameters[name + suffix] = name, parameter

    def candidate(self, point: Mapping[str, Any]) -> dict[str, Any]:
        return {
            name: parameter.value(point, key)
            for key, (name, parameter) in self._parameters.items()
            if key in point
        }

    def every_point(self) -> list[Plain]:
        return self._space.points(self._space.from_unit(self._space.everything()))

    def design(self, n: int, rng: np.random.Generator) -> list[Plain]:
        """The distinct points of a Latin hypercube that follows each distribution."""
        space = self._space
        cube = hypercube(n, self.n_free, rng) + rng.uniform(-0.5, 0.5, (n, self.n_free)) / n
        for column, j in enumerate(space.numbers):
            _, parameter = self._parameters.get(space.names[j], (None, None))
            if parameter and (cumulative := parameter.cumulative) is not None:
                ranks = np.searchsorted(cumulative, cube[:, column])
                cube[:, column] = (ranks + 0.5) / len(cumulative)
        values = space.from_unit(space.from_cube(cube))
        return space.points(values[np.sort(np.unique(values, axis=0, return_index=True)[1])])
