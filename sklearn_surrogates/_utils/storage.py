"""The state of a public object as versioned plain data, in which no private class is named.

A private object is stored as a dict of its attributes, with its *kind* under the key `KIND`. So its
class may be renamed or moved, while its kind and the names of its attributes are part of the
format. To change those, raise `VERSION`, add a step to `_legacy`, and write samples to tests/data.
"""

import pickle
import sys
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from importlib import import_module
from types import FunctionType, MemberDescriptorType
from typing import Any, NamedTuple, Self, TypeVar

from sklearn_surrogates._utils.typing import Plain

# Pickles that name no version are of version 0.
VERSION = 2
KIND, _VERSION_KEY = "__kind__", "_pickle_version"

T = TypeVar("T", bound=Callable[..., Any])


class _Entry(NamedTuple):
    kind: str
    omitted: frozenset[str]


_BY_KIND: dict[str, Any] = {}
_ENTRIES: dict[Any, _Entry] = {}


def stored(kind: str, omit: Sequence[str] = (), keep: Sequence[str] = ()) -> Callable[[T], T]:
    """Enter a private class, or function, in the format as `kind`.

    Its attributes are stored, except those in `omit` and the cached properties that are not in
    `keep`. A class may choose them itself in a method `stored_fields`, and rebuild the rest in a
    method `restore`, which is called once they are set.
    """

    def register(item: T) -> T:
        assert kind not in _BY_KIND, kind
        cached = {n for n in dir(item) if isinstance(getattr(item, n, None), cached_property)}
        _BY_KIND[kind], _ENTRIES[item] = item, _Entry(kind, frozenset(cached - {*keep} | {*omit}))
        return item

    return register


def kind_of(item: object) -> str | None:
    entry = _ENTRIES.get(type(item))
    return entry and entry.kind


def class_of(kind: str) -> Any:
    return _BY_KIND[kind]


def attributes_of(item: Any) -> Plain:
    return dict(zip(item._fields, item)) if hasattr(item, "_fields") else vars(item)


def fields_of(item: Any) -> Plain:
    if hasattr(item, "stored_fields"):
        return item.stored_fields()
    fields = attributes_of(item)
    return {name: fields[name] for name in fields if name not in _ENTRIES[type(item)].omitted}


def built(kind: str, fields: Plain) -> Any:
    """The object of this kind with these attributes. Its constructor is not called."""
    if kind == "dict":
        return dict(fields["items"])
    if kind == "partial":
        return partial(fields["function"], *fields["args"], **fields["keywords"])
    if (cls := _BY_KIND.get(kind)) is None:
        raise pickle.UnpicklingError(f"{kind!r} is no kind of object that this release stores.")
    if not isinstance(cls, type):
        return cls
    fields = {name: fields[name] for name in fields if name not in _ENTRIES[cls].omitted}
    if issubclass(cls, tuple):
        return cls(**fields)
    item: Any = object.__new__(cls)
    vars(item).update(fields)
    if hasattr(item, "restore"):
        item.restore()
    return item


def rebuilt(root: Any, convert: Callable[[Any, Callable[[Any], Any]], Any]) -> Any:
    """`root` with each part replaced by `convert(part, recurse)`, unless that is NotImplemented.

    Lists, tuples and dicts are searched, and copied only if a part changes. Shared parts stay so.
    """
    done: dict[int, tuple[Any, Any]] = {}

    def recurse(item: Any) -> Any:
        if item is None or type(item) in (int, float, str, bool):
            return item
        if id(item) not in done:
            done[id(item)] = item, item  # a user's list may hold itself
            found = convert(item, recurse)
            done[id(item)] = item, _of_parts(item, recurse) if found is NotImplemented else found
        return done[id(item)][1]

    return recurse(root)


def _of_parts(item: Any, recurse: Callable[[Any], Any]) -> Any:
    if type(item) not in (dict, list, tuple):
        return item
    old = list(item.values() if isinstance(item, dict) else item)
    new = list(map(recurse, old))
    if all(a is b for a, b in zip(new, old)):
        return item
    return dict(zip(item, new)) if isinstance(item, dict) else type(item)(new)


def _is_stored_function(item: Any) -> bool:
    return type(item) is FunctionType and item in _ENTRIES


def _encoded(item: Any, recurse: Callable[[Any], Any]) -> Any:
    fields: Plain
    if kind := kind_of(item):
        fields = fields_of(item)
    elif _is_stored_function(item):
        kind, fields = _ENTRIES[item].kind, {}
    elif type(item) is partial and _is_stored_function(item.func):
        kind, fields = (
            "partial",
            {"function": item.func, "args": item.args, "keywords": item.keywords},
        )
    elif type(item) is dict and KIND in item:  # the user's own, which must not pass for ours
        kind, fields = "dict", {"items": list(item.items())}
    else:
        return NotImplemented
    return {KIND: kind} | {name: recurse(value) for name, value in fields.items()}


def _decoded(item: Any, recurse: Callable[[Any], Any]) -> Any:
    if type(item) is not dict or KIND not in item:
        return NotImplemented
    return built(item[KIND], {name: recurse(item[name]) for name in item if name != KIND})


class Versioned:
    """A public class. It pickles its state as plain data, and upgrades an older one as it loads."""

    def __getstate__(self) -> Plain:
        state: Any = super().__getstate__()
        if isinstance(state, tuple):  # of a user's subclass with __slots__
            state = {**(state[0] or {}), **state[1]}
        return {**rebuilt(state or {}, _encoded), _VERSION_KEY: VERSION}

    def __setstate__(self, state: Any) -> None:
        state = {**(state[0] or {}), **state[1]} if isinstance(state, tuple) else dict(state)
        if (version := state.pop(_VERSION_KEY, 0)) > VERSION:
            raise pickle.UnpicklingError(
                f"This {type(self).__name__} was pickled in format {version}, newer than format "
                f"{VERSION}, which this release reads. Upgrade sklearn_surrogates."
            )
        if version < VERSION:
            state = import_module("sklearn_surrogates._legacy").upgraded(self, state, version)
        else:
            state = rebuilt(state, _decoded)
        _set_attributes(self, state)

    def __copy__(self) -> Self:
        """Shares the fitted parts, which a trip through the state would rebuild."""
        other, state = type(self).__new__(type(self)), object.__getstate__(self)
        _set_attributes(other, {**vars(self), **(state[1] if isinstance(state, tuple) else {})})
        return other


def _set_attributes(item: object, state: Plain) -> None:
    for name, value in state.items():
        if isinstance(getattr(type(item), name, None), MemberDescriptorType):
            object.__setattr__(item, name, value)
        else:
            vars(item)[name] = value


def publish(module: str) -> None:
    """Let the classes in a public module's `__all__` pickle under its name."""
    for name in sys.modules[module].__all__:
        if isinstance(item := getattr(sys.modules[module], name), type):
            item.__module__ = module
