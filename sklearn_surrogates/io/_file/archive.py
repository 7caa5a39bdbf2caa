"""The file itself: a ZIP archive of one JSON document, .npy arrays, and their checksums."""

import json
import math
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from hashlib import sha256
from io import BytesIO
from textwrap import shorten
from typing import Any, BinaryIO, NamedTuple
from zipfile import ZIP_DEFLATED, ZIP_STORED, ZipFile, ZipInfo

import numpy as np

from sklearn_surrogates._utils import storage
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.io._ours import release

# The version is of the archive and the kinds that pickles lack. The rest has `storage.VERSION`.
FORMAT, VERSION = "sklearn_surrogates.model", 1
# Model files began with this format of pickles.
_FIRST_SCHEMA = 2
_DOCUMENT, _CHECKSUMS = "model.json", "SHA256SUMS"
_ZIP, _PICKLE = b"PK\x03\x04", b"\x80"
# How the files of `export` begin.
_SOURCES = (b"/*", b'"""')
# The types of an array: flags, integers and floats, in little-endian order.
NUMBER_TYPE = re.compile(r"\|[biu]1|<[iuf][248]")
# We do not compress, so a file holds no more than its size. Another tool may have repacked a small
# one, which can do no harm up to this many bytes.
_MOST_UNPACKED = 2**22
# A cause quotes the file, which may hold anything.
_LONGEST_CAUSE = 200


class Contents(NamedTuple):
    """Each object refers only to arrays and to earlier objects. The last is the model."""

    objects: list[Plain]
    arrays: dict[str, Array]
    schema: int


class Unreadable(Exception):
    def __init__(self, cause: str, remedy: str = "Copy or save the file again.") -> None:
        super().__init__(cause)
        self.remedy = remedy


@contextmanager
def failing_as(fault: str) -> Iterator[None]:
    """Any error here is the fault of the file, since the code has run on a sound one."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            yield
    except Unreadable:
        raise
    except ImportError as error:
        raise Unreadable("the model reads columns by name", "Install pandas or polars.") from error
    except Exception as error:
        cause = str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
        cause = shorten(cause[: 2 * _LONGEST_CAUSE], _LONGEST_CAUSE).rstrip(".")
        raise Unreadable(f"{fault} ({cause})") from error


def _checksum_line(name: str, data: bytes) -> str:
    """As the program sha256sum writes it."""
    return f"{sha256(data).hexdigest()}  {name}\n"


def _members(contents: Contents) -> Iterator[tuple[str, bytes]]:
    head = {"format": FORMAT, "version": VERSION, "schema": contents.schema, "release": release()}
    lines = ",\n".join(json.dumps(item, allow_nan=False) for item in contents.objects)
    yield _DOCUMENT, f'{json.dumps(head)[:-1]}, "objects": [\n{lines}\n]}}\n'.encode()
    for name, array in contents.arrays.items():
        np.lib.format.write_array(stream := BytesIO(), array, (1, 0), allow_pickle=False)
        yield name, stream.getvalue()


def write(file: BinaryIO, contents: Contents) -> None:
    """The same model gives the same bytes: no member has a date."""
    with ZipFile(file, "w") as archive:

        def add(name: str, data: bytes) -> str:
            info = ZipInfo(name)
            info.external_attr = 0o644 << 16  # its mode once unpacked
            archive.writestr(info, data)
            return _checksum_line(name, data)

        add(_CHECKSUMS, "".join([add(*member) for member in _members(contents)]).encode())


def _foreign(what: str) -> Unreadable:
    return Unreadable(f"it is {what}", "load reads only what io.save wrote.")


def _check_sizes(members: list[ZipInfo], size: int) -> None:
    claimed = sum(max(info.file_size, info.compress_size) for info in members)
    if claimed > max(size, _MOST_UNPACKED):
        raise Unreadable(
            f"it claims to hold {claimed} bytes, but has {size}",
            "Copy it again; if it was repacked, pack it without compression.",
        )
    if any(info.compress_type not in (ZIP_STORED, ZIP_DEFLATED) for info in members):
        raise ValueError("a member has an unknown compression")


def _check_versions(document: Any) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign("not a model file")
    for key, first, last in [("version", 1, VERSION), ("schema", _FIRST_SCHEMA, storage.VERSION)]:
        if type(number := document.get(key)) is not int or number < first:
            raise ValueError(f"it has no valid {key}")
        if number > last:
            raise Unreadable(
                f"it has {key} {number}, newer than {key} {last}, which this release reads",
                "Upgrade sklearn_surrogates.",
            )


def _array(name: str, data: bytes, most: int) -> Array:
    """Its header is believed only as far as the bytes are there. No axis is longer than `most`."""
    if np.lib.format.read_magic(stream := BytesIO(data)) != (1, 0):
        raise ValueError(f"{name} is not of version 1.0 of .npy")
    shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(stream)
    if not NUMBER_TYPE.fullmatch(dtype.str):
        raise ValueError(f"{name} does not hold plain numbers")
    size = len(data) - stream.tell()
    if math.prod(shape) * dtype.itemsize != size or not all(0 <= n <= most for n in shape):
        raise ValueError(f"{name} claims the shape {shape}, but has {size} bytes")
    values = np.frombuffer(data, dtype, offset=stream.tell()).astype(dtype.newbyteorder("="))
    return values.reshape(shape, order="F" if is_fortran else "C")


def read(file: BinaryIO) -> Contents:
    start, size = file.read(len(_ZIP)), file.seek(0, os.SEEK_END)
    if start.startswith(_PICKLE):
        raise Unreadable("it looks like a pickle", "If you trust it, open it with pickle.load.")
    if start.startswith(_SOURCES):
        raise Unreadable(
            "it looks like source code",
            "Compile or import what io.export wrote; load reads only what io.save wrote.",
        )
    if start != _ZIP:
        raise _foreign("not a model file" if size else "empty")
    with failing_as("it is cut short or damaged"), ZipFile(file) as archive:
        members = {info.filename: info for info in archive.infolist() if not info.is_dir()}
        if _DOCUMENT not in members:
            raise _foreign("an archive, but not a model file")

        def unpacked(name: str) -> bytes:
            _check_sizes([members[name]], size)
            with archive.open(members[name]) as member:
                return member.read(members[name].file_size)

        # The version comes first, since all else may differ in a later one.
        _check_versions(document := json.loads(text := unpacked(_DOCUMENT)))
        _check_sizes(list(members.values()), size)
        if _CHECKSUMS not in members:
            raise ValueError(f"it lacks {_CHECKSUMS}")
        unmatched, arrays = set(unpacked(_CHECKSUMS).decode().splitlines(keepends=True)), {}
        for name in (name for name in members if name != _CHECKSUMS):
            data = text if name == _DOCUMENT else unpacked(name)
            if (line := _checksum_line(name, data)) not in unmatched:
                raise ValueError(f"{name!r} does not match its checksum")
            unmatched.remove(line)
            if name != _DOCUMENT:
                arrays[name] = _array(name, data, max(size, _MOST_UNPACKED))
        if unmatched:
            raise ValueError(f"it lacks {min(unmatched).split()[-1]!r}")
        return Contents(document["objects"], arrays, document["schema"])
