"""When a surrogate's hyperparameters are searched again (Gano et al. 2005, section IV)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from sklearn_surrogates._utils.checks import check_choice, check_number
from sklearn_surrogates._utils.storage import Versioned, stored

# "auto" searches globally when the runs have grown by this share, clipped to these counts, since
# only much new data makes another optimum of the likelihood the best.
_GROWTH, _GLOBAL_GAPS = 0.4, (3, 100)
# It searches locally when one run in this many is new, or this many are. Fewer hardly matter.
_LOCAL_ONE_IN, _LOCAL_GAP = 25, 10


@dataclass(frozen=True)
class RefitEvidence(Versioned):
    """What a :class:`RefitPolicy` may base its decision on.

    Attributes
    ----------
    n_runs, n_runs_at_search, n_runs_at_global_search : int
        Runs told now, at the last search of any kind, and at the last global one.
    trust_ratio : float or None
        The actual over the predicted change (eq. 13): the least among the runs told since the last
        decision, or None if none of them came with a prediction.
    n_hyperparameters : int
        How many the model has.
    log_likelihood_change : callable
        Gives the log of eq. 21: the likelihood of all runs over that at the last search, both at
        the current hyperparameters and for standardized y. It costs one evaluation.
    log_likelihood_gain : callable
        Gives what one scoring step would add to the log-likelihood. It costs two.
    """

    n_runs: int
    n_runs_at_search: int
    n_runs_at_global_search: int
    trust_ratio: float | None
    n_hyperparameters: int
    log_likelihood_change: Callable[[], float]
    log_likelihood_gain: Callable[[], float]


class RefitPolicy(ABC):
    """Base class of the objects that ``refit`` accepts.

    The first model of a study is always searched. A policy should keep no state of its own, so
    that a journal can resume it.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, RefitPolicy
    >>> class EveryTenRuns(RefitPolicy):
    ...     def decide(self, evidence):
    ...         return "global" if evidence.n_runs >= evidence.n_runs_at_search + 10 else "none"
    >>> optimizer = EGO([(0, 1)], refit=EveryTenRuns())
    """

    @abstractmethod
    def decide(self, evidence: RefitEvidence) -> str:
        """``"global"`` (search afresh), ``"local"`` (from the last optimum) or ``"none"``."""


@stored("refit_fixed")
@dataclass(frozen=True)
class _Fixed(RefitPolicy):
    decision: str

    def decide(self, evidence: RefitEvidence) -> str:
        return self.decision


@stored("refit_auto")
class _AsDataGrows(RefitPolicy):
    def decide(self, evidence: RefitEvidence) -> str:
        n, last_global = evidence.n_runs, evidence.n_runs_at_global_search
        if n - last_global >= np.clip(_GROWTH * last_global, *_GLOBAL_GAPS):
            return "global"
        return (
            "local"
            if n - evidence.n_runs_at_search >= min(n / _LOCAL_ONE_IN, _LOCAL_GAP)
            else "none"
        )


@dataclass(frozen=True)
class TrustRatioRefit(Versioned, RefitPolicy):
    """TR-MUMS: search again when the last step went otherwise than predicted.

    Parameters
    ----------
    poor : float, default=0.25
        A trust ratio at or below this starts a global search (eq. 24).
    good : (float, float), default=None
        For the three-way form (eq. 23): only a ratio in this interval keeps the hyperparameters,
        and any other above ``poor`` starts a local search.

    References
    ----------
    Gano, Renaud, Martin and Simpson (2005), AIAA 2005-2057, section IV.B.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, TrustRatioRefit
    >>> optimizer = EGO([(0, 1)], refit=TrustRatioRefit(0.25, good=(0.75, 1.25)))
    """

    poor: float = 0.25
    good: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.good is not None and not self.poor <= self.good[0] <= self.good[1]:
            raise ValueError(f"good must be a rising pair above poor={self.poor}; got {self.good}.")

    def decide(self, evidence: RefitEvidence) -> str:
        ratio = evidence.trust_ratio
        if ratio is None:
            return "none"
        if ratio <= self.poor:
            return "global"
        return "none" if self.good is None or self.good[0] <= ratio <= self.good[1] else "local"


@dataclass(frozen=True)
class LikelihoodRatioRefit(Versioned, RefitPolicy):
    """L-MUMS: search again when new runs change the likelihood by a large factor.

    Likelihoods swing by orders of magnitude with every run, so this searches nearly always, as the
    paper found. :class:`ChiSquareRefit` is its remedy.

    Parameters
    ----------
    large, small : float, default=100 and 3
        A change by more than ``large``, up or down, starts a global search, and by more than
        ``small`` a local one (A1 and A2 of eq. 22).

    References
    ----------
    Gano, Renaud, Martin and Simpson (2005), AIAA 2005-2057, section IV.A.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, LikelihoodRatioRefit
    >>> optimizer = EGO([(0, 1)], refit=LikelihoodRatioRefit(large=1e4))
    """

    large: float = 100.0
    small: float = 3.0

    def __post_init__(self) -> None:
        if not 1 <= self.small <= self.large:
            raise ValueError(f"1 <= small <= large must hold; got {self.small} and {self.large}.")

    def decide(self, evidence: RefitEvidence) -> str:
        change = abs(evidence.log_likelihood_change())
        if change > np.log(self.large):
            return "global"
        return "local" if change > np.log(self.small) else "none"


@dataclass(frozen=True)
class ChiSquareRefit(Versioned, RefitPolicy):
    """Search again when a likelihood-ratio test rejects the current hyperparameters.

    Twice the gain of one scoring step is compared with the chi-square distribution, with one degree
    of freedom for each hyperparameter.

    Parameters
    ----------
    confidence : float, default=0.95
        A rejection at this level starts a global search.

    References
    ----------
    Gano, Renaud, Martin and Simpson (2005), AIAA 2005-2057, section VII.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import EGO, ChiSquareRefit
    >>> optimizer = EGO([(0, 1)], refit=ChiSquareRefit(0.9))
    """

    confidence: float = 0.95

    def __post_init__(self) -> None:
        check_number("confidence", self.confidence, positive=True, most=1)

    def decide(self, evidence: RefitEvidence) -> str:
        critical = chi2.ppf(self.confidence, evidence.n_hyperparameters)
        return "global" if 2 * evidence.log_likelihood_gain() > critical else "none"


AUTO = _AsDataGrows()
_BY_NAME = {
    "auto": AUTO,
    "always": _Fixed("global"),
    "once": _Fixed("none"),
    # Eq. 24, plus a local search when a step gains over twice what was predicted.
    "tr-mums": TrustRatioRefit(0.25, good=(0.25, 2.0)),
    "l-mums": LikelihoodRatioRefit(),
}


def refit_policy(refit: str | RefitPolicy) -> RefitPolicy:
    if isinstance(refit, RefitPolicy):
        return refit
    check_choice("refit", refit, _BY_NAME, other="a RefitPolicy")
    return _BY_NAME[refit]
