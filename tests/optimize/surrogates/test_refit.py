"""The evidence that a refit policy is given, and the searches that follow from it."""

import numpy as np
import pytest
from helpers import PAPER
from optimizers import fixed, make

from sklearn_surrogates import Kriging, optimize
from sklearn_surrogates.optimize import EGO

X = np.linspace(0, 1, 9)[:, None]
MORE = X[:-1] + 0.04


def smooth(points):
    return np.sin(9 * points[:, 0]) + np.abs(points[:, 0] - 0.4)


Y, ROUGH = smooth(X), smooth(MORE) + 0.3 * (-1) ** np.arange(8)


class Recording(optimize.RefitPolicy):
    def decide(self, evidence):
        self.evidence = evidence
        self.change, self.gain = evidence.log_likelihood_change(), evidence.log_likelihood_gain()
        return "none"


def searched_once(refit, cls=EGO, surrogate=None):
    optimizer = make(cls, [(0, 1)], surrogate=surrogate or Kriging(**PAPER), refit=refit)
    optimizer.tell(X, Y)
    return optimizer, optimizer.ask()


def test_the_change_and_the_gain_of_the_likelihood():
    optimizer, _ = searched_once(policy := Recording())
    points, y = np.r_[X, MORE[::3]], np.r_[Y, smooth(MORE[::3]) + 0.1]
    optimizer.tell(points[9:], y[9:])
    optimizer.ask()
    before = Kriging(**PAPER, random_state=0).fit(X, Y / Y.std())
    kept = fixed(before.length_scale_).fit(points, y / y.std()).log_likelihood_
    searched = Kriging(**PAPER, random_state=0).fit(points, y / y.std()).log_likelihood_
    assert policy.change == pytest.approx(kept - before.log_likelihood_, abs=0.1)
    assert 0.1 < (searched - kept) / 2 < policy.gain < searched - kept + 0.1
    evidence = policy.evidence
    assert (evidence.n_runs, evidence.n_runs_at_search, evidence.trust_ratio) == (12, 9, None)


@pytest.mark.parametrize("cls", [EGO, optimize.KnowledgeGradient])
@pytest.mark.parametrize(("ratio", "n_refits"), [(-1, 2), (0.1, 2), (0.6, 1), (1.5, 1), (3, 2)])
def test_the_trust_ratio_is_the_actual_over_the_predicted_change(cls, ratio, n_refits):
    def after_a_step(refit):
        optimizer, x = searched_once(refit, cls)
        promised = Y.min() - Kriging(**PAPER, random_state=0).fit(X, Y).predict([x])[0]
        optimizer.tell(x, Y.min() - ratio * promised)
        optimizer.ask()
        return optimizer.result()

    after_a_step(policy := Recording())
    assert policy.evidence.trust_ratio == pytest.approx(ratio, rel=0.02)
    assert after_a_step("tr-mums").n_refits == n_refits


@pytest.mark.parametrize(
    "refit", ["l-mums", optimize.ChiSquareRefit()], ids=["l-mums", "chi-square"]
)
def test_only_runs_that_contradict_the_model_start_a_search(refit):
    def n_refits(points, y):
        optimizer, _ = searched_once(refit)
        optimizer.tell(points, y)
        optimizer.ask()
        return optimizer.result().n_refits

    assert n_refits(MORE, ROUGH) == 2
    assert n_refits(X[:1], Y[:1]) == 1
