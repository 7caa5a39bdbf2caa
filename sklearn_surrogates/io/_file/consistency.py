"""What the parts of a model must agree on, before any work goes into the sizes they claim."""

from functools import cache, cached_property
from inspect import getattr_static
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklearn_surrogates._space import Categorical, Integer, Ordinal, PointEncoder, Real
from sklearn_surrogates._utils.pipelines import final_step
from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.io._ours import estimators, is_ours
from sklearn_surrogates.models._shared import access

_STANDARDIZED = "U=n,d y=n t=n counts?=n groups?=n weights=d slopes?=n,d rows=*"
_GP = "kernel.form.groups=d posterior.sites.U=s,d rows=* distrusted?=*,d"
_KERNEL = (
    "amplitudes=p form.effects?.first=p form.n_scales=s params.length=s form.warped=w "
    "params.input_warp?=w form.groups=d params.exponent?=d"
)
# Every private kind that a model file may hold, and some public classes, with the shapes of their
# attributes. A letter is one length throughout an entry, * is any length, and ... any further axes.
# A list counts by its length and an integer by its value. What is marked ? may be None or absent.
SHAPES = {
    "Surrogate": "n_features_in_?=d feature_names_in_?=d _data?.X=*,d _scaler?.low=d",
    "ActiveSubspace": "n_features_in_?=d feature_names_in_?=d mean_?=d scale_?=d components_?=*,d",
    "PointEncoder": "space.names=d values_?=*,d",
    "space": "names=d variables=d",
    "training_data": "X=n,d y=n,m noise_variance?=n,m gradients?=n,m,d hessians?=n,m,d,d "
    "fidelity?=n",
    "unit_scaler": "low=d span=d constant=d categorical=d first=d groups=*",
    "gp": f"{_GP} t=* noise=s",
    "vecchia_gp": f"{_GP} neighbours.U=n,d t=n noise=n",
    "neighbours": "U=n,d Z=n,d residuals=n noise=n",
    "posterior": "sites.U=n,* gls.L=n,n slack?=n",
    "gls": "L=n,n F=n,q Q=n,q R=q,q y=n,... residual=n,... _coordinates=q,...",
    "sites": "U=n,d Z=n,* slopes=n,d effects=n,* axes=n,2",
    "kernel": _KERNEL,
    "derivative_kernel": f"{_KERNEL} typical=d nuggets=2",
    "kernel_form": "groups=d warped=* directions?.d=d",
    "effects": "columns=d first=p second=p first_input=p,d second_input=p,d "
    "mean_squared_slopes=p,d loadings=p,*",
    "monomials": "terms=q index=q,*",
    "contrasts": "terms=q index=q,*",
    "function_trend": "centre=q spread=q columns=*",
    "gate": "signs=n posterior.gls.y=n posterior.slack=n",
    "regimes": "U=n,* labels=n gate_rows=n",
    "sweep_error": "columns=g starts=g ends=g heights=g axes=a base=a slopes=a rows=n,* misfits=n "
    "whitener=n,n",
    "field": "Y=n,m basis.scores=n,* basis.mean=m dropped=m factors=m bounds?=2,m "
    "shares=b,m model.held_out=b,*,*",
    "field_basis": "mean=m units=m components=r,m scores=*,r scale.spans=m",
    "field_scale": "spans=m warped=m start=m reach=m",
    "field_kernels": "smoothers=b constants=b,r rests=b,*,r weights=b,r sizes=b,r rows=n kept=n,r "
    "held_out=*,n,r held_out_variances=n,r",
    "field_estimators": "rows=n kept=n,r held_out=1,n,r held_out_variances=n,r",
    "field_parts": "data.y=*,m groups=m",
    "standardized_model": _STANDARDIZED,
    "screened_model": f"{_STANDARDIZED} is_outlier=* outlier_U=*,d",
    "holdout_table": "Z=n,* y=n counts=n groups=n",
    "linear_smoother": "K=n,n y=n tail_inverse=*,n values=r V=n,r",
    "rbf_expansion": "Z=n,d table?.Z=n,d smoother.K=n,n tail.terms=q smoother.tail_inverse=q,n",
    "rbf": "expansion.Z=n,* w=n residuals=n held_out_power=n expansion.tail.terms=q b=q",
    "svr": "Z=n,d table.Z=n,d weights=n held_out_power=n rows=k smoother.K=k,k",
    "least_squares": "polynomial.terms=q coefficients=q means=q right=r,q inverse=r residuals=n "
    "rest=n",
    "mls_equations": "Z=n,* y=n groups?=n polynomial.terms=q P=n,q vectors=n,q matrices=n,*",
    "mixture": "models=k weights=k",
    "input_mapping": "centre=d free=d,d theta=*",
    "scaled_model": "X=n,* targets=n",
}
_WITHOUT_ARRAYS = """
    categories named_inputs user_basis cheap_function scaling_function mapped_model error_scale
    model_spec directions gaussian matern52 matern32 exponential blended_correlation
    power_exponential cubic_spline affine_warp shifted_log_warp log_warp reciprocal_warp
    level_link level_trend level_prior gp_mixture mixture_part field_smoother mls
    svr_gaussian svr_power svr_kriging
"""
SHAPES |= dict.fromkeys(_WITHOUT_ARRAYS.split(), "")
# Of any class of scikit-learn.
_STEP = (
    "n_features_in_?=d feature_names_in_?=d mean_?=d var_?=d scale_?=d min_?=d center_?=d "
    "max_abs_?=d lambdas_?=d categories_?=d quantiles_?=k,d references_?=k components_?=r,d "
    "explained_variance_?=r"
)
# A ColumnTransformer is set up on a row of the width that it claims. No table is wider than this.
_MOST_COLUMNS = 10**5


@cache
def public_classes() -> dict[str, type]:
    others = [PointEncoder, Real, Integer, Ordinal, Categorical]
    return estimators() | {cls.__name__: cls for cls in others}


def _shape_at(path: str, fields: Plain) -> tuple[int, ...] | None:
    """None for an optional part that is absent."""
    item: Any = fields
    for name in path.split("."):
        bare = name.removesuffix("?")
        item = item.get(bare) if isinstance(item, dict) else getattr(item, bare, None)
        if item is None and name != bare:
            return None
    if isinstance(item, np.ndarray):
        return item.shape
    if isinstance(item, list | Integral):
        return (len(item) if isinstance(item, list) else int(item),)
    return ()


def check_shapes(kind: str, shapes: str, fields: Plain) -> None:
    lengths = {"1": 1, "2": 2}
    for path, _, axes in (entry.partition("=") for entry in shapes.split()):
        if (shape := _shape_at(path, fields)) is None:
            continue
        letters = axes.removesuffix(",...").split(",")
        fits = len(shape[: len(letters)] if axes.endswith("...") else shape) == len(letters)
        if not fits or any(
            a != "*" and lengths.setdefault(a, n) != n for a, n in zip(letters, shape)
        ):
            raise ValueError(f"{path.replace('?', '')} of {kind} cannot have the shape {shape}")


def check_fields(cls: type, names: list[str], fields: Plain) -> None:
    """Of one of our classes. `names` are its kind, or the names of it and its bases."""
    for name in fields:
        member = getattr_static(cls, name, None)
        is_code = hasattr(member, "__get__") and not isinstance(member, cached_property)
        if name.startswith("__") or (is_code and name not in getattr(cls, "_fields", ())):
            raise ValueError(f"{name!r} is no attribute of {names[0]}")
    for name in names:
        check_shapes(names[0], SHAPES.get(name, ""), fields)


def check_step(kind: str, fields: Plain) -> None:
    check_shapes(kind, _STEP, fields)
    if kind == "ColumnTransformer" and fields.get("n_features_in_", 0) > _MOST_COLUMNS:
        raise ValueError(f"a {kind} has more than {_MOST_COLUMNS} columns")


def _width_after(step: Any, width: int | None) -> int | None:
    """How many columns leave a step that is handed `width` of them. None is unknown."""
    if step is None or step == "passthrough":
        return width
    if isinstance(step, FrozenEstimator):
        return _width_after(step.estimator, width)
    if isinstance(step, Pipeline):
        for _, part in step.steps:
            width = _width_after(part, width)
        return width
    if isinstance(step, PointEncoder):
        return step.features(step.space.fillers[None]).shape[1]
    if width not in (None, getattr(step, "n_features_in_", width)):
        raise ValueError(
            f"{type(step).__name__} cannot take the {width} columns of the step before"
        )
    if hasattr(step, "output_indices_"):
        return max(columns.stop for columns in step.output_indices_.values())
    if hasattr(step, "categories_"):
        return len(step.get_feature_names_out())
    if hasattr(step, "components_"):
        return len(step.components_)
    is_fitted = hasattr(step, "n_features_in_") or not isinstance(step, FunctionTransformer)
    return step.n_features_in_ if is_fitted else width


def check_works(model: Any) -> None:
    """Predict one training row. Its value is not compared, since round-off differs by machine."""
    if not is_ours(last := final_step(model)):
        raise ValueError("it holds no model")
    _width_after(model, None)
    if hasattr(last, "predict"):
        data = access.training_data(last)
        for found in access.predict_coded(last, data.X[:1]):
            if found.size != data.y.shape[1] or not np.isfinite(found).all():
                raise ValueError("it predicts no finite value for each output")
