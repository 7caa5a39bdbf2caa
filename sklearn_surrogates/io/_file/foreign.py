"""The classes of scikit-learn, to and from their arguments and public attributes.

Some keep private attributes too, which differ between releases. Those are left to scikit-learn: the
step is set up on one made-up row, and is then given the public attributes of the real fit.
"""

from importlib.util import find_spec
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, OrdinalEncoder

from sklearn_surrogates._utils import tables
from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.io._steps import KNOWN, columns_of, hides_a_scaler, objection

CLASSES = {cls.__name__: cls for cls in KNOWN}
_OF_INPUTS = ["n_features_in_", "feature_names_in_"]


def _attributes(cls: type) -> list[str]:
    # Those of a wrapper are only read from its parts.
    is_wrapper = issubclass(cls, Pipeline | FrozenEstimator)
    return [] if is_wrapper else [*_OF_INPUTS, *(KNOWN[cls].attributes or "").split()]


def fields_of(step: Any) -> Plain:
    names = [*KNOWN[type(step)].arguments.split(), *_attributes(type(step))]
    fields = {name: getattr(step, name) for name in names if hasattr(step, name)}
    if isinstance(step, Pipeline):
        fields["steps"] = [tuple(pair) for pair in step.steps]
    if isinstance(step, ColumnTransformer) and hasattr(step, "transformers_"):
        # A slice or a selector becomes the columns that it chose.
        parts, names = columns_of(step), fields.get("feature_names_in_", [])
        fields["transformers"] = [
            (name, part, [names[j] for j in columns] if len(names) else columns)
            for (name, part, _), (*_, columns) in zip(step.transformers, parts)
        ]
        fields["parts_"] = [part for _, part, _ in parts]
        fields["outputs_"] = {k: [at.start, at.stop] for k, at in step.output_indices_.items()}
    return fields


def _set_up_encoder(step: Any, categories: list[Any]) -> None:
    given, row = step.categories, np.empty((1, len(categories)), dtype=object)
    for j, levels in enumerate(categories):
        row[0, j] = levels[0]
    step.set_params(categories=[levels.astype(object) for levels in categories]).fit(row)
    step.categories = given


def _set_up_columns(step: ColumnTransformer, fields: Plain) -> None:
    def stand_in(part: Any) -> str:
        return "drop" if part == "drop" else "passthrough"

    given, row = step.get_params(deep=False), np.zeros((1, fields["n_features_in_"]))
    step.transformers = [(name, stand_in(part), at) for name, part, at in step.transformers]
    step.remainder, step.n_jobs, step.verbose = stand_in(step.remainder), None, False
    step.fit(tables.as_frame(row, fields.get("feature_names_in_")))
    vars(step).update(given)
    step.transformers_ = [
        (name, part, columns)
        for (name, _, columns), part in zip(step.transformers_, fields["parts_"], strict=True)
    ]
    step.output_indices_ = {name: slice(*ends) for name, ends in fields["outputs_"].items()}


def _hand_on_names(pipeline: Pipeline) -> None:
    """The setting of `set_output` is private. It shows in a later step that was fitted to names."""
    steps = [step for _, step in pipeline.steps if hasattr(step, "fit")]
    library = next(filter(find_spec, ["pandas", "polars"]), None)
    for step, after in zip(steps, steps[1:]):
        # A function hands on whatever table it is given.
        if hasattr(after, "feature_names_in_") and not isinstance(step, FunctionTransformer):
            step.set_output(transform=library)


def built(cls: type, fields: Plain) -> Any:
    step = cls(**{name: fields[name] for name in KNOWN[cls].arguments.split()})
    if isinstance(step, Pipeline):
        _hand_on_names(step)
    elif isinstance(step, OneHotEncoder | OrdinalEncoder) and "categories_" in fields:
        _set_up_encoder(step, fields["categories_"])
    elif isinstance(step, ColumnTransformer) and "parts_" in fields:
        _set_up_columns(step, fields)
    vars(step).update({name: fields[name] for name in _attributes(cls) if name in fields})
    if objection(step) or hides_a_scaler(step):
        raise ValueError(f"it has a {cls.__name__} that save never writes")
    return step
