"""The prior of a Gaussian process, after `_gp/prior`."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import comb, roots_legendre

from sklearn_surrogates._gp import Kernel, Params, Polynomial, SweepError
from sklearn_surrogates._gp.prior.correlations import CubicSpline, PowerExponential, Radial
from sklearn_surrogates._gp.prior.derivative_kernel import DerivativeKernel
from sklearn_surrogates._gp.prior.effects import MOST_DEGREE, Effects
from sklearn_surrogates._gp.prior.kernel import Sites
from sklearn_surrogates._gp.prior.trends import Contrasts
from sklearn_surrogates._gp.prior.warps import nonzero_strength
from sklearn_surrogates._utils.storage import kind_of
from sklearn_surrogates._utils.typing import Array
from sklearn_surrogates.io._export.expressions import (
    Expression,
    clip,
    exp,
    join,
    log1p,
    maximum,
    minimum,
    of,
    sqrt,
    squared_distances,
    table,
    tanh,
    where,
)

# As in the models, which so keep clear of slow subnormal numbers.
_LEAST_EXPONENT = -150.0


def decay(x: Expression, rate: Any = 1.0) -> Expression:
    return exp(maximum(-rate * x, _LEAST_EXPONENT))


def radial(correlation: Radial, params: Params, r2: Expression) -> tuple[Expression, Expression]:
    """The correlation k, and G = -2 dk/dr2 for those that allow observed derivatives."""
    r2 = r2.named("r2")
    r, smooth = sqrt(r2).named("r"), decay(r2, 0.5).named("gaussian")
    fall = decay(r, math.sqrt(5)).named("fall")
    rough = (1 + math.sqrt(5) * r + 5 / 3 * r2) * fall, 5 / 3 * (1 + math.sqrt(5) * r) * fall
    share = 1 / (1 + np.exp(-params.get("roughness", np.zeros(1))[0]))
    return {
        "gaussian": (smooth, smooth),
        "matern52": rough,
        "matern32": ((1 + math.sqrt(3) * r) * decay(r, math.sqrt(3)), of(np.nan)),
        "exponential": (decay(r), of(np.nan)),
        "blended_correlation": (
            share * rough[0] + (1 - share) * smooth,
            share * rough[1] + (1 - share) * smooth,
        ),
    }[str(kind_of(correlation))]


def _separable(correlation: Any, params: Params, h: Expression) -> Expression:
    if isinstance(correlation, PowerExponential):
        p = table("exponents", correlation.exponents(params))
        return decay((abs(h) ** p / p).sum())
    assert isinstance(correlation, CubicSpline)
    t = minimum(abs(h) / correlation.support, 1).named("t")
    return where(t < 0.5, 1 - 6 * t * t * (1 - t), 2 * (1 - t) ** 2 * (1 - t)).prod()


def scaled(kernel: Kernel, u: Expression) -> Expression:
    """Z: the warped inputs over their length scales, then the directions and transitions."""
    form, params = kernel.form, kernel.params
    if len(form.warped):
        strengths = np.ones(u.size)
        strengths[form.warped] = nonzero_strength(params["input_warp"])
        a, c = table("warp_strengths", strengths), table("warp_factors", np.expm1(strengths))
        inside = clip(u, 0, 1).named("inside")
        warped = log1p(c * inside) / a + c / a / (1 + c * inside) * (u - inside)
        if len(form.warped) < u.size:
            warped = where(table("is_warped", np.isin(range(u.size), form.warped)) > 0, warped, u)
        u = warped.stored("warped")
    v = (u - 0.5).named("centred")
    parts = [v * table("inverse_lengths", np.exp(-params["length"])[form.groups])]
    if form.directions:
        axes, k = form.directions.axes(params), form.directions.n_directions
        parts += [table("directions", axes[:k]) @ v] if k else []
        if form.directions.n_transitions:
            across = table("normals", axes[k:]) @ v - table("offsets", params["front_offset"])
            level = tanh(table("sharpness", np.exp(params["front_sharpness"])) * across)
            parts.append(table("heights", np.exp(params["front_height"])) * level)
    return join("z", parts)


def _effects(effects: Effects, amplitudes: Array, u: Expression) -> tuple[Expression, Expression]:
    """The features times their amplitudes, and the variance that levelling them off adds."""
    given, margin = u.take("effect_inputs", effects.columns), effects.margin
    t = (2 * given - 1).named("t")
    inside = clip(t, -1 - margin, 1 + margin).named("inside")
    levelled = (inside + margin * tanh((t - inside) / margin)).stored("levelled")
    used, places = np.unique([effects.first, effects.second], return_inverse=True)
    (inputs, degrees), (first, second) = np.divmod(used, MOST_DEGREE + 1), places.reshape(2, -1)
    # Each Legendre polynomial is the product of its linear factors, padded with ones.
    is_factor = np.arange(degrees.max()) < degrees[:, None]
    roots = np.full(is_factor.shape, -1.0)
    roots[is_factor] = np.concatenate([roots_legendre(k)[0] for k in degrees if k])
    factors = table("is_factor", is_factor) * levelled.take("legendre_inputs", inputs).with_axis(-1)
    monic = (factors - table("legendre_roots", roots)).prod().stored("legendre")
    leading = np.sqrt(2 * degrees + 1) * comb(2 * degrees, degrees) / 2.0**degrees
    sizes = table("amplitudes", amplitudes * leading[first] * leading[second])
    features = sizes * monic.take("effect_first", first) * monic.take("effect_second", second)
    slopes = table("effect_slopes", amplitudes**2 @ effects.mean_squared_slopes)
    return features.stored("effects"), slopes @ (given - (levelled + 1) / 2) ** 2


class Point(NamedTuple):
    """What a kernel computes from the point alone, as in `Sites`."""

    kernel: Kernel
    z: Expression
    effects: Expression
    variance: Expression

    @classmethod
    def of(cls, kernel: Kernel, u: Expression) -> "Point":
        if not kernel.form.effects:
            return cls(kernel, scaled(kernel, u), table("none", []), of(1))
        features, beyond = _effects(kernel.form.effects, kernel.amplitudes, u)
        return cls(kernel, scaled(kernel, u), features, 1 + (features**2).sum() + beyond)

    def correlations(self, sites: Sites) -> Expression:
        """The covariances with `sites`, but for the effects."""
        correlation, params = self.kernel.form.correlation, self.kernel.params
        if isinstance(self.kernel, DerivativeKernel) and (sites.axes >= 0).any():
            return self._with_derivatives(self.kernel, sites)
        rows = table("sites", sites.Z)
        if isinstance(correlation, Radial):
            # In C, a loop of their own for the distances is a tenth faster.
            return radial(correlation, params, squared_distances(self.z, rows).stored("r2"))[0]
        return _separable(correlation, params, self.z - rows)

    def shared_effects(self, sites: Sites) -> Expression:
        """The rest of those covariances."""
        return table("site_effects", sites.effects) @ self.effects

    def _with_derivatives(self, kernel: DerivativeKernel, sites: Sites) -> Expression:
        points, owners = np.unique(sites.Z, axis=0, return_inverse=True)
        r2 = squared_distances(self.z, table("sites", points)).stored("r2")
        k, G = (
            part.stored(name).take("owners", owners.ravel())
            for name, part in zip("kG", radial(kernel.correlation, kernel.params, r2))
        )
        rows, axes = np.arange(len(sites.Z))[:, None], sites.axes.clip(0)
        h = [
            self.z.take(f"{name}_axis", along) - table(f"{name}_place", places)
            for name, along, places in zip(["first", "second"], axes.T, sites.Z[rows, axes].T)
        ]
        order = table("orders", (sites.axes >= 0).sum(axis=1))
        chain = table("chain", np.where(sites.axes < 0, 1, sites.slopes[rows, axes]).prod(axis=1))
        found = where(order.equals(0), k, h[0] * G)
        if (sites.axes[:, 1] >= 0).any():
            # Only the Gaussian allows Hessians, and its derivatives by r2 are all alike.
            curvature = (h[0] * h[1] - table("is_diagonal", axes[:, 0] == axes[:, 1])) * k
            found = where(order.equals(2), curvature, found)
        return chain * found


def basis(polynomial: Polynomial, u: Expression) -> Expression:
    """The terms of a trend, at a point of the unit cube."""
    if not polynomial.index.size:
        return table("constant", np.ones(len(polynomial.terms)))
    t = (2 * u - 1).named("t")
    contrasts = [math.sqrt(1.5) * t, (3 * t * t - 2) / math.sqrt(2)]
    factors = join("factors", [*(contrasts if isinstance(polynomial, Contrasts) else [t]), 1])
    return factors.take("terms", polynomial.index % factors.size).prod().stored("basis")


def sweep_variance(error: SweepError | None, u: Expression) -> Expression:
    """The error that the rows hide, if they are a sweep or a grid."""
    if error is None:
        return of(0)
    into = u.take("gap_inputs", error.columns) - table("gap_starts", error.starts)
    t = clip(into / table("gap_widths", error.ends - error.starts), 0, 1).named("t")
    offsets = u.take("axes", error.axes) - table("base", error.base)
    a = (offsets * table("axis_slopes", error.slopes)).stored("off_axis")
    bumps = (4 * t * (1 - t) * table("gap_heights", error.heights)).stored("bumps")
    variance = (bumps**2).sum() + ((a**2).sum() ** 2 - ((a**2) ** 2).sum()) / 2
    if len(error.rows):
        their_bumps, b = error.features(error.rows)
        pairs = ((table("row_offsets", b) @ a) ** 2 - table("row_squares", b**2) @ a**2) / 2
        nearness = exp(-squared_distances(u, table("rows", error.rows)) / (2 * error.reach**2))
        k = ((table("row_bumps", their_bumps) @ bumps + pairs) * nearness).stored("k_sweep")
        variance = variance - ((table("whitener", error.whitener) @ k) ** 2).sum()
    return (error.factor * maximum(variance, 0)).named("sweep_variance")
