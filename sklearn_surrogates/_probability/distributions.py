"""The distributions of a model's inputs, as a map from independent standard normal coordinates."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from sklearn_surrogates._probability import quantiles
from sklearn_surrogates._probability.joint import Joint, default_names
from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

DistributionsLike: TypeAlias = Sequence[Any] | Mapping[str, Any] | Joint


def n_distributions(distributions: DistributionsLike) -> int:
    if isinstance(distributions, Joint):
        return len(distributions.names)
    quantiles.check_collection(distributions)
    return len(distributions)


def is_by_position(joint: Joint, names: Sequence[Any]) -> bool:
    """Whether the Joint or the inputs have no names of their own, to match the other's by."""
    sides = joint.names, list(names)
    return not set(sides[0]) & set(names) and any(s == default_names(len(s)) for s in sides)


def _order(distributions: DistributionsLike, names: list[Any]) -> list[int]:
    """Where the distribution of each of `names` stands."""
    count, given = n_distributions(distributions), None
    if isinstance(distributions, Mapping):
        given = list(distributions)
    elif isinstance(distributions, Joint) and not is_by_position(distributions, names):
        given = distributions.names
    if given is not None:
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"distributions names {unknown}, but the inputs are {names}.")
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"distributions lacks {missing}. Give one for every input.")
    if count != len(names):
        raise ValueError(
            f"distributions has {count} entries for {len(names)} inputs. Give one for "
            f"each of {names}."
        )
    return list(range(count) if given is None else map(given.index, names))


@stored("marginals")
class Marginals:
    """A distribution for each of `names`. That of an input with `levels` draws an index.

    An input is its distribution's quantile at a normal *score*. The scores are the coordinates Z,
    times `root` if a Joint correlates them.
    """

    root: Array | None = None
    n_rows: int | None = None  # of the table that the distributions were fitted to

    def __init__(
        self,
        distributions: DistributionsLike,
        names: Sequence[Any],
        levels: Mapping[int, Sequence[Any]],
    ) -> None:
        order = _order(distributions, list(names))
        if isinstance(distributions, Joint):
            self.root = distributions._root[np.ix_(order, order)]
            self.n_rows, distributions = distributions._n_rows, distributions.marginals
        given = list(
            distributions.values() if isinstance(distributions, Mapping) else distributions
        )
        self.distributions = [given[j] for j in order]
        for name, distribution in zip(names, self.distributions):
            quantiles.check_distribution(name, distribution)
        scores = np.linspace(-quantiles.FARTHEST, quantiles.FARTHEST, 99)
        for j, choices in levels.items():
            drawn = quantiles.at_scores(self.distributions[j], scores)
            if not np.isin(drawn, range(len(choices))).all():
                raise ValueError(
                    f"The distribution of {names[j]} must draw the index of one of "
                    f"{list(choices)}, as stats.randint(0, {len(choices)}) does."
                )

    def __len__(self) -> int:
        return len(self.distributions)

    def scores(self, Z: Array) -> Array:
        return Z if self.root is None else Z @ self.root

    def at_scores(self, scores: Array) -> Array:
        return np.column_stack([*map(quantiles.at_scores, self.distributions, scores.T)])

    def values(self, Z: Array) -> Array:
        """The inputs (n, d) at the independent standard normal coordinates Z."""
        return self.at_scores(self.scores(Z))
