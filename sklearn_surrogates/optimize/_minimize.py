"""An optimizer in one call."""

from __future__ import annotations

from collections.abc import Callable
from inspect import signature
from typing import Any

from scipy.optimize import OptimizeResult

from sklearn_surrogates._utils.checks import check_choice
from sklearn_surrogates._utils.typing import BoundsLike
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
from sklearn_surrogates.optimize._study import objective_names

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
        if options.get("objective") is not None and len(objective_names(options["objective"])) > 1:
            return MultiObjectiveEGO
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
        Takes a point, and with ``costs`` the fidelity too. With ``objective`` and any ``limits``
        it returns its outputs by name, such as ``{"mass": 3.1, "stress": 1.2e8}``. Otherwise it
        returns y, or a dict such as ``{"y": 1.2, "constraints": [-0.3]}``.
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space, as in :class:`Optimizer`.
    max_evals : int, default=None
        The budget of runs, with those already in a journal. With ``costs``, ``max_cost`` may
        take its place.
    method : str or optimizer class, default="auto"
        ``"ego"``, ``"kriging_gradient"``, ``"knowledge_gradient"``, ``"active_subspace_kg"``,
        ``"trust_region"``, ``"tr_mums"`` or ``"multi_objective_ego"``. ``"auto"`` is
        :class:`KrigingGradient`, unless there are several objectives or a ``low_fidelity``.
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
    for_run = {k: options.pop(k) for k in signature(Optimizer.run).parameters if k in options}
    return _optimizer_class(method, options)(bounds, **options).run(fun, max_evals, **for_run)
