"""What changed in each format. A step takes the attributes of an object from the format before.

It is listed under the kind of a private object, or the name of a public class or of one of its
bases. The parts of the object are up to date by then. No step fits anything.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from sklearn_surrogates._gp import CORRELATIONS, STRUCTURES
from sklearn_surrogates._gp.gls import GLS
from sklearn_surrogates._gp.variants.cokriging import LevelTrend
from sklearn_surrogates._utils.storage import kind_of
from sklearn_surrogates._utils.typing import Plain
from sklearn_surrogates.models._shared.holdout.table import Table
from sklearn_surrogates.models._shared.kriging import spec_of_record
from sklearn_surrogates.models._shared.members import Inputs

Step: TypeAlias = Callable[[Plain], Plain]
_OUTPUT_WARPS = {"shifted_log_warp": "auto", "log_warp": "log", "reciprocal_warp": "reciprocal"}


def _without(old: Plain, *names: str) -> Plain:
    return {name: value for name, value in old.items() if name not in names}


def _dropping(*names: str) -> Step:
    return lambda old: _without(old, *names)


def _adding(**values: object) -> Step:
    return lambda old: values | old


def _renaming(**names: str) -> Step:
    return lambda old: {names.get(name, name): value for name, value in old.items()}


def _svr_1(old: Plain) -> Plain:
    return _without(old, "y", "residuals") | {"table": Table.plain(old["Z"], old["y"])}


def _mls_1(old: Plain) -> Plain:
    left_out = {"_left_out": (old["residuals"], old["held_out_std"]), "by_slope": 0.0}
    return _without(old, "residuals", "held_out_std") | left_out


def _posterior_2(old: Plain) -> Plain:
    gls = GLS(old["L"], old["F"], old["y"])
    # Solved again, these differ by round-off, which a level of co-Kriging above can magnify.
    gls.adopt_solution(old["Q"], old["residual"], old["beta"])
    return {name: old[name] for name in ("prior", "trend", "sites")} | {"gls": gls}


def _kernel_form_2(old: Plain) -> Plain:
    return _without(old, "length_prior") | {
        "length_prior_std": old.get("length_prior", (0, 2.5))[1]
    }


def _derivative_kernel_2(old: Plain) -> Plain:
    logs = [old["params"].get(f"{order}_nugget", [-np.inf])[0] for order in ("gradient", "hessian")]
    return old | {"nuggets": np.exp(logs)}


def _gp_2(old: Plain) -> Plain:
    """The structure of a model used to follow from the keys of its hyperparameters."""
    kernel, trend = old["kernel"], old["posterior"].trend
    params, form, is_level = kernel.params, kernel.form, isinstance(trend, LevelTrend)
    has_nuggets = "gradient_nugget" in params or "hessian_nugget" in params
    spec = replace(
        spec_of_record(params, len(form.groups)),
        correlation=next(k for k, c in CORRELATIONS.items() if type(c) is type(form.correlation)),
        trend=trend.own if is_level else trend,
        noise="auto" if "nugget" in params else 0.0,
        noisy_derivatives=has_nuggets or kind_of(kernel) != "derivative_kernel",
        output_warp=_OUTPUT_WARPS.get(str(kind_of(old["warp"]))),
        groups=tuple(form.groups.tolist()),
        length_prior_std=form.length_prior_std,
    )
    kernel.params = _without(params, "pairs", "noisy_inputs")
    return old | {"spec": replace(spec, effect_degree=1) if is_level else spec}


def _vecchia_gp_2(old: Plain) -> Plain:
    uneven = old.get("uneven_nugget", 0.0)
    nugget = float(np.exp(old["neighbours"].kernel.params.get("nugget", [-np.inf])[0])) + uneven
    return _without(_gp_2(old), "uneven_nugget") | {
        "nugget": nugget,
        "heteroscedastic": bool(uneven),
    }


def _ledger_2(old: Plain) -> Plain:
    runs = [replace(run, identity=str(i)) for i, run in enumerate(old["runs"], 1)]
    counts = {"_last_identity": len(runs), "_n_discarded": sum(run.discarded for run in runs)}
    return old | counts | {"runs": runs, "n_withdrawn": 0, "unsaved": {}}


STEPS: dict[int, dict[str, Step]] = {
    1: {
        "ActiveSubspaceKG": _adding(_slices=False),
        "Kriging": _adding(**dict.fromkeys(STRUCTURES, False)),
        "Optimizer": _dropping("_lock", "_step", "_problem", "_region"),
        "Surrogate": _adding(_output_names=None),
        "cheap_function": lambda old: (
            old | {"inputs": Inputs(old["source"], None), "output_names": None}
        ),
        "ledger": _adding(_has_header=True, _version=1, n_stale=0),
        "linear_smoother": _adding(counts=1.0),
        "mls": _mls_1,
        "mls_equations": _adding(counts=1.0, members=None),
        "region": _adding(_tight=False, _stepwise=False, _scales=np.ones(1)),
        "space": lambda old: {"needs": {}, "pins": {}} | old,
        "standardized_model": _dropping("data"),
        "svr": _svr_1,
        "user_basis": lambda old: old | {"inputs": Inputs(None, None)},
    },
    2: {
        "AdaptiveSampling": _renaming(_laws="_distributions"),
        "Kriging": _adding(output_bounds=None),
        "derivative_kernel": _derivative_kernel_2,
        "directions": _renaming(n_fronts="n_transitions"),
        "field_scale": _renaming(bent="warped"),
        "field_smoother": _dropping("root", "held_out_variance", "half_log_determinant"),
        "gp": _gp_2,
        "holdout_table": _dropping("judges"),
        "kernel_form": _kernel_form_2,
        "ledger": _ledger_2,
        "marginals": _renaming(laws="distributions"),
        "posterior": _posterior_2,
        "screened_model": _renaming(wild="is_outlier", wild_U="outlier_U"),
        "vecchia_gp": _vecchia_gp_2,
    },
}
