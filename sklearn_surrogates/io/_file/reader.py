"""From the contents of a file to a model. Only the kinds that this package lists are built."""

from importlib import import_module
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from sklearn_surrogates._utils import storage
from sklearn_surrogates._utils.storage import KIND
from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.io._file import consistency, foreign
from sklearn_surrogates.io._file.archive import NUMBER_TYPE, Contents, failing_as
from sklearn_surrogates.io._steps import FUNCTIONS

_FUNCTIONS = {function.__name__: function for function in FUNCTIONS}
_BIT_GENERATORS = {
    name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")
}
# A model refers to a member a few times, and ensembles may be nested. A file that reaches its
# estimators more often than this, on average, would make one prediction take exponential time.
_MOST_USES = 1000
# An array of text pads every entry to the longest, so it can be far larger than its JSON.
_MOST_LETTERS = 10**7


def _number_type(name: str) -> type:
    if not NUMBER_TYPE.fullmatch(name):
        raise ValueError(f"{name!r} is no type of number")
    return np.dtype(name).type


def _labels(items: list[Any], is_text: bool) -> Any:
    if not is_text:
        return np.fromiter(items, dtype=object)
    if len(items) * max(map(str.__len__, items), default=0) > _MOST_LETTERS:
        raise ValueError("an array of text is too large")
    return np.array(items, dtype=str)


def _random_state(kind: str, state: Plain) -> Any:
    # NumPy takes a position in its buffer on trust.
    for position, most in [(state["state"].get("pos", 0), 624), (state.get("buffer_pos", 0), 4)]:
        if not 0 <= position <= most:
            raise ValueError("a random generator is outside its buffer")
    bits = _BIT_GENERATORS[state["bit_generator"]]()
    if kind == "Generator":
        bits.state = state
        return np.random.Generator(bits)
    (legacy := np.random.RandomState(bits)).set_state(state)
    return legacy


class _Reader:
    def __init__(self, contents: Contents) -> None:
        self.contents = contents
        self.objects: list[Any] = []
        # For each object, the estimators within it, counted once for each way to reach them.
        self.uses: list[int] = []

    def decoded(self, item: Any) -> Any:
        if type(item) is list:
            return list(map(self.decoded, item))
        if type(item) is not dict:
            return item
        if KIND not in item:
            return {key: self.decoded(value) for key, value in item.items()}
        match item:
            case {storage.KIND: "object", "index": int(index)} if 0 <= index < len(self.objects):
                self.uses[-1] += self.uses[index]
                return self.objects[index]
            case {storage.KIND: "array", "file": str(name)} if name in self.contents.arrays:
                return self.contents.arrays[name]
            case {storage.KIND: "tuple", "items": list(items)}:
                return tuple(self.decoded(items))
            case {storage.KIND: "dict", "items": list(items)}:
                return dict(self.decoded(items))
            case {storage.KIND: "labels", "items": list(items), "is_text": bool(is_text)}:
                return _labels(self.decoded(items), is_text)
            case {storage.KIND: "float", "text": "inf" | "-inf" | "nan" as text}:
                return float(text)
            case {storage.KIND: "scalar", "type": str(name), "value": value}:
                if type(number := self.decoded(value)) in (bool, int, float):
                    return _number_type(name)(number)
            case {storage.KIND: "type", "name": str(name)}:
                return _number_type(name)
            case {storage.KIND: "function", "name": str(name)} if name in _FUNCTIONS:
                return _FUNCTIONS[name]
        raise ValueError(f"{item!r} stands for nothing")

    def _migrated(self, names: list[str], fields: Plain) -> Plain:
        if (schema := self.contents.schema) == storage.VERSION:
            return fields
        return import_module("sklearn_surrogates._legacy").migrated(names, fields, schema)

    def _built(self, kind: str, fields: Plain) -> Any:
        if kind in foreign.CLASSES:
            consistency.check_step(kind, fields)
            return foreign.built(foreign.CLASSES[kind], fields)
        if cls := consistency.public_classes().get(kind):
            names = [base.__name__ for base in cls.__mro__]
            consistency.check_fields(cls, names, fields := self._migrated(names, fields))
            item: Any = object.__new__(cls)
            vars(item).update(fields)
            self.uses[-1] += hasattr(cls, "predict")
            return item
        if kind in consistency.SHAPES and kind.islower():
            fields = self._migrated([kind], fields)
            consistency.check_fields(storage.class_of(kind), [kind], fields)
            return storage.built(kind, fields)
        if kind == "predict_method":
            return fields["owner"].predict
        if kind == "sparse":
            consistency.check_shapes(kind, "data=k indices=k indptr=*", fields)
            parts = fields["data"], fields["indices"], fields["indptr"]
            # SciPy's own loops take the indices on trust.
            (matrix := csr_array(parts, shape=fields["shape"])).check_format(full_check=True)
            return matrix
        if kind in ("Generator", "RandomState"):
            return _random_state(kind, fields["state"])
        raise ValueError(f"{kind!r} is no kind of object that a model holds")

    def model(self) -> Any:
        for item in self.contents.objects:
            self.uses.append(0)
            fields = {name: self.decoded(value) for name, value in item.items() if name != KIND}
            self.objects.append(self._built(item[KIND], fields))
        n_estimators = sum(hasattr(type(item), "predict") for item in self.objects)
        if self.uses[-1] > _MOST_USES * n_estimators:
            raise ValueError("its models hold one another too many times")
        return self.objects[-1]


def model_of(contents: Contents) -> Any:
    with failing_as("its parts are inconsistent"):
        consistency.check_works(model := _Reader(contents).model())
    return model
