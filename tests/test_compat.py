"""What a release pickled loads, answers as it did, and goes on. write.py made the samples."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import KRIGING_FAMILY, REGRESSORS
from optimizers import EVERY, best, bowl, make, objectives, points_of
from sklearn.base import clone

from sklearn_surrogates import _compat, optimize

SAMPLES = Path(__file__).parent / "data" / "pickles_v0"
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name):
    return pickle.loads((SAMPLES / f"{name}.pickle").read_bytes())


def stored(classes):
    """Those that the release had."""
    return [cls for cls in classes if (SAMPLES / f"{cls.__name__}.pickle").exists()]


def test_every_sample_is_used():
    assert len(stored(REGRESSORS + EVERY)) + 1 == len(list(SAMPLES.glob("*.pickle"))) == 19


@pytest.mark.parametrize("cls", stored(REGRESSORS))
class TestModels:
    def test_it_predicts_what_it_did(self, cls):
        model, then = load(cls.__name__)
        for copy in (model, pickle.loads(pickle.dumps(model))):
            mean, std = copy.predict(then["Z"], return_std=True)
            assert type(copy) is cls
            assert mean == pytest.approx(then["mean"], abs=1e-6)
            assert std == pytest.approx(then["std"], rel=1e-3)

    def test_its_gradient_and_held_out_values_are_what_they_were(self, cls):
        model, then = load(cls.__name__)
        assert model.predict_gradient(then["Z"]) == pytest.approx(then["gradient"], abs=1e-4)
        assert model.leave_one_out()[0] == pytest.approx(then["held_out"], abs=1e-5)

    def test_it_is_fitted_again_as_a_new_one(self, cls):
        model, then = load(cls.__name__)
        refitted, new = (m.fit(then["X"], then["y"], **then["more"]) for m in (model, clone(model)))
        assert refitted.predict(then["Z"]) == pytest.approx(new.predict(then["Z"]))


@pytest.mark.parametrize("cls", stored(KRIGING_FAMILY))
def test_kriging_takes_more_rows(cls):
    model, then = load(cls.__name__)
    z, value = then["Z"][:1], then["mean"][0] + then["std"][0]
    assert then["mean"][0] < model.partial_fit(z, [value]).predict(z)[0] < value + 1e-6


@pytest.mark.parametrize("cls", stored(EVERY))
def test_a_study_resumes_with_its_pending_point(cls):
    optimizer, then = load(cls.__name__)
    result = optimizer.result()
    assert type(optimizer) is cls and np.array_equal(optimizer.pending, [then["pending"]])
    assert np.array_equal(result.fun, then["fun"])
    np.testing.assert_equal({key: result.history[key] for key in then["history"]}, then["history"])
    optimizer = pickle.loads(pickle.dumps(optimizer))
    resumed = optimizer.run(
        lambda x: {"y": objectives(cls, bowl(x)), "constraints": [x[0] - 1.5]}, 15
    )
    assert np.array_equal(points_of(resumed)[:11], [*points_of(result), then["pending"]])
    assert resumed.nfev == 15 and not resumed.history["failed"].any() and not optimizer.pending
    assert "initial" not in resumed.history["step"][10:]
    assert best(resumed) < best(result) and points_of(resumed).sum(axis=1).max() <= 4


def test_a_result_keeps_its_names_and_its_surrogate():
    result, then = load("result")
    assert (result.x, result.fun, result.nfev) == (then["x"], then["fun"], 10)
    assert result.variables == ["rate", "ribs", "alloy"]
    assert result.surrogate.predict(then["points"]) == pytest.approx(then["mean"], rel=1e-6)


NEWER = {
    "optimizer": lambda: make(optimize.EGO),
    "result": lambda: load("result")[0],
    "model": lambda: load("Kriging")[0],
}


@pytest.mark.parametrize("what", ["optimizer", "result", "model"])
def test_a_pickle_of_a_newer_format_is_refused(what, monkeypatch):
    item, newer = NEWER[what](), _compat.PICKLE_VERSION + 1
    with monkeypatch.context() as patch:
        patch.setattr(_compat, "PICKLE_VERSION", newer)
        written = pickle.dumps(item)
    with pytest.raises(pickle.UnpicklingError, match=f"format {newer}, newer .* Upgrade"):
        pickle.loads(written)
