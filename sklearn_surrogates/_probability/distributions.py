"""Independent distributions of the inputs, as a map from standard normal coordinates."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtr

from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

DistributionsLike: TypeAlias = Sequence[Any] | Mapping[str, Any]

# Beyond this many deviations the chance is 1e-15, and quantile functions lose their digits.
_FARTHEST = 8.0


def _quantile_functions(name: object, distribution: Any) -> tuple[Any, Any]:
    """Of the lower tail and of the upper one."""
    if hasattr(distribution, "dist") and hasattr(distribution, "ppf"):
        functions = distribution.ppf, distribution.isf
    elif hasattr(distribution, "iccdf") and not isinstance(distribution, type):
        functions = distribution.icdf, distribution.iccdf
    else:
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
    return functions


def n_distributions(distributions: DistributionsLike) -> int:
    if not isinstance(distributions, Mapping | list | tuple | np.ndarray) or not len(distributions):
        raise ValueError(
            "distributions must hold a frozen scipy.stats distribution for each input, in a list "
            f"or in a dict by name; got {distributions!r}."
        )
    return len(distributions)


@stored("marginals")
class Marginals:
    """A distribution for each of `names`. That of an input with `levels` draws an index."""

    def __init__(
        self,
        distributions: DistributionsLike,
        names: Sequence[Any],
        levels: Mapping[int, Sequence[Any]],
    ) -> None:
        count, names = n_distributions(distributions), list(names)
        if isinstance(distributions, Mapping):
            if unknown := [name for name in distributions if name not in names]:
                raise ValueError(f"distributions names {unknown}, but the inputs are {names}.")
            if missing := [name for name in names if name not in distributions]:
                raise ValueError(f"distributions lacks {missing}. Give one for every input.")
            distributions = [distributions[name] for name in names]
        if count != len(names):
            raise ValueError(
                f"distributions has {count} entries for {len(names)} inputs. Give one for "
                f"each of {names}."
            )
        self.distributions = list(distributions)
        for name, distribution in zip(names, self.distributions):
            _quantile_functions(name, distribution)
        drawn = self.values(np.linspace(-_FARTHEST, _FARTHEST, 99)[:, None].repeat(count, axis=1))
        for j, choices in levels.items():
            if not np.isin(drawn[:, j], range(len(choices))).all():
                raise ValueError(
                    f"The distribution of {names[j]} must draw the index of one of "
                    f"{list(choices)}, as stats.randint(0, {len(choices)}) does."
                )

    def __len__(self) -> int:
        return len(self.distributions)

    def values(self, Z: Array) -> Array:
        """The inputs (n, d) at the normal coordinates Z. Each tail keeps its digits."""
        tails, X = ndtr(-np.minimum(np.abs(Z), _FARTHEST)), np.empty(Z.shape)
        for j, distribution in enumerate(self.distributions):
            (lower, upper), is_upper = _quantile_functions(j, distribution), Z[:, j] > 0
            X[~is_upper, j], X[is_upper, j] = lower(tails[~is_upper, j]), upper(tails[is_upper, j])
        return X
