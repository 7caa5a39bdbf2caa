"""Approximations of the outputs for a trust region's subproblem."""

import numpy as np

from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.optimize._acquisition import Approximation
from sklearn_surrogates.optimize._study import Table
from sklearn_surrogates.optimize._surrogates import Predictor


def output_and_gradient(predictors: list[Predictor], u: Array) -> tuple[Array, Array]:
    """The predictors' predictions at one point in the units of their outputs, and the gradients."""
    values, gradients = [], []
    for predictor in predictors:
        t, gradient = predictor.mean_and_gradient(u[None])
        values.append(predictor.output(t)[0])
        gradients.append(gradient[0] * predictor.output_slope(t)[0])
    return np.array(values), np.array(gradients)


def matched(approximation: Approximation, table: Table, centre: int) -> Approximation:
    """`approximation` plus the linear term that matches the gradients told at `centre`."""
    told, u0 = table.unit_gradients(), table.U[centre]
    if told is None:
        return approximation
    tilt = np.nan_to_num(told[centre] - approximation(u0)[1])

    def tilted(u: Array) -> tuple[Array, Array]:
        values, gradients = approximation(u)
        return values + tilt @ (u - u0), gradients + tilt

    return tilted
