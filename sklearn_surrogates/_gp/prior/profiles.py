"""How far a model may be from the truth between the levels of one input.

The model's own profile along the input is read at the levels. A Bayesian model in one dimension
then says what else could pass through those values, and so how wrong the model may be in each gap.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import PchipInterpolator, make_interp_spline
from scipy.linalg import helmert
from scipy.special import erf, erfinv, softmax

from sklearn_surrogates._gp.prior.sweeps import FEW_LEVELS, Levels, Sweep
from sklearn_surrogates._utils.typing import Array

# Takes rows to a model's mean and its variance with the noise: both (m,), or (m, k) for a curve.
Moments: TypeAlias = Callable[[Array], tuple[Array, Array]]

# A profile is read along this many lines, each through a training row, or as many as give
# this number of points.
_LINES, _PROFILE_POINTS = 16, 400
# It is also read this far into each gap from both ends. An S-shaped error is zero in the middle.
_PROBE = 0.3
# A profile's length scale over the input's range, and the median and log std of its prior.
_LENGTHS, _USUAL_LENGTH, _LENGTH_STD = np.geomspace(0.08, 20, 13), 0.5, 1.2
# Or it is exactly a polynomial, with this prior probability and a degree up to this.
_POLYNOMIAL_SHARE, _DEGREES = 0.2, 3
# The prior probability that it is even or odd about the middle. On even levels it then looks like
# a polynomial of a lower degree: any S-shape is a straight line on three.
_SYMMETRIC_SHARE = 0.15
# Its std over the `even_share` of y's, and the log std of that ratio's prior.
_SIZES, _SIZE_STD = np.geomspace(1e-4, 10, 24), 1.5
# A profile is known no better than this, as a share of the variance of y.
_ROUND_OFF = 1e-10
# Parts of the posterior with less weight are dropped.
_LEAST_WEIGHT = 1e-6
# A normal interval matches a mixture's at this confidence. Higher ones add width and little
# coverage; at 0.7 the band misses an S-shape on three levels.
_CONFIDENCE = 0.8
# Two levels with equal values may have a peak between them. Its least std, in even shares.
_LEAST_CURVATURE = 1.0


def _probes(levels: Levels) -> tuple[Array, Array]:
    """The levels and then two points in each gap, and the matrix that takes a profile to bulges.

    A bulge is the value at such a point less the chord's, scaled to the height of a parabola.
    """
    k, t = len(levels.low), np.tile([_PROBE, 1 - _PROBE], len(levels.low) - 1)[:, None]
    chords = (1 - t) * np.eye(k)[:-1].repeat(2, axis=0) + t * np.eye(k)[1:].repeat(2, axis=0)
    bulges = np.c_[-chords, np.eye(len(t))] / (4 * t * (1 - t))
    return np.r_[levels.centres, chords @ levels.centres], bulges


def _covariances(x: Array) -> Array:
    """Between the points x: Matérn 5/2, Gaussian, even and odd of each length, then polynomial."""
    r, mirrored = (np.abs(x[:, None] - v) / _LENGTHS[:, None, None] for v in (x, 1 - x))
    matern, mirror = ((1 + s + s**2 / 3) * np.exp(-s) for s in np.sqrt(5) * np.array([r, mirrored]))
    powers = legvander(2 * x - 1, _DEGREES).T[1:]
    polynomials = (powers[:, :, None] * powers[:, None]).cumsum(axis=0)
    return np.vstack([matern, np.exp(-(r**2) / 2), matern + mirror, matern - mirror, polynomials])


def _log_prior() -> Array:
    """Of each size and covariance, in both coordinates."""
    by_length = softmax(-((np.log(_LENGTHS / _USUAL_LENGTH) / _LENGTH_STD) ** 2) / 2)
    general = 1 - _SYMMETRIC_SHARE - _POLYNOMIAL_SHARE
    smooth = np.outer(np.repeat([general, _SYMMETRIC_SHARE], 2) / 2, by_length).ravel()
    shapes = np.r_[smooth, np.full(_DEGREES, _POLYNOMIAL_SHARE / _DEGREES)]
    return np.log(np.tile(shapes, 2)) - (np.log(_SIZES[:, None]) / _SIZE_STD) ** 2 / 2


def _bulges(levels: Levels, values: Array, noise: float) -> tuple[Array, Array, Array]:
    """The posterior of a profile's bulges, as `_probes` has them.

    `values` (levels, lines) have the variance `noise`, and are in units of an even share of y.
    The posterior is a mixture over the covariance, the profile's size, and whether the profile is
    smooth in the input or in the rank of its levels, as it is on a logarithmic series. Returns its
    weights (h,), means (h, probes, lines) and variances (h, probes).
    """
    k, (x, bulge) = len(values), _probes(levels)
    x = (x - x[0]) / np.ptp(x)
    ranks = PchipInterpolator(x[:k], np.linspace(0, 1, k))(x)
    K = np.array([_covariances(x), _covariances(ranks)])
    # Scaled to the same variance over the range, so that a long length means a straight line.
    over_range = _covariances(np.linspace(0, 1, 9))
    K /= (np.einsum("hii->h", over_range) / 9 - over_range.mean(axis=(1, 2)))[:, None, None]
    K = K.reshape(-1, len(x), len(x))
    contrasts = helmert(k)
    eigenvalues, axes = np.linalg.eigh(contrasts @ K[:, :k, :k] @ contrasts.T)
    modes = axes.swapaxes(1, 2) @ contrasts @ values
    cross, own = bulge @ K[:, :, :k] @ contrasts.T @ axes, ((bulge @ K) * bulge).sum(axis=2)

    # From here on the first two axes are the size and the covariance.
    squares = _SIZES[:, None, None] ** 2
    variances = squares * np.maximum(eigenvalues, 0) + noise
    # The lines mostly repeat one shape, so together they count as one observation.
    cost = (np.log(variances) + (modes**2).mean(axis=2) / variances).sum(axis=2)
    weights = softmax(_log_prior() - cost / 2)
    gains = cross * (squares / variances)[:, :, None]
    left = squares * np.maximum(own - (gains * cross).sum(axis=3), 0)
    likely = weights > _LEAST_WEIGHT
    return weights[likely], (gains @ modes)[likely], left[likely]


def _spline_bulges(levels: Levels, values: Array, noise: float) -> tuple[Array, Array, Array]:
    """As `_bulges`, for many levels: a cubic spline and a quintic one, which then agree closely."""
    x, bulge = _probes(levels)
    means = np.array([bulge @ make_interp_spline(levels.centres, values, k)(x) for k in (3, 5)])
    return np.full(2, 0.5), means, np.zeros(means.shape[:2])


def matched_variance(weights: Array, variances: Array) -> Array:
    """For each column of a mixture of centred normals, the normal one with the same interval.

    The mixture's own variance is ruled by its rare wide parts.
    """
    stds = np.sqrt(2 * variances + _ROUND_OFF**2)
    low, high = np.log(stds.min(axis=0)) - 3, np.log(stds.max(axis=0)) + 3
    for _ in range(30):
        middle = (low + high) / 2
        covers = weights @ erf(np.exp(middle) / stds) > _CONFIDENCE
        low, high = np.where(covers, low, middle), np.where(covers, middle, high)
    return np.exp(2 * high) / (2 * erfinv(_CONFIDENCE) ** 2)


class Gaps(NamedTuple):
    """How a model stands in each gap of one input. All are squared heights of a bump (gaps,)."""

    error: Array  # its likely squared error
    bias: Array  # its squared distance from the posterior mean of its own profile
    claimed: Array  # what its own variance gains over that at the levels

    @classmethod
    def of(cls, moments: Moments, U: Array, j: int, levels: Levels, share: float) -> "Gaps":
        """Along column `j` of the rows U. `share` is the std of y that falls to one input."""
        k, (x, bulge) = len(levels.low), _probes(levels)
        # A fixed order that needs no seed. Evenly spaced rows would alias with a grid.
        order = np.random.default_rng(0).permutation(len(U))
        rows = U[order[: min(_LINES, _PROFILE_POINTS // len(x) + 1)]]
        points = np.tile(rows, (len(x), 1))
        points[:, j] = x.repeat(len(rows))
        mean, variance = (part.reshape(len(x), -1) for part in moments(points))
        # Only the lines' mean products matter, and a square root of those has fewer columns.
        root = np.linalg.qr((mean - mean[0]).T / share)[1].T
        profiles, variance = root * np.sqrt(root.shape[1] / mean.shape[1]), variance.mean(axis=1)
        # A level's value rests on all of its rows.
        noise = variance[:k].mean() * k / len(U) / share**2 + _ROUND_OFF
        posterior = _bulges if k <= FEW_LEVELS else _spline_bulges
        weights, means, variances = posterior(levels, profiles[:k], noise)
        misses = means - bulge @ profiles
        error = matched_variance(weights, variances + (misses**2).mean(axis=2))
        if k == 2:
            error = np.maximum(error, _LEAST_CURVATURE**2)
        bias = (np.tensordot(weights, misses, 1) ** 2).mean(axis=1)
        claimed = np.maximum(bulge @ variance, 0) / (4 * _PROBE * (1 - _PROBE))
        by_probe = np.array([share**2 * error, share**2 * bias, claimed])
        return cls(*by_probe.reshape(3, -1, 2).mean(axis=2))


def even_share(U: Array, y: Array) -> float:
    """The std of y that falls to each input, were they all alike."""
    return float(np.sqrt(y.var(axis=0).mean() / max(np.count_nonzero(np.ptp(U, axis=0)), 1)))


def squared_bias(sweep: Sweep, moments: Moments, U: Array, y: Array) -> float:
    """The mean squared distance of a model from a smooth path through its values at the levels."""
    total, share = 0.0, even_share(U, y)
    for j, levels in sweep.levels.items() if share else ():
        total += np.diff(levels.centres) @ Gaps.of(moments, U, j, levels, share).bias
    return float(8 / 15 * total)  # the mean square of a parabola of height one
