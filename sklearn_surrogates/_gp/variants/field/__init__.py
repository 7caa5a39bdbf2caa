"""A curve or a field, as a basis and the Kriging of its components."""
