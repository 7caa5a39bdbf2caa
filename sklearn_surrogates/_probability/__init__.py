"""Distributions of the inputs, and sampling from them."""
