"""A spec says which hyperparameters a model has, and survives a journal."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import cube, wave

from sklearn_surrogates._gp import (
    STRUCTURES,
    FitOptions,
    ModelSpec,
    Observations,
    Polynomial,
    Start,
    fit_values,
)
from sklearn_surrogates.models._shared.kriging import journal_record, spec_of_record

X = cube(30, 3)
DATA = Observations(X, wave(X))
PLAIN = ModelSpec("gaussian", noise=0, effects=False).without_warps()
RICH = ModelSpec(n_directions=2, n_transitions=1, pairs=((0, 2), (1, 2)), noisy_inputs=(2, 0))
EFFECTS = {"effect_variance", "effect_decay"}


def held(spec, data=DATA, start=None):
    options = FitOptions(hold=True)
    return fit_values(data, spec, options, np.random.default_rng(0), Start(start or {}))


@pytest.mark.parametrize(
    ("part", "blocks"),
    [
        ({}, set()),
        ({"noise": "auto"}, {"nugget"}),
        ({"noise": "auto", "noisy_inputs": (1,)}, {"nugget", "noise_profile"}),
        ({"input_warp": True}, {"input_warp"}),
        ({"output_warp": "auto"}, {"output_warp"}),
        ({"effects": True}, EFFECTS | {"interaction"}),
        ({"effects": True, "pairs": ((0, 1),)}, EFFECTS | {"pair_variance", "pair_decay"}),
        ({"n_directions": 1}, {"directions"}),
        ({"n_transitions": 1}, {"normals", "front_offset", "front_sharpness", "front_height"}),
    ],
)
def test_the_spec_alone_decides_the_hyperparameters(part, blocks):
    spec = replace(PLAIN, **part)
    gp = held(spec, start=held(RICH).params)
    assert gp.params.keys() == {"length"} | blocks
    assert gp.spec == spec


def test_the_fitted_spec_lacks_what_the_data_cannot_determine():
    assert held(ModelSpec(), DATA[np.arange(5)]).spec == ModelSpec(effects=False).without_warps()
    assert held(ModelSpec(), Observations(X, np.ones(30))).spec.output_warp is None
    flags = Observations(np.c_[X[:, :2], X[:, 2] > 0.5], DATA.y)
    assert held(RICH, flags).spec.pairs == ()


def test_specs_are_values():
    first, same, other = (ModelSpec(trend=Polynomial([(), (j,)])) for j in (0, 0, 1))
    assert first == same != other and len({first, same, other}) == 2


def test_an_earlier_model_gives_only_what_is_still_allowed():
    assert ModelSpec().narrowed_to(RICH, frozenset(STRUCTURES)) == RICH
    assert PLAIN.narrowed_to(RICH, frozenset({"directions"})) == replace(PLAIN, n_directions=2)
    assert ModelSpec("gaussian", noise=0).narrowed_to(PLAIN, frozenset(STRUCTURES)) == PLAIN


@pytest.mark.parametrize("spec", [RICH, ModelSpec(), ModelSpec(effects=False).without_warps()])
def test_a_journal_record_gives_the_spec_back(spec):
    gp = held(spec)
    assert spec_of_record(journal_record(gp.spec, gp.params), 3) == spec
