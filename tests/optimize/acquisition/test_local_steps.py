"""The step of a trust region among constraints, on models that are written out."""

import numpy as np
import pytest
from optimizers import make

from sklearn_surrogates.optimize import KrigingGradient
from sklearn_surrogates.optimize._acquisition import constrained_minimum
from sklearn_surrogates.optimize._optimizer import table_of
from sklearn_surrogates.optimize._surrogates import Limit

CENTRE = np.array([0.5, 0.5])


class Plane:
    """Its std grows with the square of the distance from the centre."""

    def __init__(self, value, slopes, std_growth=0.0):
        self.value, self.slopes, self.std_growth = value, np.array(slopes, dtype=float), std_growth

    def mean(self, U):
        return self.value + (U - CENTRE) @ self.slopes

    def mean_and_gradient(self, U):
        return self.mean(U), np.tile(self.slopes, (len(U), 1))

    def moments(self, U):
        return self.mean(U), self.std_growth * ((U - CENTRE) ** 2).sum(axis=1) + 1e-12

    output = staticmethod(np.asarray)
    output_slope = staticmethod(np.ones_like)


def stepped(objective, constraints, radius, rng):
    optimizer = make(KrigingGradient, [(0, 1)] * 2, n_constraints=len(constraints))
    U = np.vstack([CENTRE, rng.random((20, 2))])
    optimizer.tell(U, objective.mean(U), constraints=np.transpose([g.mean(U) for g in constraints]))
    step = optimizer._new_step(optimizer._models(table_of(optimizer)))
    limits = [Limit(g, -np.inf, 0.0) for g in constraints]
    return constrained_minimum(objective, limits, step, CENTRE, radius)


def test_a_step_is_halved_when_its_margin_would_cost_most_of_its_gain(rng):
    objective = Plane(0, [-0.1, -1])
    u = stepped(objective, [Plane(0, [0, 1], std_growth=0.15)], 0.4, rng)
    assert u - CENTRE == pytest.approx([0.2, -2 * 0.15 * 0.2**2], abs=1e-4)


def test_far_from_feasible_a_step_lessens_the_sum_that_ranks_the_runs(rng):
    # Least squares would serve the one that is further off, at the cost of the two others.
    constraints = [Plane(9, [1, 0]), Plane(1, [-1, 0]), Plane(1, [-1, 0])]
    assert stepped(Plane(0, [1, 0]), constraints, 0.1, rng)[0] == pytest.approx(0.6)
