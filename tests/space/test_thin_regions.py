"""Designs in regions that a draw from the box does not hit."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import cdist

from sklearn_surrogates.optimize import KrigingGradient


def design(d, n, known, seed=0):
    study = KrigingGradient([(0, 1)] * d, known_constraints=known, n_initial=n, random_state=seed)
    return np.array(study.ask(n))


def test_a_mixture_favours_no_ingredient_and_leaves_no_corner_out(rng):
    X = design(4, 60, LinearConstraint(np.ones(4), 1, 1))
    assert X.sum(axis=1) == pytest.approx(1) and X.mean(axis=0) == pytest.approx(0.25, abs=0.035)
    assert cdist(rng.dirichlet(np.ones(4), 2000), X).min(axis=1).max() < 0.25


def test_a_curved_equality_does_not_run_out_of_points():
    X = design(2, 40, NonlinearConstraint(lambda x: x @ x, 1, 1))
    assert len(np.unique(X, axis=0)) == 40 and np.hypot(*X.T) == pytest.approx(1)
