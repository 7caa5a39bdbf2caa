"""Hard curve fits, and posteriors by brute force, for calibration.py and the tests."""

import numpy as np
from scipy.optimize import least_squares
from scipy.special import logsumexp

from sklearn_surrogates.optimize._calibration.density import discrepancy


def chain(log_density, box, start, rng, n_walkers=64, n_steps=3000):
    """Samples by Goodman and Weare's stretch move. `log_density` takes rows of points."""
    (low, high), d, half = np.transpose(box), len(start), n_walkers // 2
    X = start + 1e-4 * (high - low) * rng.standard_normal((n_walkers, d))
    current, kept = log_density(X), []
    for step in range(n_steps):
        own = np.arange(half) + half * (step % 2)
        partners = X[(rng.integers(half, size=half) + own[0] + half) % n_walkers]
        stretch = (1 + rng.random(half)) ** 2 / 2
        Y = partners + stretch[:, None] * (X[own] - partners)
        proposed = log_density(np.clip(Y, low, high))
        taken = np.log(rng.random(half)) < proposed - current[own] + (d - 1) * np.log(stretch)
        taken &= ((low < Y) & (Y < high)).all(axis=1)
        X[own[taken]], current[own[taken]] = Y[taken], proposed[taken]
        kept.append(X.copy())
    return np.vstack(kept[n_steps // 4 :])


def smooth_log_likelihood(t, sigma):
    """Of rows of residuals under the library's prior of a discrepancy, with m by m matrices."""
    sizes, chances = discrepancy.Discrepancy.sizes, discrepancy.Discrepancy.chances
    r = (
        np.sqrt(5)
        * np.abs(np.subtract.outer(t, t))
        / np.ptp(t)
        / discrepancy._LENGTHS[:, None, None]
    )
    values, vectors = np.linalg.eigh((1 + r + r**2 / 3) * np.exp(-r))
    variances = 1 + np.maximum(values, 0)[:, :, None] * sizes**2

    def at(R):
        squares = (R @ vectors) ** 2 @ (1 / variances)
        fit = len(t) * np.log(squares) if sigma is None else squares / sigma**2
        logs = np.log(chances) - (fit + np.log(variances).sum(axis=1)[:, None]) / 2
        return logsumexp(logs, axis=(0, 2))

    return at


def _decays(b, x):
    return b[::2] @ np.exp(-np.outer(b[1::2], x))


def _peaks(b, x):
    return b[::3] @ np.exp(-(((x - b[1::3, None]) / b[2::3, None]) ** 2))


def _lines(b, x):
    return b[-1] + b[:-1:3] @ (1 / (1 + ((x - b[1::3, None]) / b[2::3, None]) ** 2))


def _modes(b, x):
    size, damping, frequency, phase = b.reshape(-1, 4).T[:, :, None]
    return (size * np.exp(-damping * x) * np.cos(frequency * x + phase)).sum(axis=0)


def _gauss(b, x):
    return _decays(b[:2], x) + _peaks(b[2:], x)


def _rational(b, x):
    k = (len(b) + 1) // 2
    return np.polyval(b[:k][::-1], x) / np.polyval(np.r_[1, b[k:]][::-1], x)


def _enso(b, x):
    angles = 2 * np.pi * x / np.array([[12], [b[3]], [b[6]]])
    return b[0] + b[1::3] @ np.cos(angles) + b[2::3] @ np.sin(angles)


def _groups(centres, ranges):
    return [one for centre in centres for one in ranges(centre)]


_grid, _DAYS, _UNIT = np.linspace, np.linspace(1, 250, 250), np.linspace(0, 1, 150)
# name: formula, places, sigma, and either the true parameters or their bounds. The first have the
# formulas of NIST's nonlinear regressions and about their sizes, but the data are simulated.
HARD = {
    "Bennett5": (
        lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
        _grid(7.4, 12.3, 154),
        1.9e-3,
        [-2524, 46.7, 0.932],
    ),
    "ENSO": (
        _enso,
        _grid(1, 168, 168),
        2.2,
        [10.5, 3.08, 0.533, 44.3, -1.62, 0.526, 26.9, 0.212, 1.5],
    ),
    "Gauss1": (_gauss, _DAYS, 2.3, [98.8, 0.0105, 100.5, 67.5, 23.1, 72, 179, 18.4]),
    "Gauss3": (_gauss, _DAYS, 2.3, [98.9, 0.0109, 100.7, 111.6, 23.3, 73.7, 147.8, 19.7]),
    "Hahn1": (
        _rational,
        _grid(14, 850, 236),
        0.082,
        [1.08, -0.123, 4.09e-3, -1.43e-6, -5.76e-3, 2.4e-4, -1.23e-7],
    ),
    "Lanczos3": (_decays, _grid(0, 1.15, 24), 3e-5, [0.0868, 0.955, 0.844, 2.95, 1.58, 4.99]),
    "MGH10": (
        lambda b, x: b[0] * np.exp(b[1] / (x + b[2])),
        _grid(50, 125, 16),
        2.6,
        [5.61e-3, 6181, 345.2],
    ),
    "Thurber": (
        _rational,
        _grid(-3.07, 2.2, 37),
        13.7,
        [1288, 1491, 583, 75.4, 0.966, 0.398, 0.0497],
    ),
    "five decays": (
        _decays,
        np.geomspace(1e-3, 3, 80),
        1e-3,
        _groups([1, 4, 16, 64, 256], lambda c: [(0.2, 2), (c / 2, 2 * c)]),
    ),
    "four peaks": (
        _peaks,
        _UNIT,
        0.02,
        _groups([0.2, 0.4, 0.6, 0.8], lambda c: [(0.3, 2), (c - 0.12, c + 0.12), (0.02, 0.08)]),
    ),
    "three lines": (
        _lines,
        _UNIT,
        0.02,
        [
            *_groups([0.25, 0.5, 0.75], lambda c: [(0.3, 2), (c - 0.2, c + 0.2), (0.01, 0.06)]),
            (0, 1),
        ],
    ),
    "three modes": (
        _modes,
        _UNIT,
        0.02,
        _groups([15, 35, 60], lambda c: [(0.3, 2), (1, 6), (c - 8, c + 8), (-1, 1)]),
    ),
}


def hard_fit(name, seed):
    """The simulation, its bounds, a measurement, its sigma and the least misfit."""
    formula, x, sigma, given = HARD[name]
    rng, given = np.random.default_rng([seed, len(name)]), np.array(given, dtype=float)
    if given.ndim == 1:  # each parameter is known to a factor of four
        truth, box = given, np.sort(np.outer(given * rng.uniform(0.35, 0.8, len(given)), [1, 4]))
    else:
        truth, box = given[:, 0] + np.ptp(given, axis=1) * rng.uniform(0.1, 0.9, len(given)), given
    observed = formula(truth, x) + rng.normal(0, sigma, len(x))
    exact = least_squares(
        lambda b: (formula(b, x) - observed) / sigma,
        truth,
        bounds=box.T,
        x_scale=np.ptp(box, axis=1),
    )
    return lambda b: formula(b, x), box, observed, sigma, 2 * exact.cost
