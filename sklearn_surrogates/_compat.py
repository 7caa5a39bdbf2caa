"""All that lets the pickles of earlier releases load. tests/data has a sample of each version.

When a stored class moves, enter its old module in `_MOVED`. When its attributes change, raise
`PICKLE_VERSION` and enter the change in `_SET` or `_DROPPED`.
"""

import pickle
import sys
from collections.abc import Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

# Pickles that name no version are of version 0.
PICKLE_VERSION = 1

# For each module of an earlier release, those that now hold its classes.
_MOVED = {
    "optimize._active_subspace_kg": ["optimize"],
    "optimize._base": ["optimize"],
    "optimize._ego": ["optimize"],
    "optimize._features": ["optimize._space"],
    "optimize._history": ["optimize._study"],
    "optimize._infill": ["optimize"],
    "optimize._journal": ["optimize._study.journal.file"],
    "optimize._knowledge_gradient": ["optimize"],
    "optimize._kriging_gradient": ["optimize"],
    "optimize._ledger": ["optimize._study"],
    "optimize._modelling": ["optimize._beliefs"],
    "optimize._multi_objective": ["optimize"],
    "optimize._one_stage": ["optimize"],
    "optimize._pareto": ["optimize"],
    "optimize._refit": ["optimize._beliefs.refit"],
    "optimize._region": ["optimize._space"],
    "optimize._trmums": ["optimize"],
    "optimize._trust_region": ["optimize"],
    "optimize._variables": ["optimize"],
}
# By the version that brought them, and by class: the values that attributes take in older pickles.
_SET: dict[int, dict[str, dict[str, object]]] = {
    1: {
        "Journal": {"_seen": None, "_n_records": 0},
        "Ledger": {"_table": None, "_has_header": True, "_version": 1},
        "Region": {"_tight": False, "_stepwise": False, "_scales": 1.0},
    },
}
_DROPPED = {1: {"Optimizer": ["_lock", "_step"]}}


def restore_old_modules() -> None:
    for old, homes in _MOVED.items():
        module = sys.modules[f"{__package__}.{old}"] = ModuleType(f"{__package__}.{old}")
        for home in homes:
            found = vars(import_module(f"{__package__}.{home}"))
            vars(module).update({k: v for k, v in found.items() if not k.startswith("__")})


def _our_objects(item: object, seen: set[int]) -> Iterator[object]:
    """`item` and its parts, except those that bring themselves up to date."""
    is_ours = any(cls.__module__.startswith(str(__package__)) for cls in type(item).__mro__)
    if id(item) in seen or (seen and isinstance(item, Versioned)):
        return
    seen.add(id(item))
    if is_ours and hasattr(item, "__dict__"):
        yield item
        item = vars(item)
    if isinstance(item, dict | list | tuple):
        for part in list(item.values() if isinstance(item, dict) else item):
            yield from _our_objects(part, seen)


def _upgrade(root: object, version: int) -> None:
    for item in _our_objects(root, set()):
        for name in (cls.__name__ for cls in type(item).__mro__):
            vars(item).update(_SET.get(version, {}).get(name, {}))
            for key in _DROPPED.get(version, {}).get(name, []):
                vars(item).pop(key, None)


class Versioned:
    """A class that users pickle. It stamps the pickle, and upgrades an older one as it loads."""

    def __getstate__(self) -> dict[str, Any]:
        state: Any = super().__getstate__()
        return {**(state or {}), "_pickle_version": PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_pickle_version", 0)) > PICKLE_VERSION:
            raise pickle.UnpicklingError(
                f"This {type(self).__name__} was pickled in format {version}, newer than format "
                f"{PICKLE_VERSION}, which this release reads. Upgrade sklearn_surrogates."
            )
        getattr(super(), "__setstate__", vars(self).update)(state)
        for later in range(version + 1, PICKLE_VERSION + 1):
            _upgrade(self, later)
