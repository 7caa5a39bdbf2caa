"""Two-stage infill criteria: functions of a point's predicted mean and std."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from sklearn_surrogates._utils.checks import check_number
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import normal

# A function with the arguments and the result of `InfillCriterion.log_utility`.
LogUtility: TypeAlias = Callable[[Array, Array, float], Any]

# Predictions are in units of the data's spread. Gains below this fade out smoothly.
_SOFTNESS = 0.05
# The least factor of weighted over plain expected improvement, which keeps its logarithm finite.
_LEAST_FACTOR = 1e-12


class InfillCriterion(ABC):
    """Base class of the criteria that ``EGO(infill=)`` accepts.

    A subclass gives its formula as :meth:`log_utility`. One without settings may as well be a plain
    function ``infill(mean, std, best)``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates.optimize import EGO, InfillCriterion
    >>> class Variance(InfillCriterion):
    ...     def log_utility(self, mean, std, best):
    ...         return 2 * np.log(std)
    >>> result = EGO([(0, 1)], infill=Variance(), random_state=0).run(lambda x: x[0] ** 2, 8)
    >>> result.nfev
    8
    """

    @abstractmethod
    def log_utility(
        self, mean: Array, std: Array, best: float
    ) -> Array | tuple[Array, Array, Array]:
        """The logarithm of what a run would be worth. The next run maximizes it.

        With constraints, the logarithm of the probability of feasibility is added.

        Parameters
        ----------
        mean, std : ndarray of shape (k,)
            The prediction at k points, of an objective to minimize. ``std`` is positive.
        best : float
            The incumbent's value. Optimizers scale all three to the spread of the data.

        Returns
        -------
        value : ndarray of shape (k,)
            The log utility of each point; ``-inf`` or NaN if it is worth nothing. Its derivatives
            are then taken by finite differences.
        by_mean, by_std : ndarray of shape (k,), optional
            Those derivatives, if a tuple ``(value, by_mean, by_std)`` is returned.
        """


@dataclass(frozen=True)
class ExpectedImprovement(Versioned, InfillCriterion):
    """Expected improvement, ``infill="ei"``, and its weighted form.

    Parameters
    ----------
    weight : float in [0, 1], default=0.5
        The weight of the exploiting term against the exploring one. 0.5 is plain expected
        improvement; lower values search more widely.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.3.1.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates.optimize import ExpectedImprovement
    >>> value, _, _ = ExpectedImprovement().log_utility(np.zeros(1), np.ones(1), best=0.0)
    >>> np.exp(value).round(4)
    array([0.3989])
    """

    weight: float = 0.5

    def __post_init__(self) -> None:
        check_number("weight", self.weight, most=1)

    def log_utility(self, mean: Array, std: Array, best: float) -> tuple[Array, Array, Array]:
        z = normal.standardized(best - mean, std)
        value, slope = normal.log_excess(z)
        if self.weight != 0.5:
            # Twice the weighted form is the plain one times 2 w + (2 - 4 w) density / excess.
            share = np.minimum(slope / normal.mills(np.minimum(z, normal.LARGEST_Z)), 1e20)
            factor = 2 * self.weight + (2 - 4 * self.weight) * share
            by_factor = (4 * self.weight - 2) * share * (z + slope)
            # Above a weight of 0.5 it turns negative far from the incumbent: worth nearly nothing.
            floored = np.maximum(factor, _LEAST_FACTOR)
            slope = slope + np.where(factor > _LEAST_FACTOR, by_factor / floored, 0)
            value = value + np.log(floored)
        return value + np.log(std), -slope / std, (1 - z * slope) / std


@dataclass(frozen=True)
class ProbabilityOfImprovement(Versioned, InfillCriterion):
    """The probability of beating the incumbent by a margin, ``infill="pi"``.

    Parameters
    ----------
    margin : float, default=0.01
        As a share of the spread of the data. With none, the search creeps.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", eq. 80.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, ProbabilityOfImprovement
    >>> optimizer = EGO([(0, 1)], infill=ProbabilityOfImprovement(margin=0.1))
    """

    margin: float = 0.01

    def __post_init__(self) -> None:
        check_number("margin", self.margin)

    def log_utility(self, mean: Array, std: Array, best: float) -> tuple[Array, Array, Array]:
        return normal.log_below(mean, std, best - self.margin)


def log_gain(gain: Array) -> tuple[Array, Array]:
    """A logarithm of `gain` that keeps rising through zero, and its derivative."""
    value, slope = normal.log_excess(normal.standardized(gain, np.array(_SOFTNESS)))
    return value + np.log(_SOFTNESS), slope / _SOFTNESS


@dataclass(frozen=True)
class LowerBound(Versioned, InfillCriterion):
    """The least ``mean - n_std * std``: ``infill="lower_bound"``, and ``"mean"`` for 0.

    Parameters
    ----------
    n_std : float, default=2.0
        How far below the mean to look.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", eq. 79.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, LowerBound
    >>> optimizer = EGO([(0, 1)], infill=LowerBound(3))
    """

    n_std: float = 2.0

    def __post_init__(self) -> None:
        check_number("n_std", self.n_std)

    def log_utility(self, mean: Array, std: Array, best: float) -> tuple[Array, Array, Array]:
        value, slope = log_gain(best - mean + self.n_std * std)
        return value, -slope, self.n_std * slope


@dataclass(frozen=True)
class MaximumError(Versioned, InfillCriterion):
    """The largest std, ``infill="std"``: it improves the model everywhere, and seeks no optimum.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.2.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, MaximumError
    >>> optimizer = EGO([(0, 1)], infill=MaximumError())
    """

    def log_utility(self, mean: Array, std: Array, best: float) -> tuple[Array, Array, Array]:
        return np.log(std), np.zeros_like(mean), 1 / std
