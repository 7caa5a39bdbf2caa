"""One loop drives every optimizer."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from optimizers import (
    EVERY,
    SQUARE,
    below,
    best,
    bowl,
    first_objective,
    first_x,
    make,
    objectives,
    points_of,
)
from scipy.optimize import Bounds, LinearConstraint, OptimizeResult
from scipy.spatial.distance import pdist
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_surrogates.optimize import Integer, Real

pytestmark = pytest.mark.parametrize("cls", EVERY)
LOW, HIGH = np.transpose(SQUARE)


def run(cls, max_evals, fun=bowl, until=None, **options):
    return make(cls, **options).run(lambda x: objectives(cls, fun(x)), max_evals, callback=until)


def test_the_plain_loop(cls, capsys):
    optimizer = make(cls)
    assert not optimizer.result().success and not optimizer.converged
    for _ in range(22):
        x = optimizer.ask()
        assert x.shape == (2,) and np.array_equal(optimizer.pending, [x])
        optimizer.tell(x, objectives(cls, bowl(x)))
    result = optimizer.result()
    assert isinstance(result, OptimizeResult) and result.success and result.nfev == 22
    assert best(result) == bowl(first_x(result)) == first_objective(result).min() < 1.01
    assert pd.DataFrame(result.history).shape[0] == 22
    assert 0 < result.n_refits <= result.n_likelihood_evals
    assert np.ravel(result.surrogate.predict([[0.5, 1.0]]))[0] == pytest.approx(1, abs=0.02)
    assert np.array_equal(points_of(run(cls, 12)), points_of(result)[:12])
    assert capsys.readouterr() == ("", "")


def test_batches_told_out_of_order(cls, rng):
    optimizer = make(cls, bounds=Bounds(LOW, HIGH))
    waiting = list(optimizer.ask(11))
    for _ in range(7):
        rng.shuffle(waiting)
        done, waiting = waiting[:-2], waiting[-2:]
        optimizer.tell(done, [objectives(cls, bowl(x)) for x in done])
        assert len(optimizer.pending) == 2
        waiting += list(optimizer.ask(3))
    points = np.vstack([points_of(optimizer.result()), waiting])
    assert pdist(points).min() > 1e-7 and (points >= LOW).all() and (points <= HIGH).all()
    assert best(optimizer.result()) < 1.05


def test_points_never_asked_count_towards_the_design(cls, rng):
    optimizer, earlier = make(cls, n_initial=8), rng.uniform(LOW, HIGH, (8, 2))
    optimizer.tell(earlier, [objectives(cls, bowl(x)) for x in earlier])
    result = optimizer.run(lambda x: objectives(cls, bowl(x)), 12)
    assert result.nfev == 12 and "initial" not in result.history["step"]


def test_failed_runs(cls):
    calls = []

    def fragile(x):
        calls.append(x)
        if len(calls) == 9:
            raise RuntimeError("mesh tangled")
        failures = {2: None, 4: np.nan, 11: -np.inf}
        return failures.get(len(calls), objectives(cls, bowl(x)))

    result = make(cls).run(fragile, 30, callback=below(1.05, least=14))
    assert np.flatnonzero(result.history["failed"]).tolist() == [1, 3, 8, 10]
    assert result.history["cause"][8] == "RuntimeError: mesh tangled"
    assert 1 <= best(result) < 1.05


def test_a_bug_in_the_function_is_raised(cls):
    with pytest.raises(ZeroDivisionError):
        make(cls).run(lambda x: 1 / 0, 50)


def test_outliers_do_not_wreck_the_model(cls):
    result = run(
        cls, 28, lambda x: 1e46 if x[0] < -1 or x[1] > 2.5 else 1e5 * bowl(x), below(1.05e5)
    )
    assert best(result) < 1.05e5


def test_constraints(cls):
    def constrained(x):
        return {"y": objectives(cls, bowl(x)), "constraints": [1 - x[0], x[1] - 5]}

    result = make(cls, n_constraints=2).run(
        constrained, 25, callback=below(bowl([1, 0.925]) + 0.02)
    )
    assert first_x(result)[0] >= 1 - 1e-6
    assert best(result) == pytest.approx(bowl([1, 0.925]), abs=0.02)


def test_an_equality(cls):
    def constrained(x):
        return {"y": objectives(cls, bowl(x)), "equalities": [x[0] ** 2 + x[1] - 2.5]}

    optimizer = make(cls, n_equalities=1, equality_tol=1e-3)
    result = optimizer.run(constrained, 30, callback=below(1.5))
    x = first_x(result)
    assert result.success and abs(x[0] ** 2 + x[1] - 2.5) <= 1e-3
    assert best(result) < 1.5


def test_maximize_mirrors_minimize(cls):
    options = {"low_fidelity": None} if cls.__name__ == "TRMUMS" else {}
    result = run(
        cls,
        22,
        lambda x: -bowl(x),
        lambda r: r.nfev > 9 and best(r) > -1.02,
        maximize=True,
        **options,
    )
    assert best(result) == first_objective(result).max() > -1.02


def test_a_foreign_surrogate(cls):
    process = GaussianProcessRegressor(
        kernels.RBF(1.5), alpha=1e-8, normalize_y=True, optimizer=None
    )
    pipeline = make_pipeline(StandardScaler(), process)
    assert best(run(cls, 22, until=below(1.05), surrogate=pipeline)) < 1.05
    assert not hasattr(process, "X_train_")
    with pytest.raises(ValueError, match="return_std"):
        make(cls, surrogate=make_pipeline(StandardScaler(), LinearRegression()))


def test_an_optimum_on_a_bound_is_met_exactly_and_once(cls):
    bounds = [(0.1, 0.7), (-0.3, 1e-3)]
    result = make(cls, bounds).run(lambda x: objectives(cls, x[0] - x[1]), 13)
    assert first_x(result).tolist() == [0.1, 1e-3]
    assert pdist(points_of(result)).min() > 0


def test_a_flat_function(cls):
    assert pdist(points_of(run(cls, 14, lambda x: 3.0))).min() > 0


def test_noise_is_judged_by_the_model(cls, rng):
    result = run(cls, 20, lambda x: bowl(x) + rng.normal(0, 0.1), noisy=True)
    assert best(result) not in first_objective(result)
    assert best(result) == pytest.approx(bowl(first_x(result)), abs=0.2)
    assert bowl(first_x(result)) < 1.3


def test_known_constraints_hold_for_every_point(cls):
    known = [lambda x: 1.5 - np.hypot(*x), LinearConstraint([[1, 1]], ub=3)]
    result = run(cls, 22, until=below(1.2, least=14), known_constraints=known)
    points = points_of(result)
    assert (np.hypot(*points.T) >= 1.5).all() and (points.sum(axis=1) <= 3).all()
    assert best(result) < 1.2


def test_named_logarithmic_integer_and_fixed_variables(cls):
    bounds = {"rate": Real(1e-6, 1, log=True), "n": Integer(1, 9), "fixed": (2, 2)}

    def cost(x):
        assert type(x["n"]) is int and type(x["rate"]) is float and x["fixed"] == 2
        return objectives(cls, (np.log10(x["rate"]) + 4) ** 2 + (x["n"] - 6.8) ** 2)

    result = make(cls, bounds).run(cost, 25, callback=below(0.15, least=14))
    assert not result.history["failed"].any()
    assert first_x(result)["n"] == 7 and best(result) < 0.15
    assert np.ravel(result.surrogate.predict([first_x(result)]))[0] == pytest.approx(
        best(result), abs=0.1
    )


def test_a_pickle_goes_on_as_the_original(cls):
    optimizer = make(cls)
    optimizer.run(lambda x: objectives(cls, bowl(x)), 10)
    optimizer.ask()
    copy = pickle.loads(pickle.dumps(optimizer))
    assert copy.ask(2) == pytest.approx(optimizer.ask(2), abs=0.01)
    assert pickle.loads(pickle.dumps(copy.result())).surrogate is not None


def test_threads_share_an_optimizer(cls):
    optimizer = make(cls)

    def work(_):
        x = optimizer.ask()
        optimizer.tell(x, objectives(cls, bowl(x)))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(16)))
    assert optimizer.result().nfev == 16 and not optimizer.pending
    assert pdist(points_of(optimizer.result())).min() > 0


@pytest.mark.parametrize("refit", ["tr-mums", "l-mums"])
def test_refit_policies_apply(cls, refit):
    assert best(run(cls, 18, until=below(1.1), refit=refit)) < 1.1
