"""The single-fidelity trust region."""

import math

from sklearn_surrogates.optimize._acquisition import Approximation
from sklearn_surrogates.optimize._step import Step
from sklearn_surrogates.optimize._strategies.trust.approximations import (
    matched,
    output_and_gradient,
)
from sklearn_surrogates.optimize._strategies.trust.base import LARGEST_RADIUS, TrustRegionBase
from sklearn_surrogates.optimize._surrogates import Neighbourhood, Predictor
from sklearn_surrogates.optimize._trust_region import RadiusRule, Resize, below

# Eq. 78, but the paper's factors of 0.75 and 1.25 take many more runs. The radius follows the
# step's length, taken as at least a quarter of it, so that one short step cannot collapse it.
_FOLLOW = Resize(1, least=0.25, most=math.inf)
_RULE = RadiusRule(
    {below(0.1): _FOLLOW._replace(factor=0.5), 0.75: _FOLLOW, math.inf: _FOLLOW._replace(factor=2)},
    LARGEST_RADIUS,
)


class TrustRegion(TrustRegionBase):
    """Local search: minimize the surrogate in a box that follows how well it predicts.

    It finds the local optimum that ``x0`` leads to. Told gradients are matched at the centre, and
    none are needed. Constraints enter through an l1 penalty, so the start may be infeasible. While
    a step is pending, further asks give points that improve the model. Categories are refused.

    The history gains the columns ``trust_radius`` and ``trust_ratio``.

    Parameters
    ----------
    bounds : sequence of (low, high), scipy.optimize.Bounds, or dict
        The design space.
    x0 : point, default=None
        The start. By default the best run told so far, or else the middle of the box.
    radius : float, default=0.25
        The first half-width of the region, as a share of each variable's range.
    ftol, xtol : float, default=1e-7 and 1e-6
        :attr:`converged` once an accepted step changes y by less than ``ftol`` of its typical
        spread, or x by less than ``xtol`` of its range.
    **options
        The arguments of :class:`Optimizer`. ``n_initial`` is ``d + 1`` points around the start, or
        the start alone if it comes with gradients. With the default ``surrogate`` and
        ``refit``, the model is Kriging of the runs nearest the centre, with their gradients.

    References
    ----------
    Forrester and Keane, "Recent advances in surrogate-based optimization", section 4.1.2.

    Examples
    --------
    >>> from sklearn_surrogates.optimize import TrustRegion
    >>> optimizer = TrustRegion([(-2, 2), (-2, 2)], x0=[-1, 1], random_state=0)
    >>> optimizer.run(lambda x: (x[0] - 1) ** 2 + (x[1] + 0.5) ** 2, max_evals=20).x.round(2)
    array([ 1. , -0.5])
    """

    _rule = _RULE

    def _approximation(self, step: Step, centre: int, radius: float) -> Approximation:
        outputs, u = range(step.table.problem.n_outputs), step.table.U[centre]
        predictors: list[Predictor]
        if step.models.modeller.is_plain and step.table.top.all() and not step.models.noisy:
            neighbourhood = Neighbourhood(step.models, u, radius)
            predictors = [neighbourhood.predictor(k, step.rng) for k in outputs]
        else:
            predictors = [step.models.predictor(k) for k in outputs]
        return matched(lambda v: output_and_gradient(predictors, v), step.table, centre)
