"""Independent probability laws of the inputs, seen as a map from standard normal coordinates."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from scipy.special import ndtr

from sklearn_surrogates._utils.typing import Array

LawsLike: TypeAlias = Sequence[Any] | Mapping[str, Any]

# Beyond this many deviations the chance is 1e-15, and quantile functions lose their digits.
_FARTHEST = 8.0


def _quantile_functions(name: object, law: Any) -> tuple[Any, Any]:
    """Of the lower tail and of the upper one."""
    if hasattr(law, "dist") and hasattr(law, "ppf"):
        functions = law.ppf, law.isf
    elif hasattr(law, "iccdf") and not isinstance(law, type):
        functions = law.icdf, law.iccdf
    else:
        hint = "Call it with its parameters" if hasattr(law, "ppf") else "Use one"
        example = "stats.norm(10, 0.5)"
        if isinstance(law, Real):
            example += f", or stats.rv_discrete(values=([{law}], [1]))() to hold it there"
        raise ValueError(
            f"The law of {name} must be a frozen scipy.stats distribution of one variable; got "
            f"{getattr(law, 'name', law)!r}. {hint}, such as {example}."
        )
    with np.errstate(invalid="ignore"):
        median = functions[0](0.5)
    if np.ndim(median) or not np.isfinite(median):
        raise ValueError(
            f"The law of {name} has the median {median}. Give it valid parameters, each one number."
        )
    return functions


def n_laws(distributions: LawsLike) -> int:
    if not isinstance(distributions, Mapping | list | tuple | np.ndarray) or not len(distributions):
        raise ValueError(
            "distributions must hold a frozen scipy.stats law for each input, in a list or in a "
            f"dict by name; got {distributions!r}."
        )
    return len(distributions)


class Laws:
    """One for each of `names`. That of an input with `levels` draws the index of its choice."""

    def __init__(
        self, distributions: LawsLike, names: Sequence[Any], levels: Mapping[int, Sequence[Any]]
    ) -> None:
        count, names = n_laws(distributions), list(names)
        if isinstance(distributions, Mapping):
            if unknown := [name for name in distributions if name not in names]:
                raise ValueError(f"distributions names {unknown}, but the inputs are {names}.")
            if missing := [name for name in names if name not in distributions]:
                raise ValueError(f"distributions lacks {missing}. Give a law for every input.")
            distributions = [distributions[name] for name in names]
        if count != len(names):
            raise ValueError(
                f"distributions has {count} laws for {len(names)} inputs. Give one for each of "
                f"{names}."
            )
        self.laws = list(distributions)
        for name, law in zip(names, self.laws):
            _quantile_functions(name, law)
        drawn = self.values(np.linspace(-_FARTHEST, _FARTHEST, 99)[:, None].repeat(count, axis=1))
        for j, choices in levels.items():
            if not np.isin(drawn[:, j], range(len(choices))).all():
                raise ValueError(
                    f"The law of {names[j]} must draw the index of one of {list(choices)}, as "
                    f"stats.randint(0, {len(choices)}) does."
                )

    def __len__(self) -> int:
        return len(self.laws)

    def values(self, Z: Array) -> Array:
        """The inputs (n, d) at the normal coordinates Z. Each tail keeps its digits."""
        tails, X = ndtr(-np.minimum(np.abs(Z), _FARTHEST)), np.empty(Z.shape)
        for j, law in enumerate(self.laws):
            (lower, upper), is_upper = _quantile_functions(j, law), Z[:, j] > 0
            X[~is_upper, j], X[is_upper, j] = lower(tails[~is_upper, j]), upper(tails[is_upper, j])
        return X
