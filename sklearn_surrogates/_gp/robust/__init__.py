"""Rows that are not what they seem: ties on a bound, censored values and outliers."""
