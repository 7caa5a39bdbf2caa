"""What EGO maximizes, against each formula written out on the surrogate's own predictions."""

import pickle
from functools import cache

import numpy as np
import pytest
from helpers import cube, differences
from optimizers import bowl, expected_improvement, fixed, make, points_of
from scipy.optimize import minimize
from scipy.stats import chi2, norm, spearmanr

from sklearn_surrogates import optimize
from sklearn_surrogates.optimize import EGO
from sklearn_surrogates.optimize._optimizer import table_of

X = np.array([[0], [0.13], [0.3], [0.42], [0.55], [1]])
Y = np.array([1.0, 0.1, 0.5, -0.4, -0.3, 0.9])
GRID = np.linspace(0.0005, 0.9995, 1000)[:, None]


def told(y=Y, constraints=None, **options):
    optimizer = make(EGO, [(0, 1)], surrogate=fixed(), **options)
    optimizer.tell(X, y, constraints=constraints)
    return optimizer


def predicted(y=Y):
    return fixed().fit(X, y).predict(GRID, return_std=True)


def assert_proportional(log_values, worth, tolerance=1e-3):
    counts = worth > 1e-4 * worth.max()
    assert counts.sum() > 2
    assert np.ptp(log_values[counts] - np.log(worth[counts])) < tolerance


TWO_STAGE = [
    ("ei", lambda m, s: expected_improvement(m, s, Y.min())),
    (optimize.ExpectedImprovement(0.1), lambda m, s: expected_improvement(m, s, Y.min(), 0.1)),
    (optimize.ExpectedImprovement(0.8), lambda m, s: expected_improvement(m, s, Y.min(), 0.8)),
    ("pi", lambda m, s: norm.cdf(Y.min() - 0.01 * Y.std(), m, s)),
    (optimize.ProbabilityOfImprovement(0.5), lambda m, s: norm.cdf(Y.min() - Y.std() / 2, m, s)),
    ("std", lambda m, s: s),
]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("infill", "formula"), TWO_STAGE)
def test_a_two_stage_criterion_is_its_formula(infill, formula, sign):
    optimizer, worth = told(sign * Y, infill=infill, maximize=sign < 0), formula(*predicted())
    assert_proportional(optimizer.infill_values(GRID), worth)
    assert np.interp(optimizer.ask()[0], GRID[:, 0], worth) > 0.99 * worth.max()


@pytest.mark.parametrize(
    ("infill", "n_std"), [("mean", 0), ("lower_bound", 2), (optimize.LowerBound(5), 5)]
)
def test_the_lowest_bound_is_run(infill, n_std):
    optimizer, (mean, std) = told(infill=infill), predicted()
    bound = mean - n_std * std
    assert spearmanr(optimizer.infill_values(GRID), -bound).statistic > 1 - 1e-6
    assert optimizer.ask() == pytest.approx(GRID[bound.argmin()], abs=3e-3)


class TestOneStage:
    """Values are in ranges of the data, from the best run."""

    points = np.array([0.06, 0.21, 0.36, 0.48, 0.62, 0.7, 0.8, 0.9])
    values = np.linspace(-4, 4, 16001)

    @classmethod
    @cache
    def likelihoods(cls):
        """Eq. 85 of each value at each point, at the best mean and the best of twelve scales.

        As in the library, a tenth of the value's own density and a least misfit keep it finite.
        """
        x, y, v = X[:, 0], (Y - Y.min()) / np.ptp(Y), cls.values

        def at(point, length):
            R, psi = (np.exp(-((x - p) ** 2) / (2 * length**2)) for p in (X, point))
            C = R - np.outer(psi, psi) + 1e-10 * np.eye(6)
            # The residuals are a - mean * b, and the last row is the value's own.
            root = np.linalg.inv(np.linalg.cholesky(C))
            a = np.vstack([root @ (y[:, None] - np.outer(psi, v)), 0.1**0.5 * v])
            b = np.r_[root @ (1 - psi), 0.1**0.5]
            misfit = ((a - np.outer(b, b @ a / (b @ b))) ** 2).sum(axis=0) + 1e-3
            return -3 * np.log(misfit) - np.linalg.slogdet(C)[1] / 2

        lengths = np.geomspace(0.15 / 6, 2, 12)
        return np.array([np.max([at(p, one) for one in lengths], axis=0) for p in cls.points])

    def lowest(self, critical):
        passes = 2 * (self.likelihoods().max(axis=1)[:, None] - self.likelihoods()) <= critical
        return self.values[passes.argmax(axis=1)]

    def criterion(self, infill):
        return told(infill=infill).infill_values(self.points[:, None])

    @pytest.mark.parametrize(
        ("infill", "goal"),
        [("goal_seeking", -0.1), (optimize.GoalSeeking(Y.min() - 0.7 * np.ptp(Y)), -0.7)],
    )
    def test_goal_seeking_is_the_likelihood_of_the_goal(self, infill, goal):
        expected = self.likelihoods()[:, np.abs(self.values - goal).argmin()]
        assert np.ptp(self.criterion(infill) - expected) < 0.01

    @pytest.mark.parametrize(
        ("infill", "level"),
        [("conditional_lower_bound", 0.975), (optimize.ConditionalLowerBound(0.8), 0.9)],
    )
    def test_the_conditional_bound_is_the_lowest_value_that_passes_the_test(self, infill, level):
        depth = -self.lowest(chi2.ppf(level, 1))
        clear = depth > 0.15
        assert clear.sum() > 3
        assert np.exp(self.criterion(infill))[clear] == pytest.approx(depth[clear], abs=2e-3)

    def test_expected_improvement_takes_its_error_from_that_test(self):
        likeliest = self.values[self.likelihoods().argmax(axis=1)]
        expected = expected_improvement(likeliest, likeliest - self.lowest(1), 0)
        assert np.exp(self.criterion("one_stage_ei")) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("constraint_model", ["each", "max_violation"])
def test_the_criterion_is_weighed_by_the_chance_of_feasibility(constraint_model):
    # The same values in another order, so that neither constraint is scaled against the other.
    G = np.array([[-1, -0.2, -0.6, 0.5, -0.4, 0.3], [0.3, -0.6, -0.2, -1, -0.4, 0.5]])
    worth = expected_improvement(*predicted(), Y[(G <= 0).all(axis=0)].min())
    for g in G if constraint_model == "each" else [G.max(axis=0)]:
        worth *= norm.cdf(0, *predicted(g))
    optimizer = told(constraints=G.T, n_constraints=2, constraint_model=constraint_model)
    assert_proportional(optimizer.infill_values(GRID), worth)
    assert optimizer.ask() == pytest.approx(GRID[worth.argmax()], abs=3e-3)


def test_a_pending_point_counts_as_if_it_had_come_back_as_predicted():
    optimizer = told()
    pending = optimizer.ask(1)
    y = np.r_[Y, fixed().fit(X, Y).predict(pending)]
    mean, std = fixed().fit(np.r_[X, pending], y).predict(GRID, return_std=True)
    # A row that is no surprise lowers the refitted variance by 6 / 7, but the study keeps its own.
    worth = expected_improvement(mean, std * np.sqrt(7 / 6), y.min())
    assert_proportional(optimizer.infill_values(GRID), worth, 0.01)


class Slopeless(optimize.InfillCriterion):
    """A multiple of the mean, that hides its derivatives."""

    def __init__(self, factor):
        self.factor = factor

    def log_utility(self, mean, std, best):
        return self.factor * mean, 0 * mean, 0 * std


def test_only_the_swarm_finds_a_maximum_without_derivatives():
    points = cube(50, 5)
    y = ((points - 0.45) ** 2).sum(axis=1)
    model = fixed(0.8).fit(points, y)
    lowest = minimize(lambda x: model.predict([x])[0], [0.45] * 5, tol=1e-4).x

    def miss(search):
        options = {"surrogate": model, "infill": Slopeless(-1), "infill_search": search}
        optimizer = make(EGO, [(0, 1)] * 5, **options)
        optimizer.tell(points, y)
        return np.abs(optimizer.ask() - lowest).max()

    assert miss("swarm") < 1e-3 < 5e-3 < miss("gradient")


def log_ei(mean, std, best):
    return np.log(np.maximum(expected_improvement(mean, std, best), 0))


class FormulaOnly(optimize.InfillCriterion):
    def log_utility(self, mean, std, best):
        return log_ei(mean, std, best)


class WithDerivatives(optimize.InfillCriterion):
    """As a release required, with the three parts in any container."""

    def __init__(self, container):
        self.container = container

    def log_utility(self, mean, std, best):
        return self.container(optimize.ExpectedImprovement().log_utility(mean, std, best))


def acquisition_of(optimizer):
    step = optimizer._new_step(optimizer._models(table_of(optimizer)))
    return optimizer._acquisition(step, step.forecast())


class TestUsersCriteria:
    @pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
    @pytest.mark.parametrize(
        "infill", [log_ei, FormulaOnly(), lambda m, s, b: list(log_ei(m, s, b))]
    )
    def test_differences_give_the_exact_gradient(self, infill, scale):
        U = np.array([[0.47], [0.7], [0.85]])  # three, so that a list could pass for a tuple
        value, gradient = acquisition_of(told(scale * Y, infill=infill)).with_gradient(U)
        exact = acquisition_of(told(scale * Y)).with_gradient(U)
        assert value == pytest.approx(exact[0]) and gradient == pytest.approx(exact[1], rel=1e-6)

    def test_the_gradient_holds_next_to_a_run(self):
        acquisition = acquisition_of(told(infill=lambda mean, std, best: 2 * std - mean))
        U = np.vstack([X[1:-1] + 1e-3, [[0.8]]])
        expected = differences(acquisition, U)
        assert acquisition.with_gradient(U)[1] == pytest.approx(expected, rel=1e-3)

    @pytest.mark.parametrize("cls", [EGO, optimize.KrigingGradient])
    @pytest.mark.parametrize("infill", [log_ei, FormulaOnly()])
    def test_a_study_finds_the_constrained_minimum(self, cls, infill):
        optimizer = pickle.loads(pickle.dumps(make(cls, infill=infill, n_constraints=1)))
        result = optimizer.run(lambda x: {"y": bowl(x), "constraints": [1.5 - x[1]]}, 18)
        assert result.x == pytest.approx([0.35, 1.5], abs=0.05)

    @pytest.mark.parametrize("container", [tuple, list, np.array, iter])
    def test_given_derivatives_are_used_to_the_bit(self, container):
        own, ours = (make(EGO, infill=i).run(bowl, 9) for i in (WithDerivatives(container), "ei"))
        assert np.array_equal(points_of(own), points_of(ours))

    @pytest.mark.parametrize("worthless", [-np.inf, np.nan])
    def test_a_point_may_be_worth_nothing(self, worthless):
        optimizer = told(infill=lambda mean, std, best: np.where(mean < 0.5, std, worthless))
        mean, std = predicted()
        allowed = mean < Y.min() + 0.5 * Y.std()
        assert optimizer.ask() == pytest.approx(GRID[(std * allowed).argmax()], abs=0.02)

    @pytest.mark.parametrize(
        "infill",
        [lambda mean: mean, lambda m, s, b: 0.0, lambda m, s, b: (m, s), FormulaOnly],
        ids=["arguments", "scalar", "pair", "class"],
    )
    def test_a_wrong_function_is_refused_before_any_run(self, infill):
        with pytest.raises(ValueError, match="infill"):
            make(EGO, infill=infill)


class TestFailures:
    failed = np.array([[0.7], [0.85]])

    def criterion(self, factor, points):
        optimizer = told(infill=Slopeless(factor))
        optimizer.tell(self.failed, [None, None])
        return optimizer.infill_values(points)

    def test_they_have_a_model_of_their_own(self):
        assert np.exp(self.criterion(0, X[:5])).min() > 0.5
        assert np.exp(self.criterion(0, [[0.7], [0.78], [0.85]])).max() < 0.01

    def test_they_get_a_pessimistic_value(self):
        mean, std = fixed().fit(X, Y).predict(self.failed, return_std=True)
        imputed = mean + np.minimum(std**2 / Y.std(), std)
        expected = fixed().fit(np.r_[X, self.failed], np.r_[Y, imputed]).predict(GRID)
        seen = self.criterion(1, GRID) - self.criterion(0, GRID)
        assert Y.min() + Y.std() * seen == pytest.approx(expected, abs=1e-4)
