"""`load` raises ValueError for anything but a whole model file, quickly and in little memory."""

import pickle
import sys
import tracemalloc
import zipfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from _tampering import ACCIDENTS, EDITS, HUGE, edited, npy, packed, unpacked
from saved_models import DATA

from sklearn_surrogates import io
from sklearn_surrogates._utils.storage import KIND

FOLDER = DATA / "models_v1"
SOUND = (FOLDER / "by_name_sklearn_1.6.surrogate").read_bytes()
MEMBERS, ARRAY = unpacked(SOUND), "arrays/3.npy"


def loaded(data, folder):
    (folder / "file").write_bytes(data)
    return io.load(folder / "file")


def first(document, kind):
    return next(item for item in document["objects"] if item[KIND] == kind)


def changed(kind, data=SOUND, **fields):
    return edited(data, lambda document: first(document, kind).update(fields))


def with_array(kind, field, array, data=SOUND):
    name = []
    edited(data, lambda document: name.append(first(document, kind)[field]["file"]))
    return packed(unpacked(data) | {name[0]: npy(array)})


def with_claimed_size():
    at = SOUND.index(b"PK\x01\x02") + 24  # in the directory, that of the first member
    return SOUND[:at] + (2**31).to_bytes(4, "little") + SOUND[at + 4 :]


def with_nested_ensembles():
    """Each level holds the one below twice, so a prediction would take 2**40 calls."""

    def edit(document):
        objects, mixture = document["objects"], first(document, "mixture")
        for ensemble in [objects[-1]] * 40:
            below = {KIND: "object", "index": len(objects) - 1}
            objects.append(mixture | {"used": [below, below]})
            objects.append(ensemble | {"_outputs": [{KIND: "object", "index": len(objects) - 1}]})

    return edited((FOLDER / "SurrogateEnsemble.surrogate").read_bytes(), edit)


def of_sample(name):
    return (FOLDER / f"{name}_sklearn_1.6.surrogate").read_bytes()


def with_far_generator():
    def edit(document):
        first(document, "RandomState")["state"]["state"]["pos"] = 10**6

    return edited(of_sample("frozen_cheap"), edit)


FAULTS = {
    "it is empty": lambda: b"",
    "not a model file": lambda: b"x,y\n1,2\n",
    "looks like a pickle": lambda: pickle.dumps(print),
    "an archive, but not": lambda: packed({"data.npy": npy(np.ones(3))}),
    "it is not a model file. load reads": lambda: packed({"model.json": b"[]"}),
    "cut short": lambda: SOUND[:-30],
    "version 2, newer .* Upgrade": lambda: edited(SOUND, lambda d: d.update(version=2), False),
    "schema 99, newer .* Upgrade": lambda: edited(SOUND, lambda d: d.update(schema=99), False),
    "no valid version": lambda: edited(SOUND, lambda d: d.update(version="1")),
    "'model.json' does not match": lambda: edited(SOUND, lambda d: d.update(release=""), False),
    "lacks 'arrays/3.npy'": lambda: packed({k: v for k, v in MEMBERS.items() if k != ARRAY}, False),
    "claims to hold 2147483648": with_claimed_size,
    "pack it without compression": lambda: packed(
        MEMBERS | {ARRAY: npy(np.zeros(10**6))}, compression=zipfile.ZIP_DEFLATED
    ),
    "unknown compression": lambda: packed(MEMBERS, compression=zipfile.ZIP_BZIP2),
    r"claims the shape \(10+,\)": lambda: packed(MEMBERS | {ARRAY: npy(np.ones(2), (HUGE,))}),
    r"claims the shape \(10+, 0\)": lambda: packed(MEMBERS | {ARRAY: npy(np.ones(0), (HUGE, 0))}),
    "not hold plain numbers": lambda: packed(MEMBERS | {ARRAY: npy(np.array([None]))}),
    "RecursionError": lambda: packed({"model.json": b"[" * 10**5}),
    "'os.system' is no kind": lambda: changed("gp", **{KIND: "os.system"}),
    "'journal' is no kind": lambda: changed("gp", **{KIND: "journal"}),
    "'load'} stands for nothing": lambda: changed(
        "Kriging", trend={KIND: "function", "name": "load"}
    ),
    "999} stands for nothing": lambda: changed("gp", warp={KIND: "object", "index": 999}),
    "'predict' is no attribute": lambda: changed("Kriging", predict=1),
    r"F of gls cannot have the shape \(24, 1\)": lambda: with_array("gls", "L", np.eye(23)),
    "X of Kriging cannot have": lambda: changed("Kriging", n_features_in_=HUGE),
    "more than 100000 columns": lambda: changed(
        "ColumnTransformer", of_sample("by_position"), n_features_in_=HUGE
    ),
    "cannot take the 9 columns": lambda: changed("ColumnTransformer", outputs_={"hot": [0, 9]}),
    "no finite value": lambda: changed("affine_warp", low={KIND: "float", "text": "nan"}),
    "holds no model": lambda: edited(SOUND, lambda d: d.update(objects=[first(d, "matern52")])),
    "too many times": with_nested_ensembles,
    "outside its buffer": with_far_generator,
    "must be < ": lambda: with_array(
        "sparse", "indices", np.full(23, 10**6), of_sample("clusters")
    ),
    "text is too large": lambda: changed(
        "gp", t={KIND: "labels", "items": ["a" * 10**4] + [""] * 10**4, "is_text": True}
    ),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message, tmp_path):
    data = FAULTS[message]()
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=f"Cannot load '.*file': .*{message}"):
            loaded(data, tmp_path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_folder_and_a_missing_file(tmp_path):
    with pytest.raises(ValueError, match="is a folder"):
        io.load(tmp_path)
    with pytest.raises(FileNotFoundError):
        io.load(tmp_path / "none.surrogate")


def test_a_small_file_that_another_tool_has_repacked_loads(tmp_path):
    data = packed({"arrays/": b""} | dict(sorted(MEMBERS.items())), False, zipfile.ZIP_DEFLATED)
    assert len(data) < len(SOUND) and loaded(data, tmp_path).n_features_in_ == 5


@contextmanager
def memory_cap(more=2**29):
    import resource

    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    cap = used + more if soft == resource.RLIM_INFINITY else min(used + more, soft)
    resource.setrlimit(resource.RLIMIT_AS, (cap, hard))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, (soft, hard))


@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory")
@pytest.mark.parametrize("damage", ACCIDENTS + EDITS)
def test_random_damage_is_refused_or_harmless(damage, tmp_path):
    """An accident loads only if it has changed nothing. An editor may make another sound model."""
    refusals = []
    for seed, path in enumerate(sorted(FOLDER.glob("*.surrogate"))[::2]):
        data, model = damage(path.read_bytes(), np.random.default_rng(seed)), None
        with memory_cap():
            try:
                model = loaded(data, tmp_path)
            except ValueError as error:
                refusals.append(str(error))
        if model is not None and damage in ACCIDENTS:
            assert unpacked(data) == unpacked(path.read_bytes())
    assert len(refusals) > 12 and not any("MemoryError" in text for text in refusals)
