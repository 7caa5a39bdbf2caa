"""Studies with objective= and limits=."""

import json
import pickle
from random import Random

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from optimizers import EVERY, SQUARE, bowl, cheap_bowl, decay, make, points_of

from sklearn_surrogates import optimize
from sklearn_surrogates.optimize import EGO, JournalError, minimize
from sklearn_surrogates.optimize._optimizer import table_of

GOAL = {"objective": "mass", "limits": {"stress": (None, 160e6)}}


def bracket(x):
    stress = 160e6 * (1 + (1 - x[0]) / 4)
    return {"mass": bowl(x), "stress": stress, "sag": float(x[1]), "job": "a17"}


def told(n=8, **options):
    optimizer = make(EGO, **GOAL | options)
    X = np.random.default_rng(0).uniform(*np.transpose(SQUARE), (n, 2))
    optimizer.tell(X, list(map(bracket, X)))
    return optimizer, X


@pytest.mark.parametrize("cls", [*EVERY, optimize.AdaptiveSampling])
def test_raw_units_ask_the_points_of_a_scaled_constraint(cls):
    is_front, options = cls is optimize.MultiObjectiveEGO, {"n_initial": 5}

    def scaled(x):
        out = bracket(x)
        y = [out["mass"], out["sag"]] if is_front else out["mass"]
        return {"y": y, "constraints": (1 / 160e6) * (out["stress"] - 160e6)}

    released = make(cls, n_constraints=1, **options).run(scaled, 7)
    if cls is optimize.TRMUMS:
        options["low_fidelity"] = lambda x: {"mass": cheap_bowl(x)}
    goal = GOAL | ({"objective": ["mass", "sag"]} if is_front else {})
    named = make(cls, **goal, **options).run(bracket, 7)
    np.testing.assert_allclose(points_of(named), points_of(released), atol=1e-4)
    assert named.history["stress"].tolist() == [bracket(x)["stress"] for x in points_of(named)]
    assert set(named.history["job"]) == {"a17"}


ENDS = st.sampled_from([None, -3, -1, 0, 1, 2])


@settings(max_examples=40, deadline=None, derandomize=True)
@example(None, 0, 1e-12, 0, Random(0))
@example(0, 0, 1e-12, 0, Random(0))
@given(ENDS, ENDS, st.sampled_from([1e-12, 1.0, 160e6]), st.sampled_from([0, 1e7]), st.randoms())
def test_a_run_is_feasible_if_it_lies_within_the_limits(low, high, unit, offset, random):
    if None not in (low, high):
        low, high = sorted([low, high])
    values = [random.randint(-8, 8) / 2 for _ in range(6)]
    ends = tuple(None if end is None else (end + offset) * unit for end in (low, high))
    optimizer = EGO([(0, 9)], objective="mass", limits={"v": ends})
    columns = {"mass": np.arange(6.0), "v": (np.array(values) + offset) * unit}
    optimizer.tell(np.arange(6.0)[:, None], columns)
    within = [(low is None or v >= low) and (high is None or v <= high) for v in values]
    assert optimizer.result().history["feasible"].tolist() == within


def test_a_range_makes_two_columns_and_an_equality_comes_last():
    limits = {"a": (2, 2), "b": (1, 4), "c": (None, np.inf), "d": (0, None)}
    optimizer = EGO([(0, 1)], objective="mass", limits=limits)
    optimizer.tell([0.5], {"mass": 1, "a": 3, "b": 7, "d": -5})
    table = table_of(optimizer)
    sides = [(side.name, side.side) for side in table.problem.sides]
    assert sides == [("b", "low"), ("b", "high"), ("d", "low"), ("a", "equal")]
    assert table.outputs[0] == pytest.approx([1, -6, 1, 5, 0.5])
    assert "breaks b <= 4 by 3, d >= 0 by 5, a = 2 by 1." in optimizer.result().message


def test_a_penalty_does_not_widen_the_tolerance_of_a_limit_of_zero():
    optimizer = EGO([(0, 9)], objective="mass", limits={"gap": (None, 0)})
    gaps = [1e10, 1e10, 1e10, 1e10, -0.2, 0.1, 0.3]
    optimizer.tell(np.arange(7.0)[:, None], {"mass": np.arange(7), "gap": gaps})
    assert optimizer.result().history["feasible"].tolist() == [gap <= 0 for gap in gaps]


def test_every_form_of_a_batch_is_read_alike():
    optimizer, X = told(3)
    frame = pd.DataFrame(list(map(bracket, X)), index=list("abc"))
    labelled = pd.DataFrame(X, index=list("abc"))
    for x, y in [(X, frame), (X, frame.to_dict("list")), (labelled, frame.iloc[::-1])]:
        (other := make(EGO, **GOAL)).tell(x, y)
        np.testing.assert_equal(other.result().history, optimizer.result().history)
    other.tell(labelled[:1], frame[:1])
    assert other.result().history["mass"][3] == frame["mass"]["a"]
    with pytest.raises(ValueError, match="a value for each of the 3 points"):
        optimizer.tell(X, {"mass": 1.0, "stress": [1, 2, 3]})


@pytest.mark.parametrize(
    ("outputs", "cause"),
    [
        (None, "it returned no outputs"),
        (np.nan, "it returned no outputs"),
        ({"mass": 1.0, "stress": np.inf}, "stress was inf"),
        ({"mass": None, "stress": 1.0}, "mass was nan"),
        ({"mass": 1.0}, "stress was not returned"),
        ({"mass": 1.0, "stress": "n/a"}, "stress was not a number"),
        ({"mass": 1.0, "cause": "no mesh"}, "no mesh"),
    ],
)
def test_a_failed_run_says_why(outputs, cause, tmp_path):
    optimizer, _ = told(2, journal=tmp_path / "j")
    optimizer.tell([0, 1], outputs)
    for study in (optimizer, make(EGO, **GOAL, journal=tmp_path / "j")):
        history = study.result().history
        assert history["cause"].tolist() == ["", "", cause] and not history["discarded"].any()


def test_other_limits_and_another_objective_judge_the_runs_anew(tmp_path):
    path = tmp_path / "j"
    optimizer, X = told(journal=path)
    optimizer.tell([2, 0.1], {"mass": 9.0, "stress": np.nan, "sag": 0.1})
    optimizer.run(bracket, 10)
    before, goal = path.read_bytes(), {"objective": "sag", "limits": {"mass": (2, 9)}}
    other = make(EGO, **goal, maximize=True, journal=path)
    history = other.result().history
    within = (history["mass"] >= 2) & (history["mass"] <= 9)
    assert history["feasible"].tolist() == within.tolist() and within[8] and not within.all()
    assert other.result().fun == history["sag"][within].max() and path.read_bytes() == before
    assert other.run(bracket, 11).nfev == 11
    assert json.loads(path.read_bytes()[len(before) :].splitlines()[0])["event"] == "study"
    front = optimize.MultiObjectiveEGO(SQUARE, objective=["mass", "sag", "stress"], journal=path)
    assert front.result().fun.shape[1] == 3


def test_a_study_with_new_limits_forgets_its_search_and_resumes_exactly(tmp_path):
    def study(name, limits, n):
        goal = {"objective": "mass", "limits": limits}
        return make(optimize.TrustRegion, **goal, journal=tmp_path / name).run(bracket, n)

    old, new = GOAL["limits"], {"stress": (None, 140e6), "sag": (0.5, 2)}
    first, _, _ = study("a", old, 5), study("b", old, 5), study("b", new, 6)
    straight, resumed = study("a", new, 7), study("b", new, 7)
    np.testing.assert_equal(points_of(straight), points_of(resumed))
    assert straight.history["trust_radius"][5] == first.history["trust_radius"][3]
    # Each line stands by itself, so the search of one goal never passes for that of another.
    lines = (tmp_path / "a").read_text().splitlines(keepends=True)
    (tmp_path / "a").write_text("".join(line for line in lines if '"event": "study"' not in line))
    assert study("a", old, 8).nfev == 8


def test_a_misspelt_name_stops_the_study_after_one_run_which_is_kept(tmp_path):
    wrong = {"objective": "mass", "limits": {"stres": (None, 160e6)}}
    with pytest.raises(ValueError, match="no output 'stres'.* Is it 'stress'"):
        minimize(bracket, SQUARE, max_evals=9, journal=tmp_path / "j", **wrong)
    history = make(EGO, **GOAL, journal=tmp_path / "j").result().history
    assert history["failed"].tolist() == history["discarded"].tolist() == [False]
    with pytest.raises(ValueError, match="no output 'stres'") as caught:
        minimize(bracket, SQUARE, max_evals=9, callback=lambda result: True, **wrong)
    ((x, returned),) = caught.value.unstored
    assert returned == bracket(x)
    with pytest.raises(ValueError, match="no output 'Mass'.* Is it 'mass'"):
        (optimizer := EGO(SQUARE, objective="Mass")).tell([0, 1], bracket([0, 1]))
    assert optimizer.result().history["mass"].tolist() == [bowl([0, 1])]


def test_runs_from_before_an_output_existed_are_no_failures_to_learn_from(tmp_path):
    told(3, journal=tmp_path / "j")[0].close()
    with pytest.warns(UserWarning, match="no output 'hertz'.* 3 run"):
        optimizer = make(EGO, objective="mass", limits={"hertz": (5, None)}, journal=tmp_path / "j")
    result = optimizer.run(lambda x: bracket(x) | {"hertz": 9}, 5)
    assert result.history["discarded"].tolist() == [True] * 3 + [False] * 2
    assert result.success and not table_of(optimizer).failed.any()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (GOAL | {"n_constraints": 1}, "counts its constraints itself"),
        ({"limits": {"stress": (0, 1)}}, "name one as objective="),
        ({"objective": ["a", "b"]}, "MultiObjectiveEGO"),
        ({"objective": 3}, "name of an output"),
        ({"objective": "a", "limits": {"b": 3}}, "pair of numbers"),
        ({"objective": "a", "limits": {"b": (3, 1)}}, "No value lies within"),
        ({"objective": "a", "limits": {"b": (np.nan, 1)}}, "No value lies within"),
        ({"objective": "a", "limits": [(0, 1)]}, "must be a dict"),
    ],
)
def test_a_bad_goal_is_refused_before_a_file_is_made(options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        EGO(SQUARE, **options, journal=tmp_path / "j")
    assert not list(tmp_path.iterdir())


def test_the_two_ways_of_telling_do_not_mix(tmp_path):
    optimizer = make(EGO, **GOAL, journal=tmp_path / "named")
    for y, more in [
        (1.0, {}),
        (bracket([0, 1]), {"constraints": [0]}),
        ({"y": 1, "constraints": [0]}, {}),
    ]:
        with pytest.raises(ValueError, match="has named outputs"):
            optimizer.tell([0, 1], y, **more)
    with pytest.raises(ValueError, match="has named outputs") as caught:
        optimizer.run(bowl, 3)
    assert len(caught.value.unstored) == 1 and optimizer.result().nfev == 0
    with pytest.raises(JournalError, match="needs objective="):
        make(EGO, n_constraints=1, journal=tmp_path / "named")
    make(EGO, n_constraints=1, journal=tmp_path / "counted")
    with pytest.raises(JournalError, match="takes no objective="):
        make(EGO, **GOAL, journal=tmp_path / "counted")


def test_gradients_and_noise_follow_their_outputs_to_another_goal(tmp_path):
    optimizer = make(EGO, **GOAL, journal=tmp_path / "j")
    gradients = {"mass": [1, 2], "stress": [-320e6, 0], "sag": [0, 1]}
    optimizer.tell([0, 1], bracket([0, 1]), gradients=gradients, noise_variance={"sag": 4})
    optimizer.tell([1, 1], bracket([1, 1]) | {"gradients": [3, 4], "noise_variance": 0.5})
    table = table_of(optimizer)
    np.testing.assert_allclose(table.gradients, [[[1, 2], [-2, 0]], [[3, 4], [np.nan] * 2]])
    assert table.noise.tolist() == [[0, 0], [0.5, 0]]
    goal = {"objective": "stress", "limits": {"sag": (2, None)}}
    table = table_of(make(EGO, **goal, journal=tmp_path / "j"))
    assert table.gradients[0].tolist() == [[-320e6, 0], [0, -0.5]]
    assert table.noise[0].tolist() == [0, 1]


def test_no_odd_output_costs_a_run(tmp_path):
    odd = {"mesh": object(), 7: 1, "gradients": "none", "file": tmp_path, "modes": np.ones(2)}
    with pytest.warns(UserWarning, match="A run is stored"):
        make(EGO, **GOAL, journal=tmp_path / "j").run(lambda x: bracket(x) | odd, 1)
    history = make(EGO, **GOAL, journal=tmp_path / "j").result().history
    assert not history["failed"][0] and history["file"][0] == str(tmp_path)
    assert history["modes"][0] == [1, 1] and "object" in history["mesh"][0]


def test_a_curve_may_be_the_objective_of_a_survey_or_a_calibration(tmp_path):
    def simulate(x):
        return {"trace": decay(x), "start": x[1]}

    goal = {"objective": "trace", "limits": {"start": (None, 2.5)}}
    for name, build in {
        "survey": lambda **more: make(optimize.AdaptiveSampling, **more),
        "fit": lambda **more: make(optimize.Calibration, observed=decay([1, 2]), sigma=0.1, **more),
    }.items():
        result = build(**goal, journal=tmp_path / name).run(simulate, 5)
        assert result.history["feasible"].tolist() == (points_of(result)[:, 1] <= 2.5).tolist()
        released = build()
        released.tell(points_of(result), list(map(decay, points_of(result))))
        again = build(**goal, journal=tmp_path / name).result()
        np.testing.assert_equal(again.history["y"], released.result().history["y"])


def test_fidelities_and_a_pickle_keep_the_goal():
    optimizer = make(optimize.KrigingGradient, **GOAL, costs=[1, 10])
    optimizer.run(lambda x, fidelity: bracket(x), 4)
    copy = pickle.loads(pickle.dumps(optimizer))
    first, second = (one.run(lambda x, fidelity: bracket(x), 6) for one in (optimizer, copy))
    np.testing.assert_equal(first.history, second.history)
    assert 0 in first.history["fidelity"] and not first.history["failed"].any()


def test_the_result_has_the_best_outputs_and_a_model_of_each_number():
    optimizer, X = told(12)
    optimizer.tell([0.3, 1], bracket([0.3, 1]) | {"sag": None})
    optimizer.tell([0, 2], {"mass": None, "stress": 1e20})
    result, Z = optimizer.result(), X[:4] * 0.9
    assert result.outputs == bracket(result.x) and result.limits == GOAL["limits"]
    assert list(result.surrogates) == ["mass", "stress", "sag"]
    for found in (result, pickle.loads(pickle.dumps(result))):
        for name in ("stress", "sag"):
            truth = [bracket(z)[name] for z in Z]
            assert found.surrogates[name].predict(Z) == pytest.approx(truth, rel=1e-2)
    with pytest.raises(KeyError, match="models of"):
        result.surrogates["job"]
    result.outputs["mass"] = 0
    assert optimizer.result().outputs == bracket(result.x)
    assert make(EGO, **GOAL).result().outputs is None


def test_a_front_has_the_outputs_of_each_member_and_models_take_named_points():
    bounds = {"a": (-2, 2), "b": optimize.Integer(0, 3)}
    result = minimize(
        lambda x: bracket([x["a"], x["b"]]),
        bounds,
        objective=["mass", "stress"],
        max_evals=6,
        random_state=0,
    )
    assert [[one["mass"], one["stress"]] for one in result.outputs] == result.fun.tolist()
    sags = result.surrogates["sag"].predict(result.x)
    assert sags == pytest.approx([x["b"] for x in result.x], abs=0.05)


def test_a_number_that_was_left_as_text_counts_once_the_goal_names_it(tmp_path):
    parsed = {"mass": " 3.5\n", "stress": "1.2E+08", "sag": "0.25", "job": "017"}
    with EGO(SQUARE, **GOAL, journal=tmp_path / "j") as optimizer:
        optimizer.tell([0, 1], parsed, noise_variance={"stress": 0.0})
        optimizer.tell([1, 1], parsed | {"stress": "NaN", "cause": "diverged"})
        result = optimizer.result()
    assert result.outputs == {"mass": 3.5, "stress": 1.2e8, "sag": "0.25", "job": "017"}
    assert result.history["cause"].tolist() == ["", "diverged"]
    assert EGO(SQUARE, objective="sag", journal=tmp_path / "j").result().fun == 0.25


def test_the_message_says_what_keeps_runs_from_being_judged(tmp_path):
    told(3, journal=tmp_path / "j")[0].close()
    with pytest.warns(UserWarning, match="no output 'mas'"):
        result = minimize(bracket, SQUARE, objective="mas", max_evals=3, journal=tmp_path / "j")
    assert result.message.endswith("3 discarded, of which 3 have no number as 'mas'.")


@pytest.mark.parametrize(
    ("limited", "remedy"),
    [("x0", "'x0' is a variable: .* its bounds"), ("job", "mend the name or what it holds")],
)
def test_a_limit_on_a_variable_or_on_text_gets_its_own_remedy(limited, remedy, tmp_path):
    optimizer = EGO(SQUARE, objective="mass", limits={limited: (0, 1)}, journal=tmp_path / "j")
    with optimizer, pytest.raises(ValueError, match=remedy):
        optimizer.tell([0, 1], bracket([0, 1]))


def test_a_solvers_log_as_the_only_cause_leaves_the_message_one_short_line():
    optimizer = EGO(SQUARE, **GOAL)
    optimizer.tell([0, 1], None, cause="=" * 150 + "\n" + "bad cell\n" * 99)
    message = optimizer.result().message
    assert "because =====" in message and "\n" not in message and len(message) < 250
