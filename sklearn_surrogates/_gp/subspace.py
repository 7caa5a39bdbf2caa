"""The active subspace: the directions along which a function changes most on average."""

import numpy as np

from sklearn_surrogates._utils.typing import Array


def active_directions(gradients: Array) -> tuple[Array, Array]:
    """Eigenvalues, summing to one, and eigenvectors (rows) of the mean of g g', largest first."""
    size = np.abs(gradients).max()
    d = gradients.shape[1]
    if size == 0:
        return np.full(d, 1 / d), np.eye(d)
    values, vectors = np.linalg.eigh((gradients / size).T @ (gradients / size))
    values, vectors = np.maximum(values[::-1], 0), vectors.T[::-1]
    signs = np.sign(vectors[np.arange(d), np.abs(vectors).argmax(axis=1)])
    return values / values.sum(), vectors * signs[:, None]


def n_active(eigenvalues: Array, threshold: float) -> int:
    return max(int(np.count_nonzero(eigenvalues > threshold)), 1)
