"""A new pickle names only public classes, and holds the rest as plain data."""

import copy
import io
import pickle
import subprocess
import sys
from collections import defaultdict
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from helpers import cube, wave

from sklearn_surrogates import Kriging
from sklearn_surrogates._gp import GLS
from sklearn_surrogates._legacy.steps import STEPS
from sklearn_surrogates._utils import storage
from sklearn_surrogates.optimize import EGO, LowerBound

DATA = Path(__file__).parent / "data"
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


class Recorder(pickle.Pickler):
    """Notes each class or function of ours that is named, and the fields of each kind."""

    def __init__(self):
        super().__init__(io.BytesIO())
        self.names, self.fields = set(), defaultdict(set)

    def persistent_id(self, item):
        if type(item) is dict and storage.KIND in item:
            self.fields[item[storage.KIND]] |= item.keys()
        is_named = callable(item) and "__qualname__" in dir(item) + dir(type(item))
        if is_named and str(getattr(item, "__module__", "")).startswith("sklearn_surrogates"):
            self.names.add((item.__module__, item.__name__))


def pickled_anew(version):
    recorder = Recorder()
    for path in (DATA / f"pickles_v{version}").glob("*.pickle"):
        if path.stem != "values_errors":
            recorder.dump(pickle.loads(path.read_bytes()))
    return recorder


@pytest.fixture(scope="module")
def present():
    return pickled_anew(storage.VERSION)


def test_only_public_classes_are_named(present):
    assert len(present.names) > 40
    for module, name in present.names:
        assert "._" not in module and name in import_module(module).__all__, (module, name)


def test_every_kind_has_a_sample(present):
    assert storage._BY_KIND.keys() <= present.fields.keys()


@pytest.mark.parametrize("version", range(storage.VERSION))
def test_an_upgrade_leaves_nothing_of_the_old_format(version, present):
    upgraded = pickled_anew(version)
    assert upgraded.names <= present.names
    for kind, fields in upgraded.fields.items():
        assert fields <= present.fields[kind], kind


def test_the_old_names_are_loaded_only_for_an_old_pickle():
    code = """
import pickle, sys
import sklearn_surrogates as ss
pickle.loads(pickle.dumps(ss.Kriging().fit([[0], [1]], [0, 1])))
ours = {name: m for name, m in sys.modules.items() if name.startswith("sklearn_surrogates")}
assert all(m.__spec__ and m.__spec__.origin and "_legacy" not in name for name, m in ours.items())
"""
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(ModuleNotFoundError):
        import_module("sklearn_surrogates._never_released")


def test_a_pickle_predicts_the_same_bits_and_shares_what_was_shared():
    model = Kriging("matern52", random_state=0).fit(X := cube(15), wave(X))
    loaded = pickle.loads(pickle.dumps(model))
    assert np.array_equal(loaded.predict(X + 0.1, True), model.predict(X + 0.1, True))
    (gp,) = loaded._outputs
    assert gp.kernel is gp.posterior.prior and copy.copy(model)._outputs is model._outputs


def test_a_users_dict_cannot_pass_for_one_of_our_objects():
    optimizer, note = EGO([(0, 1)]), {storage.KIND: "gls"}
    optimizer.tell([0.5], 1.0, extras={"note": note})
    assert pickle.loads(pickle.dumps(optimizer)).result().history["note"][0] == note


class Slotted(LowerBound):
    __slots__ = ("label",)


def test_a_subclass_with_slots_keeps_them():
    object.__setattr__(criterion := Slotted(3.0), "label", "bold")
    for other in (pickle.loads(pickle.dumps(criterion)), copy.copy(criterion)):
        assert (other.n_std, other.label) == (3, "bold")


def test_an_upgrade_keeps_the_stored_solution_to_the_last_bit():
    solved = GLS(np.eye(3), np.ones((3, 1)), np.arange(3.0))
    old = {name: getattr(solved, name) for name in ("L", "F", "y", "Q", "beta")}
    old |= {"residual": solved.residual + 1e-15, "prior": None, "trend": None, "sites": None}
    upgraded = STEPS[2]["posterior"](old)["gls"]
    assert np.array_equal(upgraded.alpha, old["residual"]) and upgraded.beta == pytest.approx(1)
