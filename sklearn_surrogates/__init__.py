"""Surrogate models as scikit-learn estimators, and optimizers for expensive simulations."""

from sklearn_surrogates import (
    inspection,
    io,  # noqa: F401 - not in __all__, or `import *` would hide the standard library's io.
    model_selection,
    optimize,
    plot,
    problems,
    sampling,
)
from sklearn_surrogates._utils import former_names as _former_names
from sklearn_surrogates._utils import storage as _storage
from sklearn_surrogates.models._active_subspace import ActiveSubspace
from sklearn_surrogates.models._blind_kriging import BlindKriging
from sklearn_surrogates.models._cokriging import CoKriging
from sklearn_surrogates.models._ensemble import SurrogateEnsemble
from sklearn_surrogates.models._field import FieldSurrogate
from sklearn_surrogates.models._gradient_kriging import GradientEnhancedKriging
from sklearn_surrogates.models._kriging import Kriging
from sklearn_surrogates.models._mls import MLSRegressor
from sklearn_surrogates.models._polynomial import PolynomialRegressor
from sklearn_surrogates.models._rbf import RBFRegressor
from sklearn_surrogates.models._scaled import ScaledSurrogate
from sklearn_surrogates.models._space_mapping import SpaceMapping
from sklearn_surrogates.models._svr import SupportVectorRegressor

__version__ = "0.1.0"

__all__ = [
    "ActiveSubspace",
    "BlindKriging",
    "CoKriging",
    "FieldSurrogate",
    "GradientEnhancedKriging",
    "Kriging",
    "MLSRegressor",
    "PolynomialRegressor",
    "RBFRegressor",
    "ScaledSurrogate",
    "SpaceMapping",
    "SupportVectorRegressor",
    "SurrogateEnsemble",
    "inspection",
    "model_selection",
    "optimize",
    "plot",
    "problems",
    "sampling",
]

for _module in ("", ".inspection", ".model_selection", ".optimize", ".problems", ".sampling"):
    _storage.publish(__name__ + _module)
_former_names.find_former_modules()
