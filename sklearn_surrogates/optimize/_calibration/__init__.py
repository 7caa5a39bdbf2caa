"""Fitting a simulated curve to a measured one."""

from .optimizer import Calibration
