"""Sekishiro's method, and the local search of the default."""
