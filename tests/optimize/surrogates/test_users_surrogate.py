"""A user's surrogate serves every step of a search."""

import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF

from sklearn_surrogates import Kriging
from sklearn_surrogates.optimize import Categorical, KrigingGradient
from sklearn_surrogates.optimize._surrogates import local_model

BOUNDS = [(10, 12), (-1, 1)]


class Recorded(GaussianProcessRegressor):
    """Notes the output that each prediction is of. Only the objective exceeds 50."""

    used = []

    def fit(self, X, y):
        assert ((X >= [10, -1]) & (X <= [12, 1])).all()
        self.output_ = "objective" if y.min() > 50 else "constraint"
        return super().fit(X, y)

    def predict(self, X, return_std=False, return_cov=False):
        self.used.append(self.output_)
        return super().predict(X, return_std, return_cov)


def bowl(x):
    return 100 + (x[0] - 11.5) ** 2 + (x[1] - 0.5) ** 2


@pytest.fixture(autouse=True)
def no_default_local_model(monkeypatch):
    monkeypatch.setattr(local_model, "fit_values", lambda *_: pytest.fail("not the user's model"))


@pytest.mark.parametrize("batch", [1, 3])
def test_each_step_uses_it_for_the_objective_and_the_constraint(batch):
    surrogate = Recorded(RBF(2.0), optimizer=None, normalize_y=True)
    optimizer = KrigingGradient(BOUNDS, surrogate=surrogate, n_constraints=1, random_state=0)
    used = []
    for _ in range(18 // batch):
        X = []
        for _ in range(batch):
            Recorded.used.clear()
            X.append(optimizer.ask())
            used.append(set(Recorded.used))
        optimizer.tell(X, list(map(bowl, X)), constraints=[x[0] + x[1] - 11.5 for x in X])
    result = optimizer.result()
    assert "local" in result.history["step"]
    for step, outputs in zip(result.history["step"], used):
        assert step == "initial" or outputs == {"objective", "constraint"}, step
    assert result.fun == pytest.approx(100.125, abs=0.01)


def test_a_local_model_keeps_the_sign_and_the_categories():
    bounds = {"a": (10, 12), "b": (-1, 1), "kind": Categorical(["p", "q"])}
    optimizer = KrigingGradient(
        bounds, surrogate=Kriging(correlation="gaussian"), maximize=True, random_state=0
    )
    result = optimizer.run(lambda x: -bowl([x["a"], x["b"]]) - (x["kind"] == "p"), 22)
    assert result.fun == pytest.approx(-100, abs=1e-4)
