"""Curves and fields with the traits that trouble a basis. Each takes a point of the unit cube."""

import numpy as np

T = np.linspace(0, 1, 300)
EAST, NORTH = (axis.ravel() for axis in np.meshgrid(*[np.linspace(0, 1, 25)] * 2))


def front(u):
    return (1 + u[2]) * np.tanh((T - 0.25 - 0.5 * u[0]) / (0.03 + 0.05 * u[1]))


def oscillation(u):
    return (1 + u[2]) * np.exp(-(1 + 3 * u[1]) * T) * np.cos((15 + 10 * u[0]) * T + u[3])


def resonance(u):
    ratio = (0.2 + 1.8 * T) / (0.8 + 0.4 * u[0])
    return (1 + u[2]) / np.hypot(1 - ratio**2, (0.1 + 0.2 * u[1]) * ratio)


def plume(u):
    width = 0.01 + (0.02 + 0.05 * u[1]) * EAST
    across = NORTH - 0.3 - 0.4 * u[0] - 0.2 * (u[3] - 0.5) * EAST
    return 290 + (1 + 2 * u[2]) / np.sqrt(width) * np.exp(-(across**2) / (2 * width))


def decades(u):
    return 10 ** (2 * u[0] - (2 + 3 * u[1]) * T) + 10 ** (-3 + u[2] - T * u[3])


def relaxation(u):
    return u[0] + (1 + u[1]) * (1 - np.exp(-(1 + 5 * u[2]) * T)) + u[3] * T ** (1 + u[4])


def mixed_units(u):
    """Pascals beside metres, which depend on other inputs."""
    pressure = 1e5 * (1 + u[0]) * np.exp(-(1 + 2 * u[1]) * T[::2])
    return np.r_[pressure, 1e-3 * np.sin((2 + 4 * u[2]) * T[::2] + u[3])]


# name: (function, inputs, runs, noise)
FIELDS = {
    "front": (front, 3, 50, 0),
    "oscillation": (oscillation, 4, 60, 0),
    "resonance": (resonance, 3, 50, 0),
    "plume": (plume, 4, 60, 0),
    "decades": (decades, 4, 40, 0),
    "relaxation": (relaxation, 5, 30, 0),
    "mixed units": (mixed_units, 4, 40, 0),
    "noisy oscillation": (oscillation, 4, 60, 0.05),
    "noisy plume": (plume, 4, 60, 0.3),
}
