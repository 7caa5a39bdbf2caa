"""What `save` writes loads as the whole model, now and later."""

import copy
import json
import os
import pickle
import stat
import sys
from datetime import date
from pathlib import Path

import answers
import numpy as np
import pandas as pd
import pytest
import user_code
from _tampering import unpacked
from helpers import cube, wave
from hypothesis import given
from hypothesis import strategies as st
from saved_models import BUILT, DATA, PICKLED, answers_of, fitted, frame, lift, quick, unpickled
from sklearn import preprocessing as pre
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import BayesianRidge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVR

import sklearn_surrogates as ss
from sklearn_surrogates import io, optimize
from sklearn_surrogates._legacy.steps import STEPS
from sklearn_surrogates._utils import storage
from sklearn_surrogates._utils.pipelines import at_final_step, final_step
from sklearn_surrogates.io import _steps
from sklearn_surrogates.io._file import archive, consistency

pytestmark = pytest.mark.filterwarnings("error")
SAMPLES = sorted(DATA.glob("models_v*/*.surrogate"))
THEN = {path.parent: json.loads(path.read_text()) for path in DATA.glob("models_v*/answers.json")}
X = cube(10)


def through_a_file(model, folder):
    io.save(model, folder / "model.surrogate")
    return io.load(folder / "model.surrogate")


def objects_in(path):
    return json.loads(unpacked(path.read_bytes())["model.json"])["objects"]


def attributes(model):
    return answers.plain({k: v for k, v in vars(final_step(model)).items() if k[0] != "_"})


@pytest.mark.parametrize("name", [*PICKLED, *BUILT])
def test_a_loaded_model_answers_to_the_last_bit(name, tmp_path):
    model, Z = fitted(name)
    loaded = through_a_file(model, tmp_path)
    assert type(loaded) is type(model)
    np.testing.assert_equal(attributes(loaded), attributes(model))
    now, then = answers_of(loaded, Z), answers_of(model, Z)
    for key in then:
        # The scaler that a PowerTransformer hides is known only to round-off.
        np.testing.assert_allclose(now[key], then[key], rtol=1e-11 * (name == "yeo_johnson"))


@pytest.mark.parametrize("name", ["model_regimes", "model_vecchia", "CoKriging", "by_name"])
def test_a_loaded_model_takes_more_rows_as_the_saved_one_does(name, tmp_path):
    model, Z = fitted(name)
    before, found = model.predict(Z), []
    for one in (copy.deepcopy(model), through_a_file(model, tmp_path)):
        last, rows = at_final_step(one, Z)
        value = before[:1] + 0.5 * model.predict(Z, return_std=True)[1][:1]
        found.append(last.partial_fit(rows[:1], value).predict(rows))
    assert np.array_equal(*found) and found[0][0] > before[0]


def test_a_loaded_pipeline_has_its_names_and_can_be_cloned_and_pickled(tmp_path):
    model, Z = fitted("by_name")
    loaded = pickle.loads(pickle.dumps(through_a_file(model, tmp_path)))
    assert list(loaded[0].get_feature_names_out()) == list(model[0].get_feature_names_out())
    assert np.array_equal(loaded.predict(Z[Z.columns[::-1]]), model.predict(Z))
    assert clone(loaded).fit(frame(), lift(frame())).predict(Z) == pytest.approx(model.predict(Z))
    with pytest.raises(ValueError, match="unknown categories"):
        loaded.predict(Z.assign(alloy="lead"))


def test_a_generator_goes_on_where_it_was(tmp_path):
    for rng in (np.random.Generator(np.random.Philox(3)), np.random.RandomState(3)):
        loaded = through_a_file(quick(random_state=rng).fit(X, wave(X)), tmp_path)
        assert loaded.random_state.random() == rng.random()


def test_a_subspace_and_a_model_from_the_first_release_are_saved_too(tmp_path):
    subspace = fitted("subspace")[0][0]
    Z = fitted("subspace")[1]
    assert np.array_equal(through_a_file(subspace, tmp_path).transform(Z), subspace.transform(Z))
    model, Z = unpickled("SurrogateEnsemble", version=0)
    assert np.array_equal(through_a_file(model, tmp_path).predict(Z), model.predict(Z))


LABELS = st.one_of(st.text(), st.integers(), st.booleans(), st.just(storage.KIND), st.none())


@given(st.lists(LABELS | st.tuples(st.text(), st.floats(allow_nan=False)), min_size=2, unique=True))
def test_any_plain_label_comes_back_as_it_was(tmp_path_factory, labels):
    model = copy.copy(fitted("model_polynomial_ridge")[0])
    model.note = [labels, dict.fromkeys(labels, np.float32(0.5))]
    assert repr(through_a_file(model, tmp_path_factory.getbasetemp()).note) == repr(model.note)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_stored_file_answers_what_it_did(path):
    then = THEN[path.parent][path.stem]
    Z = then["points"]
    if isinstance(Z, dict) or not isinstance(Z[0], dict):
        is_text = isinstance(Z, list) and any(isinstance(value, str) for value in Z[0])
        Z = pd.DataFrame(Z) if isinstance(Z, dict) else np.array(Z, object if is_text else float)
    for key, now in answers_of(io.load(path), Z).items():
        # A variance is a difference of nearly equal numbers, and so varies more with the BLAS.
        tolerance = {"mean": 1e-6, "gradient": 1e-5}.get(key, 1e-3) * np.abs(then[key]).max()
        np.testing.assert_allclose(now, then[key], rtol=0, atol=tolerance)


def test_every_kind_may_be_saved_and_has_a_sample():
    homes = ("sklearn_surrogates._gp", "sklearn_surrogates.models")
    of_models = {k for k, cls in storage._BY_KIND.items() if cls.__module__.startswith(homes)}
    assert of_models | {"space"} == {kind for kind in consistency.SHAPES if kind.islower()}
    newest = DATA / f"models_v{archive.VERSION}"
    kinds = {item[storage.KIND] for path in newest.glob("*.surrogate") for item in objects_in(path)}
    assert kinds >= {*of_models, *consistency.public_classes(), *(c.__name__ for c in _steps.KNOWN)}
    assert len(SAMPLES) == sum(map(len, THEN.values())) == 62


def test_the_file_has_the_fields_of_the_pickle_and_none_that_scikit_learn_hides(tmp_path):
    model = fitted("by_name")[0]
    io.save(model, path := tmp_path / "model.surrogate")
    by_kind, state = (
        {item[storage.KIND]: item for item in objects_in(path)},
        model[-1].__getstate__(),
    )
    assert by_kind["Kriging"].keys() ^ state.keys() == {storage.KIND, "_pickle_version"}
    assert by_kind["gp"].keys() == state["_outputs"][0].keys()
    theirs = [by_kind[cls.__name__] for cls in _steps.KNOWN if cls.__name__ in by_kind]
    assert len(theirs) == 6
    assert {key for item in theirs for key in item if key[0] == "_"} == {storage.KIND}
    with np.load(path, allow_pickle=False) as arrays:
        assert np.array_equal(arrays[by_kind["training_data"]["y"]["file"]][:, 0], lift(frame()))


def test_a_later_schema_migrates_todays_files(monkeypatch):
    later, path = storage.VERSION + 1, DATA / "models_v1" / "CoKriging.surrogate"
    steps = {"gp": lambda old: old | {"more": 1}, "Surrogate": lambda old: old | {"more": 2}}
    monkeypatch.setitem(STEPS, later, steps)
    monkeypatch.setattr(storage, "VERSION", later)
    monkeypatch.setattr("sklearn_surrogates._legacy.VERSION", later)
    assert (io.load(path)._outputs[0].more, io.load(path).more) == (1, 2)


def test_loading_fits_no_model_and_unpickles_nothing(monkeypatch):
    def forbidden(*_, **__):
        pytest.fail("It was called.")  # which no `except Exception` catches

    for target in ["pickle.loads", "pickle.load", "sklearn_surrogates._gp.search.maximize"]:
        monkeypatch.setattr(target, forbidden)
    for cls, method in [(ss.Kriging.__mro__[2], "_fit"), (pre.MinMaxScaler, "fit")]:
        monkeypatch.setattr(cls, method, forbidden)
    assert io.load(DATA / "models_v1" / "by_name_sklearn_1.6.surrogate")[-1].n_features_in_ == 7


def test_the_same_model_gives_the_same_bytes(tmp_path):
    io.save(through_a_file(fitted("model_average")[0], tmp_path), tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (tmp_path / "model.surrogate").read_bytes()


def piped(step):
    return make_pipeline(step, ss.PolynomialRegressor(1)).fit(X, wave(X))


def with_dates():
    days = pd.Categorical([date(2020, 1, 1), date(2021, 1, 1)] * 5)
    return quick().fit(pd.DataFrame({"a": X[:, 0], "day": days}), wave(X))


REFUSED = {
    r"model\.trend, .* function cheap_hill.*'quadratic'": lambda: fitted("model_trend_callable")[0],
    r"model\.low_fidelity, .*cheap_hill.* model of": lambda: fitted("model_scaled_ratio")[0],
    "LabelledKriging, a subclass of Kriging": lambda: fitted("model_subclass_kriging")[0],
    r"model\.estimators\[0\], .*BayesianRidge": lambda: ss.SurrogateEnsemble([BayesianRidge()]).fit(
        X, wave(X)
    ),
    r"low_fidelity, .*SVR": lambda: ss.ScaledSurrogate(
        SVR().fit(X, X[:, 0]), correction=quick()
    ).fit(X, wave(X)),
    r"'polynomialfeatures'\], .*Apply it": lambda: piped(pre.PolynomialFeatures()),
    r"'functiontransformer'\], .*hill.*np\.log": lambda: piped(
        pre.FunctionTransformer(user_code.hill_gradient)
    ),
    "max_categories=3. Leave": lambda: piped(pre.OrdinalEncoder(max_categories=3)),
    "last step .*BayesianRidge": lambda: make_pipeline(BayesianRidge()).fit(X, wave(X)),
    "Pass its best_estimator_": lambda: GridSearchCV(ss.PolynomialRegressor(1), {}, cv=2).fit(
        X, wave(X)
    ),
    "regressor_, which predicts the transformed y": lambda: TransformedTargetRegressor(
        ss.PolynomialRegressor(1), transformer=pre.StandardScaler()
    ).fit(X, wave(X)),
    "Pass result.surrogate": lambda: optimize.Result(surrogate=None),
    r"Pass its result\(\).surrogate": lambda: optimize.EGO([(0, 1)]),
    "NoneType": lambda: None,
}
WRITERS = [(io.save, "model.surrogate"), (io.export, "model.c")]


@pytest.mark.parametrize("message", REFUSED)
def test_a_refusal_names_the_part_and_touches_no_file(message, tmp_path):
    model = REFUSED[message]()
    for write, name in WRITERS:
        (path := tmp_path / name).write_text("old")
        with pytest.raises(ValueError, match=f"Cannot {write.__name__} .*{message}"):
            write(model, path)
        assert path.read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_a_label_that_is_no_plain_data_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"holds datetime.date\(2020, 1, 1\).* Use text"):
        io.save(with_dates(), tmp_path / "model.surrogate")


def test_a_model_that_would_not_load_is_not_saved(tmp_path):
    model = copy.copy(fitted("Kriging")[0])
    model.n_features_in_ = 3
    with pytest.raises(ValueError, match="would not load"):
        io.save(model, tmp_path / "model.surrogate")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(("write", "name"), WRITERS)
class TestPaths:
    model = ss.PolynomialRegressor(1).fit(X, wave(X))

    def test_bad_arguments(self, write, name, tmp_path):
        with pytest.raises(NotFittedError):
            write(ss.Kriging(), tmp_path / name)
        with pytest.raises(ValueError, match="path must be the name of a file"):
            write(name, self.model)
        with pytest.raises(FileNotFoundError, match="nowhere' does not exist"):
            write(self.model, tmp_path / "nowhere" / name)
        (tmp_path / name).mkdir()
        with pytest.raises(ValueError, match="is a folder"):
            write(self.model, tmp_path / name)

    def test_a_name_that_ends_as_a_folder_is_refused(self, write, name, tmp_path):
        with pytest.raises(ValueError, match="names a folder"):
            write(self.model, f"{tmp_path / name}/")
        assert not list(tmp_path.iterdir())

    def test_a_tilde_is_the_home_folder(self, write, name, tmp_path, monkeypatch):
        for variable in ("HOME", "USERPROFILE"):
            monkeypatch.setenv(variable, str(tmp_path))
        write(self.model, f"~/{name}")
        assert (tmp_path / name).is_file()
        if write is io.save:
            assert io.load(f"~/{name}").n_features_in_ == 2

    @pytest.mark.parametrize("error", [OSError(28, "No space left"), KeyboardInterrupt()])
    def test_a_write_that_fails_leaves_the_old_file(
        self, write, name, error, tmp_path, monkeypatch
    ):
        def fail(descriptor):
            raise error

        (path := tmp_path / name).write_text("old")
        monkeypatch.setattr(os, "fsync", fail)
        with pytest.raises(type(error), match=name if error.args else None):
            write(self.model, path)
        assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"

    @pytest.mark.skipif(os.name != "posix", reason="modes and links")
    def test_a_link_and_a_mode_are_kept(self, write, name, tmp_path):
        (target := tmp_path / "target").touch(0o600)
        (link := Path(tmp_path, name)).symlink_to(target)
        write(self.model, str(link))
        assert link.is_symlink() and target.stat().st_size > 0
        assert stat.S_IMODE(target.stat().st_mode) == 0o600


@pytest.mark.parametrize("name", ["model.c", "model.py"])
def test_save_does_not_pass_for_export(name, tmp_path):
    (path := tmp_path / name).write_text("old")
    with pytest.raises(ValueError, match="suffix of source code.*io.export"):
        io.save(TestPaths.model, path)
    assert path.read_text() == "old"


@pytest.mark.parametrize("name", ["model.c", "model.py"])
def test_load_tells_source_code_from_a_model_file(name, tmp_path):
    io.export(TestPaths.model, path := tmp_path / name)
    with pytest.raises(ValueError, match="source code.*Compile or import .*io.save"):
        io.load(path)


def test_export_does_not_replace_the_running_script(tmp_path, monkeypatch):
    (script := tmp_path / "wing.py").write_text("old")
    monkeypatch.setattr(sys.modules["__main__"], "__file__", str(script), raising=False)
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="'wing.py' is the script that is running"):
        io.export(TestPaths.model, "wing.py")
    assert script.read_text() == "old"


def test_a_star_import_leaves_the_standard_io_alone():
    exec("import io\nfrom sklearn_surrogates import *", names := {})
    assert names["io"].__name__ == "io"
