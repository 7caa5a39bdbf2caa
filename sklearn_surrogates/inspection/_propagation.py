"""The distribution of a model's output, and its chance of passing a threshold."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr, ndtri
from sklearn.base import BaseEstimator

from sklearn_surrogates._gp import Z_95
from sklearn_surrogates._probability.distributions import DistributionsLike, n_distributions
from sklearn_surrogates._probability.importance_sampling import normal_points
from sklearn_surrogates._probability.rare_events import REPEATS, Chances, chances
from sklearn_surrogates._utils.checks import check_count, check_threshold, sampler_generator
from sklearn_surrogates._utils.limits import check_memory
from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array, Seed
from sklearn_surrogates.inspection._probe import FIRST
from sklearn_surrogates.inspection._scattered import Scattered, warn_if_heavy, warn_if_outside

# The search for the event takes a particle for this many samples, within these bounds.
_SAMPLES_A_PARTICLE, _PARTICLES = 8, (2048, 65536)
# A repeat with fewer points would leave parts of its mixture without any.
_LEAST_POINTS = 256
# The predicted event is sampled by itself if it is under this share of what the model allows.
_LEAST_OVERLAP = 0.5
# If the sampling error alone spans more than this factor, it is itself known only roughly.
_MOST_SPAN = 4.0
# The sampler was not tried on rarer events, so no bound is lower.
_LEAST_BOUND = 1e-9
# The model's std and the sampling error can both be too small. So the interval always spans at
# least this shift of the reliability index each way: 4 % of a probability of 1e-4.
_LEAST_INDEX_SHIFT = 0.01
# A warning is due if this share of the event lies beyond the samples that a Joint was fitted to.
_BEYOND_SAMPLES = 0.5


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
        shares = np.asarray(q, dtype=float)
        if not ((shares >= 0) & (shares <= 1)).all():
            raise ValueError(f"q must be between 0 and 1, such as 0.95; got {q!r}.")
        return np.quantile(self.samples, shares)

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
) -> tuple[Array, Chances]:
    """The chance of that side of the threshold with its interval, and the event's own sample.

    The interval's ends are the chances if the model errs by 1.96 std everywhere, one way or the
    other. That holds however its errors are correlated.
    """

    def sampled(shifts: list[float]) -> Chances:
        def excess(Z: Array) -> Array:
            mean, std = model.moments(model.inputs(Z))
            # On the lower side, a value that equals the threshold is part of the event.
            return side * (mean - threshold) + np.outer(shifts, std) + 1e-300 * (side < 0)

        n_particles = int(np.clip(n // _SAMPLES_A_PARTICLE, *_PARTICLES))
        return chances(excess, model.d, n_particles, max(2 * n // REPEATS, _LEAST_POINTS), rng)

    possible = predicted = sampled([Z_95, 0, -Z_95])
    if possible.estimates[1, 0] < _LEAST_OVERLAP * possible.estimates[0, 0]:
        predicted = sampled([0, -Z_95])
    (chance, _, upper), lower = predicted.estimates[-2], predicted.estimates[-1, 1]
    least, most = ndtr(ndtri(min(chance, 1)) + np.array([-1, 1]) * _LEAST_INDEX_SHIFT)
    # Where nothing is predicted, the bound on all that is possible holds for that too.
    upper = max(possible.estimates[0, 2], upper if chance else 0, most, _LEAST_BOUND)
    return np.clip([chance, min(lower, least), upper], 0, 1), predicted if chance else possible


def _warn_of_the_event(model: Scattered, event: Chances) -> None:
    _, low, high = event.estimates[0]
    if high > _MOST_SPAN * low > 0:
        warnings.warn(
            "The sampler found this event hard to cover, so the probability is rough and its "
            "interval may not hold. Raise n_samples, or study each way to fail by itself.",
            UserWarning,
            stacklevel=3,
        )
    if model.marginals and (n_rows := model.marginals.n_rows) and len(event.Z):
        is_beyond = np.abs(model.scores(event.Z)).max(axis=1) > -ndtri(0.5 / n_rows)
        if event.share(is_beyond) > _BEYOND_SAMPLES:
            warnings.warn(
                f"Most of the event lies beyond the {n_rows} samples that the inputs were fitted "
                "to, where their tails are a guess that the interval does not cover. If you know "
                "the tails, give Joint those distributions.",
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
    comes from importance sampling, and is good to a few per cent down to 1e-6 and below, even with
    dozens of ways to fail. All are those of the function without its noise. It warns if the inputs
    reach well outside the data, and if the sample cannot cover the event or the output's tail.

    Parameters
    ----------
    model : fitted regressor
        Any regressor or Pipeline, such as the ``surrogate`` of a result.
    distributions : list or dict of frozen scipy.stats distributions, or Joint
        One for each input, in order or by name. They are independent, unless they come in a
        :class:`~sklearn_surrogates.sampling.Joint`. That of a category draws an index: into a
        study's choices, a column's declared categories, or else its sorted labels. A flag, and a
        study's integer or ordinal, take their nearest value.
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
    Au and Beck (2001), "Estimation of small failure probabilities in high dimensions by subset
    simulation", for the search that places the sampler.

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
    check_count("n_samples", n_samples, least=4 * REPEATS)
    n_distributions(distributions)
    scattered, rng = Scattered(model, distributions, X, output), sampler_generator(random_state)
    n, d = 1 << int(n_samples - 1).bit_length(), scattered.d
    check_memory(f"{n} samples of {d} inputs", n * (12 * d + 80), "Lower n_samples.")
    y = scattered.mean(inputs := scattered.inputs(normal_points(n, d, rng)))
    moments = float(y.mean()), float(y.std()), y, scattered.has_std
    name, outside = scattered.probe.output_name, scattered.is_outside(inputs).mean()
    if threshold is None:
        warn_if_outside(outside)
        warn_if_heavy((y - y.mean()) ** 2, "the mean and the std")
        return Propagation(*moments, output_name=name)
    side = 1 if np.mean(y > threshold) <= 0.5 else -1
    found, event = _rare_side(scattered, threshold, side, n, rng)
    of_event = event.share(scattered.is_outside(scattered.inputs(event.Z))) if len(event.Z) else 0
    warn_if_outside(outside, of_event)
    _warn_of_the_event(scattered, event)
    probability, low, high = (found if side > 0 else 1 - found[[0, 2, 1]]).tolist()
    return Propagation(*moments, float(threshold), probability, (low, high), name)
