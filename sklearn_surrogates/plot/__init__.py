"""Plots of surrogates and studies. They need matplotlib, which the extra ``plot`` installs.

Each draws on ``ax``, or on a new figure, and returns the axes that it drew on.
"""

from sklearn_surrogates.plot._accuracy import distribution, learning_curve
from sklearn_surrogates.plot._calibration import calibration, parameters
from sklearn_surrogates.plot._curves import curve
from sklearn_surrogates.plot._limits import design_space, limits
from sklearn_surrogates.plot._models import (
    contours,
    leave_one_out,
    slices,
    subspace_eigenvalues,
    subspace_summary,
)
from sklearn_surrogates.plot._sensitivity import importance
from sklearn_surrogates.plot._studies import convergence, infill, pareto_front, trust_region

__all__ = [
    "calibration",
    "contours",
    "convergence",
    "curve",
    "design_space",
    "distribution",
    "importance",
    "infill",
    "learning_curve",
    "leave_one_out",
    "limits",
    "parameters",
    "pareto_front",
    "slices",
    "subspace_eigenvalues",
    "subspace_summary",
    "trust_region",
]
