"""Kriging beyond one set of values: derivatives, fidelities, many rows and many outputs."""
