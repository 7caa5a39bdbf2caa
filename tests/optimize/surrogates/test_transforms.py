"""The input warps that the outputs of a constrained problem share."""

import numpy as np
import pytest
from helpers import cube
from optimizers import make

from sklearn_surrogates import optimize
from sklearn_surrogates._gp import central_differences
from sklearn_surrogates._gp.structure.shared_warps import misfits, shared_warps
from sklearn_surrogates.optimize._optimizer import table_of
from sklearn_surrogates.optimize._surrogates import Neighbourhood

POWERS = np.array([[1, 1, 0.5], [-2, 1, -1], [1, -3, 0], [-1, 0.5, -2]])


def products(X):
    return np.exp(np.log(X) @ POWERS.T)


def test_the_shared_likelihood_has_the_gradient_of_its_values():
    rng = np.random.default_rng(0)
    U, V, theta = rng.random((12, 3)), rng.random((12, 2)), rng.normal(size=7)

    def total(rows):
        return np.array([misfits(row, U, V)[0].sum() for row in rows])

    expected = central_differences(total, theta[None], 1e-6)[0]
    assert misfits(theta, U, V)[1] == pytest.approx(expected, rel=1e-5, abs=1e-5)


def test_products_of_powers_warp_the_inputs_to_their_logarithms():
    U = cube(20, 3)
    bends, tails = shared_warps(U, np.c_[products(0.1 + 9.9 * U), U @ [1, 2, 3]])
    assert bends[:4] == pytest.approx(np.log(100), rel=0.2) and (tails[1:4] > 5).all()
    assert not bends[4].any() and tails[4] == 0


def test_outputs_that_are_simple_as_they_are_warp_nothing():
    U = cube(20, 3)
    assert not shared_warps(U, np.c_[((U - 0.4) ** 2).sum(axis=1), np.sin(3 * U)])[0].any()


@pytest.mark.parametrize("with_gradients", [False, True])
def test_a_local_model_follows_a_constraint_over_orders_of_magnitude(with_gradients):
    X, new = 0.1 + 9.9 * cube(20, 3), np.array([[0.05, 0.3, 0.1], [0.6, 0.04, 0.5]])
    Y, truth = products(X), products(0.1 + 9.9 * new)
    gradients = Y[:, :, None] * POWERS / X[:, None] if with_gradients else None
    optimizer = make(optimize.KrigingGradient, [(0.1, 10)] * 3, n_constraints=3)
    optimizer.tell(X, Y[:, 0], constraints=Y[:, 1:] - 1, gradients=gradients)
    near = Neighbourhood(optimizer._models(table_of(optimizer)), new[0], 0.3)
    for k in (1, 2, 3):
        predictor = near.predictor(k, np.random.default_rng(0))
        assert predictor.output(predictor.mean(new)) + 1 == pytest.approx(truth[:, k], rel=0.2)
        slopes = central_differences(predictor.mean, new, 1e-4)
        assert predictor.mean_and_gradient(new)[1] == pytest.approx(slopes, rel=1e-2, abs=1e-3)


def test_a_tiny_feasible_region_in_a_wide_box_is_found():
    optimum = np.array([0.03, 0.025, 0.05])

    def simulate(x):
        ratios = products(x / optimum)
        return {"y": ratios[0], "constraints": np.r_[ratios[1:] - 1, ratios[0] - 1.1]}

    def finds(seed):
        study = make(optimize.KrigingGradient, [(0.01, 10)] * 3, n_constraints=4, random_state=seed)
        return study.run(simulate, 28, callback=lambda result: result.success).success

    # About one search in ten takes longer, and round-off decides which.
    assert sum(map(finds, range(12))) >= 9


def test_ties_on_a_floor_earn_no_warp():
    U = cube(30, 3)
    assert shared_warps(U, np.maximum(U @ [[1], [2], [3]] - 3, 0))[1] == 0


def test_a_local_model_sees_through_the_floor_of_a_constraint():
    def constraint(U):
        return U[:, 0] + U[:, 1] ** 2 - 0.9

    optimizer, U = make(optimize.KrigingGradient, [(0, 1)] * 2, n_constraints=1), cube(16)
    optimizer.tell(U, U.sum(axis=1), constraints=np.maximum(constraint(U), -0.05)[:, None])
    centre = np.array([[0.6, 0.55]])
    near = Neighbourhood(optimizer._models(table_of(optimizer)), centre[0], 0.3)
    predictor = near.predictor(1, np.random.default_rng(0))
    assert predictor.output(predictor.mean(centre)) == pytest.approx(constraint(centre), abs=0.005)
