"""Radial basis functions, support vector regression and polynomials, after `holdout`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from sklearn_surrogates._utils.storage import kind_of
from sklearn_surrogates.io._export.expressions import (
    Expression,
    Moments,
    called,
    exp,
    hypot,
    log,
    maximum,
    of,
    sqrt,
    squared_distances,
    table,
)
from sklearn_surrogates.io._export.formulas.kernels import Point, basis, decay, sweep_variance
from sklearn_surrogates.models._polynomial import LEAST_PRIOR_RIDGE
from sklearn_surrogates.models._shared.holdout.error_scale import ErrorScale
from sklearn_surrogates.models._shared.holdout.smoother import Smoother

# Stands in for r = 0 under a logarithm, where r**2 makes the product zero anyway.
_LEAST_RADIUS = 1e-300
_BASES: dict[str, Callable[[Expression], Expression]] = {
    "linear": lambda r: -r,
    "cubic": lambda r: r * r * r,
    "thin_plate": lambda r: r * r * log(maximum(r, _LEAST_RADIUS)),
    "gaussian": lambda r: exp(-r * r / 2),
    "multiquadric": lambda r: -sqrt(1 + r * r),
    "inverse_multiquadric": lambda r: 1 / sqrt(1 + r * r),
}


def _variance(scale: ErrorScale, model: Expression) -> Expression:
    return scale.by_model * model + scale.by_noise


def _power(
    smoother: Smoother, own: Expression, k: Expression, f: Expression, ridge: float
) -> Expression:
    """The squared power function."""
    tail = smoother.tail_inverse
    u = (table("tail_inverse", tail.T) @ f).stored("by_tail")
    Ku = (
        table("tail_products", (tail @ smoother.K + ridge * tail / smoother.counts).T) @ f
    ).stored("Ku")
    modes = table("modes", smoother.V.T) @ (k - Ku).stored("rest")
    explained = (modes**2 * table("mode_weights", 1 / (smoother.values + ridge))).sum()
    return maximum(own + (Ku - 2 * k) @ u - explained, 0).named("power")


def _network(model: Any, z: Expression) -> Moments:
    expansion = model.expansion
    r = (sqrt(squared_distances(z, table("centres", expansion.Z))) / expansion.width).named("r")
    k, f = _BASES[expansion.name](r).stored("k"), basis(expansion.tail, z + 0.5)
    own = of(expansion.basis.value(np.zeros(1))[0])
    power = _power(expansion.smoother, own, k, f, model.ridge)
    return k @ table("weights", model.w) + f @ table("tail", model.b), _variance(model.scale, power)


def _svr_kernel(model: Any, z: Expression) -> Moments:
    """With the rows, and with the point itself."""
    kernel, kind = model.kernel, kind_of(model.kernel)
    if kind == "svr_gaussian":
        return decay(squared_distances(z, table("rows", model.Z)) / kernel.width**2), of(1)
    u = (z + 0.5).stored("shifted")
    if kind == "svr_kriging":
        point = Point.of(kernel.kernel, u)
        return point.correlations(kernel.kernel.sites(model.Z + 0.5)), of(1)
    assert kind == "svr_power"
    with_rows, own = (
        (product / z.size + kernel.constant) ** kernel.degree
        for product in (table("rows", model.Z + 0.5) @ u, u @ u)
    )
    return with_rows, own


def _machine(model: Any, z: Expression) -> Moments:
    k, own = _svr_kernel(model, z)
    k, f = k.stored("k"), table("constant", [1])
    power = _power(model.smoother, own, k.take("sampled", model.rows), f, model.ridge)
    return k @ table("weights", model.weights) + model.bias, _variance(model.scale, power)


def _polynomial(model: Any, z: Expression) -> Moments:
    f = basis(model.polynomial, z + 0.5)
    centred = (f - table("term_means", model.means)).stored("centred")
    leverage, unseen = of(1 + 1 / model.n), centred
    if len(model.right):
        seen = (table("axes", model.right) @ centred).stored("seen")
        leverage = leverage + seen**2 @ table("axis_variances", model.inverse)
        unseen = centred - table("axes_by_term", model.right.T) @ seen
    leverage = leverage + (unseen**2).sum() / (model.ridge or LEAST_PRIOR_RIDGE)
    return f @ table("coefficients", model.coefficients), _variance(model.scale, leverage)


# By kind: the name of the function, what it is, and its standardized mean and variance.
_MODELS = {
    "rbf": ("network", "Radial basis functions", _network),
    "svr": ("machine", "Support vector regression", _machine),
    "least_squares": ("polynomial", "A polynomial", _polynomial),
}


def standardized(output: Any, u: Expression) -> Moments:
    name, what, moments = _MODELS[str(kind_of(output.model))]

    def body(u: Expression) -> Moments:
        z = ((u - 0.5) * table("relevance", output.weights)).stored("z")
        mean, variance = moments(output.model, z)
        std = sqrt(variance + sweep_variance(output.sweep_error, u))
        return output.centre + output.spread * mean, hypot(output.spread * std, output.scatter**0.5)

    return called(name, f"{what} of {len(output.y)} rows, in the units of y.", u, body)
