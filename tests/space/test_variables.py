"""Ordinal and conditional variables."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizers import EVERY, WITH_CATEGORIES, best, make, objectives
from scipy.optimize import LinearConstraint

from sklearn_surrogates.optimize import (
    EGO,
    AdaptiveSampling,
    Categorical,
    Integer,
    KrigingGradient,
    Ordinal,
    Real,
    SpaceExhausted,
    calibrate,
    minimize,
)
from sklearn_surrogates.sampling import latin_hypercube

GAUGES = [0.5, 0.8, 1.0, 1.2, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 6.0, 8.0, 10.0]
NESTED = {
    "bays": Integer(2, 4, when={"web": "open"}),
    "web": Categorical(["open", "solid"], when={"kind": ["truss", "arch"]}),
    "kind": Categorical(["truss", "arch", "plate"]),
    "skin": Ordinal([1, 2, 5], when={"kind": "plate"}),
}


@pytest.mark.parametrize("cls", EVERY)
def test_every_optimizer_finds_the_best_gauge(cls):
    def fun(x):
        assert x["t"] in GAUGES
        assert type(x["t"]) is float
        return objectives(cls, (x["t"] - 2.4) ** 2 / 4 + (x["w"] - 0.3) ** 2)

    result = make(cls, {"t": Ordinal(GAUGES), "w": (0, 1)}).run(fun, 20)
    assert best(result) < 0.03  # the next gauge has 0.04


def test_an_ordinal_is_modelled_by_its_value_and_not_by_its_place():
    optimizer = EGO({"t": Ordinal([1, 2, 3, 4, 50, 100])}, random_state=0)
    optimizer.tell({"t": [1, 2, 3, 4, 100]}, [1, 2, 3, 4, 100])
    assert optimizer.result().surrogate.predict([{"t": 50}]) == pytest.approx(50, rel=0.05)


def test_ordinals_beat_the_same_values_as_categories():
    def runs_needed(kind, seed):
        def fun(x):
            return (x["a"] - 2.5) ** 2 + (x["b"] - 6) ** 2 + (x["a"] - 2.5) * (x["b"] - 6)

        bounds = {"a": kind(GAUGES), "b": kind(GAUGES)}
        return minimize(fun, bounds, max_evals=30, random_state=seed, callback=lambda r: not r.fun)

    ordinal, categorical = (
        sum(runs_needed(kind, seed).nfev for seed in range(3)) for kind in (Ordinal, Categorical)
    )
    assert ordinal < 0.7 * categorical


def test_a_design_draws_each_stock_size_equally_often():
    drawn = [x["t"] for x in latin_hypercube(12, {"t": Ordinal([100, 1, 2, 3])}, 0)]
    assert sorted(drawn) == [1] * 3 + [2] * 3 + [3] * 3 + [100] * 3


def test_a_gauge_is_known_in_single_precision_and_another_is_never_the_best():
    optimizer = EGO({"t": Ordinal([0.8, 1.2])})
    optimizer.tell({"t": np.float32(0.8)}, 2.0)
    with pytest.warns(UserWarning, match="outside"):
        optimizer.tell({"t": 1.0}, 1.0)
    assert optimizer.result().x == {"t": 0.8}


@pytest.mark.parametrize("values", [[], [1, 1.0], ["a"], [1, np.nan], [np.inf], 3, "12"])
def test_bad_ordinals_are_refused(values):
    with pytest.raises(ValueError, match="values must"):
        Ordinal(values)


OWN = {"truss": "abc", "arch": "def", "plate": "ghi"}


def bridge(x):
    p, q, r = (x[name] for name in OWN[x["kind"]])
    floor, a, b = {"truss": (1, 0.3, 0.8), "arch": (0, 0.85, 0.15), "plate": (0.5, 0.2, 0.6)}[
        x["kind"]
    ]
    return floor + 6 * (p - a) ** 2 + 5 * (q - b) ** 2 + 2 * (r - a * b) ** 2


def bridge_bounds(conditional):
    own = {n: Real(0, 1, when={"kind": k} if conditional else None) for k in OWN for n in OWN[k]}
    return {"kind": Categorical(list(OWN))} | own


def test_a_conditional_space_is_solved_in_fewer_runs_than_its_flattened_form():
    conditional, flat = (
        sum(
            minimize(
                bridge, bounds, max_evals=50, random_state=seed, callback=lambda r: r.fun < 0.01
            ).nfev
            for seed in range(4)
        )
        for bounds in map(bridge_bounds, (True, False))
    )
    assert conditional < 0.85 * flat


@pytest.mark.parametrize("cls", [*WITH_CATEGORIES, AdaptiveSampling])
def test_only_the_variables_that_exist_are_asked(cls):
    optimizer = make(cls, bridge_bounds(True), n_initial=6)
    for _ in range(3):
        batch = optimizer.ask(3)
        assert all(set(x) == {"kind", *OWN[x["kind"]]} for x in batch)
        optimizer.tell(batch, [objectives(cls, bridge(x)) for x in batch])
    history = pd.DataFrame(optimizer.result().history)
    assert (history["a"].isna() == (history["kind"] != "truss")).all()


def test_a_nested_finite_space_is_counted_and_listed_once():
    result = minimize(lambda x: len(x), NESTED, max_evals=99, random_state=0)
    # Two kinds, each solid or with three numbers of bays; and three plates.
    assert result.nfev == 2 * (1 + 3) + 3
    history = pd.DataFrame(result.history)
    assert not history[list(NESTED)].duplicated().any()
    assert all(web is None for web in result.history["web"][history["kind"] == "plate"])
    # The history is told again as it is.
    again = EGO(NESTED)
    again.tell(history, history["y"])
    with pytest.raises(SpaceExhausted):
        again.ask()


@given(st.data())
def test_the_size_of_any_conditional_space_is_that_by_brute_force(data):
    sizes, bounds, conditions = (
        data.draw(st.lists(st.integers(1, 3), min_size=1, max_size=4)),
        {},
        [],
    )
    for j, size in enumerate(sizes):
        parents = data.draw(st.sets(st.integers(0, j - 1), max_size=2)) if j else []
        when = {p: data.draw(st.sets(st.integers(0, sizes[p] - 1), min_size=1)) for p in parents}
        named = {f"v{p}": sorted(values) for p, values in when.items()}
        kinds = [Categorical(range(size), when=named), Integer(0, size - 1, when=named)]
        bounds[f"v{j}"] = data.draw(st.sampled_from([*kinds, Ordinal(range(size), when=named)]))
        conditions.append(when)
    expected = set()
    for row in product(*map(range, sizes)):
        point = {}
        for j, when in enumerate(conditions):
            if all(point.get(f"v{p}") in values for p, values in when.items()):
                point[f"v{j}"] = row[j]
        expected.add(frozenset(point.items()))
    optimizer = EGO(dict(reversed(bounds.items())), random_state=0)
    assert optimizer._problem.space.size == len(expected)
    assert {frozenset(x.items()) for x in optimizer.ask(len(expected))} == expected
    with pytest.raises(SpaceExhausted):
        optimizer.ask()


def test_an_absent_variable_changes_nothing_in_the_model():
    result = minimize(bridge, bridge_bounds(True), max_evals=8, random_state=0)
    x = {"kind": "arch", "d": 0.1, "e": 0.2, "f": 0.3}
    points = [x, x | {"a": 0.0}, x | {"a": 1.0, "g": None}]
    assert np.ptp([result.surrogate.predict([point]) for point in points]) == 0


def test_a_variable_that_exists_must_be_told():
    optimizer = EGO(NESTED)
    with pytest.raises(ValueError, match="lacks 'bays', which exists when"):
        optimizer.tell({"kind": "arch", "web": "open"}, 1.0)
    assert optimizer.result().nfev == 0


def test_an_absent_layer_counts_as_zero_in_a_linear_constraint():
    bounds = {"n": Integer(1, 2), "first": (0, 1), "second": Real(0.5, 1, when={"n": 2})}
    optimizer = KrigingGradient(
        bounds, known_constraints=LinearConstraint([[0, 1, 1]], ub=0.9), random_state=0
    )
    result = optimizer.run(lambda x: -x["first"], 14)
    assert result.x == {"n": 1, "first": pytest.approx(0.9)}


def test_a_calibration_chooses_a_law_and_leaves_the_other_out():
    t = np.linspace(0, 2, 20)
    bounds = {
        "law": Categorical(["decay", "line"]),
        "rate": Real(0, 3, when={"law": "decay"}),
        "slope": Real(0, 1, when={"law": "line"}),
    }

    def simulate(x):
        return np.exp(-x["rate"] * t) if x["law"] == "decay" else 1 - x["slope"] * t

    result = calibrate(simulate, bounds, np.exp(-1.7 * t), 0.01, 20, random_state=0)
    assert result.x == {"law": "decay", "rate": pytest.approx(1.7, abs=0.01)}
    assert 0 < result.std[1] < 0.1
    assert np.isnan(result.std[2])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"a": Real(0, 1, when={"knid": "x"})}, "'knid', which is not one of"),
        ({"a": Real(0, 1, when={"k": "z"}), "k": Categorical(["x"])}, "k='z'"),
        ({"a": Real(0, 1, when={"k": []}), "k": Categorical(["x"])}, "one or more"),
        ({"a": Real(0, 1, when={"k": 7}), "k": Integer(1, 3)}, "k=7"),
        ({"a": Real(0, 1, when={"k": 0}), "k": (0, 1)}, "continuous"),
        ({"a": Integer(0, 1, when={"b": 0}), "b": Integer(0, 1, when={"a": 1})}, "cycle"),
        ({"a": Integer(0, 1, when={"a": 0})}, "cycle"),
    ],
)
def test_bad_conditions_are_refused(bounds, message):
    with pytest.raises(ValueError, match=message):
        EGO(bounds)


CAPACITORS = [
    step * 10.0**power for power in range(-11, -5) for step in (1, 1.5, 2.2, 3.3, 4.7, 6.8)
]


def test_a_series_over_decades_is_modelled_and_searched_by_its_logarithm(tmp_path):
    def fun(x):
        assert x["c"] in CAPACITORS
        return np.log(x["c"] / 3.3e-10) ** 2 + (x["r"] - 0.4) ** 2

    bounds, path = {"c": Ordinal(CAPACITORS, log=True), "r": (0, 1)}, tmp_path / "study.jsonl"
    result = minimize(fun, bounds, max_evals=16, random_state=0, journal=path)
    assert result.x["c"] == pytest.approx(3.3e-10)
    between = {"c": 1.2e-9, "r": 0.4}
    assert result.surrogate.predict([between]) == pytest.approx(np.log(12 / 3.3) ** 2, rel=0.05)
    with pytest.raises(ValueError, match="another problem.*set_bounds"):
        KrigingGradient(bounds | {"c": Ordinal(CAPACITORS)}, journal=path)
    with pytest.raises(ValueError, match="positive"):
        Ordinal([0, 1], log=True)


def test_new_bounds_keep_the_scale_and_the_condition_that_they_do_not_name():
    kind, when = Categorical(["rc", "lc"]), {"kind": "rc"}
    study = EGO({"kind": kind, "c": Ordinal([1, 10], log=True, when=when), "r": (1, 2)})
    study.set_bounds({"c": Ordinal([1, 10, 100])})
    wanted = {"kind": kind, "c": Ordinal([1, 10, 100], log=True, when=when), "r": Real(1, 2)}
    assert study.result().bounds == wanted
    with pytest.raises(ValueError, match="Only the numeric bounds"):
        study.set_bounds({"r": Real(1, 2, log=True)})
    assert EGO([(0, 1), (2, 5)]).result().bounds.tolist() == [[0, 1], [2, 5]]
