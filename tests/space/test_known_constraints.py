"""Known constraints that leave a set without volume."""

import numpy as np
import pytest
from optimizers import points_of
from scipy.optimize import LinearConstraint

from sklearn_surrogates.optimize import EGO, KrigingGradient

TARGET = np.array([0.5, 0.2, 0.1])
# Each with the allowed point nearest the target.
THIN = {
    "a pair": (lambda x: [x.sum() - 1.1, 2.2 - 2 * x.sum()], TARGET + 0.1),
    "a curved pair": (lambda x: [x @ x - 1.2, 1.2 - x @ x], 2 * TARGET),
    "a cycle": (lambda x: x - np.roll(x, 1), [0.8 / 3] * 3),
    "one input in use": (lambda x: np.count_nonzero(x) - 1, [0.5, 0, 0]),
    "a mixture of two": (
        [lambda x: np.count_nonzero(x) - 2, LinearConstraint(np.ones(3), 1, 1)],
        [0.65, 0.35, 0],
    ),
}


@pytest.mark.parametrize("name", THIN)
def test_the_optimum_of_a_thin_set_is_found(name):
    known, nearest = THIN[name]
    optimizer = KrigingGradient([(-1, 2)] * 3, known_constraints=known, random_state=0)
    result = optimizer.run(lambda x: np.sum((x - TARGET) ** 2), 15)
    check = known[0] if isinstance(known, list) else known
    assert max(np.max(check(x)) for x in points_of(result)) < 1e-8
    assert result.x == pytest.approx(nearest, abs=5e-3)


def test_inequalities_that_just_miss_each_other_are_refused():
    with pytest.raises(ValueError, match="No point"):
        EGO([(0, 1)] * 2, known_constraints=lambda x: [x.sum() - 1, 1.00001 - x.sum()])
