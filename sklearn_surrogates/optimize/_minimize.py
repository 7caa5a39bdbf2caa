"""An optimizer in one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from inspect import signature
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.typing import BoundsLike
from sklearn_surrogates.optimize._calibration import Calibration
from sklearn_surrogates.optimize._optimizer import Optimizer
from sklearn_surrogates.optimize._strategies import (
    EGO,
    TRMUMS,
    ActiveSubspaceKG,
    KnowledgeGradient,
    KrigingGradient,
    MultiObjectiveEGO,
    TrustRegion,
)

_METHODS: dict[str, type[Optimizer]] = {
    "ego": EGO,
    "kriging_gradient": KrigingGradient,
    "knowledge_gradient": KnowledgeGradient,
    "active_subspace_kg": ActiveSubspaceKG,
    "trust_region": TrustRegion,
    "tr_mums": TRMUMS,
    "multi_objective_ego": MultiObjectiveEGO,
}


def _optimizer_class(method: str | type[Optimizer], options: dict[str, Any]) -> type[Optimizer]:
    if isinstance(method, type) and issubclass(method, Optimizer):
        return method
    if method == "auto":
        implied: dict[str, type[Optimizer]] = {
            "n_objectives": MultiObjectiveEGO,
            "low_fidelity": TRMUMS,
        }
        return next((cls for key, cls in implied.items() if key in options), KrigingGradient)
    spelling = str(method).lower().replace("_", "").replace("-", "")
    by_class_name = {cls.__name__.lower(): cls for cls in _METHODS.values()}
    if spelling not in by_class_name:
        check_choice("method", method, ["auto", *_METHODS], other="an optimizer class")
    return by_class_name[spelling]


def minimize(
    fun: Callable[..., Any],
    bounds: BoundsLike,
    *,
    max_evals: int | None = None,
    method: str | type[Optimizer] = "auto",
    **options: Any,
) -> OptimizeResult:
    """Minimize an expensive function: build an optimizer and run it.

    Parameters
    ----------
    fun : callable
        Takes a point; returns y, or a dict such as ``{"y": 1.2, "constraints": [-0.3]}``. With
        ``costs`` it takes the fidelity too.
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space, as in :class:`Optimizer`.
    max_evals : int, default=None
        The budget of runs, with those already in a journal. With ``costs``, ``max_cost`` may
        take its place.
    method : str or optimizer class, default="auto"
        ``"ego"``, ``"kriging_gradient"``, ``"knowledge_gradient"``, ``"active_subspace_kg"``,
        ``"trust_region"``, ``"tr_mums"`` or ``"multi_objective_ego"``. ``"auto"`` is
        :class:`KrigingGradient`, unless ``n_objectives`` or ``low_fidelity`` is given.
    **options
        Arguments of the optimizer's constructor and of :meth:`Optimizer.run`.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        As from :meth:`Optimizer.result`.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import minimize
    >>> from sklearn_surrogates.problems import branin
    >>> result = minimize(branin, branin.bounds, max_evals=40, random_state=0)
    >>> round(result.fun, 5)
    0.39789
    """
    return _run(partial(_optimizer_class(method, options), bounds), fun, max_evals, options)


def calibrate(
    simulate: Callable[[Any], Any],
    bounds: BoundsLike,
    observed: ArrayLike,
    sigma: ArrayLike | None = None,
    max_evals: int = 30,
    **options: Any,
) -> OptimizeResult:
    """Fit a simulation's parameters to a measured curve: build a :class:`Calibration` and run it.

    Parameters
    ----------
    simulate : callable
        Takes a point, and returns an array of the shape of ``observed``.
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The ranges of the d parameters.
    observed : array-like of any shape
        The measurement, with NaN where a value is missing.
    sigma : float or array-like, default=None
        The standard deviation of its errors. None estimates one from the misfit.
    max_evals : int, default=30
        The budget of runs, with those already in a journal. ``10 + 6 d`` is usually enough.
    **options
        Arguments of :class:`Calibration` and of :meth:`Optimizer.run`.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        With ``x``, ``std`` of shape (d,), ``samples`` and the rest that :class:`Calibration` lists.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_surrogates.optimize import calibrate
    >>> t = np.linspace(0, 2, 30)
    >>> observed = 2 * np.exp(-1.2 * t)
    >>> result = calibrate(lambda x: x[0] * np.exp(-x[1] * t), [(1, 5), (0, 3)], observed, 0.05, 12)
    >>> result.x.round(2)
    array([2. , 1.2])
    """
    return _run(partial(Calibration, bounds, observed, sigma), simulate, max_evals, options)


def _run(
    build: Callable[..., Optimizer],
    fun: Callable[[Any], Any],
    max_evals: int | None,
    options: dict[str, Any],
) -> OptimizeResult:
    for_run = {k: options.pop(k) for k in signature(Optimizer.run).parameters if k in options}
    return build(**options).run(fun, max_evals, **for_run)
