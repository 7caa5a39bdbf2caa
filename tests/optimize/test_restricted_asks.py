"""Asks with fixed variables, and among candidates."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from optimizers import SQUARE, WITH_CATEGORIES, bowl, make, objectives

from sklearn_surrogates import optimize
from sklearn_surrogates.optimize import Categorical, KrigingGradient, Real, SpaceExhausted
from sklearn_surrogates.sampling import latin_hypercube

TAKERS = [*WITH_CATEGORIES, optimize.ActiveSubspaceKG, optimize.AdaptiveSampling]
OVEN = {"time": (-1, 1), "flow": (-1, 1), "heat": (0, 1)}
NAMED = dict(zip("ab", SQUARE))


def oven(x):
    """The best time follows the heat, and a hot day is worse than any cool one."""
    return (x["time"] - x["heat"] + 0.3) ** 2 + (x["flow"] + x["heat"] / 2) ** 2 + 5 * x["heat"]


@pytest.mark.parametrize("cls", TAKERS[:-1])
@pytest.mark.parametrize("seed", [0, 3])
def test_the_rest_is_chosen_to_be_best_for_the_fixed_value(cls, seed):
    optimizer, X = make(cls, OVEN), latin_hypercube(30, OVEN, seed)
    optimizer.tell(X, [objectives(cls, oven(x)) for x in X])
    for heat in (0.9, 0.1):
        x = optimizer.ask(fixed={"heat": heat})
        assert x["heat"] == heat
        assert oven(x) - 5 * heat < 0.02


def test_a_fixed_ask_meets_a_simulated_constraint_at_its_own_value():
    optimizer, X = make(KrigingGradient, OVEN, n_constraints=1), latin_hypercube(30, OVEN, 0)
    optimizer.tell(X, list(map(oven, X)), constraints=[x["time"] - x["heat"] / 3 for x in X])
    assert optimizer.ask(fixed={"heat": 0.9})["time"] == pytest.approx(0.3, abs=0.03)


@pytest.mark.parametrize("cls", TAKERS)
def test_fixed_holds_in_batches_under_a_known_constraint(cls):
    optimizer = make(cls, OVEN, known_constraints=lambda x: x["heat"] - x["time"], n_initial=6)
    for heat in (0.1, 0.7, 1 / 3):
        batch = optimizer.ask(3, fixed={"heat": heat})
        assert all(x["time"] >= x["heat"] == heat for x in batch)
        assert len({x["time"] + 3 * x["flow"] for x in batch}) == 3
        optimizer.tell(batch, [objectives(cls, oven(x)) for x in batch])
    assert len({x["heat"] for x in optimizer.ask(3)} - {1 / 3}) > 0


def test_fixing_a_conditional_variable_fixes_its_parent():
    bounds = {"kind": Categorical(["a", "b", "c"]), "r": (0, 1)}
    bounds |= {"p": Real(0, 1, when={"kind": "b"}), "q": Real(0, 1, when={"kind": ["a", "b"]})}
    optimizer = make(KrigingGradient, bounds)
    assert {(x["kind"], x["p"]) for x in optimizer.ask(3, fixed={"p": 0.2})} == {("b", 0.2)}
    for fixed in ({"q": 0.2}, {"p": 0.2, "kind": "c"}):
        with pytest.raises(ValueError, match="Fix 'kind'"):
            optimizer.ask(fixed=fixed)


def test_what_fixed_leaves_can_be_used_up():
    optimizer = make(KrigingGradient, {"n": optimize.Integer(1, 3), "heat": (0, 1)})
    assert sorted(x["n"] for x in optimizer.ask(3, fixed={"heat": 0.5})) == [1, 2, 3]
    with pytest.raises(SpaceExhausted):
        optimizer.ask(fixed={"heat": 0.5})
    assert optimizer.ask(fixed={"heat": 0.6, "n": 2}) == {"n": 2, "heat": 0.6}


@pytest.mark.parametrize("cls", TAKERS)
@pytest.mark.parametrize("noisy", [False, True])
def test_every_candidate_is_asked_once(cls, noisy, rng):
    table = pd.DataFrame({"sku": range(9), "b": rng.uniform(0, 3, 9), "a": rng.uniform(-2, 2, 9)})
    optimizer, asked = make(cls, NAMED, noisy=noisy, n_initial=4), []
    for _ in range(3):
        batch = optimizer.ask(3, candidates=pd.concat([table, table]))
        optimizer.tell(batch[:2], [objectives(cls, bowl(x)) for x in batch[:2]])
        asked += [(x["a"], x["b"]) for x in batch]
    assert sorted(asked) == sorted(zip(table["a"], table["b"]))
    with pytest.raises(SpaceExhausted, match="candidate"):
        optimizer.ask(candidates=table)


def test_the_best_candidate_is_chosen_even_if_none_can_beat_the_best_run():
    optimizer, X = make(KrigingGradient, n_constraints=1), latin_hypercube(25, SQUARE, 0)
    X = np.vstack([X, [0.5, 1.5]])
    optimizer.tell(X, list(map(bowl, X)), constraints=1.5 - X[:, 1])
    rows = [[0.5, 1.45], [0.5, 1], [-1, 2.5], [0.4, 2.2], [1.8, 2.9]]
    assert optimizer.ask(candidates=rows).tolist() == [0.4, 2.2]


@pytest.mark.parametrize("cls", TAKERS[:-1])
def test_the_best_of_a_catalogue_is_found_in_few_runs(cls, rng):
    rows = rng.uniform(*np.transpose(SQUARE), (400, 2))
    result = make(cls).run(lambda x: objectives(cls, bowl(x)), 18, candidates=rows)
    assert np.ravel(result.fun)[0] == min(map(bowl, rows))


def test_candidates_that_are_ruled_out_or_were_told_rounded_are_passed_over():
    optimizer = make(KrigingGradient, known_constraints=lambda x: x[1] - 2)
    optimizer.tell([0.33333, 1], 1.0)
    rows = [[1 / 3, 1], [9, 1], [0, 2.5], [1, 1]]
    with pytest.raises(SpaceExhausted):
        optimizer.ask(2, candidates=rows)
    assert optimizer.ask(candidates=rows).tolist() == [1, 1]


def test_a_catalogue_takes_the_fixed_values_or_is_filtered_by_them():
    optimizer, table = make(KrigingGradient, NAMED), {"a": [0.0, 1.0], "b": [1.0, 2.0]}
    assert optimizer.ask(fixed={"b": 2}, candidates=table) == {"a": 1, "b": 2}
    assert optimizer.ask(fixed={"b": 0.5}, candidates={"a": [-1.5]}) == {"a": -1.5, "b": 0.5}


def test_workers_run_a_catalogue_to_its_end(rng):
    table = {"time": rng.random(11), "flow": rng.random(11)}
    with ThreadPoolExecutor(3) as pool:
        result = optimize.minimize(
            oven, OVEN, max_evals=99, candidates=table, fixed={"heat": 0.4}, executor=pool
        )
    assert sorted(result.history["time"]) == sorted(table["time"])
    assert set(result.history["heat"]) == {0.4}


@pytest.mark.parametrize("costs", [[1, 10], [1, 3, 10]])
def test_each_fidelity_keeps_to_the_restriction(costs, rng):
    optimizer, rows = make(KrigingGradient, OVEN, costs=costs), rng.random((60, 3))
    for i in range(24):
        restriction = {"fixed": {"heat": i / 24}} if i % 2 else {"candidates": rows}
        x, fidelity = optimizer.ask(return_fidelity=True, **restriction)
        assert x["heat"] == i / 24 if i % 2 else list(x.values()) in rows.tolist()
        optimizer.tell(x, oven(x) + fidelity / 10)
    assert optimizer.result().success


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fixed": {"haet": 1}}, "'haet', which is not one of"),
        ({"fixed": {"heat": 2}}, "set_bounds"),
        ({"fixed": {"heat": np.nan}}, "no value of"),
        ({"fixed": {"heat": [0.1, 0.2]}}, "a number"),
        ({"fixed": [0.5]}, "must be a dict"),
        ({"fixed": {"heat": 0.9, "time": 0}}, "meet known_constraints"),
        ({"candidates": {"time": [0], "flow": [0]}}, "lacks \\['heat'\\]"),
        ({"candidates": [[0, 0, np.nan]]}, "NaN"),
        ({"candidates": [[0, 0, 300]]}, "units"),
    ],
)
def test_a_bad_restriction_changes_nothing(arguments, message, tmp_path):
    path = tmp_path / "study.jsonl"
    optimizer = make(
        KrigingGradient, OVEN, known_constraints=lambda x: x["heat"] - x["time"], journal=path
    )
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        optimizer.ask(**arguments)
    assert (optimizer.pending, path.read_bytes()) == ([], before)


def test_the_optimizers_that_follow_a_path_refuse():
    for optimizer in [
        *map(make, (optimize.TrustRegion, optimize.TRMUMS)),
        optimize.Calibration(SQUARE, [1, 2, 3]),
    ]:
        for arguments in ({"fixed": {0: 1}}, {"candidates": [[0, 0]]}):
            with pytest.raises(ValueError, match="neither fixed nor candidates"):
                optimizer.ask(**arguments)
