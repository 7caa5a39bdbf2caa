"""What a release pickled loads, answers as it did, and goes on. data/write_pickles.py made it."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from helpers import KRIGING_FAMILY, REGRESSORS
from optimizers import EVERY, JOBS, best, bowl, make, objectives, points_of
from sklearn.base import clone

from sklearn_surrogates import optimize
from sklearn_surrogates._utils import compat

DATA, VERSIONS = Path(__file__).parent / "data", range(compat.PICKLE_VERSION + 1)
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name, version=0):
    return pickle.loads((DATA / f"pickles_v{version}" / f"{name}.pickle").read_bytes())


def samples(pattern):
    """The name and the version of each."""
    return [
        (p.stem, v)
        for v in VERSIONS
        for p in sorted((DATA / f"pickles_v{v}").glob(f"{pattern}.pickle"))
    ]


def stored(classes):
    return [(cls, version) for cls in classes for _, version in samples(cls.__name__)]


def test_every_sample_is_used():
    others = [*map(samples, ["result", "shape_*", "job_*", "Propagation"])]
    assert len(stored(REGRESSORS + EVERY)) + sum(map(len, others)) == len(samples("*"))


def test_each_format_has_its_samples():
    counts = np.bincount([version for _, version in samples("*")])
    assert counts.tolist() == [19, 31] and len(counts) == len(VERSIONS)


@pytest.mark.parametrize(("cls", "version"), stored(REGRESSORS))
class TestModels:
    def test_it_predicts_what_it_did(self, cls, version):
        model, then = load(cls.__name__, version)
        for copy in (model, pickle.loads(pickle.dumps(model))):
            mean, std = copy.predict(then["Z"], return_std=True)
            assert type(copy) is cls
            assert mean == pytest.approx(then["mean"], abs=1e-6)
            assert std == pytest.approx(then["std"], rel=1e-3)

    def test_its_gradient_and_held_out_values_are_what_they_were(self, cls, version):
        model, then = load(cls.__name__, version)
        assert model.predict_gradient(then["Z"]) == pytest.approx(then["gradient"], abs=1e-4)
        assert model.leave_one_out()[0] == pytest.approx(then["held_out"], abs=1e-5)

    def test_it_is_fitted_again_as_a_new_one(self, cls, version):
        model, then = load(cls.__name__, version)
        refitted, new = (m.fit(then["X"], then["y"], **then["more"]) for m in (model, clone(model)))
        assert refitted.predict(then["Z"]) == pytest.approx(new.predict(then["Z"]))


@pytest.mark.parametrize(("cls", "version"), stored(KRIGING_FAMILY))
def test_kriging_takes_more_rows(cls, version):
    model, then = load(cls.__name__, version)
    z, value = then["Z"][:1], then["mean"][0] + then["std"][0]
    assert then["mean"][0] < model.partial_fit(z, [value]).predict(z)[0] < value + 1e-6


@pytest.mark.parametrize(("cls", "version"), stored(EVERY))
def test_a_study_resumes_with_its_pending_point(cls, version):
    optimizer, then = load(cls.__name__, version)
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


@pytest.mark.parametrize(("name", "version"), samples("shape_*"))
def test_a_model_keeps_the_shape_that_it_found(name, version):
    model, then = load(name, version)
    mean, std = model.predict(then["Z"], return_std=True)
    assert mean == pytest.approx(then["mean"], abs=1e-5)
    assert std == pytest.approx(then["std"], rel=0.01, abs=1e-5)


@pytest.mark.parametrize(("name", "version"), samples("job_*"))
def test_a_study_of_any_job_goes_on(name, version):
    optimizer, then = load(name, version)
    np.testing.assert_equal(optimizer.result().history, then["result"].history)
    assert then["result"].surrogate.predict([then["point"]]) == pytest.approx(
        then["mean"], abs=1e-5
    )
    np.testing.assert_equal(optimizer.pending, [then["point"]])
    resumed = optimizer.run(JOBS[name.removeprefix("job_")][1], 18)
    assert resumed.nfev == 18 and not resumed.history["failed"].any()
    assert np.flatnonzero(resumed.history["discarded"]).tolist() == [2]


@pytest.mark.parametrize(("name", "version"), samples("Propagation"))
def test_a_propagation_keeps_its_figures(name, version):
    found, then = load(name, version)
    assert (repr(found), found.quantile(0.5)) == (then["text"], then["median"])


@pytest.mark.parametrize("version", VERSIONS)
def test_a_result_keeps_its_names_and_its_surrogate(version):
    result, then = load("result", version)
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
    item, newer = NEWER[what](), compat.PICKLE_VERSION + 1
    with monkeypatch.context() as patch:
        patch.setattr(compat, "PICKLE_VERSION", newer)
        written = pickle.dumps(item)
    with pytest.raises(pickle.UnpicklingError, match=f"format {newer}, newer .* Upgrade"):
        pickle.loads(written)
