"""A calibration in one call."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from inspect import signature
from typing import Any

from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from sklearn_surrogates._utils.typing import BoundsLike
from sklearn_surrogates.optimize._calibration.optimizer import Calibration


def calibrate(
    simulate: Callable[[Any], Any],
    bounds: BoundsLike,
    observed: ArrayLike | Mapping[Any, ArrayLike],
    sigma: ArrayLike | Mapping[Any, ArrayLike | None] | None = None,
    max_evals: int = 30,
    **options: Any,
) -> OptimizeResult:
    """Fit a simulation's parameters to measurements: build a :class:`Calibration` and run it.

    Parameters
    ----------
    simulate : callable
        Takes a point, and returns an array of the shape of ``observed``, or a dict with its names.
        That may have more outputs, to be predicted, and ``constraints``.
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The ranges of the d parameters.
    observed : array-like of any shape, or dict of them
        The measurement, or those of named experiments, with NaN where a value is missing.
    sigma : float, array-like or dict, default=None
        The standard deviation of its errors, or of each experiment's. None estimates it.
    max_evals : int, default=30
        The budget of runs, with those already in a journal. ``10 + 6 d`` is usually enough.
    **options
        Arguments of :class:`Calibration`, such as ``priors``, ``errors`` and ``discrepancy``, and
        of :meth:`Optimizer.run`.

    Returns
    -------
    result : scipy.optimize.OptimizeResult
        With ``x``, ``std`` of shape (d,), ``samples``, ``predictions`` and the rest that
        :class:`Calibration` lists.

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
    for_run = {k: options.pop(k) for k in signature(Calibration.run).parameters if k in options}
    return Calibration(bounds, observed, sigma, **options).run(simulate, max_evals, **for_run)
