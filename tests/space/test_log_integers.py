"""Whole numbers on a logarithmic scale."""

import json
import pickle
import runpy

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from optimizers import EVERY, best, make, objectives

from sklearn_surrogates import io, plot
from sklearn_surrogates._space import Space
from sklearn_surrogates.optimize import EGO, Integer, JournalError, minimize, read_journal
from sklearn_surrogates.sampling import latin_hypercube

BOUNDS = {"cells": Integer(1, 10_000, log=True), "w": (0, 1)}


def error(x):
    assert type(x["cells"]) is int
    return np.log10(x["cells"] / 7) ** 2 + (x["w"] - 0.3) ** 2


@pytest.fixture(scope="module")
def study():
    optimizer = EGO(BOUNDS, random_state=0)
    optimizer.run(error, 14)
    return optimizer


def test_a_design_draws_each_number_by_its_share_of_the_scale():
    drawn = [x["k"] for x in latin_hypercube(200, {"k": Integer(1, 9, log=True)}, 0)]
    shares = np.diff(np.log(np.arange(0.5, 10))) / np.log(19)
    assert np.bincount(drawn)[1:] == pytest.approx(200 * shares, abs=1)


@given(st.lists(st.integers(1, 20) | st.integers(1, 10**10), min_size=3, max_size=3, unique=True))
def test_every_number_keeps_its_place_and_its_neighbours(numbers):
    low, k, high = sorted(numbers)
    space = Space({"k": Integer(low, high, log=True)})
    values = np.array([[low], [k - 1], [k], [k + 1], [high - 1], [high]], dtype=float)
    U = space.to_unit(values)
    assert np.array_equal(space.from_unit(U), values) and U.min() > 0 and U.max() < 1
    assert space.strides(U[2])[:, 0] == pytest.approx(np.diff(U[1:4, 0]), rel=1e-3)
    assert space.strides(U[-1])[:, 0] == pytest.approx(U[-1, 0] - U[-2, 0], rel=1e-3)
    steps = np.abs(space.from_unit(space.neighbours(U[2])) - k)
    assert steps.min() == 1 and steps.max() > (high - low) / 4


@pytest.mark.parametrize("cls", EVERY)
def test_every_optimizer_finds_a_small_count_in_a_wide_range(cls):
    # On a linear scale, the counts that do this well are a thousandth of the range.
    assert best(make(cls, BOUNDS).run(lambda x: objectives(cls, error(x)), 16)) < 0.1


def test_a_finite_space_is_used_up():
    result = minimize(lambda x: x["k"], {"k": Integer(1, 12, log=True)}, max_evals=20)
    assert sorted(result.history["k"]) == list(range(1, 13))


def test_the_journal_and_a_pickle_keep_the_scale(tmp_path):
    path = tmp_path / "study.jsonl"
    with EGO(BOUNDS, journal=path, random_state=0) as first:
        first.run(error, 7)
        first.set_bounds({"cells": (2, 500)})
    assert json.loads(path.read_text().splitlines()[0])["variables"][0]["log"] is True
    resumed, loaded = EGO(BOUNDS, journal=path), pickle.loads(pickle.dumps(first))
    for result in (resumed.result(), loaded.result(), read_journal(path)):
        assert result.bounds["cells"] == Integer(2, 500, log=True)
    with pytest.raises(JournalError):
        EGO(BOUNDS | {"cells": Integer(1, 10_000)}, journal=path)


def test_a_saved_and_an_exported_surrogate_take_the_logarithm(study, tmp_path):
    model, points = study.result().surrogate, [{"cells": k, "w": 0.4} for k in (3, 40, 900)]
    expected = model.predict(points)
    assert expected == pytest.approx(list(map(error, points)), abs=0.1)
    io.save(model, tmp_path / "mesh.surrogate")
    assert io.load(tmp_path / "mesh.surrogate").predict(points) == pytest.approx(expected)
    io.export(model, tmp_path / "mesh.py")
    predict = runpy.run_path(str(tmp_path / "mesh.py"))["predict"]
    assert predict([[x["cells"], x["w"]] for x in points]) == pytest.approx(expected, abs=1e-5)


def test_plots_have_a_logarithmic_axis(study):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    axes = [plot.infill(study), np.ravel(plot.slices(study.result().surrogate))[0]]
    pyplot.close("all")
    assert [ax.get_xscale() for ax in axes] == ["log", "log"]


@pytest.mark.parametrize(("low", "high", "cause"), [(0, 9, "positive"), (1, 10**11, "Use Real")])
def test_bounds_that_the_scale_cannot_hold_are_refused(low, high, cause):
    with pytest.raises(ValueError, match=cause):
        Integer(low, high, log=True)
