"""The axes of the local model."""

import numpy as np
import pytest
from optimizers import make

from sklearn_surrogates._gp import FitOptions, ModelSpec, Observations, fit_values
from sklearn_surrogates._gp.structure.axes import _misfit, likelier_axes
from sklearn_surrogates.optimize import KrigingGradient
from sklearn_surrogates.optimize._optimizer import table_of
from sklearn_surrogates.optimize._surrogates import Neighbourhood

PLAIN = ModelSpec(effects=False).without_warps(), FitOptions(calibrate=False)
ACROSS = np.array([2, -1, 2]) / 3


def waves(U):
    """They run askew to the inputs, and no quadratic shows which way."""
    return np.sin(9 * U @ ACROSS) + 0.3 * U.sum(axis=1)


def test_the_gradient_of_the_likelihood_matches_differences(rng):
    U, move = rng.random((20, 3)), 1e-6 * rng.normal(size=(20, 3))
    process = fit_values(Observations(U, waves(U)), *PLAIN, rng)
    change = (_misfit(process, 3 * U + move)[0] - _misfit(process, 3 * U - move)[0]) / 2
    assert np.vdot(_misfit(process, 3 * U)[1], move) == pytest.approx(change, rel=1e-4)


def test_the_local_model_rotates_to_waves_that_run_askew(rng):
    U, optimizer = rng.random((20, 3)), make(KrigingGradient, [(0, 1)] * 3)
    optimizer.tell(U, waves(U))
    near = Neighbourhood(optimizer._models(table_of(optimizer)), U[0], 0.3)
    predictor, V = near.predictor(0, rng), rng.uniform(0.2, 0.8, (100, 3))
    assert np.abs(predictor.output(predictor.mean(V)) - waves(V)).mean() < 0.1
    assert near.predictor(0, rng, hold=True).mean(V) == pytest.approx(predictor.mean(V))


def test_axes_stay_where_no_rotation_is_clearly_likelier(rng):
    U = rng.random((60, 4))
    y = np.exp(-((U - 0.5) ** 2) @ [9, 5, 2, 1]) + rng.normal(0, 0.02, 60)
    assert likelier_axes(fit_values(Observations(U, y), *PLAIN, rng), np.ones(4)) is None
