"""The formulas of the test problems. Each takes X of shape (n, d)."""

import numpy as np
from scipy.optimize import rosen

from sklearn_surrogates._utils.storage import stored
from sklearn_surrogates._utils.typing import Array

_HARTMANN_HEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
_HARTMANN_RATES = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_HARTMANN_PEAKS = np.array(
    [
        [0.1312, 0.1696, 0.5569, 0.0124, 0.8283, 0.5886],
        [0.2329, 0.4135, 0.8307, 0.3736, 0.1004, 0.9991],
        [0.2348, 0.1451, 0.3522, 0.2883, 0.3047, 0.6650],
        [0.4047, 0.8828, 0.8732, 0.5743, 0.1091, 0.0381],
    ]
)


@stored("forrester_function")
def forrester(X: Array) -> Array:
    return (6 * X[:, 0] - 2) ** 2 * np.sin(12 * X[:, 0] - 4)


@stored("forrester_cheap_function")
def forrester_cheap(X: Array) -> Array:
    return forrester(X) / 2 + 10 * (X[:, 0] - 0.5) + 5


@stored("branin_function")
def branin(X: Array) -> Array:
    x, y = X.T
    valley = y - 5.1 * (x / (2 * np.pi)) ** 2 + 5 * x / np.pi - 6
    return valley**2 + (10 - 10 / (8 * np.pi)) * np.cos(x) + 10


@stored("springs_function")
def springs(X: Array) -> Array:
    x, y = X.T
    return 4 * (np.hypot(x, 10 - y) - 10) ** 2 + (np.hypot(x, 10 + y) - 10) ** 2 / 2 - 5 * (x + y)


@stored("wood_function")
def wood(X: Array) -> Array:
    first, second, third, fourth = (X - 1).T
    bends = (X[:, ::2] ** 2 - X[:, 1::2]) ** 2 @ [100, 90]
    return bends + first**2 + third**2 + 10.1 * (second**2 + fourth**2) + 19.8 * second * fourth


@stored("hartmann6_function")
def hartmann6(X: Array) -> Array:
    distances = np.einsum("pj,npj->np", _HARTMANN_RATES, (X[:, None, :] - _HARTMANN_PEAKS) ** 2)
    return -np.exp(-distances) @ _HARTMANN_HEIGHTS


@stored("box_function")
def box(X: Array) -> Array:
    height, width, depth = X.T
    area = 2 * height * (width + depth) + 4 * width * depth
    return np.column_stack([area, 1 - X.prod(axis=1) / 2])


@stored("construction_function")
def construction(X: Array) -> Array:
    rows = np.array([[5, 7], [-1, -1], [2, -1], [1, -3], [-4, 1]])
    return X @ rows.T + [0, 10_000, 0, 0, 0]


@stored("engine_function")
def engine(X: Array) -> Array:
    bore, compression, exhaust, intake, rpm = X.T
    speed, heating_value = rpm / 1000, 43958
    stroke = 1.859e6 / (np.pi * bore**2)
    piston_speed = 2 * stroke * speed
    surface = 8 + 4 * compression + 6 * (compression - 1) * bore / stroke
    surface *= 0.83 / ((2 + compression) * bore)
    adiabatic = 0.8595 * (1 - compression**-0.33)
    thermal = adiabatic - surface * np.sqrt(1.5 / speed)
    slow = np.polyval([0.00066, -0.014, 0.13, 0.637], speed)
    breathing = np.where(speed > 5.25, 1.067 - 0.038 * np.exp(speed - 5.25), slow)
    mach = 9.428e-5 * stroke * bore**2 * speed / (0.44 * intake**2)
    volumetric = breathing * (1 + 5.96e-3 * speed**2) / (1 + mach**2)
    friction = 4.826 * (compression - 9.2) + np.polyval([9.7e-6, 0.253, 7.97], piston_speed)
    return np.column_stack(
        [
            (1.225 * heating_value * thermal * volumetric / 14.6 - friction) * speed / 120,
            4.8 * bore - 400,
            2 * stroke - 200,
            intake + exhaust - 0.82 * bore,
            0.83 * intake - exhaust,
            exhaust - 0.89 * intake,
            mach - 0.6,
            compression - 13.2 + 0.045 * bore,
            speed - 6.5,
            3.6e6 / (heating_value * (adiabatic - surface)) - 230.5,
        ]
    )


@stored("ridge_function")
def ridge(X: Array) -> Array:
    return np.column_stack([X.sum(axis=1) ** 2, X.sum(axis=1) - 6])


@stored("camel_function")
def camel(X: Array) -> Array:
    x, y = X.T
    return 4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y + 4 * (y**4 - y**2)


@stored("bird_function")
def bird(X: Array) -> Array:
    cos, sin = np.cos(X[:, 0]), np.sin(X[:, 1])
    return sin * np.exp((1 - cos) ** 2) + cos * np.exp((1 - sin) ** 2) + np.diff(X)[:, 0] ** 2


@stored("rosenbrock_function")
def rosenbrock(X: Array) -> Array:
    return rosen(X.T)


@stored("zdt_function")
def zdt(X: Array, power: float) -> Array:
    distance = 1 + 9 * X[:, 1:].mean(axis=1)
    return np.column_stack([X[:, 0], distance * (1 - (X[:, 0] / distance) ** power)])
