"""The choice of a fidelity by its cost."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import differences
from hypothesis import given, settings
from hypothesis import strategies as st
from optimizers import SQUARE, bowl, make, points_of

from sklearn_surrogates import optimize, plot
from sklearn_surrogates.optimize import EGO, Categorical, Integer, JournalError, KrigingGradient
from sklearn_surrogates.optimize._surrogates.corrected import corrected

COSTS, SHIFT = [1, 10], np.array([0.12, -0.06])


def simulate(x, fidelity):
    return bowl(x) if fidelity else 0.7 * bowl(x + SHIFT) + 5


@pytest.fixture(scope="module")
def solved():
    optimizer = make(KrigingGradient, costs=COSTS)
    return optimizer, optimizer.run(simulate, max_cost=100)


def test_a_good_cheap_model_gains_digits_at_equal_cost(solved):
    result = solved[1]
    alone = make(KrigingGradient).run(bowl, 10)
    assert result.fun - 1 < (alone.fun - 1) / 10 and result.fun == bowl(result.x)
    assert result.cost == result.history["cost"].sum() and 90 < result.cost <= 100
    assert np.array_equal(result.history["cost"], np.take(COSTS, result.history["fidelity"]))


def test_the_correction_finds_the_factor_and_the_shift(solved):
    optimizer = solved[0]
    step = optimizer._new_step(optimizer._models(optimizer._ledger.table()))
    cheap, true = step.at_level(0), step.at_level(1)
    predictor = corrected(true.models, cheap.models, cheap.domain.pending).predictor(0)
    assert predictor.shift.mean * [4, 3] == pytest.approx(-SHIFT, abs=0.02)
    U = np.array([[0.55, 0.4], [0.7, 0.3]])
    assert predictor.mean(U) == pytest.approx([bowl(x) for x in step.space.from_unit(U)], abs=0.01)
    assert predictor.mean_and_gradient(U)[1] == pytest.approx(
        differences(predictor.mean, U), abs=0.02
    )
    assert predictor.covariance(U).diagonal() == pytest.approx(
        predictor.moments(U)[1] ** 2, abs=1e-9
    )


@pytest.mark.parametrize("noisy", [False, True])
def test_the_gradient_of_the_corrections_likelihood_matches_differences(solved, noisy):
    optimizer = solved[0]
    step = optimizer._new_step(optimizer._models(optimizer._ledger.table()))
    cheap, true = step.at_level(0), step.at_level(1)
    predictor = corrected(true.models, cheap.models, cheap.domain.pending).predictor(0)
    # The runs cluster, so without a nugget the differences would be round-off.
    predictor.sites = predictor.sites._replace(variances=predictor.sites.variances + 1e-4)
    logs = np.log([0.2, 0.3, 0.05, 0.1, 0.1][: 4 + noisy])
    moves = 1e-4 * np.eye(len(logs))
    slopes = [(predictor._loss(logs + h)[0] - predictor._loss(logs - h)[0]) / 2e-4 for h in moves]
    assert predictor._loss(logs)[1] == pytest.approx(slopes, rel=1e-3, abs=1e-5)


def test_a_misleading_model_is_no_longer_paid_for():
    def misleading(x, fidelity):
        return bowl(x) if fidelity else np.sin(9 * x[0] + 5 * x[1]) - bowl(x)

    result = make(KrigingGradient, costs=COSTS).run(misleading, max_cost=200)
    assert (result.history["fidelity"] == 0).sum() == 7 and result.fun < 1.001


def test_constraints_have_fidelities_too():
    def constrained(x, fidelity):
        return {"y": simulate(x, fidelity), "constraints": [(0.9 if fidelity else 0.6) - x[0]]}

    result = make(KrigingGradient, costs=COSTS, n_constraints=1).run(constrained, max_cost=120)
    assert result.success and result.x == pytest.approx([0.9, 0.94], abs=0.03)


def test_a_cheap_failure_does_not_rule_out_the_truth():
    def fragile(x, fidelity):
        return None if not fidelity and np.abs(x - [0.5, 1]).max() < 0.4 else simulate(x, fidelity)

    result = make(KrigingGradient, costs=COSTS).run(fragile, max_cost=130)
    assert result.history["failed"].any() and result.fun < 1.005


def test_ego_with_three_levels_mixed_variables_and_batches():
    def mixed(x, fidelity):
        y = (x["a"] - 0.4) ** 2 + 0.05 * (x["n"] - 3) ** 2 + 0.3 * (x["alloy"] == "al")
        return y + 0.05 * (2 - fidelity) * np.sin(3 * x["a"])

    bounds = {"a": (0, 1), "n": Integer(1, 6), "alloy": Categorical(["al", "ti"])}
    optimizer = make(EGO, bounds, costs=[1, 2, 5])
    for _ in range(14):
        X, levels = optimizer.ask(3, return_fidelity=True)
        assert optimizer.pending_fidelities == levels.tolist()
        optimizer.tell(X, list(map(mixed, X, levels)), fidelity=levels)
    result = optimizer.result()
    assert set(result.history["fidelity"]) == {0, 1, 2} and not optimizer.pending
    assert result.x == {"a": pytest.approx(0.4, abs=0.1), "n": 3, "alloy": "ti"}


@settings(max_examples=8)
@given(st.floats(10, 45), st.one_of(st.none(), st.integers(1, 12)), st.integers(1, 3))
def test_no_budget_is_passed_and_a_true_run_is_always_left(max_cost, max_evals, n_jobs):
    with ThreadPoolExecutor(n_jobs) as pool:
        optimizer = make(KrigingGradient, costs=COSTS)
        result = optimizer.run(simulate, max_evals, max_cost=max_cost, executor=pool)
    assert result.cost <= max_cost and result.nfev <= (max_evals or np.inf)
    assert result.success and result.fun == bowl(result.x) and not optimizer.pending


def test_a_resumed_study_is_the_unbroken_one(tmp_path, solved):
    calls = []

    def interrupted(x, fidelity):
        calls.append(fidelity)
        if len(calls) % 9 == 0:
            raise KeyboardInterrupt
        return simulate(x, fidelity)

    while True:
        optimizer = make(KrigingGradient, costs=COSTS, journal=tmp_path / "j")
        assert optimizer.pending_fidelities == calls[-1:]
        try:
            result = optimizer.run(interrupted, max_cost=100)
            break
        except KeyboardInterrupt:
            pass
    assert np.array_equal(points_of(result), points_of(solved[1]))
    assert np.array_equal(result.history["fidelity"], solved[1].history["fidelity"])
    with pytest.raises(JournalError, match="2 fidelities"):
        make(EGO, costs=[1, 2, 3], journal=tmp_path / "j")


def test_a_plain_ask_is_for_the_highest_and_a_tell_answers_its_own_level():
    optimizer = make(EGO, costs=COSTS)
    x, _ = optimizer.ask(return_fidelity=True)
    optimizer.ask()
    optimizer.tell(x, 1.0, fidelity=1)
    assert optimizer.pending_fidelities[0] == 0 and set(optimizer.pending_fidelities[1:]) <= {1}
    optimizer.tell(x, -9.0)
    assert optimizer.result().history["fidelity"].tolist() == [1, 0] and optimizer.result().fun == 1


def test_the_plot_and_the_bar_count_cost(solved, capsys):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    ax = plot.convergence(solved[1])
    assert ax.get_xlabel() == "cost" and ax.lines[-1].get_xdata()[-1] == solved[1].cost
    pyplot.close("all")
    make(EGO, costs=COSTS).run(simulate, max_cost=13, progress=True)
    assert "13.0/13" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: EGO(SQUARE, costs=[0, 1]), "positive numbers that rise"),
        (lambda: EGO(SQUARE, costs=[2, 2]), "positive numbers that rise"),
        (lambda: optimize.TrustRegion(SQUARE, costs=COSTS), "cannot choose a fidelity"),
        (lambda: EGO(SQUARE, costs=COSTS).tell([0, 0], 1, fidelity=2), "from 0 to 1"),
        (lambda: EGO(SQUARE).ask(return_fidelity=True), "pass costs"),
        (lambda: EGO(SQUARE).run(bowl, max_cost=5), "needs the costs"),
        (lambda: EGO(SQUARE, costs=COSTS).run(bowl, 5), "called as fun"),
        (lambda: EGO(SQUARE).run(bowl), "Give a budget"),
        (lambda: EGO(SQUARE, costs=COSTS).run(simulate, max_cost=9), "cannot pay for one"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_finite_space_is_used_up_at_the_highest_fidelity():
    options = {"costs": COSTS, "known_constraints": lambda x: x["n"] - 9}
    optimizer = make(KrigingGradient, {"n": Integer(1, 30)}, **options)
    result = optimizer.run(lambda x, fidelity: (x["n"] - 4) ** 2 + fidelity, max_cost=500)
    assert sorted(result.history["n"][result.history["fidelity"] == 1]) == list(range(1, 10))


def test_earlier_true_runs_are_repeated_to_test_the_cheap_model(rng):
    optimizer, X = make(KrigingGradient, costs=COSTS), rng.random((5, 2)) * [4, 3] - [2, 0]
    optimizer.tell(X, [bowl(x) for x in X])
    asked, levels = optimizer.ask(5, return_fidelity=True)
    assert not levels.any() and np.sort(asked, axis=0) == pytest.approx(np.sort(X, axis=0))


def test_the_surrogate_keeps_the_design_beside_the_cluster_at_the_optimum():
    def nearly_exact(x, fidelity):
        return bowl(x) + 0.01 * (1 - fidelity) * x[0]

    result = make(KrigingGradient, costs=COSTS).run(nearly_exact, max_cost=160)
    X = points_of(result)[result.history["fidelity"] == 1]
    assert result.surrogate.predict(X) == pytest.approx([bowl(x) for x in X], abs=0.02)


def test_a_small_budget_searches_the_cheap_model_and_confirms_it():
    result = make(KrigingGradient, costs=COSTS).run(simulate, max_cost=28)
    assert result.fun < 1.02 and result.cost > 20


def test_a_level_that_always_raises_is_not_passed_over():
    with pytest.raises(ZeroDivisionError):
        make(EGO, costs=COSTS).run(lambda x, k: bowl(x) / (1 - k), max_cost=70)
    result = make(EGO, costs=COSTS).run(lambda x, k: bowl(x) / k, max_cost=70)
    assert "6 were cheap, of which 6 failed" in result.message
