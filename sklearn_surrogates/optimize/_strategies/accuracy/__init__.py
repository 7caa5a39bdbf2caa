"""Runs for an accurate model."""
