"""All that lets the pickles of earlier releases load. tests/data has samples of each version.

When a stored class moves, enter its old module in `_MOVED`. When its attributes change, raise
`PICKLE_VERSION` and enter the change in `_SET`, `_DERIVED` or `_DROPPED`; then run
tests/data/write_pickles.py.
"""

import pickle
import sys
from collections.abc import Callable, Iterator
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

# Pickles that name no version are of version 0.
PICKLE_VERSION = 1

# For each module of an earlier release, those that now hold its classes.
_MOVED = {
    "_laws": ["_probability.distributions"],
    "_rare": ["_probability.importance_sampling"],
    "models._base": ["models._shared.base"],
    "models._data": ["models._shared.data"],
    "models._held_out": [
        "models._shared.holdout.error_scale",
        "models._shared.holdout.standardized",
    ],
    "models._low_fidelity": ["models._shared.low_fidelity"],
    "models._scaling": ["models._shared.scaling"],
    "models._smoother": ["models._shared.holdout.smoother"],
    "models._svr_kernels": ["models._shared.holdout.svr_kernels"],
    "optimize._active_subspace_kg": ["optimize"],
    "optimize._base": ["optimize"],
    "optimize._ego": ["optimize"],
    "optimize._features": ["_space"],
    "optimize._history": ["optimize._study"],
    "optimize._infill": ["optimize"],
    "optimize._journal": ["optimize._study.journal.file"],
    "optimize._knowledge_gradient": ["optimize"],
    "optimize._kriging_gradient": ["optimize"],
    "optimize._ledger": ["optimize._study"],
    "optimize._modelling": ["optimize._surrogates"],
    "optimize._multi_objective": ["optimize"],
    "optimize._one_stage": ["optimize"],
    "optimize._pareto": ["optimize"],
    "optimize._refit": ["optimize._surrogates.refit"],
    "optimize._region": ["_space"],
    "optimize._space": ["_space"],
    "optimize._space.features": ["_space.features"],
    "optimize._space.region": ["_space.region"],
    "optimize._space.space": ["_space.space"],
    "optimize._space.variables": ["_space.variables"],
    "optimize._trmums": ["optimize"],
    "optimize._variables": ["optimize"],
}
# By the version that brought them, and by class: the values that attributes take in older pickles.
_SET: dict[int, dict[str, dict[str, object]]] = {
    1: {
        "_Equations": {"counts": 1.0, "members": None},
        "_MovingFit": {"by_slope": 0.0},
        "_UserBasis": {"inputs": np.asarray},
        "ActiveSubspaceKG": {"_slices": False},
        "CheapFunction": {"output_names": None},
        "Journal": {"_seen": None, "_n_records": 0},
        "Kriging": dict.fromkeys(
            ["directions", "local_scales", "sparse_pairs", "uneven_noise", "outliers"], False
        ),
        "Ledger": {"_table": None, "_has_header": True, "_version": 1, "n_stale": 0},
        "Region": {"_tight": False, "_stepwise": False, "_scales": 1.0},
        "Smoother": {"counts": 1.0},
        "Space": {"needs": {}, "pins": {}, "ordinals": {}},
        "Surrogate": {"_output_names": None},
    },
}
# Likewise, for values that follow from the rest of the object, whose parts are up to date by then.
_DERIVED: dict[int, dict[str, Callable[[Any], dict[str, object]]]] = {
    1: {
        "_Machine": lambda old: {
            "table": _module("models._shared.holdout.table").Table.plain(old.Z, old.y)
        },
        "_MovingFit": lambda old: {"_left_out": (old.residuals, old.held_out_std)},
        "CheapFunction": lambda old: {
            "inputs": _module("models._shared.members").Inputs(old.source, None)
        },
        "Posterior": lambda old: {"sites": old.prior.adopted(old.sites)},
        "Space": lambda old: {"fillers": old.low},
    },
}
_DROPPED = {1: {"Optimizer": ["_lock", "_step", "_problem", "_region"]}}


def _module(name: str) -> ModuleType:
    return import_module(f"sklearn_surrogates.{name}")


def restore_old_modules() -> None:
    for old, homes in _MOVED.items():
        module = sys.modules[f"sklearn_surrogates.{old}"] = ModuleType(f"sklearn_surrogates.{old}")
        for home in homes:
            found = vars(_module(home))
            vars(module).update({k: v for k, v in found.items() if not k.startswith("__")})


def _our_objects(item: object, seen: set[int]) -> Iterator[object]:
    """The parts of `item`, except those that bring themselves up to date, and then `item`."""
    is_ours = any(cls.__module__.startswith("sklearn_surrogates") for cls in type(item).__mro__)
    if id(item) in seen or (seen and isinstance(item, Versioned)):
        return
    seen.add(id(item))
    parts = vars(item) if is_ours and hasattr(item, "__dict__") else item
    if isinstance(parts, dict | list | tuple):
        for part in list(parts.values() if isinstance(parts, dict) else parts):
            yield from _our_objects(part, seen)
    if parts is not item:
        yield item


def _upgrade(root: object, version: int) -> None:
    for item in list(_our_objects(root, set())):
        for name in (cls.__name__ for cls in type(item).__mro__):
            vars(item).update(_SET.get(version, {}).get(name, {}))
            if derive := _DERIVED.get(version, {}).get(name):
                vars(item).update(derive(item))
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
