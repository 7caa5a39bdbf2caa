"""Steps along a Pareto front, and the front of the surrogates."""

import pickle

import numpy as np
import pytest
from helpers import cube
from optimizers import fixed, make, points_of
from scipy.optimize import LinearConstraint, minimize
from scipy.stats import norm

from sklearn_surrogates import optimize
from sklearn_surrogates._gp import central_differences
from sklearn_surrogates.optimize import MultiObjectiveEGO
from sklearn_surrogates.optimize._acquisition import feasibility_terms
from sklearn_surrogates.optimize._optimizer import table_of
from sklearn_surrogates.optimize._strategies.multi_objective.gain import ScaledFront, VolumeGain
from sklearn_surrogates.optimize._strategies.multi_objective.sliding import nearest_within
from sklearn_surrogates.optimize._strategies.multi_objective.steps import is_local_turn

UNIT = [(0, 1)] * 2


def told(X, Y, bounds=UNIT, constraints=None, equalities=None, **options):
    counts = {"n_constraints": constraints, "n_equalities": equalities}
    options |= {name: 1 for name, values in counts.items() if values is not None}
    optimizer = make(MultiObjectiveEGO, bounds, n_objectives=np.shape(Y)[1], **options)
    optimizer.tell(X, Y, constraints=constraints, equalities=equalities)
    return optimizer


def step_of(optimizer):
    return optimizer._new_step(optimizer._models(table_of(optimizer)))


def outside_circle(x):
    """Its front is the quarter of the unit circle."""
    return {"y": x[:2], "constraints": [1 - x[0] ** 2 - x[1] ** 2 + (x[2] - 0.4) ** 2]}


def test_the_gain_has_the_gradient_of_its_values():
    X = cube(14, 2)
    Y = np.c_[np.exp(4 * X[:, 0]), np.cos(3 * X).sum(axis=1), np.sin(9 * X.prod(axis=1))]
    step = step_of(
        told(X, Y, constraints=np.cos(5 * X[:, :1]), surrogate=fixed(0.3, output_warp=None))
    )
    warped = step_of(told(X, Y + 3, surrogate=fixed(0.3, output_warp="log")))
    for one in (step, warped):
        scaled_front, terms = (
            ScaledFront(one, one.forecast()),
            feasibility_terms(one.forecast().limits),
        )
        gain = VolumeGain(
            terms,
            scaled_front=scaled_front,
            boxes=scaled_front.open_boxes(one, None),
            std_factor=0.6,
        )
        U = np.random.default_rng(1).random((40, 2))
        U = U[gain(U) > -25]
        value, gradient = gain.with_gradient(U)
        assert len(U) > 5 and value == pytest.approx(gain(U))
        assert gradient == pytest.approx(central_differences(gain, U, 1e-6), rel=1e-4, abs=1e-4)


def test_far_past_an_end_only_a_clear_record_counts():
    x = np.linspace(0, 1, 11)
    step = step_of(told(x[:, None], np.c_[x, 1 - x], [(0, 1)], surrogate=fixed()))
    scaled_front = ScaledFront(step, step.forecast())
    Y = np.array([[2, -0.3], [2, -0.01], [1.05, -0.01]])
    clear, slight, near = scaled_front.open_boxes(step, None).probability(
        scaled_front.scaled(Y), 1e-6 + 0 * Y
    )
    assert (clear, slight, near) == pytest.approx((1, 0, 1))


def test_an_objective_on_its_floor_is_not_warped_and_seldom_searched_below_it():
    X = np.vstack([cube(14, 2), np.c_[np.zeros(10), np.linspace(0, 1, 10)]])

    def loss(X):
        return np.sin(1.5 * X[:, 0]) * (1 + np.cos(7 * X[:, 1]) ** 2)

    step = step_of(told(X, np.c_[loss(X), X[:, 1] - X[:, 0]]))
    assert np.ptp(np.diff(step.models.predictor(0).latent([0, 0.5, 1, 1.5]))) < 1e-12
    scaled_front = ScaledFront(step, step.forecast())
    below, sure = scaled_front.scaled(np.array([[-0.5, 0.0]])), np.full((1, 2), 1e-6)
    hopes = [scaled_front.open_boxes(step, None).probability(below, sure)[0] for _ in range(200)]
    assert np.mean(hopes) == pytest.approx(1 / 10, abs=0.05)


@pytest.mark.parametrize("winner", ["local", "global"])
def test_the_kind_of_step_that_gains_gets_most_runs(winner):
    optimizer = told(cube(12, 2), np.ones((12, 2)))
    for i, run in enumerate(table_of(optimizer).runs):
        run.notes["step"] = kind = ["local", "global"][i % 2]
        run.outputs[:] = -i if kind == winner else 5
    step = step_of(optimizer)
    step.table.__init__(step.table.problem, step.table.runs)
    share = np.mean([is_local_turn(step) for _ in range(200)])
    assert share == pytest.approx(0.85 if winner == "local" else 0.15, abs=0.07)


@pytest.mark.parametrize("size", [1, 4])
def test_local_steps_land_on_an_active_constraint_and_spread_along_it(size):
    optimizer = make(MultiObjectiveEGO, [(0, 1.2)] * 3, n_constraints=1)
    for _ in range((28 if size == 1 else 36) // size):
        for x in optimizer.ask(size):
            optimizer.tell(x, **outside_circle(x))
    result = optimizer.result()
    local = points_of(result)[result.history["step"] == "local"]
    excess = np.array([outside_circle(x)["constraints"][0] for x in local])
    assert ((-2e-3 < excess) & (excess <= 1e-6) & (np.abs(local[:, 2] - 0.4) < 0.02)).sum() >= 5
    assert optimize.hypervolume(result.fun, [1, 1]) > 0.8 * (1 - np.pi / 4)


def test_the_papers_criteria_take_no_local_steps():
    result = make(MultiObjectiveEGO, UNIT, infill="ei").run(lambda x: [x[0], 1 - x.prod()], 12)
    assert set(result.history["step"]) == {"initial", "global"}


def test_the_nearest_point_within_planes_is_that_of_a_general_solver():
    rng = np.random.default_rng(0)
    for _ in range(5):
        wanted, normals, distances = rng.normal(size=3), rng.normal(size=(6, 3)), rng.random(6) / 3
        planes = LinearConstraint(normals, ub=distances)
        found = minimize(
            lambda x, to: (x - to) @ (x - to), 0 * wanted, (wanted,), constraints=planes, tol=1e-12
        )
        assert nearest_within(wanted, normals, distances) == pytest.approx(found.x, abs=1e-5)
    assert nearest_within(np.zeros(1), np.array([[1.0], [-1.0]]), np.array([-1.0, -1.0])) is None


class TestPredictedFront:
    def test_is_dense_even_and_on_the_true_pareto_set(self):
        X, ends = cube(40, 4), np.array([[0.2, 0.3, 0.5, 0.9], [0.8, 0.6, 0.5, 0.1]])
        Y = ((X[:, None] - ends) ** 2).sum(axis=2) * [1, -1]
        front = told(X, Y, [(0, 1)] * 4, maximize=[False, True]).result().predicted_front
        way = ends[1] - ends[0]
        shares = (front.x - ends[0]) @ way / (way @ way)
        assert np.abs(front.x - ends[0] - np.outer(shares, way)).max() < 0.01
        assert np.diff(np.r_[0, shares, 1]) == pytest.approx(0, abs=0.02) and len(shares) > 150
        assert (np.diff(front.fun, axis=0) > 0).all() and (front.feasibility == 1).all()

    def test_has_the_surrogates_means_stds_and_chances(self):
        X, model = cube(12, 2), fixed(0.5)
        Y, g = np.c_[X[:, 0] + X[:, 1] ** 2, np.cos(2 * X[:, 0])], 0.3 - X[:, 1:]
        front = told(X, Y, constraints=g, surrogate=model).result().predicted_front
        mean, std = model.fit(X, np.c_[Y, g]).predict(front.x, return_std=True)
        assert front.fun == pytest.approx(mean[:, :2]) and front.std == pytest.approx(std[:, :2])
        assert front.feasibility == pytest.approx(norm.cdf(-mean[:, 2] / std[:, 2]), abs=1e-6)
        assert mean[:, 2].max() < 1e-8 and np.median(mean[:, 2]) > -1e-4

    def test_follows_an_equality(self):
        X = cube(25, 2)
        h = (X**2).sum(axis=1, keepdims=True) - 0.64
        front = told(X, X, equalities=h).result().predicted_front
        assert len(front.x) > 150 and np.linalg.norm(front.x, axis=1) == pytest.approx(
            0.8, abs=2e-3
        )

    def test_of_named_and_mixed_variables_with_a_known_constraint(self):
        bounds = {
            "t": optimize.Real(1, 10, log=True),
            "ribs": optimize.Integer(1, 4),
            "alloy": optimize.Categorical(["heavy", "light"]),
        }

        def panel(x):
            return [
                x["t"] * x["ribs"] * (1 + (x["alloy"] == "heavy")),
                1 / (x["t"] * x["ribs"] ** 2),
            ]

        optimizer = make(
            MultiObjectiveEGO, bounds, known_constraints=lambda x: x["t"] - 3, n_initial=30
        )
        front = optimizer.run(panel, 30).predicted_front
        assert {x["alloy"] for x in front.x} == {"light"} and max(x["t"] for x in front.x) <= 3
        assert {x["ribs"] for x in front.x} == {1, 2, 3, 4}
        assert front.fun == pytest.approx(np.array([panel(x) for x in front.x]), rel=0.1)

    def test_is_empty_without_a_model_or_a_feasible_design(self):
        X = cube(8, 2)
        for optimizer in (make(MultiObjectiveEGO), told(X, X, constraints=1 + X[:, :1])):
            front = optimizer.result().predicted_front
            assert front.x.shape == front.fun.shape == front.std.shape == (0, 2)

    def test_reading_it_changes_no_ask_and_it_pickles(self):
        X = cube(8, 2)
        read, unread = (told(X, np.c_[X[:, 0], 1 - X.prod(axis=1)]) for _ in range(2))
        stored = pickle.loads(pickle.dumps(read.result()))
        assert np.array_equal(stored.predicted_front.x, read.result().predicted_front.x)
        assert np.array_equal(read.ask(3), unread.ask(3))
