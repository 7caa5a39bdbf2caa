"""RobustDesign, against closed forms and brute force."""

import pickle
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import brentq

from sklearn_surrogates._probability.distributions import Marginals
from sklearn_surrogates._space import Region, Space
from sklearn_surrogates.optimize import Categorical, Integer, Ordinal, Real, RobustDesign
from sklearn_surrogates.optimize._strategies.robust.scatter import Scatter
from sklearn_surrogates.optimize._strategies.robust.statistics import Effort, Measure, Sampler
from sklearn_surrogates.optimize._strategies.robust.verdict import Judge, Verdict, chances
from sklearn_surrogates.sampling import Joint

LOADS = {"a": stats.norm(10, 1), "b": stats.norm(5, 2)}


def bar(x):
    return {"mass": x["size"], "margin": x["size"] - x["a"] - x["b"]}


def bar_study(high=40, inputs=LOADS, **options):
    options = {"objective": "mass", "limits": {"margin": (0, None)}, "random_state": 0} | options
    return RobustDesign({"size": (10, high)}, inputs, **options)


@cache
def finished_bar():
    study = bar_study()
    return study, study.run(bar, 14)


class Formula:
    """A predictor without error, of the values of a run."""

    spread = 1.0

    def __init__(self, space, f):
        self.mean = lambda U: f(space.scaled_from_unit(U))


def sampler_of(d, rarest):
    inputs = {f"z{j}": stats.norm() for j in range(d)}
    region, names = Region(Space({"size": (0, 1)}), None), list(inputs)
    scatter = Scatter.of(region, Marginals(inputs, names, {}), names, rarest)
    return Sampler(scatter, Effort(4096, 64, 256, 1e-5))


class TestSamples:
    @settings(max_examples=12, deadline=None, derandomize=True)
    @given(d=st.integers(1, 20), digits=st.floats(1, 8), seed=st.integers(0, 99))
    def test_the_quantile_of_a_plane_is_its_closed_form(self, d, digits, seed):
        share, slopes = 10**-digits, np.random.default_rng(seed).normal(size=d)
        sampler = sampler_of(d, share)
        plane = Formula(sampler.scatter.space, lambda X: X[:, 1:] @ slopes / np.linalg.norm(slopes))
        level = sampler.read(Measure(plane, share), np.zeros(1)).value
        assert stats.norm.sf(level) == pytest.approx(share, rel=0.06)

    def test_a_lower_quantile_is_as_precise(self):
        sampler = sampler_of(3, 1e-3)
        plane = Formula(sampler.scatter.space, lambda X: X[:, 2])
        level = sampler.read(Measure(plane, 0.999), np.zeros(1)).value
        assert level == pytest.approx(stats.norm.ppf(1e-3), abs=0.02)

    @pytest.mark.parametrize("d, n_ways", [(3, 2), (6, 6), (12, 12)])
    def test_the_interval_holds_with_many_ways_to_fail(self, d, n_ways):
        sampler, exact = sampler_of(d, 1e-4), 1 - stats.norm.cdf(4) ** n_ways
        worst = Formula(sampler.scatter.space, lambda X: X[:, 1 : 1 + n_ways].max(axis=1))
        _, ((low, high),), _ = chances(sampler, [Measure(worst, 1e-4, 4.0)], np.zeros(1))
        assert low <= exact <= high < low + exact

    def test_a_draw_that_breaks_two_limits_counts_once(self):
        sampler, rho = sampler_of(2, 1e-2), 0.9
        ways = (lambda X: X[:, 1], lambda X: rho * X[:, 1] + np.sqrt(1 - rho**2) * X[:, 2])
        limits = [Measure(Formula(sampler.scatter.space, f), 0.02, 2.0) for f in ways]
        exact = 1 - stats.multivariate_normal(cov=[[1, rho], [rho, 1]]).cdf([2, 2])
        assert chances(sampler, limits, np.zeros(1))[2] == pytest.approx(exact, rel=0.03)

    def test_anchors_carry_a_quantile_to_a_design_where_two_sides_trade(self):
        sampler = sampler_of(1, 0.01)
        either = Formula(sampler.scatter.space, lambda X: np.abs(X[:, 0] - 0.5 + X[:, 1]))
        reading = sampler.read(Measure(either, 0.01), np.array([0.5]))
        moved = either.mean(sampler.scatter.runs(np.array([[0.8]]), reading.anchors))
        exact = stats.foldnorm(0.3).isf(0.01)
        assert reading.carried(moved[None])[0][0] == pytest.approx(exact, abs=0.015)
        assert exact - reading.value > 0.09


class TestDesigns:
    def test_the_lightest_bar_is_the_closed_form(self):
        result, load = finished_bar()[1], stats.norm(15, np.sqrt(5))
        assert result.success and list(result.x) == ["size"]
        assert result.fun == pytest.approx(load.isf(1e-3), rel=2e-3)
        (low, high), true = result.probability_interval[0], load.sf(result.x["size"])
        assert low <= true <= high <= 1.25e-3
        assert result.system_probability == result.probability[0] <= 1e-3
        assert result.outputs == pytest.approx(
            {"mass": result.fun, "margin": result.fun - 15}, 1e-2
        )

    def test_loads_that_move_together_need_a_heavier_bar(self):
        result = bar_study(inputs=Joint(LOADS, {("a", "b"): 0.6})).run(bar, 14)
        assert result.fun == pytest.approx(stats.norm(15, np.sqrt(7.4)).isf(1e-3), rel=2e-3)

    def test_each_limit_has_its_own_probability(self):
        study = RobustDesign(
            {"a": (0, 10), "b": (0, 10)},
            {"a": stats.norm(0, 0.3), "b": stats.uniform(-1, 2)},
            {"b": 0.1, "a": 1e-5},
            objective="sum",
            limits={"a": (2, None), "b": (3, None)},
            random_state=0,
        )
        result = study.run(lambda x: x | {"sum": x["a"] + x["b"]}, 14)
        assert result.x == pytest.approx({"a": 2 + 0.3 * stats.norm.isf(1e-5), "b": 3.8}, abs=0.02)

    def test_a_narrow_valley_loses_to_a_wide_one(self):
        def valleys(x):
            return -1.3 * np.exp(-(((x["a"] - 2) / 0.3) ** 2)) - np.exp(-(((x["a"] - 7) / 2) ** 2))

        study = RobustDesign({"a": (0, 10)}, {"a": stats.norm(0, 0.5)}, random_state=0)
        study.tell({"a": 2.0}, valleys({"a": 2.0}))
        result = study.run(valleys, 22)
        assert result.x["a"] == pytest.approx(7, abs=0.15)
        assert result.fun == pytest.approx(-1 / np.sqrt(1 + 2 * 0.25**2), abs=0.01)
        assert result.probability.shape == (0,) and result.probability_interval.shape == (0, 2)

    def test_a_low_quantile_of_a_profit_is_maximized(self):
        study = RobustDesign(
            {"a": (0, 4)}, {"price": stats.norm(4, 1)}, quantile=0.05, maximize=True, random_state=0
        )
        result = study.run(lambda x: x["price"] * x["a"] - x["a"] ** 2, 16)
        best = stats.norm(4, 1).ppf(0.05) / 2
        assert (result.x["a"], result.fun) == pytest.approx((best, best**2), abs=0.04)

    def test_a_high_quantile_of_a_cost_is_the_bad_case(self):
        study = RobustDesign({"size": (1, 1)}, {"a": LOADS["a"]}, quantile=0.95, random_state=0)
        for a in np.linspace(7, 13, 6):
            study.tell({"size": 1, "a": a}, a)
        assert study.result().fun == pytest.approx(LOADS["a"].ppf(0.95), abs=0.02)

    def test_whole_numbers_gauges_and_categories(self):
        bounds = {
            "bolts": Integer(2, 8),
            "gauge": Ordinal([1, 2, 3]),
            "alloy": Categorical(["a", "b"]),
        }
        inputs = {"gauge": stats.norm(0, 0.05), "load": stats.norm(8, 1)}

        def joint(x):
            assert isinstance(x["bolts"], int)
            strength = x["bolts"] + 2 * x["gauge"] + 2 * (x["alloy"] == "b")
            cost = x["bolts"] + 2.6 * x["gauge"] + 1.2 * (x["alloy"] == "b")
            return {"y": cost, "constraints": [x["load"] - strength]}

        result = RobustDesign(bounds, inputs, 0.01, n_constraints=1, random_state=0).run(joint, 22)
        assert result.success and result.x == {"bolts": 7, "gauge": 1, "alloy": "b"}

    def test_known_constraints_bind_the_nominal_design(self):
        study = RobustDesign(
            {"a": (0, 4), "b": Real(0.1, 4, log=True)},
            {"a": stats.norm(0, 0.2)},
            known_constraints=lambda x: 3 - x["a"] - x["b"],
            random_state=0,
        )
        result = study.run(lambda x: x["a"] ** 2 + 2 * x["b"] ** 2, 20)
        assert result.x == pytest.approx({"a": 2, "b": 1}, abs=0.05)

    def test_the_design_keeps_its_scatter_out_of_where_runs_fail(self):
        study = RobustDesign({"a": (0, 10)}, {"a": stats.norm(0, 0.5)}, 0.01, random_state=0)
        result = study.run(lambda x: x["a"] if x["a"] > 3 else np.nan, 20)
        assert 3 + 0.5 * stats.norm.isf(0.0125) < result.x["a"] < 5
        assert "Failed runs hold the design back" in result.message

    def test_a_curved_limit_has_the_probability_of_brute_force(self):
        def rod(x):
            return {"y": x["d"] ** 2, "constraints": [x["force"] / x["d"] ** 2 - 1]}

        inputs = {"d": stats.norm(0, 0.1), "force": stats.gumbel_r(8, 1)}
        study = RobustDesign({"d": (2, 6)}, inputs, 0.01, n_constraints=1, random_state=1)
        while (result := study.result()).nfev < 20:
            for x in study.ask(4):
                study.tell(x, **rod(x))
        errors = inputs["d"].ppf((np.arange(4000) + 0.5) / 4000)

        def chance(d):
            return inputs["force"].sf((d + errors) ** 2).mean()

        low, high = result.probability_interval[0]
        assert low <= chance(result.x["d"]) <= high
        assert result.x["d"] == pytest.approx(brentq(lambda d: chance(d) - 0.01, 2, 6), rel=0.005)


class TestVerdicts:
    def test_it_says_when_no_design_is_safe_enough(self):
        result = bar_study(high=19).run(bar, 12)
        assert not result.success and "No design was found that is safe enough" in result.message
        assert "margin >= 0" in result.message and result.x["size"] == pytest.approx(19)
        assert result.probability[0] == pytest.approx(stats.norm(15, 5**0.5).sf(19), rel=0.05)

    def test_a_design_that_no_run_was_near_is_not_confirmed(self):
        study, rng = bar_study(), np.random.default_rng(0)
        for size in np.linspace(30, 40, 12):
            x = {"size": size, "a": rng.normal(10, 2), "b": rng.normal(5, 4)}
            study.tell(x, bar(x))
        result = study.result()
        assert not result.success and "Run more" in result.message

    def test_a_design_that_may_be_safe_comes_before_one_that_is_not(self, monkeypatch):
        unsafe, unsure = (
            Verdict(np.zeros(1), 0.0, np.array([p]), np.array([ends]), p, np.array([1e-3]), True)
            for p, ends in [(0.02, (0.01, 0.03)), (1e-3, (0, 0.5))]
        )
        monkeypatch.setattr(Judge, "_tries", lambda *_: [unsafe, unsure])
        assert Judge(None, None, []).verdict(None) is unsure

    def test_the_scatter_keeps_out_of_most_of_the_gap_between_failed_runs_and_others(self):
        study = RobustDesign({"a": (0, 10)}, {"a": stats.norm(0, 0.1)}, random_state=0)
        for a in [1, 2, 3.3, 3.5, 3.7, 4, 5, 7, 9]:
            study.tell({"a": a}, a if a > 3 else np.nan)
        assert study.result().x["a"] - 0.1 * stats.norm.isf(1e-3) > 2 + 0.7 * (3.3 - 2)

    def test_a_safe_estimate_with_a_wide_interval_is_no_success(self):
        study = RobustDesign({"size": (1, 1)}, {"a": LOADS["a"]}, n_constraints=1, random_state=0)
        for a in np.linspace(7, 13, 8):
            study.tell({"size": 1, "a": a}, a, constraints=[a - 13.3], noise_variance=[0, 0.09])
        result = study.result()
        assert result.probability[0] < 1e-3 < 1.25e-3 < result.probability_interval[0, 1]
        assert not result.success and "known to be safe enough yet" in result.message

    def test_without_runs_nothing_is_known(self):
        result = bar_study().result()
        assert result.x is None and not result.success
        assert result.probability_interval.tolist() == [[0, 1]]

    def test_it_stops_early_once_nothing_is_in_doubt(self):
        result = bar_study().run(bar, 40, stop_early=True)
        assert result.success and result.nfev < 30


class TestOutputsThatDoNotVary:
    def test_a_constant_on_its_limit_changes_nothing(self):
        study = bar_study(limits={"margin": (0, None), "gap": (None, 0)})
        result = study.run(lambda x: bar(x) | {"gap": 0.0}, 10)
        assert result.success and "gap <= 0 was the same in every run" in result.message
        assert result.fun == pytest.approx(stats.norm(15, 5**0.5).isf(1e-3), rel=2e-3)

    def test_rare_draws_are_run_while_an_output_has_never_varied(self):
        study = told_excess([(30, 9), (32, 11), (35, 10), (38, 8), (39, 12), (36, 9.5)])
        assert max(abs(x["a"] - 10) for x in study.ask(3)) > 4

    def test_a_clipped_output_is_modelled_below_its_floor(self):
        runs = [(size, size + over) for size in (11, 13, 15) for over in (-2, -1, size / 20)]
        runs += [(12, 14), (14, 15.5), (13, 13.1), (13.1, 13.3), (20, 10), (30, 12), (13.1, 12.9)]
        result = told_excess(runs).result()
        assert result.x["size"] == pytest.approx(stats.norm(10, 1).isf(1e-3), abs=0.02)
        assert result.outputs["excess"] == 0

    def test_one_run_off_the_floor_is_no_model(self):
        runs = [(12, a) for a in (7, 8, 9, 10, 11, 11.5, 14)]
        result = told_excess(runs, size=(12, 12)).result()
        assert result.probability_interval.tolist() == [[0, 1]]
        assert not result.success and "looks clipped" in result.message


def told_excess(runs, size=(10, 40)):
    options = {"objective": "mass", "limits": {"excess": (None, 0)}, "random_state": 0}
    study = RobustDesign({"size": size}, {"a": LOADS["a"]}, **options)
    for size, a in runs:
        study.tell({"size": size, "a": a}, {"mass": size, "excess": max(a - size, 0)})
    return study


class TestStudies:
    def test_a_journal_and_a_pickle_resume_exactly(self, tmp_path):
        def go(study, n):
            for _ in range(n):
                study.tell(x := study.ask(), bar(x))
            return study

        with bar_study(journal=tmp_path / "a.jsonl") as first:
            go(first, 8)
        copied, whole = pickle.loads(pickle.dumps(go(bar_study(), 8))), go(bar_study(), 9)
        with bar_study(journal=tmp_path / "a.jsonl") as resumed:
            assert go(resumed, 1).ask() == go(copied, 1).ask() == whole.ask()

    def test_a_journal_serves_another_probability_and_wider_bounds(self, tmp_path):
        inputs, path = LOADS | {"size": stats.norm(0, 2)}, tmp_path / "a.jsonl"
        with bar_study(20, inputs, journal=path) as study:
            assert not study.run(bar, 10).success
            study.set_bounds({"size": (10, 30)})
        result = bar_study(20, inputs, journal=path, failure_probability=1e-2).run(bar, 18)
        assert result.x["size"] == pytest.approx(stats.norm(15, 3).isf(1e-2), rel=3e-3)

    def test_a_discrete_input_is_asked_at_its_values(self):
        inputs = {"n": stats.poisson(3), "k": stats.rv_discrete(values=([0.5, 1.25], [0.7, 0.3]))()}
        points = RobustDesign({"a": (0, 1)}, inputs, random_state=0).ask(8)
        assert {x["k"] for x in points} == {0.5, 1.25}
        assert all(isinstance(x["n"], int) for x in points)

    @pytest.mark.parametrize(
        ("changes", "words"),
        [
            ({"bounds": [(0, 1)]}, "must be a dict"),
            ({"inputs": [stats.norm()]}, "inputs must be a dict"),
            ({"inputs": {"a": 3}}, "frozen"),
            ({"inputs": {"size": stats.norm(20, 1)}}, "centre it on 0"),
            ({"bounds": {"a": Categorical(["x", "y"])}}, "no tolerance"),
            ({"failure_probability": 0.999}, "reliability of 0.999"),
            ({"failure_probability": [0.1, 0.1], "n_constraints": 1}, "2 numbers, for 1"),
            ({"failure_probability": {"sag": 0.1}}, "names in limits"),
            ({"inputs": {"a": stats.pareto(1)}, "failure_probability": 1e-5}, "'a' is too heavy"),
            ({"quantile": 95}, "quantile"),
            ({"n_equalities": 1}, "always broken"),
        ],
    )
    def test_bad_arguments_are_refused_before_a_journal_is_made(self, changes, words, tmp_path):
        arguments = {"bounds": {"size": (10, 40)}, "inputs": LOADS, "journal": tmp_path / "a"}
        with pytest.raises(ValueError, match=words):
            RobustDesign(**arguments | changes)
        assert not list(tmp_path.iterdir())
