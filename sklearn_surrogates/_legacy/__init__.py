"""Pickles of earlier formats. Nothing imports this until one is loaded.

Formats 0 and 1 name private classes. `names` finds a plain shell for each that is gone, and the
public object that holds them has `upgraded` turn them into today's objects, innermost first.
"""

from collections.abc import Callable
from typing import Any

from sklearn_surrogates._legacy.names import Shell
from sklearn_surrogates._legacy.steps import STEPS
from sklearn_surrogates._utils.storage import VERSION, attributes_of, built, kind_of, rebuilt
from sklearn_surrogates._utils.typing import Plain


def migrated(names: list[str], fields: Plain, version: int) -> Plain:
    """Today's attributes of an object, whose kind or whose classes have these `names`."""
    for later in range(version + 1, VERSION + 1):
        for name in names:
            if step := STEPS[later].get(name):
                fields = step(fields)
    return fields


def upgraded(owner: object, state: Plain, version: int) -> Plain:
    """The attributes that `owner` has today, from those that it was pickled with."""

    def convert(item: Any, recurse: Callable[[Any], Any]) -> Any:
        if isinstance(item, Shell) and item.kind is None:
            return None
        if not (kind := item.kind if isinstance(item, Shell) else kind_of(item)):
            return NotImplemented
        fields = {name: recurse(value) for name, value in attributes_of(item).items()}
        return built(kind, migrated([kind], fields, version))

    return migrated([cls.__name__ for cls in type(owner).__mro__], rebuilt(state, convert), version)
