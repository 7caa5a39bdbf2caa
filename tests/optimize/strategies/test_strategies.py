"""What is particular to each optimizer."""

import numpy as np
import pytest
from helpers import PAPER, REGRESSORS, differences
from optimizers import SQUARE, below, bowl, cheap_bowl, make
from scipy.optimize import minimize as scipy_minimize
from scipy.spatial.distance import pdist

import sklearn_surrogates as ss
from sklearn_surrogates import optimize, problems
from sklearn_surrogates.optimize import EGO, TRMUMS, KrigingGradient, TrustRegion
from sklearn_surrogates.sampling import latin_hypercube

PROBLEMS = [p for p in vars(problems).values() if isinstance(p, problems.Problem)]


def solve(cls, problem, max_evals, until=None, **options):
    optimizer = make(cls, problem.bounds, **problem.options | options)
    return optimizer.run(problem, max_evals, callback=until)


@pytest.mark.parametrize("problem", [*PROBLEMS, problems.rosenbrock(3)], ids=lambda p: p.name)
def test_a_problems_optimum_is_feasible_and_cannot_be_improved(problem):
    sign, (low, high) = -1 if problem.maximize else 1, np.transpose(problem.bounds)

    def outputs(u):
        return np.ravel(problem.evaluate([low + u * (high - low)])) / max(abs(problem.optimum), 1)

    start = (problem.x_optimum - low) / (high - low)
    assert problem.evaluate([problem.x_optimum]).ravel()[0] == pytest.approx(problem.optimum, 1e-5)
    assert outputs(start)[1:].max(initial=0) < 1e-6
    limits = [{"type": "ineq", "fun": lambda u: -outputs(u)[1:]}] if problem.n_constraints else []
    polished = scipy_minimize(
        lambda u: sign * outputs(u)[0], start, bounds=[(0, 1)] * len(low), constraints=limits
    )
    assert polished.fun >= sign * outputs(start)[0] - 1e-5


class TestEGO:
    @pytest.mark.parametrize("cls", REGRESSORS)
    def test_every_surrogate_leads_to_the_optimum(self, cls):
        fun = cheap_bowl if cls is ss.PolynomialRegressor else lambda x: bowl(x) - 1
        assert make(EGO, surrogate=cls()).run(fun, 20, callback=below(0.01)).fun < 0.01

    @pytest.mark.parametrize(
        "infill", ["pi", "lower_bound", "mean", optimize.ExpectedImprovement(0.8)]
    )
    def test_two_stage_criteria(self, infill):
        assert make(EGO, infill=infill).run(bowl, 20, callback=below(1.01)).fun < 1.01

    def test_maximum_error_spreads_out(self):
        history = make(EGO, infill="std").run(bowl, 16).history
        assert pdist(np.c_[history["x0"], history["x1"]]).min() > 0.2

    @pytest.mark.parametrize(
        "infill",
        ["goal_seeking", optimize.GoalSeeking(-7), "conditional_lower_bound", "one_stage_ei"],
    )
    def test_one_stage_criteria_see_through_three_equal_samples(self, infill):
        def deceptive(x):
            return problems.forrester(x) * np.sin(2 * np.pi * x[0]) ** 2

        optimizer = make(EGO, [(0, 1)], infill=infill, n_initial=3)
        optimizer.tell([0, 0.5, 1], [0, 0, 0])
        assert optimizer.run(deceptive, 20, callback=below(-5.98)).fun < -5.98

    def test_the_maximum_violation_model_and_the_swarm(self):
        options = {"constraint_model": "max_violation", "infill_search": "swarm"}
        target = 1.03 * problems.construction.optimum
        assert solve(EGO, problems.construction, 25, below(target), **options).fun < target

    def test_feasibility_comes_first(self):
        def needle(x):
            return {"y": x.sum(), "constraints": [np.sum((x - 0.8) ** 2) - 0.05**2]}

        history = (
            make(EGO, [(0, 1)] * 3, n_constraints=1).run(needle, 22, callback=below(np.inf)).history
        )
        assert not history["feasible"][:8].any() and history["feasible"].any()

    def test_a_batch_from_several_optima(self):
        optimizer, X = make(EGO, [(0, 6)], batch="optima"), np.linspace(0, 6, 13)[:, None] + 0.0
        optimizer.tell(X, np.cos(np.pi * X[:, 0] + 0.7))
        assert np.sort(optimizer.ask(3).ravel()) == pytest.approx([0.78, 2.78, 4.78], abs=0.1)

    def test_reinterpolation_expects_nothing_of_a_point_already_run(self, rng):
        X = np.linspace(0, 1, 15)[:, None]
        y = (X[:, 0] - 0.4) ** 2 + rng.normal(0, 0.03, 15)

        def at_the_runs(uncertainty):
            surrogate = ss.Kriging(uncertainty=uncertainty)
            optimizer = make(EGO, [(0, 1)], surrogate=surrogate, noisy=True)
            optimizer.tell(X, y)
            return optimizer.infill_values(X).max()

        assert at_the_runs("reinterpolation") < at_the_runs(ss.Kriging().uncertainty) - np.log(20)

    def test_told_gradients_are_used(self):
        def with_gradient(x):
            return {"y": bowl(x), "gradients": differences(bowl, x)}

        surrogate = ss.GradientEnhancedKriging()
        plain, enhanced = (
            make(EGO, surrogate=surrogate, n_initial=3).run(f, 7).fun for f in (bowl, with_gradient)
        )
        assert enhanced - 1 < (plain - 1) / 10

    @pytest.mark.parametrize("surrogate", [None, ss.CoKriging()])
    def test_told_fidelities_are_used_and_never_the_best(self, surrogate):
        optimizer = make(EGO, [(0, 1)], surrogate=surrogate, n_initial=4)
        cheap, dear = np.linspace(0, 1, 11)[:, None], np.array([[0], [0.4], [0.6], [1]])
        optimizer.tell(cheap, problems.forrester_cheap.evaluate(cheap) - 100, fidelity=0)
        optimizer.tell(dear, problems.forrester.evaluate(dear), fidelity=1)
        assert optimizer.run(problems.forrester, 17).fun == pytest.approx(-6.02, abs=0.01)


class TestKrigingGradient:
    def test_the_last_digits(self):
        result = solve(KrigingGradient, problems.springs, 36)
        assert result.fun == pytest.approx(problems.springs.optimum, abs=1e-5)

    def test_lands_on_an_active_constraint_from_the_feasible_side(self):
        result = solve(KrigingGradient, problems.box, 46)
        assert result.success and result.fun == pytest.approx(12, rel=1e-4)

    def test_the_papers_variant_alternates(self):
        options = {"local_model": "global", "infill_search": "swarm", "n_initial": 21}
        result = solve(
            KrigingGradient,
            problems.branin,
            35,
            below(0.3985, least=25),
            surrogate=ss.Kriging(**PAPER),
            **options,
        )
        assert result.history["step"][21:25].tolist() == ["global", "local"] * 2
        assert result.fun < 0.3985

    @pytest.mark.parametrize(
        ("rule", "message"),
        [
            ({"expected_improvement_tol": 1e-2}, "expected improvement"),
            ({"improvement_tol": 1e-2}, "actual improvement"),
            ({"patience": 3}, "no improvement in 3"),
            ({"local_patience": 2}, "local optimum"),
        ],
    )
    def test_each_stopping_rule(self, rule, message):
        off = dict.fromkeys(
            ["expected_improvement_tol", "improvement_tol", "patience", "local_patience"]
        )
        result = make(KrigingGradient, **off | rule).run(bowl, 80, stop_early=True)
        assert result.nfev < 80 and message in result.message


class TestRefit:
    @staticmethod
    def evidence(ratio=None, change=0.0, gain=0.0):
        return optimize.RefitEvidence(10, 9, 5, ratio, 2, lambda: change, lambda: gain)

    def test_the_papers_rules(self):
        ratios = [-1, 0.25, 0.5, 1, 2]
        two, three = optimize.TrustRatioRefit(), optimize.TrustRatioRefit(good=(0.75, 1.25))
        assert [two.decide(self.evidence(r)) for r in ratios] == ["global"] * 2 + ["none"] * 3
        assert [three.decide(self.evidence(r)) for r in ratios[1:]] == [
            "global",
            "local",
            "none",
            "local",
        ]
        by_change = [
            optimize.LikelihoodRatioRefit().decide(self.evidence(change=c))
            for c in (-9, -2, 0.5, 2, 9)
        ]
        assert by_change == ["global", "local", "none", "local", "global"]
        assert [optimize.ChiSquareRefit().decide(self.evidence(gain=g)) for g in (2.9, 3.1)] == [
            "none",
            "global",
        ]

    def test_a_poor_step_is_seen_behind_later_runs(self):
        optimizer = make(TrustRegion, refit="tr-mums", surrogate=ss.Kriging())
        optimizer.run(bowl, 3)
        step, geometry = optimizer.ask(2)
        optimizer.tell([step, geometry], [99.0, bowl(geometry)])
        assert optimizer.result().history["trust_ratio"][3] < 0
        optimizer.ask()
        assert optimizer.result().n_refits == 2

    def test_the_likelihood_ratio_has_no_units(self):
        def changes(unit):
            class Recording(optimize.RefitPolicy):
                def decide(self, evidence):
                    seen.append(evidence.log_likelihood_change())
                    return "none"

            seen, optimizer = [], make(EGO, surrogate=ss.Kriging(**PAPER), refit=Recording())
            for X in np.split(latin_hypercube(12, SQUARE, 0), [8, 10]):
                optimizer.tell(X, [unit * bowl(x) for x in X])
                optimizer.ask()
            return seen

        assert changes(1e6) == pytest.approx(changes(1), abs=0.01)

    def test_counts(self):
        policies = ["once", optimize.ChiSquareRefit(), "always"]
        once, tested, always = (make(EGO, refit=policy).run(bowl, 16) for policy in policies)
        assert once.n_refits == 1 <= tested.n_refits < always.n_refits == 10
        assert once.n_likelihood_evals < tested.n_likelihood_evals < always.n_likelihood_evals


class TestTrustRegions:
    @pytest.mark.parametrize("gradients", [False, True])
    @pytest.mark.parametrize("correction", ["kriging", "first_order", "second_order"])
    @pytest.mark.parametrize("scaling", ["additive", "multiplicative"])
    def test_every_scaling_converges_from_an_infeasible_start(self, scaling, correction, gradients):
        def both(x):
            return np.array([bowl(x), 1 - x[0] + 0.1 * x[1] ** 2])

        def dear(x):
            slopes = differences(both, x) if gradients else None
            return {"y": both(x)[0], "constraints": both(x)[1:], "gradients": slopes}

        def cheap(x):
            calls.append(x)
            return {"y": cheap_bowl(x) + 1, "constraints": [0.8 - x[0]]}

        calls, options = [], {"scaling": scaling, "correction": correction, "x0": [-1.5, 2.5]}
        exact = scipy_minimize(
            bowl, [1, 1], constraints={"type": "ineq", "fun": lambda x: -both(x)[1]}
        )
        optimizer = make(TRMUMS, low_fidelity=cheap, n_constraints=1, **options)
        result = optimizer.run(dear, 30, callback=below(exact.fun + 2e-3))
        assert result.success and result.fun == pytest.approx(exact.fun, abs=2e-3)
        assert result.n_low_fidelity_evals == len(calls)

    def test_the_engine(self):
        engine = problems.engine
        X = latin_hypercube(25, engine.bounds, 0)
        cheap = ss.PolynomialRegressor(2).fit(X, engine.evaluate(X))
        result = solve(
            TRMUMS,
            engine,
            25,
            lambda r: r.success and r.fun >= 55.6,
            low_fidelity=cheap,
            x0=engine.x0,
        )
        assert result.history["y"][0] == pytest.approx(30.277, abs=1e-3)
        assert result.success and result.fun >= 55.6

    @pytest.mark.parametrize("cls", [TrustRegion, TRMUMS])
    def test_steps_stay_in_the_region_and_end_in_the_nearest_basin(self, cls):
        optimizer = make(cls, [(0, 1)], x0=[0.25], radius=0.05)
        result = optimizer.run(problems.forrester, 60, stop_early=True)
        assert result.history["x0"][0] == 0.25 and result.nfev < 60
        assert result.x == pytest.approx(0.1426, abs=1e-3)
        assert np.nanmax(result.history["trust_ratio"]) > 0.75

    def test_x0_must_be_inside(self):
        with pytest.raises(ValueError, match="x0 must be one point inside"):
            TrustRegion(SQUARE, x0=[5, 5])


def test_the_knowledge_gradient_runs_the_minimum_that_it_has_learnt(rng):
    optimizer = make(optimize.KnowledgeGradient, noisy=True)
    assert bowl(optimizer.run(lambda x: bowl(x) + rng.normal(0, 0.01), 25).x) < 1.005


class TestActiveSubspaceKG:
    def test_without_a_subspace_it_is_the_knowledge_gradient(self):
        plain = make(optimize.KnowledgeGradient).run(bowl, 12).history
        full = make(optimize.ActiveSubspaceKG, threshold=0).run(bowl, 12).history
        assert np.array_equal(plain["x0"], full["x0"]) and full["subspace_dimension"][-1] == 2

    def test_told_gradients_reveal_a_hidden_direction(self, rng):
        direction = rng.normal(size=12) / 3

        def hidden(x):
            return {"y": (x @ direction - 1) ** 2, "gradients": 2 * (x @ direction - 1) * direction}

        result = make(optimize.ActiveSubspaceKG, [(-1, 1)] * 12, n_initial=5).run(hidden, 12)
        assert (result.history["subspace_dimension"][5:] == 1).all() and result.fun < 1e-3

    def test_a_slice_finishes_what_a_rough_subspace_cannot(self, tmp_path):
        plane = np.linalg.qr(np.random.default_rng(0).normal(size=(12, 2)))[0]

        def hidden(x):
            a, b = x @ plane
            return (a - 0.4) ** 2 + 3 * (b + a * a - 0.3) ** 2

        def study(runs, **options):
            return make(optimize.ActiveSubspaceKG, [(-1, 1)] * 12, **options).run(hidden, runs)

        pairs = [[study(42, slices=on, random_state=s) for on in (True, False)] for s in range(3)]
        assert np.prod([on.fun / off.fun for on, off in pairs]) < 0.1**3
        whole = pairs[0][0]
        inside = list(whole.history["step"]).index("slice") + 2
        study(inside, journal=tmp_path / "study")
        assert study(inside + 3, journal=tmp_path / "study").history["y"][
            : inside + 3
        ] == pytest.approx(whole.history["y"][: inside + 3], rel=1e-9)

    def test_a_run_across_that_beats_the_slice_closes_it(self):
        study = make(optimize.ActiveSubspaceKG, [(-1, 1)] * 8, n_initial=10)

        def step(gain=None):
            x = study.ask()
            study.tell(x, x.sum() ** 2 if gain is None else study.result().fun - gain)
            return study.result().history["step"][-1]

        assert "slice" in (step() for _ in range(30))
        assert [step(1e-3) for _ in range(7)] == ["slice"] * 3 + ["global"] * 4

    def test_the_papers_first_example(self):
        result = solve(optimize.ActiveSubspaceKG, problems.ridge, 14)
        assert result.fun == 100 and result.recommended["x"] == pytest.approx([-5, -5], abs=0.01)

    def test_a_filter_that_leaves_nothing_still_gives_a_point(self):
        optimizer = make(optimize.ActiveSubspaceKG, n_constraints=1)
        result = optimizer.run(lambda x: {"y": x.sum(), "constraints": [10 + x[0]]}, 10)
        assert result.nfev == 10 and not result.success and "feasibility" in result.history["step"]


class TestMultiObjective:
    @pytest.mark.parametrize(
        ("options", "share"),
        [
            ({}, 0.92),
            ({"infill": "ei"}, 0.85),
            ({"infill": "pi"}, 0.6),
            ({"infill": "ei", "improvement": "dominating"}, 0.35),  # the two ends of the front
        ],
    )
    def test_covers_a_concave_front(self, options, share):
        def covered(result):
            return optimize.hypervolume(result.fun, [1.1, 1.1]) > share * (0.21 + 1 / 3)

        result = solve(optimize.MultiObjectiveEGO, problems.zdt2(3), 30, covered, **options)
        assert covered(result)
        assert result.fun == pytest.approx(problems.zdt2(3).evaluate(result.x))

    def test_three_objectives_one_of_them_maximized(self):
        corners = np.array([[-1, 0.5], [1, 0.5], [0, 2.5]])
        optimizer = make(optimize.MultiObjectiveEGO, n_objectives=3, maximize=[False, False, True])
        result = optimizer.run(lambda x: ((x - corners) ** 2).sum(axis=1) * [1, 1, -1], 25)
        shares = np.linalg.solve(
            np.c_[corners, np.ones(3)].T, np.c_[result.x, np.ones(len(result.x))].T
        )
        assert (shares.min(axis=0) > -0.05).sum() >= 12
