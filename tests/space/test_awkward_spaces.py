"""Single precision, repeated constraints, sets as choices, and many conditions."""

import numpy as np
import pandas as pd
import pytest
from optimizers import make
from scipy.optimize import LinearConstraint, NonlinearConstraint

from sklearn_surrogates._space import Space
from sklearn_surrogates.optimize import (
    EGO,
    Categorical,
    Integer,
    KrigingGradient,
    Ordinal,
    Real,
    minimize,
)


def offset(x):
    return float(((x - 0.3) ** 2).sum())


@pytest.mark.parametrize(
    ("gap", "fixed"), [((0, 0.3), {"gap": 0.3}), ((0, 0.3), None), ((0.3, 0.3), None)]
)
def test_a_catalogue_in_single_precision_has_its_rows_on_a_bound(gap, fixed):
    stock = pd.DataFrame({"a": [0.1, 0.5, 0.9], "gap": 0.3}, dtype="float32")
    asked = make(EGO, {"a": (0.1, 0.9), "gap": gap}).ask(3, fixed=fixed, candidates=stock)
    assert [x["gap"] for x in asked] == [0.3] * 3


@pytest.mark.filterwarnings("error")
def test_mixtures_in_single_precision_sum_to_one(rng):
    stock = np.float32([*rng.dirichlet([1, 1, 1], 5), [0.3, 0.3, 0.40001]])
    optimizer = make(EGO, [(0, 1)] * 3, known_constraints=LinearConstraint([1, 1, 1], 1, 1))
    result = optimizer.run(offset, 9, candidates=stock)
    assert result.history["feasible"].tolist() == [True] * 5


SPHERE, PLANE = NonlinearConstraint(lambda x: x @ x, 1, 1), LinearConstraint([1, 1, 1], 1, 1)


@pytest.mark.parametrize(
    ("known", "least"),
    [
        ([SPHERE] * 2, 3 * (3**-0.5 - 0.3) ** 2),
        ([PLANE] * 4, 1 / 300),
        (LinearConstraint([[1, 1, 0], [0, 1, 1], [2, 4, 2]], [1, 1, 4], [1, 1, 4]), 0.32 / 3),
    ],
)
def test_equalities_that_follow_from_others_change_nothing(known, least):
    result = minimize(offset, [(0, 1)] * 3, max_evals=18, known_constraints=known, random_state=0)
    assert result.fun == pytest.approx(least, abs=1e-4)


@pytest.mark.parametrize("choices", [[frozenset("a"), frozenset("ab")], [range(1), range(2)]])
def test_a_collection_can_be_a_choice(choices):
    optimizer = make(EGO, {"parts": Categorical(choices), "a": (0, 1)})
    for x in optimizer.ask(4):
        optimizer.tell(x, len(x["parts"]))
    result = optimizer.result()
    assert result.x["parts"] == choices[0] and not optimizer.pending
    assert result.surrogate.predict(result.x) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    ("before", "after"), [(Integer(1, 3), (1, 2)), (Ordinal([1, 3]), Ordinal([1, 2]))]
)
def test_the_bounds_of_a_result_make_a_new_study(before, after):
    optimizer = make(EGO, {"stages": before, "third": Real(0, 1, when={"stages": 3})})
    optimizer.set_bounds({"stages": after})
    again = make(EGO, optimizer.result().bounds)
    assert sorted(x["stages"] for x in again.ask(2)) == [1, 2]
    again.set_bounds({"stages": before})
    assert "third" in again.ask(fixed={"stages": 3})


@pytest.mark.parametrize("n", [5, 9, 60])
def test_points_under_many_conditions_are_counted_without_listing_them(n):
    bounds = {f"has{i}": Categorical([False, True]) for i in range(n)}
    bounds["kind"] = Categorical(["plain", "ribbed"])
    for i in range(n):
        bounds[f"ribs{i}"] = Integer(1, 3, when={f"has{i}": True, "kind": "ribbed"})
    assert min(Space(bounds).size, 1e6) == min(2**n + 4**n, 1e6)


@pytest.mark.parametrize("cls", [EGO, KrigingGradient])
@pytest.mark.parametrize("fixed", [{1: 0.9}, {0: 0.9, 1: 0.9}])
def test_costs_with_variables_fixed_far_from_the_best_run(cls, fixed):
    def simulate(x, fidelity):
        return offset(x) + 0.05 * (1 - fidelity) * x[0]

    optimizer = make(cls, [(0, 1)] * 2, costs=[0.2, 1])
    before = optimizer.run(simulate, max_cost=9).nfev
    assert set(optimizer.run(simulate, max_cost=13, fixed=fixed).history["x1"][before:]) == {0.9}


def test_costs_with_every_variable_held(rng):
    optimizer = make(EGO, [(1, 1)], costs=[0.1, 1], noisy=True)
    assert optimizer.run(lambda x, fidelity: rng.random(), max_cost=12).nfev == 12
