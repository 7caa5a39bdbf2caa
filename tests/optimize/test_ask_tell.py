"""What the shared core checks and reports, through one optimizer."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizers import (
    SINGLE,
    SQUARE,
    WITH_CATEGORIES,
    below,
    best,
    bowl,
    first_x,
    make,
    objectives,
    points_of,
)
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sklearn_surrogates._space import Space
from sklearn_surrogates.optimize import (
    EGO,
    Categorical,
    Integer,
    KrigingGradient,
    Real,
    SpaceExhausted,
    minimize,
)
from sklearn_surrogates.optimize._optimizer import table_of


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bounds": [(1, 0)]}, "reversed"),
        ({"bounds": [(0, np.inf)]}, "finite"),
        ({"bounds": [(0, None)]}, "finite"),
        ({"bounds": (0, 1)}, "pair for each"),
        ({"bounds": []}, "pair for each"),
        ({"bounds": {"a": (2, 1)}}, "'a'.*reversed"),
        ({"bounds": {"a": ["steel", "wood"]}}, "Categorical"),
        ({"bounds": [Integer(0, 1)]}, "need names"),
        ({"n_constraints": -1}, "n_constraints"),
        ({"infill": "best"}, "infill must be one of"),
        ({"refit": "never"}, "refit must be one of"),
        ({"known_constraints": {"type": "ineq"}}, "known_constraints must be"),
        ({"known_constraints": lambda x: x[0] < 1}, "True or False"),
        ({"known_constraints": [lambda x: x[0], lambda x: 1 - x[0]]}, "No point"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        EGO(**{"bounds": SQUARE} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"x": [0, 0, 0]}, "x must have shape"),
        ({"x": [0, np.nan]}, "NaN"),
        ({"y": [1, 2]}, "y has shape"),
        ({"y": "fast"}, "must be numbers"),
        ({"constraints": None}, "n_constraints=2"),
        ({"constraints": [0]}, "n_constraints=2"),
        ({"equalities": [0]}, "n_equalities=0"),
        ({"gradients": [1, 2, 3]}, "gradients has shape"),
        ({"fidelity": 0.5}, "fidelity must be an integer"),
    ],
)
def test_a_bad_tell_changes_nothing(arguments, message):
    optimizer = EGO(SQUARE, n_constraints=2)
    x = optimizer.ask()
    with pytest.raises(ValueError, match=message):
        optimizer.tell(**{"x": x, "y": 1.0, "constraints": [0, 0]} | arguments)
    assert optimizer.result().nfev == 0 and len(optimizer.pending) == 1


def test_a_feasible_point_wins_a_tie():
    optimizer = EGO(SQUARE, n_constraints=1)
    optimizer.tell([0, 0], 1.0, constraints=[0.1])
    assert not optimizer.result().success and optimizer.result().x.tolist() == [0, 0]
    optimizer.tell([[1, 1], [2, 2]], [1.0, None], constraints=[[1e-6], None])
    assert optimizer.result().success and optimizer.result().x.tolist() == [1, 1]


def test_a_point_rounded_to_text_answers_its_ask():
    optimizer = EGO(SQUARE)
    first, second = optimizer.ask(2)
    optimizer.tell([float(f"{value:.6g}") for value in second], 1.0)
    assert np.array_equal(optimizer.pending, [first])


def test_a_first_batch_is_a_latin_hypercube():
    X = EGO([(0, 1)] * 3).ask(40)
    assert (np.sort(40 * X, axis=0).astype(int).T == np.arange(40)).all()


def test_earlier_data_by_column_name_and_outside_the_bounds():
    optimizer = EGO({"y": (0, 1), "alloy": Categorical(["ti", "al"])})
    frame = pd.DataFrame({"note": list("abc"), "alloy": ["al", "ti", "al"], "y": [0.2, 0.4, 7]})
    with pytest.warns(UserWarning, match="1 told point"):
        optimizer.tell(frame, pd.Series([3.0, 2.0, -5.0]))
    result = optimizer.result()
    assert result.x == {"y": 0.4, "alloy": "ti"} and result.history["y_"].tolist() == [3, 2, -5]
    assert result.surrogate.predict(frame)[2] < -2
    with pytest.raises(ValueError, match=r"lacks \['alloy'\]"):
        optimizer.tell(frame[["y"]], [1, 2, 3])
    with pytest.raises(ValueError, match="not one of"):
        optimizer.tell({"y": 0, "alloy": "fe"}, 1)


@pytest.mark.parametrize("cls", SINGLE)
def test_a_study_that_has_only_points_outside_the_bounds(cls, rng):
    optimizer, outside = make(cls), rng.uniform(4, 6, (10, 2))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        optimizer.tell(outside, [bowl(x) for x in outside])
    assert optimizer.run(bowl, 30, callback=below(1.2)).fun < 1.2


@given(st.floats(-1e9, 1e9), st.floats(1e-9, 1e9), st.booleans(), st.floats(0, 1))
def test_unit_points_stay_inside_the_bounds_and_come_back(low, width, log, u):
    low = abs(low) + 1e-9 if log else low
    high = low + max(width, 1e-6 * abs(low))
    space = Space({"x": Real(low, high, log=log), "k": Integer(-3, 4)})
    values = space.from_unit(np.array([[u, u], [0, 0], [1, 1]]))
    assert space.contains(values).all()
    assert values[1:].tolist() == [[low, -3], [high, 4]]
    assert space.to_unit(values)[0, 0] == pytest.approx(u, abs=1e-6)


@pytest.mark.parametrize("cls", WITH_CATEGORIES)
def test_mixed_variables_in_batches(cls):
    bounds = {"x": (0, 1), "ribs": Integer(2, 8), "alloy": Categorical(["ti", "al", None])}
    optimizer, offsets = make(cls, bounds), {"ti": 1, "al": 0, None: 2}
    for _ in range(9):
        batch = optimizer.ask(4)
        costs = [
            5 * (p["x"] - 0.3) ** 2 + (p["ribs"] - 4) ** 2 / 9 + offsets[p["alloy"]] for p in batch
        ]
        optimizer.tell(batch, [objectives(cls, cost) for cost in costs])
        if below(0.02, least=20)(optimizer.result()):
            break
    result = optimizer.result()
    assert not pd.DataFrame(result.history)[list(bounds)].duplicated().any()
    assert first_x(result)["alloy"] == "al" and best(result) < 0.02


@pytest.mark.parametrize("cls", SINGLE[3:])
def test_a_method_without_categories_says_so(cls):
    with pytest.raises(ValueError, match="cannot take Categorical"):
        cls({"alloy": Categorical(["ti", "al"])})


@pytest.mark.parametrize("cls", SINGLE)
def test_a_finite_space_is_used_up(cls):
    bounds = {"a": Integer(0, 3), "b": Integer(0, 3)}
    optimizer = make(cls, bounds, known_constraints=lambda x: x["a"] + x["b"] - 4)
    with pytest.raises(SpaceExhausted):
        optimizer.ask(14)
    assert not optimizer.pending
    result = optimizer.run(bowl, 50)
    assert result.nfev == len(np.unique(points_of(result), axis=0)) == 13
    assert "Every point" in result.message
    with pytest.raises(SpaceExhausted):
        optimizer.ask()


def test_a_space_of_one_point():
    assert minimize(bowl, [(1, 1), (2, 2)], max_evals=5).nfev == 1


@pytest.mark.parametrize("cls", SINGLE)
def test_a_known_equality(cls):
    optimizer = make(cls, [(0, 1)] * 3, known_constraints=LinearConstraint(np.ones(3), 1, 1))
    result = optimizer.run(
        lambda x: np.sum((x - [0.2, 0.5, 0.3]) ** 2), 22, callback=below(0.01, least=12)
    )
    assert points_of(result).sum(axis=1) == pytest.approx(1, abs=1e-9)
    assert result.fun < 0.01


def test_a_tiny_allowed_region():
    ball = NonlinearConstraint(lambda x: np.sum((x - 0.8) ** 2), 0, 0.05**2)
    result = minimize(np.sum, [(0, 1)] * 5, max_evals=20, known_constraints=ball, random_state=0)
    assert np.linalg.norm(points_of(result) - 0.8, axis=1).max() <= 0.05
    assert result.fun == pytest.approx(4 - 0.05 * np.sqrt(5), abs=1e-3)


@pytest.mark.parametrize("cls", [*SINGLE])
def test_a_crash_region_with_the_optimum_on_its_edge_is_learned(cls):
    def crashing(x):
        return None if x[0] + 0.3 * x[1] > 0.5 else bowl(x)

    histories = [
        make(cls, random_state=seed).run(crashing, 35, callback=below(1.15, least=26))
        for seed in range(2)
    ]
    failed = np.concatenate(
        [r.history["failed"][r.history["step"] != "initial"] for r in histories]
    )
    assert failed.mean() < 0.5
    assert max(result.fun for result in histories) < 1.15


def test_a_long_study_models_a_bounded_number_of_runs(rng):
    optimizer, X = KrigingGradient([(0, 1)] * 3, random_state=0), rng.random((3000, 3))
    optimizer.tell(X, np.sum((X - 0.4) ** 2, axis=1))
    assert optimizer.run(lambda x: np.sum((x - 0.4) ** 2), 3004).fun < 1e-8
    assert len(optimizer.result().surrogate.leave_one_out()[0]) <= 300


@pytest.mark.parametrize("method", ["ego", "KnowledgeGradient", "tr-mums", EGO])
def test_minimize_takes_names_and_options(method, capsys):
    result = minimize(bowl, SQUARE, max_evals=7, method=method, n_initial=4, progress=True)
    assert (result.history["step"] == "initial").sum() == 4
    assert "7/7" in capsys.readouterr().err
    with pytest.raises(ValueError, match="method must be one of"):
        minimize(bowl, SQUARE, max_evals=7, method="newton")


def test_columns_and_gradients_are_read_by_name():
    optimizer = EGO({"a": (0, 9), "b": (0, 9), "c": Categorical([None, "l1"])})
    columns = {"b": [7, 8], "c": [None, "l1"], "a": [1, 2]}
    optimizer.tell(columns, [1, None], gradients=[[1, 10, None], None])
    optimizer.tell(
        pd.DataFrame(columns), [3, 4], gradients=pd.DataFrame({"c": 0, "b": [10, 10], "a": 1})
    )
    optimizer.tell([], [])
    assert optimizer.result().history["a"].tolist() == [1, 2, 1, 2]
    assert table_of(optimizer).gradients[[0, 2], 0, :2].tolist() == [[1, 10]] * 2


def test_rounding_does_not_push_an_answer_out_of_the_bounds():
    optimizer = EGO([(0, np.pi)], random_state=0)
    for _ in range(9):
        x = optimizer.ask().round(6)
        optimizer.tell(x, -x[0])
    assert optimizer.result().x == np.pi


def test_fidelities_of_failures_and_of_answers():
    optimizer = EGO(SQUARE, random_state=0)
    optimizer.tell([[0, 0], [1, 1]], [1, 2], fidelity=0)
    optimizer.tell([2, 2], None)
    assert optimizer.result().fun == 1
    for fidelity in [1] + [0] * 8:
        optimizer.tell(optimizer.ask(), 3.0, fidelity=fidelity)
    assert len(np.unique(points_of(optimizer.result()), axis=0)) == 12


def test_earlier_data_neither_hides_a_bug_nor_counts_as_a_stall(rng):
    optimizer, X = make(KrigingGradient), np.array(sorted(rng.random((40, 2)), key=bowl))
    optimizer.tell(X, [bowl(x) for x in X])
    assert not optimizer.converged
    with pytest.raises(ZeroDivisionError):
        optimizer.run(lambda x: 1 / 0, 60)


@pytest.mark.parametrize("scale", [1e-9, 1e9])
def test_a_known_equality_at_any_scale(scale):
    X = EGO([(0, scale)] * 3, known_constraints=LinearConstraint([1.1, 0.7, -1.3], 0, 0)).ask(5)
    assert X @ [1.1, 0.7, -1.3] / scale == pytest.approx(0, abs=1e-9)
