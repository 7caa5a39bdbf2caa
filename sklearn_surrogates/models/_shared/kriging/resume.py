"""What a fit takes over from an earlier one, and how a journal stores that."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from sklearn_surrogates._gp import FitOptions, ModelSpec, Params
from sklearn_surrogates._utils.typing import Array


class Resume(NamedTuple):
    """How a fit continues from an earlier one."""

    # Hyperparameters to start from, or to `hold`: by output and level, in the units of X.
    params: list[list[Params]]
    hold: bool = False
    steps: int = FitOptions.steps
    # Corners (2, d) of a box that the model will be asked about, beyond its data.
    box: Array | None = None
    # The model of each of `params`. None if they are from `journal_record`, and so include it.
    specs: list[list[ModelSpec]] | None = None
    # As in `FitOptions`. It needs correlation="auto".
    prefers_caution: bool = False


def journal_record(spec: ModelSpec, params: Params) -> Params:
    """A model and its hyperparameters as one dict of arrays, which is how journals store them."""
    indices = {"pairs": np.ravel(spec.pairs), "noisy_inputs": np.array(spec.noisy_inputs, float)}
    return params | {name: columns for name, columns in indices.items() if len(columns)}


def spec_of_record(record: Params, n_columns: int) -> ModelSpec:
    """The optional parts of the model in a `journal_record`. The other fields are the defaults."""
    pairs, noisy = (np.array(record.get(name, ()), int) for name in ("pairs", "noisy_inputs"))
    return ModelSpec(
        input_warp="input_warp" in record,
        output_warp="auto" if "output_warp" in record else None,
        effects="effect_variance" in record,
        pairs=tuple((i, j) for i, j in pairs.reshape(-1, 2).tolist()),
        noisy_inputs=tuple(noisy.tolist()),
        n_directions=len(record.get("directions", ())) // n_columns,
        n_transitions=len(record.get("front_offset", ())),
    )
