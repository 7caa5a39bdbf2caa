"""Fitting a simulated curve to a measured one."""
