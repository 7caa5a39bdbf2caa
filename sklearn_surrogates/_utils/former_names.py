"""Finding the private classes that pickles of formats 0 and 1 name, only when one asks for them."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


def _legacy() -> ModuleType:
    return import_module("sklearn_surrogates._legacy.names")


class _Finder:
    """The last of the import system's finders, so it is asked only for a module that is gone."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.startswith("sklearn_surrogates.") and _legacy().is_former_module(name):
            return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        """Leave that to the import system."""

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = lambda name: _legacy().former_class(module.__name__, name)


def find_former_modules() -> None:
    sys.meta_path.append(_Finder())


def former_names(module: str, *names: str) -> Callable[[str], Any]:
    """The `__getattr__` of a module that still exists, for the `names` that it has lost."""

    def find(name: str) -> Any:
        if name not in names:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        return _legacy().former_class(module, name)

    return find
