"""The distribution of a model's output, and its chance of passing a threshold."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats
from scipy.special import ndtr, ndtri
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._probability.distributions import DistributionsLike
from sklearn_surrogates._probability.importance_sampling import focused, normal_points
from sklearn_surrogates._utils.checks import check_count, check_threshold, sampler_generator
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.inspection._probe import FIRST
from sklearn_surrogates.inspection._scattered import Scattered
from sklearn_surrogates.models._shared import access, members

# The event is sampled this many times independently, and their scatter gives the sampling error.
_REPEATS = 16
# Each level on the way to the event takes this many points.
_LEVEL_POINTS = 4096
# With fewer points in the event, only a bound is known: the weight of this many nearest to it.
_LEAST_HITS = 10
# The sampler was not tried on rarer events, so no bound is lower.
_LEAST_BOUND = 1e-9
# The model's std and the sampling error can both be too small. So the interval always spans at
# least this shift of the reliability index each way: 4 % of a probability of 1e-4.
_LEAST_INDEX_SHIFT = 0.01
# A warning is due if this share of the inputs' mass, or of the event's, lies outside the data.
_OF_THE_INPUTS, _OF_THE_EVENT = 0.05, 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Propagation(Versioned):
    """What :func:`propagate` found.

    Attributes
    ----------
    mean, std : float
        Of the model's prediction under the distributions.
    samples : ndarray of shape (n_samples,)
        Equally likely predictions, in no order.
    threshold, probability : float or None
        The threshold, and the chance that y exceeds it.
    probability_interval : (float, float) or None
        Its 95 % interval. If no sample exceeds the threshold, the upper end is still above zero.
    has_model_error : bool
        Whether the model has ``return_std``. If not, the interval covers the sampling error alone.
    output_name : str
        What the model's data called the output.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn.linear_model import LinearRegression
    >>> from sklearn_surrogates.inspection import propagate
    >>> found = propagate(LinearRegression().fit([[0], [1]], [0, 2]), [stats.uniform()])
    >>> found.quantile([0.25, 0.5]).round(2)
    array([0.5, 1. ])
    """

    mean: float
    std: float
    samples: Array = field(repr=False)
    has_model_error: bool
    threshold: float | None = None
    probability: float | None = None
    probability_interval: tuple[float, float] | None = None
    output_name: str = "y"

    def quantile(self, q: ArrayLike) -> Any:
        """The values that y stays below with the chances q. Rare tails need a ``threshold``."""
        chances = np.asarray(q, dtype=float)
        if not ((chances >= 0) & (chances <= 1)).all():
            raise ValueError(f"q must be between 0 and 1, such as 0.95; got {q!r}.")
        return np.quantile(self.samples, chances)

    def __repr__(self) -> str:
        text = f"mean {self.mean:.6g}, std {self.std:.4g}"
        if self.probability_interval is not None:
            low, high = self.probability_interval
            chance = f"= {self.probability:.4g} ({low:.4g} to {high:.4g})"
            text += f", P({self.output_name} > {self.threshold:g}) "
            text += chance if self.probability else f"< {high:.2g}"
        return f"<Propagation: {text}>"


def _rare_side(
    model: Scattered, threshold: float, side: int, n: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """The chance of that side of the threshold with its interval, and its share outside the data.

    The interval's ends are the chances if the model errs by 1.96 std everywhere, one way or the
    other. That holds however its errors are correlated.
    """

    def excess(Z: Array) -> Array:
        mean, std = model.moments(Z)
        # On the lower side, a value that equals the threshold is part of the event.
        return side * (mean - threshold) + np.outer([0, -Z_95, Z_95], std) + 1e-300 * (side < 0)

    # Half for what the model predicts, and half for what it cannot rule out.
    d = len(model.marginals)
    samplers = [focused(lambda Z, k=k: excess(Z)[k], d, _LEVEL_POINTS, rng) for k in (0, 2)]  # type: ignore[misc]
    sampler = samplers[0].joined(samplers[1])
    Z, weights = map(np.concatenate, zip(*[sampler.draw(n, rng) for _ in range(_REPEATS)]))
    values = excess(Z)
    chances = ((values > 0) * weights).reshape(3, _REPEATS, n).sum(axis=2)
    errors = stats.t.isf(0.025, _REPEATS - 1) * stats.sem(chances, axis=1)
    found = chances.mean(axis=1) + [0, -1, 1] * errors
    if (values[2] > 0).sum() < _LEAST_HITS:
        nearest = np.argsort(-values[2], kind="stable")[:_LEAST_HITS]
        found[2] = max(found[2], _LEAST_HITS * weights[nearest].max() / _REPEATS)
    least, most = ndtr(
        ndtri(min(found[0], 1)) + np.array([-_LEAST_INDEX_SHIFT, _LEAST_INDEX_SHIFT])
    )
    found[1:] = min(found[1], least), max(found[2], most, _LEAST_BOUND)
    hits = values[0 if found[0] else 2] > 0
    outside = np.average(model.is_outside(Z[hits]), weights=weights[hits]) if hits.any() else 0
    return np.clip(found, 0, 1), float(outside)


def _warn_if_outside(of_the_inputs: float, of_the_event: float) -> None:
    if of_the_inputs > _OF_THE_INPUTS or of_the_event > _OF_THE_EVENT:
        is_event = of_the_inputs <= _OF_THE_INPUTS
        share, what = (
            (of_the_event, "the rare event") if is_event else (of_the_inputs, "the inputs")
        )
        warnings.warn(
            f"{share:.0%} of the weight of {what} lies outside the training data, where the model "
            "extrapolates. Add runs there: AdaptiveSampling takes the same distributions.",
            UserWarning,
            stacklevel=3,
        )


def propagate(
    model: BaseEstimator,
    distributions: DistributionsLike,
    threshold: float | None = None,
    output: int | str = FIRST,
    random_state: Seed = 0,
    *,
    X: ArrayLike | None = None,
    n_samples: int = 32768,
) -> Propagation:
    """What the scatter of the inputs does to a model's output.

    Mean, std and quantiles come from scrambled Sobol points. The chance of passing the threshold
    comes from importance sampling, and is good to a few per cent down to 1e-6 and below. All are
    those of the function without its noise. It warns if the inputs reach well outside the data.

    Parameters
    ----------
    model : fitted regressor
        Any regressor or Pipeline, such as the ``surrogate`` of a result.
    distributions : list or dict of frozen scipy.stats distributions
        One for each input, in order or by name; they are independent. That of a category draws
        the index of its choice.
    threshold : float, default=None
        If given, the probability of y > threshold is estimated.
    output : int or str, default=0
        Which of several outputs, by index or name; or "max" for the largest, such as the hottest
        node. A field warns unless this is given.
    random_state : int, Generator, RandomState or None, default=0
        Seed of the samples.
    X : array-like of shape (n, d), default=None
        The training inputs of a model that is not ours, for that warning and for its categories.
    n_samples : int, default=32768
        Rounded up to a power of two. A threshold takes twice as many more, and a search.

    Returns
    -------
    found : Propagation
        With ``mean``, ``std``, ``quantile(q)``, ``probability`` and ``probability_interval``. The
        interval covers the sampling error, and a model that is off by 1.96 std everywhere.

    References
    ----------
    Kurtz and Song (2013), doi:10.1016/j.strusafe.2013.01.006, for the cross-entropy method with a
    mixture.

    Examples
    --------
    >>> from scipy import stats
    >>> from sklearn_surrogates import Kriging
    >>> from sklearn_surrogates.inspection import propagate
    >>> from sklearn_surrogates.sampling import latin_hypercube
    >>> X = latin_hypercube(20, [(-5, 5)] * 2, random_state=0)
    >>> model = Kriging().fit(X, 3 * X[:, 0] + 4 * X[:, 1])
    >>> found = propagate(model, [stats.norm()] * 2, threshold=20)
    >>> round(found.std, 2), f"{found.probability:.0e}"
    (5.0, '3e-05')
    """
    check_threshold(threshold)
    check_count("n_samples", n_samples, least=4 * _REPEATS)
    scattered, rng = Scattered(model, distributions, X, output), sampler_generator(random_state)
    n, d = 1 << int(n_samples - 1).bit_length(), len(scattered.marginals)
    check_memory(f"{n} samples of {d} inputs", n * (12 * d + 80), "Lower n_samples.")
    y = scattered.mean(Z := normal_points(n, d, rng))
    moments = float(y.mean()), float(y.std()), y, scattered.has_std
    name = access.output_label(members.final_step(model), scattered.probe.output)
    if threshold is None:
        _warn_if_outside(scattered.is_outside(Z).mean(), 0)
        return Propagation(*moments, output_name=name)
    side = 1 if np.mean(y > threshold) <= 0.5 else -1
    chances, outside = _rare_side(scattered, threshold, side, 2 * n // _REPEATS, rng)
    _warn_if_outside(scattered.is_outside(Z).mean(), outside)
    probability, low, high = (chances if side > 0 else 1 - chances[[0, 2, 1]]).tolist()
    return Propagation(*moments, float(threshold), probability, (low, high), name)
