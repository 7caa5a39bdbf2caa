"""The parts of a model: correlations and their matrices, trends, noise and warps."""
