"""The errors of one experiment: normal, Student's, or with a smooth discrepancy.

A *score* is minus twice the log-likelihood of a run, with an unknown sigma and the discrepancy's
size and length integrated out. Each is a mixture of normal likelihoods, so near one run a weighted
sum of squares bounds it from above and has its slope. A `Fit` holds those weights: a step that
lowers the sum lowers the score, as in iteratively reweighted least squares.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.spatial import KDTree
from scipy.special import logsumexp

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._calibration.density.discrepancy import Discrepancy

# Student's degrees of freedom: the usual choice, which costs normal data a tenth of their weight.
_NU = 4.0
# Iterations for its scale: from a median, and from that of a run nearby.
_SCALE_STEPS, _NEARBY_STEPS = 30, 2
# With more values than this, its likelihood is normal in the parameters, with this much curvature.
_MANY, _CURVATURE = 400, (_NU + 1) / (_NU + 3)
# Beside a discrepancy, values this many sigma off are left out. They are first looked for against
# the median of so many neighbours, and then against the discrepancy, up to so many times.
_WILD, _NEIGHBOURS, _SCREENINGS = 3.5, 7, 8
_MAD_TO_STD = 1.4826
# A model of the curves may promise a perfect fit, and with it no noise. So an estimated variance
# falls no further than to this share of what a run has shown.
_LEAST_SHOWN = 0.5
# Fits and features are kept for this many runs, and at most this many values of them.
_KEPT_RUNS, _KEPT_VALUES = 512, 2e7

Scorer = Callable[[Array], Array]


class Errors:
    """Of `m` residuals, which are in units of sigma if that `is_known`.

    To an unknown sum of squares `floor` is added, as that of `n_extra` values. `smooth` has the
    coordinates (k, columns) and the relative sigma (k, curves) of a discrepancy.
    """

    def __init__(
        self,
        m: int,
        is_known: bool,
        is_student: bool,
        floor: float,
        n_extra: int = 0,
        smooth: tuple[Array, Array] | None = None,
    ) -> None:
        self.is_known, self.is_student, self.smooth = is_known, is_student, smooth
        self.m, self.count, self.floor = m, m + n_extra, floor
        kept = lru_cache(int(min(_KEPT_RUNS, _KEPT_VALUES / m)) + 1)
        self._smooth_fit = kept(lambda data: SmoothFit(self, np.frombuffer(data)))
        self._split = kept(self._split_anew)

    @cached_property
    def discrepancy(self) -> Discrepancy:
        assert self.smooth is not None
        return Discrepancy(*self.smooth)

    @cached_property
    def neighbours(self) -> Array:
        """The nearest values (m, k) of each in its own curve, with itself."""
        assert self.smooth is not None
        X, sigma = self.smooth
        rows, curves = np.nonzero(~np.isnan(sigma))
        X = X[rows] / np.where((span := np.ptp(X, axis=0)) > 0, span, 1)
        X = np.column_stack([X, curves * (X.shape[1] + 1)])
        return KDTree(X).query(X, range(1, min(_NEIGHBOURS, self.m) + 1))[1]

    def _split_anew(self, data: bytes) -> tuple[Array, Array]:
        z = self.discrepancy.features(r := np.frombuffer(data))
        return r - self.discrepancy.residuals(z), z

    def split(self, r: Array) -> tuple[Array, Array]:
        """What no smooth misfit can explain, and the features of the rest."""
        return self._split(r.tobytes())

    def fit(self, r: Array) -> "Fit":
        if self.smooth is not None:
            return self._smooth_fit(r.tobytes())
        return StudentFit(self, r) if self.is_student else Fit(self, r)

    def score(self, squares: Array, shown: Array | None = None) -> Array:
        """Of sums of squares. Well below the sum that a run has `shown`, sigma stops falling."""
        if self.is_known:
            return squares
        squares = squares + self.floor
        least = squares if shown is None else _LEAST_SHOWN * (shown + self.floor)
        return self.count * (np.log(np.maximum(squares, least)) + np.minimum(squares / least, 1))


def _squares(D: Array) -> Scorer:
    """The squared norms of C @ D, at a cost that does not grow with the columns of D."""
    root = np.transpose(np.linalg.qr(D.T, mode="r"))
    return lambda C: ((C @ root) ** 2).sum(axis=1)


def even_chances(n: int, rng: np.random.Generator) -> Array:
    """Evenly spread chances in a random order: a band from these has little error of its own."""
    return (rng.permutation(n) + 0.5) / n


class Fit:
    """Normal errors, fitted to the residuals `r` of one run. `variance` is that of the noise."""

    def __init__(self, errors: Errors, r: Array) -> None:
        self.errors, self._shown = errors, r @ r
        self.score = float(errors.score(self._shown))
        self.variance = 1.0 if errors.is_known else (self._shown + errors.floor) / errors.count

    def whiten(self, R: Array) -> Array:
        """Rows of residuals, weighted so that their noise has unit variance."""
        return R / np.sqrt(self.variance)

    def scorer(self, D: Array) -> Scorer:
        """The score, up to a constant, of the whitened residuals C @ D as a function of C."""
        squares = _squares(D)
        return lambda C: self.errors.score(self.variance * squares(C), self._shown)

    def sigma(self, freedom: float) -> float:
        """In units of any that is given; `freedom` is what the parameters leave of the values."""
        errors = self.errors
        return 1.0 if errors.is_known else float(np.sqrt(self.variance * errors.count / freedom))

    def noise(self, n: int, freedom: float, rng: np.random.Generator) -> Array:
        """Draws of the error of a new measurement, in units of any sigma that is given."""
        standard = self._standard(np.inf if self.errors.is_known else freedom)
        return self.sigma(freedom) * standard.ppf(even_chances(n, rng))

    def _standard(self, freedom: float) -> Any:
        """The distribution of an error over a sigma that is known to these degrees of freedom."""
        degrees = min(freedom, _NU) if self.errors.is_student else freedom
        return stats.norm() if degrees == np.inf else stats.t(degrees)


class StudentFit(Fit):
    """Student's errors. An unknown scale takes its likeliest value."""

    def __init__(self, errors: Errors, r: Array) -> None:
        self.errors, self._r = errors, r
        start = np.median(r**2) + errors.floor / errors.count
        score, variance = self._scored(r[None] ** 2, start, _SCALE_STEPS, 0.0)
        self.score, self.variance = float(score[0]), float(variance[0])
        self._weights = np.sqrt((_NU + 1) / (_NU * self.variance + r**2))

    def _scored(self, S: Array, start: float, steps: int, least: float) -> tuple[Array, Array]:
        """The score and the squared scale of each row of squared residuals."""
        errors = self.errors
        variance = np.full(len(S), 1.0 if errors.is_known else start)
        for _ in range(0 if errors.is_known else steps):
            weights = (_NU + 1) / (_NU + S / variance[:, None])
            # Dividing by the weights' sum has the same fixed point as by the count, and is faster.
            total = weights.sum(axis=1) + errors.count - errors.m
            variance = np.maximum(((weights * S).sum(axis=1) + errors.floor) / total, least)
        score = (_NU + 1) * np.log1p(S / (_NU * variance[:, None])).sum(axis=1)
        return score + errors.count * np.log(variance) + errors.floor / variance, variance

    def whiten(self, R: Array) -> Array:
        return R * self._weights

    def scorer(self, D: Array) -> Scorer:
        if self.errors.m > _MANY:
            squares, slope = _squares(D), 2 * D @ self.whiten(self._r)
            return lambda C: _CURVATURE * squares(C) + (1 - _CURVATURE) * C @ slope
        D, least = D / self._weights, _LEAST_SHOWN * self.variance
        return lambda C: self._scored((C @ D) ** 2, self.variance, _NEARBY_STEPS, least)[0]


class SmoothFit(Fit):
    """Normal errors beside a discrepancy. With Student's, wild values are first put on it."""

    def __init__(self, errors: Errors, r: Array) -> None:
        self.errors, self.discrepancy = errors, errors.discrepancy
        self.wild = np.zeros(len(r))  # what is taken off the residuals
        if not errors.is_student:
            self._weigh(*errors.split(r))
            return
        off = r - np.median(r[errors.neighbours], axis=1)
        # One value in a few is its own median, which would hide the noise.
        scale = (
            1.0 if errors.is_known else _MAD_TO_STD * np.median(np.abs(off[off != 0]).tolist() or 0)
        )
        is_wild = np.abs(off) > _WILD * scale
        for i in range(_SCREENINGS):
            self.wild = np.where(is_wild, off, 0)
            z = self.discrepancy.features(r - self.wild)
            self._weigh(r - self.wild - self.discrepancy.residuals(z), z)
            off = r - self.discrepancy.residuals(z - self._noise_in(z))
            scale = np.sqrt(self.variance)
            was_wild, is_wild = is_wild, np.abs(off) > _WILD * scale
            if (is_wild == was_wild).all() and (i or not is_wild.any()):
                break
        ratios = (_NU + (off[was_wild] / scale) ** 2) / (_NU + _WILD**2)
        self.score += float(np.sum(_WILD**2 + (_NU + 1) * np.log(ratios)))

    def _weigh(self, rest: Array, z: Array) -> None:
        """Find the chance of each node, and the precision of the noise that goes with it."""
        errors, discrepancy = self.errors, self.discrepancy
        self._rest = rest @ rest
        self._shown = self._rest + discrepancy.squares(discrepancy.rotated(z[None]))[0]
        logs = -(errors.score(self._shown) + discrepancy.costs) / 2
        self.score = float(-2 * logsumexp(logs))
        self._chances = np.exp(logs - logs.max())
        self._chances /= self._chances.sum()
        precisions = 1.0 if errors.is_known else errors.count / (self._shown + errors.floor)
        self._weights = self._chances * precisions
        # The noise's variance is a geometric mean, since its mean precision has a long tail.
        self.variance = float(np.exp(-np.sum(self._chances * np.log(precisions))))
        self._rest_weight = float(np.sqrt(self._weights.sum()))

    def _noise_in(self, z: Array) -> Array:
        return self.discrepancy.times(z, self.discrepancy.precisions(self._chances))

    @cached_property
    def _roots(self) -> tuple[list[Array], list[Array]]:
        """The square root of the features' precision, and its inverse."""
        parts = [np.linalg.eigh(P) for P in self.discrepancy.precisions(self._weights)]
        least = np.finfo(float).eps / self.variance
        sizes = [np.sqrt(np.maximum(squares, least)) for squares, _ in parts]
        pairs = list(zip((V for _, V in parts), sizes))
        return [V * s for V, s in pairs], [(V / s).T for V, s in pairs]

    def whiten(self, R: Array) -> Array:
        rest, Z = map(np.array, zip(*map(self.errors.split, R)))
        if self.wild.any():
            rest, Z = (a - b for a, b in zip((rest, Z), self.errors.split(self.wild)))
        return np.hstack([rest * self._rest_weight, self.discrepancy.times(Z, self._roots[0])])

    def _node_logs(self, squares: Array) -> Array:
        scores = self.errors.score(squares, self._shown) + self.discrepancy.costs
        return -scores.reshape(len(scores), -1) / 2

    def scorer(self, D: Array) -> Scorer:
        discrepancy, rest = self.discrepancy, _squares(D[:, : self.errors.m] / self._rest_weight)
        rotated = discrepancy.rotated(discrepancy.times(D[:, self.errors.m :], self._roots[1]))

        def score(C: Array) -> Array:
            squares = discrepancy.squares(C @ rotated) + rest(C)[:, None, None]
            logs = self._node_logs(squares)
            most = logs.max(axis=1)
            return -2 * (most + np.log(np.exp(logs - most[:, None]).sum(axis=1)))

        return score

    def draws(self, Z: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """For each row of features of the residuals: the discrepancy at its knots, and noise."""
        discrepancy, Z = self.discrepancy, Z - self.discrepancy.features(self.wild)
        squares = self._rest + discrepancy.squares(discrepancy.rotated(Z))
        logs = self._node_logs(squares)
        nodes = (logs + rng.gumbel(size=logs.shape)).argmax(axis=1)
        scale = np.ones((len(Z), 1))
        if not self.errors.is_known:
            drawn = squares.reshape(len(Z), -1)[np.arange(len(Z)), nodes, None]
            scale = np.sqrt(
                (drawn + self.errors.floor) / rng.chisquare(self.errors.count, scale.shape)
            )
        # A residual is the simulation less the measurement, so the misfit has the other sign.
        misfits = -scale[:, None] * discrepancy.draw(Z / scale, nodes, rng)
        return misfits, scale[:, 0] * self._standard(np.inf).ppf(even_chances(len(Z), rng))
