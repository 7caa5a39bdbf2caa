"""What a run may bring besides its numbers: names, extras and its own noise."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizers import EVERY, SQUARE, bowl, first_x, make, objectives

from sklearn_surrogates import RBFRegressor, optimize
from sklearn_surrogates.optimize import EGO, KrigingGradient, MultiObjectiveEGO, minimize
from sklearn_surrogates.sampling import latin_hypercube


def test_named_constraints_in_any_order_search_as_a_list_does():
    def listed(x):
        return {"y": bowl(x), "constraints": [0.8 - x[0], x[1] - 2], "equalities": [x[0] - x[1]]}

    def named(x):
        items = list(zip(["gain", "power"], (told := listed(x))["constraints"]))
        calls.append(x)
        order = items if len(calls) % 2 else items[::-1]
        return told | {"constraints": dict(order), "equalities": {"balance": x[0] - x[1]}}

    calls, options = [], {"n_constraints": 2, "n_equalities": 1, "max_evals": 11, "random_state": 0}
    plain, result = (minimize(fun, SQUARE, **options) for fun in (listed, named))
    for name, number in [
        ("gain", "constraint0"),
        ("power", "constraint1"),
        ("balance", "equality0"),
    ]:
        assert result.history[name].tolist() == plain.history[number].tolist()
        assert number not in result.history


def test_names_are_read_from_columns_rows_and_tables(tmp_path):
    optimizer = EGO([(0, 9)], n_constraints=2, journal=tmp_path / "j")
    optimizer.tell([[1], [2]], [None, 1], constraints=[None, {"a": 1, "b": 2}])
    optimizer.tell([[3], [4]], [1, 1], constraints={"b": [2, 2], "a": [1, 1]})
    optimizer.close()
    optimizer = EGO([(0, 9)], n_constraints=2, journal=tmp_path / "j")
    optimizer.tell([[5]], [1], constraints=pd.DataFrame({"other": [0], "b": [2], "a": [1]}))
    optimizer.tell([6], 1, constraints=pd.Series({"b": 2, "a": 1}))
    optimizer.tell([7], 1, constraints=[1, 2])
    history = optimizer.result().history
    assert (history["a"][1:].tolist(), history["b"][1:].tolist()) == ([1] * 6, [2] * 6)


def test_a_table_of_constraints_keeps_the_numbered_columns_too():
    optimizer, runs = EGO([(0, 9)], n_constraints=1), pd.DataFrame({"x0": [1, 2], "g": [3, 4]})
    optimizer.tell(runs, runs["x0"], constraints=runs["g"])
    history = optimizer.result().history
    assert history["g"].tolist() == history["constraint0"].tolist() == [3, 4]


def test_objectives_are_read_by_name_too():
    optimizer = MultiObjectiveEGO([(0, 9)])
    optimizer.tell([1], {"mass": 1, "sag": 4})
    optimizer.tell([2], {"sag": 3, "mass": 2})
    result = optimizer.result()
    assert (result.fun.tolist(), result.names["y"]) == ([[1, 4], [2, 3]], ["mass", "sag"])


def test_an_infeasible_result_says_what_is_broken_and_by_how_much():
    optimizer = EGO([(0, 1)], n_constraints=2, n_equalities=1)
    for x, gain in enumerate([0.25, 9]):
        told = {"constraints": {"gain": gain, "power": -1}, "equalities": {"balance": -0.5}}
        optimizer.tell([x], 1.0, **told)
    assert "breaks gain by 0.25, balance by 0.5." in optimizer.result().message


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": {"gian": 0}}, r"\['gian'\], but this study's names are \['gain'\]"),
        ({"constraints": {"gain": 0, "power": 1}}, "power"),
        ({"constraints": {}}, "must be told"),
        ({"extras": {"mesh": np.ones(10**6)}}, "keep its name"),
        ({"extras": {"file": object()}}, "a number, text"),
        ({"extras": {1: 2}}, "must be text"),
        ({"extras": "a17"}, "must be a dict"),
        ({"noise_variance": -1}, "not negative"),
        ({"noise_variance": np.inf}, "finite"),
        ({"noise_variance": [1, 2, 3]}, "shape"),
        ({"noise_variance": {"gian": 1}}, "gian"),
    ],
)
def test_a_bad_tell_changes_nothing(arguments, message, tmp_path):
    optimizer = EGO([(0, 1)], n_constraints=1, journal=(path := tmp_path / "j"))
    optimizer.tell([0], 1, constraints={"gain": 1})
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        optimizer.tell([1], 1, **{"constraints": {"gain": 0}} | arguments)
    assert (optimizer.result().nfev, path.read_bytes()) == (1, before)


def test_a_refused_tell_leaves_no_names_behind():
    optimizer = EGO([(0, 1)], n_constraints=1)
    with pytest.raises(ValueError, match="noise_variance"):
        optimizer.tell([0], 1, constraints={"gian": 1}, noise_variance=-1)
    optimizer.tell([0], 1, constraints={"gain": 1})
    assert optimizer.result().names["constraints"] == ["gain"]


PLAIN = st.one_of(
    st.booleans(),
    st.integers(),
    st.floats(allow_nan=False),
    st.text(),
    st.sampled_from(["007", "1e5", "nan", "null"]),
)


@given(st.lists(st.dictionaries(st.sampled_from(["job", "mass"]), PLAIN), min_size=1, max_size=3))
def test_extras_come_back_from_the_journal_as_they_were(tmp_path_factory, rows):
    path = tmp_path_factory.mktemp("extras") / "j"
    with EGO([(0, 9)], journal=path) as optimizer:
        optimizer.tell(np.arange(len(rows))[:, None], [None] * len(rows), extras=rows)
    history = EGO([(0, 9)], journal=path).result().history
    for name in {name for row in rows for name in row}:
        for row, found in zip(rows, history[name].tolist()):
            assert found == row[name] if name in row else pd.isna(found)
            assert isinstance(found, str) == isinstance(row.get(name), str)


def test_extras_change_no_ask_and_displace_no_column():
    def fun(x):
        return {"y": bowl(x), "extras": {"y": "mine", "x0": np.int64(3), "job": np.str_("a17")}}

    plain, result = (minimize(f, SQUARE, max_evals=9, random_state=0) for f in (bowl, fun))
    assert all(np.array_equal(result.history[k], column) for k, column in plain.history.items())
    assert [result.history[k][0] for k in result.names["extras"]] == ["mine", 3, "a17"]


def test_a_batch_takes_columns_of_extras_or_one_value_for_all():
    optimizer = EGO([(0, 9)])
    optimizer.tell([[1], [2]], [1, 2], extras={"job": ["a", "b"], "node": "n1"})
    history = optimizer.result().history
    assert (list(history["job"]), list(history["node"])) == (["a", "b"], ["n1", "n1"])


@pytest.mark.parametrize("cls", EVERY)
@pytest.mark.parametrize("surrogate", [None, RBFRegressor()])
def test_a_run_with_a_large_known_noise_is_not_chosen_as_the_best(cls, surrogate):
    optimizer, X = make(cls, surrogate=surrogate), latin_hypercube(12, SQUARE, 0)
    optimizer.tell(X, [objectives(cls, bowl(x)) for x in X], noise_variance=1e-4)
    optimizer.tell([-1.8, 2.8], objectives(cls, -3.0), noise_variance=100)
    assert bowl(first_x(optimizer.result())) == min(map(bowl, X))
    if surrogate is None:
        assert min(map(bowl, optimizer.ask(2))) < 2


def test_the_same_lucky_value_with_a_small_noise_is_believed():
    optimizer, X = make(EGO), latin_hypercube(12, SQUARE, 0)
    optimizer.tell([*X, [-1.8, 2.8]], [*map(bowl, X), -3.0], noise_variance=1e-4)
    assert optimizer.result().x.tolist() == [-1.8, 2.8]


def test_known_noise_gives_a_better_model_than_noise_that_is_left_to_be_learnt():
    def error(seed, is_told):
        rng = np.random.default_rng(seed)
        X, std = latin_hypercube(40, SQUARE, seed), np.tile([0.02, 2.0], 20)
        optimizer = make(KrigingGradient, noisy=True)
        y = list(map(bowl, X)) + std * rng.normal(size=40)
        optimizer.tell(X, y, noise_variance=std**2 if is_told else None)
        grid = latin_hypercube(200, SQUARE, 9)
        return np.std(optimizer.result().surrogate.predict(grid) - list(map(bowl, grid)))

    assert sum(error(seed, True) for seed in range(2)) < 0.3 * sum(
        error(s, False) for s in range(2)
    )


def test_noise_is_told_for_constraints_and_shown_in_the_history():
    optimizer = EGO([(0, 9)], n_constraints=1)
    optimizer.tell([1], 1, constraints={"gain": 0}, noise_variance={"gain": 4})
    optimizer.tell([2], 1, constraints=[0], noise_variance=[1, 2])
    history = optimizer.result().history
    np.testing.assert_array_equal(history["noise_variance"], [np.nan, 1])
    np.testing.assert_array_equal(history["noise_variance_gain"], [4, 2])


def test_noise_may_begin_in_the_middle_of_a_study(rng):
    optimizer = make(KrigingGradient)
    optimizer.run(bowl, 10)
    result = optimizer.run(
        lambda x: {"y": bowl(x) + rng.normal(0, 0.1), "noise_variance": 0.01}, 18
    )
    assert bowl(result.x) < 1.05
    assert "averaging" in result.history["step"][11:]


def test_a_curve_takes_no_noise():
    with pytest.raises(ValueError, match="takes no noise_variance"):
        optimize.Calibration([(0, 1)], [1, 2]).tell([0], [1, 2], noise_variance=1)


def test_the_usual_slips_of_tell_are_named_with_their_remedy():
    study, x = EGO({"a": (0, 1), "b": (0, 1)}), {"a": 0.5, "b": 0.5}
    with pytest.raises(ValueError, match=r"tell\(x, \*\*that\)"):
        study.tell(x, {"y": 1.0, "constraints": [0.0]})
    with pytest.raises(ValueError, match="pass n_constraints=2"):
        study.tell(x, 1.0, constraints={"stress": 0, "sag": 0})
    with pytest.raises(ValueError, match="Pass n_constraints"):
        study.tell(x, 1.0, constraints=[0, 0])
    with pytest.warns(UserWarning, match=r"outside the bounds.*for \['b'\]"):
        study.tell({"a": 0.5, "b": 2}, 1.0)


def test_a_history_with_discarded_rows_draws_a_warning_in_a_new_study():
    old = EGO({"a": (0, 1)})
    old.tell({"a": [0.1, 0.5, 0.9]}, [1, 2, 3])
    old.discard(1)
    history = pd.DataFrame(old.result().history)
    with pytest.warns(UserWarning, match="1 told row.* marked as discarded"):
        EGO({"a": (0, 2)}).tell(history, history["y"])


def test_the_message_has_the_commonest_cause_of_failure():
    study = EGO([(0, 1)])
    study.tell([0.0], 1.0)
    for x, cause in [(0.1, "no licence"), (0.2, "bad mesh"), (0.3, "bad mesh")]:
        study.tell([x], None, cause=cause)
    assert "commonest cause, in 2: bad mesh." in study.result().message
