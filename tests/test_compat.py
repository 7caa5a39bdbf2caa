"""What a release pickled loads, answers as it did, and goes on. data/write_pickles.py made it."""

import pickle
import pickletools
import re
import shutil
from pathlib import Path

import answers
import numpy as np
import pytest
import user_code
from helpers import KRIGING_FAMILY, REGRESSORS
from optimizers import EVERY, JOBS, best, bowl, make, objectives, points_of
from sklearn.base import clone

from sklearn_surrogates import optimize
from sklearn_surrogates._utils import storage

DATA, VERSIONS = Path(__file__).parent / "data", range(storage.VERSION + 1)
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
    kinds = ["shape", "job", "model", "study", "outcome", "journal", "values"]
    others = [*map(samples, ["result", "Propagation", *(f"{kind}_*" for kind in kinds)])]
    assert len(stored(REGRESSORS + EVERY)) + sum(map(len, others)) == len(samples("*"))


def test_each_format_has_its_samples():
    counts = np.bincount([version for _, version in samples("*")])
    assert counts.tolist() == [153, 182, 196] and len(counts) == len(VERSIONS)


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
        assert answers.held_out(model)[0] == pytest.approx(then["held_out"], abs=1e-5)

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


def assert_same(now, then, where="", tolerance=1e-6):
    """Equal up to round-off, as a share of an array's largest value. `now` may have more keys."""
    if isinstance(then, dict):
        assert then.keys() <= now.keys(), where
        for key in then:
            assert_same(now[key], then[key], f"{where}/{key}", TOLERANCES.get(key, tolerance))
    elif isinstance(then, list):
        assert len(now) == len(then), where
        for new, old in zip(now, then):
            assert_same(new, old, where, tolerance)
    elif np.asarray(then).dtype.kind == "f":
        assert np.shape(now) == np.shape(then), where
        scale = np.abs(np.asarray(then)[np.isfinite(then)]).max(initial=0)
        np.testing.assert_allclose(now, then, 0, tolerance * scale + 1e-12, err_msg=where)
    else:
        np.testing.assert_equal(now, then, err_msg=where)


# Variances are differences of nearly equal numbers, so they vary more with the BLAS in use.
TOLERANCES = {"std": 1e-3, "held_out_std": 1e-3, "covariance": 1e-3, "gradient": 1e-5}


def with_copy(item):
    """An old object as it loads, and again after a trip through the present format."""
    return item, pickle.loads(pickle.dumps(item))


@pytest.mark.parametrize(("name", "version"), samples("model_*"))
class TestModelVariants:
    def test_it_answers_what_it_did(self, name, version):
        model, then = load(name, version)
        for copy in with_copy(model):
            assert_same(answers.of_model(copy, then["Z"]), then["answers"])

    @pytest.mark.filterwarnings("ignore::UserWarning")
    def test_it_learns_again(self, name, version):
        model, then = load(name, version)
        X, y, Z = (answers.table(then[key]) for key in "XyZ")
        if hasattr(model, "partial_fit") and not then["more"]:
            mean = then["answers"]["mean"]
            now = model.partial_fit(Z[:1], mean[:1]).predict(Z[:1])
            assert now == pytest.approx(mean[:1], abs=0.01 * np.std(np.asarray(y)) + 1e-9)
        else:
            refitted, new = (m.fit(X, y, **then["more"]) for m in (model, clone(model)))
            assert refitted.predict(Z) == pytest.approx(new.predict(Z))


def assert_resumes(optimizer, then):
    np.testing.assert_equal(list(optimizer.pending), then["pending"])
    if then["history"]:
        assert_same(answers.plain(optimizer.result().history), then["history"], tolerance=0)
    resumed = optimizer.run(getattr(user_code, then["function"]), 14)
    assert resumed.nfev == 14 and not optimizer.pending
    assert then["function"] == "cost_that_fails" or not resumed.history["failed"].any()
    return resumed


@pytest.mark.parametrize(("name", "version"), samples("study_*"))
def test_a_study_of_any_method_goes_on(name, version):
    optimizer, then = load(name, version)
    first, second = (assert_resumes(copy, then) for copy in with_copy(optimizer))
    np.testing.assert_equal(points_of(first), points_of(second))


@pytest.mark.parametrize(("name", "version"), samples("outcome_*"))
def test_a_result_of_any_method_holds_what_it_did(name, version):
    result, then = load(name, version)
    for copy in with_copy(result):
        assert_same(answers.of_result(copy, then["points"]), then["answers"])


def with_journal_in(folder, pickled):
    """The pickle with its journal's folder replaced, be the path stored whole or in parts."""
    old = re.compile(f"^({answers.JOURNAL_FOLDER}|{Path(answers.JOURNAL_FOLDER).name})")
    opcodes, written = list(pickletools.genops(pickled)), b""
    for (opcode, text, start), end in zip(opcodes, [op[2] for op in opcodes[1:]] + [None]):
        if isinstance(text, str) and old.match(text):
            new = old.sub(lambda _: str(folder), text).encode()
            written += pickle.BINUNICODE + len(new).to_bytes(4, "little") + new
        elif opcode.name != "FRAME":  # Frames state their length, and are optional.
            written += pickled[start:end]
    return written


@pytest.mark.parametrize(("name", "version"), samples("journal_*"))
def test_a_study_goes_on_writing_its_journal(name, version, tmp_path):
    sample = DATA / f"pickles_v{version}" / f"{name}.pickle"
    journal = Path(shutil.copy(sample.with_suffix(".jsonl"), tmp_path))
    optimizer, then = pickle.loads(with_journal_in(tmp_path, sample.read_bytes()))
    resumed = assert_resumes(optimizer, then)
    optimizer.close()
    bounds = user_code.MIXED if name == "journal_mixed" else user_code.SQUARE
    reopened = type(optimizer)(bounds, journal=journal).result()
    np.testing.assert_equal(points_of(reopened), points_of(resumed))


@pytest.mark.parametrize(("name", "version"), samples("values_*"))
def test_every_other_public_object_is_what_it_was(name, version):
    items, then = load(name, version)
    for copy in with_copy(items):
        assert_same(list(map(answers.of_value, copy)), then["answers"])


@pytest.mark.parametrize(("name", "version"), samples("values_unfitted"))
def test_an_unfitted_estimator_can_be_fitted(name, version):
    X = np.random.default_rng(0).random((12, 2))
    for estimator in load(name, version)[0]:
        assert estimator.fit(X, user_code.hill(X)).n_features_in_ == 2


@pytest.mark.parametrize(("name", "version"), samples("values_variables"))
def test_variables_still_make_a_space(name, version):
    bounds = {f"v{i}": variable for i, variable in enumerate(load(name, version)[0])}
    bounds["kind"] = optimize.Categorical(["ribbed", "plain"])
    assert all(1 <= x["v0"] <= 9 for x in optimize.EGO(bounds, random_state=0).ask(3))


NEWER = {
    "optimizer": lambda: make(optimize.EGO),
    "result": lambda: load("result")[0],
    "model": lambda: load("Kriging")[0],
}


@pytest.mark.parametrize("what", ["optimizer", "result", "model"])
def test_a_pickle_of_a_newer_format_is_refused(what, monkeypatch):
    item, newer = NEWER[what](), storage.VERSION + 1
    with monkeypatch.context() as patch:
        patch.setattr(storage, "VERSION", newer)
        written = pickle.dumps(item)
    with pytest.raises(pickle.UnpicklingError, match=f"format {newer}, newer .* Upgrade"):
        pickle.loads(written)
