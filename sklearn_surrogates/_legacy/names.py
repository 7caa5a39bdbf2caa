"""The modules and classes that pickles of formats 0 and 1 name, and that are no longer there."""

from functools import cache
from typing import Any, Self

from sklearn_surrogates import optimize
from sklearn_surrogates._space.region import NoAllowedPoint
from sklearn_surrogates._utils.limits import MemoryLimitError

_MODULES = """
    _gp.correlations _gp.derivative_kernel _gp.effects _gp.field.assembly _gp.field.basis
    _gp.field.kernels _gp.fitting.levels _gp.fitting.vecchia _gp.kernel _gp.levels
    _gp.prediction.posterior _gp.prediction.process _gp.prior.directions _gp.process _gp.scaling
    _gp.trends _gp.vecchia _gp.warps _laws _limits models._data models._held_out
    models._kriging_base models._low_fidelity models._scaling models._shared.kriging.fitting
    models._smoother models._svr_kernels optimize._active_subspace_kg optimize._base
    optimize._beliefs.modeller optimize._beliefs.refit optimize._criteria.infill
    optimize._criteria.one_stage optimize._criteria.pareto optimize._ego optimize._features
    optimize._history optimize._infill optimize._journal optimize._knowledge_gradient
    optimize._kriging_gradient optimize._ledger optimize._modelling optimize._multi_objective
    optimize._one_stage optimize._pareto optimize._refit optimize._region optimize._space
    optimize._space.features optimize._space.region optimize._space.space
    optimize._space.variables optimize._strategies.calibration.optimizer optimize._trmums
    optimize._variables
""".split()  # noqa: SIM905
# The kind that each private class is stored as today; None for one that is no longer stored.
_KINDS = {
    "Affine": "affine_warp",
    "Asked": "asked",
    "Basis": "field_basis",
    "Bend": "shifted_log_warp",
    "Blend": "blended_correlation",
    "Categories": "categories",
    "CheapFunction": "cheap_function",
    "Contrasts": "contrasts",
    "CubicSpline": "cubic_spline",
    "DerivativeKernel": "derivative_kernel",
    "Directions": "directions",
    "Effects": "effects",
    "ErrorScale": "error_scale",
    "Exponential": "exponential",
    "Field": "field",
    "FunctionTrend": "function_trend",
    "Gaussian": "gaussian",
    "GaussianKernel": "svr_gaussian",
    "Journal": "journal",
    "Kernel": "kernel",
    "KernelForm": "kernel_form",
    "KrigingKernel": "svr_kriging",
    "Laws": "marginals",
    "Ledger": "ledger",
    "LevelPrior": "level_prior",
    "LevelTrend": "level_trend",
    "Link": "level_link",
    "Logarithm": "log_warp",
    "Matern32": "matern32",
    "Matern52": "matern52",
    "Modeller": "modeller",
    "Neighbours": "neighbours",
    "Polynomial": "monomials",
    "Posterior": "posterior",
    "PowerExponential": "power_exponential",
    "PowerKernel": "svr_power",
    "Problem": "study_problem",
    "Process": "gp",
    "Reciprocal": "reciprocal_warp",
    "Region": "region",
    "Run": "run",
    "Scale": "field_scale",
    "Scaling": "scaling_function",
    "SharedKernels": "field_kernels",
    "Sites": "sites",
    "Smoother": "linear_smoother",
    "Space": "space",
    "Standardized": "standardized_model",
    "TrainingData": "training_data",
    "UnitScaler": "unit_scaler",
    "VecchiaProcess": "vecchia_gp",
    "_AsDataGrows": "refit_auto",
    "_Fixed": "refit_fixed",
    "_UserBasis": "user_basis",
    "Observations": None,
    "Query": None,
    "Table": None,
}
_BY_MODULE = {("_gp.field.kernels", "Smoother"): "field_smoother"}
_ERRORS = {"MemoryLimitError": MemoryLimitError, "NoAllowedPoint": NoAllowedPoint}
# The one named tuple, which a pickle stores by position.
_SITES = ("U", "Z", "slopes", "effects", "axes")


class Shell:
    """Holds the attributes of an object of a former class."""

    kind: str | None

    def __new__(cls, *sites: Any) -> Self:
        shell = super().__new__(cls)
        vars(shell).update(zip(_SITES, sites))
        return shell


@cache
def _shell(kind: str | None) -> type[Shell]:
    return type("Shell", (Shell,), {"kind": kind})


def is_former_module(name: str) -> bool:
    """Whether a module or a package of this name was released."""
    prefix = name.removeprefix("sklearn_surrogates.") + "."
    return any(f"{module}.".startswith(prefix) for module in _MODULES)


def former_class(module: str, name: str) -> Any:
    """The public class or function of this name, or else a shell."""
    if name in optimize.__all__:
        return getattr(optimize, name)
    if name in _ERRORS:
        return _ERRORS[name]
    if name not in _KINDS:
        raise AttributeError(f"module {module!r} has no attribute {name!r}")
    return _shell(_BY_MODULE.get((module.removeprefix("sklearn_surrogates."), name), _KINDS[name]))
