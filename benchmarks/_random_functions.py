"""Random functions on the unit cube. Each maker takes a generator and the number of inputs."""

import numpy as np
from scipy.stats import ortho_group

# Cosines in a draw of a Gaussian process, and points that estimate a function's distribution.
_FEATURES, _PROBES = 200, 500


def log_uniform(rng, low, high, size=None):
    return np.exp(rng.uniform(np.log(low), np.log(high), size))


def rotation(rng, d):
    return ortho_group.rvs(d, random_state=rng) if d > 1 else np.ones((1, 1))


def probes(rng, d):
    return rng.random((_PROBES, d))


def standardized(f, rng, d):
    values = f(probes(rng, d))
    centre, spread = values.mean(), values.std()
    return lambda U: (f(U) - centre) / spread


def gp_draw(rng, d, smoothness=np.inf, lengths=(0.25, 1.0)):
    """A Matérn process by random Fourier features, whose frequencies follow Student's t."""
    frequencies = rng.normal(size=(d, _FEATURES))
    if smoothness < np.inf:
        frequencies /= np.sqrt(rng.gamma(smoothness, 1 / smoothness, _FEATURES))
    frequencies /= np.sqrt(d) * log_uniform(rng, *lengths, (d, 1))
    phases, weights = rng.uniform(0, 2 * np.pi, _FEATURES), rng.normal(size=_FEATURES)
    return standardized(lambda U: np.cos(U @ frequencies + phases) @ weights, rng, d)


def smooth(rng, d):
    return gp_draw(rng, d, lengths=(0.2, 0.7))


def plane(rng, d, shares=(0.2, 0.8)):
    """The signed distance from a plane that has a random share of the cube on its positive side."""
    normal = rotation(rng, d)[0]
    offset = np.quantile(probes(rng, d) @ normal, 1 - rng.uniform(*shares))
    return lambda U: U @ normal - offset


def additive(rng, d):
    parts, weights = [gp_draw(rng, 1, lengths=(0.15, 0.6)) for _ in range(d)], rng.normal(size=d)
    return lambda U: sum(w * part(U[:, [j]]) for j, (w, part) in enumerate(zip(weights, parts)))


def ridge(rng, d):
    k = min(d, rng.integers(1, 3))
    axes, profile = rotation(rng, d)[:, :k], gp_draw(rng, k, lengths=(0.2, 0.5))
    return lambda U: profile((U - 0.5) @ axes + 0.5)


def interactions(rng, d):
    pairs = [rng.choice(d, min(d, 2), replace=False) for _ in range(rng.integers(1, 4))]
    parts = [gp_draw(rng, len(pair), lengths=(0.3, 0.8)) for pair in pairs]
    return lambda U: sum(part(U[:, pair]) for pair, part in zip(pairs, parts))


def polynomial(rng, d):
    degree, n_terms = rng.integers(2, 5), 2 * d + 2
    powers = rng.multinomial(rng.integers(1, degree + 1, n_terms), np.full(d, 1 / d))
    weights = rng.normal(size=n_terms)
    return lambda U: np.prod((2 * U[:, None] - 1) ** powers, axis=2) @ weights


def exponential(rng, d):
    f, rate, sign = gp_draw(rng, d), rng.uniform(0.5, 2), rng.choice([-1, 1])
    return lambda U: sign * np.exp(rate * f(U))


def power_law(rng, d):
    """A product of powers of inputs that span up to two decades, as in many physical laws."""
    starts, powers = log_uniform(rng, 0.01, 1, d), rng.uniform(-1, 2, d) / np.sqrt(d)
    return lambda U: np.prod((U + starts) ** powers, axis=1)


def kink(rng, d):
    f, side, slope = gp_draw(rng, d), plane(rng, d), rng.uniform(3, 10)
    return lambda U: f(U) + slope * np.abs(side(U))


def peak(rng, d):
    f, centre, height = gp_draw(rng, d), rng.uniform(0.2, 0.8, d), rng.uniform(3, 10)
    distances = np.linalg.norm(probes(rng, d) - centre, axis=1)
    width = np.quantile(distances, rng.uniform(0.02, 0.12))
    return lambda U: f(U) + height * np.exp(-((U - centre) ** 2).sum(axis=1) / width**2)


def front(rng, d):
    f, side, steepness = gp_draw(rng, d), plane(rng, d), log_uniform(rng, 8, 40)
    return lambda U: f(U) + 2 * np.tanh(steepness * side(U))


def clipped(rng, d):
    """At a floor, a ceiling or both."""
    f, ends = smooth(rng, d), [[1, 0], [0, 1], [1, 1]][rng.integers(3)]
    low, high = np.quantile(f(probes(rng, d)), [rng.uniform(0.1, 0.45), rng.uniform(0.55, 0.9)])
    return lambda U: np.clip(f(U), low if ends[0] else -np.inf, high if ends[1] else np.inf)


def jump(rng, d):
    """A second regime, on a twentieth to a half of the cube."""
    f, other, side = gp_draw(rng, d), gp_draw(rng, d), plane(rng, d, (0.05, 0.5))
    height, change = rng.choice([-1, 1]) * rng.uniform(2, 8), rng.random()
    return lambda U: f(U) + (side(U) > 0) * (height + change * other(U))


def region(rng, d):
    """A corner in up to three inputs, a ball or a curved side, with 6 to 35 % of the cube."""
    kind, centre, g = rng.integers(3), rng.uniform(0.2, 0.8, d), gp_draw(rng, d)
    columns = rng.choice(d, min(d, rng.integers(2, 4)), replace=False)
    ends = rng.integers(2, size=len(columns))
    depth = [
        lambda U: np.abs(U[:, columns] - ends).max(axis=1),
        lambda U: np.linalg.norm((U - centre)[:, columns], axis=1),
        g,
    ][kind]
    limit = np.quantile(depth(probes(rng, d)), rng.uniform(0.06, 0.35))
    return lambda U: depth(U) < limit


def regime(rng, d):
    """In a region, y is shifted, scaled, another function, or the one value of a failed design."""
    f, other, inside = standardized(smooth(rng, d), rng, d), gp_draw(rng, d), region(rng, d)
    height, factor = rng.choice([-1, 1]) * rng.uniform(2, 8), rng.uniform(0.2, 0.6)
    beyond = [
        lambda U: f(U) + height,
        lambda U: factor * (f(U) + 6) - 6,
        lambda U: other(U) + height,
        lambda U: np.full(len(U), -6.0),
    ][rng.integers(4)]
    return lambda U: np.where(inside(U), beyond(U), f(U))


def idle(rng, d):
    active = rng.choice(d, max(d // 3, 1), replace=False)
    f = smooth(rng, len(active))
    return lambda U: f(U[:, active])


FUNCTIONS = {
    "smooth": smooth,
    "matern52": lambda rng, d: gp_draw(rng, d, 2.5),
    "matern32": lambda rng, d: gp_draw(rng, d, 1.5),
    "rough": lambda rng, d: gp_draw(rng, d, 0.5, (0.7, 3.0)),
    **{f.__name__: f for f in (additive, ridge, interactions, polynomial, exponential, power_law)},
    **{f.__name__: f for f in (kink, peak, front, clipped, jump, regime, idle)},
}
