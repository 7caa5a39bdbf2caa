"""Values that are no measurements: penalties, and runs that blew up."""

import numpy as np
import pytest
from optimizers import SQUARE, bowl, make, objectives, points_of

from sklearn_surrogates import optimize
from sklearn_surrogates.sampling import latin_hypercube


@pytest.mark.parametrize("cls", [optimize.KrigingGradient, optimize.MultiObjectiveEGO])
def test_a_penalty_over_most_of_the_box_steers_as_a_failure_does(cls):
    def asked(bad):
        optimizer, X = make(cls), latin_hypercube(14, SQUARE, 0)
        optimizer.tell(X, [objectives(cls, bowl(x) if x[0] > 0.7 else bad) for x in X])
        return optimizer.ask(2), optimizer.result()

    (penalized, result), (failed, _) = asked(1e12), asked(np.nan)
    assert penalized == pytest.approx(failed)
    assert not result.history["failed"].any() and "taken for failures" in result.message


def test_a_search_that_nears_zero_is_no_penalty():
    result = make(optimize.KrigingGradient).run(lambda x: (bowl(x) - 1) ** 2, 25)
    assert result.fun < 1e-6 and "taken for failures" not in result.message


def test_blown_up_runs_do_not_move_the_best_of_a_noisy_study(rng):
    X = np.vstack([latin_hypercube(25, SQUARE, 0), [0.5, 1] + rng.normal(0, 0.05, (8, 2))])
    y = np.array([bowl(x) for x in X]) + rng.normal(0, 0.01, 33)
    y[[3, 26, 28, 31]] += 20
    optimizer = make(optimize.EGO, noisy=True)
    optimizer.tell(X, y)
    result = optimizer.result()
    assert bowl(result.x) < 1.01 and result.fun == pytest.approx(1, abs=0.02)
    assert np.array_equal(points_of(result), X)


def test_zeros_with_round_off_do_not_make_penalties_of_all_other_values():
    angles = np.pi / 2 * np.array([0.1, 1, 0.35, 3, 0.6, 0.8])
    optimizer = make(optimize.MultiObjectiveEGO, [(0, 5)])
    optimizer.tell(angles[:, None], np.c_[np.abs(np.cos(angles)), angles])
    assert len(optimizer.result().x) == 5
