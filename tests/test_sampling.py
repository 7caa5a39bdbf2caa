from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist
from scipy.stats import qmc

from sklearn_surrogates.sampling import latin_hypercube, space_filling_subset


@given(st.integers(1, 30), st.integers(1, 5), st.integers(0, 99))
def test_one_point_in_every_slice(n, d, seed):
    X = latin_hypercube(n, [(-2, 6)] * d, seed)
    assert (np.sort((X + 2) / 8 * n, axis=0).astype(int).T == np.arange(n)).all()
    assert np.array_equal(X, latin_hypercube(n, [(-2, 6)] * d, seed))


@pytest.mark.parametrize(("n", "d"), [(20, 2), (50, 6)])
def test_farther_apart_than_the_best_of_many_random_hypercubes(n, d):
    random = [
        pdist(qmc.LatinHypercube(d, scramble=False, rng=s).random(n)).min() for s in range(200)
    ]
    assert pdist(latin_hypercube(n, [(0, 1)] * d, 0)).min() > max(random)


def test_the_subset_is_the_best_one():
    X = latin_hypercube(14, [(0, 1)] * 2, 3)
    best = min(combinations(range(14), 4), key=lambda rows: (pdist(X[list(rows)]) ** -20).sum())
    assert tuple(space_filling_subset(X * [1, 1000], 4)) == best


def test_a_subset_of_repeated_rows_has_distinct_indices():
    assert len(set(space_filling_subset(np.ones((6, 2)), 4))) == 4


def test_bad_input():
    with pytest.raises(ValueError, match="reversed"):
        latin_hypercube(3, [(1, 0)])
    with pytest.raises(ValueError, match="Ask for fewer"):
        space_filling_subset([[0], [1]], 3)


def test_the_state_of_a_generator_decides_the_design():
    fresh, used, restored = map(np.random.default_rng, (0, 0, 1))
    used.random(7)
    restored.bit_generator.state = fresh.bit_generator.state
    first, later, again = (latin_hypercube(12, [(0, 1)], rng) for rng in (fresh, used, restored))
    assert np.array_equal(first, again) and not np.array_equal(first, later)
