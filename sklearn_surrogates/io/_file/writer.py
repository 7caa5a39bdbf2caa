"""A model as a list of JSON objects, and the arrays that they name."""

import math
from types import MethodType
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sklearn_surrogates._utils import storage, tables
from sklearn_surrogates._utils.storage import KIND
from sklearn_surrogates._utils.typing import Array, Plain
from sklearn_surrogates.io import _steps
from sklearn_surrogates.io._file import foreign
from sklearn_surrogates.io._file.archive import NUMBER_TYPE, Contents
from sklearn_surrogates.io._file.consistency import SHAPES, public_classes
from sklearn_surrogates.io._ours import described

# What scikit-learn notes on any estimator, ours too. It belongs to a release of theirs.
_THEIR_NOTES = ("_sklearn_", "_skl_", "_metadata_request", "_parent_callback")


def _refusal(part: str, what: str) -> ValueError:
    return ValueError(f"Cannot save {part}, which {what}, or use pickle for this model.")


def _remedy(item: Any, part: str) -> str:
    if part.endswith(".trend"):
        return "Use a trend by name, such as 'quadratic'"
    if part.endswith(".low_fidelity"):
        return "Pass a fitted model of sklearn_surrogates there, or cheap rows with fidelity="
    if hasattr(item, "predict"):
        return "Use a model of sklearn_surrogates there"
    return _steps.OTHER_STEPS if hasattr(item, "transform") else "Leave it out"


class _Writer:
    def __init__(self) -> None:
        self.objects: list[Plain] = []
        self.arrays: dict[str, Array] = {}
        # By identity, so that what is shared stays so. The item is kept to keep its id unique.
        self.written: dict[int, tuple[Any, Plain]] = {}

    def encoded(self, item: Any, part: str) -> Any:
        """`part` is how the user would name the item."""
        if item is None or type(item) in (bool, int, str):
            return item
        if type(item) is float:
            return item if math.isfinite(item) else {KIND: "float", "text": repr(item)}
        if type(item) in (list, range):
            return [self.encoded(one, f"{part}[{k}]") for k, one in enumerate(item)]
        if type(item) is tuple:
            is_step = len(item) > 1 and isinstance(item[0], str) and hasattr(item[1], "fit")
            part = f"{part.rpartition('[')[0]}[{item[0]!r}]" if is_step else part
            return {KIND: "tuple", "items": [self.encoded(one, part) for one in item]}
        if type(item) is dict:
            if all(type(key) is str for key in item) and KIND not in item:
                return {key: self.encoded(one, f"{part}[{key!r}]") for key, one in item.items()}
            pairs = [[self.encoded(one, part) for one in pair] for pair in item.items()]
            return {KIND: "dict", "items": pairs}
        if isinstance(item, np.str_):
            return str(item)
        if isinstance(item, np.generic) and (name := _number_type(item.dtype)):
            return {KIND: "scalar", "type": name, "value": self.encoded(item.item(), part)}
        if isinstance(item, np.ufunc) and part.endswith((".func", ".inverse_func")):
            return {KIND: "function", "name": item.__name__}
        if part.endswith(".dtype") and (name := _number_type(np.dtype(item))):
            return {KIND: "type", "name": name}
        if id(item) not in self.written:
            self.written[id(item)] = item, self._shared(item, part)
        return self.written[id(item)][1]

    def _shared(self, item: Any, part: str) -> Any:
        if type(item) is np.ndarray and (name := _number_type(item.dtype)):
            self.arrays[file := f"arrays/{len(self.arrays)}.npy"] = item.astype(name, copy=False)
            return {KIND: "array", "file": file}
        if type(item) is np.ndarray and item.dtype.kind in "OU" and item.ndim == 1:
            items = self.encoded(item.tolist(), part)
            return {KIND: "labels", "items": items, "is_text": item.dtype.kind == "U"}
        if hasattr(item, "to_list"):  # an argument that was given as a Series or an Index
            names, values = tables.names_in(item), item.to_list()
            return self.encoded(dict(zip(names, values)) if names else values, part)
        kind, fields = _kind_and_fields(_steps.in_the_open(item), part)
        # A private attribute means nothing to the user, so its owner is named for it.
        is_public = storage.kind_of(item) is None
        found = {
            name: self.encoded(one, f"{part}.{name}" if is_public and name[0] != "_" else part)
            for name, one in fields.items()
        }
        self.objects.append({KIND: kind} | found)
        return {KIND: "object", "index": len(self.objects) - 1}


def _number_type(dtype: np.dtype[Any]) -> str | None:
    name = dtype.newbyteorder("<").str
    return name if NUMBER_TYPE.fullmatch(name) else None


def _kind_and_fields(item: Any, part: str) -> tuple[str, Plain]:
    name = type(item).__name__
    if (kind := storage.kind_of(item)) and kind in SHAPES:
        return kind, storage.fields_of(item)
    if public_classes().get(name) is type(item):
        return name, {k: v for k, v in vars(item).items() if not k.startswith(_THEIR_NOTES)}
    if type(item) in _steps.KNOWN:
        if objection := _steps.objection(item):
            raise _refusal(part, f"is {objection}")
        return name, foreign.fields_of(item)
    if type(item) is MethodType and item.__name__ == "predict":
        return "predict_method", {"owner": item.__self__}
    if type(item) is csr_array:
        return "sparse", {key: getattr(item, key) for key in ("data", "indices", "indptr", "shape")}
    if type(item) is np.random.Generator:
        return name, {"state": item.bit_generator.state}
    if type(item) is np.random.RandomState:
        return name, {"state": item.get_state(legacy=False)}
    if callable(item) or hasattr(item, "fit"):
        raise _refusal(
            part, f"is {described(item)}. A model file holds no code. {_remedy(item, part)}"
        )
    raise _refusal(part, f"holds {item!r}, {described(item)}. Use text or numbers in its place")


def contents_of(model: Any) -> Contents:
    (writer := _Writer()).encoded(model, "model")
    return Contents(writer.objects, writer.arrays, storage.VERSION)
