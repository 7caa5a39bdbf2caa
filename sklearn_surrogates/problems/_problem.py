"""A test problem with its bounds and its optimum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sklearn_surrogates._utils.storage import Versioned
from sklearn_surrogates._utils.typing import Array


@dataclass(frozen=True, eq=False)
class Problem(Versioned):
    """A test problem. Calling it with one point gives what an optimizer's ``run`` expects.

    Attributes
    ----------
    name : str
        Its name in this module.
    function : callable
        The formula behind :meth:`evaluate`.
    bounds : list of (low, high)
        The range of each variable.
    optimum : float or None
        The best feasible value; None for several objectives.
    x_optimum : tuple or None
        One point that reaches it.
    n_constraints, n_objectives : int
        How many inequalities, met when <= 0, and objectives it has.
    maximize : bool
        Whether the objective is maximized.
    x0 : tuple or None
        The start that its paper uses.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import minimize
    >>> from sklearn_surrogates.problems import box
    >>> box([2, 1, 1])
    {'y': 12.0, 'constraints': array([0.])}
    >>> result = minimize(box, box.bounds, max_evals=10, **box.options)
    """

    name: str
    function: Callable[[Array], Array] = field(repr=False)
    bounds: list[tuple[float, float]]
    optimum: float | None = None
    x_optimum: tuple[float, ...] | None = None
    n_constraints: int = 0
    n_objectives: int = 1
    maximize: bool = False
    x0: tuple[float, ...] | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The arguments that an optimizer needs beside the bounds."""
        several = {"n_objectives": self.n_objectives} if self.n_objectives > 1 else {}
        return {"n_constraints": self.n_constraints, "maximize": self.maximize} | several

    def evaluate(self, X: ArrayLike) -> Array:
        """For X of shape (n, d): y of shape (n,), or columns of objectives and then constraints."""
        X = np.asarray(X, dtype=float)
        if X.ndim != 2 or X.shape[1] != len(self.bounds):
            raise ValueError(
                f"{self.name} takes points of {len(self.bounds)} values; got {X.shape}."
            )
        return self.function(X)

    def __call__(self, x: ArrayLike) -> Any:
        outputs = np.ravel(self.evaluate(np.reshape(x, (1, -1))))
        y = float(outputs[0]) if self.n_objectives == 1 else outputs[: self.n_objectives]
        return {"y": y, "constraints": outputs[self.n_objectives :]} if self.n_constraints else y
