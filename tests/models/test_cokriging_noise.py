"""A small noise on the top level of co-Kriging, above a cheap level with a large one."""

from pathlib import Path

import numpy as np
import pytest
from helpers import wave

from sklearn_surrogates import CoKriging

CHEAP_NOISE, TOP_NOISE = 0.05, 0.005
# Maximin hypercubes by size and seed. They are stored, since NumPy's releases break their ties
# differently, and how well so small a noise shows depends on the design.
DESIGNS = Path(__file__).parents[1] / "data" / "cokriging_designs.npz"


def found_over_true_noise(n_cheap, n_top, seed):
    with np.load(DESIGNS) as designs:
        cheap, top = designs[f"{n_cheap}_{2 * seed}"], designs[f"{n_top}_{2 * seed + 1}"]
    fidelity = np.repeat([0, 1], [n_cheap, n_top])
    noise = np.random.default_rng(seed).normal(0, np.where(fidelity, TOP_NOISE, CHEAP_NOISE))
    y = np.r_[wave(cheap), 1.5 * wave(top) + top[:, 0]] + noise
    model = CoKriging(random_state=0).fit(np.r_[cheap, top], y, fidelity)
    return np.sqrt(model.level_noise_) / [CHEAP_NOISE, TOP_NOISE]


@pytest.mark.parametrize("seed", range(3))
def test_forty_runs_tell_the_noise(seed):
    assert found_over_true_noise(100, 40, seed) == pytest.approx([1, 1], rel=0.3)


@pytest.mark.parametrize("seed", range(6))
def test_twenty_runs_tell_its_order_of_size(seed):
    assert 1 / 4 < found_over_true_noise(60, 20, seed)[1] < 4
