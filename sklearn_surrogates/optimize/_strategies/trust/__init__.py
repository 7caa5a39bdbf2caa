"""The trust-region methods."""
