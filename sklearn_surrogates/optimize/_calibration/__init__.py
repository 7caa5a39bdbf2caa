"""Fitting a simulated curve to a measured one."""

from .one_call import calibrate
from .optimizer import Calibration
