"""Many points moved at once on the models' means: onto the constraints, and down to the front."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._surrogates import Limit, Predictor

# Points aim this far inside an inequality, on the unit cube, since it curves away from its plane.
_INSET = 1e-5
# Newton steps onto the constraints. Each doubles the digits.
_CORRECTIONS = 2
# The linearized constraints count as infeasible if the dual's last residual is within this of zero.
_INFEASIBLE = 1e-3


def nearest_within(wanted: Array, normals: Array, distances: Array) -> Array | None:
    """The point nearest `wanted` with normals @ point <= distances (Lawson and Hanson's LDP)."""
    excess = normals @ wanted - distances
    if excess.max() <= 0:
        return wanted
    matrix, target = np.vstack([-normals.T, excess]), np.append(0 * wanted, 1)
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return wanted - residual[:-1] / residual[-1] if residual[-1] < -_INFEASIBLE else None


def _planes(limits: Sequence[Limit], U: Array, free: Array) -> tuple[Array, Array]:
    """Unit normals (n, k, free) and distances (n, k) of the cube's faces and of the limits."""
    walls = np.tile(np.eye(len(free)), (len(U), 1, 1))
    normals, distances = [walls, -walls], [1 - U[:, free], U[:, free]]
    for limit in limits:
        mean, slope = limit.predictor.mean_and_gradient(U)
        length = np.linalg.norm(slope[:, free], axis=1, keepdims=True) + 1e-12
        normal = (slope[:, free] / length)[:, None]
        if limit.is_equality:
            inset = (limit.high - limit.low) / 4
            normals += [normal, -normal]
            distances += [np.c_[limit.high - inset - mean, mean - limit.low - inset] / length]
        else:
            normals.append(normal)
            distances.append((limit.high - mean[:, None]) / length - _INSET)
    return np.hstack(normals), np.clip(np.hstack(distances), -1e3, 1e3)


def _moved(U: Array, free: Array, wanted: Array, normals: Array, distances: Array) -> Array:
    U = U.copy()
    for u, *problem in zip(U, wanted, normals, distances):
        if (move := nearest_within(*problem)) is not None:
            u[free] += move[: len(free)]
    return np.clip(U, 0, 1)


def projected(U: Array, limits: Sequence[Limit], free: Array) -> Array:
    """Each row, moved in the columns `free` towards the nearest point that meets the limits."""
    for _ in range(_CORRECTIONS if limits and len(free) and len(U) else 0):
        U = _moved(U, free, 0 * U[:, free], *_planes(limits, U, free))
    return U


def descended(
    U: Array, lengths: Array, predictors: Sequence[Predictor], limits: Sequence[Limit], free: Array
) -> Array:
    """Each row after a step, of at most its length, that lowers every predictor within the limits.

    This is Fliege and Svaiter's steepest descent: the move and one more unknown, the worst change
    of an objective, are the nearest that the planes allow to no move and a change of -length.
    """
    slopes = np.stack(
        [predictor.mean_and_gradient(U)[1][:, free] for predictor in predictors], axis=1
    )
    slopes /= np.linalg.norm(slopes, axis=2, keepdims=True) + 1e-300
    normals, distances = _planes(limits, U, free)
    last = ((0, 0), (0, 0), (0, 1))
    normals = np.hstack([np.pad(normals, last), np.pad(slopes, last, constant_values=-1)])
    distances = np.pad(distances, ((0, 0), (0, len(predictors))))
    wanted = np.c_[0 * U[:, free], -lengths]
    return projected(_moved(U, free, wanted, normals, distances), limits, free)
