"""Damaged model files: by chance, and by an editor who also corrects the checksums."""

import hashlib
import io
import json
import zipfile

import numpy as np

HUGE = 10**12
VALUES = [None, True, -1, 0, 1, 7, 10**5, 10**9, HUGE, 10**30, 0.5, 1e300, "", "os.system", [], {}]


def unpacked(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def packed(members, reseal=True, compression=zipfile.ZIP_STORED):
    if reseal:
        members = {name: data for name, data in members.items() if name != "SHA256SUMS"}
        lines = (f"{hashlib.sha256(data).hexdigest()}  {name}\n" for name, data in members.items())
        members["SHA256SUMS"] = "".join(lines)
    with zipfile.ZipFile(stream := io.BytesIO(), "w", compression) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def npy(array, shape=None):
    """With `shape`, the header claims that one."""
    header = np.lib.format.header_data_from_array_1_0(array) | ({"shape": shape} if shape else {})
    np.lib.format.write_array_header_1_0(stream := io.BytesIO(), header)
    return stream.getvalue() + array.tobytes("A")


def edited(data, edit, reseal=True):
    """After `edit` has changed the JSON document in place."""
    members = unpacked(data)
    edit(document := json.loads(members["model.json"]))
    return packed(members | {"model.json": json.dumps(document).encode()}, reseal)


def _pick(rng, options):
    return options[rng.integers(len(options))]


def cut(data, rng):
    return data[: rng.integers(len(data))]


def overwritten(data, rng):
    """A few bytes, in half of the cases within the archive's directory at the end."""
    data, first = bytearray(data), _pick(rng, [0, data.index(b"PK\x01\x02")])
    for _ in range(rng.integers(1, 4)):
        start = rng.integers(first, len(data) - 4)
        new = _pick(rng, [b"\xff\xff\xff\x7f", b"\xff" * 4, b"\0", rng.bytes(1), rng.bytes(4)])
        data[start : start + len(new)] = new
    return bytes(data)


def _places(item):
    for key in item if isinstance(item, dict) else range(len(item)):
        yield item, key
        if isinstance(item[key], dict | list):
            yield from _places(item[key])


def with_other_json(data, rng):
    def edit(document):
        places = list(_places(document["objects"]))
        (owner, key), (other, other_key) = _pick(rng, places), _pick(rng, places)
        if (how := rng.integers(5)) == 0:
            del owner[key]
        else:
            owner[key] = json.loads(json.dumps(other[other_key])) if how < 3 else _pick(rng, VALUES)

    return edited(data, edit)


def with_other_array(data, rng):
    members = unpacked(data)
    name = _pick(rng, [name for name in members if name.endswith(".npy")])
    array = np.load(io.BytesIO(members[name]))
    rows = np.atleast_1d(array)
    changes = [
        lambda: npy(rows[1:].copy()),
        lambda: npy(rows[:1].copy()),
        lambda: npy(np.repeat(rows, 300, axis=0)),
        lambda: npy(array.T[None].copy()),
        lambda: npy(np.full(array.shape, _pick(rng, [np.nan, np.inf, 0.0, -HUGE, HUGE]))),
        lambda: npy(np.ones(array.shape, _pick(rng, ["?", "i1", "f2", "c16", "U2", ">f8"]))),
        lambda: npy(array, _pick(rng, [(HUGE,), (10**5, 10**5), (-1,)])),
        lambda: npy(np.empty(0), _pick(rng, [(HUGE, 0), (0, 10**6), (10**6, 10**6, 0)])),
    ]
    return packed(members | {name: _pick(rng, changes)()})


ACCIDENTS, EDITS = [cut, overwritten], [with_other_json, with_other_array]
