"""Problems for the benchmarks, all on the unit cube. None needs a file."""

import numpy as np
from scipy.stats import ortho_group, qmc

from sklearn_surrogates import problems


def on_cube(problem):
    low, high = np.transpose(problem.bounds)
    return lambda U: problem.evaluate(low + U * (high - low))


def rotated(U, centre):
    """Coordinates about `centre`, along axes that have nothing to do with the inputs."""
    return (U - centre) @ ortho_group.rvs(U.shape[1], random_state=U.shape[1])


def circuit(U):
    """The mid-point voltage of a push-pull amplifier, in 6 inputs."""
    low, high = np.array([[50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300]])
    first, second, feedback, collector, emitter, gain = (low + U * (high - low)).T
    share = gain * (emitter + 9) / (gain * (emitter + 9) + feedback)
    base = 12 * second / (first + second)
    return (base + 0.74 + 0.74 * feedback / collector) * share + 11.35 * (1 - share)


def piston(U):
    """The cycle time of a piston, in 7 inputs."""
    low = np.array([30, 0.005, 0.002, 1000, 9e4, 290, 340])
    high = np.array([60, 0.02, 0.01, 5000, 11e4, 296, 360])
    mass, area, volume, spring, pressure, ambient, gas = (low + U * (high - low)).T
    force = pressure * area + 19.62 * mass - spring * volume / area
    energy = pressure * volume * ambient / gas
    swept = area / (2 * spring) * (np.sqrt(force**2 + 4 * spring * energy) - force)
    return 2 * np.pi * np.sqrt(mass / (spring + energy * (area / swept) ** 2))


def arm(U):
    """The reach of a robot arm with four joints, in 8 inputs."""
    return np.abs((U[:, 4:] * np.exp(2j * np.pi * U[:, :4].cumsum(axis=1))).sum(axis=1))


def goldstein_price(U):
    a, b = (4 * U - 2).T
    s, t = a + b, 2 * a - 3 * b
    return (1 + (s + 1) ** 2 * (19 - 14 * s + 3 * s * s)) * (30 + t * t * (18 - 16 * t + 3 * t * t))


def twisted(U):
    z = 2 * rotated(U, 0.5)
    return np.sin(2.5 * z[:, 0]) + z[:, 1] ** 2 * np.cos(z[:, 2]) + 0.3 * z[:, 3]


def shock(U):
    return np.tanh(20 * (U[:, 0] + U[:, 1] / 2 - 0.7)) + U[:, 2] ** 2


def levy(U):
    w = 5 * U - 1.75
    inner = (w[:, :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[:, :-1] + 1) ** 2)
    last = (w[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[:, -1]) ** 2)
    return np.sin(np.pi * w[:, 0]) ** 2 + inner.sum(axis=1) + last


def needle(U):
    """A rotated cone whose curvatures differ a thousandfold."""
    return np.sqrt(1 + rotated(U, 0.37) ** 2 @ np.logspace(1, 4, U.shape[1])) - 1


def valley(U):
    return problems.rosenbrock(U.shape[1]).evaluate(1 + 4 * rotated(U, 0.6))


def dent(U):
    z = rotated(U, 0.35)
    return 1 - np.exp(-(z**2) @ np.linspace(1, 6, U.shape[1])) + 0.1 * z[:, 0] ** 4


def coil(U):
    """The weight of a tension spring, then its four constraints."""
    wire, diameter, turns = ([0.05, 0.25, 2] + U * [0.15, 1.05, 13]).T
    index = diameter / wire
    shear = (4 * index - 1) / (12566 * wire**2 * (index - 1) / index) + 1 / (5108 * wire**2)
    return np.column_stack(
        [
            100 * (turns + 2) * diameter * wire**2,
            1 - diameter**3 * turns / (71785 * wire**4),
            shear - 1,
            1 - 140.45 * wire / (diameter**2 * turns),
            (diameter + wire) / 1.5 - 1,
        ]
    )


def islands(U):
    """A linear objective on two separate feasible regions."""
    a, b = (U * [3, 4]).T
    return np.c_[-a - b, b - 2 - 2 * (a * (a - 2)) ** 2, b - 4 * ((a - 1) * (a - 3)) ** 2]


def sample(function, d, n, noise, seed, n_tests=2000):
    """Training and test rows, with noise as a share of the function's deviation."""
    rng = np.random.default_rng(seed)
    X, Z = qmc.LatinHypercube(d, rng=rng).random(n), rng.random((n_tests, d))
    scale = noise * function(Z).std()
    return X, rng.normal(function(X), scale), Z, rng.normal(function(Z), scale)


# function, inputs, rows, noise
FITS = {
    "circuit": (circuit, 6, 60, 0),
    "piston": (piston, 7, 70, 0),
    "piston, noisy": (piston, 7, 100, 0.05),
    "arm": (arm, 8, 160, 0),
    "goldstein-price": (goldstein_price, 2, 40, 0),
    "bird": (on_cube(problems.bird), 2, 40, 0),
    "bird, noisy": (on_cube(problems.bird), 2, 80, 0.1),
    "twisted (rotated)": (twisted, 5, 80, 0),
    "shock": (shock, 3, 60, 0),
    "dent (rotated)": (dent, 8, 100, 0),
    "wood": (on_cube(problems.wood), 4, 40, 0),
}
# function, inputs, constraints, budget, optimum
SEARCHES = {
    "goldstein-price": (goldstein_price, 2, 0, 50, 3.0),
    "springs": (on_cube(problems.springs), 2, 0, 30, problems.springs.optimum),
    "levy (multimodal)": (levy, 4, 0, 80, 0.0),
    "needle (badly scaled)": (needle, 6, 0, 90, 0.0),
    "valley (rotated)": (valley, 3, 0, 80, 0.0),
    "dent (rotated)": (dent, 8, 0, 80, 0.0),
    "coil (constrained)": (coil, 3, 4, 50, 1.2665232),
    "islands (constrained)": (islands, 2, 2, 30, -5.50801327),
}
