"""Shapes that a plain fit misses. Each module finds the signs of one in the residuals, cheaply."""
