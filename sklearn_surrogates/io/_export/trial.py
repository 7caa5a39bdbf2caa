"""The formulas are run against the model's own `predict` before any file is written.

They restate the models, so a part that they do not know of would else go silently missing.
"""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.io._export.program import INVALID, Program
from sklearn_surrogates.io._export.refusals import SAVE_INSTEAD, NoFormula
from sklearn_surrogates.models._shared import access, members

# What export promises: in the mean, a share of the output's range, and in the std, of itself.
MEAN_TOLERANCE, STD_TOLERANCE = 1e-6, 0.02
# Half of the points lie near rows, and the others up to this share of each range outside them.
_N_POINTS, _NEAR, _FAR = 32, 0.05, 0.5
# A long field is tried at fewer of them, so that each table of answers has this many values.
_MOST_VALUES, _LEAST_POINTS = 2**21, 4
# The model's own round-off shows in its second differences over steps of this share of the inputs:
# long enough to change the last digits of a flat correlation, and too short for any curvature.
_N_NUDGES, _NUDGE = 3, 3e-7
# A miss of this many times that round-off is no fault of the formulas.
_ROUND_OFF_FACTOR = 10


def _points(program: Program, rng: np.random.Generator) -> tuple[Array, Array]:
    """With indices for the categories; and the range of each input that may be nudged."""
    x, spans = np.zeros((_N_POINTS, len(program.inputs))), np.zeros(len(program.inputs))
    places, is_far = rng.random(_N_POINTS), np.arange(_N_POINTS) % 2 == 1
    parents = {k for needs in program.space.needs.values() for k in needs} if program.space else ()
    for j, one in enumerate(program.inputs):
        if one.labels:
            x[:, j] = rng.permutation(max(_N_POINTS, len(one.labels)))[:_N_POINTS] % len(one.labels)
        elif one.rows is not None:
            x[:, j], (low, high) = one.rows[(places * len(one.rows)).astype(int)], one.ends
            if j in parents:  # a condition asks for its very value
                continue
            # A transform may be undefined below the rows, so only the far points go down.
            moves = np.where(
                is_far, rng.uniform(-_FAR, _FAR, _N_POINTS), _NEAR * rng.random(_N_POINTS)
            )
            moved, spans[j] = x[:, j] + (high - low) * moves, high - low
            x[:, j] = np.where((moved > 0) | (low < 0), moved, x[:, j] * (1 + moves))
    return x, spans


def _predicted(program: Program, x: Array) -> Array:
    """By the model itself, shape (2, points, outputs)."""
    X: Any = x.astype(object) if any(one.labels for one in program.inputs) else x.copy()
    for j, one in enumerate(program.inputs):
        if one.labels:
            X[:, j] = np.fromiter(one.labels, object)[x[:, j].astype(int)]
    if program.space:
        X = [dict(zip(program.space.names, row)) for row in X]
    elif program.names:
        X = tables.as_frame(X, program.names)
    return np.reshape(members.moments(program.given, X), (2, len(x), -1))


def _round_off(program: Program, x: Array, at_x: Array, steps: Iterable[Array]) -> Array:
    """The largest in the mean and in the std of each output, shape (2, outputs)."""
    found = [_predicted(program, x + 2 * h) - 2 * _predicted(program, x + h) + at_x for h in steps]
    return np.abs(found).max(axis=(0, 2))


def _by_ties(module: dict[str, Any], features: Array, found: Array) -> Array:
    """Likewise, from the choice among neighbours that are equally near, which SciPy leaves open."""
    if (first := module.get("_smallest")) is None:
        return np.zeros(1)
    module["_smallest"] = lambda values, k: values.shape[1] - 1 - first(values[:, ::-1], k)
    return np.abs(module["_in_batches"](features, True) - found).max(axis=1)


def check_agrees(program: Program, module: dict[str, Any]) -> None:
    rng = np.random.default_rng(0)
    x, spans = _points(program, rng)
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        features, status = module["_prepare"](x, True)
        most = max(_MOST_VALUES // program.n_outputs, _LEAST_POINTS)
        x, features = x[status != INVALID][:most], features[status != INVALID][:most]
        found, wanted = module["_in_batches"](features, True), _predicted(program, x)
        steps = _NUDGE * spans * rng.random((_N_NUDGES, *x.shape))
        round_off = _round_off(program, x, wanted, steps) + _by_ties(module, features, found)
    y = access.training_data(program.model).y
    ranges, sizes = np.nanmax(y, axis=0) - np.nanmin(y, axis=0), np.nanmax(np.abs(y), axis=0)
    least = MEAN_TOLERANCE * np.where(ranges > 0, ranges, np.where(sizes > 0, sizes, 1))
    # An output that is large for its range has no more digits than these.
    least = np.maximum(least, _ROUND_OFF_FACTOR * np.spacing(sizes))
    promised = np.array([least + 0 * wanted[0], np.maximum(STD_TOLERANCE * wanted[1], least)])
    misses = np.abs(found - wanted)
    if not (misses <= promised + _ROUND_OFF_FACTOR * round_off[:, None]).all():
        k = int(np.nan_to_num(misses / promised, nan=np.inf).max(axis=(1, 2)).argmax())
        moment = ["mean", "std"][k]
        what = f"predicts a {moment} that the generated code misses by {misses[k].max():.3g}"
        raise NoFormula("model", what, f"Fit it again with other arguments, {SAVE_INSTEAD}")
    if (misses > promised).any():
        warnings.warn(
            f"The generated code misses predict by up to {misses[0].max():.2g} in the mean and "
            f"{misses[1].max():.2g} in the std. The model itself is no more definite, because of "
            "round-off or of ties among nearest neighbours. If that matters, give it some noise or "
            "regularization, or average its replicates.",
            UserWarning,
            stacklevel=3,
        )
